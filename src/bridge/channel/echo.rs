//! Keeps a far end's echo, squelch tail or courtesy tone from taking the floor, where two channels would answer each other for ever.

use std::time::{Duration, Instant};

use super::Signal;
use super::syllables::Syllables;
use crate::audio::Samples;
use crate::config::Keying;

/// A machine's answer ends at the same time after each transmission, and a person's does not.
const ALIKE: Duration = Duration::from_millis(120);
const ALIKE_ANSWERS: u8 = 4;
const LONGEST_TAIL: Duration = Duration::from_secs(5);
/// It is short, since a guard that was raised by chance delays people's replies and drops the briefest.
const RAISED_FOR: Duration = Duration::from_secs(60);

/// What to make of sound from the far end.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Trust {
    /// It may be our own transmission.
    None,
    /// It is kept, and counts if it goes on.
    Later,
    Full,
}

pub(super) struct EchoGuard {
    keying: Keying,
    is_keyed: bool,
    unkeyed_at: Option<Instant>,
    /// The latest transmission has had no answer yet.
    is_unanswered: bool,
    /// How long after a transmission its answer ended, and how many in a row were like that.
    tail: (Duration, u8),
    /// A longer guard, and when it lapses.
    raised: Option<(Duration, Instant)>,
    /// Transmissions in a row that had an answer within `LONGEST_TAIL`, of whatever length.
    answered: u8,
    /// Until then, only speech counts as an answer.
    wary_until: Option<Instant>,
    /// Since the latest transmission.
    syllables: Syllables,
}

impl EchoGuard {
    pub(super) fn new(keying: Keying) -> Self {
        Self {
            keying,
            is_keyed: false,
            unkeyed_at: None,
            is_unanswered: false,
            tail: (Duration::ZERO, 0),
            raised: None,
            answered: 0,
            wary_until: None,
            syllables: Syllables::default(),
        }
    }

    pub(super) fn is_half_duplex(&self, now: Instant) -> bool {
        !self.keying.full_duplex || self.raised(now).is_some()
    }

    pub(super) fn trust(&self, now: Instant) -> Trust {
        let guard = self.raised(now).unwrap_or_default().max(self.keying.echo_guard);
        let is_wary = self.wary_until.is_some_and(|until| now < until) && !self.syllables.are_heard();
        let guard = if is_wary { guard.max(LONGEST_TAIL) } else { guard };
        match self.is_keyed {
            true if self.is_half_duplex(now) => Trust::None,
            true if is_wary => Trust::Later,
            false if self.unkeyed_at.is_some_and(|at| now < at + guard) => Trust::Later,
            _ => Trust::Full,
        }
    }

    pub(super) fn on_heard(&mut self, sound: &Samples) {
        self.syllables.hear(sound);
    }

    pub(super) fn on_sent(&mut self, now: Instant, signal: &Signal) {
        let was_keyed = std::mem::replace(&mut self.is_keyed, *signal != Signal::Unkey);
        if !was_keyed && std::mem::replace(&mut self.is_unanswered, true) {
            self.answered = 0;
        }
        if !was_keyed || self.is_half_duplex(now) {
            self.syllables = Syllables::default();
        }
        self.unkeyed_at = (!self.is_keyed).then_some(now);
    }

    /// What has asked for the floor has ended. Returns the guard, if that raises it.
    pub(super) fn on_answer(&mut self, now: Instant, ended: Instant) -> Option<Duration> {
        if self.trust(now) == Trust::None || !std::mem::take(&mut self.is_unanswered) {
            return None;
        }
        let (tail, (last, count)) = (ended.saturating_duration_since(self.unkeyed_at.unwrap_or(ended)), self.tail);
        self.tail = (tail, if tail <= LONGEST_TAIL && tail.abs_diff(last) <= ALIKE { count + 1 } else { 1 });
        self.answered = if tail <= LONGEST_TAIL { self.answered.saturating_add(1) } else { 0 };
        if self.answered >= ALIKE_ANSWERS {
            self.wary_until = Some(now + RAISED_FOR);
        }
        if self.tail.1 < ALIKE_ANSWERS {
            return None;
        }
        let guard = (tail + 2 * ALIKE).max(self.raised(now).unwrap_or_default());
        (self.tail.1, self.raised) = (0, Some((guard, now + RAISED_FOR)));
        Some(guard)
    }

    fn raised(&self, now: Instant) -> Option<Duration> {
        self.raised.filter(|&(_, until)| now < until).map(|(guard, _)| guard)
    }
}
