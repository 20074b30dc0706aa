//! Datagrams in flight, with seeded loss, delay, duplication and reordering, and NATs.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

#[derive(Clone, Copy, Debug, Default)]
pub struct Faults {
    pub loss: f64,
    pub duplication: f64,
    pub delay: Duration,
    /// Each packet is further delayed by up to this, which reorders them.
    pub jitter: Duration,
}

#[derive(Clone, Debug)]
pub struct Packet {
    pub from: SocketAddr,
    pub to: SocketAddr,
    pub bytes: Vec<u8>,
}

pub struct Network {
    pub faults: Faults,
    /// Everything that is sent, once a test has set this.
    pub tap: Option<Vec<Packet>>,
    /// Hosts that are out of coverage.
    pub cut_off: HashSet<IpAddr>,
    /// The share of multicast packets that each of these hosts misses.
    pub multicast_loss: HashMap<IpAddr, f64>,
    /// How much longer those take than others.
    pub multicast_delay: Duration,
    /// Hosts whose packets take this much longer to leave.
    pub slow_senders: HashMap<IpAddr, Duration>,
    /// The public address of each host behind a NAT.
    pub nats: HashMap<IpAddr, IpAddr>,
    /// A symmetric NAT: each private address gets a public one for each peer.
    mappings: Vec<Mapping>,
    next_public_port: u16,
    random: StdRng,
    in_flight: BTreeMap<(Instant, u64), Packet>,
    sent: u64,
}

struct Mapping {
    private: SocketAddr,
    public: SocketAddr,
    peer: SocketAddr,
}

impl Network {
    pub fn new(seed: u64) -> Self {
        Self {
            faults: Faults { delay: Duration::from_millis(1), ..Faults::default() },
            tap: None,
            cut_off: HashSet::new(),
            multicast_loss: HashMap::new(),
            multicast_delay: Duration::ZERO,
            slow_senders: HashMap::new(),
            nats: HashMap::new(),
            mappings: Vec::new(),
            next_public_port: 50_000,
            random: StdRng::seed_from_u64(seed),
            in_flight: BTreeMap::new(),
            sent: 0,
        }
    }

    /// As when a NAT restarts: every flow gets a new public port with its next packet.
    pub fn forget_mappings(&mut self) {
        self.mappings.clear();
    }

    pub fn send(&mut self, now: Instant, mut packet: Packet) {
        self.tap.iter_mut().for_each(|tap| tap.push(packet.clone()));
        let slowness = self.slow_senders.get(&packet.from.ip()).copied().unwrap_or_default();
        let slowness = slowness + self.multicast_delay * u32::from(packet.to.ip().is_multicast());
        if self.cut_off.contains(&packet.from.ip())
            || !self.translate(&mut packet)
            || self.cut_off.contains(&packet.to.ip())
        {
            return;
        }
        for _ in 0..1 + u8::from(self.random.random_bool(self.faults.duplication)) {
            if !self.random.random_bool(self.faults.loss) {
                let arrival = now + slowness + self.faults.delay + self.faults.jitter.mul_f64(self.random.random());
                self.sent += 1;
                self.in_flight.insert((arrival, self.sent), packet.clone());
            }
        }
    }

    pub fn passes_multicast(&mut self, to: IpAddr) -> bool {
        !self.cut_off.contains(&to) && self.multicast_loss.get(&to).is_none_or(|&loss| !self.random.random_bool(loss))
    }

    pub fn next_arrival(&self) -> Option<Instant> {
        self.in_flight.keys().next().map(|(arrival, _)| *arrival)
    }

    pub fn receive(&mut self, now: Instant) -> Option<Packet> {
        self.in_flight.first_entry().filter(|entry| entry.key().0 <= now).map(|entry| entry.remove())
    }

    /// Returns whether the packet gets through.
    fn translate(&mut self, packet: &mut Packet) -> bool {
        if let Some(&public_ip) = self.nats.get(&packet.from.ip()) {
            let is_its = |mapping: &Mapping| (mapping.private, mapping.peer) == (packet.from, packet.to);
            if !self.mappings.iter().any(is_its) {
                self.next_public_port += 1;
                self.mappings.push(Mapping {
                    private: packet.from,
                    public: SocketAddr::new(public_ip, self.next_public_port),
                    peer: packet.to,
                });
            }
            packet.from = self.mappings.iter().find(|mapping| is_its(mapping)).unwrap().public;
            return true;
        }
        match self.mappings.iter().find(|mapping| (mapping.public, mapping.peer) == (packet.to, packet.from)) {
            Some(mapping) => packet.to = mapping.private,
            None => return !self.nats.contains_key(&packet.to.ip()),
        }
        true
    }
}
