//! Lets the nodes of a cluster take turns at work that spans several transactions.

use anyhow::Context;
use sqlx::{AnyConnection, AssertSqlSafe};

use super::{Result, Store, connect_once};

/// Each is a number of PostgreSQL's advisory locks.
#[derive(Clone, Copy)]
pub(crate) enum Work {
    Start = 0x7462_0001,
    Fleet,
    Keys,
    /// Making the scheduled changes that are due.
    Schedule,
    /// Adding one.
    Scheduling,
}

/// It ends when it is dropped, with its connection.
pub(crate) struct Turn {
    _connection: Option<AnyConnection>,
}

impl Turn {
    /// Without a URL there is only one server, and nothing to wait for.
    pub(crate) async fn take(url: Option<&str>, work: Work) -> Result<Self> {
        let Some(url) = url else { return Ok(Self { _connection: None }) };
        sqlx::any::install_default_drivers();
        let mut connection = connect_once(url).await.context("cannot open the database of storage.url")?;
        // The turn of a node that hangs ends by itself.
        let statements = format!(
            "BEGIN; SET LOCAL idle_in_transaction_session_timeout = '120s'; SET LOCAL lock_timeout = '150s'; \
             DO 'BEGIN PERFORM pg_advisory_xact_lock({}); END'",
            work as u32
        );
        sqlx::raw_sql(AssertSqlSafe(statements))
            .execute(&mut connection)
            .await
            .context("another node is busy with this")?;
        Ok(Self { _connection: Some(connection) })
    }
}

impl Store {
    pub(crate) async fn turn(&self, work: Work) -> Result<Turn> {
        Turn::take(self.shared_at.as_deref(), work).await
    }
}
