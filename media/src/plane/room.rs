//! One call: its floor is decided here, and the results go to its sender in order.

use std::sync::Arc;
use std::time::{Duration, Instant};

use floor::arbiter::{Arbiter, Output, Policy};
use floor::{CallType, DenyCause, Envelope, Extension, Indicator, Message, NOT_QUEUED, Rank, Source, Urgency};

use super::audience::{News, Stage, Talkburst};
use super::budget::{Budget, Price};
use super::gateway::Gateway;
use super::journal::Journal;
use super::leg::{Control, LegKey};
use super::mixing::Mixing;
use super::multicast::Multicast;
use super::phone::Handset;
use super::sender::Sender;
use super::speech::Speech;
use super::{Context, Discard, Entry, Event, FloorChange, Mapping, RoomId, RoomPolicy};
use crate::amr;
use crate::mixer::{Order, Tone};
use crate::payload::Payload;
use crate::rtp::Header;

/// The time that a member who has just caught up gets to play what it has.
const PLAY_OUT: Duration = Duration::from_millis(500);
/// The time that the last words of a retired call get, so that its BYE does not overtake them.
const LAST_WORDS: Duration = Duration::from_millis(100);
/// How long the location in a Floor Request counts as current.
const REQUESTED_LOCATION: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Tenure {
    Lasting,
    /// The call is to move to another server at the next pause.
    Retiring,
    /// A radio that presses now asks again there.
    Retired,
}

#[derive(Debug)]
pub(super) struct Room {
    id: RoomId,
    arbiter: Arbiter<LegKey>,
    sender: Sender,
    talk_warning: Duration,
    queueing: Indicator,
    /// Without floor control, with the hang time that holds now.
    duplex: Option<Option<Duration>>,
    hang_time: Option<Duration>,
    /// As of the latest output. The sender sees it only once a handover is complete.
    stage: Stage,
    /// The floor's queue, as it was last reported.
    queued: Vec<LegKey>,
    /// The hang time has run out. The call ends then, unless some member has yet to hear everything.
    closing_at: Option<Instant>,
    tenure: Tenure,
    /// The audio and floor budgets of legs that left. New legs inherit them, so rejoining buys nothing.
    debts: (Budget, Budget),
    mixing: Mixing,
    journal: Journal,
    /// Only in an end-to-end call.
    gateway: Option<Box<Gateway>>,
    /// Until then, a member who answers hears the call from its start.
    catch_up_until: Instant,
    call_type: CallType,
    /// Reused for each packet.
    speech: Speech,
    /// When that came, if its talker still talks.
    spoken_at: Option<Instant>,
    frames: Vec<amr::Frame>,
    /// The deadline under which the plane has this room filed.
    pub scheduled: Option<Instant>,
}

impl Room {
    pub(super) fn new(now: Instant, id: RoomId, ssrc: u32, policy: &RoomPolicy) -> Self {
        let queueing = Indicator::QUEUEING.when(policy.floor.queue_depth > 0);
        let control = Control { ssrc, indicator: Indicator::NORMAL | queueing };
        Self {
            id,
            arbiter: Arbiter::new(
                now,
                Policy { hang_time: policy.floor.hang_time.filter(|_| !policy.duplex), ..policy.floor },
            ),
            duplex: policy.duplex.then_some(policy.floor.hang_time),
            hang_time: policy.floor.hang_time,
            sender: Sender::new(control, now + policy.catch_up_window),
            talk_warning: policy.talk_warning,
            queueing,
            stage: Stage::new(),
            queued: Vec::new(),
            closing_at: None,
            tenure: Tenure::Lasting,
            debts: (Budget::new(now), Budget::new(now)),
            mixing: Mixing::new(id, policy.codec),
            journal: Journal::new(id, policy.sealed),
            gateway: policy.sealed.map(|format| Box::new(Gateway::new(id, format))),
            catch_up_until: now + policy.catch_up_window,
            call_type: CallType::default(),
            speech: Speech::default(),
            spoken_at: None,
            frames: Vec::new(),
            scheduled: None,
        }
    }

    pub(super) fn ssrc(&self) -> u32 {
        self.sender.control.ssrc
    }

    pub(super) fn members(&self) -> &[LegKey] {
        self.sender.members()
    }

    pub(super) fn is_duplex(&self) -> bool {
        self.duplex.is_some()
    }

    pub(super) fn is_free(&self) -> bool {
        self.stage.is_empty()
    }

    pub(super) fn lets_talk(&self, key: LegKey) -> bool {
        self.is_duplex() || self.arbiter.is_talking(key)
    }

    pub(super) fn expect(&mut self, cx: &mut Context, legs: usize) {
        self.arbiter.set_expecting(legs > 1);
        self.sender.expected = legs;
        self.update_mixer(cx);
    }

    pub(super) fn remember(&mut self, cx: &mut Context) {
        self.mixing.remember(cx, self.catch_up_until);
        self.update_mixer(cx);
    }

    pub(super) fn amend(&mut self, now: Instant, policy: &RoomPolicy) {
        (self.talk_warning, self.hang_time) = (policy.talk_warning, policy.floor.hang_time);
        self.queueing = Indicator::QUEUEING.when(policy.floor.queue_depth > 0);
        self.sender.control.indicator = self.call_type.indicator() | self.queueing.when(!self.call_type.broadcast);
        self.arbiter.set_policy(now, policy.floor);
    }

    pub(super) fn close(&mut self, cx: &mut Context) {
        self.journal.close(cx);
        self.mixing.close(cx);
        self.multicast().into_iter().for_each(|multicast| multicast.close(cx));
    }

    pub(super) fn map(&mut self, now: Instant, mapping: Mapping) {
        self.sender.map(now, self.gateway.is_some(), mapping);
    }

    pub(super) fn multicast(&mut self) -> Option<&mut Multicast> {
        self.sender.multicast.as_deref_mut()
    }

    pub(super) fn reserve(&mut self, now: Instant, reserved: bool) {
        self.arbiter.set_reserved(now, reserved);
    }

    pub(super) fn retire(&mut self) {
        self.tenure = Tenure::Retiring;
    }

    pub(super) fn join(&mut self, cx: &mut Context, key: LegKey, entry: Entry) {
        self.note_seat(cx, key);
        let is_discreet = cx.legs[key].seat.is_discreet;
        self.sender.discreet += usize::from(is_discreet);
        if !is_discreet {
            self.arbiter.seat(key, cx.legs[key].member());
        }
        let (is_phone, from_start) = (cx.legs[key].phone.is_some(), entry == Entry::FromStart);
        if from_start {
            self.journal.catch_up(cx, key, self.sender.missed(cx.now));
        }
        let from_backlog = self.sender.add(cx, key, from_start && !is_phone);
        let leg = &mut cx.legs[key];
        (leg.audio_budget, leg.floor_budget) = self.debts;
        self.mixing.count(leg, 1);
        self.update_mixer(cx);
        if is_phone {
            let (phone, hears) = (cx.legs[key].id, cx.legs[key].seat.hears);
            cx.order(Order::Seat { phone, room: Some(self.id), hears, from_start });
            if self.call_type.urgency > Urgency::Normal {
                Handset { cx, key }.cue(Tone::Emergency);
            }
        }
        if self.duplex.is_some() && !is_discreet {
            self.stage.truncate(1);
            self.stage.push(talkburst(cx, key));
            return self.set_stage(cx);
        }
        if is_phone {
            return Handset { cx, key }.on_joined(self);
        }
        if let Entry::Requesting(indicator) = entry {
            self.press(cx, key, indicator);
        }
        if !from_backlog && (!self.arbiter.is_talking(key) || self.arbiter.talkers().count() > 1) {
            self.flush(cx);
            cx.legs[key].announce(News::State, &self.sender.control, cx.outbox);
            self.send_current_frame(cx, key);
        }
    }

    /// A late entrant need not wait for the next frame (KPI 4). A lasting leg may have had this one, under the same key.
    fn send_current_frame(&self, cx: &mut Context, key: LegKey) {
        let leg = &mut cx.legs[key];
        let is_current = |at| cx.now < at + self.speech.payload.duration && leg.parked_at.is_none_or(|left| left < at);
        if !leg.behind && self.spoken_at.is_some_and(is_current) {
            cx.counters.audio_sent += u64::from(leg.send_speech(cx.now, &self.speech, cx.outbox));
        }
    }

    pub(super) fn press(&mut self, cx: &mut Context, key: LegKey, indicator: Indicator) {
        if self.duplex.is_none()
            && self.tenure != Tenure::Retired
            && cx.legs[key].floor_budget.spend(cx.now, Price::FLOOR, self.members().len())
        {
            self.arbiter.handle_message(cx.now, key, &Message::Request { priority: 0, indicator });
        }
    }

    pub(super) fn release(&mut self, cx: &mut Context, key: LegKey) {
        self.arbiter.handle_message(cx.now, key, &Message::Release(Indicator::NONE));
    }

    pub(super) fn retype(&mut self, cx: &mut Context, call_type: CallType) {
        if std::mem::replace(&mut self.call_type, call_type).urgency < call_type.urgency && self.mixing.has_phones() {
            for &key in self.sender.members() {
                if cx.legs[key].phone.is_some() {
                    Handset { cx, key }.cue(Tone::Emergency);
                }
            }
        }
        self.duplex = self.duplex.map(|_| self.hang_time.filter(|_| call_type.urgency == Urgency::Normal));
        if self.tenure != Tenure::Retired {
            self.closing_at = self.duplex.flatten().map(|hang_time| cx.now + hang_time);
        }
        self.sender.control.indicator = call_type.indicator() | self.queueing.when(!call_type.broadcast);
        self.arbiter.set_call_type(cx.now, call_type);
    }

    fn note_seat(&mut self, cx: &Context, key: LegKey) {
        let seat = &cx.legs[key].seat;
        self.gateway.iter_mut().for_each(|gateway| gateway.seat(key, seat.trust.as_deref()));
        self.journal.set_target(key, seat.speaker.as_ref().filter(|speaker| speaker.is_target));
    }

    pub(super) fn reseat(&mut self, cx: &mut Context, key: LegKey) {
        self.note_seat(cx, key);
        self.arbiter.seat(key, cx.legs[key].member());
        if self.duplex.is_none() && !cx.legs[key].seat.standing.may_talk {
            self.arbiter.silence(cx.now, key);
        }
        let talkburst = self.stage.iter().find(|talkburst| talkburst.talker == key);
        if let Some(mut location) = talkburst.and_then(|talkburst| talkburst.location.lock().ok()) {
            *location = cx.legs[key].seat.location_at(cx.now);
        }
    }

    pub(super) fn leave(&mut self, cx: &mut Context, key: LegKey) {
        self.journal.let_go(cx, key);
        self.journal.end(cx, key);
        self.journal.set_target(key, None);
        self.gateway.iter_mut().for_each(|gateway| gateway.leave(key));
        cx.legs[key].seat.trust = None;
        let leg = &cx.legs[key];
        if leg.seat.is_discreet {
            self.sender.discreet -= 1;
        } else {
            self.debts = (self.debts.0.max(leg.audio_budget), self.debts.1.max(leg.floor_budget));
        }
        self.stage.retain(|talkburst| self.duplex.is_none() || talkburst.talker != key);
        self.mixing.count(leg, -1);
        self.sender.remove(cx, key);
        self.update_mixer(cx);
        self.arbiter.leave(cx.now, key);
    }

    /// A valid packet came from a leg. `floor_moved` if our floor messages had been going elsewhere.
    pub(super) fn on_heard(&mut self, cx: &mut Context, key: LegKey, floor_moved: bool) {
        let leg = &cx.legs[key];
        if leg.behind && !leg.awaits_latch() {
            self.sender.on_latched(cx.now, key);
        }
        if floor_moved && (!leg.behind || leg.feeds.audible().next().is_some()) {
            self.arbiter.brief(cx.now, key);
        }
    }

    pub(super) fn handle_audio(
        &mut self,
        cx: &mut Context,
        key: LegKey,
        header: &Header,
        payload: &[u8],
    ) -> Result<(), Discard> {
        if cx.legs[key].seat.is_discreet || cx.legs[key].stream.is_straggler(cx.now, header) {
            return Err(Discard::NoFloor);
        }
        if let Some(hang_time) = self.duplex {
            self.closing_at = hang_time.map(|hang_time| cx.now + hang_time);
        } else if !self.arbiter.handle_audio(cx.now, key) {
            self.record_unheard(cx, key, header, payload);
            return Err(Discard::NoFloor);
        }
        let talker = &mut cx.legs[key];
        let price = if self.mixing.is_active() { Price::DECODING } else { Price::AUDIO };
        if !talker.audio_budget.spend(cx.now, price, self.members().len()) {
            return Err(Discard::TooFast);
        }
        self.speech.index = talker.stream.place(header).ok_or(Discard::Duplicate)?;
        (self.speech.talker, self.speech.timestamp, self.speech.marker) = (key, header.timestamp, header.marker);
        match &mut self.gateway {
            Some(gateway) if talker.is_sealed => {
                gateway.take(&mut self.speech, payload, talker.seat.identity.id.as_deref(), &mut self.frames)
            }
            gateway => {
                self.speech.payload.load(talker.format.codec, talker.format.packing, payload, &mut self.frames);
                gateway.iter_mut().for_each(|gateway| gateway.seal(&mut self.speech, talker.stream.ssrc));
            }
        }
        talker.reporter.count_received(cx.now, header, talker.format.codec);
        self.spoken_at = Some(cx.now);
        self.sender.fan_out(cx, &self.speech);
        self.mixing.pass_on(cx, &self.speech);
        self.journal.add(cx, &self.speech, self.sender.members(), self.call_type.urgency);
        Ok(())
    }

    fn record_unheard(&mut self, cx: &mut Context, talker: LegKey, header: &Header, payload: &[u8]) {
        let members = self.sender.members();
        if self.journal.keeps_unheard(cx, talker, members)
            && cx.legs[talker].audio_budget.spend(cx.now, Price::DECODING, members.len())
        {
            let (leg, mut speech) =
                (&cx.legs[talker], Speech { talker, timestamp: header.timestamp, ..Speech::default() });
            match leg.is_sealed {
                true => speech.sealed = payload.into(),
                false => speech.payload = Payload::new(leg.format.codec, leg.format.packing, payload),
            }
            self.journal.add(cx, &speech, members, self.call_type.urgency);
        }
    }

    /// A talker's frame, from the mixer, for the radios that lack the talker's codec.
    pub(super) fn handle_transcoded(&mut self, cx: &mut Context, burst: u64, tick: u64, payloads: &[Arc<Payload>]) {
        let Some(talker) = self.stage.iter().find(|talkburst| talkburst.number == burst).map(|it| it.talker) else {
            return;
        };
        let index = cx.legs[talker].stream.place_transcoded();
        for payload in payloads {
            let timestamp = (tick as u32).wrapping_mul(payload.codec.ticks(amr::FRAME_TIME));
            let mut speech = Speech { talker, index, timestamp, payload: Payload::clone(payload), ..Speech::default() };
            if let Some(gateway) = &mut self.gateway {
                gateway.seal(&mut speech, cx.legs[talker].stream.ssrc);
                self.journal.add(cx, &speech, self.sender.members(), self.call_type.urgency);
            }
            self.sender.fan_out(cx, &speech);
        }
    }

    pub(super) fn handle_floor(&mut self, cx: &mut Context, key: LegKey, envelope: &Envelope) -> Result<(), Discard> {
        let leg = &mut cx.legs[key];
        if self.duplex.is_some() || self.tenure == Tenure::Retired {
            return Err(Discard::NoFloor);
        }
        if !leg.floor_budget.spend(cx.now, Price::FLOOR, self.members().len()) {
            return Err(Discard::TooFast);
        }
        leg.track_info = envelope.track_info.map(Box::from);
        if let Some(ack) = envelope.ack(Source::CONTROLLING) {
            leg.send_floor(&self.sender.control, ack, None, cx.outbox);
        }
        if let Message::Request { .. } = envelope.message {
            if leg.seat.is_discreet {
                leg.send_floor(&self.sender.control, Message::Deny(DenyCause::RECEIVE_ONLY), None, cx.outbox);
            } else if let Some(location) = envelope.location.filter(|_| leg.seat.shares_location) {
                leg.seat.location = Some(Box::new((location, cx.now + REQUESTED_LOCATION)));
            }
        }
        if let Message::Release(_) = envelope.message {
            self.journal.let_go(cx, key);
        }
        if let Message::RevokeRequest { talker, ssrc } = &envelope.message {
            let is_named = |key| {
                let leg = &cx.legs[key];
                (talker.is_none() || *talker == leg.seat.identity.id) && ssrc.is_none_or(|ssrc| ssrc == leg.stream.ssrc)
            };
            self.arbiter.revoke_for(cx.now, key, is_named);
        } else {
            self.arbiter.handle_message(cx.now, key, &envelope.message);
        }
        self.flush(cx);
        Ok(())
    }

    pub(super) fn handle_timeout(&mut self, cx: &mut Context) {
        self.arbiter.handle_timeout(cx.now);
        self.flush(cx);
        self.sender.handle_timeout(cx);
    }

    pub(super) fn poll_timeout(&self) -> Option<Instant> {
        self.arbiter.poll_timeout().into_iter().chain(self.sender.poll_timeout()).chain(self.closing_at).min()
    }

    /// Carries out what the arbiter has decided.
    pub(super) fn flush(&mut self, cx: &mut Context) {
        while let Some(output) = self.arbiter.poll_output() {
            match output {
                Output::Begin { talker, rank, seconds, overriding } => {
                    self.begin(cx, talker, rank, seconds, overriding)
                }
                Output::End { talker } => {
                    self.stage.retain(|talkburst| talkburst.talker != talker);
                    self.journal.end(cx, talker);
                    cx.report(talker, FloorChange::Ended);
                    Handset { cx, key: talker }.on_ended();
                }
                Output::Continue | Output::Idle { repeat: false } => self.set_stage(cx),
                Output::Idle { repeat: true } => self.sender.repeat_idle(cx),
                Output::Confirm { talker, rank, seconds } => self.send_granted(cx, talker, rank, seconds),
                Output::Status(key) => cx.legs[key].announce(News::State, &self.sender.control, cx.outbox),
                Output::Send(key, message) => {
                    match message {
                        Message::Deny(cause) => cx.report(key, FloorChange::Denied(cause)),
                        Message::Revoke(cause) => {
                            self.journal.revoke(cx, key);
                            cx.report(key, FloorChange::Revoked(cause));
                        }
                        Message::QueuePosition { position, .. } if position != NOT_QUEUED => {
                            cx.report(key, FloorChange::Queued { position })
                        }
                        _ => {}
                    }
                    Handset { cx, key }.on_floor_message(&message);
                    cx.legs[key].send_floor(&self.sender.control, message, None, cx.outbox);
                }
                Output::Inactive => self.closing_at = Some(cx.now),
            }
        }
        self.report_queue(cx);
        if self.tenure == Tenure::Retiring && self.is_free() && !self.sender.is_owed() {
            (self.tenure, self.closing_at) = (Tenure::Retired, Some(cx.now + LAST_WORDS));
        }
        if self.closing_at.is_some() && self.sender.is_owed() {
            self.closing_at = Some(cx.now + PLAY_OUT);
        } else if self.closing_at.take_if(|at| *at <= cx.now).is_some() {
            cx.events.push_back(Event::Inactive { room: self.id });
        }
    }

    fn report_queue(&mut self, cx: &mut Context) {
        if self.arbiter.queued().eq(self.queued.iter().copied()) {
            return;
        }
        let before = std::mem::replace(&mut self.queued, self.arbiter.queued().collect());
        let gone = before.iter().filter(|key| !self.queued.contains(key)).map(|&key| (key, None));
        let moved = self.queued.iter().enumerate().filter(|&(place, key)| before.get(place) != Some(key));
        let changes = gone.chain(moved.map(|(place, &key)| (key, Some(place.try_into().unwrap_or(u8::MAX)))));
        cx.events.extend(changes.filter_map(|(key, place)| Some(Event::Waiting { leg: cx.legs.get(key)?.id, place })));
    }

    fn begin(&mut self, cx: &mut Context, talker: LegKey, rank: Rank, seconds: u16, overriding: bool) {
        self.closing_at = None;
        cx.legs[talker].stream.begin_talkburst(cx.ssrcs);
        self.stage.push(talkburst(cx, talker));
        self.stage.sort_by_key(|talkburst| self.arbiter.talkers().position(|key| key == talkburst.talker));
        self.send_granted(cx, talker, rank, seconds);
        if overriding || rank.urgency > Urgency::Normal {
            self.sender.drop_backlog(cx);
            self.mixing.forget(cx);
        }
        self.set_stage(cx);
        self.journal.override_others(cx, talker);
        self.journal.begin(cx, talker, self.sender.members(), rank.urgency.max(self.call_type.urgency));
        cx.report(talker, FloorChange::Granted { rank, overriding });
        Handset { cx, key: talker }.on_granted(self);
    }

    fn set_stage(&mut self, cx: &mut Context) {
        self.spoken_at = None;
        self.sender.set_stage(cx, self.stage.clone());
        self.update_mixer(cx);
    }

    fn update_mixer(&mut self, cx: &mut Context) {
        self.mixing.update(cx, &self.stage, self.duplex.is_some(), self.sender.has_readers());
    }

    fn send_granted(&self, cx: &mut Context, talker: LegKey, rank: Rank, seconds: u16) {
        let (leg, control) = (&mut cx.legs[talker], &self.sender.control);
        let granted = Message::Granted {
            seconds,
            ssrc: Some(leg.stream.ssrc),
            priority: rank.priority,
            indicator: control.indicator
                | Indicator::DUAL.when(self.stage.get(1).is_some_and(|top| top.talker == talker)),
        };
        let extension = Extension { warning: Some(self.talk_warning), ..Extension::default() };
        leg.send_floor(control, granted, Some(extension), cx.outbox);
    }
}

fn talkburst(cx: &mut Context, talker: LegKey) -> Arc<Talkburst> {
    *cx.talkbursts += 1;
    let leg = &cx.legs[talker];
    Arc::new(Talkburst {
        number: *cx.talkbursts,
        talker,
        ssrc: leg.stream.ssrc,
        identity: leg.seat.identity.clone(),
        location: leg.seat.location_at(cx.now).into(),
    })
}
