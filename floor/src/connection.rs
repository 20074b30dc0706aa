//! Call control within a pre-established session: the MCPC messages (§8.3).

use crate::wire::{Header, Packet, Writer};

const NAME: [u8; 4] = *b"MCPC";

/// Field IDs (§8.3.3).
mod id {
    pub(super) const MEDIA_STREAMS: u8 = 0;
    pub(super) const SESSION_IDENTITY: u8 = 1;
    pub(super) const WARNING: u8 = 2;
    pub(super) const GROUP: u8 = 3;
    pub(super) const INVITING_USER: u8 = 5;
    pub(super) const REASON_CODE: u8 = 6;
}

/// The session type octet (§8.3.3.3).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct SessionKind(pub u8);

impl SessionKind {
    pub const PRIVATE: Self = Self(1);
    pub const PREARRANGED: Self = Self(3);
    pub const CHAT: Self = Self(4);
}

/// The call that a Connect or a Disconnect is about.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Subject {
    pub kind: SessionKind,
    /// Empty for a call that never started.
    pub identity: String,
    pub group: Option<String>,
    /// Absent in the Connect that answers the radio's own REFER.
    pub inviting_user: Option<String>,
    pub warning: Option<String>,
    /// The numbers of the audio and floor lines in SDP, from 1.
    pub lines: Option<[u8; 2]>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Connection {
    Connect(Subject),
    Disconnect(Subject),
    Acknowledge { accepted: bool },
}

impl Connection {
    pub fn decode(packet: &Packet) -> Option<Self> {
        let Header { name: NAME, subtype, .. } = packet.header else { return None };
        let field = |wanted| packet.fields().find(|field| field.id == wanted);
        let text = |wanted| Some(field(wanted)?.text()?.to_owned());
        let subject = || {
            let (&kind, identity) = field(id::SESSION_IDENTITY)?.value.split_first()?;
            Some(Subject {
                kind: SessionKind(kind),
                identity: str::from_utf8(identity).ok()?.to_owned(),
                group: text(id::GROUP),
                inviting_user: text(id::INVITING_USER),
                warning: text(id::WARNING),
                lines: field(id::MEDIA_STREAMS).and_then(|field| field.octets()),
            })
        };
        match subtype {
            0 => subject().map(Self::Connect),
            1 => subject().map(Self::Disconnect),
            2 => Some(Self::Acknowledge { accepted: field(id::REASON_CODE)?.u16()? == 0 }),
            _ => None,
        }
    }

    pub fn encode(&self, ssrc: u32, out: &mut Vec<u8>) {
        let header = |subtype| Header { name: NAME, subtype, ack_required: subtype < 2, ssrc: Some(ssrc) };
        let (subtype, subject) = match self {
            Self::Connect(subject) => (0, subject),
            Self::Disconnect(subject) => (1, subject),
            Self::Acknowledge { accepted } => {
                // Code 1 is "busy".
                Writer::new(out, header(2)).u16(id::REASON_CODE, u16::from(!accepted));
                return;
            }
        };
        let mut packet = Writer::new(out, header(subtype));
        packet.field(id::SESSION_IDENTITY, &[&[subject.kind.0], subject.identity.as_bytes()].concat());
        let bytes = |text: &Option<String>| text.as_ref().map(|text| text.as_bytes().to_vec());
        for (id, value) in [
            (id::GROUP, bytes(&subject.group)),
            (id::MEDIA_STREAMS, subject.lines.map(Vec::from)),
            (id::WARNING, bytes(&subject.warning)),
            (id::INVITING_USER, bytes(&subject.inviting_user)),
        ] {
            if let Some(value) = value {
                packet.field(id, &value);
            }
        }
    }
}
