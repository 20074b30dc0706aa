//! The media planes that the driver has started, and their ports.

use std::net::IpAddr;

use media::plane::Channel;
use sip::sdp::Ports;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct PlaneIndex(pub usize);

#[derive(Clone, Debug)]
pub struct Topology {
    /// The addresses for SDP: one, or one of each IP version.
    pub addresses: Vec<IpAddr>,
    /// For each plane, the first port of each of its sets. None is empty.
    pub port_sets: Vec<Vec<u16>>,
}

impl Topology {
    /// On the peer's IP version, if there is an address of that version.
    pub(crate) fn ports(&self, plane: PlaneIndex, set: u16, peer: IpAddr) -> Ports {
        let ip = *self.addresses.iter().find(|ip| ip.is_ipv4() == peer.is_ipv4()).unwrap_or(&self.addresses[0]);
        let first = self.port_sets[plane.0][usize::from(set)];
        Ports { ip, audio: first + Channel::Audio as u16, floor: first + Channel::Floor as u16 }
    }
}
