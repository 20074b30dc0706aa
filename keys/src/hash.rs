//! SHA-256 and HMAC over several parts.

use ring::{digest, hmac};
use zeroize::Zeroizing;

pub(crate) fn sha256(parts: &[&[u8]]) -> [u8; 32] {
    let mut context = digest::Context::new(&digest::SHA256);
    parts.iter().for_each(|part| context.update(part));
    context.finish().as_ref().try_into().expect("SHA-256 gives 32 bytes")
}

pub(crate) fn mac(key: &[u8], parts: &[&[u8]]) -> Zeroizing<[u8; 32]> {
    let mut context = hmac::Context::with_key(&hmac::Key::new(hmac::HMAC_SHA256, key));
    parts.iter().for_each(|part| context.update(part));
    Zeroizing::new(context.sign().as_ref().try_into().expect("SHA-256 gives 32 bytes"))
}

/// TS 33.220 annex B.2, with one parameter.
pub(crate) fn kdf(key: &[u8], code: u8, parameter: &[u8]) -> Zeroizing<[u8; 32]> {
    mac(key, &[&[code], parameter, &(parameter.len() as u16).to_be_bytes()])
}

pub(crate) fn first<const N: usize>(bytes: &[u8; 32]) -> [u8; N] {
    std::array::from_fn(|place| bytes[place])
}

pub(crate) fn last<const N: usize>(bytes: &[u8; 32]) -> [u8; N] {
    std::array::from_fn(|place| bytes[32 - N + place])
}
