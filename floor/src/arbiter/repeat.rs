//! A timer with its counter, such as T7 with C7.

use std::time::{Duration, Instant};

#[derive(Clone, Copy, Debug)]
pub(super) struct Repeat {
    next: Instant,
    interval: Duration,
    left: u8,
}

impl Repeat {
    /// Starts after the first of `sends` has gone out.
    pub(super) fn start(now: Instant, interval: Duration, sends: u8) -> Self {
        Self { next: now + interval, interval, left: sends.saturating_sub(1) }
    }

    pub(super) fn stop(&mut self) {
        self.left = 0;
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        (self.left > 0).then_some(self.next)
    }

    /// Whether to send again now.
    pub(super) fn fire(&mut self, now: Instant) -> bool {
        let due = self.deadline().is_some_and(|deadline| deadline <= now);
        if due {
            self.left -= 1;
            self.next = now + self.interval;
        }
        due
    }
}
