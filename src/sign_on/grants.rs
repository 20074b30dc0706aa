//! Authorization codes and refresh tokens. Each works once, and a second use ends all that came of it (RFC 9700 §4.14).

use std::collections::HashMap;

use base64::prelude::*;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use service::fleet::Fleet;
use tokio::sync::Mutex;

use super::{Authority, worker};
use crate::admin::Refusal;
use crate::store::{Note, now, sha256};

/// In milliseconds.
const CODE_LIFETIME: i64 = 60_000;
/// Of one user: codes that are remembered, and refresh tokens. One more ends the oldest.
const MAX_PER_USER: usize = 32;

/// What a user has let a client do. It is stored under `USER:RANDOM`.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Grant {
    pub user: String,
    pub client: String,
    pub scope: String,
    /// See `Authority::standing`.
    pub standing: String,
    /// Of the secret of its current refresh token.
    pub hash: String,
    pub expires: i64,
}

impl Note for Grant {
    const KIND: &str = "refresh";

    fn expires(&self) -> i64 {
        self.expires
    }
}

pub(crate) struct Code {
    pub grant: Grant,
    pub redirect: String,
    pub challenge: String,
    pub nonce: Option<String>,
}

/// Each code by its digest, with the ID of its grant once it is spent.
#[derive(Default)]
pub(crate) struct Grants(Mutex<HashMap<String, (Code, Option<String>)>>);

pub(crate) fn secret() -> String {
    hex::encode(rand::random::<[u8; 32]>())
}

/// RFC 7636 §4.2.
pub(crate) fn challenge(verifier: &str) -> String {
    BASE64_URL_SAFE_NO_PAD.encode(ring::digest::digest(&ring::digest::SHA256, verifier.as_bytes()))
}

fn invalid(cause: impl Into<String>) -> Refusal {
    Refusal::new(400, cause)
}

impl Grants {
    pub(crate) async fn make_code(&self, mut code: Code) -> String {
        let (mut codes, text) = (self.0.lock().await, secret());
        codes.retain(|_, (code, _)| now() < code.grant.expires);
        let own = Vec::from_iter(codes.iter().filter(|(_, (other, _))| other.grant.user == code.grant.user));
        let oldest = own
            .iter()
            .min_by_key(|(_, (it, _))| it.grant.expires)
            .filter(|_| own.len() >= MAX_PER_USER)
            .map(|(hash, _)| hash.to_string());
        oldest.iter().for_each(|hash| drop(codes.remove(hash)));
        code.grant.expires = now() + CODE_LIFETIME;
        codes.insert(sha256(text.as_bytes()), (code, None));
        text
    }

    /// A refusal is an `invalid_grant`.
    pub(crate) async fn redeem(
        &self,
        authority: &std::sync::Arc<Authority>,
        fleet: &Fleet,
        [text, client, redirect, verifier]: [&str; 4],
    ) -> Result<Value, Refusal> {
        let mut codes = self.0.lock().await;
        let found = codes.get_mut(&sha256(text.as_bytes())).filter(|(code, _)| now() < code.grant.expires);
        let (code, spent) = found.ok_or_else(|| invalid("the code is unknown, or has expired"))?;
        if let Some(id) = spent {
            authority.store.set_note::<Grant>(id, None).await?;
            return Err(invalid("the code has been used"));
        }
        let id = spent.insert(format!("{}:{:.32}", code.grant.user, secret())).clone();
        if (client, redirect) != (&code.grant.client, &code.redirect) {
            return Err(invalid("the code is for another client or redirect URI"));
        } else if !(43..=128).contains(&verifier.len()) || challenge(verifier) != code.challenge {
            return Err(invalid("the code verifier is wrong"));
        }
        let mut others = authority.store.notes::<Grant>(&format!("{}:", code.grant.user)).await?;
        others.sort_by_key(|(_, grant)| -grant.expires);
        for (id, _) in others.iter().skip(MAX_PER_USER - 1) {
            authority.store.set_note::<Grant>(id, None).await?;
        }
        renew(authority, fleet, &id, code.grant.clone(), code.nonce.clone()).await
    }

    pub(crate) async fn refresh(
        &self,
        authority: &std::sync::Arc<Authority>,
        fleet: &Fleet,
        token: &str,
        client: &str,
    ) -> Result<Value, Refusal> {
        let _turn = self.0.lock().await;
        let (id, secret) = token.rsplit_once('.').filter(|_| !token.contains(char::is_control)).unwrap_or_default();
        let grant =
            authority.store.note::<Grant>(id).await?.filter(|grant| client.is_empty() || grant.client == client);
        let grant = grant.ok_or_else(|| invalid("the refresh token is unknown, or has expired"))?;
        if grant.hash != sha256(secret.as_bytes()) {
            authority.store.set_note::<Grant>(id, None).await?;
            return Err(invalid("the refresh token has been used"));
        }
        renew(authority, fleet, id, grant, None).await
    }
}

async fn renew(
    authority: &std::sync::Arc<Authority>,
    fleet: &Fleet,
    id: &str,
    grant: Grant,
    nonce: Option<String>,
) -> Result<Value, Refusal> {
    if authority.standing(fleet, &grant.user).map_err(invalid)? != grant.standing {
        return Err(invalid("the sign-in has been revoked"));
    }
    let (secret, config) = (secret(), &authority.config);
    let grant =
        Grant { hash: sha256(secret.as_bytes()), expires: now() + config.refresh_lifetime.as_millis() as i64, ..grant };
    authority.store.set_note(id, Some(&grant)).await?;
    let (issuer, scope) = (authority.clone(), grant.scope.clone());
    let [access, identity] = worker::run(move || issuer.issue(&grant, nonce.as_deref())).await??;
    Ok(json!({
        "access_token": access, "token_type": "Bearer", "expires_in": config.token_lifetime.as_secs(),
        "refresh_token": format!("{id}.{secret}"), "id_token": identity, "scope": scope,
    }))
}
