//! URIs (RFC 3261 §19.1).

use std::borrow::Cow;
use std::net::IpAddr;

use super::{Parsed, after, alphanumeric_or, run_of, span};

const SCHEME_BYTES: [bool; 256] = alphanumeric_or(b"+-.");
const HOST_BYTES: [bool; 256] = alphanumeric_or(b"-._");

/// In a scheme other than `sip` and `sips`, all that follows the colon up to a `;` is the user.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Uri<'a> {
    pub text: &'a str,
    pub scheme: &'a str,
    escaped_user: &'a str,
    pub host: &'a str,
    pub port: Option<u16>,
    params: &'a str,
    pub has_headers: bool,
}

impl<'a> Uri<'a> {
    pub fn parse(text: &'a str) -> Option<Self> {
        let (scheme, rest) = span(text, |byte| SCHEME_BYTES[usize::from(byte)]);
        let rest = rest.strip_prefix(':').filter(|_| scheme.starts_with(|c: char| c.is_ascii_alphabetic()))?;
        // With no early exit, many bytes are checked at once.
        let is_broken =
            rest.bytes().fold(false, |found, byte| found | (byte <= b' ') | matches!(byte, b'<' | b'>' | b'"'));
        if rest.is_empty() || is_broken {
            return None;
        }
        let mut uri = Self { text, scheme, escaped_user: "", host: "", port: None, params: "", has_headers: false };
        if !uri.is_sip() {
            (uri.escaped_user, uri.params) = rest.split_once(';').unwrap_or((rest, ""));
            return Some(uri);
        }
        let (user_info, rest) =
            memchr::memchr(b'@', rest.as_bytes()).map_or(("", rest), |at| (&rest[..at], &rest[at + 1..]));
        uri.escaped_user = span(user_info, |byte| byte != b':').0;
        let (rest, (host, port)) = host_and_port(rest)?;
        let (params, headers) = span(rest, |byte| byte != b'?');
        (params.is_empty() || params.starts_with(';')).then_some(Self {
            host,
            port,
            params,
            has_headers: !headers.is_empty(),
            ..uri
        })
    }

    pub fn is_sip(&self) -> bool {
        self.scheme.eq_ignore_ascii_case("sip") || self.scheme.eq_ignore_ascii_case("sips")
    }

    /// With escapes decoded, once.
    pub fn user(&self) -> Cow<'a, str> {
        unescape(self.escaped_user)
    }

    pub fn ip(&self) -> Option<IpAddr> {
        host_ip(self.host)
    }

    /// A parameter without a value gives the empty text.
    pub fn param(&self, name: &str) -> Option<&'a str> {
        let mut params = self.params.split(';').map(|param| param.split_once('=').unwrap_or((param, "")));
        params.find(|(key, _)| key.eq_ignore_ascii_case(name)).map(|(_, value)| value)
    }

    /// The URI as a Request-URI may have it (§19.1.1).
    pub fn without_headers(&self) -> &'a str {
        let host_start = self.text.find('@').unwrap_or(0);
        self.text[host_start..]
            .find('?')
            .filter(|_| self.has_headers)
            .map_or(self.text, |end| &self.text[..host_start + end])
    }
}

pub(crate) fn unescape(text: &str) -> Cow<'_, str> {
    if !text.contains('%') {
        return text.into();
    }
    let mut pieces = text.split('%');
    let mut bytes = pieces.next().unwrap_or_default().as_bytes().to_vec();
    for piece in pieces {
        match piece.get(..2).and_then(|hex| u8::from_str_radix(hex, 16).ok()) {
            Some(byte) => bytes.extend([byte].into_iter().chain(piece[2..].bytes())),
            None => bytes.extend([b'%'].into_iter().chain(piece.bytes())),
        }
    }
    String::from_utf8_lossy(&bytes).into_owned().into()
}

pub(super) fn host_and_port(input: &str) -> Parsed<'_, (&str, Option<u16>)> {
    let (rest, host) = match input.strip_prefix('[') {
        Some(inner) => {
            let (rest, address) = run_of(inner, |byte| byte.is_ascii_hexdigit() || matches!(byte, b':' | b'.'))?;
            (rest.strip_prefix(']')?, &input[..address.len() + 2])
        }
        None => run_of(input, |byte| HOST_BYTES[usize::from(byte)])?,
    };
    let port = after(b':', rest).and_then(|rest| {
        let (rest, digits) = run_of(rest, |byte| byte.is_ascii_digit())?;
        Some((rest, digits.parse().ok()?))
    });
    Some(port.map_or((rest, (host, None)), |(rest, port)| (rest, (host, Some(port)))))
}

pub(super) fn host_ip(host: &str) -> Option<IpAddr> {
    host.strip_prefix('[').and_then(|inner| inner.strip_suffix(']')).unwrap_or(host).parse().ok()
}
