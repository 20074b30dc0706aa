//! Entries from TOML, and as TOML.

use std::fmt::Write;

use serde_json::Value;

use super::{Body, Entries, Fault, Key, Kind, PRIORITY_ID, parse_body};
use crate::config::fleet::ids::Ids;
use crate::config::reader::Source;

/// Hands over each entry of a fleet file, with its line. Only the syntax and the IDs are checked.
pub(crate) fn read_file(name: &str, text: String, mut take: impl FnMut(Key, Body, usize)) -> Vec<Fault> {
    let source = Source::new(name.to_owned(), text);
    source.read(|mut root| {
        for kind in Kind::ALL {
            let tables = match kind {
                Kind::Priority => vec![(Some(PRIORITY_ID), root.section(kind.name()))],
                _ => Ids::declare(&mut root, kind.name()).1,
            };
            for (id, (line, body)) in tables.into_iter().filter_map(|(id, table)| Some((id?, table.into_json()))) {
                if !body.is_empty() {
                    take(Key::new(kind, id), body, line);
                }
            }
        }
        root.finish();
    });
    let place = |line: Option<usize>| format!("{name}:{}", line.unwrap_or(1));
    let problems = source.into_problems().into_iter();
    problems.map(|it| Fault::at(place(it.position.map(|at| at.line)), it.cause, it.help)).collect()
}

impl Entries {
    /// A fleet file for people, without passwords.
    pub(crate) fn to_file(&self) -> String {
        let mut text =
            String::from("# Passwords are left out. `talkburst fleet apply` keeps those that the server has.\n");
        for (key, body) in &self.0 {
            let _ = match key.kind {
                Kind::Priority => writeln!(text, "\n[priority]"),
                kind => writeln!(text, "\n[[{}]]\nid = \"{}\"", kind.name(), key.id),
            };
            for (name, value) in key.reveal(parse_body(body)) {
                let _ = write!(text, "{name} = ");
                write_value(&mut text, &value);
                text.push('\n');
            }
        }
        text
    }

    /// One entry to a line, and the entry of each line.
    pub(super) fn to_lines(&self, adjust: impl Fn(&Key, &mut Body)) -> (String, Vec<Option<&Key>>) {
        let (mut text, mut lines) = (String::new(), Vec::new());
        for kind in Kind::ALL {
            let is_list = kind != Kind::Priority;
            if is_list {
                let _ = writeln!(text, "{} = [", kind.name());
                lines.push(None);
            }
            for (key, body) in self.of(kind) {
                let mut body = parse_body(body);
                adjust(key, &mut body);
                body.extend(is_list.then(|| ("id".to_owned(), key.id.as_str().into())));
                text += if is_list { "" } else { "priority = " };
                write_value(&mut text, &body.into());
                text += if is_list { ",\n" } else { "\n" };
                lines.push(Some(key));
            }
            if is_list {
                text += "]\n";
                lines.push(None);
            }
        }
        (text, lines)
    }
}

/// On one line.
fn write_value(text: &mut String, value: &Value) {
    match value {
        // TOML has no null, and no key takes this either.
        Value::Null => *text += "nan",
        Value::Bool(_) | Value::Number(_) => *text += &value.to_string(),
        Value::String(string) => write_string(text, string),
        Value::Array(items) => {
            text.push('[');
            for (place, item) in items.iter().enumerate() {
                *text += if place > 0 { ", " } else { "" };
                write_value(text, item);
            }
            text.push(']');
        }
        Value::Object(pairs) => {
            text.push('{');
            for (place, (key, item)) in pairs.iter().enumerate() {
                *text += if place > 0 { ", " } else { "" };
                write_string(text, key);
                *text += " = ";
                write_value(text, item);
            }
            text.push('}');
        }
    }
}

fn write_string(text: &mut String, string: &str) {
    text.push('"');
    for character in string.chars() {
        match character {
            '"' | '\\' => text.extend(['\\', character]),
            _ if character.is_control() => *text += &format!("\\u{:04X}", u32::from(character)),
            _ => text.push(character),
        }
    }
    text.push('"');
}
