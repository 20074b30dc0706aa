//! Between 16 kHz and the 8 kHz of G.711, with 2 ms of delay.

use std::f32::consts::PI;
use std::sync::LazyLock;

const TAPS: usize = 65;
/// As a part of 16 kHz. It passes the telephone band, and has stopped by 4.4 kHz.
const CUTOFF: f32 = 3750.0 / 16_000.0;

/// A sinc under a Blackman window.
static KERNEL: LazyLock<[f32; TAPS]> = LazyLock::new(|| {
    std::array::from_fn(|tap| {
        let offset = tap as f32 - (TAPS / 2) as f32;
        let phase = PI * offset / (TAPS / 2) as f32;
        let sinc = if offset == 0.0 { 2.0 * CUTOFF } else { (2.0 * PI * CUTOFF * offset).sin() / (PI * offset) };
        sinc * (0.42 + 0.5 * phase.cos() + 0.08 * (2.0 * phase).cos())
    })
});

/// For one stream, in one direction.
pub struct Filter {
    /// At 16 kHz.
    recent: Vec<f32>,
}

impl Default for Filter {
    fn default() -> Self {
        Self { recent: vec![0.0; TAPS - 1] }
    }
}

impl Filter {
    pub fn halve(&mut self, sound: &[i16]) -> Vec<i16> {
        self.run(sound.iter().map(|&sample| sample.into()), 2)
    }

    pub fn double(&mut self, sound: &[i16]) -> Vec<i16> {
        self.run(sound.iter().flat_map(|&sample| [2.0 * f32::from(sample), 0.0]), 1)
    }

    fn run(&mut self, input: impl Iterator<Item = f32>, step: usize) -> Vec<i16> {
        self.recent.extend(input);
        let convolve = |window: &[f32]| window.iter().zip(&*KERNEL).map(|(a, b)| a * b).sum::<f32>().round() as i16;
        let output = self.recent.windows(TAPS).step_by(step).map(convolve).collect();
        self.recent.drain(..self.recent.len() - (TAPS - 1));
        output
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::voice::level;

    #[test]
    fn the_telephone_band_passes_and_nothing_folds_back() {
        let gain = |hertz: f32| {
            let tone = Vec::from_iter((0..1600).map(|n| (2e4 * (2.0 * PI * hertz * n as f32 / 16e3).sin()) as i16));
            level(&Filter::default().double(&Filter::default().halve(&tone))[200..]) / level(&tone)
        };
        assert!([300.0, 1000.0, 3000.0].into_iter().all(|hertz| (gain(hertz) - 1.0).abs() < 0.01));
        assert!([4600.0, 6000.0, 7900.0].into_iter().all(|hertz| gain(hertz) < 0.001));
    }
}
