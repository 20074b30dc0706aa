//! How floor requests compare (TS 22.179 §6.2.3.3.1).

use crate::Indicator;

/// The type of a request, lowest first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Urgency {
    #[default]
    Normal,
    ImminentPeril,
    Emergency,
}

impl Urgency {
    pub fn name(self) -> &'static str {
        match self {
            Self::Normal => "normal",
            Self::ImminentPeril => "imminent-peril",
            Self::Emergency => "emergency",
        }
    }

    /// From the two indicators of call control (TS 24.379 annex F.1).
    pub fn from_flags(emergency: Option<bool>, imminent_peril: Option<bool>) -> Self {
        match (emergency, imminent_peril) {
            (Some(true), _) => Self::Emergency,
            (_, Some(true)) => Self::ImminentPeril,
            _ => Self::Normal,
        }
    }

    /// `Some(true)` if it is `wanted`, and otherwise no indicator.
    pub fn flag(self, wanted: Self) -> Option<bool> {
        (self == wanted).then_some(true)
    }

    /// Its Resource-Priority (RFC 8101).
    pub fn resource_priority(self) -> &'static str {
        match self {
            Self::Normal => "mcpttp.0",
            Self::ImminentPeril => "mcpttp.8",
            Self::Emergency => "mcpttp.15",
        }
    }

    pub fn indicator(self) -> Indicator {
        match self {
            Self::Normal => Indicator::NORMAL,
            Self::ImminentPeril => Indicator::IMMINENT_PERIL,
            Self::Emergency => Indicator::EMERGENCY,
        }
    }
}

/// The type of a call, which can change while it runs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct CallType {
    /// Silence never ends an urgent call.
    pub urgency: Urgency,
    /// One talkburst by the originator, and no replies except by override.
    pub broadcast: bool,
}

impl CallType {
    pub fn from_indicator(indicator: Indicator) -> Self {
        let flag = |bit| Some(indicator.has(bit));
        Self {
            urgency: Urgency::from_flags(flag(Indicator::EMERGENCY), flag(Indicator::IMMINENT_PERIL)),
            broadcast: indicator.has(Indicator::BROADCAST),
        }
    }

    pub fn indicator(self) -> Indicator {
        if self.broadcast { Indicator::BROADCAST } else { self.urgency.indicator() }
    }
}

/// Which of two talkers a listener gets (TS 22.179 §6.2.3.3.3). A talker always hears who overrides it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Hears {
    #[default]
    Both,
    Overriding,
    Overridden,
}

impl Hears {
    pub const NAMES: &[(Self, &str)] =
        &[(Self::Both, "both"), (Self::Overriding, "overriding"), (Self::Overridden, "overridden")];
}

/// Orders requests: by type first, then by priority.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Rank {
    pub urgency: Urgency,
    pub priority: u8,
}

/// What an administrator lets a participant claim in one call.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Standing {
    pub priority: u8,
    pub may_talk: bool,
    pub may_override: bool,
    pub may_revoke: bool,
    /// Its system knows no override in this call, in either direction (TS 22.179 §6.18.2.2).
    pub lacks_override: bool,
    /// It started the call, which matters in a broadcast.
    pub is_originator: bool,
    /// The type that its requests have at least, while its user is in an emergency.
    pub urgency: Urgency,
    pub may_claim_emergency: bool,
    pub may_claim_imminent_peril: bool,
}

impl Standing {
    /// The rank of a request. A message can lower it, and never raise it above the standing.
    pub fn rank(&self, priority: u8, indicator: Indicator) -> Rank {
        let urgency = if self.may_claim_emergency && indicator.has(Indicator::EMERGENCY) {
            Urgency::Emergency
        } else if self.may_claim_imminent_peril && indicator.has(Indicator::IMMINENT_PERIL) {
            Urgency::ImminentPeril
        } else {
            Urgency::Normal
        };
        let priority = match priority {
            0 => self.priority,
            asked => asked.min(self.priority),
        };
        Rank { urgency: urgency.max(self.urgency), priority }
    }

    /// A higher type always overrides. Within a type it takes a higher priority and the right.
    pub fn overrides(&self, request: Rank, holder: Rank) -> bool {
        request.urgency > holder.urgency || (self.may_override && request > holder)
    }
}
