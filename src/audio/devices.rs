//! The system's default microphone and speaker.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use anyhow::{Context, bail};
use cpal::traits::{DeviceTrait, HostTrait, StreamTrait};
use cpal::{Device, ErrorKind, FromSample, Sample, SampleFormat, SizedSample, Stream, StreamConfig};
use media::amr::{FRAME_SAMPLES, SAMPLE_RATE};

use super::mixer::Mixer;
use super::resample::Resampler;
use super::{Samples, to_frame};

/// Half a second. Older sound is dropped.
const MAX_CAPTURED: usize = 25;

type Captured = Arc<Mutex<VecDeque<Samples>>>;

pub(crate) struct Devices {
    captured: Captured,
    mixer: Arc<Mutex<Mixer>>,
    _streams: [Stream; 2],
}

/// Calls a function that is generic over the device's sample type.
macro_rules! with_sample_type {
    ($format:expr, $function:ident $arguments:tt) => {
        match $format {
            SampleFormat::F32 => $function::<f32> $arguments,
            SampleFormat::I16 => $function::<i16> $arguments,
            SampleFormat::I24 => $function::<cpal::I24> $arguments,
            SampleFormat::I32 => $function::<i32> $arguments,
            SampleFormat::U8 => $function::<u8> $arguments,
            other => bail!("its sample format, {other}, is not supported"),
        }
    };
}

impl Devices {
    /// `on_failure` is called, on another thread, when a device stops working.
    pub(crate) fn open(on_failure: impl Fn(String) + Clone + Send + 'static) -> anyhow::Result<Self> {
        let (host, captured, mixer) = (cpal::default_host(), Captured::default(), Arc::default());
        let on_error = |name: &'static str| {
            let on_failure = on_failure.clone();
            move |error: cpal::Error| {
                if matches!(error.kind(), ErrorKind::DeviceNotAvailable | ErrorKind::StreamInvalidated) {
                    on_failure(format!("the {name} stopped: {error}"));
                }
            }
        };
        let microphone = || {
            let device = host.default_input_device().context("there is none")?;
            let config = device.default_input_config()?;
            with_sample_type!(
                config.sample_format(),
                capture(&device, config.into(), captured.clone(), on_error("microphone"))
            )
        };
        let speaker = || {
            let device = host.default_output_device().context("there is none")?;
            let config = device.default_output_config()?;
            with_sample_type!(
                config.sample_format(),
                render(&device, config.into(), Arc::clone(&mixer), on_error("speaker"))
            )
        };
        let _streams =
            [microphone().context("cannot open the microphone")?, speaker().context("cannot open the speaker")?];
        Ok(Self { captured, mixer, _streams })
    }

    /// Tones belong to no talkburst.
    pub(crate) fn play(&self, talkburst: Option<u64>, samples: Samples) {
        lock(&self.mixer).add(talkburst, samples);
    }

    pub(crate) fn fill_gap(&self, talkburst: u64, samples: Samples) {
        lock(&self.mixer).fill_gap(Some(talkburst), samples);
    }

    pub(crate) fn discard_captured(&self) {
        lock(&self.captured).clear();
    }

    pub(crate) fn take_captured(&self) -> Option<Samples> {
        lock(&self.captured).pop_front()
    }
}

fn capture<T: SizedSample>(
    device: &Device,
    config: StreamConfig,
    captured: Captured,
    on_error: impl FnMut(cpal::Error) + Send + 'static,
) -> anyhow::Result<Stream>
where
    f32: FromSample<T>,
{
    let channels = usize::from(config.channels);
    let (mut resampler, mut mono, mut sound) = (Resampler::new(config.sample_rate, SAMPLE_RATE)?, vec![], vec![]);
    let on_data = move |data: &[T], _: &_| {
        let mix = |block: &[T]| block.iter().map(|&sample| f32::from_sample(sample)).sum::<f32>() / channels as f32;
        mono.clear();
        mono.extend(data.chunks_exact(channels).map(mix));
        resampler.push(&mono, &mut sound);
        let mut captured = lock(&captured);
        captured.extend(sound.chunks_exact(FRAME_SAMPLES).map(to_frame));
        sound.drain(..sound.len() / FRAME_SAMPLES * FRAME_SAMPLES);
        let excess = captured.len().saturating_sub(MAX_CAPTURED);
        captured.drain(..excess);
    };
    start(device.build_input_stream(config, on_data, on_error, None)?)
}

fn render<T: SizedSample + FromSample<f32>>(
    device: &Device,
    config: StreamConfig,
    mixer: Arc<Mutex<Mixer>>,
    on_error: impl FnMut(cpal::Error) + Send + 'static,
) -> anyhow::Result<Stream> {
    let channels = usize::from(config.channels);
    let (mut resampler, mut sound) = (Resampler::new(SAMPLE_RATE, config.sample_rate)?, vec![]);
    let on_data = move |data: &mut [T], _: &_| {
        let length = data.len() / channels;
        while sound.len() < length {
            let frame = lock(&mixer).next_frame();
            resampler.push(&frame, &mut sound);
        }
        for (block, sample) in data.chunks_exact_mut(channels).zip(sound.drain(..length)) {
            block.fill(T::from_sample(sample));
        }
    };
    start(device.build_output_stream(config, on_data, on_error, None)?)
}

fn start(stream: Stream) -> anyhow::Result<Stream> {
    stream.play()?;
    Ok(stream)
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
