//! A backup is lines of JSON: a header, one line for each row, and the SHA-256 of all that. Either engine can restore it.

use std::fs::File;
use std::io::{BufRead, BufReader, BufWriter, Write};
use std::path::Path;

use anyhow::{Context, bail, ensure};
use ring::digest::{Context as Digest, SHA256};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use sqlx::AnyConnection;

use super::audit::{self, AUDIT};
use super::fleet::{APPLIED, ENTRIES, revision};
use super::notes::{NOT_RESTORED, NOTES};
use super::records::{AUDIO, TALKBURSTS};
use super::sql::{Cell, OnConflict, Table};
use super::tokens::TOKENS;
use super::{Act, FLEET, RECORDS, Result, Store, meta, set_meta};

const FORMAT: usize = 1;
const FLEET_TABLES: [&Table; 5] = [&ENTRIES, &APPLIED, &TOKENS, &AUDIT, &NOTES];
const RECORD_TABLES: [&Table; 2] = [&TALKBURSTS, &AUDIO];
const ROWS_AT_ONCE: usize = 2048;

#[derive(Serialize, Deserialize)]
struct Header {
    talkburst_backup: usize,
    /// The versions of the two parts.
    fleet: usize,
    records: usize,
    domain: String,
}

impl Store {
    /// The file appears only once it is whole. Returns its number of rows.
    pub(crate) async fn back_up(&self, path: &Path, domain: &str, act: &Act) -> Result<usize> {
        ensure!(path.symlink_metadata().is_err(), "it exists already");
        let folder = std::path::absolute(path)?.parent().map(Path::to_owned).unwrap_or_default();
        let file = tempfile::NamedTempFile::new_in(&folder)?;
        self.audit(act).await?;
        let (mut out, mut digest, mut rows) = (BufWriter::new(file.as_file()), Digest::new(&SHA256), 0);
        let mut write = |line: Value| {
            let line = format!("{line}\n");
            digest.update(line.as_bytes());
            out.write_all(line.as_bytes())
        };
        let (fleet, records, domain) = (FLEET.len(), RECORDS.len(), domain.to_owned());
        write(json!(Header { talkburst_backup: FORMAT, fleet, records, domain }))?;
        for (part, tables) in [(&self.fleet, &FLEET_TABLES[..]), (&self.records, &RECORD_TABLES)] {
            let snapshot = &mut part.snapshot().await?;
            for table in tables {
                let take = |row| {
                    let cells = (0..table.columns.len()).map(|column| Cell::of(&row, column).map(to_json));
                    rows += 1;
                    Ok(write(json!([table.name, cells.collect::<Result<Value>>()?]))?)
                };
                table.select().each(snapshot, take).await?;
            }
        }
        writeln!(out, "{}", json!({ "sha256": hex::encode(digest.finish()) }))?;
        out.into_inner().map_err(|error| error.into_error())?.sync_all()?;
        file.persist_noclobber(path)?;
        File::open(folder)?.sync_all()?;
        Ok(rows)
    }

    /// Replaces the fleet and the tokens, and adds the records and audit entries that are missing.
    pub(crate) async fn restore(&self, path: &Path, domain: &str, act: &Act) -> Result<()> {
        check(path, domain)?;
        let mut rows = Rows::open(path)?;
        let mut writing = self.fleet.write().await?;
        let next = revision(&mut writing).await? + 1;
        // A server that has run knows better what its own fleet file held.
        let keeps_applied = !meta(&mut writing, "file").await?.is_empty();
        ENTRIES.delete().run(&mut writing).await?;
        TOKENS.delete().run(&mut writing).await?;
        for table in FLEET_TABLES {
            while let Some(mut batch) = rows.next_of(table)? {
                if table.name == ENTRIES.name {
                    batch.iter_mut().for_each(|row| row[3] = next.into());
                }
                batch.retain(|row| table.name != NOTES.name || NOT_RESTORED.iter().all(|&kind| row[0] != kind.into()));
                if table.name != APPLIED.name || !keeps_applied {
                    table.put(&mut writing, &batch, OnConflict::Keep).await?;
                }
            }
        }
        follow_own_chain(&mut writing).await?;
        set_meta(&mut writing, "revision", next).await?;
        audit::commit(writing, act).await?;
        for table in RECORD_TABLES {
            while let Some(batch) = rows.next_of(table)? {
                let mut writing = self.records.write().await?;
                table.put(&mut writing, &batch, OnConflict::Keep).await?;
                if table.name == TALKBURSTS.name {
                    // Retention may have taken the audio of one that is still here.
                    let with_audio =
                        Vec::from_iter(batch.into_iter().filter(|row| row.last() != Some(&Cell::Number(0))));
                    mark_audio(&mut writing, with_audio).await?;
                }
                writing.commit().await?;
            }
        }
        Ok(())
    }
}

/// A copy of this database can be ahead of it, in the same chain.
async fn follow_own_chain(connection: &mut AnyConnection) -> Result<()> {
    let (chain, head) = (meta(connection, "chain").await?, meta(connection, "head").await?);
    let known: i64 = head.split(' ').next().and_then(|number| number.parse().ok()).unwrap_or(0);
    let ahead =
        AUDIT.select().with(" AND chain = ", chain).with(" AND number > ", known).text(" ORDER BY number DESC LIMIT 1");
    let head =
        |row: &_| Ok(format!("{} {}", sqlx::Row::try_get::<i64, _>(row, 1)?, sqlx::Row::try_get::<String, _>(row, 8)?));
    match ahead.all(connection, head).await?.pop() {
        Some(head) => set_meta(connection, "head", head).await,
        None => Ok(()),
    }
}

async fn mark_audio(connection: &mut AnyConnection, rows: Vec<Vec<Cell>>) -> Result<()> {
    for row in rows {
        let sql = super::Sql::new("UPDATE talkbursts").with(" SET audio_bytes = ", row[row.len() - 1].clone());
        sql.with(" WHERE audio_bytes = 0 AND id = ", row[0].clone()).run(connection).await?;
    }
    Ok(())
}

/// Before anything is changed.
fn check(path: &Path, domain: &str) -> Result<()> {
    let mut lines = BufReader::new(File::open(path)?).split(b'\n');
    let mut last = lines.next().transpose()?.unwrap_or_default();
    let version = serde_json::from_slice::<Value>(&last).ok().and_then(|header| header["talkburst_backup"].as_u64());
    ensure!(version.is_some(), "it is not a Talkburst backup");
    let is_known =
        |it: &Header| it.talkburst_backup <= FORMAT && it.fleet <= FLEET.len() && it.records <= RECORDS.len();
    let header = serde_json::from_slice(&last).ok().filter(is_known).context("it is from a newer Talkburst")?;
    ensure!(header.domain == domain, "its passwords are for the domain {:?}, and not for this server's", header.domain);
    let mut digest = Digest::new(&SHA256);
    for line in lines {
        digest.update(&std::mem::replace(&mut last, line?));
        digest.update(b"\n");
    }
    let stated = serde_json::from_slice::<Value>(&last).unwrap_or_default();
    ensure!(stated["sha256"] == hex::encode(digest.finish()), "it is damaged or cut short");
    Ok(())
}

struct Rows {
    lines: std::io::Lines<BufReader<File>>,
    /// The first row of the next table.
    held: Option<(String, Vec<Value>)>,
}

impl Rows {
    fn open(path: &Path) -> Result<Self> {
        let mut lines = BufReader::new(File::open(path)?).lines();
        lines.next().transpose()?;
        Ok(Self { lines, held: None })
    }

    /// `None` once the table has no more.
    fn next_of(&mut self, table: &Table) -> Result<Option<Vec<Vec<Cell>>>> {
        let mut batch = Vec::new();
        while batch.len() < ROWS_AT_ONCE {
            if self.held.is_none() {
                let line = self.lines.next().transpose()?.filter(|line| line.starts_with('['));
                self.held = line.map(|line| serde_json::from_str(&line)).transpose()?;
            }
            let Some((_, mut cells)) = self.held.take_if(|(name, _)| name == table.name) else { break };
            // Version 1 of the records has no location.
            if let Some(place) =
                table.columns.iter().position(|&name| name == "location" && cells.len() + 1 == table.columns.len())
            {
                cells.insert(place, "".into());
            }
            ensure!(cells.len() == table.columns.len(), "a row of {} has the wrong length", table.name);
            batch.push(cells.into_iter().map(from_json).collect::<Result<_>>()?);
        }
        Ok(Some(batch).filter(|batch| !batch.is_empty()))
    }
}

fn to_json(cell: Cell) -> Value {
    match cell {
        Cell::Text(text) => text.into(),
        Cell::Number(number) => number.into(),
        Cell::Bytes(bytes) => json!({ "hex": hex::encode(bytes) }),
    }
}

fn from_json(value: Value) -> Result<Cell> {
    Ok(match (value.as_i64(), value["hex"].as_str(), value.as_str()) {
        (Some(number), ..) => number.into(),
        (_, Some(digits), _) => Cell::Bytes(hex::decode(digits)?),
        (.., Some(text)) => text.into(),
        _ => bail!("a row holds a value of an unknown kind"),
    })
}
