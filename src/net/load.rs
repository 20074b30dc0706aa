//! Measures how busy the media threads are, for overload control.

use std::sync::Arc;
use std::time::{Duration, Instant};

use rustix::time::{ClockId, clock_gettime};

use crate::observe::PlaneMetrics;

/// Longer than a frame, so that a sample holds whole fan-outs.
const SAMPLE: Duration = Duration::from_millis(40);

pub(super) struct LoadMeter {
    sampled_at: Instant,
    cores: u32,
    cpu_time: Duration,
    /// With the busy time that each had then.
    planes: Vec<(Arc<PlaneMetrics>, Duration)>,
}

impl LoadMeter {
    pub(super) fn new(now: Instant, planes: Vec<Arc<PlaneMetrics>>) -> Self {
        let cores = std::thread::available_parallelism().map_or(1, |cores| cores.get() as u32);
        Self {
            sampled_at: now,
            cores,
            cpu_time: cpu_time(),
            planes: planes.into_iter().map(|plane| (plane, Duration::ZERO)).collect(),
        }
    }

    /// The share of the time since the last sample that each was busy, if that is long enough. Where
    /// threads share cores, those run out first, so none counts as less busy than the process is.
    pub(super) fn sample(&mut self, now: Instant) -> Option<Vec<f32>> {
        let elapsed = Some(now - self.sampled_at).filter(|&elapsed| elapsed >= SAMPLE)?;
        self.sampled_at = now;
        let earlier = std::mem::replace(&mut self.cpu_time, cpu_time());
        let least = self.cpu_time.saturating_sub(earlier).div_duration_f32(elapsed * self.cores);
        let share = |(plane, before): &mut (Arc<PlaneMetrics>, Duration)| {
            let earlier = std::mem::replace(before, plane.busy());
            (*before - earlier).div_duration_f32(elapsed).max(least).min(1.0)
        };
        Some(self.planes.iter_mut().map(share).collect())
    }
}

fn cpu_time() -> Duration {
    clock_gettime(ClockId::ProcessCPUTime).try_into().unwrap_or_default()
}
