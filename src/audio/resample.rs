//! Changes the sample rate of mono sound.

use std::ops::RangeInclusive;

use anyhow::ensure;
use rubato::audioadapter_buffers::direct::InterleavedSlice;
use rubato::{Async, FixedAsync, Resampler as _, SincInterpolationParameters};

const RATES: RangeInclusive<u32> = 1000..=768_000;
const CHUNKS_PER_SECOND: u32 = 100;

pub(super) struct Resampler {
    /// `None` between equal rates, where samples pass unchanged.
    filter: Option<Async<f32>>,
    waiting: Vec<f32>,
}

impl Resampler {
    pub(super) fn new(from: u32, to: u32) -> anyhow::Result<Self> {
        for rate in [from, to] {
            ensure!(RATES.contains(&rate), "a sample rate of {rate} Hz is not supported");
        }
        let (ratio, chunk) = (f64::from(to) / f64::from(from), (from / CHUNKS_PER_SECOND) as usize);
        let filter = (from != to)
            .then(|| Async::new_sinc(ratio, 1.0, &SincInterpolationParameters::default(), chunk, 1, FixedAsync::Input));
        Ok(Self { filter: filter.transpose()?, waiting: Vec::new() })
    }

    /// Continues a stream. The output lags by a few milliseconds.
    pub(super) fn push(&mut self, sound: &[f32], out: &mut Vec<f32>) {
        let Some(filter) = &mut self.filter else { return out.extend(sound) };
        self.waiting.extend(sound);
        let length = filter.input_frames_next();
        for chunk in self.waiting.chunks_exact(length) {
            let chunk = InterleavedSlice::new(chunk, 1, length).expect("the chunk has this length");
            out.extend(filter.process(&chunk, None).expect("the filter asked for this length").take_data());
        }
        self.waiting.drain(..self.waiting.len() / length * length);
    }
}

/// Converts a whole clip, without the filter's lag at the start and with its tail at the end.
pub(super) fn convert(sound: &[f32], from: u32, to: u32) -> anyhow::Result<Vec<f32>> {
    let mut resampler = Resampler::new(from, to)?;
    let lag = resampler.filter.as_ref().map_or(0, |filter| filter.output_delay());
    let end = lag + (sound.len() as u64 * u64::from(to)).div_ceil(from.into()) as usize;
    let mut out = Vec::with_capacity(end);
    sound.chunks(1 << 16).for_each(|part| resampler.push(part, &mut out));
    while out.len() < end {
        resampler.push(&[0.0; 256], &mut out);
    }
    out.truncate(end);
    out.drain(..lag);
    Ok(out)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn tone(hertz: f32, rate: u32) -> Vec<f32> {
        (0..rate / 10).map(|n| (n as f32 * hertz / rate as f32 * std::f32::consts::TAU).sin()).collect()
    }

    #[test]
    fn a_clip_keeps_its_length_and_both_its_ends() {
        for rate in [8000, 16_000, 22_050, 44_100, 48_000, 192_000] {
            let converted = convert(&tone(200.0, rate), rate, 16_000).unwrap();
            assert_eq!(converted.len(), 1600);
            let error = converted.iter().zip(tone(200.0, 16_000)).map(|(a, b)| (a - b).abs()).fold(0.0, f32::max);
            assert!(error < 0.12, "{rate} Hz is off by {error}");
        }
    }

    #[test]
    fn what_is_too_high_does_not_fold_back() {
        let converted = convert(&tone(9000.0, 48_000), 48_000, 16_000).unwrap();
        assert!(converted[100..1500].iter().all(|sample| sample.abs() < 0.001));
    }
}
