//! Dialogs (RFC 3261 §12), and the like sequence of one radio's REGISTERs.

use crate::syntax::Address;
use crate::{Entropy, Flow, Headers, Incoming, Method, Request, Response};
use crate::{Purpose, charging};

/// Our own tag, which is random and so names a dialog by itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct DialogKey(pub(crate) u64);

impl DialogKey {
    /// The dialog that a request claims to belong to.
    pub fn of(request: &Request) -> Option<Self> {
        Self::in_header(&request.headers, "To")
    }

    pub fn number(self) -> u64 {
        self.0
    }

    fn in_header(headers: &Headers, name: &str) -> Option<Self> {
        u64::from_str_radix(headers.tag(name)?, 16).ok().map(Self)
    }
}

#[derive(Clone, Debug)]
pub struct Dialog {
    key: DialogKey,
    call_id: Box<str>,
    /// Our From, without the tag.
    local: Box<str>,
    /// Our To, with the peer's tag once that is known.
    remote: Box<str>,
    target: Box<str>,
    routes: Box<[String]>,
    local_sequence: u32,
    remote_sequence: Option<u32>,
    pub flow: Flow,
    /// Headers that each of our requests has. Few dialogs have any.
    always: Option<Box<Headers>>,
}

impl Dialog {
    /// For a request that we start with. `from` and `to` are header values.
    pub fn outgoing(
        entropy: &mut Entropy,
        flow: Flow,
        from: String,
        to: String,
        target: String,
        routes: Vec<String>,
    ) -> Self {
        let about = format_args!("{from} {target}");
        Self {
            key: DialogKey(entropy.token_for(Purpose::FromTag, about)),
            call_id: entropy.supplied(Purpose::CallId, about).unwrap_or_else(|| entropy.call_id()).into(),
            always: None,
            local: from.into(),
            remote: to.into(),
            target: target.into(),
            routes: routes.into(),
            local_sequence: 0,
            remote_sequence: None,
            flow,
        }
    }

    /// What outlasts a restart, as a stored format: the key, both sequence numbers, four headers, and the routes.
    pub fn to_record(&self) -> Vec<String> {
        let remote_sequence = self.remote_sequence.map(|number| number.to_string()).unwrap_or_default();
        let numbers = [self.key.0.to_string(), self.local_sequence.to_string(), remote_sequence];
        let texts = [&self.call_id, &self.local, &self.remote, &self.target].map(|text| text.to_string());
        numbers.into_iter().chain(texts).chain(self.routes.iter().cloned()).collect()
    }

    /// Our sequence number jumps, past any request that left after the record was made (§12.2.2).
    pub fn from_record(record: &[String], flow: Flow) -> Option<Self> {
        let [key, local_sequence, remote_sequence, call_id, local, remote, target, routes @ ..] = record else {
            return None;
        };
        Some(Self {
            key: DialogKey(key.parse().ok()?),
            call_id: call_id.as_str().into(),
            local: local.as_str().into(),
            remote: remote.as_str().into(),
            target: target.as_str().into(),
            routes: routes.into(),
            local_sequence: local_sequence.parse::<u32>().ok()?.checked_add(1000)?,
            remote_sequence: remote_sequence.parse().ok(),
            flow,
            always: None,
        })
    }

    /// §12.1.1. Without a Contact, the From URI is the target, as in RFC 2543.
    pub fn incoming(entropy: &mut Entropy, request: &Incoming) -> Self {
        let header = |name| request.headers.get(name).unwrap_or_default().into();
        let mut dialog = Self {
            key: DialogKey(entropy.token_for(Purpose::ToTag, request.headers.transaction())),
            always: charging::inherited(&request.headers).map(Box::new),
            call_id: header("Call-ID"),
            local: header("To"),
            remote: header("From"),
            target: request.headers.address("From").map(|from| from.uri.without_headers().into()).unwrap_or_default(),
            routes: request.headers.list("Record-Route").map(str::to_owned).collect(),
            local_sequence: 0,
            remote_sequence: Some(request.headers.sequence()),
            flow: request.flow,
        };
        dialog.follow(request);
        dialog
    }

    /// The dialog that a second answer to one of our INVITEs makes.
    pub(crate) fn forked(flow: Flow, response: &Response) -> Option<Self> {
        let headers = &response.headers;
        let mut dialog = Self {
            key: DialogKey::in_header(headers, "From")?,
            always: None,
            call_id: headers.call_id().into(),
            local: format!("<{}>", headers.address("From")?.uri.text).into(),
            remote: Box::default(),
            target: headers.address("Contact")?.uri.without_headers().into(),
            routes: Box::default(),
            local_sequence: headers.sequence().min(u32::MAX - 1),
            remote_sequence: None,
            flow,
        };
        dialog.confirm(response);
        Some(dialog)
    }

    /// Whether the peer has sent no request since the other copy was made.
    pub fn is_as_far_as(&self, other: &Self) -> bool {
        self.remote_sequence == other.remote_sequence
    }

    /// Adds a header to each of our requests.
    pub fn always_send(&mut self, name: &str, value: impl std::fmt::Display) {
        self.always.get_or_insert_default().push(name, value);
    }

    pub fn always_sends(&self, name: &str) -> bool {
        self.always.as_ref().is_some_and(|always| always.get(name).is_some())
    }

    pub fn call_id(&self) -> &str {
        &self.call_id
    }

    pub fn key(&self) -> DialogKey {
        self.key
    }

    /// Takes the peer's tag, route set and target from the response that makes the dialog (§12.1.2).
    pub fn confirm(&mut self, response: &Response) {
        self.remote = response.headers.get("To").unwrap_or_default().into();
        self.routes = response.headers.list("Record-Route").map(str::to_owned).collect();
        self.routes.reverse();
        self.retarget(&response.headers);
    }

    pub(crate) fn retarget(&mut self, headers: &Headers) {
        if let Some(contact) = headers.address("Contact") {
            self.target = contact.uri.without_headers().into();
        }
    }

    /// Takes the target and the flow of a request that refreshes them.
    pub fn follow(&mut self, request: &Incoming) {
        self.retarget(&request.headers);
        let next_hop = self.routes.first().map_or(request.headers.address("Contact"), |route| Address::parse(route));
        self.flow = next_hop.map_or(request.flow, |hop| request.flow_towards(&hop.uri));
    }

    /// Whether a request with our tag also has the dialog's Call-ID and the peer's tag.
    pub fn matches(&self, request: &Request) -> bool {
        request.headers.call_id() == &*self.call_id
            && request.headers.tag("From") == Address::parse(&self.remote).and_then(|remote| remote.tag())
    }

    /// Checks a request's place in the dialog (§12.2.2).
    pub fn admit(&mut self, request: &Request) -> Result<(), Response> {
        let sequence = request.headers.sequence();
        if !self.matches(request) {
            return Err(Response::new(481));
        }
        if self.remote_sequence.is_some_and(|last| sequence <= last) {
            return Err(Response::new(500));
        }
        self.remote_sequence = Some(sequence);
        Ok(())
    }

    /// The Target-Dialog header that names this dialog to its peer (RFC 4538 §7).
    pub(crate) fn description(&self) -> String {
        let remote = Address::parse(&self.remote).and_then(|remote| remote.tag()).unwrap_or_default();
        format!("{};local-tag={:016x};remote-tag={remote}", self.call_id, self.key.0)
    }

    /// The next request (§12.2.1.1).
    pub fn request(&mut self, method: Method) -> Request {
        self.local_sequence += 1;
        self.numbered(method, self.local_sequence)
    }

    pub(crate) fn numbered(&self, method: Method, sequence: u32) -> Request {
        let strict_router =
            self.routes.first().and_then(|route| Address::parse(route)).filter(|route| route.uri.param("lr").is_none());
        let cseq = format!("{sequence} {method}");
        let mut request =
            Request::new(method, strict_router.map_or(&*self.target, |route| route.uri.without_headers()));
        for route in &self.routes[strict_router.iter().len()..] {
            request.headers.push("Route", route);
        }
        if strict_router.is_some() {
            request.headers.push("Route", format_args!("<{}>", self.target));
        }
        self.always.iter().for_each(|always| request.headers.append(always));
        request
            .with("From", format_args!("{};tag={:016x}", self.local, self.key.0))
            .with("To", &self.remote)
            .with("Call-ID", &self.call_id)
            .with("CSeq", cseq)
    }
}
