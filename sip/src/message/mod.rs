//! Requests and responses (RFC 3261 §7).

mod framer;
mod headers;
mod incoming;
mod parse;

use std::fmt::{self, Display};

use bytes::Bytes;

pub use framer::{Frame, Framer};
pub use headers::Headers;
pub use incoming::Incoming;
pub use parse::ParseError;
pub(crate) use parse::{head_length, split_header, unfolded};

use crate::body::{Part, multipart};

/// The largest message on a connection. A UDP datagram cannot reach it.
pub const MAX_MESSAGE: usize = 128 * 1024;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Method {
    Ack,
    Bye,
    Cancel,
    Info,
    Invite,
    Message,
    Notify,
    Options,
    Prack,
    Publish,
    Refer,
    Register,
    Subscribe,
    Update,
    Other(Box<str>),
}

impl Method {
    const KNOWN: [Self; 14] = [
        Self::Ack,
        Self::Bye,
        Self::Cancel,
        Self::Info,
        Self::Invite,
        Self::Message,
        Self::Notify,
        Self::Options,
        Self::Prack,
        Self::Publish,
        Self::Refer,
        Self::Register,
        Self::Subscribe,
        Self::Update,
    ];

    fn from_name(name: &str) -> Self {
        Self::KNOWN.into_iter().find(|method| method.name() == name).unwrap_or_else(|| Self::Other(name.into()))
    }

    pub fn name(&self) -> &str {
        match self {
            Self::Ack => "ACK",
            Self::Bye => "BYE",
            Self::Cancel => "CANCEL",
            Self::Info => "INFO",
            Self::Invite => "INVITE",
            Self::Message => "MESSAGE",
            Self::Notify => "NOTIFY",
            Self::Options => "OPTIONS",
            Self::Prack => "PRACK",
            Self::Publish => "PUBLISH",
            Self::Refer => "REFER",
            Self::Register => "REGISTER",
            Self::Subscribe => "SUBSCRIBE",
            Self::Update => "UPDATE",
            Self::Other(name) => name,
        }
    }
}

impl Display for Method {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Message {
    Request(Request),
    Response(Response),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Request {
    pub method: Method,
    pub uri: String,
    pub headers: Headers,
    pub body: Bytes,
}

/// One that is being built has only its own headers: those of the request are added when it is sent.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Response {
    pub status: u16,
    pub headers: Headers,
    pub body: Bytes,
}

macro_rules! content_methods {
    () => {
        pub fn with(mut self, name: &str, value: impl Display) -> Self {
            self.headers.push(name, value);
            self
        }

        /// Sets the body: one part as it is, several as `multipart/mixed`.
        pub fn with_parts(mut self, parts: &[Part]) -> Self {
            if let Some((content_type, body)) = multipart::join(parts) {
                self.headers.set("Content-Type", content_type);
                self.body = body;
            }
            self
        }

        /// The body of this type, alone or anywhere inside a multipart.
        pub fn part(&self, content_type: &str) -> Option<&[u8]> {
            self.part_where(content_type, &|_| true)
        }

        /// The first of this type whose content is wanted.
        pub fn part_where(&self, content_type: &str, is_wanted: &dyn Fn(&[u8]) -> bool) -> Option<&[u8]> {
            multipart::find(self.headers.get("Content-Type")?, &self.body, (content_type, is_wanted))
        }
    };
}

impl Request {
    pub fn new(method: Method, uri: impl Into<String>) -> Self {
        Self { method, uri: uri.into(), headers: Headers::with_capacity(512), body: Bytes::new() }
    }

    content_methods!();

    pub fn to_bytes(&self) -> Bytes {
        self.to_bytes_under(&Headers::default())
    }

    /// With `first` ahead of its own headers.
    pub(crate) fn to_bytes_under(&self, first: &Headers) -> Bytes {
        serialize([self.method.name(), " ", &self.uri, " SIP/2.0"], first, &self.headers, &self.body)
    }
}

impl Response {
    pub fn new(status: u16) -> Self {
        Self { status, headers: Headers::default(), body: Bytes::new() }
    }

    content_methods!();

    pub fn is_success(&self) -> bool {
        (200..300).contains(&self.status)
    }

    pub(crate) fn to_bytes_under(&self, first: &Headers) -> Bytes {
        let mut status = itoa::Buffer::new();
        serialize(["SIP/2.0 ", status.format(self.status), " ", self.reason()], first, &self.headers, &self.body)
    }

    /// The standard phrase for the status. A peer's own phrase is not kept.
    pub fn reason(&self) -> &'static str {
        match self.status {
            100 => "Trying",
            180 => "Ringing",
            182 => "Queued",
            183 => "Session Progress",
            200 => "OK",
            300 => "Multiple Choices",
            400 => "Bad Request",
            401 => "Unauthorized",
            403 => "Forbidden",
            404 => "Not Found",
            405 => "Method Not Allowed",
            406 => "Not Acceptable",
            407 => "Proxy Authentication Required",
            408 => "Request Timeout",
            412 => "Conditional Request Failed",
            415 => "Unsupported Media Type",
            416 => "Unsupported URI Scheme",
            420 => "Bad Extension",
            422 => "Session Interval Too Small",
            423 => "Interval Too Brief",
            480 => "Temporarily Unavailable",
            481 => "Call/Transaction Does Not Exist",
            486 => "Busy Here",
            487 => "Request Terminated",
            488 => "Not Acceptable Here",
            489 => "Bad Event",
            491 => "Request Pending",
            500 => "Server Internal Error",
            501 => "Not Implemented",
            503 => "Service Unavailable",
            505 => "Version Not Supported",
            513 => "Message Too Large",
            580 => "Precondition Failure",
            603 => "Decline",
            _ => "Unknown",
        }
    }
}

fn serialize(start_line: [&str; 4], first: &Headers, headers: &Headers, body: &[u8]) -> Bytes {
    let mut length = itoa::Buffer::new();
    let rest = ["\r\n", first.as_str(), headers.as_str(), "Content-Length: ", length.format(body.len()), "\r\n\r\n"];
    let pieces = start_line.iter().chain(&rest).map(|text| text.as_bytes()).chain([body]);
    // Of the exact size, since it may be kept for retransmissions.
    let mut bytes = Vec::with_capacity(pieces.clone().map(<[u8]>::len).sum());
    pieces.for_each(|piece| bytes.extend_from_slice(piece));
    bytes.into()
}
