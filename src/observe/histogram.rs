//! Times, counted in fixed buckets without a lock.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

/// In microseconds. The limits of TS 22.179 §6.16 are among them.
const BOUNDS: [u64; 15] =
    [100, 250, 500, 1000, 2500, 5000, 10_000, 20_000, 50_000, 100_000, 200_000, 300_000, 400_000, 1_000_000, 3_000_000];

#[derive(Default)]
pub(crate) struct Histogram {
    /// The last is for all that are longer.
    buckets: [AtomicU64; BOUNDS.len() + 1],
    microseconds: AtomicU64,
}

impl Histogram {
    pub(crate) fn add(&self, time: Duration) {
        let microseconds = time.as_micros() as u64;
        self.buckets[BOUNDS.partition_point(|&bound| bound < microseconds)].fetch_add(1, Relaxed);
        self.microseconds.fetch_add(microseconds, Relaxed);
    }

    /// Prometheus's samples for the sum of several, each as the end of its name and its value.
    pub(super) fn samples(parts: &[&Self]) -> Vec<(String, f64)> {
        let sum =
            |cell: &dyn Fn(&Self) -> &AtomicU64| parts.iter().map(|part| cell(part).load(Relaxed)).sum::<u64>() as f64;
        let bounds = BOUNDS.iter().map(|&bound| (bound as f64 / 1e6).to_string()).chain(["+Inf".into()]);
        let (mut samples, mut count) = (Vec::new(), 0.0);
        for (place, bound) in bounds.enumerate() {
            count += sum(&|part| &part.buckets[place]);
            samples.push((format!("_bucket{{le=\"{bound}\"}}"), count));
        }
        samples.extend([("_sum".into(), sum(&|part| &part.microseconds) / 1e6), ("_count".into(), count)]);
        samples
    }
}
