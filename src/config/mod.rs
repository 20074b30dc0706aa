//! The configuration file and the fleet file.

mod blueprint;
pub(crate) mod entries;
mod fleet;
mod model;
mod names;
mod problem;
mod reader;
mod server;
mod warnings;

use std::path::Path;
use std::sync::Arc;

use service::Settings;
use service::fleet::Fleet;

pub use blueprint::Blueprint;
pub(crate) use fleet::ids::MISSING_HELP;
pub use model::{
    CaptureConfig, Config, CoreName, FleetText, HepConfig, HttpConfig, ImsConfig, Listener, MapTiles, MediaAddress,
    MediaConfig, Operations, RecordsConfig, SipConfig,
};
pub(crate) use model::{DSCP_SIGNALLING, DSCP_VOICE};
pub(crate) use names::{DOMAIN_HELP, is_domain, is_id};
pub use problem::Problems;
pub(crate) use problem::quoted;
pub(crate) use reader::nearest;
pub use server::bridge::{BridgeConfig, Framing, Keying};
pub use server::carrier::{CarrierConfig, Endpoint, Interface};
pub use server::cluster::ClusterConfig;
pub use server::multicast::Mb2Config;
pub use server::partner::PartnerConfig;
pub use server::sign_on::{InterceptionConfig, ProviderConfig, SignOnConfig};
pub(crate) use server::sign_on::{RADIO_CLIENT, RADIO_REDIRECT, base_url};
pub(crate) use server::tls::{has_name, load as load_tls};
pub use warnings::warnings;

use problem::Problem;
use reader::Source;
use server::FleetFile;

/// Reads a configuration and its fleet, or finds everything that is wrong with either.
pub fn load(path: &Path) -> Result<Config, Problems> {
    read(path, true)
}

/// For commands that only find the server or its database, which a mistake in the fleet file must not stop.
pub(crate) fn load_without_fleet(path: &Path) -> anyhow::Result<Config> {
    read(path, false).map_err(Problems::into_error)
}

fn read(path: &Path, reads_fleet: bool) -> Result<Config, Problems> {
    let name = path.display().to_string();
    let bytes = std::fs::read(path).map_err(|error| Problem {
        file: name.clone(),
        position: None,
        cause: format!("cannot read the configuration: {error}"),
        help: "name a readable talkburst.toml, or create one with `talkburst init`".into(),
    })?;
    let source = Source::decode(name, bytes)?;
    let folder = path.parent().unwrap_or(Path::new(""));
    let (mut config, fleet_file) = source.read(|root| server::read(root, Some(folder), reads_fleet));
    let text = source.text().to_owned();

    let mut problems = source.into_problems();
    match fleet_file.map(load_fleet) {
        Some(Ok((fleet, file))) => {
            config.capture.iter_mut().for_each(|capture| capture.blueprint = Blueprint::new(&text, &file.text));
            (config.fleet, config.fleet_file) = (Arc::new(fleet), file);
        }
        Some(Err(more)) => problems.extend(more.0),
        None => {}
    }
    Problems::check(problems).map(|()| config)
}

/// The text of a file that somebody has saved.
pub(crate) fn decode_file(name: &str, bytes: Vec<u8>) -> Result<String, entries::Fault> {
    let is_workbook = bytes.starts_with(b"PK\x03\x04") || bytes.starts_with(b"\xD0\xCF\x11\xE0");
    reader::decode(bytes).map_err(|readable| match is_workbook {
        true => {
            entries::Fault::at(name.into(), "this is a workbook or an archive, and not text", "save the sheet as CSV")
        }
        false => entries::Fault::at(
            format!("{name}:{}", readable.split('\n').count()),
            "the text here is neither UTF-8 nor clearly Windows-1252",
            "save the file with the UTF-8 encoding",
        ),
    })
}

/// Reads a fleet for a server with the default service URI.
pub fn parse_fleet(text: &str) -> Result<Fleet, Problems> {
    let source = Source::new("fleet.toml".into(), text.to_owned());
    let service_uri = Settings::new("localhost").service_uri;
    read_fleet(source, names::uri_user(&service_uri))
}

fn load_fleet(file: FleetFile) -> Result<(Fleet, FleetText), Problems> {
    let source = Source::decode(file.name.clone(), file.bytes)?;
    let text = FleetText { name: file.name, text: source.text().to_owned() };
    Ok((read_fleet(source, file.service_user.as_deref())?, text))
}

fn read_fleet(source: Source, service_user: Option<&str>) -> Result<Fleet, Problems> {
    let fleet = source.read(|root| fleet::read(root, service_user));
    Problems::check(source.into_problems()).map(|()| fleet)
}
