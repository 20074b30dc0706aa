//! The values of From, To, Contact, Route and their kin (RFC 3261 §20.10).

use nom::Parser;
use nom::branch::alt;
use nom::bytes::complete::{is_not, take_while};
use nom::character::complete::{char, space0};
use nom::sequence::{delimited, terminated};

use super::{Params, Parsed, Uri, is_token_char, quoted};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Address<'a> {
    /// As written, perhaps quoted.
    pub display_name: &'a str,
    pub uri: Uri<'a>,
    pub params: Params<'a>,
}

impl<'a> Address<'a> {
    pub fn parse(value: &'a str) -> Option<Self> {
        let (params, (display_name, uri)) = alt((name_addr, addr_spec)).parse(value).ok()?;
        Some(Self { display_name: display_name.trim_end(), uri: Uri::parse(uri)?, params: Params::parse(params)? })
    }

    pub fn tag(&self) -> Option<&'a str> {
        self.params.get("tag")
    }
}

fn name_addr(input: &str) -> Parsed<'_, (&str, &str)> {
    let words = take_while(|c| is_token_char(c) || c == ' ' || c == '\t' || !c.is_ascii());
    (alt((terminated(quoted, space0), words)), delimited(char('<'), is_not(">"), char('>'))).parse(input)
}

fn addr_spec(input: &str) -> Parsed<'_, (&str, &str)> {
    is_not(";,? \t").map(|uri| ("", uri)).parse(input)
}
