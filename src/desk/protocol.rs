//! What a page and its desk say to each other, as JSON. `http/api/schemas.rs` describes the news for the page.

use std::collections::{BTreeMap, BTreeSet};

use radio::Group;
use serde::{Deserialize, Serialize};
use service::fleet::GroupId;
use service::{Member, Tile};

#[derive(Debug, Deserialize)]
#[serde(tag = "order", rename_all = "snake_case")]
pub(super) enum Order {
    Beat,
    Offer {
        sdp: String,
    },
    /// Plays the last talkburst of this group, or of any. During a replay, it stops that.
    Replay {
        group: Option<String>,
    },
    Members {
        group: String,
        text: String,
    },
    Acknowledge {
        group: String,
        since: i64,
    },
    /// Asks what the map shows between two corners of longitude and latitude.
    Map {
        corners: [[f64; 2]; 2],
    },
    Dispatch {
        what: service::Order,
    },
    #[serde(untagged)]
    Radio(RadioOrder),
}

/// A `group` can also be a private call, by `@` and the other user.
#[derive(Debug, Deserialize)]
#[serde(tag = "order", rename_all = "snake_case")]
pub(super) enum RadioOrder {
    /// A group with a gain is monitored, and one with `null` is left. The server decides about the others.
    Listen {
        gains: BTreeMap<String, Option<f32>>,
        selected: Option<String>,
    },
    /// With a `tone`, that is sent in place of speech, and the floor is then released.
    Press {
        groups: Vec<String>,
        kind: Press,
        tone: Option<AlertTone>,
    },
    Release,
    Revoke {
        group: String,
    },
    /// It goes where an emergency call would, unless the user has an `alert_group`.
    Alert {
        group: String,
    },
    /// Without a user, one's own.
    CancelAlert {
        group: String,
        user: Option<String>,
    },
    CancelEmergency {
        group: String,
    },
    /// `name` is the one that the page knows the user by.
    Call {
        user: String,
        name: String,
        rings: bool,
    },
    Answer {
        group: String,
    },
    HangUp {
        group: String,
    },
    CallBack {
        user: String,
    },
    /// Where the browser is. With `report`, the server is told at once.
    Locate {
        latitude: f64,
        longitude: f64,
        accuracy: f64,
        report: bool,
    },
    /// `share`, `hide` or `off`.
    Privacy {
        value: String,
    },
}

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Press {
    Normal,
    Broadcast,
    Emergency,
}

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum AlertTone {
    Steady,
    Warble,
    Pulsed,
}

#[derive(Debug, Serialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum News {
    /// The server's time, in milliseconds since 1970.
    Beat(i64),
    Answer(String),
    NoAudio(String),
    /// The tiles that have changed, and the groups that are gone. The first has them all.
    Board {
        tiles: Vec<Tile>,
        gone: Vec<GroupId>,
    },
    Members {
        group: GroupId,
        members: Vec<Member>,
    },
    Radio(RadioState),
    Notice {
        group: Option<Group>,
        text: String,
        is_refusal: bool,
    },
    CallBack {
        user: Group,
        name: String,
        is_urgent: bool,
        is_withdrawn: bool,
    },
    Map {
        radios: Vec<service::LocationView>,
        has_more: bool,
    },
    /// Only when they have changed.
    Areas(Vec<Area>),
    /// An order has been carried out.
    Made {
        action: String,
        id: Option<String>,
    },
    /// A dispatcher has changed this user's groups.
    Steered {
        group: Group,
        change: &'static str,
    },
    Ended(String),
}

#[derive(Debug, Serialize)]
pub(super) struct Area {
    pub id: String,
    pub name: String,
    pub hazard_for: Vec<GroupId>,
    pub is_marked: bool,
    pub regroup: Option<GroupId>,
    pub outline: service::geography::Outline,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize)]
pub(super) struct RadioState {
    pub is_ready: bool,
    pub in_emergency: bool,
    /// Where the fleet sends the user's emergency calls.
    pub emergency_group: Option<Group>,
    pub affiliated: BTreeSet<Group>,
    pub refused: BTreeSet<Group>,
    pub keys: Vec<Key>,
    pub calls: Vec<Call>,
    pub replaying: Option<Replay>,
    /// Discreetly.
    pub listened_to: Vec<service::Overheard>,
    /// What the user has chosen for their location.
    pub privacy: service::Privacy,
}

/// The talk key, as it stands in one group.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub(super) struct Key {
    pub group: Group,
    pub is_granted: bool,
    /// In the queue.
    pub position: Option<u8>,
}

#[derive(Clone, Debug, PartialEq, Serialize)]
pub(super) struct Call {
    pub group: Group,
    pub name: String,
    pub stage: Stage,
    pub is_emergency: bool,
    /// Only in a call that has no tile.
    pub talker: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Stage {
    Calling,
    Ringing,
    Up,
}

#[derive(Clone, Debug, PartialEq, Serialize)]
pub(super) struct Replay {
    pub group: Group,
    pub talker: String,
}

pub(super) fn name(talker: &floor::participant::Talker) -> String {
    talker.alias.as_deref().or(talker.id.as_deref().map(user_of)).unwrap_or("Unidentified").to_owned()
}

/// The user part of an MCPTT ID.
pub(super) fn user_of(uri: &str) -> &str {
    uri.trim_start_matches("sip:").split('@').next().unwrap_or(uri)
}
