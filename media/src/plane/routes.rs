//! Which leg a datagram belongs to. Legs share ports, and keys are never tried in turn.

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};

use super::leg::{Leg, LegKey, Legs, Peer};
use super::{Channel, Port};

/// Among more legs than this on one address and port set, no guess is made.
const MAX_CANDIDATES: usize = 32;

#[derive(Debug, Default)]
pub(super) struct Routes {
    by_source: HashMap<(Port, SocketAddr), LegKey>,
    by_ssrc: HashMap<u32, LegKey>,
    by_ip: HashMap<(u16, IpAddr), Vec<LegKey>>,
}

impl Routes {
    pub(super) fn insert(&mut self, key: LegKey, leg: &Leg) {
        for (port, peer) in leg.peers() {
            // An address on a host that the radio has not shown to be its own displaces nobody.
            if peer.declared.ip() == leg.signalling_ip {
                self.by_source.insert((port, peer.declared), key);
            } else {
                self.by_source.entry((port, peer.declared)).or_insert(key);
            }
            if peer.current != peer.declared {
                self.by_source.insert((port, peer.current), key);
            }
        }
        // That of a relayed leg is a partner's choice, and displaces nobody.
        self.by_ssrc.entry(leg.ssrc).or_insert(key);
        for ip in leg.known_ips() {
            self.by_ip.entry((leg.port_set, ip)).or_default().push(key);
        }
    }

    pub(super) fn remove(&mut self, key: LegKey, leg: &Leg) {
        for (port, peer) in leg.peers() {
            self.forget(key, port, peer.declared);
            self.forget(key, port, peer.current);
        }
        if self.by_ssrc.get(&leg.ssrc) == Some(&key) {
            self.by_ssrc.remove(&leg.ssrc);
        }
        for ip in leg.known_ips() {
            let legs = self.by_ip.entry((leg.port_set, ip)).or_default();
            legs.retain(|&other| other != key);
            if legs.is_empty() {
                self.by_ip.remove(&(leg.port_set, ip));
            }
        }
    }

    pub(super) fn known(&self, port: Port, from: SocketAddr) -> Option<LegKey> {
        self.by_source.get(&(port, from)).copied()
    }

    /// The one leg that can be meant. The packet must still be valid for it.
    pub(super) fn find(&self, legs: &Legs, port: Port, from: SocketAddr, ssrc: Option<u32>) -> Option<LegKey> {
        if let Some(key) = self.known(port, from) {
            return Some(key);
        }
        let may_move = |&key: &LegKey| legs[key].may_move(port, from.ip());
        if let Some(key) = ssrc.and_then(|ssrc| self.by_ssrc.get(&ssrc)).copied().filter(may_move) {
            return Some(key);
        }
        let neighbours = self.by_ip.get(&(port.set, from.ip())).filter(|legs| legs.len() <= MAX_CANDIDATES)?;
        // End to end, a neighbour's early keep-alive would pass for this leg's. Without a NAT, nothing needs guessing.
        let is_placed = |key: LegKey| {
            legs[key].is_sealed && legs[key].peer(port.channel).is_some_and(|peer| peer.declared.ip() == from.ip())
        };
        let movable = neighbours.iter().copied().filter(|key| may_move(key) && !is_placed(*key));
        let unheard = |&key: &LegKey| legs[key].peer(port.channel).is_some_and(|peer| !peer.heard);
        only(movable.clone().filter(unheard)).or_else(|| only(movable))
    }

    /// Sends to where a valid packet came from. Returns whether that is a new place.
    pub(super) fn latch(&mut self, key: LegKey, leg: &mut Leg, channel: Channel, from: SocketAddr) -> bool {
        let port = leg.port(channel);
        let Some(Peer { declared, current, heard }) = leg.peer_mut(channel) else {
            return false;
        };
        *heard = true;
        let previous = std::mem::replace(current, from);
        if previous != from {
            if previous != *declared {
                self.forget(key, port, previous);
            }
            self.by_source.insert((port, from), key);
        }
        previous != from
    }

    pub(super) fn len(&self) -> usize {
        self.by_source.len() + self.by_ssrc.len() + self.by_ip.len()
    }

    fn forget(&mut self, key: LegKey, port: Port, address: SocketAddr) {
        if self.by_source.get(&(port, address)) == Some(&key) {
            self.by_source.remove(&(port, address));
        }
    }
}

fn only(mut legs: impl Iterator<Item = LegKey>) -> Option<LegKey> {
    legs.next().filter(|_| legs.next().is_none())
}
