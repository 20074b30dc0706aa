//! What the participating role, which serves users, and the controlling role, which owns calls, tell each other.

use std::sync::Arc;

use floor::{CallType, Urgency};
use media::Codec;
use sip::SessionId;
use sip::body::{CallNotice, Location, SessionType};
use sip::mcptt::{Commencement, Warning};
use sip::sdp::Format;

use crate::fleet::{GroupId, GroupMode, UserId};
use crate::{CallId, PlaneIndex};

slotmap::new_key_type! {
    /// One sign-in of one user.
    pub(crate) struct RadioId;
    /// Pairs an `Up::Change` with its `Down::Verdict`.
    pub(crate) struct Ticket;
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
    PrivateCall(PrivateRequest),
    /// A private call's caller gave up before the answer.
    Cancelled {
        session: SessionId,
    },
    Ringing {
        call: CallId,
    },
    Change {
        ticket: Ticket,
        radio: RadioId,
        user: UserId,
        group: GroupId,
        change: Change,
    },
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
        /// What a private call's caller is told.
        refusal: Option<Refusal>,
    },
}

#[derive(Debug)]
pub(crate) struct CallRequest {
    pub session: SessionId,
    pub radio: RadioId,
    pub user: UserId,
    pub target: Target,
    pub session_type: Option<SessionType>,
    pub change: Change,
    pub broadcast: bool,
    pub formats: Vec<(Codec, Format)>,
    /// Whether the user's limit leaves room for an implicit affiliation.
    pub may_affiliate: bool,
}

/// A private call that the participating role has permitted.
#[derive(Debug)]
pub(crate) struct PrivateRequest {
    pub session: SessionId,
    pub radio: RadioId,
    pub user: UserId,
    pub callees: Vec<RadioId>,
    pub call_type: CallType,
    pub private: Private,
    pub codec: Codec,
    pub format: Format,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Private {
    pub commencement: Commencement,
    pub first_to_answer: bool,
    /// Without floor control.
    pub duplex: bool,
}

#[derive(Clone, Debug)]
pub(crate) enum Scope {
    Group(GroupId, GroupMode),
    Private(Private),
}

/// What a user asks of a group's emergency state and alerts. The default asks nothing.
#[derive(Clone, Debug, Default)]
pub(crate) struct Change {
    pub raise: Urgency,
    pub cancel: Option<Urgency>,
    pub alert: Option<bool>,
    /// Whose alert is cancelled, if not the user's own.
    pub alerter: Option<UserId>,
    pub location: Option<Location>,
    /// The user is in the emergency state, which entitles them to an emergency call.
    pub is_in_emergency: bool,
    /// The radio did not ask for it, and so must be told like any other.
    pub is_unasked: bool,
}

/// What members are told.
#[derive(Debug)]
pub(crate) enum Notice {
    /// `by` is `None` for a timeout.
    Urgency {
        group: GroupId,
        was: Urgency,
        is: Urgency,
        by: Option<UserId>,
    },
    Alert {
        group: GroupId,
        alerter: UserId,
        by: UserId,
        active: bool,
        location: Option<Location>,
    },
    /// To the sender of an alert, or of its cancellation.
    Receipt {
        group: GroupId,
        active: bool,
    },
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
    Admit {
        session: SessionId,
        call: Arc<CallInfo>,
        admission: Admission,
    },
    Refuse {
        session: SessionId,
        refusal: Refusal,
    },
    Invite {
        radio: RadioId,
        call: Arc<CallInfo>,
        from_start: bool,
    },
    Release {
        radio: RadioId,
        call: CallId,
    },
    Ring {
        session: SessionId,
        call: CallId,
    },
    Tell {
        radio: RadioId,
        call: CallId,
        notice: CallNotice,
    },
    Verdict {
        ticket: Ticket,
        verdict: Result<(), Refusal>,
    },
    /// To a radio that has a leg in the call.
    Update {
        radio: RadioId,
        call: CallId,
        notice: Arc<Notice>,
    },
    Notify {
        radio: RadioId,
        notice: Arc<Notice>,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Admission {
    /// A new call. `alone` if nobody is invited to it.
    Starts {
        alone: bool,
    },
    Joins,
    Rejoins,
    /// This radio answered a private call.
    Answered(RadioId),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Refusal {
    ByCallee {
        status: u16,
        warning: Option<String>,
    },
    Warning(Warning),
    /// §6.3.3.1.14.
    NotEntitled(Urgency),
    MayNotCancel(Urgency),
    MayNotAlert,
    MayNotCancelAlert,
    MayNotBroadcast,
    NoCommonCodec,
}

impl From<Warning> for Refusal {
    fn from(warning: Warning) -> Self {
        Self::Warning(warning)
    }
}

/// What every leg of a call needs to know.
#[derive(Clone, Debug)]
pub(crate) struct CallInfo {
    pub id: CallId,
    pub scope: Scope,
    pub caller: UserId,
    /// As of the time when this was sent.
    pub call_type: CallType,
    pub raised_by: Option<UserId>,
    pub plane: PlaneIndex,
    pub codec: Codec,
    /// The caller's parameters, which members are offered.
    pub format: Format,
}

impl CallInfo {
    pub(crate) fn group(&self) -> Option<&GroupId> {
        if let Scope::Group(group, _) = &self.scope { Some(group) } else { None }
    }

    pub(crate) fn session_type(&self) -> SessionType {
        match self.scope {
            Scope::Group(_, GroupMode::Prearranged) => SessionType::Prearranged,
            Scope::Group(_, GroupMode::Chat) => SessionType::Chat,
            Scope::Private(Private { first_to_answer: true, .. }) => SessionType::FirstToAnswer,
            Scope::Private(_) => SessionType::Private,
        }
    }

    /// Only an urgent call reaches out to the members of a chat (§10.1.2.4.1).
    pub(crate) fn invites_members(&self) -> bool {
        self.session_type() == SessionType::Prearranged || self.call_type.urgency > Urgency::Normal
    }
}
