//! What comes before a session's 200: reliable provisional responses (RFC 3262), and a 200 that is
//! held back for preconditions (RFC 3312).

use std::time::{Duration, Instant};

use bytes::Bytes;

use super::{Agent, SessionId};
use crate::body::{Part, SDP};
use crate::transaction::{FIRST_RESEND, LIFETIME};
use crate::{Incoming, Method, Response};

#[derive(Debug, Default)]
pub(super) struct Early {
    /// The peer's INVITE requires reliable provisional responses, or has preconditions that do.
    pub is_reliable: bool,
    /// The RSeq of our latest, and that response with the wait until its next retransmission.
    sequence: u32,
    unacknowledged: Option<(Box<Response>, Duration)>,
    /// Only one can be under way.
    next: Option<Box<Response>>,
    /// The INVITE and our 200, until the preconditions are met.
    held: Option<Box<(Incoming, Response)>>,
    /// For an INVITE of ours: the To tag and RSeq that were acknowledged last, and the answer that came early.
    acknowledged: Option<(String, u32)>,
    answer: Option<Bytes>,
}

impl Early {
    pub(super) fn is_holding(&self) -> bool {
        self.held.is_some()
    }

    /// A 200 need not repeat the answer of a reliable provisional response.
    pub(super) fn complete(&mut self, response: Response) -> Response {
        match self.answer.take().filter(|_| response.part(SDP).is_none()) {
            Some(body) => response.with_parts(&[Part { content_type: SDP, body }]),
            None => response,
        }
    }
}

impl<R: Clone> Agent<R> {
    /// Sends the answer to the INVITE that waits in a 183. Its 200 follows at `resources_ready`, or never.
    ///
    /// Returns false, and does nothing, if the peer could not acknowledge that.
    pub fn await_resources(&mut self, now: Instant, id: SessionId, answer: Part, response: &Response) -> bool {
        let Some(session) = self.sessions.get_mut(id) else { return false };
        let takes =
            |invite: &Incoming, tag| ["Supported", "Require"].iter().any(|name| invite.headers.lists(name, tag));
        let can_wait = |invite: &mut Box<Incoming>| takes(invite, "100rel") && takes(invite, "precondition");
        let Some(invite) = session.unanswered.take_if(can_wait) else { return false };
        session.early.held = Some(Box::new((*invite, response.clone())));
        self.session_deadlines.set(id, now + LIFETIME);
        self.send_reliably(now, id, Response::new(183).with("Require", "precondition").with_parts(&[answer]));
        true
    }

    pub fn resources_ready(&mut self, now: Instant, id: SessionId) {
        if let Some(response) = self.stop_holding(id) {
            self.accept(now, id, response);
        }
    }

    /// Makes the INVITE the request that waits again. Returns its 200.
    pub(super) fn stop_holding(&mut self, id: SessionId) -> Option<Response> {
        let session = self.sessions.get_mut(id)?;
        let (invite, response) = *session.early.held.take()?;
        session.unanswered = Some(Box::new(invite));
        Some(response)
    }

    pub(super) fn send_reliably(&mut self, now: Instant, id: SessionId, response: Response) {
        let early = &mut self.sessions[id].early;
        if early.unacknowledged.is_some() {
            early.next = Some(Box::new(response));
            return;
        }
        early.sequence += 1;
        let response = response.with("Require", "100rel").with("RSeq", early.sequence);
        early.unacknowledged = Some((Box::new(response), FIRST_RESEND));
        self.repeat_provisional(now, id);
    }

    /// RFC 3262 §3. It stops at the final response, and the session ends if no PRACK ever comes.
    pub(super) fn repeat_provisional(&mut self, now: Instant, id: SessionId) {
        let Some(session) = self.sessions.get_mut(id) else { return };
        let held = session.early.held.as_ref().map(|held| &held.0);
        let Some(invite) = held.or(session.unanswered.as_deref()).cloned() else { return };
        let Some((response, wait)) = &mut session.early.unacknowledged else { return };
        if *wait > LIFETIME {
            self.stop_holding(id);
            self.events.push_back(super::Event::Ended(id, super::EndReason::Lost));
            return self.refuse(now, id, self.explain(500, "no PRACK came"));
        }
        let response = response.clone();
        self.provisional_deadlines.set(id, now + *wait);
        *wait *= 2;
        self.respond_in_session(now, id, &invite, *response);
    }

    /// Returns whether it names a response of ours.
    pub(super) fn on_prack(&mut self, id: SessionId, prack: &Incoming) -> bool {
        let early = &mut self.sessions[id].early;
        let named = prack.headers.get("RAck").and_then(|rack| rack.split_whitespace().next()?.parse::<u32>().ok());
        if named == Some(early.sequence) {
            early.unacknowledged = None;
            self.provisional_deadlines.clear(id);
        }
        named.is_some_and(|named| (1..=early.sequence).contains(&named))
    }

    pub(super) fn send_next_provisional(&mut self, now: Instant, id: SessionId) {
        if let Some(next) = self.sessions.get_mut(id).and_then(|session| session.early.next.take().map(|it| *it)) {
            self.send_reliably(now, id, next);
        }
    }

    /// RFC 3262 §4. Returns false for a retransmission.
    pub(super) fn acknowledge_provisional(&mut self, now: Instant, id: SessionId, response: &Response) -> bool {
        let (session, headers) = (&mut self.sessions[id], &response.headers);
        let reliable = headers.tag("To").zip(headers.seconds("RSeq")).filter(|_| headers.lists("Require", "100rel"));
        let Some((tag, number)) = reliable else { return true };
        if session.early.acknowledged.as_ref().is_some_and(|(known, last)| known == tag && number <= *last) {
            return false;
        }
        session.early.acknowledged = Some((tag.to_owned(), number));
        session.early.answer = response.part(SDP).map(Bytes::copy_from_slice).or(session.early.answer.take());
        // Another phone may give the final answer, so the session's own dialog stays open.
        let (mut dialog, sequence) = (session.dialog.clone(), session.dialog.request(Method::Prack).headers.sequence());
        dialog.confirm(response);
        let prack = dialog
            .numbered(Method::Prack, sequence)
            .with("RAck", format_args!("{number} {} INVITE", headers.sequence()));
        self.start(now, dialog.flow, prack, None);
        true
    }
}
