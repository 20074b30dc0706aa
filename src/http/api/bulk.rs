//! The fleet as whole files.

use std::collections::HashSet;

use axum::http::header;
use serde::Deserialize;
use serde_json::json;
use tokio::task::block_in_place;

use super::call::{Answer, Call, download, ok};
use crate::admin::sheet::{self, Sheet};
use crate::admin::{APPLY, Difference, Draft, Refusal};
use crate::config::decode_file;
use crate::config::entries::{Kind, parse_body, read_file};

/// Of a larger change, the rest are only counted.
const LISTED: usize = 1000;

/// Several at once, where each names what the other creates.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Files {
    files: Vec<File>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    name: String,
    text: String,
}

impl Call {
    fn sheet_kind(&self, parameter: &str) -> Result<Option<Kind>, Refusal> {
        self.parsed(parameter, "users or groups", |text| {
            [Kind::User, Kind::Group].into_iter().find(|kind| kind.plural() == text)
        })
    }

    fn file(&self, default_name: &str) -> Result<File, Refusal> {
        let name = self.text("name").unwrap_or(default_name).to_owned();
        let text = decode_file(&name, self.body.to_vec()).map_err(|fault| Refusal::Invalid(vec![fault]))?;
        Ok(File { name, text })
    }

    async fn change_many(
        &self,
        action: &str,
        name: &str,
        edit: impl FnOnce(&mut Draft),
    ) -> Result<serde_json::Value, Refusal> {
        let dry_run = self.flag("dry_run")?;
        let edit = |draft: &mut Draft| {
            edit(draft);
            Ok(())
        };
        let name = String::from_iter(name.escape_debug().take(200));
        let differences =
            self.admin.change(&self.caller, (!dry_run).then_some((action, &name)), async { Ok(()) }, edit).await?;
        let count = |change| differences.iter().filter(|it: &&Difference| it.change == change).count();
        Ok(json!({
            "dry_run": dry_run, "created": count("created"), "changed": count("changed"), "removed": count("removed"),
            "changes": differences[..differences.len().min(LISTED)],
        }))
    }
}

pub(super) async fn export(call: Call) -> Answer {
    let (kind, _turn) = (call.sheet_kind("csv")?, super::HEAVY_WORK.acquire().await);
    let (mut entries, _) = call.admin.store.entries().await?;
    block_in_place(|| {
        entries.0.retain(|key, body| call.caller.scope().is_none() || call.caller.sees(key, &parse_body(body)));
        match kind {
            Some(kind) => {
                download("text/csv; charset=utf-8", &format!("{}.csv", kind.plural()), sheet::export(&entries, kind)?)
            }
            None => download("application/toml", "fleet.toml", entries.to_file().into()),
        }
    })
}

pub(super) async fn apply(call: Call) -> Answer {
    let (File { name, text }, prunes, mut others) = (call.file("fleet.toml")?, call.flag("prune")?, Vec::new());
    let edit = |draft: &mut Draft| {
        let mut listed = HashSet::new();
        let faults = read_file(&name, text, |key, body, line| {
            listed.insert(key.clone());
            call.admin.progress.set(&call.caller, "reading", listed.len());
            draft.put(key, body, Some(format!("{name}:{line}")));
        });
        if !faults.is_empty() || listed.is_empty() {
            // What was read of a broken file is a guess, and its faults would mislead.
            return draft.give_up(faults, &name);
        }
        others.extend(Kind::ALL.into_iter().flat_map(|kind| draft.managed(kind)).filter(|key| !listed.contains(key)));
        others.iter().filter(|_| prunes).for_each(|key| draft.set(key.clone(), None));
    };
    let mut report = call.change_many(APPLY, &name, edit).await?;
    report["not_in_file"] = others.len().into();
    ok(report)
}

pub(super) async fn import(call: Call) -> Answer {
    let is_json = call.header(header::CONTENT_TYPE).is_some_and(|media| media.starts_with("application/json"));
    let (files, kind) =
        (if is_json { call.json::<Files>()?.files } else { vec![call.file("import.csv")?] }, call.sheet_kind("as")?);
    let names = Vec::from_iter(files.iter().map(|file| file.name.as_str())).join(", ");
    let sheets = Vec::from_iter(files.into_iter().map(|File { name, text }| Sheet { name, text, kind }));
    let edit = |draft: &mut Draft| {
        sheet::import(draft, &sheets, &|rows| call.admin.progress.set(&call.caller, "reading", rows))
    };
    ok(call.change_many("fleet.import", &names, edit).await?)
}

pub(super) async fn progress(call: Call) -> Answer {
    let (step, entries) = call.admin.progress.of(&call.caller).unzip();
    // What is checked is the whole fleet, whose size is not an organization's to know.
    let is_own = step != Some("checking") || call.caller.scope().is_none();
    ok(json!({ "step": step, "entries": entries.filter(|_| is_own).unwrap_or(0) }))
}
