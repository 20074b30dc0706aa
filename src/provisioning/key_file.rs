//! A user's keys under a passphrase, for a radio that is provisioned beforehand.
//!
//! It is JSON: the version, a salt for Argon2id with its default costs, and the sealed keys as the servers gave them.

use std::io::Write;
use std::path::Path;

use anyhow::{Context, anyhow, ensure};
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use super::Keys;
use crate::sign_on::kms_xml::{self, Message};
use crate::sign_on::vault::{Vault, write_secret};

const VERSION: u32 = 1;
const PASSPHRASE: &str = "TALKBURST_KEYS_PASSPHRASE";

#[derive(Serialize, Deserialize)]
struct File {
    talkburst_keys: u32,
    salt: String,
    sealed: String,
}

#[derive(Serialize, Deserialize, zeroize::ZeroizeOnDrop)]
struct Content {
    certificate: String,
    key_sets: String,
    gms_uri: String,
    seals_private_calls: bool,
    /// Each group's URI and MIKEY message, the oldest first.
    groups: Vec<(String, String)>,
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

pub(crate) fn write(path: &Path, keys: &Keys) -> anyhow::Result<()> {
    let identity = &keys.identity;
    let xml = |message| {
        String::from_utf8_lossy(&kms_xml::write(&identity.certificate, &identity.uri, "", message)).into_owned()
    };
    let groups = keys
        .groups
        .iter()
        .flat_map(|(group, held)| held.iter().rev().map(|it| (group.clone(), hex::encode(&it.mikey))));
    let content = Content {
        certificate: xml(Message::Init),
        key_sets: xml(Message::Keys(identity)),
        gms_uri: keys.gms_uri.clone(),
        seals_private_calls: keys.seals_private_calls,
        groups: groups.collect(),
    };
    let salt = hex::encode(rand::random::<[u8; 16]>());
    let sealed = vault(&salt)?.seal("keys", &Zeroizing::new(serde_json::to_vec(&content)?));
    write_secret(path, &serde_json::to_vec(&File { talkburst_keys: VERSION, salt, sealed })?)
        .with_context(|| format!("cannot write {}", path.display()))
}

pub(crate) fn read(path: &Path) -> anyhow::Result<Keys> {
    let open = || {
        let file: File =
            serde_json::from_slice(&std::fs::read(path)?).ok().context("it is no file of `talkburst keys export`")?;
        ensure!(file.talkburst_keys <= VERSION, "it is from a newer Talkburst");
        let content: Content = serde_json::from_slice(
            &vault(&file.salt)?
                .unseal("keys", &file.sealed)
                .context("the passphrase is wrong, or the file is damaged")?,
        )?;
        let identity = kms_xml::read_identity(
            kms_xml::read_certificate(content.certificate.as_bytes())?,
            content.key_sets.as_bytes(),
        )?;
        let mut keys =
            Keys { seals_private_calls: content.seals_private_calls, ..Keys::new(identity, content.gms_uri.clone()) };
        content.groups.iter().try_for_each(|(group, mikey)| keys.add_group_key(group, hex::decode(mikey)?))?;
        anyhow::Ok(keys)
    };
    open().with_context(|| format!("cannot read {}", path.display()))
}

/// Overwrites it, and removes it.
pub(crate) fn wipe(path: &Path) -> std::io::Result<()> {
    let mut file = std::fs::OpenOptions::new().write(true).open(path)?;
    file.write_all(&vec![0; file.metadata()?.len() as usize]).and_then(|()| file.sync_all())?;
    std::fs::remove_file(path)
}
