//! Signing in and out: as a user, with an administrator's token, or by the demo's link.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use axum::Extension;
use axum::body::Body;
use axum::extract::State;
use axum::http::{HeaderMap, Method, StatusCode, header};
use axum::response::{IntoResponse, Response};
use serde::Deserialize;
use serde_json::json;
use service::Rejection;
use service::fleet::AlertStyle;
use tokio::time::timeout;
use tracing::info;

use super::{Console, cookie};
use crate::admin::{Refusal, Right, Visitor};
use crate::http::Peer;
use crate::http::api::{Answer, finish, ok};
use crate::store::{Session, sha256};

const MAX_BODY: usize = 4096;
const BODY_TIME: Duration = Duration::from_secs(10);

#[derive(Deserialize)]
#[serde(untagged, deny_unknown_fields)]
enum Credentials {
    User { user: String, password: String },
    Token { token: String },
    Link { key: String },
}

pub(super) async fn show(State(console): State<Arc<Console>>, headers: HeaderMap) -> Response {
    let admin = &console.admin;
    finish(cookie::visitor(admin, &Method::GET, &headers).and_then(|visitor| {
        visitor.iter().for_each(|visitor| admin.renew_session(&visitor.session.hash));
        describe(&console, visitor)
    }))
}

pub(super) async fn open(
    State(console): State<Arc<Console>>,
    Extension(Peer(peer)): Extension<Peer>,
    headers: HeaderMap,
    body: Body,
) -> Response {
    finish(console.sign_in(peer, &headers, body).await)
}

pub(super) async fn end(State(console): State<Arc<Console>>, headers: HeaderMap) -> Response {
    let end = async {
        cookie::check_site(&Method::DELETE, &headers)?;
        if let Some(visitor) = cookie::visitor(&console.admin, &Method::DELETE, &headers)? {
            console.admin.end_session(&visitor.session.hash).await;
        }
        Ok((StatusCode::NO_CONTENT, [(header::SET_COOKIE, cookie::set(&headers, ""))]).into_response())
    };
    finish(end.await)
}

pub(super) async fn drop_token(State(console): State<Arc<Console>>, headers: HeaderMap) -> Response {
    finish(cookie::visitor(&console.admin, &Method::DELETE, &headers).map(|visitor| {
        visitor.iter().for_each(|visitor| console.admin.set_session_token(&visitor.session.hash, String::new()));
        StatusCode::NO_CONTENT.into_response()
    }))
}

impl Console {
    async fn sign_in(&self, peer: SocketAddr, headers: &HeaderMap, body: Body) -> Answer {
        cookie::check_site(&Method::POST, headers)?;
        let body = timeout(BODY_TIME, axum::body::to_bytes(body, MAX_BODY)).await.ok().and_then(Result::ok);
        let credentials = body.and_then(|body| serde_json::from_slice(&body).ok());
        let credentials =
            credentials.ok_or_else(|| Refusal::new(400, "send `user` and `password`, or `token`, as JSON"))?;
        let (admin, before) = (&self.admin, cookie::visitor(&self.admin, &Method::POST, headers)?);
        let session = match credentials {
            Credentials::User { user, password } => {
                // Read first, so that a password that changes meanwhile ends the session.
                let fingerprint = admin.fleet().users.get(&*user).map(|user| user.password.fingerprint());
                let name = user.clone();
                let verdict = admin.remote.ask(move |service, now| service.check_password(now, &name, &password, peer));
                verdict.await?.map_err(|rejection| refusal(rejection, "the user or the password is wrong"))?;
                info!(user, from = %peer, "signed in at the console");
                Session { user, password: fingerprint.unwrap_or_default(), ..Session::default() }
            }
            Credentials::Token { token } => {
                let caller = admin.authenticate(token.trim());
                self.count_attempt("(token)", caller.is_some(), peer, "there is no such token").await?;
                let token = caller.map(|caller| caller.token).ok_or_else(Refusal::not_found)?;
                info!(token = token.id, from = %peer, "signed in at the console");
                // A dispatcher's desk goes on under the same session.
                if let Some(Visitor { session, user: Some(_), .. }) = &before {
                    admin.set_session_token(&session.hash, token.hash);
                    return describe(self, admin.visitor(&session.hash));
                }
                Session { token: token.hash, ..Session::default() }
            }
            Credentials::Link { key } => {
                let is_it = |link: &&super::Link| sha256(link.key.as_bytes()) == sha256(key.as_bytes());
                let link = self.link.as_ref().filter(is_it).filter(|_| peer.ip().is_loopback());
                self.count_attempt("(link)", link.is_some(), peer, "this link is not of the demo that runs now")
                    .await?;
                link.ok_or_else(Refusal::not_found)?.session.clone()
            }
        };
        let value =
            admin.open_session(Session { hash: before.map(|it| it.session.hash).unwrap_or_default(), ..session });
        let description = describe(self, admin.visitor(&sha256(value.as_bytes())))?;
        Ok(([(header::SET_COOKIE, cookie::set(headers, &value))], description).into_response())
    }

    async fn count_attempt(
        &self,
        name: &'static str,
        is_right: bool,
        peer: SocketAddr,
        wrong: &str,
    ) -> Result<(), Refusal> {
        let verdict = self.admin.remote.ask(move |service, now| service.count_attempt(now, name, is_right, peer));
        verdict.await?.map_err(|rejection| refusal(rejection, wrong))
    }
}

pub(in crate::http) fn refusal(rejection: Rejection, wrong: &str) -> Refusal {
    match rejection {
        Rejection::Wrong => Refusal::new(401, wrong),
        Rejection::Braked(wait) => Refusal::new(429, format!("too many wrong tries; wait {} s", wait.as_secs() + 1)),
        Rejection::Restrained(restraint) => Refusal::new(403, format!("the user is {}", restraint.name())),
        Rejection::NoRegistrar => Refusal::new(403, "this server takes no passwords, since its registrar is off"),
    }
}

fn describe(Console { admin, tiles, .. }: &Console, visitor: Option<Visitor>) -> Answer {
    let (fleet, (user, token)) = (admin.fleet(), visitor.map(|it| (it.user, it.token)).unwrap_or_default());
    let user = user.and_then(|id| Some((fleet.users.get(&id)?, id))).map(|(user, id)| {
        json!({
            "id": id,
            "name": user.alias.as_deref().unwrap_or(id.as_str()),
            "organization": user.organization.as_ref().map(|id| &fleet.organizations[id].name),
            "rights": fleet.rights(&id, None),
            "hears_alerts": user.alert_styles.first() == Some(&AlertStyle::Audible),
            "has_history": fleet.history_of(&id).next().is_some(),
        })
    });
    let token = token.map(|caller| {
        let rights = Vec::from_iter(Right::NAMES.into_iter().filter(|right| caller.has(right)));
        json!({ "id": caller.token.id, "rights": rights, "is_system": caller.scope().is_none() })
    });
    let (build, providers) = (super::page::BUILD, super::provider::list(admin));
    ok(
        json!({ "domain": admin.domain, "build": build, "user": user, "token": token, "tiles": tiles, "providers": providers }),
    )
}
