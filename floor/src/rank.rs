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
    pub fn indicator(self) -> Indicator {
        match self {
            Self::Normal => Indicator::NORMAL,
            Self::ImminentPeril => Indicator::IMMINENT_PERIL,
            Self::Emergency => Indicator::EMERGENCY,
        }
    }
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
        Rank { urgency, priority }
    }

    /// A higher type always overrides. Within a type it takes a higher priority and the right.
    pub fn overrides(&self, request: Rank, holder: Rank) -> bool {
        request.urgency > holder.urgency || (self.may_override && request > holder)
    }
}
