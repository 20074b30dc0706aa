//! A run's figures, for people.

use std::fmt::Write as _;
use std::io::{Write, stdout};

use serde_json::{Value, json};

pub(super) fn print(text: &str) {
    let _ = stdout().write_all(text.as_bytes());
}

pub(super) fn merge(figures: &mut Value, more: Value) {
    if let (Value::Object(figures), Value::Object(more)) = (figures, more) {
        figures.extend(more);
    }
}

/// The lowest, middle and highest of the rounds.
pub(super) fn spread(values: impl Iterator<Item = f64>) -> Value {
    let mut values = Vec::from_iter(values.filter(|value| value.is_finite()));
    values.sort_by(f64::total_cmp);
    let Some(last) = values.len().checked_sub(1) else { return Value::Null };
    json!({ "min": values[0], "median": values[last / 2].midpoint(values[values.len() / 2]), "max": values[last] })
}

pub(super) fn text(figures: &Value) -> String {
    let (mut page, entries) = (String::new(), |value: &Value| value.as_object().cloned().unwrap_or_default());
    for (name, value) in entries(figures) {
        let shown = match &value {
            Value::Object(range) if range.contains_key("median") => {
                format!("{} ({} to {})", plain(&range["median"]), plain(&range["min"]), plain(&range["max"]))
            }
            Value::Null | Value::Object(_) => continue,
            value => plain(value),
        };
        let _ = writeln!(page, "{:32}{shown}", name.replace('_', " "));
    }
    let columns = ["count", "p50", "p95", "p99", "max"];
    let _ = writeln!(page, "\n{:30}{}", "milliseconds", columns.map(|name| format!("{name:>10}")).concat());
    for (name, times) in entries(&figures["latency_ms"]) {
        let cells = columns.map(|column| format!("{:>10}", plain(&times[column])));
        let _ = writeln!(page, "{:30}{}", name.replace('_', " "), cells.concat());
    }
    for (cause, count) in entries(&figures["failures"]) {
        let _ = writeln!(page, "FAILED {count} times: {}", cause.escape_debug());
    }
    if figures["generator_was_bottleneck"] == true {
        page += "\nThe generator could not keep up, so these figures are worse than the server is.\n";
    }
    page
}

fn plain(value: &Value) -> String {
    match value {
        Value::String(text) => text.clone(),
        Value::Number(number) if number.is_f64() => format!("{:.2}", number.as_f64().unwrap_or_default()),
        other => other.to_string(),
    }
}
