//! The media sockets, all opened at start so that no call can fail on a port.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;

use anyhow::{Context, bail};
use media::plane::{Channel, Port};
use mio::net::UdpSocket;

use super::socket;
use crate::config::MediaConfig;

const SET_SPAN: u32 = 4;
const MOST_AUTOMATIC_THREADS: usize = 8;

pub(super) struct PortSet {
    pub first_port: u16,
    /// By `Channel`, then IPv4 and IPv6.
    pub sockets: [[Option<UdpSocket>; 2]; 3],
}

/// The sets of each media thread. Ports that another program holds are passed over.
pub(super) fn open(config: &MediaConfig) -> anyhow::Result<Vec<Vec<PortSet>>> {
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    let threads = config.threads.unwrap_or((cores - 1).clamp(1, MOST_AUTOMATIC_THREADS));
    let (low, high) = (u32::from(*config.ports.start()), u32::from(*config.ports.end()));
    let mut sets = Vec::new();
    for first_port in
        (low.next_multiple_of(SET_SPAN)..=high.saturating_sub(Channel::Floor as u32)).step_by(SET_SPAN as usize)
    {
        match open_set(config, first_port as u16) {
            Ok(set) => sets.push(set),
            Err(error) if error.kind() == ErrorKind::AddrInUse => {}
            Err(error) => {
                return Err(error).with_context(|| {
                    format!("cannot open media port {first_port} (see media.address and media.port_sets)")
                });
            }
        }
        if sets.len() == threads * config.port_sets {
            break;
        }
    }
    if sets.is_empty() {
        bail!("every media port from {low} to {high} is in use (see media.ports)");
    }
    let mut pools: Vec<Vec<PortSet>> = (0..threads.min(sets.len())).map(|_| Vec::new()).collect();
    for (set, thread) in sets.into_iter().zip((0..pools.len()).cycle()) {
        pools[thread].push(set);
    }
    Ok(pools)
}

fn open_set(config: &MediaConfig, first_port: u16) -> io::Result<PortSet> {
    let mut set = PortSet { first_port, sockets: Default::default() };
    for channel in Channel::ALL {
        let dscp = if channel == Channel::Floor { config.floor_dscp } else { config.audio_dscp };
        for address in &config.addresses {
            let socket = socket::server_udp(SocketAddr::new(address.bind, first_port + channel as u16), dscp)?;
            if channel == Channel::Audio {
                socket::never_fragment(&socket);
            }
            set.sockets[channel as usize][usize::from(address.bind.is_ipv6())] = Some(UdpSocket::from_std(socket));
        }
    }
    Ok(set)
}

pub(super) fn socket(sets: &[PortSet], port: Port, ipv6: bool) -> Option<&UdpSocket> {
    sets[usize::from(port.set)].sockets[port.channel as usize][usize::from(ipv6)].as_ref()
}
