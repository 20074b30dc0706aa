//! Encrypts what is stored, under a key that is kept apart from the database and its backups.

use std::io::{ErrorKind, Write};
use std::path::Path;

use anyhow::Context;
use base64::prelude::*;
use ring::aead::{AES_256_GCM, Aad, LessSafeKey, Nonce, UnboundKey};
use ring::hmac;
use zeroize::Zeroizing;

/// The key file has this, and then the key in hex.
const VERSION: &str = "talkburst-vault-1 ";

#[derive(Clone)]
pub(crate) struct Vault(pub Zeroizing<[u8; 32]>);

#[derive(Debug)]
pub(crate) struct WrongKey;

impl std::fmt::Display for WrongKey {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("the stored master secrets are under another vault key; put that file back (see keys.vault_key)")
    }
}

/// It appears only once it is whole, and only its owner can read it.
pub(crate) fn write_secret(path: &Path, bytes: &[u8]) -> anyhow::Result<()> {
    let folder = std::path::absolute(path)?.parent().map(Path::to_owned).unwrap_or_default();
    std::fs::create_dir_all(&folder)?;
    let mut file = tempfile::NamedTempFile::new_in(&folder)?;
    file.write_all(bytes).and_then(|()| file.as_file().sync_all())?;
    file.persist(path)?;
    Ok(std::fs::File::open(folder)?.sync_all()?)
}

impl Vault {
    /// Makes the key if there is none.
    pub(crate) fn open(path: &Path) -> anyhow::Result<Self> {
        let mut key = Zeroizing::new(rand::random::<[u8; 32]>());
        let outcome = match std::fs::read_to_string(path).map(Zeroizing::new) {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                write_secret(path, Zeroizing::new(format!("{VERSION}{}\n", hex::encode(*key))).as_bytes())
            }
            Err(error) => Err(error.into()),
            Ok(text) => text
                .trim()
                .strip_prefix(VERSION)
                .and_then(|digits| hex::decode_to_slice(digits, &mut *key).ok())
                .context("it is no vault key"),
        };
        outcome.with_context(|| format!("cannot use {} (see keys.vault_key)", path.display())).map(|()| Self(key))
    }

    /// It opens only for the same purpose.
    pub(crate) fn seal(&self, purpose: &str, secret: &[u8]) -> String {
        let (nonce, mut sealed) = (rand::random::<[u8; 12]>(), Vec::with_capacity(secret.len() + 16));
        sealed.extend(secret);
        self.cipher()
            .seal_in_place_append_tag(Nonce::assume_unique_for_key(nonce), Aad::from(purpose), &mut sealed)
            .expect("a secret is far below GCM's limit");
        BASE64_STANDARD.encode([&nonce[..], &sealed].concat())
    }

    pub(crate) fn unseal(&self, purpose: &str, sealed: &str) -> Option<Zeroizing<Vec<u8>>> {
        let mut bytes = Zeroizing::new(BASE64_STANDARD.decode(sealed).ok()?);
        let (&mut nonce, rest) = bytes.split_first_chunk_mut()?;
        Some(
            self.cipher()
                .open_in_place(Nonce::assume_unique_for_key(nonce), Aad::from(purpose), rest)
                .ok()?
                .to_vec()
                .into(),
        )
    }

    /// A digest that tells nothing of the text to anybody without the key.
    pub(crate) fn mark(&self, text: &str) -> String {
        hex::encode(&self.derive(&format!("mark {text}")).as_ref()[..12])
    }

    fn cipher(&self) -> LessSafeKey {
        LessSafeKey::new(UnboundKey::new(&AES_256_GCM, self.derive("seal").as_ref()).expect("the key has 256 bits"))
    }

    fn derive(&self, label: &str) -> hmac::Tag {
        hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, &*self.0), label.as_bytes())
    }
}
