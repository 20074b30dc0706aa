//! The API's own tokens. A secret goes in, and never comes out.

use axum::http::StatusCode;
use axum::response::IntoResponse;
use serde::Deserialize;
use serde_json::{Value, json};

use super::call::{Answer, Call, ok, or_null};
use crate::store::{Token, time_text};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct NewToken {
    secret: String,
    organization: Option<String>,
    rights: Vec<String>,
}

fn view(Token { id, organization, rights, created, .. }: &Token) -> Value {
    let rights = Vec::from_iter(rights.split(' '));
    json!({ "id": id, "organization": or_null(organization), "rights": rights, "created": time_text(*created) })
}

pub(super) async fn list(call: Call) -> Answer {
    let tokens = call.admin.tokens.borrow();
    let own = tokens.iter().filter(|token| call.caller.manages(&token.organization));
    call.page_of(own.map(|token| (token.id.clone(), view(token))))
}

pub(super) async fn create(call: Call) -> Answer {
    let NewToken { secret, organization, rights } = call.json()?;
    let token = call.admin.create_token(&call.caller, &call.id, &secret, organization, &rights).await?;
    Ok((StatusCode::CREATED, ok(view(&token))?).into_response())
}

pub(super) async fn revoke(call: Call) -> Answer {
    call.admin.revoke_token(&call.caller, &call.id).await?;
    Ok(StatusCode::NO_CONTENT.into_response())
}
