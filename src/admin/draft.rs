//! A change of the fleet while it is being made. It takes effect as a whole, or not at all.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use serde::Serialize;
use serde_json::{Value, json};
use service::Settings;
use service::fleet::Fleet;

use super::Caller;
use super::references::{drop_references, references};
use crate::config::entries::{Body, Entries, Fault, Key, Kind, PRIORITY_ID, Shape, body_text, parse_body};
use crate::config::{MISSING_HELP, is_id, quoted};
use crate::store::Writes;

pub(crate) struct Draft<'a> {
    pub caller: &'a Caller,
    pub faults: Vec<Fault>,
    pub(super) entries: Entries,
    settings: &'a Settings,
    /// Of each entry that has been touched.
    before: BTreeMap<Key, Option<String>>,
    /// Where in a file an entry comes from.
    places: HashMap<Key, String>,
}

/// What a draft does to one entry. It never shows a password.
#[derive(Debug, Serialize)]
pub(crate) struct Difference {
    pub entry: Key,
    pub change: &'static str,
    /// For each key, `from` and `to`, or what a list has `added` and `removed`.
    pub keys: Body,
    #[serde(skip)]
    pub owner: String,
    /// Whether the caller may learn of it.
    #[serde(skip)]
    pub is_visible: bool,
}

impl<'a> Draft<'a> {
    pub(super) fn new(entries: Entries, caller: &'a Caller, settings: &'a Settings) -> Self {
        Self { caller, faults: Vec::new(), entries, settings, before: BTreeMap::new(), places: HashMap::new() }
    }

    /// As stored. `None` also for one that the caller does not see.
    pub(crate) fn get(&self, key: &Key) -> Option<Body> {
        self.entries.get(key).filter(|body| self.caller.sees(key, body))
    }

    /// Those that the caller can change.
    pub(crate) fn managed(&self, kind: Kind) -> Vec<Key> {
        let is_managed = |(key, body): &(&Key, &String)| {
            self.caller.scope().is_none()
                || kind != Kind::Organization && self.caller.manages(key.owner(&parse_body(body)))
        };
        self.entries.of(kind).filter(is_managed).map(|(key, _)| key.clone()).collect()
    }

    /// Takes an entry as people write it. Without a password it keeps the one that it has, and with `null` it has none.
    /// The same holds for its state, so that no file enables a radio by leaving that out.
    pub(crate) fn put(&mut self, key: Key, mut body: Body, place: Option<String>) {
        self.places.extend(place.map(|place| (key.clone(), place)));
        let mut old = self.get(&key).unwrap_or_default();
        if let Some(state) = old.get("state") {
            body.entry("state").or_insert(state.clone());
        }
        let keeps_password = key.account(&mut body).is_some_and(|account| !account.contains_key("password"));
        if self.caller.scope().is_some() && key.kind.shape("organization").is_some() {
            let is_new = !self.entries.0.contains_key(&key);
            let owner = if is_new { &self.caller.token.organization } else { key.owner(&old) };
            body.entry("organization").or_insert(Some(owner).filter(|owner| !owner.is_empty()).into());
        }
        let mut body = key.seal(body, &self.settings.domain);
        let kept =
            key.account(&mut old).and_then(|account| account.remove_entry("password")).filter(|_| keeps_password);
        key.account(&mut body).into_iter().for_each(|account| account.extend(kept.clone()));
        self.set(key, Some(body));
    }

    /// Takes an entry as it is stored, or removes it.
    pub(crate) fn set(&mut self, key: Key, body: Option<Body>) {
        if !is_id(&key.id) || key.kind == Kind::Priority && key.id != PRIORITY_ID {
            let help = "use 1 to 64 ASCII letters, digits, `.`, `_`, `-` and `+`";
            return self.faults.push(Fault::of(&key, format!("{} is not a valid ID", quoted(&key.id)), help));
        }
        let old = self.entries.get(&key);
        if old.as_ref().is_some_and(|old| !self.caller.sees(&key, old)) {
            return self.faults.push(Fault::of(&key, "this ID is not available", "choose another"));
        }
        match self.objection(&key, old.as_ref(), body.as_ref()) {
            Some((cause, help)) => self.faults.push(Fault::of(&key, cause, help)),
            None => self.write(key, body),
        }
    }

    /// For a file that cannot be read, or without faults for one that is empty. Nothing else is reported.
    pub(crate) fn give_up(&mut self, mut faults: Vec<Fault>, name: &str) {
        faults.extend(
            faults
                .is_empty()
                .then(|| Fault::at(name.into(), "the file has no entries", "check that it is the right one")),
        );
        self.before.clear();
        self.faults = faults;
    }

    /// Why the caller may not do this.
    fn objection(&self, key: &Key, old: Option<&Body>, new: Option<&Body>) -> Option<(&'static str, &'static str)> {
        const ASK: &str = "ask an administrator of the whole system";
        let is_wiped =
            |body: &Body| body.get("state").and_then(Value::as_str).is_some_and(|it| it.eq_ignore_ascii_case("wiped"));
        if old.is_some_and(is_wiped) && new.is_some_and(|new| !is_wiped(new)) {
            return Some(("what has been wiped cannot be enabled again", "remove the entry, and make a new one"));
        }
        self.caller.scope().filter(|_| old != new)?;
        let is_system = |body: Option<&Body>| body.is_some_and(|body| body.get("system") == Some(&true.into()));
        let temporary = new.and_then(|body| body.get("temporary")?.as_object());
        if key.kind == Kind::Organization || old.is_some_and(|old| !self.caller.manages(key.owner(old))) {
            Some(("an organization's token cannot change this entry", ASK))
        } else if new.into_iter().chain(temporary).any(|body| !self.caller.manages(key.owner(body))) {
            Some(("`organization` is not one that this token manages", "name the token's own, or one below it"))
        } else {
            (is_system(new) && !is_system(old)).then_some(("system calls outrank those of other organizations", ASK))
        }
    }

    fn write(&mut self, key: Key, body: Option<Body>) {
        let old = match body {
            Some(body) => self.entries.0.insert(key.clone(), body_text(body)),
            None => self.entries.0.remove(&key),
        };
        self.before.entry(key).or_insert(old);
    }

    /// Makes the other entries fit, and checks the whole. With no difference there is no new fleet.
    pub(super) fn finish(&mut self) -> Result<Option<Fleet>, Vec<Fault>> {
        self.before.retain(|key, old| self.entries.0.get(key) != old.as_ref());
        let hidden = self.check_references();
        self.tidy();
        let checked = (!self.before.is_empty()).then(|| self.entries.check(self.settings)).transpose();
        let mut faults = std::mem::take(&mut self.faults);
        match checked {
            Ok(fleet) if faults.is_empty() => return Ok(fleet),
            Ok(_) => {}
            // What is wrong with an entry that names a hidden one could tell of that.
            Err(more) => {
                faults.extend(more.into_iter().filter(|it| !it.entry.as_ref().is_some_and(|key| hidden.contains(key))))
            }
        }
        let mut faults = Vec::from_iter(faults.into_iter().map(|fault| self.for_caller(fault)));
        let line = |place: &str| place.rsplit([':', ' ']).next().and_then(|line| line.parse::<usize>().ok());
        faults.sort_by_key(|fault| fault.place.as_deref().and_then(line));
        Err(faults)
    }

    fn for_caller(&self, fault: Fault) -> Fault {
        let Some(key) = &fault.entry else { return fault };
        let is_foreign = self.entries.0.contains_key(key) && self.get(key).is_none();
        if is_foreign && !fault.cause.starts_with("this ID") && !fault.cause.starts_with("`organization`") {
            let (cause, help) =
                ("it clashes with another organization's entry", "ask an administrator of the whole system");
            return Fault { place: None, entry: None, cause: cause.into(), help: help.into() };
        }
        if !self.before.contains_key(key) && fault.help == MISSING_HELP {
            return Fault {
                cause: format!("it needs what would be removed: {}", fault.cause),
                help: "change this entry first".into(),
                ..fault
            };
        }
        // A clash of IDs is reported at only one of the two entries.
        let namesakes = Kind::ALL.into_iter().map(|kind| Key::new(kind, &key.id));
        let place = self.places.get(key).or_else(|| namesakes.into_iter().find_map(|key| self.places.get(&key)));
        Fault { place: fault.place.or_else(|| place.cloned()), ..fault }
    }

    /// To an organization, another's entry does not exist, except where it has been shared. Returns who names one.
    fn check_references(&mut self) -> BTreeSet<Key> {
        let (mut offenders, mut seen) = (BTreeSet::new(), HashMap::new());
        for (key, old) in self.before.iter().filter(|_| self.caller.scope().is_some()) {
            let shared = references(key.kind, &old.as_deref().map(parse_body).unwrap_or_default());
            for named in references(key.kind, &self.entries.get(key).unwrap_or_default()).difference(&shared) {
                let temporary = || {
                    named.kind == Kind::User
                        && self.get(&Key::new(Kind::Radio, &named.id)).is_some_and(|it| it.contains_key("temporary"))
                };
                if !*seen.entry(named.clone()).or_insert_with(|| self.get(named).is_some() || temporary()) {
                    let cause = format!("there is no {} {}", named.kind.name(), quoted(&named.id));
                    self.faults.push(Fault::of(key, cause, MISSING_HELP));
                    offenders.insert(key.clone());
                }
            }
        }
        offenders
    }

    /// Takes what has been removed out of the lists that named it before.
    fn tidy(&mut self) {
        let (mut removed, mut left) = (BTreeSet::new(), HashMap::<String, BTreeSet<Key>>::new());
        for (key, old) in self.before.iter().filter_map(|(key, old)| Some((key, parse_body(old.as_ref()?)))) {
            let new = self.entries.get(key);
            if old.contains_key("temporary") && !new.as_ref().is_some_and(|new| new.contains_key("temporary")) {
                removed.insert(Key::new(Kind::User, &key.id));
            }
            match new {
                None => drop(removed.insert(key.clone())),
                Some(new) => names(&old, "members").difference(&names(&new, "members")).for_each(|&user| {
                    left.entry(user.to_owned()).or_default().insert(key.clone());
                }),
            }
        }
        let is_candidate =
            |key: &&Key| !removed.is_empty() || self.before.contains_key(key) || left.contains_key(&key.id);
        for key in Vec::from_iter(self.entries.0.keys().filter(is_candidate).cloned()) {
            let Some(mut body) = self.entries.get(&key) else { continue };
            let old = self.before.get(&key).map_or_else(|| Some(body.clone()), |old| old.as_deref().map(parse_body));
            let Some(old) = old else { continue };
            let was_named = references(key.kind, &old);
            let has_left = |user: &str, group: &Key| left.get(user).is_some_and(|groups| groups.contains(group));
            let is_gone = |named: &Key| {
                was_named.contains(named)
                    && (removed.contains(named) || has_left(&key.id, named) || has_left(&named.id, &key))
            };
            if drop_references(key.kind, &mut body, &is_gone) {
                self.write(key, Some(body));
            }
        }
    }

    pub(super) fn writes(&self) -> Writes {
        self.before.keys().map(|key| (key.clone(), self.entries.0.get(key).cloned())).collect()
    }

    /// Only the first `detailed` have their keys.
    pub(super) fn differences(&self, detailed: usize) -> Vec<Difference> {
        let differ = |(place, (key, old)): (usize, (&Key, &Option<String>))| {
            let (old, new) = (old.as_deref().map(parse_body), self.entries.get(key));
            let change = if old.is_none() {
                "created"
            } else if new.is_none() {
                "removed"
            } else {
                "changed"
            };
            let body = new.as_ref().or(old.as_ref()).cloned().unwrap_or_default();
            let keys = if place < detailed {
                compare(key, old.unwrap_or_default(), new.unwrap_or_default())
            } else {
                Body::new()
            };
            Difference {
                entry: key.clone(),
                change,
                keys,
                owner: key.owner(&body).into(),
                is_visible: self.caller.sees(key, &body),
            }
        };
        self.before.iter().enumerate().map(differ).collect()
    }
}

pub(super) fn names<'a>(body: &'a Body, key: &str) -> BTreeSet<&'a str> {
    body.get(key).and_then(Value::as_array).into_iter().flatten().filter_map(Value::as_str).collect()
}

fn compare(key: &Key, mut old: Body, mut new: Body) -> Body {
    let [was, is] = [&mut old, &mut new].map(|body| key.account(body).and_then(|account| account.remove("password")));
    let mut keys = Body::from_iter((was != is).then(|| ("password".into(), json!({ "hidden": true }))));
    for &(name, shape) in key.kind.keys().iter().filter(|(name, _)| old.get(*name) != new.get(*name)) {
        let (was, is) = (names(&old, name), names(&new, name));
        let difference = if matches!(shape, Shape::Ids(_)) && was != is {
            json!({ "added": Vec::from_iter(is.difference(&was)), "removed": Vec::from_iter(was.difference(&is)) })
        } else {
            json!({ "from": old.get(name), "to": new.get(name) })
        };
        keys.insert(name.into(), difference);
    }
    keys
}
