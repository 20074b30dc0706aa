//! INVITE sessions: set-up, re-INVITE, UPDATE, glare and BYE (RFC 3261 §13 to §15, RFC 3311).

use std::time::{Duration, Instant};

use bytes::Bytes;

use super::early::Early;
use super::modification::Modification;
use super::session_timer::SessionTimer;
use super::{Agent, EndReason, Event, Owner, SessionId};
use crate::Purpose;
use crate::body::{Part, SDP};
use crate::mcptt::INFO_PACKAGE;
use crate::sdp::{Description, Negotiation};
use crate::transaction::{Branch, ServerKey};
use crate::{Dialog, Flow, Headers, Incoming, Method, Request, Response};

/// How often one INVITE is sent again after a challenge or a 422.
const MAX_RETRIES: u8 = 3;
/// §13.3.1.1: a provisional response is repeated, so that nobody gives up on the INVITE.
const PROGRESS_INTERVAL: Duration = Duration::from_secs(60);

/// It just fills an allocation of 512 bytes, and the next size is 640.
#[derive(Debug)]
pub(super) struct Session {
    pub dialog: Dialog,
    contact: Box<str>,
    state: State,
    timer: SessionTimer,
    /// Our current SDP, which a refresh repeats.
    sdp: Description,
    we_called: bool,
    peer_takes_update: bool,
    pub peer_takes_info: bool,
    /// Bodies for INFO requests that wait their turn.
    pub news: Vec<Part>,
    /// The Reason of our BYE (RFC 3326).
    reason: Option<&'static str>,
    /// Its body.
    farewell: Option<Box<Part>>,
    /// The peer's request that the application has yet to answer.
    pub unanswered: Option<Box<Incoming>>,
    pub early: Early,
    unacknowledged: Option<Unacknowledged>,
    /// Our re-INVITE is under way.
    pub offering: bool,
    pub modification: Option<Box<Modification>>,
    /// The application has hung up, and hears no more of this session.
    pub abandoned: bool,
}

#[derive(Debug)]
enum State {
    Calling {
        branch: Option<Branch>,
        content: Box<(Headers, Bytes)>,
        retries: u8,
    },
    /// With our latest provisional response.
    Ringing(Option<Box<Response>>),
    Established,
}

/// Our 2xx to an INVITE.
#[derive(Clone, Copy, Debug)]
struct Unacknowledged {
    key: ServerKey,
    sequence: u32,
    made_offer: bool,
}

impl Session {
    /// Whether an offer of ours would have to wait.
    pub(super) fn is_busy(&self) -> bool {
        self.offering
            || self.unanswered.is_some()
            || self.unacknowledged.is_some()
            || !matches!(self.state, State::Established)
    }

    pub(super) fn is_confirmed(&self) -> bool {
        matches!(self.state, State::Established) && self.unacknowledged.is_none()
    }

    /// §14.1: whoever chose the Call-ID waits longer. In milliseconds.
    pub(super) fn glare_pause(&self) -> std::ops::Range<u64> {
        if self.we_called { 2100..4000 } else { 0..2000 }
    }

    pub(super) fn reinvite(&mut self, more: &[Part]) -> Request {
        self.offering = true;
        self.refresh(Method::Invite).with_parts(&[&[self.sdp.part()], more].concat())
    }

    fn note_capabilities(&mut self, headers: &Headers) {
        (self.peer_takes_update, self.peer_takes_info) =
            (headers.lists("Allow", "UPDATE"), headers.lists("Recv-Info", INFO_PACKAGE));
    }

    fn refresh(&mut self, method: Method) -> Request {
        let mut request = self.dialog.request(method).with("Contact", &self.contact);
        self.timer.write_request(&mut request.headers);
        request
    }
}

impl<R: Clone> Agent<R> {
    /// Starts a session. `parts` holds the SDP offer.
    pub fn invite(
        &mut self,
        now: Instant,
        dialog: Dialog,
        contact: String,
        headers: Headers,
        parts: &[Part],
    ) -> SessionId {
        let Request { headers, body, .. } = Request { headers, ..Request::new(Method::Invite, "") }.with_parts(parts);
        let id = self.add_session(
            dialog,
            contact,
            State::Calling { branch: None, content: Box::new((headers, body)), retries: 0 },
        );
        self.sessions[id].sdp = Description::Text(
            parts.iter().find(|part| part.content_type == SDP).map(|part| part.body.clone()).unwrap_or_default(),
        );
        self.send_invite(now, id);
        id
    }

    /// Makes a session of an INVITE, which is then rung, accepted or refused.
    pub fn open(&mut self, invite: Incoming) -> SessionId {
        let dialog = Dialog::incoming(&mut self.entropy, &invite);
        let id = self.add_session(dialog, String::new(), State::Ringing(None));
        let session = &mut self.sessions[id];
        session.note_capabilities(&invite.headers);
        session.early.is_reliable = invite.headers.lists("Require", "100rel");
        session.unanswered = Some(Box::new(invite));
        id
    }

    /// Names our end of an opened session. It must be set before ringing or accepting.
    pub fn set_contact(&mut self, id: SessionId, contact: String) {
        if let Some(session) = self.sessions.get_mut(id) {
            session.contact = contact.as_str().into();
        }
    }

    /// Until a provisional response is sent, a retransmission of the INVITE would be taken for a new one.
    pub fn proceed(&mut self, now: Instant, id: SessionId, response: Response) {
        if let Some(Session { state: State::Ringing(latest), unanswered: Some(invite), early, .. }) =
            self.sessions.get_mut(id).map(Box::as_mut)
        {
            let invite = invite.clone();
            *latest = Some(Box::new(response.clone()));
            self.session_deadlines.set(id, now + PROGRESS_INTERVAL);
            if early.is_reliable && response.status > 100 {
                return self.send_reliably(now, id, response);
            }
            self.respond_in_session(now, id, &invite, response);
        }
    }

    /// Answers the INVITE, re-INVITE or UPDATE that waits, with a 2xx.
    pub fn accept(&mut self, now: Instant, id: SessionId, mut response: Response) {
        let Some(session) = self.sessions.get_mut(id) else { return };
        let Some(request) = session.unanswered.take() else { return };
        if let Some(sdp) = response.part(SDP) {
            session.sdp = Description::Text(Bytes::copy_from_slice(sdp));
        }
        if session.early.is_holding() {
            return self.respond_in_session(now, id, &request, response);
        }
        self.provisional_deadlines.clear(id);
        session.state = State::Established;
        session.dialog.follow(&request);
        if request.method == Method::Invite {
            session.unacknowledged = Some(Unacknowledged {
                key: request.key,
                sequence: request.headers.sequence(),
                made_offer: request.part(SDP).is_none(),
            });
        }
        let deadline = session.timer.answer(now, self.session_interval, &request.headers, &mut response.headers);
        self.session_deadlines.set(id, deadline);
        self.respond_in_session(
            now,
            id,
            &request,
            response.with("Allow", self.allow_header()).with("Supported", "timer"),
        );
    }

    /// Refuses the request that waits. Only the refusal of a first INVITE ends the session.
    pub fn refuse(&mut self, now: Instant, id: SessionId, response: Response) {
        let Some(request) = self.sessions.get_mut(id).and_then(|session| session.unanswered.take()) else { return };
        self.respond_in_session(now, id, &request, response);
        if let State::Ringing(_) = self.sessions[id].state
            && request.method == Method::Invite
        {
            self.remove_session(id);
        }
    }

    /// Replaces the SDP that refreshes repeat, once an answer has narrowed our offer.
    pub fn set_sdp(&mut self, id: SessionId, negotiation: &Negotiation) {
        if let Some(session) = self.sessions.get_mut(id) {
            session.sdp = negotiation.description();
        }
    }

    /// Ends a session in whatever way its state calls for.
    pub fn hang_up(&mut self, now: Instant, id: SessionId) {
        self.stop_holding(id);
        self.refuse(now, id, Response::new(487));
        let Some(session) = self.sessions.get_mut(id).filter(|session| !session.abandoned) else { return };
        session.abandoned = true;
        match session.state {
            State::Calling { branch, .. } => {
                branch.into_iter().for_each(|branch| self.clients.cancel(now, branch, &mut self.transmits))
            }
            // §15: the BYE must not overtake the 2xx.
            State::Established if session.unacknowledged.is_some() => {}
            State::Established | State::Ringing(_) => self.send_bye(now, id),
        }
    }

    /// Names the reason that the session's BYE will give.
    pub fn set_reason(&mut self, id: SessionId, reason: &'static str) {
        if let Some(session) = self.sessions.get_mut(id) {
            session.reason = Some(reason);
        }
    }

    pub fn set_farewell(&mut self, id: SessionId, body: Part) {
        if let Some(session) = self.sessions.get_mut(id) {
            session.farewell = Some(Box::new(body));
        }
    }

    /// The Target-Dialog for a request about a session.
    pub fn target_dialog(&self, id: SessionId) -> Option<String> {
        self.sessions.get(id).map(|session| session.dialog.description())
    }

    /// Sends the BYEs that still wait for an ACK, because nobody will be there to take it.
    pub fn stop_waiting(&mut self, now: Instant) {
        let waiting = self.sessions.iter().filter(|(_, session)| session.abandoned && session.unacknowledged.is_some());
        for id in waiting.map(|(id, _)| id).collect::<Vec<_>>() {
            self.send_bye(now, id);
        }
    }

    /// Moves a session to the peer's new flow, and asks whether the peer still knows it.
    pub fn probe(&mut self, now: Instant, id: SessionId, flow: Flow) {
        if let Some(session) = self.sessions.get_mut(id).filter(|session| matches!(session.state, State::Established)) {
            session.dialog.flow = flow;
            let options = session.dialog.request(Method::Options);
            self.start(now, flow, options, Some(Owner::InSession(id)));
        }
    }

    pub fn call_id(&self, id: SessionId) -> &str {
        self.sessions.get(id).map_or("", |session| session.dialog.call_id())
    }

    /// The flow of the session's latest offer or answer.
    pub fn flow(&self, id: SessionId) -> Option<Flow> {
        self.sessions
            .get(id)
            .map(|session| session.unanswered.as_ref().map_or(session.dialog.flow, |request| request.flow))
    }

    pub(super) fn on_session_request(&mut self, now: Instant, id: SessionId, request: Incoming) {
        let session = &mut self.sessions[id];
        if let Err(refusal) = session.dialog.admit(&request) {
            return self.reject(&request, &refusal);
        }
        let has_offer = request.method == Method::Invite || request.part(SDP).is_some();
        let our_offer_is_open = session.offering || session.unacknowledged.is_some_and(|answer| answer.made_offer);
        let response = match request.method {
            Method::Bye => {
                self.respond(now, &request, &Response::new(200));
                return self.end(now, id, EndReason::Bye(request.request));
            }
            _ if session.abandoned => Response::new(481),
            Method::Info => {
                self.events.push_back(Event::Info(id, request.request.clone()));
                Response::new(200)
            }
            Method::Options => self.capabilities(Response::new(200)),
            Method::Prack => return self.on_prack_request(now, id, request),
            Method::Invite | Method::Update if session.unanswered.is_some() => {
                Response::new(500).with("Retry-After", self.entropy.delay(0..10_000).as_secs())
            }
            Method::Invite | Method::Update if has_offer && our_offer_is_open => Response::new(491),
            Method::Invite | Method::Update => return self.on_modification(now, id, request),
            _ => self.capabilities(Response::new(405)),
        };
        self.respond(now, &request, &response);
    }

    fn on_prack_request(&mut self, now: Instant, id: SessionId, prack: Incoming) {
        match self.on_prack(id, &prack) {
            true if prack.part(SDP).is_some() && self.sessions[id].early.is_holding() => {
                return self.on_modification(now, id, prack);
            }
            is_known => self.respond(now, &prack, &Response::new(if is_known { 200 } else { 481 })),
        }
        self.send_next_provisional(now, id);
    }

    fn on_modification(&mut self, now: Instant, id: SessionId, request: Incoming) {
        let session = &mut self.sessions[id];
        // A new INVITE shows that the last 2xx arrived.
        if let Some(answer) = session.unacknowledged.take_if(|_| request.method == Method::Invite) {
            self.servers.acknowledge(answer.key);
        }
        let current_offer = (request.method == Method::Invite).then(|| session.sdp.part());
        let offer = (!request.body.is_empty()).then(|| request.request.clone());
        session.unanswered = Some(Box::new(request));
        match offer {
            Some(offer) => self.events.push_back(Event::Offer(id, offer)),
            None => self.accept(now, id, Response::new(200).with_parts(current_offer.as_slice())),
        }
    }

    pub(super) fn on_ack(&mut self, now: Instant, id: SessionId, ack: Request) {
        let session = &mut self.sessions[id];
        let is_ours = session.dialog.matches(&ack);
        let Some(answer) =
            session.unacknowledged.take_if(|answer| is_ours && answer.sequence == ack.headers.sequence())
        else {
            return;
        };
        self.servers.acknowledge(answer.key);
        if session.abandoned {
            self.send_bye(now, id);
        } else if answer.made_offer {
            self.events.push_back(Event::AnsweredInAck(id, ack));
        }
        self.send_news(now, id);
        if !answer.made_offer {
            self.resume_modification(now, id);
        }
    }

    /// §9.2. A CANCEL that comes after the final response changes nothing.
    pub(super) fn on_cancel(&mut self, now: Instant, cancel: &Incoming) {
        let Some((key, id)) = self.servers.cancelled_by(cancel) else {
            return self.reject(cancel, &Response::new(481));
        };
        let session = id.and_then(|id| self.sessions.get(id));
        let tag = session.map_or(key.tag(), |session| session.dialog.key().0);
        let still_ringing = session.is_some_and(|session| matches!(session.state, State::Ringing(_)));
        self.respond_as(now, cancel, &Response::new(200), tag, None);
        if let Some(id) = id.filter(|_| still_ringing) {
            self.end(now, id, EndReason::Cancelled);
        }
    }

    pub(super) fn on_progress(&mut self, now: Instant, id: SessionId, response: Response) {
        if response.status > 100
            && self.sessions.get(id).is_some_and(|session| !session.abandoned)
            && self.acknowledge_provisional(now, id, &response)
        {
            self.events.push_back(Event::Progress(id, response));
        }
    }

    pub(super) fn on_invite_outcome(
        &mut self,
        now: Instant,
        id: SessionId,
        branch: Option<Branch>,
        response: Response,
    ) {
        let Some(session) = self.sessions.get_mut(id) else { return };
        if let Some(branch) = branch.filter(|_| response.is_success()) {
            session.state = State::Established;
            session.dialog.confirm(&response);
            session.note_capabilities(&response.headers);
            let response = session.early.complete(response);
            return self.on_accepted(now, id, Some(branch), response);
        }
        let worth_a_retry = match response.status {
            401 | 407 => self.signer.as_mut().is_some_and(|signer| signer.take_challenge(&response)),
            422 => session.timer.raise(&response.headers),
            _ => false,
        };
        match &mut session.state {
            State::Calling { retries, .. } if worth_a_retry && *retries < MAX_RETRIES && !session.abandoned => {
                *retries += 1;
                self.send_invite(now, id);
            }
            _ => self.end(now, id, EndReason::Refused(response)),
        }
    }

    /// The outcome of a refresh or a probe.
    pub(super) fn on_session_outcome(
        &mut self,
        now: Instant,
        id: SessionId,
        branch: Option<Branch>,
        response: Response,
    ) {
        let method = response.headers.cseq().map_or("", |(_, method)| method);
        let invite = branch.filter(|_| method == "INVITE");
        let Some(session) = self.sessions.get_mut(id) else { return };
        session.offering &= invite.is_none();
        let pause = match response.status {
            408 | 481 => return self.lose(now, id),
            _ if method == "OPTIONS" => return,
            200..300 => {
                session.dialog.retarget(&response.headers);
                return self.on_accepted(now, id, invite, response);
            }
            422 if session.timer.raise(&response.headers) => 0..1,
            491 => session.glare_pause(),
            _ => {
                session.peer_takes_update &= !matches!(response.status, 405 | 501);
                5000..10_000
            }
        };
        self.session_deadlines.set(id, now + self.entropy.delay(pause));
    }

    fn on_accepted(&mut self, now: Instant, id: SessionId, invite: Option<Branch>, response: Response) {
        let session = &mut self.sessions[id];
        self.session_deadlines.set(id, session.timer.on_accepted(now, &response.headers));
        let Some(branch) = invite else { return };
        let (dialog, abandoned) = (session.dialog.clone(), session.abandoned);
        self.send_ack(branch, &dialog, &response);
        if abandoned {
            self.send_bye(now, id);
        } else {
            self.events.push_back(Event::Answered(id, response));
            self.send_news(now, id);
        }
    }

    /// Ends the dialog of an answer that nobody wants (§13.2.2.4).
    pub(super) fn dismiss(&mut self, now: Instant, branch: Branch, flow: Flow, response: &Response) {
        if let Some(mut dialog) = Dialog::forked(flow, response) {
            self.send_ack(branch, &dialog, response);
            self.start(now, flow, dialog.request(Method::Bye), None);
        }
    }

    pub(super) fn on_session_timer(&mut self, now: Instant, id: SessionId) {
        let session = &mut self.sessions[id];
        if session.early.is_holding() {
            self.stop_holding(id);
            self.events.push_back(Event::Ended(id, EndReason::Lost));
            return self.refuse(now, id, Response::new(580));
        }
        if let State::Ringing(Some(latest)) = &session.state {
            let latest = latest.clone();
            return self.proceed(now, id, *latest);
        }
        if !session.timer.should_refresh(now) {
            return self.lose(now, id);
        }
        if session.is_busy() {
            return self.session_deadlines.set(id, now + self.entropy.delay(1000..2000));
        }
        let refresh = if session.peer_takes_update { session.refresh(Method::Update) } else { session.reinvite(&[]) };
        let flow = session.dialog.flow;
        self.start(now, flow, refresh, Some(Owner::InSession(id)));
    }

    /// Gives a session up because the peer is gone.
    pub(super) fn lose(&mut self, now: Instant, id: SessionId) {
        if self.sessions.get(id).is_some_and(|session| !session.abandoned) {
            self.events.push_back(Event::Ended(id, EndReason::Lost));
        }
        self.stop_holding(id);
        self.refuse(now, id, Response::new(487));
        self.send_bye(now, id);
    }

    fn end(&mut self, now: Instant, id: SessionId, reason: EndReason) {
        if !self.sessions[id].abandoned {
            self.events.push_back(Event::Ended(id, reason));
        }
        self.stop_holding(id);
        self.refuse(now, id, Response::new(487));
        self.remove_session(id);
    }

    fn send_invite(&mut self, now: Instant, id: SessionId) {
        let allow = self.allow_header();
        let Session { dialog, contact, timer, state: State::Calling { content, .. }, .. } = &mut *self.sessions[id]
        else {
            return;
        };
        let (headers, body) = &**content;
        let mut invite = dialog.request(Method::Invite).with("Contact", contact).with("Allow", allow);
        timer.write_request(&mut invite.headers);
        invite.headers.append(headers);
        invite.body = body.clone();
        let flow = dialog.flow;
        let started = self.start(now, flow, invite, Some(Owner::Invite(id)));
        if let State::Calling { branch, .. } = &mut self.sessions[id].state {
            *branch = Some(started);
        }
    }

    fn send_ack(&mut self, invite: Branch, dialog: &Dialog, response: &Response) {
        let ack = dialog.numbered(Method::Ack, response.headers.sequence());
        let ack =
            Branch::new(self.entropy.token_for(Purpose::Branch, ack.headers.transaction())).stamp(dialog.flow, &ack);
        self.clients.acknowledge(invite, response, ack, &mut self.transmits);
    }

    fn send_bye(&mut self, now: Instant, id: SessionId) {
        if let Some(Session { mut dialog, reason, farewell, .. }) = self.remove_session(id) {
            let bye = reason.into_iter().fold(dialog.request(Method::Bye), |bye, reason| bye.with("Reason", reason));
            self.start(now, dialog.flow, bye.with_parts(farewell.map(|part| *part).as_slice()), None);
        }
    }

    pub(super) fn respond_in_session(
        &mut self,
        now: Instant,
        id: SessionId,
        request: &Incoming,
        mut response: Response,
    ) {
        let session = &self.sessions[id];
        if (101..300).contains(&response.status) {
            response.headers.copy_from(&request.headers, "Record-Route");
            response.headers.push("Contact", &session.contact);
        }
        self.respond_as(now, request, &response, session.dialog.key().0, Some(id));
    }

    fn add_session(&mut self, dialog: Dialog, contact: String, state: State) -> SessionId {
        let key = dialog.key();
        let id = self.sessions.insert(Box::new(Session {
            dialog,
            contact: contact.as_str().into(),
            we_called: matches!(state, State::Calling { .. }),
            state,
            timer: SessionTimer::new(self.session_interval),
            sdp: Description::Text(Bytes::new()),
            peer_takes_update: false,
            peer_takes_info: false,
            news: Vec::new(),
            reason: None,
            farewell: None,
            unanswered: None,
            early: Early::default(),
            unacknowledged: None,
            offering: false,
            modification: None,
            abandoned: false,
        }));
        self.by_dialog.insert(key, id);
        id
    }

    fn remove_session(&mut self, id: SessionId) -> Option<Session> {
        let session = *self.sessions.remove(id)?;
        self.by_dialog.remove(&session.dialog.key());
        self.session_deadlines.clear(id);
        self.modification_deadlines.clear(id);
        self.provisional_deadlines.clear(id);
        if let Some(answer) = session.unacknowledged {
            self.servers.acknowledge(answer.key);
        }
        Some(session)
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_session_fits_its_allocation() {
        assert!(size_of::<super::Session>() <= 512, "{}", size_of::<super::Session>());
    }
}
