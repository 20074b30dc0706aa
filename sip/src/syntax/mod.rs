//! Borrowed views of header values (RFC 3261 §25.1). Folding has been removed before they see them.

mod address;
mod hex;
mod uri;
mod via;

use std::borrow::Cow;

pub use address::Address;
pub(crate) use hex::Hex;
pub use uri::Uri;
pub(crate) use uri::unescape;
pub use via::Via;

/// What is left of the input, and what was read.
type Parsed<'a, T> = Option<(&'a str, T)>;

/// For each byte, whether it is a letter, a digit or one of the marks.
const fn alphanumeric_or(marks: &[u8]) -> [bool; 256] {
    let (mut table, mut place) = ([false; 256], 0);
    while place < table.len() {
        table[place] = (place as u8).is_ascii_alphanumeric();
        place += 1;
    }
    place = 0;
    while place < marks.len() {
        table[marks[place] as usize] = true;
        place += 1;
    }
    table
}

const TOKEN_BYTES: [bool; 256] = alphanumeric_or(b"-.!%*_+`'~");

pub(crate) fn is_token_byte(byte: u8) -> bool {
    TOKEN_BYTES[usize::from(byte)]
}

pub(crate) fn is_token(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(is_token_byte)
}

/// The bytes at the start that belong, and the rest. `belongs` treats all bytes beyond ASCII alike.
#[inline]
pub(crate) fn span(input: &str, belongs: impl Fn(u8) -> bool) -> (&str, &str) {
    input.split_at(input.bytes().position(|byte| !belongs(byte)).unwrap_or(input.len()))
}

/// At least one byte that belongs.
#[inline]
fn run_of(input: &str, belongs: impl Fn(u8) -> bool) -> Parsed<'_, &str> {
    let (run, rest) = span(input, belongs);
    (!run.is_empty()).then_some((rest, run))
}

#[inline(always)]
fn skip_spaces(input: &str) -> &str {
    let is_space = |byte| matches!(byte, b' ' | b'\t');
    if input.bytes().next().is_some_and(is_space) { span(input, is_space).1 } else { input }
}

fn token(input: &str) -> Parsed<'_, &str> {
    run_of(input, is_token_byte)
}

/// With its quotes.
#[inline]
fn quoted(input: &str) -> Parsed<'_, &str> {
    input.starts_with('"').then(|| through_closing_quote(input))?
}

fn through_closing_quote(input: &str) -> Parsed<'_, &str> {
    let mut at = 1;
    loop {
        at += input.as_bytes().get(at..).and_then(|rest| memchr::memchr2(b'"', b'\\', rest))?;
        if input.as_bytes()[at] == b'"' {
            return Some((&input[at + 1..], &input[..=at]));
        }
        at += 2;
    }
}

/// What follows a mark and the spaces around it.
#[inline(always)]
fn after(mark: u8, input: &str) -> Option<&str> {
    let rest = skip_spaces(input);
    (rest.as_bytes().first() == Some(&mark)).then(|| skip_spaces(&rest[1..]))
}

/// A parameter's value is anything up to the next separator, since real peers use `:`, `/` and `=` in it.
fn parameter(input: &str) -> Parsed<'_, (&str, Option<&str>)> {
    let (rest, name) = token(after(b';', input)?)?;
    let value =
        |input| quoted(input).or_else(|| run_of(input, |byte| !matches!(byte, b';' | b',' | b'"' | b' ' | b'\t')));
    Some(after(b'=', rest).and_then(value).map_or((rest, (name, None)), |(rest, value)| (rest, (name, Some(value)))))
}

/// A run of `;name=value`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Params<'a>(&'a str);

impl<'a> Params<'a> {
    fn parse(input: &'a str) -> Option<Self> {
        let mut rest = input;
        while !rest.is_empty()
            && let Some((tail, _)) = parameter(rest)
        {
            rest = tail;
        }
        skip_spaces(rest).is_empty().then_some(Self(input))
    }

    /// Splits `value;name=value` into its value and its parameters. Reading those stops at a broken one.
    pub fn split(header: &'a str) -> (&'a str, Self) {
        let (value, params) = header.split_at(header.find(';').unwrap_or(header.len()));
        (value.trim(), Self(params))
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (&'a str, Option<&'a str>)> + use<'a> {
        let mut rest = self.0;
        std::iter::from_fn(move || {
            let (tail, item) = (!rest.is_empty()).then(|| parameter(rest))??;
            rest = tail;
            Some(item)
        })
    }

    /// A parameter without a value gives the empty text. Quotes are taken off, and escapes are left.
    pub fn get(&self, name: &str) -> Option<&'a str> {
        let (_, value) = self.iter().find(|(key, _)| key.eq_ignore_ascii_case(name))?;
        Some(value.map_or("", strip_quotes))
    }
}

fn strip_quotes(value: &str) -> &str {
    value.strip_prefix('"').and_then(|inner| inner.strip_suffix('"')).unwrap_or(value)
}

/// The text of a quoted string or a token.
pub fn unquote(value: &str) -> Cow<'_, str> {
    let inner = strip_quotes(value);
    if !inner.contains('\\') {
        return inner.into();
    }
    let mut chars = inner.chars();
    std::iter::from_fn(|| chars.next().and_then(|c| if c == '\\' { chars.next() } else { Some(c) })).collect()
}

/// Any text as a quoted string.
pub fn quote(text: &str) -> String {
    let mut quoted = String::from('"');
    for c in text.chars().filter(|c| !c.is_control()) {
        if matches!(c, '"' | '\\') {
            quoted.push('\\');
        }
        quoted.push(c);
    }
    quoted + "\""
}

/// The items of a comma-separated list. Commas inside quotes and angle brackets do not count.
pub fn split_list(value: &str) -> impl Iterator<Item = &str> {
    let mut rest = Some(value);
    std::iter::from_fn(move || {
        let text = rest?;
        let end = memchr::memchr(b',', text.as_bytes()).and_then(|_| first_separator(text));
        rest = end.map(|end| &text[end + 1..]);
        Some(text[..end.unwrap_or(text.len())].trim_ascii())
    })
}

fn first_separator(list: &str) -> Option<usize> {
    let mut at = 0;
    loop {
        at += memchr::memchr3(b',', b'"', b'<', &list.as_bytes()[at..])?;
        at += match list.as_bytes()[at] {
            b',' => return Some(at),
            b'"' => quoted(&list[at..])?.1.len(),
            _ => memchr::memchr(b'>', &list.as_bytes()[at..])?,
        };
    }
}

/// A count of seconds. One that is too large counts as the largest (RFC 3261 §20.19).
pub fn seconds(text: &str) -> Option<u32> {
    is_number(text).then(|| text.parse().unwrap_or(u32::MAX))
}

pub(crate) fn is_number(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lists_split_outside_quotes_and_brackets() {
        let items: Vec<_> = split_list(r#""a\", b" <sip:c,d@e>;x="1,2" , f"#).collect();
        assert_eq!(items, [r#""a\", b" <sip:c,d@e>;x="1,2""#, "f"]);
    }

    #[test]
    fn quoted_text_stays_text() {
        let header = format!("{} <sip:a@b>", quote("Zug \"7\" \\ Köln>\r\nVia: x"));
        let address = Address::parse(&header).unwrap();
        assert_eq!(unquote(address.display_name), "Zug \"7\" \\ Köln>Via: x");
    }

    #[test]
    fn an_mcptt_contact_is_read() {
        let contact = r#"<sip:a@[::1]:5070;transport=tcp>;+g.3gpp.mcptt;+sip.instance="<urn:uuid:1>";expires=60"#;
        let address = Address::parse(contact).unwrap();
        assert_eq!((address.uri.ip(), address.uri.port), ("::1".parse().ok(), Some(5070)));
        let params = ["+G.3GPP.MCPTT", "+sip.instance", "expires", "transport"].map(|name| address.params.get(name));
        assert_eq!(params, [Some(""), Some("<urn:uuid:1>"), Some("60"), None]);
    }

    #[test]
    fn a_bare_uri_leaves_its_parameters_to_the_header() {
        let address = Address::parse("sip:a@b ; tag = 1").unwrap();
        assert_eq!((address.uri.text, address.tag()), ("sip:a@b", Some("1")));
    }
}
