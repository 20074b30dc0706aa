//! Which set of a plane's ports a leg gets.
//!
//! Legs share the first set, so that one batch reaches them all. Legs from one IP address get
//! different sets, so that each can be recognized before its own ports are known. A set that a leg
//! has just left is avoided, so that its last plain packets are not taken for speech in another call.

use std::collections::hash_map::Entry;
use std::collections::{HashMap, VecDeque};
use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use crate::PlaneIndex;

/// Without NAT, SDP names the real ports. A gateway or load generator with more legs than this shares.
const SPREAD_WITHOUT_NAT: usize = 16;
const COOLING: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug)]
pub(super) struct Lease {
    plane: PlaneIndex,
    ip: IpAddr,
    pub set: u16,
    /// The audio port of a server whose offer this answers.
    paired_with: Option<u16>,
    /// Another leg from this address has the set too. Between servers, it has the same ports at both ends.
    pub is_shared: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
struct Load {
    legs: u32,
    /// Legs that have just left.
    cooling: u32,
}

#[derive(Debug, Default)]
struct Usage {
    sets: Vec<Load>,
    /// Sets are handed out in turn.
    next: usize,
    /// How many legs have each set together with a server's port.
    pairs: HashMap<(u16, u16), u32>,
}

#[derive(Debug, Default)]
pub(super) struct PortPool {
    hosts: HashMap<(PlaneIndex, IpAddr), Usage>,
    cooling: VecDeque<(Instant, Lease)>,
}

impl PortPool {
    /// `given` is the set that replay wants.
    pub(super) fn lease(
        &mut self,
        plane: PlaneIndex,
        count: usize,
        ip: IpAddr,
        behind_nat: bool,
        given: Option<usize>,
    ) -> Lease {
        let Usage { sets, next, .. } = self.hosts.entry((plane, ip)).or_default();
        let spread = if behind_nat { count } else { count.min(SPREAD_WITHOUT_NAT) };
        let load = |set: usize| sets.get(set).copied().unwrap_or_default();
        let emptiest = (0..spread).map(|step| (*next + step) % spread).min_by_key(|&set| load(set));
        let set = given.or(emptiest.filter(|&set| behind_nat || load(set).legs == 0)).unwrap_or(0);
        sets.resize(sets.len().max(set + 1), Load::default());
        sets[set].legs += 1;
        *next = set + 1;
        Lease { plane, ip, set: set as u16, paired_with: None, is_shared: sets[set].legs > 1 }
    }

    /// A partner shares its ports too, so only the pair tells two legs apart. Whoever answers chooses a pair that is free.
    /// Offers take the even sets and answers the odd ones, so that the two servers never choose the same pair at once.
    pub(super) fn lease_to_server(
        &mut self,
        plane: PlaneIndex,
        count: usize,
        ip: IpAddr,
        offered: Option<SocketAddr>,
    ) -> Lease {
        let (ip, paired_with) = (offered.map_or(ip, |it| it.ip()), offered.map(|it| it.port()));
        let Usage { sets, next, pairs } = self.hosts.entry((plane, ip)).or_default();
        let twins = |set: usize| paired_with.and_then(|port| pairs.get(&(set as u16, port))).copied().unwrap_or(0);
        let fitting = (0..count).map(|step| (*next + step) % count).filter(|set| (set % 2 == 1) == offered.is_some());
        let set = fitting.min_by_key(|&set| (twins(set), sets.get(set).copied().unwrap_or_default())).unwrap_or(0);
        let is_shared = twins(set) > 0;
        paired_with.into_iter().for_each(|port| *pairs.entry((set as u16, port)).or_default() += 1);
        Lease { paired_with, is_shared, ..self.lease(plane, count, ip, false, Some(set)) }
    }

    pub(super) fn release(&mut self, now: Instant, lease: Lease) {
        let Some(usage) = self.hosts.get_mut(&(lease.plane, lease.ip)) else { return };
        if let Some(Entry::Occupied(mut pair)) = lease.paired_with.map(|port| usage.pairs.entry((lease.set, port))) {
            *pair.get_mut() -= 1;
            if *pair.get() == 0 {
                pair.remove();
            }
        }
        let load = &mut usage.sets[usize::from(lease.set)];
        (load.legs, load.cooling) = (load.legs - 1, load.cooling + 1);
        self.cooling.push_back((now + COOLING, lease));
    }

    pub(super) fn handle_timeout(&mut self, now: Instant) {
        while let Some((_, Lease { plane, ip, set, .. })) = self.cooling.pop_front_if(|(until, _)| *until <= now) {
            let Some(usage) = self.hosts.get_mut(&(plane, ip)) else { continue };
            usage.sets[usize::from(set)].cooling -= 1;
            if usage.sets.iter().all(|&load| load == Load::default()) {
                self.hosts.remove(&(plane, ip));
            }
        }
    }

    pub(super) fn poll_timeout(&self) -> Option<Instant> {
        self.cooling.front().map(|&(until, _)| until)
    }

    pub(super) fn len(&self) -> usize {
        self.hosts.len()
    }
}
