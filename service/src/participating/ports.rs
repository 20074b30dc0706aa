//! Which set of a plane's ports a leg gets.
//!
//! Legs share the first set, so that one batch reaches them all. Legs from one IP address get
//! different sets, so that each can be recognized before its own ports are known.

use std::collections::HashMap;
use std::net::IpAddr;

use crate::PlaneIndex;

/// Without NAT, SDP names the real ports. A gateway or load generator with more legs than this shares.
const SPREAD_WITHOUT_NAT: usize = 16;

#[derive(Clone, Copy, Debug)]
pub(super) struct Lease {
    plane: PlaneIndex,
    ip: IpAddr,
    pub set: u16,
    /// Another leg from this address has the set too.
    pub is_shared: bool,
}

#[derive(Debug, Default)]
struct Usage {
    legs_per_set: Vec<u32>,
    /// Sets are handed out in turn, so that a departed radio's last packets meet no new leg.
    next: usize,
}

#[derive(Debug, Default)]
pub(super) struct PortPool(HashMap<(PlaneIndex, IpAddr), Usage>);

impl PortPool {
    pub(super) fn lease(&mut self, plane: PlaneIndex, sets: usize, ip: IpAddr, behind_nat: bool) -> Lease {
        let Usage { legs_per_set, next } = self.0.entry((plane, ip)).or_default();
        let spread = if behind_nat { sets } else { sets.min(SPREAD_WITHOUT_NAT) };
        let legs = |set: usize| legs_per_set.get(set).copied().unwrap_or(0);
        let emptiest = (0..spread).map(|step| (*next + step) % spread).min_by_key(|&set| legs(set));
        let set = emptiest.filter(|&set| behind_nat || legs(set) == 0).unwrap_or(0);
        legs_per_set.resize(legs_per_set.len().max(set + 1), 0);
        legs_per_set[set] += 1;
        *next = set + 1;
        Lease { plane, ip, set: set as u16, is_shared: legs_per_set[set] > 1 }
    }

    pub(super) fn release(&mut self, Lease { plane, ip, set, .. }: Lease) {
        let Some(usage) = self.0.get_mut(&(plane, ip)) else { return };
        usage.legs_per_set[usize::from(set)] -= 1;
        if usage.legs_per_set.iter().all(|&legs| legs == 0) {
            self.0.remove(&(plane, ip));
        }
    }

    pub(super) fn len(&self) -> usize {
        self.0.len()
    }
}
