//! What the radios have sent, heard and waited for.

use std::collections::BTreeMap;
use std::time::Duration;

use serde_json::{Map, Value, json};

/// Each doubling has so many buckets, which makes a percentile at most 0.4% too high.
const STEP_BITS: u32 = 8;

/// In constant space, however long a run is.
#[derive(Default)]
pub(super) struct Histogram {
    buckets: Vec<u64>,
    count: u64,
    max: Duration,
}

impl Histogram {
    pub(super) fn add(&mut self, time: Duration) {
        let micros = time.as_micros() as usize;
        let shift = (micros | 1).ilog2().saturating_sub(STEP_BITS);
        let bucket = ((shift as usize) << STEP_BITS) + (micros >> shift);
        self.buckets.resize(self.buckets.len().max(bucket + 1), 0);
        self.buckets[bucket] += 1;
        (self.count, self.max) = (self.count + 1, self.max.max(time));
    }

    /// No less than this share of the times are at most what it returns.
    pub(super) fn percentile(&self, share: f64) -> Duration {
        let (wanted, mut seen) = ((self.count as f64 * share).ceil() as u64, 0);
        let bucket = self.buckets.iter().take_while(|&&count| {
            seen += count;
            seen < wanted
        });
        let next = bucket.count() + 1;
        let shift = (next >> STEP_BITS).saturating_sub(1);
        Duration::from_micros(((next - (shift << STEP_BITS)) as u64) << shift).min(self.max)
    }

    pub(super) fn json(&self) -> Value {
        let [p50, p95, p99, max] = [0.5, 0.95, 0.99, 1.0].map(|share| self.percentile(share).as_micros() as f64 / 1e3);
        json!({ "count": self.count, "p50": p50, "p95": p95, "p99": p99, "max": max })
    }
}

#[derive(Clone, Copy)]
pub(super) enum Wait {
    Grant,
    GroupSetUp,
    PrivateSetUp,
    EmergencySetUp,
    Speech,
    LastListener,
    CatchingUp,
    LateEntry,
    FirstFrame,
    SignIn,
    Gathering,
}

const NAMES: [&str; 11] = [
    "kpi1_press_to_grant",
    "kpi2_group_call",
    "kpi2_private_call",
    "kpi2_emergency_call",
    "kpi3_talker_to_listener",
    "kpi3_talker_to_last_listener",
    "kpi3_while_catching_up",
    "kpi4_late_entry",
    "press_to_first_frame",
    "sign_in",
    "granted_and_all_invited",
];

#[derive(Default)]
pub(super) struct Tally {
    waits: [Histogram; NAMES.len()],
    /// Frames, once for each listener.
    pub expected: u64,
    /// Those that decrypted, were whole and came in order.
    pub delivered: u64,
    /// Missing between two that were delivered. The other missing ones are clipped from an end.
    pub gaps: u64,
    pub emergencies: u64,
    pub timely_emergencies: u64,
    /// With 503, as an overloaded server should.
    pub refusals: u64,
    /// By cause.
    pub failures: BTreeMap<String, u64>,
}

impl Tally {
    pub(super) fn add(&mut self, wait: Wait, time: Duration) {
        self.waits[wait as usize].add(time);
    }

    pub(super) fn fail(&mut self, cause: String) {
        *self.failures.entry(cause).or_default() += 1;
    }

    pub(super) fn is_clean(&self) -> bool {
        self.delivered == self.expected && self.failures.is_empty()
    }

    pub(super) fn json(&self) -> Value {
        let lost = self.expected.saturating_sub(self.delivered);
        let waits = NAMES.iter().zip(&self.waits).filter(|(_, times)| times.count > 0);
        json!({
            "frames_expected": self.expected,
            "frames_delivered": self.delivered,
            "frames_lost": lost,
            "frames_clipped": lost.saturating_sub(self.gaps),
            "refused_with_503": self.refusals,
            "failures": self.failures,
            "latency_ms": Map::from_iter(waits.map(|(name, times)| (name.to_string(), times.json()))),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_percentile_is_never_too_low_and_barely_too_high() {
        for unit in [1, 7, 1000, 123_456] {
            let mut times = Histogram::default();
            (1..=1000).for_each(|step| times.add(Duration::from_micros(unit * step)));
            for (share, step) in [(0.5, 500), (0.95, 950), (0.99, 990), (1.0, 1000)] {
                let (found, exact) = (times.percentile(share).as_micros() as u64, unit * step);
                assert!((exact..=exact + exact / 250 + 1).contains(&found), "{found} for {exact}");
            }
        }
    }
}
