//! Sending to IP multicast groups, and being a member of them.

use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddrV4, UdpSocket};

use anyhow::Context;
use media::plane::{Channel, Port};
use socket2::{Domain, SockRef, Socket, Type};

use super::port_pool::{self, PortSet};
use crate::config::Config;

/// Bearers leave by each thread's first audio socket, on the interface that has the media address.
pub(super) fn prepare(config: &Config, pools: &[Vec<PortSet>]) -> anyhow::Result<()> {
    let plain = config.service.multicast.iter().filter(|bearer| bearer.route.is_some());
    let Some(hops) = plain.map(|bearer| bearer.hops).max() else { return Ok(()) };
    let interface = config.media.addresses.iter().find_map(|media| match (media.bind, media.advertise) {
        (IpAddr::V4(Ipv4Addr::UNSPECIFIED), IpAddr::V4(ip)) | (IpAddr::V4(ip), _) => Some(ip),
        _ => None,
    });
    let interface = interface.context("multicast needs an IPv4 address (see media.address)")?;
    for socket in
        pools.iter().filter_map(|sets| port_pool::socket(sets, Port { set: 0, channel: Channel::Audio }, false))
    {
        let socket = SockRef::from(socket);
        (socket.set_multicast_ttl_v4(hops.into()).and_then(|()| socket.set_multicast_if_v4(&interface)))
            .with_context(|| format!("cannot send multicast from {interface} (see media.address)"))?;
    }
    Ok(())
}

/// On the interface that has the address `local`. The membership ends with the socket.
pub(crate) fn join(group: SocketAddrV4, local: IpAddr) -> io::Result<UdpSocket> {
    let socket = Socket::new(Domain::IPV4, Type::DGRAM, None)?;
    socket.set_nonblocking(true)?;
    // Several radios can share a host.
    socket.set_reuse_address(true)?;
    // Otherwise Linux hands it the group's datagrams from every interface that anybody has joined on.
    #[cfg(target_os = "linux")]
    socket.set_multicast_all_v4(false)?;
    socket.bind(&group.into())?;
    socket.join_multicast_v4(group.ip(), &if let IpAddr::V4(ip) = local { ip } else { Ipv4Addr::UNSPECIFIED })?;
    Ok(socket.into())
}
