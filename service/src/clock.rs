//! The time of day, as the driver last told it.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use jiff::ZonedDateTime;

use crate::fleet::{Fleet, Hours};

pub(crate) struct Clock {
    origin: (Instant, ZonedDateTime),
    next_minute: Instant,
    /// All that the fleet has.
    hours: BTreeSet<Hours>,
}

impl Clock {
    pub(crate) fn new(now: Instant, fleet: &Fleet) -> Self {
        let hours =
            fleet.users.values().map(|user| user.hours).chain(fleet.groups.fixed.values().map(|group| group.hours));
        Self { origin: (now, ZonedDateTime::default()), next_minute: now, hours: hours.flatten().collect() }
    }

    pub(crate) fn follow(&mut self, now: Instant, fleet: &Fleet) {
        *self = Self { origin: self.origin.clone(), ..Self::new(now, fleet) };
    }

    pub(crate) fn set(&mut self, now: Instant, time: ZonedDateTime) {
        (self.origin, self.next_minute) = ((now, time), now);
    }

    /// In UTC, as an `xs:dateTime`.
    pub(crate) fn stamp(&self, now: Instant) -> String {
        format!("{:.0}", self.time(now).timestamp())
    }

    /// Since 1970.
    pub(crate) fn milliseconds(&self, then: Instant) -> i64 {
        self.time(then).timestamp().as_millisecond() - self.origin.0.saturating_duration_since(then).as_millis() as i64
    }

    /// The other way round. `None` for a time that has passed.
    pub(crate) fn future(&self, now: Instant, time: i64) -> Option<Instant> {
        let left = u64::try_from(time.checked_sub(self.milliseconds(now))?).ok().filter(|&left| left > 0)?;
        now.checked_add(Duration::from_millis(left))
    }

    /// Keeps `minute` of the day current. Returns whether anybody's hours have begun or ended.
    pub(crate) fn advance(&mut self, now: Instant, minute: &mut u16) -> bool {
        if self.poll_timeout().is_none_or(|due| now < due) {
            return false;
        }
        let time = self.time(now);
        self.next_minute = now + Duration::from_secs(60 - time.second() as u64);
        let before = std::mem::replace(minute, time.hour() as u16 * 60 + time.minute() as u16);
        before != *minute && self.hours.iter().any(|hours| hours.contain(before) != hours.contain(*minute))
    }

    pub(crate) fn poll_timeout(&self) -> Option<Instant> {
        (!self.hours.is_empty()).then_some(self.next_minute)
    }

    fn time(&self, now: Instant) -> ZonedDateTime {
        self.origin.1.saturating_add(now - self.origin.0)
    }
}
