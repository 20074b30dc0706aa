//! The swarm's multicast groups. Each has one socket, whose datagrams go to all its members, as a network's would.

use std::collections::BTreeSet;
use std::io;
use std::net::{IpAddr, SocketAddrV4, UdpSocket};

use crate::net::multicast;

#[derive(Default)]
pub(super) struct Memberships(Vec<Membership>);

struct Membership {
    group: SocketAddrV4,
    socket: UdpSocket,
    radios: BTreeSet<usize>,
}

impl Memberships {
    /// A radio ignores a group that it has left, so none is ever taken off.
    pub(super) fn add(&mut self, radio: usize, group: SocketAddrV4, local: IpAddr) -> io::Result<()> {
        match self.0.iter_mut().find(|membership| membership.group == group) {
            Some(membership) => _ = membership.radios.insert(radio),
            None => self.0.push(Membership { group, socket: multicast::join(group, local)?, radios: [radio].into() }),
        }
        Ok(())
    }

    /// At most one datagram of each group, with the radios that are to get it.
    pub(super) fn receive(&self, buffer: &mut [u8]) -> Vec<(SocketAddrV4, Vec<u8>, Vec<usize>)> {
        let read = |Membership { group, socket, radios }: &Membership| {
            let length = socket.recv(buffer).ok()?;
            Some((*group, buffer[..length].to_vec(), radios.iter().copied().collect()))
        };
        self.0.iter().filter_map(read).collect()
    }
}
