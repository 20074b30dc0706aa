//! Whether a phone's user is speaking.

use std::time::{Duration, Instant};

use crate::Codec;
use crate::payload::Payload;
use crate::voice::{Decoder, level};

/// Speech is above −40 dBFS, and 10 dB above the background.
const LEAST_LEVEL: f32 = 330.0;
const ABOVE_NOISE: f32 = 3.0;
/// How fast the estimate of the background rises, as a factor for each packet: 4 dB a second.
const NOISE_RISE: f32 = 1.01;
/// A click is shorter.
const ONSET: Duration = Duration::from_millis(60);
/// A pause between words is shorter.
const HANGOVER: Duration = Duration::from_millis(800);

pub(super) struct Activity {
    decoder: Decoder,
    noise: f32,
    loud_for: Duration,
    speaks_until: Option<Instant>,
}

impl Activity {
    pub(super) fn new(codec: Codec) -> Self {
        Self {
            decoder: Decoder::new(codec),
            noise: LEAST_LEVEL / ABOVE_NOISE,
            loud_for: Duration::ZERO,
            speaks_until: None,
        }
    }

    /// Returns whether this packet is speech.
    pub(super) fn hear(&mut self, now: Instant, payload: &Payload) -> bool {
        let Some(level) = self.decoder.decode(payload.bytes()).map(|sound| level(&sound)) else { return false };
        self.loud_for =
            if level > self.noise * ABOVE_NOISE { self.loud_for + payload.duration } else { Duration::ZERO };
        self.noise = level.min(self.noise * NOISE_RISE).max(LEAST_LEVEL / ABOVE_NOISE);
        let is_speech = self.loud_for >= ONSET;
        self.speaks_until = is_speech.then_some(now + HANGOVER).or(self.speaks_until);
        is_speech
    }

    /// True once after each stretch of speech.
    pub(super) fn has_ended(&mut self, now: Instant) -> bool {
        self.speaks_until.take_if(|until| *until <= now).is_some()
    }
}
