//! Signing in to the console at an organization's own OpenID provider, by the code flow with PKCE.

use std::sync::Arc;

use anyhow::Context;
use axum::extract::{RawQuery, State};
use axum::http::{HeaderMap, HeaderValue, Method, StatusCode, header};
use axum::response::{IntoResponse, Response};
use serde_json::{Value, json};
use tracing::{info, warn};

use super::{Console, cookie};
use crate::admin::{Admin, Refusal};
use crate::http::api::finish;
use crate::http::identity::Fields;
use crate::net::web::{FORM, form};
use crate::sign_on::Authority;
use crate::sign_on::grants::{challenge, secret};
use crate::sign_on::provider::{Endpoints, Provider};
use crate::store::{Session, sha256};

pub(super) const START: &str = "/console/provider";
pub(super) const CALLBACK: &str = "/console/provider/callback";
/// It has the provider's number and the code verifier, from which the state and the nonce follow. So the server keeps nothing.
const COOKIE: &str = "talkburst-attempt=";

pub(super) fn list(admin: &Admin) -> Vec<Value> {
    let all = admin.sign_on.iter().flat_map(|it| it.authority.providers.iter().enumerate());
    all.filter(|(_, it)| it.config.client_id.is_some())
        .map(|(number, it)| json!({ "name": it.config.name, "url": format!("{START}?number={number}") }))
        .collect()
}

async fn find<'a>(
    admin: &'a Admin,
    number: &str,
) -> Result<(&'a Authority, &'a Provider, &'a str, Endpoints), Refusal> {
    let authority = &*admin.sign_on.as_ref().ok_or_else(Refusal::not_found)?.authority;
    let provider =
        number.parse().ok().and_then(|number: usize| authority.providers.get(number)).ok_or_else(Refusal::not_found)?;
    let client = provider.config.client_id.as_deref().ok_or_else(Refusal::not_found)?;
    Ok((authority, provider, client, provider.discover().await.map_err(failure)?))
}

fn failure(error: anyhow::Error) -> Refusal {
    warn!("a sign-in at an OpenID provider has failed: {error:#}");
    Refusal::new(502, "the provider does not answer as it should; the server's log says more")
}

fn derived(purpose: &str, verifier: &str) -> String {
    sha256(format!("{purpose} {verifier}").as_bytes())
}

fn redirect(location: String, cookie: String) -> Response {
    (StatusCode::SEE_OTHER, [(header::LOCATION, location), (header::SET_COOKIE, cookie)]).into_response()
}

pub(super) async fn start(State(console): State<Arc<Console>>, RawQuery(query): RawQuery) -> Response {
    let serve = async {
        let (fields, verifier) = (Fields::read(&[query.unwrap_or_default().as_bytes()])?, secret());
        let (authority, _, client, Endpoints { authorization_endpoint: url, .. }) =
            find(&console.admin, fields.get("number")).await?;
        let request = form(&[
            ("response_type", "code"),
            ("client_id", client),
            ("scope", "openid profile"),
            ("redirect_uri", &format!("{}{CALLBACK}", authority.url())),
            ("state", &derived("state", &verifier)),
            ("nonce", &derived("nonce", &verifier)),
            ("code_challenge", &challenge(&verifier)),
            ("code_challenge_method", "S256"),
        ]);
        let secure = if authority.url().starts_with("https") { "; Secure" } else { "" };
        let cookie = format!(
            "{COOKIE}{}.{verifier}; Path={START}; Max-Age=600; HttpOnly; SameSite=Lax{secure}",
            fields.get("number")
        );
        Ok(redirect(format!("{url}{}{request}", if url.contains('?') { '&' } else { '?' }), cookie))
    };
    finish(serve.await)
}

pub(super) async fn finish_sign_in(
    State(console): State<Arc<Console>>,
    RawQuery(query): RawQuery,
    headers: HeaderMap,
) -> Response {
    let serve = async {
        let (fields, admin) = (Fields::read(&[query.unwrap_or_default().as_bytes()])?, &console.admin);
        let cookies = headers.get(header::COOKIE).and_then(|line| line.to_str().ok()).unwrap_or_default();
        let attempt = cookies.split(';').find_map(|cookie| cookie.trim().strip_prefix(COOKIE)?.split_once('.'));
        let attempt = attempt.filter(|(_, verifier)| derived("state", verifier) == fields.get("state"));
        let (number, verifier) =
            attempt.ok_or_else(|| Refusal::new(400, "this sign-in was not begun here, or has taken too long"))?;
        let (authority, provider, client, endpoints) = find(admin, number).await?;
        if fields.get("code").is_empty() || !["", &provider.config.issuer].contains(&fields.get("iss")) {
            return Err(Refusal::new(
                403,
                format!("the provider has refused the sign-in: {:.100}", fields.get("error")),
            ));
        }
        let callback = format!("{}{CALLBACK}", authority.url());
        let request = [
            ("grant_type", "authorization_code"),
            ("code", fields.get("code")),
            ("client_id", client),
            ("redirect_uri", &callback),
            ("code_verifier", verifier),
        ];
        let answer =
            provider.web.fetch(Method::POST, &endpoints.token_endpoint, None, (FORM, form(&request).into())).await;
        let tokens: Value =
            answer.and_then(|body| serde_json::from_slice(&body).context("its tokens are no JSON")).map_err(failure)?;
        let fleet = admin.fleet();
        let checked =
            authority.check_foreign(&fleet, provider, tokens["id_token"].as_str().unwrap_or_default(), client);
        let checked = checked.and_then(|(user, claims)| {
            (claims["nonce"] == derived("nonce", verifier)).then_some(user).ok_or("it is of another sign-in".into())
        });
        let user =
            checked.map_err(|cause| Refusal::new(403, format!("the provider's ID token is refused: {cause}")))?;
        info!(%user, provider = provider.config.issuer, "signed in at the console");
        let session = Session {
            user: user.to_string(),
            password: fleet.users[&user].password.fingerprint(),
            ..Session::default()
        };
        let origin = HeaderMap::from_iter(HeaderValue::from_str(authority.url()).map(|url| (header::ORIGIN, url)));
        Ok(redirect("/".into(), cookie::set(&origin, &admin.open_session(session))))
    };
    finish(serve.await)
}
