//! What decides the service's behavior, as the text that a capture carries. It holds no secret.

use serde::{Deserialize, Serialize};
use toml::{Table, Value};

use super::reader::Source;
use super::{Config, Problems, read_fleet, server};

/// The keys that only say where things are on one machine.
const LOCAL: [(&str, &[&str]); 4] = [
    (
        "",
        &[
            "data_dir",
            "fleet",
            "http",
            "capture",
            "storage",
            "records",
            "log",
            "hep",
            "drain_time",
            "identity",
            "keys",
            "oidc_client",
            "oidc_provider",
            "interception",
            "bridge",
            "partner",
            "cluster",
            "carrier",
            "multicast",
        ],
    ),
    ("sip", &["listen", "advertise", "certificate", "key"]),
    ("media", &["address", "advertise", "ports", "threads", "port_sets"]),
    ("ims", &["name_server"]),
];

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Blueprint {
    config: String,
    fleet: String,
}

impl Blueprint {
    /// Both texts must be valid.
    pub(crate) fn new(config: &str, fleet: &str) -> Self {
        let [mut config, mut fleet] = [config, fleet].map(|text| text.parse::<Table>().unwrap_or_default());
        for (section, keys) in LOCAL {
            let table = if section.is_empty() {
                Some(&mut config)
            } else {
                config.get_mut(section).and_then(Value::as_table_mut)
            };
            table.into_iter().for_each(|table| table.retain(|key, _| !keys.contains(&key)));
        }
        for (kind, entries) in &mut fleet {
            for entry in entries.as_array_mut().into_iter().flatten() {
                let account = if kind == "radio" { entry.get_mut("temporary") } else { Some(entry) };
                account.and_then(|it| it.get_mut("password")).into_iter().for_each(|it| *it = "(removed)".into());
            }
        }
        Self { config: config.to_string(), fleet: fleet.to_string() }
    }

    /// `fleet` comes from `Entries::to_blueprint`.
    pub(crate) fn set_fleet(&mut self, fleet: String) {
        self.fleet = fleet;
    }

    /// Reads no file, whatever the text says.
    pub(crate) fn load(&self) -> Result<Config, Problems> {
        let source = Source::new("the capture's configuration".into(), self.config.clone());
        let (config, _) = source.read(|root| server::read(root, None, false));
        Problems::check(source.into_problems())?;
        let fleet = read_fleet(Source::new("the capture's fleet".into(), self.fleet.clone()), None)?;
        Ok(Config { fleet: fleet.into(), ..config })
    }
}
