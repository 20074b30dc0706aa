//! Sound at a radio's ends: files, tones and devices. Inside, all of it is 16 kHz mono.

#[cfg_attr(not(feature = "microphone"), path = "no_devices.rs")]
mod devices;
#[cfg(any(feature = "microphone", test))]
mod mixer;
mod playout;
mod recorder;
mod resample;
mod stream;
pub(crate) mod tones;
pub(crate) mod wav;

use media::amr::FRAME_SAMPLES;

pub(crate) use devices::Devices;
pub(crate) use playout::{Playout, Slot};
pub(crate) use recorder::Recorder;
pub(crate) use stream::Stream;

/// 20 ms of sound.
pub(crate) type Samples = [i16; FRAME_SAMPLES];

pub(crate) const SILENCE: Samples = [0; FRAME_SAMPLES];

const FULL_SCALE: f32 = 32768.0;

/// The last frame is padded with silence.
fn into_frames(sound: &[f32]) -> Vec<Samples> {
    sound.chunks(FRAME_SAMPLES).map(to_frame).collect()
}

fn to_frame(sound: &[f32]) -> Samples {
    std::array::from_fn(|n| sound.get(n).map_or(0, |sample| (sample * FULL_SCALE).round() as i16))
}
