//! Talkbursts, their audio, and the audit log.

use serde_json::{Value, json};
use service::fleet::{Fleet, User, UserId};

use super::call::{Answer, Call, download, ok, or_null};
use crate::admin::Refusal;
use crate::admin::access::Listener;
use crate::records::sealed::Sealed;
use crate::records::sound;
use crate::store::{AuditEntry, Search, Talkburst, time_text};

impl Call {
    async fn talkburst(&self) -> Result<Talkburst, Refusal> {
        let search = Search { id: Some(&self.id), ..self.reach() };
        self.admin.store.talkbursts(search, 1).await?.pop().ok_or_else(Refusal::not_found)
    }

    /// All that the caller may see.
    fn reach(&self) -> Search<'_> {
        match &self.caller.listener {
            Some(Listener { user, groups }) => Search { heard_by: Some((groups, user.as_str())), ..Search::default() },
            None => Search { organizations: self.caller.scope(), ..Search::default() },
        }
    }

    /// A restricted identity is kept from other users, as it is on the air.
    fn hides(&self, user: &str) -> bool {
        self.caller.listener.as_ref().is_some_and(|listener| listener.user.as_str() != user)
            && self.admin.fleet().users.get(user).is_some_and(|user| user.hide_identity)
    }

    /// An ID, or else the alias of a user whom the caller may name.
    fn user_named<'a>(&self, fleet: &'a Fleet, name: &'a str) -> &'a str {
        let wanted = name.to_lowercase();
        let has_alias = |(id, user): &(&UserId, &User)| {
            user.alias.as_ref().is_some_and(|alias| alias.to_lowercase() == wanted) && !self.hides(id.as_str())
        };
        let mut candidates = fleet.users.iter().take_while(|_| !fleet.users.contains_key(name));
        candidates.find(has_alias).map_or(name, |(id, _)| id.as_str())
    }

    fn view(&self, mut record: Talkburst) -> Value {
        if self.hides(&record.talker) {
            (record.talker, record.alias, record.organization) = Default::default();
        }
        if self.admin.fleet().users.get(&*record.talker).is_none_or(|user| user.hide_location || user.hide_identity) {
            record.location.clear();
        }
        if self.hides(&record.peer) {
            record.peer.clear();
        }
        view(&record)
    }

    fn time(&self, name: &str) -> Result<Option<i64>, Refusal> {
        // A query turns the plus of an offset into a space.
        let parse =
            |text: &str| text.replace(' ', "+").parse::<jiff::Timestamp>().ok().map(|time| time.as_millisecond());
        self.parsed(name, "a time with its offset, such as 2030-01-31T18:00:00Z", parse)
    }
}

fn view(record: &Talkburst) -> Value {
    let has = |flag| record.flags & flag != 0;
    let (latitude, longitude) = record.location.split_once(' ').unzip();
    let [latitude, longitude] = [latitude, longitude].map(|text| text?.parse::<f64>().ok());
    json!({
        "id": record.id, "started": time_text(record.started), "ended": time_text(record.ended), "call": record.call,
        "group": or_null(&record.group), "talker": record.talker, "alias": or_null(&record.alias),
        "peer": or_null(&record.peer), "organization": or_null(&record.organization), "urgency": record.urgency,
        "overridden": has(Talkburst::OVERRIDDEN), "unheard": has(Talkburst::UNHEARD),
        "complete": has(Talkburst::COMPLETE), "audio": record.audio_bytes > 0, "end_to_end": has(Talkburst::SEALED),
        "latitude": latitude, "longitude": longitude,
    })
}

pub(super) async fn search(call: Call) -> Answer {
    call.parsed("after", "the `next` of a page", |text| {
        text.bytes().all(|byte| byte.is_ascii_hexdigit()).then_some(())
    })?;
    let fleet = call.admin.fleet();
    let search = Search {
        from: call.time("from")?,
        until: call.time("until")?,
        group: call.text("group"),
        talker: call.text("talker").map(|name| call.user_named(&fleet, name)),
        call: call.text("call"),
        after: or_null(call.after()),
        newest_first: call.flag("newest_first")?,
        ..call.reach()
    };
    let is_hidden = search.talker.is_some_and(|talker| call.hides(talker));
    let found = call.admin.store.talkbursts(search, call.wanted()?).await?;
    call.page(found.into_iter().filter(|_| !is_hidden).map(|record| (record.id.clone(), call.view(record))))
}

pub(super) async fn talkburst(call: Call) -> Answer {
    ok(call.view(call.talkburst().await?))
}

pub(super) async fn audio(call: Call) -> Answer {
    let _turn = super::HEAVY_WORK.acquire().await;
    let (record, parts) = recording(&call, false).await?;
    download("audio/wav", &format!("{}.wav", record.id), tokio::task::block_in_place(|| sound::to_wav(&parts))?)
}

pub(super) async fn sealed(call: Call) -> Answer {
    let (record, parts) = recording(&call, true).await?;
    let uri = |id: &str| or_null(id).map(|id| format!("sip:{id}@{}", call.admin.domain));
    let file = Sealed::new(uri(&record.group), uri(&record.talker).filter(|_| !call.hides(&record.talker)), &parts);
    download(
        "application/octet-stream",
        &format!("{}.sealed", record.id),
        serde_json::to_vec(&file).map_err(anyhow::Error::from)?,
    )
}

/// Nobody gets it unless the audit log has taken that.
async fn recording(call: &Call, is_sealed: bool) -> Result<(Talkburst, Vec<Vec<u8>>), Refusal> {
    let record = call.talkburst().await?;
    let parts = call.admin.store.audio(&record.id).await?;
    match (record.flags & Talkburst::SEALED != 0, is_sealed) {
        _ if parts.is_empty() => {
            return Err(Refusal::new(404, "this talkburst was not recorded, or its audio has been removed"));
        }
        (true, false) => {
            return Err(Refusal::new(
                409,
                "it is encrypted end to end: fetch /sealed in place of /audio, for `talkburst keys decrypt`",
            ));
        }
        (false, true) => return Err(Refusal::new(409, "it is not encrypted end to end: fetch /audio")),
        _ => {}
    }
    let detail =
        json!({ "talker": record.talker, "group": or_null(&record.group), "started": time_text(record.started) });
    call.admin.store.audit(&call.caller.act("recording.listen", &format!("talkbursts/{}", record.id), detail)).await?;
    Ok((record, parts))
}

/// An organization sees what its own tokens did. The detail, which can name others' entries, is for the system's.
pub(super) async fn audit(call: Call) -> Answer {
    let after = call.parsed("after", "an entry's number", |text| text.parse().ok())?.unwrap_or(0);
    let entries = call.admin.store.audit_page(call.text("chain"), call.caller.scope(), after, call.wanted()?).await?;
    call.page(entries.iter().map(|AuditEntry { chain, number, time, act, hash }| {
        let detail = serde_json::from_str::<Value>(&act.detail).ok().filter(|_| call.caller.scope().is_none());
        let entry = json!({
            "chain": chain, "number": number, "time": time_text(*time), "actor": act.actor,
            "organization": or_null(&act.organization), "action": act.action, "subject": act.subject, "detail": detail,
            "hash": hash,
        });
        (number.to_string(), entry)
    }))
}
