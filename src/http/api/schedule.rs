//! Changes that wait for their time.

use axum::http::StatusCode;
use axum::response::IntoResponse;
use serde::Deserialize;
use serde_json::{Value, json};

use super::call::{Answer, Call, ok};
use crate::admin::Refusal;
use crate::admin::schedule::Scheduled;
use crate::config::entries::Body;
use crate::store::time_text;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Wanted {
    at: jiff::Timestamp,
    entry: String,
    patch: Body,
}

fn view(id: &str, change: &Scheduled) -> Value {
    json!({ "id": id, "at": time_text(change.at), "entry": change.entry, "patch": change.patch, "by": change.by })
}

pub(super) async fn list(call: Call) -> Answer {
    let all = call.admin.store.notes::<Scheduled>("").await?;
    call.page_of(
        all.iter().filter(|(_, it)| call.caller.manages(&it.organization)).map(|(id, it)| (id.clone(), view(id, it))),
    )
}

pub(super) async fn add(call: Call) -> Answer {
    let Wanted { at, entry, patch } = call.json()?;
    let (id, change) = call.admin.schedule(&call.caller, at.as_millisecond(), entry, patch).await?;
    ok(view(&id, &change))
}

pub(super) async fn cancel(call: Call) -> Answer {
    let change = call.admin.store.note::<Scheduled>(&call.id).await?.filter(|it| call.caller.manages(&it.organization));
    let act =
        call.caller.act("schedule.cancel", &change.ok_or_else(Refusal::not_found)?.entry, json!({ "id": call.id }));
    call.admin.store.audit(&act).await?;
    call.admin.store.set_note::<Scheduled>(&call.id, None).await?;
    Ok(StatusCode::NO_CONTENT.into_response())
}
