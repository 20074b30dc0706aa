//! Counts what each bridged channel sent in vain.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, PoisonError};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Dropped {
    Stranger,
    Malformed,
    Late,
    Echo,
    NoFloor,
}

/// By `Dropped`.
const REASONS: [&str; 5] = ["stranger", "malformed", "late", "echo", "no_floor"];

#[derive(Default)]
pub(crate) struct Bridges(Mutex<Vec<(String, BridgeDrops)>>);

#[derive(Clone, Default)]
pub(crate) struct BridgeDrops(Arc<[AtomicU64; REASONS.len()]>);

impl Bridges {
    pub(crate) fn add(&self, name: &str) -> BridgeDrops {
        let drops = BridgeDrops::default();
        self.0.lock().unwrap_or_else(PoisonError::into_inner).push((name.into(), drops.clone()));
        drops
    }

    /// For each bridge and reason.
    pub(super) fn counts(&self) -> Vec<(String, &'static str, u64)> {
        let mut counts = Vec::new();
        for (name, drops) in &*self.0.lock().unwrap_or_else(PoisonError::into_inner) {
            counts.extend(REASONS.iter().zip(&*drops.0).map(|(&reason, it)| (name.clone(), reason, it.load(Relaxed))));
        }
        counts
    }
}

impl BridgeDrops {
    pub(crate) fn add(&self, reason: Dropped, count: usize) {
        self.0[reason as usize].fetch_add(count as u64, Relaxed);
    }
}
