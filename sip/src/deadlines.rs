//! Timers, for state machines that are handed the time.

use std::collections::BTreeSet;
use std::hash::Hash;
use std::time::Instant;

use foldhash::HashMap;

use crate::spare;

/// At most one deadline for each key, in order.
#[derive(Debug)]
pub struct Deadlines<K> {
    ordered: BTreeSet<(Instant, K)>,
    by_key: HashMap<K, Instant>,
}

impl<K> Default for Deadlines<K> {
    fn default() -> Self {
        Self { ordered: BTreeSet::new(), by_key: HashMap::default() }
    }
}

impl<K: Ord + Hash + Copy> Deadlines<K> {
    pub fn set(&mut self, key: K, deadline: Instant) {
        if let Some(old) = self.by_key.insert(key, deadline) {
            self.ordered.remove(&(old, key));
        }
        self.ordered.insert((deadline, key));
    }

    pub fn clear(&mut self, key: K) {
        if let Some(old) = spare::remove(&mut self.by_key, &key) {
            self.ordered.remove(&(old, key));
        }
    }

    pub fn contains(&self, key: K) -> bool {
        self.by_key.contains_key(&key)
    }

    pub fn count(&self) -> usize {
        self.by_key.len()
    }

    pub fn next(&self) -> Option<Instant> {
        self.ordered.first().map(|(deadline, _)| *deadline)
    }

    pub fn pop_due(&mut self, now: Instant) -> Option<K> {
        let &(_, key) = self.ordered.first().filter(|(deadline, _)| *deadline <= now)?;
        self.clear(key);
        Some(key)
    }
}
