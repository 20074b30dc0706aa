//! Whether the server can take on more. Ordinary calls are refused first, then sign-ins, and urgent calls never.

use std::time::{Duration, Instant};

use crate::PlaneIndex;

/// The cause in a refusal's Warning.
pub const OVERLOADED: &str = "the server is overloaded";
/// The wait of a SIP message at which new calls are refused, and new sign-ins.
const BACKLOG_FOR_CALLS: Duration = Duration::from_millis(150);
const BACKLOG_FOR_SIGN_INS: Duration = Duration::from_millis(300);
/// The time constant of a thread's load.
const MEMORY: Duration = Duration::from_millis(500);
/// The share of a thread that a listener is taken to need, until that shows in the measurements.
const LEG_SHARE: f32 = 50.0 * 7e-6;
/// A larger call is spread over the threads.
const MOST_LEGS: usize = 256;

/// It knows nothing, and so refuses nothing, unless the driver tells it.
#[derive(Debug, Default)]
pub(crate) struct Overload {
    pub backlog: Duration,
    /// The share of its time that each media thread is busy, or is about to be.
    planes: Vec<f32>,
    measured_at: Option<Instant>,
}

impl Overload {
    pub(crate) fn measure(&mut self, now: Instant, busy: &[f32]) {
        let elapsed = self.measured_at.replace(now).map_or(Duration::ZERO, |then| now - then);
        let kept = (-elapsed.div_duration_f32(MEMORY)).exp();
        self.planes.resize(busy.len(), 0.0);
        self.planes.iter_mut().zip(busy).for_each(|(load, busy)| *load = *load * kept + busy * (1.0 - kept));
    }

    /// So that a rush of calls cannot all get in before the first of them is measured.
    pub(crate) fn expect(&mut self, plane: PlaneIndex, legs: usize) {
        self.planes.get_mut(plane.0).into_iter().for_each(|load| *load += legs.min(MOST_LEGS) as f32 * LEG_SHARE);
    }

    pub(crate) fn is_full(&self, plane: PlaneIndex, max_percent: u8) -> bool {
        max_percent < 100 && self.planes.get(plane.0).is_some_and(|load| load * 100.0 > max_percent.into())
    }

    pub(crate) fn refuses_calls(&self, plane: PlaneIndex, max_percent: u8) -> bool {
        self.backlog > BACKLOG_FOR_CALLS || self.is_full(plane, max_percent)
    }

    pub(crate) fn refuses_sign_ins(&self) -> bool {
        self.backlog > BACKLOG_FOR_SIGN_INS
    }
}
