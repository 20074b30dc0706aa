//! Bytes to messages (RFC 3261 §7, §18.3).

use std::borrow::Cow;

use bytes::Bytes;

use super::{Headers, MAX_MESSAGE, Message, Method, Request, Response};
use crate::syntax::{Address, Uri, Via, is_number, is_token, is_token_byte, span};

#[derive(Debug, thiserror::Error)]
#[error("{cause}")]
pub struct ParseError {
    pub status: u16,
    pub cause: &'static str,
    /// What could be read of a request, to answer it with.
    pub request: Option<Box<Request>>,
}

type Fault = (u16, &'static str);

impl Message {
    /// Reads one datagram, or one frame of a connection. Bytes past the body are ignored.
    pub fn parse(bytes: &[u8]) -> Result<Self, ParseError> {
        let bytes = &bytes[bytes.iter().take_while(|byte| matches!(byte, b'\r' | b'\n')).count()..];
        let (head, rest) = bytes.split_at(head_length(bytes, 0).unwrap_or(bytes.len()));
        let text = std::str::from_utf8(head).map_or_else(|_| String::from_utf8_lossy(head), Cow::from);
        let mut lines = unfolded(&text);
        let start_line = lines.next().unwrap_or_default();
        let mut headers = Headers::with_capacity(head.len() + 64);
        let mut length = BodyLength::default();
        let mut fault = None;
        let has_stray_return = has_stray_return(head);
        for line in lines {
            match split_header(&line) {
                Some((name, value)) if length.read(name, value) => {}
                Some((name, value)) if !has_stray_return && is_as_kept(&line, name, value) => {
                    headers.push_line(name, &line)
                }
                Some((name, value)) => headers.push_pieces(name, &[value]),
                None => fault = Some((400, "a header line has no name")),
            }
        }
        let body = length.check(head.len()).and_then(|length| {
            rest.get(..length.unwrap_or(rest.len())).ok_or((400, "the body is shorter than Content-Length"))
        });
        let fault = body.err().or(fault).or_else(|| check_headers(&headers).err());
        let body = Bytes::copy_from_slice(body.unwrap_or_default());
        let unanswerable = |cause| ParseError { status: 400, cause, request: None };
        let (first, rest) = start_line.split_once(' ').ok_or(unanswerable("not a SIP message"))?;
        if first.eq_ignore_ascii_case("SIP/2.0") {
            let status = rest.split(' ').next().filter(|code| code.len() == 3).and_then(|code| code.parse().ok());
            let status = status.filter(|status| (100..700).contains(status)).ok_or(unanswerable("bad status code"))?;
            return fault
                .map_or(Ok(Self::Response(Response { status, headers, body })), |(_, cause)| Err(unanswerable(cause)));
        }
        if !is_token(first) {
            return Err(unanswerable("not a SIP message"));
        }
        let (uri, version) = rest.split_once(' ').unwrap_or((rest, ""));
        let request = Request { method: Method::from_name(first), uri: uri.to_owned(), headers, body };
        match check_version(version).err().or(fault).or_else(|| check_request(&request).err()) {
            None => Ok(Self::Request(request)),
            Some((status, cause)) => Err(ParseError { status, cause, request: Some(Box::new(request)) }),
        }
    }
}

/// Where the empty line after the headers ends, searching from `from`. A bare LF ends a line too.
pub(crate) fn head_length(bytes: &[u8], from: usize) -> Option<usize> {
    memchr::memchr_iter(b'\n', &bytes[from..]).map(|at| from + at + 1).find_map(|next| match bytes[next..] {
        [b'\n', ..] => Some(next + 1),
        [b'\r', b'\n', ..] => Some(next + 2),
        _ => None,
    })
}

/// The lines of a head, each joined with its continuation lines (§7.3.1).
pub(crate) fn unfolded(head: &str) -> impl Iterator<Item = Cow<'_, str>> {
    let mut rest = head;
    let lines = std::iter::from_fn(move || {
        let Some(end) = memchr::memchr(b'\n', rest.as_bytes()) else { return Some(std::mem::take(&mut rest)) };
        let line = rest;
        rest = &line[end + 1..];
        Some(line[..end].strip_suffix('\r').unwrap_or(&line[..end]))
    });
    let mut lines = lines.take_while(|line| !line.is_empty()).peekable();
    std::iter::from_fn(move || {
        let mut line = Cow::from(lines.next()?);
        while let Some(more) = lines.next_if(|next| next.starts_with([' ', '\t'])) {
            line.to_mut().extend([" ", more.trim_ascii()]);
        }
        Some(line)
    })
}

/// The name in its long form (§7.3.3), and the value.
pub(crate) fn split_header(line: &str) -> Option<(&str, &str)> {
    let (name, rest) = span(line, is_token_byte);
    let value = rest.trim_ascii_start().strip_prefix(':')?;
    let long = match name.as_bytes() {
        [] => return None,
        [letter] => match letter.to_ascii_lowercase() {
            b'a' => "Accept-Contact",
            b'c' => "Content-Type",
            b'e' => "Content-Encoding",
            b'f' => "From",
            b'i' => "Call-ID",
            b'k' => "Supported",
            b'l' => "Content-Length",
            b'm' => "Contact",
            b'o' => "Event",
            b'r' => "Refer-To",
            b's' => "Subject",
            b't' => "To",
            b'u' => "Allow-Events",
            b'v' => "Via",
            b'x' => "Session-Expires",
            _ => name,
        },
        _ => name,
    };
    Some((long, value.trim_ascii()))
}

/// One that ends no line. With no early exit, many bytes are checked at once.
fn has_stray_return(head: &[u8]) -> bool {
    let pairs = head.iter().zip(head.get(1..).unwrap_or_default());
    head.ends_with(b"\r")
        || pairs.fold(0, |found, (&byte, &next)| found | u8::from(byte == b'\r') & u8::from(next != b'\n')) > 0
}

/// Whether the line is just the long name, a colon, a space and the value, as nearly all are.
fn is_as_kept(line: &str, name: &str, value: &str) -> bool {
    std::ptr::eq(line.as_ptr(), name.as_ptr())
        && line.len() == name.len() + 2 + value.len()
        && line.as_bytes()[name.len()..].starts_with(b": ")
}

/// What the Content-Length headers of one message say.
#[derive(Default)]
pub(super) struct BodyLength {
    declared: Option<usize>,
    broken: bool,
}

impl BodyLength {
    /// Returns whether the header was a Content-Length.
    #[inline]
    pub(super) fn read(&mut self, name: &str, value: &str) -> bool {
        let is_length = name.eq_ignore_ascii_case("Content-Length");
        if is_length {
            let length = value.parse().unwrap_or(usize::MAX);
            self.broken |= !is_number(value) || self.declared.replace(length).is_some_and(|other| other != length);
        }
        is_length
    }

    pub(super) fn check(&self, head_length: usize) -> Result<Option<usize>, Fault> {
        if self.broken {
            Err((400, "bad Content-Length"))
        } else if self.declared.unwrap_or(0).saturating_add(head_length) > MAX_MESSAGE {
            Err((513, "the message is larger than 128 KiB"))
        } else {
            Ok(self.declared)
        }
    }
}

fn require(holds: bool, cause: &'static str) -> Result<(), Fault> {
    if holds { Ok(()) } else { Err((400, cause)) }
}

fn check_version(version: &str) -> Result<(), Fault> {
    match version.get(..4) {
        _ if version.eq_ignore_ascii_case("SIP/2.0") => Ok(()),
        Some("SIP/") if !version.contains(' ') => Err((505, "only SIP/2.0 is supported")),
        _ => Err((400, "bad request line")),
    }
}

/// The headers that every message needs (§8.1.1).
fn check_headers(headers: &Headers) -> Result<(), Fault> {
    fn single<'a>(mut values: impl Iterator<Item = &'a str>) -> Option<&'a str> {
        values.next().filter(|value| !value.is_empty() && values.next().is_none())
    }
    let mut vias = headers.list("Via").peekable();
    require(vias.peek().is_some() && vias.all(|via| Via::parse(via).is_some()), "Via is missing or malformed")?;
    require(single(headers.all("From")).and_then(Address::parse).is_some(), "From is missing, repeated or malformed")?;
    require(single(headers.all("To")).and_then(Address::parse).is_some(), "To is missing, repeated or malformed")?;
    require(single(headers.all("Call-ID")).is_some(), "Call-ID is missing or repeated")?;
    require(single(headers.all("CSeq")).and(headers.cseq()).is_some(), "CSeq is missing, repeated or malformed")
}

fn check_request(Request { method, uri, headers, .. }: &Request) -> Result<(), Fault> {
    require(Uri::parse(uri).is_some_and(|uri| !uri.has_headers), "bad Request-URI")?;
    require(headers.cseq().is_some_and(|(_, name)| name == method.name()), "CSeq names another method")?;
    require(headers.all("Max-Forwards").all(|hops| hops.parse::<u8>().is_ok()), "bad Max-Forwards")?;
    require(headers.list("Contact").all(|contact| contact == "*" || Address::parse(contact).is_some()), "bad Contact")?;
    let mut routes = headers.list("Record-Route").chain(headers.list("Path"));
    require(routes.all(|route| Address::parse(route).is_some()), "bad Record-Route or Path")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_spelling_of_a_line_is_kept_alike_and_a_lone_return_starts_no_header() {
        let kept = |line: &str| {
            let error = Message::parse(format!("OPTIONS sip:a@b SIP/2.0\r\n{line}").as_bytes()).unwrap_err();
            error.request.unwrap().headers.as_str().to_owned()
        };
        for line in ["Subject: a b", "Subject:a b ", "Subject :a b", "s:  a b", "Subject: a\r\n b", "Subject: a\rb"] {
            for end in ["", "\r", "\n\n", "\r\n\r\n"] {
                assert_eq!(kept(&format!("{line}{end}")), "Subject: a b\r\n", "{line:?} and {end:?}");
            }
        }
    }
}
