//! `/api/v1`. The router and the OpenAPI document are both made from one table, and every route passes one guard.

mod bulk;
mod call;
mod captures;
mod cluster;
mod dispatch;
mod entries;
mod events;
mod keys;
mod live;
mod openapi;
mod records;
mod routes;
mod schedule;
mod schemas;
mod tokens;

use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::extract::{FromRequestParts, RawPathParams, Request};
use axum::http::{HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::{MethodFilter, any, get, on};
use serde_json::json;
use tokio::sync::Semaphore;
use tokio::time::timeout;

use super::console::cookie;
use crate::admin::{Admin, Refusal};
use call::Call;
pub(crate) use call::{Answer, ok};
use routes::Route;

pub(crate) const PREFIX: &str = "/api/v1/";
/// A larger body, and the making of a WAV, waits for one of a few turns.
const SMALL_BODY: usize = 1 << 20;
static HEAVY_WORK: Semaphore = Semaphore::const_new(2);
const BODY_TIME: Duration = Duration::from_secs(60);
const ANSWER_TIME: Duration = Duration::from_secs(300);

pub(crate) fn router(admin: Arc<Admin>) -> Router {
    let routes = routes::all();
    let description = openapi::describe(&routes).to_string();
    let mut router =
        Router::new().route("/api/v1/openapi.json", get(([(header::CONTENT_TYPE, "application/json")], description)));
    for route in routes.into_iter().map(Arc::new) {
        let (admin, path) = (admin.clone(), format!("{PREFIX}{}", route.path));
        let method = MethodFilter::try_from(route.method.clone()).expect("the table has only common methods");
        router = router.route(&path, on(method, |request| async { finish(guard(admin, route, request).await) }));
    }
    let refuse = |status, cause| move || async move { finish(Err(Refusal::new(status, cause))) };
    router
        .route("/api/{*rest}", any(refuse(404, "there is no such route; /api/v1/openapi.json lists them")))
        .method_not_allowed_fallback(refuse(405, "this route does not take this method"))
}

/// In place of the API, where tokens would travel in the clear.
pub(crate) fn closed() -> Router {
    let cause = "the API needs TLS beyond loopback; set `certificate` and `key` in [http]";
    Router::new().route("/api/{*rest}", any(move || async move { finish(Err(Refusal::new(403, cause))) }))
}

async fn guard(admin: Arc<Admin>, route: Arc<Route>, request: Request) -> Answer {
    let (mut head, body) = request.into_parts();
    let caller = match super::bearer(&head.headers) {
        Some(secret) => admin.authenticate(secret),
        None => cookie::visitor(&admin, &head.method, &head.headers)?.and_then(|it| admin.caller_for(it, route.right)),
    };
    let Some(caller) = caller else {
        admin.metrics.count_api_refusal();
        let cause = match super::bearer(&head.headers) {
            Some(_) => "this is no valid token; the server takes TALKBURST_ADMIN_TOKEN when it starts",
            None => "this needs a valid token, as `Authorization: Bearer TOKEN`",
        };
        return Err(Refusal::new(401, cause));
    };
    if !caller.has(route.right.name()) {
        let cause = match caller.listener {
            Some(_) => format!("this needs a token with the right {}", route.right.name()),
            None => format!("this token lacks the right {}", route.right.name()),
        };
        return Err(Refusal::new(403, cause));
    }
    let query = call::read_query(head.uri.query().unwrap_or_default(), route.query)?;
    let params = RawPathParams::from_request_parts(&mut head, &()).await.map_err(|_| Refusal::not_found())?;
    let id = params.iter().next().map(|(_, id)| id.to_owned()).unwrap_or_default();
    if id.contains(char::is_control) {
        return Err(Refusal::not_found());
    }
    let turn = if route.max_body > SMALL_BODY { HEAVY_WORK.acquire().await.ok() } else { None };
    let body = timeout(BODY_TIME, axum::body::to_bytes(body, route.max_body)).await;
    let body = body.map_err(|_| Refusal::new(408, "the body came too slowly"))?;
    let body =
        body.map_err(|_| Refusal::new(413, format!("the body is cut short, or over {} MiB", route.max_body >> 20)))?;
    let work = (route.handler)(Call { admin, caller, kind: route.kind, id, query, headers: head.headers, body });
    // As a task of its own, a change is not left half made when its client hangs up.
    let task = tokio::spawn(async move {
        let _turn = turn;
        timeout(ANSWER_TIME, work).await
    });
    task.await.map_err(anyhow::Error::from)?.map_err(anyhow::Error::from)?
}

/// An error is a problem document (RFC 9457).
pub(crate) fn finish(answer: Answer) -> Response {
    let mut response = answer.unwrap_or_else(|refusal| {
        let (status, detail, faults) = match refusal {
            Refusal::Status(status, detail) => (status, detail, None),
            Refusal::Invalid(faults) => {
                let more = if faults.len() > 1 { format!(" (and {} more)", faults.len() - 1) } else { String::new() };
                (422, format!("nothing was changed: {}{more}", faults.first().map(ToString::to_string).unwrap_or_default()), Some(faults))
            }
            Refusal::Unavailable(error) => {
                tracing::error!("an API request failed: {error:#}");
                let cause = match error.chain().any(|cause| cause.is::<sqlx::Error>()) {
                    true => "the database has failed or cannot be reached, and calls go on; the log says more",
                    false => "storage or the key server has failed, or the server is stopping; its log says more",
                };
                (503, cause.into(), None)
            }
        };
        let status = StatusCode::from_u16(status).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR);
        let mut problem = json!({ "type": "about:blank", "title": status.canonical_reason(), "status": status.as_u16(), "detail": detail });
        faults.into_iter().for_each(|faults| problem["errors"] = json!(faults));
        (status, [(header::CONTENT_TYPE, "application/problem+json")], format!("{problem}\n")).into_response()
    });
    let challenge = (response.status() == StatusCode::UNAUTHORIZED).then_some((header::WWW_AUTHENTICATE, "Bearer"));
    for (name, value) in
        [(header::CACHE_CONTROL, "no-store"), (header::X_CONTENT_TYPE_OPTIONS, "nosniff")].into_iter().chain(challenge)
    {
        response.headers_mut().insert(name, HeaderValue::from_static(value));
    }
    response
}
