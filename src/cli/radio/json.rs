//! Reports as JSON, for scripts. `docs/radio.md` lists the events.

use std::time::{Duration, SystemTime};

use floor::participant::{Notice, Talker};
use radio::{CallDetails, Direct, Event, Failure, Group};
use serde_json::{Value, json};
use sip::body::{CallBack, Inquiry, Location, Row};

use super::report::{Heard, Report, printable};
use super::text::call_back_urgency;

pub(super) fn line(report: &Report) -> Option<String> {
    let (event, fields) = match report {
        Report::Radio(event) => radio_event(event)?,
        Report::Heard(Heard { group, talker, frames, lost, complete }) => (
            "talkburst_heard",
            json!({ "group": **group, "talker": person(talker), "frames": frames, "lost": lost, "complete": complete }),
        ),
        Report::Selected(group) => ("selected", json!({ "group": group.as_deref() })),
        Report::Error(cause) => ("error", json!({ "cause": cause })),
    };
    let time = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as u64;
    let mut object = merge(json!({ "event": event, "time_ms": time }), fields);
    clean(&mut object);
    Some(object.to_string())
}

fn radio_event(event: &Event) -> Option<(&'static str, Value)> {
    Some(match event {
        Event::SignedIn => ("signed_in", json!({})),
        Event::SignInFailed { failure: Failure { status, cause }, permanent } => {
            ("sign_in_failed", json!({ "status": status, "cause": cause, "permanent": permanent }))
        }
        Event::SignedOut => ("signed_out", json!({})),
        Event::Restrained(restraint) => ("restrained", json!({ "state": restraint.name() })),
        Event::TokenRefused => ("token_refused", json!({})),
        Event::Documents(changes) => {
            let change = |it: &sip::body::DocumentChange| json!({ "path": it.path, "etag": it.etag });
            ("documents", json!({ "changes": Vec::from_iter(changes.iter().map(change)) }))
        }
        Event::Evicted { replaced } => ("evicted", json!({ "replaced": replaced })),
        Event::OtherRadios(count) => ("other_radios", json!({ "count": count })),
        Event::EmergencyState(style) => {
            ("emergency_state", json!({ "active": style.is_some(), "style": style.map(|style| style.name()) }))
        }
        Event::PreEstablished(ready) => ("pre_established", json!({ "ready": ready })),
        Event::Provisioned(it) => (
            "provisioned",
            json!({ "temporary": it.temporary, "max_heard": it.max_heard, "emergency_group": it.emergency_group.as_deref(), "peril_group": it.peril_group.as_deref() }),
        ),
        Event::Report(report) => {
            let rows = Vec::from_iter(report.rows.iter().map(row));
            ("report", merge(question(&report.inquiry), json!({ "rows": rows, "more": report.more })))
        }
        Event::InquiryRefused { inquiry, failure: Failure { status, cause } } => {
            ("inquiry_refused", merge(question(inquiry), json!({ "status": status, "cause": cause })))
        }
        Event::CallBack { kind, user, urgency, time } => {
            let kind = match kind {
                CallBack::Request => "request",
                CallBack::Cancel => "cancel",
                CallBack::Response => "request-delivered",
                CallBack::CancelResponse => "cancel-delivered",
            };
            let urgency = urgency.map(call_back_urgency);
            ("call_back", json!({ "kind": kind, "user": person(user), "urgency": urgency, "time": time }))
        }
        Event::Aliases { held, refused, contested } => {
            ("aliases", json!({ "held": list(held), "refused": list(refused), "contested": list(contested) }))
        }
        Event::Absent { group, users } => ("absent", json!({ "group": **group, "users": users })),
        Event::Affiliated { groups, refused } => {
            ("affiliated", json!({ "groups": list(groups), "refused": list(refused) }))
        }
        Event::Ringing { group, caller } => {
            ("ringing", json!({ "group": **group, "caller": caller.as_ref().map(person) }))
        }
        Event::Notice { group, notice } => ("call_notice", json!({ "group": **group, "notice": notice.to_string() })),
        Event::CallStarted(details) => ("call_started", call(details)),
        Event::CallFailed { group, failure: Failure { status, cause } } => {
            ("call_failed", json!({ "group": **group, "status": status, "cause": cause }))
        }
        Event::Multicast { group, active } => ("multicast", json!({ "group": **group, "active": active })),
        Event::CallEnded { group } => ("call_ended", json!({ "group": **group })),
        Event::Floor { group, notice, waited } => {
            let (event, fields) = floor_event(notice, *waited);
            (event, merge(json!({ "group": **group }), fields))
        }
        Event::Urgency { group, urgency, by } => {
            ("urgency", json!({ "group": **group, "urgency": urgency.name(), "by": by.as_ref().map(person) }))
        }
        Event::Redirected { from, to } => ("redirected", json!({ "from": **from, "to": **to })),
        Event::Dispatch(news) => super::dispatch::event(news, person),
        Event::Alert { group, user, location, style, hazard } => {
            let (latitude, longitude) = location.map(|location| location.degrees()).unzip();
            (
                "alert",
                json!({ "group": **group, "user": person(user), "latitude": latitude, "longitude": longitude, "style": style.name(), "hazard": hazard }),
            )
        }
        Event::AlertCancelled { group, user, by } => {
            ("alert_cancelled", json!({ "group": **group, "user": person(user), "by": person(by) }))
        }
        Event::AlertAcknowledged { group, active, style } => {
            ("alert_acknowledged", json!({ "group": **group, "active": active, "style": style.name() }))
        }
        Event::Refused { group, failure: Failure { status, cause } } => {
            ("refused", json!({ "group": **group, "status": status, "cause": cause }))
        }
        Event::Spoke { group, frames } => ("talkburst_sent", json!({ "group": **group, "frames": frames })),
        Event::Direct(Direct::Switched { groups, is_server_lost }) => {
            ("off_network", json!({ "groups": list(groups), "server_lost": is_server_lost }))
        }
        Event::Direct(Direct::Relay { group, is_there }) => ("relay", json!({ "group": **group, "active": is_there })),
        Event::Direct(Direct::Mistimed { seconds }) => ("mistimed", json!({ "seconds": seconds })),
        Event::Audio { .. } | Event::Microphone(_) | Event::ServerLost | Event::Patches(_) => return None,
    })
}

fn floor_event(notice: &Notice, waited: Option<Duration>) -> (&'static str, Value) {
    match notice {
        Notice::Granted { limit } => {
            let limit = limit.map(|limit| limit.as_millis() as u64);
            let waited = waited.map(|waited| waited.as_micros() as f64 / 1000.0);
            ("floor_granted", json!({ "limit_ms": limit, "waited_ms": waited }))
        }
        Notice::Denied(cause) => ("floor_denied", json!({ "code": cause.0, "cause": cause.describe() })),
        Notice::Queued { position } => ("floor_queued", json!({ "position": position })),
        Notice::NoAnswer => ("floor_no_answer", json!({})),
        Notice::TimeWarning { left } => ("floor_time_warning", json!({ "left_ms": left.as_millis() as u64 })),
        Notice::Revoked(cause) => ("floor_revoked", json!({ "code": cause.0, "cause": cause.describe() })),
        Notice::Overridden => ("floor_overridden", json!({})),
        Notice::RevokeRefused => ("revoke_refused", json!({})),
        Notice::Taken(talker) => {
            let (latitude, longitude) = talker.location.map(|octets| Location::from_octets(octets).degrees()).unzip();
            ("floor_taken", json!({ "talker": person(talker), "latitude": latitude, "longitude": longitude }))
        }
        Notice::Idle => ("floor_idle", json!({})),
    }
}

fn call(details: &CallDetails) -> Value {
    json!({
        "group": *details.group,
        "group_alias": details.group_alias,
        "caller": person(&details.caller),
        "answered_by": details.answered_by,
        "invited": details.invited,
        "urgency": details.urgency.name(),
        "broadcast": details.broadcast,
        "tone": details.tone,
        "pre_established": details.pre_established,
        "end_to_end": details.end_to_end,
        "suite": details.suite.map(|suite| suite.name()),
    })
}

fn person(Talker { id, alias, organization, functional_alias, .. }: &Talker) -> Value {
    let names = json!({ "id": id.as_deref(), "alias": alias.as_deref(), "organization": organization.as_deref() });
    functional_alias.iter().fold(names, |names, role| merge(names, json!({ "functional_alias": **role })))
}

fn question(Inquiry { verb, subject, value, .. }: &Inquiry) -> Value {
    json!({ "name": verb.name(), "subject": subject, "value": value })
}

/// Every cell but a name is a number or a truth value.
fn row(Row(cells): &Row) -> Value {
    let typed = |name: &str, text: &str| {
        let value = text.parse::<Value>().ok().filter(|value| value.is_number() || value.is_boolean());
        value.filter(|_| name != "alias").unwrap_or_else(|| text.into())
    };
    cells.iter().map(|(name, text)| (printable(name), typed(name, text))).collect()
}

fn list(groups: &[Group]) -> Value {
    groups.iter().map(|group| &**group).collect()
}

fn merge(mut object: Value, more: Value) -> Value {
    if let (Value::Object(fields), Value::Object(more)) = (&mut object, more) {
        fields.extend(more);
    }
    object
}

/// A script may well print a name as it gets it.
fn clean(value: &mut Value) {
    match value {
        Value::String(text) => *text = printable(text),
        Value::Array(items) => items.iter_mut().for_each(clean),
        Value::Object(fields) => fields.values_mut().for_each(clean),
        Value::Null | Value::Bool(_) | Value::Number(_) => {}
    }
}
