//! The values of From, To, Contact, Route and their kin (RFC 3261 §20.10).

use super::{Params, Parsed, Uri, is_token_byte, quoted, run_of, skip_spaces, span};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Address<'a> {
    /// As written, perhaps quoted.
    pub display_name: &'a str,
    pub uri: Uri<'a>,
    pub params: Params<'a>,
}

impl<'a> Address<'a> {
    pub fn parse(value: &'a str) -> Option<Self> {
        let (params, (display_name, uri)) = name_addr(value).or_else(|| addr_spec(value))?;
        Some(Self {
            display_name: display_name.trim_ascii_end(),
            uri: Uri::parse(uri)?,
            params: Params::parse(params)?,
        })
    }

    pub fn tag(&self) -> Option<&'a str> {
        self.params.get("tag")
    }
}

fn name_addr(input: &str) -> Parsed<'_, (&str, &str)> {
    let words = || span(input, |byte| is_token_byte(byte) || matches!(byte, b' ' | b'\t') || !byte.is_ascii());
    let (name, rest) = quoted(input).map_or_else(words, |(rest, name)| (name, skip_spaces(rest)));
    let (rest, uri) = run_of(rest.strip_prefix('<')?, |byte| byte != b'>')?;
    Some((rest.strip_prefix('>')?, (name, uri)))
}

fn addr_spec(input: &str) -> Parsed<'_, (&str, &str)> {
    run_of(input, |byte| !matches!(byte, b';' | b',' | b'?' | b' ' | b'\t')).map(|(rest, uri)| (rest, ("", uri)))
}
