//! HMAC-SHA1 (RFC 2104), straight on the compression function. The `hmac` crate copies its buffers for each packet.

use sha1::block_api::compress;
use zeroize::Zeroizing;

const BLOCK: usize = 64;
/// What the padding needs at least: its first byte, and the length (RFC 3174 §4).
const LEAST_PADDING: usize = 1 + 8;
const INITIAL: State = [0x6745_2301, 0xefcd_ab89, 0x98ba_dcfe, 0x1032_5476, 0xc3d2_e1f0];

type State = [u32; 5];

/// The two hashes, each after its block of the key.
pub(super) struct Mac {
    inner: State,
    outer: State,
}

impl Mac {
    pub(super) fn new(key: &[u8; 20]) -> Self {
        let [inner, outer] = [0x36, 0x5c].map(|pad| {
            let (mut state, mut block) = (INITIAL, Zeroizing::new([[pad; BLOCK]]));
            block[0].iter_mut().zip(key).for_each(|(byte, key)| *byte ^= key);
            compress(&mut state, &*block);
            state
        });
        Self { inner, outer }
    }

    /// Of the packet, and then a suffix of a few bytes.
    #[inline]
    pub(super) fn of(&self, packet: &[u8], suffix: &[u8]) -> [u8; 20] {
        finish(self.outer, &finish(self.inner, packet, suffix), &[])
    }
}

#[inline(always)]
fn finish(mut state: State, text: &[u8], suffix: &[u8]) -> [u8; 20] {
    let (whole, rest) = text.as_chunks();
    if !whole.is_empty() {
        compress(&mut state, whole);
    }
    let (mut last, end) = ([[0; BLOCK]; 2], rest.len() + suffix.len());
    let last = &mut last[..(end + LEAST_PADDING).div_ceil(BLOCK)];
    let (bytes, bits) = (last.as_flattened_mut(), 8 * (BLOCK + text.len() + suffix.len()) as u64);
    bytes[..rest.len()].copy_from_slice(rest);
    bytes[rest.len()..end].copy_from_slice(suffix);
    bytes[end] = 0x80;
    *bytes.last_chunk_mut().expect("there is a block") = bits.to_be_bytes();
    compress(&mut state, last);
    state.map(u32::to_be_bytes).as_flattened().try_into().expect("five words are 20 bytes")
}

#[cfg(test)]
mod tests {
    use ring::hmac;

    use super::*;

    #[test]
    fn it_agrees_with_ring_at_every_length() {
        let bytes = Vec::from_iter((0..1500_u32).map(|at| ((at * 167) >> 2) as u8));
        for length in 0..bytes.len() - 20 {
            let (key, packet) = (bytes[length..].first_chunk().unwrap(), &bytes[..length]);
            for suffix in [&[][..], &[1, 2, 3, 4]] {
                let theirs =
                    hmac::sign(&hmac::Key::new(hmac::HMAC_SHA1_FOR_LEGACY_USE_ONLY, key), &[packet, suffix].concat());
                assert_eq!(Mac::new(key).of(packet, suffix), theirs.as_ref(), "{length}");
            }
        }
    }
}
