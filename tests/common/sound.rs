//! Makes tones, and finds them in 16 kHz sound.
#![allow(dead_code, unreachable_pub, reason = "each test file uses its own part of this")]

use std::f32::consts::TAU;

use media::amr::FRAME_SAMPLES;
use media::voice::{Samples, level};

/// Those of the server's tones, and 440 and 2000 for speech.
const KNOWN_PITCHES: [u32; 11] = [330, 400, 440, 500, 600, 750, 900, 1000, 1200, 1600, 2000];

pub fn sine(pitch: u32, number: u32) -> Samples {
    let phase = |n: usize| (number as usize * FRAME_SAMPLES + n) * pitch as usize % 16_000;
    std::array::from_fn(|n| (6000.0 * (TAU * phase(n) as f32 / 16_000.0).sin()) as i16)
}

/// The amplitude of one pitch, averaged over the frames.
pub fn strength(sound: &[i16], pitch: u32) -> f32 {
    let of_frame = |frame: &[i16]| {
        let angle = |n: usize| TAU * pitch as f32 * n as f32 / 16_000.0;
        let sum =
            |wave: fn(f32) -> f32| frame.iter().enumerate().map(|(n, &it)| f32::from(it) * wave(angle(n))).sum::<f32>();
        2.0 * sum(f32::sin).hypot(sum(f32::cos)) / frame.len() as f32
    };
    sound.chunks(FRAME_SAMPLES).map(of_frame).sum::<f32>() / sound.len().div_ceil(FRAME_SAMPLES) as f32
}

/// Each note that lasts 40 ms or more, with its number of frames.
pub fn pitches(sound: &[i16]) -> Vec<(u32, usize)> {
    let pitch = |frame: &[i16]| {
        let strongest = KNOWN_PITCHES.into_iter().max_by_key(|&pitch| strength(frame, pitch) as u32);
        strongest.filter(|_| level(frame) > 1500.0)
    };
    let frames = Vec::from_iter(sound.chunks(FRAME_SAMPLES).map(pitch));
    frames.chunk_by(|a, b| a == b).filter(|run| run.len() >= 2).filter_map(|run| Some((run[0]?, run.len()))).collect()
}
