//! Puts other nodes' changes of the fleet into this node's events: in their order, and once they are in force here.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use super::{Described, Feed};

/// A change that no node has told of by then, such as a restore, shows as a reset.
const PATIENCE: Duration = Duration::from_secs(2);
const MAX_WAITING: usize = 1024;

#[derive(Default)]
pub(super) struct Relay {
    /// By the revision that they led to.
    told: BTreeMap<i64, Vec<Described>>,
    reported: Option<i64>,
    /// Since when the revision after `reported` has been in force.
    lacking_since: Option<Instant>,
}

impl Relay {
    pub(super) fn add(&mut self, revision: i64, events: Vec<Described>) {
        self.told.insert(revision, events);
        if self.told.len() > MAX_WAITING {
            self.told.pop_first();
        }
    }

    pub(super) fn report(&mut self, now: Instant, in_force: i64, feed: &Feed) {
        let reported = self.reported.get_or_insert(in_force);
        while *reported < in_force
            && let Some(events) = self.told.remove(&(*reported + 1))
        {
            events.into_iter().for_each(|event| feed.add_described(event));
            (*reported, self.lacking_since) = (*reported + 1, None);
        }
        if *reported != in_force && *self.lacking_since.get_or_insert(now) + PATIENCE <= now {
            feed.add_reset();
            (*reported, self.lacking_since) = (in_force, None);
        }
        self.told.retain(|revision, _| revision > reported);
    }
}
