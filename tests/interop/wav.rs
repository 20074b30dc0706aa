//! Tones in WAV files.

use std::f32::consts::TAU;
use std::path::Path;

use hound::{SampleFormat, WavReader, WavSpec, WavWriter};

use crate::sound::pitches;

pub(crate) fn write_tone(path: &Path, pitch: u32, sample_rate: u32, seconds: u32) {
    let spec = WavSpec { channels: 1, sample_rate, bits_per_sample: 16, sample_format: SampleFormat::Int };
    let mut wav = WavWriter::create(path, spec).unwrap();
    for n in 0..seconds * sample_rate {
        let phase = (u64::from(n) * u64::from(pitch) % u64::from(sample_rate)) as f32 / sample_rate as f32;
        wav.write_sample((8000.0 * (TAU * phase).sin()) as i16).unwrap();
    }
    wav.finalize().unwrap();
}

/// The notes of a recording's first channel, each with its number of frames.
pub(crate) struct Notes(Vec<(u32, usize)>);

impl Notes {
    pub(crate) fn of(path: &Path) -> Self {
        let wav = WavReader::open(path).unwrap_or_else(|error| panic!("{}: {error}", path.display()));
        let (rate, channels) = (wav.spec().sample_rate as usize, usize::from(wav.spec().channels));
        let samples = Vec::from_iter(wav.into_samples::<i16>().map_while(Result::ok).step_by(channels));
        Self(pitches(&Vec::from_iter((0..samples.len() * 16_000 / rate).map(|n| samples[n * rate / 16_000]))))
    }

    /// It has at least so many frames of this pitch.
    #[track_caller]
    pub(crate) fn assert_has(&self, pitch: u32, frames: usize) -> &Self {
        assert!(self.frames(pitch) >= frames, "no {frames} frames of {pitch} Hz in {:?}", self.0);
        self
    }

    #[track_caller]
    pub(crate) fn assert_lacks(&self, pitch: u32) -> &Self {
        assert!(self.frames(pitch) == 0, "{pitch} Hz is in {:?}", self.0);
        self
    }

    fn frames(&self, pitch: u32) -> usize {
        self.0.iter().filter(|note| note.0 == pitch).map(|note| note.1).sum()
    }
}
