//! Who refreshes a session, and when it counts as dead (RFC 4028).

use std::time::{Duration, Instant};

use crate::Headers;
use crate::syntax::Params;

/// §4, in seconds.
pub(super) const MIN_INTERVAL: u32 = 90;

#[derive(Clone, Copy, Debug)]
pub(super) struct SessionTimer {
    /// In seconds.
    interval: u32,
    /// The largest Min-SE that the peer has named.
    floor: u32,
    /// `None` until a 2xx has settled it.
    we_refresh: Option<bool>,
    expires: Option<Instant>,
}

impl SessionTimer {
    pub(super) fn new(interval: Duration) -> Self {
        let interval = u32::try_from(interval.as_secs()).unwrap_or(u32::MAX).max(MIN_INTERVAL);
        Self { interval, floor: MIN_INTERVAL, we_refresh: None, expires: None }
    }

    /// §7.1 and §7.4.
    pub(super) fn write_request(&self, headers: &mut Headers) {
        let refresher = self.we_refresh.map_or("", |we| if we { ";refresher=uac" } else { ";refresher=uas" });
        headers.push("Supported", "timer");
        headers.push("Session-Expires", format_args!("{}{refresher}", self.interval));
        if self.floor > MIN_INTERVAL {
            headers.push("Min-SE", self.floor);
        }
    }

    /// Takes a 422 (§7.3). Returns whether a new try would differ.
    pub(super) fn raise(&mut self, response: &Headers) -> bool {
        let before = self.interval;
        self.read_floor(response);
        self.interval > before
    }

    /// Takes a 2xx to our request (§7.2). With a peer that knows no timers, we refresh.
    pub(super) fn on_accepted(&mut self, now: Instant, response: &Headers) -> Instant {
        self.interval = response.seconds("Session-Expires").unwrap_or(self.interval).clamp(MIN_INTERVAL, self.interval);
        self.restart(now, refresher(response) != Some("uas"))
    }

    /// Settles the timer for our 2xx to a request (§9).
    pub(super) fn answer(
        &mut self,
        now: Instant,
        longest: Duration,
        request: &Headers,
        response: &mut Headers,
    ) -> Instant {
        let asked = request.seconds("Session-Expires");
        self.interval = asked.unwrap_or(self.interval).min(Self::new(longest).interval);
        self.read_floor(request);
        let peer_knows_timers = request.lists("Supported", "timer") || request.lists("Require", "timer");
        let we_refresh = match refresher(request) {
            _ if !peer_knows_timers => true,
            Some(named) => named == "uas",
            None => self.we_refresh.unwrap_or(false),
        };
        response.push(
            "Session-Expires",
            format_args!("{};refresher={}", self.interval, if we_refresh { "uas" } else { "uac" }),
        );
        if peer_knows_timers {
            response.push("Require", "timer");
        }
        self.restart(now, we_refresh)
    }

    /// Whether the deadline that came at `now` calls for a refresh, and not for the end.
    pub(super) fn should_refresh(&self, now: Instant) -> bool {
        self.we_refresh == Some(true) && self.expires.is_some_and(|expires| now < expires)
    }

    /// Returns the next deadline (§10).
    fn restart(&mut self, now: Instant, we_refresh: bool) -> Instant {
        let interval = Duration::from_secs(self.interval.into());
        (self.we_refresh, self.expires) = (Some(we_refresh), Some(now + interval));
        now + if we_refresh { interval / 2 } else { interval - (interval / 3).min(Duration::from_secs(32)) }
    }

    fn read_floor(&mut self, headers: &Headers) {
        self.floor = self.floor.max(headers.seconds("Min-SE").unwrap_or(0));
        self.interval = self.interval.max(self.floor);
    }
}

fn refresher(headers: &Headers) -> Option<&'static str> {
    let named = Params::split(headers.get("Session-Expires")?).1.get("refresher")?;
    ["uac", "uas"].into_iter().find(|role| role.eq_ignore_ascii_case(named))
}
