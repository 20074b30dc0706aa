//! One stream in place of many. A leg goes without unicast only while it is known to get that stream.

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use super::audience::{Feeds, Stage};
use super::leg::LegKey;
use super::numbering::Numbering;
use super::speech::Speech;
use super::subchannel::{Mapping, Outlet};
use super::{Context, Hears};
use crate::Format;
use crate::rtp::Header;
use crate::srtp::SharedSender;

/// The stream is never silent for longer, so that a radio can tell a pause from a dead bearer.
const BEAT: Duration = Duration::from_millis(100);
/// However fast members leave, new keys go out no closer together.
const KEY_PAUSE: Duration = Duration::from_millis(100);
const KEY_REPEAT: Duration = Duration::from_millis(500);
/// The frames that are kept for a radio that falls back: enough for it to notice, and to say so.
const KEPT_FRAMES: usize = 64;
/// One frame in so many goes by unicast, so that each leg's own SRTP keeps up with its rollover counter.
const UNICAST_EVERY: u64 = 8192;

/// A leg that listens to a bearer, or has the key from when it did.
#[derive(Debug, Default)]
struct Listener {
    bearer: Option<usize>,
    /// It has been sent the present key.
    has_key: bool,
    /// From this shared frame on, it has had no unicast.
    since: Option<u64>,
}

#[derive(Debug)]
pub(super) struct Multicast {
    /// The room's.
    ssrc: u32,
    /// The call is encrypted end to end.
    is_sealed: bool,
    outlets: Vec<Outlet>,
    stream: SharedSender,
    feeds: Feeds,
    listeners: BTreeMap<LegKey, Listener>,
    audience: Audience,
    /// The latest shared frames of those who talk now, and the count of all.
    kept: VecDeque<Speech>,
    frames: u64,
    beat_at: Instant,
    /// When listeners that lack the stream are next sent its key, and when they last were.
    offer_at: Option<Instant>,
    offered_at: Instant,
    /// Reused for each packet.
    packet: Vec<u8>,
}

/// Worked out after a change, so that a frame costs nothing for each listener.
#[derive(Debug, Default)]
struct Audience {
    is_current: bool,
    has_listeners: bool,
    /// The members that need unicast.
    direct: Vec<LegKey>,
    /// The talkers that some listener is not to hear, under dual floor.
    withheld: Vec<LegKey>,
}

impl Multicast {
    pub(super) fn new(now: Instant, ssrc: u32, is_sealed: bool, first: &Mapping, stage: &Stage) -> Self {
        let mut multicast = Self {
            ssrc,
            is_sealed,
            outlets: Vec::new(),
            stream: SharedSender::new(first.seed.clone(), first.is_bare && is_sealed),
            feeds: Feeds::default(),
            listeners: BTreeMap::new(),
            audience: Audience::default(),
            kept: VecDeque::new(),
            frames: 0,
            beat_at: now,
            offer_at: None,
            offered_at: now,
            packet: Vec::new(),
        };
        multicast.set_stage(now, stage);
        multicast
    }

    pub(super) fn map(&mut self, now: Instant, mapping: Mapping) {
        self.outlets.retain(|outlet| outlet.mapping.bearer != mapping.bearer);
        self.outlets.push(Outlet::new(now, mapping));
    }

    pub(super) fn unmap(&mut self, cx: &mut Context, bearer: usize) {
        self.outlets.iter_mut().filter(|it| it.mapping.bearer == bearer).for_each(|outlet| outlet.unmap(cx.now));
        for listener in self.listeners.values_mut().filter(|listener| listener.bearer == Some(bearer)) {
            listener.bearer = None;
            listener.resume_unicast(cx);
        }
        self.audience.is_current = false;
    }

    pub(super) fn close(&mut self, cx: &mut Context) {
        for bearer in Vec::from_iter(self.outlets.iter().map(|outlet| outlet.mapping.bearer)) {
            self.unmap(cx, bearer);
        }
        self.handle_timeout(cx);
    }

    /// The last Unmap has gone.
    pub(super) fn is_over(&self) -> bool {
        self.outlets.is_empty()
    }

    /// A listening report. One that falls back is sent what it may have missed.
    pub(super) fn listen(&mut self, cx: &mut Context, key: LegKey, bearer: Option<usize>) {
        let bearer = bearer.filter(|&bearer| self.mapped().any(|outlet| outlet.mapping.bearer == bearer));
        let listener = self.listeners.entry(key).or_default();
        if std::mem::replace(&mut listener.bearer, bearer) == bearer {
            return;
        }
        if let Some(since) = listener.resume_unicast(cx) {
            cx.counters.multicast_fallbacks += 1;
            for speech in self.kept.range(self.kept.len().saturating_sub((self.frames - since) as usize)..) {
                cx.counters.audio_sent += u64::from(cx.legs[key].send_speech(cx.now, speech, cx.outbox));
            }
        }
        self.audience.is_current = false;
        if listener.offer(cx, key, &self.stream, self.frames) {
            self.offer_at.get_or_insert(cx.now + KEY_REPEAT);
        }
    }

    pub(super) fn on_heard(&mut self, cx: &mut Context, key: LegKey, id: u32) {
        let is_waiting = |it: &&mut Listener| it.has_key && it.bearer.is_some() && it.since.is_none();
        if let Some(listener) = self.listeners.get_mut(&key).filter(is_waiting).filter(|_| id == self.stream.key().id) {
            listener.end_unicast(cx, self.frames);
            self.audience.is_current = false;
        }
    }

    pub(super) fn on_joined(&mut self) {
        self.audience.is_current = false;
    }

    /// Whoever leaves cannot open the next packet. The others have unicast until they show that they can.
    pub(super) fn on_left(&mut self, cx: &mut Context, key: LegKey) {
        self.audience.is_current = false;
        let Some(mut gone) = self.listeners.remove(&key) else { return };
        gone.resume_unicast(cx);
        if gone.has_key {
            self.stream.change_key();
            for listener in self.listeners.values_mut().filter(|listener| listener.has_key) {
                listener.has_key = false;
                listener.resume_unicast(cx);
            }
            self.offer_at = Some(cx.now.max(self.offered_at + KEY_PAUSE));
        }
    }

    pub(super) fn set_stage(&mut self, now: Instant, stage: &Stage) {
        self.feeds.follow(LegKey::default(), Hears::Both, stage, |_| Numbering::default());
        self.kept.clear();
        self.audience.is_current = false;
        // A leg that has caught up is in step from the next talkburst on.
        self.offer_at = self.offer_at.map(|at| at.min(now.max(self.offered_at + KEY_PAUSE)));
    }

    /// Sends a frame on the bearers if it can, and returns the members that are still to be sent it.
    pub(super) fn carry<'a>(&'a mut self, cx: &mut Context, speech: &Speech, members: &'a [LegKey]) -> &'a [LegKey] {
        self.count_audience(cx, members);
        let payload = if self.is_sealed { &speech.sealed[..] } else { speech.payload.bytes_for(&Format::MULTICAST) };
        if payload.is_empty() {
            return &self.audience.direct;
        }
        let Some(header) = self.number(speech) else { return members };
        if !self.audience.has_listeners
            || self.audience.withheld.contains(&speech.talker)
            || speech.index.is_multiple_of(UNICAST_EVERY)
        {
            return members;
        }
        self.packet.clear();
        if self.stream.key().is_bare {
            self.packet.extend_from_slice(payload);
        } else {
            self.stream.seal(&mut self.packet, |out| {
                if !self.is_sealed {
                    header.write(out);
                }
                out.extend_from_slice(payload);
            });
            self.beat_at = cx.now + BEAT;
        }
        let sent = self.send_packet(cx);
        cx.counters.audio_sent += sent;
        cx.counters.multicast_sent += sent;
        if self.kept.len() == KEPT_FRAMES {
            self.kept.pop_front();
        }
        self.kept.push_back(speech.clone());
        self.frames += 1;
        &self.audience.direct
    }

    pub(super) fn poll_timeout(&self) -> Instant {
        self.outlets.iter().map(|outlet| outlet.due).chain(self.offer_at).fold(self.beat_at, Instant::min)
    }

    pub(super) fn handle_timeout(&mut self, cx: &mut Context) {
        self.outlets.retain_mut(|outlet| outlet.repeat(cx.now, self.ssrc, cx.outbox));
        if self.offer_at.is_some_and(|at| at <= cx.now) {
            let mut is_waiting = false;
            for (&key, listener) in &mut self.listeners {
                is_waiting |= listener.offer(cx, key, &self.stream, self.frames);
            }
            (self.offer_at, self.offered_at) = (is_waiting.then_some(cx.now + KEY_REPEAT), cx.now);
            self.audience.is_current = false;
        }
        if self.beat_at <= cx.now {
            self.beat_at = cx.now + BEAT;
            self.packet.clear();
            self.stream.seal(&mut self.packet, |_| ());
            self.send_packet(cx);
        }
    }

    fn mapped(&self) -> impl Iterator<Item = &Outlet> {
        self.outlets.iter().filter(|outlet| outlet.is_mapped())
    }

    /// Returns on how many bearers.
    fn send_packet(&self, cx: &mut Context) -> u64 {
        self.mapped().for_each(|outlet| outlet.send_audio(&self.packet, cx.outbox));
        self.mapped().count() as u64
    }

    /// As for a leg that is in step.
    fn number(&mut self, speech: &Speech) -> Option<Header> {
        let (feed, Format { codec, send_type: payload_type, .. }) = (self.feeds.of(speech.talker)?, Format::MULTICAST);
        let (index, timestamp, marker) = feed.numbering.number(speech, codec)?;
        Some(Header { marker, payload_type, sequence: index as u16, timestamp, ssrc: feed.talkburst.ssrc })
    }

    fn count_audience(&mut self, cx: &Context, members: &[LegKey]) {
        let Audience { is_current, has_listeners, direct, withheld } = &mut self.audience;
        if std::mem::replace(is_current, true) {
            return;
        }
        *has_listeners = self.listeners.values().any(|listener| listener.bearer.is_some());
        direct.clear();
        direct.extend(members.iter().filter(|key| self.listeners.get(key).is_none_or(|it| it.since.is_none())));
        withheld.clear();
        withheld.extend(self.listeners.keys().flat_map(|&key| cx.legs[key].feeds.unheard()));
        withheld.sort_unstable();
        withheld.dedup();
    }
}

impl Listener {
    /// Only a leg that hears the call live, and under the stream's own numbers, can switch unnoticed.
    /// Returns whether it is to be offered the stream again.
    fn offer(&mut self, cx: &mut Context, key: LegKey, stream: &SharedSender, frames: u64) -> bool {
        let leg = &mut cx.legs[key];
        if self.bearer.is_none() || self.since.is_some() {
            false
        } else if leg.behind || !leg.feeds.is_in_step() {
            true
        } else if leg.send_stream_key(stream.key(), cx.outbox) {
            self.has_key = true;
            true
        } else {
            if stream.key().is_bare {
                self.end_unicast(cx, frames);
            }
            false
        }
    }

    fn end_unicast(&mut self, cx: &mut Context, frames: u64) {
        self.since = Some(frames);
        cx.counters.multicast_listeners += 1;
    }

    /// Returns the first frame that it was not sent.
    fn resume_unicast(&mut self, cx: &mut Context) -> Option<u64> {
        self.since.take().inspect(|_| cx.counters.multicast_listeners -= 1)
    }
}
