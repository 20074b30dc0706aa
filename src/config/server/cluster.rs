//! The `[cluster]` section.

use std::net::{IpAddr, SocketAddr};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::server::WebPkiClientVerifier;
use rustls::{ClientConfig, RootCertStore, ServerConfig};
use service::cluster::Membership;

use super::tls::{read_chain, read_key};
use crate::config::Config;
use crate::config::reader::{MINUTE, SECOND, Table, Value, millis};

/// Every node's certificate has this name, and no other's.
const NODE_NAME: &str = "talkburst-node";

#[derive(Clone, Debug)]
pub struct ClusterConfig {
    pub membership: Membership,
    pub listen: SocketAddr,
    pub nats: Vec<String>,
    pub replicas: usize,
    pub server: Arc<ServerConfig>,
    pub client: Arc<ClientConfig>,
}

impl ClusterConfig {
    pub(crate) fn node_name() -> ServerName<'static> {
        ServerName::try_from(NODE_NAME).expect("it is a DNS name")
    }

    pub(crate) fn is_of_node(certificate: &CertificateDer) -> bool {
        super::tls::has_name(certificate, &Self::node_name())
    }
}

pub(super) fn read(root: &mut Table<'_>, folder: &Path, config: &Config) -> Option<ClusterConfig> {
    let mut table = root.inner("cluster")?;
    let node = table.require("node", "1").and_then(|v| v.integer(1..=255));
    let listen = table.require("listen", "\"192.0.2.11:7400\"").and_then(|v| {
        let is_reachable = |address: &SocketAddr| {
            !address.ip().is_unspecified() && !address.ip().is_multicast() && address.port() != 0
        };
        v.parsed("an address that other nodes can reach", "write IP:PORT, such as \"192.0.2.11:7400\"", |text| {
            text.parse().ok().filter(is_reachable)
        })
    });
    let nats = table.require("nats", "[\"tls://192.0.2.21:4222\"]").and_then(|v| v.one_or_more(nats_server));
    let edges = table.read("edges", |v| v.one_or_more(edge)).unwrap_or_default();
    let replicas = table.read("replicas", |v| v.integer(1..=5)).unwrap_or(3);
    let patience: Duration = table.read("patience", |v| v.duration(millis(200)..=MINUTE)).unwrap_or(SECOND);
    let location_step = table.read("location_step", |v| v.integer(0..=100_000)).unwrap_or(100);
    let tls = read_tls(&mut table, folder);
    if config.operations.database.is_none() {
        table.report("a cluster needs PostgreSQL".into(), "set `url` in [storage]".into());
    }
    if !config.vault_key.is_file() {
        let help = "give every node the same file, and name it as `vault_key` in [keys]; make-certificates writes one";
        table.report(
            format!("a cluster needs the vault key {}, which is missing", config.vault_key.display()),
            help.into(),
        );
    }
    table.finish();
    let ((server, client), membership) = (tls?, Membership { node: node?, patience, location_step, edges });
    Some(ClusterConfig {
        membership,
        listen: listen?,
        nats: nats?,
        replicas,
        server: server.into(),
        client: client.into(),
    })
}

/// It is never quoted, since it could hold a password.
fn nats_server(value: Value<'_>) -> Option<String> {
    let url = value.text()?;
    if url.starts_with("tls://") && !url.contains('@') && url.parse::<async_nats::ServerAddr>().is_ok() {
        return Some(url.into());
    }
    value.reject(
        "`nats` is not the address of a NATS server with TLS",
        "write tls://HOST:PORT; the node's certificate signs it in",
    )
}

fn edge(value: Value<'_>) -> Option<IpAddr> {
    let parse = |text: &str| text.parse().ok().filter(|ip: &IpAddr| !ip.is_unspecified());
    value.parsed("an IP address", "write the address that the edge connects from, such as \"192.0.2.2\"", parse)
}

fn read_tls(table: &mut Table<'_>, folder: &Path) -> Option<(ServerConfig, ClientConfig)> {
    let [ca, certificate, key] = [("ca", "\"ca.pem\""), ("certificate", "\"node.pem\""), ("key", "\"node.key\"")]
        .map(|(name, example)| table.require(name, example));
    let (authorities, chain) =
        (ca.and_then(|v| read_chain(v, folder)), certificate.and_then(|v| read_chain(v, folder)));
    let (secret, authorities, chain) = (key.and_then(|v| read_key(v, folder))?, authorities?, chain?);
    if !ClusterConfig::is_of_node(&chain[0]) {
        let help = "issue it with that DNS name, for both server and client use; make-certificates does so";
        return certificate?.reject(format!("the certificate lacks the name {NODE_NAME}"), help);
    }
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(authorities);
    tls_configs(roots.into(), chain, secret).map_or_else(
        |error| {
            certificate?.reject(
                format!("the certificate cannot be used: {error:#}"),
                "it must be in date, be signed by `ca` for both server and client use, and belong to `key`",
            )
        },
        Some,
    )
}

#[allow(deprecated, reason = "ring lacks post-quantum key exchange, but builds everywhere")]
fn tls_configs(
    roots: Arc<RootCertStore>,
    chain: Vec<CertificateDer<'static>>,
    key: PrivateKeyDer<'static>,
) -> anyhow::Result<(ServerConfig, ClientConfig)> {
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let verifier = WebPkiClientVerifier::builder_with_provider(roots.clone(), provider).build()?;
    verifier.verify_client_cert(&chain[0], &chain[1..], rustls::pki_types::UnixTime::now())?;
    super::tls::mutual(roots, chain, key, &[&rustls::version::TLS13])
}
