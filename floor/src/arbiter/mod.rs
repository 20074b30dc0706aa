//! The floor control server of one call (§6.3.4 to §6.3.6).

mod queue;
mod repeat;
mod talker;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use crate::{CallType, DenyCause, Indicator, Message, NOT_QUEUED, Rank, RevokeCause, Standing, Timers, Urgency};
use queue::{Queue, Request};
use repeat::Repeat;
use talker::{Phase, Talker, whole_seconds};

/// C20, and the same bound for Floor Revoke.
const SENDS: u8 = 3;
/// How long a broadcast outlasts its talkburst, so that the BYE does not overtake the last words.
const AFTER_BROADCAST: Duration = Duration::from_millis(500);

#[derive(Clone, Copy, Debug)]
pub struct Policy {
    pub timers: Timers,
    /// T2.
    pub talk_limit: Duration,
    /// T4.
    pub hang_time: Option<Duration>,
    pub queue_depth: u8,
    pub queue_timeout: Duration,
    /// An overridden talker keeps talking beside the overrider (§6.3.6).
    pub dual: bool,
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
    /// One of two talkers has ended, and the other goes on.
    Continue,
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
    /// The caller still waits for answers, so only an urgent request is granted.
    reserved: bool,
    call_type: CallType,
    /// A talkburst has ended since the call got its type.
    has_spoken: bool,
    /// None while the floor is idle, and two under dual floor.
    talkers: Vec<Talker<P>>,
    /// T7 and T4, which run while the floor is idle.
    idle_repeat: Repeat,
    inactive_at: Option<Instant>,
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
            reserved: false,
            call_type: CallType::default(),
            has_spoken: false,
            talkers: Vec::new(),
            idle_repeat: Repeat::start(now, policy.timers.repeat_interval, policy.timers.idle_repeats),
            inactive_at: policy.hang_time.map(|hang_time| now + hang_time),
            queue: Queue::new(),
            intruders: BTreeMap::new(),
            output: VecDeque::new(),
        }
    }

    /// The lowest in rank first.
    pub fn talkers(&self) -> impl Iterator<Item = P> {
        self.talkers.iter().map(|talker| talker.id)
    }

    /// Who waits for the floor, the next first.
    pub fn queued(&self) -> impl Iterator<Item = P> {
        self.queue.participants()
    }

    pub fn is_talking(&self, id: P) -> bool {
        self.place_of(id).is_some()
    }

    pub fn set_expecting(&mut self, expecting: bool) {
        self.expecting = expecting;
    }

    /// The hang time does not run while the floor is reserved.
    pub fn set_reserved(&mut self, now: Instant, reserved: bool) {
        self.reserved = reserved;
        self.set_call_type(now, self.call_type);
    }

    /// The hang time starts afresh.
    pub fn set_call_type(&mut self, now: Instant, call_type: CallType) {
        (self.call_type, self.has_spoken) = (call_type, false);
        self.inactive_at = self.hang_time().map(|hang_time| now + hang_time);
    }

    /// A talker keeps the time that it was granted. A new hang time counts from now.
    pub fn set_policy(&mut self, now: Instant, policy: Policy) {
        if std::mem::replace(&mut self.policy, policy).hang_time != policy.hang_time {
            self.inactive_at = self.hang_time().map(|hang_time| now + hang_time);
        }
    }

    /// For a participant who may no longer talk.
    pub fn silence(&mut self, now: Instant, id: P) {
        if self.queue.find(id).is_some() {
            self.send(id, Message::Deny(DenyCause::RECEIVE_ONLY));
        }
        self.withdraw(id);
        self.revoke_talker(now, id, RevokeCause::NO_PERMISSION);
    }

    /// Adds a participant, or changes what one has negotiated or may do.
    pub fn seat(&mut self, id: P, member: Member) {
        self.seats.entry(id).or_insert(Seat { member, retry_at: None }).member = member;
    }

    pub fn leave(&mut self, now: Instant, id: P) {
        self.seats.remove(&id);
        self.withdraw(id);
        if let Some(place) = self.place_of(id) {
            self.end_talkburst(now, place);
        }
    }

    /// A Floor Revoke Request goes to `revoke_for`, since only the caller knows whom it names.
    pub fn handle_message(&mut self, now: Instant, from: P, message: &Message) {
        match *message {
            Message::Request { priority, indicator } => self.on_request(now, from, priority, indicator),
            Message::Release(_) => self.on_release(now, from),
            // §6.3.5.4.7. A talker who asks has missed its grant.
            Message::QueuePositionRequest if self.is_talking(from) => self.brief(now, from),
            Message::QueuePositionRequest => self.send_position(from),
            Message::Ack { .. }
            | Message::Granted { .. }
            | Message::Taken { .. }
            | Message::Deny(_)
            | Message::Idle { .. }
            | Message::Revoke(_)
            | Message::RevokeRequest { .. }
            | Message::QueuePosition { .. } => {}
        }
    }

    /// Takes the floor from the talkers that a participant names (TS 22.179 §6.2.3.4).
    pub fn revoke_for(&mut self, now: Instant, from: P, is_named: impl Fn(P) -> bool) {
        if !self.seats.get(&from).is_some_and(|seat| seat.member.standing.may_revoke) {
            // A radio that waits for the floor would take a Deny for the answer to that.
            if self.queue.find(from).is_none() && !self.is_talking(from) {
                self.send(from, Message::Deny(DenyCause::OTHER));
            }
            return;
        }
        for id in self.talkers().filter(|&id| id != from && is_named(id)).collect::<Vec<_>>() {
            self.revoke_talker(now, id, RevokeCause::BY_ANOTHER);
        }
    }

    fn revoke_talker(&mut self, now: Instant, id: P, cause: RevokeCause) {
        if let Some(place) =
            self.place_of(id).filter(|&place| matches!(self.talkers[place].phase, Phase::Talking { .. }))
        {
            self.revoke(now, place, cause, None);
        }
    }

    /// Whether this participant's audio is forwarded (§6.3.4.4.5, §6.3.5.4.6).
    pub fn handle_audio(&mut self, now: Instant, from: P) -> bool {
        if let Some(place) = self.place_of(from) {
            self.talkers[place].on_audio(now, &self.policy);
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
        let Some(talker) = self.place_of(id).map(|place| &self.talkers[place]) else {
            return self.output.push_back(Output::Status(id));
        };
        match talker.phase {
            Phase::Talking { .. } => self.output.push_back(talker.confirmation(now, &self.policy)),
            Phase::Revoked { cause, .. } => self.send(id, Message::Revoke(cause)),
            Phase::Trailing { .. } => {}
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
        while let Some(place) = self.talkers.iter().position(|talker| talker.deadline() <= now) {
            self.on_talker_timeout(now, place);
        }
        if !self.talkers.is_empty() {
            return;
        }
        if self.inactive_at.take_if(|at| *at <= now).is_some() {
            self.output.push_back(Output::Inactive);
        } else if self.idle_repeat.fire(now) {
            self.output.push_back(Output::Idle { repeat: true });
        }
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        let idle = [self.idle_repeat.deadline(), self.inactive_at].into_iter().filter(|_| self.talkers.is_empty());
        let others = idle.chain(self.intruders.values().map(Repeat::deadline)).chain([self.queue.next_expiry()]);
        others.flatten().chain(self.talkers.iter().map(Talker::deadline)).min()
    }

    pub fn poll_output(&mut self) -> Option<Output<P>> {
        self.output.pop_front()
    }

    fn on_talker_timeout(&mut self, now: Instant, place: usize) {
        let talker = &mut self.talkers[place];
        match &mut talker.phase {
            _ if talker.silent_at <= now => self.end_talkburst(now, place),
            Phase::Trailing { .. } => self.end_talkburst(now, place),
            Phase::Revoked { until, .. } if *until <= now => self.end_talkburst(now, place),
            Phase::Talking { .. } if talker.limit_at.is_some_and(|at| at <= now) => {
                self.revoke(now, place, RevokeCause::TOO_LONG, None);
            }
            Phase::Talking { confirm: repeat } | Phase::Revoked { repeat, .. } => {
                repeat.fire(now);
                let id = talker.id;
                self.brief(now, id);
            }
        }
    }

    /// §6.3.4.3.3 and §6.3.5.4.4.
    fn on_request(&mut self, now: Instant, from: P, priority: u8, indicator: Indicator) {
        let Some(&Seat { member: Member { standing, .. }, retry_at }) = self.seats.get(&from) else {
            return;
        };
        self.intruders.remove(&from);
        let rank = standing.rank(priority, indicator);
        let overrides_talker = self.talkers.first().is_some_and(|talker| standing.overrides(rank, talker.rank));
        let may_reply =
            !self.call_type.broadcast || standing.is_originator || overrides_talker || rank.urgency > Urgency::Normal;
        if !standing.may_talk || !(may_reply || self.is_talking(from)) {
            return self.send(from, Message::Deny(DenyCause::RECEIVE_ONLY));
        }
        if rank.urgency == Urgency::Normal && retry_at.is_some_and(|at| now < at) {
            return self.send(from, Message::Deny(DenyCause::RETRY_AFTER));
        }
        if rank.urgency == Urgency::Normal && self.reserved {
            return self.send(from, Message::Deny(DenyCause::ANOTHER_HAS_FLOOR));
        }
        // A new press does not wait for the last talker's stragglers.
        while let Some(place) = self.talkers.iter().position(|talker| matches!(talker.phase, Phase::Trailing { .. })) {
            self.end_talkburst(now, place);
        }
        let request = Request { from, rank, expires: now + self.policy.queue_timeout };
        if let Some(place) = self.place_of(from) {
            self.talkers[place].rank = self.talkers[place].rank.max(rank);
            self.talkers.sort_by_key(|talker| talker.rank);
            self.brief(now, from);
        } else if overrides_talker && self.talkers.first().is_some_and(|talker| self.lacks_override([from, talker.id]))
        {
            self.send(from, Message::Deny(DenyCause::NO_RESOURCES));
        } else if !self.talkers.is_empty() {
            self.contend(now, request, standing);
        } else if self.call_type.broadcast && self.has_spoken && rank.urgency == Urgency::Normal {
            self.send(from, Message::Deny(DenyCause::RECEIVE_ONLY));
        } else if self.seats.len() == 1 && !self.expecting && rank.urgency == Urgency::Normal {
            self.send(from, Message::Deny(DenyCause::ONLY_PARTICIPANT));
        } else {
            self.grant(now, request, 1, false);
        }
    }

    fn lacks_override(&self, parties: [P; 2]) -> bool {
        parties.iter().filter_map(|party| self.seats.get(party)).any(|seat| seat.member.standing.lacks_override)
    }

    /// A request while others talk. An override takes a free place, or else that of the lowest.
    fn contend(&mut self, now: Instant, request: Request<P>, standing: Standing) {
        let Request { from, rank, .. } = request;
        let lowest = self.talkers[0].rank;
        let has_room = self.policy.dual && self.talkers.len() == 1;
        // Of two who are being revoked, one that has a successor comes first.
        let successions = self.talkers.iter_mut().filter_map(Talker::succession);
        match successions.max_by_key(|successor| successor.is_some()) {
            Some(Some(successor)) if successor.from == from => successor.rank = successor.rank.max(rank),
            Some(successor) if standing.overrides(rank, successor.map_or(lowest, |next| next.rank)) => {
                let outranked = successor.replace(request);
                self.queue.remove(from);
                if let Some(outranked) = outranked {
                    self.enqueue(outranked);
                }
            }
            None if standing.overrides(rank, lowest) => {
                self.queue.remove(from);
                if has_room {
                    self.grant(now, request, SENDS, true);
                } else {
                    self.revoke(now, 0, RevokeCause::PRE_EMPTED, Some(request));
                }
            }
            Some(_) | None => return self.enqueue(request),
        }
        if !self.is_talking(from) {
            self.send_position(from);
        }
    }

    fn enqueue(&mut self, request: Request<P>) {
        let from = request.from;
        // A repeated request keeps its place and its timer.
        if self.queue.find(from).is_none_or(|(_, queued)| queued.rank != request.rank) {
            self.queue.remove(from);
            if !self.can_queue(from) || self.policy.queue_depth == 0 || self.call_type.broadcast {
                return self.send(from, Message::Deny(DenyCause::ANOTHER_HAS_FLOOR));
            }
            // Lower requests must not keep an urgent one out.
            if self.queue.len() >= self.policy.queue_depth.into() && request.rank.urgency == Urgency::Normal {
                return self.send(from, Message::Deny(DenyCause::QUEUE_FULL));
            }
            self.queue.insert(request);
        }
        self.send_position(from);
    }

    /// §6.3.4.4.6 and §6.3.5.4.5.
    fn on_release(&mut self, now: Instant, from: P) {
        self.withdraw(from);
        let Some(place) = self.place_of(from) else {
            return self.output.push_back(Output::Status(from));
        };
        let Timers { release_tail, end_of_media, .. } = self.policy.timers;
        let talker = &mut self.talkers[place];
        let just_spoke = talker.limit_at.is_some() && now + end_of_media < talker.silent_at + 4 * release_tail;
        match talker.phase {
            Phase::Talking { .. } if just_spoke => talker.phase = Phase::Trailing { until: now + release_tail },
            Phase::Talking { .. } | Phase::Revoked { .. } => self.end_talkburst(now, place),
            Phase::Trailing { .. } => {}
        }
    }

    fn withdraw(&mut self, id: P) {
        self.queue.remove(id);
        self.intruders.remove(&id);
        for successor in self.talkers.iter_mut().filter_map(Talker::succession) {
            successor.take_if(|successor| successor.from == id);
        }
    }

    /// §6.3.4.4.2. Only a grant that was waited for is repeated: otherwise the radio asks again.
    fn grant(&mut self, now: Instant, request: Request<P>, sends: u8, overriding: bool) {
        let Request { from: id, rank, .. } = request;
        let timers = self.policy.timers;
        let phase = Phase::Talking { confirm: Repeat::start(now, timers.repeat_interval, sends) };
        self.intruders.remove(&id);
        let place = self.talkers.partition_point(|talker| talker.rank < rank);
        self.talkers.insert(place, Talker { id, rank, silent_at: now + timers.end_of_media, limit_at: None, phase });
        let seconds = whole_seconds(self.policy.talk_limit);
        self.output.push_back(Output::Begin { talker: id, rank, seconds, overriding });
    }

    /// §6.3.4.5.2.
    fn revoke(&mut self, now: Instant, place: usize, cause: RevokeCause, successor: Option<Request<P>>) {
        let talker = &mut self.talkers[place];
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
            self.end_talkburst(now, place);
        }
    }

    /// §6.3.4.3.2 and §6.3.6.3.
    fn end_talkburst(&mut self, now: Instant, place: usize) {
        let talker = self.talkers.remove(place);
        self.has_spoken = true;
        self.output.push_back(Output::End { talker: talker.id });
        if let Phase::Revoked { successor: Some(successor), .. } = talker.phase {
            self.grant(now, successor, SENDS, true);
        } else if !self.talkers.is_empty() {
            self.output.push_back(Output::Continue);
        } else if let Some(next) = self.queue.pop() {
            self.grant(now, next, SENDS, false);
        } else {
            let timers = self.policy.timers;
            self.idle_repeat = Repeat::start(now, timers.repeat_interval, timers.idle_repeats);
            let hang_time = if self.call_type.broadcast { Some(AFTER_BROADCAST) } else { self.hang_time() };
            self.inactive_at = hang_time.map(|hang_time| now + hang_time);
            self.output.push_back(Output::Idle { repeat: false });
        }
    }

    fn send_position(&mut self, to: P) {
        if !self.can_queue(to) {
            return;
        }
        let successor = self.talkers.iter_mut().filter_map(Talker::succession).find_map(|successor| *successor);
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

    fn hang_time(&self) -> Option<Duration> {
        self.policy.hang_time.filter(|_| self.call_type.urgency == Urgency::Normal && !self.reserved)
    }

    fn place_of(&self, id: P) -> Option<usize> {
        self.talkers.iter().position(|talker| talker.id == id)
    }

    fn can_queue(&self, id: P) -> bool {
        self.seats.get(&id).is_some_and(|seat| seat.member.queueing)
    }

    fn send(&mut self, to: P, message: Message) {
        self.output.push_back(Output::Send(to, message));
    }
}
