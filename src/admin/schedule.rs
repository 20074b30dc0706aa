//! Changes of the fleet that take effect at a set time (TS 22.179 §6.12).

use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_json::json;

use super::{Admin, Caller, Draft, Refusal};
use crate::config::entries::{Body, Key, Kind};
use crate::store::{Act, Note, Work, now, time_text};

const LOOK: Duration = Duration::from_secs(1);
const MAX_WAITING: usize = 1000;

/// So that the order of IDs is that of time.
fn id_start(at: i64) -> String {
    format!("{at:012x}")
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Scheduled {
    pub at: i64,
    /// Such as `users/alice`.
    pub entry: String,
    pub patch: Body,
    /// The hash of the token that it is made with.
    token: String,
    pub by: String,
    pub organization: String,
}

impl Note for Scheduled {
    const KIND: &str = "schedule";
}

impl Draft<'_> {
    /// Changes the keys that are given.
    pub(crate) fn patch(&mut self, key: Key, changes: Body) -> Result<(), Refusal> {
        let mut body = key.reveal(self.get(&key).ok_or_else(Refusal::not_found)?);
        body.extend(changes);
        self.put(key, body, None);
        Ok(())
    }
}

impl Admin {
    /// It is checked against the fleet of now, and again at its time.
    pub(crate) async fn schedule(
        &self,
        caller: &Caller,
        at: i64,
        entry: String,
        patch: Body,
    ) -> Result<(String, Scheduled), Refusal> {
        let (_alone, _turn) = (self.scheduling.lock().await, self.store.turn(Work::Scheduling).await?);
        let cause = match () {
            () if at <= now() => "`at` has passed",
            () if patch.contains_key("password") || patch.contains_key("temporary") => {
                "a password cannot be scheduled, since it would be stored as it is"
            }
            () if self.store.count_notes::<Scheduled>().await? >= MAX_WAITING => "1000 changes are waiting already",
            () => "",
        };
        if !cause.is_empty() {
            return Err(Refusal::new(422, cause));
        }
        let token = caller.token.clone();
        let change = Scheduled { at, entry, patch, token: token.hash, by: token.id, organization: token.organization };
        self.try_change(caller, &change, None).await?;
        let id = format!("{}{:08x}", id_start(at), rand::random::<u32>());
        self.store
            .audit(&caller.act(
                "schedule.add",
                &change.entry,
                json!({ "id": id, "at": time_text(at), "patch": change.patch }),
            ))
            .await?;
        self.store.set_note(&id, Some(&change)).await?;
        Ok((id, change))
    }

    /// Never returns. What fell due while the server was down is done now.
    pub(crate) async fn keep_schedule(&self) {
        loop {
            tokio::time::sleep(LOOK).await;
            // The watch on the store reports its failures.
            let _ = self.apply_due().await;
        }
    }

    async fn apply_due(&self) -> anyhow::Result<()> {
        let later = id_start(now() + 1);
        if self.store.notes_before::<Scheduled>(&later).await?.is_empty() {
            return Ok(());
        }
        let _turn = self.store.turn(Work::Schedule).await?;
        for (id, change) in self.store.notes_before::<Scheduled>(&later).await? {
            let outcome = match self.caller(&change.token) {
                Some(caller) => self.try_change(&caller, &change, Some("fleet.scheduled")).await,
                None => Err(Refusal::new(403, "its token has been revoked")),
            };
            let cause = match outcome {
                Ok(()) => None,
                Err(Refusal::Unavailable(error)) => return Err(error),
                Err(Refusal::Status(_, cause)) => Some(cause),
                Err(Refusal::Invalid(faults)) => faults.first().map(ToString::to_string),
            };
            if let Some(cause) = cause {
                tracing::warn!(entry = change.entry, cause, "a scheduled change was not made");
                let act = Caller::server().act("schedule.fail", &change.entry, json!({ "id": id, "cause": cause }));
                self.store.audit(&Act { organization: change.organization, ..act }).await?;
            }
            self.store.set_note::<Scheduled>(&id, None).await?;
        }
        Ok(())
    }

    /// Without an action it is a dry run.
    async fn try_change(&self, caller: &Caller, change: &Scheduled, action: Option<&str>) -> Result<(), Refusal> {
        let key = |(plural, id)| Some(Key::new(Kind::ALL.into_iter().find(|kind| kind.plural() == plural)?, id));
        let key = change
            .entry
            .split_once('/')
            .and_then(key)
            .ok_or_else(|| Refusal::new(422, "`entry` must be like users/alice"))?;
        let action = action.map(|action| (action, &*change.entry));
        self.change(caller, action, async { Ok(()) }, |draft| draft.patch(key, change.patch.clone())).await.map(drop)
    }
}
