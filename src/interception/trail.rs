//! Interception's own audit trail, which is also where its targets are stored.
//!
//! It is a file apart from the database and its backups. A line is the version 1, a space, and an entry that is sealed
//! together with the hash of the line before.

use std::fs::{File, OpenOptions};
use std::io::{Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use anyhow::Context;
use serde::{Deserialize, Serialize};

use crate::sign_on::Vault;
use crate::store::sha256;

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Entry {
    pub time: jiff::Timestamp,
    pub action: String,
    pub from: String,
    pub user: String,
    pub warrant: Option<Warrant>,
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Warrant {
    /// The authority's own name for it, which all that is delivered carries.
    pub reference: String,
    pub until: jiff::Timestamp,
}

pub(super) struct Trail {
    pub entries: Vec<Entry>,
    file: File,
    vault: Vault,
    length: u64,
    head: String,
}

impl Trail {
    /// A last line that a crash has cut short was never acted on, and is dropped.
    pub(super) fn open(path: &Path, vault: Vault) -> anyhow::Result<Self> {
        let (mut file, mut text) =
            (OpenOptions::new().read(true).append(true).create(true).mode(0o600).open(path)?, String::new());
        file.read_to_string(&mut text)?;
        let mut trail = Self { entries: Vec::new(), file, vault, length: 0, head: String::new() };
        for line in text.split_inclusive('\n').filter(|line| line.ends_with('\n')) {
            let opened = line.trim_end().strip_prefix("1 ").and_then(|sealed| trail.vault.unseal(&trail.head, sealed));
            let entry = opened.and_then(|bytes| serde_json::from_slice(&bytes).ok());
            trail.advance(
                entry.with_context(|| {
                    format!("line {} has been changed, or is under another vault key", trail.entries.len() + 1)
                })?,
                line,
            );
        }
        Ok(trail)
    }

    pub(super) fn add(&mut self, entry: Entry) -> anyhow::Result<()> {
        let line = format!("1 {}\n", self.vault.seal(&self.head, &serde_json::to_vec(&entry)?));
        self.file.set_len(self.length)?;
        self.file.write_all(line.as_bytes()).and_then(|()| self.file.sync_data())?;
        self.advance(entry, &line);
        Ok(())
    }

    fn advance(&mut self, entry: Entry, line: &str) {
        (self.length, self.head) = (self.length + line.len() as u64, sha256(line.as_bytes()));
        self.entries.push(entry);
    }
}
