//! Statements that SQLite and PostgreSQL both take. A value never becomes part of one's text.

use std::fmt::Write;

use futures_util::TryStreamExt;
use sqlx::any::{AnyArguments, AnyRow};
use sqlx::{AnyConnection, Arguments, AssertSqlSafe, Row};

use super::Result;

const ROWS_AT_ONCE: usize = 64;

/// Each has a power of two of the rows, so that a connection prepares and keeps only a few statements.
fn batches<T>(mut rows: &[T]) -> impl Iterator<Item = &[T]> {
    std::iter::from_fn(move || rows.split_off(..1 << rows.len().min(ROWS_AT_ONCE).checked_ilog2()?))
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Cell {
    Text(String),
    Number(i64),
    Bytes(Vec<u8>),
}

impl From<&str> for Cell {
    fn from(text: &str) -> Self {
        Self::Text(text.to_owned())
    }
}

impl From<String> for Cell {
    fn from(text: String) -> Self {
        Self::Text(text)
    }
}

impl From<i64> for Cell {
    fn from(number: i64) -> Self {
        Self::Number(number)
    }
}

impl Cell {
    pub(super) fn of(row: &AnyRow, column: usize) -> Result<Self> {
        let text = row.try_get(column).map(Self::Text);
        Ok(text.or_else(|_| row.try_get(column).map(Self::Number)).or_else(|_| row.try_get(column).map(Self::Bytes))?)
    }
}

pub(super) struct Sql {
    text: String,
    values: Vec<Cell>,
}

impl Sql {
    pub(super) fn new(text: &'static str) -> Self {
        Self { text: text.to_owned(), values: Vec::new() }
    }

    pub(super) fn text(mut self, text: &'static str) -> Self {
        self.text += text;
        self
    }

    /// More text, and then a value.
    pub(super) fn with(mut self, text: &'static str, value: impl Into<Cell>) -> Self {
        self.values.push(value.into());
        self.text.extend([text, "?"]);
        self
    }

    pub(super) fn with_some(self, text: &'static str, value: Option<impl Into<Cell>>) -> Self {
        value.into_iter().fold(self, |sql, value| sql.with(text, value))
    }

    /// More text, and then values in brackets. There must be at least one.
    pub(super) fn with_list(self, text: &'static str, values: impl IntoIterator<Item = impl Into<Cell>>) -> Self {
        let add = |sql: Self, (place, value)| sql.with(if place == 0 { "(" } else { ", " }, value);
        values.into_iter().enumerate().fold(self.text(text), add).text(")")
    }

    /// Keeps the rows of these organizations. With `None`, all.
    pub(super) fn within(self, organizations: Option<&[String]>) -> Self {
        organizations.into_iter().fold(self, |sql, ids| sql.with_list(" AND organization IN ", ids.iter().cloned()))
    }

    /// Returns how many rows it changed.
    pub(super) async fn run(self, connection: &mut AnyConnection) -> Result<u64> {
        Ok(self.query(connection)?.execute(connection).await?.rows_affected())
    }

    pub(super) async fn each(
        self,
        connection: &mut AnyConnection,
        mut take: impl FnMut(AnyRow) -> Result<()>,
    ) -> Result<()> {
        let mut rows = self.query(connection)?.fetch(connection);
        while let Some(row) = rows.try_next().await? {
            take(row)?;
        }
        Ok(())
    }

    pub(super) async fn all<T>(
        self,
        connection: &mut AnyConnection,
        read: impl Fn(&AnyRow) -> Result<T>,
    ) -> Result<Vec<T>> {
        self.query(connection)?.fetch_all(connection).await?.iter().map(read).collect()
    }

    fn query(mut self, connection: &AnyConnection) -> Result<sqlx::query::Query<'static, sqlx::Any, AnyArguments>> {
        // SQLite takes numbered parameters too, but in a time that grows with their square.
        if connection.backend_name() == "PostgreSQL" {
            let numbered = |(piece, number): (&str, usize)| match piece.strip_suffix('?') {
                Some(piece) => format!("{piece}${number}"),
                None => piece.to_owned(),
            };
            self.text = self.text.split_inclusive('?').zip(1..).map(numbered).collect();
        }
        let mut arguments = AnyArguments::default();
        for value in self.values {
            let added = match value {
                Cell::Text(text) => arguments.add(text),
                Cell::Number(number) => arguments.add(number),
                Cell::Bytes(bytes) => arguments.add(bytes),
            };
            added.map_err(sqlx::Error::Encode)?;
        }
        Ok(sqlx::query_with(AssertSqlSafe(self.text), arguments))
    }
}

pub(super) struct Table {
    pub name: &'static str,
    pub columns: &'static [&'static str],
    /// The first so many columns are the primary key.
    pub keys: usize,
}

#[derive(Clone, Copy)]
pub(super) enum OnConflict {
    Replace,
    Keep,
}

impl Table {
    /// All columns, in order, ready for ` AND ...`.
    pub(super) fn select(&self) -> Sql {
        Sql { text: format!("SELECT {} FROM {} WHERE 1 = 1", self.columns.join(", "), self.name), values: Vec::new() }
    }

    pub(super) fn delete(&self) -> Sql {
        Sql::new("DELETE FROM ").text(self.name).text(" WHERE 1 = 1")
    }

    /// No two of the rows may have the same key.
    pub(super) async fn put(
        &self,
        connection: &mut AnyConnection,
        rows: &[Vec<Cell>],
        on_conflict: OnConflict,
    ) -> Result<()> {
        let (keys, others) = self.columns.split_at(self.keys);
        let action = match on_conflict {
            OnConflict::Keep => "NOTHING".to_owned(),
            OnConflict::Replace => {
                format!(
                    "UPDATE SET {}",
                    Vec::from_iter(others.iter().map(|it| format!("{it} = excluded.{it}"))).join(", ")
                )
            }
        };
        for rows in batches(rows) {
            let text = format!("INSERT INTO {} ({}) VALUES", self.name, self.columns.join(", "));
            let mut sql = Sql { text, values: Vec::new() };
            for (place, row) in rows.iter().enumerate() {
                sql = sql.with_list(if place == 0 { " " } else { ", " }, row.iter().cloned());
            }
            let _ = write!(sql.text, " ON CONFLICT ({}) DO {action}", keys.join(", "));
            sql.run(connection).await?;
        }
        Ok(())
    }

    /// `filter` is the start of a statement that ends in a list of IDs.
    pub(super) async fn remove(
        &self,
        connection: &mut AnyConnection,
        filter: impl Fn(Sql) -> Sql,
        ids: &[String],
    ) -> Result<()> {
        for ids in batches(ids) {
            filter(self.delete()).with_list(" IN ", ids.iter().cloned()).run(connection).await?;
        }
        Ok(())
    }
}
