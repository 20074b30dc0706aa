//! One value as the text of a cell.

use serde_json::Value;

use crate::config::entries::Shape;
use crate::config::{is_id, quoted};

/// A cell that starts with one of these could be run as a formula, so it gets an apostrophe first, as that does too.
const GUARDED: [char; 8] = ['=', '#', '+', '-', '@', '\t', '\r', '\''];
/// As spreadsheets write them in English, German, French, Spanish, Italian and Dutch.
const TRUE: [&str; 10] = ["true", "yes", "1", "x", "wahr", "vrai", "verdadero", "vero", "waar", "ja"];
const FALSE: [&str; 8] = ["false", "no", "0", "falsch", "faux", "falso", "onwaar", "nein"];
/// What a spreadsheet leaves of a formula that failed.
const ERRORS: [&str; 6] = ["#NAME?", "#N/A", "#REF!", "#VALUE!", "#DIV/0!", "#NUM!"];

/// An empty cell is `null`. An error has the cause and the help.
pub(super) fn read(name: &str, shape: Shape, cell: &str) -> Result<Value, (String, &'static str)> {
    let is_password = name == "password";
    let text = if is_password { cell } else { cell.trim() };
    let text = text.strip_prefix('\'').filter(|rest| !is_password && rest.starts_with(GUARDED)).unwrap_or(text);
    let wrong = |what: &str, help| Err((format!("`{name}` {what}"), help));
    let is_list = matches!(shape, Shape::List | Shape::Ids(_) | Shape::Map(_));
    match shape {
        _ if text.trim().is_empty() => Ok(Value::Null),
        _ if ERRORS.contains(&cell.trim()) => {
            wrong("holds a spreadsheet's error", "format the column as text, and enter the value again")
        }
        _ if !is_list && text.contains('\n') => {
            wrong("runs over more than one line", "keep it on one, and close every quote")
        }
        _ if is_password && text != text.trim() => {
            wrong("starts or ends with a space", "remove it, or set this password through the API")
        }
        Shape::Text | Shape::Id(_) | Shape::Account if name != "alias" && is_rounded(text) => wrong(
            "looks like a long number that a spreadsheet has rounded",
            "format the column as text, and enter the value again",
        ),
        Shape::Text | Shape::Id(_) | Shape::Account => Ok(text.into()),
        Shape::Number => {
            let whole = text
                .split_once(['.', ','])
                .filter(|(_, rest)| ["0", "00"].contains(rest))
                .map_or(text, |(whole, _)| whole);
            whole
                .parse::<i64>()
                .map(Into::into)
                .or_else(|_| wrong(&format!("is {}", quoted(text)), "write a whole number, in digits only"))
        }
        Shape::Flag => match text.to_lowercase().as_str() {
            word if TRUE.contains(&word) => Ok(true.into()),
            word if FALSE.contains(&word) => Ok(false.into()),
            _ => wrong(&format!("is {}", quoted(text)), "write true or false"),
        },
        _ if text.starts_with(['[', '{', '"']) => serde_json::from_str(text)
            .or_else(|_| wrong("is not valid JSON", "write names with spaces between them, or JSON")),
        Shape::Map(_) => wrong("is not a table", "write it as JSON: {\"member\": \"value\"}"),
        _ if name == "ends_calls" && text == "all" => Ok(text.into()),
        Shape::List | Shape::Ids(_) => {
            // An area's name can have a space.
            let is_between =
                |c: char| [',', ';', '|', '\n'].contains(&c) || c.is_whitespace() && name != "jurisdiction";
            Ok(text.split(is_between).map(str::trim).filter(|item| !item.is_empty()).collect())
        }
    }
}

/// Such as 4.91512E+12.
fn is_rounded(text: &str) -> bool {
    text.contains("E+") && text.replace(',', ".").parse::<f64>().is_ok()
}

pub(super) fn write(value: &Value) -> String {
    let plain = |item: &Value| item.as_str().filter(|&text| is_id(text) && text != "all").map(str::to_owned);
    let text = match value {
        Value::String(text) => text.clone(),
        Value::Array(items) if !items.is_empty() => items
            .iter()
            .map(plain)
            .collect::<Option<Vec<_>>>()
            .map_or_else(|| value.to_string(), |items| items.join(", ")),
        _ => value.to_string(),
    };
    if text.trim_start().starts_with(GUARDED) || text.starts_with(GUARDED) {
        format!("'{}", text.trim_start())
    } else {
        text
    }
}
