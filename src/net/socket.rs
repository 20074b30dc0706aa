//! Opening sockets with the options that voice needs.

use std::io;
use std::net::{SocketAddr, TcpListener, UdpSocket};
use std::time::Duration;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use socket2::{Domain, SockRef, Socket, TcpKeepalive, Type};

/// Room for the answers of a thousand radios at once. The system may grant less.
const SERVER_BUFFER: usize = 4 << 20;
const BACKLOG: i32 = 4096;

pub(crate) fn udp(address: SocketAddr, dscp: u8) -> io::Result<UdpSocket> {
    let socket = open(address, Type::DGRAM, dscp)?;
    socket.bind(&address.into())?;
    Ok(socket.into())
}

pub(crate) fn server_udp(address: SocketAddr, dscp: u8) -> io::Result<UdpSocket> {
    let socket = udp(address, dscp)?;
    let _ = SockRef::from(&socket).set_recv_buffer_size(SERVER_BUFFER);
    let _ = SockRef::from(&socket).set_send_buffer_size(SERVER_BUFFER);
    Ok(socket)
}

/// Speech fits the least MTU. For a datagram that is never fragmented, Linux need not hash up an IP ID (RFC 6864 §4.1).
pub(crate) fn never_fragment(socket: &UdpSocket) {
    #[cfg(target_os = "linux")]
    let _ = rustix::net::sockopt::set_ip_mtu_discover(socket, rustix::net::sockopt::Ipv4PathMtuDiscovery::DO);
}

/// Accepted connections inherit the DSCP mark.
pub(crate) fn tcp_listener(address: SocketAddr, dscp: u8) -> io::Result<TcpListener> {
    let socket = open(address, Type::STREAM, dscp)?;
    socket.set_reuse_address(true)?;
    socket.bind(&address.into())?;
    socket.listen(BACKLOG)?;
    Ok(socket.into())
}

/// Sends at once, and finds out about a peer that has vanished.
pub(crate) fn tune(stream: &tokio::net::TcpStream) {
    let _ = stream.set_nodelay(true);
    let keepalive = TcpKeepalive::new().with_time(Duration::from_secs(120)).with_interval(Duration::from_secs(15));
    let _ = SockRef::from(stream).set_tcp_keepalive(&keepalive);
}

/// The usual soft limit of 256 or 1,024 open files is less than the port pool and a fleet's connections need.
pub(crate) fn raise_file_limit() {
    let Rlimit { current, maximum } = getrlimit(Resource::Nofile);
    // macOS reports no maximum, and refuses more than 10,240.
    let wanted = maximum.unwrap_or(10_240);
    if current.is_some_and(|current| current < wanted) {
        let _ = setrlimit(Resource::Nofile, Rlimit { current: Some(wanted), maximum });
    }
}

/// Whether so many more could be opened now.
pub(crate) fn has_spare_files(count: usize) -> bool {
    (0..count).map(|_| rustix::io::fcntl_dupfd_cloexec(io::stderr(), 0)).collect::<Result<Vec<_>, _>>().is_ok()
}

pub(crate) fn open(address: SocketAddr, kind: Type, dscp: u8) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), kind, None)?;
    socket.set_nonblocking(true)?;
    if address.is_ipv6() {
        socket.set_only_v6(true)?;
        socket.set_tclass_v6(u32::from(dscp) << 2)?;
    } else {
        socket.set_tos_v4(u32::from(dscp) << 2)?;
    }
    Ok(socket)
}
