//! The IDs of one kind of entry, and the references to them.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};

use crate::config::names::{MAX_ID, is_id};
use crate::config::problem::quoted;
use crate::config::reader::{Table, Value, nearest};

/// How many names are compared in full searches for suggestions. After that only a name's
/// neighbours are, so that many mistakes in a huge fleet do not take quadratic time.
const SEARCH_BUDGET: usize = 1_000_000;
const NEIGHBOURS: usize = 4;
pub(crate) const MISSING_HELP: &str = "create it first, or name one that exists";

/// An entry's table, with its ID unless that is missing or repeated.
pub(in crate::config) type Entry<'a> = (Option<&'a str>, Table<'a>);

pub(in crate::config) struct Ids<'a> {
    kind: &'static str,
    declared: BTreeMap<&'a str, Value<'a>>,
    /// False if some ID is unreadable. A dangling reference may then be right.
    is_complete: bool,
    suggestions: RefCell<HashMap<&'a str, Option<&'a str>>>,
    search_budget: Cell<usize>,
}

impl<'a> Ids<'a> {
    /// Collects the `id` of every `[[kind]]`.
    pub(in crate::config) fn declare(root: &mut Table<'a>, kind: &'static str) -> (Self, Vec<Entry<'a>>) {
        let (tables, is_complete) = root.entries(kind);
        let mut ids = Self {
            kind,
            declared: BTreeMap::new(),
            is_complete,
            suggestions: RefCell::default(),
            search_budget: Cell::new(SEARCH_BUDGET),
        };
        let entries = tables.into_iter().map(|mut table| (ids.add(&mut table), table)).collect();
        (ids, entries)
    }

    pub(super) fn get(&self, id: &str) -> Option<Value<'a>> {
        self.declared.get(id).copied()
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (&'a str, Value<'a>)> {
        self.declared.iter().map(|(&id, &value)| (id, value))
    }

    /// Takes in an ID that an entry of another kind declares.
    pub(super) fn adopt(&mut self, id: &'a str, value: Value<'a>) {
        match self.get(id) {
            Some(first) => value.report(
                format!("the {} {} has the ID {} too", self.kind, first.line(), quoted(id)),
                "rename one: they cannot share a SIP address",
            ),
            None => self.declared.extend([(id, value)]),
        }
    }

    pub(super) fn set<T: From<&'a str> + Ord>(&self, list: Value<'a>) -> Option<BTreeSet<T>> {
        Some(self.references(list, |id, _| Some(id.into()))?.into_iter().collect())
    }

    /// A value that must name an entry.
    pub(super) fn reference<T: From<&'a str>>(&self, value: Value<'a>) -> Option<T> {
        self.resolve(value.text()?, value).map(T::from)
    }

    /// A list that names each entry at most once. `check` sees each name that is valid.
    pub(super) fn references<T>(
        &self,
        list: Value<'a>,
        mut check: impl FnMut(&'a str, Value<'a>) -> Option<T>,
    ) -> Option<Vec<T>> {
        let mut seen = HashSet::new();
        list.list(|item| {
            let id = self.reference(item)?;
            if !seen.insert(id) {
                let cause = format!("`{}` names {} twice", list.key(), quoted(id));
                return item.reject(cause, "remove one");
            }
            check(id, item)
        })
    }

    /// Checks that `id` exists, and blames `place` if not.
    pub(super) fn resolve(&self, id: &'a str, place: Value<'a>) -> Option<&'a str> {
        if self.declared.contains_key(id) {
            return Some(id);
        }
        if self.is_complete {
            let kind = self.kind;
            // Whoever changes stored entries may not be allowed to see the others.
            let help = match (!place.is_stored()).then(|| self.suggest(id)).flatten() {
                Some(meant) => format!("did you mean {}?", quoted(meant)),
                None if place.is_stored() => MISSING_HELP.into(),
                None => format!("add a [[{kind}]] with this `id`, or name one that exists"),
            };
            place.report(format!("there is no {kind} {}", quoted(id)), help);
        }
        None
    }

    fn add(&mut self, table: &mut Table<'a>) -> Option<&'a str> {
        let value = table.require("id", "\"north-1\"");
        let Some((value, id)) = value.and_then(|value| Some((value, value.text()?))) else {
            self.is_complete = false;
            return None;
        };
        if let Some(first) = self.get(id) {
            return value.reject(
                format!("the {} {} is already defined {}", self.kind, quoted(id), first.line()),
                "give this one another ID, or remove it",
            );
        }
        self.declared.insert(id, value);
        if !is_id(id) {
            self.is_complete = false;
            return value.reject(
                format!("{} is not a valid ID", quoted(id)),
                format!("use 1 to {MAX_ID} ASCII letters, digits, `.`, `_`, `-` and `+`"),
            );
        }
        Some(id)
    }

    fn suggest(&self, wrong: &'a str) -> Option<&'a str> {
        *self.suggestions.borrow_mut().entry(wrong).or_insert_with(|| {
            if let Some(left) = self.search_budget.get().checked_sub(self.declared.len()) {
                self.search_budget.set(left);
                return nearest(wrong, self.declared.keys().copied());
            }
            let before = self.declared.range(..wrong).rev().take(NEIGHBOURS);
            let after = self.declared.range(wrong..).take(NEIGHBOURS);
            nearest(wrong, before.chain(after).map(|(&id, _)| id))
        })
    }
}
