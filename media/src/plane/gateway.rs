//! The phones' way into an end-to-end call. The room has its keys only while a phone is in it.

use std::sync::Arc;

use keys::Key;

use super::RoomId;
use super::leg::LegKey;
use super::speech::Speech;
use crate::rtp::Header;
use crate::srtp::{EndToEnd, Role};
use crate::{Format, amr};

/// What a server that is a trusted endpoint holds for a phone.
#[derive(Clone, Debug)]
pub struct Trust {
    /// The newest first.
    pub keys: Arc<[Key]>,
    /// The MCPTT ID that the phone talks under.
    pub user: String,
}

#[derive(Debug)]
pub(super) struct Gateway {
    /// All radios of the call have it, since nothing can be rewritten.
    pub format: Format,
    room: RoomId,
    keys: Arc<[Key]>,
    phones: Vec<(LegKey, EndToEnd)>,
}

impl Gateway {
    pub(super) fn new(room: RoomId, format: Format) -> Self {
        Self { format, room, keys: Arc::default(), phones: Vec::new() }
    }

    pub(super) fn seat(&mut self, leg: LegKey, trust: Option<&Trust>) {
        let Some(Trust { keys, user }) = trust else { return };
        self.keys = keys.clone();
        if self.phones.iter().all(|(phone, _)| *phone != leg) {
            self.phones.push((leg, EndToEnd::new(Role::Member(user.clone()), self.room.0)));
        }
    }

    pub(super) fn leave(&mut self, leg: LegKey) {
        self.phones.retain(|(phone, _)| *phone != leg);
        if self.phones.is_empty() {
            self.keys = Arc::default();
        }
    }

    /// Takes a radio's packet as it is. The payload stays empty unless a phone needs it.
    pub(super) fn take(
        &mut self,
        speech: &mut Speech,
        packet: &[u8],
        talker: Option<&str>,
        frames: &mut Vec<amr::Frame>,
    ) {
        speech.sealed.clear();
        speech.sealed.extend_from_slice(packet);
        speech.payload.clear(self.format.codec);
        if let Some((_, end)) = self.phones.first_mut()
            && let Ok((_, payload)) = end.open(&self.keys, talker, &mut packet.to_vec())
        {
            speech.payload.load(self.format.codec, self.format.packing, payload, frames);
        }
    }

    /// Seals what a phone says, if that is in the call's codec.
    pub(super) fn seal(&mut self, speech: &mut Speech, ssrc: u32) {
        speech.sealed.clear();
        let Speech { talker, timestamp, marker, ref payload, ref mut sealed, .. } = *speech;
        let (payload, end) =
            (payload.bytes_for(&self.format), self.phones.iter_mut().find(|(phone, _)| *phone == talker));
        if let Some(((_, end), key)) = end.zip(self.keys.first()).filter(|_| !payload.is_empty()) {
            end.seal(
                key,
                &Header { marker, payload_type: self.format.send_type, sequence: 0, timestamp, ssrc },
                payload,
                sealed,
            );
        }
    }
}
