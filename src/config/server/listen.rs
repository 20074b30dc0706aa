//! The `listen` keys of `[sip]` and `[http]`.

use std::net::{IpAddr, SocketAddr};

use sip::Transport;

use crate::config::reader::{Table, Value};
use crate::config::{HttpConfig, SipConfig};

/// A SIP listener before its advertised address is known.
#[derive(Clone, Copy)]
pub(super) struct Socket<'a> {
    pub transport: Transport,
    pub address: SocketAddr,
    /// `None` for a default listener.
    pub origin: Option<Value<'a>>,
}

pub(super) fn read_sip<'a>(sip: &mut Table<'a>) -> Option<Vec<Socket<'a>>> {
    let defaults = SipConfig::default().listen.into_iter().map(|listener| Socket {
        transport: listener.transport,
        address: listener.address,
        origin: None,
    });
    let mut earlier: Vec<Socket<'a>> = Vec::new();
    sip.read_or("listen", defaults.collect(), |list| {
        list.one_or_more(|item| {
            let socket = read_socket(item)?;
            match earlier.iter().find(|it| it.blocks(socket.transport, socket.address)) {
                Some(other) => item.report(
                    format!("this port is already taken by {other}"),
                    "remove one of the two, or give it another port",
                ),
                None => earlier.push(socket),
            }
            Some(socket)
        })
    })
}

pub(super) fn read_http(http: &mut Table<'_>, sip: &[Socket<'_>]) -> SocketAddr {
    let default = HttpConfig::default().listen;
    let address = http.read_or("listen", default, |value| {
        let help = "write IP:PORT, such as \"127.0.0.1:8080\" or \"[::1]:8080\"";
        let address: SocketAddr = value.parsed("an address and a port", help, |text| text.parse().ok())?;
        usable(address.ip(), value).map(|_| address)
    });
    if let Some(address) = address
        && let Some(socket) = sip.iter().find(|it| it.blocks(Transport::Tcp, address))
        && let Some(place) = http.get("listen").or(socket.origin)
    {
        place.report(
            format!("HTTP on {address} and SIP on {socket} need the same port"),
            "change `listen` in [http] or in [sip]",
        );
    }
    address.unwrap_or(default)
}

/// Refuses the addresses that no socket here can have.
pub(super) fn usable(ip: IpAddr, place: Value<'_>) -> Option<IpAddr> {
    if ip != ip.to_canonical() {
        let help = format!("write it as {}: IPv6 sockets take only IPv6", ip.to_canonical());
        return place.reject(format!("{ip} is an IPv4 address in IPv6 form"), help);
    }
    if ip.is_multicast() || matches!(ip, IpAddr::V4(ip) if ip.is_broadcast()) {
        return place.reject(format!("{ip} is not the address of one host"), "use an address of this server");
    }
    Some(ip)
}

fn read_socket(value: Value<'_>) -> Option<Socket<'_>> {
    let help = "write udp://, tcp:// or tls://, then IP:PORT and not a host name, \
                such as \"udp://127.0.0.1:5060\" or \"tls://[::1]:5061\"";
    let socket = value.parsed("a listen address", help, |text| {
        let (scheme, address) = text.split_once("://")?;
        Some(Socket { transport: Transport::from_name(scheme)?, address: address.parse().ok()?, origin: Some(value) })
    })?;
    usable(socket.address.ip(), value).map(|_| socket)
}

impl Socket<'_> {
    /// Whether this socket keeps another one from binding.
    fn blocks(&self, transport: Transport, address: SocketAddr) -> bool {
        let (ours, theirs) = (self.address.ip(), address.ip());
        self.transport.is_reliable() == transport.is_reliable()
            && self.address.port() == address.port()
            && address.port() != 0
            && ours.is_ipv4() == theirs.is_ipv4()
            && (ours == theirs || ours.is_unspecified() || theirs.is_unspecified())
    }
}

impl std::fmt::Display for Socket<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}://{}", self.transport.name(), self.address)
    }
}
