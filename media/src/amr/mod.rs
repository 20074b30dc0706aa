//! AMR-WB speech (RFC 4867).

mod codec;
mod payload;

use std::time::Duration;

pub use codec::{Decoder, Encoder};
pub use payload::{Packing, pack, unpack};

pub const SAMPLE_RATE: u32 = 16_000;
pub const FRAME_SAMPLES: usize = 320;
pub const FRAME_TIME: Duration = Duration::from_millis(20);

const STORAGE_MAGIC: &[u8] = b"#!AMR-WB\n";
const COMFORT_NOISE: u8 = 9;
const SPEECH_LOST: u8 = 14;
const NO_DATA: u8 = 15;
const MAX_BYTES: usize = 60;

/// 20 ms of coded speech.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Frame {
    frame_type: u8,
    good: bool,
    /// Zero past the type's length.
    data: [u8; MAX_BYTES],
}

impl Frame {
    pub const LOST: Self = Self { frame_type: SPEECH_LOST, good: false, data: [0; MAX_BYTES] };

    /// `None` for a reserved type, or for data of the wrong length.
    pub fn new(frame_type: u8, data: &[u8]) -> Option<Self> {
        let bits = bit_length(frame_type).filter(|bits| bits.div_ceil(8) == data.len())?;
        let mut frame = Self { frame_type, good: true, data: [0; MAX_BYTES] };
        frame.data[..data.len()].copy_from_slice(data);
        if bits % 8 != 0 {
            frame.data[bits / 8] &= 0xff << (8 - bits % 8);
        }
        Some(frame)
    }

    pub fn data(&self) -> &[u8] {
        &self.data[..self.bits().div_ceil(8)]
    }

    pub fn is_silence(&self) -> bool {
        matches!(self.frame_type, COMFORT_NOISE | NO_DATA)
    }

    fn bits(&self) -> usize {
        bit_length(self.frame_type).expect("checked when the frame was made")
    }
}

/// TS 26.201 table 2.
fn bit_length(frame_type: u8) -> Option<usize> {
    match frame_type {
        SPEECH_LOST | NO_DATA => Some(0),
        _ => [132, 177, 253, 285, 317, 365, 397, 461, 477, 40].get(usize::from(frame_type)).copied(),
    }
}

/// The frames of an `.awb` file (RFC 4867 §5).
pub fn read_storage(file: &[u8]) -> Option<Vec<Frame>> {
    let mut rest = file.strip_prefix(STORAGE_MAGIC)?;
    let mut frames = Vec::new();
    while let Some((header, tail)) = rest.split_first() {
        let frame_type = header >> 3 & 0x0f;
        let (data, tail) = tail.split_at_checked(bit_length(frame_type)?.div_ceil(8))?;
        frames.push(Frame::new(frame_type, data)?);
        rest = tail;
    }
    Some(frames)
}
