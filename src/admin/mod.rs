//! Administration of a running server: its fleet, its tokens, and what outlasts a restart.

pub(crate) mod access;
mod draft;
mod feed;
mod merge;
mod references;
mod relay;
pub(crate) mod saving;
pub(crate) mod schedule;
mod sessions;
pub(crate) mod sheet;
mod steward;
mod tokens;
mod whole;

use std::path::PathBuf;
use std::sync::{Arc, PoisonError, RwLock};
use std::time::{Duration, Instant};

use service::fleet::{Changes, Fleet};
use tokio::sync::{Mutex, watch};
use tokio::task::block_in_place;
use tracing::{error, info};

pub(crate) use access::{Caller, Right};
pub(crate) use draft::{Difference, Draft};
pub(crate) use feed::{Described, Feed, describe as describe_event};
pub(crate) use sessions::Visitor;
pub(crate) use steward::{APPLY, Edition, Progress, Steward};

use crate::config::FleetText;
use crate::config::entries::Fault;
use crate::memory;
use crate::net::Remote;
use crate::observe::{Duty, Metrics};
use crate::store::Work;
use crate::store::{Store, Token};
use steward::Outcome;

/// How often the database is asked whether another program, such as a restore, has changed it.
const WATCH_INTERVAL: Duration = Duration::from_secs(1);
/// A larger change shows in the events as one reset.
const NAMED_CHANGES: usize = 1000;

pub(crate) struct Admin {
    pub store: Store,
    pub remote: Remote,
    pub metrics: Arc<Metrics>,
    pub feed: Feed,
    pub progress: Arc<Progress>,
    pub domain: String,
    pub started: Instant,
    /// Where the captures of single calls go, if they are made.
    pub captures: Option<PathBuf>,
    pub sign_on: Option<Arc<crate::sign_on::SignOn>>,
    pub interception: Option<Arc<crate::interception::Interception>>,
    pub links: Option<Arc<crate::cluster::Links>>,
    /// Another node has changed the fleet, a token or a key.
    pub changed_elsewhere: tokio::sync::Notify,
    fleet: RwLock<Arc<Fleet>>,
    /// It is held while the service has a newer fleet than `fleet`.
    pub installing: Mutex<()>,
    /// In memory, so that the live service can be watched while storage is down.
    pub tokens: watch::Sender<Vec<Token>>,
    /// The secret of `TALKBURST_ADMIN_TOKEN`.
    first_secret: Option<String>,
    /// Whoever holds it is the only one to change the fleet or the tokens.
    steward: Mutex<Steward>,
    saving: Mutex<()>,
    /// It is held from counting the scheduled changes until one is added.
    scheduling: Mutex<()>,
    sessions: sessions::Sessions,
    relay: std::sync::Mutex<relay::Relay>,
}

/// Why a request is not served.
#[derive(Debug)]
pub(crate) enum Refusal {
    /// With an HTTP status.
    Status(u16, String),
    Invalid(Vec<Fault>),
    /// Storage has failed, or the server is stopping.
    Unavailable(anyhow::Error),
}

impl Refusal {
    pub(crate) fn new(status: u16, cause: impl Into<String>) -> Self {
        Self::Status(status, cause.into())
    }

    /// Also for what belongs to another organization.
    pub(crate) fn not_found() -> Self {
        Self::new(404, "there is nothing with this ID")
    }
}

impl From<anyhow::Error> for Refusal {
    fn from(error: anyhow::Error) -> Self {
        Self::Unavailable(error)
    }
}

impl Admin {
    pub(crate) fn new(
        store: Store,
        steward: Steward,
        fleet: Arc<Fleet>,
        domain: String,
        remote: Remote,
        metrics: Arc<Metrics>,
    ) -> Self {
        Self {
            store,
            remote,
            metrics,
            feed: Feed::new(),
            progress: steward.progress.clone(),
            domain,
            started: Instant::now(),
            captures: None,
            sign_on: None,
            interception: None,
            links: None,
            changed_elsewhere: Default::default(),
            installing: Mutex::new(()),
            fleet: RwLock::new(fleet),
            tokens: watch::Sender::default(),
            first_secret: std::env::var("TALKBURST_ADMIN_TOKEN")
                .ok()
                .map(|it| it.trim().to_owned())
                .filter(|it| !it.is_empty()),
            steward: Mutex::new(steward),
            saving: Mutex::new(()),
            scheduling: Mutex::new(()),
            sessions: Default::default(),
            relay: Default::default(),
        }
    }

    /// The one that runs.
    pub(crate) fn fleet(&self) -> Arc<Fleet> {
        self.fleet.read().unwrap_or_else(PoisonError::into_inner).clone()
    }

    /// Returns once the change is stored and in force. `check` runs when no other change can come between.
    pub(crate) async fn change(
        &self,
        caller: &Caller,
        action: Option<(&str, &str)>,
        check: impl Future<Output = Result<(), Refusal>>,
        edit: impl FnOnce(&mut Draft) -> Result<(), Refusal>,
    ) -> Result<Vec<Difference>, Refusal> {
        let mut steward = self.steward.lock().await;
        let _turn = self.store.turn(Work::Fleet).await?;
        check.await?;
        let temporary = self.remote.ask(|service, _| service.temporary_groups()).await?;
        let outcome = steward.change(caller, action, &temporary, edit).await;
        self.progress.clear();
        block_in_place(memory::release);
        let mut differences = self.install_own(outcome?, steward.revision).await?;
        differences.retain(|difference| difference.is_visible);
        Ok(differences)
    }

    pub(crate) async fn follow_file(&self, file: FleetText) -> anyhow::Result<usize> {
        let mut steward = self.steward.lock().await;
        let _turn = self.store.turn(Work::Fleet).await?;
        let outcome = steward.follow_file(file, false).await?;
        Ok(self.install_own(outcome, steward.revision).await?.len())
    }

    /// Never returns.
    pub(crate) async fn watch_store(&self) {
        loop {
            let is_told = tokio::time::timeout(WATCH_INTERVAL, self.changed_elsewhere.notified()).await.is_ok();
            let mut steward = self.steward.lock().await;
            let caught_up = steward.catch_up().await;
            self.metrics.report_storage(Duty::Fleet, caught_up.as_ref().err());
            if let Ok(Some(edition)) = caught_up {
                info!("the stored fleet has changed, and is now in force");
                let installed = self.install(Outcome { differences: Vec::new(), edition: Some(edition) }).await;
                installed.err().into_iter().for_each(|error| error!("{error:#}"));
                if self.links.is_none() {
                    self.feed.add_reset();
                }
            }
            if self.links.is_some() {
                self.relay().report(Instant::now(), steward.revision, &self.feed);
                // A failure shows above.
                let _ = self.load_tokens().await;
                self.sign_on.iter().filter(|_| is_told).for_each(|sign_on| sign_on.wake_keys.notify_one());
            }
        }
    }

    /// Whether no other node has stored a newer fleet than the one that runs.
    pub(crate) async fn is_current(&self) -> anyhow::Result<bool> {
        Ok(self.links.is_none() || self.steward.lock().await.is_current().await?)
    }

    /// Another node's events of the change that has led to this revision.
    pub(crate) fn relay_change(&self, revision: i64, events: Vec<Described>) {
        self.relay().add(revision, events);
        self.changed_elsewhere.notify_one();
    }

    fn relay(&self) -> std::sync::MutexGuard<'_, relay::Relay> {
        self.relay.lock().unwrap_or_else(PoisonError::into_inner)
    }

    async fn install_own(&self, outcome: Outcome, revision: i64) -> anyhow::Result<Vec<Difference>> {
        if let Some(links) = self.links.as_ref().filter(|_| outcome.edition.is_some()) {
            self.relay().add(revision, Vec::new());
            if outcome.differences.len() <= NAMED_CHANGES {
                let events =
                    outcome.differences.iter().map(|it| Described::change(&it.owner, it.entry.to_string(), it.change));
                links.send(None, &crate::cluster::Frame::Fleet(revision, events.collect()));
            }
        }
        self.install(outcome).await
    }

    async fn install(&self, Outcome { differences, edition }: Outcome) -> anyhow::Result<Vec<Difference>> {
        let Some(Edition { fleet, blueprint }) = edition else { return Ok(differences) };
        // Holding the old one here keeps the work of freeing it away from the calls.
        let old = self.fleet();
        let changes = block_in_place(|| Changes::between(&old, &fleet));
        let turn = self.installing.lock().await;
        self.remote.set_fleet(fleet.clone(), changes, blueprint).await?;
        *self.fleet.write().unwrap_or_else(PoisonError::into_inner) = fleet;
        drop(turn);
        self.sign_on.iter().for_each(|sign_on| sign_on.wake_keys.notify_one());
        block_in_place(|| {
            drop(old);
            memory::release();
        });
        if differences.len() > NAMED_CHANGES {
            self.feed.add_reset();
        } else {
            differences
                .iter()
                .for_each(|it| self.feed.add_described(Described::change(&it.owner, it.entry.to_string(), it.change)));
        }
        // The change stands even if this fails.
        self.load_tokens().await.err().into_iter().for_each(|error| error!("cannot read the tokens: {error:#}"));
        Ok(differences)
    }
}
