//! Several nodes, with models of their links, of NATS and of an edge. The real ones are in `tests/cluster`.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::time::{Duration, Instant};

use service::Service;
use service::cluster::{Membership, Phase, Stored};
use sip::syntax::Uri;
use sip::{Flow, Message, SocketId, Transmit, Transport};

use super::world::{Server, World};
use super::{ms, secs};

const EDGE: IpAddr = IpAddr::V4(Ipv4Addr::new(127, 0, 8, 1));
const PATIENCE: Duration = secs(1);

/// A node's place in the world is one less than its number.
#[derive(Default)]
pub struct Fabric {
    pub is_nats_down: bool,
    /// These reach the edge, and neither NATS nor another node.
    pub cut_off: BTreeSet<usize>,
    /// The node that a radio lands on while that is up. Otherwise its address decides.
    pub landing: BTreeMap<IpAddr, usize>,
    /// Even within a dialog, the edge does not look which node is named.
    pub is_careless: bool,
    pub words_sent: usize,
    /// Each direction that is up, with when it last carried anything.
    links: BTreeMap<(usize, usize), Instant>,
    words: VecDeque<(Instant, usize, usize, String)>,
    /// The latest value of each key, by revision, and how far each node has read.
    bucket: BTreeMap<u64, (String, String)>,
    read: BTreeMap<usize, u64>,
    tick_at: Option<Instant>,
}

impl Fabric {
    pub(super) fn next_event(&self) -> Option<Instant> {
        self.words.front().map(|&(at, ..)| at).into_iter().chain(self.tick_at).min()
    }

    pub(super) fn is_cluster(&self) -> bool {
        self.tick_at.is_some()
    }

    /// All that NATS has, as JSON lines.
    pub fn dump(&self) -> String {
        self.bucket.values().map(|(_, value)| format!("{value}\n")).collect()
    }

    pub fn load(&mut self, dump: &str) {
        dump.lines()
            .enumerate()
            .for_each(|(key, line)| self.put(key.to_string(), &serde_json::from_str(line).unwrap()));
    }

    fn put(&mut self, key: String, value: &Stored) {
        let revision = self.bucket.keys().next_back().map_or(1, |latest| latest + 1);
        self.bucket.retain(|_, (other, _)| *other != key);
        self.bucket.insert(revision, (key, serde_json::to_string(value).unwrap()));
    }

    fn news(&mut self, node: usize) -> Vec<Stored> {
        let seen = self.read.insert(node, self.bucket.keys().next_back().copied().unwrap_or(0)).unwrap_or(0);
        self.bucket.range(seen + 1..).map(|(_, (_, value))| serde_json::from_str(value).unwrap()).collect()
    }
}

fn address(node: usize) -> SocketAddr {
    SocketAddr::from(([127, 0, 9, node as u8 + 1], 5061))
}

impl World {
    /// Turns a new world into one of so many nodes.
    pub fn clustered(mut self, nodes: usize) -> Self {
        (self.servers, self.fabric.tick_at) = (Vec::new(), Some(self.now));
        (0..nodes).for_each(|node| self.start_node(node));
        self.run(secs(5));
        self
    }

    /// A new one, or one that was killed.
    pub fn start_node(&mut self, node: usize) {
        let mut server = self.new_server(Some(address(node).ip()));
        let membership = Membership { node: node as u8 + 1, patience: PATIENCE, location_step: 100, edges: vec![EDGE] };
        let time = jiff::Timestamp::UNIX_EPOCH + (self.now - self.began);
        server.service.set_clock(self.now, jiff::ZonedDateTime::new(time, jiff::tz::TimeZone::UTC));
        self.fabric.read.remove(&node);
        server.service.join_cluster(self.now, membership, address(node), self.fabric.news(node));
        if node == self.servers.len() {
            self.servers.push(server)
        } else {
            self.servers[node] = server
        }
        self.flush(node);
    }

    pub fn kill(&mut self, node: usize) {
        self.servers[node].is_running = false;
        self.mend_links();
    }

    pub fn is_running(&self, node: usize) -> bool {
        self.servers[node].is_running
    }

    pub fn on_node<T>(&mut self, node: usize, act: impl FnOnce(&mut Service, Instant) -> T) -> T {
        let result = act(&mut self.servers[node].service, self.now);
        self.flush(node);
        result
    }

    /// With the fence, as the highest lease that any running node knows of.
    pub fn owner(&self, group: &str) -> (usize, u64) {
        let leases = self.running().flat_map(|node| self.servers[node].service.lease_views());
        let lease = leases.filter(|it| it.group.as_str() == group).max_by_key(|it| it.fence).expect("a lease");
        (usize::from(lease.node) - 1, lease.fence)
    }

    pub fn nodes_with_call(&self, group: &str) -> Vec<usize> {
        let has_call = |&node: &usize| self.servers[node].service.calls().any(|call| call.group == Some(group.into()));
        self.running().filter(has_call).collect()
    }

    pub fn running(&self) -> impl Iterator<Item = usize> + use<> {
        Vec::from_iter((0..self.servers.len()).filter(|&node| self.is_running(node))).into_iter()
    }

    pub(super) fn run_fabric(&mut self) {
        while let Some((_, from, to, word)) = self.fabric.words.pop_front_if(|(at, ..)| *at <= self.now) {
            if self.reaches(from, to) && self.fabric.links.contains_key(&(from, to)) {
                self.on_node(to, |service, now| {
                    service.handle_word(now, from as u8 + 1, serde_json::from_str(&word).unwrap())
                });
            }
        }
        if self.fabric.tick_at.is_some_and(|at| at <= self.now) {
            self.fabric.tick_at = Some(self.now + ms(100));
            self.mend_links();
            for node in self.running() {
                let probe = "OPTIONS sip:node SIP/2.0\r\nVia: SIP/2.0/TLS edge;branch=z9hG4bK1\r\nFrom: <sip:edge@edge>;tag=1\r\n\
                             To: <sip:node>\r\nCall-ID: probe\r\nCSeq: 1 OPTIONS\r\n\r\n";
                self.hand_to_node(node, probe.as_bytes());
                if !self.fabric.is_nats_down && !self.fabric.cut_off.contains(&node) {
                    self.use_nats(node);
                }
            }
        }
    }

    fn reaches(&self, one: usize, other: usize) -> bool {
        [one, other].iter().all(|node| self.is_running(*node) && !self.fabric.cut_off.contains(node))
    }

    /// A killed node's links close at once, and a silent one's after a time.
    fn mend_links(&mut self) {
        let pairs = (0..self.servers.len()).flat_map(|one| (0..self.servers.len()).map(move |other| (one, other)));
        let mut changes = Vec::new();
        for (one, other) in Vec::from_iter(pairs.filter(|(one, other)| one != other)) {
            let is_silent =
                |&at: &Instant| at + PATIENCE <= self.now || !self.is_running(one) || !self.is_running(other);
            if self.reaches(one, other)
                && self.fabric.links.get(&(one, other)).is_none_or(|&at| self.now <= at + ms(100))
            {
                changes
                    .extend(self.fabric.links.insert((one, other), self.now).is_none().then_some((one, other, true)));
            } else if self.fabric.links.get(&(one, other)).is_some_and(is_silent) {
                self.fabric.links.remove(&(one, other));
                changes.push((one, other, false));
            }
        }
        for (one, other, is_up) in changes {
            if self.is_running(one) {
                self.on_node(one, |service, now| service.set_link(now, other as u8 + 1, is_up));
            }
        }
    }

    fn use_nats(&mut self, node: usize) {
        let (now, fabric, service) = (self.now, &mut self.fabric, &mut self.servers[node].service);
        let beat = Stored::Beat { node: node as u8 + 1, phase: service.phase(), address: address(node), time: 0 };
        fabric.put(format!("node {node}"), &beat);
        for (facts, _) in service.take_unstored(usize::MAX) {
            fabric.put(format!("live {}", facts.subject), &Stored::Facts(facts));
        }
        for bid in service.take_bids(now, usize::MAX) {
            let key = format!("lease {}", bid.group);
            let stored = fabric
                .bucket
                .values()
                .find(|(other, _)| *other == key)
                .map(|(_, it)| serde_json::from_str(it).unwrap());
            if !matches!(stored, Some(Stored::Lease(_, lease)) if !bid.beats(lease)) {
                fabric.put(key, &Stored::Lease(bid.group, bid.lease));
            }
        }
        fabric.news(node).into_iter().for_each(|entry| service.handle_stored(now, entry));
        self.flush(node);
    }

    pub(super) fn carry_words(&mut self, from: usize) {
        while let Some((to, word)) = self.servers[from].service.poll_word() {
            let text = serde_json::to_string(&word).unwrap();
            self.fabric.words_sent += usize::from(!text.contains("Pulse"));
            let is_for =
                |&&(one, other): &&(usize, usize)| one == from && to.is_none_or(|to| usize::from(to) == other + 1);
            for (_, to) in Vec::from_iter(self.fabric.links.keys().filter(is_for).copied()) {
                // A link that has lost a word carries nothing more.
                if self.fabric.links[&(from, to)] + ms(200) > self.now {
                    self.fabric.words.push_back((self.now + Duration::from_micros(200), from, to, text.clone()));
                }
            }
        }
    }

    /// A radio's message goes to the node that it names, or else to the radio's own.
    pub(super) fn pass_edge(&mut self, from: SocketAddr, bytes: &[u8]) {
        let token = match Message::parse(bytes) {
            Ok(Message::Request(request)) => {
                request.headers.tag("To").filter(|_| request.method != sip::Method::Subscribe).map(str::to_owned)
            }
            Ok(Message::Response(response)) => {
                response.headers.via().and_then(|via| Some(via.branch()?.get(7..)?.to_owned()))
            }
            Err(_) => return,
        };
        let named = token.and_then(|hex| usize::from_str_radix(hex.get(..2)?, 16).ok()?.checked_sub(1));
        let named =
            named.filter(|&node| !self.fabric.is_careless && self.servers.get(node).is_some_and(|it| it.is_running));
        let up = Vec::from_iter(self.running().filter(|&node| self.servers[node].service.phase() == Phase::Up));
        let own = self.fabric.landing.get(&from.ip()).copied().filter(|node| up.contains(node));
        let IpAddr::V4(ip) = from.ip() else { return };
        let Some(node) = named.or(own).or(up.get(usize::from(ip.octets()[2]) % up.len().max(1)).copied()) else {
            return;
        };
        let (first, rest) = bytes.split_at(bytes.iter().position(|&byte| byte == b'\r').unwrap());
        self.hand_to_node(node, &[first, format!("\r\nTalkburst-Source: {from}").as_bytes(), rest].concat());
    }

    fn hand_to_node(&mut self, node: usize, bytes: &[u8]) {
        let socket = SocketId((node as u64 + 1) << 56);
        let flow =
            Flow { transport: Transport::Tls, socket, local: address(node), remote: SocketAddr::new(EDGE, 40_000) };
        self.on_node(node, |service, now| service.handle_sip(now, flow, bytes));
    }

    pub(super) fn leave_by_edge(&mut self, Transmit { bytes, .. }: Transmit) {
        let radio = match Message::parse(&bytes) {
            Ok(Message::Request(request)) => Uri::parse(&request.uri).and_then(|uri| uri.ip().zip(uri.port)),
            // RFC 3261 §16.7.
            Ok(Message::Response(response)) if response.status == 100 => None,
            Ok(Message::Response(response)) => {
                response.headers.via().and_then(|via| via.host.parse::<IpAddr>().ok().zip(via.port))
            }
            Err(_) => None,
        };
        radio.into_iter().for_each(|radio| self.send(World::server_address(radio.0), radio.into(), &bytes));
    }
}

impl Server {
    pub(super) fn has_media_at(&self, ip: IpAddr) -> bool {
        self.is_running && self.ip.map_or(World::server_address(ip).ip() == ip, |own| own == ip)
    }
}
