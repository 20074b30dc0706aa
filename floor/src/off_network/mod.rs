//! Floor control with no server (§7). Whoever talks answers the requests.
//!
//! All state is repeated and lapses, so radios that lose messages, vanish or come into range settle by themselves.

mod gateway;
mod message;
mod post;
mod queue;
mod talkers;

use std::collections::VecDeque;
use std::time::{Duration, Instant};

pub use gateway::{Gateway, Uplink};
pub use message::{Claim, Message, Party};

use crate::participant::Notice;
use crate::{Coordinates, DenyCause, Hears, RevokeCause};
use post::{Post, RESEND};
use queue::Queue;
use talkers::Talkers;

/// C201: after so many requests that nobody objects to, the floor is taken.
const REQUESTS: u8 = 3;
/// Between a talker's Floor Taken messages, a waiting radio's requests, and a relay's beacons.
const REFRESH: Duration = Duration::from_millis(200);
/// T203: a talker or a relay that has been silent this long is gone.
const LAPSE: Duration = Duration::from_millis(1500);
/// For an answer. A relay may first have to set up a call.
const PATIENCE: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, Debug)]
pub struct Rules {
    pub talk_limit: Duration,
    pub talk_warning: Duration,
    pub queue_depth: u8,
    pub queue_timeout: Duration,
    pub is_dual: bool,
    pub hears: Hears,
}

#[derive(Debug)]
struct Asking {
    claim: Claim,
    since: Instant,
    send_at: Instant,
    sent: u8,
    /// Requests in a row with nobody in the way.
    unopposed: u8,
    position: Option<u8>,
}

#[derive(Debug)]
struct Talking {
    claim: Claim,
    warn_at: Option<Instant>,
    ends_at: Instant,
    announced_at: Instant,
    announce_at: Instant,
    is_overridden: bool,
}

#[derive(Debug)]
enum State {
    Idle,
    Asking(Asking),
    Talking(Talking),
}

/// One radio's part in one call.
#[derive(Debug)]
pub struct Floor {
    pub rules: Rules,
    state: State,
    talkers: Talkers,
    queue: Queue,
    relayed_until: Option<Instant>,
    /// Those that are played, and whether the user has been told who each is.
    audible: Vec<(u32, bool)>,
    /// The last words can come after the release.
    was_audible: Option<u32>,
    /// The user has yet to be told that the floor is free.
    seems_taken: bool,
    post: Post,
    notices: VecDeque<Notice>,
}

impl Floor {
    pub fn new(rules: Rules) -> Self {
        Self {
            rules,
            state: State::Idle,
            talkers: Talkers::default(),
            queue: Queue::default(),
            relayed_until: None,
            audible: Vec::new(),
            was_audible: None,
            seems_taken: false,
            post: Post::default(),
            notices: VecDeque::new(),
        }
    }

    /// This radio's, while it has the floor.
    pub fn own(&self) -> Option<&Claim> {
        if let State::Talking(talking) = &self.state { Some(&talking.claim) } else { None }
    }

    /// The strongest of the others who have it.
    pub fn holder(&self) -> Option<&Claim> {
        self.talkers.claims().next()
    }

    pub fn is_pressed(&self) -> bool {
        !matches!(self.state, State::Idle)
    }

    pub fn is_quiet(&self) -> bool {
        !self.is_pressed() && self.talkers.is_empty()
    }

    pub fn is_relayed(&self) -> bool {
        self.relayed_until.is_some()
    }

    pub fn press(&mut self, now: Instant, claim: Claim) {
        self.release(now);
        self.state = State::Asking(Asking { claim, since: now, send_at: now, sent: 0, unopposed: 0, position: None });
        self.handle_timeout(now);
    }

    /// For a call without floor control.
    pub fn seize(&mut self, now: Instant, claim: Claim) {
        self.begin_talking(now, claim);
    }

    pub fn release(&mut self, now: Instant) {
        self.let_go(now, None);
        self.settle(now);
    }

    pub fn move_to(&mut self, location: Option<Coordinates>) {
        if let State::Talking(Talking { claim, .. }) | State::Asking(Asking { claim, .. }) = &mut self.state {
            claim.talker.location = location;
        }
    }

    pub fn ask_position(&mut self) {
        if let State::Asking(Asking { position: Some(position), .. }) = self.state {
            self.notices.push_back(Notice::Queued { position });
        }
    }

    pub fn revoke_talker(&mut self, now: Instant, is_permitted: bool) {
        match self.holder().filter(|holder| is_permitted && !holder.is_from_server).map(Party::from) {
            Some(holder) => self.post.repeat(now, Message::Revoke(holder, RevokeCause::BY_ANOTHER)),
            None => self.notices.push_back(Notice::RevokeRefused),
        }
    }

    pub fn handle_message(&mut self, now: Instant, message: Message) {
        let own = match &self.state {
            State::Idle => None,
            State::Asking(Asking { claim, .. }) | State::Talking(Talking { claim, .. }) => Some(claim.ssrc),
        };
        let is_own = |party: &Party| own == Some(party.ssrc);
        match (message, &mut self.state) {
            (Message::Beacon { .. }, _) => self.relayed_until = Some(now + LAPSE),
            (Message::Request(claim), _) if self.talkers.ended.has(claim.ssrc) => {}
            (Message::Request(rival), State::Asking(asking)) if rival.strength() > asking.claim.strength() => {
                asking.unopposed = 0
            }
            (Message::Request(claim), State::Talking(_)) => self.answer(now, claim),
            (Message::Granted { from, keeps, to, queue }, _) => {
                self.on_granted(now, (!keeps).then_some(from), to, queue)
            }
            (Message::Taken(claim), _) => self.on_talker(now, claim.ssrc, Some(claim)),
            (Message::Release(Party { ssrc, .. }), _) => {
                self.talkers.end(ssrc);
                self.queue.remove(ssrc);
            }
            (Message::Deny(party, cause), State::Asking(_)) if is_own(&party) => {
                self.let_go(now, Some(Notice::Denied(cause)))
            }
            (Message::Revoke(party, cause), _) if is_own(&party) => self.let_go(now, Some(Notice::Revoked(cause))),
            (Message::QueuePosition(party, position), State::Asking(asking)) if is_own(&party) => {
                asking.unopposed = 0;
                if asking.position.replace(position) != Some(position) {
                    self.notices.push_back(Notice::Queued { position });
                }
            }
            _ => {}
        }
        self.settle(now);
    }

    /// Returns whether it is to be played.
    pub fn handle_audio(&mut self, now: Instant, ssrc: u32) -> bool {
        self.on_talker(now, ssrc, None);
        self.settle(now);
        self.audible.iter().any(|&(audible, _)| audible == ssrc)
            || self.was_audible == Some(ssrc) && self.talkers.ended.has(ssrc)
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        self.post.handle_timeout(now);
        self.talkers.expire(now);
        self.relayed_until.take_if(|until| *until <= now);
        self.settle(now);
        let is_free = self.is_free();
        match &mut self.state {
            State::Asking(asking) if asking.send_at <= now => {
                let patience = if asking.position.is_some() { self.rules.queue_timeout } else { PATIENCE };
                if is_free && asking.unopposed >= REQUESTS {
                    let claim = asking.claim.clone();
                    self.begin_talking(now, claim);
                } else if !is_free && asking.since + patience <= now {
                    let notice = asking.position.map_or(Notice::NoAnswer, |_| Notice::Denied(DenyCause::OTHER));
                    self.let_go(now, Some(notice));
                } else {
                    asking.unopposed = if is_free { asking.unopposed + 1 } else { 0 };
                    asking.sent = asking.sent.saturating_add(1);
                    asking.send_at = now + if is_free || asking.sent < REQUESTS { RESEND } else { REFRESH };
                    self.post.send(Message::Request(asking.claim.clone()));
                }
            }
            State::Talking(talking) if talking.ends_at <= now => {
                self.let_go(now, Some(Notice::Revoked(RevokeCause::TOO_LONG)))
            }
            State::Talking(talking) => {
                if talking.warn_at.take_if(|at| *at <= now).is_some() {
                    self.notices.push_back(Notice::TimeWarning { left: talking.ends_at - now });
                }
                if talking.announce_at <= now {
                    (talking.announced_at, talking.announce_at) = (now, now + REFRESH);
                    self.post.send(Message::Taken(talking.claim.clone()));
                }
            }
            State::Idle | State::Asking(_) => {}
        }
        self.settle(now);
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        let own = match &self.state {
            State::Idle => None,
            State::Asking(asking) => Some(asking.send_at),
            State::Talking(it) => it.warn_at.into_iter().chain([it.announce_at, it.ends_at]).min(),
        };
        [own, self.post.poll_timeout(), self.talkers.poll_timeout(), self.relayed_until].into_iter().flatten().min()
    }

    pub fn poll_message(&mut self) -> Option<Message> {
        self.post.due.pop_front()
    }

    pub fn poll_notice(&mut self) -> Option<Notice> {
        self.notices.pop_front()
    }

    /// Whether this radio's request needs nobody's leave.
    fn is_free(&self) -> bool {
        !self.is_relayed() && matches!(&self.state, State::Asking(asking) if self.talkers.yield_to(&asking.claim))
    }

    fn answer(&mut self, now: Instant, request: Claim) {
        let State::Talking(Talking { claim: own, is_overridden: false, .. }) = &self.state else { return };
        if self.is_relayed() {
            return;
        }
        if request.overrides(own) {
            self.queue.remove(request.ssrc);
            let (from, keeps, queue) = (own.ssrc, self.rules.is_dual, self.queue.hand_on());
            self.post.repeat(now, Message::Granted { from, keeps, to: request.clone(), queue });
            self.talkers.expect(now, request);
        } else {
            let depth = if own.is_broadcast { 0 } else { self.rules.queue_depth };
            self.queue.admit(now, depth, request, &mut self.post);
        }
    }

    fn on_granted(&mut self, now: Instant, ended: Option<u32>, to: Claim, queue: Vec<(Party, u8)>) {
        ended.into_iter().for_each(|ssrc| self.talkers.end(ssrc));
        match &self.state {
            State::Asking(Asking { claim, .. }) if claim.ssrc == to.ssrc => {
                let claim = claim.clone();
                self.talkers.forget_above(&claim);
                self.begin_talking(now, claim);
                self.queue = Queue::adopt(now, queue);
            }
            // A radio that talks gives way only to one that is really there.
            State::Talking(_) => {}
            State::Idle | State::Asking(_) => self.talkers.expect(now, to),
        }
    }

    fn on_talker(&mut self, now: Instant, ssrc: u32, claim: Option<Claim>) {
        let is_news = claim.is_some() || self.talkers.claims().all(|known| known.ssrc != ssrc);
        self.talkers.hear(now, ssrc, claim);
        // The rival may not know of this radio yet.
        if let State::Talking(talking) = &mut self.state
            && is_news
            && !self.rules.is_dual
        {
            talking.announce_at = talking.announce_at.min(now.max(talking.announced_at + RESEND));
        }
    }

    fn begin_talking(&mut self, now: Instant, claim: Claim) {
        let Rules { talk_limit, talk_warning, .. } = self.rules;
        let ends_at = now + talk_limit;
        self.post.send(Message::Taken(claim.clone()));
        self.state = State::Talking(Talking {
            claim,
            warn_at: Some(ends_at - talk_warning.min(talk_limit / 2)).filter(|&at| at < ends_at),
            ends_at,
            announced_at: now,
            announce_at: now + RESEND,
            is_overridden: false,
        });
        self.seems_taken = true;
        self.notices.push_back(Notice::Granted { limit: Some(talk_limit) });
    }

    fn let_go(&mut self, now: Instant, notice: Option<Notice>) {
        let (State::Asking(Asking { claim, .. }) | State::Talking(Talking { claim, .. })) =
            std::mem::replace(&mut self.state, State::Idle)
        else {
            return;
        };
        self.notices.extend(notice);
        if let Some(next) = self.queue.pop(now).filter(|_| self.talkers.is_empty() && !self.is_relayed()) {
            let queue = self.queue.hand_on();
            self.post.repeat(now, Message::Granted { from: claim.ssrc, keeps: false, to: next.clone(), queue });
            self.talkers.expect(now, next);
        }
        self.queue = Queue::default();
        self.talkers.end(claim.ssrc);
        self.post.repeat(now, Message::Release((&claim).into()));
    }

    /// Gives way to a stronger talker, stops waiting for one that is gone, and tells the user who is heard.
    fn settle(&mut self, now: Instant) {
        let is_free = self.is_free();
        match &mut self.state {
            State::Asking(asking) if is_free => asking.send_at = asking.send_at.min(now + RESEND),
            State::Talking(talking) => {
                let own = &talking.claim;
                match Vec::from_iter(self.talkers.claims().filter(|it| it.strength() > own.strength()))[..] {
                    [] => talking.is_overridden = false,
                    [overrider] if self.rules.is_dual && overrider.overrides(own) => {
                        self.notices.extend((!talking.is_overridden).then_some(Notice::Overridden));
                        talking.is_overridden = true;
                    }
                    _ => self.let_go(now, Some(Notice::Revoked(RevokeCause::PRE_EMPTED))),
                }
            }
            State::Idle | State::Asking(_) => {}
        }
        let heard = self.talkers.audible(&self.rules, self.own());
        let audible = Vec::from_iter(heard.iter().map(|(ssrc, claim)| (*ssrc, claim.is_some())));
        if audible != self.audible {
            let stopped = self.audible.iter().map(|it| it.0).find(|&ssrc| audible.iter().all(|it| it.0 != ssrc));
            let is_news = |ssrc| stopped.is_some() || !self.audible.contains(&(ssrc, true));
            let named = heard.iter().filter_map(|&(ssrc, claim)| claim.filter(|_| is_news(ssrc)));
            self.notices.extend(named.map(|claim| Notice::Taken(claim.talker.clone())));
            self.seems_taken |= !audible.is_empty();
            (self.audible, self.was_audible) = (audible, stopped.or(self.was_audible));
        }
        if self.own().is_none() && self.talkers.is_empty() && std::mem::take(&mut self.seems_taken) {
            self.notices.push_back(Notice::Idle);
        }
    }
}
