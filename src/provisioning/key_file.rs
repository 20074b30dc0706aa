//! Users' keys and profiles under a passphrase, for a radio that is provisioned beforehand or works off the network.
//!
//! It is JSON: the version, a salt for Argon2id with its default costs, and the sealed entries as the servers gave them.
//! Version 1 has one entry without a profile, and version 2 a list.

use std::io::{ErrorKind, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow, ensure};
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use super::Keys;
use crate::sign_on::kms_xml::{self, Message};
use crate::sign_on::vault::{Vault, write_secret};

const VERSION: u32 = 2;
const PASSPHRASE: &str = "TALKBURST_KEYS_PASSPHRASE";

#[derive(Serialize, Deserialize)]
struct File {
    talkburst_keys: u32,
    salt: String,
    sealed: String,
}

#[derive(Serialize, Deserialize, zeroize::ZeroizeOnDrop)]
struct Entry {
    certificate: String,
    key_sets: String,
    gms_uri: String,
    seals_private_calls: bool,
    /// Each group's URI and MIKEY message, the oldest first.
    groups: Vec<(String, String)>,
    #[serde(default)]
    url: String,
    #[serde(default)]
    profile: String,
}

/// It has one entry for each MCPTT ID.
pub(crate) struct KeyFile(pub PathBuf);

impl KeyFile {
    pub(crate) fn exists(&self) -> bool {
        self.0.symlink_metadata().is_ok()
    }

    pub(crate) fn read(&self) -> anyhow::Result<Vec<Keys>> {
        let read = || self.entries()?.iter().map(Entry::open).collect::<anyhow::Result<_>>();
        read().with_context(|| format!("cannot read {}", self.0.display()))
    }

    /// Takes the place of that user's entry, and makes the file if there is none.
    pub(crate) fn store(&self, keys: &Keys) -> anyhow::Result<()> {
        let store = || {
            let (_turn, entry) = (self.lock()?, Entry::of(keys));
            let mut entries = if self.exists() { self.entries()? } else { Vec::new() };
            entries.retain(|other| !other.is_of(&keys.identity.uri));
            entries.push(entry);
            self.write(&entries)
        };
        store().with_context(|| format!("cannot write {}", self.0.display()))
    }

    /// Overwrites the file. Other users' entries go to a new one.
    pub(crate) fn wipe(&self, uri: &str) -> anyhow::Result<()> {
        let (_turn, mut others) = (self.lock()?, self.entries().unwrap_or_default());
        others.retain(|other| !other.is_of(uri));
        let mut old = std::fs::OpenOptions::new().write(true).open(&self.0)?;
        let replaced =
            if others.is_empty() { std::fs::remove_file(&self.0).map_err(Into::into) } else { self.write(&others) };
        old.write_all(&vec![0; old.metadata()?.len() as usize]).and_then(|()| old.sync_all())?;
        replaced
    }

    /// Radios of several users can share the file. Since it is replaced at each change, its folder is what is locked.
    fn lock(&self) -> anyhow::Result<std::fs::File> {
        let folder = std::path::absolute(&self.0)?.parent().map(Path::to_owned).unwrap_or_default();
        std::fs::create_dir_all(&folder)?;
        let folder = std::fs::File::open(folder)?;
        folder.lock().or_else(|error| if error.kind() == ErrorKind::Unsupported { Ok(()) } else { Err(error) })?;
        Ok(folder)
    }

    fn entries(&self) -> anyhow::Result<Vec<Entry>> {
        let file: File = serde_json::from_slice(&std::fs::read(&self.0)?)
            .ok()
            .context("it is damaged, or no file of `talkburst keys export`")?;
        ensure!(file.talkburst_keys <= VERSION, "it is from a newer Talkburst");
        let content = vault(&file.salt)?
            .unseal("keys", &file.sealed)
            .context("the passphrase is wrong, or the file is damaged")?;
        Ok(if file.talkburst_keys == 1 {
            vec![serde_json::from_slice(&content)?]
        } else {
            serde_json::from_slice(&content)?
        })
    }

    fn write(&self, entries: &[Entry]) -> anyhow::Result<()> {
        let salt = hex::encode(rand::random::<[u8; 16]>());
        let sealed = vault(&salt)?.seal("keys", &Zeroizing::new(serde_json::to_vec(entries)?));
        write_secret(&self.0, &serde_json::to_vec(&File { talkburst_keys: VERSION, salt, sealed })?)
    }
}

impl Entry {
    fn of(keys: &Keys) -> Self {
        let identity = &keys.identity;
        let xml = |message| {
            String::from_utf8_lossy(&kms_xml::write(&identity.certificate, &identity.uri, "", message)).into_owned()
        };
        let groups = keys
            .groups
            .iter()
            .flat_map(|(group, held)| held.iter().rev().map(|it| (group.clone(), hex::encode(&it.mikey))));
        Self {
            certificate: xml(Message::Init),
            key_sets: xml(Message::Keys(identity)),
            gms_uri: keys.gms_uri.clone(),
            seals_private_calls: keys.seals_private_calls,
            groups: groups.collect(),
            url: keys.url.clone(),
            profile: keys.profile.clone(),
        }
    }

    fn is_of(&self, uri: &str) -> bool {
        let user = |root: sip::body::xml::Node| sip::body::xml::text(root, "UserUri");
        sip::body::xml::read(self.certificate.as_bytes(), "KmsResponse", user)
            .is_ok_and(|own| own.as_deref() == Some(uri))
    }

    fn open(&self) -> anyhow::Result<Keys> {
        let certificate = kms_xml::read_certificate(self.certificate.as_bytes())?;
        let identity = kms_xml::read_identity(certificate, self.key_sets.as_bytes())?;
        let mut keys = Keys::new(identity, self.url.clone(), self.gms_uri.clone());
        if !self.profile.is_empty() {
            keys.set_profile(self.profile.as_bytes())?;
        }
        keys.seals_private_calls = self.seals_private_calls;
        self.groups.iter().try_for_each(|(group, mikey)| keys.add_group_key(group, hex::decode(mikey)?))?;
        Ok(keys)
    }
}

fn vault(salt: &str) -> anyhow::Result<Vault> {
    let passphrase = std::env::var(PASSPHRASE).ok().filter(|it| it.len() >= 8).map(Zeroizing::new);
    let (passphrase, mut key) = (
        passphrase
            .with_context(|| format!("set {PASSPHRASE} to the key file's passphrase, of 8 or more characters"))?,
        Zeroizing::new([0; 32]),
    );
    let costs = argon2::Params::new(19 * 1024, 2, 1, None).map_err(|error| anyhow!("{error}"))?;
    let argon = argon2::Argon2::new(argon2::Algorithm::Argon2id, argon2::Version::V0x13, costs);
    argon
        .hash_password_into(passphrase.as_bytes(), salt.as_bytes(), &mut *key)
        .map_err(|_| anyhow!("it is damaged"))?;
    Ok(Vault(key))
}
