//! The floor control messages that radios exchange directly (§7, §8.2).

use std::sync::Arc;

use crate::extension::NAME as EXTENSION;
use crate::message::{GEOGRAPHIC, id};
use crate::participant::Talker;
use crate::wire::{self, FLOOR, Header, Packet, Writer};
use crate::{CallType, DenyCause, Extension, Indicator, Rank, RevokeCause};

/// Subtypes of our extension: what a claim rests on, and a relay's beacon.
const GROUNDS: u8 = 8;
const BEACON: u8 = 9;
const MAY_OVERRIDE: u16 = 1;
const FROM_SERVER: u16 = 2;

/// One press of a talk key. Its SSRC is new each time, so nothing late is taken for a later press.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Claim {
    pub ssrc: u32,
    pub talker: Talker,
    pub rank: Rank,
    pub may_override: bool,
    pub is_broadcast: bool,
    /// A relay speaks for a talker whom the server has granted.
    pub is_from_server: bool,
}

impl Claim {
    /// Of two who talk at once, the stronger goes on. No two are equal.
    pub(super) fn strength(&self) -> impl Ord + use<> {
        (self.rank.urgency, self.is_from_server, self.rank.priority, self.ssrc)
    }

    pub(super) fn overrides(&self, holder: &Self) -> bool {
        self.rank.urgency > holder.rank.urgency
            || self.may_override && self.rank > holder.rank && !holder.is_from_server
    }
}

/// The radio that a message is for.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Party {
    pub ssrc: u32,
    pub id: Option<Arc<str>>,
}

impl From<&Claim> for Party {
    fn from(claim: &Claim) -> Self {
        Self { ssrc: claim.ssrc, id: claim.talker.id.clone() }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Message {
    Request(Claim),
    /// The talker `from` hands the floor on with its queue, or under dual floor `keeps` it too.
    Granted {
        from: u32,
        keeps: bool,
        to: Claim,
        queue: Vec<(Party, u8)>,
    },
    /// The talker repeats it, for late entrants and for a rival that has come into range.
    Taken(Claim),
    Deny(Party, DenyCause),
    Release(Party),
    Revoke(Party, RevokeCause),
    QueuePosition(Party, u8),
    /// A relay to the network is there, and answers all requests.
    Beacon {
        ssrc: u32,
    },
}

impl Message {
    pub fn encode(&self, out: &mut Vec<u8>) {
        let (subtype, sender) = match self {
            Self::Request(claim) => (0, claim.ssrc),
            &Self::Granted { from, .. } => (1, from),
            Self::Taken(claim) => (2, claim.ssrc),
            Self::Deny(..) => (3, 0),
            Self::Release(party) => (4, party.ssrc),
            Self::Revoke(..) => (6, 0),
            Self::QueuePosition(..) => (9, 0),
            &Self::Beacon { ssrc } => {
                Writer::new(out, header(EXTENSION, BEACON, ssrc));
                return;
            }
        };
        let packet = &mut Writer::new(out, header(FLOOR, subtype, sender));
        let claim = match self {
            Self::Request(claim) | Self::Taken(claim) | Self::Granted { to: claim, .. } => claim,
            Self::Deny(party, DenyCause(cause)) | Self::Revoke(party, RevokeCause(cause)) => {
                write_party(packet, id::USER, party).u16(id::REJECT_CAUSE, *cause);
                return;
            }
            Self::QueuePosition(party, position) => {
                write_party(packet, id::USER, party).field(id::QUEUE_INFO, &[*position, 0]);
                return;
            }
            Self::Release(party) => {
                write_party(packet, id::USER, party);
                return;
            }
            Self::Beacon { .. } => return,
        };
        let indicator = claim.rank.urgency.indicator()
            | Indicator::BROADCAST.when(claim.is_broadcast)
            | Indicator::DUAL.when(matches!(self, Self::Granted { keeps: true, .. }));
        write_party(packet, id::USER, &claim.into()).field(id::PRIORITY, &[claim.rank.priority, 0]);
        packet.u16(id::INDICATOR, indicator.0);
        let Talker { alias, organization, location, .. } = claim.talker.clone();
        if let Self::Granted { queue, .. } = self {
            packet.u16(id::QUEUE_SIZE, queue.len() as u16);
            for ((party, priority), position) in queue.iter().zip(1..=u8::MAX) {
                write_party(packet, id::QUEUED_USER, party).field(id::QUEUE_INFO, &[position, *priority]);
            }
        } else if let Self::Taken(_) = self {
            if let Some([a, b, c, d, e, f]) = location {
                packet.field(id::LOCATION, &[GEOGRAPHIC, a, b, c, d, e, f]);
            }
            Extension { alias, organization, ..Extension::default() }.encode(sender, out);
        }
        let grounds = (MAY_OVERRIDE * u16::from(claim.may_override)) | (FROM_SERVER * u16::from(claim.is_from_server));
        Writer::new(out, header(EXTENSION, GROUNDS, sender)).u16(0, grounds);
    }

    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let packets = wire::packets(bytes).collect::<Result<Vec<_>, _>>().ok()?;
        let (packet, sender) = packets.first().and_then(|packet| Some((packet, packet.header.ssrc?)))?;
        let field = |wanted| packet.fields().find(|field| field.id == wanted);
        let party = || {
            Some(Party {
                ssrc: field(id::AUDIO_SSRC)?.u32()?,
                id: field(id::USER).and_then(|it| it.text()).map(Arc::from),
            })
        };
        let indicator = Indicator(field(id::INDICATOR).and_then(|it| it.u16()).unwrap_or(0));
        let claim = || {
            let (Party { ssrc, id }, CallType { urgency, broadcast }) = (party()?, CallType::from_indicator(indicator));
            let Extension { alias, organization, .. } = packets.iter().find_map(Extension::decode).unwrap_or_default();
            let location = field(id::LOCATION).and_then(|it| it.value.strip_prefix(&[GEOGRAPHIC])?.try_into().ok());
            let grounds = packets.iter().find(|it| (it.header.name, it.header.subtype) == (EXTENSION, GROUNDS));
            let grounds = grounds.and_then(|it| it.fields().next()?.u16()).unwrap_or(0);
            Some(Claim {
                ssrc,
                talker: Talker { id, alias, organization, functional_alias: None, location, ssrc: Some(ssrc) },
                rank: Rank { urgency, priority: field(id::PRIORITY)?.octets()?[0] },
                may_override: grounds & MAY_OVERRIDE != 0,
                is_broadcast: broadcast,
                is_from_server: grounds & FROM_SERVER != 0,
            })
        };
        Some(match (packet.header.name, packet.header.subtype) {
            (FLOOR, 0) => Self::Request(claim()?),
            (FLOOR, 1) => Self::Granted {
                from: sender,
                keeps: indicator.has(Indicator::DUAL),
                to: claim()?,
                queue: queue_of(packet),
            },
            (FLOOR, 2) => Self::Taken(claim()?),
            (FLOOR, 3) => Self::Deny(party()?, DenyCause(field(id::REJECT_CAUSE)?.u16()?)),
            (FLOOR, 4) => Self::Release(party()?),
            (FLOOR, 6) => Self::Revoke(party()?, RevokeCause(field(id::REJECT_CAUSE)?.u16()?)),
            (FLOOR, 9) => Self::QueuePosition(party()?, field(id::QUEUE_INFO)?.octets()?[0]),
            (EXTENSION, BEACON) => Self::Beacon { ssrc: sender },
            _ => return None,
        })
    }
}

fn header(name: [u8; 4], subtype: u8, ssrc: u32) -> Header {
    Header { name, subtype, ack_required: false, ssrc: Some(ssrc) }
}

fn write_party<'a, 'b>(packet: &'a mut Writer<'b>, id_field: u8, party: &Party) -> &'a mut Writer<'b> {
    let [a, b, c, d] = party.ssrc.to_be_bytes();
    packet.field(id::AUDIO_SSRC, &[a, b, c, d, 0, 0]);
    party.id.iter().for_each(|id| _ = packet.field(id_field, id.as_bytes()));
    packet
}

/// After the Queue Size, each queued user has an SSRC, perhaps an ID, and Queue Info.
fn queue_of(packet: &Packet) -> Vec<(Party, u8)> {
    let (mut queue, mut party) = (Vec::new(), None);
    for field in packet.fields().skip_while(|field| field.id != id::QUEUE_SIZE) {
        match field.id {
            id::AUDIO_SSRC => party = field.u32().map(|ssrc| Party { ssrc, id: None }),
            id::QUEUED_USER => party.iter_mut().for_each(|party| party.id = field.text().map(Arc::from)),
            id::QUEUE_INFO => queue.extend(party.take().zip(field.octets().map(|[_, priority]| priority))),
            _ => {}
        }
    }
    queue
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Urgency;

    #[test]
    fn every_message_comes_back_as_it_was_and_no_truncation_panics() {
        let talker = Talker { id: Some("sip:ann@x".into()), ssrc: Some(7), ..Talker::default() };
        let rank = Rank { urgency: Urgency::ImminentPeril, priority: 9 };
        let claim = Claim { ssrc: 7, talker, rank, may_override: true, is_broadcast: true, is_from_server: false };
        let talker = Talker { alias: Some("Ann".into()), location: Some([1, 2, 3, 4, 5, 6]), ..claim.talker.clone() };
        let (party, hidden) = (Party::from(&claim), Party { ssrc: 8, id: None });
        for message in [
            Message::Request(claim.clone()),
            Message::Taken(Claim { talker, is_from_server: true, ..claim.clone() }),
            Message::Granted { from: 1, keeps: true, to: claim, queue: vec![(hidden.clone(), 5), (party.clone(), 4)] },
            Message::Deny(party.clone(), DenyCause::QUEUE_FULL),
            Message::Release(hidden),
            Message::Revoke(party.clone(), RevokeCause::BY_ANOTHER),
            Message::QueuePosition(party, 2),
            Message::Beacon { ssrc: 3 },
        ] {
            let mut bytes = Vec::new();
            message.encode(&mut bytes);
            (0..bytes.len()).for_each(|length| drop(Message::decode(&bytes[..length])));
            assert_eq!(Message::decode(&bytes), Some(message));
        }
    }
}
