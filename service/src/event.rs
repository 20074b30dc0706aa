//! The one stream of what happens, for logs and metrics.

use std::fmt;
use std::net::{IpAddr, SocketAddr};

use floor::Urgency;
use media::plane::FloorChange;
use sip::Method;

use crate::fleet::{GroupId, UserId};

/// Random, and part of the call's session identity (§4.5).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct CallId(pub(crate) u64);

impl fmt::Display for CallId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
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
        call: CallId,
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
    /// A broadcast to the group took its place.
    Broadcast,
    Shutdown,
}

/// How much the service holds. All are 0 some time after the last radio has gone.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Gauges {
    pub radios: usize,
    pub affiliations: usize,
    pub subscriptions: usize,
    pub calls: usize,
    pub legs: usize,
    /// Radio addresses that hold media ports.
    pub media_peers: usize,
    /// SIP transactions and sessions.
    pub sip_states: usize,
}
