//! Talkbursts, their audio, and the audit log.

use serde_json::{Value, json};

use super::call::{Answer, Call, download, ok, or_null};
use crate::admin::Refusal;
use crate::records::sound;
use crate::store::{AuditEntry, Search, Talkburst, time_text};

impl Call {
    async fn talkburst(&self) -> Result<Talkburst, Refusal> {
        let search = Search { id: Some(&self.id), organizations: self.caller.scope(), ..Search::default() };
        self.admin.store.talkbursts(search, 1).await?.pop().ok_or_else(Refusal::not_found)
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
    json!({
        "id": record.id, "started": time_text(record.started), "ended": time_text(record.ended), "call": record.call,
        "group": or_null(&record.group), "talker": record.talker, "alias": or_null(&record.alias),
        "peer": or_null(&record.peer), "organization": or_null(&record.organization), "urgency": record.urgency,
        "overridden": has(Talkburst::OVERRIDDEN), "unheard": has(Talkburst::UNHEARD),
        "complete": has(Talkburst::COMPLETE), "audio": record.audio_bytes > 0,
    })
}

pub(super) async fn search(call: Call) -> Answer {
    call.parsed("after", "the `next` of a page", |text| {
        text.bytes().all(|byte| byte.is_ascii_hexdigit()).then_some(())
    })?;
    let search = Search {
        from: call.time("from")?,
        until: call.time("until")?,
        id: None,
        group: call.text("group"),
        talker: call.text("talker"),
        call: call.text("call"),
        organizations: call.caller.scope(),
        after: or_null(call.after()),
        newest_first: call.flag("newest_first")?,
    };
    let found = call.admin.store.talkbursts(search, call.wanted()?).await?;
    call.page(found.iter().map(|record| (record.id.clone(), view(record))))
}

pub(super) async fn talkburst(call: Call) -> Answer {
    ok(view(&call.talkburst().await?))
}

/// Nobody hears it unless the audit log has taken that.
pub(super) async fn audio(call: Call) -> Answer {
    let (record, _turn) = (call.talkburst().await?, super::HEAVY_WORK.acquire().await);
    let parts = call.admin.store.audio(&record.id).await?;
    if parts.is_empty() {
        return Err(Refusal::new(404, "this talkburst was not recorded, or its audio has been removed"));
    }
    let detail =
        json!({ "talker": record.talker, "group": or_null(&record.group), "started": time_text(record.started) });
    call.admin.store.audit(&call.caller.act("recording.listen", &format!("talkbursts/{}", record.id), detail)).await?;
    download("audio/wav", &format!("{}.wav", record.id), tokio::task::block_in_place(|| sound::to_wav(&parts))?)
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
