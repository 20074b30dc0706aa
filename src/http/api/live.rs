//! The live service: calls, alerts, radios, attributes and traces.

use std::time::{Duration, Instant};

use axum::http::StatusCode;
use axum::response::IntoResponse;
use serde::Deserialize;
use serde_json::json;
use service::fleet::{GroupId, UserId};
use service::{AlertView, Attributes, CallView, EmergencyView};

use super::call::{Answer, Call, ok};
use crate::admin::Refusal;
use crate::admin::access::{owner_of, owner_of_call, shown_as};
use crate::config::entries::Kind;

const MAX_AREA: usize = 64;
/// So that the control thread is never held up for long.
pub(super) const USERS_AT_ONCE: usize = 512;
const MAX_TRACES: usize = 100;
const TRACE_SECONDS: std::ops::RangeInclusive<u64> = 1..=86_400;

impl Call {
    pub(super) fn manages(&self, id: &str) -> bool {
        self.caller.manages(owner_of(&self.admin.fleet(), id))
    }

    /// The user or group in the path must exist, and be the caller's.
    pub(super) fn check_subject(&self) -> Result<(), Refusal> {
        let (fleet, id) = (self.admin.fleet(), self.id.as_str());
        let exists =
            if self.kind == Kind::Group { fleet.groups.contains_key(id) } else { fleet.users.contains_key(id) };
        if exists && self.manages(id) { Ok(()) } else { Err(Refusal::not_found()) }
    }

    /// A private call shows to the organization of each party.
    async fn calls(&self) -> Result<Vec<CallView>, Refusal> {
        let mut calls = self.admin.calls().await?;
        calls.retain(|call| {
            self.caller.manages(call.organization.as_ref().map_or("", |id| id.as_str()))
                || call.group.is_none() && call.participants.iter().any(|user| self.manages(user.as_str()))
        });
        let fleet = self.admin.fleet();
        for CallView { caller, talkers, participants, .. } in &mut calls {
            [caller].into_iter().chain(talkers).chain(participants).for_each(|user| *user = shown_as(&fleet, user));
        }
        Ok(calls)
    }

    async fn alarms(&self) -> Result<(Vec<AlertView>, Vec<EmergencyView>), Refusal> {
        let all = |service: &mut service::Service, _| {
            (Vec::from_iter(service.alert_views()), Vec::from_iter(service.emergency_views()))
        };
        let ((mut alerts, mut emergencies), fleet) = (self.admin.remote.ask(all).await?, self.admin.fleet());
        let shows = |group: &GroupId, user: &UserId| {
            self.caller.manages(owner_of_call(&fleet, Some(group.as_str()), user.as_str()))
        };
        alerts.retain(|alert| shows(&alert.group, &alert.user));
        emergencies.retain(|emergency| emergency.declared_by.iter().any(|user| shows(&emergency.group, user)));
        emergencies.iter_mut().flat_map(|it| &mut it.declared_by).for_each(|user| *user = shown_as(&fleet, user));
        Ok((alerts, emergencies))
    }
}

pub(super) async fn status(call: Call) -> Answer {
    let (calls, (alerts, emergencies)) = (call.calls().await?, call.alarms().await?);
    let (admin, fleet, is_system) = (&call.admin, call.admin.fleet(), call.caller.scope().is_none());
    let (radios, cluster) =
        admin.remote.ask(|service, now| (service.gauges().radios, service.cluster_view(now))).await?;
    let file = if is_system && admin.metrics.is_storage_up() { admin.store.file_state().await.ok() } else { None };
    let owns = |owner: &Option<service::fleet::OrganizationId>| {
        call.caller.manages(owner.as_ref().map_or("", |id| id.as_str()))
    };
    ok(json!({
        "version": env!("CARGO_PKG_VERSION"),
        "domain": admin.domain,
        "ready": admin.metrics.is_ready(),
        "uptime_seconds": admin.started.elapsed().as_secs(),
        "storage": admin.store.engine(),
        "storage_up": admin.metrics.is_storage_up(),
        "users": fleet.users.values().filter(|user| owns(&user.organization)).count(),
        "groups": fleet.groups.fixed.values().filter(|group| owns(&group.organization)).count(),
        "radios": is_system.then_some(radios),
        "calls": calls.len(),
        "talkers": calls.iter().map(|call| call.talkers.len()).sum::<usize>(),
        "alerts": alerts.len(),
        "emergencies": emergencies.len(),
        "conflicts": file.map(|file| file.conflicts),
        "cluster": cluster.filter(|_| is_system),
        "peers": is_system.then(|| admin.metrics.peers.views()),
    }))
}

pub(super) async fn calls(call: Call) -> Answer {
    call.page_of(call.calls().await?.into_iter().map(|view| (view.id.clone(), view)))
}

pub(super) async fn call(call: Call) -> Answer {
    ok(call.calls().await?.into_iter().find(|view| view.id == call.id).ok_or_else(Refusal::not_found)?)
}

pub(super) async fn talkers(call: Call) -> Answer {
    let calls = call.calls().await?;
    let talker = |CallView { id, group, urgency, .. }: &CallView, user| {
        (format!("{id}:{user}"), json!({ "call": id, "group": group, "user": user, "urgency": urgency }))
    };
    call.page_of(calls.iter().flat_map(|view| view.talkers.iter().map(move |user| talker(view, user))))
}

pub(super) async fn alerts(call: Call) -> Answer {
    call.page_of(call.alarms().await?.0.into_iter().map(|alert| (format!("{}:{}", alert.group, alert.user), alert)))
}

pub(super) async fn emergencies(call: Call) -> Answer {
    call.page_of(call.alarms().await?.1.into_iter().map(|emergency| (emergency.group.to_string(), emergency)))
}

/// A cursor is a user, and how many of that user's radios have been listed.
pub(super) async fn sign_ins(call: Call) -> Answer {
    let (fleet, wanted, mut found) = (call.admin.fleet(), call.wanted()?, Vec::new());
    let (first, listed) =
        call.after().split_once(':').map_or(("", 0), |(user, count)| (user, count.parse().unwrap_or(0)));
    let is_wanted = |id: &&UserId| {
        call.text("user").is_none_or(|user| user == id.as_str()) && call.caller.manages(owner_of(&fleet, id.as_str()))
    };
    let users = Vec::from_iter(
        fleet.users[fleet.users.partition_point(|id, _| id.as_str() < first)..]
            .iter()
            .map(|(id, _)| id)
            .filter(is_wanted)
            .cloned(),
    );
    for users in users.chunks(USERS_AT_ONCE).map(<[UserId]>::to_vec) {
        let ask = move |service: &mut service::Service, now| {
            Vec::from_iter(users.iter().flat_map(|user| service.sign_in_views(now, user).into_iter().zip(1..)))
        };
        let views = call
            .admin
            .remote
            .ask(ask)
            .await?
            .into_iter()
            .filter(|(view, place)| view.user.as_str() != first || *place > listed);
        found.extend(views.map(|(view, place): (_, usize)| (format!("{}:{place}", view.user), view)));
        if found.len() >= wanted {
            break;
        }
    }
    call.page(found)
}

pub(super) async fn attributes(call: Call) -> Answer {
    call.check_subject()?;
    let id = call.id.clone();
    ok(call.admin.remote.ask(move |service, _| service.attributes(&id)).await?.ok_or_else(Refusal::not_found)?)
}

pub(super) async fn set_attributes(call: Call) -> Answer {
    call.check_subject()?;
    if call.json::<serde_json::Value>()?.get("incident").is_some_and(|it| it.as_u64().is_none_or(|points| points > 255))
    {
        return Err(Refusal::new(422, "`incident` must be a whole number from 0 to 255"));
    }
    let wanted: Attributes = call.json()?;
    if call.kind == Kind::Group && (wanted.on_duty.is_some() || wanted.area.is_some()) {
        return Err(Refusal::new(422, "a group has only `incident`"));
    }
    if wanted.area.as_ref().is_some_and(|area| area.len() > MAX_AREA || area.contains(char::is_control)) {
        return Err(Refusal::new(422, "`area` must be up to 64 bytes, on one line"));
    }
    let subject = format!("{}/{}", call.kind.plural(), call.id);
    call.admin.store.audit(&call.caller.act("attributes.set", &subject, json!(wanted))).await?;
    let (id, by) = (call.id.clone(), format!("token:{}", call.caller.token.id));
    call.admin.remote.ask(move |service, now| service.set_attributes(now, &id, wanted, &by)).await?;
    call.admin.save().await?;
    attributes(call).await
}

pub(super) async fn traces(call: Call) -> Answer {
    let (traces, now) = (call.admin.remote.traces(|traces| traces.clone()).await?, Instant::now());
    let running = traces.into_iter().filter(|(user, until)| now < *until && call.manages(user));
    call.page_of(
        running.map(|(user, until)| (user.clone(), json!({ "user": user, "seconds": (until - now).as_secs() }))),
    )
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Trace {
    seconds: Option<u64>,
}

pub(super) async fn trace(call: Call) -> Answer {
    call.check_subject()?;
    let seconds = if call.body.is_empty() { None } else { call.json::<Trace>()?.seconds }.unwrap_or(600);
    if !TRACE_SECONDS.contains(&seconds) {
        return Err(Refusal::new(422, "`seconds` must be from 1 to 86400"));
    }
    let user = call.id.clone();
    if call.admin.remote.traces(move |traces| traces.len() >= MAX_TRACES && !traces.contains_key(&user)).await? {
        return Err(Refusal::new(409, format!("{MAX_TRACES} users are traced already")));
    }
    call.admin
        .store
        .audit(&call.caller.act("trace.start", &format!("users/{}", call.id), json!({ "seconds": seconds })))
        .await?;
    let (user, until) = (call.id.clone(), Instant::now() + Duration::from_secs(seconds));
    call.admin.remote.traces(move |traces| traces.insert(user, until)).await?;
    ok(json!({ "user": call.id, "seconds": seconds }))
}

pub(super) async fn end_trace(call: Call) -> Answer {
    call.check_subject()?;
    call.admin.store.audit(&call.caller.act("trace.end", &format!("users/{}", call.id), json!({}))).await?;
    let user = call.id.clone();
    call.admin.remote.traces(move |traces| traces.remove(&user)).await?;
    Ok(StatusCode::NO_CONTENT.into_response())
}
