//! What a phone's user hears in place of a radio's display.

use std::f32::consts::TAU;

use crate::amr::SAMPLE_RATE;

const LEVEL: f32 = 5000.0;
/// A note fades in and out over this many samples, so that it does not click.
const FADE: f32 = 80.0;
const REST: f32 = 0.0;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Tone {
    Granted,
    Released,
    Denied,
    Queued,
    Revoked,
    Emergency,
}

impl Tone {
    pub(super) fn sound(self) -> impl Iterator<Item = i16> {
        melody(match self {
            Self::Granted => &[(1000.0, 100)],
            Self::Released => &[(500.0, 60)],
            Self::Denied => &[(330.0, 400)],
            Self::Queued => &[(750.0, 80), (REST, 80), (750.0, 80)],
            Self::Revoked => &[(1200.0, 120), (600.0, 120), (400.0, 120)],
            Self::Emergency => &[(1600.0, 100), (900.0, 100), (1600.0, 100), (900.0, 100)],
        })
    }
}

/// A note is a pitch in hertz and a length in milliseconds.
pub fn melody(notes: &[(f32, u32)]) -> impl Iterator<Item = i16> {
    notes.iter().flat_map(|&(pitch, milliseconds)| {
        let length = SAMPLE_RATE * milliseconds / 1000;
        (0..length).map(move |n| {
            let fade = (n.min(length - n) as f32 / FADE).min(1.0);
            (LEVEL * fade * (TAU * pitch * n as f32 / SAMPLE_RATE as f32).sin()) as i16
        })
    })
}
