//! The stream that a call's multicast listeners share.
//!
//! It is SRTP with an SSRC and a count of its own for each key, so no talker's numbers can repeat a nonce. A payload is
//! the whole packet that a listener would get by unicast, or nothing. The rollover counter follows, as in RFC 4771.

use std::fmt;

use floor::multicast::StreamKey;
use ring::hmac;
use zeroize::Zeroizing;

use super::cipher::{Cipher, Protocol};
use super::{Error, MasterKey};
use crate::rtp::{self, HEADER_LEN, Header};
use crate::window::Window;

/// No announcement names it, so a radio that does not know the stream ignores it (RFC 3550 §5.1).
const PAYLOAD_TYPE: u8 = 127;
/// How far back loss is counted.
const LATEST: u64 = 32;

/// What a call's keys are made from.
#[derive(Clone)]
pub struct Seed(Zeroizing<[u8; 32]>);

impl Seed {
    pub fn new(random: [u8; 32]) -> Self {
        Self(random.into())
    }
}

impl fmt::Debug for Seed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Seed")
    }
}

pub(crate) struct SharedSender {
    seed: Seed,
    generation: u64,
    /// Its `first_index` is that of the next packet.
    key: StreamKey,
    cipher: Cipher,
}

impl SharedSender {
    pub(crate) fn new(seed: Seed, is_bare: bool) -> Self {
        Self::at(seed, 0, is_bare)
    }

    fn at(seed: Seed, generation: u64, is_bare: bool) -> Self {
        let tag = hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, &*seed.0), &generation.to_be_bytes());
        let (&id, secret) = tag.as_ref().split_first_chunk().expect("SHA-256 gives 32 bytes");
        let secret = secret.try_into().expect("SHA-256 gives 32 bytes");
        let key = StreamKey { id: u32::from_be_bytes(id), secret, first_index: 1, is_bare };
        Self { seed, generation, cipher: cipher(&key), key }
    }

    /// No holder of an earlier key can work out the next.
    pub(crate) fn change_key(&mut self) {
        *self = Self::at(self.seed.clone(), self.generation + 1, self.key.is_bare);
    }

    pub(crate) fn key(&self) -> &StreamKey {
        &self.key
    }

    /// Appends one packet around what `write` appends.
    pub(crate) fn seal(&mut self, out: &mut Vec<u8>, write: impl FnOnce(&mut Vec<u8>)) {
        let (index, ssrc, start) = (self.key.first_index, self.key.id, out.len());
        self.key.first_index += 1;
        Header { marker: false, payload_type: PAYLOAD_TYPE, sequence: index as u16, timestamp: 0, ssrc }.write(out);
        write(out);
        self.cipher.seal_rtp(out, start, HEADER_LEN, ssrc, index);
        out.extend(((index >> 16) as u32).to_be_bytes());
    }
}

impl fmt::Debug for SharedSender {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.key.fmt(f)
    }
}

pub struct SharedReceiver {
    id: u32,
    cipher: Cipher,
    window: Window,
    first_heard: Option<u64>,
}

impl SharedReceiver {
    pub fn new(key: &StreamKey) -> Self {
        let window = Window::closed_through(key.first_index.saturating_sub(1));
        Self { id: key.id, cipher: cipher(key), window, first_heard: None }
    }

    pub fn id(&self) -> u32 {
        self.id
    }

    /// Opens it in place, and returns the packet inside.
    pub fn open<'a>(&mut self, packet: &'a mut [u8]) -> Result<&'a mut [u8], Error> {
        let (packet, rollover) = packet.split_last_chunk_mut().ok_or(Error::Malformed)?;
        let (header, header_len) = Header::parse(packet).ok_or(Error::Malformed)?;
        if rtp::sender(packet) != Some(self.id) {
            return Err(Error::UnknownKey);
        }
        let index = u64::from(u32::from_be_bytes(*rollover)) << 16 | u64::from(header.sequence);
        let length = self.cipher.open_rtp(packet, header_len, self.id, index).ok_or(Error::Forged)?;
        if !self.window.is_new(index) {
            return Err(Error::Replayed);
        }
        self.window.insert(index);
        self.first_heard.get_or_insert(index);
        Ok(&mut packet[header_len..length])
    }

    /// The share of the latest packets that has not come.
    pub fn loss(&self) -> f32 {
        let highest = self.window.highest();
        let since = self.first_heard.map_or(highest, |first| first.max(highest.saturating_sub(LATEST)));
        (since..highest).filter(|&index| self.window.is_new(index)).count() as f32 / LATEST as f32
    }
}

fn cipher(key: &StreamKey) -> Cipher {
    Cipher::derive(&MasterKey::gcm(&key.secret.into()), Protocol::Rtp)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn packet(sender: &mut SharedSender) -> Vec<u8> {
        let mut out = Vec::new();
        sender.seal(&mut out, |out| out.extend(b"speech"));
        out
    }

    #[test]
    fn a_late_joiner_opens_each_new_packet_once_and_none_that_is_altered_or_under_the_next_key() {
        let mut sender = SharedSender::new(Seed::new([1; 32]), false);
        let mut earlier = (0..70_000).fold(Vec::new(), |_, _| packet(&mut sender));
        let (old_key, sent) = (sender.key().clone(), packet(&mut sender));
        let mut receiver = SharedReceiver::new(&old_key);
        assert_eq!(receiver.open(&mut earlier), Err(Error::Replayed));
        for place in 0..sent.len() {
            let mut altered = sent.clone();
            altered[place] ^= 1;
            assert!(receiver.open(&mut altered).is_err() && receiver.open(&mut sent[..place].to_vec()).is_err());
        }
        assert_eq!(receiver.open(&mut sent.clone()).unwrap(), b"speech");
        assert_eq!(receiver.open(&mut sent.clone()), Err(Error::Replayed));

        sender.change_key();
        let mut former = SharedReceiver::new(&StreamKey { secret: old_key.secret, ..sender.key().clone() });
        assert_eq!(former.open(&mut packet(&mut sender)), Err(Error::Forged));
    }
}
