//! The service's live state, by user and group.

use sqlx::Row;

use super::sql::{OnConflict, Table};
use super::{Result, Store};

const LIVE: Table = Table { name: "live", columns: &["id", "saved", "state"], keys: 1 };

impl Store {
    /// Each ID, with the time when its state was taken.
    pub(crate) async fn live(&self) -> Result<Vec<(String, i64, String)>> {
        let mut all = Vec::new();
        let take = |row: sqlx::any::AnyRow| {
            all.push((row.try_get(0)?, row.try_get(1)?, row.try_get(2)?));
            Ok(())
        };
        LIVE.select().each(&mut *self.fleet.read().await?, take).await?;
        Ok(all)
    }

    /// A state of `None` is removed.
    pub(crate) async fn save_live(&self, time: i64, states: Vec<(String, Option<String>)>) -> Result<()> {
        let (mut rows, mut gone) = (Vec::new(), Vec::new());
        for (id, state) in states {
            match state {
                Some(state) => rows.push(vec![id.into(), time.into(), state.into()]),
                None => gone.push(id),
            }
        }
        let mut writing = self.fleet.write().await?;
        LIVE.put(&mut writing, &rows, OnConflict::Replace).await?;
        LIVE.remove(&mut writing, |sql| sql.text(" AND id"), &gone).await?;
        Ok(writing.commit().await?)
    }
}
