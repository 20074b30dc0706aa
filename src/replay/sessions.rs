//! What the SDP in some traffic says about its media: whose it is, its keys and its formats.

use std::collections::HashMap;
use std::sync::Arc;

use media::rtp::Header;
use media::srtp::{Error, Keys, MasterKey, Protection};
use sip::Message;
use sip::mcptt::MEDIA_TAG;
use sip::sdp::{Crypto, Format, Sdp};

use crate::capture::{Owners, Packet, headers, sdp};

#[derive(Default)]
pub(super) struct Sessions {
    owners: Owners,
    all: HashMap<Arc<str>, Session>,
}

#[derive(Default)]
pub(super) struct Session {
    pub is_phone: bool,
    /// The peer's, and the server's.
    sides: [Side; 2],
}

#[derive(Default)]
struct Side {
    sdp: Option<Sdp>,
    /// Every key that it has named, for audio and for floor control.
    keys: [Vec<(Crypto, Protection)>; 2],
}

impl Sessions {
    pub(super) fn learn(&mut self, packet: &Packet, message: &Message) {
        let Some(described) = sdp(message) else { return };
        let call_id = Arc::from(headers(message).call_id());
        let session = self.all.entry(Arc::clone(&call_id)).or_default();
        if let Some(contact) = headers(message).address("Contact").filter(|_| !packet.is_inbound) {
            session.is_phone = contact.params.get(MEDIA_TAG).is_none();
        }
        let side = &mut session.sides[usize::from(!packet.is_inbound)];
        for (known, named) in side.keys.iter_mut().zip(described.keys()) {
            for crypto in named {
                let is_new = known.iter().all(|(other, _)| other != crypto);
                known.extend(is_new.then(|| (crypto.clone(), opener(crypto))));
            }
        }
        side.sdp = Some(described);
        if let Some(ours) = &session.sides[1].sdp {
            self.owners.learn(&call_id, ours, session.sides[0].sdp.as_ref(), packet.peer.ip());
        }
    }

    /// With its Call-ID.
    pub(super) fn find(&mut self, packet: &Packet) -> Option<(Arc<str>, &mut Session)> {
        let call_id = self.owners.find(packet.server.port(), packet.peer)?;
        Some((call_id.clone(), self.all.get_mut(call_id)?))
    }
}

impl Session {
    pub(super) fn is_floor(&self, packet: &Packet) -> bool {
        let first = self.sides[1].sdp.as_ref().map(|ours| ours.audio_address().port());
        first.is_some_and(|first| packet.server.port() == first.wrapping_add(2))
    }

    pub(super) fn open_floor(&mut self, packet: &Packet) -> Result<Vec<u8>, Error> {
        self.open(packet, 1, |protection, bytes| protection.open_rtcp(bytes).map(<[u8]>::to_vec))
    }

    pub(super) fn open_audio(&mut self, packet: &Packet) -> Result<(Header, Vec<u8>), Error> {
        self.open(packet, 0, |protection, bytes| protection.open_rtp(bytes).map(|(head, body)| (head, body.to_vec())))
    }

    /// A packet has the receiver's number for its format (RFC 3264 §5.1), or else the sender's.
    pub(super) fn format(&self, packet: &Packet, payload_type: u8) -> Option<&Format> {
        let sides = [packet.is_inbound, !packet.is_inbound].map(|side| &self.sides[usize::from(side)].sdp);
        sides.into_iter().flatten().flat_map(Sdp::formats).find(|format| format.payload_type == payload_type)
    }

    fn open<T>(
        &mut self,
        packet: &Packet,
        line: usize,
        open: impl Fn(&mut Protection, &mut [u8]) -> Result<T, Error>,
    ) -> Result<T, Error> {
        if self.sides.iter().any(|side| side.sdp.as_ref().is_some_and(|sdp| sdp.keys()[line].is_empty())) {
            return open(&mut Protection::default(), &mut packet.bytes.clone());
        }
        let keys = &mut self.sides[usize::from(!packet.is_inbound)].keys[line];
        for place in 0..keys.len() {
            match open(&mut keys[place].1, &mut packet.bytes.clone()) {
                Err(Error::Forged) => {}
                outcome => {
                    keys.swap(0, place);
                    return outcome;
                }
            }
        }
        Err(Error::Forged)
    }
}

fn opener(crypto: &Crypto) -> Protection {
    let mut protection = Protection::default();
    let key = MasterKey::new(crypto.suite.name(), crypto.key_and_salt());
    protection.set_keys(key.map(|key| Keys { ours: key.clone(), theirs: key }));
    protection.join_late();
    protection
}
