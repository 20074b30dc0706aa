//! What the standard's floor messages have no field for. See `docs/protocol.md`.

use std::sync::Arc;
use std::time::Duration;

use crate::wire::{Header, Packet, Writer};

const NAME: [u8; 4] = *b"TBST";
const ALIAS: u8 = 0;
const ORGANIZATION: u8 = 1;
const WARNING_MILLISECONDS: u8 = 2;

/// Follows a floor message in its datagram, for radios that asked for it in SDP.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Extension {
    /// With Floor Taken: the talker's names.
    pub alias: Option<Arc<str>>,
    pub organization: Option<Arc<str>>,
    /// With Floor Granted: how long before the time limit to warn the talker.
    pub warning: Option<Duration>,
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
                _ => {}
            }
        }
        Some(extension)
    }

    pub fn encode(&self, ssrc: u32, out: &mut Vec<u8>) {
        let header = Header { name: NAME, subtype: 0, ack_required: false, ssrc: Some(ssrc) };
        let mut packet = Writer::new(out, header);
        for (id, text) in [(ALIAS, &self.alias), (ORGANIZATION, &self.organization)] {
            if let Some(text) = text {
                packet.field(id, text.as_bytes());
            }
        }
        if let Some(warning) = self.warning {
            let milliseconds = u32::try_from(warning.as_millis()).unwrap_or(u32::MAX);
            packet.field(WARNING_MILLISECONDS, &milliseconds.to_be_bytes());
        }
    }
}
