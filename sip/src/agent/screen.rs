//! The checks that come before a request is served (RFC 3261 §8.2).

use super::Agent;
use super::session_timer::MIN_INTERVAL;
use crate::body::{SDP, multipart};
use crate::syntax::{Params, span};
use crate::{Incoming, Method, Response};

const SESSION_METHODS: [Method; 7] =
    [Method::Invite, Method::Ack, Method::Cancel, Method::Bye, Method::Update, Method::Options, Method::Prack];
const EXTENSIONS: [&str; 8] =
    ["timer", "path", "resource-priority", "tdialog", "norefersub", "multiple-refer", "100rel", "precondition"];
const INVITE_BODIES: &str = "application/sdp, multipart/mixed";

impl<R: Clone> Agent<R> {
    pub(super) fn screen(&self, request: &Incoming) -> Result<(), Response> {
        let headers = &request.headers;
        if !self.allowed().any(|method| *method == request.method) {
            let status = if matches!(request.method, Method::Other(_)) { 501 } else { 405 };
            return Err(self.capabilities(Response::new(status)));
        }
        let (scheme, _) = span(&request.uri, |byte| byte != b':');
        if !["sip", "sips", "tel"].iter().any(|known| known.eq_ignore_ascii_case(scheme)) {
            return Err(Response::new(416));
        }
        let unsupported: Vec<_> = headers
            .list("Require")
            .filter(|tag| !EXTENSIONS.iter().any(|known| known.eq_ignore_ascii_case(tag)))
            .collect();
        if !unsupported.is_empty() {
            return Err(Response::new(420).with("Unsupported", unsupported.join(",")));
        }
        if headers.list("Content-Encoding").any(|coding| !coding.eq_ignore_ascii_case("identity")) {
            return Err(Response::new(415).with("Accept-Encoding", "identity"));
        }
        if !matches!(request.method, Method::Invite | Method::Update) {
            return Ok(());
        }
        let content_type = headers.bare("Content-Type").unwrap_or_default();
        if !(request.body.is_empty() || content_type.eq_ignore_ascii_case(SDP) || multipart::is_multipart(content_type))
        {
            return Err(Response::new(415).with("Accept", INVITE_BODIES));
        }
        let takes_sdp = |range| {
            ["*/*", "application/*", SDP, "multipart/mixed"]
                .iter()
                .any(|known| known.eq_ignore_ascii_case(Params::split(range).0))
        };
        if headers.list("Accept").next().is_some() && !headers.list("Accept").any(takes_sdp) {
            return Err(self.explain(406, "the answer would be SDP"));
        }
        // RFC 4028 §9. A peer that does not know the extension could not act on a 422.
        if headers.seconds("Session-Expires").is_some_and(|interval| interval < MIN_INTERVAL)
            && headers.lists("Supported", "timer")
        {
            return Err(Response::new(422).with("Min-SE", MIN_INTERVAL));
        }
        Ok(())
    }

    pub(super) fn capabilities(&self, response: Response) -> Response {
        response
            .with("Allow", self.allow_header())
            .with("Accept", INVITE_BODIES)
            .with("Supported", EXTENSIONS.join(", "))
    }

    pub(super) fn allow_header(&self) -> String {
        self.allowed().map(Method::name).collect::<Vec<_>>().join(", ")
    }

    fn allowed(&self) -> impl Iterator<Item = &Method> {
        const { &SESSION_METHODS }.iter().chain(self.methods)
    }
}
