//! Makes one change of the fleet at a time: checks it, stores it, and only then reports it.

use std::sync::{Arc, Mutex, PoisonError};

use anyhow::{Context, anyhow, ensure};
use serde_json::json;
use service::Settings;
use service::fleet::{Fleet, GroupId};
use tokio::task::block_in_place;
use tracing::{error, warn};

use super::draft::{Difference, Draft};
use super::{Caller, Refusal, merge};
use crate::config::FleetText;
use crate::config::entries::{Entries, Fault, Key, Kind, body_text, read_file};
use crate::store::{FileState, FleetChange, Store, Writes};

/// Of a larger change, the rest are named without their keys.
const DETAILED: usize = 1000;
pub(crate) const APPLY: &str = "fleet.apply";

pub(crate) struct Steward {
    store: Store,
    settings: Settings,
    /// Whether a capture needs the text of each fleet.
    keeps_blueprint: bool,
    pub(super) progress: Arc<Progress>,
    /// Of the fleet that runs.
    pub(super) revision: i64,
}

/// The change that is under way: whose it is, its step, and how many entries that has done.
#[derive(Default)]
pub(crate) struct Progress(Mutex<Option<(String, &'static str, usize)>>);

/// A fleet that is stored, and has yet to run.
pub(crate) struct Edition {
    pub fleet: Arc<Fleet>,
    pub blueprint: Option<String>,
}

#[derive(Default)]
pub(crate) struct Outcome {
    pub differences: Vec<Difference>,
    pub edition: Option<Edition>,
}

impl Progress {
    pub(crate) fn set(&self, caller: &Caller, step: &'static str, done: usize) {
        *self.0.lock().unwrap_or_else(PoisonError::into_inner) = Some((caller.token.id.clone(), step, done));
    }

    pub(super) fn clear(&self) {
        *self.0.lock().unwrap_or_else(PoisonError::into_inner) = None;
    }

    pub(crate) fn of(&self, caller: &Caller) -> Option<(&'static str, usize)> {
        let current = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        current.as_ref().filter(|(token, ..)| *token == caller.token.id).map(|&(_, step, done)| (step, done))
    }
}

impl Steward {
    pub(crate) fn new(store: Store, settings: Settings, keeps_blueprint: bool) -> Self {
        Self { store, settings, keeps_blueprint, progress: Arc::default(), revision: -1 }
    }

    pub(super) async fn is_current(&self) -> anyhow::Result<bool> {
        Ok(self.store.revision().await? == self.revision)
    }

    /// The stored fleet, if it is not the one that runs.
    pub(crate) async fn catch_up(&mut self) -> anyhow::Result<Option<Edition>> {
        if self.is_current().await? {
            return Ok(None);
        }
        let (entries, revision) = self.store.entries().await?;
        let checked = block_in_place(|| entries.check(&self.settings).map(|fleet| self.edition(fleet, &entries)));
        self.revision = revision;
        checked.map(Some).map_err(|faults| anyhow!("the stored fleet is not valid:{}", listed(&faults)))
    }

    /// `action` and `subject` are for the audit log. Without an action it is a dry run.
    pub(super) async fn change(
        &mut self,
        caller: &Caller,
        action: Option<(&str, &str)>,
        temporary: &[GroupId],
        edit: impl FnOnce(&mut Draft) -> Result<(), Refusal>,
    ) -> Result<Outcome, Refusal> {
        self.progress.set(caller, "loading", 0);
        let (entries, base) = self.store.entries().await?;
        let settings = self.settings.clone();
        let mut draft = Draft::new(entries, caller, &settings);
        let fleet = block_in_place(|| {
            edit(&mut draft)?;
            self.progress.set(caller, "checking", draft.entries.0.len());
            draft.finish().map_err(Refusal::Invalid)
        })?;
        // The entry would end that group, which can be another organization's, and in an emergency.
        if let Some(id) = temporary.iter().find(|id| fleet.as_ref().is_some_and(|fleet| fleet.has_address(id.as_str())))
        {
            return Err(Refusal::new(409, format!("a temporary group has the ID {id}")));
        }
        match (fleet, action) {
            (Some(fleet), Some(action)) => {
                // Whoever applies a file to the whole system has settled the conflicts.
                let is_settled = action.0 == APPLY && caller.scope().is_none();
                let file = is_settled
                    .then(|| (Vec::new(), FileState { domain: settings.domain.clone(), conflicts: Vec::new() }));
                Ok(self.commit(draft, base, Some(fleet), action, file).await?)
            }
            _ => Ok(Outcome { differences: block_in_place(|| draft.differences(DETAILED)), edition: None }),
        }
    }

    /// Applies what has changed in the file, which must be valid by itself. If that does not fit, nothing is applied.
    /// A node that starts can have a stale copy, so it applies only a cluster's first file.
    pub(crate) async fn follow_file(&mut self, file: FleetText, is_start: bool) -> anyhow::Result<Outcome> {
        let (applied, state, domain) =
            (self.store.applied().await?, self.store.file_state().await?, self.settings.domain.clone());
        let news = block_in_place(|| {
            let mut entries = Entries::default();
            read_file(&file.name, file.text, |key: Key, body, _| {
                let body = body_text(key.seal(body, &domain));
                entries.0.insert(key, body);
            });
            merge::news(&applied, &entries)
        });
        if news.is_empty() && state.domain == domain {
            return Ok(Outcome::default());
        }
        if self.store.shared_at.is_some() && !state.domain.is_empty() {
            ensure!(
                state.domain == domain,
                "the cluster's domain is {}, and this node's is {domain} (see domain)",
                state.domain
            );
            if is_start {
                warn!(entries = news.len(), "{} differs from the cluster's, and is applied only at SIGHUP", file.name);
                return Ok(Outcome::default());
            }
        }
        let ((entries, base), caller, settings) =
            (self.store.entries().await?, Caller::server(), self.settings.clone());
        if !state.domain.is_empty() && state.domain != domain {
            let password = |entries: &Entries, key| entries.get(key).and_then(|mut body| body.remove("password"));
            let stale =
                entries.of(Kind::User).filter(|(key, _)| password(&entries, key) != password(&applied, key)).count();
            warn!(
                users = stale,
                "the domain has changed, so the passwords that were set through the API must be set again"
            );
        }
        let mut draft = Draft::new(entries, &caller, &settings);
        let (mut conflicts, checked) = block_in_place(|| (merge::merge(&mut draft, &applied, &news), draft.finish()));
        let (draft, fleet, news) = match checked {
            Ok(fleet) => (draft, fleet, news),
            Err(faults) => {
                error!("nothing of {} was applied, since it does not fit what the API has changed", file.name);
                conflicts = faults.iter().map(|fault| format!("the file was not applied: {fault}")).collect();
                (Draft::new(Entries::default(), &caller, &settings), None, Vec::new())
            }
        };
        conflicts.truncate(DETAILED);
        conflicts.iter().for_each(|conflict| warn!("conflict in the fleet: {conflict}"));
        let state = FileState { domain, conflicts };
        self.commit(draft, base, fleet, ("fleet.file", &file.name), Some((news, state)))
            .await
            .context("cannot store the fleet")
    }

    async fn commit(
        &mut self,
        draft: Draft<'_>,
        base: i64,
        fleet: Option<Fleet>,
        (action, subject): (&str, &str),
        file: Option<(Writes, FileState)>,
    ) -> anyhow::Result<Outcome> {
        let (differences, change) = block_in_place(|| {
            let differences = draft.differences(DETAILED);
            let (detailed, rest) = differences.split_at(differences.len().min(DETAILED));
            let mut detail = json!({ "changes": detailed });
            if !rest.is_empty() {
                detail["more"] = rest.iter().map(|it| format!("{} {}", it.entry, it.change)).collect();
            }
            file.iter().for_each(|(_, state)| detail["conflicts"] = json!(state.conflicts));
            (
                differences,
                FleetChange { base, entries: draft.writes(), file, act: draft.caller.act(action, subject, detail) },
            )
        });
        let revision =
            self.store.change_fleet(&change, |done| self.progress.set(draft.caller, "writing", done)).await?;
        if fleet.is_some() || self.revision == base {
            self.revision = revision;
        }
        Ok(Outcome { differences, edition: block_in_place(|| fleet.map(|fleet| self.edition(fleet, &draft.entries))) })
    }

    fn edition(&self, fleet: Fleet, entries: &Entries) -> Edition {
        Edition { fleet: Arc::new(fleet), blueprint: self.keeps_blueprint.then(|| entries.to_blueprint()) }
    }
}

fn listed(faults: &[Fault]) -> String {
    faults.iter().take(20).map(|fault| format!("\n{fault}")).collect()
}
