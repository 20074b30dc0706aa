//! The documents over XCAP (RFC 4825). They are views of the fleet, and so can only be read.

use std::sync::Arc;

use axum::Router;
use axum::extract::State;
use axum::http::{HeaderMap, Method, StatusCode, Uri, header};
use axum::response::{IntoResponse, Response};
use axum::routing::any;
use serde_json::json;
use service::documents::Document;
use service::fleet::{GroupId, UserId};
use sip::body::GroupKey;
use sip::body::xml::Writer;

use super::api::{Answer, finish};
use super::identity::{Context, Fields, admit};
use crate::admin::access::owner_of;
use crate::admin::{Admin, Refusal};
use crate::sign_on::{SignOn, etag};
use crate::store::Act;

const ROOT: &str = "/xcap/";

pub(crate) fn router(admin: Arc<Admin>, sign_on: Arc<SignOn>) -> Router {
    Router::new().route("/xcap/{*path}", any(serve)).with_state((admin, sign_on))
}

async fn serve(State((admin, sign_on)): Context, method: Method, uri: Uri, headers: HeaderMap) -> Response {
    if ![Method::GET, Method::HEAD].contains(&method) {
        let refusal = finish(Err(Refusal::new(405, "documents follow the fleet; change that through /api/v1")));
        return ([(header::ALLOW, "GET, HEAD")], refusal).into_response();
    }
    finish(read(&admin, &sign_on, &uri, &headers).await)
}

async fn read(admin: &Admin, sign_on: &SignOn, uri: &Uri, headers: &HeaderMap) -> Answer {
    let (fleet, missing) = (admin.fleet(), || Refusal::new(404, "there is no such document"));
    let library = sign_on.library(&fleet);
    let document = library.locate(&uri.path()[ROOT.len()..]).ok_or_else(missing)?;
    let user = document.scope().map(|scope| admit(admin, sign_on, headers, Some(scope))).transpose()?.map(|it| it.user);
    let (part, tag) = match (&document, &user) {
        (Document::GroupKeys(group), Some(user)) => {
            let key = group_key(admin, sign_on, user, group, uri).await?.ok_or_else(missing)?;
            let element = || Writer::fragment("application/xcap-el+xml", |xml| key.write(xml));
            (if uri.path().contains("GKTPs") { element() } else { library.group_keys(group, &key) }, key.id.to_string())
        }
        _ => {
            library.render(user.as_ref(), &document).map(|part| (part.clone(), etag(&part.body))).ok_or_else(missing)?
        }
    };
    let tag = format!("\"{tag}\"");
    let names_it = |name| Some(headers.get(name)?.to_str().is_ok_and(|list| list.contains(&tag) || list == "*"));
    let status = match [header::IF_MATCH, header::IF_NONE_MATCH].map(names_it) {
        [Some(false), _] => return Err(Refusal::new(412, "the document has changed since it had this ETag")),
        [_, Some(true)] => StatusCode::NOT_MODIFIED,
        _ => StatusCode::OK,
    };
    Ok((status, [(header::CONTENT_TYPE, part.content_type), (header::ETAG, &tag)], part.body).into_response())
}

/// With `?key=ID`, a member who may hear the group's records gets an earlier key, and the audit log notes that.
async fn group_key(
    admin: &Admin,
    sign_on: &SignOn,
    user: &UserId,
    group: &GroupId,
    uri: &Uri,
) -> Result<Option<GroupKey>, Refusal> {
    let (fleet, past) =
        (admin.fleet(), Fields::read(&[uri.query().unwrap_or_default().as_bytes()])?.get("key").parse().ok());
    if past.is_some() && !fleet.history_of(user).any(|own| own == group) {
        return Err(Refusal::new(403, "this key needs membership of its group, and the right `history`"));
    }
    let key = sign_on.group_key(&fleet, user, group, past).await?;
    if past.is_some() && key.is_some() {
        let act =
            Act::local(&format!("user:{user}"), "group.past-key", &format!("groups/{group}"), json!({ "key": past }));
        admin.store.audit(&Act { organization: owner_of(&fleet, user.as_str()).into(), ..act }).await?;
    }
    Ok(key)
}
