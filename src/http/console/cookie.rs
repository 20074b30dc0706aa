//! The session's cookie, and the guard against requests that another site has caused.

use axum::http::{HeaderMap, Method, header};

use crate::admin::{Admin, Refusal, Visitor};
use crate::store::sha256;

const PLAIN: &str = "talkburst";
/// With this prefix, no other host and no plain HTTP can set it (RFC 6265bis §4.1.3.2).
const SECURE: &str = "__Host-talkburst";
/// The server decides when a session ends. This only outlasts that.
const SECONDS: u32 = 30 * 24 * 3600;

/// `None` without the cookie of a live session.
pub(in crate::http) fn visitor(
    admin: &Admin,
    method: &Method,
    headers: &HeaderMap,
) -> Result<Option<Visitor>, Refusal> {
    let cookies = headers.get_all(header::COOKIE).iter().filter_map(|line| line.to_str().ok());
    let cookies = Vec::from_iter(cookies.flat_map(|line| line.split(';')).filter_map(|it| it.trim().split_once('=')));
    let named = |wanted| cookies.iter().find(|(name, _)| *name == wanted);
    let Some((_, value)) = named(SECURE).or(named(PLAIN)) else { return Ok(None) };
    check_site(method, headers)?;
    Ok(admin.visitor(&sha256(value.as_bytes())))
}

/// `SameSite` is not enough: it lets in other ports of this host, and other hosts of its domain.
pub(super) fn check_site(method: &Method, headers: &HeaderMap) -> Result<(), Refusal> {
    let origin = text(headers, "origin").map(|origin| origin.split_once("://").map(|(_, host)| host));
    let is_own = match (text(headers, "sec-fetch-site"), origin) {
        (Some(site), _) => site == "same-origin" || site == "none" && method == Method::GET,
        (None, Some(host)) => {
            host.zip(text(headers, "host")).is_some_and(|(one, other)| one.eq_ignore_ascii_case(other))
        }
        (None, None) => method == Method::GET,
    };
    let cause = "this request is not from the console's own page; a proxy must pass on the Host header";
    is_own.then_some(()).ok_or_else(|| Refusal::new(403, cause))
}

/// A `Set-Cookie` value. An empty cookie removes it. Behind a proxy, only the browser knows whether it has TLS.
pub(super) fn set(headers: &HeaderMap, value: &str) -> String {
    let is_plain = text(headers, "origin").is_some_and(|origin| origin.starts_with("http://"));
    let (name, secure) = if is_plain { (PLAIN, "") } else { (SECURE, "; Secure") };
    let seconds = if value.is_empty() { 0 } else { SECONDS };
    format!("{name}={value}; Path=/; Max-Age={seconds}; HttpOnly; SameSite=Strict{secure}")
}

fn text<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    headers.get(name).map(|value| value.to_str().unwrap_or_default())
}
