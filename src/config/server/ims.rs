//! The `[ims]` section, and `registrar` in `[sip]`.

use std::net::{IpAddr, SocketAddr};

use service::Network;
use sip::Transport;

use super::listen::Socket;
use crate::config::names::is_domain;
use crate::config::reader::{Table, Value};
use crate::config::{Config, CoreName};

pub(super) fn read(ims: &mut Table<'_>, sip: &mut Table<'_>, sockets: Option<&[Socket]>, config: &mut Config) {
    ims.set("cores", &mut config.ims.cores, |v| v.one_or_more(|item| core(item, sockets)));
    ims.set("trusted", &mut config.service.trusted, |v| v.one_or_more(trusted));
    config.ims.name_server = ims.read("name_server", |v| {
        let parse = |text: &str| text.parse().ok().or_else(|| Some(SocketAddr::new(text.parse().ok()?, 53)));
        v.parsed("a name server's address", "write IP or IP:PORT, such as \"192.0.2.53\"", parse)
    });
    sip.set("registrar", &mut config.service.registrar, |v| match v.boolean()? {
        false if ims.omits("cores") && ims.omits("trusted") => {
            v.reject("with the registrar off and no core, nobody can sign in", "set `cores` in [ims]")
        }
        is_on => Some(is_on),
    });
}

fn core(value: Value<'_>, sockets: Option<&[Socket]>) -> Option<CoreName> {
    let help = "write udp:// or tcp://, then a name for an SRV lookup or HOST:PORT, \
                such as \"udp://scscf.example.org\" or \"tcp://192.0.2.10:5060\"";
    let core = value.parsed("a core's address", help, parse_core)?;
    let ip = core.host.parse::<IpAddr>().ok();
    let serves = |socket: &Socket| {
        socket.transport == core.transport && ip.is_none_or(|ip| ip.is_ipv4() == socket.address.is_ipv4())
    };
    if sockets.is_some_and(|sockets| !sockets.iter().any(serves)) {
        let scheme = core.transport.name();
        return value.reject(
            format!("this core needs a {scheme}:// listener of its IP version"),
            "add one to `listen` in [sip]",
        );
    }
    Some(core)
}

fn parse_core(text: &str) -> Option<CoreName> {
    let (scheme, rest) = text.split_once("://")?;
    let transport = Transport::from_name(scheme).filter(|&transport| transport != Transport::Tls)?;
    let (host, port) = match rest.rsplit_once(':').filter(|_| !rest.ends_with(']')) {
        Some((host, port)) => (host, Some(port.parse().ok().filter(|&port| port != 0)?)),
        None => (rest, None),
    };
    let bare = host.strip_prefix('[').and_then(|host| host.strip_suffix(']'));
    let is_valid = match bare.unwrap_or(host).parse::<IpAddr>() {
        Ok(ip) => ip.is_ipv6() == bare.is_some() && !ip.is_unspecified() && !ip.is_multicast(),
        Err(_) => is_domain(host) && !host.bytes().all(|byte| byte.is_ascii_digit() || byte == b'.'),
    };
    is_valid.then(|| CoreName { transport, host: bare.unwrap_or(host).to_owned(), port })
}

pub(super) fn network(value: Value<'_>) -> Option<Network> {
    let help = "write an IP address, or a network such as \"192.0.2.0/28\"";
    value.parsed("an address or a network", help, |text| {
        let (ip, bits) = text.split_once('/').map_or((text, None), |(ip, bits)| (ip, Some(bits)));
        let ip: IpAddr = ip.parse().ok()?;
        let most = if ip.is_ipv4() { 32 } else { 128 };
        Some(Network(ip, bits.map_or(Some(most), |bits| bits.parse().ok().filter(|&bits| bits <= most))?))
    })
}

fn trusted(value: Value<'_>) -> Option<Network> {
    let network = network(value)?;
    if network.1 == 0 {
        return value.reject("this would let anybody speak as any user", "name only the addresses of the core");
    }
    Some(network)
}
