//! An organization's own OpenID provider, as its discovery document and its keys describe it.

use std::sync::{PoisonError, RwLock};
use std::time::Duration;

use anyhow::{Context, ensure};
use jsonwebtoken::DecodingKey;
use serde::Deserialize;
use serde_json::Value;
use tokio::sync::Notify;
use tokio::time::{sleep, timeout};
use tracing::warn;

use crate::config::ProviderConfig;
use crate::net::web::Web;

const REFETCH: Duration = Duration::from_secs(600);
/// Tokens with made-up key IDs cause no more requests than one in this time.
const PAUSE: Duration = Duration::from_secs(2);

#[derive(Clone, Default, Deserialize)]
#[serde(default)]
pub(crate) struct Endpoints {
    issuer: String,
    jwks_uri: String,
    pub authorization_endpoint: String,
    pub token_endpoint: String,
}

pub(crate) struct Provider {
    pub config: ProviderConfig,
    pub web: Web,
    keys: RwLock<Vec<(Option<String>, DecodingKey)>>,
    lacks_key: Notify,
}

impl Provider {
    pub(super) fn new(config: ProviderConfig) -> Self {
        Self { web: Web::new(config.ca.clone()), config, keys: RwLock::default(), lacks_key: Notify::new() }
    }

    pub(super) fn verifier(&self, id: Option<&str>) -> Option<DecodingKey> {
        let keys = self.keys.read().unwrap_or_else(PoisonError::into_inner);
        let found = keys.iter().find(|(own, _)| own.as_deref() == id || id.is_none()).map(|(_, key)| key.clone());
        found.or_else(|| {
            self.lacks_key.notify_one();
            None
        })
    }

    /// It also takes on the provider's keys of now.
    pub(crate) async fn discover(&self) -> anyhow::Result<Endpoints> {
        let url = format!("{}/.well-known/openid-configuration", self.config.issuer.trim_end_matches('/'));
        let endpoints: Endpoints =
            serde_json::from_slice(&self.web.get(&url, None).await?).context("its discovery document is malformed")?;
        ensure!(endpoints.issuer == self.config.issuer, "it calls itself {:.200?}", endpoints.issuer);
        let set: Value = serde_json::from_slice(&self.web.get(&endpoints.jwks_uri, None).await?)
            .context("its keys are malformed")?;
        let signs = |key: &&Value| key["kty"] != "oct" && key["use"] != "enc";
        let read = |key: &Value| {
            Some((
                key["kid"].as_str().map(str::to_owned),
                DecodingKey::from_jwk(&serde_json::from_value(key.clone()).ok()?).ok()?,
            ))
        };
        *self.keys.write().unwrap_or_else(PoisonError::into_inner) =
            set["keys"].as_array().into_iter().flatten().filter(signs).filter_map(read).collect();
        Ok(endpoints)
    }

    /// Never returns. While the provider is down, its last keys stay in force.
    pub(super) async fn follow(&self) {
        loop {
            if let Err(error) = self.discover().await {
                warn!("cannot get the keys of {}: {error:#}", self.config.issuer);
            }
            sleep(PAUSE).await;
            let _ = timeout(REFETCH, self.lacks_key.notified()).await;
        }
    }
}
