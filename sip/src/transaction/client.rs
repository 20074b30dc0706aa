//! Client transactions (§17.1), and CANCEL (§9.1).

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use foldhash::HashMap;

use super::{FIRST_RESEND, LIFETIME, MAX_RESEND, OVERHEAD_BYTES};
use crate::{Deadlines, Flow, Headers, Message, Method, Request, Response, Transmit, spare};

const BRANCH_COOKIE: &str = "z9hG4bK";
/// Timer C: how long an INVITE may wait after its latest provisional response.
const MAX_RINGING: Duration = Duration::from_secs(181);
/// How many answers of a forking proxy are acknowledged.
const MAX_FORKS: usize = 8;
/// The memory for requests under way: room to invite 50,000 radios at once. Past it the oldest times out early.
const MAX_BYTES: usize = 192 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct Branch {
    id: u64,
    /// A CANCEL shares its INVITE's branch.
    cancel: bool,
}

impl Branch {
    pub(crate) fn new(id: u64) -> Self {
        Self { id, cancel: false }
    }

    /// The request on the wire, under its Via.
    pub(crate) fn stamp(self, flow: Flow, request: &Request) -> Transmit {
        let mut via = Headers::default();
        let transport = flow.transport.name().to_ascii_uppercase();
        via.push(
            "Via",
            format_args!("SIP/2.0/{transport} {};branch={BRANCH_COOKIE}{:016x};rport", flow.local, self.id),
        );
        via.push("Max-Forwards", 70);
        Transmit { flow, bytes: request.to_bytes_under(&via) }
    }

    fn of(response: &Response) -> Option<Self> {
        let id = u64::from_str_radix(response.headers.via()?.branch()?.strip_prefix(BRANCH_COOKIE)?, 16).ok()?;
        Some(Self { id, cancel: response.headers.cseq()?.1 == "CANCEL" })
    }
}

#[derive(Debug)]
pub(crate) enum Outcome<O> {
    Provisional(O),
    /// The caller acknowledges a 2xx to an INVITE, with `Clients::acknowledge`.
    Final(O, Branch),
    /// Another 2xx to the same INVITE, from another phone.
    Fork(Branch, Flow),
}

#[derive(Debug)]
enum State<O> {
    Pending {
        owner: Option<O>,
        request: Transmit,
        resend: Option<Duration>,
        proceeding: bool,
        cancelled: bool,
    },
    /// An INVITE with a final response. Each To tag has the ACK that its retransmissions get.
    Completed {
        flow: Flow,
        acks: Vec<(String, Transmit)>,
    },
}

#[derive(Debug)]
struct Transaction<O> {
    is_invite: bool,
    expires: Instant,
    bytes: usize,
    state: State<O>,
}

#[derive(Debug)]
pub(crate) struct Clients<O> {
    transactions: HashMap<Branch, Box<Transaction<O>>>,
    deadlines: Deadlines<Branch>,
    /// When each began.
    ages: Deadlines<Branch>,
    bytes: usize,
}

impl<O: Clone> Clients<O> {
    pub(crate) fn new() -> Self {
        Self { transactions: HashMap::default(), deadlines: Deadlines::default(), ages: Deadlines::default(), bytes: 0 }
    }

    pub(crate) fn start(
        &mut self,
        now: Instant,
        branch: Branch,
        flow: Flow,
        request: &Request,
        owner: Option<O>,
    ) -> Transmit {
        let resend = (!flow.transport.is_reliable()).then_some(FIRST_RESEND);
        let transmit = branch.stamp(flow, request);
        let state = State::Pending { owner, request: transmit.clone(), resend, proceeding: false, cancelled: false };
        let bytes = transmit.bytes.len() + OVERHEAD_BYTES;
        self.bytes += bytes;
        self.ages.set(branch, now);
        self.transactions.insert(
            branch,
            Box::new(Transaction {
                is_invite: request.method == Method::Invite,
                expires: now + LIFETIME,
                bytes,
                state,
            }),
        );
        self.deadlines.set(branch, now + resend.unwrap_or(LIFETIME));
        transmit
    }

    /// Stops an INVITE. The CANCEL waits for a provisional response.
    pub(crate) fn cancel(&mut self, now: Instant, branch: Branch, out: &mut VecDeque<Transmit>) {
        let Some(Transaction { state: State::Pending { request, resend, proceeding, cancelled, .. }, expires, .. }) =
            self.transactions.get_mut(&branch).map(Box::as_mut)
        else {
            return;
        };
        (*cancelled, *resend, *expires) = (true, None, now + LIFETIME);
        self.deadlines.set(branch, *expires);
        if *proceeding && let Some(cancel) = companion(request, Method::Cancel, None) {
            let flow = request.flow;
            out.push_back(self.start(now, Branch { cancel: true, ..branch }, flow, &cancel, None));
        }
    }

    /// Stops repeating these requests, and awaits no outcome of them.
    pub(crate) fn withdraw(&mut self, is_stale: impl Fn(&O) -> bool) {
        let stale = self
            .transactions
            .iter()
            .filter(|(_, it)| matches!(&it.state, State::Pending { owner: Some(owner), .. } if is_stale(owner)));
        for branch in stale.map(|(&branch, _)| branch).collect::<Vec<_>>() {
            self.remove(branch);
        }
    }

    pub(crate) fn handle_response(
        &mut self,
        now: Instant,
        response: &Response,
        out: &mut VecDeque<Transmit>,
    ) -> Option<Outcome<O>> {
        let branch = Branch::of(response)?;
        let transaction = self.transactions.get_mut(&branch).map(Box::as_mut)?;
        match &mut transaction.state {
            State::Completed { .. } if response.status < 200 => None,
            State::Completed { flow, acks } => {
                let tag = response.headers.tag("To").unwrap_or_default();
                if let Some((_, ack)) = acks.iter().find(|(known, _)| known == tag) {
                    out.push_back(ack.clone());
                    return None;
                }
                (response.is_success() && acks.len() < MAX_FORKS).then_some(Outcome::Fork(branch, *flow))
            }
            State::Pending { owner, resend, proceeding, cancelled, .. } if response.status < 200 => {
                let (owner, first) = (owner.clone(), !std::mem::replace(proceeding, true));
                if !transaction.is_invite {
                    *resend = resend.and(Some(MAX_RESEND));
                } else if first && *cancelled {
                    self.cancel(now, branch, out);
                } else if !*cancelled {
                    (*resend, transaction.expires) = (None, now + MAX_RINGING);
                    self.deadlines.set(branch, transaction.expires);
                }
                owner.map(Outcome::Provisional)
            }
            State::Pending { owner, request, .. } => {
                let (owner, request) = (owner.take(), request.clone());
                if transaction.is_invite {
                    transaction.state = State::Completed { flow: request.flow, acks: Vec::new() };
                    self.deadlines.set(branch, now + LIFETIME);
                    if !response.is_success()
                        && let Some(ack) = companion(&request, Method::Ack, response.headers.get("To"))
                    {
                        self.acknowledge(branch, response, branch.stamp(request.flow, &ack), out);
                    }
                } else {
                    self.remove(branch);
                }
                owner.map(|owner| Outcome::Final(owner, branch))
            }
        }
    }

    /// Sends an ACK, now and whenever this response comes again.
    pub(crate) fn acknowledge(
        &mut self,
        branch: Branch,
        response: &Response,
        ack: Transmit,
        out: &mut VecDeque<Transmit>,
    ) {
        if let Some(Transaction { state: State::Completed { acks, .. }, bytes, .. }) =
            self.transactions.get_mut(&branch).map(Box::as_mut)
        {
            let tag = response.headers.tag("To").unwrap_or_default().to_owned();
            let size = tag.len() + ack.bytes.len();
            (*bytes, self.bytes) = (*bytes + size, self.bytes + size);
            acks.reserve_exact(1);
            acks.push((tag, ack.clone()));
        }
        out.push_back(ack);
    }

    /// Returns the owners of the requests that got no final response.
    pub(crate) fn handle_timeout(&mut self, now: Instant, out: &mut VecDeque<Transmit>) -> Vec<O> {
        let mut timed_out = Vec::new();
        while self.bytes > MAX_BYTES
            && let Some(oldest) = self.ages.pop_due(now)
        {
            timed_out.extend(self.remove(oldest));
        }
        while let Some(branch) = self.deadlines.pop_due(now) {
            let Some(Transaction { is_invite, expires, state, .. }) =
                self.transactions.get_mut(&branch).map(Box::as_mut)
            else {
                continue;
            };
            match state {
                State::Pending { request, resend: Some(wait), .. } if now < *expires => {
                    *wait = if *is_invite { *wait * 2 } else { MAX_RESEND.min(*wait * 2) };
                    self.deadlines.set(branch, (now + *wait).min(*expires));
                    out.push_back(request.clone());
                }
                State::Pending { proceeding: true, cancelled: false, .. } if *is_invite => {
                    self.cancel(now, branch, out)
                }
                State::Pending { .. } | State::Completed { .. } => timed_out.extend(self.remove(branch)),
            }
        }
        timed_out
    }

    pub(crate) fn poll_timeout(&self) -> Option<Instant> {
        if self.bytes > MAX_BYTES { self.ages.next() } else { self.deadlines.next() }
    }

    pub(crate) fn len(&self) -> usize {
        self.transactions.len()
    }

    /// Returns the owner, if it is still waiting for a final response.
    fn remove(&mut self, branch: Branch) -> Option<O> {
        let transaction = spare::remove(&mut self.transactions, &branch)?;
        self.deadlines.clear(branch);
        self.ages.clear(branch);
        self.bytes -= transaction.bytes;
        if let State::Pending { owner, .. } = transaction.state { owner } else { None }
    }
}

/// The CANCEL or ACK that belongs to an INVITE (§9.1, §17.1.1.3).
fn companion(invite: &Transmit, method: Method, to: Option<&str>) -> Option<Request> {
    let Ok(Message::Request(invite)) = Message::parse(&invite.bytes) else {
        return None;
    };
    let cseq = format!("{} {method}", invite.headers.sequence());
    let mut request = Request::new(method, invite.uri).with("To", to.or(invite.headers.get("To"))?).with("CSeq", cseq);
    for name in ["From", "Call-ID", "Route"] {
        request.headers.copy_from(&invite.headers, name);
    }
    Some(request)
}
