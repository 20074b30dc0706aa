//! Session keys and the two transforms (RFC 3711 §4, RFC 7714).

use std::borrow::Borrow;

use aes::Aes128Enc;
use aes::cipher::{BlockCipherEncrypt, KeyInit};
use ring::aead::{AES_128_GCM, Aad, LessSafeKey, Nonce, Tag, UnboundKey};
use subtle::ConstantTimeEq;
use zeroize::Zeroizing;

use super::mac::Mac;
use super::{MasterKey, Suite};

const HMAC_TAG_LEN: usize = 10;
const GCM_TAG_LEN: usize = 16;
const RTCP_HEADER_LEN: usize = 8;
const ENCRYPTED: u32 = 1 << 31;

/// The first key derivation label of each protocol (RFC 3711 §4.3.2).
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Protocol {
    Rtp = 0,
    Rtcp = 3,
}

pub(super) struct Counter {
    pub aes: Aes128Enc,
    pub mac: Mac,
    pub salt: u128,
}

pub(super) struct Gcm {
    pub key: LessSafeKey,
    pub salt: u128,
}

pub(super) enum Cipher<C = Counter, G = Gcm> {
    Counter(C),
    Gcm(G),
}

/// To be kept. It takes only as much memory as its own suite needs.
pub(super) type BoxedCipher = Cipher<Box<Counter>, Box<Gcm>>;

impl Cipher {
    /// RFC 3711 §4.3.1, with a key derivation rate of 0.
    pub(super) fn derive(master: &MasterKey, protocol: Protocol) -> Self {
        let aes = Aes128Enc::new(&master.key.into());
        let derive = |label: u8, out: &mut [u8]| {
            apply_keystream(&aes, master.salt() ^ u128::from(protocol as u8 + label) << 64, out);
        };
        let (mut key, mut authentication, mut salt) = (Zeroizing::new([0; 16]), Zeroizing::new([0; 20]), [0; 16]);
        derive(0, &mut *key);
        derive(2, &mut salt[..master.suite.salt_len()]);
        let salt = u128::from_be_bytes(salt);
        match master.suite {
            Suite::AesCm128HmacSha1_80 => {
                derive(1, &mut *authentication);
                let mac = Mac::new(&authentication);
                Self::Counter(Counter { aes: Aes128Enc::new((&*key).into()), mac, salt })
            }
            Suite::AeadAes128Gcm => Self::gcm(&key, salt),
        }
    }

    fn gcm(key: &[u8; 16], salt: u128) -> Self {
        let key = UnboundKey::new(&AES_128_GCM, key).expect("the key has 128 bits");
        Self::Gcm(Gcm { key: LessSafeKey::new(key), salt })
    }

    pub(super) fn boxed(self) -> BoxedCipher {
        match self {
            Self::Counter(keys) => Cipher::Counter(keys.into()),
            Self::Gcm(keys) => Cipher::Gcm(keys.into()),
        }
    }
}

impl<C: Borrow<Counter>, G: Borrow<Gcm>> Cipher<C, G> {
    fn keys(&self) -> Cipher<&Counter, &Gcm> {
        match self {
            Self::Counter(keys) => Cipher::Counter(keys.borrow()),
            Self::Gcm(keys) => Cipher::Gcm(keys.borrow()),
        }
    }

    /// Protects the packet that fills `out` from `start`.
    pub(super) fn seal_rtp(&self, out: &mut Vec<u8>, start: usize, header_len: usize, ssrc: u32, index: u64) {
        let (header, payload) = out[start..].split_at_mut(header_len);
        match self.keys() {
            Cipher::Counter(Counter { aes, mac, salt }) => {
                apply_keystream(aes, counter(*salt, ssrc, index), payload);
                let tag = authenticate(mac, &out[start..], &rollover(index));
                out.extend_from_slice(&tag);
            }
            Cipher::Gcm(Gcm { key, salt }) => {
                let tag = seal_gcm(key, nonce(*salt, ssrc, index), header, payload);
                out.extend_from_slice(tag.as_ref());
            }
        }
    }

    /// Returns the length of the plain packet.
    pub(super) fn open_rtp(&self, packet: &mut [u8], header_len: usize, ssrc: u32, index: u64) -> Option<usize> {
        match self.keys() {
            Cipher::Counter(Counter { aes, mac, salt }) => {
                let packet = verify(mac, packet, &rollover(index))?;
                apply_keystream(aes, counter(*salt, ssrc, index), packet.get_mut(header_len..)?);
                Some(packet.len())
            }
            Cipher::Gcm(Gcm { key, salt }) => {
                let (header, sealed) = packet.split_at_mut(header_len);
                let payload = key.open_in_place(nonce(*salt, ssrc, index), Aad::from(header), sealed).ok()?;
                Some(header_len + payload.len())
            }
        }
    }

    pub(super) fn seal_rtcp(&self, out: &mut Vec<u8>, start: usize, ssrc: u32, index: u32) {
        let trailer = (ENCRYPTED | index).to_be_bytes();
        let (header, body) = out[start..].split_at_mut(RTCP_HEADER_LEN);
        match self.keys() {
            Cipher::Counter(Counter { aes, mac, salt }) => {
                apply_keystream(aes, counter(*salt, ssrc, index.into()), body);
                out.extend(trailer);
                let tag = authenticate(mac, &out[start..], &[]);
                out.extend_from_slice(&tag);
            }
            Cipher::Gcm(Gcm { key, salt }) => {
                let tag = seal_gcm(key, nonce(*salt, ssrc, index.into()), &rtcp_associated(header, trailer), body);
                out.extend_from_slice(tag.as_ref());
                out.extend(trailer);
            }
        }
    }

    /// Returns the length of the plain packet, and its index. An unencrypted one must authenticate too.
    pub(super) fn open_rtcp(&self, packet: &mut [u8], ssrc: u32) -> Option<(usize, u64)> {
        let packet = match self.keys() {
            Cipher::Counter(Counter { mac, .. }) => verify(mac, packet, &[])?,
            Cipher::Gcm(_) => packet,
        };
        let (packet, &mut trailer) = packet.split_last_chunk_mut()?;
        let encrypted = u32::from_be_bytes(trailer) & ENCRYPTED != 0;
        let index = u64::from(u32::from_be_bytes(trailer) & !ENCRYPTED);
        let (header, body) = packet.split_at_mut_checked(RTCP_HEADER_LEN)?;
        let body_len = match self.keys() {
            Cipher::Counter(Counter { aes, salt, .. }) => {
                if encrypted {
                    apply_keystream(aes, counter(*salt, ssrc, index), body);
                }
                body.len()
            }
            Cipher::Gcm(Gcm { key, salt }) if encrypted => {
                let associated = Aad::from(rtcp_associated(header, trailer));
                key.open_in_place(nonce(*salt, ssrc, index), associated, body).ok()?.len()
            }
            // RFC 7714 §9.3.
            Cipher::Gcm(Gcm { key, salt }) => {
                let (body, tag) = body.split_last_chunk_mut::<GCM_TAG_LEN>()?;
                let associated = Aad::from([header, body, &trailer[..]].concat());
                key.open_in_place(nonce(*salt, ssrc, index), associated, tag).ok()?;
                body.len()
            }
        };
        Some((RTCP_HEADER_LEN + body_len, index))
    }
}

/// RFC 3711 §4.1.1. The salt is left-aligned.
fn counter(salt: u128, ssrc: u32, index: u64) -> u128 {
    salt ^ u128::from(ssrc) << 64 ^ u128::from(index) << 16
}

/// RFC 7714 §8.1 and §9.1.
fn nonce(salt: u128, ssrc: u32, index: u64) -> Nonce {
    let [nonce @ .., _, _, _, _] = (salt ^ u128::from(ssrc) << 80 ^ u128::from(index) << 32).to_be_bytes();
    Nonce::assume_unique_for_key(nonce)
}

fn rollover(index: u64) -> [u8; 4] {
    ((index >> 16) as u32).to_be_bytes()
}

fn rtcp_associated(header: &[u8], trailer: [u8; 4]) -> [u8; 12] {
    let mut associated = [0; 12];
    associated[..RTCP_HEADER_LEN].copy_from_slice(header);
    associated[RTCP_HEADER_LEN..].copy_from_slice(&trailer);
    associated
}

/// Encrypts up to eight counter blocks in one call, which keeps the AES unit's pipeline full.
fn apply_keystream(aes: &Aes128Enc, mut counter: u128, data: &mut [u8]) {
    let mut blocks = [aes::Block::default(); 8];
    for chunk in data.chunks_mut(16 * blocks.len()) {
        let blocks = &mut blocks[..chunk.len().div_ceil(16)];
        for block in blocks.iter_mut() {
            *block = counter.to_be_bytes().into();
            counter = counter.wrapping_add(1);
        }
        aes.encrypt_blocks(blocks);
        for (byte, key) in chunk.iter_mut().zip(aes::Block::slice_as_flattened(blocks)) {
            *byte ^= key;
        }
    }
}

fn authenticate(mac: &Mac, packet: &[u8], suffix: &[u8]) -> [u8; HMAC_TAG_LEN] {
    *mac.of(packet, suffix).first_chunk().expect("SHA-1 gives 20 bytes")
}

/// The packet without its tag, if the tag is right.
fn verify<'a>(mac: &Mac, packet: &'a mut [u8], suffix: &[u8]) -> Option<&'a mut [u8]> {
    let (packet, tag) = packet.split_last_chunk_mut::<HMAC_TAG_LEN>()?;
    bool::from(authenticate(mac, packet, suffix).ct_eq(tag)).then_some(packet)
}

fn seal_gcm(key: &LessSafeKey, nonce: Nonce, associated: &[u8], data: &mut [u8]) -> Tag {
    key.seal_in_place_separate_tag(nonce, Aad::from(associated), data).expect("a datagram is far below GCM's limit")
}
