//! The one stream of what happens, for logs, metrics and the API.

use std::fmt;
use std::net::{IpAddr, SocketAddr};

use floor::Urgency;
use media::plane::FloorChange;
use sip::Method;

use crate::fleet::{AliasId, Area, GroupId, OrganizationId, UserId};

/// What a wait of TS 22.179 §6.16 was for.
#[derive(Clone, Copy, Debug)]
pub enum Wait {
    SetUp,
    LateEntry,
}

/// Random, and part of the call's session identity (§4.5).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct CallId(pub(crate) u64);

impl fmt::Display for CallId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}

impl serde::Serialize for CallId {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Event {
    SignedIn {
        user: UserId,
        from: SocketAddr,
    },
    SignedOut {
        user: UserId,
        reason: SignOut,
    },
    /// `name` is what the peer claimed, cut short. With `braked`, the password was not even checked.
    AuthenticationFailed {
        name: String,
        from: SocketAddr,
        braked: bool,
    },
    /// All the groups of one of the user's radios, after a change.
    Affiliated {
        user: UserId,
        groups: Vec<GroupId>,
    },
    Refused {
        user: UserId,
        method: Method,
        status: u16,
        cause: Option<String>,
    },
    /// A private call has no group, and starts when it is answered.
    CallStarted {
        call: CallId,
        group: Option<GroupId>,
        user: UserId,
    },
    CallEnded {
        call: CallId,
        group: Option<GroupId>,
        caller: UserId,
        reason: CallEnd,
    },
    /// A group's state has changed. `by` is `None` for a timeout.
    Urgency {
        group: GroupId,
        urgency: Urgency,
        by: Option<UserId>,
    },
    /// The alert of `user` was raised or cancelled.
    Alert {
        group: GroupId,
        user: UserId,
        by: UserId,
        active: bool,
    },
    /// `by` has seen to the alert or the emergency of `user`.
    Acknowledged {
        group: GroupId,
        user: UserId,
        by: UserId,
    },
    /// A temporary group was made or removed. `by` is `None` if it has lapsed.
    Regrouped {
        group: GroupId,
        by: Option<UserId>,
        active: bool,
    },
    /// A zone was marked or cleared.
    Hazard {
        zone: Area,
        group: GroupId,
        by: UserId,
        active: bool,
    },
    /// A call waits for capacity.
    CallQueued {
        group: Option<GroupId>,
        user: UserId,
        urgency: Urgency,
    },
    /// This many radios were left out of a call, or removed from it, for lack of room.
    Excluded {
        call: CallId,
        radios: usize,
    },
    /// An attribute of priority was set. `subject` is a user or a group.
    Attribute {
        subject: String,
        name: &'static str,
        value: String,
        by: UserId,
    },
    /// All the functional aliases of a user, after a change.
    Aliases {
        user: UserId,
        aliases: Vec<AliasId>,
    },
    /// An IMS core has stopped answering, or answers again.
    Core {
        address: SocketAddr,
        is_up: bool,
    },
    Joined {
        call: CallId,
        user: UserId,
    },
    Left {
        call: CallId,
        user: UserId,
    },
    /// More legs are behind this NAT than there are port sets, so some may not be told apart.
    PortsShared {
        call: Option<CallId>,
        ip: IpAddr,
    },
    /// An invited member could not be brought into the call.
    NotReached {
        call: CallId,
        user: UserId,
        cause: String,
    },
    Floor {
        call: CallId,
        group: Option<GroupId>,
        user: UserId,
        change: FloorChange,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SignOut {
    Asked,
    Lapsed,
    /// From another radio of the same user.
    Remotely,
    /// Another user signed in on the radio.
    Replaced,
    /// The user was removed, has a new password, or may no longer use the radio.
    Revoked,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CallEnd {
    HangTime,
    TimeLimit,
    InitiatorLeft,
    TooFew,
    EveryoneLeft,
    /// One party ended a private call.
    HungUp,
    /// A broadcast to the group, or to one above it, took its place.
    Broadcast,
    /// A higher call needed its capacity.
    Preempted,
    /// The required members did not acknowledge it.
    Abandoned,
    /// Its group was removed, disabled or patched, or has become another kind of group.
    GroupChanged,
    Shutdown,
    /// Another node of the cluster serves its group now.
    Moved,
}

/// A call that runs, or waits for capacity.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct CallSummary {
    pub group: Option<GroupId>,
    pub caller: UserId,
    /// Whose budget it counts against.
    pub organization: Option<OrganizationId>,
    pub urgency: Urgency,
    /// With 0, it is in the queue.
    pub legs: usize,
    /// The members' radios that it has no room for.
    pub left_out: usize,
}

/// How much the service holds. All are 0 some time after the last radio has gone.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Gauges {
    pub radios: usize,
    pub affiliations: usize,
    pub subscriptions: usize,
    pub calls: usize,
    /// In calls, with those still being invited or waiting for an answer.
    pub legs: usize,
    pub queued_calls: usize,
    pub pre_established: usize,
    /// Phones that have dialled into a group.
    pub phone_lines: usize,
    /// The IMS cores that answer.
    pub cores: usize,
    /// Radio addresses that hold media ports.
    pub media_peers: usize,
    /// SIP transactions and sessions.
    pub sip_states: usize,
}
