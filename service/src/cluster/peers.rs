//! Which nodes there are, as this one sees them, and which is best for a user or a group.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use super::NodeId;

/// A new node waits this long at most for its links and for an edge.
const LONGEST_START: Duration = Duration::from_secs(3);

/// So many times the patience: how long a node must have been up before groups move to it unforced.
const STEADY: u32 = 3;
/// TCP can deliver what a partition has held up this long after its end.
const AFTERMATH: Duration = Duration::from_secs(120);

/// What a node says of itself.
#[derive(Clone, Copy, Debug, Default, Deserialize, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Phase {
    #[default]
    Starting,
    Up,
    Draining,
    Stopped,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Standing {
    Up,
    Draining,
    /// It may well be serving its groups.
    Unreachable,
    /// Most nodes are here, and it is not. NATS cannot confirm that.
    Missing,
    /// It has not renewed its leases while this node has.
    Lapsed,
}

struct Peer {
    has_link: bool,
    /// As it has said on this link.
    phase: Phase,
    has_stopped: bool,
    heard_at: Instant,
    /// Its latest sign, by link or by NATS, of being in service.
    served_at: Instant,
    standing: Standing,
    /// Since when it has had that.
    since: Instant,
    is_steady: bool,
}

pub(super) struct Peers {
    pub own: NodeId,
    pub phase: Phase,
    pub patience: Duration,
    all: BTreeMap<NodeId, Peer>,
    started: Instant,
    /// The first and the latest of an unbroken run of this node's own beats.
    renewals: Option<(Instant, Instant)>,
    /// The same for the surveys that have found most nodes here.
    majority: Option<(Instant, Instant)>,
    /// As of the last survey: the phase, and whether the beats go on.
    surveyed: (Phase, bool),
}

/// Rendezvous hashing, so that a new node takes only its share. All versions must agree on it.
fn score(subject: &str, node: NodeId) -> u64 {
    let folded = subject
        .bytes()
        .fold(0xcbf2_9ce4_8422_2325_u64, |hash, byte| (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3));
    let stir = |hash: u64| (hash ^ hash >> 32).wrapping_mul(0xd6e8_feb8_6659_fd93);
    stir(stir(stir(folded) ^ u64::from(node)))
}

impl Peers {
    pub(super) fn new(now: Instant, own: NodeId, patience: Duration) -> Self {
        let (phase, all, renewals, majority, surveyed) = Default::default();
        Self { own, phase, patience, all, started: now, renewals, majority, surveyed }
    }

    /// Returns how long it has been silent.
    pub(super) fn set_link(&mut self, now: Instant, node: NodeId, is_up: bool) -> Duration {
        let peer = self.peer(now, node);
        (peer.has_link, peer.phase) = (is_up, Phase::Starting);
        now - peer.heard_at
    }

    pub(super) fn hear(&mut self, now: Instant, node: NodeId, phase: Phase) {
        let peer = self.peer(now, node);
        (peer.phase, peer.heard_at) = (phase, now);
        peer.note(now, phase);
    }

    pub(super) fn renew(&mut self, now: Instant, node: NodeId, phase: Phase) {
        if node == self.own {
            self.renewals = self.prolong(self.renewals, now);
        } else {
            self.peer(now, node).note(now, phase);
        }
    }

    /// Whether a starting node can now take groups.
    pub(super) fn is_ready(&self, now: Instant, has_edge: bool) -> bool {
        let is_settled = |peer: &Peer| peer.has_link || peer.has_stopped || peer.standing != Standing::Unreachable;
        self.phase == Phase::Starting
            && (has_edge && self.all.values().all(is_settled) || self.started + LONGEST_START <= now)
    }

    /// Returns whether anything has changed that leases depend on.
    pub(super) fn survey(&mut self, now: Instant, holders: impl Iterator<Item = NodeId>) -> bool {
        let mut absent = 0;
        for node in Vec::from_iter(holders.filter(|&node| node != self.own)) {
            absent += usize::from(!self.peer(now, node).is_here());
        }
        let here = 1 + self.all.values().filter(|peer| peer.is_here()).count();
        self.majority = self.prolong(self.majority, now).filter(|_| here > absent);
        let (is_renewing, has_majority) = (self.has_lasted(self.renewals, now), self.has_lasted(self.majority, now));
        let mut has_changed = std::mem::replace(&mut self.surveyed, (self.phase, is_renewing)) != self.surveyed;
        for peer in self.all.values_mut() {
            let standing = match peer.phase {
                Phase::Up if peer.has_link => Standing::Up,
                Phase::Draining if peer.has_link => Standing::Draining,
                _ if now < peer.served_at + self.patience => Standing::Unreachable,
                _ if is_renewing => Standing::Lapsed,
                _ if has_majority => Standing::Missing,
                _ => Standing::Unreachable,
            };
            if std::mem::replace(&mut peer.standing, standing) != standing {
                (peer.since, has_changed) = (now, true);
            }
            let is_steady = standing == Standing::Up && peer.since + STEADY * self.patience <= now;
            has_changed |= std::mem::replace(&mut peer.is_steady, is_steady) != is_steady;
        }
        has_changed
    }

    pub(super) fn standing(&self, node: NodeId) -> Standing {
        match self.phase {
            _ if node != self.own => self.all.get(&node).map_or(Standing::Unreachable, |peer| peer.standing),
            Phase::Up => Standing::Up,
            Phase::Draining | Phase::Stopped => Standing::Draining,
            Phase::Starting => Standing::Unreachable,
        }
    }

    pub(super) fn is_in_service(&self, node: NodeId) -> bool {
        matches!(self.standing(node), Standing::Up | Standing::Draining)
    }

    /// Another node, which this one can talk to.
    pub(super) fn is_linked(&self, node: NodeId) -> bool {
        self.all.get(&node).is_some_and(|peer| peer.has_link)
    }

    /// Among those that are up.
    pub(super) fn heir(&self, subject: &str) -> Option<NodeId> {
        self.nodes().filter(|&node| self.standing(node) == Standing::Up).max_by_key(|&node| score(subject, node))
    }

    /// Among this node and those that have been up for a while.
    pub(super) fn steady_heir(&self, subject: &str) -> NodeId {
        let steady = self.all.iter().filter(|(_, peer)| peer.is_steady).map(|(&node, _)| node);
        steady.chain([self.own]).max_by_key(|&node| score(subject, node)).unwrap_or(self.own)
    }

    /// The latest change is that a node has come.
    pub(super) fn has_just_healed(&self, now: Instant) -> bool {
        let latest = self.all.values().max_by_key(|peer| peer.since);
        latest.is_some_and(|peer| peer.standing == Standing::Up && now < peer.since + AFTERMATH)
    }

    pub(super) fn best(&self, subject: &str) -> NodeId {
        let draining =
            || self.nodes().filter(|&node| self.is_in_service(node)).max_by_key(|&node| score(subject, node));
        self.heir(subject).or_else(draining).unwrap_or(self.own)
    }

    /// Whether NATS takes this node's beats.
    pub(super) fn is_renewing(&self, now: Instant) -> bool {
        self.renewals.is_some_and(|(_, latest)| now < latest + self.patience)
    }

    /// Each that has not stopped, with its state in the API's words.
    pub(super) fn states(&self) -> BTreeMap<NodeId, &'static str> {
        let is_starting = |node| self.all.get(&node).is_none_or(|peer| peer.has_link);
        let state = |node| match self.standing(node) {
            Standing::Up => "up",
            Standing::Draining => "draining",
            _ if is_starting(node) => "starting",
            Standing::Unreachable | Standing::Missing => "unreachable",
            Standing::Lapsed => "lapsed",
        };
        let has_left = |node: &NodeId| self.all.get(node).is_some_and(|peer| peer.has_stopped && !peer.has_link);
        self.nodes().filter(|node| !has_left(node)).map(|node| (node, state(node))).collect()
    }

    fn nodes(&self) -> impl Iterator<Item = NodeId> {
        self.all.keys().copied().chain([self.own])
    }

    /// A gap in which another node's signs could have been missed starts a new run.
    fn prolong(&self, run: Option<(Instant, Instant)>, now: Instant) -> Option<(Instant, Instant)> {
        Some((run.filter(|&(_, latest)| now < latest + self.patience / 2).map_or(now, |(first, _)| first), now))
    }

    fn has_lasted(&self, run: Option<(Instant, Instant)>, now: Instant) -> bool {
        run.is_some_and(|(first, latest)| first + self.patience <= now && now < latest + self.patience / 2)
    }

    fn peer(&mut self, now: Instant, node: NodeId) -> &mut Peer {
        self.all.entry(node).or_insert(Peer {
            has_link: false,
            phase: Phase::Starting,
            has_stopped: false,
            heard_at: now,
            served_at: now,
            standing: Standing::Unreachable,
            since: now,
            is_steady: false,
        })
    }
}

impl Peer {
    fn is_here(&self) -> bool {
        self.has_link && self.phase != Phase::Starting
    }

    fn note(&mut self, now: Instant, phase: Phase) {
        self.has_stopped = phase == Phase::Stopped;
        if matches!(phase, Phase::Up | Phase::Draining) {
            self.served_at = now;
        }
    }
}
