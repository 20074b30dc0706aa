//! What a cover holds. A location is signed with its sender's identity key, since all members have the group's.

use floor::off_network::{Claim, Message as FloorMessage};
use keys::Identity;
use keys::eccsi::SIGNATURE;
use media::amr::{self, Frame, Packing};
use media::rtp::{self, Header};

use super::cover::Head;
use super::monp::Message;

const CALL: u8 = 1;
const FLOOR: u8 = 2;
const AUDIO: u8 = 3;
const PRIVATE: u8 = 4;
const SIGNED: u8 = 0x80;

#[derive(Clone, Debug)]
pub(super) enum Packet {
    Call(Message),
    Floor(FloorMessage),
    Audio(Header, Frame),
    /// Another packet, under the cover of a private call's key.
    Private(Vec<u8>),
}

impl Packet {
    pub(super) fn encode(mut self, head: &Head, identity: &Identity, time: i64) -> Vec<u8> {
        let is_own = self.locator().map(|user| user == identity.uri && identity.set_at(time).is_ok());
        if is_own == Some(false) {
            self.forget_location();
        }
        let mut out = Vec::with_capacity(128);
        let mut kind = |kind: u8| out.push(kind | if is_own == Some(true) { SIGNED } else { 0 });
        match &self {
            Self::Call(message) => {
                kind(CALL);
                message.encode(&mut out);
            }
            Self::Floor(message) => {
                kind(FLOOR);
                message.encode(&mut out);
            }
            Self::Audio(header, frame) => {
                kind(AUDIO);
                header.write(&mut out);
                amr::pack(&[*frame], Packing::new(false), &mut out);
            }
            Self::Private(sealed) => {
                kind(PRIVATE);
                out.extend(sealed);
            }
        }
        if is_own == Some(true) {
            out.extend(identity.sign(time, &[head, &*out].concat()).unwrap_or([0; SIGNATURE]));
        }
        out
    }

    /// A location that its user has not signed is left out. The rest holds, so that an alert always gets through.
    pub(super) fn decode(head: &Head, content: &[u8], identity: &Identity) -> Option<Self> {
        let (signed, signature) = match content.first()? & SIGNED {
            0 => (content, None),
            _ => content.split_last_chunk::<SIGNATURE>().map(|(signed, signature)| (signed, Some(signature)))?,
        };
        let (kind, body) = signed.split_first()?;
        let mut packet = match kind & !SIGNED {
            CALL => Self::Call(Message::decode(body)?),
            FLOOR => Self::Floor(FloorMessage::decode(body)?),
            AUDIO => {
                let ((header, payload), mut frames) = (rtp::parse(body)?, Vec::new());
                amr::unpack(payload, Packing::new(false), &mut frames)?;
                Self::Audio(header, *frames.first()?)
            }
            PRIVATE => Self::Private(body.into()),
            _ => return None,
        };
        let time = super::cover::time_of(head) / 1000;
        let is_signed_by = |user| {
            signature.is_some_and(|it| identity.certificate.verify(user, time, &[head, signed].concat(), it).is_ok())
        };
        if packet.locator().is_some_and(|user| !is_signed_by(user)) {
            packet.forget_location();
        }
        Some(packet)
    }

    /// The user whose location it gives.
    fn locator(&self) -> Option<&str> {
        match self {
            Self::Call(Message::Alert { user, location: Some(_), .. }) => Some(user),
            Self::Floor(FloorMessage::Taken(Claim { talker, .. })) => {
                talker.location.map(|_| talker.id.as_deref().unwrap_or_default())
            }
            _ => None,
        }
    }

    fn forget_location(&mut self) {
        match self {
            Self::Call(Message::Alert { location, .. }) => *location = None,
            Self::Floor(FloorMessage::Taken(claim)) => claim.talker.location = None,
            _ => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use keys::{Key, Kms};

    use super::*;
    use crate::off_network::cover::Cover;

    #[test]
    fn a_member_cannot_state_anothers_location_or_reuse_a_signature() {
        const NOW: i64 = 1_900_000_000;
        let kms = Kms::new(&[1; 32], "kms", 86_400).unwrap();
        let [ann, eve] =
            ["sip:ann@x", "sip:eve@x"].map(|uri| kms.identity(uri, [kms.certificate.period_at(NOW)]).unwrap());
        let mut cover = Cover::new(&Key::new(1, &[1; 16], &[1; 16]), 1, 0);
        let [head, later] = [0, 1].map(|_| *cover.seal(NOW * 1000, |_| Vec::new()).first_chunk().unwrap());
        let alert = Message::Alert {
            group: "g".into(),
            user: "sip:ann@x".into(),
            organization: "".into(),
            location: Some([1; 6]),
        };
        let location = |signer: &Identity, received| match Packet::decode(
            received,
            &Packet::Call(alert.clone()).encode(&head, signer, NOW),
            &eve,
        ) {
            Some(Packet::Call(Message::Alert { location, .. })) => location,
            other => panic!("{other:?}"),
        };
        let impostor = Identity { uri: ann.uri.clone(), ..eve.clone() };
        assert_eq!(
            [location(&ann, &head), location(&ann, &later), location(&impostor, &head)],
            [Some([1; 6]), None, None]
        );
    }
}
