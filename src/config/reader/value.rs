//! One TOML value, read as the type that its key calls for.

use std::fmt::Display;
use std::ops::RangeInclusive;
use std::time::Duration;

use toml::Spanned;
use toml::de::DeValue;

use super::{Source, Table, duration, nearest};
use crate::config::problem::quoted;

#[derive(Clone, Copy)]
pub(in crate::config) struct Value<'a> {
    source: &'a Source,
    key: &'a str,
    /// Its place in the key's list, from 1.
    item: Option<usize>,
    value: &'a Spanned<DeValue<'a>>,
}

/// Where something is, for a message about something else.
#[derive(Clone, Copy)]
pub(in crate::config) struct Line(Option<usize>);

impl Display for Line {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self.0 {
            Some(number) => write!(f, "on line {number}"),
            None => f.write_str("elsewhere in the fleet"),
        }
    }
}

impl<'a> Value<'a> {
    pub(super) fn new(source: &'a Source, key: &'a str, value: &'a Spanned<DeValue<'a>>) -> Self {
        Self { source, key, item: None, value }
    }

    pub(in crate::config) fn key(self) -> &'a str {
        self.key
    }

    pub(in crate::config) fn line(self) -> Line {
        Line((!self.source.is_stored).then(|| self.source.line_number(self.value.span().start)))
    }

    pub(in crate::config) fn is_stored(self) -> bool {
        self.source.is_stored
    }

    pub(in crate::config) fn report(self, cause: impl Into<String>, help: impl Into<String>) {
        self.source.report(self.value.span().start, cause.into(), help.into());
    }

    /// Reports a problem, and gives the `None` that stands for it.
    pub(in crate::config) fn reject<T>(self, cause: impl Into<String>, help: impl Into<String>) -> Option<T> {
        self.report(cause, help);
        None
    }

    /// The text, if that is what this is. Reports nothing.
    pub(in crate::config) fn as_text(self) -> Option<&'a str> {
        self.value.get_ref().as_str()
    }

    pub(in crate::config) fn text(self) -> Option<&'a str> {
        let help = || {
            if self.item.is_some() { "put this item in \"quotes\"" } else { "write it as one text in \"quotes\"" }
                .into()
        };
        self.typed("text", DeValue::as_str, help)
    }

    /// Text that `parse` accepts. The message quotes it, so this is not for secrets.
    pub(in crate::config) fn parsed<T>(
        self,
        what: &str,
        help: &str,
        parse: impl FnOnce(&'a str) -> Option<T>,
    ) -> Option<T> {
        let text = self.typed("text", DeValue::as_str, || help.into())?;
        parse(text)
            .or_else(|| self.reject(format!("in `{}`, {} is not {what}", self.key.escape_debug(), quoted(text)), help))
    }

    pub(in crate::config) fn boolean(self) -> Option<bool> {
        let help = || "write true or false, without quotes".into();
        self.typed("true or false", DeValue::as_bool, help)
    }

    pub(in crate::config) fn integer<T>(self, range: RangeInclusive<T>) -> Option<T>
    where
        T: TryFrom<i64> + PartialOrd + Display,
    {
        let help = || format!("use a whole number from {} to {}", range.start(), range.end());
        let digits = self.typed("a whole number", DeValue::as_integer, || help() + ", without quotes")?;
        i64::from_str_radix(digits.as_str(), digits.radix())
            .ok()
            .and_then(|number| T::try_from(number).ok())
            .filter(|number| range.contains(number))
            .or_else(|| self.reject(format!("`{}` is out of range", self.key), help()))
    }

    pub(in crate::config) fn duration(self, range: RangeInclusive<Duration>) -> Option<Duration> {
        let help = "write a number and a unit (ms, s, m or h) in quotes, such as \"1.5s\"";
        let duration = self.parsed("a duration", help, duration::parse)?;
        if range.contains(&duration) {
            return Some(duration);
        }
        let [least, most] = [*range.start(), *range.end()].map(duration::spell);
        self.reject(format!("`{}` is out of range", self.key), format!("use a duration from \"{least}\" to \"{most}\""))
    }

    /// One of a fixed set of words, in any case.
    pub(in crate::config) fn choice<T: Copy>(self, choices: &[(T, &str)]) -> Option<T> {
        let names = || choices.iter().map(|&(_, name)| name);
        let all = || format!("use one of {}", names().map(quoted).collect::<Vec<_>>().join(", "));
        let text = self.typed("text", DeValue::as_str, all)?;
        if let Some(&(choice, _)) = choices.iter().find(|(_, name)| name.eq_ignore_ascii_case(text)) {
            return Some(choice);
        }
        self.reject(
            format!("unknown value {} for `{}`", quoted(text), self.key),
            nearest(text, names()).map_or_else(all, |meant| format!("did you mean \"{meant}\"?")),
        )
    }

    /// A list of choices, best first: at least one, and none twice.
    pub(in crate::config) fn ranking<T: Copy + PartialEq>(self, choices: &[(T, &str)]) -> Option<Vec<T>> {
        let mut seen = Vec::new();
        self.filled_list(|item| {
            let choice = item.choice(choices)?;
            if seen.contains(&choice) {
                return item.reject(format!("`{}` names this twice", self.key), "remove one");
            }
            seen.push(choice);
            Some(choice)
        })
    }

    /// Reads every item, and gives them only if all are valid.
    pub(in crate::config) fn list<T>(self, read: impl FnMut(Self) -> Option<T>) -> Option<Vec<T>> {
        let items = self.items("write it in square brackets: [\"first\", \"second\"]")?;
        let results: Vec<_> = items.into_iter().map(read).collect();
        results.into_iter().collect()
    }

    pub(in crate::config) fn filled_list<T>(self, read: impl FnMut(Self) -> Option<T>) -> Option<Vec<T>> {
        let items = self.list(read)?;
        if items.is_empty() {
            let help = "add an item, or remove the key if it has a default";
            return self.reject(format!("`{}` is empty", self.key), help);
        }
        Some(items)
    }

    /// Like [`Value::filled_list`], but a single item needs no brackets.
    pub(in crate::config) fn one_or_more<T>(self, mut read: impl FnMut(Self) -> Option<T>) -> Option<Vec<T>> {
        match self.value.get_ref() {
            DeValue::Array(_) => self.filled_list(read),
            _ => read(self).map(|item| vec![item]),
        }
    }

    /// The values of a table whose keys are data. Each knows its [`Value::key`].
    pub(in crate::config) fn pairs(self, help: &str) -> Option<impl Iterator<Item = Self>> {
        let table = self.typed("a table", DeValue::as_table, || help.into())?;
        Some(table.iter().map(move |(key, value)| Self::new(self.source, key.get_ref(), value)))
    }

    pub(super) fn table(self, help: &str) -> Option<Table<'a>> {
        let entries = self.typed("a table", DeValue::as_table, || help.into())?;
        Some(Table::new(self.source, self.key, self.value.span().start, Some(entries)))
    }

    pub(super) fn items(self, help: &str) -> Option<Vec<Self>> {
        let array = self.typed("a list", DeValue::as_array, || help.into())?;
        Some(array.iter().zip(1..).map(|(value, place)| Self { value, item: Some(place), ..self }).collect())
    }

    fn typed<T>(
        self,
        expected: &str,
        cast: impl FnOnce(&'a DeValue<'a>) -> Option<T>,
        help: impl FnOnce() -> String,
    ) -> Option<T> {
        if self.source.is_damaged(self.value.span().start) {
            return None;
        }
        let found = match self.value.get_ref() {
            DeValue::String(_) => "text",
            DeValue::Integer(_) => "a number",
            DeValue::Float(_) => "a decimal number",
            DeValue::Boolean(_) => "true or false",
            DeValue::Datetime(_) => "a date or time",
            DeValue::Array(_) => "a list",
            DeValue::Table(_) => "a table",
        };
        cast(self.value.get_ref()).or_else(|| {
            let key = self.key.escape_debug();
            let item = self.item.map(|place| format!("item {place} of ")).unwrap_or_default();
            self.reject(format!("expected {expected} for {item}`{key}`, found {found}"), help())
        })
    }
}
