//! The `[[carrier]]` entries.

use std::net::SocketAddr;
use std::ops::RangeInclusive;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use axum::http::Uri;
use rustls::{ClientConfig, RootCertStore, ServerConfig};

use super::new_id;
use super::tls::{self, read_chain, read_key};
use crate::config::reader::{MINUTE, SECOND, Table, Value, millis, seconds};
use crate::config::{Config, DOMAIN_HELP, is_domain};

#[derive(Clone, Debug)]
pub struct CarrierConfig {
    pub id: String,
    pub interface: Interface,
    /// The best first.
    pub peers: Vec<Endpoint>,
    /// Of RFC 8101.
    pub namespace: &'static str,
    /// The levels that the carrier has given this system.
    pub levels: RangeInclusive<u8>,
    pub answer_time: Duration,
    pub watchdog: Duration,
}

#[derive(Clone, Debug)]
pub enum Interface {
    Rx { origin_host: String, origin_realm: String, realm: String },
    N5 { notify: SocketAddr, notify_tls: Option<Arc<ServerConfig>>, dnn: Option<String>, qos_reference: Option<String> },
}

#[derive(Clone, Debug)]
pub struct Endpoint {
    /// As `scheme://host:port`.
    pub url: String,
    pub host: String,
    pub port: u16,
    pub tls: Option<Arc<ClientConfig>>,
}

/// After `[cluster]`.
pub(super) fn read(root: &mut Table<'_>, folder: &Path, config: &mut Config) {
    for mut table in root.entries("carrier").0 {
        let networks = table.require("networks", "[\"10.45.0.0/16\"]").and_then(|v| v.one_or_more(super::ims::network));
        if let Some((carrier, networks)) = carrier(&mut table, folder, config).zip(networks) {
            config.carriers.push(carrier);
            config.service.carriers.push(networks);
        }
        table.finish();
    }
}

fn carrier(table: &mut Table<'_>, folder: &Path, config: &Config) -> Option<CarrierConfig> {
    let id = new_id(table, "carrier", "lte", |id| config.carriers.iter().any(|other| other.id == id));
    let namespace = table.read("namespace", |v| v.choice(&[("mcpttp", "mcpttp"), ("mcpttq", "mcpttq")]));
    let lowest = table.read("min_level", |v| v.integer(0..=15)).unwrap_or(0);
    let highest = table.read("max_level", |v| v.integer(lowest..=15)).unwrap_or(15);
    let ((answer_time, watchdog), is_n5) = (patience(table), !table.omits("n5"));
    let (own, client) = (tls::read(table, "[carrier]", folder, None), client_tls(table, folder, is_n5));
    let endpoint = |value, schemes| endpoint(value, "a policy server", schemes, &client);
    let (interface, peers) = match (table.get("rx"), table.get("n5")) {
        (Some(peers), None) => (rx(table, config), peers.one_or_more(|v| endpoint(v, ["tcp", "tls"]))),
        (None, Some(peers)) => (n5(table, own), peers.one_or_more(|v| endpoint(v, ["http", "https"]))),
        _ => {
            let help = "set `rx` to its PCRFs or `n5` to its PCFs; a carrier with both needs two entries";
            table.report("a carrier needs one of `rx` and `n5`".into(), help.into());
            ["realm", "origin_host", "notify", "dnn", "qos_reference"].into_iter().for_each(|key| _ = table.get(key));
            return None;
        }
    };
    Some(CarrierConfig {
        id: id?.into(),
        interface: interface?,
        peers: peers?,
        namespace: namespace.unwrap_or("mcpttp"),
        levels: lowest..=highest,
        answer_time,
        watchdog,
    })
}

/// `answer_time` and `watchdog`.
pub(super) fn patience(table: &mut Table<'_>) -> (Duration, Duration) {
    let answer_time = table.read("answer_time", |v| v.duration(millis(100)..=MINUTE)).unwrap_or(seconds(2));
    (answer_time, table.read("watchdog", |v| v.duration(SECOND..=10 * MINUTE)).unwrap_or(seconds(10)))
}

fn rx(table: &mut Table<'_>, config: &Config) -> Option<Interface> {
    let (origin_host, realm) = identities(table, "", config)?;
    Some(Interface::Rx { origin_host, origin_realm: config.service.domain.clone(), realm })
}

/// Our Diameter identity, whose default has the `suffix`, and the peer's realm.
pub(super) fn identities(table: &mut Table<'_>, suffix: &str, config: &Config) -> Option<(String, String)> {
    let name = |v: Value<'_>| v.parsed("a host name", DOMAIN_HELP, |text| is_domain(text).then(|| text.to_owned()));
    let node = config.cluster.as_ref().map_or(String::new(), |it| format!("-{}", it.membership.node));
    let domain = &config.service.domain;
    let origin_host = table.read("origin_host", name).unwrap_or_else(|| format!("talkburst{node}{suffix}.{domain}"));
    let realm = table.require("realm", "\"epc.mnc001.mcc001.3gppnetwork.org\"").and_then(name)?;
    Some((origin_host, realm))
}

fn n5(table: &mut Table<'_>, notify_tls: Option<Arc<ServerConfig>>) -> Option<Interface> {
    let [dnn, qos_reference] = ["dnn", "qos_reference"].map(|key| table.read(key, Value::text).map(Into::into));
    let is_reachable = |address: &SocketAddr| !address.ip().is_unspecified() && address.port() != 0;
    let notify = table.require("notify", "\"192.0.2.11:7777\"")?.parsed(
        "an address that the PCF can reach",
        "write IP:PORT, such as \"192.0.2.11:7777\"",
        |text| text.parse().ok().filter(is_reachable),
    )?;
    Some(Interface::N5 { notify, notify_tls, dnn, qos_reference })
}

/// It is never quoted, since it could hold a password.
pub(super) fn endpoint(
    value: Value<'_>,
    peer: &str,
    [plain, secure]: [&str; 2],
    tls: &Option<Arc<ClientConfig>>,
) -> Option<Endpoint> {
    let url = value.text()?.trim_end_matches('/');
    let parts = url
        .parse::<Uri>()
        .ok()
        .and_then(|it| Some((it.scheme_str()?.to_owned(), it.host()?.to_owned(), it.port_u16()?)));
    let is_bare = |(scheme, host, port): &(String, String, u16)| {
        [plain, secure].contains(&&**scheme) && *port != 0 && url == format!("{scheme}://{host}:{port}")
    };
    let Some((scheme, host, port)) = parts.filter(is_bare) else {
        let help = format!("write {plain}://HOST:PORT or {secure}://HOST:PORT");
        return value.reject(format!("`{}` is not {peer}'s address", value.key()), help);
    };
    if scheme == secure && tls.is_none() {
        return value.reject("TLS to a carrier needs `ca`", "name the PEM file of the carrier's authority");
    }
    let (host, tls) = (host.trim_matches(['[', ']']).into(), tls.clone().filter(|_| scheme == secure));
    Some(Endpoint { url: url.into(), host, port, tls })
}

#[allow(deprecated, reason = "ring lacks post-quantum key exchange, but builds everywhere")]
pub(super) fn client_tls(table: &mut Table<'_>, folder: &Path, is_http: bool) -> Option<Arc<ClientConfig>> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(table.read("ca", |v| read_chain(v, folder))?);
    let builder = ClientConfig::builder_with_provider(Arc::new(rustls::crypto::ring::default_provider()));
    let builder = builder.with_safe_default_protocol_versions().ok()?.with_root_certificates(roots);
    let own = table.read("certificate", |v| read_chain(v, folder)).zip(table.read("key", |v| read_key(v, folder)));
    // `tls::read` has reported a pair that does not fit.
    let signed = own.and_then(|(chain, key)| builder.clone().with_client_auth_cert(chain, key).ok());
    let mut config = signed.unwrap_or_else(|| builder.with_no_client_auth());
    config.alpn_protocols.extend(is_http.then(|| b"h2".to_vec()));
    Some(Arc::new(config))
}
