//! The fleet, one entry at a time.

use axum::http::{HeaderValue, StatusCode, header};
use axum::response::IntoResponse;

use super::call::{Answer, Call, ok};
use crate::admin::{Draft, Refusal};
use crate::config::entries::{Body, Key, parse_body};

impl Call {
    fn key(&self) -> Key {
        Key::new(self.kind, &self.id)
    }

    /// With its ETag, if the caller sees it.
    async fn entry(&self) -> Result<Option<(Body, String)>, Refusal> {
        let stored = self.admin.store.entry(&self.key()).await?;
        let entry = stored.map(|stored| (parse_body(&stored.body), format!("\"{}\"", stored.revision)));
        Ok(entry.filter(|(body, _)| self.caller.sees(&self.key(), body)))
    }

    /// Whether a conditional header names this ETag (RFC 9110 §13.1). `None` without the header.
    fn matches(&self, name: header::HeaderName, tag: Option<&str>) -> Option<bool> {
        let mut listed = self.header(name)?.split(',').map(|listed| listed.trim().trim_start_matches("W/"));
        Some(listed.any(|listed| tag.is_some_and(|tag| listed == "*" || listed == tag)))
    }

    async fn check_preconditions(&self) -> Result<(), Refusal> {
        let tag = self.entry().await?.map(|(_, tag)| tag);
        match [header::IF_MATCH, header::IF_NONE_MATCH].map(|name| self.matches(name, tag.as_deref())) {
            [Some(false), _] => Err(Refusal::new(412, "the entry has changed since it had this ETag")),
            [_, Some(true)] => Err(Refusal::new(412, "the entry exists already")),
            _ => Ok(()),
        }
    }

    /// Returns whether it was created.
    async fn change(
        &self,
        action: &str,
        edit: impl FnOnce(&mut Draft) -> Result<(), Refusal>,
    ) -> Result<bool, Refusal> {
        let subject = self.key().to_string();
        let differences =
            self.admin.change(&self.caller, Some((action, &subject)), self.check_preconditions(), edit).await?;
        Ok(differences.iter().any(|difference| difference.change == "created"))
    }

    fn body(&self) -> Result<Body, Refusal> {
        let body: Body = self.json()?;
        match body.get("id") {
            Some(id) if *id != self.id => {
                Err(Refusal::new(422, "`id` differs from the ID in the path; an entry cannot be renamed"))
            }
            _ => Ok(body),
        }
    }

    async fn show(&self, status: StatusCode) -> Answer {
        let (body, tag) = self.entry().await?.ok_or_else(Refusal::not_found)?;
        let mut response = ok(view(&self.key(), body))?;
        *response.status_mut() = status;
        response.headers_mut().extend(HeaderValue::try_from(tag).map(|tag| (header::ETAG, tag)));
        Ok(response)
    }
}

fn view(key: &Key, body: Body) -> Body {
    [("id".to_owned(), key.id.as_str().into())].into_iter().chain(key.reveal(body)).collect()
}

pub(super) async fn list(call: Call) -> Answer {
    let owners = call.caller.owners(call.kind);
    let stored = call.admin.store.entry_page(call.kind, owners.as_deref(), call.after(), call.wanted()?).await?;
    call.page(stored.into_iter().map(|it| (it.id.clone(), view(&Key::new(call.kind, &it.id), parse_body(&it.body)))))
}

pub(super) async fn get(call: Call) -> Answer {
    let response = call.show(StatusCode::OK).await?;
    let tag = response.headers().get(header::ETAG).and_then(|tag| tag.to_str().ok());
    match (tag, call.matches(header::IF_NONE_MATCH, tag)) {
        (Some(tag), Some(true)) => Ok((StatusCode::NOT_MODIFIED, [(header::ETAG, tag)]).into_response()),
        _ => Ok(response),
    }
}

pub(super) async fn put(call: Call) -> Answer {
    let body = call.body()?;
    let edit = |draft: &mut Draft| {
        draft.put(call.key(), body, None);
        Ok(())
    };
    let is_new = call.change("fleet.put", edit).await?;
    call.show(if is_new { StatusCode::CREATED } else { StatusCode::OK }).await
}

pub(super) async fn patch(call: Call) -> Answer {
    let (key, changes) = (call.key(), call.body()?);
    call.change("fleet.patch", |draft| draft.patch(key, changes)).await?;
    call.show(StatusCode::OK).await
}

pub(super) async fn delete(call: Call) -> Answer {
    let edit = |draft: &mut Draft| {
        draft.get(&call.key()).ok_or_else(Refusal::not_found)?;
        draft.set(call.key(), None);
        Ok(())
    };
    call.change("fleet.delete", edit).await?;
    Ok(StatusCode::NO_CONTENT.into_response())
}
