//! The fleet: who exists, and who may talk to whom.

use std::borrow::Borrow;
use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use media::Codec;
pub use media::plane::Hears;
pub use sip::body::AnswerMode;

/// The most members that a group can have.
pub const MAX_MEMBERS: usize = 10_000;

macro_rules! id_type {
    ($(#[$doc:meta])* $name:ident) => {
        $(#[$doc])*
        #[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
        pub struct $name(Arc<str>);

        impl $name {
            pub fn as_str(&self) -> &str {
                &self.0
            }
        }

        impl From<&str> for $name {
            fn from(id: &str) -> Self {
                Self(id.into())
            }
        }

        impl Borrow<str> for $name {
            fn borrow(&self) -> &str {
                &self.0
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str(&self.0)
            }
        }
    };
}

id_type!(OrganizationId);
id_type!(RoleId);
id_type!(
    /// The user part of an MCPTT ID, and the digest user name.
    UserId
);
id_type!(
    /// The user part of an MCPTT group ID.
    GroupId
);

/// A consistent fleet: every ID that one entry names is a key of the matching map.
#[derive(Clone, Debug, Default)]
pub struct Fleet {
    pub organizations: BTreeMap<OrganizationId, Organization>,
    pub roles: BTreeMap<RoleId, Role>,
    pub users: BTreeMap<UserId, User>,
    pub groups: BTreeMap<GroupId, Group>,
}

#[derive(Clone, Debug)]
pub struct Organization {
    pub name: String,
}

/// A participant type (TS 22.179 §6.2.3.3.1).
#[derive(Clone, Debug, Default)]
pub struct Role {
    pub floor_priority: u8,
    pub allow: BTreeSet<Right>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Right {
    Override,
    Revoke,
    PrivateCall,
    ForceAutoAnswer,
    EmergencyCall,
    ImminentPerilCall,
    EmergencyAlert,
    CancelEmergency,
    Broadcast,
}

impl Right {
    /// Every right, with its name in the fleet file.
    pub const NAMES: &[(Self, &str)] = &[
        (Self::Override, "override"),
        (Self::Revoke, "revoke"),
        (Self::PrivateCall, "private-call"),
        (Self::ForceAutoAnswer, "force-auto-answer"),
        (Self::EmergencyCall, "emergency-call"),
        (Self::ImminentPerilCall, "imminent-peril-call"),
        (Self::EmergencyAlert, "emergency-alert"),
        (Self::CancelEmergency, "cancel-emergency"),
        (Self::Broadcast, "broadcast"),
    ];
}

/// A secret that never shows in logs.
#[derive(Clone, PartialEq, Eq)]
pub struct Password(String);

impl Password {
    pub fn new(text: impl Into<String>) -> Self {
        Self(text.into())
    }

    pub fn expose(&self) -> &str {
        &self.0
    }
}

impl fmt::Debug for Password {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Password(..)")
    }
}

#[derive(Clone, Debug)]
pub struct User {
    pub alias: Option<String>,
    pub organization: Option<OrganizationId>,
    /// Without a role a user has floor priority 0 and no rights.
    pub role: Option<RoleId>,
    pub password: Password,
    /// Replaces the floor priority of the user's role, in every group.
    pub floor_priority: Option<u8>,
    /// The groups that each of the user's radios is affiliated to at sign-in.
    pub auto_affiliate: Vec<GroupId>,
    /// N2: distinct groups over all of the user's radios.
    pub max_affiliations: usize,
    pub max_radios: usize,
    /// Listeners are not told this user's ID, alias or organization.
    pub hide_identity: bool,
    /// N9: with 1, the user never gets both talkers of a dual floor.
    pub max_talkers: u8,
    /// Where the user's alerts go, whichever group the radio names.
    pub alert_group: Option<GroupId>,
    /// The commencement modes that the user's private calls may have. Never empty.
    pub private_modes: Vec<AnswerMode>,
    /// Whom the user may call privately. With `None`, anybody.
    pub may_call: Option<BTreeSet<UserId>>,
    pub takes_private_calls: bool,
    /// A caller is not told why a private call to this user failed.
    pub hide_refusals: bool,
    /// For the private calls that this user makes.
    pub private_hang_time: Option<Duration>,
    pub private_on_override: OnOverride,
    pub private_max_duration: Option<Duration>,
}

impl User {
    pub fn new(password: Password) -> Self {
        Self {
            alias: None,
            organization: None,
            role: None,
            password,
            floor_priority: None,
            auto_affiliate: Vec::new(),
            max_affiliations: 200,
            max_radios: 16,
            hide_identity: false,
            max_talkers: 2,
            alert_group: None,
            private_modes: vec![AnswerMode::Automatic, AnswerMode::Manual],
            may_call: None,
            takes_private_calls: true,
            hide_refusals: false,
            private_hang_time: Some(Duration::from_secs(30)),
            private_on_override: OnOverride::Revoke,
            private_max_duration: None,
        }
    }
}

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
#[derive(Clone, Debug, Default)]
pub struct Membership {
    pub receive_only: bool,
    /// Replaces the user's own role in this group.
    pub role: Option<RoleId>,
    /// Replaces the group's `dual_hears`.
    pub hears: Option<Hears>,
}

#[derive(Clone, Debug)]
pub struct Group {
    pub alias: Option<String>,
    pub organization: Option<OrganizationId>,
    pub mode: GroupMode,
    pub number: Option<String>,
    pub members: BTreeMap<UserId, Membership>,
    /// A disabled group takes no affiliation and no call.
    pub disabled: bool,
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
    pub fn new(mode: GroupMode) -> Self {
        Self {
            alias: None,
            organization: None,
            mode,
            number: None,
            members: BTreeMap::new(),
            disabled: false,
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
