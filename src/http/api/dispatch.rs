//! Locations, temporary groups, hazard zones, and a dispatcher's orders.

use axum::http::StatusCode;
use axum::response::IntoResponse;
use serde::Deserialize;
use serde_json::{Value, json};
use service::fleet::{OrganizationId, UserId};
use service::{Denial, Order, geography};
use sip::body::Fix;

use super::call::{Answer, Call, ok};
use super::live::USERS_AT_ONCE;
use crate::admin::Refusal;
use crate::admin::access::{owner_of, shown_as};

impl From<Denial> for Refusal {
    fn from(Denial { status, cause }: Denial) -> Self {
        let status = match status {
            400 => 422,
            486 => 409,
            status => status,
        };
        Self::new(status, cause)
    }
}

impl Call {
    fn manages_owner(&self, owner: &Option<OrganizationId>) -> bool {
        self.caller.manages(owner.as_ref().map_or("", OrganizationId::as_str))
    }
}

pub(super) async fn locations(call: Call) -> Answer {
    let (fleet, wanted, mut found) = (call.admin.fleet(), call.wanted()?, Vec::new());
    let rest = fleet.users[fleet.users.partition_point(|id, _| id.as_str() <= call.after())..].iter();
    let users =
        Vec::from_iter(rest.filter(|(_, user)| call.manages_owner(&user.organization)).map(|(id, _)| id.clone()));
    for users in users.chunks(USERS_AT_ONCE).map(<[UserId]>::to_vec) {
        let ask = move |service: &mut service::Service, now| {
            Vec::from_iter(users.iter().filter_map(|user| service.location_view(now, user)))
        };
        found.extend(call.admin.remote.ask(ask).await?.into_iter().map(|view| (view.user.to_string(), view)));
        if found.len() >= wanted {
            break;
        }
    }
    call.page(found)
}

pub(super) async fn location(call: Call) -> Answer {
    call.check_subject()?;
    let user = call.id.as_str().into();
    let view = call.admin.remote.ask(move |service, now| service.location_view(now, &user)).await?;
    ok(view.ok_or_else(|| Refusal::new(404, "the user's location is unknown or restricted"))?)
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Report {
    latitude: f64,
    longitude: f64,
    accuracy: Option<f64>,
    time: Option<jiff::Timestamp>,
}

pub(super) async fn set_location(call: Call) -> Answer {
    call.check_subject()?;
    let Report { latitude, longitude, accuracy, time } = call.json()?;
    let location = geography::location(latitude, longitude).map_err(|cause| Refusal::new(422, cause))?;
    if accuracy.is_some_and(|metres| metres < 0.0) {
        return Err(Refusal::new(422, "`accuracy` is in metres, and cannot be negative"));
    }
    let (user, fix) =
        (call.id.as_str().into(), Fix { location, accuracy: accuracy.map(|metres| metres.ceil() as u32), time });
    call.admin.remote.ask(move |service, now| service.set_location(now, &user, fix)).await??;
    Ok(StatusCode::NO_CONTENT.into_response())
}

pub(super) async fn regroups(call: Call) -> Answer {
    let views = call.admin.remote.ask(|service, _| service.regroup_views()).await?;
    call.page_of(
        views.into_iter().filter(|view| call.manages_owner(&view.organization)).map(|view| (view.id.to_string(), view)),
    )
}

pub(super) async fn hazards(call: Call) -> Answer {
    let (zones, fleet) = (call.admin.remote.ask(|service, _| service.hazard_views()).await?, call.admin.fleet());
    call.page_of(zones.into_iter().filter(|zone| call.manages_owner(&zone.organization)).map(|zone| {
let by = zone.marked_by.map(|user| shown_as(&fleet, &user));
let view = json!({ "id": zone.id, "name": zone.name, "groups": zone.hazard_for, "alerts": zone.alerts, "by": by, "area": zone.shape });
(zone.id.to_string(), view)
}))
}

/// The token gives it for a user, whose rights decide. Nothing happens unless the audit log has taken it.
pub(super) async fn order(call: Call) -> Answer {
    let mut fields: serde_json::Map<String, Value> = call.json()?;
    let by = fields.remove("by").and_then(|by| by.as_str().map(UserId::from));
    let fleet = call.admin.fleet();
    let by = by.filter(|by| fleet.users.contains_key(by) && call.caller.manages(owner_of(&fleet, by.as_str())));
    let by = by.ok_or_else(|| Refusal::new(422, "`by` must be a user who exists, and whom this token manages"))?;
    fields.get_mut("area").into_iter().filter(|area| area.is_object()).for_each(|area| *area = area.to_string().into());
    let order: Order = serde_json::from_value(fields.into()).map_err(|error| Refusal::new(422, error.to_string()))?;
    call.admin.store.audit(&call.caller.act("order.give", &format!("users/{by}"), json!(order))).await?;
    let id = call.admin.remote.ask(move |service, now| service.dispatch(now, &by, order)).await??;
    call.admin.save().await?;
    ok(json!({ "id": id }))
}
