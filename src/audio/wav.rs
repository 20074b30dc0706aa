//! Reads WAV files. `hound` would refuse 64-bit floats, padded chunks and what was written to a pipe.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use anyhow::{Context, bail, ensure};
use media::amr::SAMPLE_RATE;

use super::{Samples, into_frames, resample};

const MAX_BYTES: u64 = 256 << 20;
const MAX_SECONDS: usize = 3600;
/// A program that writes to a pipe cannot know the length, and claims none or about 2 or 4 GiB.
const UNKNOWN_LENGTH: usize = 0x7fff_0000;
const PCM: u16 = 1;
const FLOAT: u16 = 3;
const EXTENSIBLE: u16 = 0xfffe;

/// The file's sound, in at least one frame.
pub(crate) fn read(path: &Path) -> anyhow::Result<Vec<Samples>> {
    let load = || {
        let mut bytes = Vec::new();
        File::open(path)?.take(MAX_BYTES + 1).read_to_end(&mut bytes)?;
        ensure!(bytes.len() as u64 <= MAX_BYTES, "it is larger than {} MiB", MAX_BYTES >> 20);
        decode(&bytes)
    };
    load().with_context(|| format!("cannot play {}", path.display()))
}

fn decode(file: &[u8]) -> anyhow::Result<Vec<Samples>> {
    let (format, data) = find_chunks(file)?;
    let Format { channels, rate, width, read_sample } = Format::parse(format)?;
    let blocks = data.chunks_exact(channels * width);
    ensure!(blocks.len() > 0, "it holds no sound");
    ensure!(rate == 0 || blocks.len() / rate as usize <= MAX_SECONDS, "it is longer than an hour");
    let mix = |block: &[u8]| {
        block.chunks_exact(width).map(read_sample).filter(|sample| sample.is_finite()).sum::<f32>() / channels as f32
    };
    Ok(into_frames(&resample::convert(&blocks.map(mix).collect::<Vec<_>>(), rate, SAMPLE_RATE)?))
}

/// The contents of the `fmt ` and `data` chunks.
fn find_chunks(file: &[u8]) -> anyhow::Result<(&[u8], &[u8])> {
    let is_wav = (file.starts_with(b"RIFF") || file.starts_with(b"RF64")) && file.get(8..12) == Some(b"WAVE");
    ensure!(is_wav, "it is not a WAV file");
    let (mut rest, mut format) = (&file[12..], None);
    while let Some((&[ref name @ .., a, b, c, d], body)) = rest.split_first_chunk::<8>() {
        let length = u32::from_le_bytes([a, b, c, d]) as usize;
        match name {
            b"fmt " => format = body.get(..length),
            b"data" => {
                let data = if length == 0 || length >= UNKNOWN_LENGTH { Some(body) } else { body.get(..length) };
                let data = data.with_context(|| format!("it is cut short, at {} of {length} bytes", body.len()))?;
                return Ok((format.context("it names no sample format")?, data));
            }
            _ => {}
        }
        rest = body.get(length.saturating_add(length % 2)..).unwrap_or_default();
    }
    bail!("it is cut short before the sound starts")
}

struct Format {
    channels: usize,
    rate: u32,
    /// Bytes per sample.
    width: usize,
    read_sample: fn(&[u8]) -> f32,
}

impl Format {
    fn parse(chunk: &[u8]) -> anyhow::Result<Self> {
        let word = |at: usize| {
            let bytes = chunk.get(at..).and_then(<[u8]>::first_chunk).context("its sample format is cut short");
            bytes.map(|&bytes| u16::from_le_bytes(bytes))
        };
        let encoding = if word(0)? == EXTENSIBLE { word(24)? } else { word(0)? };
        let channels = usize::from(word(2)?);
        let width = usize::from(word(12)?).checked_div(channels).context("it has no channels")?;
        let read_sample: fn(&[u8]) -> f32 = match (encoding, width) {
            (PCM, 1) => |bytes| (f32::from(bytes[0]) - 128.0) / 128.0,
            (PCM, 2..=8) => |bytes| i64::from_le_bytes(widen(bytes)) as f32 / -(i64::MIN as f32),
            (FLOAT, 4) => |bytes| f32::from_le_bytes(widen(bytes)),
            (FLOAT, 8) => |bytes| f64::from_le_bytes(widen(bytes)) as f32,
            _ => bail!("its samples are neither PCM nor float; convert it with `sox IN.wav -e signed -b 16 OUT.wav`"),
        };
        Ok(Self { channels, rate: u32::from(word(4)?) | u32::from(word(6)?) << 16, width, read_sample })
    }
}

/// Adds low bytes to a little-endian number.
fn widen<const N: usize>(bytes: &[u8]) -> [u8; N] {
    let mut wide = [0; N];
    wide[N - bytes.len()..].copy_from_slice(bytes);
    wide
}

#[cfg(test)]
mod tests {
    use super::*;

    fn file(encoding: u16, channels: u16, width: u16, length: u32, data: &[u8]) -> Vec<u8> {
        let format = [encoding, channels, 16_000, 0, 0, 0, channels * width, 8 * width].map(u16::to_le_bytes).concat();
        [b"RIFF\0\0\0\0WAVEodd \x01\0\0\0x\0fmt \x10\0\0\0", &format[..], b"data", &length.to_le_bytes(), data].concat()
    }

    #[test]
    fn every_sample_format_gives_the_same_level_and_a_padded_frame() {
        let halves: [(u16, u16, u16, &[u8]); 7] = [
            (PCM, 1, 1, &[0x40]),
            (PCM, 1, 2, &[0, 0xc0]),
            (PCM, 1, 3, &[0, 0, 0xc0]),
            (PCM, 1, 4, &[0, 0, 0, 0xc0]),
            (PCM, 2, 2, &[0, 0x80, 0, 0]),
            (FLOAT, 1, 4, &(-0.5f32).to_le_bytes()),
            (FLOAT, 1, 8, &(-0.5f64).to_le_bytes()),
        ];
        for (encoding, channels, width, data) in halves {
            let frames = decode(&file(encoding, channels, width, data.len() as u32, data)).unwrap();
            assert_eq!((frames.len(), frames[0][0], frames[0][1]), (1, -16384, 0), "{data:?}");
        }
    }

    #[test]
    fn a_streamed_file_is_read_to_its_end() {
        for length in [0, 0x7fff_f000, u32::MAX] {
            assert_eq!(decode(&file(PCM, 1, 2, length, &[1; 642])).unwrap().len(), 2);
        }
    }

    #[test]
    fn a_file_that_is_cut_anywhere_is_refused() {
        let whole = file(PCM, 1, 2, 8, &[1; 8]);
        assert!((0..whole.len()).all(|length| decode(&whole[..length]).is_err()));
    }
}
