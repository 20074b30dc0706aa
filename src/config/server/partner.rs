//! The `[[partner]]` entries.

use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;

use rustls::pki_types::ServerName;
use rustls::{ClientConfig, RootCertStore, ServerConfig};
use service::fleet::Commencement;
use service::{Listed, Partner};
use sip::Transport;

use super::tls::{self, read_chain, read_key};
use crate::config::reader::{Table, Value};
use crate::config::{Config, DOMAIN_HELP, Listener, is_domain, is_id};

const KINDS: &[(&str, &str)] = &[("mcptt", "mcptt"), ("p25", "p25"), ("tetra", "tetra")];
const COMMENCEMENTS: &[(Commencement, &str)] =
    &[(Commencement::Automatic, "automatic"), (Commencement::Manual, "manual")];

/// The link to one. What is shared with it is at the same place of `Settings::partners`.
#[derive(Clone, Debug)]
pub struct PartnerConfig {
    pub domain: String,
    pub kind: &'static str,
    pub listen: Listener,
    /// A host and a port.
    pub address: String,
    /// What its certificate must have, whichever side connects.
    pub name: ServerName<'static>,
    pub server_tls: Arc<ServerConfig>,
    pub client_tls: Arc<ClientConfig>,
}

/// After the SIP listeners and `[cluster]`.
pub(super) fn read(root: &mut Table<'_>, folder: &Path, config: &mut Config) {
    for mut table in root.entries("partner").0 {
        if config.cluster.is_some() {
            table.report("a node of a cluster cannot have partners".into(), "remove [[partner]] or [cluster]".into());
        }
        if let Some((link, terms)) = partner(&mut table, folder, config) {
            config.partners.push(link);
            config.service.partners.push(terms);
        }
        table.finish();
    }
}

fn partner(table: &mut Table<'_>, folder: &Path, config: &Config) -> Option<(PartnerConfig, Partner)> {
    let domain = table.require("domain", "\"ptt.north.example\"").and_then(|value| {
        let domain = host_name(value)?;
        let mut taken = config.partners.iter().map(|it| &it.domain).chain([&config.service.domain]);
        match taken.any(|other| other.eq_ignore_ascii_case(&domain)) {
            true => value.reject("this is our own domain, or another partner's", "each system has a domain of its own"),
            false => Some(domain),
        }
    });
    let kind = table.read("kind", |v| v.choice(KINDS)).unwrap_or("mcptt");
    let listen = table.require("listen", "\"192.0.2.1:5062\"").and_then(|v| listener(v, config));
    let address = table.require("address", "\"ptt.north.example:5062\"").and_then(address);
    let name = table.read("certificate_name", host_name).or(domain.clone());
    let tls = read_tls(table, folder);

    let mut terms = Partner::new(domain.as_deref().unwrap_or_default(), listen.map_or(0, |it| it.address.port()));
    // P25 Phase 1 cannot (TS 22.179 §6.18.2.2).
    terms.private_override = kind != "p25";
    table.set("service_uri", &mut terms.service_uri, super::service_uri);
    table.set("groups", &mut terms.groups, listed);
    table.set("users", &mut terms.users, listed);
    table.set("max_priority", &mut terms.max_priority, |v| v.integer(0..=255));
    table.set("visitors", &mut terms.visitors, Value::boolean);
    table.set("roaming", &mut terms.roaming, Value::boolean);
    table.set("private_override", &mut terms.private_override, Value::boolean);
    terms.commencement = table.read("commencement", |v| v.choice(COMMENCEMENTS));
    let (name, (server_tls, client_tls)) = (ServerName::try_from(name?).ok()?, tls?);
    Some((
        PartnerConfig { domain: domain?, kind, listen: listen?, address: address?, name, server_tls, client_tls },
        terms,
    ))
}

fn host_name(value: Value<'_>) -> Option<String> {
    let is_name = |text: &&str| is_domain(text) && ServerName::try_from(*text).is_ok();
    value.parsed("a host name", DOMAIN_HELP, |text| Some(text).filter(is_name).map(str::to_lowercase))
}

fn listed(list: Value<'_>) -> Option<Listed> {
    let help = "write an ID of the fleet, or \"*\" for all";
    let id = |item: Value<'_>| item.parsed("an ID", help, |id| (id == "*" || is_id(id)).then(|| id.to_owned()));
    Some(Listed(list.list(id)?.into_iter().collect()))
}

/// A partner is known by the port that it comes in at.
fn listener(value: Value<'_>, config: &Config) -> Option<Listener> {
    let help = "write IP:PORT, such as \"192.0.2.1:5062\"";
    let parse = |text: &str| text.parse().ok().filter(|address: &SocketAddr| address.port() != 0);
    let address = value.parsed("an address and a port", help, parse)?;
    super::listen::usable(address.ip(), value)?;
    let others = config.sip.listen.iter().chain(config.partners.iter().map(|partner| &partner.listen));
    let mut taken = others.filter(|it| it.transport.is_reliable()).map(|it| it.address).chain([config.http.listen]);
    if taken.any(|other| other.port() == address.port()) {
        return value.reject("another listener has this port", "give each partner a port of its own");
    }
    let public = config.media.addresses.iter().map(|it| it.advertise).find(|ip| ip.is_ipv4() == address.is_ipv4());
    let advertise = public.filter(|_| address.ip().is_unspecified()).unwrap_or(address.ip());
    Some(Listener { transport: Transport::Tls, address, advertise })
}

/// It is never quoted, since it could hold a password.
fn address(value: Value<'_>) -> Option<String> {
    let text = value.text()?;
    let is_named = text.rsplit_once(':').is_some_and(|(host, port)| is_domain(host) && port.parse::<u16>().is_ok());
    if (is_named || text.parse::<SocketAddr>().is_ok()) && !text.ends_with(":0") {
        return Some(text.into());
    }
    value.reject(
        "`address` is not a host and a port",
        "write HOST:PORT, such as \"ptt.north.example:5062\"; it is always TLS",
    )
}

fn read_tls(table: &mut Table<'_>, folder: &Path) -> Option<(Arc<ServerConfig>, Arc<ClientConfig>)> {
    let [ca, certificate, key] =
        [("ca", "\"north.pem\""), ("certificate", "\"certificate.pem\""), ("key", "\"key.pem\"")]
            .map(|(name, example)| table.require(name, example));
    let (authorities, chain) =
        (ca.and_then(|v| read_chain(v, folder)), certificate.and_then(|v| read_chain(v, folder)));
    let (secret, mut roots) = (key.and_then(|v| read_key(v, folder)), RootCertStore::empty());
    roots.add_parsable_certificates(authorities?);
    match tls::mutual(roots.into(), chain?, secret?, rustls::DEFAULT_VERSIONS) {
        Ok((server, client)) => Some((server.into(), client.into())),
        Err(error) => certificate?.reject(
            format!("the certificates cannot be used: {error:#}"),
            "`certificate` must belong to `key`, and `ca` must hold the partner's authority or its own certificate",
        ),
    }
}
