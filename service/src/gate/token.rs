//! Service authorization by access token (TS 24.379 §7.3; RFC 8898).

use sip::body::{Info, ResourceList, XcapDiff};
use sip::protection::{embedded, mentions};
use sip::{Incoming, Method, Response};

use super::forbidden;
use crate::documents::GROUP_KEYS;
use crate::fleet::UserId;
use crate::{Event, Shared, TokenScope};

/// `None` if the request has no token, and needs none.
pub(super) fn user(cx: &mut Shared, request: &Incoming) -> Option<Result<UserId, Response>> {
    let sign_on = cx.sign_on.clone()?;
    let (scope, is_core) = (scope(request), cx.is_core(request.flow));
    let Some(token) = in_body(request).or_else(|| in_header(request)) else {
        return (scope != TokenScope::Service && !watches_only_keys(request))
            .then(|| Err(forbidden(cx, "101 service authorisation failed: documents need an access token")));
    };
    let names_another =
        |user: &UserId| !is_core && request.headers.address("From").is_none_or(|from| from.uri.user() != user.as_str());
    let cause = match sign_on.user_of(&cx.fleet, &token, scope) {
        _ if !is_core && !cx.settings.registrar => "sign in through the IMS core".into(),
        _ if !is_core && !request.flow.is_confidential() => "sign-on needs TLS".into(),
        Ok(user) if names_another(&user) => "From names another user than the credentials".into(),
        Ok(user) => return Some(Ok(user)),
        Err(cause) => format!("bad token: {cause}"),
    };
    cx.report(Event::AuthenticationFailed { name: "(access token)".into(), from: request.flow.remote, braked: false });
    Some(Err(forbidden(cx, &format!("101 service authorisation failed: {cause}"))))
}

fn scope(request: &Incoming) -> TokenScope {
    if request.method != Method::Subscribe || request.headers.bare("Event") != Some(XcapDiff::EVENT) {
        return TokenScope::Service;
    }
    let ResourceList(paths) = ResourceList::parse(request.part(ResourceList::TYPE)).unwrap_or_default();
    if paths.iter().any(|path| crate::documents::is_of_groups(path)) {
        TokenScope::Groups
    } else {
        TokenScope::Configuration
    }
}

/// Each is sealed for its member, so a radio that was provisioned beforehand follows them on its digest alone.
fn watches_only_keys(request: &Incoming) -> bool {
    ResourceList::parse(request.part(ResourceList::TYPE))
        .is_ok_and(|ResourceList(paths)| matches!(&paths[..], [path] if path.strip_suffix('/') == Some(GROUP_KEYS)))
}

fn in_body(request: &Incoming) -> Option<String> {
    let can_have_one = matches!(request.method, Method::Register | Method::Publish | Method::Subscribe);
    let embedded = (can_have_one && mentions(&request.body, "mcptt-access-token")).then(|| embedded(request))?;
    Info::parse(embedded.as_ref().unwrap_or(request).part(Info::TYPE)).ok()?.access_token
}

fn in_header(request: &Incoming) -> Option<String> {
    let (scheme, token) = request.headers.get("Authorization")?.split_once(' ')?;
    scheme.eq_ignore_ascii_case("Bearer").then(|| token.trim().to_owned())
}
