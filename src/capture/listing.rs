//! Finds the captures of single calls, by their names: `TIME-GROUP-CALL.pcapng`.

use std::path::Path;
use std::{fs, io};

pub(crate) struct CallFile {
    pub name: String,
    /// The call's.
    pub id: String,
    /// As RFC 3339.
    pub started: String,
    pub group: Option<String>,
}

impl CallFile {
    pub(crate) fn list(folder: &Path) -> io::Result<Vec<Self>> {
        Ok(fs::read_dir(folder)?.filter_map(|entry| Self::named(entry.ok()?.file_name().to_str()?)).collect())
    }

    fn named(name: &str) -> Option<Self> {
        let (stamp, rest) = name.strip_suffix(".pcapng")?.split_once('-')?;
        let (group, id) = rest.rsplit_once('-').filter(|(_, id)| id.bytes().all(|byte| byte.is_ascii_hexdigit()))?;
        let started = format!("{:.3}", stamp.parse::<jiff::Timestamp>().ok()?);
        Some(Self { name: name.into(), id: id.into(), started, group: (group != "private").then(|| group.into()) })
    }
}
