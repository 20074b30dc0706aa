//! Storage, in SQLite or PostgreSQL. No call waits for any of it.

mod audit;
mod backup;
mod fleet;
mod live;
mod notes;
mod records;
mod sessions;
mod sql;
mod tokens;
mod turn;

use std::fs::{DirBuilder, File, OpenOptions};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, ensure};
use sqlx::any::AnyPoolOptions;
use sqlx::pool::PoolConnection;
use sqlx::{Any, AnyConnection, AnyPool, AssertSqlSafe, Row, Transaction};

pub(crate) use audit::{Act, AuditEntry};
pub(crate) use fleet::{FileState, FleetChange, Writes};
pub(crate) use notes::Note;
pub(crate) use records::{AudioPart, Search, Talkburst};
pub(crate) use sessions::Session;
pub(crate) use tokens::Token;
pub(crate) use turn::{Turn, Work};

use sql::{OnConflict, Sql, Table};
use std::sync::Arc;

type Result<T> = anyhow::Result<T>;

/// A part's version is the number of its migrations. Add to these lists, and never change what is in them.
const FLEET: &[&str] = &[
    include_str!("migrations/fleet-1.sql"),
    include_str!("migrations/fleet-2.sql"),
    include_str!("migrations/fleet-3.sql"),
];
const RECORDS: &[&str] = &[include_str!("migrations/records-1.sql"), include_str!("migrations/records-2.sql")];

const META: Table = Table { name: "meta", columns: &["name", "value"], keys: 1 };
const VERSIONS: Table = Table { name: "versions", columns: &["part", "version"], keys: 1 };
const PATIENCE: Duration = Duration::from_secs(5);

/// In SQLite the parts are two files, so that a long import does not hold up a recording.
#[derive(Clone)]
pub(crate) struct Store {
    fleet: Part,
    records: Part,
    /// The URL, if other nodes use the database too.
    pub shared_at: Option<Arc<str>>,
    /// This program has changed something that those keep in memory.
    pub changed: Arc<tokio::sync::Notify>,
}

#[derive(Clone)]
struct Part {
    name: &'static str,
    migrations: &'static [&'static str],
    pool: AnyPool,
    /// With SQLite: its file, and the inode that was opened.
    file: Option<(PathBuf, u64)>,
}

impl Store {
    /// Creates or migrates it. Without a URL it is SQLite in the folder.
    pub(crate) async fn open(url: Option<&str>, folder: &Path) -> Result<Self> {
        let place = url.map_or_else(|| format!("in {} (see data_dir)", folder.display()), |_| "of storage.url".into());
        Self::connect(url, folder).await.with_context(|| format!("cannot open the database {place}"))
    }

    /// Whether there is one to open.
    pub(crate) fn exists(url: Option<&str>, folder: &Path) -> bool {
        url.is_some() || folder.join("fleet.db").exists()
    }

    /// For a server that starts. It keeps a second one away from the folder, for as long as the file is open.
    pub(crate) fn claim(folder: &Path) -> Result<File> {
        let lock = private_file(folder, "lock")
            .with_context(|| format!("cannot write to {} (see data_dir)", folder.display()))?;
        ensure!(lock.try_lock().is_ok(), "another server is using {} (see data_dir)", folder.display());
        ensure!(
            Self::exists(None, folder) || !folder.join("records.db").exists(),
            "{} has records, and has lost fleet.db; restore a backup, or move records.db away to start from the fleet file",
            folder.display()
        );
        Ok(lock)
    }

    pub(crate) fn engine(&self) -> &'static str {
        if self.fleet.file.is_none() { "postgresql" } else { "sqlite" }
    }

    pub(crate) async fn close(&self) {
        tokio::join!(self.fleet.pool.close(), self.records.pool.close());
    }

    async fn connect(url: Option<&str>, folder: &Path) -> Result<Self> {
        sqlx::any::install_default_drivers();
        let fleet = Part::connect("fleet", FLEET, url, folder).await?;
        let fleet_version = fleet.version().await?;
        let records = Part::connect("records", RECORDS, url, folder).await?;
        let records_version = records.version().await?;
        fleet.migrate(fleet_version).await?;
        records.migrate(records_version).await?;
        let fresh = [("revision", "0".into()), ("chain", format!("{:016x}", rand::random::<u64>()))];
        let rows = fresh.map(|(name, value): (_, String)| vec![name.into(), value.into()]);
        META.put(&mut *fleet.read().await?, &rows, OnConflict::Keep).await?;
        Ok(Self { fleet, records, shared_at: None, changed: Arc::default() })
    }
}

async fn connect_once(url: &str) -> Result<AnyConnection> {
    let connected = tokio::time::timeout(PATIENCE, <AnyConnection as sqlx::Connection>::connect(url)).await?;
    // Its text has its source in it already.
    connected.map_err(|error| anyhow::anyhow!("{error}"))
}

impl Part {
    async fn connect(
        name: &'static str,
        migrations: &'static [&'static str],
        url: Option<&str>,
        folder: &Path,
    ) -> Result<Self> {
        let options = AnyPoolOptions::new().max_connections(4).acquire_timeout(PATIENCE);
        let mut opened = None;
        let pool = match url {
            Some(url) => {
                // A pool would hide the cause behind its own timeout.
                connect_once(url).await?;
                options.connect_lazy(url)?
            }
            None => {
                let file = format!("{name}.db");
                opened = Some((folder.join(&file), private_file(folder, &file)?.metadata()?.ino()));
                let path = std::path::absolute(folder.join(file))?.into_os_string().into_encoded_bytes();
                let escaped = |&byte: &u8| if byte == b'/' { "/".into() } else { format!("%{byte:02x}") };
                let options = options.test_before_acquire(false).after_connect(|connection, _| {
                    let settings = "PRAGMA busy_timeout = 20000; PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; \
                        PRAGMA journal_size_limit = 16777216; PRAGMA secure_delete = ON; PRAGMA cache_size = -512";
                    Box::pin(async move { sqlx::raw_sql(settings).execute(connection).await.map(drop) })
                });
                // An idle connection needs no cache, since the system has the same pages.
                let options = options.after_release(|connection, _| {
                    Box::pin(async move { sqlx::query("PRAGMA shrink_memory").execute(connection).await.map(|_| true) })
                });
                options.connect(&format!("sqlite://{}", String::from_iter(path.iter().map(escaped)))).await?
            }
        };
        Ok(Self { name, migrations, pool, file: opened })
    }

    /// Fails for one that is newer than this program.
    async fn version(&self) -> Result<usize> {
        let connection = &mut *self.read().await?;
        Sql::new("CREATE TABLE IF NOT EXISTS versions (part TEXT PRIMARY KEY, version BIGINT NOT NULL)")
            .run(connection)
            .await?;
        let found =
            VERSIONS.select().with(" AND part = ", self.name).all(connection, |row| Ok(row.try_get::<i64, _>(1)?));
        let (found, known) = (found.await?.pop().unwrap_or(0) as usize, self.migrations.len());
        ensure!(
            found <= known,
            "its {} tables have version {found}, and this program knows up to {known}; use a newer Talkburst",
            self.name
        );
        Ok(found)
    }

    async fn migrate(&self, from: usize) -> Result<()> {
        let (key, bytes) =
            if self.file.is_none() { ("TEXT COLLATE \"C\" NOT NULL", "BYTEA") } else { ("TEXT NOT NULL", "BLOB") };
        for (done, migration) in self.migrations.iter().enumerate().skip(from) {
            let mut change = self.write().await?;
            let statements = migration.replace("{KEY}", key).replace("{BYTES}", bytes);
            sqlx::raw_sql(AssertSqlSafe(statements)).execute(&mut *change).await?;
            VERSIONS.put(&mut change, &[vec![self.name.into(), (done as i64 + 1).into()]], OnConflict::Replace).await?;
            change.commit().await?;
        }
        Ok(())
    }

    /// SQLite would go on writing to a file that has been removed.
    fn pool(&self) -> Result<&AnyPool> {
        if let Some((path, inode)) = &self.file {
            ensure!(
                path.metadata().is_ok_and(|it| it.ino() == *inode),
                "{} has been removed or replaced",
                path.display()
            );
        }
        Ok(&self.pool)
    }

    async fn read(&self) -> Result<PoolConnection<Any>> {
        Ok(self.pool()?.acquire().await?)
    }

    /// All its reads see one moment.
    async fn snapshot(&self) -> Result<Transaction<'static, Any>> {
        Ok(self
            .pool()?
            .begin_with(if self.file.is_none() { "BEGIN ISOLATION LEVEL REPEATABLE READ" } else { "BEGIN" })
            .await?)
    }

    /// It starts by taking the part's one lock, so writers take turns, even from two programs.
    async fn write(&self) -> Result<Transaction<'static, Any>> {
        // A program that hangs with the lock loses it.
        let begin =
            if self.file.is_none() { "BEGIN; SET LOCAL idle_in_transaction_session_timeout = '30s'" } else { "BEGIN" };
        let mut change = self.pool()?.begin_with(begin).await?;
        Sql::new("UPDATE versions SET version = version").with(" WHERE part = ", self.name).run(&mut change).await?;
        Ok(change)
    }
}

/// SQLite gives its journals the mode of this file.
fn private_file(folder: &Path, name: &str) -> std::io::Result<File> {
    DirBuilder::new().recursive(true).mode(0o700).create(folder)?;
    OpenOptions::new().append(true).create(true).mode(0o600).open(folder.join(name))
}

/// Empty if it is not set.
async fn meta(connection: &mut AnyConnection, name: &str) -> Result<String> {
    Ok(META
        .select()
        .with(" AND name = ", name)
        .all(connection, |row| Ok(row.try_get(1)?))
        .await?
        .pop()
        .unwrap_or_default())
}

async fn set_meta(connection: &mut AnyConnection, name: &str, value: impl ToString) -> Result<()> {
    META.put(connection, &[vec![name.into(), value.to_string().into()]], OnConflict::Replace).await
}

/// Every stored time is in milliseconds since 1970.
pub(crate) fn now() -> i64 {
    jiff::Timestamp::now().as_millisecond()
}

/// As RFC 3339 in UTC.
pub(crate) fn time_text(milliseconds: i64) -> String {
    format!("{:.3}", jiff::Timestamp::from_millisecond(milliseconds).unwrap_or_default())
}

pub(crate) fn sha256(bytes: &[u8]) -> String {
    hex::encode(ring::digest::digest(&ring::digest::SHA256, bytes))
}
