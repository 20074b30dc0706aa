//! A re-INVITE that the application asks for. It waits its turn, and survives glare (RFC 3261 §14.1).

use std::time::Instant;

use super::{Agent, Event, Owner, SessionId};
use crate::body::Part;
use crate::transaction::Branch;
use crate::{Headers, Response};

const WAIT_MILLISECONDS: std::ops::Range<u64> = 50..150;
const MAX_TRIES: u8 = 8;

#[derive(Debug)]
pub(super) struct Modification {
    headers: Headers,
    parts: Vec<Part>,
    sent: bool,
    tries: u8,
}

impl<R: Clone> Agent<R> {
    /// Sends our current SDP again, with more headers and parts. It replaces one that is still waiting.
    pub fn modify(&mut self, now: Instant, id: SessionId, headers: Headers, parts: Vec<Part>) {
        if let Some(session) = self.sessions.get_mut(id) {
            session.modification = Some(Box::new(Modification { headers, parts, sent: false, tries: 0 }));
            self.send_modification(now, id);
        }
    }

    pub(super) fn send_modification(&mut self, now: Instant, id: SessionId) {
        let Some(session) = self.sessions.get_mut(id).filter(|session| !session.abandoned) else { return };
        if session.is_busy() {
            return self.modification_deadlines.set(id, now + self.entropy.delay(WAIT_MILLISECONDS));
        }
        let Some(mut modification) = session.modification.take() else { return };
        let mut invite = session.reinvite(&modification.parts);
        invite.headers.append(&modification.headers);
        (modification.sent, modification.tries) = (true, modification.tries + 1);
        session.modification = Some(modification);
        let flow = session.dialog.flow;
        self.start(now, flow, invite, Some(Owner::Modification(id)));
    }

    /// Sends one that has only been waiting for the ACK.
    pub(super) fn resume_modification(&mut self, now: Instant, id: SessionId) {
        if self.sessions.get(id).is_some_and(|session| session.modification.as_ref().is_some_and(|it| it.tries == 0)) {
            self.modification_deadlines.clear(id);
            self.send_modification(now, id);
        }
    }

    pub(super) fn on_modification_outcome(
        &mut self,
        now: Instant,
        id: SessionId,
        branch: Option<Branch>,
        response: Response,
    ) {
        let Some(session) = self.sessions.get_mut(id) else { return };
        // A 500 is what a request gets that a later one overtook.
        if matches!(response.status, 491 | 500)
            && session.modification.as_ref().is_some_and(|waiting| waiting.tries < MAX_TRIES)
        {
            session.offering = false;
            return self.modification_deadlines.set(id, now + self.entropy.delay(session.glare_pause()));
        }
        session.modification.take_if(|modification| modification.sent);
        if response.is_success() || matches!(response.status, 408 | 481) {
            return self.on_session_outcome(now, id, branch, response);
        }
        session.offering = false;
        self.events.push_back(Event::NotModified(id, response));
    }
}
