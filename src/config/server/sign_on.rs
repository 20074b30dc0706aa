//! The keys of identity, key management and lawful interception.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::time::Duration;

use axum::http::Uri;

use super::path;
use crate::config::reader::{HOUR, SECOND, Table, Value};
use crate::config::{Config, is_id};

/// The client that every server knows. Nothing need listen at its address: a radio reads the redirect itself.
pub(crate) const RADIO_CLIENT: &str = "talkburst-radio";
pub(crate) const RADIO_REDIRECT: &str = "http://127.0.0.1/talkburst-radio";

#[derive(Clone, Debug)]
pub struct SignOnConfig {
    /// Without a slash at its end. Port 0 stands for that of the listener.
    pub url: String,
    pub token_lifetime: Duration,
    pub refresh_lifetime: Duration,
    pub key_rotation: Duration,
    /// The redirect URIs of each.
    pub clients: BTreeMap<String, Vec<String>>,
    pub providers: Vec<ProviderConfig>,
    /// The URL of a key server that runs apart, and the certificates to trust for it.
    pub key_server: Option<(String, Option<PathBuf>)>,
}

#[derive(Clone, Debug)]
pub struct ProviderConfig {
    pub name: String,
    pub issuer: String,
    /// Whose users it can speak for. With `None`, all.
    pub organization: Option<String>,
    pub audience: String,
    pub user_claim: String,
    /// With one, the console offers to sign in there.
    pub client_id: Option<String>,
    pub ca: Option<PathBuf>,
}

#[derive(Clone, Debug)]
pub struct InterceptionConfig {
    /// As `tls://host:port`.
    pub destination: String,
    pub ca: Option<PathBuf>,
}

/// One that secrets can be sent to.
pub(crate) fn base_url(text: &str) -> Result<String, &'static str> {
    let url = text.parse::<Uri>().ok().filter(|url| url.query().is_none() && !text.contains(['@', '#']));
    let is_local = |host: &str| {
        host == "localhost" || host.trim_matches(['[', ']']).parse().is_ok_and(|ip: std::net::IpAddr| ip.is_loopback())
    };
    match url.as_ref().and_then(|url| Some((url.scheme_str()?, url.host()?))) {
        Some((scheme, host)) if scheme == "https" || scheme == "http" && is_local(host) => {
            Ok(text.trim_end_matches('/').into())
        }
        _ => Err("write a URL such as \"https://ptt.example.org:8443\"; only loopback can have http://"),
    }
}

fn url(value: Value<'_>) -> Option<String> {
    base_url(value.text()?)
        .map_or_else(|help| value.reject(format!("`{}` is not an HTTPS URL", value.key()), help), Some)
}

pub(super) fn read(root: &mut Table<'_>, http: &mut Table<'_>, folder: &Path, config: &mut Config) {
    let [mut identity, mut keys, mut interception] =
        ["identity", "keys", "interception"].map(|name| root.section(name));
    let mut time = |key, default, most| identity.read(key, |v| v.duration(SECOND..=most)).unwrap_or(default);
    let mut sign_on = SignOnConfig {
        url: http.read("url", url).unwrap_or_default(),
        token_lifetime: time("token_lifetime", HOUR, 24 * HOUR),
        refresh_lifetime: time("refresh_lifetime", 720 * HOUR, 8760 * HOUR),
        key_rotation: time("key_rotation", 720 * HOUR, 8760 * HOUR),
        clients: BTreeMap::from([(RADIO_CLIENT.into(), vec![RADIO_REDIRECT.into()])]),
        providers: Vec::from_iter(
            root.entries("oidc_provider").0.into_iter().filter_map(|table| provider(table, folder)),
        ),
        key_server: keys.read("url", url).zip(Some(keys.read("ca", |v| path(v, folder)))),
    };
    root.entries("oidc_client").0.into_iter().for_each(|table| client(table, &mut sign_on.clients));
    config.vault_key = keys.read("vault_key", |v| path(v, folder)).unwrap_or(config.data_dir.join("vault.key"));
    for value in [root.get("identity"), root.get("oidc_client"), root.get("oidc_provider"), keys.get("url")]
        .into_iter()
        .flatten()
    {
        if http.omits("url") {
            value.report("this needs sign-on, which is off", "set `url` in [http] to where radios reach this server");
        }
    }
    config.sign_on = Some(sign_on).filter(|it| !it.url.is_empty());

    let ca = interception.read("ca", |v| path(v, folder));
    let destination = interception.read("destination", |value| {
        let is_address = |text: &&str| {
            base_url(&text.replacen("tls://", "https://", 1).replacen("tcp://", "http://", 1)).is_ok()
                && text.starts_with('t')
        };
        let text = value.parsed("a destination", "write tls://HOST:PORT; only loopback can have tcp://", |text| {
            Some(text).filter(is_address)
        })?;
        config
            .operations
            .records
            .map(|_| text.to_owned())
            .or_else(|| value.reject("interception needs the records", "remove `enabled = false` from [records]"))
    });
    config.interception = destination.map(|destination| InterceptionConfig { destination, ca });
    [identity, keys, interception].into_iter().for_each(Table::finish);
}

fn client(mut table: Table<'_>, clients: &mut BTreeMap<String, Vec<String>>) {
    let is_free = |id: &&str| is_id(id) && !clients.contains_key(*id);
    let id = table.require("id", "\"mcptt-client\"").and_then(|v| {
        v.parsed("a free ID", "use letters, digits, `.`, `_` and `-`, and no other client's", |id| {
            Some(id).filter(is_free)
        })
    });
    let is_script = |scheme: &str| ["javascript", "data"].iter().any(|it| scheme.eq_ignore_ascii_case(it));
    let is_uri = |uri: &&str| {
        uri.split_once(':').is_some_and(|(scheme, _)| !is_script(scheme))
            && uri.bytes().all(|byte| byte.is_ascii_graphic() && byte != b'#')
    };
    let uri = |v: Value<'_>| {
        v.parsed("a redirect URI", "write a whole URI, without a fragment or a script", |uri| Some(uri).filter(is_uri))
            .map(str::to_owned)
    };
    let uris =
        table.require("redirect_uris", "[\"https://app.example.org/callback\"]").and_then(|v| v.one_or_more(uri));
    clients.extend(id.map(str::to_owned).zip(uris));
    table.finish();
}

fn provider(mut table: Table<'_>, folder: &Path) -> Option<ProviderConfig> {
    // Tokens must name it letter for letter, with any slash at its end.
    let issuer = table
        .require("issuer", "\"https://login.example.org\"")
        .and_then(|v| url(v).and(v.as_text()))
        .map(str::to_owned);
    let audience = table.require("audience", "\"talkburst\"").and_then(|v| {
        v.parsed("an audience", "write what the provider puts in `aud`", |text| {
            (!text.is_empty()).then(|| text.to_owned())
        })
    });
    let [name, organization, user_claim, client_id] =
        ["name", "organization", "user_claim", "client_id"].map(|key| table.read(key, Value::text).map(str::to_owned));
    let ca = table.read("ca", |v| path(v, folder));
    table.finish();
    let user_claim = user_claim.unwrap_or("mcptt_id".into());
    Some(ProviderConfig {
        name: name.or(issuer.clone())?,
        issuer: issuer?,
        organization,
        audience: audience?,
        user_claim,
        client_id,
        ca,
    })
}
