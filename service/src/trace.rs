//! What a capture of one call needs to know: which dialogs are the call's, and the state that it began in.
//!
//! `State` is stored in captures, and its records in the database too.
//! A field can be added with a default, and never renamed or removed.

use std::net::SocketAddr;

use serde::{Deserialize, Serialize};
use sip::{Flow, Transport};

use crate::CallId;
use crate::fleet::{Area, GroupId};
use crate::regroups::Regroup;
use crate::whereabouts::Privacy;

#[derive(Clone, Debug)]
pub enum Trace {
    Began {
        call: CallId,
        group: Option<GroupId>,
        state: Box<State>,
    },
    /// The dialog with this Call-ID carries the call from now on.
    Dialog {
        call: CallId,
        call_id: String,
    },
    Ended {
        call: CallId,
    },
}

/// What one call depends on, apart from other calls.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct State {
    /// All who can take part.
    pub(crate) users: Vec<UserRecord>,
    pub(crate) radios: Vec<RadioRecord>,
    pub(crate) group: Option<GroupRecord>,
    pub(crate) cores: Vec<FlowRecord>,
}

impl State {
    pub fn users(&self) -> impl Iterator<Item = &str> {
        self.users.iter().map(|user| user.id.as_str())
    }

    pub fn cores(&self) -> impl Iterator<Item = Flow> {
        self.cores.iter().map(FlowRecord::flow)
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct UserRecord {
    pub id: String,
    pub in_emergency: bool,
    pub aliases: Vec<String>,
    pub hide_refusals: Option<bool>,
    pub alert_style: Option<String>,
    pub off_duty: bool,
    pub incident: u8,
    pub area: Option<String>,
    pub listen_order: Option<Vec<Option<String>>>,
    /// The areas that the user was last in. Where that was is not stored.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub inside: Option<Vec<Area>>,
    pub location_privacy: Privacy,
    /// Seconds and metres.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reporting: Option<(u32, u32)>,
    /// Only in a capture, if listeners are told of it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub location: Option<[u8; 6]>,
    /// In storage: roughly where the user was last, and when.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub last_seen: Option<([u8; 6], i64)>,
    /// In storage: digests of the radios that the user last signed in on.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub radios: Vec<u64>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct RadioRecord {
    pub user: String,
    pub client_id: String,
    pub contact: String,
    pub instance: Option<String>,
    pub hardware: Option<String>,
    pub path: Vec<String>,
    pub flow: FlowRecord,
    pub source: SocketAddr,
    pub is_direct: bool,
    pub is_behind_nat: bool,
    pub is_phone: bool,
    pub public_identity: Option<String>,
    pub charging_functions: Option<String>,
    pub call_id: String,
    pub sequence: u32,
    pub seconds_left: u32,
    pub answers_manually: bool,
    pub groups: Vec<String>,
    pub selected: Option<String>,
    pub entity_tags: [Option<u64>; 3],
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub subscriptions: Vec<SubscriptionRecord>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct SubscriptionRecord {
    pub package: usize,
    pub dialog: Vec<String>,
    /// If it is not the radio's.
    pub flow: Option<FlowRecord>,
    pub event: String,
    pub only_client: Option<String>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub documents: Vec<String>,
    pub seconds_left: u32,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct GroupRecord {
    pub id: String,
    pub incident: u8,
    pub emergency: bool,
    /// Who has declared an emergency, or else an imminent peril.
    pub raisers: Vec<String>,
    pub milliseconds_left: Option<u32>,
    pub alerters: Vec<String>,
    /// Of the alerts that came with one, in degrees.
    pub locations: Vec<(String, (f64, f64))>,
    /// For each of those users: since when, in milliseconds since 1970, and who has acknowledged it.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub marks: Vec<(String, i64, Option<String>)>,
    /// Of the alerts that a zone has raised: whose, the zone's name, and whether that user's radios are told.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub hazards: Vec<(String, String, bool)>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub regroup: Option<Regroup>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct FlowRecord {
    transport: String,
    local: SocketAddr,
    remote: SocketAddr,
}

impl FlowRecord {
    pub(crate) fn of(flow: Flow) -> Self {
        Self { transport: flow.transport.name().into(), local: flow.local, remote: flow.remote }
    }

    pub(crate) fn flow(&self) -> Flow {
        Flow::captured(Transport::from_name(&self.transport).unwrap_or(Transport::Udp), self.local, self.remote)
    }
}
