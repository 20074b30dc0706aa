//! One node's part in a cluster. Every node has a copy of the live state, and a group's calls run on its owner.
//!
//! The driver carries `Word`s between the nodes, and `Stored` entries to and from NATS. See `docs/cluster.md`.

mod calls;
mod leases;
mod ledger;
mod peers;
mod positions;
mod routing;
mod sharing;
mod views;

use std::collections::{BTreeSet, VecDeque};
use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

pub(crate) use calls::CallRecord;
pub use leases::{Bid, Lease};
pub use ledger::Facts;
pub(crate) use ledger::{Derived, Fact, Key};
pub use peers::Phase;
pub(crate) use routing::is_edge;
pub use views::{ClusterView, LeaseView, NodeView};

use crate::fleet::{GroupId, UserId};
use crate::priority::Priority;
use crate::{Event, Service, Shared};

/// From 1 on. It is the top byte of that node's tags, branches, calls and sockets.
pub type NodeId = u8;

#[derive(Clone, Debug)]
pub struct Membership {
    pub node: NodeId,
    /// How long a node may be silent before others take its groups.
    pub patience: Duration,
    /// The metres that a user must move before the other nodes are told.
    pub location_step: u32,
    /// The proxies whose word on a radio's address is believed.
    pub edges: Vec<IpAddr>,
}

/// What one node tells another.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct Word(Said);

#[derive(Clone, Debug, Deserialize, Serialize)]
enum Said {
    Pulse(Phase),
    Facts(Facts),
    Leases(Vec<(GroupId, Lease)>),
    Positions(Vec<positions::Report>),
    /// To be served, and acknowledged with `Took`.
    Request(routing::Forwarded),
    Took(u64),
    /// This radio has answered that it is busy, and is to leave a call that is lower than this.
    Busy(UserId, u64, Priority),
    /// It belongs to a transaction or a dialog of the receiver.
    Received(routing::Parcel),
    /// To be sent from a socket of the receiver.
    Transmit(routing::Parcel),
}

/// An entry in NATS, as a stored format. A field can be added with a default, and never renamed or removed.
#[derive(Clone, Debug, Deserialize, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Stored {
    /// It renews all of the node's leases.
    Beat {
        node: NodeId,
        phase: Phase,
        /// Where it takes links.
        address: SocketAddr,
        /// In milliseconds since 1970.
        time: i64,
    },
    Lease(GroupId, Lease),
    Facts(Facts),
}

/// Why the state is changing. That decides which node tells the radios and the other nodes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Cause {
    /// Something that has reached this node alone.
    #[default]
    Own,
    /// Every node does the same, and one of them tells.
    Fleet,
    /// The same, but only the radio is told: across a partition, it may have been refreshed.
    Lapse,
    /// Another node has done it, and has told.
    Peer,
}

pub(crate) struct Cluster {
    peers: peers::Peers,
    ledger: ledger::Ledger,
    leases: leases::Leases,
    routes: routing::Routes,
    positions: positions::Sharing,
    /// The facts that name something which this node's fleet lacks so far.
    misfits: BTreeSet<(std::sync::Arc<str>, Key)>,
    /// Affiliations that were made here just before a change of the fleet, with when to look at them and their stamp.
    doubts: VecDeque<(Instant, UserId, u64)>,
    /// Each for one node, or for all.
    words: VecDeque<(Option<NodeId>, Word)>,
    tick_at: Instant,
}

impl Cluster {
    fn say(&mut self, to: Option<NodeId>, said: Said) {
        self.words.push_back((to, Word(said)));
    }

    pub(crate) fn node(&self) -> NodeId {
        self.peers.own
    }

    pub(crate) fn poll_timeout(&self) -> Instant {
        self.tick_at
    }

    fn enter(&mut self, phase: Phase) {
        self.peers.phase = phase;
        self.say(None, Said::Pulse(phase));
    }
}

impl Shared {
    /// Whether this node is the one to tell of what is happening to a user or a group.
    pub(crate) fn speaks_for(&self, subject: &str) -> bool {
        self.cluster.as_ref().is_none_or(|cluster| match self.cause {
            Cause::Own => true,
            Cause::Fleet | Cause::Lapse => cluster.peers.best(subject) == cluster.node(),
            Cause::Peer => false,
        })
    }

    /// Whether it falls to this node to do for a user what any node could.
    pub(crate) fn is_steward(&self, subject: &str) -> bool {
        self.cluster.as_ref().is_none_or(|cluster| cluster.peers.best(subject) == cluster.node())
    }

    /// Only one node reports a change of the state that all have.
    pub(crate) fn is_news(&self, event: &Event) -> bool {
        match event {
            Event::SignedIn { user, .. }
            | Event::SignedOut { user, .. }
            | Event::Affiliated { user, .. }
            | Event::Aliases { user, .. } => self.speaks_for(user.as_str()),
            Event::Urgency { group, .. } | Event::Alert { group, .. } | Event::Regrouped { group, .. } => {
                self.speaks_for(group.as_str())
            }
            _ => true,
        }
    }

    /// The call that keeps a radio busy may run on another node.
    pub(crate) fn ask_for_line(&mut self, user: &UserId, radio: u64, priority: Priority) {
        self.cluster.iter_mut().for_each(|cluster| cluster.say(None, Said::Busy(user.clone(), radio, priority)));
    }

    pub(crate) fn has_just_healed(&self) -> bool {
        self.cluster.as_ref().is_some_and(|cluster| cluster.peers.has_just_healed(self.now))
    }

    /// The last part of a new ID, which no other node can choose.
    pub(crate) fn serial(&self, number: usize) -> String {
        self.cluster.as_ref().map_or_else(|| number.to_string(), |cluster| format!("{}.{number}", cluster.node()))
    }
}

impl Service {
    /// After `set_clock` and `resume`, and before any input. `sip` is the address that an edge reaches this node at.
    pub fn join_cluster(&mut self, now: Instant, membership: Membership, sip: SocketAddr, stored: Vec<Stored>) {
        let Membership { node, patience, location_step, edges } = membership;
        self.controlling.entropy.prefix = Some(node);
        self.participating.agent.entropy.prefix = Some(node);
        self.shared.advance(now);
        self.shared.cluster = Some(Box::new(Cluster {
            peers: peers::Peers::new(now, node, patience),
            ledger: ledger::Ledger::new(node),
            leases: Default::default(),
            routes: routing::Routes::new(edges, sip),
            positions: positions::Sharing::new(location_step),
            misfits: BTreeSet::new(),
            doubts: VecDeque::new(),
            words: VecDeque::new(),
            tick_at: now,
        }));
        self.share_resumed();
        stored.into_iter().for_each(|entry| self.handle_stored(now, entry));
        self.retry_misfits();
    }

    /// The driver drains this before and after `poll_transmit`. Without a node, a word is for all.
    pub fn poll_word(&mut self) -> Option<(Option<NodeId>, Word)> {
        self.shared.cluster.as_mut()?.words.pop_front()
    }

    /// Words for a node that has no link are dropped. What it has missed is said again when it has one.
    pub fn set_link(&mut self, now: Instant, node: NodeId, is_up: bool) {
        /// It may have missed what was said this long before it fell silent, or what NATS did not have yet.
        const OVERLAP: Duration = Duration::from_secs(30);
        self.shared.advance(now);
        let (time, Some(cluster)) = (self.shared.clock.milliseconds(now), &mut self.shared.cluster) else { return };
        let silence = cluster.peers.set_link(now, node, is_up);
        if is_up {
            // The leases go first, so that an old owner gives way before it acts on anything else.
            cluster.say(Some(node), Said::Leases(cluster.leases.all()));
            for facts in cluster.ledger.since(time - (silence + OVERLAP).as_millis() as i64) {
                cluster.say(Some(node), Said::Facts(facts));
            }
            cluster.repeat_positions(node);
            cluster.say(Some(node), Said::Pulse(cluster.peers.phase));
        }
        self.follow_peers();
        if !is_up {
            self.serve_untaken(node);
        }
    }

    pub fn handle_word(&mut self, now: Instant, from: NodeId, Word(said): Word) {
        self.shared.advance(now);
        let Some(cluster) = &mut self.shared.cluster else { return };
        match said {
            Said::Pulse(phase) => {
                cluster.peers.hear(now, from, phase);
                self.follow_peers();
            }
            Said::Facts(facts) => self.adopt(facts, false),
            Said::Leases(leases) => leases.into_iter().for_each(|(group, lease)| cluster.leases.learn(group, lease)),
            Said::Positions(reports) => self.adopt_positions(reports),
            Said::Request(request) => self.take_request(from, request),
            Said::Took(number) => cluster.routes.on_taken(number),
            Said::Busy(user, name, priority) => {
                let radio = self.participating.radio_named(&user, name);
                radio
                    .into_iter()
                    .for_each(|radio| _ = self.participating.free_a_line(&mut self.shared, radio, priority));
                self.settle();
            }
            Said::Received(parcel) => self.take_parcel(parcel, None),
            Said::Transmit(parcel) => cluster.routes.relay(parcel),
        }
        self.tend();
    }

    /// In the order in which NATS has them, and this node's own too.
    pub fn handle_stored(&mut self, now: Instant, entry: Stored) {
        self.shared.advance(now);
        let Some(cluster) = &mut self.shared.cluster else { return };
        match entry {
            Stored::Beat { node, phase, .. } => cluster.peers.renew(now, node, phase),
            Stored::Lease(group, lease) => cluster.leases.learn_stored(group, lease),
            Stored::Facts(facts) => self.adopt(facts, true),
        }
    }

    /// NATS has lost what it had.
    pub fn store_everything(&mut self) {
        if let Some(cluster) = &mut self.shared.cluster {
            cluster.ledger.store_everything();
            cluster.leases.forget_stored();
        }
        self.review_leases();
    }

    /// For this node's beat.
    pub fn phase(&self) -> Phase {
        self.shared.cluster.as_ref().map_or(Phase::Up, |cluster| cluster.peers.phase)
    }

    /// Its groups go to the other nodes, each between two talkbursts.
    pub(crate) fn leave_cluster(&mut self) {
        self.shared.cluster.iter_mut().for_each(|cluster| cluster.enter(Phase::Draining));
        self.follow_peers();
    }

    pub(crate) fn tick(&mut self) {
        let cx = &mut self.shared;
        let (now, time) = (cx.now, cx.clock.milliseconds(cx.now));
        let Some(cluster) = cx.cluster.as_mut().filter(|cluster| cluster.tick_at <= now) else { return };
        cluster.look_for_stall(now);
        cluster.tick_at = now + cluster.peers.patience / 10;
        let is_ready = cluster.peers.is_ready(now, cluster.routes.has_edge());
        cluster.enter(if is_ready { Phase::Up } else { cluster.peers.phase });
        cluster.share_positions();
        cluster.leases.take_due(now);
        for subject in cluster.ledger.sweep(time) {
            if !cx.fleet.groups.contains_key(&*subject) {
                cluster.leases.forget(&subject);
            }
        }
        self.settle_doubts();
        self.follow_peers();
    }

    fn follow_peers(&mut self) {
        let Some(cluster) = &mut self.shared.cluster else { return };
        if cluster.peers.survey(self.shared.now, cluster.leases.holders()) {
            self.review_leases();
            self.participating.stir_untold_watchers(&self.shared);
        }
    }

    /// Work that waits until both roles have settled.
    pub(crate) fn tend(&mut self) {
        if self.shared.cluster.is_some() {
            self.publish();
            while self.review_due() {
                self.settle();
                self.publish();
            }
        }
    }

    /// All that `act` changes has this cause.
    pub(crate) fn because_of<T>(&mut self, cause: Cause, act: impl FnOnce(&mut Self) -> T) -> T {
        self.publish();
        let outer = std::mem::replace(&mut self.shared.cause, cause);
        let outcome = act(self);
        self.settle();
        self.publish();
        self.shared.cause = outer;
        outcome
    }
}
