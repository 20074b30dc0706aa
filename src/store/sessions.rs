//! Sign-ins at the console, kept so that they outlast a restart.

use sqlx::Row;
use sqlx::any::AnyRow;

use super::sql::{OnConflict, Table};
use super::{Result, Store, now};

const SESSIONS: Table =
    Table { name: "sessions", columns: &["hash", "user_id", "password", "token", "expires"], keys: 1 };

/// It has a user, a token or both. What it lacks is empty.
#[derive(Clone, Debug, Default, serde::Deserialize, serde::Serialize)]
pub(crate) struct Session {
    /// Of its cookie.
    pub hash: String,
    pub user: String,
    /// The fingerprint of the one that the user signed in with.
    pub password: String,
    /// The hash of its secret.
    pub token: String,
    pub expires: i64,
}

impl Store {
    pub(crate) async fn sessions(&self) -> Result<Vec<Session>> {
        let session = |row: &AnyRow| {
            let (hash, user, password) = (row.try_get(0)?, row.try_get(1)?, row.try_get(2)?);
            Ok(Session { hash, user, password, token: row.try_get(3)?, expires: row.try_get(4)? })
        };
        SESSIONS.select().with(" AND expires > ", now()).all(&mut *self.fleet.read().await?, session).await
    }

    /// Also removes those that have expired.
    pub(crate) async fn change_sessions(&self, ended: &[String], new: Option<Session>) -> Result<()> {
        let row = |Session { hash, user, password, token, expires }| {
            vec![hash.into(), user.into(), password.into(), token.into(), expires.into()]
        };
        let mut writing = self.fleet.write().await?;
        SESSIONS.delete().with(" AND expires <= ", now()).run(&mut writing).await?;
        SESSIONS.remove(&mut writing, |sql| sql.text(" AND hash"), ended).await?;
        SESSIONS.put(&mut writing, &Vec::from_iter(new.map(row)), OnConflict::Replace).await?;
        Ok(writing.commit().await?)
    }
}
