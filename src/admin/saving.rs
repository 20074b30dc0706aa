//! Carries the service's live state to the database, and back after a restart.

use std::time::{Duration, Instant};

use anyhow::Context;
use service::{Deed, Saved};
use tokio::time::sleep;

use super::Admin;
use super::access::owner_of;
use crate::observe::Duty;
use crate::store::{Act, Store, now};

const INTERVAL: Duration = Duration::from_millis(250);
/// So that the control thread is never held up for long.
const TAKEN_AT_ONCE: usize = 64;
const WRITTEN_AT_ONCE: usize = 512;

/// For `Service::resume`.
pub(crate) async fn load(store: &Store) -> anyhow::Result<impl Iterator<Item = (String, Instant, Saved)> + use<>> {
    let (rows, time, instant) = (store.live().await.context("cannot read the live state")?, now(), Instant::now());
    Ok(rows.into_iter().filter_map(move |(id, saved, state)| {
        let then = instant.checked_sub(Duration::from_millis((time - saved).max(0) as u64))?;
        let state =
            serde_json::from_str(&state).inspect_err(|_| tracing::warn!(id, "a stored state is damaged")).ok()?;
        Some((id, then, state))
    }))
}

impl Admin {
    /// Never returns.
    pub(crate) async fn keep_saving(&self) {
        loop {
            sleep(INTERVAL).await;
            let _ = self.save().await;
        }
    }

    /// Returns once all that has changed is stored. What cannot be is tried again next time.
    pub(crate) async fn save(&self) -> anyhow::Result<()> {
        let _turn = self.saving.lock().await;
        self.save_deeds().await.and(self.save_state().await)
    }

    /// Each stays with the service until the audit log has it.
    async fn save_deeds(&self) -> anyhow::Result<()> {
        while let Some(Deed { by, action, subject, detail }) = self.remote.ask(|service, _| service.next_deed()).await?
        {
            let organization = owner_of(&self.fleet(), by.as_str()).to_owned();
            self.store
                .audit(&Act { organization, ..Act::local(&format!("user:{by}"), &action, &subject, detail) })
                .await?;
            self.remote.ask(|service, _| service.forget_deed()).await?;
        }
        Ok(())
    }

    async fn save_state(&self) -> anyhow::Result<()> {
        loop {
            let (time, mut states, mut has_more) = (now(), Vec::new(), true);
            while has_more && states.len() < WRITTEN_AT_ONCE {
                let taken = self.remote.ask(|service, now| service.take_unsaved(now, TAKEN_AT_ONCE)).await?;
                has_more = taken.len() == TAKEN_AT_ONCE;
                states.extend(
                    taken.into_iter().map(|(id, state)| (id, state.and_then(|it| serde_json::to_string(&it).ok()))),
                );
            }
            // Of two states of one ID, the later holds.
            let states = std::collections::BTreeMap::from_iter(states);
            let ids = Vec::from_iter(states.keys().cloned());
            if ids.is_empty() {
                return Ok(());
            }
            let outcome = self.store.save_live(time, states.into_iter().collect()).await;
            self.metrics.report_storage(Duty::Live, outcome.as_ref().err());
            if outcome.is_err() {
                self.remote.ask(move |service, _| service.put_back(&ids)).await?;
            }
            if outcome.is_err() || !has_more {
                return outcome;
            }
        }
    }
}
