//! A TOML table that learns its valid keys from what is asked of it.

use toml::de::{DeTable, DeValue};

use super::{Source, Value, nearest};
use crate::config::problem::quoted;

/// Ask for every key, whatever the others hold, and then call [`Table::finish`].
pub(in crate::config) struct Table<'a> {
    source: &'a Source,
    /// The header without its brackets. Empty at the top level.
    name: &'a str,
    offset: usize,
    /// `None` when the section is misspelled or is no table, so that its keys are unknown.
    entries: Option<&'a DeTable<'a>>,
    /// Stands in for a section that the file leaves out.
    is_omitted: bool,
    known: Vec<&'static str>,
}

impl<'a> Table<'a> {
    pub(super) fn new(source: &'a Source, name: &'a str, offset: usize, entries: Option<&'a DeTable<'a>>) -> Self {
        Self { source, name, offset, entries, is_omitted: false, known: Vec::new() }
    }

    pub(in crate::config) fn get(&mut self, key: &'static str) -> Option<Value<'a>> {
        if !self.known.contains(&key) {
            self.known.push(key);
        }
        Some(Value::new(self.source, key, self.entries?.get(key)?))
    }

    /// The value of a key that is present and valid.
    pub(in crate::config) fn read<T>(
        &mut self,
        key: &'static str,
        read: impl FnOnce(Value<'a>) -> Option<T>,
    ) -> Option<T> {
        self.get(key).and_then(read)
    }

    /// Replaces the default in `target` if the key is present and valid.
    pub(in crate::config) fn set<T>(
        &mut self,
        key: &'static str,
        target: &mut T,
        read: impl FnOnce(Value<'a>) -> Option<T>,
    ) {
        if let Some(value) = self.read(key, read) {
            *target = value;
        }
    }

    /// For a key that other checks depend on: `None` if what the writer meant is unknown.
    pub(in crate::config) fn read_or<T>(
        &mut self,
        key: &'static str,
        default: T,
        read: impl FnOnce(Value<'a>) -> Option<T>,
    ) -> Option<T> {
        match self.get(key) {
            Some(value) => read(value),
            None => self.omits(key).then_some(default),
        }
    }

    pub(in crate::config) fn require(&mut self, key: &'static str, example: &str) -> Option<Value<'a>> {
        let value = self.get(key);
        if value.is_none() && self.omits(key) {
            match self.source.is_stored {
                true => self.report(format!("`{key}` is missing"), format!("give it one, such as {example}")),
                false => self.report(
                    format!("`{key}` is missing {}", self.place()),
                    format!("add a line such as `{key} = {example}`"),
                ),
            }
        }
        value
    }

    /// A `[section]`, which is empty if the file leaves it out.
    pub(in crate::config) fn section(&mut self, key: &'static str) -> Self {
        match self.get(key).map(|value| value.table(&format!("write it as a [{key}] section"))) {
            Some(Some(table)) => table,
            _ => Self { is_omitted: self.omits(key), ..Self::new(self.source, key, 0, None) },
        }
    }

    /// A table within an entry, if it is there.
    pub(in crate::config) fn inner(&mut self, key: &'static str) -> Option<Self> {
        self.get(key)?.table(&format!("write it as a [{}.{key}] section after the entry's other keys", self.name))
    }

    /// Every `[[entry]]` of one kind, and whether that is all that the writer meant.
    pub(in crate::config) fn entries(&mut self, key: &'static str) -> (Vec<Self>, bool) {
        let help = format!("start each one with [[{key}]], in double brackets");
        let is_spelled_right = !self.misspells(key);
        let Some(value) = self.get(key) else {
            return (Vec::new(), is_spelled_right);
        };
        let Some(items) = value.items(&help) else {
            return (Vec::new(), false);
        };
        let tables: Vec<_> = items.iter().filter_map(|item| item.table(&help)).collect();
        let is_complete = is_spelled_right && tables.len() == items.len();
        (tables, is_complete)
    }

    /// Whether the key is left out, as opposed to present or misspelled.
    pub(in crate::config) fn omits(&self, key: &str) -> bool {
        match self.entries {
            Some(entries) => !entries.contains_key(key) && !self.misspells(key),
            None => self.is_omitted,
        }
    }

    /// Its header's line, and all that it holds, unchecked.
    pub(in crate::config) fn into_json(self) -> (usize, serde_json::Map<String, serde_json::Value>) {
        (self.source.line_number(self.offset), self.entries.map(object).unwrap_or_default())
    }

    /// Reports a problem at the table's header.
    pub(in crate::config) fn report(&self, cause: String, help: String) {
        self.source.report(self.offset, cause, help);
    }

    /// Reports the keys that nobody asked for.
    pub(in crate::config) fn finish(self) {
        for (key, value) in self.entries.into_iter().flatten() {
            let name: &str = key.get_ref();
            if self.known.contains(&name) {
                continue;
            }
            let help = match nearest(name, self.known.iter().copied()) {
                Some(meant) => format!("did you mean `{meant}`?"),
                None => format!("remove or move it; the keys here are {}", self.known.join(", ")),
            };
            let kind = match value.get_ref() {
                DeValue::Table(_) if self.name.is_empty() => "section",
                _ => "key",
            };
            let cause = format!("unknown {kind} {} {}", quoted(name), self.place());
            self.source.report(key.span().start, cause, help);
        }
    }

    fn misspells(&self, key: &str) -> bool {
        let names = self.entries.into_iter().flat_map(|entries| entries.keys());
        names
            .map(|name| &**name.get_ref())
            .any(|name| name != key && !self.known.contains(&name) && nearest(name, [key]).is_some())
    }

    fn place(&self) -> String {
        match self.name {
            "" => "at the top level".into(),
            name => format!("in this {name} section"),
        }
    }
}

fn object(table: &DeTable<'_>) -> serde_json::Map<String, serde_json::Value> {
    table.iter().map(|(key, value)| (key.get_ref().to_string(), json(value.get_ref()))).collect()
}

/// No key takes a decimal number or a date, so they need only stay wrong.
fn json(value: &DeValue<'_>) -> serde_json::Value {
    match value {
        DeValue::String(text) => text.as_ref().into(),
        DeValue::Integer(digits) => i64::from_str_radix(digits.as_str(), digits.radix()).unwrap_or(i64::MAX).into(),
        DeValue::Boolean(value) => (*value).into(),
        DeValue::Float(_) | DeValue::Datetime(_) => 0.5.into(),
        DeValue::Array(items) => items.iter().map(|item| json(item.get_ref())).collect(),
        DeValue::Table(table) => object(table).into(),
    }
}
