//! Which node owns each group. A lease is claimed in NATS, or handed over by its holder, and the higher one holds.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use super::peers::Standing;
use super::{Cluster, NodeId, Said};
use crate::fleet::GroupId;
use crate::{Service, Shared};

/// Another node's call is acted on only after this long, in which a lease that explains it can arrive.
const SETTLE: Duration = Duration::from_millis(250);

#[derive(Clone, Copy, Debug, Deserialize, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub struct Lease {
    pub fence: u64,
    pub node: NodeId,
}

/// A lease for the driver to put into NATS, by compare-and-set.
#[derive(Clone, Debug)]
pub struct Bid {
    pub group: GroupId,
    pub lease: Lease,
    /// It holds only once NATS has it.
    is_claim: bool,
}

impl Bid {
    /// Of two claims with one fence, the first wins.
    pub fn beats(&self, stored: Lease) -> bool {
        if self.is_claim { stored.fence < self.lease.fence } else { stored < self.lease }
    }
}

#[derive(Default)]
pub(super) struct Leases {
    /// Each with whether NATS has it.
    held: BTreeMap<GroupId, (Lease, bool)>,
    counts: BTreeMap<NodeId, usize>,
    due: BTreeSet<GroupId>,
    later: VecDeque<(Instant, GroupId)>,
    bidding: BTreeSet<GroupId>,
}

impl Leases {
    pub(super) fn of(&self, group: &(impl std::borrow::Borrow<str> + ?Sized)) -> Option<Lease> {
        self.held.get(group.borrow()).map(|&(lease, _)| lease)
    }

    pub(super) fn all(&self) -> Vec<(GroupId, Lease)> {
        self.held.iter().map(|(group, &(lease, _))| (group.clone(), lease)).collect()
    }

    pub(super) fn holders(&self) -> impl Iterator<Item = NodeId> {
        self.counts.iter().filter(|(_, count)| **count > 0).map(|(&node, _)| node)
    }

    pub(super) fn learn(&mut self, group: GroupId, lease: Lease) {
        if self.of(&group) < Some(lease) {
            self.forget(group.as_str());
            *self.counts.entry(lease.node).or_default() += 1;
            self.held.insert(group.clone(), (lease, false));
            self.review(group);
        }
    }

    pub(super) fn learn_stored(&mut self, group: GroupId, lease: Lease) {
        self.learn(group.clone(), lease);
        self.held.entry(group).and_modify(|(own, is_stored)| *is_stored |= *own == lease);
    }

    pub(super) fn forget(&mut self, group: &str) {
        if let Some((lease, _)) = self.held.remove(group) {
            self.counts.entry(lease.node).and_modify(|count| *count -= 1);
        }
    }

    pub(super) fn forget_stored(&mut self) {
        self.held.values_mut().for_each(|(_, is_stored)| *is_stored = false);
    }

    pub(super) fn review(&mut self, group: GroupId) {
        self.due.insert(group);
    }

    pub(super) fn review_soon(&mut self, now: Instant, group: GroupId) {
        self.later.push_back((now + SETTLE, group));
    }

    pub(super) fn take_due(&mut self, now: Instant) {
        while let Some((_, group)) = self.later.pop_front_if(|(at, _)| *at <= now) {
            self.review(group);
        }
    }
}

impl Cluster {
    /// Its owner. Being heard comes first, so another node stands in for one that is out of reach.
    pub(super) fn server(&self, group: &GroupId) -> NodeId {
        let owner = self.leases.of(group).map(|lease| lease.node).filter(|&node| self.peers.is_in_service(node));
        owner.unwrap_or_else(|| self.peers.best(group.as_str()))
    }

    fn bid(&self, group: &GroupId) -> Option<Bid> {
        let (own, held) = (self.node(), self.leases.held.get(group).copied());
        let is_free = held.is_none_or(|(lease, _)| self.peers.standing(lease.node) == Standing::Lapsed);
        let fence = held.map_or(0, |(lease, _)| lease.fence);
        let (lease, is_claim) = match held {
            Some((lease, false)) if lease.node == own => (lease, false),
            _ if is_free && self.peers.heir(group.as_str()) == Some(own) => {
                (Lease { fence: fence + 1, node: own }, true)
            }
            _ => return None,
        };
        Some(Bid { group: group.clone(), lease, is_claim })
    }
}

impl Shared {
    /// Whether the group's calls and timers run on this node.
    pub(crate) fn serves(&self, group: &GroupId) -> bool {
        self.cluster.as_ref().is_none_or(|cluster| cluster.server(group) == cluster.node())
    }
}

impl Service {
    /// Each is good for a moment only. Whatever comes of them, the driver then calls `bid_again`.
    pub fn take_bids(&mut self, now: Instant, most: usize) -> Vec<Bid> {
        self.shared.advance(now);
        self.follow_peers();
        self.tend();
        let Some(cluster) = &mut self.shared.cluster else { return Vec::new() };
        let mut bids = Vec::new();
        while bids.len() < most
            && let Some(group) = cluster.leases.bidding.pop_first()
        {
            bids.extend(cluster.bid(&group));
        }
        bids
    }

    /// For those of these groups that still need it.
    pub fn bid_again(&mut self, groups: Vec<GroupId>) {
        if let Some(cluster) = &mut self.shared.cluster {
            cluster.leases.bidding.extend(groups);
        }
    }

    pub(crate) fn review_leases(&mut self) {
        let groups = self.shared.fleet.groups.iter().map(|(id, _)| id.clone());
        if let Some(cluster) = &mut self.shared.cluster {
            cluster.leases.due.extend(groups);
        }
    }

    /// Returns whether any group was due.
    pub(super) fn review_due(&mut self) -> bool {
        let due =
            self.shared.cluster.as_mut().map(|cluster| std::mem::take(&mut cluster.leases.due)).unwrap_or_default();
        let mut given = Vec::new();
        for group in &due {
            if self.shared.fleet.groups.contains_key(group) {
                given.extend(self.hand_over(group).map(|lease| (group.clone(), lease)));
                self.follow_lease(group);
            }
        }
        if let Some(cluster) = self.shared.cluster.as_mut().filter(|_| !given.is_empty()) {
            cluster.say(None, Said::Leases(given));
        }
        !due.is_empty()
    }

    /// Returns the new lease, once the group has no call here. A phone's line cannot move, so it holds its group back.
    fn hand_over(&mut self, group: &GroupId) -> Option<Lease> {
        let cluster = self.shared.cluster.as_mut()?;
        if cluster.bid(group).is_some() {
            cluster.leases.bidding.insert(group.clone());
        }
        let (own, standing) = (cluster.node(), cluster.peers.standing(cluster.node()));
        let fence =
            cluster.leases.of(group).filter(|lease| lease.node == own && cluster.peers.is_in_service(own))?.fence;
        let heir = cluster.peers.heir(group.as_str()).filter(|&heir| heir != own)?;
        if standing == Standing::Up && cluster.peers.steady_heir(group.as_str()) != heir {
            return None;
        }
        if standing == Standing::Up && self.controlling.has_lines(group) {
            cluster.leases.review_soon(self.shared.now, group.clone());
            return None;
        } else if self.controlling.retire(&mut self.shared, group) {
            return None;
        }
        let lease = Lease { fence: fence + 1, node: heir };
        self.shared.cluster.as_mut()?.leases.learn(group.clone(), lease);
        Some(lease)
    }
}
