//! Users and groups as CSV, the way that spreadsheets save it.

mod cell;
mod layout;

use std::collections::{BTreeMap, BTreeSet, HashMap};

use serde_json::Value;

use super::draft::{Draft, names};
use crate::config::entries::{Body, Entries, Fault, Key, Kind, Shape, parse_body};
use crate::config::{MISSING_HELP, quoted};
use layout::{GROUPS, ID, Layout};

/// After so many, the rest is not read.
const MAX_FAULTS: usize = 1000;

pub(crate) struct Sheet {
    pub name: String,
    pub text: String,
    /// With `None`, its columns must tell.
    pub kind: Option<Kind>,
}

/// A user's `groups`, and the row that they are in.
type Memberships = BTreeMap<String, (BTreeSet<String>, String)>;

/// A row creates an entry, or changes the keys that it has columns for. `progress` is told how many have been read.
pub(crate) fn import(draft: &mut Draft, sheets: &[Sheet], progress: &dyn Fn(usize)) {
    let (mut seen, mut memberships, mut has_members) = (HashMap::<Key, String>::new(), Memberships::new(), false);
    for sheet in sheets {
        let (layout, rows) = match Layout::read(sheet) {
            Ok(read) => read,
            Err(faults) => return draft.give_up(faults, &sheet.name),
        };
        has_members |= layout.columns.contains(&Some("members"));
        for (number, cells) in rows {
            let place = format!("{} row {number}", sheet.name);
            if draft.faults.len() >= MAX_FAULTS {
                let mut faults = std::mem::take(&mut draft.faults);
                faults.push(Fault::at(place, "there are too many mistakes to read on", "mend those above first"));
                return draft.give_up(faults, &sheet.name);
            }
            let Some((key, mut body)) = read_row(draft, &layout, &cells, &place) else { continue };
            if let Some(first) = seen.insert(key.clone(), place.clone()) {
                let fault = Fault::of(&key, format!("{first} has this ID too"), "keep one of the two rows");
                draft.faults.push(Fault { place: Some(place), ..fault });
                continue;
            }
            if body.contains_key(GROUPS) {
                let groups = names(&body, GROUPS).into_iter().map(str::to_owned).collect();
                memberships.insert(key.id.clone(), (groups, place.clone()));
                body.remove(GROUPS);
            }
            draft.put(key, body, Some(place));
            progress(seen.len());
        }
    }
    match memberships.values().next().filter(|_| has_members) {
        Some((_, place)) => draft.faults.push(Fault::at(
            place.clone(),
            "the users have a `groups` column, and the groups a `members` column",
            "keep one of the two",
        )),
        None => set_memberships(draft, &memberships),
    }
}

/// The entry as the row would leave it. A short row says nothing of the last columns.
/// A cell that is wrong is reported, and left out.
fn read_row(draft: &mut Draft, layout: &Layout, cells: &csv::StringRecord, place: &str) -> Option<(Key, Body)> {
    let mut faults = Vec::new();
    if cells
        .iter()
        .enumerate()
        .any(|(at, cell)| layout.columns.get(at).is_none_or(Option::is_none) && !cell.trim().is_empty())
    {
        faults.push((
            "a cell has no column heading".to_owned(),
            "add the heading, or put text that has the separator in quotes",
        ));
    }
    let named = || layout.columns.iter().enumerate().filter_map(|(at, name)| Some(((*name)?, cells.get(at)?)));
    let id =
        named().find(|&(name, _)| name == ID).map_or(Ok(Value::Null), |(_, cell)| cell::read(ID, Shape::Text, cell));
    let key = match id {
        Ok(Value::String(id)) => Some(Key { kind: layout.kind, id }),
        other => {
            faults.push(other.err().unwrap_or(("the row has no ID".into(), "fill it in, or remove the row")));
            None
        }
    };
    let mut body = key.as_ref().and_then(|key| Some(key.reveal(draft.get(key)?))).unwrap_or_default();
    for (name, cell) in named().filter(|&(name, _)| name != ID) {
        // What comes back as it was exported stays exactly as it is.
        if body.get(name).is_some_and(|value| cell::write(value) == cell) {
            continue;
        }
        let is_required = name == "password" || name == "organization" && draft.caller.scope().is_some();
        match cell::read(name, layout.kind.shape(name).unwrap_or(Shape::Ids(Kind::Group)), cell) {
            Ok(Value::Null) if is_required => {}
            Ok(value) => drop(body.insert(name.into(), value)),
            Err(fault) => {
                faults.push(fault);
                // Or it would be reported as missing too.
                body.extend((name == "password").then(|| (name.to_owned(), "(wrong)".into())));
            }
        }
    }
    draft.faults.extend(faults.into_iter().map(|(cause, help)| Fault::at(place.into(), cause, help)));
    Some((key?, body))
}

/// Each of these users is then in just those of the caller's groups that the row names.
fn set_memberships(draft: &mut Draft, memberships: &Memberships) {
    let mut joining = BTreeMap::<&str, Vec<&str>>::new();
    for (user, (groups, _)) in memberships {
        groups.iter().for_each(|group| joining.entry(group).or_default().push(user));
    }
    for key in draft.managed(Kind::Group).into_iter().filter(|_| !memberships.is_empty()) {
        let (Some(mut body), wanted) = (draft.get(&key), joining.remove(&*key.id).unwrap_or_default()) else {
            continue;
        };
        let (old, listed) = (names(&body, "members"), body.get("members").and_then(Value::as_array));
        let stays = |id: &&str| memberships.get(*id).is_none_or(|(groups, _)| groups.contains(&key.id));
        let kept = listed.into_iter().flatten().filter_map(Value::as_str).filter(stays);
        let members = Vec::from_iter(kept.chain(wanted.into_iter().filter(|id| !old.contains(id))));
        if BTreeSet::from_iter(members.iter().copied()) != old {
            let members = members.into();
            body.insert("members".into(), members);
            draft.set(key, Some(body));
        }
    }
    for (group, users) in joining {
        let fault = |user: &str| {
            Fault::at(memberships[user].1.clone(), format!("there is no group {}", quoted(group)), MISSING_HELP)
        };
        draft.faults.extend(users.into_iter().map(fault));
    }
}

/// With a byte-order mark, by which Excel knows UTF-8, and a column for each key that is in use.
pub(crate) fn export(entries: &Entries, kind: Kind) -> anyhow::Result<Vec<u8>> {
    let bodies = || entries.of(kind).map(|(key, body)| (key, key.reveal(parse_body(body))));
    let mut used = BTreeSet::from(["alias", "organization"].map(str::to_owned));
    bodies().for_each(|(_, body)| used.extend(body.into_iter().map(|(name, _)| name)));
    let columns = Vec::from_iter(kind.keys().iter().map(|&(name, _)| name).filter(|&name| used.contains(name)));
    let mut out =
        csv::WriterBuilder::new().terminator(csv::Terminator::CRLF).from_writer("\u{FEFF}".as_bytes().to_vec());
    out.write_record([ID].iter().chain(&columns))?;
    for (key, body) in bodies() {
        let cells = columns.iter().map(|&name| body.get(name).map(cell::write).unwrap_or_default());
        out.write_record([cell::write(&key.id.as_str().into())].into_iter().chain(cells))?;
    }
    Ok(out.into_inner().map_err(|error| error.into_error())?)
}
