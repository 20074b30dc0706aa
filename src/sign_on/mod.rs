//! Identity, documents and keys: what a 3GPP radio fetches before it calls.

pub(crate) mod authority;
pub(crate) mod grants;
mod group_keys;
pub(crate) mod keeper;
pub(crate) mod kms_xml;
mod losses;
mod partner_keys;
pub(crate) mod provider;
mod signing;
pub(crate) mod vault;
pub(crate) mod worker;

use std::sync::{Arc, OnceLock, PoisonError, RwLock};
use std::time::Duration;

use anyhow::Context;
use futures_util::future::join_all;
use keys::{Identity, Opened, Purpose};
use serde_json::json;
use service::documents::{Addresses, Document, Library};
use service::fleet::{Fleet, UserId};
use service::{Settings, TokenScope, Watcher};
use sip::body::{DocumentChange, XcapDiff};
use tokio::sync::{Notify, watch};
use tokio::time::{sleep, timeout};
use tracing::warn;

pub(crate) use authority::Authority;
pub(crate) use grants::Grant;
pub(crate) use vault::Vault;

use crate::admin::{Admin, Caller};
use crate::config::{Config, Listener, RADIO_CLIENT, SignOnConfig};
use crate::net::web::Web;
use crate::store::{Store, now, sha256};
use crate::store::{Turn, Work};
use keeper::Keeper;

pub(crate) const KMS_PATH: &str = "/keymanagement/identity/v1";
const RETRY: Duration = Duration::from_secs(2);
const HOUSEKEEPING: Duration = Duration::from_secs(60);
const WATCHERS_AT_ONCE: usize = 32;

pub(crate) struct SignOn {
    pub authority: Arc<Authority>,
    pub grants: grants::Grants,
    pub keeper: Keeper,
    /// It changes with the keys that the server holds as a trusted endpoint.
    pub entrusted: watch::Sender<()>,
    /// The fleet has changed.
    pub wake_keys: Notify,
    settings: Settings,
    addresses: OnceLock<Addresses>,
    /// That of the service's URI. A key server may not have answered yet.
    identity: RwLock<Option<Arc<Identity>>>,
    group_keys: group_keys::GroupKeys,
    partner_keys: partner_keys::PartnerKeys,
    wake_mail: Notify,
    wake_uploads: Notify,
    wake_watchers: Notify,
}

pub(crate) fn etag(body: &[u8]) -> String {
    sha256(body)[..24].into()
}

impl service::SignOn for SignOn {
    fn user_of(&self, fleet: &Fleet, token: &str, scope: TokenScope) -> Result<UserId, String> {
        let bearer = self.authority.check(fleet, token)?;
        bearer.has(scope).map(|()| bearer.user)
    }

    fn is_sender(&self, message: &Opened, uri: &str) -> bool {
        self.identity().is_ok_and(|identity| message.is_from(&identity.certificate, uri))
    }

    fn wake(&self) {
        self.wake_mail.notify_one();
        self.wake_uploads.notify_one();
        self.wake_watchers.notify_one();
    }
}

impl SignOn {
    /// A vault key that it has made and cannot use is removed, or it could be taken for the one that is lost.
    pub(crate) async fn open(own: SignOnConfig, config: &Config, store: &Store) -> anyhow::Result<Self> {
        let (is_new, outcome) = (!config.vault_key.exists(), Self::unseal(own, config, store).await);
        if is_new && outcome.as_ref().is_err_and(|error| error.is::<vault::WrongKey>()) {
            std::fs::remove_file(&config.vault_key)?;
        }
        outcome
    }

    async fn unseal(own: SignOnConfig, config: &Config, store: &Store) -> anyhow::Result<Self> {
        let (vault, settings) = (Vault::open(&config.vault_key)?, config.service.clone());
        let keeper = match own.key_server.clone() {
            Some((url, ca)) => Keeper::Apart { url, web: Web::new(ca), secret: keeper::link_secret()? },
            None => Keeper::Own(keeper::open_kms(store, &vault, &settings.domain).await?),
        };
        let authority = Arc::new(Authority::open(own, settings.domain.clone(), store.clone(), vault).await?);
        let (grants, entrusted, wake_keys, addresses, identity, wake_uploads, wake_watchers) = Default::default();
        let group_keys = group_keys::GroupKeys::load(store).await?;
        Ok(Self {
            authority,
            grants,
            keeper,
            entrusted,
            wake_keys,
            settings,
            addresses,
            identity,
            group_keys,
            partner_keys: Default::default(),
            wake_mail: Notify::new(),
            wake_uploads,
            wake_watchers,
        })
    }

    /// Once the server listens, and before it serves HTTP. What fails here is tried again by `run`.
    pub(crate) async fn start(&self, admin: &Admin, http_port: u16, sip: &[Listener]) {
        let config = &self.authority.config;
        let url = self.authority.url.get_or_init(|| {
            config.url.strip_suffix(":0").map_or(config.url.clone(), |rest| format!("{rest}:{http_port}"))
        });
        let name = url.parse::<axum::http::Uri>().ok().and_then(|url| Some(url.host()?.to_owned())).unwrap_or_default();
        // A certificate names the host, and not the address.
        let describe = |it: &Listener| match it.transport {
            sip::Transport::Tls => format!("tls://{name}:{}", it.address.port()),
            plain => format!("{}://{}", plain.name(), std::net::SocketAddr::new(it.advertise, it.address.port())),
        };
        let _ = self.addresses.set(Addresses {
            authorize: format!("{url}/idms/authorize"),
            token: format!("{url}/idms/token"),
            client_id: RADIO_CLIENT.into(),
            xcap_root: format!("{url}/xcap"),
            kms: format!("{}{KMS_PATH}", config.key_server.as_ref().map_or(url, |(url, _)| url)),
            gms_uri: keeper::gms_uri(&self.settings.domain),
            sip: sip.iter().map(describe).collect(),
        });
        let _ = self.renew_identity().await;
        let _ = self.reconcile(admin).await;
    }

    pub(crate) fn library<'a>(&'a self, fleet: &'a Fleet) -> Library<'a> {
        Library { fleet, settings: &self.settings, addresses: self.addresses.get_or_init(Addresses::default) }
    }

    /// Never returns.
    pub(crate) async fn run(&self, admin: &Admin) {
        let providers = join_all(self.authority.providers.iter().map(provider::Provider::follow));
        let uploads = join_all((0..worker::threads()).map(|_| self.open_uploads(admin)));
        let _ =
            tokio::join!(providers, uploads, self.notify_watchers(admin), self.read_mail(admin), self.keep_keys(admin));
    }

    fn identity(&self) -> anyhow::Result<Arc<Identity>> {
        self.identity
            .read()
            .unwrap_or_else(PoisonError::into_inner)
            .clone()
            .context("the key server has not answered yet")
    }

    async fn renew_identity(&self) -> anyhow::Result<()> {
        if !self.identity().is_ok_and(|it| it.set_at(now() / 1000 + it.certificate.period as i64).is_ok()) {
            let identity = self.keeper.identity(&self.settings.service_uri).await?;
            *self.identity.write().unwrap_or_else(PoisonError::into_inner) = Some(Arc::new(identity));
        }
        Ok(())
    }

    async fn keep_keys(&self, admin: &Admin) {
        let mut told = String::new();
        loop {
            let outcome =
                self.renew_identity().await.and(self.reconcile(admin).await).and(self.rotate_if_due(admin).await);
            let cause = outcome.err().map(|error| format!("{error:#}")).unwrap_or_default();
            if std::mem::replace(&mut told, cause.clone()) != cause && !cause.is_empty() {
                warn!("keys are not up to date: {cause}");
            }
            let wait = if cause.is_empty() { HOUSEKEEPING.min(self.authority.config.key_rotation) } else { RETRY };
            let _ = timeout(wait, self.wake_keys.notified()).await;
        }
    }

    async fn rotate_if_due(&self, admin: &Admin) -> anyhow::Result<()> {
        let _turn = self.catch_up(admin).await?;
        if self.authority.signers.age().is_none_or(|age| age >= self.authority.config.key_rotation.as_millis() as i64) {
            self.replace_signer(admin, &Caller::server(), false).await?;
        }
        admin.store.expire_notes().await.map(drop)
    }

    /// With `revokes`, the access tokens that are out stop working at once.
    pub(crate) async fn rotate(&self, admin: &Admin, caller: &Caller, revokes: bool) -> anyhow::Result<String> {
        let _turn = self.catch_up(admin).await?;
        self.replace_signer(admin, caller, revokes).await
    }

    /// In a cluster, one node changes keys at a time, and starts from what the others have stored.
    async fn catch_up(&self, admin: &Admin) -> anyhow::Result<Turn> {
        let turn = admin.store.turn(Work::Keys).await?;
        if admin.links.is_some() {
            self.authority.reload().await?;
        }
        Ok(turn)
    }

    async fn replace_signer(&self, admin: &Admin, caller: &Caller, revokes: bool) -> anyhow::Result<String> {
        let id = self
            .authority
            .signers
            .rotate(if revokes { 0 } else { self.authority.config.token_lifetime.as_millis() as i64 })
            .await?;
        admin.store.audit(&caller.act("identity.rotate", &id, json!({ "revoke": revokes }))).await.map(|()| id)
    }

    async fn open_uploads(&self, admin: &Admin) -> anyhow::Result<()> {
        loop {
            let Ok(identity) = self.identity() else {
                sleep(RETRY).await;
                continue;
            };
            let Some(message) = admin.remote.ask(|service, _| service.take_upload()).await? else {
                self.wake_uploads.notified().await;
                continue;
            };
            let (outcome, message) =
                worker::run(move || (identity.open(&message, Purpose::ClientServer), message)).await?;
            admin.remote.ask(move |service, now| service.handle_upload(now, &message, outcome)).await?;
        }
    }

    async fn notify_watchers(&self, admin: &Admin) -> anyhow::Result<()> {
        loop {
            // Watchers are stirred a moment before the new fleet can be read.
            let (watchers, fleet) = {
                let _turn = admin.installing.lock().await;
                (admin.remote.ask(|service, _| service.take_watchers(WATCHERS_AT_ONCE)).await?, admin.fleet())
            };
            if watchers.is_empty() {
                drop(fleet);
                self.wake_watchers.notified().await;
                continue;
            }
            let (mut offers, mut failed) = (Vec::new(), Vec::new());
            for watcher in watchers {
                match self.current(&fleet, &watcher).await {
                    Ok(current) => offers.push((watcher, current)),
                    Err(_) => failed.push(watcher.user),
                }
            }
            admin
                .remote
                .ask(|service, now| {
                    offers.into_iter().for_each(|(watcher, current)| service.offer_documents(now, &watcher, current))
                })
                .await?;
            if !failed.is_empty() {
                sleep(RETRY).await;
                admin.remote.ask(move |service, _| service.stir_watchers(&failed)).await?;
            }
        }
    }

    async fn current(&self, fleet: &Fleet, Watcher { user, paths, .. }: &Watcher) -> anyhow::Result<XcapDiff> {
        let (library, mut changes) = (self.library(fleet), Vec::new());
        let documents = Vec::from_iter(paths.iter().flat_map(|entry| library.expand(user, entry)));
        for (path, document) in std::collections::BTreeMap::from_iter(documents) {
            let (key, etag) = match &document {
                Document::GroupKeys(group) => {
                    let key = self.group_key(fleet, user, group, None).await?;
                    (key.clone(), key.map(|key| key.id.to_string()))
                }
                _ => (None, library.render(Some(user), &document).map(|part| etag(&part.body))),
            };
            changes.extend(etag.is_some().then_some(DocumentChange { path, etag, previous: None, key }));
        }
        // Keys go first, since a long list takes several messages.
        changes.sort_by_key(|change| change.key.is_none());
        Ok(XcapDiff { root: format!("{}/", library.addresses.xcap_root), changes })
    }
}
