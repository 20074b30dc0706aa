//! What the participating role, which serves users, and the controlling role, which owns calls, tell each other.

use std::sync::Arc;

use floor::{CallType, Urgency};
use media::Codec;
use sip::SessionId;
use sip::body::{Ambient, CallNotice, Conference, Inquiry, Location, Part, ReleaseReason, Report, SessionType};
use sip::mcptt::{Commencement, Preemption, Warning};
use sip::sdp::Format;

use crate::fleet::{Fleet, GroupId, GroupMode, UserId};
use crate::priority::Case;
use crate::trace::GroupRecord;
use crate::{CallId, Denial, PlaneIndex, Shared};

slotmap::new_key_type! {
    /// One sign-in of one user.
    pub(crate) struct RadioId;
    /// Pairs a question with its `Down::Verdict`.
    pub(crate) struct Ticket;
}

/// From the participating role.
#[derive(Debug)]
pub(crate) enum Up {
    Affiliated {
        group: GroupId,
        radio: RadioId,
        user: UserId,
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
    Call(CallWanted),
    /// A caller gave up before the answer.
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
    /// A private call is upgraded, or its emergency cancelled. That has been permitted.
    ChangePrivate {
        call: CallId,
        radio: RadioId,
        user: UserId,
        urgency: Urgency,
    },
    /// An alert from a radio that proved no identity.
    OpenAlert {
        group: GroupId,
        location: Option<Location>,
    },
    /// A member has entered a hazard zone whose dispatchers are to know.
    Hazard {
        group: GroupId,
        user: UserId,
        hazard: Hazard,
    },
    /// One that only the controlling role can serve. `selected` is the radio's selected group.
    Inquiry {
        ticket: Ticket,
        radio: RadioId,
        user: UserId,
        selected: Option<GroupId>,
        inquiry: Inquiry,
    },
    /// A subscription to a call's participants.
    Watch {
        ticket: Ticket,
        user: UserId,
        call: CallId,
    },
    /// Attributes of priority have changed.
    Reconsider(Subject),
    Granted {
        call: CallId,
        radio: RadioId,
    },
    /// A phone has dialled a group. `Down::Dialled` answers.
    Dial {
        session: SessionId,
        user: UserId,
        group: GroupId,
    },
    /// A phone's line to the group is ready, and is taken into each of its calls; or it has ended.
    Stay {
        group: GroupId,
        radio: RadioId,
        stays: bool,
    },
    /// The plane of the radio's pre-established session, if it has one.
    Prepared {
        radio: RadioId,
        plane: Option<PlaneIndex>,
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
pub(crate) enum Subject {
    User(UserId),
    Group(GroupId),
    Everybody,
}

#[derive(Debug)]
pub(crate) enum CallWanted {
    Group(CallRequest),
    Private(PrivateRequest),
}

impl CallWanted {
    pub(crate) fn session(&self) -> SessionId {
        match self {
            Self::Group(CallRequest { session, .. }) | Self::Private(PrivateRequest { session, .. }) => *session,
        }
    }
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
    /// Whether its audio is encrypted end to end. `None` for a phone, for which the server does that.
    pub is_sealed: Option<bool>,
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
    /// It carries the key of an end-to-end call.
    pub mikey: Option<Arc<[u8]>>,
}

impl PrivateRequest {
    pub(crate) fn case(&self) -> Case<'_> {
        Case { user: &self.user, group: None, urgency: self.call_type.urgency, listener: None }
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Private {
    pub commencement: Commencement,
    pub first_to_answer: bool,
    /// Without floor control.
    pub duplex: bool,
    pub ambient: Option<Ambient>,
}

/// The zone that has raised an alert. Only the group's dispatchers get that, and perhaps the user.
#[derive(Clone, Debug)]
pub(crate) struct Hazard {
    pub name: String,
    pub tells_radio: bool,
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
    /// With the emergency, it names imminent peril too.
    pub cancels_either: bool,
    pub alert: Option<bool>,
    /// Whose alert is cancelled, if not the user's own.
    pub alerter: Option<UserId>,
    pub location: Option<Location>,
    /// A location that only other radios can read, as it came.
    pub sealed_location: Option<Box<Part>>,
    /// The user is in the emergency state, which entitles them to an emergency call.
    pub is_in_emergency: bool,
    /// The radio did not ask for it, and so must be told like any other.
    pub is_unasked: bool,
    /// `raise` only follows from the emergency state, and is no new call for help.
    pub is_implied: bool,
}

impl Change {
    pub(crate) fn cancels(&self, urgency: Urgency) -> bool {
        self.cancel == Some(urgency) || self.cancels_either && urgency == Urgency::ImminentPeril
    }
}

/// What members are told.
#[derive(Debug)]
pub(crate) enum Notice {
    /// There is no room for this radio in the group's call.
    LeftOut {
        group: GroupId,
    },
    Report(Report),
    /// `by` is `None` for a timeout, and `group` in a private call.
    Urgency {
        group: Option<GroupId>,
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
        sealed_location: Option<Box<Part>>,
        hazard: Option<Hazard>,
    },
    /// To the sender of an alert, or of its cancellation.
    Receipt {
        group: GroupId,
        active: bool,
    },
}

impl Notice {
    pub(crate) fn hazard(&self) -> Option<&Hazard> {
        if let Self::Alert { hazard, .. } = self { hazard.as_ref() } else { None }
    }

    pub(crate) fn is_for(&self, fleet: &Fleet, user: &UserId) -> bool {
        let Self::Alert { group, alerter, hazard: Some(hazard), .. } = self else { return true };
        if user == alerter { hazard.tells_radio } else { fleet.may_acknowledge(user, group) }
    }

    /// That of an alert in force, unless it is restricted by now.
    pub(crate) fn location(&self, cx: &Shared) -> Option<Location> {
        let Self::Alert { alerter, location, active: true, .. } = self else { return None };
        location.filter(|_| !cx.restricts_location(alerter))
    }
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
    /// It is in higher calls, and is tried again when it becomes free.
    Busy,
    /// Its mobile network has no room for it, and it is tried again.
    Crowded,
    /// It cannot take this call as it is, and is tried again when it signs in anew.
    Unable,
}

/// From the controlling role.
#[derive(Debug)]
pub(crate) enum Down {
    /// Only while calls are traced.
    Began {
        call: Arc<CallInfo>,
        parties: Vec<RadioId>,
        group: Option<Box<GroupRecord>>,
    },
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
        manner: Manner,
    },
    Release {
        radio: RadioId,
        call: CallId,
        preemption: Option<Preemption>,
    },
    /// After all its legs have been released.
    Closed {
        call: CallId,
    },
    /// To a caller who must wait. Without a notice, the callee's radio rings.
    Progress {
        session: SessionId,
        call: Option<CallId>,
        notice: Option<CallNotice>,
    },
    /// Finds out whether the radio is still in the call.
    Probe {
        radio: RadioId,
        call: CallId,
    },
    /// The call's type or priority may have changed.
    Refresh {
        radio: RadioId,
        call: Arc<CallInfo>,
    },
    /// Affiliates a required member for the time of a call, or ends that.
    Summon {
        user: UserId,
        group: GroupId,
        active: bool,
    },
    /// Who is in a call that is watched. `None` when it has ended.
    Participants {
        call: CallId,
        conference: Option<Conference>,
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
    /// Comes before the verdict on a cancellation, if the asker had no part in what it ends.
    ForOthers {
        ticket: Ticket,
    },
    /// A waiting caller's emergency or imminent peril is in force.
    Declared {
        session: SessionId,
        group: GroupId,
    },
    /// Where the group's calls will run, and in which codec.
    Dialled {
        session: SessionId,
        verdict: Result<(PlaneIndex, Codec), Warning>,
    },
    /// Why the leg is about to be released.
    Farewell {
        radio: RadioId,
        call: CallId,
        reason: ReleaseReason,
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

/// How a radio is invited.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Manner {
    /// It hears what was said before it answered.
    pub from_start: bool,
    /// Its user must answer.
    pub rings: bool,
    pub is_retry: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Admission {
    /// A new call. `alone` if nobody is invited to it, and `full` if its size left some out.
    Starts {
        alone: bool,
        full: bool,
    },
    /// A new call that has waited for acknowledgements.
    Acknowledged {
        lacking: usize,
        missing: Vec<UserId>,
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
    NoCapacity,
    Overloaded,
    Stopping,
}

impl From<Denial> for Refusal {
    fn from(Denial { status, cause }: Denial) -> Self {
        Self::ByCallee { status, warning: Some(cause) }
    }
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
    /// It is encrypted end to end, so every radio has exactly `format`.
    pub is_sealed: bool,
    /// The key of such a private call, for the callee.
    pub mikey: Option<Arc<[u8]>>,
}

impl CallInfo {
    pub(crate) fn group(&self) -> Option<&GroupId> {
        if let Scope::Group(group, _) = &self.scope { Some(group) } else { None }
    }

    pub(crate) fn case<'a>(&'a self, listener: Option<&'a UserId>) -> Case<'a> {
        Case { user: &self.caller, group: self.group(), urgency: self.call_type.urgency, listener }
    }

    /// Those that a radio without the call's own can take part in, by transcoding.
    pub(crate) fn other_codecs<'a>(&self, fleet: &'a Fleet) -> impl Iterator<Item = Codec> + use<'a> {
        let (own, allowed) =
            (self.codec, self.group().map_or(&[Codec::AmrWb][..], |group| &fleet.groups[group].codecs));
        allowed[..if self.is_sealed || own.is_vocoder() { 0 } else { allowed.len() }]
            .iter()
            .copied()
            .filter(move |&codec| codec != own)
    }

    pub(crate) fn sealed_format(&self) -> Option<media::Format> {
        let (packing, number) = (media::amr::Packing::new(self.format.is_octet_aligned()), self.format.payload_type);
        self.is_sealed.then_some(media::Format { codec: self.codec, packing, send_type: number, receive_type: number })
    }

    pub(crate) fn session_type(&self) -> SessionType {
        match self.scope {
            Scope::Group(_, GroupMode::Prearranged) => SessionType::Prearranged,
            Scope::Group(_, GroupMode::Chat) => SessionType::Chat,
            Scope::Private(Private { first_to_answer: true, .. }) => SessionType::FirstToAnswer,
            Scope::Private(Private { ambient: Some(_), .. }) => SessionType::Ambient,
            Scope::Private(_) => SessionType::Private,
        }
    }

    pub(crate) fn ambient(&self) -> Option<Ambient> {
        if let Scope::Private(private) = self.scope { private.ambient } else { None }
    }

    /// In ambient listening, whether this is the party who is heard.
    pub(crate) fn is_overheard(&self, user: &UserId) -> bool {
        self.ambient().is_some_and(|ambient| (ambient == Ambient::Local) == (*user == self.caller))
    }

    /// Only an urgent call reaches out to the members of a chat (§10.1.2.4.1).
    pub(crate) fn invites_members(&self) -> bool {
        self.session_type() == SessionType::Prearranged || self.call_type.urgency > Urgency::Normal
    }
}
