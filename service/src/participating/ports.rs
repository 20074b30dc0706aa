//! Which set of a plane's ports a leg gets.
//!
//! Legs share the first set, so that one batch reaches them all. Legs from one IP address get
//! different sets, so that each can be recognized before its own ports are known. A set that a leg
//! has just left is avoided, so that its last plain packets are not taken for speech in another call.

use std::collections::{HashMap, VecDeque};
use std::net::IpAddr;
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
    /// Another leg from this address has the set too.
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
        let Usage { sets, next } = self.hosts.entry((plane, ip)).or_default();
        let spread = if behind_nat { count } else { count.min(SPREAD_WITHOUT_NAT) };
        let load = |set: usize| sets.get(set).copied().unwrap_or_default();
        let emptiest = (0..spread).map(|step| (*next + step) % spread).min_by_key(|&set| load(set));
        let set = given.or(emptiest.filter(|&set| behind_nat || load(set).legs == 0)).unwrap_or(0);
        sets.resize(sets.len().max(set + 1), Load::default());
        sets[set].legs += 1;
        *next = set + 1;
        Lease { plane, ip, set: set as u16, is_shared: sets[set].legs > 1 }
    }

    pub(super) fn release(&mut self, now: Instant, lease: Lease) {
        let Some(usage) = self.hosts.get_mut(&(lease.plane, lease.ip)) else { return };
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
