//! What another node needs to call a group back, and when it does.

use std::collections::BTreeSet;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::peers::Standing;
use super::{Cluster, Derived, Facts, Key, NodeId, Said};
use crate::fleet::{GroupId, UserId};
use crate::messages::CallInfo;
use crate::{CallEnd, Service, Shared};

/// A stored format. It has no key: a call back makes its own.
#[derive(Debug, Deserialize, Serialize)]
pub(crate) struct CallRecord {
    pub caller: UserId,
    pub broadcast: bool,
    pub format: (u8, String, String),
}

/// No ID starts so.
fn subject(group: &GroupId) -> Arc<str> {
    format!("@{group}").into()
}

fn node_of(key: &Key) -> Option<NodeId> {
    if let Key::Call(node) | Key::Present(node, ..) = key { Some(*node) } else { None }
}

impl Cluster {
    /// The keys of the facts that hold about the group's calls.
    fn traces(&self, group: &GroupId) -> impl Iterator<Item = &Key> + use<'_> {
        self.ledger.facts(&subject(group)).filter(|fact| fact.value.is_some()).map(|fact| &fact.key)
    }

    /// The other node that runs the group's call.
    pub(super) fn node_of_call(&self, group: &GroupId) -> Option<NodeId> {
        self.traces(group).filter_map(node_of).find(|&node| self.peers.is_linked(node))
    }
}

impl Shared {
    pub(crate) fn note_call(&mut self, call: &CallInfo) {
        let Some((cluster, group)) = self.cluster.as_mut().zip(call.group()) else { return };
        cluster.leases.review(group.clone());
        let record = CallRecord {
            caller: call.caller.clone(),
            broadcast: call.call_type.broadcast,
            format: call.format.to_record(),
        };
        let Derived { key, value, .. } = Derived::new(Key::Call(cluster.node()), &record);
        self.state_of_call(group, vec![(key, Some(value))]);
    }

    /// The members of a chat are called back only if they were in it.
    pub(crate) fn note_presence(&mut self, group: &GroupId, user: &UserId, radio: u64, is_present: bool) {
        if let Some(node) = self.cluster.as_ref().map(|cluster| cluster.node()) {
            self.state_of_call(
                group,
                vec![(Key::Present(node, user.clone(), radio), is_present.then(|| "true".into()))],
            );
        }
    }

    /// One that is to go on elsewhere is stated anew, so that the next owner acts on it.
    pub(crate) fn note_call_end(&mut self, call: &CallInfo, reason: CallEnd) {
        let Some((cluster, group)) = self.cluster.as_mut().zip(call.group()) else { return };
        if reason == CallEnd::Moved || reason == CallEnd::Shutdown && cluster.peers.heir(group.as_str()).is_some() {
            return self.note_call(call);
        }
        cluster.leases.review(group.clone());
        let own = cluster.traces(group).filter(|key| node_of(key) == Some(cluster.node()));
        let ended = own.map(|key| (key.clone(), None)).collect();
        self.state_of_call(group, ended);
    }

    pub(crate) fn has_call_elsewhere(&self, group: &GroupId) -> bool {
        self.cluster.as_ref().is_some_and(|cluster| cluster.node_of_call(group).is_some())
    }

    fn state_of_call(&mut self, group: &GroupId, values: Vec<(Key, Option<Arc<str>>)>) {
        let (time, subject) = (self.clock.milliseconds(self.now), subject(group));
        let Some(cluster) = self.cluster.as_mut().filter(|_| !values.is_empty()) else { return };
        let facts =
            values.into_iter().map(|(key, value)| cluster.ledger.state(time, &subject, key, value, None)).collect();
        cluster.ledger.trim(time, &subject);
        cluster.say(None, Said::Facts(Facts { subject, facts }));
    }
}

impl Service {
    pub(super) fn adopt_call(&mut self, subject: &Arc<str>, news: &BTreeSet<Key>) {
        let (cx, group) = (&mut self.shared, GroupId::from(subject.trim_start_matches('@')));
        let (time, Some(cluster)) = (cx.clock.milliseconds(cx.now), &mut cx.cluster) else { return };
        cluster.ledger.trim(time, subject);
        if !news.iter().any(|key| matches!(key, Key::Call(_))) {
            return;
        }
        cluster.leases.review_soon(cx.now, group.clone());
        let timely = time - cluster.peers.patience.as_millis() as i64;
        let begun = cluster.ledger.facts(subject).filter(|fact| news.contains(&fact.key) && fact.time() > timely);
        for record in Vec::from_iter(begun.filter_map(|fact| fact.read::<CallRecord>())) {
            self.controlling.yield_to_broadcast(cx, &group, &record.caller);
        }
        self.settle();
    }

    /// Ends this node's call if another serves the group now, and otherwise takes over what others have left.
    pub(super) fn follow_lease(&mut self, group: &GroupId) {
        let cx = &mut self.shared;
        if !cx.serves(group) {
            self.controlling.end_call_of(cx, group, CallEnd::Moved);
            self.settle();
            if self.controlling.has_lines(group) {
                self.participating.close_lines_to(&mut self.shared, group);
            }
            return;
        }
        let Some(cluster) = &cx.cluster else { return };
        let (own, owner) = (cluster.node(), cluster.leases.of(group).map(|lease| lease.node));
        let is_gone = |node| matches!(cluster.peers.standing(node), Standing::Missing | Standing::Lapsed);
        if !cluster.peers.is_in_service(own) || !owner.is_none_or(|owner| owner == own || is_gone(owner)) {
            return;
        }
        let running = self.controlling.call_of(group).map(|(call, _)| call.clone());
        let is_left = |key: &&Key| running.is_none() || node_of(key) != Some(own);
        let left = Vec::from_iter(cluster.traces(group).filter(is_left).cloned());
        let record = cluster
            .ledger
            .facts(&subject(group))
            .filter(|fact| left.contains(&fact.key) && matches!(fact.key, Key::Call(_)));
        let record = record.max_by_key(|fact| fact.stamp).and_then(|fact| fact.read::<CallRecord>());
        let is_unstated = !cluster.traces(group).any(|key| *key == Key::Call(own));
        let radio = |key: &Key| {
            if let Key::Present(_, user, name) = key { self.participating.radio_named(user, *name) } else { None }
        };
        let present = BTreeSet::from_iter(left.iter().filter_map(radio));
        cx.state_of_call(group, left.into_iter().map(|key| (key, None)).collect());
        running.iter().filter(|_| is_unstated).for_each(|call| cx.note_call(call));
        record.into_iter().for_each(|record| self.controlling.call_back(cx, group, record, &present));
        self.settle();
    }
}
