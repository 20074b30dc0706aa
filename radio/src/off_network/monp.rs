//! The messages of the off-network call protocol (TS 24.379 §15).

use std::sync::Arc;

use floor::{Coordinates, Urgency};

/// The optional elements that are used.
const LOCATION: u8 = 0x78;
const PROBE_RESPONSE: u8 = 0x81;
/// Call types (§15.2.11).
const BASIC: u8 = 1;
const BROADCAST: u8 = 2;
const EMERGENCY: u8 = 3;
const IMMINENT_PERIL: u8 = 4;
const PRIVATE: u8 = 5;
const EMERGENCY_PRIVATE: u8 = 6;

pub(super) type Id = Arc<str>;

/// Of two calls of one group, the lesser goes on (§10.2.2.4.6).
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct CallName {
    /// In seconds since 1970, as all times here.
    pub started: u64,
    pub number: u16,
    pub originator: Id,
}

/// A call's type. The greater holds.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Change {
    pub time: u64,
    pub urgency: Urgency,
    pub by: Id,
}

/// Why a private call is rejected (§15.2.8).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Reason {
    Declined = 0,
    Busy = 2,
    Failed = 4,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Step {
    Setup { is_manual: bool, is_emergency: bool, sdp: Vec<u8> },
    Ringing,
    Accept { sdp: Vec<u8> },
    Reject(Reason),
    Release,
    ReleaseAck,
    AcceptAck,
    EmergencyCancel,
    EmergencyCancelAck,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum AlertStep {
    Ack = 18,
    Cancel = 19,
    CancelAck = 20,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Message {
    Probe {
        group: Id,
    },
    Announcement {
        group: Id,
        call: CallName,
        change: Change,
        refresh_ms: u16,
        sdp: Vec<u8>,
        is_response: bool,
    },
    /// `change` is to the basic type, from that of `ended`.
    UrgencyEnd {
        group: Id,
        number: u16,
        originator: Id,
        ended: Urgency,
        change: Change,
    },
    Broadcast {
        group: Id,
        number: u16,
        originator: Id,
        sdp: Vec<u8>,
    },
    BroadcastEnd {
        group: Id,
        number: u16,
        originator: Id,
    },
    Private {
        number: u16,
        caller: Id,
        callee: Id,
        step: Step,
    },
    Alert {
        group: Id,
        user: Id,
        organization: Id,
        location: Option<Coordinates>,
    },
    AboutAlert {
        group: Id,
        user: Id,
        sender: Id,
        step: AlertStep,
    },
}

struct Writer<'a>(&'a mut Vec<u8>);

impl Writer<'_> {
    fn bytes(&mut self, bytes: &[u8]) -> &mut Self {
        self.0.extend_from_slice(bytes);
        self
    }

    fn head(&mut self, kind: u8, number: u16) -> &mut Self {
        self.bytes(&[kind]).bytes(&number.to_be_bytes())
    }

    fn time(&mut self, time: u64) -> &mut Self {
        self.bytes(&time.to_be_bytes()[3..])
    }

    /// LV-E.
    fn long(&mut self, value: impl AsRef<[u8]>) -> &mut Self {
        self.bytes(&(value.as_ref().len() as u16).to_be_bytes()).bytes(value.as_ref())
    }

    fn texts(&mut self, texts: &[&Id]) -> &mut Self {
        texts.iter().fold(self, |writer, text| writer.long(text.as_bytes()))
    }
}

struct Reader<'a>(&'a [u8]);

impl<'a> Reader<'a> {
    fn byte(&mut self) -> Option<u8> {
        self.0.split_off_first().copied()
    }

    fn number(&mut self) -> Option<u16> {
        Some(u16::from_be_bytes([self.byte()?, self.byte()?]))
    }

    fn time(&mut self) -> Option<u64> {
        Some(self.0.split_off(..5)?.iter().fold(0, |time, &byte| time << 8 | u64::from(byte)))
    }

    fn long(&mut self) -> Option<&'a [u8]> {
        let length = self.number()?;
        self.0.split_off(..usize::from(length))
    }

    fn text(&mut self) -> Option<Id> {
        str::from_utf8(self.long()?).ok().filter(|text| text.len() <= u8::MAX.into()).map(Into::into)
    }

    fn parties(&mut self) -> Option<(Id, Id)> {
        Some((self.text()?, self.text()?))
    }
}

impl Message {
    pub(super) fn encode(&self, out: &mut Vec<u8>) {
        let writer = &mut Writer(out);
        match self {
            Self::Probe { group } => writer.bytes(&[1]).texts(&[group]),
            Self::Announcement { group, call, change, refresh_ms, sdp, is_response } => {
                let call_type = [BASIC, IMMINENT_PERIL, EMERGENCY][change.urgency as usize];
                writer.head(2, call.number).bytes(&[call_type]).bytes(&refresh_ms.to_be_bytes());
                writer.time(call.started).time(change.time).texts(&[group]).long(sdp);
                writer.texts(&[&call.originator, &change.by]).bytes(is_response.then_some(PROBE_RESPONSE).as_slice())
            }
            Self::UrgencyEnd { group, number, originator, ended, change } => {
                let kind = if *ended == Urgency::Emergency { 4 } else { 5 };
                writer.head(kind, *number).time(change.time).texts(&[&change.by, group, originator])
            }
            Self::Broadcast { group, number, originator, sdp } => {
                writer.head(6, *number).bytes(&[BROADCAST]).texts(&[originator, group]).long(sdp)
            }
            Self::BroadcastEnd { group, number, originator } => writer.head(7, *number).texts(&[group, originator]),
            Self::Private { number, caller, callee, step } => {
                let (kind, before, sdp) = match step {
                    &Step::Setup { is_manual, is_emergency, ref sdp } => {
                        (8, vec![is_manual.into(), if is_emergency { EMERGENCY_PRIVATE } else { PRIVATE }], Some(sdp))
                    }
                    Step::Ringing => (9, Vec::new(), None),
                    Step::Accept { sdp } => (10, Vec::new(), Some(sdp)),
                    &Step::Reject(reason) => (11, vec![reason as u8], None),
                    Step::Release => (12, Vec::new(), None),
                    Step::ReleaseAck => (13, Vec::new(), None),
                    Step::AcceptAck => (14, Vec::new(), None),
                    Step::EmergencyCancel => (15, Vec::new(), None),
                    Step::EmergencyCancelAck => (16, Vec::new(), None),
                };
                sdp.into_iter().fold(writer.head(kind, *number).bytes(&before).texts(&[caller, callee]), Writer::long)
            }
            Self::Alert { group, user, organization, location } => {
                writer.bytes(&[17]).texts(&[group, user, organization]);
                location.iter().fold(writer, |writer, location| writer.bytes(&[LOCATION]).long(location))
            }
            Self::AboutAlert { group, user, sender, step } => {
                writer.bytes(&[*step as u8]).texts(&[group, user, sender])
            }
        };
    }

    /// Optional elements that are not known are passed over.
    pub(super) fn decode(bytes: &[u8]) -> Option<Self> {
        let reader = &mut Reader(bytes);
        Some(match reader.byte()? {
            1 => Self::Probe { group: reader.text()? },
            2 => {
                let (number, call_type, refresh_ms) = (reader.number()?, reader.byte()?, reader.number()?);
                let urgency = match call_type {
                    BASIC => Urgency::Normal,
                    IMMINENT_PERIL => Urgency::ImminentPeril,
                    EMERGENCY => Urgency::Emergency,
                    _ => return None,
                };
                let (started, time, group, sdp) =
                    (reader.time()?, reader.time()?, reader.text()?, reader.long()?.into());
                let ((originator, by), is_response) = (reader.parties()?, reader.0.contains(&PROBE_RESPONSE));
                let (call, change) = (CallName { started, number, originator }, Change { time, urgency, by });
                Self::Announcement { group, call, change, refresh_ms, sdp, is_response }
            }
            kind @ (4 | 5) => {
                let number = reader.number()?;
                let change = Change { time: reader.time()?, urgency: Urgency::Normal, by: reader.text()? };
                let ended = if kind == 4 { Urgency::Emergency } else { Urgency::ImminentPeril };
                Self::UrgencyEnd { group: reader.text()?, number, originator: reader.text()?, ended, change }
            }
            6 => {
                let (number, _, (originator, group)) = (reader.number()?, reader.byte()?, reader.parties()?);
                Self::Broadcast { group, number, originator, sdp: reader.long()?.into() }
            }
            7 => Self::BroadcastEnd { number: reader.number()?, group: reader.text()?, originator: reader.text()? },
            kind @ 8..=16 => Self::decode_private(kind, reader)?,
            17 => {
                let ((group, user), organization) = (reader.parties()?, reader.text()?);
                let location = reader.byte().filter(|&it| it == LOCATION).and_then(|_| reader.long()?.try_into().ok());
                Self::Alert { group, user, organization, location }
            }
            kind => {
                let step = [AlertStep::Ack, AlertStep::Cancel, AlertStep::CancelAck]
                    .into_iter()
                    .find(|&it| it as u8 == kind)?;
                Self::AboutAlert { group: reader.text()?, user: reader.text()?, sender: reader.text()?, step }
            }
        })
    }

    fn decode_private(kind: u8, reader: &mut Reader) -> Option<Self> {
        let number = reader.number()?;
        let before = reader.0.split_off(
            ..match kind {
                8 => 2,
                11 => 1,
                _ => 0,
            },
        )?;
        let (caller, callee) = reader.parties()?;
        let step = match (kind, before) {
            (8, &[mode, call_type]) => Step::Setup {
                is_manual: mode != 0,
                is_emergency: call_type == EMERGENCY_PRIVATE,
                sdp: reader.long()?.into(),
            },
            (9, _) => Step::Ringing,
            (10, _) => Step::Accept { sdp: reader.long()?.into() },
            (11, [0]) => Step::Reject(Reason::Declined),
            (11, [2]) => Step::Reject(Reason::Busy),
            (11, _) => Step::Reject(Reason::Failed),
            (12, _) => Step::Release,
            (13, _) => Step::ReleaseAck,
            (14, _) => Step::AcceptAck,
            (15, _) => Step::EmergencyCancel,
            _ => Step::EmergencyCancelAck,
        };
        Some(Self::Private { number, caller, callee, step })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn encoded(message: &Message) -> Vec<u8> {
        let mut bytes = Vec::new();
        message.encode(&mut bytes);
        bytes
    }

    #[test]
    fn an_announcement_has_the_layout_of_table_15_1_3_1_1() {
        let call = CallName { started: 0x01_0203_0405, number: 0xabcd, originator: "a".into() };
        let change = Change { time: 6, urgency: Urgency::Emergency, by: "b".into() };
        let message = Message::Announcement {
            group: "g".into(),
            call,
            change,
            refresh_ms: 400,
            sdp: b"v".into(),
            is_response: true,
        };
        let fixed = [2, 0xab, 0xcd, 3, 1, 0x90, 1, 2, 3, 4, 5, 0, 0, 0, 0, 6];
        assert_eq!(encoded(&message), [&fixed[..], b"\0\x01g\0\x01v\0\x01a\0\x01b\x81"].concat());
        assert_eq!(Message::decode(&encoded(&message)), Some(message));
    }

    #[test]
    fn every_other_message_comes_back_as_it_was_and_none_of_its_truncations_does() {
        let [group, user, other] = ["g", "a", "b"].map(Id::from);
        let change = Change { time: 9, urgency: Urgency::Normal, by: other.clone() };
        let steps = [
            Step::Setup { is_manual: true, is_emergency: true, sdp: b"v".into() },
            Step::Ringing,
            Step::Accept { sdp: b"v".into() },
            Step::Reject(Reason::Busy),
            Step::Release,
            Step::ReleaseAck,
            Step::AcceptAck,
            Step::EmergencyCancel,
            Step::EmergencyCancelAck,
        ];
        let private =
            steps.map(|step| Message::Private { number: 7, caller: user.clone(), callee: other.clone(), step });
        let (originator, ended) = (user.clone(), Urgency::ImminentPeril);
        for message in private.into_iter().chain([
            Message::Probe { group: group.clone() },
            Message::UrgencyEnd { group: group.clone(), number: 7, originator, ended, change },
            Message::Broadcast { group: group.clone(), number: 7, originator: user.clone(), sdp: b"v".into() },
            Message::BroadcastEnd { group: group.clone(), number: 7, originator: user.clone() },
            Message::Alert {
                group: group.clone(),
                user: user.clone(),
                organization: "".into(),
                location: Some([1; 6]),
            },
            Message::AboutAlert { group, user: user.clone(), sender: other.clone(), step: AlertStep::Cancel },
        ]) {
            let bytes = encoded(&message);
            assert!((0..bytes.len()).all(|length| Message::decode(&bytes[..length]).as_ref() != Some(&message)));
            assert_eq!(Message::decode(&bytes), Some(message));
        }
    }
}
