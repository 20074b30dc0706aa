//! The on-network floor control messages (§8.2).

use std::ops::BitOr;
use std::sync::Arc;

use crate::wire::{FLOOR, Field, Header, Packet, Writer};

/// Field IDs (§8.2.3).
pub(crate) mod id {
    pub(crate) const PRIORITY: u8 = 0;
    pub(crate) const DURATION: u8 = 1;
    pub(crate) const REJECT_CAUSE: u8 = 2;
    pub(crate) const QUEUE_INFO: u8 = 3;
    pub(crate) const GRANTED_PARTY: u8 = 4;
    pub(crate) const PERMISSION_TO_REQUEST: u8 = 5;
    pub(crate) const USER: u8 = 6;
    pub(crate) const QUEUE_SIZE: u8 = 7;
    pub(crate) const SEQUENCE: u8 = 8;
    pub(crate) const QUEUED_USER: u8 = 9;
    pub(crate) const SOURCE: u8 = 10;
    pub(crate) const TRACK_INFO: u8 = 11;
    pub(crate) const MESSAGE_TYPE: u8 = 12;
    pub(crate) const INDICATOR: u8 = 13;
    pub(crate) const AUDIO_SSRC: u8 = 14;
    pub(crate) const FUNCTIONAL_ALIAS: u8 = 17;
    pub(crate) const LOCATION: u8 = 19;
    pub(crate) const REVOKE_USER: u8 = 25;
}

/// The queue position of a participant who is not queued (§8.2.3.5).
pub const NOT_QUEUED: u8 = 254;

/// The Floor Indicator bit map (§8.2.3.15). An empty one is not sent.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Indicator(pub u16);

impl Indicator {
    pub const NONE: Self = Self(0);
    pub const NORMAL: Self = Self(0x8000);
    pub const BROADCAST: Self = Self(0x4000);
    pub const EMERGENCY: Self = Self(0x1000);
    pub const IMMINENT_PERIL: Self = Self(0x0800);
    pub const QUEUEING: Self = Self(0x0400);
    pub const DUAL: Self = Self(0x0200);

    pub fn when(self, holds: bool) -> Self {
        if holds { self } else { Self::NONE }
    }

    pub fn has(self, bit: Self) -> bool {
        self.0 & bit.0 != 0
    }
}

impl BitOr for Indicator {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

/// §8.2.6.2.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DenyCause(pub u16);

impl DenyCause {
    pub const ANOTHER_HAS_FLOOR: Self = Self(1);
    pub const ONLY_PARTICIPANT: Self = Self(3);
    pub const RETRY_AFTER: Self = Self(4);
    pub const RECEIVE_ONLY: Self = Self(5);
    pub const NO_RESOURCES: Self = Self(6);
    pub const QUEUE_FULL: Self = Self(7);
    pub const OTHER: Self = Self(255);

    pub fn describe(self) -> &'static str {
        match self.0 {
            1 => "another user has the floor",
            2 => "internal error",
            3 => "nobody else is in the call",
            4 => "too soon after the time limit",
            5 => "receive only",
            6 => "no resources",
            7 => "the queue is full",
            _ => "the request lapsed",
        }
    }
}

/// §8.2.10.2.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RevokeCause(pub u16);

impl RevokeCause {
    pub const TOO_LONG: Self = Self(2);
    pub const NO_PERMISSION: Self = Self(3);
    pub const PRE_EMPTED: Self = Self(4);
    pub const BY_ANOTHER: Self = Self(7);
    pub const OTHER: Self = Self(255);

    pub fn describe(self) -> &'static str {
        match self.0 {
            1 => "nobody else is in the call",
            2 => "the time limit was reached",
            3 => "no permission to talk",
            4 => "overridden",
            6 => "no resources",
            7 => "revoked by another user",
            _ => "no reason given",
        }
    }
}

/// Who sends a Floor Ack (§8.2.3.12).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Source(pub u16);

impl Source {
    pub const PARTICIPANT: Self = Self(0);
    pub const CONTROLLING: Self = Self(2);
}

/// The fields that a radio can take.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum FieldSet {
    /// Without those for which the MCOP client drops a message.
    #[default]
    Safe,
    /// Also the Floor Indicator in Deny, Revoke and Queue Position Info, and the Functional Alias and Location in Taken.
    Full,
    /// The field IDs of V13.0, which has no Audio SSRC.
    V13,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Message {
    Request {
        /// 0 asks for no particular priority.
        priority: u8,
        indicator: Indicator,
    },
    Granted {
        seconds: u16,
        ssrc: Option<u32>,
        priority: u8,
        indicator: Indicator,
    },
    Taken {
        /// The MCPTT ID, unless it is restricted.
        talker: Option<Arc<str>>,
        may_request: bool,
        sequence: Option<u16>,
        indicator: Indicator,
        ssrc: Option<u32>,
    },
    Deny(DenyCause),
    Release(Indicator),
    Idle {
        sequence: Option<u16>,
        indicator: Indicator,
    },
    Revoke(RevokeCause),
    /// Takes the floor from the talker that it names, or with no name from every talker.
    RevokeRequest {
        talker: Option<Arc<str>>,
        ssrc: Option<u32>,
    },
    QueuePositionRequest,
    QueuePosition {
        position: u8,
        priority: u8,
    },
    Ack {
        source: Source,
        subtype: u8,
    },
}

/// Latitude and longitude, coded as in TS 23.032.
pub type Coordinates = [u8; 6];

/// The type of a Location field that holds `Coordinates` (§8.2.3.21).
pub(crate) const GEOGRAPHIC: u8 = 6;

/// A message with what its packet says about it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Envelope<'a> {
    pub message: Message,
    pub ssrc: u32,
    pub ack_required: bool,
    /// Opaque here. A reply echoes the request's (§8.2.3.13).
    pub track_info: Option<&'a [u8]>,
    /// The talker's, in Floor Request and Floor Taken.
    pub location: Option<Coordinates>,
}

impl Message {
    pub fn subtype(&self) -> u8 {
        match self {
            Self::Request { .. } => 0,
            Self::Granted { .. } => 1,
            Self::Taken { .. } => 2,
            Self::Deny(_) => 3,
            Self::Release(_) => 4,
            Self::Idle { .. } => 5,
            Self::Revoke(_) => 6,
            Self::RevokeRequest { .. } => 7,
            Self::QueuePositionRequest => 8,
            Self::QueuePosition { .. } => 9,
            Self::Ack { .. } => 10,
        }
    }

    fn can_ask_for_ack(&self) -> bool {
        matches!(self.subtype(), 1..=5 | 9)
    }
}

impl<'a> Envelope<'a> {
    pub fn new(ssrc: u32, message: Message) -> Self {
        Self { message, ssrc, ack_required: false, track_info: None, location: None }
    }

    /// The Floor Ack that this message asks for.
    pub fn ack(&self, source: Source) -> Option<Message> {
        let subtype = self.message.subtype();
        self.ack_required.then_some(Message::Ack { source, subtype })
    }

    /// `None` for a message to be ignored. Unknown and malformed fields are skipped (§8.1.4).
    pub fn decode(packet: &Packet<'a>) -> Option<Self> {
        let Header { name: FLOOR, subtype, ack_required, ssrc: Some(sender) } = packet.header else {
            return None;
        };
        let field = |wanted| packet.fields().find(|field| current_id(field) == wanted);
        let number = |wanted| field(wanted).and_then(|field| field.u16());
        let text = |wanted| field(wanted).and_then(|field| field.text()).map(Arc::from);
        let octets = |wanted| field(wanted).and_then(|field| field.octets());
        let indicator = Indicator(number(id::INDICATOR).unwrap_or(0));
        let priority = octets(id::PRIORITY).map_or(0, |[priority, _]| priority);
        let ssrc = field(id::AUDIO_SSRC).and_then(|field| field.u32());
        let message = match subtype {
            0 => Message::Request { priority, indicator },
            1 => Message::Granted { seconds: number(id::DURATION).unwrap_or(0), ssrc, priority, indicator },
            2 => Message::Taken {
                talker: text(id::GRANTED_PARTY),
                may_request: number(id::PERMISSION_TO_REQUEST) != Some(0),
                sequence: number(id::SEQUENCE),
                indicator,
                ssrc,
            },
            3 => Message::Deny(number(id::REJECT_CAUSE).map_or(DenyCause::OTHER, DenyCause)),
            4 => Message::Release(indicator),
            5 => Message::Idle { sequence: number(id::SEQUENCE), indicator },
            6 => Message::Revoke(number(id::REJECT_CAUSE).map_or(RevokeCause::OTHER, RevokeCause)),
            7 => Message::RevokeRequest { talker: text(id::REVOKE_USER), ssrc },
            8 => Message::QueuePositionRequest,
            9 => {
                let [position, priority] = octets(id::QUEUE_INFO)?;
                Message::QueuePosition { position, priority }
            }
            // MCOP leaves the acknowledgement bit in the type.
            10 => Message::Ack { source: Source(number(id::SOURCE)?), subtype: octets(id::MESSAGE_TYPE)?[0] & 0x0f },
            _ => return None,
        };
        let track_info = field(id::TRACK_INFO).map(|field| field.value);
        let location = field(id::LOCATION).and_then(|field| field.value.strip_prefix(&[GEOGRAPHIC])?.try_into().ok());
        (!ack_required || message.can_ask_for_ack()).then_some(Self {
            message,
            ssrc: sender,
            ack_required,
            track_info,
            location,
        })
    }

    pub fn encode(&self, out: &mut Vec<u8>) {
        self.encode_for(FieldSet::Safe, Indicator::NONE, None, out);
    }

    /// `call_type` and the talker's `functional_alias` are for `FieldSet::Full`.
    pub fn encode_for(
        &self,
        fields: FieldSet,
        call_type: Indicator,
        functional_alias: Option<&str>,
        out: &mut Vec<u8>,
    ) {
        let header = Header {
            name: FLOOR,
            subtype: self.message.subtype(),
            ack_required: self.ack_required,
            ssrc: Some(self.ssrc),
        };
        let packet = &mut Fields { writer: Writer::new(out, header), set: fields };
        match self.message {
            Message::Request { priority, indicator } => {
                if priority != 0 {
                    packet.field(id::PRIORITY, &[priority, 0]);
                }
                write_indicator(packet, indicator);
            }
            Message::Granted { seconds, ssrc, priority, indicator } => {
                packet.u16(id::DURATION, seconds);
                write_ssrc(packet, ssrc);
                packet.field(id::PRIORITY, &[priority, 0]);
                write_indicator(packet, indicator);
            }
            Message::Taken { ref talker, may_request, sequence, indicator, ssrc } => {
                if let Some(talker) = talker {
                    packet.field(id::GRANTED_PARTY, talker.as_bytes());
                }
                // MCOP hangs on an Audio SSRC that no Permission field precedes.
                packet.u16(id::PERMISSION_TO_REQUEST, may_request.into());
                write_sequence(packet, sequence);
                write_indicator(packet, indicator);
                write_ssrc(packet, ssrc);
            }
            Message::Deny(DenyCause(cause)) | Message::Revoke(RevokeCause(cause)) => {
                packet.u16(id::REJECT_CAUSE, cause);
            }
            Message::Release(indicator) => write_indicator(packet, indicator),
            Message::Idle { sequence, indicator } => {
                write_sequence(packet, sequence);
                write_indicator(packet, indicator);
            }
            Message::RevokeRequest { ref talker, ssrc } => {
                if let Some(talker) = talker {
                    packet.field(id::REVOKE_USER, talker.as_bytes());
                }
                write_ssrc(packet, ssrc);
            }
            Message::QueuePositionRequest => {}
            Message::QueuePosition { position, priority } => {
                packet.field(id::QUEUE_INFO, &[position, priority]);
            }
            Message::Ack { source, subtype } => {
                packet.u16(id::SOURCE, source.0).field(id::MESSAGE_TYPE, &[subtype, 0]);
            }
        }
        match (fields, &self.message, functional_alias) {
            (FieldSet::Full, Message::Deny(_) | Message::Revoke(_) | Message::QueuePosition { .. }, _) => {
                write_indicator(packet, call_type)
            }
            (FieldSet::Full, Message::Taken { .. }, Some(alias)) => {
                packet.field(id::FUNCTIONAL_ALIAS, alias.as_bytes());
            }
            _ => {}
        }
        if let Some([a, b, c, d, e, f]) = self.location {
            packet.field(id::LOCATION, &[GEOGRAPHIC, a, b, c, d, e, f]);
        }
        if let Some(track_info) = self.track_info {
            packet.field(id::TRACK_INFO, track_info);
        }
    }
}

/// Writes fields under the IDs of one `FieldSet`.
struct Fields<'a> {
    writer: Writer<'a>,
    set: FieldSet,
}

impl Fields<'_> {
    fn field(&mut self, id: u8, value: &[u8]) -> &mut Self {
        let id = match (self.set, id) {
            (FieldSet::V13, 0..=4) => id + 102,
            (FieldSet::V13, 5..=13) => id + 103,
            (FieldSet::V13, _) => return self,
            (FieldSet::Safe | FieldSet::Full, _) => id,
        };
        self.writer.field(id, value);
        self
    }

    fn u16(&mut self, id: u8, value: u16) -> &mut Self {
        self.field(id, &value.to_be_bytes())
    }
}

/// V13.0 numbered its fields from 102.
fn current_id(field: &Field) -> u8 {
    match field.id {
        102..=106 => field.id - 102,
        108..=116 => field.id - 103,
        id => id,
    }
}

fn write_indicator(packet: &mut Fields, indicator: Indicator) {
    if indicator != Indicator::NONE {
        packet.u16(id::INDICATOR, indicator.0);
    }
}

fn write_sequence(packet: &mut Fields, sequence: Option<u16>) {
    if let Some(sequence) = sequence {
        packet.u16(id::SEQUENCE, sequence);
    }
}

fn write_ssrc(packet: &mut Fields, ssrc: Option<u32>) {
    if let Some([a, b, c, d]) = ssrc.map(u32::to_be_bytes) {
        packet.field(id::AUDIO_SSRC, &[a, b, c, d, 0, 0]);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::packets;

    fn decode(bytes: &[u8]) -> Vec<Message> {
        let envelopes = packets(bytes).flatten().filter_map(|packet| Envelope::decode(&packet));
        envelopes.map(|envelope| envelope.message).collect()
    }

    fn packet(subtype: u8, ack_required: bool, fields: &[(u8, &[u8])]) -> Vec<u8> {
        let mut out = Vec::new();
        let mut writer = Writer::new(&mut out, Header { name: FLOOR, subtype, ack_required, ssrc: Some(1) });
        for (id, value) in fields {
            writer.field(*id, value);
        }
        out
    }

    #[test]
    fn one_datagram_holds_several_messages_behind_a_report() {
        let report = vec![0x80, 201, 0, 1, 0, 0, 0, 1];
        let datagram = [report, packet(4, false, &[]), packet(8, false, &[])].concat();
        assert_eq!(decode(&datagram), [Message::Release(Indicator::NONE), Message::QueuePositionRequest]);
    }

    #[test]
    fn unknown_and_malformed_fields_are_skipped_and_release_13_ids_are_read() {
        let bytes = packet(0, false, &[(77, b"new"), (id::INDICATOR, &[1]), (102, &[9, 0])]);
        assert_eq!(decode(&bytes), [Message::Request { priority: 9, indicator: Indicator::NONE }]);
    }

    #[test]
    fn unknown_subtypes_and_impossible_ack_bits_are_ignored() {
        assert_eq!(decode(&packet(12, false, &[])), []);
        assert_eq!(decode(&packet(0, true, &[])), []);
    }

    #[test]
    fn an_ack_bit_left_in_the_message_type_is_masked() {
        let bytes = packet(10, false, &[(id::SOURCE, &[0, 0]), (id::MESSAGE_TYPE, &[0x11, 0])]);
        assert_eq!(decode(&bytes), [Message::Ack { source: Source::PARTICIPANT, subtype: 1 }]);
    }

    #[test]
    fn every_truncation_is_malformed() {
        let bytes = packet(2, false, &[(id::GRANTED_PARTY, b"sip:a@b")]);
        for length in 1..bytes.len() {
            assert!(packets(&bytes[..length]).all(|packet| packet.is_err()));
        }
    }
}
