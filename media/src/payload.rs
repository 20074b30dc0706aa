//! The audio of one RTP packet, in every packing that a listener can want.

use std::time::Duration;

use crate::amr::{self, Packing};
use crate::{Codec, Format};

#[derive(Clone, Debug, Default)]
pub(crate) struct Payload {
    pub codec: Codec,
    pub duration: Duration,
    pub silent: bool,
    /// Indexed by `Packing`. One is empty if the talker's payload could not be repacked.
    packed: [Vec<u8>; 2],
}

impl Payload {
    pub(crate) fn new(codec: Codec, packing: Packing, bytes: &[u8]) -> Self {
        let mut payload = Self::default();
        payload.load(codec, packing, bytes, &mut Vec::new());
        payload
    }

    /// Takes new bytes, keeping the buffers. The talker's own packing stays untouched.
    pub(crate) fn load(&mut self, codec: Codec, packing: Packing, bytes: &[u8], frames: &mut Vec<amr::Frame>) {
        self.packed.iter_mut().for_each(Vec::clear);
        self.packed[slot(codec, packing)].extend_from_slice(bytes);
        self.codec = codec;
        (self.duration, self.silent) = match codec {
            Codec::AmrWb if amr::unpack(bytes, packing, frames).is_some() => {
                amr::pack(frames, packing.other(), &mut self.packed[packing.other() as usize]);
                (amr::FRAME_TIME * frames.len() as u32, frames.iter().all(amr::Frame::is_silence))
            }
            Codec::AmrWb => (amr::FRAME_TIME, false),
            // RFC 6716 §3.2.1: a packet this short carries no audio.
            Codec::Opus => (opus_duration(bytes), bytes.len() <= 2),
            Codec::G722 | Codec::Pcmu | Codec::Pcma => (Duration::from_micros(125) * bytes.len() as u32, false),
            Codec::Imbe | Codec::Ambe => (amr::FRAME_TIME, false),
            // Its frames of 30 ms travel in pairs.
            Codec::Tetra => (Duration::from_millis(60), false),
        };
    }

    /// For audio that cannot be read, and is taken to be one frame.
    pub(crate) fn clear(&mut self, codec: Codec) {
        self.packed.iter_mut().for_each(Vec::clear);
        (self.codec, self.duration, self.silent) = (codec, amr::FRAME_TIME, false);
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.packed.iter().all(Vec::is_empty)
    }

    /// Empty for a listener with another codec.
    pub(crate) fn bytes_for(&self, format: &Format) -> &[u8] {
        if format.codec == self.codec { &self.packed[slot(format.codec, format.packing)] } else { &[] }
    }

    /// As `voice::Decoder` takes it.
    pub(crate) fn bytes(&self) -> &[u8] {
        &self.packed[Packing::OctetAligned as usize]
    }
}

fn slot(codec: Codec, packing: Packing) -> usize {
    if codec == Codec::AmrWb { packing as usize } else { Packing::OctetAligned as usize }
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
