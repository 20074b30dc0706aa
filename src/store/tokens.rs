//! The API's tokens. Of a secret, only the SHA-256 is kept.

use sqlx::Row;

use super::sql::{OnConflict, Table};
use super::{Act, Result, Store, audit};

pub(super) const TOKENS: Table =
    Table { name: "tokens", columns: &["id", "hash", "organization", "rights", "created"], keys: 1 };

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Token {
    pub id: String,
    pub hash: String,
    /// Empty for one that reaches the whole system.
    pub organization: String,
    /// Names, with spaces between them.
    pub rights: String,
    pub created: i64,
}

impl Store {
    pub(crate) async fn tokens(&self) -> Result<Vec<Token>> {
        let token = |row: &sqlx::any::AnyRow| {
            let (id, hash, organization) = (row.try_get(0)?, row.try_get(1)?, row.try_get(2)?);
            Ok(Token { id, hash, organization, rights: row.try_get(3)?, created: row.try_get(4)? })
        };
        TOKENS.select().text(" ORDER BY id").all(&mut *self.fleet.read().await?, token).await
    }

    /// With `None`, it is removed.
    pub(crate) async fn set_token(&self, id: &str, token: Option<Token>, act: &Act) -> Result<()> {
        let mut writing = self.fleet.write().await?;
        TOKENS.delete().with(" AND id = ", id).run(&mut writing).await?;
        if let Some(Token { id, hash, organization, rights, created }) = token {
            let row = vec![id.into(), hash.into(), organization.into(), rights.into(), created.into()];
            TOKENS.put(&mut writing, &[row], OnConflict::Replace).await?;
        }
        audit::commit(writing, act).await.map(|()| self.changed.notify_one())
    }
}
