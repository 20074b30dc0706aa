//! Making, finding and revoking the API's tokens.

use serde_json::json;
use tracing::warn;

use super::access::ALL_RIGHTS;
use super::{Admin, Caller, Refusal, Right};
use crate::config::{is_id, quoted};
use crate::store::{Token, now, sha256};

const FIRST_ID: &str = "admin";
const SHORTEST_SECRET: usize = 20;

impl Admin {
    /// Also stores the one of `TALKBURST_ADMIN_TOKEN`, if that is new.
    pub(crate) async fn load_tokens(&self) -> anyhow::Result<()> {
        let mut tokens = self.store.tokens().await?;
        if let Some(secret) = &self.first_secret {
            let (hash, rights) = (sha256(secret.as_bytes()), ALL_RIGHTS.to_owned());
            // Nodes with different secrets must not take turns at storing theirs.
            let may_store = self.links.is_none() || self.tokens.borrow().is_empty();
            if may_store && !tokens.iter().any(|token| token.id == FIRST_ID && token.hash == hash) {
                if secret.len() < SHORTEST_SECRET {
                    warn!(
                        "TALKBURST_ADMIN_TOKEN could be guessed: give it at least {SHORTEST_SECRET} random characters"
                    );
                }
                let token = Token { id: FIRST_ID.into(), hash, organization: String::new(), rights, created: now() };
                let act = Caller::server().act("token.create", FIRST_ID, json!({ "rights": [ALL_RIGHTS] }));
                self.store.set_token(FIRST_ID, Some(token), &act).await?;
                tokens = self.store.tokens().await?;
            }
        }
        self.tokens.send_if_modified(|old| std::mem::replace(old, tokens) != *old);
        Ok(())
    }

    pub(crate) fn authenticate(&self, secret: &str) -> Option<Caller> {
        self.caller(&sha256(secret.as_bytes()))
    }

    /// As it stands now, by the hash of its secret.
    pub(crate) fn caller(&self, hash: &str) -> Option<Caller> {
        let token = self.tokens.borrow().iter().find(|token| token.hash == hash).cloned()?;
        Some(Caller::new(token, &self.fleet()))
    }

    /// It reaches no further than the caller's own.
    pub(crate) async fn create_token(
        &self,
        caller: &Caller,
        id: &str,
        secret: &str,
        organization: Option<String>,
        rights: &[String],
    ) -> Result<Token, Refusal> {
        let _turn = self.steward.lock().await;
        let organization = organization.unwrap_or_else(|| caller.token.organization.clone());
        let hash = sha256(secret.as_bytes());
        let invalid = |cause: String| Err(Refusal::new(422, cause));
        if !is_id(id) {
            return invalid("a token's ID is 1 to 64 ASCII letters, digits, `.`, `_`, `-` and `+`".into());
        }
        if !(SHORTEST_SECRET..=256).contains(&secret.len()) || !secret.bytes().all(|byte| byte.is_ascii_graphic()) {
            return invalid(format!(
                "`secret` must be {SHORTEST_SECRET} to 256 random ASCII characters, without spaces"
            ));
        }
        if !caller.manages(&organization)
            || !organization.is_empty() && !self.fleet().organizations.contains_key(&*organization)
        {
            return invalid(format!("there is no organization {}", quoted(&organization)));
        }
        if rights.is_empty() || rights.iter().any(|right| right != ALL_RIGHTS && !Right::NAMES.contains(&&**right)) {
            return invalid(format!("`rights` must list some of {}, or \"{ALL_RIGHTS}\"", Right::NAMES.join(", ")));
        }
        if let Some(right) = rights.iter().find(|right| !caller.has(right)) {
            return Err(Refusal::new(403, format!("this token cannot pass on the right {right}, which it lacks")));
        }
        if id == FIRST_ID || self.tokens.borrow().iter().any(|token| token.id == id || token.hash == hash) {
            return Err(Refusal::new(
                409,
                "this ID or secret is not available: choose another, or revoke that token first",
            ));
        }
        let act = caller.act("token.create", id, json!({ "organization": organization, "rights": rights }));
        let token = Token { id: id.into(), hash, organization, rights: rights.join(" "), created: now() };
        self.store.set_token(id, Some(token.clone()), &act).await?;
        self.tokens.send_modify(|tokens| tokens.insert(tokens.partition_point(|it| *it.id < *id), token.clone()));
        Ok(token)
    }

    pub(crate) async fn revoke_token(&self, caller: &Caller, id: &str) -> Result<(), Refusal> {
        let _turn = self.steward.lock().await;
        let token = self.tokens.borrow().iter().find(|it| it.id == id && caller.manages(&it.organization)).cloned();
        if !token.ok_or_else(Refusal::not_found)?.rights.split(' ').all(|right| caller.has(right)) {
            return Err(Refusal::new(403, "that token has rights that this one lacks"));
        }
        if id == FIRST_ID && self.first_secret.is_some() {
            return Err(Refusal::new(409, "TALKBURST_ADMIN_TOKEN sets this token: start the server without it first"));
        }
        self.store.set_token(id, None, &caller.act("token.revoke", id, json!({}))).await?;
        self.tokens.send_modify(|tokens| tokens.retain(|token| token.id != id));
        Ok(())
    }
}
