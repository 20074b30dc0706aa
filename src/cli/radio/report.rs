//! What the user is told.

use floor::Urgency;
use floor::participant::{Notice, Talker};
use radio::{CallDetails, Event, Group, News};

use sip::body::{AlertStyle, CallBack};

use crate::audio::tones::Tone;

#[derive(Clone, Debug)]
pub(super) enum Report {
    Radio(Event),
    Heard(Heard),
    Selected(Option<Group>),
    Error(String),
}

/// Another user's talkburst, once it is over.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Heard {
    pub group: Group,
    pub talker: Talker,
    pub frames: u64,
    pub lost: u64,
    /// False if this radio quit in the middle.
    pub complete: bool,
}

impl Report {
    pub(super) fn tone(&self) -> Option<Tone> {
        let Self::Radio(event) = self else { return None };
        match event {
            Event::Ringing { caller: Some(_), .. } => Some(Tone::CallSetup),
            Event::CallStarted(CallDetails { tone: true, urgency: Urgency::Normal, .. }) => Some(Tone::CallSetup),
            Event::CallStarted(CallDetails { tone: true, .. }) => Some(Tone::UrgentCall),
            Event::Urgency { urgency: Urgency::Normal, .. } => None,
            Event::Urgency { .. } | Event::Alert { style: AlertStyle::Audible, .. } => Some(Tone::UrgentCall),
            Event::AlertAcknowledged { style: AlertStyle::Audible, .. } => Some(Tone::Granted),
            Event::Dispatch(News::Steered { .. } | News::Regrouped(_) | News::GroupArea { .. }) => {
                Some(Tone::CallSetup)
            }
            Event::CallBack { kind: CallBack::Request, .. } => Some(Tone::CallSetup),
            Event::CallFailed { .. } | Event::Refused { .. } | Event::InquiryRefused { .. } => Some(Tone::Refused),
            Event::Floor { notice, .. } => match notice {
                Notice::Granted { .. } => Some(Tone::Granted),
                Notice::Denied(_) | Notice::Revoked(_) | Notice::NoAnswer | Notice::RevokeRefused => {
                    Some(Tone::Refused)
                }
                Notice::TimeWarning { .. } | Notice::Overridden => Some(Tone::TimeWarning),
                Notice::Queued { .. } | Notice::Taken(_) | Notice::Idle => None,
            },
            _ => None,
        }
    }
}

/// Drops what could steer a terminal, break a line or turn the rest of it around.
pub(super) fn printable(text: &str) -> String {
    text.chars()
        .filter(|c| !c.is_control() && !matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}'))
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_keep_their_script_and_lose_their_control_characters() {
        assert_eq!(printable("Köln\u{1b}[2J\r\n\u{9b}\u{202e} 消防 می\u{200c}رود"), "Köln[2J 消防 می\u{200c}رود");
    }
}
