//! The sounds that a radio makes by itself.

use super::{Samples, into_frames};

const REST: f32 = 0.0;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Tone {
    CallSetup,
    UrgentCall,
    Granted,
    Refused,
    TimeWarning,
}

impl Tone {
    pub(crate) fn sound(self) -> Vec<Samples> {
        melody(match self {
            Self::CallSetup => &[(660.0, 80), (880.0, 80)],
            Self::UrgentCall => &[(1320.0, 100), (880.0, 100), (1320.0, 100), (880.0, 100)],
            Self::Granted => &[(1000.0, 60)],
            Self::Refused => &[(330.0, 300)],
            Self::TimeWarning => &[(880.0, 60), (REST, 60), (880.0, 60)],
        })
    }
}

/// What the talk key sends when there is neither a microphone nor a file.
pub(crate) fn pattern() -> Vec<Samples> {
    melody(&[(440.0, 200), (554.0, 200), (659.0, 200), (REST, 400)])
}

/// A note is a pitch in hertz and a length in milliseconds.
pub(crate) fn melody(notes: &[(f32, u32)]) -> Vec<Samples> {
    into_frames(&Vec::from_iter(media::mixer::melody(notes).map(|sample| f32::from(sample) / super::FULL_SCALE)))
}
