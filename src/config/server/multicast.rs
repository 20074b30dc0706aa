//! The `[[multicast]]` entries.

use std::net::{Ipv4Addr, SocketAddrV4};
use std::ops::RangeInclusive;
use std::path::Path;
use std::time::Duration;

use service::{MulticastBearer, MulticastRoute};

use super::carrier::{self, Endpoint};
use super::new_id;
use crate::config::Config;
use crate::config::reader::{Table, Value};

/// MCC 999 is for private networks (ITU-T E.212), and MNC 99 goes with it.
const PRIVATE_NETWORK: [u8; 3] = [0x99, 0xf9, 0x99];
/// Mission-critical push-to-talk voice (TS 23.203 table 6.1.7).
const VOICE_QCI: u8 = 65;
const MB2_KEYS: [&str; 10] = [
    "realm",
    "origin_host",
    "qci",
    "priority_level",
    "urgent_priority_level",
    "answer_time",
    "watchdog",
    "ca",
    "certificate",
    "key",
];

/// A bearer that a BM-SC is to start.
#[derive(Clone, Debug)]
pub struct Mb2Config {
    pub id: String,
    /// Its place in `Settings::multicast`.
    pub bearer: usize,
    /// The best first.
    pub peers: Vec<Endpoint>,
    pub origin_host: String,
    pub realm: String,
    /// Of ARP, where 1 is the highest: without an urgent call, and with one.
    pub priority_levels: [u8; 2],
    pub answer_time: Duration,
    pub watchdog: Duration,
}

/// After `[media]` and `[cluster]`.
pub(super) fn read(root: &mut Table<'_>, folder: &Path, config: &mut Config) {
    let mut ids = Vec::new();
    for mut table in root.entries("multicast").0 {
        let id = new_id(&mut table, "bearer", "stadium", |id| ids.contains(&id));
        ids.extend(id);
        let (bearer, mb2) = (bearer(&mut table, config), mb2(&mut table, folder, id.unwrap_or_default(), config));
        config.mb2.extend(mb2.filter(|_| bearer.is_some()));
        config.service.multicast.extend(bearer);
        table.finish();
    }
}

fn bearer(table: &mut Table<'_>, config: &Config) -> Option<MulticastBearer> {
    let (others, is_plain) = (&config.service.multicast, table.omits("mb2"));
    let networks = table.require("networks", "[\"10.45.0.0/16\"]").and_then(|v| v.one_or_more(super::ims::network));
    let max_calls = table.read("max_calls", |v| v.integer(1..=255)).unwrap_or(8);
    let address = table.require("address", "\"239.192.0.0:5004\"").and_then(|v| address(v, max_calls, others));
    let min_listeners = table.read("min_listeners", |v| v.integer(1..=10_000)).unwrap_or(4);
    let hops = table.read("hops", |v| v.integer(1..=255)).unwrap_or(16);
    let standard_radios = table.read("standard_radios", Value::boolean).unwrap_or(false);
    let qci = table.read("qci", |v| v.integer(1..=254)).unwrap_or(VOICE_QCI);
    let areas = if is_plain { table.get("service_areas") } else { table.require("service_areas", "[1]") };
    let service_areas = areas.and_then(service_areas).unwrap_or_else(|| vec![0]);
    if others.first().is_some_and(|first| first.standard_radios != standard_radios) {
        let help = "give all entries the same, since one call can be on several bearers";
        table.report("`standard_radios` differs between multicast bearers".into(), help.into());
    }
    if config.media.addresses.iter().all(|media| media.bind.is_ipv6()) {
        table.report("multicast needs IPv4".into(), "add an IPv4 address to `address` in [media]".into());
    }
    let address = address?;
    let ([_, a, b, c], [d, e, f]) = (address.ip().octets(), PRIVATE_NETWORK);
    let route = is_plain.then_some(MulticastRoute { tmgi: [a, b, c, d, e, f], tunnel: None });
    let networks = networks?;
    Some(MulticastBearer {
        networks,
        address,
        max_calls,
        min_listeners,
        hops,
        standard_radios,
        qci,
        service_areas,
        route,
    })
}

fn span(address: SocketAddrV4, max_calls: u8) -> RangeInclusive<Ipv4Addr> {
    *address.ip()..=Ipv4Addr::from_bits(address.ip().to_bits().saturating_add(max_calls.into()))
}

fn address(value: Value<'_>, max_calls: u8, others: &[MulticastBearer]) -> Option<SocketAddrV4> {
    // 224.0.0.0/24 is for routing protocols, and is never forwarded (RFC 5771 §4).
    let is_usable = |ip: &Ipv4Addr| ip.is_multicast() && ip.octets()[..3] != [224, 0, 0];
    let fits = |it: &SocketAddrV4| it.port() != 0 && is_usable(it.ip());
    let help = "write IP:PORT, such as \"239.192.0.0:5004\"; the `max_calls` addresses after it are used too";
    let address = value.parsed("an IPv4 multicast address and a port", help, |text| text.parse().ok().filter(fits))?;
    let (own, mut spans) = (span(address, max_calls), others.iter().map(|it| span(it.address, it.max_calls)));
    if !is_usable(own.end()) {
        let problem = format!("its calls need the addresses up to {}, which is not for multicast", own.end());
        return value.reject(problem, "choose a lower address, or lower `max_calls`");
    }
    match spans.find(|other| other.start() <= own.end() && own.start() <= other.end()) {
        Some(other) => value.reject(
            format!("another bearer has the addresses from {} to {}", other.start(), other.end()),
            "leave room for `max_calls` addresses after each bearer's own",
        ),
        None => Some(address),
    }
}

/// TS 29.061 §17.7.6.
fn service_areas(value: Value<'_>) -> Option<Vec<u16>> {
    let areas = value.one_or_more(|v| v.integer(0..=u16::MAX))?;
    if areas.len() > 256 {
        value.reject("a bearer has at most 256 service areas", "use two bearers")
    } else {
        Some(areas)
    }
}

fn mb2(table: &mut Table<'_>, folder: &Path, id: &str, config: &Config) -> Option<Mb2Config> {
    let Some(peers) = table.get("mb2") else {
        for value in MB2_KEYS.into_iter().filter_map(|key| table.get(key)) {
            value.report(format!("`{}` needs `mb2`", value.key()), "name the carrier's BM-SC, or remove this key");
        }
        return None;
    };
    super::tls::read(table, "[multicast]", folder, None);
    let tls = carrier::client_tls(table, folder, false);
    let peers = peers.one_or_more(|v| carrier::endpoint(v, "a BM-SC", ["tcp", "tls"], &tls));
    let usual = table.read("priority_level", |v| v.integer(1..=15)).unwrap_or(8);
    let urgent = table
        .read("urgent_priority_level", |v| {
            Some(v.integer(1..=15)?).filter(|&level| level <= usual).or_else(|| {
                v.reject(
                    "`urgent_priority_level` ranks below `priority_level`",
                    format!("use 1 to {usual}; 1 is the highest"),
                )
            })
        })
        .unwrap_or(usual.min(2));
    let (answer_time, watchdog) = carrier::patience(table);
    // A Diameter agent takes one connection from each identity.
    let (origin_host, realm) = carrier::identities(table, &format!("-{}", id.replace(['_', '+', '.'], "-")), config)?;
    Some(Mb2Config {
        id: id.into(),
        bearer: config.service.multicast.len(),
        peers: peers?,
        origin_host,
        realm,
        priority_levels: [usual, urgent],
        answer_time,
        watchdog,
    })
}
