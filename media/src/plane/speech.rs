//! One packet of a talker's audio, opened once and ready for every listener.

use std::time::Duration;

use super::leg::LegKey;
use crate::amr::{self, Packing};
use crate::{Codec, Format};

#[derive(Clone, Debug, Default)]
pub(super) struct Speech {
    pub talker: LegKey,
    /// Its number in the talker's `Stream`.
    pub index: u64,
    pub timestamp: u32,
    pub marker: bool,
    pub duration: Duration,
    pub silent: bool,
    /// Indexed by `Packing`. One is empty if the talker's payload could not be repacked.
    payloads: [Vec<u8>; 2],
}

impl Speech {
    /// Takes a new payload, keeping the buffers. The talker's own packing stays untouched.
    pub(super) fn load(&mut self, format: &Format, payload: &[u8], frames: &mut Vec<amr::Frame>) {
        self.payloads.iter_mut().for_each(Vec::clear);
        self.payloads[slot(format)].extend_from_slice(payload);
        (self.duration, self.silent) = match format.codec {
            Codec::AmrWb if amr::unpack(payload, format.packing, frames).is_some() => {
                let other = format.packing.other();
                amr::pack(frames, other, &mut self.payloads[other as usize]);
                (amr::FRAME_TIME * frames.len() as u32, frames.iter().all(amr::Frame::is_silence))
            }
            Codec::AmrWb => (amr::FRAME_TIME, false),
            // RFC 6716 §3.2.1: a packet this short carries no audio.
            Codec::Opus => (opus_duration(payload), payload.len() <= 2),
            Codec::G722 | Codec::Pcmu | Codec::Pcma => (Duration::from_micros(125) * payload.len() as u32, false),
        };
    }

    pub(super) fn payload(&self, format: &Format) -> &[u8] {
        &self.payloads[slot(format)]
    }
}

fn slot(format: &Format) -> usize {
    if format.codec == Codec::AmrWb { format.packing as usize } else { Packing::OctetAligned as usize }
}

/// RFC 6716 §3.1.
fn opus_duration(payload: &[u8]) -> Duration {
    let byte = |at: usize| payload.get(at).copied().unwrap_or(0);
    let configuration = usize::from(byte(0) >> 3);
    let frame_micros = match configuration {
        0..12 => [10_000, 20_000, 40_000, 60_000][configuration % 4],
        12..16 => [10_000, 20_000][configuration % 2],
        _ => [2_500, 5_000, 10_000, 20_000][configuration % 4],
    };
    let frames = [1, 2, 2, byte(1) & 0x3f][usize::from(byte(0) & 3)];
    Duration::from_micros(frame_micros * u64::from(frames)).min(Duration::from_millis(120))
}
