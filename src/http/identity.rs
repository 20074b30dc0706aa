//! The identity server: OpenID Connect's code flow with PKCE (TS 24.482 §6.3; TS 33.180 annex B).

use std::collections::HashMap;
use std::sync::Arc;

use axum::body::Body;
use axum::extract::{RawQuery, State};
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Extension, Router};
use base64::prelude::*;
use serde_json::json;
use service::TokenScope;

use super::api::{Answer, finish, ok};
use super::console::refusal;
use super::{Peer, bearer, small_body};
use crate::admin::{Admin, Refusal};
use crate::net::web::form;
use crate::sign_on::authority::{Bearer, SCOPES};
use crate::sign_on::grants::Code;
use crate::sign_on::{Grant, SignOn};

const MAX_VALUE: usize = 2048;
const POLICY: &str = "default-src 'none'; style-src 'unsafe-inline'; frame-ancestors 'none'; base-uri 'none'";

pub(super) type Context = State<(Arc<Admin>, Arc<SignOn>)>;
pub(super) struct Fields(HashMap<String, String>);

pub(crate) fn router(admin: Arc<Admin>, sign_on: Arc<SignOn>) -> Router {
    Router::new()
        .route("/.well-known/openid-configuration", get(discovery))
        .route("/idms/jwks", get(async |State((_, sign_on)): Context| finish(ok(sign_on.authority.signers.key_set()))))
        .route("/idms/authorize", get(authorize).post(authorize))
        .route("/idms/token", post(token))
        .route("/idms/userinfo", get(user_info).post(user_info))
        .with_state((admin, sign_on))
}

impl Fields {
    /// RFC 6749 §3.1: none may be there twice.
    pub(super) fn read(sources: &[&[u8]]) -> Result<Self, Refusal> {
        let mut fields = HashMap::new();
        for (name, value) in sources.iter().flat_map(|source| form_urlencoded::parse(source).into_owned()) {
            if value.len() > MAX_VALUE || fields.insert(name, value.clone()).is_some_and(|before| before != value) {
                return Err(Refusal::new(400, "a parameter is too long, or is there twice"));
            }
        }
        Ok(Self(fields))
    }

    /// Empty if it is absent.
    pub(super) fn get(&self, name: &str) -> &str {
        self.0.get(name).map_or("", String::as_str)
    }
}

/// The statuses are those of TS 24.482 annex A.2.3.
pub(super) fn admit(
    admin: &Admin,
    sign_on: &SignOn,
    headers: &HeaderMap,
    scope: Option<TokenScope>,
) -> Result<Bearer, Refusal> {
    let token = bearer(headers)
        .ok_or_else(|| Refusal::new(403, "this needs an access token, as `Authorization: Bearer TOKEN`"))?;
    let bearer = sign_on
        .authority
        .check(&admin.fleet(), token)
        .map_err(|cause| Refusal::new(401, format!("invalid_token: {cause}")))?;
    scope
        .map_or(Ok(()), |scope| bearer.has(scope))
        .map_err(|cause| Refusal::new(403, format!("insufficient_scope: {cause}")))?;
    Ok(bearer)
}

async fn discovery(State((_, sign_on)): Context) -> Response {
    let url = sign_on.authority.url();
    finish(ok(json!({
        "issuer": url, "authorization_endpoint": format!("{url}/idms/authorize"), "token_endpoint": format!("{url}/idms/token"),
        "userinfo_endpoint": format!("{url}/idms/userinfo"), "jwks_uri": format!("{url}/idms/jwks"),
        "scopes_supported": ([&["openid"], SCOPES.as_flattened()].concat()), "response_types_supported": ["code"],
        "grant_types_supported": ["authorization_code", "refresh_token"], "subject_types_supported": ["public"],
        "id_token_signing_alg_values_supported": ["RS256"], "token_endpoint_auth_methods_supported": ["none"],
        "code_challenge_methods_supported": ["S256"], "acr_values_supported": ["3gpp:acr:password"],
        "claims_supported": ["sub", "mcptt_id"], "authorization_response_iss_parameter_supported": true,
    })))
}

async fn authorize(
    State((admin, sign_on)): Context,
    Extension(Peer(peer)): Extension<Peer>,
    RawQuery(query): RawQuery,
    body: Body,
) -> Response {
    let serve = async {
        let (body, query, authority) = (small_body(body).await?, query.unwrap_or_default(), &sign_on.authority);
        let (fields, login) = (Fields::read(&[query.as_bytes(), &body])?, Fields::read(&[&body])?);
        let (client, redirect) = (fields.get("client_id"), fields.get("redirect_uri"));
        let known =
            authority.config.clients.get(client).ok_or_else(|| Refusal::new(400, "the client is not registered"))?;
        if !known.iter().any(|uri| uri == redirect) {
            return Err(Refusal::new(400, "the redirect URI is not registered for this client"));
        }
        let send_back = |outcome: &[(&str, &str)]| {
            let pairs = [outcome, &[("state", fields.get("state")), ("iss", authority.url())]].concat();
            let location = format!("{redirect}{}{}", if redirect.contains('?') { '&' } else { '?' }, form(&pairs));
            Ok((StatusCode::FOUND, [(header::LOCATION, location)]).into_response())
        };
        if let Some((error, cause)) = objection(&fields) {
            return send_back(&[("error", error), ("error_description", cause)]);
        }
        let (name, password) = (login.get("username").trim(), login.get("password").to_owned());
        if name.is_empty() {
            return page(&fields, StatusCode::OK, "");
        }
        let name = name.strip_prefix("sip:").unwrap_or(name);
        let user = name.strip_suffix(&format!("@{}", admin.domain)).unwrap_or(name).to_owned();
        // Read first, so that a password that changes meanwhile voids the code.
        let (standing, name) = (authority.standing(&admin.fleet(), &user).unwrap_or_default(), user.clone());
        if let Err(rejection) =
            admin.remote.ask(move |service, now| service.check_login(now, &name, &password, peer)).await?
        {
            let Refusal::Status(status, cause) = refusal(rejection, "the user or the password is wrong") else {
                return Err(Refusal::not_found());
            };
            return page(&fields, StatusCode::from_u16(status).unwrap_or_default(), &cause);
        }
        // MCOP asks for those of video and data too.
        let granted =
            fields.get("scope").split(' ').filter(|scope| *scope == "openid" || SCOPES.as_flattened().contains(scope));
        let grant = Grant {
            user,
            client: client.into(),
            scope: Vec::from_iter(granted).join(" "),
            standing,
            ..Grant::default()
        };
        let (challenge, nonce) = (fields.get("code_challenge").into(), fields.0.get("nonce").cloned());
        send_back(&[(
            "code",
            &sign_on.grants.make_code(Code { grant, redirect: redirect.into(), challenge, nonce }).await,
        )])
    };
    finish(serve.await)
}

fn objection(fields: &Fields) -> Option<(&'static str, &'static str)> {
    Some(match () {
        () if fields.get("response_type") != "code" => ("unsupported_response_type", "response_type must be code"),
        () if !fields.get("scope").split(' ').any(|scope| scope == "openid") => {
            ("invalid_scope", "scope must have openid")
        }
        () if fields.get("code_challenge_method") != "S256" || fields.get("code_challenge").len() != 43 => {
            ("invalid_request", "PKCE with S256 is required")
        }
        () if fields.get("prompt") == "none" => ("login_required", "every sign-in asks for the password"),
        () => return None,
    })
}

fn page(fields: &Fields, status: StatusCode, problem: &str) -> Answer {
    let escape = |text: &str| text.replace('&', "&amp;").replace('<', "&lt;").replace('"', "&quot;");
    let kept = [
        "response_type",
        "client_id",
        "redirect_uri",
        "scope",
        "state",
        "nonce",
        "code_challenge",
        "code_challenge_method",
    ];
    let input =
        |name| Some(format!("<input type=\"hidden\" name=\"{name}\" value=\"{}\">", escape(fields.0.get(name)?)));
    let html = include_str!("login.html")
        .replace("<!-- problem -->", &escape(problem))
        .replace("<!-- request -->", &String::from_iter(kept.into_iter().filter_map(input)));
    let headers = [
        (header::CONTENT_TYPE, "text/html; charset=utf-8"),
        (header::CONTENT_SECURITY_POLICY, POLICY),
        (header::REFERRER_POLICY, "no-referrer"),
    ];
    Ok((status, headers, html).into_response())
}

async fn token(State((admin, sign_on)): Context, headers: HeaderMap, body: Body) -> Response {
    let mut error = "invalid_request";
    let outcome = async {
        let (fields, fleet, authority) =
            (Fields::read(&[&small_body(body).await?])?, admin.fleet(), &sign_on.authority);
        // Clients have no secret here, and some send their ID only with one.
        let basic = || {
            String::from_utf8(
                BASE64_STANDARD
                    .decode(headers.get(header::AUTHORIZATION)?.to_str().ok()?.strip_prefix("Basic ")?)
                    .ok()?,
            )
            .ok()
        };
        let basic = basic().unwrap_or_default();
        let client = fields.0.get("client_id").map_or(basic.split(':').next().unwrap_or_default(), String::as_str);
        error = "invalid_grant";
        match fields.get("grant_type") {
            "authorization_code" => {
                sign_on
                    .grants
                    .redeem(
                        authority,
                        &fleet,
                        [fields.get("code"), client, fields.get("redirect_uri"), fields.get("code_verifier")],
                    )
                    .await
            }
            "refresh_token" => sign_on.grants.refresh(authority, &fleet, fields.get("refresh_token"), client).await,
            _ => {
                error = "unsupported_grant_type";
                Err(Refusal::new(400, "grant_type must be authorization_code or refresh_token"))
            }
        }
    };
    finish(match outcome.await {
        Err(Refusal::Status(_, cause)) => ok(json!({ "error": error, "error_description": cause }))
            .map(|it| (StatusCode::BAD_REQUEST, it).into_response()),
        outcome => outcome.and_then(ok),
    })
}

/// A key server checks its tokens here.
async fn user_info(State((admin, sign_on)): Context, headers: HeaderMap) -> Response {
    let describe = |Bearer { user, scopes }| {
        ok(json!({ "sub": user, "mcptt_id": sign_on.authority.uri(&user), "scope": scopes.join(" ") }))
    };
    finish(admit(&admin, &sign_on, &headers, None).and_then(describe))
}
