//! The sounds that a radio makes by itself.

use std::f32::consts::TAU;

use media::amr::SAMPLE_RATE;

use super::{Samples, into_frames};

const LEVEL: f32 = 0.15;
/// A note fades in and out over this many samples, so that it does not click.
const FADE: f32 = 80.0;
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
fn melody(notes: &[(f32, u32)]) -> Vec<Samples> {
    let note = |&(pitch, milliseconds): &(f32, u32)| {
        let length = SAMPLE_RATE * milliseconds / 1000;
        (0..length).map(move |n| {
            let fade = (n.min(length - n) as f32 / FADE).min(1.0);
            LEVEL * fade * (TAU * pitch * n as f32 / SAMPLE_RATE as f32).sin()
        })
    };
    into_frames(&notes.iter().flat_map(note).collect::<Vec<_>>())
}
