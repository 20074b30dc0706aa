//! Reads the configuration file.

mod addresses;
pub(super) mod bridge;
pub(super) mod carrier;
pub(super) mod cluster;
mod ims;
mod listen;
pub(super) mod multicast;
mod operations;
pub(super) mod partner;
mod ports;
pub(super) mod sign_on;
#[cfg(test)]
mod tests;
pub(super) mod tls;

use std::path::{Path, PathBuf};

use service::{Encryption, Settings};
use sip::digest::Algorithm;

use super::model::MapTiles;
use super::names::{DOMAIN_HELP, is_domain, is_id, uri_user};
use super::reader::{HOUR, MINUTE, SECOND, Table, Value, ZERO, millis, seconds};
use super::{Blueprint, CaptureConfig, Config, HttpConfig, ImsConfig, MediaConfig, SipConfig};

const ENCRYPTION: &[(Encryption, &str)] =
    &[(Encryption::Required, "required"), (Encryption::Audio, "audio"), (Encryption::Optional, "optional")];
const MAX_COUNT: usize = 10_000_000;

/// The fleet file that a configuration names.
pub(super) struct FleetFile {
    pub name: String,
    pub bytes: Vec<u8>,
    /// The user part of the service URI, which no user or group can have as its ID.
    pub service_user: Option<String>,
}

/// The result has an empty fleet, and is fit to run only if no problem was reported.
/// Without a folder, no other file is read.
pub(super) fn read(mut root: Table<'_>, folder: Option<&Path>, reads_fleet: bool) -> (Config, Option<FleetFile>) {
    let (has_files, folder) = (folder.is_some(), folder.unwrap_or(Path::new("")));
    let domain = root
        .require("domain", "\"ptt.example.org\"")
        .and_then(|value| value.parsed("a host name", DOMAIN_HELP, |text| is_domain(text).then_some(text)));
    let mut config = Config {
        data_dir: folder.join("data"),
        service: Settings::new(domain.unwrap_or("invalid")),
        fleet: Default::default(),
        fleet_file: Default::default(),
        operations: operations::read(&mut root),
        sip: SipConfig::default(),
        media: MediaConfig::default(),
        http: HttpConfig::default(),
        ims: ImsConfig::default(),
        capture: None,
        sign_on: None,
        interception: None,
        bridges: bridge::read(&mut root),
        cluster: None,
        carriers: Vec::new(),
        mb2: Vec::new(),
        vault_key: PathBuf::new(),
        partners: Vec::new(),
    };
    root.set("data_dir", &mut config.data_dir, |v| path(v, folder));

    let [mut sip, mut media, mut floor, mut capacity, mut http, mut ims, mut capture, mut location] =
        ["sip", "media", "floor", "capacity", "http", "ims", "capture", "location"].map(|name| root.section(name));
    let service_uri = sip.read_or("service_uri", config.service.service_uri.clone(), service_uri);
    let fleet_path = has_files.then(|| root.read_or("fleet", folder.join("fleet.toml"), |v| path(v, folder))).flatten();
    let service_user = service_uri.as_deref().and_then(uri_user);
    let fleet_file = fleet_path.filter(|_| reads_fleet).and_then(|path| fleet_file(&mut root, &path, service_user));
    config.service.service_uri = service_uri.unwrap_or_default();

    let sockets = listen::read_sip(&mut sip);
    config.http.listen = listen::read_http(&mut http, sockets.as_deref().unwrap_or_default());
    if has_files {
        let listener = sockets.iter().flatten().find(|it| it.transport == sip::Transport::Tls);
        config.sip.tls = tls::read(&mut sip, "sip", folder, listener.and_then(|it| it.origin));
        config.http.tls = tls::read(&mut http, "http", folder, None);
        config.http.certificate = http.get("certificate").and_then(|value| Some(folder.join(value.as_text()?)));
    }
    http.set("plain_api", &mut config.http.plain_api, Value::boolean);
    if let Some(resolved) = addresses::read(&mut sip, &mut media, sockets.as_deref()) {
        (config.sip.listen, config.media.addresses) = resolved;
    }
    ports::read(&mut media, &mut config.media);
    read_sip(&mut sip, &mut config.sip, &mut config.service);
    read_media(&mut media, &mut config.media, &mut config.service);
    read_floor(&mut floor, &mut config.service.floor);

    read_capacity(&mut capacity, &mut config.service);
    location.set("max_age", &mut config.service.max_location_age, |v| v.duration(SECOND..=24 * HOUR));
    location.set("hysteresis", &mut config.service.hysteresis, super::fleet::area::metres);
    config.http.map = read_map(&mut http);
    ims::read(&mut ims, &mut sip, sockets.as_deref(), &mut config);
    config.capture = read_capture(&mut capture);
    sign_on::read(&mut root, &mut http, folder, &mut config);
    config.cluster = cluster::read(&mut root, folder, &config);
    partner::read(&mut root, folder, &mut config);
    carrier::read(&mut root, folder, &mut config);
    multicast::read(&mut root, folder, &mut config);
    for table in [root, sip, media, floor, capacity, http, ims, capture, location] {
        table.finish();
    }
    (config, fleet_file)
}

fn read_sip(table: &mut Table<'_>, sip: &mut SipConfig, service: &mut Settings) {
    let algorithms = Algorithm::ALL.map(|algorithm| (algorithm, algorithm.name()));
    table.set("digest", &mut service.digest, |v| v.ranking(&algorithms));
    table.set("nonce_lifetime", &mut service.nonce_lifetime, |v| v.duration(SECOND..=24 * HOUR));
    table.set("max_registration", &mut service.max_registration, |v| v.duration(SECOND..=168 * HOUR));
    table.set("session_expires", &mut service.session_expires, |v| v.duration(seconds(90)..=24 * HOUR));
    table.set("max_radios", &mut service.max_radios, |v| v.integer(1..=MAX_COUNT));
    table.set("max_connections", &mut sip.max_connections, |v| v.integer(1..=MAX_COUNT));
    table.set("dscp", &mut sip.dscp, dscp);
}

fn read_media(table: &mut Table<'_>, media: &mut MediaConfig, service: &mut Settings) {
    table.set("encryption", &mut service.encryption, |v| v.choice(ENCRYPTION));
    table.set("catch_up_window", &mut service.catch_up_window, |v| v.duration(ZERO..=seconds(5)));
    table.set("audio_dscp", &mut media.audio_dscp, dscp);
    table.set("floor_dscp", &mut media.floor_dscp, dscp);
}

fn read_floor(table: &mut Table<'_>, timers: &mut floor::Timers) {
    table.set("end_of_media", &mut timers.end_of_media, |v| v.duration(millis(100)..=seconds(6)));
    table.set("revoke_grace", &mut timers.revoke_grace, |v| v.duration(ZERO..=seconds(10)));
    table.set("release_tail", &mut timers.release_tail, |v| v.duration(ZERO..=millis(500)));
    table.set("repeat_interval", &mut timers.repeat_interval, |v| v.duration(millis(100)..=seconds(5)));
    table.set("idle_repeats", &mut timers.idle_repeats, |v| v.integer(1..=255));
    table.set("retry_after", &mut timers.retry_after, |v| v.duration(ZERO..=5 * MINUTE));
}

fn read_map(table: &mut Table<'_>) -> Option<MapTiles> {
    let help = "write a URL such as \"https://tiles.example.org/{z}/{x}/{y}.png\"";
    let origin = |url: &str| {
        let (scheme, rest) = url.split_once("://").filter(|(scheme, _)| ["http", "https"].contains(scheme))?;
        let (host, path) = rest.split_once('/')?;
        let is_host =
            !host.is_empty() && host.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-:".contains(&byte));
        (is_host && ["{z}", "{x}", "y}"].iter().all(|part| path.contains(part))).then(|| format!("{scheme}://{host}"))
    };
    let attribution = table.read("map_attribution", Value::text).unwrap_or_default().into();
    let (origin, url) =
        table.read("map_tiles", |v| v.parsed("a URL of map tiles", help, |url| Some((origin(url)?, url.into()))))?;
    Some(MapTiles { url, origin, attribution })
}

fn read_capacity(table: &mut Table<'_>, service: &mut Settings) {
    super::fleet::priority::budget(table, &mut service.budget);
    table.set("queue_depth", &mut service.queue_depth, |v| v.integer(0..=1000));
    table.set("max_load", &mut service.max_load, |v| v.integer(10..=100));
    table.set("queue_timeout", &mut service.queue_timeout, |v| v.duration(SECOND..=HOUR));
}

fn read_capture(table: &mut Table<'_>) -> Option<CaptureConfig> {
    let per_call = table.read("mode", |v| v.choice(&[(None, "off"), (Some(true), "calls"), (Some(false), "all")]));
    let megabytes = table.read("max_megabytes", |v| v.integer(1..=100_000_000_u64)).unwrap_or(1000);
    Some(CaptureConfig { per_call: per_call??, max_bytes: megabytes * 1_000_000, blueprint: Blueprint::default() })
}

fn fleet_file(root: &mut Table<'_>, path: &Path, service_user: Option<&str>) -> Option<FleetFile> {
    let name = path.display().to_string();
    let error = match std::fs::read(path) {
        Ok(bytes) => {
            let service_user = service_user.map(str::to_owned);
            return Some(FleetFile { name, bytes, service_user });
        }
        Err(error) => error,
    };
    let cause = format!("cannot read the fleet file {name}: {error}");
    let help = "create it, or set `fleet` to its path, starting at this file's folder";
    match root.get("fleet") {
        Some(value) => value.report(cause, help),
        None => root.report(cause, help.into()),
    }
    None
}

fn service_uri(value: Value<'_>) -> Option<String> {
    let uri = value.text()?;
    match uri_user(uri) {
        Some(_) => Some(uri.to_owned()),
        // Not quoted, because a SIP URI can hold a password.
        None => value.reject(
            "`service_uri` is not a plain SIP address",
            "write it as sip:NAME@HOST, such as \"sip:mcptt@example.org\"",
        ),
    }
}

fn path(value: Value<'_>, folder: &Path) -> Option<PathBuf> {
    let text = value.text()?;
    if text.is_empty() || text.contains(char::is_control) {
        return value.reject(
            format!("`{}` is not a path", value.key()),
            "write a path, in 'single quotes' if it has backslashes",
        );
    }
    Some(folder.join(text))
}

fn dscp(value: Value<'_>) -> Option<u8> {
    value.integer(0..=63)
}

/// The `id` of an entry such as `[[bridge]]`.
fn new_id<'a>(table: &mut Table<'a>, kind: &str, example: &str, is_taken: impl Fn(&str) -> bool) -> Option<&'a str> {
    let value = table.require("id", &format!("\"{example}\""))?;
    let is_new = |id: &&str| is_id(id) && !is_taken(id);
    value.parsed(&format!("a new {kind}'s ID"), "use letters, digits and hyphens, once", |id| Some(id).filter(is_new))
}
