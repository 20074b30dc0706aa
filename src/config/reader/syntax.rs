//! Judges TOML syntax errors: how far each one reaches, and what would mend it.

use toml::de::DeTable;

/// Whether `line` is a whole `key = value` that is wrong whatever surrounds it.
pub(super) fn is_broken_assignment(line: &str) -> bool {
    is_whole_assignment(line) && DeTable::parse(line).is_err()
}

/// A second `id` does not count: it means that a lost header has merged two entries.
pub(super) fn is_repeated_assignment(message: &str, line: &str) -> bool {
    let is_id = line.split('=').next().is_some_and(|key| key.trim() == "id");
    message.starts_with("duplicate key") && is_whole_assignment(line) && !is_id
}

pub(super) fn help(message: &str, line: &str) -> &'static str {
    let is_header = line.trim_start().starts_with('[');
    let has_curly_quotes = line.contains(['“', '”', '„', '‘', '’']);
    if message.starts_with("duplicate key") {
        if is_header {
            "merge the two sections; only [[double-bracket]] entries can repeat"
        } else {
            "remove one of the two, or add the [[header]] that starts a new entry"
        }
    } else if message.contains("escape") || message.contains("unicode") {
        "put text with backslashes in single quotes: 'C:\\talkburst\\fleet.toml'"
    } else if has_curly_quotes {
        "put text in straight quotes (\"), not typographic ones"
    } else if line.contains('\r') {
        "save the file with LF or CRLF line endings"
    } else if message.contains("array") || message.contains("inline table") {
        "separate items with commas, and close every [ and { here and on the lines above"
    } else if is_header {
        "write a header as [name] or [[name]], on a line of its own"
    } else if line.contains(['\u{A0}', '\u{200B}', '\u{FEFF}', '\u{3000}']) {
        "retype the line: it holds an invisible character or a special space"
    } else {
        "write one `key = value` a line, with text and durations in \"quotes\"; \
         a comment starts with #"
    }
}

fn is_whole_assignment(line: &str) -> bool {
    let Some((key, value)) = line.split_once('=') else {
        return false;
    };
    let is_key_byte = |byte: u8| byte.is_ascii_alphanumeric() || b"_-".contains(&byte);
    let is_balanced = |open, close| value.matches(open).count() == value.matches(close).count();
    let has_list = value.trim_start().starts_with(['[', '{']);
    !key.trim().is_empty()
        && key.trim().bytes().all(is_key_byte)
        && (!has_list || is_balanced('[', ']') && is_balanced('{', '}'))
        && (!has_list || value.matches('"').count().is_multiple_of(2))
        && !value.contains("\"\"\"")
        && !value.contains("'''")
}
