//! How entries name each other.

use std::collections::BTreeSet;

use serde_json::Value;

use crate::config::entries::{Body, Key, Kind, Shape};

/// `"@"` in a listening order is none, and nor is `"all"` in place of a list.
pub(super) fn references(kind: Kind, body: &Body) -> BTreeSet<Key> {
    let mut named = BTreeSet::new();
    for (shape, value) in body.iter().filter_map(|(key, value)| Some((kind.shape(key)?, value))) {
        let key = |kind, value: &Value| value.as_str().filter(|&id| id != "@").map(|id| Key::new(kind, id));
        match (shape, value) {
            (Shape::Id(kind), _) => named.extend(key(kind, value)),
            (Shape::Ids(kind), Value::Array(items)) => named.extend(items.iter().filter_map(|item| key(kind, item))),
            (Shape::Map(kind), Value::Object(pairs)) => {
                named.extend(pairs.keys().map(|member| Key::new(Kind::User, member)));
                named.extend(pairs.values().filter_map(|value| key(kind?, value)));
            }
            (Shape::Account, Value::Object(account)) => named.extend(references(Kind::User, account)),
            _ => {}
        }
    }
    named
}

/// From lists only: a role or an emergency group must not vanish unnoticed. Returns whether there were any.
pub(super) fn drop_references(kind: Kind, body: &mut Body, is_gone: &dyn Fn(&Key) -> bool) -> bool {
    let mut has_changed = false;
    for (shape, value) in body.iter_mut().filter_map(|(key, value)| Some((kind.shape(key)?, value))) {
        let mut stays = |kind, id: &str| {
            let is_gone = is_gone(&Key::new(kind, id));
            has_changed |= is_gone;
            !is_gone
        };
        match (shape, value) {
            (Shape::Ids(kind), Value::Array(items)) => {
                items.retain(|it| it.as_str().is_none_or(|id| id == "@" || stays(kind, id)))
            }
            (Shape::Map(_), Value::Object(pairs)) => pairs.retain(|member, _| stays(Kind::User, member)),
            (Shape::Account, Value::Object(account)) => has_changed |= drop_references(Kind::User, account, is_gone),
            _ => {}
        }
    }
    has_changed
}
