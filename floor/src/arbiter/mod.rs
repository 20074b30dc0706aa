//! The floor control server of one call (§6.3.4 and §6.3.5).

mod queue;
mod repeat;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use crate::{DenyCause, Indicator, Message, NOT_QUEUED, Rank, RevokeCause, Standing, Timers};
use queue::{Queue, Request};
use repeat::Repeat;

/// C20, and the same bound for Floor Revoke.
const SENDS: u8 = 3;

#[derive(Clone, Copy, Debug)]
pub struct Policy {
    pub timers: Timers,
    /// T2.
    pub talk_limit: Duration,
    /// T4.
    pub hang_time: Option<Duration>,
    pub queue_depth: u8,
    pub queue_timeout: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Member {
    pub standing: Standing,
    /// `mc_queueing` was negotiated.
    pub queueing: bool,
}

/// What the arbiter decided, in the order in which it must go out.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Output<P> {
    /// A talkburst begins: Floor Granted to the talker, then Floor Taken to the others.
    Begin {
        talker: P,
        rank: Rank,
        seconds: u16,
        overriding: bool,
    },
    /// The talker's audio is no longer forwarded.
    End {
        talker: P,
    },
    /// Floor Idle to everyone.
    Idle {
        repeat: bool,
    },
    /// Floor Granted once more, with the time that is left.
    Confirm {
        talker: P,
        rank: Rank,
        seconds: u16,
    },
    /// Floor Taken or Floor Idle, whichever holds, to one listener.
    Status(P),
    Send(P, Message),
    /// T4 expired.
    Inactive,
}

#[derive(Debug)]
enum Floor<P> {
    Idle { repeat: Repeat, inactive_at: Option<Instant> },
    Taken(Talker<P>),
}

#[derive(Debug)]
struct Talker<P> {
    id: P,
    rank: Rank,
    /// T1.
    silent_at: Instant,
    /// T2, which starts with the first audio.
    limit_at: Option<Instant>,
    phase: Phase<P>,
}

#[derive(Debug)]
enum Phase<P> {
    /// G: Floor Taken.
    Talking { confirm: Repeat },
    /// Released, while audio that the Release overtook may still arrive.
    Trailing { until: Instant },
    /// G: pending Floor Revoke.
    Revoked { cause: RevokeCause, until: Instant, repeat: Repeat, successor: Option<Request<P>> },
}

#[derive(Debug)]
struct Seat {
    member: Member,
    /// T9.
    retry_at: Option<Instant>,
}

#[derive(Debug)]
pub struct Arbiter<P> {
    policy: Policy,
    seats: BTreeMap<P, Seat>,
    /// Whether invitations are out, so that a lone participant is worth a grant.
    expecting: bool,
    floor: Floor<P>,
    queue: Queue<P>,
    /// U: not permitted but sends media.
    intruders: BTreeMap<P, Repeat>,
    output: VecDeque<Output<P>>,
}

impl<P: Copy + Ord> Arbiter<P> {
    pub fn new(now: Instant, policy: Policy) -> Self {
        Self {
            policy,
            seats: BTreeMap::new(),
            expecting: false,
            floor: Floor::idle(now, &policy),
            queue: Queue::new(),
            intruders: BTreeMap::new(),
            output: VecDeque::new(),
        }
    }

    pub fn talker(&self) -> Option<P> {
        match &self.floor {
            Floor::Taken(talker) => Some(talker.id),
            Floor::Idle { .. } => None,
        }
    }

    pub fn set_expecting(&mut self, expecting: bool) {
        self.expecting = expecting;
    }

    /// Adds a participant, or changes what one has negotiated.
    pub fn seat(&mut self, id: P, member: Member) {
        self.seats.entry(id).or_insert(Seat { member, retry_at: None }).member = member;
    }

    pub fn leave(&mut self, now: Instant, id: P) {
        self.seats.remove(&id);
        self.withdraw(id);
        if self.talker() == Some(id) {
            self.end_talkburst(now);
        }
    }

    pub fn handle_message(&mut self, now: Instant, from: P, message: &Message) {
        match *message {
            Message::Request { priority, indicator } => self.on_request(now, from, priority, indicator),
            Message::Release(_) => self.on_release(now, from),
            Message::QueuePositionRequest => self.on_position_request(now, from),
            Message::Ack { .. }
            | Message::Granted { .. }
            | Message::Taken { .. }
            | Message::Deny(_)
            | Message::Idle { .. }
            | Message::Revoke(_)
            | Message::QueuePosition { .. } => {}
        }
    }

    /// Whether this participant's audio is forwarded (§6.3.4.4.5, §6.3.5.4.6).
    pub fn handle_audio(&mut self, now: Instant, from: P) -> bool {
        if let Floor::Taken(talker) = &mut self.floor
            && talker.id == from
        {
            talker.silent_at = now + self.policy.timers.end_of_media;
            talker.limit_at.get_or_insert(now + self.policy.talk_limit);
            if let Phase::Talking { confirm } = &mut talker.phase {
                confirm.stop();
            }
            return true;
        }
        if self.seats.contains_key(&from) && !self.intruders.contains_key(&from) {
            self.intruders.insert(from, Repeat::start(now, self.policy.timers.repeat_interval, SENDS));
            self.send(from, Message::Revoke(RevokeCause::NO_PERMISSION));
        }
        false
    }

    /// Tells a participant where it stands, when it joins or may have missed messages.
    pub fn brief(&mut self, now: Instant, id: P) {
        match &self.floor {
            Floor::Taken(talker) if talker.id == id => match talker.phase {
                Phase::Talking { .. } => self.output.push_back(talker.confirmation(now, &self.policy)),
                Phase::Revoked { cause, .. } => self.send(id, Message::Revoke(cause)),
                Phase::Trailing { .. } => {}
            },
            Floor::Taken(_) | Floor::Idle { .. } => self.output.push_back(Output::Status(id)),
        }
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        while let Some(request) = self.queue.pop_expired(now) {
            self.send(request.from, Message::Deny(DenyCause::OTHER));
        }
        self.intruders.retain(|&id, repeat| {
            if repeat.fire(now) {
                self.output.push_back(Output::Send(id, Message::Revoke(RevokeCause::NO_PERMISSION)));
            }
            repeat.deadline().is_some()
        });
        let talker = match &mut self.floor {
            Floor::Taken(talker) => talker,
            Floor::Idle { repeat, inactive_at } => {
                if inactive_at.take_if(|at| *at <= now).is_some() {
                    self.output.push_back(Output::Inactive);
                } else if repeat.fire(now) {
                    self.output.push_back(Output::Idle { repeat: true });
                }
                return;
            }
        };
        match &mut talker.phase {
            _ if talker.silent_at <= now => self.end_talkburst(now),
            Phase::Trailing { until } | Phase::Revoked { until, .. } if *until <= now => self.end_talkburst(now),
            Phase::Talking { .. } if talker.limit_at.is_some_and(|at| at <= now) => {
                self.revoke(now, RevokeCause::TOO_LONG, None);
            }
            Phase::Talking { confirm: repeat } | Phase::Revoked { repeat, .. } => {
                if repeat.fire(now) {
                    let id = talker.id;
                    self.brief(now, id);
                }
            }
            Phase::Trailing { .. } => {}
        }
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        let floor = match &self.floor {
            Floor::Idle { repeat, inactive_at } => [repeat.deadline(), *inactive_at, None],
            Floor::Taken(talker) => match &talker.phase {
                Phase::Talking { confirm } => [Some(talker.silent_at), talker.limit_at, confirm.deadline()],
                Phase::Trailing { until } => [Some(*until), None, None],
                Phase::Revoked { until, repeat, .. } => [Some(talker.silent_at), Some(*until), repeat.deadline()],
            },
        };
        let intruders = self.intruders.values().map(Repeat::deadline);
        floor.into_iter().chain(intruders).chain([self.queue.next_expiry()]).flatten().min()
    }

    pub fn poll_output(&mut self) -> Option<Output<P>> {
        self.output.pop_front()
    }

    /// §6.3.4.3.3 and §6.3.5.4.4.
    fn on_request(&mut self, now: Instant, from: P, priority: u8, indicator: Indicator) {
        let Some(&Seat { member, retry_at }) = self.seats.get(&from) else {
            return;
        };
        self.intruders.remove(&from);
        let rank = member.standing.rank(priority, indicator);
        if !member.standing.may_talk {
            return self.send(from, Message::Deny(DenyCause::RECEIVE_ONLY));
        }
        if rank.urgency == crate::Urgency::Normal && retry_at.is_some_and(|at| now < at) {
            return self.send(from, Message::Deny(DenyCause::RETRY_AFTER));
        }
        // A new press does not wait for the last talker's stragglers.
        if let Floor::Taken(Talker { phase: Phase::Trailing { .. }, .. }) = self.floor {
            self.end_talkburst(now);
        }
        let request = Request { from, rank, expires: now + self.policy.queue_timeout };
        let Floor::Taken(talker) = &mut self.floor else {
            if self.seats.len() == 1 && !self.expecting {
                return self.send(from, Message::Deny(DenyCause::ONLY_PARTICIPANT));
            }
            return self.grant(now, request, 1, false);
        };
        if talker.id == from {
            talker.rank = talker.rank.max(rank);
            return self.brief(now, from);
        }
        match &mut talker.phase {
            Phase::Revoked { successor: Some(successor), .. } if successor.from == from => {
                successor.rank = successor.rank.max(rank);
            }
            Phase::Revoked { successor, .. }
                if member.standing.overrides(rank, successor.map_or(talker.rank, |next| next.rank)) =>
            {
                let outranked = successor.replace(request);
                self.queue.remove(from);
                if let Some(outranked) = outranked {
                    self.enqueue(outranked);
                }
            }
            Phase::Talking { .. } if member.standing.overrides(rank, talker.rank) => {
                self.queue.remove(from);
                self.revoke(now, RevokeCause::PRE_EMPTED, Some(request));
            }
            Phase::Talking { .. } | Phase::Revoked { .. } | Phase::Trailing { .. } => return self.enqueue(request),
        }
        if self.talker() != Some(from) {
            self.send_position(from);
        }
    }

    fn enqueue(&mut self, request: Request<P>) {
        let from = request.from;
        // A repeated request keeps its place and its timer.
        if self.queue.find(from).is_none_or(|(_, queued)| queued.rank != request.rank) {
            self.queue.remove(from);
            if !self.can_queue(from) || self.policy.queue_depth == 0 {
                return self.send(from, Message::Deny(DenyCause::ANOTHER_HAS_FLOOR));
            }
            if self.queue.len() >= self.policy.queue_depth.into() {
                return self.send(from, Message::Deny(DenyCause::QUEUE_FULL));
            }
            self.queue.insert(request);
        }
        self.send_position(from);
    }

    /// §6.3.4.4.6 and §6.3.5.4.5.
    fn on_release(&mut self, now: Instant, from: P) {
        self.withdraw(from);
        let Timers { release_tail, end_of_media, .. } = self.policy.timers;
        match &mut self.floor {
            Floor::Taken(talker) if talker.id == from => {
                let just_spoke = talker.limit_at.is_some() && now + end_of_media < talker.silent_at + 4 * release_tail;
                match talker.phase {
                    Phase::Talking { .. } if just_spoke => talker.phase = Phase::Trailing { until: now + release_tail },
                    Phase::Talking { .. } | Phase::Revoked { .. } => self.end_talkburst(now),
                    Phase::Trailing { .. } => {}
                }
            }
            Floor::Taken(_) | Floor::Idle { .. } => self.output.push_back(Output::Status(from)),
        }
    }

    /// §6.3.5.4.7. A talker who asks has missed its grant.
    fn on_position_request(&mut self, now: Instant, from: P) {
        if self.talker() == Some(from) {
            self.brief(now, from);
        } else {
            self.send_position(from);
        }
    }

    fn withdraw(&mut self, id: P) {
        self.queue.remove(id);
        self.intruders.remove(&id);
        if let Floor::Taken(Talker { phase: Phase::Revoked { successor, .. }, .. }) = &mut self.floor {
            successor.take_if(|successor| successor.from == id);
        }
    }

    /// §6.3.4.4.2. Only a grant that was waited for is repeated: otherwise the radio asks again.
    fn grant(&mut self, now: Instant, request: Request<P>, sends: u8, overriding: bool) {
        let Request { from: id, rank, .. } = request;
        let timers = self.policy.timers;
        let phase = Phase::Talking { confirm: Repeat::start(now, timers.repeat_interval, sends) };
        self.intruders.remove(&id);
        self.floor = Floor::Taken(Talker { id, rank, silent_at: now + timers.end_of_media, limit_at: None, phase });
        let seconds = whole_seconds(self.policy.talk_limit);
        self.output.push_back(Output::Begin { talker: id, rank, seconds, overriding });
    }

    /// §6.3.4.5.2.
    fn revoke(&mut self, now: Instant, cause: RevokeCause, successor: Option<Request<P>>) {
        let Floor::Taken(talker) = &mut self.floor else {
            return;
        };
        let (id, timers) = (talker.id, self.policy.timers);
        // The grace is shorter than T8, and a lost Revoke should be repeated within it.
        let repeat = Repeat::start(now, timers.repeat_interval.min(timers.revoke_grace / 2), u8::MAX);
        talker.phase = Phase::Revoked { cause, until: now + timers.revoke_grace, repeat, successor };
        if cause == RevokeCause::TOO_LONG
            && let Some(seat) = self.seats.get_mut(&id)
        {
            seat.retry_at = Some(now + timers.retry_after);
        }
        self.send(id, Message::Revoke(cause));
        if timers.revoke_grace.is_zero() {
            self.end_talkburst(now);
        }
    }

    /// §6.3.4.3.2.
    fn end_talkburst(&mut self, now: Instant) {
        let Floor::Taken(talker) = std::mem::replace(&mut self.floor, Floor::idle(now, &self.policy)) else {
            return;
        };
        self.output.push_back(Output::End { talker: talker.id });
        if let Phase::Revoked { successor: Some(successor), .. } = talker.phase {
            self.grant(now, successor, SENDS, true);
        } else if let Some(next) = self.queue.pop() {
            self.grant(now, next, SENDS, false);
        } else {
            self.output.push_back(Output::Idle { repeat: false });
        }
    }

    fn send_position(&mut self, to: P) {
        if !self.can_queue(to) {
            return;
        }
        let successor = match &self.floor {
            Floor::Taken(Talker { phase: Phase::Revoked { successor, .. }, .. }) => *successor,
            Floor::Taken(_) | Floor::Idle { .. } => None,
        };
        let (position, priority) = match (successor, self.queue.find(to)) {
            (Some(successor), _) if successor.from == to => (1, successor.rank.priority),
            (_, Some((ahead, request))) => {
                let position = ahead + 1 + usize::from(successor.is_some());
                (position.min(usize::from(NOT_QUEUED) - 1) as u8, request.rank.priority)
            }
            (_, None) => (NOT_QUEUED, 0),
        };
        self.send(to, Message::QueuePosition { position, priority });
    }

    fn can_queue(&self, id: P) -> bool {
        self.seats.get(&id).is_some_and(|seat| seat.member.queueing)
    }

    fn send(&mut self, to: P, message: Message) {
        self.output.push_back(Output::Send(to, message));
    }
}

impl<P> Floor<P> {
    fn idle(now: Instant, policy: &Policy) -> Self {
        Self::Idle {
            repeat: Repeat::start(now, policy.timers.repeat_interval, policy.timers.idle_repeats),
            inactive_at: policy.hang_time.map(|hang_time| now + hang_time),
        }
    }
}

impl<P: Copy> Talker<P> {
    fn confirmation(&self, now: Instant, policy: &Policy) -> Output<P> {
        let left = self.limit_at.map_or(policy.talk_limit, |at| at.saturating_duration_since(now));
        Output::Confirm { talker: self.id, rank: self.rank, seconds: whole_seconds(left) }
    }
}

fn whole_seconds(duration: Duration) -> u16 {
    duration.as_secs().try_into().unwrap_or(u16::MAX)
}
