//! `/li/v1`. To all but the holder of its own token, it looks like a path that is not there.

use std::sync::Arc;

use axum::extract::{Request, State};
use axum::http::{Method, StatusCode};
use axum::response::{IntoResponse, Response};
use axum::{Extension, Router};
use jiff::Timestamp;

use super::api::{Answer, finish, ok};
use super::{Peer, bearer, small_body};
use crate::admin::{Admin, Refusal};
use crate::interception::{Entry, Interception, Warrant};

pub(crate) fn router(admin: Arc<Admin>) -> Router {
    Router::new().fallback(guard).with_state(admin)
}

async fn guard(State(admin): State<Arc<Admin>>, Extension(Peer(peer)): Extension<Peer>, request: Request) -> Response {
    let is_admitted = |it: &&Interception| bearer(request.headers()).is_some_and(|token| it.admits(token));
    match admin.interception.as_deref().filter(is_admitted) {
        Some(interception) => finish(serve(&admin, interception, peer.ip().to_string(), request).await),
        None => StatusCode::NOT_FOUND.into_response(),
    }
}

async fn serve(admin: &Admin, interception: &Interception, from: String, request: Request) -> Answer {
    let (head, body) = request.into_parts();
    let path = head.uri.path().strip_prefix("/li/v1/").unwrap_or_default();
    let (action, user, warrant) = match (&head.method, path.strip_prefix("targets/")) {
        (&Method::GET, None) if path == "targets" => return ok(interception.status()),
        (&Method::GET, None) if path == "audit" => return ok(interception.entries().await),
        (&Method::PUT, Some(user)) if admin.fleet().users.contains_key(user) => {
            let warrant: Warrant = serde_json::from_slice(&small_body(body).await?)
                .map_err(|error| Refusal::new(422, error.to_string()))?;
            if warrant.until <= Timestamp::now() || !(1..=128).contains(&warrant.reference.len()) {
                return Err(Refusal::new(
                    422,
                    "`until` must be in the future, and `reference` have 1 to 128 characters",
                ));
            }
            ("start", user, Some(warrant))
        }
        (&Method::DELETE, Some(user)) if !interception.status()["targets"][user].is_null() => ("stop", user, None),
        _ => return Err(Refusal::not_found()),
    };
    interception
        .act(&admin.remote, Entry { time: Timestamp::now(), action: action.into(), from, user: user.into(), warrant })
        .await?;
    Ok(StatusCode::NO_CONTENT.into_response())
}
