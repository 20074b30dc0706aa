//! SRTP and SRTCP, in place and with bounded state (RFC 3711, RFC 7714).

mod cipher;
mod control;
mod end_to_end;
mod mac;
mod shared;
#[cfg(test)]
mod tests;
#[cfg(test)]
mod vectors;

use std::fmt;

use crate::rtp::{self, HEADER_LEN, Header};
use crate::window::{Window, extend};
use cipher::{BoxedCipher, Cipher, Protocol};
pub use control::ControlKey;
pub use end_to_end::{EndToEnd, Role, group_key_ids};
pub(crate) use shared::SharedSender;
pub use shared::{Seed, SharedReceiver};

/// How many of a peer's SSRCs have replay state. Past it, the longest unused one is forgotten.
const MAX_STREAMS: usize = 64;
/// A week of speech.
const MAX_SOUGHT_ROLLOVER: u64 = 512;
const MAX_RTCP_INDEX: u32 = (1 << 31) - 1;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Suite {
    AesCm128HmacSha1_80,
    AeadAes128Gcm,
}

impl Suite {
    fn salt_len(self) -> usize {
        match self {
            Self::AesCm128HmacSha1_80 => 14,
            Self::AeadAes128Gcm => 12,
        }
    }
}

#[derive(Clone, PartialEq, Eq, zeroize::ZeroizeOnDrop)]
pub struct MasterKey {
    #[zeroize(skip)]
    suite: Suite,
    key: [u8; 16],
    /// Left-aligned.
    salt: [u8; 14],
}

impl MasterKey {
    /// From a suite's name and the key and salt of an `a=crypto` line (RFC 4568 §6.1).
    pub fn new(suite: &str, key_and_salt: &[u8]) -> Option<Self> {
        let suite = match suite {
            "AES_CM_128_HMAC_SHA1_80" => Suite::AesCm128HmacSha1_80,
            "AEAD_AES_128_GCM" => Suite::AeadAes128Gcm,
            _ => return None,
        };
        let (&key, given_salt) = key_and_salt.split_first_chunk().filter(|(_, salt)| salt.len() == suite.salt_len())?;
        let mut salt = [0; 14];
        salt[..given_salt.len()].copy_from_slice(given_salt);
        Some(Self { suite, key, salt })
    }

    fn salt(&self) -> u128 {
        self.salt.iter().fold(0, |salt, &byte| salt << 8 | u128::from(byte)) << 16
    }

    fn gcm(key_and_salt: &keys::SrtpKey) -> Self {
        Self::new("AEAD_AES_128_GCM", &**key_and_salt).expect("the length is that of the suite")
    }
}

impl fmt::Debug for MasterKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "MasterKey({:?})", self.suite)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Keys {
    /// Protects what we send.
    pub ours: MasterKey,
    pub theirs: MasterKey,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("not an RTP or RTCP packet")]
    Malformed,
    #[error("the packet does not authenticate")]
    Forged,
    #[error("the packet has been received before")]
    Replayed,
    #[error("the packet is under a key that is not held")]
    UnknownKey,
}

/// One direction's master key. Session keys take a kilobyte, so only those of speech are kept.
struct Direction {
    master: MasterKey,
    speech: Option<BoxedCipher>,
}

impl Direction {
    fn new(master: MasterKey) -> Self {
        Self { master, speech: None }
    }

    fn rtp_cipher(&mut self) -> &BoxedCipher {
        self.speech.get_or_insert_with(|| Cipher::derive(&self.master, Protocol::Rtp).boxed())
    }

    fn rtcp_cipher(&self) -> Cipher {
        Cipher::derive(&self.master, Protocol::Rtcp)
    }
}

/// Replay windows by SSRC, the most recently used first. Only authentic packets get an entry.
#[derive(Default)]
struct Streams(Box<[(u32, Window)]>);

impl Streams {
    fn highest(&self, ssrc: u32) -> Option<u64> {
        self.0.iter().find(|(known, _)| *known == ssrc).map(|(_, window)| window.highest())
    }

    fn accept(&mut self, ssrc: u32, index: u64) -> Result<(), Error> {
        let Some(place) = self.0.iter().position(|(known, _)| *known == ssrc) else {
            let older = self.0.iter().copied().take(MAX_STREAMS - 1);
            self.0 = [(ssrc, Window::starting_at(index))].into_iter().chain(older).collect();
            return Ok(());
        };
        let window = &mut self.0[place].1;
        if !window.is_new(index) {
            return Err(Error::Replayed);
        }
        window.insert(index);
        self.0[..=place].rotate_right(1);
        Ok(())
    }
}

struct Inbound {
    keys: Direction,
    rtp: Streams,
    rtcp: Streams,
}

/// The protection of one media line, both ways. Without keys, packets pass as they are.
#[derive(Default)]
pub struct Protection {
    outbound: Option<Direction>,
    inbound: Option<Inbound>,
    /// For RTCP, if there are no other keys.
    control: Option<ControlKey>,
    /// One counter for all SSRCs and all keys, so that no index is ever used twice.
    rtcp_index: u32,
    is_joining_late: bool,
}

impl Protection {
    /// A key that has not changed keeps its replay state.
    pub fn set_keys(&mut self, keys: Option<Keys>) {
        let (ours, theirs) = keys.map(|keys| (keys.ours, keys.theirs)).unzip();
        if ours.as_ref() != self.outbound.as_ref().map(|keys| &keys.master) {
            self.outbound = ours.map(Direction::new);
        }
        if theirs.as_ref() != self.inbound.as_ref().map(|inbound| &inbound.keys.master) {
            self.inbound = theirs.map(|key| Inbound {
                keys: Direction::new(key),
                rtp: Streams::default(),
                rtcp: Streams::default(),
            });
        }
    }

    pub fn set_control(&mut self, key: Option<ControlKey>) {
        self.control = key;
    }

    /// For replay only: a capture can start in the middle of a stream, whose rollover counter is then sought.
    pub fn join_late(&mut self) {
        self.is_joining_late = true;
    }

    pub fn protects_rtp(&self) -> bool {
        self.inbound.is_some()
    }

    pub fn protects_rtcp(&self) -> bool {
        self.inbound.is_some() || self.control.is_some()
    }

    /// Appends one packet. The caller never repeats an SSRC, `rollover` and sequence number.
    pub fn write_rtp(&mut self, header: &Header, rollover: u32, payload: &[u8], out: &mut Vec<u8>) {
        let start = out.len();
        header.write(out);
        out.extend_from_slice(payload);
        if let Some(keys) = &mut self.outbound {
            let index = u64::from(rollover) << 16 | u64::from(header.sequence);
            keys.rtp_cipher().seal_rtp(out, start, HEADER_LEN, header.ssrc, index);
        }
    }

    /// Appends the compound packet that `write` makes. Appends nothing once the index has run out.
    pub fn write_rtcp(&mut self, out: &mut Vec<u8>, write: impl FnOnce(&mut Vec<u8>)) {
        let start = out.len();
        write(out);
        let Some(keys) = &mut self.outbound else {
            return self
                .control
                .iter()
                .zip(rtp::word(out, start + 4))
                .for_each(|(key, ssrc)| key.seal(out, start, ssrc));
        };
        match rtp::word(out, start + 4) {
            Some(ssrc) if self.rtcp_index < MAX_RTCP_INDEX => {
                self.rtcp_index += 1;
                keys.rtcp_cipher().seal_rtcp(out, start, ssrc, self.rtcp_index);
            }
            _ => out.truncate(start),
        }
    }

    pub fn open_rtp<'a>(&mut self, packet: &'a mut [u8]) -> Result<(Header, &'a [u8]), Error> {
        let mut length = packet.len();
        if let Some(inbound) = &mut self.inbound {
            let (Header { ssrc, sequence, .. }, header_len) = Header::parse(packet).ok_or(Error::Malformed)?;
            let has_spoken = inbound.keys.speech.is_some();
            let cipher = inbound.keys.rtp_cipher();
            let index = match inbound.rtp.highest(ssrc) {
                Some(highest) => extend(highest, sequence),
                None if self.is_joining_late => (0..MAX_SOUGHT_ROLLOVER)
                    .map(|rollover| rollover << 16 | u64::from(sequence))
                    .find(|&index| cipher.open_rtp(&mut packet.to_vec(), header_len, ssrc, index).is_some())
                    .ok_or(Error::Forged)?,
                None => sequence.into(),
            };
            length = cipher.open_rtp(packet, header_len, ssrc, index).ok_or(Error::Forged)?;
            // Most legs only listen, and send nothing but keep-alives.
            inbound.keys.speech.take_if(|_| length == header_len && !has_spoken);
            inbound.rtp.accept(ssrc, index)?;
        }
        rtp::parse(&packet[..length]).ok_or(Error::Malformed)
    }

    pub fn open_rtcp<'a>(&mut self, packet: &'a mut [u8]) -> Result<&'a [u8], Error> {
        let ssrc = rtp::word(packet, 4).filter(|_| rtp::is_rtcp(packet)).ok_or(Error::Malformed)?;
        let Some(inbound) = &mut self.inbound else {
            let length = self.control.as_ref().map_or(Ok(packet.len()), |key| key.open(packet, ssrc))?;
            return Ok(&packet[..length]);
        };
        let (length, index) = inbound.keys.rtcp_cipher().open_rtcp(packet, ssrc).ok_or(Error::Forged)?;
        inbound.rtcp.accept(ssrc, index)?;
        Ok(&packet[..length])
    }
}
