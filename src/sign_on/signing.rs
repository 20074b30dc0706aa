//! The RSA keys that sign tokens, and their rotation.

use std::sync::{Arc, PoisonError, RwLock};

use anyhow::{Context, anyhow};
use aws_lc_rs::encoding::AsDer;
use aws_lc_rs::rsa::{KeyPair, KeySize};
use aws_lc_rs::signature::{KeyPair as _, RSA_PKCS1_SHA256};
use base64::prelude::*;
use jsonwebtoken::DecodingKey;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::{Vault, worker};
use crate::store::{Note, Store, now};

/// Where the modulus of a 2048-bit key stands in its DER.
const MODULUS: std::ops::Range<usize> = 9..265;

#[derive(Clone, Serialize, Deserialize)]
struct Stored {
    created: i64,
    /// 0 for the one in use.
    expires: i64,
    sealed: String,
}

impl Note for Stored {
    const KIND: &str = "signing-key";

    fn expires(&self) -> i64 {
        self.expires
    }
}

struct Signer {
    id: String,
    pair: KeyPair,
    stored: Stored,
}

pub(crate) struct Signers {
    store: Store,
    vault: Vault,
    /// The one in use is last.
    all: RwLock<Vec<Arc<Signer>>>,
    rotating: tokio::sync::Mutex<()>,
}

impl Signers {
    pub(super) async fn open(store: Store, vault: Vault) -> anyhow::Result<Self> {
        let signers = Self { store, vault, all: RwLock::default(), rotating: Default::default() };
        signers.load().await?;
        if signers.age().is_none() {
            signers.rotate(0).await?;
        }
        Ok(signers)
    }

    /// Of the one in use, in milliseconds.
    pub(super) fn age(&self) -> Option<i64> {
        self.live().last().filter(|it| it.stored.expires == 0).map(|it| now() - it.stored.created)
    }

    /// The old keys' tokens hold for `grace` more milliseconds. Returns the new key's ID.
    pub(crate) async fn rotate(&self, grace: i64) -> anyhow::Result<String> {
        let _turn = self.rotating.lock().await;
        let der = worker::run(|| {
            KeyPair::generate(KeySize::Rsa2048)?.as_der().map(|der| zeroize::Zeroizing::new(der.as_ref().to_vec()))
        })
        .await?;
        let (id, der) = (hex::encode(rand::random::<[u8; 8]>()), der.map_err(|_| anyhow!("cannot make an RSA key"))?);
        self.store
            .set_note(&id, Some(&Stored { created: now(), expires: 0, sealed: self.vault.seal(Stored::KIND, &der) }))
            .await?;
        for old in self.live().iter().filter(|it| it.stored.expires == 0 || it.stored.expires > now() + grace) {
            self.store.set_note(&old.id, Some(&Stored { expires: now() + grace, ..old.stored.clone() })).await?;
        }
        self.load().await.map(|()| id)
    }

    pub(super) fn sign(&self, kind: &str, claims: &Value) -> anyhow::Result<String> {
        let signer = self.live().pop().context("there is no signing key")?;
        let [head, claims] = [&json!({ "alg": "RS256", "typ": kind, "kid": signer.id }), claims]
            .map(|it| BASE64_URL_SAFE_NO_PAD.encode(it.to_string()));
        let (signed, mut signature) = (format!("{head}.{claims}"), [0; 256]);
        signer
            .pair
            .sign(&RSA_PKCS1_SHA256, &aws_lc_rs::rand::SystemRandom::new(), signed.as_bytes(), &mut signature)
            .map_err(|_| anyhow!("cannot sign"))?;
        Ok(format!("{signed}.{}", BASE64_URL_SAFE_NO_PAD.encode(signature)))
    }

    pub(super) fn verifier(&self, id: Option<&str>) -> Option<DecodingKey> {
        self.live()
            .iter()
            .find(|it| Some(&*it.id) == id)
            .map(|it| DecodingKey::from_rsa_der(it.pair.public_key().as_ref()))
    }

    /// RFC 7517 §5.
    pub(crate) fn key_set(&self) -> Value {
        let describe = |it: &Arc<Signer>| {
            let modulus = BASE64_URL_SAFE_NO_PAD.encode(&it.pair.public_key().as_ref()[MODULUS]);
            json!({ "kty": "RSA", "use": "sig", "alg": "RS256", "kid": it.id, "n": modulus, "e": "AQAB" })
        };
        json!({ "keys": Vec::from_iter(self.live().iter().rev().map(describe)) })
    }

    fn live(&self) -> Vec<Arc<Signer>> {
        let all = self.all.read().unwrap_or_else(PoisonError::into_inner);
        all.iter().filter(|it| it.stored.expires == 0 || now() < it.stored.expires).cloned().collect()
    }

    /// One that a restore has brought in from under another vault key is passed over.
    pub(super) async fn load(&self) -> anyhow::Result<()> {
        let open = |(id, stored): (String, Stored)| {
            let pair = KeyPair::from_pkcs8(&self.vault.unseal(Stored::KIND, &stored.sealed)?).ok()?;
            Some(Arc::new(Signer { id, pair, stored }))
        };
        let mut all = Vec::from_iter(self.store.notes("").await?.into_iter().filter_map(open));
        all.sort_by_key(|it| (it.stored.expires == 0, it.stored.created));
        *self.all.write().unwrap_or_else(PoisonError::into_inner) = all;
        Ok(())
    }
}
