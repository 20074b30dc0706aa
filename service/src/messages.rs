//! What the participating role, which serves users, and the controlling role, which owns calls, tell each other.

use std::sync::Arc;

use floor::Urgency;
use media::Codec;
use sip::SessionId;
use sip::body::SessionType;
use sip::mcptt::Warning;
use sip::sdp::Format;

use crate::fleet::{GroupId, GroupMode, UserId};
use crate::{CallId, PlaneIndex};

slotmap::new_key_type! {
    /// One sign-in of one user.
    pub(crate) struct RadioId;
}

/// From the participating role.
#[derive(Debug)]
pub(crate) enum Up {
    Affiliated {
        group: GroupId,
        radio: RadioId,
    },
    Deaffiliated {
        group: GroupId,
        radio: RadioId,
    },
    /// The radio is back in coverage, or has become free.
    Available {
        group: GroupId,
        radio: RadioId,
    },
    Call(CallRequest),
    /// The radio's media is set up, after `Down::Admit` or `Down::Invite`.
    Entered {
        call: CallId,
        radio: RadioId,
    },
    /// The radio's leg is gone, and not through `Down::Release`.
    Departed {
        call: CallId,
        radio: RadioId,
        reason: Departure,
    },
}

#[derive(Debug)]
pub(crate) struct CallRequest {
    pub session: SessionId,
    pub radio: RadioId,
    pub user: UserId,
    pub target: Target,
    pub session_type: Option<SessionType>,
    pub urgency: Urgency,
    pub formats: Vec<(Codec, Format)>,
    /// Whether the user's limit leaves room for an implicit affiliation.
    pub may_affiliate: bool,
}

#[derive(Debug)]
pub(crate) enum Target {
    Group(GroupId),
    /// A re-join, by session identity.
    Call(CallId),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Departure {
    /// It hung up or declined, and is left alone.
    Chose,
    /// It was busy or silent, and is tried again.
    Unavailable,
    /// It cannot take this call as it is, and is tried again when it signs in anew.
    Unable,
}

/// From the controlling role.
#[derive(Debug)]
pub(crate) enum Down {
    Admit { session: SessionId, call: Arc<CallInfo>, admission: Admission },
    Refuse { session: SessionId, refusal: Refusal },
    Invite { radio: RadioId, call: Arc<CallInfo>, from_start: bool },
    Release { radio: RadioId, call: CallId },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Admission {
    /// A new call. `alone` if nobody is invited to it.
    Starts {
        alone: bool,
    },
    Joins,
    Rejoins,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Refusal {
    Warning(Warning),
    /// §6.3.3.1.14.
    NotEntitled(Urgency),
    NoCommonCodec,
}

impl From<Warning> for Refusal {
    fn from(warning: Warning) -> Self {
        Self::Warning(warning)
    }
}

/// What every leg of a call needs to know.
#[derive(Debug)]
pub(crate) struct CallInfo {
    pub id: CallId,
    pub group: GroupId,
    pub mode: GroupMode,
    pub caller: UserId,
    pub urgency: Urgency,
    pub plane: PlaneIndex,
    pub codec: Codec,
    /// The caller's parameters, which members are offered.
    pub format: Format,
}
