//! The configuration file and the fleet file.

mod blueprint;
mod fleet;
mod model;
mod names;
mod problem;
mod reader;
mod server;
mod warnings;

use std::path::Path;

use service::Settings;
use service::fleet::Fleet;

pub use blueprint::Blueprint;
pub use model::{
    CaptureConfig, Config, CoreName, HttpConfig, ImsConfig, Listener, MediaAddress, MediaConfig, SipConfig,
};
pub(crate) use model::{DSCP_SIGNALLING, DSCP_VOICE};
pub(crate) use names::{DOMAIN_HELP, is_domain};
pub use problem::Problems;
pub use warnings::warnings;

use problem::Problem;
use reader::Source;
use server::FleetFile;

/// Reads a configuration and its fleet, or finds everything that is wrong with either.
pub fn load(path: &Path) -> Result<Config, Problems> {
    let name = path.display().to_string();
    let bytes = std::fs::read(path).map_err(|error| Problem {
        file: name.clone(),
        position: None,
        cause: format!("cannot read the configuration: {error}"),
        help: "name a readable talkburst.toml, or create one with `talkburst init`".into(),
    })?;
    let source = Source::decode(name, bytes)?;
    let folder = path.parent().unwrap_or(Path::new(""));
    let (mut config, fleet_file) = source.read(|root| server::read(root, Some(folder)));
    let text = source.text().to_owned();

    let mut problems = source.into_problems();
    match fleet_file.map(load_fleet) {
        Some(Ok((fleet, fleet_text))) => {
            config.fleet = fleet;
            config.capture.iter_mut().for_each(|capture| capture.blueprint = Blueprint::new(&text, &fleet_text));
        }
        Some(Err(more)) => problems.extend(more.0),
        None => {}
    }
    Problems::check(problems).map(|()| config)
}

/// Reads a fleet for a server with the default service URI.
pub fn parse_fleet(text: &str) -> Result<Fleet, Problems> {
    let source = Source::new("fleet.toml".into(), text.to_owned());
    let service_uri = Settings::new("localhost").service_uri;
    read_fleet(source, names::uri_user(&service_uri))
}

/// Also gives its text.
fn load_fleet(file: FleetFile) -> Result<(Fleet, String), Problems> {
    let source = Source::decode(file.name, file.bytes)?;
    let text = source.text().to_owned();
    Ok((read_fleet(source, file.service_user.as_deref())?, text))
}

fn read_fleet(source: Source, service_user: Option<&str>) -> Result<Fleet, Problems> {
    let fleet = source.read(|root| fleet::read(root, service_user));
    Problems::check(source.into_problems()).map(|()| fleet)
}
