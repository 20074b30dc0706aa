//! The fleet as separate entries, which is how it is stored and changed. Each is JSON with the fleet file's keys.
//!
//! To be checked they are written as TOML, so that one reader decides what a valid fleet is.

mod kinds;
mod text;

use std::collections::BTreeMap;
use std::fmt;

use serde_json::Value;
use service::Settings;
use service::fleet::Fleet;
use sip::digest::Secret;

pub(crate) use kinds::{Kind, PRIORITY_ID, Shape};
pub(crate) use text::read_file;

use super::reader::Source;
use super::{names, read_fleet};

/// An entry without its `id`.
pub(crate) type Body = serde_json::Map<String, Value>;

#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct Key {
    pub kind: Kind,
    pub id: String,
}

/// Each body is kept as text, which is small, with its keys in order and its password hashed.
#[derive(Clone, Debug, Default)]
pub(crate) struct Entries(pub BTreeMap<Key, String>);

/// Why a change cannot be made.
#[derive(Clone, Debug, serde::Serialize)]
pub(crate) struct Fault {
    /// A file and its line or row.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub place: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub entry: Option<Key>,
    pub cause: String,
    pub help: String,
}

impl Key {
    pub(crate) fn new(kind: Kind, id: &str) -> Self {
        Self { kind, id: id.to_owned() }
    }

    /// The organization whose administrators manage it, or nothing.
    pub(crate) fn owner<'a>(&'a self, body: &'a Body) -> &'a str {
        let named = body.get("organization").and_then(Value::as_str).unwrap_or_default();
        if self.kind == Kind::Organization { &self.id } else { named }
    }

    /// A body as it is stored. `null` stands for a key that is left out.
    pub(crate) fn seal(&self, mut body: Body, domain: &str) -> Body {
        body.retain(|key, value| key != "id" && !value.is_null());
        // The API takes GeoJSON as it is, too.
        body.get_mut("geojson").into_iter().filter(|it| it.is_object()).for_each(|it| *it = it.to_string().into());
        if let Some(Value::String(password)) = self.account(&mut body).and_then(|account| account.get_mut("password"))
            && !password.is_empty()
        {
            *password = Secret::derive(&self.id, domain, password);
        }
        body
    }

    /// A stored body as others may see it.
    pub(crate) fn reveal(&self, mut body: Body) -> Body {
        self.account(&mut body).into_iter().for_each(|account| drop(account.shift_remove("password")));
        let place = |key: &String| self.kind.keys().iter().position(|(name, _)| name == key);
        let mut pairs = Vec::from_iter(body);
        pairs.sort_by_key(|(key, _)| place(key));
        pairs.into_iter().collect()
    }

    /// The part that can have a password.
    pub(crate) fn account<'a>(&self, body: &'a mut Body) -> Option<&'a mut Body> {
        match self.kind {
            Kind::User => Some(body),
            Kind::Radio => body.get_mut("temporary")?.as_object_mut(),
            _ => None,
        }
    }
}

impl fmt::Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.kind.plural(), self.id.escape_debug())
    }
}

impl serde::Serialize for Key {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl Fault {
    pub(crate) fn of(entry: &Key, cause: impl Into<String>, help: impl Into<String>) -> Self {
        Self { place: None, entry: Some(entry.clone()), cause: cause.into(), help: help.into() }
    }

    pub(crate) fn at(place: String, cause: impl Into<String>, help: impl Into<String>) -> Self {
        Self { place: Some(place), entry: None, cause: cause.into(), help: help.into() }
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.place.iter().try_for_each(|place| write!(f, "{place}: "))?;
        self.entry.iter().try_for_each(|entry| write!(f, "{entry}: "))?;
        write!(f, "{}; {}", self.cause, self.help)
    }
}

/// Text that is no JSON object can only come from a damaged database, and then fails the check.
pub(crate) fn parse_body(text: &str) -> Body {
    serde_json::from_str(text).unwrap_or_else(|_| Body::from_iter([("(damaged)".to_owned(), true.into())]))
}

pub(crate) fn body_text(body: Body) -> String {
    let mut value = Value::Object(body);
    value.sort_all_objects();
    value.to_string()
}

impl Entries {
    pub(crate) fn get(&self, key: &Key) -> Option<Body> {
        self.0.get(key).map(|text| parse_body(text))
    }

    pub(crate) fn of(&self, kind: Kind) -> impl Iterator<Item = (&Key, &String)> {
        self.0.range(Key::new(kind, "")..).take_while(move |(key, _)| key.kind == kind)
    }

    pub(crate) fn check(&self, settings: &Settings) -> Result<Fleet, Vec<Fault>> {
        let (text, lines) = self.to_lines(|_, _| ());
        let mut source = Source::new(String::new(), text);
        source.is_stored = true;
        read_fleet(source, names::uri_user(&settings.service_uri)).map_err(|problems| {
            let fault = |problem: super::Problem| {
                let entry = problem.position.and_then(|position| *lines.get(position.line - 1)?).cloned();
                Fault { place: None, entry, cause: problem.cause, help: problem.help }
            };
            problems.0.into_iter().map(fault).collect()
        })
    }

    /// For a capture.
    pub(crate) fn to_blueprint(&self) -> String {
        let hide = |key: &Key, body: &mut Body| {
            key.account(body).and_then(|it| it.get_mut("password")).into_iter().for_each(|it| *it = "(removed)".into())
        };
        self.to_lines(hide).0
    }
}
