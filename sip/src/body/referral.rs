//! The request that a REFER asks for, written as a URI with headers (RFC 3261 §19.1.5).

use std::fmt::Write;

use crate::syntax::{Uri, unescape};
use crate::{Method, Request};

const MAX_HEADERS: usize = 32;

/// Its Request-URI is the group or the user to call.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Referral(pub Request);

impl Referral {
    /// The headers that `to_uri` writes.
    const HEADERS: [&str; 4] = ["Answer-Mode", "Priv-Answer-Mode", "Resource-Priority", "Content-Type"];

    pub fn from_uri(uri: &str) -> Self {
        let (target, headers) = uri.split_once('?').unwrap_or((uri, ""));
        let is_bye = Uri::parse(target).and_then(|uri| uri.param("method")) == Some("BYE");
        let mut request = Request::new(if is_bye { Method::Bye } else { Method::Invite }, target);
        for (name, value) in headers.split('&').take(MAX_HEADERS).filter_map(|header| header.split_once('=')) {
            if name.eq_ignore_ascii_case("body") {
                request.body = unescape(value).into_owned().into();
            } else if let Some(name) = Self::HEADERS.iter().find(|known| known.eq_ignore_ascii_case(name)) {
                request.headers.push(name, unescape(value));
            }
        }
        if request.headers.get("Content-Type").is_none() {
            request.headers.push("Content-Type", super::Info::TYPE);
        }
        Self(request)
    }

    pub fn to_uri(&self) -> String {
        let Self(request) = self;
        let headers = Self::HEADERS.into_iter().filter_map(|name| Some((name, request.headers.get(name)?.as_bytes())));
        let mut uri = request.uri.clone();
        for ((name, value), place) in headers.chain([("body", &*request.body)]).zip(0..) {
            let _ = write!(uri, "{}{name}=", if place == 0 { '?' } else { '&' });
            for &byte in value {
                if byte.is_ascii_alphanumeric() || b"-_.:/+".contains(&byte) {
                    uri.push(byte.into());
                } else {
                    let _ = write!(uri, "%{byte:02X}");
                }
            }
        }
        uri
    }
}
