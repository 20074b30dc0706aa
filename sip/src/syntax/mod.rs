//! Borrowed views of header values (RFC 3261 §25.1). Folding has been removed before they see them.

mod address;
mod uri;
mod via;

use std::borrow::Cow;

use nom::branch::alt;
use nom::bytes::complete::{is_not, tag, take_while1};
use nom::character::complete::{anychar, char, space0};
use nom::combinator::{all_consuming, opt, recognize};
use nom::multi::many0_count;
use nom::sequence::{delimited, preceded};
use nom::{IResult, Parser};

pub use address::Address;
pub use uri::Uri;
pub(crate) use uri::unescape;
pub use via::Via;

type Parsed<'a, T> = IResult<&'a str, T, ()>;

fn is_token_char(c: char) -> bool {
    c.is_ascii_alphanumeric() || matches!(c, '-' | '.' | '!' | '%' | '*' | '_' | '+' | '`' | '\'' | '~')
}

pub(crate) fn is_token(text: &str) -> bool {
    !text.is_empty() && text.chars().all(is_token_char)
}

fn token(input: &str) -> Parsed<'_, &str> {
    take_while1(is_token_char)(input)
}

/// With its quotes.
fn quoted(input: &str) -> Parsed<'_, &str> {
    let content = many0_count(alt((is_not("\"\\"), recognize((tag("\\"), anychar)))));
    recognize(delimited(char('"'), content, char('"'))).parse(input)
}

fn separator<'a>(mark: char) -> impl Parser<&'a str, Output = char, Error = ()> {
    delimited(space0, char(mark), space0)
}

/// A parameter's value is anything up to the next separator, since real peers use `:`, `/` and `=` in it.
fn parameter(input: &str) -> Parsed<'_, (&str, Option<&str>)> {
    let value = alt((quoted, is_not(";,\" \t")));
    preceded(separator(';'), (token, opt(preceded(separator('='), value)))).parse(input)
}

/// A run of `;name=value`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Params<'a>(&'a str);

impl<'a> Params<'a> {
    fn parse(input: &'a str) -> Option<Self> {
        all_consuming((many0_count(parameter), space0)).parse(input).ok().map(|_| Self(input))
    }

    /// Splits `value;name=value` into its value and its parameters. Reading those stops at a broken one.
    pub fn split(header: &'a str) -> (&'a str, Self) {
        let (value, params) = header.split_at(header.find(';').unwrap_or(header.len()));
        (value.trim(), Self(params))
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (&'a str, Option<&'a str>)> + use<'a> {
        let mut rest = self.0;
        std::iter::from_fn(move || {
            let (tail, item) = parameter(rest).ok()?;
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
    let (mut in_quotes, mut in_brackets, mut escaped) = (false, false, false);
    let is_separator = move |c| {
        match c {
            _ if escaped => escaped = false,
            '\\' if in_quotes => escaped = true,
            '"' if !in_brackets => in_quotes = !in_quotes,
            '<' | '>' if !in_quotes => in_brackets = c == '<',
            ',' => return !in_quotes && !in_brackets,
            _ => {}
        }
        false
    };
    value.split(is_separator).map(str::trim)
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
