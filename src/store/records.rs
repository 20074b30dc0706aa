//! Talkbursts, and their audio.

use sqlx::Row;
use sqlx::any::AnyRow;

use super::sql::{Cell, OnConflict, Sql, Table};
use super::{Result, Store};

#[rustfmt::skip]
pub(super) const TALKBURSTS: Table = Table {
    name: "talkbursts",
    columns: &[
        "id", "started", "ended", "call_id", "group_id", "talker", "alias", "peer", "organization", "peer_organization",
        "urgency", "location", "flags", "audio_bytes",
    ],
    keys: 1,
};
pub(super) const AUDIO: Table = Table { name: "audio", columns: &["talkburst", "part", "data"], keys: 2 };

/// Retention works in steps, between which recordings are written.
const EXPIRED_AT_ONCE: i64 = 256;

/// Its talkburst's ID, its number, and its bytes.
pub(crate) type AudioPart = (String, i64, Vec<u8>);

/// What it lacks is empty.
#[derive(Clone, Debug, Default)]
pub(crate) struct Talkburst {
    pub id: String,
    pub started: i64,
    pub ended: i64,
    pub call: String,
    pub group: String,
    pub talker: String,
    pub alias: String,
    pub peer: String,
    pub organization: String,
    pub peer_organization: String,
    pub urgency: String,
    /// Latitude and longitude, with a space between them.
    pub location: String,
    pub flags: i64,
    pub audio_bytes: i64,
}

#[derive(Default)]
pub(crate) struct Search<'a> {
    /// Of the start.
    pub from: Option<i64>,
    pub until: Option<i64>,
    pub id: Option<&'a str>,
    pub group: Option<&'a str>,
    pub talker: Option<&'a str>,
    pub call: Option<&'a str>,
    pub organizations: Option<&'a [String]>,
    /// Only these groups, of which there is at least one, and the private calls of this user.
    pub heard_by: Option<(&'a [String], &'a str)>,
    /// The ID that the last page ended with.
    pub after: Option<&'a str>,
    pub newest_first: bool,
}

impl Talkburst {
    /// Its end was seen, and all of it was stored.
    pub(crate) const COMPLETE: i64 = 1;
    pub(crate) const OVERRIDDEN: i64 = 2;
    pub(crate) const UNHEARD: i64 = 4;
    /// It is encrypted end to end.
    pub(crate) const SEALED: i64 = 8;

    pub(crate) fn new_id(started: i64) -> String {
        format!("{}{:012x}", first_id(started), rand::random::<u64>() >> 16)
    }

    fn of(row: &AnyRow) -> Result<Self> {
        let (text, number) = (|at: usize| row.try_get::<String, _>(at), |at: usize| row.try_get::<i64, _>(at));
        Ok(Self {
            id: text(0)?,
            started: number(1)?,
            ended: number(2)?,
            call: text(3)?,
            group: text(4)?,
            talker: text(5)?,
            alias: text(6)?,
            peer: text(7)?,
            organization: text(8)?,
            peer_organization: text(9)?,
            urgency: text(10)?,
            location: text(11)?,
            flags: number(12)?,
            audio_bytes: number(13)?,
        })
    }

    fn into_row(self) -> Vec<Cell> {
        let texts = [
            self.call,
            self.group,
            self.talker,
            self.alias,
            self.peer,
            self.organization,
            self.peer_organization,
            self.urgency,
            self.location,
        ];
        let start = [self.id.into(), self.started.into(), self.ended.into()].into_iter();
        start.chain(texts.map(Cell::Text)).chain([self.flags.into(), self.audio_bytes.into()]).collect()
    }
}

/// It sorts before the ID of every talkburst that started then or later.
fn first_id(time: i64) -> String {
    format!("{:012x}", time.max(0))
}

impl Store {
    pub(crate) async fn add_records(&self, talkbursts: Vec<Talkburst>, audio: Vec<AudioPart>) -> Result<()> {
        let talkbursts = Vec::from_iter(talkbursts.into_iter().map(Talkburst::into_row));
        let audio =
            Vec::from_iter(audio.into_iter().map(|(id, part, data)| vec![id.into(), part.into(), Cell::Bytes(data)]));
        let mut writing = self.records.write().await?;
        TALKBURSTS.put(&mut writing, &talkbursts, OnConflict::Replace).await?;
        AUDIO.put(&mut writing, &audio, OnConflict::Keep).await?;
        Ok(writing.commit().await?)
    }

    pub(crate) async fn talkbursts(&self, search: Search<'_>, limit: usize) -> Result<Vec<Talkburst>> {
        let (past, order) = if search.newest_first {
            (" AND id < ", " ORDER BY id DESC LIMIT ")
        } else {
            (" AND id > ", " ORDER BY id LIMIT ")
        };
        let sql = TALKBURSTS
            .select()
            .with_some(" AND id >= ", search.from.map(first_id))
            .with_some(" AND id < ", search.until.map(first_id))
            .with_some(" AND id = ", search.id)
            .with_some(" AND group_id = ", search.group)
            .with_some(" AND talker = ", search.talker)
            .with_some(" AND call_id = ", search.call)
            .with_some(past, search.after);
        let sql = search.organizations.into_iter().fold(sql, |sql, ids| {
            let sql = sql.with_list(" AND (organization IN ", ids.iter().cloned());
            sql.with_list(" OR peer_organization IN ", ids.iter().cloned()).text(")")
        });
        let sql = search.heard_by.into_iter().fold(sql, |sql, (groups, user)| {
            let sql = sql.with_list(" AND (group_id IN ", groups.iter().cloned());
            sql.with(" OR group_id = '' AND (talker = ", user).with(" OR peer = ", user).text("))")
        });
        sql.with(order, limit as i64).all(&mut *self.records.read().await?, Talkburst::of).await
    }

    /// Its parts, in order.
    pub(crate) async fn audio(&self, id: &str) -> Result<Vec<Vec<u8>>> {
        let sql = AUDIO.select().with(" AND talkburst = ", id).text(" ORDER BY part");
        sql.all(&mut *self.records.read().await?, |row| Ok(row.try_get(2)?)).await
    }

    pub(crate) async fn audio_bytes(&self) -> Result<i64> {
        let sql =
            Sql::new("SELECT CAST(COALESCE(SUM(audio_bytes), 0) AS BIGINT) FROM talkbursts WHERE audio_bytes > 0");
        Ok(sql.all(&mut *self.records.read().await?, |row| Ok(row.try_get(0)?)).await?.pop().unwrap_or(0))
    }

    /// Removes some of the oldest audio: what started before `time`, and then up to `excess` bytes in all.
    /// Returns how many bytes, which is 0 when it is done.
    pub(crate) async fn expire_audio(&self, time: i64, excess: i64) -> Result<i64> {
        let oldest = Sql::new("SELECT id, audio_bytes FROM talkbursts WHERE audio_bytes > 0");
        let read = |row: &AnyRow| Ok((row.try_get::<String, _>(0)?, row.try_get::<i64, _>(1)?));
        let oldest =
            oldest.with(" ORDER BY id LIMIT ", EXPIRED_AT_ONCE).all(&mut *self.records.read().await?, read).await?;
        let (limit, mut freed, mut ids) = (first_id(time), 0, Vec::new());
        for (id, bytes) in oldest {
            if id < limit || freed < excess {
                freed += bytes;
                ids.push(id);
            }
        }
        if !ids.is_empty() {
            let mut writing = self.records.write().await?;
            AUDIO.remove(&mut writing, |sql| sql.text(" AND talkburst"), &ids).await?;
            Sql::new("UPDATE talkbursts SET audio_bytes = 0").with_list(" WHERE id IN ", ids).run(&mut writing).await?;
            writing.commit().await?;
        }
        Ok(freed)
    }

    /// Removes some that started before `time`, whose audio must have gone. Returns how many.
    pub(crate) async fn expire_talkbursts(&self, time: i64) -> Result<u64> {
        let sql = TALKBURSTS.delete().with(" AND id IN (SELECT id FROM talkbursts WHERE id < ", first_id(time));
        sql.with(" ORDER BY id LIMIT ", 16 * EXPIRED_AT_ONCE).text(")").run(&mut *self.records.read().await?).await
    }
}
