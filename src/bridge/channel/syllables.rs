//! Tells speech from a tone or a hiss. Those switch on and off, and speech swells and fades.

use media::voice::level;

use crate::audio::Samples;

/// A step of level from one frame to the next, as a factor: 1.5 dB.
const STEP: f32 = 1.19;
/// So many in one direction make a glide, which the edge of a burst cannot.
const GLIDE: i8 = 3;
/// A bell's decay is one.
const GLIDES: u8 = 2;
/// Anything quieter is silence.
const FLOOR: f32 = 50.0;

#[derive(Default)]
pub(super) struct Syllables {
    level: f32,
    /// Below zero, downwards.
    steps: i8,
    glides: u8,
}

impl Syllables {
    pub(super) fn hear(&mut self, sound: &Samples) {
        let level = level(sound).max(FLOOR);
        let change = level / std::mem::replace(&mut self.level, level).max(FLOOR);
        self.steps = match () {
            () if change > STEP => self.steps.max(0).saturating_add(1),
            () if change < 1.0 / STEP => self.steps.min(0).saturating_sub(1),
            () => 0,
        };
        self.glides = self.glides.saturating_add(u8::from(self.steps == GLIDE || self.steps == -GLIDE));
    }

    pub(super) fn are_heard(&self) -> bool {
        self.glides >= GLIDES
    }
}

#[cfg(test)]
mod tests {
    use media::amr::{Decoder, read_storage};
    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    use super::*;

    /// After how many frames.
    fn recognized(sound: impl IntoIterator<Item = Samples>) -> Option<usize> {
        let mut syllables = Syllables::default();
        sound.into_iter().position(|frame| {
            syllables.hear(&frame);
            syllables.are_heard()
        })
    }

    #[test]
    fn speech_is_recognized_within_a_second_also_in_noise_and_a_hiss_or_beeps_are_not() {
        let mut random = StdRng::seed_from_u64(1);
        for file in std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/src/cli/demo/speech")).unwrap() {
            let (path, mut decoder) = (file.unwrap().path(), Decoder::default());
            let frames = read_storage(&std::fs::read(&path).unwrap()).unwrap();
            let speech = Vec::from_iter(frames.iter().map(|frame| decoder.decode(frame)));
            for hiss in [0, 500] {
                let noisy =
                    speech.iter().map(|frame| frame.map(|it| it.saturating_add(random.random_range(-hiss..=hiss))));
                let after = recognized(noisy);
                assert!(after.is_some_and(|frames| frames <= 50), "{path:?}, {hiss}: {after:?}");
            }
        }
        for period in [700, 1500, 5000, 100_000] {
            let mut burst = |is_tone: bool| {
                let mut sample = |n: usize| match (n / period % 2, is_tone) {
                    (1, _) => 0,
                    (_, true) => (6000.0 * (n as f32 / 3.0).sin()) as i16,
                    (_, false) => random.random_range(-8000..8000),
                };
                recognized((0..250).map(|frame| std::array::from_fn(|n| sample(frame * 320 + n))))
            };
            assert_eq!([burst(true), burst(false)], [None, None], "{period}");
        }
    }
}
