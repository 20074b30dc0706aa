//! Issues access and ID tokens, and checks ours and those of providers (TS 33.180 annex B).

use std::collections::HashMap;
use std::sync::{OnceLock, PoisonError, RwLock};

use jsonwebtoken::errors::ErrorKind;
use jsonwebtoken::{DecodingKey, Validation};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use service::TokenScope;
use service::fleet::{Fleet, UserId};

use super::Vault;
use super::provider::Provider;
use super::signing::Signers;
use crate::config::SignOnConfig;
use crate::store::{Note, Store, now};

/// By `TokenScope`, each with its name before Release 14.
pub(crate) const SCOPES: [[&str; 2]; 4] = [
    ["3gpp:mc:ptt_service", "3gpp:mcptt:ptt_server"],
    ["3gpp:mc:ptt_key_management_service", "3gpp:mcptt:key_management_server"],
    ["3gpp:mc:ptt_config_management_service", "3gpp:mcptt:config_management_server"],
    ["3gpp:mc:ptt_group_management_service", "3gpp:mcptt:group_management_server"],
];
/// In seconds, for a provider's clock.
const LEEWAY: u64 = 30;

/// A user's tokens from before this time are void.
#[derive(Serialize, Deserialize)]
struct Revoked(i64);

impl Note for Revoked {
    const KIND: &str = "revoked";
}

pub(crate) struct Authority {
    pub config: SignOnConfig,
    pub domain: String,
    pub signers: Signers,
    pub providers: Vec<Provider>,
    /// It is known once the server listens.
    pub(super) url: OnceLock<String>,
    pub(super) store: Store,
    vault: Vault,
    revoked: RwLock<HashMap<String, i64>>,
}

/// What a valid token says.
pub(crate) struct Bearer {
    pub user: UserId,
    pub scopes: Vec<String>,
}

impl Bearer {
    pub(crate) fn has(&self, scope: TokenScope) -> Result<(), String> {
        let names = SCOPES[scope as usize];
        self.scopes
            .iter()
            .any(|own| names.contains(&&**own))
            .then_some(())
            .ok_or_else(|| format!("it lacks the scope {}", names[0]))
    }
}

impl Authority {
    pub(super) async fn open(config: SignOnConfig, domain: String, store: Store, vault: Vault) -> anyhow::Result<Self> {
        let revoked =
            RwLock::new(store.notes("").await?.into_iter().map(|(user, Revoked(time))| (user, time)).collect());
        let (signers, providers) = (
            Signers::open(store.clone(), vault.clone()).await?,
            config.providers.iter().cloned().map(Provider::new).collect(),
        );
        Ok(Self { config, domain, signers, providers, url: OnceLock::new(), store, vault, revoked })
    }

    /// What other nodes have changed.
    pub(super) async fn reload(&self) -> anyhow::Result<()> {
        let revoked = self.store.notes("").await?.into_iter().map(|(user, Revoked(time))| (user, time));
        self.revoked.write().unwrap_or_else(PoisonError::into_inner).extend(revoked);
        self.signers.load().await
    }

    /// The issuer, which all other addresses start with.
    pub(crate) fn url(&self) -> &str {
        self.url.get().unwrap_or(&self.config.url)
    }

    pub(crate) fn uri(&self, id: impl std::fmt::Display) -> String {
        format!("sip:{id}@{}", self.domain)
    }

    /// It changes with the user's password, and with each revocation.
    pub(crate) fn standing(&self, fleet: &Fleet, id: &str) -> Result<String, String> {
        let user = fleet.users.get(id).ok_or("its user is unknown")?;
        user.restraint.map_or(Ok(()), |restraint| Err(format!("the user is {}", restraint.name())))?;
        Ok(self.vault.mark(&format!("{id} {} {}", user.password.fingerprint(), self.revoked_at(id))))
    }

    pub(super) async fn revoke(&self, user: &UserId) -> anyhow::Result<()> {
        let time = now();
        self.revoked.write().unwrap_or_else(PoisonError::into_inner).insert(user.to_string(), time);
        self.store.set_note(user.as_str(), Some(&Revoked(time))).await
    }

    /// The access token, and the ID token.
    pub(super) fn issue(&self, grant: &super::Grant, nonce: Option<&str>) -> anyhow::Result<[String; 2]> {
        let time = now() / 1000;
        let mut claims = json!({
            "iss": self.url(), "sub": grant.user, "aud": grant.client, "iat": time,
            "exp": time + self.config.token_lifetime.as_secs() as i64, "mcptt_id": self.uri(&grant.user),
        });
        let mut access = claims.clone();
        nonce.into_iter().for_each(|nonce| claims["nonce"] = nonce.into());
        claims["acr"] = "3gpp:acr:password".into();
        for (name, value) in
            [("aud", self.url()), ("client_id", &grant.client), ("scope", &grant.scope), ("standing", &grant.standing)]
        {
            access[name] = value.into();
        }
        Ok([self.signers.sign("at+jwt", &access)?, self.signers.sign("JWT", &claims)?])
    }

    pub(crate) fn check(&self, fleet: &Fleet, token: &str) -> Result<Bearer, String> {
        let unchecked: Value =
            jsonwebtoken::dangerous::insecure_decode_claims(token).map_err(|_| "it is no signed JWT")?;
        let (user, claims) = match self.providers.iter().find(|it| unchecked["iss"] == it.config.issuer) {
            Some(provider) => self.check_foreign(fleet, provider, token, &provider.config.audience)?,
            None => {
                let claims = verify(token, |id| self.signers.verifier(id), self.url(), self.url(), 0)?;
                let user = claims["sub"].as_str().unwrap_or_default();
                (claims["standing"] == self.standing(fleet, user)?).then_some(()).ok_or("it has been revoked")?;
                (user.into(), claims)
            }
        };
        let listed =
            claims["scope"].as_array().into_iter().flatten().chain([&claims["scope"]]).filter_map(Value::as_str);
        Ok(Bearer { user, scopes: listed.flat_map(str::split_whitespace).map(str::to_owned).collect() })
    }

    pub(crate) fn check_foreign(
        &self,
        fleet: &Fleet,
        provider: &Provider,
        token: &str,
        audience: &str,
    ) -> Result<(UserId, Value), String> {
        let config = &provider.config;
        let claims = verify(token, |id| provider.verifier(id), &config.issuer, audience, LEEWAY)?;
        let named =
            claims[&config.user_claim].as_str().ok_or_else(|| format!("it lacks the claim {}", config.user_claim))?;
        let named = named.strip_prefix("sip:").unwrap_or(named);
        let id = named.strip_suffix(&format!("@{}", self.domain)).unwrap_or(named);
        let is_its = |owner: &String| {
            fleet.users.get(id).and_then(|user| user.organization.as_ref()).is_some_and(|it| it.as_str() == owner)
        };
        config
            .organization
            .as_ref()
            .is_none_or(is_its)
            .then_some(())
            .ok_or("its user is not of its provider's organization")?;
        self.standing(fleet, id)?;
        let issued = claims["iat"].as_i64().unwrap_or(0).saturating_mul(1000);
        if issued < self.revoked_at(id) { Err("it has been revoked".into()) } else { Ok((id.into(), claims)) }
    }

    fn revoked_at(&self, user: &str) -> i64 {
        self.revoked.read().unwrap_or_else(PoisonError::into_inner).get(user).copied().unwrap_or(0)
    }
}

/// The key decides the family of algorithms, and never the token.
fn verify(
    token: &str,
    key: impl Fn(Option<&str>) -> Option<DecodingKey>,
    issuer: &str,
    audience: &str,
    leeway: u64,
) -> Result<Value, String> {
    let header = jsonwebtoken::decode_header(token).map_err(|_| "it is no signed JWT")?;
    let key = key(header.kid.as_deref()).ok_or("its signing key is unknown")?;
    let mut rules = Validation::new_for_family(key.family());
    rules.set_issuer(&[issuer]);
    rules.set_audience(&[audience]);
    rules.set_required_spec_claims(&["exp", "iss", "aud"]);
    (rules.leeway, rules.validate_nbf) = (leeway, true);
    jsonwebtoken::decode(token, &key, &rules).map(|data| data.claims).map_err(|error| {
        match error.kind() {
            ErrorKind::ExpiredSignature => "it has expired",
            ErrorKind::ImmatureSignature => "it does not hold yet",
            ErrorKind::InvalidAudience | ErrorKind::InvalidIssuer => "it is from or for somebody else",
            ErrorKind::MissingRequiredClaim(_) => "it lacks exp, iss or aud",
            _ => "its signature is wrong",
        }
        .into()
    })
}
