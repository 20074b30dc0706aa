//! Tells speech from the background.

use std::time::Duration;

use super::level;

/// Speech is above −40 dBFS, and 10 dB above the background.
const LEAST_LEVEL: f32 = 330.0;
const ABOVE_NOISE: f32 = 3.0;
/// How fast the estimate of the background rises, as a factor for each packet: 4 dB a second.
const NOISE_RISE: f32 = 1.01;
/// A click is shorter.
const ONSET: Duration = Duration::from_millis(60);

pub struct Detector {
    noise: f32,
    loud_for: Duration,
}

impl Default for Detector {
    fn default() -> Self {
        Self { noise: LEAST_LEVEL / ABOVE_NOISE, loud_for: Duration::ZERO }
    }
}

impl Detector {
    /// Returns whether this packet is speech.
    pub fn hear(&mut self, sound: &[i16], duration: Duration) -> bool {
        let level = level(sound);
        self.loud_for = if level > self.noise * ABOVE_NOISE { self.loud_for + duration } else { Duration::ZERO };
        self.noise = level.min(self.noise * NOISE_RISE).max(LEAST_LEVEL / ABOVE_NOISE);
        self.loud_for >= ONSET
    }
}
