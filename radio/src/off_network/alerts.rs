//! A group's emergency alerts (TS 24.379 §12.2).

use std::time::{Duration, Instant};

use floor::participant::Talker;
use sip::body::{AlertStyle, Location};

use super::context::{Context, Privacy, Repeats, named};
use super::monp::{AlertStep, Id, Message};
use super::packet::Packet;
use crate::{Event, Group};

/// The waits between repeats double up to TFE2.
const FIRST_REPEAT: Duration = Duration::from_millis(100);
const LONGEST_REPEAT: Duration = Duration::from_secs(2);
const CANCELS: u8 = 12;
const CANCEL_INTERVAL: Duration = Duration::from_millis(250);
const MAX_ALERTS: usize = 256;

/// One that this radio sends: its own, or as a relay one from the network.
struct Raised {
    user: Id,
    organization: Id,
    /// With `None`, the radio's own location goes with its own alert.
    location: Option<Location>,
    is_acknowledged: bool,
    interval: Duration,
    send_at: Instant,
}

pub(super) struct Alerts {
    name: Group,
    uri: Id,
    raised: Vec<Raised>,
    /// They stay when their senders fall silent, since those may still need help.
    known: Vec<Id>,
    cancelling: Vec<(Id, Repeats)>,
    awaits_cancel_ack: bool,
}

impl Alerts {
    pub(super) fn new(name: Group, uri: Id) -> Self {
        Self { name, uri, raised: Vec::new(), known: Vec::new(), cancelling: Vec::new(), awaits_cancel_ack: false }
    }

    pub(super) fn is_raised_by(&self, user: &str) -> bool {
        self.raised.iter().any(|raised| *raised.user == *user)
    }

    pub(super) fn has(&self, user: &str) -> bool {
        self.is_raised_by(user) || self.known.iter().any(|known| **known == *user)
    }

    pub(super) fn raise(&mut self, cx: &mut Context, user: Id, organization: Id, location: Option<Location>) {
        self.forget(&user);
        self.cancelling.retain(|(cancelled, _)| *cancelled != user);
        if self.raised.len() < MAX_ALERTS {
            let (interval, send_at) = (FIRST_REPEAT, cx.now);
            self.raised.push(Raised { user, organization, location, is_acknowledged: false, interval, send_at });
        }
        self.handle_timeout(cx);
    }

    pub(super) fn cancel(&mut self, cx: &mut Context, user: Id, sender: Id) {
        self.forget(&user);
        self.awaits_cancel_ack |= sender == cx.own;
        self.cancelling.retain(|(cancelled, _)| *cancelled != user);
        let cancel =
            Message::AboutAlert { group: self.uri.clone(), user: user.clone(), sender, step: AlertStep::Cancel };
        self.cancelling.push((user, Repeats::start(cx, Packet::Call(cancel), CANCELS, CANCEL_INTERVAL)));
    }

    /// Those that it has only passed on go when it stops relaying.
    pub(super) fn keep_only(&mut self, user: Option<&str>) {
        self.raised.retain(|raised| Some(&*raised.user) == user);
    }

    pub(super) fn handle(&mut self, cx: &mut Context, message: &Message) {
        let (group, style) = (self.name.clone(), AlertStyle::Visual);
        match message {
            Message::Alert { user, .. }
                if *user == cx.own || self.is_raised_by(user) || self.cancelling.iter().any(|it| it.0 == *user) => {}
            Message::Alert { user, organization, location, .. } => {
                self.reply(cx, user, AlertStep::Ack);
                if !self.has(user) {
                    self.known.truncate(MAX_ALERTS - 1);
                    self.known.insert(0, user.clone());
                    let user =
                        Talker { organization: Some(organization.clone()).filter(|it| !it.is_empty()), ..named(user) };
                    let location = location.map(Location::from_octets);
                    cx.events.push_back(Event::Alert {
                        group,
                        user,
                        location,
                        style: AlertStyle::Audible,
                        hazard: None,
                    });
                }
            }
            Message::AboutAlert { user, step: AlertStep::Ack, .. } if *user == cx.own => {
                if let Some(own) = self.raised.iter_mut().find(|it| it.user == *user && !it.is_acknowledged) {
                    own.is_acknowledged = true;
                    cx.events.push_back(Event::AlertAcknowledged { group, active: true, style });
                }
            }
            Message::AboutAlert { user, sender, step: AlertStep::Cancel, .. } => {
                self.reply(cx, user, AlertStep::CancelAck);
                if self.has(user) {
                    self.forget(user);
                    cx.events.push_back(Event::AlertCancelled { group, user: named(user), by: named(sender) });
                }
            }
            Message::AboutAlert { user, sender, step: AlertStep::CancelAck, .. } => {
                if self.cancelling.iter().any(|it| it.0 == *user) && std::mem::take(&mut self.awaits_cancel_ack) {
                    cx.events.push_back(Event::AlertAcknowledged { group, active: false, style });
                }
                // Its radio has stopped, so another alert of it is a new one.
                self.cancelling.retain(|(cancelled, _)| cancelled != user || user != sender);
            }
            _ => {}
        }
    }

    pub(super) fn handle_timeout(&mut self, cx: &mut Context) {
        self.cancelling.retain_mut(|(_, repeats)| repeats.go_on(cx));
        for raised in self.raised.iter_mut().filter(|raised| raised.send_at <= cx.now) {
            (raised.send_at, raised.interval) = (cx.now + raised.interval, LONGEST_REPEAT.min(raised.interval * 2));
            let location =
                raised.location.or(cx.location).filter(|_| cx.privacy != Privacy::Off && raised.user == cx.own);
            cx.packets.push(Packet::Call(Message::Alert {
                group: self.uri.clone(),
                user: raised.user.clone(),
                organization: raised.organization.clone(),
                location: location.map(Location::octets),
            }));
        }
    }

    pub(super) fn poll_timeout(&self) -> Option<Instant> {
        self.raised.iter().map(|raised| raised.send_at).chain(self.cancelling.iter().map(|(_, it)| it.due)).min()
    }

    fn forget(&mut self, user: &Id) {
        self.raised.retain(|raised| raised.user != *user);
        self.known.retain(|known| known != user);
    }

    fn reply(&self, cx: &mut Context, user: &Id, step: AlertStep) {
        let sender = if *user == cx.own { user.clone() } else { cx.shown_id() };
        cx.packets.push(Packet::Call(Message::AboutAlert {
            group: self.uri.clone(),
            user: user.clone(),
            sender,
            step,
        }));
    }
}
