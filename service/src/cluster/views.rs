//! The cluster, as an administrator sees it.

use std::time::Instant;

use serde::Serialize;

use super::NodeId;
use crate::Service;
use crate::fleet::GroupId;

#[derive(Debug, Serialize)]
pub struct ClusterView {
    pub node: NodeId,
    pub nats_up: bool,
    pub nodes: Vec<NodeView>,
}

#[derive(Debug, Serialize)]
pub struct NodeView {
    pub node: NodeId,
    pub state: &'static str,
    pub groups: usize,
}

#[derive(Debug, Serialize)]
pub struct LeaseView {
    pub group: GroupId,
    pub node: NodeId,
    pub fence: u64,
}

impl Service {
    /// `None` for a single server.
    pub fn cluster_view(&self, now: Instant) -> Option<ClusterView> {
        let (cluster, leases) = (self.shared.cluster.as_ref()?, self.lease_views());
        let view = |(node, state)| NodeView { node, state, groups: leases.iter().filter(|it| it.node == node).count() };
        let nodes = cluster.peers.states().into_iter().map(view).collect();
        Some(ClusterView { node: cluster.node(), nats_up: cluster.peers.is_renewing(now), nodes })
    }

    /// In the order of their groups.
    pub fn lease_views(&self) -> Vec<LeaseView> {
        let all = self.shared.cluster.iter().flat_map(|cluster| cluster.leases.all());
        let known = all.filter(|(group, _)| self.shared.fleet.groups.contains_key(group));
        known.map(|(group, lease)| LeaseView { group, node: lease.node, fence: lease.fence }).collect()
    }

    /// The other node that runs a group's call, and so knows who talks in it.
    pub fn node_of_call(&self, group: &GroupId) -> Option<NodeId> {
        self.shared.cluster.as_ref().filter(|_| self.controlling.call_of(group).is_none())?.node_of_call(group)
    }

    /// While it drains: whether another node is up to take its groups.
    pub fn has_heir(&self) -> bool {
        self.shared.has_heir()
    }
}

impl crate::Shared {
    pub(crate) fn has_heir(&self) -> bool {
        self.cluster.as_ref().is_some_and(|cluster| cluster.peers.heir("").is_some_and(|heir| heir != cluster.node()))
    }
}
