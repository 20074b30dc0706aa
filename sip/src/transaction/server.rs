//! Server transactions (§17.2). One begins with its first response, so a request alone holds no memory.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use foldhash::HashMap;

use super::{FIRST_RESEND, LIFETIME, MAX_RESEND, OVERHEAD_BYTES};
use crate::{Deadlines, Incoming, Method, SessionId, Transmit, spare};

/// The memory for responses that may be asked for again. Past it the oldest is forgotten early.
const MAX_BYTES: usize = 16 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct ServerKey {
    /// Shared by an INVITE, its CANCEL, and the ACK of its failure.
    pub id: [u8; 16],
    pub cancel: bool,
}

impl ServerKey {
    /// A To tag that is the same for every retransmission (§8.2.7).
    pub(crate) fn tag(&self) -> u64 {
        u128::from_be_bytes(self.id) as u64
    }
}

#[derive(Debug)]
struct Transaction {
    response: Transmit,
    session: Option<SessionId>,
    /// A 2xx to an INVITE, whose ACK belongs to the dialog.
    accepted: bool,
    /// Timer G, or its like for a 2xx (§13.3.1.4). It runs until the ACK.
    resend: Option<Duration>,
}

#[derive(Debug, Default)]
pub(crate) struct Servers {
    transactions: HashMap<ServerKey, Box<Transaction>>,
    /// Those with a final response, oldest first.
    finished: VecDeque<(Instant, ServerKey)>,
    bytes: usize,
    resends: Deadlines<ServerKey>,
}

impl Servers {
    /// Returns whether the request was a retransmission, or the ACK of a failure.
    pub(crate) fn absorb(&mut self, request: &Incoming, out: &mut VecDeque<Transmit>) -> bool {
        let Some(transaction) = self.transactions.get(&request.key) else {
            return false;
        };
        match request.method {
            Method::Ack if transaction.accepted => return false,
            Method::Ack => self.acknowledge(request.key),
            _ => out.push_back(transaction.response.clone()),
        }
        true
    }

    /// The INVITE that a CANCEL names, and its session if it has one.
    pub(crate) fn cancelled_by(&self, cancel: &Incoming) -> Option<(ServerKey, Option<SessionId>)> {
        let key = ServerKey { cancel: false, ..cancel.key };
        self.transactions.get(&key).map(|transaction| (key, transaction.session))
    }

    pub(crate) fn record(
        &mut self,
        now: Instant,
        request: &Incoming,
        status: u16,
        response: Transmit,
        session: Option<SessionId>,
    ) {
        let (is_invite, reliable) = (request.method == Method::Invite, response.flow.transport.is_reliable());
        if reliable && !is_invite {
            return;
        }
        let accepted = is_invite && (200..300).contains(&status);
        let resend = (accepted || is_invite && status >= 300 && !reliable).then_some(FIRST_RESEND);
        if status >= 200 {
            self.bytes += response.bytes.len() + OVERHEAD_BYTES;
            self.finished.push_back((now + LIFETIME, request.key));
        }
        if resend.is_some() {
            self.resends.set(request.key, now + FIRST_RESEND);
        }
        self.transactions.insert(request.key, Box::new(Transaction { response, session, accepted, resend }));
    }

    pub(crate) fn acknowledge(&mut self, key: ServerKey) {
        self.resends.clear(key);
        if let Some(transaction) = self.transactions.get_mut(&key) {
            transaction.resend = None;
        }
    }

    /// Returns the sessions whose 2xx was never acknowledged.
    pub(crate) fn handle_timeout(&mut self, now: Instant, out: &mut VecDeque<Transmit>) -> Vec<SessionId> {
        let mut unacknowledged = Vec::new();
        while let Some((_, key)) = self.finished.pop_front_if(|(expiry, _)| *expiry <= now || self.bytes > MAX_BYTES) {
            self.resends.clear(key);
            if let Some(Transaction { response, session, accepted, resend }) =
                spare::remove(&mut self.transactions, &key).map(|it| *it)
            {
                self.bytes -= response.bytes.len() + OVERHEAD_BYTES;
                unacknowledged.extend(session.filter(|_| accepted && resend.is_some()));
            }
        }
        if let Some(room) = spare::room_to_keep(self.finished.len(), self.finished.capacity()) {
            self.finished.shrink_to(room);
        }
        while let Some(key) = self.resends.pop_due(now) {
            if let Some(Transaction { response, resend: Some(wait), .. }) =
                self.transactions.get_mut(&key).map(Box::as_mut)
            {
                *wait = MAX_RESEND.min(*wait * 2);
                self.resends.set(key, now + *wait);
                out.push_back(response.clone());
            }
        }
        unacknowledged
    }

    pub(crate) fn poll_timeout(&self) -> Option<Instant> {
        let due = |&(expiry, _): &(Instant, _)| if self.bytes > MAX_BYTES { expiry - LIFETIME } else { expiry };
        self.finished.front().map(due).into_iter().chain(self.resends.next()).min()
    }

    pub(crate) fn len(&self) -> usize {
        self.transactions.len()
    }
}
