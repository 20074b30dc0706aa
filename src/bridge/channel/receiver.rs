//! From the channel to the group: its carrier or its speech holds the talk key, and what it says waits for the floor.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use media::amr::FRAME_TIME;
use media::voice::Detector;

use super::echo::Trust;
use crate::audio::{SILENCE, Samples};
use crate::config::Keying;
use crate::observe::Dropped;

/// The frames from before speech was detected that are sent too.
const PRE_ROLL: usize = 10;
/// The jitter that is evened out from the start. More of it adds to the delay as it comes.
const HEAD_START: Duration = Duration::from_millis(60);
/// Half a minute of speech can wait for the floor, until half a minute after its end.
const MAX_WAITING: usize = 1500;
const STALE_AFTER: Duration = Duration::from_secs(30);
const ASK_AGAIN: Duration = Duration::from_secs(1);

pub(super) enum Action {
    Press,
    Speak(Box<Samples>),
    Release,
    Drop(Dropped, usize),
    /// A transmission that has asked for the floor is over. This was the time of its last sound.
    Ended {
        at: Instant,
    },
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Setback {
    /// The call has ended. What waits goes into the next.
    Interrupted,
    Refused,
    /// The rest of this transmission is not wanted.
    Silenced,
    /// The same, for outlasting the talk limit.
    Stuck,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Key {
    Up,
    Asking { since: Instant },
    Talking { from: Instant },
    Interrupted { until: Instant },
    Refused { until: Instant },
    Barred { is_stuck: bool },
}

pub(super) struct Receiver {
    hang_time: Duration,
    /// Without one, all sound is a carrier.
    detector: Option<Detector>,
    key: Key,
    /// Somebody transmits on the channel.
    is_open: bool,
    active_at: Option<Instant>,
    recent: VecDeque<Samples>,
    waiting: VecDeque<Samples>,
    actions: VecDeque<Action>,
}

impl Receiver {
    pub(super) fn new(keying: Keying) -> Self {
        Self {
            hang_time: keying.hang_time,
            detector: keying.by_voice.then(Detector::default),
            key: Key::Up,
            is_open: false,
            active_at: None,
            recent: VecDeque::new(),
            waiting: VecDeque::new(),
            actions: VecDeque::new(),
        }
    }

    pub(super) fn is_stuck(&self) -> bool {
        self.key == Key::Barred { is_stuck: true }
    }

    pub(super) fn hear(&mut self, now: Instant, sound: Samples, trust: Trust) {
        let is_active = self.detector.as_mut().is_none_or(|detector| detector.hear(&sound, FRAME_TIME));
        if is_active {
            (self.is_open, self.active_at) = (true, Some(now));
        }
        match self.key {
            _ if trust == Trust::None => {
                self.recent.clear();
                self.actions.extend(is_active.then_some(Action::Drop(Dropped::Echo, 1)));
            }
            Key::Barred { .. } => self.actions.push_back(Action::Drop(Dropped::NoFloor, 1)),
            _ if !self.is_open => {
                self.recent.drain(..self.recent.len().saturating_sub(PRE_ROLL - 1));
                self.recent.push_back(sound);
            }
            _ if self.waiting.len() >= MAX_WAITING => self.actions.push_back(Action::Drop(Dropped::NoFloor, 1)),
            _ => self.waiting.extend(self.recent.drain(..).chain([sound])),
        }
        if is_active && trust == Trust::Full && self.key == Key::Up {
            self.press(now);
        }
    }

    /// The transmission on the channel is over.
    pub(super) fn close(&mut self) {
        if !std::mem::take(&mut self.is_open) {
            return;
        }
        match self.key {
            Key::Up => self.discard(Dropped::Echo),
            Key::Refused { .. } | Key::Barred { .. } => self.give_up(Key::Up),
            Key::Asking { .. } | Key::Talking { .. } | Key::Interrupted { .. } => {
                self.actions.extend(self.active_at.map(|at| Action::Ended { at }))
            }
        }
    }

    pub(super) fn on_granted(&mut self) {
        if let Key::Asking { since } = self.key {
            self.key = Key::Talking { from: since + HEAD_START };
        }
    }

    pub(super) fn set_back(&mut self, now: Instant, setback: Setback) {
        match setback {
            Setback::Interrupted => {
                self.actions.push_back(Action::Release);
                self.key = Key::Interrupted { until: now + HEAD_START };
            }
            _ if !self.is_open => self.give_up(Key::Up),
            Setback::Refused => self.give_up(Key::Refused { until: now + ASK_AGAIN }),
            Setback::Silenced | Setback::Stuck => self.give_up(Key::Barred { is_stuck: setback == Setback::Stuck }),
        }
    }

    /// Every 20 ms.
    pub(super) fn tick(&mut self, now: Instant, trust: Trust) {
        let quiet_for = self.active_at.map_or(Duration::MAX, |at| now.saturating_duration_since(at));
        if quiet_for > self.hang_time {
            self.close();
        }
        let is_deaf = trust == Trust::None;
        match self.key {
            Key::Up if is_deaf => self.discard(Dropped::Echo),
            Key::Up | Key::Barred { .. } => {}
            Key::Talking { from } if now < from => {}
            Key::Talking { .. } => match self.waiting.pop_front().or((self.is_open && !is_deaf).then_some(SILENCE)) {
                Some(sound) => self.actions.push_back(Action::Speak(sound.into())),
                None => self.give_up(Key::Up),
            },
            _ if is_deaf || quiet_for > STALE_AFTER => self.give_up(Key::Up),
            Key::Interrupted { until } | Key::Refused { until } if until <= now => self.press(now),
            Key::Asking { .. } | Key::Interrupted { .. } | Key::Refused { .. } => {}
        }
    }

    pub(super) fn poll_action(&mut self) -> Option<Action> {
        self.actions.pop_front()
    }

    fn press(&mut self, now: Instant) {
        self.key = Key::Asking { since: now };
        self.actions.push_back(Action::Press);
    }

    fn give_up(&mut self, key: Key) {
        self.key = key;
        self.actions.push_back(Action::Release);
        self.discard(Dropped::NoFloor);
    }

    fn discard(&mut self, reason: Dropped) {
        let frames = std::mem::take(&mut self.waiting).len();
        self.actions.extend((frames > 0).then_some(Action::Drop(reason, frames)));
    }
}
