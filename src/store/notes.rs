//! Small JSON records of sign-on and of the schedule. A field can be added with a default, and never renamed or removed.

use anyhow::Context;
use serde::Serialize;
use serde::de::DeserializeOwned;
use sqlx::Row;

use super::sql::{OnConflict, Sql, Table};
use super::{Result, Store, now};

pub(super) const NOTES: Table = Table { name: "notes", columns: &["kind", "id", "expires", "body"], keys: 2 };

pub(crate) trait Note: Serialize + DeserializeOwned {
    const KIND: &str;

    /// With 0, never.
    fn expires(&self) -> i64 {
        0
    }
}

/// A restore would bring back what has been spent or cancelled since.
pub(super) const NOT_RESTORED: [&str; 2] = ["refresh", "schedule"];

impl Store {
    /// Those whose ID starts so, in order.
    pub(crate) async fn notes<T: Note>(&self, prefix: &str) -> Result<Vec<(String, T)>> {
        self.read_notes(NOTES.select().with(" AND id >= ", prefix).with(" AND id < ", format!("{prefix}\x7f"))).await
    }

    pub(crate) async fn notes_before<T: Note>(&self, id: &str) -> Result<Vec<(String, T)>> {
        self.read_notes(NOTES.select().with(" AND id < ", id)).await
    }

    pub(crate) async fn count_notes<T: Note>(&self) -> Result<usize> {
        let sql = Sql::new("SELECT COUNT(*) FROM notes").with(" WHERE kind = ", T::KIND);
        Ok(sql.all(&mut *self.fleet.read().await?, |row| Ok(row.try_get::<i64, _>(0)?)).await?[0] as usize)
    }

    pub(crate) async fn note<T: Note>(&self, id: &str) -> Result<Option<T>> {
        Ok(self.read_notes(NOTES.select().with(" AND id = ", id)).await?.pop().map(|(_, note)| note))
    }

    /// `None` removes it.
    pub(crate) async fn set_note<T: Note>(&self, id: &str, note: Option<&T>) -> Result<()> {
        let row = |note: &T| {
            anyhow::Ok(vec![T::KIND.into(), id.into(), note.expires().into(), serde_json::to_string(note)?.into()])
        };
        let (row, mut writing) = (note.map(row).transpose()?, self.fleet.write().await?);
        match row {
            Some(row) => NOTES.put(&mut writing, &[row], OnConflict::Replace).await?,
            None => drop(NOTES.delete().with(" AND kind = ", T::KIND).with(" AND id = ", id).run(&mut writing).await?),
        }
        writing.commit().await?;
        if !NOT_RESTORED.contains(&T::KIND) {
            self.changed.notify_one();
        }
        Ok(())
    }

    pub(crate) async fn expire_notes(&self) -> Result<u64> {
        NOTES.delete().with(" AND expires > 0 AND expires <= ", now()).run(&mut *self.fleet.read().await?).await
    }

    async fn read_notes<T: Note>(&self, sql: Sql) -> Result<Vec<(String, T)>> {
        let sql =
            sql.with(" AND kind = ", T::KIND).with(" AND (expires = 0 OR expires > ", now()).text(") ORDER BY id");
        let read = |row: &sqlx::any::AnyRow| {
            let note = serde_json::from_str(&row.try_get::<String, _>(3)?);
            Ok((row.try_get(1)?, note.with_context(|| format!("a stored {} is damaged", T::KIND))?))
        };
        sql.all(&mut *self.fleet.read().await?, read).await
    }
}
