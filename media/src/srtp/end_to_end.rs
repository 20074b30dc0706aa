//! Speech under a group key or a private-call key (TS 33.180 §7.4, §7.5).

use std::fmt;

use keys::Key;

use super::cipher::{Cipher, Protocol};
use super::{Error, MAX_SOUGHT_ROLLOVER, MAX_STREAMS, MasterKey, Streams};
use crate::rtp::{self, HEADER_LEN, Header};
use crate::window::extend;

/// Enough for two talkers and this one, amid a change of key.
const KEPT_CIPHERS: usize = 4;

#[derive(Clone, Debug)]
pub enum Role {
    /// Of a group, by MCPTT ID. Its packets end in the GMK-ID, its GUK-ID and the rollover counter.
    Member(String),
    /// Of a private call. Its packets end in the PCK-ID.
    Party { is_caller: bool },
}

/// One end of one call.
pub struct EndToEnd {
    role: Role,
    first_index: u64,
    /// The next index of each SSRC. None is ever forgotten, so none repeats.
    sent: Vec<(u32, u64)>,
    heard: Streams,
    /// By the key's ID and the sender.
    ciphers: Vec<((u32, u32), Cipher)>,
    sought_rollovers: u64,
}

impl EndToEnd {
    /// A member's key outlasts the call, and the server chooses the SSRC. So its numbers start at random.
    pub fn new(role: Role, random: u64) -> Self {
        let first_index = if let Role::Member(_) = role { random >> 17 } else { random >> 50 };
        Self {
            role,
            first_index,
            sent: Vec::new(),
            heard: Streams::default(),
            ciphers: Vec::new(),
            sought_rollovers: 1,
        }
    }

    /// For a recording, which can start in the middle of a private call.
    pub fn join_late(&mut self) {
        self.sought_rollovers = MAX_SOUGHT_ROLLOVER;
    }

    /// Appends one packet, with a sequence number of its own.
    pub fn seal(&mut self, key: &Key, header: &Header, payload: &[u8], out: &mut Vec<u8>) {
        if self.sent.len() < MAX_STREAMS && self.sent.iter().all(|&(ssrc, _)| ssrc != header.ssrc) {
            self.sent.push((header.ssrc, self.first_index));
        }
        let Some((_, next)) = self.sent.iter_mut().find(|(ssrc, _)| *ssrc == header.ssrc) else { return };
        let (index, start) = (std::mem::replace(next, *next + 1), out.len());
        let sender = match &self.role {
            Role::Member(user) => key.user_id(user),
            &Role::Party { is_caller } => is_caller.into(),
        };
        Header { sequence: index as u16, ..*header }.write(out);
        out.extend_from_slice(payload);
        self.cipher(key, sender).seal_rtp(out, start, HEADER_LEN, header.ssrc, index);
        out.extend(key.id.to_be_bytes());
        if let Role::Member(_) = self.role {
            out.extend([sender, (index >> 16) as u32].into_iter().flat_map(u32::to_be_bytes));
        }
    }

    pub fn lacks_key(&self, keys: &[Key], talker: Option<&str>, packet: &[u8]) -> bool {
        self.read_trailer(keys, talker, packet).is_none()
    }

    /// `talker` is for a packet that lacks the GUK-ID.
    pub fn open<'a>(
        &mut self,
        keys: &[Key],
        talker: Option<&str>,
        packet: &'a mut [u8],
    ) -> Result<(Header, &'a [u8]), Error> {
        let (key, sender, end, rollover) = self.read_trailer(keys, talker, packet).ok_or(Error::UnknownKey)?;
        let (Header { ssrc, sequence, .. }, header_len) = Header::parse(&packet[..end]).ok_or(Error::Malformed)?;
        let (packet, stream, sought) = (&mut packet[..end], ssrc ^ sender, self.sought_rollovers);
        let index_at = |rollover: u64| rollover << 16 | u64::from(sequence);
        let known =
            rollover.map(|it| index_at(it.into())).or(self.heard.highest(stream).map(|it| extend(it, sequence)));
        let cipher = self.cipher(key, sender);
        let fits = |&index: &u64| cipher.open_rtp(&mut packet.to_vec(), header_len, ssrc, index).is_some();
        let index = known.or_else(|| (0..sought).map(index_at).find(fits)).ok_or(Error::Forged)?;
        let length = cipher.open_rtp(packet, header_len, ssrc, index).ok_or(Error::Forged)?;
        self.heard.accept(stream, index)?;
        rtp::parse(&packet[..length]).ok_or(Error::Malformed)
    }

    /// The key, the sender, where the trailer starts, and the rollover counter.
    fn read_trailer<'a>(
        &self,
        keys: &'a [Key],
        talker: Option<&str>,
        packet: &[u8],
    ) -> Option<(&'a Key, u32, usize, Option<u32>)> {
        let (word, length) = (|from_end| rtp::word(packet, packet.len().checked_sub(from_end)?), packet.len());
        let key_at = |from_end| keys.iter().find(|key| Some(key.id) == word(from_end));
        Some(match self.role {
            Role::Party { is_caller } => (key_at(4)?, (!is_caller).into(), length - 4, None),
            Role::Member(_) if let Some(key) = key_at(12) => (key, word(8)?, length - 12, word(4)),
            Role::Member(_) => (key_at(8)?, key_at(8)?.user_id(talker?), length - 8, word(4)),
        })
    }

    fn cipher(&mut self, key: &Key, sender: u32) -> &Cipher {
        let place = self.ciphers.iter().position(|(name, _)| *name == (key.id, sender)).unwrap_or_else(|| {
            let master =
                if let Role::Member(_) = self.role { key.of_talker(sender) } else { key.of_party(sender == 1) };
            self.ciphers.truncate(KEPT_CIPHERS - 1);
            self.ciphers.insert(0, ((key.id, sender), Cipher::derive(&MasterKey::gcm(&master), Protocol::Rtp)));
            0
        });
        &self.ciphers[place].1
    }
}

/// The ID of the group key that a packet may be under: before a GUK-ID, and without one.
pub fn group_key_ids(packet: &[u8]) -> impl Iterator<Item = u32> {
    [12, 8].into_iter().filter_map(|from_end| rtp::word(packet, packet.len().checked_sub(from_end)?))
}

impl fmt::Debug for EndToEnd {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.role.fmt(f)
    }
}
