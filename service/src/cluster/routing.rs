//! Brings each SIP message to the node that can serve it, and each answer to the socket that reaches its radio.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::net::{IpAddr, SocketAddr};

use base64::prelude::{BASE64_STANDARD, Engine};
use serde::{Deserialize, Serialize};
use sip::{DialogKey, Flow, Headers, Message, Method, Response, SocketId, Transmit};

use super::{NodeId, Phase, Said};
use crate::fleet::{GroupId, UserId};
use crate::trace::FlowRecord;
use crate::{Service, Shared};
use std::time::{Duration, Instant};

/// An edge's word on where a radio's message came from.
const SOURCE: &str = "Talkburst-Source";
/// In a socket's ID, in place of a node: every node has its own connection from that edge.
const EDGE: u64 = 1 << 55;
/// While a lease moves, a request can go to its old holder, to the new one too early, and back.
const MAX_HOPS: u8 = 4;
/// After a stall, the requests that have waited come within this time.
const STALE_REQUESTS: Duration = Duration::from_millis(250);
const MAX_REMEMBERED: usize = 16_384;

#[derive(Clone, Debug, Deserialize, Serialize)]
pub(super) struct Parcel {
    flow: FlowRecord,
    socket: u64,
    /// In Base64.
    bytes: String,
}

#[derive(Clone, Debug, Deserialize, Serialize)]
pub(super) struct Forwarded {
    number: u64,
    parcel: Parcel,
    /// Whom the first node has found it to be from.
    user: UserId,
    hops: u8,
}

pub(super) struct Routes {
    edges: Vec<IpAddr>,
    address: SocketAddr,
    /// Each edge's latest connection, by the socket that stands for it.
    connections: HashMap<SocketId, Flow>,
    /// The sender and the hops of the request that is being served, if another node has passed it on.
    arrived: Option<(UserId, u8)>,
    /// Where that request must go, and its sender.
    leaving: Option<(NodeId, UserId)>,
    untaken: BTreeMap<u64, (NodeId, Forwarded)>,
    count: u64,
    /// Where each transaction went, for its retransmissions, its CANCEL and its ACK.
    passed: HashMap<u64, NodeId>,
    passed_order: VecDeque<u64>,
    relayed: VecDeque<Transmit>,
    /// An edge has sent the requests that come until then to another node, or will.
    deaf_until: Option<Instant>,
}

fn digest(what: impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    what.hash(&mut hasher);
    hasher.finish()
}

fn transaction(flow: Flow, headers: &Headers) -> u64 {
    digest((flow.remote, headers.call_id(), headers.sequence(), headers.via().and_then(|via| via.branch())))
}

fn node_in(token: u64) -> NodeId {
    (token >> 56) as NodeId
}

pub(crate) fn is_edge(socket: SocketId) -> bool {
    socket.0 >> 55 == 1
}

/// The same on every node.
fn socket_of_edge(ip: IpAddr) -> SocketId {
    let hash = ring::digest::digest(&ring::digest::SHA256, ip.to_string().as_bytes());
    SocketId(EDGE | hash.as_ref()[..6].iter().fold(0, |number, &byte| number << 8 | u64::from(byte)))
}

impl Parcel {
    fn new(flow: Flow, bytes: &[u8]) -> Self {
        Self { flow: FlowRecord::of(flow), socket: flow.socket.0, bytes: BASE64_STANDARD.encode(bytes) }
    }

    fn open(&self) -> (Flow, Vec<u8>) {
        (
            Flow { socket: SocketId(self.socket), ..self.flow.flow() },
            BASE64_STANDARD.decode(&self.bytes).unwrap_or_default(),
        )
    }
}

impl Routes {
    pub(super) fn new(edges: Vec<IpAddr>, address: SocketAddr) -> Self {
        let (connections, arrived, leaving, untaken, count, passed, passed_order, relayed) = Default::default();
        Self {
            edges,
            address,
            connections,
            arrived,
            leaving,
            untaken,
            count,
            passed,
            passed_order,
            relayed,
            deaf_until: None,
        }
    }

    /// Also if none is expected.
    pub(super) fn has_edge(&self) -> bool {
        self.edges.is_empty() || !self.connections.is_empty()
    }

    pub(super) fn on_taken(&mut self, number: u64) {
        self.untaken.remove(&number);
    }

    pub(super) fn relay(&mut self, parcel: Parcel) {
        let (flow, bytes) = parcel.open();
        self.relayed.push_back(Transmit { flow, bytes: bytes.into() });
    }

    fn remember(&mut self, transaction: u64, node: NodeId) {
        self.passed_order.extend(self.passed.insert(transaction, node).is_none().then_some(transaction));
        if self.passed_order.len() > MAX_REMEMBERED {
            self.passed_order.pop_front().into_iter().for_each(|oldest| _ = self.passed.remove(&oldest));
        }
    }
}

impl super::Cluster {
    /// Before a tick, and before any message.
    pub(super) fn look_for_stall(&mut self, now: Instant) {
        if self.tick_at + self.peers.patience < now {
            self.routes.deaf_until = (self.peers.states().len() > 1).then_some(now + STALE_REQUESTS);
            self.tick_at = now;
        }
    }
}

impl Shared {
    /// A flow that another node has recorded, as this one must use it.
    pub(crate) fn own_flow(&self, socket: u64, flow: Flow) -> Flow {
        let (socket, address) = (SocketId(socket), self.cluster.as_ref().map(|cluster| cluster.routes.address));
        Flow { socket, local: address.filter(|_| is_edge(socket)).unwrap_or(flow.local), ..flow }
    }

    /// The sender of the request that is being served, if another node has authenticated it.
    pub(crate) fn forwarded_user(&self) -> Option<&UserId> {
        self.cluster.as_ref()?.routes.arrived.as_ref().map(|(user, _)| user)
    }

    /// The node that a request about this group must go to.
    pub(crate) fn node_for_group(&self, group: &GroupId) -> Option<NodeId> {
        self.other_node(self.cluster.as_ref()?.server(group))
    }

    /// The same, about a call or a pre-established session.
    pub(crate) fn node_for_token(&self, token: u64) -> Option<NodeId> {
        self.other_node(node_in(token))
    }

    /// The same, about something new that would end with this node while it drains.
    pub(crate) fn node_for_session(&self, user: &UserId) -> Option<NodeId> {
        let cluster = self.cluster.as_ref().filter(|cluster| cluster.peers.phase == Phase::Draining)?;
        self.other_node(cluster.peers.heir(user.as_str())?)
    }

    /// Once the request has been looked at.
    pub(crate) fn forward(&mut self, node: NodeId, user: UserId) {
        self.cluster.iter_mut().for_each(|cluster| cluster.routes.leaving = Some((node, user.clone())));
    }

    fn other_node(&self, node: NodeId) -> Option<NodeId> {
        let cluster = self.cluster.as_ref()?;
        let may_leave = cluster.routes.arrived.as_ref().is_none_or(|(_, hops)| *hops < MAX_HOPS);
        (may_leave && cluster.peers.is_linked(node)).then_some(node)
    }

    /// Returns it if it leaves by a socket of this node.
    fn dispatch(&mut self, transmit: Transmit) -> Option<Transmit> {
        let (Some(cluster), socket) = (&mut self.cluster, transmit.flow.socket) else { return Some(transmit) };
        if is_edge(socket) {
            return cluster.routes.connections.get(&socket).map(|&flow| Transmit { flow, ..transmit });
        } else if !cluster.peers.is_linked(node_in(socket.0)) {
            return Some(transmit);
        }
        cluster.say(Some(node_in(socket.0)), Said::Transmit(Parcel::new(transmit.flow, &transmit.bytes)));
        None
    }
}

impl Service {
    pub fn poll_transmit(&mut self) -> Option<Transmit> {
        while let Some(transmit) = self.participating.agent.poll_transmit() {
            if let Some(transmit) = self.shared.dispatch(transmit) {
                return Some(transmit);
            }
        }
        self.shared.cluster.as_mut()?.routes.relayed.pop_front()
    }

    /// Returns the flow to serve a message under, unless it has been dealt with.
    pub(crate) fn route(&mut self, mut flow: Flow, bytes: &[u8]) -> Option<Flow> {
        let cx = &mut self.shared;
        let Some((cluster, Ok(message))) = cx.cluster.as_mut().map(|cluster| (cluster, Message::parse(bytes))) else {
            return Some(flow);
        };
        let (headers, method) = match &message {
            Message::Request(request) => (&request.headers, Some(request.method.clone())),
            Message::Response(response) => (&response.headers, None),
        };
        let is_probe = method == Some(Method::Options) && headers.tag("To").is_none();
        cluster.look_for_stall(cx.now);
        let routes = &mut cluster.routes;
        if flow.transport.is_reliable() && !is_edge(flow.socket) && routes.edges.contains(&flow.remote.ip()) {
            let (socket, source) =
                (socket_of_edge(flow.remote.ip()), headers.all(SOURCE).last().and_then(|it| it.parse().ok()));
            if source.is_some() || is_probe {
                routes.connections.insert(socket, flow);
                cx.output.push_back(crate::Output::Proven(flow.socket));
            }
            let is_new = method.is_some() && headers.tag("To").is_none() && source.is_some();
            if is_new && routes.deaf_until.is_some_and(|until| cx.now < until) {
                return None;
            }
            flow = source.map_or(flow, |remote| Flow { socket, local: routes.address, remote, ..flow });
        }
        let node = match message {
            Message::Request(request) if is_probe && cluster.peers.phase != Phase::Up => {
                self.participating.agent.reject_unread(flow, request, &Response::new(503));
                return None;
            }
            Message::Request(request) => {
                let dialog = DialogKey::of(&request).filter(|&key| !self.participating.has_subscription(key));
                let passed = routes.passed.get(&transaction(flow, &request.headers)).copied();
                passed.or(dialog.map(|key| node_in(key.number())))
            }
            Message::Response(response) => {
                let branch = response.headers.via().and_then(|via| via.branch()?.strip_prefix("z9hG4bK"));
                branch.and_then(|hex| u64::from_str_radix(hex, 16).ok()).map(node_in)
            }
        };
        let Some(node) = node.filter(|&node| cluster.peers.is_linked(node)) else { return Some(flow) };
        cluster.say(Some(node), Said::Received(Parcel::new(flow, bytes)));
        // The tag of a refusal names no node.
        (method == Some(Method::Ack)).then_some(flow)
    }

    /// After `serve_sip`. What the request has changed here goes ahead of it.
    pub(crate) fn pass_on(&mut self, flow: Flow, bytes: &[u8]) {
        let Some((node, user)) = self.shared.cluster.as_mut().and_then(|cluster| cluster.routes.leaving.take()) else {
            return;
        };
        self.publish();
        let (Some(cluster), Ok(Message::Request(request))) = (&mut self.shared.cluster, Message::parse(bytes)) else {
            return;
        };
        cluster.share_positions();
        let routes = &mut cluster.routes;
        routes.remember(transaction(flow, &request.headers), node);
        routes.count += 1;
        let hops = routes.arrived.as_ref().map_or(0, |(_, hops)| *hops) + 1;
        let forwarded = Forwarded { number: routes.count, parcel: Parcel::new(flow, bytes), user, hops };
        routes.untaken.insert(routes.count, (node, forwarded.clone()));
        cluster.say(Some(node), Said::Request(forwarded));
    }

    pub(super) fn take_request(&mut self, from: NodeId, Forwarded { number, parcel, user, hops }: Forwarded) {
        self.take_parcel(parcel, Some((user, hops)));
        self.shared.cluster.iter_mut().for_each(|cluster| cluster.say(Some(from), Said::Took(number)));
    }

    pub(super) fn take_parcel(&mut self, parcel: Parcel, sender: Option<(UserId, u8)>) {
        let (flow, bytes) = parcel.open();
        let flow = self.shared.own_flow(parcel.socket, flow);
        let Some(routes) = self.shared.cluster.as_mut().map(|cluster| &mut cluster.routes) else { return };
        routes.arrived = sender;
        self.serve_sip(flow, &bytes);
        self.shared.cluster.iter_mut().for_each(|cluster| cluster.routes.arrived = None);
    }

    /// The requests that a lost node has not acknowledged are served again, by whichever node serves them now.
    pub(super) fn serve_untaken(&mut self, lost: NodeId) {
        let Some(cluster) = &mut self.shared.cluster else { return };
        for (_, (_, request)) in Vec::from_iter(cluster.routes.untaken.extract_if(.., |_, (node, _)| *node == lost)) {
            self.take_parcel(request.parcel, Some((request.user, 0)));
        }
    }
}
