//! One bearer's life: it is asked for, changed, asked for again after a failure, and released.

use std::sync::Arc;
use std::time::Duration;

use anyhow::anyhow;
use service::{Bearer, BearerId};
use tokio::sync::{Semaphore, watch};
use tokio::time::{sleep, timeout};
use tracing::{debug, warn};

use super::policy::{Denial, Notice, Policy, Session};
use crate::config::CarrierConfig;
use crate::net::Remote;
use crate::observe::{BearerCount, Metrics};

/// Of ordinary calls. An urgent call's request never waits its turn.
const REQUESTS_AT_ONCE: usize = 256;
const AFTER_FAILURE: Duration = Duration::from_secs(1);
const AFTER_REFUSAL: Duration = Duration::from_secs(5);
const AFTER_MISMATCH: Duration = Duration::from_secs(60);
/// How long a release is tried, and for how many sessions at once.
const RELEASE_TIME: Duration = Duration::from_secs(120);
const MAX_RELEASES: usize = 65_536;

pub(super) struct Carrier {
    config: CarrierConfig,
    pub peers: Vec<Arc<dyn Policy>>,
    turns: Semaphore,
    releases: Semaphore,
    remote: Remote,
    metrics: Arc<Metrics>,
}

/// With its peer's place.
type Held = Option<(usize, Session)>;

impl Carrier {
    pub(super) fn new(
        config: CarrierConfig,
        peers: Vec<Arc<dyn Policy>>,
        remote: Remote,
        metrics: Arc<Metrics>,
    ) -> Self {
        Self {
            config,
            peers,
            turns: Semaphore::new(REQUESTS_AT_ONCE),
            releases: Semaphore::new(MAX_RELEASES),
            remote,
            metrics,
        }
    }

    /// Until `wanted` is closed.
    pub(super) async fn keep(self: Arc<Self>, id: BearerId, mut wanted: watch::Receiver<Bearer>) {
        let (mut held, mut failed, carrier): (Held, _, _) = (None, None, &self.config.id);
        while let Some((bearer, turn)) = self.await_turn(&mut wanted).await {
            let (outcome, radio) = (self.reserve(&mut held, failed, &bearer).await, bearer.radio());
            drop(turn);
            let pause = match outcome {
                Ok(()) => {
                    self.metrics.count_bearer(BearerCount::Granted);
                    failed = None;
                    let Some((_, session)) = &mut held else { continue };
                    let notice = tokio::select! {
                        _ = wanted.changed() => continue,
                        notice = session.notices.recv() => notice,
                    };
                    self.abandon(held.take());
                    if notice == Some(Notice::Forgotten) {
                        continue;
                    }
                    warn!(carrier, %radio, "a bearer is lost");
                    self.lose(id, BearerCount::Lost).await
                }
                Err(Denial::Refused(cause)) => {
                    warn!(carrier, %radio, cause, "a bearer is refused");
                    // A refused change leaves the bearer as it was.
                    if held.as_ref().is_some_and(|(_, session)| session.place.is_some()) {
                        self.metrics.count_bearer(BearerCount::Refused);
                        AFTER_REFUSAL
                    } else {
                        held = None;
                        self.lose(id, BearerCount::Refused).await
                    }
                }
                Err(Denial::Unsuited(cause)) => {
                    warn!(carrier, %radio, cause, "a leg goes on without its bearer");
                    self.metrics.count_bearer(BearerCount::Failed);
                    held.take_if(|(_, session)| session.place.is_none());
                    AFTER_MISMATCH
                }
                Err(Denial::Forgotten) => {
                    held.take().and_then(|(_, it)| it.place.clone()).map_or(AFTER_FAILURE, |_| Duration::ZERO)
                }
                Err(Denial::Failed(error)) => {
                    debug!(carrier, %radio, "a request for a bearer has failed: {error:#}");
                    self.metrics.count_bearer(BearerCount::Failed);
                    let is_first = failed.is_none();
                    failed = held.as_ref().map(|(peer, _)| *peer);
                    if is_first && failed.is_some() { Duration::ZERO } else { AFTER_FAILURE }
                }
            };
            let _ = timeout(pause, wanted.changed()).await;
        }
        self.release(held).await;
    }

    async fn await_turn(&self, wanted: &mut watch::Receiver<Bearer>) -> Option<(Bearer, Option<impl Sized + use<'_>>)> {
        let turn = tokio::select! {
            biased;
            urgent = async { wanted.wait_for(|bearer| bearer.is_urgent).await.map(drop) } => urgent.ok().map(|()| None)?,
            turn = self.turns.acquire() => turn.ok(),
        };
        wanted.has_changed().ok()?;
        Some((wanted.borrow_and_update().clone(), turn))
    }

    /// A session stays with its peer, unless that is down or has just failed and another is up.
    async fn reserve(self: &Arc<Self>, held: &mut Held, failed: Option<usize>, bearer: &Bearer) -> Result<(), Denial> {
        let own = held.as_ref().map(|(peer, _)| *peer);
        let up = (0..self.peers.len()).filter(|&peer| self.peers[peer].is_up());
        let rank = |&peer: &usize| (failed.is_some_and(|failed| peer <= failed), failed.is_some() || Some(peer) != own);
        let peer = up.min_by_key(rank).ok_or_else(|| anyhow!("no policy server is up"))?;
        self.abandon(held.take_if(|(own, _)| *own != peer));
        let (_, session) = held.get_or_insert_with(|| (peer, self.peers[peer].open_session()));
        let (lowest, highest) = self.config.levels.clone().into_inner();
        let bearer = Bearer { level: lowest + bearer.level * (highest - lowest) / 15, ..bearer.clone() };
        session.was_asked = true;
        let outcome = timeout(self.config.answer_time, self.peers[peer].reserve(session, &bearer)).await;
        outcome.map_err(|_| anyhow!("no answer"))?
    }

    /// Returns the wait before it is asked for again, if its leg stays.
    async fn lose(&self, id: BearerId, count: BearerCount) -> Duration {
        self.metrics.count_bearer(count);
        let _ = self.remote.ask(move |service, now| service.lose_bearer(now, id)).await;
        AFTER_REFUSAL
    }

    fn abandon(self: &Arc<Self>, held: Held) {
        if let (Some(_), this) = (&held, self.clone()) {
            tokio::spawn(async move { this.release(held).await });
        }
    }

    async fn release(&self, held: Held) {
        let Some((peer, session)) = held.filter(|(_, session)| session.was_asked) else { return };
        let Ok(_place) = self.releases.try_acquire() else { return };
        let insist = async {
            while !matches!(timeout(self.config.answer_time, self.peers[peer].release(&session)).await, Ok(Ok(()))) {
                sleep(AFTER_FAILURE).await;
            }
        };
        let _ = timeout(RELEASE_TIME, insist).await;
    }
}
