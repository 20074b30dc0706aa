//! The stored fleet.

use anyhow::{Context, ensure};
use sqlx::{AnyConnection, Row};

use super::sql::{Cell, OnConflict, Table};
use super::tokens::TOKENS;
use super::{Act, Result, Store, audit, meta, set_meta};
use crate::config::entries::{Entries, Key, Kind, parse_body};

pub(super) const ENTRIES: Table =
    Table { name: "entries", columns: &["kind", "id", "organization", "revision", "body"], keys: 2 };
pub(super) const APPLIED: Table = Table { name: "applied", columns: &["kind", "id", "body"], keys: 2 };

/// `None` removes an entry.
pub(crate) type Writes = Vec<(Key, Option<String>)>;

pub(crate) struct FleetChange {
    /// The revision that it was made from.
    pub base: i64,
    pub entries: Writes,
    /// If it comes from the fleet file: what has changed in that.
    pub file: Option<(Writes, FileState)>,
    pub act: Act,
}

/// About the fleet file when it was last applied.
#[derive(Clone, Debug, Default, serde::Serialize, serde::Deserialize)]
#[serde(default)]
pub(crate) struct FileState {
    /// The realm of the stored passwords.
    pub domain: String,
    pub conflicts: Vec<String>,
}

pub(crate) struct StoredEntry {
    pub id: String,
    pub revision: i64,
    pub body: String,
}

impl Store {
    /// It rises with each change of the fleet, and with each restore.
    pub(crate) async fn revision(&self) -> Result<i64> {
        revision(&mut *self.fleet.read().await?).await
    }

    pub(crate) async fn entries(&self) -> Result<(Entries, i64)> {
        let snapshot = &mut self.fleet.snapshot().await?;
        Ok((load(snapshot, &ENTRIES).await?, revision(snapshot).await?))
    }

    pub(crate) async fn applied(&self) -> Result<Entries> {
        load(&mut *self.fleet.read().await?, &APPLIED).await
    }

    pub(crate) async fn file_state(&self) -> Result<FileState> {
        Ok(serde_json::from_str(&meta(&mut *self.fleet.read().await?, "file").await?).unwrap_or_default())
    }

    pub(crate) async fn entry(&self, key: &Key) -> Result<Option<StoredEntry>> {
        let sql = ENTRIES.select().with(" AND kind = ", key.kind.name()).with(" AND id = ", key.id.as_str());
        Ok(sql.all(&mut *self.fleet.read().await?, stored).await?.pop())
    }

    pub(crate) async fn entry_page(
        &self,
        kind: Kind,
        owners: Option<&[String]>,
        after: &str,
        limit: usize,
    ) -> Result<Vec<StoredEntry>> {
        let sql = ENTRIES.select().with(" AND kind = ", kind.name()).with(" AND id > ", after).within(owners);
        sql.with(" ORDER BY id LIMIT ", limit as i64).all(&mut *self.fleet.read().await?, stored).await
    }

    /// All of it with its audit entry, or nothing. `progress` is told how many entries are written.
    pub(crate) async fn change_fleet(&self, change: &FleetChange, progress: impl Fn(usize)) -> Result<i64> {
        let (mut writing, next) = (self.fleet.write().await?, change.base + 1);
        ensure!(revision(&mut writing).await? == change.base, "another program changed the fleet meanwhile");
        let mut done = 0;
        for writes in change.entries.chunks(4096) {
            let row = |key: &Key, body: &str| vec![key.owner(&parse_body(body)).into(), next.into(), body.into()];
            write(&mut writing, &ENTRIES, writes, row).await?;
            done += writes.len();
            progress(done);
        }
        // A later organization of the same ID is another one.
        TOKENS
            .remove(&mut writing, |sql| sql.text(" AND organization"), &removed(&change.entries, Kind::Organization))
            .await?;
        if let Some((writes, state)) = &change.file {
            write(&mut writing, &APPLIED, writes, |_, body| vec![body.into()]).await?;
            set_meta(&mut writing, "file", serde_json::to_string(state)?).await?;
        }
        set_meta(&mut writing, "revision", next).await?;
        audit::commit(writing, &change.act).await?;
        self.changed.notify_one();
        Ok(next)
    }
}

pub(super) async fn revision(connection: &mut AnyConnection) -> Result<i64> {
    Ok(meta(connection, "revision").await?.parse()?)
}

fn stored(row: &sqlx::any::AnyRow) -> Result<StoredEntry> {
    Ok(StoredEntry { id: row.try_get(1)?, revision: row.try_get(3)?, body: row.try_get(4)? })
}

async fn load(connection: &mut AnyConnection, table: &Table) -> Result<Entries> {
    let mut entries = Vec::new();
    let take = |row: sqlx::any::AnyRow| {
        let kind = Kind::from_name(&row.try_get::<String, _>(0)?).context("an entry is of an unknown kind")?;
        entries.push((Key { kind, id: row.try_get(1)? }, row.try_get("body")?));
        Ok(())
    };
    table.select().each(connection, take).await?;
    Ok(Entries(entries.into_iter().collect()))
}

/// `rest` gives the columns after the key.
async fn write(
    connection: &mut AnyConnection,
    table: &Table,
    writes: &[(Key, Option<String>)],
    rest: impl Fn(&Key, &str) -> Vec<Cell>,
) -> Result<()> {
    let row = |(key, body): &(Key, Option<String>)| {
        Some([vec![key.kind.name().into(), key.id.as_str().into()], rest(key, body.as_ref()?)].concat())
    };
    for writes in writes.chunks(4096) {
        let rows = Vec::from_iter(writes.iter().filter_map(row));
        table.put(connection, &rows, OnConflict::Replace).await?;
    }
    for kind in Kind::ALL {
        table
            .remove(connection, |sql| sql.with(" AND kind = ", kind.name()).text(" AND id"), &removed(writes, kind))
            .await?;
    }
    Ok(())
}

fn removed(writes: &[(Key, Option<String>)], kind: Kind) -> Vec<String> {
    writes.iter().filter(|(key, body)| key.kind == kind && body.is_none()).map(|(key, _)| key.id.clone()).collect()
}
