//! A private call off the network (TS 24.379 §11.2). All but its set-up is under a key of its own.

use std::net::Ipv4Addr;
use std::time::{Duration, Instant};

use floor::Urgency;
use floor::participant::Notice;
use keys::{Freshness, Key, Letter, Purpose};
use sip::body::Terms;
use sip::sdp::Sdp;

use super::context::{Context, Repeats, named};
use super::cover::Cover;
use super::monp::{Id, Message, Reason, Step};
use super::packet::Packet;
use super::talk::Talk;
use crate::{CallDetails, Event, Group};

/// In SDP. The call goes the way that its set-up has taken.
const ADDRESS: Ipv4Addr = Ipv4Addr::UNSPECIFIED;
/// TFP1, and how long a callee is sought.
const SETUP_INTERVAL: Duration = Duration::from_millis(120);
const SEARCH: Duration = Duration::from_secs(3);
/// TFP2.
const RINGING: Duration = Duration::from_secs(30);
const REPEATS: u8 = 6;
/// TFP7: an ended call still answers what is repeated.
const LINGER: Duration = Duration::from_secs(4);
/// Stands for none, in a call without floor control.
const ENDLESS: Duration = Duration::from_secs(86_400);

enum State {
    Calling {
        setup: Step,
        send_at: Instant,
        rings: bool,
    },
    Ringing,
    Up,
    /// With the answer to a set-up that comes again.
    Over(Option<Reason>),
}

pub(super) struct Private {
    pub name: Group,
    pub cover: Cover,
    pub talk: Talk,
    /// The group whose address and key carry it, once the callee has answered on one.
    pub via: Option<Group>,
    number: u16,
    caller: Id,
    callee: Id,
    sdp: Vec<u8>,
    state: State,
    until: Instant,
    is_emergency: bool,
    is_declarer: bool,
    /// A press that waits for the answer.
    pub held: Option<(Instant, Urgency)>,
    repeats: Option<Repeats>,
}

/// How a call is made.
#[derive(Clone, Copy, Default)]
pub(super) struct Manner {
    pub is_manual: bool,
    pub is_duplex: bool,
    pub is_emergency: bool,
}

impl Private {
    pub(super) fn call(cx: &mut Context, callee: Id, manner: Manner) -> Result<Self, keys::Error> {
        let (key, time) = (Key::generate(Purpose::PrivateCall, &cx.entropy.key()), cx.seconds() as i64);
        let identity = cx.identity.as_ref().ok_or(keys::Error::NoKeys)?;
        let mikey = identity.seal(&Letter { key: &key, receiver: &callee, time, group: None })?;
        let sdp = cx.sdp(ADDRESS, !manner.is_duplex, Some(&mikey));
        let setup = Step::Setup { is_manual: manner.is_manual, is_emergency: manner.is_emergency, sdp };
        let (number, state) = (cx.entropy.ssrc() as u16, State::Calling { setup, send_at: cx.now, rings: false });
        let mut call = Self::new(cx, &key, (number, cx.own.clone(), callee), manner, state);
        (call.until, call.is_declarer) = (cx.now + SEARCH, manner.is_emergency);
        Ok(call)
    }

    /// `None` unless it is for this user, and its key is new and from the caller that it names.
    pub(super) fn take(cx: &mut Context, freshness: &mut Freshness, message: &Message) -> Option<Self> {
        let Message::Private { number, caller, callee, step: Step::Setup { is_manual, is_emergency, sdp } } = message
        else {
            return None;
        };
        let (offer, identity) = (Sdp::parse(Some(sdp)).ok()?, cx.identity.clone().filter(|_| *callee == cx.own)?);
        let opened = identity.open(offer.mikey()?, Purpose::PrivateCall).ok()?;
        opened.is_from(&identity.certificate, caller).then(|| freshness.admit(cx.seconds() as i64, &opened).ok())??;
        let manner =
            Manner { is_manual: *is_manual, is_duplex: offer.floor_address().is_none(), is_emergency: *is_emergency };
        Some(Self::new(cx, &opened.key, (*number, caller.clone(), callee.clone()), manner, State::Ringing))
    }

    fn new(cx: &mut Context, key: &Key, (number, caller, callee): (u16, Id, Id), manner: Manner, state: State) -> Self {
        let name = Group::from(format!("@{}", cx.names.name(if caller == cx.own { &callee } else { &caller })));
        let mut terms: Terms = cx.plan.private.clone();
        if manner.is_duplex {
            (terms.talk_limit, terms.talk_warning) = (ENDLESS, Duration::ZERO);
        }
        Self {
            cover: Cover::new(key, cx.entropy.token(), i64::MIN),
            talk: Talk::new(name.clone(), terms, manner.is_duplex),
            name,
            via: None,
            number,
            caller,
            callee,
            sdp: cx.sdp(ADDRESS, !manner.is_duplex, None),
            state,
            until: cx.now + RINGING,
            is_emergency: manner.is_emergency,
            is_declarer: false,
            held: None,
            repeats: None,
        }
    }

    pub(super) fn is_live(&self) -> bool {
        !matches!(self.state, State::Over(_))
    }

    pub(super) fn is_gone(&self, now: Instant) -> bool {
        !self.is_live() && self.until <= now
    }

    pub(super) fn is_about(&self, message: &Message) -> bool {
        matches!(message, Message::Private { number, caller, .. } if (*number, caller) == (self.number, &self.caller))
    }

    pub(super) fn is_calling(&self) -> bool {
        matches!(self.state, State::Calling { .. })
    }

    /// Of two users who call each other at once, the one with the lesser ID is the caller.
    pub(super) fn prevails(&self) -> bool {
        self.is_calling() && self.caller < self.callee
    }

    pub(super) fn ring(&mut self, cx: &mut Context) {
        self.send(cx, Step::Ringing);
        cx.events.push_back(Event::Ringing { group: self.name.clone(), caller: Some(named(&self.caller)) });
    }

    pub(super) fn answer(&mut self, cx: &mut Context) {
        if let State::Ringing = self.state {
            self.send(cx, Step::Accept { sdp: self.sdp.clone() });
            self.start(cx);
        }
    }

    /// Before the user has been told of it.
    pub(super) fn reject(&mut self, cx: &mut Context, reason: Reason) {
        self.send(cx, Step::Reject(reason));
        (self.state, self.until) = (State::Over(Some(reason)), cx.now + LINGER);
    }

    pub(super) fn hang_up(&mut self, cx: &mut Context) {
        match self.state {
            State::Over(_) => {}
            State::Ringing => {
                self.end(cx);
                self.reject(cx, Reason::Declined);
            }
            State::Calling { .. } | State::Up => {
                self.repeat(cx, Step::Release);
                self.end(cx);
            }
        }
    }

    pub(super) fn press(&mut self, cx: &mut Context, pressed_at: Instant, urgency: Urgency) {
        self.answer(cx);
        match self.state {
            State::Up if self.talk.permits(cx, urgency) => {
                if urgency == Urgency::Emergency {
                    self.is_declarer = true;
                    self.set_emergency(cx, true, &cx.own.clone());
                }
                self.talk.press(cx, pressed_at, urgency, false)
            }
            State::Calling { .. } => self.held = Some((pressed_at, urgency)),
            _ => {}
        }
    }

    pub(super) fn cancel_emergency(&mut self, cx: &mut Context) {
        if !self.is_emergency || !self.is_declarer && !self.talk.terms().allow("cancel-emergency") {
            return cx.refuse(&self.name, 403, "the call has no emergency that this user may cancel");
        }
        self.repeat(cx, Step::EmergencyCancel);
        self.set_emergency(cx, false, &cx.own.clone());
    }

    pub(super) fn handle(&mut self, cx: &mut Context, packet: &Packet) {
        let Packet::Call(Message::Private { step, .. }) = packet else {
            // Speech shows that the call was accepted, if that message was lost.
            if let State::Calling { .. } = self.state {
                self.start(cx);
            }
            if let State::Up = self.state {
                let speech = self.talk.handle(cx.now, packet);
                self.until = cx.now + self.talk.terms().hang_time;
                self.settle(cx);
                cx.events.extend(speech);
            }
            return;
        };
        match (step, &self.state) {
            (Step::Setup { .. }, State::Ringing) => self.send(cx, Step::Ringing),
            (Step::Setup { .. }, State::Up) => self.send(cx, Step::Accept { sdp: self.sdp.clone() }),
            (Step::Setup { .. }, State::Over(reason)) => self.send(cx, reason.map_or(Step::Release, Step::Reject)),
            (Step::Ringing, State::Calling { setup, send_at, rings: false }) => {
                self.state = State::Calling { setup: setup.clone(), send_at: *send_at, rings: true };
                self.until = cx.now + RINGING;
                cx.events.push_back(Event::Ringing { group: self.name.clone(), caller: None });
            }
            (Step::Accept { .. }, State::Calling { .. }) => {
                self.send(cx, Step::AcceptAck);
                self.start(cx);
            }
            (Step::Reject(reason), State::Calling { .. }) => match reason {
                Reason::Declined => self.fail(cx, 480, "the call was declined"),
                Reason::Busy => self.fail(cx, 486, "the user is busy"),
                Reason::Failed => self.fail(cx, 403, "the user does not take this call"),
            },
            (Step::Release, _) => {
                self.send(cx, Step::ReleaseAck);
                self.end(cx);
            }
            (Step::EmergencyCancel, State::Up) => {
                self.send(cx, Step::EmergencyCancelAck);
                self.set_emergency(cx, false, &self.peer(cx));
            }
            (Step::ReleaseAck | Step::EmergencyCancelAck, _) => self.repeats = None,
            _ => {}
        }
    }

    pub(super) fn handle_timeout(&mut self, cx: &mut Context) {
        self.repeats.take_if(|repeats| !repeats.go_on(cx));
        self.talk.floor.handle_timeout(cx.now);
        let is_overdue = self.deadline().is_some_and(|at| at <= cx.now);
        match &mut self.state {
            State::Calling { rings, .. } if self.until <= cx.now => {
                let cause = if *rings { "the user does not answer" } else { "the user is not in range" };
                self.repeat(cx, Step::Release);
                self.fail(cx, 480, cause);
            }
            State::Calling { setup, send_at, rings } if *send_at <= cx.now => {
                *send_at = cx.now + SETUP_INTERVAL * if *rings { 3 } else { 1 };
                let setup = setup.clone();
                self.send(cx, setup);
            }
            State::Ringing | State::Up if is_overdue => self.hang_up(cx),
            _ => {}
        }
    }

    pub(super) fn poll_timeout(&self) -> Option<Instant> {
        let setup = if let State::Calling { send_at, .. } = self.state { Some(send_at) } else { None };
        let timers = [setup, self.deadline(), self.repeats.as_ref().map(|it| it.due), self.talk.floor.poll_timeout()];
        timers.into_iter().flatten().min()
    }

    pub(super) fn settle(&mut self, cx: &mut Context) {
        let news = self.talk.drain(cx);
        if let State::Up = self.state {
            let has_new_talker = news.iter().any(|it| matches!(it, Event::Floor { notice: Notice::Taken(_), .. }));
            if has_new_talker && self.talk.floor.holder().is_some_and(|it| it.rank.urgency == Urgency::Emergency) {
                self.set_emergency(cx, true, &self.peer(cx));
            }
            if !news.is_empty() {
                self.until = cx.now + self.talk.terms().hang_time;
            }
            cx.events.extend(news);
        }
    }

    fn deadline(&self) -> Option<Instant> {
        let goes_on = matches!(self.state, State::Up) && (self.is_emergency || !self.talk.floor.is_quiet());
        (!goes_on).then_some(self.until)
    }

    fn peer(&self, cx: &Context) -> Id {
        if self.caller == cx.own { self.callee.clone() } else { self.caller.clone() }
    }

    fn set_emergency(&mut self, cx: &mut Context, is_emergency: bool, by: &Id) {
        self.is_declarer &= is_emergency;
        if std::mem::replace(&mut self.is_emergency, is_emergency) != is_emergency {
            self.until = cx.now + self.talk.terms().hang_time;
            cx.events.push_back(Event::Urgency {
                group: self.name.clone(),
                urgency: self.urgency(),
                by: Some(named(by)),
            });
        }
    }

    fn urgency(&self) -> Urgency {
        if self.is_emergency { Urgency::Emergency } else { Urgency::Normal }
    }

    fn start(&mut self, cx: &mut Context) {
        (self.state, self.until) = (State::Up, cx.now + self.talk.terms().hang_time);
        let invited = self.callee == cx.own;
        cx.events.push_back(Event::CallStarted(CallDetails {
            group: self.name.clone(),
            group_alias: None,
            caller: named(&self.caller),
            answered_by: (!invited).then(|| self.callee.to_string()),
            invited,
            urgency: self.urgency(),
            broadcast: false,
            tone: invited && (cx.names.setup_tone || self.is_emergency),
            pre_established: false,
            suite: None,
            end_to_end: true,
        }));
        self.held.take().into_iter().for_each(|(pressed_at, urgency)| self.press(cx, pressed_at, urgency));
    }

    /// For one that gives way to the other user's call, which takes its name.
    pub(super) fn abandon(&mut self, cx: &mut Context) {
        match self.state {
            State::Calling { .. } => (self.state, self.until) = (State::Over(None), cx.now + LINGER),
            _ => self.end(cx),
        }
    }

    fn fail(&mut self, cx: &mut Context, status: u16, cause: &str) {
        cx.fail(&self.name, status, cause);
        self.abandon(cx);
    }

    fn end(&mut self, cx: &mut Context) {
        if self.is_live() {
            self.talk.release(cx);
            (self.state, self.until) = (State::Over(None), cx.now + LINGER);
            cx.events.push_back(Event::CallEnded { group: self.name.clone() });
        }
    }

    fn packet(&self, step: Step) -> Packet {
        Packet::Call(Message::Private {
            number: self.number,
            caller: self.caller.clone(),
            callee: self.callee.clone(),
            step,
        })
    }

    fn send(&self, cx: &mut Context, step: Step) {
        cx.packets.push(self.packet(step));
    }

    fn repeat(&mut self, cx: &mut Context, step: Step) {
        self.repeats = Some(Repeats::start(cx, self.packet(step), REPEATS, SETUP_INTERVAL));
    }
}
