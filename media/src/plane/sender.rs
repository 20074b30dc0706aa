//! Delivers a room's speech and announcements to its legs: live, or from the backlog.

use std::time::{Duration, Instant};

use super::audience::{News, Stage};
use super::backlog::{Backlog, Item};
use super::leg::{Control, Leg, LegKey};
use super::multicast::Multicast;
use super::numbering::Numbering;
use super::speech::Speech;
use super::{Context, Mapping};

/// How long the backlog waits for the first packets of a leg behind a NAT.
const LATCH_WAIT: Duration = Duration::from_millis(500);
/// How much of a late timer is made up for.
const PACING_SLACK: Duration = Duration::from_millis(2);

/// The sends of a call with more legs than this would hold other calls up.
const HUGE: usize = 256;

/// A late leg's place in the backlog.
#[derive(Debug)]
struct Cursor {
    leg: LegKey,
    position: u64,
    due: Instant,
    awaiting_latch: bool,
}

#[derive(Debug)]
pub(super) struct Sender {
    pub control: Control,
    /// The members, and those who are still being invited.
    pub expected: usize,
    /// The members who are not among those.
    pub discreet: usize,
    /// Only while the call is on a bearer.
    pub multicast: Option<Box<Multicast>>,
    /// In `Leg::socket_order`.
    members: Vec<LegKey>,
    live: Stage,
    backlog: Backlog,
    /// Until then, a leg can still start from the beginning of the backlog.
    open_until: Option<Instant>,
    cursors: Vec<Cursor>,
    next_due: Option<Instant>,
    /// How many lanes it has given out. It is 0 until the call is huge.
    lanes: usize,
}

impl Sender {
    pub(super) fn new(control: Control, open_until: Instant) -> Self {
        Self {
            control,
            expected: 0,
            discreet: 0,
            multicast: None,
            members: Vec::new(),
            live: Stage::new(),
            backlog: Backlog::default(),
            open_until: Some(open_until),
            cursors: Vec::new(),
            next_due: None,
            lanes: 0,
        }
    }

    pub(super) fn members(&self) -> &[LegKey] {
        &self.members
    }

    pub(super) fn map(&mut self, now: Instant, is_sealed: bool, mapping: Mapping) {
        let fresh = || Box::new(Multicast::new(now, self.control.ssrc, is_sealed, &mapping, &self.live));
        self.multicast.get_or_insert_with(fresh).map(now, mapping);
    }

    /// Whether a leg, or a member who may still answer, has yet to hear some of the backlog.
    pub(super) fn is_owed(&self) -> bool {
        self.has_readers() && self.backlog.start() < self.backlog.end()
    }

    pub(super) fn has_readers(&self) -> bool {
        !self.cursors.is_empty() || self.open_until.is_some() && self.members.len() < self.expected + self.discreet
    }

    /// What a member who answers now is still to hear.
    pub(super) fn missed(&self, now: Instant) -> impl Iterator<Item = &Speech> + use<'_> {
        let is_open = self.open_until.is_some_and(|until| now <= until);
        (self.backlog.start()..self.backlog.end()).filter(move |_| is_open).filter_map(|position| {
            match self.backlog.get(position)? {
                Item::Speech(speech) => Some(speech),
                Item::Floor(_) => None,
            }
        })
    }

    /// Returns whether the leg starts in the backlog, which will announce the floor to it.
    pub(super) fn add(&mut self, cx: &mut Context, key: LegKey, from_start: bool) -> bool {
        let order = cx.legs[key].socket_order();
        let place = self.members.partition_point(|&other| cx.legs[other].socket_order() <= order);
        self.members.insert(place, key);
        self.multicast.iter_mut().for_each(|multicast| multicast.on_joined());
        if self.lanes > 0 || self.members.len() > HUGE {
            for &key in if self.lanes > 0 { std::slice::from_ref(&key) } else { &self.members } {
                cx.legs[key].lane = Some(self.lanes as u16);
                self.lanes += 1;
            }
        }
        let awaiting_latch = cx.legs[key].awaits_latch();
        let missed_something = self.backlog.start() < self.backlog.end();
        if !from_start || self.open_until.is_none_or(|until| until < cx.now) || !(missed_something || awaiting_latch) {
            self.go_live(cx, key);
            return false;
        }
        cx.legs[key].behind = true;
        let due = if awaiting_latch { cx.now + LATCH_WAIT } else { cx.now };
        self.cursors.push(Cursor { leg: key, position: self.backlog.start(), due, awaiting_latch });
        self.wake_at(due);
        missed_something
    }

    pub(super) fn remove(&mut self, cx: &mut Context, key: LegKey) {
        self.multicast.iter_mut().for_each(|multicast| multicast.on_left(cx, key));
        self.members.retain(|&member| member != key);
        self.cursors.retain(|cursor| cursor.leg != key);
    }

    pub(super) fn on_latched(&mut self, now: Instant, key: LegKey) {
        if let Some(cursor) = self.cursors.iter_mut().find(|cursor| cursor.leg == key && cursor.awaiting_latch) {
            (cursor.due, cursor.awaiting_latch) = (now, false);
            self.wake_at(now);
        }
    }

    /// Tells each leg what has changed for it. A talker is never behind.
    pub(super) fn set_stage(&mut self, cx: &mut Context, stage: Stage) {
        for talker in stage.iter().map(|talkburst| talkburst.talker) {
            self.cursors.retain(|cursor| cursor.leg != talker);
            cx.legs[talker].behind = false;
        }
        // Two streams at once could not be caught up with.
        self.open_until.take_if(|_| stage.len() > 1);
        self.record(cx, || Item::Floor(stage.clone()));
        self.multicast.iter_mut().for_each(|multicast| multicast.set_stage(cx.now, &stage));
        self.live = stage;
        for &key in &self.members {
            let leg = &mut cx.legs[key];
            if !leg.behind {
                let news = follow(key, leg, &self.live);
                leg.announce(news, &self.control, cx.outbox);
            }
        }
    }

    pub(super) fn repeat_idle(&self, cx: &mut Context) {
        for &key in &self.members {
            if !cx.legs[key].behind {
                cx.legs[key].announce(News::State, &self.control, cx.outbox);
            }
        }
    }

    /// The talker hears nothing, so it is passed over.
    pub(super) fn fan_out(&mut self, cx: &mut Context, speech: &Speech) {
        self.record(cx, || Item::Speech(speech.clone()));
        let members = match &mut self.multicast {
            Some(multicast) => multicast.carry(cx, speech, &self.members),
            None => &self.members,
        };
        for &key in members {
            let leg = &mut cx.legs[key];
            if !leg.behind && leg.send_speech(cx.now, speech, cx.outbox) {
                cx.counters.audio_sent += 1;
            }
        }
    }

    /// Forgets what late legs have not heard, because something more urgent follows.
    pub(super) fn drop_backlog(&mut self, cx: &mut Context) {
        for cursor in self.cursors.drain(..) {
            cx.legs[cursor.leg].behind = false;
        }
        self.backlog.discard_before(self.backlog.end());
    }

    pub(super) fn poll_timeout(&self) -> Option<Instant> {
        let multicast = self.multicast.as_ref().map(|multicast| multicast.poll_timeout());
        self.next_due.into_iter().chain(self.open_until).chain(multicast).min()
    }

    pub(super) fn handle_timeout(&mut self, cx: &mut Context) {
        if self.poll_timeout().is_none_or(|due| cx.now < due) {
            return;
        }
        self.multicast.iter_mut().for_each(|multicast| multicast.handle_timeout(cx));
        self.multicast.take_if(|multicast| multicast.is_over());
        self.open_until.take_if(|until| *until <= cx.now);
        self.cursors.retain_mut(|cursor| cursor.advance(cx, &self.backlog, &self.control));
        self.next_due = self.cursors.iter().map(|cursor| cursor.due).min();
        if self.open_until.is_none() {
            let slowest = self.cursors.iter().map(|cursor| cursor.position).min();
            self.backlog.discard_before(slowest.unwrap_or(self.backlog.end()));
        }
    }

    fn record(&mut self, cx: &mut Context, item: impl FnOnce() -> Item) {
        if self.backlog.is_full() {
            self.open_until = None;
            for cursor in std::mem::take(&mut self.cursors) {
                self.go_live(cx, cursor.leg);
                cx.legs[cursor.leg].announce(News::State, &self.control, cx.outbox);
            }
            self.backlog.discard_before(self.backlog.end());
        }
        if self.has_readers() {
            self.backlog.push(item());
        } else {
            self.open_until = None;
            self.backlog.discard_before(self.backlog.end());
        }
    }

    fn go_live(&self, cx: &mut Context, key: LegKey) {
        let mut feeds = std::mem::take(&mut cx.legs[key].feeds);
        // A lasting leg may have heard this stream before, under the same key, so its numbers are never lowered.
        let (is_fresh, codec) = (!cx.legs[key].lasting, cx.legs[key].format.codec);
        let numbering = |talker| {
            cx.legs
                .get(talker)
                .filter(|_| is_fresh)
                .map(|talker| talker.stream.numbering(talker.format.codec != codec))
                .unwrap_or_default()
        };
        feeds.follow(key, cx.legs[key].seat.hears, &self.live, numbering);
        (cx.legs[key].feeds, cx.legs[key].behind) = (feeds, false);
    }

    fn wake_at(&mut self, due: Instant) {
        self.next_due = Some(self.next_due.map_or(due, |next| next.min(due)));
    }
}

impl Cursor {
    /// Sends what is due. Returns false once the leg has caught up.
    fn advance(&mut self, cx: &mut Context, backlog: &Backlog, control: &Control) -> bool {
        let leg = &mut cx.legs[self.leg];
        while self.due <= cx.now {
            self.awaiting_latch = false;
            match backlog.get(self.position) {
                None => {
                    leg.behind = false;
                    return false;
                }
                Some(Item::Floor(stage)) => {
                    let news = follow(self.leg, leg, stage);
                    leg.announce(news, control, cx.outbox);
                }
                Some(Item::Speech(speech)) if speech.payload.codec != leg.format.codec => {}
                Some(Item::Speech(speech)) if speech.payload.silent => {
                    leg.feeds.of(speech.talker).into_iter().for_each(|feed| feed.numbering.skip(speech))
                }
                Some(Item::Speech(speech)) => {
                    leg.feeds.of(speech.talker).into_iter().for_each(|feed| feed.numbering.close_pause(speech));
                    cx.counters.audio_sent += u64::from(leg.send_speech(cx.now, speech, cx.outbox));
                    // Just under 1.25 times real time.
                    let lateness = (cx.now - self.due).saturating_sub(PACING_SLACK);
                    self.due += lateness + speech.payload.duration * 81 / 100;
                }
            }
            self.position += 1;
        }
        true
    }
}

/// A leg that is there when a talkburst starts needs no skew in its numbers.
fn follow(key: LegKey, leg: &mut Leg, stage: &Stage) -> News {
    leg.feeds.follow(key, leg.seat.hears, stage, |_| Numbering::default())
}
