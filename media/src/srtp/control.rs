//! SRTCP under a radio's client-server key (TS 33.180 §9.4).

use std::fmt;
use std::sync::{Arc, Mutex, PoisonError};

use super::cipher::{Cipher, Protocol};
use super::{Error, MasterKey, Streams};

/// Each end has half of the indices, since both can use one SSRC.
const HALF: u32 = 1 << 30;

/// Both directions of all of a radio's calls share the key, and so its copies share their counters.
#[derive(Clone)]
pub struct ControlKey(Arc<Shared>);

struct Shared {
    id: [u8; 4],
    master: MasterKey,
    first: u32,
    counters: Mutex<Counters>,
}

#[derive(Default)]
struct Counters {
    used: u32,
    sent: Streams,
    received: Streams,
}

impl ControlKey {
    pub fn of_radio(key: &keys::Key) -> Self {
        Self::new(key, 0)
    }

    /// A random start keeps a restarted server from repeating an index.
    pub fn of_server(key: &keys::Key, random: u32) -> Self {
        Self::new(key, HALF + random % (HALF / 2))
    }

    fn new(key: &keys::Key, first: u32) -> Self {
        let (id, master) = (key.id.to_be_bytes(), MasterKey::gcm(&key.of_control()));
        Self(Arc::new(Shared { id, master, first, counters: Mutex::default() }))
    }

    /// Takes the packet back once the indices have run out.
    pub(super) fn seal(&self, out: &mut Vec<u8>, start: usize, ssrc: u32) {
        let counters = &mut *self.0.counters.lock().unwrap_or_else(PoisonError::into_inner);
        if counters.used + 1 == HALF / 2 {
            return out.truncate(start);
        }
        counters.used += 1;
        let index = self.0.first + counters.used;
        let _ = counters.sent.accept(ssrc, index.into());
        Cipher::derive(&self.0.master, Protocol::Rtcp).seal_rtcp(out, start, ssrc, index);
        out.extend(self.0.id);
    }

    /// Returns the length of the plain packet. One of our own that is sent back counts as replayed.
    pub(super) fn open(&self, packet: &mut [u8], ssrc: u32) -> Result<usize, Error> {
        let (packet, _) = packet.split_last_chunk_mut().filter(|(_, id)| **id == self.0.id).ok_or(Error::Forged)?;
        let (length, index) =
            Cipher::derive(&self.0.master, Protocol::Rtcp).open_rtcp(packet, ssrc).ok_or(Error::Forged)?;
        let counters = &mut *self.0.counters.lock().unwrap_or_else(PoisonError::into_inner);
        if counters.sent.highest(ssrc).is_some_and(|last| (self.0.first.into()..=last).contains(&index)) {
            return Err(Error::Replayed);
        }
        counters.received.accept(ssrc, index).map(|()| length)
    }
}

impl fmt::Debug for ControlKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "ControlKey({:08x})", u32::from_be_bytes(self.0.id))
    }
}
