//! The two RTP payload formats (RFC 4867 §4.3 and §4.4).

use super::{Frame, MAX_BYTES, bit_length};

/// Twice the `maxptime` of 240 ms that SDP announces.
const MAX_FRAMES: usize = 24;
const NO_MODE_REQUEST: u8 = 0xf0;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Packing {
    BandwidthEfficient,
    OctetAligned,
}

impl Packing {
    pub fn new(octet_aligned: bool) -> Self {
        if octet_aligned { Self::OctetAligned } else { Self::BandwidthEfficient }
    }

    pub(crate) fn other(self) -> Self {
        Self::new(self == Self::BandwidthEfficient)
    }

    /// The room that an item of this many bits takes.
    fn width(self, bits: usize) -> usize {
        match self {
            Self::BandwidthEfficient => bits,
            Self::OctetAligned => bits.next_multiple_of(8),
        }
    }
}

/// Replaces `frames` with those of a payload. `None` if the payload is broken.
pub fn unpack(payload: &[u8], packing: Packing, frames: &mut Vec<Frame>) -> Option<()> {
    frames.clear();
    let mut at = packing.width(4);
    loop {
        let entry = read(payload, at, 6).filter(|_| frames.len() < MAX_FRAMES)?;
        let frame_type = Some(entry >> 3 & 0x0f).filter(|&frame_type| bit_length(frame_type).is_some())?;
        frames.push(Frame { frame_type, good: entry & 0x04 != 0, data: [0; MAX_BYTES] });
        at += packing.width(6);
        if entry & 0x80 == 0 {
            break;
        }
    }
    for frame in frames {
        let bits = frame.bits();
        for done in (0..bits).step_by(8) {
            frame.data[done / 8] = read(payload, at + done, (bits - done).min(8))?;
        }
        at += packing.width(bits);
    }
    Some(())
}

/// Appends the payload that holds `frames`.
pub fn pack(frames: &[Frame], packing: Packing, out: &mut Vec<u8>) {
    let mut at = out.len() * 8;
    let mut write = |bytes: &[u8], bits| {
        let end = at + packing.width(bits);
        out.resize(end.div_ceil(8), 0);
        for (place, &byte) in (at / 8..).zip(bytes) {
            let [high, low] = (u16::from(byte) << (8 - at % 8)).to_be_bytes();
            out[place] |= high;
            if let Some(next) = out.get_mut(place + 1) {
                *next |= low;
            }
        }
        at = end;
    };
    write(&[NO_MODE_REQUEST], 4);
    for (n, frame) in frames.iter().enumerate() {
        let more = n + 1 < frames.len();
        write(&[u8::from(more) << 7 | frame.frame_type << 3 | u8::from(frame.good) << 2], 6);
    }
    for frame in frames {
        write(frame.data(), frame.bits());
    }
}

/// One to eight bits from bit `at`, left-aligned.
fn read(bytes: &[u8], at: usize, bits: usize) -> Option<u8> {
    let pair = u16::from_be_bytes([*bytes.get(at / 8)?, *bytes.get((at + bits - 1) / 8)?]);
    Some((pair << (at % 8) >> 8) as u8 & 0xff << (8 - bits))
}

#[cfg(test)]
mod tests {
    use codec_core::codecs::amr::{AmrPayloadCodec, AmrPayloadConfig, AmrVariant};
    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    use super::*;

    #[test]
    fn both_packings_agree_with_another_implementation() {
        let mut random = StdRng::seed_from_u64(1);
        for _ in 0..500 {
            let frames: Vec<Frame> = (0..random.random_range(1..=12))
                .map(|_| {
                    let frame_type = [0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 14, 15][random.random_range(0..12)];
                    let data: [u8; MAX_BYTES] = random.random();
                    Frame::new(frame_type, &data[..bit_length(frame_type).unwrap().div_ceil(8)]).unwrap()
                })
                .collect();
            for (packing, config) in [
                (Packing::OctetAligned, AmrPayloadConfig::octet_aligned(AmrVariant::WideBand)),
                (Packing::BandwidthEfficient, AmrPayloadConfig::bandwidth_efficient(AmrVariant::WideBand)),
            ] {
                let (mut payload, mut read) = (Vec::new(), Vec::new());
                pack(&frames, packing, &mut payload);
                let other = AmrPayloadCodec::new(config).unwrap();
                let theirs = other.unpack(&payload).unwrap();
                assert!(theirs.frames.iter().map(|frame| &frame.data[..]).eq(frames.iter().map(Frame::data)));
                unpack(&other.pack(&theirs).unwrap(), packing, &mut read).unwrap();
                assert_eq!(read, frames);
                assert_eq!(unpack(&payload[..payload.len() - 1], packing, &mut read), None);
            }
        }
    }
}
