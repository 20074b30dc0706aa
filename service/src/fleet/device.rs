//! What holds for a radio, whoever signs in on it.

use super::{Commencement, FieldSet, Restraint, UNLIMITED};

/// A radio that the fleet lists. Its rules can only narrow its user's.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Device {
    /// Its `+sip.instance`, without the angle brackets.
    pub instance: String,
    /// The private calls that it may make.
    pub private_modes: Vec<Commencement>,
    pub takes_private_calls: bool,
    pub limits: RadioLimits,
    pub restraint: Option<Restraint>,
}

impl Default for Device {
    fn default() -> Self {
        Self {
            instance: String::new(),
            private_modes: vec![Commencement::Automatic, Commencement::Manual, Commencement::Forced],
            takes_private_calls: true,
            limits: RadioLimits::default(),
            restraint: None,
        }
    }
}

/// What one radio takes (TS 22.179 §5.5).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RadioLimits {
    /// N4: group calls.
    pub calls: usize,
    /// N5: group talkbursts that it plays at once.
    pub heard: usize,
    /// N10: private calls, ringing or answered.
    pub private_calls: usize,
    pub floor_fields: Option<FieldSet>,
}

impl Default for RadioLimits {
    fn default() -> Self {
        Self { calls: UNLIMITED, heard: UNLIMITED, private_calls: UNLIMITED, floor_fields: None }
    }
}
