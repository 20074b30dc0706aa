//! One group off the network: its call, its floor and its alerts, and what the user is told of them.

use std::net::Ipv4Addr;
use std::time::{Duration, Instant};

use floor::participant::{Notice, Talker};
use floor::{CallType, Urgency};
use sip::body::{Location, OffNetworkGroup};

use super::alerts::Alerts;
use super::call::{Call, Stage};
use super::context::{Context, named};
use super::cover::Cover;
use super::monp::{Change, Id, Message};
use super::packet::Packet;
use super::talk::Talk;
use crate::{CallDetails, Direct, Event, Group};

/// A broadcast is over when its talker has been gone this long.
const BROADCAST_TAIL: Duration = Duration::from_millis(300);

pub(super) struct Channel {
    pub name: Group,
    pub address: Ipv4Addr,
    pub cover: Cover,
    pub talk: Talk,
    pub call: Call,
    pub alerts: Alerts,
    /// The group is used off the network. Otherwise only its alerts are heard.
    pub is_active: bool,
    /// When its floor was last busy.
    pub busy_at: Instant,
    uri: Id,
    alias: Option<String>,
    /// The user has been told of the call.
    is_shown: bool,
    has_left: bool,
    told: Change,
    is_relayed: bool,
}

impl Channel {
    pub(super) fn new(cx: &mut Context, group: &OffNetworkGroup, cover: Cover) -> Self {
        let (name, uri) = (cx.names.name(&group.uri), Id::from(&*group.uri));
        Self {
            address: group.address,
            cover,
            talk: Talk::new(name.clone(), group.terms.clone(), false),
            call: Call::new(cx.now, uri.clone(), cx.sdp(group.address, true, None)),
            alerts: Alerts::new(name.clone(), uri.clone()),
            is_active: false,
            busy_at: cx.now,
            name,
            uri,
            alias: group.alias.clone(),
            is_shown: false,
            has_left: false,
            told: Change::default(),
            is_relayed: false,
        }
    }

    pub(super) fn update(&mut self, group: &OffNetworkGroup) {
        self.talk.set_terms(group.terms.clone());
        (self.address, self.alias) = (group.address, group.alias.clone());
    }

    pub(super) fn activate(&mut self, cx: &mut Context) {
        (self.is_active, self.has_left, self.busy_at, self.told) = (true, false, cx.now, Change::default());
        self.call = Call::new(cx.now, self.uri.clone(), cx.sdp(self.address, true, None));
        cx.packets.push(Packet::Call(Message::Probe { group: self.uri.clone() }));
    }

    pub(super) fn deactivate(&mut self, cx: &mut Context) {
        self.leave(cx);
        self.talk = Talk::new(self.name.clone(), self.talk.terms().clone(), false);
        self.call = Call::new(cx.now, self.uri.clone(), Vec::new());
        (self.is_active, self.is_relayed, self.told) = (false, false, Change::default());
    }

    pub(super) fn join(&mut self, cx: &mut Context) {
        (self.has_left, self.busy_at) = (false, cx.now);
        self.call.join(cx);
    }

    pub(super) fn leave(&mut self, cx: &mut Context) {
        self.talk.release(cx);
        self.talk.drain(cx);
        self.has_left = true;
        self.hide(cx);
    }

    pub(super) fn press(&mut self, cx: &mut Context, pressed_at: Instant, CallType { urgency, broadcast }: CallType) {
        if broadcast && !self.talk.terms().allow("broadcast") {
            return cx.fail(&self.name, 403, "this needs the right broadcast");
        }
        if !self.talk.permits(cx, urgency) {
            return;
        }
        cx.set_emergency(cx.in_emergency || urgency == Urgency::Emergency);
        let is_in_emergency = cx.in_emergency && self.talk.terms().allow("emergency-call");
        let urgency = if is_in_emergency { Urgency::Emergency } else { urgency };
        let is_broadcast = broadcast || self.talk.terms().is_broadcast;
        match urgency {
            Urgency::Normal if is_broadcast => self.call.broadcast(cx),
            Urgency::Normal => {}
            urgent => self.call.declare_own(cx, urgent),
        }
        self.join(cx);
        self.talk.press(cx, pressed_at, urgency, is_broadcast);
    }

    pub(super) fn cancel_urgency(&mut self, cx: &mut Context) {
        let was_in_emergency = cx.in_emergency;
        cx.set_emergency(false);
        match self.call.change.urgency {
            Urgency::Normal if was_in_emergency => {}
            Urgency::Normal => cx.refuse(&self.name, 403, "the group has no emergency and no imminent peril"),
            _ if self.call.is_declarer() || self.talk.terms().allow("cancel-emergency") => {
                self.call.cancel(cx, cx.own.clone())
            }
            _ => cx.refuse(&self.name, 403, "this needs the right cancel-emergency"),
        }
    }

    pub(super) fn alert(&mut self, cx: &mut Context, location: Option<Location>) {
        if !self.talk.terms().allow("emergency-alert") {
            return cx.refuse(&self.name, 403, "this needs the right emergency-alert");
        }
        cx.set_emergency(true);
        let (own, organization) = (cx.own.clone(), cx.plan.organization.as_deref().unwrap_or_default().into());
        self.alerts.raise(cx, own, organization, location);
    }

    pub(super) fn cancel_alert(&mut self, cx: &mut Context, user: Id) {
        if user == cx.own {
            cx.set_emergency(false);
        } else if !self.talk.terms().allow("cancel-emergency") {
            return cx.refuse(&self.name, 403, "this needs the right cancel-emergency");
        } else if self.alerts.has(&user) {
            cx.events.push_back(Event::AlertCancelled {
                group: self.name.clone(),
                user: named(&user),
                by: named(&cx.own),
            });
        }
        self.alerts.cancel(cx, user, cx.own.clone());
    }

    pub(super) fn handle(&mut self, cx: &mut Context, packet: &Packet) {
        match packet {
            Packet::Call(message @ (Message::Alert { .. } | Message::AboutAlert { .. })) => {
                self.alerts.handle(cx, message)
            }
            _ if !self.is_active => {}
            Packet::Call(message) => {
                if self.call.stage == Stage::Idle {
                    self.busy_at = cx.now;
                }
                self.call.handle(cx, message)
            }
            _ => {
                let speech = self.talk.handle(cx.now, packet);
                self.settle(cx);
                cx.events.extend(speech.filter(|_| self.is_shown));
            }
        }
    }

    pub(super) fn handle_timeout(&mut self, cx: &mut Context) {
        self.alerts.handle_timeout(cx);
        self.call.handle_timeout(cx);
        self.talk.floor.handle_timeout(cx.now);
        if self.urgency_left(cx) == Some(Duration::ZERO) {
            self.call.cancel(cx, Id::default());
        }
        if self.ends_at().is_some_and(|at| at <= cx.now) {
            self.call.end(cx);
        }
    }

    pub(super) fn poll_timeout(&self, cx: &Context) -> Option<Instant> {
        let timers =
            [self.alerts.poll_timeout(), self.call.poll_timeout(), self.talk.floor.poll_timeout(), self.ends_at()];
        timers.into_iter().chain([self.urgency_left(cx).map(|left| cx.now + left)]).flatten().min()
    }

    /// Tells the user what has changed.
    pub(super) fn settle(&mut self, cx: &mut Context) {
        let news = self.talk.drain(cx);
        let is_busy = |event: &Event| matches!(event, Event::Floor { notice: Notice::Idle, .. });
        if !self.talk.floor.is_quiet() || news.iter().any(is_busy) {
            self.busy_at = cx.now;
        }
        if !self.talk.floor.is_quiet() && self.call.stage == Stage::Idle {
            self.call.stage = Stage::Listening;
        }
        if std::mem::replace(&mut self.is_relayed, self.talk.floor.is_relayed()) != self.is_relayed {
            cx.events.push_back(Event::Direct(Direct::Relay { group: self.name.clone(), is_there: self.is_relayed }));
        }
        let (before, change) = (std::mem::replace(&mut self.told, self.call.change.clone()), self.call.change.clone());
        self.has_left &= self.call.stage != Stage::Idle && change.urgency <= before.urgency;
        self.show(cx, !news.is_empty());
        if change != before && (change.urgency > Urgency::Normal || before.urgency > Urgency::Normal) {
            let by = (!change.by.is_empty()).then(|| named(&change.by));
            cx.events.push_back(Event::Urgency { group: self.name.clone(), urgency: change.urgency, by });
            self.busy_at = cx.now;
        }
        cx.events.extend(news.into_iter().filter(|_| self.is_shown));
        if self.call.stage == Stage::Idle {
            self.hide(cx);
        }
    }

    fn show(&mut self, cx: &mut Context, has_news: bool) {
        let (floor, stage) = (&self.talk.floor, &self.call.stage);
        let is_due = match stage {
            Stage::Idle => false,
            Stage::Probing { .. } => has_news,
            Stage::Listening | Stage::In(_) | Stage::Broadcast { .. } => true,
        };
        if self.is_shown || self.has_left || !is_due {
            return;
        }
        let holder = floor.holder().map(|claim| claim.talker.clone());
        let caller = match (self.call.originator().map(named), holder) {
            (Some(originator), Some(holder)) if originator.id == holder.id => holder,
            (originator, holder) => originator.or(holder).unwrap_or_else(Talker::default),
        };
        let invited = !floor.is_pressed() && self.call.originator().is_none_or(|id| *id != cx.own);
        self.is_shown = true;
        cx.events.push_back(Event::CallStarted(CallDetails {
            group: self.name.clone(),
            group_alias: self.alias.clone(),
            caller,
            answered_by: None,
            invited,
            urgency: self.call.change.urgency,
            broadcast: matches!(stage, Stage::Broadcast { .. }) || floor.holder().is_some_and(|it| it.is_broadcast),
            tone: invited && (cx.names.setup_tone || self.call.change.urgency > Urgency::Normal),
            pre_established: false,
            suite: None,
            end_to_end: true,
        }));
        // A user who comes back is told who talks.
        let talker = floor.holder().filter(|_| !has_news).map(|claim| Notice::Taken(claim.talker.clone()));
        cx.events.extend(talker.map(|notice| Event::Floor { group: self.name.clone(), notice, waited: None }));
    }

    fn hide(&mut self, cx: &mut Context) {
        cx.events.extend(std::mem::take(&mut self.is_shown).then(|| Event::CallEnded { group: self.name.clone() }));
    }

    /// Silence never ends an urgent call.
    fn ends_at(&self) -> Option<Instant> {
        let silence = match self.call.stage {
            Stage::Idle => None,
            Stage::Broadcast { .. } => Some(BROADCAST_TAIL),
            _ => Some(self.talk.terms().hang_time),
        };
        let may_end = self.talk.floor.is_quiet() && self.call.change.urgency == Urgency::Normal;
        silence.filter(|_| may_end).map(|silence| self.busy_at + silence)
    }

    fn urgency_left(&self, cx: &Context) -> Option<Duration> {
        let Change { time, urgency, .. } = self.call.change;
        let timeout = self.talk.terms().emergency_timeout.filter(|_| urgency > Urgency::Normal)?;
        let passed = Duration::from_millis((cx.time_ms() - (time as i64 + 1) * 1000).max(0) as u64);
        Some(timeout.saturating_sub(passed))
    }
}
