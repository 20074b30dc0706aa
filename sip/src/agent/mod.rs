//! A user agent: bytes in, events out. The server and the radio are each built on one.

mod early;
mod information;
mod modification;
mod screen;
mod session;
mod session_timer;

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use slotmap::SlotMap;

use crate::digest::Signer;
use crate::protection::Keyring;
use crate::transaction::{Branch, Clients, Outcome, Servers};
use crate::{
    Deadlines, Dialog, DialogKey, Entropy, Flow, Incoming, Message, Method, Request, Response, Transmit, mcptt, stun,
};
use crate::{Purpose, charging};
use session::Session;

slotmap::new_key_type! {
    /// An INVITE dialog, from its first request to its end.
    pub struct SessionId;
}

/// `R` is the application's note of why it sent a request.
#[derive(Debug)]
pub enum Event<R> {
    /// Outside any session. It must be answered, or opened as a session, before the next message.
    Request(Incoming),
    /// The final response to `Agent::send`. A timeout is a 408.
    Response(R, Response),
    /// A provisional response to our INVITE.
    Progress(SessionId, Response),
    /// The peer accepted our INVITE or re-INVITE. The response holds its SDP answer.
    Answered(SessionId, Response),
    /// The peer's ACK holds the answer to the offer in our 2xx.
    AnsweredInAck(SessionId, Request),
    /// A re-INVITE or UPDATE with a body, to be accepted or refused.
    Offer(SessionId, Request),
    /// The peer refused our `Agent::modify`. The session goes on as it was.
    NotModified(SessionId, Response),
    /// An INFO, which has been answered.
    Info(SessionId, Request),
    /// The session is over, and not through `Agent::hang_up` or `Agent::refuse`.
    Ended(SessionId, EndReason),
}

impl<R> Event<R> {
    pub fn session(&self) -> Option<SessionId> {
        match *self {
            Self::Request(_) | Self::Response(..) => None,
            Self::Progress(id, _)
            | Self::Answered(id, _)
            | Self::AnsweredInAck(id, _)
            | Self::Offer(id, _)
            | Self::NotModified(id, _)
            | Self::Info(id, _)
            | Self::Ended(id, _) => Some(id),
        }
    }
}

#[derive(Debug)]
pub enum EndReason {
    /// Our INVITE failed. A timeout is a 408.
    Refused(Response),
    Bye(Request),
    Cancelled,
    /// The peer stopped answering, or no longer knows the session.
    Lost,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counters {
    pub received: u64,
    /// Answered with an error if they could be, and otherwise dropped.
    pub malformed: u64,
}

#[derive(Clone, Debug)]
enum Owner<R> {
    Application(R),
    Invite(SessionId),
    Modification(SessionId),
    /// Any other later request of a session, apart from BYE.
    InSession(SessionId),
}

pub struct Agent<R> {
    pub entropy: Entropy,
    /// With one, requests outside a dialog carry digest credentials.
    pub signer: Option<Signer>,
    /// With one, they carry this access token (RFC 8898).
    pub bearer: Option<zeroize::Zeroizing<String>>,
    pub keyring: Keyring,
    /// Names us in Warning headers.
    host: String,
    methods: &'static [Method],
    session_interval: Duration,
    servers: Servers,
    clients: Clients<Owner<R>>,
    /// Boxed, since the table never gives its room back.
    sessions: SlotMap<SessionId, Box<Session>>,
    by_dialog: HashMap<DialogKey, SessionId>,
    session_deadlines: Deadlines<SessionId>,
    /// When to try again to send a re-INVITE that has had to wait.
    modification_deadlines: Deadlines<SessionId>,
    /// When to repeat a reliable provisional response.
    provisional_deadlines: Deadlines<SessionId>,
    transmits: VecDeque<Transmit>,
    events: VecDeque<Event<R>>,
    counters: Counters,
}

impl<R: Clone> Agent<R> {
    /// `methods` are those that the application serves, besides the methods of a session.
    pub fn new(entropy: Entropy, host: &str, methods: &'static [Method], session_interval: Duration) -> Self {
        Self {
            entropy,
            signer: None,
            bearer: None,
            keyring: Keyring::default(),
            host: host.to_owned(),
            methods,
            session_interval,
            servers: Servers::default(),
            clients: Clients::new(),
            sessions: SlotMap::default(),
            by_dialog: HashMap::default(),
            session_deadlines: Deadlines::default(),
            modification_deadlines: Deadlines::default(),
            provisional_deadlines: Deadlines::default(),
            transmits: VecDeque::new(),
            events: VecDeque::new(),
            counters: Counters::default(),
        }
    }

    /// Takes one datagram, or one frame of a connection.
    pub fn handle_message(&mut self, now: Instant, flow: Flow, bytes: &[u8]) {
        if let Some(binding) = stun::answer(bytes, flow.remote) {
            return self.transmits.push_back(Transmit { flow, bytes: binding.into() });
        }
        // Phones keep a NAT open with line ends or zeros.
        if bytes.iter().all(|byte| matches!(byte, b'\r' | b'\n' | b' ' | 0)) {
            return;
        }
        self.counters.received += 1;
        match Message::parse(bytes) {
            Ok(Message::Request(mut request)) => match self.keyring.open_request(flow, &mut request) {
                Ok(()) => self.on_request(now, Incoming::new(flow, request)),
                Err(_) if request.method == Method::Ack => {}
                Err(warning) => {
                    self.reject(&Incoming::new(flow, request), &self.explain(warning.status, &warning.to_string()))
                }
            },
            Ok(Message::Response(mut response)) => {
                self.keyring.open_response(flow, &mut response);
                self.on_response(now, response)
            }
            Err(error) => {
                self.counters.malformed += 1;
                if let Some(request) = error
                    .request
                    .filter(|request| request.method != Method::Ack && request.headers.get("Via").is_some())
                {
                    self.reject(&Incoming::new(flow, *request), &self.explain(error.status, error.cause));
                }
            }
        }
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        for id in self.servers.handle_timeout(now, &mut self.transmits) {
            self.lose(now, id);
        }
        for owner in self.clients.handle_timeout(now, &mut self.transmits) {
            self.on_final(now, owner, None, Response::new(408));
        }
        while let Some(id) = self.session_deadlines.pop_due(now) {
            self.on_session_timer(now, id);
        }
        while let Some(id) = self.provisional_deadlines.pop_due(now) {
            self.repeat_provisional(now, id);
        }
        while let Some(id) = self.modification_deadlines.pop_due(now) {
            self.send_modification(now, id);
        }
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        [
            self.servers.poll_timeout(),
            self.clients.poll_timeout(),
            self.session_deadlines.next(),
            self.modification_deadlines.next(),
            self.provisional_deadlines.next(),
        ]
        .into_iter()
        .flatten()
        .min()
    }

    pub fn poll_transmit(&mut self) -> Option<Transmit> {
        self.transmits.pop_front()
    }

    pub fn poll_event(&mut self) -> Option<Event<R>> {
        self.events.pop_front()
    }

    pub fn counters(&self) -> Counters {
        self.counters
    }

    /// Transactions and sessions that still hold memory.
    pub fn load(&self) -> usize {
        self.servers.len() + self.clients.len() + self.sessions.len() + self.by_dialog.len()
    }

    /// Sends a request other than INVITE. With a `note`, its outcome comes back as an event.
    pub fn send(&mut self, now: Instant, flow: Flow, request: Request, note: Option<R>) {
        self.start(now, flow, request, note.map(Owner::Application));
    }

    /// Gives up requests of `send` that a later one replaces, so that no retransmission undoes that one.
    pub fn withdraw(&mut self, is_stale: impl Fn(&R) -> bool) {
        self.clients.withdraw(|owner| matches!(owner, Owner::Application(note) if is_stale(note)));
    }

    /// Keeps a NAT binding or a connection alive (RFC 5626 §4.4.1).
    pub fn ping(&mut self, flow: Flow) {
        self.transmits.push_back(Transmit { flow, bytes: "\r\n\r\n".into() });
    }

    /// Answers, and remembers the answer for retransmissions of the request.
    pub fn respond(&mut self, now: Instant, request: &Incoming, response: &Response) {
        self.respond_as(now, request, response, request.key.tag(), None);
    }

    /// Answers with the 2xx that makes a dialog other than a session.
    pub fn respond_in(&mut self, now: Instant, dialog: &Dialog, request: &Incoming, mut response: Response) {
        response.headers.copy_from(&request.headers, "Record-Route");
        self.respond_as(now, request, &response, dialog.key().0, None);
    }

    /// Answers once and keeps nothing, as suits a request that has proved nothing (§8.2.7, §26.3.2.4).
    pub fn reject(&mut self, request: &Incoming, response: &Response) {
        self.transmits
            .push_back(Transmit { flow: request.reply_flow(), bytes: request.render(response, request.key.tag()) });
    }

    /// The same, for a request that has not been handed in.
    pub fn reject_unread(&mut self, flow: Flow, request: Request, response: &Response) {
        self.reject(&Incoming::new(flow, request), response);
    }

    /// A response with a Warning that names the cause.
    pub fn explain(&self, status: u16, cause: &str) -> Response {
        Response::new(status).with("Warning", mcptt::warning_header(&self.host, cause))
    }

    fn respond_as(
        &mut self,
        now: Instant,
        request: &Incoming,
        response: &Response,
        tag: u64,
        session: Option<SessionId>,
    ) {
        let protected = self.keyring.protect_response(&mut self.entropy, request.flow, request, response);
        let response = protected.as_ref().unwrap_or(response);
        let charged = charging::answer(&request.headers, &self.host).filter(|_| response.status > 100).map(|headers| {
            let mut response = response.clone();
            response.headers.append(&headers);
            response
        });
        let transmit =
            Transmit { flow: request.reply_flow(), bytes: request.render(charged.as_ref().unwrap_or(response), tag) };
        self.servers.record(now, request, response.status, transmit.clone(), session);
        self.transmits.push_back(transmit);
    }

    fn start(&mut self, now: Instant, flow: Flow, mut request: Request, owner: Option<Owner<R>>) -> Branch {
        if let Some(signer) = self.signer.as_mut().filter(|_| request.headers.tag("To").is_none()) {
            signer.sign(&mut self.entropy, &mut request);
        }
        if let Some(token) = self.bearer.as_ref().filter(|_| request.headers.tag("To").is_none()) {
            request.headers.set("Authorization", format_args!("Bearer {}", **token));
        }
        self.keyring.protect_request(&mut self.entropy, flow, &mut request);
        let branch = Branch::new(self.entropy.token_for(Purpose::Branch, request.headers.transaction()));
        self.transmits.push_back(self.clients.start(now, branch, flow, &request, owner));
        branch
    }

    fn on_request(&mut self, now: Instant, request: Incoming) {
        if self.servers.absorb(&request, &mut self.transmits) {
            return;
        }
        let session = DialogKey::of(&request).and_then(|key| self.by_dialog.get(&key)).copied();
        match (&request.method, session) {
            (Method::Ack, Some(id)) => self.on_ack(now, id, request.request),
            (Method::Ack, None) => {}
            (Method::Cancel, _) => self.on_cancel(now, &request),
            _ if let Err(refusal) = self.screen(&request) => self.reject(&request, &refusal),
            (_, Some(id)) => self.on_session_request(now, id, request),
            (Method::Invite | Method::Options, None) if request.headers.tag("To").is_some() => {
                self.reject(&request, &Response::new(481))
            }
            (Method::Bye | Method::Update | Method::Info | Method::Prack, None) => {
                self.reject(&request, &Response::new(481))
            }
            (Method::Options, None) => self.reject(&request, &self.capabilities(Response::new(200))),
            (_, None) => self.events.push_back(Event::Request(request)),
        }
    }

    fn on_response(&mut self, now: Instant, response: Response) {
        match self.clients.handle_response(now, &response, &mut self.transmits) {
            Some(Outcome::Final(owner, branch)) => self.on_final(now, owner, Some(branch), response),
            Some(Outcome::Provisional(Owner::Invite(id))) => self.on_progress(now, id, response),
            Some(Outcome::Fork(branch, flow)) => self.dismiss(now, branch, flow, &response),
            Some(Outcome::Provisional(_)) | None => {}
        }
    }

    fn on_final(&mut self, now: Instant, owner: Owner<R>, branch: Option<Branch>, response: Response) {
        match owner {
            Owner::Application(note) => self.events.push_back(Event::Response(note, response)),
            Owner::Invite(id) => self.on_invite_outcome(now, id, branch, response),
            Owner::Modification(id) => self.on_modification_outcome(now, id, branch, response),
            Owner::InSession(id) => self.on_session_outcome(now, id, branch, response),
        }
    }
}
