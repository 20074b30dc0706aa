//! Who has the master secrets: this process, or a key server. Either hands out group keys only inside MIKEY messages.

use std::sync::Arc;

use anyhow::{Context, ensure};
use axum::http::Method;
use keys::{Identity, Key, Kms, Letter, Purpose};
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use super::{Vault, kms_xml, worker};
use crate::net::web::Web;
use crate::store::{Note, Store, now};

/// A user's identity keys hold for a week.
const PERIOD: u64 = 7 * 24 * 3600;
pub(crate) const LINK_SECRET: &str = "TALKBURST_KEYS_SECRET";

/// It is stored under the mark of its vault key.
#[derive(Serialize, Deserialize)]
struct Seed {
    sealed: String,
    kms_uri: String,
    period: u64,
}

impl Note for Seed {
    const KIND: &str = "kms";
}

/// A group's key is wanted for these receivers. All are URIs.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Wrapping {
    pub group: String,
    pub id: u32,
    pub receivers: Vec<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub crossing: Option<Crossing>,
}

/// Of a key that leaves this domain, or has come from another. A certificate is what its KMS answers to `init`.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) enum Crossing {
    To { certificate: String },
    From(Import),
}

/// A partner's key, in a MIKEY message for our group server.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Import {
    pub certificate: String,
    pub mikey: String,
}

impl Import {
    fn open(&self, kms: &Kms, receiver: &str, id: u32) -> anyhow::Result<Key> {
        let (theirs, message) = (kms_xml::read_certificate(self.certificate.as_bytes())?, hex::decode(&self.mikey)?);
        let period = kms.certificate.period_at(keys::time_of(&message).ok_or(keys::Error::Malformed)?);
        let key = kms.identity(receiver, [period])?.open_from(&theirs, &message, Purpose::Group)?.key;
        ensure!(key.id == id, "the partner's key has another ID than it says");
        Ok(key)
    }
}

pub(crate) enum Keeper {
    Own(Arc<Kms>),
    Apart { url: String, web: Web, secret: Zeroizing<String> },
}

/// No user can have this ID.
pub(crate) fn gms_uri(domain: &str) -> String {
    format!("sip:~gms@{domain}")
}

pub(crate) fn link_secret() -> anyhow::Result<Zeroizing<String>> {
    let secret = std::env::var(LINK_SECRET)
        .ok()
        .filter(|secret| secret.len() >= 20 && secret.bytes().all(|byte| byte.is_ascii_graphic()));
    secret.map(Into::into).with_context(|| {
        format!("set {LINK_SECRET} to the same 20 or more random characters, without spaces, for the call server and the key server")
    })
}

pub(crate) async fn has_secrets_under_another_key(store: &Store, vault: &Vault) -> anyhow::Result<bool> {
    let (mark, all) = (vault.mark(Seed::KIND), store.notes::<Seed>("").await?);
    Ok(!all.is_empty() && all.iter().all(|(id, _)| *id != mark))
}

/// Makes the master secrets if there are none.
pub(crate) async fn open_kms(store: &Store, vault: &Vault, domain: &str) -> anyhow::Result<Arc<Kms>> {
    let mark = vault.mark(Seed::KIND);
    let stored = match store.note(&mark).await? {
        Some(stored) => stored,
        None => {
            ensure!(store.count_notes::<Seed>().await? == 0, super::vault::WrongKey);
            let sealed = vault.seal(Seed::KIND, &*Zeroizing::new(rand::random::<[u8; 32]>()));
            let stored = Seed { sealed, kms_uri: format!("kms.{domain}"), period: PERIOD };
            store.set_note(&mark, Some(&stored)).await?;
            stored
        }
    };
    let seed = vault.unseal(Seed::KIND, &stored.sealed);
    let seed = seed.as_ref().and_then(|seed| seed.first_chunk()).context("the stored master secrets are damaged")?;
    Ok(Arc::new(Kms::new(seed, &stored.kms_uri, stored.period)?))
}

/// For the periods before, at and after this time.
pub(crate) async fn own_identity(kms: Arc<Kms>, uri: String) -> anyhow::Result<Identity> {
    let period = kms.certificate.period_at(now() / 1000);
    Ok(worker::run(move || kms.identity(&uri, period - 1..=period + 1)).await??)
}

pub(crate) async fn wrap(
    kms: Arc<Kms>,
    sender: String,
    Wrapping { group, id, receivers, crossing }: Wrapping,
) -> anyhow::Result<Vec<Vec<u8>>> {
    let work = move || {
        let (key, abroad) = match crossing {
            Some(Crossing::From(import)) => (import.open(&kms, &sender, id)?, None),
            Some(Crossing::To { certificate }) => {
                (kms.group_key(&group, id), Some(kms_xml::read_certificate(certificate.as_bytes())?))
            }
            None => (kms.group_key(&group, id), None),
        };
        let seal = |receiver: &String| {
            let letter = Letter { key: &key, receiver, time: now() / 1000, group: Some(&group) };
            abroad
                .as_ref()
                .map_or_else(|| kms.seal(&sender, &letter), |theirs| kms.seal_abroad(&sender, &letter, theirs))
        };
        Ok(receivers.iter().map(seal).collect::<Result<_, _>>()?)
    };
    worker::run(work).await?
}

impl Keeper {
    /// That of the service's URI, which client-server keys are sent to.
    pub(super) async fn identity(&self, uri: &str) -> anyhow::Result<Identity> {
        let (url, web, secret) = match self {
            Self::Own(kms) => return own_identity(kms.clone(), uri.into()).await,
            Self::Apart { url, web, secret } => (url, web, Some(secret.as_str())),
        };
        let certificate = kms_xml::read_certificate(&web.get(&format!("{url}/link/certificate"), secret).await?)?;
        let body = web.get(&format!("{url}/link/identity"), secret).await?;
        let identity = worker::run(move || kms_xml::read_identity(certificate, &body)).await??;
        ensure!(identity.uri == uri, "the key server serves {:.100?}; give it --service-uri {uri}", identity.uri);
        Ok(identity)
    }

    /// One message for each receiver.
    pub(super) async fn wrap(&self, domain: &str, order: Wrapping) -> anyhow::Result<Vec<Vec<u8>>> {
        let (url, web, secret) = match self {
            Self::Own(kms) => return wrap(kms.clone(), gms_uri(domain), order).await,
            Self::Apart { url, web, secret } => (url, web, Some(secret.as_str())),
        };
        // An older key server would pass the crossing over, and wrap the wrong key.
        let route = if order.crossing.is_some() { "wrap-across" } else { "wrap" };
        let answer = web
            .fetch(
                Method::POST,
                &format!("{url}/link/{route}"),
                secret,
                ("application/json", serde_json::to_vec(&order)?),
            )
            .await?;
        let messages =
            serde_json::from_slice::<Vec<String>>(&answer)?.iter().map(hex::decode).collect::<Result<Vec<_>, _>>()?;
        ensure!(messages.len() == order.receivers.len(), "the key server has left receivers out");
        Ok(messages)
    }
}
