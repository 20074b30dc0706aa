//! Whether a phone's user is speaking.

use std::time::{Duration, Instant};

use crate::Codec;
use crate::payload::Payload;
use crate::voice::{Decoder, Detector};

/// A pause between words is shorter.
const HANGOVER: Duration = Duration::from_millis(800);

pub(super) struct Activity {
    decoder: Decoder,
    detector: Detector,
    speaks_until: Option<Instant>,
}

impl Activity {
    pub(super) fn new(codec: Codec) -> Self {
        Self { decoder: Decoder::new(codec), detector: Detector::default(), speaks_until: None }
    }

    /// Returns whether this packet is speech.
    pub(super) fn hear(&mut self, now: Instant, payload: &Payload) -> bool {
        let Some(sound) = self.decoder.decode(payload.bytes()) else { return false };
        let is_speech = self.detector.hear(&sound, payload.duration);
        self.speaks_until = is_speech.then_some(now + HANGOVER).or(self.speaks_until);
        is_speech
    }

    /// True once after each stretch of speech.
    pub(super) fn has_ended(&mut self, now: Instant) -> bool {
        self.speaks_until.take_if(|until| *until <= now).is_some()
    }
}
