//! One request that has passed the guard, and the shapes of answers.

use std::collections::HashMap;
use std::sync::Arc;

use axum::http::{HeaderMap, header};
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::json;

use crate::admin::{Admin, Caller, Refusal};
use crate::config::entries::Kind;
use crate::config::quoted;

const DEFAULT_PAGE: usize = 100;
const LARGEST_PAGE: usize = 1000;

pub(crate) type Answer = Result<Response, Refusal>;

pub(super) struct Call {
    pub admin: Arc<Admin>,
    pub caller: Caller,
    /// Of the entries that the route is about.
    pub kind: Kind,
    /// The path's, or empty.
    pub id: String,
    pub query: HashMap<String, String>,
    pub headers: HeaderMap,
    pub body: Bytes,
}

/// A misspelled `dry_run` must not be passed over.
pub(super) fn read_query(text: &str, known: &[&str]) -> Result<HashMap<String, String>, Refusal> {
    let mut query = HashMap::new();
    for (name, value) in form_urlencoded::parse(text.as_bytes()).into_owned() {
        let fault = if !known.contains(&&*name) {
            format!("is unknown; this route takes: {}", if known.is_empty() { "none".into() } else { known.join(", ") })
        } else if value.contains(char::is_control) {
            "holds a control character".into()
        } else if query.insert(name.clone(), value).is_some() {
            "is there twice".into()
        } else {
            continue;
        };
        return Err(Refusal::new(400, format!("the parameter {} {fault}", quoted(&name))));
    }
    Ok(query)
}

impl Call {
    pub(super) fn text(&self, name: &str) -> Option<&str> {
        self.query.get(name).map(String::as_str)
    }

    /// `what` says what `parse` takes.
    pub(super) fn parsed<T>(
        &self,
        name: &str,
        what: &str,
        parse: impl Fn(&str) -> Option<T>,
    ) -> Result<Option<T>, Refusal> {
        self.text(name)
            .map(|text| parse(text).ok_or_else(|| Refusal::new(400, format!("`{name}` must be {what}"))))
            .transpose()
    }

    pub(super) fn flag(&self, name: &str) -> Result<bool, Refusal> {
        Ok(self
            .parsed(name, "true or false", |text| if text.is_empty() { Some(true) } else { text.parse().ok() })?
            .unwrap_or(false))
    }

    pub(super) fn header(&self, name: impl header::AsHeaderName) -> Option<&str> {
        self.headers.get(name).map(|value| value.to_str().unwrap_or("(not text)"))
    }

    pub(super) fn json<T: DeserializeOwned>(&self) -> Result<T, Refusal> {
        let body = self.body.strip_prefix("\u{FEFF}".as_bytes()).unwrap_or(&self.body);
        let value: serde_json::Value = serde_json::from_slice(body)
            .map_err(|error| Refusal::new(400, format!("the body is not JSON: {error}")))?;
        if !value.is_object() {
            return Err(Refusal::new(400, "the body must be a JSON object"));
        }
        serde_json::from_value(value).map_err(|error| Refusal::new(422, error.to_string()))
    }

    /// Where the page starts. It is empty for the first.
    pub(super) fn after(&self) -> &str {
        self.text("after").unwrap_or_default()
    }

    /// One more than the page holds, to see whether another follows.
    pub(super) fn wanted(&self) -> Result<usize, Refusal> {
        let limit = |text: &str| text.parse().ok().filter(|limit| (1..=LARGEST_PAGE).contains(limit));
        Ok(self.parsed("limit", "from 1 to 1000", limit)?.unwrap_or(DEFAULT_PAGE) + 1)
    }

    /// Each item comes with the cursor that leads past it, in order.
    pub(super) fn page<T: Serialize>(&self, items: impl IntoIterator<Item = (String, T)>) -> Answer {
        let (mut items, limit) = (items.into_iter(), self.wanted()? - 1);
        let (cursors, page): (Vec<_>, Vec<_>) = items.by_ref().take(limit).unzip();
        ok(json!({ "items": page, "next": items.next().and(cursors.last()) }))
    }

    /// The same, from all the items that there are.
    pub(super) fn page_of<T: Serialize>(&self, items: impl IntoIterator<Item = (String, T)>) -> Answer {
        let mut items = Vec::from_iter(items.into_iter().filter(|(cursor, _)| **cursor > *self.after()));
        items.sort_by(|one, other| one.0.cmp(&other.0));
        self.page(items)
    }
}

pub(crate) fn ok(value: impl Serialize) -> Answer {
    let text = serde_json::to_string(&value).map_err(anyhow::Error::from)?;
    Ok(([(header::CONTENT_TYPE, "application/json")], text + "\n").into_response())
}

pub(super) fn download(content_type: &'static str, name: &str, bytes: Vec<u8>) -> Answer {
    let headers = [
        (header::CONTENT_TYPE, content_type.to_owned()),
        (header::CONTENT_DISPOSITION, format!("attachment; filename=\"{name}\"")),
    ];
    Ok((headers, bytes).into_response())
}

/// `null` in place of what a record lacks.
pub(super) fn or_null(text: &str) -> Option<&str> {
    Some(text).filter(|text| !text.is_empty())
}
