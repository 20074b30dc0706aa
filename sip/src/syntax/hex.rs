//! Hashes, tags and nonces as text, without an allocation.

use std::ops::Deref;

const MAX_BYTES: usize = 32;

pub(crate) struct Hex {
    digits: [u8; 2 * MAX_BYTES],
    length: usize,
}

impl Hex {
    /// Of at most 32 bytes, in lower case.
    pub(crate) fn of(bytes: &[u8]) -> Self {
        let mut digits = [0; 2 * MAX_BYTES];
        for (pair, byte) in digits.as_chunks_mut().0.iter_mut().zip(bytes) {
            *pair = [byte >> 4, byte & 15].map(|digit| b"0123456789abcdef"[usize::from(digit)]);
        }
        Self { digits, length: 2 * bytes.len() }
    }
}

impl Deref for Hex {
    type Target = str;

    fn deref(&self) -> &str {
        str::from_utf8(&self.digits[..self.length]).expect("hex digits are ASCII")
    }
}
