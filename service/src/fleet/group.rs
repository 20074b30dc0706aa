//! A group's members and rules.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use media::Codec;

use super::{Area, Gathering, GroupId, Hears, Hours, OrganizationId, RoleId, UNLIMITED, UserId};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum GroupMode {
    /// The server invites the affiliated members.
    Prearranged,
    /// Members join by themselves.
    Chat,
}

/// What an override does to the talker.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum OnOverride {
    Revoke,
    Dual,
}

/// What a user may do in one group.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Membership {
    pub receive_only: bool,
    /// A member of a broadcast group only through a subgroup.
    pub inherited: bool,
    /// Replaces the user's own role in this group. Few members have one, so it is boxed.
    pub role: Option<Box<RoleId>>,
    /// Replaces the group's `dual_hears`.
    pub hears: Option<Hears>,
    /// A location that is restricted has made the user a member, so no list shows that.
    pub unlisted: bool,
}

/// What an ordinary call waits for before it starts (TS 22.179 §6.2.1.1).
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Acknowledgement {
    /// Members other than the caller.
    pub count: usize,
    pub members: BTreeSet<UserId>,
    /// All affiliated members who are there.
    pub area: Option<Area>,
    /// TNG1.
    pub timeout: Option<Duration>,
    pub abandons: bool,
    /// The user answers, and not the radio by itself.
    pub by_user: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BroadcastKind {
    /// It reaches the radios that are affiliated to its subgroups (TS 22.179 §6.5.2).
    Groups,
    /// It reaches all of its members' radios (§6.5.3).
    Users,
}

/// A group whose every call is a broadcast. The members of its subgroups are its receive-only members.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Broadcast {
    pub kind: BroadcastKind,
    /// At every depth.
    pub subgroups: BTreeSet<GroupId>,
    /// One more than that of its highest subgroup. An ordinary group has 0.
    pub tier: u8,
    /// Its calls are system calls.
    pub system: bool,
    /// The groups whose subordinate calls it ends. With `None`, all.
    pub ends: Option<BTreeSet<GroupId>>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Group {
    pub alias: Option<String>,
    pub organization: Option<OrganizationId>,
    /// The ID of a group that a partner controls, as `public_identity` spells it. Its members here are our users.
    pub partner_id: Option<Box<str>>,
    pub mode: GroupMode,
    pub number: Option<String>,
    pub members: BTreeMap<UserId, Membership>,
    /// A disabled group takes no affiliation and no call.
    pub disabled: bool,
    /// To all but its members, it does not exist.
    pub hidden: bool,
    /// The audio of its talkbursts is kept.
    pub record: bool,
    pub broadcast: Option<Broadcast>,
    /// Only the members who are there can use it (TS 22.179 §6.4.10).
    pub area: Option<Area>,
    pub gathering: Option<Box<Gathering>>,
    /// Its calls take only SRTP, whatever the server allows.
    pub encrypted: bool,
    /// Its speech is under a group key. That implies `encrypted`.
    pub end_to_end: bool,
    /// The server may hold that key, for phones and browsers.
    pub trusted_endpoint: bool,
    /// Its members who have the right get a key and a profile for use with no server.
    pub off_network: bool,
    pub acknowledgement: Acknowledgement,
    pub call_priority: u8,
    pub hours: Option<Hours>,
    /// With none, that of the user's organization.
    pub jurisdiction: BTreeSet<Area>,
    pub preempts: bool,
    pub preemptible: bool,
    pub top_of_queue: bool,
    /// The most radios in an ordinary call.
    pub max_participants: usize,
    /// It takes an alert from a radio that proves no identity.
    pub open_alerts: bool,
    /// T4: the silence that ends a call. With `None`, a call lasts until everyone has left.
    pub hang_time: Option<Duration>,
    /// T2: the longest talkburst.
    pub talk_limit: Duration,
    /// How long before the limit the talker is warned. At most half of the limit is used.
    pub talk_warning: Duration,
    /// With 0, a request is denied while somebody talks.
    pub queue_depth: u8,
    pub queue_timeout: Duration,
    pub on_override: OnOverride,
    pub dual_hears: Hears,
    /// TNG3.
    pub max_duration: Option<Duration>,
    /// How long before that the parties are warned. At most half of it is used.
    pub duration_warning: Duration,
    pub ends_with_initiator: bool,
    /// A call ends when it shrinks to fewer radios than this.
    pub min_participants: usize,
    /// TNG2: how long an emergency or imminent peril lasts if nobody cancels it.
    pub emergency_timeout: Option<Duration>,
    /// Whether members hear a tone when an ordinary call starts.
    pub setup_tone: bool,
    /// Best first, and never empty.
    pub codecs: Vec<Codec>,
}

impl Group {
    pub(crate) fn takes_phones(&self) -> bool {
        self.why_no_phones().is_none()
    }

    pub(crate) fn why_no_phones(&self) -> Option<&'static str> {
        match () {
            () if self.end_to_end && !self.trusted_endpoint => Some("the call needs end-to-end encryption"),
            () if self.partner_id.is_some() => Some("a partner's group takes no phones"),
            () if self.codecs[0].is_vocoder() => Some("no phone has the group's codec"),
            () => None,
        }
    }

    pub fn new(mode: GroupMode) -> Self {
        Self {
            alias: None,
            organization: None,
            partner_id: None,
            mode,
            number: None,
            members: BTreeMap::new(),
            disabled: false,
            hidden: false,
            record: false,
            broadcast: None,
            area: None,
            gathering: None,
            encrypted: false,
            end_to_end: false,
            trusted_endpoint: false,
            off_network: false,
            acknowledgement: Acknowledgement {
                count: 0,
                members: BTreeSet::new(),
                area: None,
                timeout: Some(Duration::from_secs(10)),
                abandons: false,
                by_user: false,
            },
            call_priority: 0,
            hours: None,
            jurisdiction: BTreeSet::new(),
            preempts: false,
            preemptible: true,
            top_of_queue: false,
            max_participants: UNLIMITED,
            open_alerts: false,
            // Nobody is called back into a chat, so silence must not end it.
            hang_time: (mode == GroupMode::Prearranged).then_some(Duration::from_secs(30)),
            talk_limit: Duration::from_secs(30),
            talk_warning: Duration::from_secs(5),
            queue_depth: 1,
            queue_timeout: Duration::from_secs(30),
            on_override: OnOverride::Revoke,
            dual_hears: Hears::Both,
            max_duration: None,
            duration_warning: Duration::from_secs(30),
            ends_with_initiator: false,
            min_participants: 1,
            emergency_timeout: None,
            setup_tone: true,
            codecs: vec![Codec::AmrWb],
        }
    }
}
