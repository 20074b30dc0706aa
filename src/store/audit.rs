//! The audit log. Each entry's hash covers the one before, so none can be changed or left out unseen.

use anyhow::{bail, ensure};
use serde_json::json;
use sqlx::any::AnyRow;
use sqlx::{Any, Row, Transaction};

use super::sql::{OnConflict, Table};
use super::{Result, Store, meta, now, set_meta, sha256};

pub(super) const AUDIT: Table = Table {
    name: "audit",
    columns: &["chain", "number", "time", "actor", "organization", "action", "subject", "detail", "hash"],
    keys: 2,
};

#[derive(Clone, Debug, Default)]
pub(crate) struct Act {
    pub actor: String,
    /// The actor's.
    pub organization: String,
    pub action: String,
    pub subject: String,
    /// JSON.
    pub detail: String,
}

impl Act {
    /// Of the server itself, or of a command on its machine.
    pub(crate) fn local(actor: &str, action: &str, subject: &str, detail: serde_json::Value) -> Self {
        let (actor, action, subject) = (actor.into(), action.into(), subject.into());
        Self { actor, organization: String::new(), action, subject, detail: detail.to_string() }
    }
}

#[derive(Clone, Debug, Default)]
pub(crate) struct AuditEntry {
    /// Each database starts a chain of its own. A restore brings in those of others.
    pub chain: String,
    pub number: i64,
    pub time: i64,
    pub act: Act,
    pub hash: String,
}

impl AuditEntry {
    fn of(row: &AnyRow) -> Result<Self> {
        let text = |column: usize| row.try_get::<String, _>(column);
        let act =
            Act { actor: text(3)?, organization: text(4)?, action: text(5)?, subject: text(6)?, detail: text(7)? };
        Ok(Self { chain: text(0)?, number: row.try_get(1)?, time: row.try_get(2)?, act, hash: text(8)? })
    }

    fn hash_after(&self, previous: &str) -> String {
        let Act { actor, organization, action, subject, detail } = &self.act;
        let covered =
            json!([previous, self.chain, self.number, self.time, actor, organization, action, subject, detail]);
        sha256(covered.to_string().as_bytes())
    }

    fn head(&self) -> String {
        format!("{} {}", self.number, self.hash)
    }
}

/// Ends a write with its entry. The log gets the hash, and so is a second witness.
pub(super) async fn commit(mut writing: Transaction<'static, Any>, act: &Act) -> Result<()> {
    let (chain, head) = (meta(&mut writing, "chain").await?, meta(&mut writing, "head").await?);
    let (number, previous) = head.split_once(' ').unwrap_or(("0", ""));
    let mut entry =
        AuditEntry { chain, number: number.parse::<i64>()? + 1, time: now(), act: act.clone(), hash: String::new() };
    entry.hash = entry.hash_after(previous);
    let texts = [&act.actor, &act.organization, &act.action, &act.subject, &act.detail, &entry.hash];
    let row = [entry.chain.as_str().into(), entry.number.into(), entry.time.into()].into_iter();
    let row = Vec::from_iter(row.chain(texts.map(|text| text.as_str().into())));
    AUDIT.put(&mut writing, &[row], OnConflict::Keep).await?;
    set_meta(&mut writing, "head", entry.head()).await?;
    writing.commit().await?;
    tracing::info!(
        number = entry.number,
        actor = act.actor,
        action = act.action,
        subject = act.subject,
        hash = entry.hash,
        "audit"
    );
    Ok(())
}

impl Store {
    pub(crate) async fn audit(&self, act: &Act) -> Result<()> {
        commit(self.fleet.write().await?, act).await
    }

    /// Of this database's own chain, unless another is named.
    pub(crate) async fn audit_page(
        &self,
        chain: Option<&str>,
        actors_of: Option<&[String]>,
        after: i64,
        limit: usize,
    ) -> Result<Vec<AuditEntry>> {
        let connection = &mut *self.fleet.read().await?;
        let own = meta(connection, "chain").await?;
        let sql =
            AUDIT.select().with(" AND chain = ", chain.unwrap_or(&own)).with(" AND number > ", after).within(actors_of);
        sql.with(" ORDER BY number LIMIT ", limit as i64).all(connection, AuditEntry::of).await
    }

    /// Returns the last entry of each chain, or says where one breaks. One of the entries must have the hash `expected`.
    pub(crate) async fn verify_audit(&self, expected: Option<&str>) -> Result<Vec<AuditEntry>> {
        let snapshot = &mut self.fleet.snapshot().await?;
        let (mut ends, mut missing) = (Vec::<AuditEntry>::new(), expected);
        let check = |row: AnyRow| {
            let entry = AuditEntry::of(&row)?;
            let previous = ends.pop_if(|last| last.chain == entry.chain).unwrap_or_default();
            let (chain, number) = (entry.chain.escape_debug(), previous.number + 1);
            ensure!(entry.number == number, "entry {number} of chain {chain} is missing");
            ensure!(entry.hash == entry.hash_after(&previous.hash), "entry {number} of chain {chain} has been changed");
            missing.take_if(|hash| hash.eq_ignore_ascii_case(&entry.hash));
            ends.push(entry);
            Ok(())
        };
        AUDIT.select().text(" ORDER BY chain, number").each(snapshot, check).await?;
        let (chain, head) = (meta(snapshot, "chain").await?, meta(snapshot, "head").await?);
        let end = ends.iter().find(|end| end.chain == chain);
        ensure!(
            end.map(AuditEntry::head).unwrap_or_default() == head,
            "chain {chain} does not end where it should: its last entry is {}",
            end.map_or(0, |end| end.number)
        );
        if missing.is_some() {
            bail!("no entry has the expected hash, so the log has been cut short or rewritten");
        }
        Ok(ends)
    }
}
