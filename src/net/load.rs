//! Measures how busy the media threads are, for overload control.

use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::observe::PlaneMetrics;

/// Longer than a frame, so that a sample holds whole fan-outs.
const SAMPLE: Duration = Duration::from_millis(40);

pub(super) struct LoadMeter {
    sampled_at: Instant,
    /// With the busy time that each had then.
    planes: Vec<(Arc<PlaneMetrics>, Duration)>,
}

impl LoadMeter {
    pub(super) fn new(now: Instant, planes: Vec<Arc<PlaneMetrics>>) -> Self {
        Self { sampled_at: now, planes: planes.into_iter().map(|plane| (plane, Duration::ZERO)).collect() }
    }

    /// The share of the time since the last sample that each was busy, if that is long enough.
    pub(super) fn sample(&mut self, now: Instant) -> Option<Vec<f32>> {
        let elapsed = Some(now - self.sampled_at).filter(|&elapsed| elapsed >= SAMPLE)?;
        self.sampled_at = now;
        let share = |(plane, before): &mut (Arc<PlaneMetrics>, Duration)| {
            let earlier = std::mem::replace(before, plane.busy());
            (*before - earlier).div_duration_f32(elapsed).min(1.0)
        };
        Some(self.planes.iter_mut().map(share).collect())
    }
}
