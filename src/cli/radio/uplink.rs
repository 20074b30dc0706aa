//! Turns `--server`, `--ca` and `--bind` into a way to the server.

use std::fmt;
use std::net::{IpAddr, Ipv6Addr, SocketAddr, ToSocketAddrs};
use std::path::Path;
use std::str::FromStr;
use std::sync::Arc;

use anyhow::{Context, ensure};
use rustls::pki_types::ServerName;
use sip::Transport;

use crate::net::radio::Uplink;
use crate::net::trust::client_config;
pub(in crate::cli) use crate::net::trust::explain;

#[derive(Clone, Debug)]
pub(in crate::cli) struct Server {
    transport: Transport,
    host: String,
    port: u16,
}

pub(in crate::cli) fn resolve(named: &Server, ca: Option<&Path>, bind: Option<IpAddr>) -> anyhow::Result<Uplink> {
    let Server { transport, ref host, port } = *named;
    let found = (host.as_str(), port).to_socket_addrs().with_context(|| format!("cannot find the host {host}"))?;
    // `localhost` has both families, and a server listens on IPv4 unless told otherwise.
    let server = found
        .filter(|address| bind.is_none_or(|bind| bind.is_ipv4() == address.is_ipv4()))
        .min_by_key(SocketAddr::is_ipv6)
        .with_context(|| format!("{host} has no address in the family of --bind"))?;
    let tls = if transport == Transport::Tls {
        let name = ServerName::try_from(host.clone()).with_context(|| format!("no certificate can name {host}"))?;
        Some((Arc::new(client_config(ca.map(Path::to_owned).as_slice())?), name))
    } else {
        ensure!(ca.is_none(), "--ca needs a tls:// server, and {named} is not one");
        None
    };
    Ok(Uplink { transport, server, tls, bind })
}

impl FromStr for Server {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (scheme, address) = text.split_once("://").unwrap_or_default();
        let transport = Transport::from_name(scheme).ok_or("start with udp://, tcp:// or tls://")?;
        let address = address.trim_end_matches('/');
        let (host, port) = match address.rsplit_once(':').filter(|_| !address.ends_with(']')) {
            Some((host, port)) => (host, port.parse().ok().filter(|&port| port > 0).ok_or("a port is 1 to 65535")?),
            None => (address, if transport == Transport::Tls { 5061 } else { 5060 }),
        };
        let host = match host.strip_prefix('[').and_then(|host| host.strip_suffix(']')) {
            Some(ip) if ip.parse::<Ipv6Addr>().is_ok() => ip,
            None if !host.is_empty() && !host.contains(':') => host,
            _ => return Err("name a host, an IPv4 address, or an IPv6 address in brackets"),
        };
        Ok(Self { transport, host: host.to_owned(), port })
    }
}

impl fmt::Display for Server {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (open, close) = if self.host.contains(':') { ("[", "]") } else { ("", "") };
        write!(f, "{}://{open}{}{close}:{}", self.transport.name(), self.host, self.port)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_server_gets_its_transports_port_and_a_malformed_one_is_refused() {
        let parse = |text: &str| text.parse::<Server>().ok().map(|server| server.to_string());
        assert_eq!(parse("TLS://ptt.example.org/").unwrap(), "tls://ptt.example.org:5061");
        assert_eq!(parse("udp://[::1]").unwrap(), "udp://[::1]:5060");
        assert_eq!(parse("tcp://[::1]:7").unwrap(), "tcp://[::1]:7");
        assert_eq!(["host:5060", "http://host", "udp://", "udp://::1", "udp://host:0"].map(parse), [const { None }; 5]);
    }
}
