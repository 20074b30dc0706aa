//! Hearing one call by multicast, for as long as that works (TS 24.380 §10.3).

use std::collections::VecDeque;
use std::net::SocketAddrV4;
use std::time::{Duration, Instant};

use floor::multicast::{StreamKey, Tmgi};
use media::srtp::SharedReceiver;

/// The server sends five packets in this time, even in a pause.
const SILENCE: Duration = Duration::from_millis(500);
const MAX_LOSS: f32 = 0.2;
/// Without a key, it stays for this long after the latest Map Group To Bearer.
const MAP_LIFETIME: Duration = Duration::from_secs(3);
/// The wait before the bearer is tried again. It doubles with each failure.
const FIRST_PAUSE: Duration = Duration::from_secs(2);
const LONGEST_PAUSE: Duration = Duration::from_secs(64);
const REPORT_AGAIN: Duration = Duration::from_secs(1);
/// More than the server sends again after a fallback.
const REMEMBERED: usize = 128;

pub(crate) struct Reception {
    pub tmgi: Tmgi,
    tuning: Option<Tuning>,
    /// The server may take this radio to be listening.
    is_reported: bool,
    /// `None` while a report is under way: one at a time, so that none overtakes another.
    may_report_at: Option<Instant>,
    may_tune_at: Instant,
    pause: Duration,
    /// As the user was last told.
    is_shown: bool,
    /// The SSRC and number of the latest packets, which can come both ways.
    played: VecDeque<(u32, u16)>,
}

struct Tuning {
    address: SocketAddrV4,
    /// The newest first. The one before is for packets that are still on their way.
    keys: Vec<SharedReceiver>,
    is_bare: bool,
    /// The server waits to hear that the newest key works.
    owes_word: bool,
    has_heard: bool,
    until: Instant,
}

/// What a datagram of the subchannel brings.
#[derive(Default)]
pub(crate) struct Arrival<'a> {
    pub speech: Option<&'a mut [u8]>,
    /// The server is to be told that this key works.
    pub key_id: Option<u32>,
}

impl Reception {
    pub(crate) fn new(now: Instant, tmgi: Tmgi) -> Self {
        Self {
            tmgi,
            tuning: None,
            is_reported: false,
            may_report_at: Some(now),
            may_tune_at: now,
            pause: FIRST_PAUSE,
            is_shown: false,
            played: VecDeque::new(),
        }
    }

    pub(crate) fn address(&self) -> Option<SocketAddrV4> {
        self.tuning.as_ref().map(|tuning| tuning.address)
    }

    /// Nothing proves who sent a Map or an Unmap. So neither can do more than keep a radio on unicast.
    pub(crate) fn map(&mut self, now: Instant, tmgi: Tmgi, address: SocketAddrV4) {
        let until = now + MAP_LIFETIME;
        match &mut self.tuning {
            Some(tuning) if tuning.keys.is_empty() && tuning.address == address => tuning.until = until,
            None if self.may_tune_at <= now && !self.is_reported && self.may_report_at.is_some() => {
                let keys = Vec::new();
                self.tuning = Some(Tuning { address, keys, is_bare: false, owes_word: false, has_heard: false, until });
                self.tmgi = tmgi;
            }
            _ => {}
        }
    }

    pub(crate) fn unmap(&mut self, now: Instant) {
        if self.tuning.take().is_some() {
            self.may_tune_at = now + FIRST_PAUSE;
        }
    }

    fn fall_back(&mut self, now: Instant) {
        if self.tuning.take().is_some() {
            (self.may_tune_at, self.pause) = (now + self.pause, LONGEST_PAUSE.min(self.pause * 2));
        }
    }

    pub(crate) fn take_key(&mut self, now: Instant, key: &StreamKey) {
        let Some(tuning) = &mut self.tuning else { return };
        if tuning.keys.iter().all(|known| known.id() != key.id) {
            tuning.keys.truncate(1);
            tuning.keys.insert(0, SharedReceiver::new(key));
            (tuning.is_bare, tuning.until) = (key.is_bare, now + SILENCE);
        }
        tuning.owes_word = true;
    }

    pub(crate) fn open<'a>(&mut self, now: Instant, packet: &'a mut [u8]) -> Arrival<'a> {
        let Some(tuning) = &mut self.tuning else { return Arrival::default() };
        let Some(place) = tuning.keys.iter().position(|key| media::rtp::sender(packet) == Some(key.id())) else {
            return Arrival { speech: tuning.is_bare.then_some(packet), key_id: None };
        };
        let key = &mut tuning.keys[place];
        let Ok(inner) = key.open(packet) else { return Arrival::default() };
        (tuning.until, tuning.has_heard) = (now + SILENCE, true);
        let key_id = (place == 0 && std::mem::take(&mut tuning.owes_word)).then(|| key.id());
        if key.loss() > MAX_LOSS {
            self.fall_back(now);
        }
        Arrival { speech: Some(inner).filter(|inner| !inner.is_empty()), key_id }
    }

    /// Whether a packet has yet to be played.
    pub(crate) fn is_new(&mut self, ssrc: u32, sequence: u16) -> bool {
        let is_new = !self.played.contains(&(ssrc, sequence));
        if is_new {
            self.played.truncate(REMEMBERED - 1);
            self.played.push_front((ssrc, sequence));
        }
        is_new
    }

    pub(crate) fn poll_timeout(&self) -> Option<Instant> {
        let report = self.may_report_at.filter(|_| self.tuning.is_some() != self.is_reported);
        self.tuning.as_ref().map(|tuning| tuning.until).into_iter().chain(report).min()
    }

    pub(crate) fn handle_timeout(&mut self, now: Instant) {
        if self.tuning.as_ref().is_some_and(|tuning| tuning.until <= now) {
            self.fall_back(now);
        }
    }

    /// The listening status that is to be sent now.
    pub(crate) fn poll_report(&mut self, now: Instant) -> Option<bool> {
        let is_listening = self.tuning.is_some();
        self.may_report_at.take_if(|at| *at <= now && is_listening != self.is_reported).map(|_| is_listening)
    }

    pub(crate) fn on_reported(&mut self, now: Instant, was_listening: bool, is_accepted: bool) {
        self.is_reported = was_listening || !is_accepted;
        self.may_report_at = Some(if is_accepted || was_listening { now } else { now + REPORT_AGAIN });
        if !is_accepted {
            self.fall_back(now);
        }
    }

    /// Whether the call now comes by multicast, if that has changed.
    pub(crate) fn poll_change(&mut self) -> Option<bool> {
        let is_active = self.tuning.as_ref().is_some_and(|tuning| tuning.has_heard);
        (std::mem::replace(&mut self.is_shown, is_active) != is_active).then_some(is_active)
    }
}
