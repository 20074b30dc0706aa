//! The fleet: who exists, and who may talk to whom.

mod area;
mod changes;
mod device;
mod group;
mod maps;
mod user;

use std::borrow::Borrow;
use std::collections::BTreeSet;
use std::fmt;
use std::sync::Arc;

pub use floor::FieldSet;
pub use media::plane::Hears;
pub use sip::body::{AlertStyle, AnswerMode, Reporting, Restraint};
pub use sip::mcptt::Commencement;

pub use area::{Audience, Gathering, Place};
pub use changes::Changes;
pub use device::{Device, RadioLimits};
pub use group::{Acknowledgement, Broadcast, BroadcastKind, Group, GroupMode, Membership, OnOverride};
pub use maps::{Groups, Map, Users};
pub use user::{Password, User};

/// The most members that a group can have.
pub const MAX_MEMBERS: usize = 10_000;
/// Stands for a limit that is not set.
pub const UNLIMITED: usize = usize::MAX;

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

        impl From<&$name> for Arc<str> {
            fn from(id: &$name) -> Self {
                id.0.clone()
            }
        }

        impl serde::Serialize for $name {
            fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.serialize_str(&self.0)
            }
        }

        impl<'de> serde::Deserialize<'de> for $name {
            fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                String::deserialize(deserializer).map(|id| Self(id.into()))
            }
        }

        impl From<&str> for $name {
            fn from(id: &str) -> Self {
                Self(id.into())
            }
        }

        impl AsRef<str> for $name {
            fn as_ref(&self) -> &str {
                &self.0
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
id_type!(DeviceId);
id_type!(
/// The user part of a functional alias.
AliasId);
id_type!(
/// The ID of a `Place`, or a name that a dispatch system gives to one.
Area);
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
    pub organizations: Map<OrganizationId, Organization>,
    pub roles: Map<RoleId, Role>,
    pub users: Users,
    pub groups: Groups,
    pub devices: Map<DeviceId, Device>,
    pub aliases: Map<AliasId, FunctionalAlias>,
    pub areas: Map<Area, Place>,
    pub penalties: Penalties,
    /// The groups, by `number`.
    pub numbers: Map<String, GroupId>,
    /// The users, by each of their public identities as `public_identity` spells it.
    pub identities: Map<String, UserId>,
    /// The IDs of users and groups, by their `partner_id`.
    pub partner_ids: Map<String, String>,
}

/// One spelling for all that mean the same SIP or tel URI (RFC 3966 §4; RFC 3261 §19.1.6).
pub fn public_identity(uri: &str) -> Option<String> {
    let uri = sip::syntax::Uri::parse(uri)?;
    let user = uri.user();
    if uri.scheme.eq_ignore_ascii_case("tel") || uri.is_sip() && uri.param("user") == Some("phone") {
        let number = user.split(';').next()?.replace(['-', '.', '(', ')'], "");
        let digits = number.strip_prefix('+').unwrap_or(&number);
        return (!digits.is_empty() && digits.bytes().all(|byte| byte.is_ascii_digit()))
            .then(|| format!("tel:{number}"));
    }
    (uri.is_sip() && !user.is_empty()).then(|| format!("sip:{user}@{}", uri.host.to_lowercase()))
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Organization {
    pub name: String,
    /// Whose administrators manage it too (TS 22.179 §5.17.2).
    pub parent: Option<OrganizationId>,
    pub call_priority: u8,
    /// With none, everywhere.
    pub jurisdiction: BTreeSet<Area>,
    /// For its groups' calls, and its users' private calls.
    pub budget: Budget,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Budget {
    pub calls: usize,
    pub legs: usize,
}

/// The points of priority that each of these costs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Penalties {
    pub off_duty: u8,
    pub outside_hours: u8,
    pub outside_jurisdiction: u8,
}

impl Default for Penalties {
    fn default() -> Self {
        Self { off_duty: 20, outside_hours: 10, outside_jurisdiction: 10 }
    }
}

/// A part of each day, in minutes after midnight. It can span midnight.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Hours {
    pub from: u16,
    pub until: u16,
}

impl Hours {
    pub(crate) fn contain(self, minute: u16) -> bool {
        if self.from < self.until {
            (self.from..self.until).contains(&minute)
        } else {
            !(self.until..self.from).contains(&minute)
        }
    }
}

/// A role that a user takes for a time, such as the driver of one train.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct FunctionalAlias {
    /// Who may take it.
    pub users: BTreeSet<UserId>,
    pub max_holders: usize,
    /// Whether one of them may relieve its longest holder.
    pub take_over: bool,
}

/// A participant type (TS 22.179 §6.2.3.3.1).
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Role {
    pub floor_priority: u8,
    pub call_priority: u8,
    pub allow: BTreeSet<Right>,
    /// The highest `call_priority` that its holders can give a temporary group.
    pub max_regroup_priority: u8,
    pub reporting: Reporting,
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
    CallBack,
    HideRefusals,
    SeeGroups,
    SeePresence,
    SetPriority,
    Preempt,
    TopOfQueue,
    Acknowledge,
    History,
    Locate,
    RestrictLocation,
    Regroup,
    SystemCall,
    MarkHazard,
    ChangeGroups,
    DiscreetListen,
    AmbientListen,
    AmbientSend,
    RemoteCall,
    OffNetwork,
    OffNetworkSwitch,
    Relay,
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
        (Self::CallBack, "call-back"),
        (Self::HideRefusals, "hide-refusals"),
        (Self::SeeGroups, "see-groups"),
        (Self::SeePresence, "see-presence"),
        (Self::SetPriority, "set-priority"),
        (Self::Preempt, "pre-empt"),
        (Self::TopOfQueue, "top-of-queue"),
        (Self::Acknowledge, "acknowledge-emergency"),
        (Self::History, "history"),
        (Self::Locate, "locate"),
        (Self::RestrictLocation, "restrict-location"),
        (Self::Regroup, "regroup"),
        (Self::SystemCall, "system-call"),
        (Self::MarkHazard, "mark-hazard"),
        (Self::ChangeGroups, "change-groups"),
        (Self::DiscreetListen, "discreet-listen"),
        (Self::AmbientListen, "ambient-listen"),
        (Self::AmbientSend, "ambient-send"),
        (Self::RemoteCall, "remote-call"),
        (Self::OffNetwork, "off-network"),
        (Self::OffNetworkSwitch, "off-network-switch"),
        (Self::Relay, "relay"),
    ];
}
