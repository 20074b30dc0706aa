//! A radio's off-network calls together, and the datagrams that carry them.

use std::collections::VecDeque;
use std::net::Ipv4Addr;
use std::time::{Duration, Instant};

use keys::Freshness;
use sip::body::OFF_NETWORK_KEY;

use super::channel::Channel;
use super::context::Context;
use super::cover::{Cover, Refusal};
use super::monp::{Id, Message, Reason, Step};
use super::packet::Packet;
use super::private::{Manner, Private};
use super::relay::Relay;
use super::talk::Talk;
use super::{Equipment, LinkDatagram};
use crate::{Credentials, Direct, Event, Group};

/// N8 for private calls. Every group can have a call besides.
const MAX_PRIVATE_CALLS: usize = 8;
/// With those that have just ended.
const MAX_REMEMBERED_CALLS: usize = 64;
const CLOCK_WARNINGS: Duration = Duration::from_secs(60);

pub(super) struct Station {
    pub equipment: Equipment,
    pub channels: Vec<(Channel, Option<Relay>)>,
    pub datagrams: VecDeque<LinkDatagram>,
    privates: Vec<Private>,
    freshness: Freshness,
    /// When it began to listen, in milliseconds since 1970.
    since: i64,
    warned_at: Option<Instant>,
}

impl Station {
    pub(super) fn new(equipment: Equipment, since: i64) -> Self {
        let (channels, datagrams, privates, freshness) = Default::default();
        Self { equipment, channels, datagrams, privates, freshness, since, warned_at: None }
    }

    /// Only a group's newest key is used, so that a radio that has been taken out of it is shut out.
    pub(super) fn provision(&mut self, cx: &mut Context, credentials: &Credentials) {
        let plan = credentials.off_network.as_deref().cloned().unwrap_or_default();
        let key_of = |name: &str| credentials.group_keys.get(&*format!("{name}{OFF_NETWORK_KEY}"))?.first();
        for place in (0..self.channels.len()).rev() {
            let name = self.channels[place].0.name.clone();
            if key_of(&name).is_none() || plan.groups.iter().all(|group| cx.names.name(&group.uri) != name) {
                self.set_relaying(cx, place, false);
                self.on_channel(cx, place, |cx, channel, _| channel.deactivate(cx));
                self.channels.remove(place);
            }
        }
        (cx.plan, cx.identity) = (plan.clone(), credentials.identity.clone());
        for group in &plan.groups {
            let name = cx.names.name(&group.uri);
            let Some(key) = key_of(&name) else { continue };
            let cover = Cover::new(key, cx.entropy.token(), self.since);
            match self.find(&name).map(|place| &mut self.channels[place].0) {
                Some(channel) if channel.cover.key_id == key.id => channel.update(group),
                Some(channel) => {
                    channel.update(group);
                    channel.cover = cover;
                }
                None => self.channels.push((Channel::new(cx, group, cover), None)),
            }
        }
        if self.channels.is_empty() {
            self.end_private_calls(cx);
        }
    }

    pub(super) fn follow_clock(&mut self, cx: &mut Context, step: i64) {
        let groups = self.channels.iter_mut().map(|(channel, _)| &mut channel.cover);
        let covers = groups.chain(self.privates.iter_mut().map(|call| &mut call.cover));
        covers.for_each(|cover| cover.follow_clock(cx.time_ms(), step, cx.entropy.token()));
        self.since = self.since.min(cx.time_ms());
    }

    pub(super) fn find(&self, group: &str) -> Option<usize> {
        self.channels.iter().position(|(channel, _)| *channel.name == *group)
    }

    pub(super) fn find_active(&self, group: &str) -> Option<usize> {
        self.find(group).filter(|&place| self.channels[place].0.is_active)
    }

    pub(super) fn find_private(&self, name: &str) -> Option<usize> {
        self.privates.iter().position(|call| *call.name == *name && call.is_live())
    }

    pub(super) fn set_relaying(&mut self, cx: &mut Context, place: usize, relays: bool) {
        match &mut self.channels[place] {
            (channel, relay @ None) if relays => *relay = Some(Relay::new(cx, channel)),
            (_, Some(_)) if !relays => {
                self.on_channel(cx, place, |cx, channel, relay| relay.into_iter().for_each(|it| it.stop(cx, channel)));
                self.channels[place].1 = None;
            }
            _ => {}
        }
    }

    /// Lets a group act, and carries out what follows.
    pub(super) fn on_channel(
        &mut self,
        cx: &mut Context,
        place: usize,
        act: impl FnOnce(&mut Context, &mut Channel, Option<&mut Relay>),
    ) {
        let ((channel, relay), told, mut outgoing) = (&mut self.channels[place], cx.events.len(), Vec::new());
        act(cx, channel, relay.as_mut());
        loop {
            channel.settle(cx);
            let (own, sent) = (std::mem::take(&mut cx.packets), outgoing.len());
            let relayed = relay.as_mut().map_or_else(Vec::new, |relay| {
                own.iter().for_each(|packet| relay.handle(cx, packet));
                relay.drain(cx, channel)
            });
            relayed.iter().for_each(|packet| channel.handle(cx, packet));
            outgoing.extend(own.into_iter().chain(relayed));
            if outgoing.len() == sent {
                break;
            }
        }
        if let Some(relay) = relay {
            let is_alert = |event: &&Event| matches!(event, Event::Alert { .. } | Event::AlertCancelled { .. });
            let alerts = Vec::from_iter(cx.events.range(told..).filter(is_alert).cloned());
            alerts.iter().for_each(|event| relay.handle_direct(cx, channel, event));
        }
        outgoing.into_iter().for_each(|packet| self.send(cx, place, packet));
    }

    /// The same for a private call. Until it is answered, it is tried in each of the user's groups.
    pub(super) fn on_private(&mut self, cx: &mut Context, place: usize, act: impl FnOnce(&mut Context, &mut Private)) {
        let call = &mut self.privates[place];
        act(cx, call);
        call.settle(cx);
        for packet in std::mem::take(&mut cx.packets) {
            let call = &mut self.privates[place];
            let (via, packet) = match packet {
                Packet::Call(Message::Private { step: Step::Setup { .. }, .. }) => (call.via.clone(), packet),
                _ => (call.via.clone(), Packet::Private(seal(cx, &mut call.cover, packet))),
            };
            for place in 0..self.channels.len() {
                if via.as_ref().is_none_or(|via| *via == self.channels[place].0.name) {
                    self.send(cx, place, packet.clone());
                }
            }
        }
    }

    /// For each call in turn.
    pub(super) fn on_talks(&mut self, cx: &mut Context, act: impl Fn(&mut Context, &mut Talk)) {
        (0..self.channels.len())
            .for_each(|place| self.on_channel(cx, place, |cx, channel, _| act(cx, &mut channel.talk)));
        (0..self.privates.len()).for_each(|place| self.on_private(cx, place, |cx, call| act(cx, &mut call.talk)));
    }

    pub(super) fn release(&mut self, cx: &mut Context) {
        self.privates.iter_mut().for_each(|call| call.held = None);
        self.on_talks(cx, |cx, talk| talk.release(cx));
    }

    pub(super) fn end_private_calls(&mut self, cx: &mut Context) {
        (0..self.privates.len()).for_each(|place| self.on_private(cx, place, |cx, call| call.hang_up(cx)));
    }

    /// Returns its place, or tells the user why there is none.
    pub(super) fn call(&mut self, cx: &mut Context, name: &Group, manner: Manner) -> Option<usize> {
        let callee = Id::from(cx.names.uri(&name[1..]));
        let refusal = match () {
            () if self.channels.is_empty() => (403, "the user has no group off the network".into()),
            () if name.contains(',') || callee == cx.own => {
                (400, "off the network, a call goes to one other user".into())
            }
            () if !cx.plan.private.allow("private-call") => (403, "this needs the right private-call".into()),
            () if manner.is_emergency && !cx.plan.private.allow("emergency-call") => {
                (403, "this needs the right emergency-call".into())
            }
            () if !is_listed(&cx.plan.may_call, &callee) => {
                (403, "the user is not among those whom you may call".into())
            }
            () if self.is_full() => (486, "the radio has no room for another call".into()),
            () => match Private::call(cx, callee, manner) {
                Ok(call) => {
                    self.privates.push(call);
                    self.on_private(cx, self.privates.len() - 1, |cx, call| call.handle_timeout(cx));
                    return Some(self.privates.len() - 1);
                }
                Err(error) => (488, error.to_string()),
            },
        };
        cx.fail(name, refusal.0, &refusal.1);
        None
    }

    /// `is_busy` tells whether a private call of that name runs on the network.
    pub(super) fn handle_datagram(&mut self, cx: &mut Context, from: &LinkDatagram, is_busy: impl Fn(&Group) -> bool) {
        for place in 0..self.channels.len() {
            let channel = &mut self.channels[place].0;
            let packet = match open(cx, &mut channel.cover, &from.bytes) {
                Ok(packet) => packet,
                Err(Refusal::Foreign) => continue,
                Err(Refusal::Replayed) => return,
                Err(Refusal::Mistimed(lateness)) => return self.warn_of_clock(cx, lateness),
            };
            // Each radio passes a datagram on at most once, since it opens only once. So no ring of relays makes a loop.
            if self.equipment.relays && channel.talk.terms().allow("relay") {
                let (others, to) = ((0..self.equipment.links).filter(|&link| link != from.link), channel.address);
                self.datagrams.extend(others.map(|link| LinkDatagram { link, to, bytes: from.bytes.clone() }));
            }
            return match packet {
                None => {}
                Some(Packet::Private(sealed)) => self.on_sealed(cx, place, &sealed),
                Some(Packet::Call(setup @ Message::Private { .. })) => self.on_setup(cx, place, setup, is_busy),
                Some(packet) => self.on_channel(cx, place, |cx, channel, relay| {
                    relay.into_iter().for_each(|relay| relay.handle(cx, &packet));
                    channel.handle(cx, &packet);
                }),
            };
        }
    }

    pub(super) fn handle_timeout(&mut self, cx: &mut Context) {
        for place in 0..self.channels.len() {
            self.on_channel(cx, place, |cx, channel, relay| {
                relay.into_iter().for_each(|relay| relay.handle_timeout(cx.now));
                channel.handle_timeout(cx);
            });
        }
        (0..self.privates.len()).for_each(|place| self.on_private(cx, place, |cx, call| call.handle_timeout(cx)));
        self.privates.retain(|call| !call.is_gone(cx.now));
    }

    pub(super) fn poll_timeout(&self, cx: &Context) -> Option<Instant> {
        let groups =
            self.channels.iter().flat_map(|(it, relay)| [it.poll_timeout(cx), relay.as_ref().map(Relay::poll_timeout)]);
        groups.chain(self.privates.iter().map(Private::poll_timeout)).flatten().min()
    }

    pub(super) fn addresses(&self) -> impl Iterator<Item = Ipv4Addr> {
        self.channels.iter().map(|(channel, _)| channel.address)
    }

    fn is_full(&self) -> bool {
        self.privates.iter().filter(|call| call.is_live()).count() >= MAX_PRIVATE_CALLS
    }

    fn on_sealed(&mut self, cx: &mut Context, via: usize, sealed: &[u8]) {
        for place in 0..self.privates.len() {
            if let Ok(Some(packet)) = open(cx, &mut self.privates[place].cover, sealed) {
                self.privates[place].via.get_or_insert(self.channels[via].0.name.clone());
                return self.on_private(cx, place, |cx, call| call.handle(cx, &packet));
            }
        }
    }

    /// Only the set-up is believed outside the call's own key.
    fn on_setup(&mut self, cx: &mut Context, via: usize, setup: Message, is_busy: impl Fn(&Group) -> bool) {
        let Message::Private { ref caller, ref callee, step: Step::Setup { is_manual, .. }, .. } = setup else {
            return;
        };
        if *callee != cx.own {
            return;
        }
        if let Some(place) = self.privates.iter().position(|call| call.is_about(&setup)) {
            return self.on_private(cx, place, |cx, call| call.handle(cx, &Packet::Call(setup)));
        }
        let earlier = self.find_private(&format!("@{}", cx.names.name(caller)));
        if earlier.is_some_and(|place| self.privates[place].prevails()) || self.privates.len() >= MAX_REMEMBERED_CALLS {
            return;
        }
        let Some(mut call) = Private::take(cx, &mut self.freshness, &setup) else { return };
        let mut own_wish = None;
        if let Some(place) = earlier {
            self.on_private(cx, place, |cx, own| {
                own_wish = own.is_calling().then(|| own.held.take());
                own.abandon(cx);
            });
        }
        let refusal = match () {
            () if !is_listed(&cx.plan.called_by, caller) => Some(Reason::Failed),
            () if self.is_full() || is_busy(&call.name) => Some(Reason::Busy),
            () => None,
        };
        (call.via, call.held) = (Some(self.channels[via].0.name.clone()), own_wish.flatten());
        self.privates.push(call);
        self.on_private(cx, self.privates.len() - 1, |cx, call| match refusal {
            Some(reason) => call.reject(cx, reason),
            None if own_wish.is_none() && (is_manual || cx.plan.answers_manually) => call.ring(cx),
            None => call.answer(cx),
        });
    }

    fn send(&mut self, cx: &Context, place: usize, packet: Packet) {
        let channel = &mut self.channels[place].0;
        let (to, bytes) = (channel.address, seal(cx, &mut channel.cover, packet));
        self.datagrams.extend((0..self.equipment.links).map(|link| LinkDatagram { link, to, bytes: bytes.clone() }));
    }

    fn warn_of_clock(&mut self, cx: &mut Context, lateness: i64) {
        if self.warned_at.is_none_or(|at| at + CLOCK_WARNINGS <= cx.now) {
            self.warned_at = Some(cx.now);
            cx.events.push_back(Event::Direct(Direct::Mistimed { seconds: lateness / 1000 }));
        }
    }
}

fn is_listed(list: &Option<Vec<String>>, user: &str) -> bool {
    list.as_ref().is_none_or(|list| list.iter().any(|listed| listed == user))
}

fn seal(cx: &Context, cover: &mut Cover, packet: Packet) -> Vec<u8> {
    let encode = |head: &_| cx.identity.as_ref().map(|identity| packet.encode(head, identity, cx.seconds() as i64));
    cover.seal(cx.time_ms(), |head| encode(head).unwrap_or_default())
}

/// `None` for one that is authentic and new, and not understood.
fn open(cx: &Context, cover: &mut Cover, bytes: &[u8]) -> Result<Option<Packet>, Refusal> {
    let (head, content) = cover.open(cx.time_ms(), bytes)?;
    Ok(cx.identity.as_ref().and_then(|identity| Packet::decode(&head, &content, identity)))
}
