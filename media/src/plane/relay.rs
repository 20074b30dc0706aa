//! Two legs that pass packets to each other, for a call whose floor another system decides (TS 24.380 §6.4).
//!
//! Each packet is opened and sealed again. Its SSRC, numbering and payload stay as they are.

use std::collections::hash_map::Entry;
use std::collections::{HashMap, VecDeque};
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use floor::{Envelope, Indicator, Message, wire};
use slotmap::SecondaryMap;

use super::budget::Price;
use super::intake::{as_it_is, is_bare_keep_alive};
use super::leg::LegKey;
use super::{Channel, Discard, Event, Holder, LegId, LegSpec, Plane, Port};
use crate::rtp::{self, Header};
use crate::window::{Window, extend};

/// Past this many of one sender, a new SSRC is dropped: one that was forgotten could repeat an index.
const MAX_SSRCS: usize = 16_384;
/// A partner's first packets overtake its answer, by at most this long.
const EARLY_FOR: Duration = Duration::from_secs(1);
const MAX_EARLY: usize = 2048;
/// As long as an INVITE can wait for its answer.
const AWAITED_FOR: Duration = Duration::from_secs(200);

#[derive(Default)]
pub(super) struct Relays {
    halves: SecondaryMap<LegKey, Half>,
    awaited_until: Option<Instant>,
    early: VecDeque<(Instant, Port, SocketAddr, Vec<u8>)>,
}

struct Half {
    other: LegKey,
    /// What has been sent on, so that no SSRC and index repeat under the other leg's key.
    passed: HashMap<u32, Window>,
    holder: Holder,
}

impl Relays {
    pub(super) fn await_one(&mut self, now: Instant) {
        self.awaited_until = Some(now + AWAITED_FOR);
    }

    pub(super) fn is_awaiting(&self, now: Instant) -> bool {
        self.awaited_until.is_some_and(|until| now < until)
    }

    pub(super) fn keep(&mut self, now: Instant, port: Port, from: SocketAddr, packet: &[u8]) {
        while self.early.pop_front_if(|(at, ..)| *at + EARLY_FOR < now).is_some() {}
        if self.early.len() == MAX_EARLY {
            self.early.pop_front();
        }
        self.early.push_back((now, port, from, packet.to_vec()));
    }

    pub(super) fn has(&self, key: LegKey) -> bool {
        self.halves.contains_key(key)
    }

    pub(super) fn remove(&mut self, key: LegKey) {
        self.halves.remove(key);
    }
}

impl Half {
    fn place(&mut self, header: &Header) -> Result<u64, Discard> {
        let is_full = self.passed.len() == MAX_SSRCS;
        match self.passed.entry(header.ssrc) {
            Entry::Vacant(_) if is_full => Err(Discard::TooFast),
            Entry::Vacant(entry) => Ok(entry.insert(Window::starting_at(header.sequence.into())).highest()),
            Entry::Occupied(mut entry) => {
                let index = extend(entry.get().highest(), header.sequence);
                entry.get().is_new(index).then(|| entry.get_mut().insert(index)).ok_or(Discard::Duplicate)?;
                Ok(index)
            }
        }
    }
}

fn holder(message: Message) -> Option<Holder> {
    match message {
        Message::Granted { .. } => Some(Holder::Receiver),
        Message::Taken { talker, .. } => Some(Holder::Other(talker)),
        Message::Idle { indicator, .. } if !indicator.has(Indicator::DUAL) => Some(Holder::Nobody),
        _ => None,
    }
}

impl Plane {
    pub(super) fn add_relay(&mut self, now: Instant, legs: [(LegId, LegSpec); 2]) {
        let [one, other] = legs.map(|(id, spec)| {
            self.add_leg(now, id, spec, None);
            self.keys[&id]
        });
        for (key, other) in [(one, other), (other, one)] {
            self.relays.halves.insert(key, Half { other, passed: HashMap::new(), holder: Holder::Nobody });
        }
        for (at, port, from, mut packet) in std::mem::take(&mut self.relays.early) {
            match self.routes.known(port, from).filter(|key| [one, other].contains(key) && now <= at + EARLY_FOR) {
                Some(key) => _ = self.relay(now, key, port.channel, from, &mut packet),
                None => self.relays.early.push_back((at, port, from, packet)),
            }
        }
    }

    pub(super) fn relay(
        &mut self,
        now: Instant,
        key: LegKey,
        channel: Channel,
        from: SocketAddr,
        packet: &mut [u8],
    ) -> Result<(), Discard> {
        let half = &mut self.relays.halves[key];
        let [leg, other] = self.legs.get_disjoint_mut([key, half.other]).ok_or(Discard::UnknownSource)?;
        if is_bare_keep_alive(packet) {
            if !leg.is_protected(channel) {
                self.routes.latch(key, leg, channel, from);
            }
            return Ok(());
        }
        if channel == Channel::Floor || rtp::is_rtcp(packet) {
            let compound = if channel == Channel::Floor { &mut leg.floor } else { &mut leg.audio }.open_rtcp(packet)?;
            self.routes.latch(key, leg, channel, from);
            if !leg.floor_budget.spend(now, Price::DECODING, 1) {
                return Err(Discard::TooFast);
            }
            let envelopes = || wire::packets(compound).flatten().filter_map(|packet| Envelope::decode(&packet));
            if let Some(holder) = envelopes().find_map(|it| holder(it.message)).filter(|holder| *holder != half.holder)
            {
                half.holder = holder.clone();
                self.events.push_back(Event::Relayed { leg: leg.id, holder });
            }
            let located = envelopes().find(|envelope| envelope.location.is_some() && !leg.seat.shares_location);
            other.pass_control(channel == Channel::Floor, &mut self.outbox, |out| match located {
                Some(envelope) => Envelope { location: None, ..envelope }.encode(out),
                None => out.extend_from_slice(compound),
            });
            return Ok(());
        }
        let (header, payload) = if leg.is_sealed { as_it_is(packet)? } else { leg.audio.open_rtp(packet)? };
        if channel != Channel::Audio || !(payload.is_empty() || leg.format.accepts(header.payload_type)) {
            return Err(Discard::Malformed);
        }
        self.routes.latch(key, leg, channel, from);
        if payload.is_empty() || !other.listening {
            return Ok(());
        } else if !leg.audio_budget.spend(now, Price::DECODING, 1) {
            return Err(Discard::TooFast);
        }
        match other.peer(Channel::Audio).filter(|_| leg.is_sealed) {
            Some(peer) => self.outbox.push(other.port(Channel::Audio), peer.current, None, |out| out.extend(payload)),
            None => {
                let header = Header { payload_type: other.format.send_type, ..header };
                other.send_rtp(&header, half.place(&header)?, payload, &mut self.outbox);
            }
        }
        self.counters.audio_sent += 1;
        Ok(())
    }
}
