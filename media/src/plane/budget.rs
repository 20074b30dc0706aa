//! Bounds the work that one leg can cause, so that a flood cannot disturb other calls.

use std::time::{Duration, Instant};

/// How far a sender may run ahead of its rate.
const BURST: Duration = Duration::from_secs(2);

/// Each packet is charged for the sends that it can cause, up to a ceiling.
#[derive(Clone, Copy, Debug)]
pub(super) struct Price {
    per_listener: Duration,
    ceiling: Duration,
}

impl Price {
    /// 20,000 sends a second, or 200 packets a second in a call of 100 or more.
    pub(super) const AUDIO: Self = Self { per_listener: Duration::from_micros(50), ceiling: Duration::from_millis(5) };
    /// 200 packets a second.
    pub(super) const DECODING: Self =
        Self { per_listener: Duration::from_millis(5), ceiling: Duration::from_millis(5) };
    /// 10,000 sends a second, or 20 messages a second in a call of 500 or more.
    pub(super) const FLOOR: Self =
        Self { per_listener: Duration::from_micros(100), ceiling: Duration::from_millis(50) };
}

/// The greater is the more spent.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Budget {
    paid_until: Instant,
}

impl Budget {
    pub(super) fn new(now: Instant) -> Self {
        Self { paid_until: now }
    }

    pub(super) fn spend(&mut self, now: Instant, price: Price, listeners: usize) -> bool {
        let affordable = self.paid_until <= now + BURST;
        if affordable {
            self.paid_until = self.paid_until.max(now) + (price.per_listener * listeners as u32).min(price.ceiling);
        }
        affordable
    }
}
