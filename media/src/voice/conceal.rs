//! Bridges a loss for codecs that cannot: the last pitch period is repeated, and fades.

use super::Samples;

/// From 400 Hz down to 67 Hz.
const PERIODS: std::ops::Range<usize> = 40..240;
const COMPARED: usize = 160;
const KEPT: usize = PERIODS.end + COMPARED;
/// The samples until silence, and those over which the real sound fades in again.
const FADE_OUT: usize = 960;
const FADE_IN: usize = 64;

pub struct Concealer {
    recent: Vec<i16>,
    /// During a loss: the period, and the samples made up so far.
    loss: Option<(usize, usize)>,
}

impl Default for Concealer {
    fn default() -> Self {
        Self { recent: vec![0; KEPT], loss: None }
    }
}

impl Concealer {
    /// Takes real sound, and smooths its start if a loss came before.
    pub fn follow(&mut self, mut sound: Vec<i16>) -> Vec<i16> {
        if self.loss.is_some() {
            for (at, (sample, made_up)) in sound.iter_mut().zip(self.conceal()).take(FADE_IN).enumerate() {
                let weight = at as f32 / FADE_IN as f32;
                *sample = (f32::from(*sample) * weight + f32::from(made_up) * (1.0 - weight)) as i16;
            }
            self.loss = None;
        }
        self.recent.extend(&sound);
        self.recent.drain(..self.recent.len() - KEPT);
        sound
    }

    pub fn conceal(&mut self) -> Samples {
        let (period, done) = self.loss.unwrap_or_else(|| (self.period(), 0));
        let samples: Samples = std::array::from_fn(|at| {
            let gain = FADE_OUT.saturating_sub(done + at) as f32 / FADE_OUT as f32;
            (f32::from(self.recent[KEPT - period + (done + at) % period]) * gain) as i16
        });
        self.loss = Some((period, FADE_OUT.min(done + samples.len())));
        samples
    }

    fn period(&self) -> usize {
        let latest = &self.recent[KEPT - COMPARED..];
        let distance = |period: &usize| {
            let earlier = &self.recent[KEPT - COMPARED - period..];
            latest.iter().zip(earlier).map(|(&a, &b)| u32::from(a.abs_diff(b))).sum::<u32>()
        };
        PERIODS.min_by_key(distance).unwrap_or(PERIODS.start)
    }
}
