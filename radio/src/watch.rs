//! Finds out within seconds that the server is gone, for a radio that can do without it.

use std::time::{Duration, Instant};

use sip::Method;

use crate::{Event, Note, Shared};

/// After this much silence it asks with OPTIONS, and again each time.
const PROBE: Duration = Duration::from_secs(1);
const LOST: Duration = Duration::from_secs(3);

pub(crate) struct Watch {
    probe_at: Instant,
    /// `None` once it has been reported.
    lost_at: Option<Instant>,
}

impl Watch {
    pub(crate) fn new(now: Instant) -> Self {
        Self { probe_at: now + PROBE, lost_at: Some(now + LOST) }
    }

    /// Returns whether the server had been lost.
    pub(crate) fn on_heard(&mut self, now: Instant) -> bool {
        std::mem::replace(self, Self::new(now)).lost_at.is_none()
    }

    pub(crate) fn handle_timeout(&mut self, cx: &mut Shared) {
        cx.events.extend(self.lost_at.take_if(|at| *at <= cx.now).map(|_| Event::ServerLost));
        if self.probe_at <= cx.now {
            self.probe_at = cx.now + PROBE;
            let probe = cx.dialog_with_service().request(Method::Options);
            cx.agent.withdraw(|note| matches!(note, Note::Probe));
            cx.agent.send(cx.now, cx.flow, probe, Some(Note::Probe));
        }
    }

    pub(crate) fn poll_timeout(&self) -> Instant {
        self.lost_at.map_or(self.probe_at, |at| at.min(self.probe_at))
    }
}
