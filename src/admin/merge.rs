//! Brings in what has changed in the fleet file since it was last applied. What the API changed stays.

use std::collections::BTreeSet;

use serde_json::Value;

use super::draft::{Draft, names};
use super::references::drop_references;
use crate::config::entries::{Body, Entries, Key, Kind, Shape, parse_body};
use crate::store::Writes;

/// The entries in which the file differs from what was applied. `None` for one that it no longer has.
pub(super) fn news(applied: &Entries, file: &Entries) -> Writes {
    let changed = file.0.iter().filter(|(key, body)| applied.0.get(key) != Some(body));
    let removed = applied.0.keys().filter(|key| !file.0.contains_key(key)).map(|key| (key.clone(), None));
    changed.map(|(key, body)| (key.clone(), Some(body.clone()))).chain(removed).collect()
}

/// Returns the conflicts.
pub(super) fn merge(draft: &mut Draft, applied: &Entries, news: &[(Key, Option<String>)]) -> Vec<String> {
    let mut conflicts = Vec::new();
    for (key, body) in news {
        match (applied.get(key), body.as_deref().map(parse_body), draft.get(key)) {
            (_, None, None) => {}
            (base, file, stored) if base == stored => draft.set(key.clone(), file),
            (_, None, Some(_)) => {
                conflicts.push(format!("{key} is gone from the file, but was changed through the API, and stays"))
            }
            (_, Some(_), None) => {
                conflicts.push(format!("{key} has changed in the file, but was removed through the API, and stays so"))
            }
            (base, Some(file), Some(mut stored)) => {
                for name in merge_keys(key.kind, &base.unwrap_or_default(), &file, &mut stored) {
                    conflicts.push(format!(
                        "{key}: `{name}` has changed in the file, but also through the API, whose value stays"
                    ));
                }
                draft.set(key.clone(), Some(stored));
            }
        }
    }
    // The file can newly name what the API has removed.
    let removed = BTreeSet::from_iter(applied.0.keys().filter(|key| !draft.entries.0.contains_key(key)));
    for (key, _) in news.iter().filter(|_| !removed.is_empty()) {
        let Some(mut body) = draft.get(key) else { continue };
        if drop_references(key.kind, &mut body, &|named| removed.contains(named)) {
            conflicts.push(format!("{key} names an entry that was removed through the API, and goes without it"));
            draft.set(key.clone(), Some(body));
        }
    }
    conflicts
}

/// Returns the keys that both sides have changed, each in its own way.
fn merge_keys(kind: Kind, base: &Body, file: &Body, stored: &mut Body) -> Vec<&'static str> {
    let mut conflicts = Vec::new();
    for &(name, shape) in kind.keys() {
        let (was, wanted, is) = (base.get(name), file.get(name), stored.get(name));
        let is_set = matches!(shape, Shape::Ids(_))
            && name != "listen_order"
            && [was, wanted, is].iter().all(|it| it.is_some_and(Value::is_array));
        if was == wanted || is == wanted {
            continue;
        } else if is == was {
            stored.remove(name);
            stored.extend(wanted.map(|value| (name.to_owned(), value.clone())));
        } else if is_set {
            let (was, wanted, is) = (names(base, name), names(file, name), names(stored, name));
            let kept = is.iter().filter(|id| wanted.contains(*id) || !was.contains(*id));
            let merged = kept.chain(wanted.difference(&was).filter(|id| !is.contains(*id))).copied().collect();
            stored.insert(name.into(), merged);
        } else {
            conflicts.push(name);
        }
    }
    conflicts
}
