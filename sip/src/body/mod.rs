//! Message bodies. They are read by local name and in any order, since real radios break the schemas.

mod affiliation;
mod aliases;
mod conference;
mod extension;
mod group_affiliation;
mod info;
mod location;
mod mbms;
pub(crate) mod multipart;
mod off_network;
mod referral;
mod regroup;
mod resource_list;
mod settings;
mod xcap_diff;
pub mod xml;

use bytes::Bytes;

pub use affiliation::{Affiliations, ClientAffiliations};
pub use aliases::{AliasState, Aliases};
pub use conference::Conference;
pub use extension::{AlertStyle, CallNotice, Inquiry, Provisions, Report, Restraint, Row, Verb};
pub use group_affiliation::GroupAffiliations;
pub use info::{Ambient, CallBack, CallBackUrgency, Info, ReleaseReason, Remote, SessionType};
pub use location::{Fix, Location, LocationInfo, Reporting};
pub use mbms::{Announcement, ListeningStatus, MBMS_USAGE};
pub use off_network::{OFF_NETWORK_KEY, OffNetwork, OffNetworkGroup, Terms};
pub use referral::Referral;
pub use regroup::Regroup;
pub use resource_list::ResourceList;
pub use settings::{AnswerMode, PocSettings};
pub use xcap_diff::{DocumentChange, GroupKey, XcapDiff};

/// An enum whose values have names on the wire.
macro_rules! named {
    ($(#[$meta:meta])* $name:ident { $($(#[$doc:meta])* $variant:ident = $text:literal,)* }) => {
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum $name { $($(#[$doc])* $variant),* }

        impl $name {
            pub const NAMES: &[(Self, &str)] = &[$((Self::$variant, $text)),*];

            pub fn name(self) -> &'static str {
                Self::NAMES[self as usize].1
            }

            pub fn from_name(name: &str) -> Option<Self> {
                Self::NAMES.iter().find(|(_, known)| *known == name).map(|&(value, _)| value)
            }
        }
    };
}
use named;

pub const SDP: &str = "application/sdp";
pub const MIKEY: &str = "application/mikey";

/// One body, to be sent alone or in a multipart.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Part {
    pub content_type: &'static str,
    pub body: Bytes,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("bad {root} body: {cause}")]
pub struct BodyError {
    root: &'static str,
    cause: String,
}
