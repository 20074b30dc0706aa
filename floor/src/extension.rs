//! What the standard's floor messages have no field for. See `docs/protocol.md`.

use std::sync::Arc;
use std::time::Duration;

use crate::Indicator;
use crate::wire::{Header, Packet, Writer};

pub(crate) const NAME: [u8; 4] = *b"TBST";
const ALIAS: u8 = 0;
const ORGANIZATION: u8 = 1;
const WARNING_MILLISECONDS: u8 = 2;
const FUNCTIONAL_ALIAS: u8 = 3;
const GROUP_ALIAS: u8 = 4;
const CALL_PRIORITY: u8 = 5;
const CALL_TYPE: u8 = 6;
const STATUS: u8 = 7;

/// Follows a floor message in its datagram, for radios that asked for it in SDP.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Extension {
    /// With Floor Taken: the talker's names. With Connect: the caller's.
    pub alias: Option<Arc<str>>,
    pub organization: Option<Arc<str>>,
    pub functional_alias: Option<Arc<str>>,
    /// With Floor Taken. It travels in that message's own field.
    pub location: Option<crate::Coordinates>,
    /// With Floor Granted: how long before the time limit to warn the talker.
    pub warning: Option<Duration>,
    /// With Connect: what an INVITE would have said.
    pub group_alias: Option<Arc<str>>,
    pub call_priority: Option<u32>,
    pub call_type: Option<Indicator>,
    /// With Disconnect: the SIP status of a call that was refused.
    pub status: Option<u16>,
}

impl Extension {
    pub fn decode(packet: &Packet) -> Option<Self> {
        let Header { name: NAME, subtype: 0, .. } = packet.header else {
            return None;
        };
        let mut extension = Self::default();
        for field in packet.fields() {
            match field.id {
                ALIAS => extension.alias = field.text().map(Arc::from),
                ORGANIZATION => extension.organization = field.text().map(Arc::from),
                WARNING_MILLISECONDS => extension.warning = field.u32().map(|ms| Duration::from_millis(ms.into())),
                FUNCTIONAL_ALIAS => extension.functional_alias = field.text().map(Arc::from),
                GROUP_ALIAS => extension.group_alias = field.text().map(Arc::from),
                CALL_PRIORITY => extension.call_priority = field.u32(),
                CALL_TYPE => extension.call_type = field.u16().map(Indicator),
                STATUS => extension.status = field.u16(),
                _ => {}
            }
        }
        Some(extension)
    }

    pub fn encode(&self, ssrc: u32, out: &mut Vec<u8>) {
        let header = Header { name: NAME, subtype: 0, ack_required: false, ssrc: Some(ssrc) };
        let mut packet = Writer::new(out, header);
        for (id, text) in [
            (ALIAS, &self.alias),
            (ORGANIZATION, &self.organization),
            (FUNCTIONAL_ALIAS, &self.functional_alias),
            (GROUP_ALIAS, &self.group_alias),
        ] {
            if let Some(text) = text {
                packet.field(id, text.as_bytes());
            }
        }
        if let Some(warning) = self.warning {
            let milliseconds = u32::try_from(warning.as_millis()).unwrap_or(u32::MAX);
            packet.field(WARNING_MILLISECONDS, &milliseconds.to_be_bytes());
        }
        if let Some(priority) = self.call_priority {
            packet.field(CALL_PRIORITY, &priority.to_be_bytes());
        }
        for (id, number) in [(CALL_TYPE, self.call_type.map(|indicator| indicator.0)), (STATUS, self.status)] {
            if let Some(number) = number {
                packet.u16(id, number);
            }
        }
    }
}
