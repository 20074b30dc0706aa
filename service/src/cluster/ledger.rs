//! The live state as nodes exchange it: small facts about a user, a group or a zone, of which the latest holds.
//!
//! Changes to different facts never conflict, so a partition loses neither side's.

use std::collections::{BTreeSet, HashMap};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;
use std::time::Instant;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::NodeId;
use crate::fleet::UserId;

/// In milliseconds: how long it is remembered that a fact has ended. It bounds the partition that heals cleanly.
const MEMORY: i64 = 24 * 3_600_000;
/// Of one subject's ended facts, the latest.
const MAX_ENDED: usize = 256;

/// A stored format. Facts are taken on in this order. A number names a radio, or a subscription's dialog.
#[derive(Clone, Debug, Deserialize, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Key {
    Personal,
    Emergency,
    Inside,
    Seekers,
    Evicted,
    Radio(u64),
    Groups(u64),
    Subscription(u64),
    Listens,
    Regroup,
    Incident,
    Alert(UserId),
    Raiser(UserId),
    Mark(UserId),
    Zone,
    /// That node runs the group's call.
    Call(NodeId),
    /// This radio is in that call, which is a chat.
    Present(NodeId, UserId, u64),
}

#[derive(Clone, Debug, Deserialize, Serialize)]
pub(crate) struct Fact {
    pub key: Key,
    /// Microseconds since 1970, pushed past every stamp that its node had seen, and then that node.
    pub stamp: u64,
    /// In milliseconds since 1970.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub until: Option<i64>,
    /// JSON, or `None` once it has ended.
    pub value: Option<Arc<str>>,
}

/// Some or all of one subject's.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct Facts {
    pub subject: Arc<str>,
    pub(crate) facts: Vec<Fact>,
}

/// A fact as it follows from this node's state.
pub(crate) struct Derived {
    pub key: Key,
    pub value: Arc<str>,
    pub until: Option<Instant>,
    pub digest: u64,
}

struct Entry {
    fact: Fact,
    /// Of what last followed from this node's state, or 0 for nothing. A difference is a change.
    digest: u64,
}

pub(super) struct Ledger {
    own: NodeId,
    /// Each in the order of its keys.
    subjects: HashMap<Arc<str>, Vec<Entry>>,
    latest: u64,
    unstored: BTreeSet<Arc<str>>,
    /// The subjects that may have no fact left, by when to look.
    fading: BTreeSet<(i64, Arc<str>)>,
}

fn digest(what: impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    what.hash(&mut hasher);
    hasher.finish() | 2
}

impl Derived {
    pub(crate) fn new(key: Key, value: &impl Serialize) -> Self {
        let value: Arc<str> = serde_json::to_string(value).unwrap_or_default().into();
        Self { key, digest: digest(&value), value, until: None }
    }

    /// A new time is a change.
    pub(crate) fn expiring(self, until: Instant) -> Self {
        Self { until: Some(until), digest: digest((self.digest, until)), ..self }
    }
}

impl Fact {
    pub(crate) fn read<T: DeserializeOwned>(&self) -> Option<T> {
        serde_json::from_str(self.value.as_ref()?).ok()
    }

    /// In milliseconds since 1970.
    pub(super) fn time(&self) -> i64 {
        (self.stamp >> 8) as i64 / 1000
    }

    fn holds_at(&self, time: i64) -> bool {
        self.value.is_some() && self.until.is_none_or(|until| time < until)
    }
}

impl Ledger {
    pub(super) fn new(own: NodeId) -> Self {
        let (subjects, latest, unstored, fading) = Default::default();
        Self { own, subjects, latest, unstored, fading }
    }

    pub(super) fn facts<'a>(&'a self, subject: &str) -> impl Iterator<Item = &'a Fact> + use<'a> {
        self.subjects.get(subject).into_iter().flatten().map(|entry| &entry.fact).filter(|fact| fact.stamp > 0)
    }

    /// Notes what now follows from the state. Returns what differs from the last time, with `None` for what is gone.
    /// With `is_exact`, a fact that holds and does not follow counts as gone too.
    pub(super) fn compare(
        &mut self,
        subject: &Arc<str>,
        derived: Vec<Derived>,
        is_exact: bool,
    ) -> Vec<(Key, Option<Derived>)> {
        let keys = BTreeSet::from_iter(derived.iter().map(|it| &it.key));
        let entries =
            self.subjects.get_mut(subject).into_iter().flatten().filter(|entry| !keys.contains(&entry.fact.key));
        let gone = entries.filter_map(|entry| {
            (std::mem::take(&mut entry.digest) != 0 || is_exact && entry.fact.value.is_some())
                .then(|| (entry.fact.key.clone(), None))
        });
        let mut changes = Vec::from_iter(gone);
        for part in derived {
            if std::mem::replace(&mut self.entry(subject, &part.key).digest, part.digest) != part.digest {
                changes.push((part.key.clone(), Some(part)));
            }
        }
        changes
    }

    /// It will count as changed, even if it is the same.
    pub(super) fn spoil(&mut self, subject: &Arc<str>, key: &Key) {
        self.entry(subject, key).digest = 1;
    }

    /// A new fact of this node's.
    pub(super) fn state(
        &mut self,
        time: i64,
        subject: &Arc<str>,
        key: Key,
        value: Option<Arc<str>>,
        until: Option<i64>,
    ) -> Fact {
        self.latest = (self.latest + 1).max(time.max(0) as u64 * 1000);
        let fact = Fact { key, stamp: self.latest << 8 | u64::from(self.own), until, value };
        self.entry(subject, &fact.key).fact = fact.clone();
        self.unstored.insert(subject.clone());
        fact
    }

    /// Returns the keys of those that were news.
    pub(super) fn merge(&mut self, Facts { subject, facts }: &Facts) -> BTreeSet<Key> {
        let mut news = BTreeSet::new();
        for fact in facts {
            self.latest = self.latest.max(fact.stamp >> 8);
            let own = &mut self.entry(subject, &fact.key).fact;
            if own.stamp < fact.stamp {
                *own = fact.clone();
                news.insert(fact.key.clone());
            }
        }
        news
    }

    /// Two nodes can overwrite each other in NATS. What that has dropped is stored again, by whoever answers for it.
    pub(super) fn check_stored(&mut self, stored: &Facts, answers_for: impl Fn(NodeId) -> bool) {
        let stamps = std::collections::BTreeMap::from_iter(stored.facts.iter().map(|fact| (&fact.key, fact.stamp)));
        let is_dropped = |fact: &Fact| stamps.get(&fact.key).map_or(fact.value.is_some(), |&stamp| stamp < fact.stamp);
        if self.facts(&stored.subject).any(|fact| is_dropped(fact) && answers_for(fact.stamp as NodeId)) {
            self.unstored.insert(stored.subject.clone());
        }
    }

    /// After any change of a subject, so that what has ended takes bounded room.
    pub(super) fn trim(&mut self, time: i64, subject: &Arc<str>) {
        let Some(entries) = self.subjects.get_mut(subject) else { return };
        let has_ended = |entry: &Entry| entry.digest == 0 && !entry.fact.holds_at(time);
        let mut ended =
            Vec::from_iter(entries.iter().filter(|it| has_ended(it)).map(|it| std::cmp::Reverse(it.fact.stamp)));
        ended.sort_unstable();
        let cut = ended.get(MAX_ENDED).map_or(0, |stamp| stamp.0);
        entries.retain(|entry| !has_ended(entry) || entry.fact.stamp > cut && time < entry.fact.time() + MEMORY);
        entries.shrink_to_fit();
        if entries.iter().all(has_ended) {
            self.fading.insert((
                (time / MEMORY + 2) * MEMORY - (digest(subject) % MEMORY as u64) as i64 + MEMORY,
                subject.clone(),
            ));
        }
    }

    /// Forgets the subjects of which nothing has held for long, and returns them.
    pub(super) fn sweep(&mut self, time: i64) -> Vec<Arc<str>> {
        let mut gone = Vec::new();
        while self.fading.first().is_some_and(|(due, _)| *due <= time)
            && let Some((_, subject)) = self.fading.pop_first()
        {
            self.trim(time, &subject);
            if self.subjects.get(&subject).is_some_and(Vec::is_empty) {
                self.subjects.remove(&subject);
                self.unstored.insert(subject.clone());
                gone.push(subject);
            }
        }
        gone
    }

    pub(super) fn since(&self, time: i64) -> Vec<Facts> {
        let recent = |subject: &Arc<str>| Facts {
            subject: subject.clone(),
            facts: self.facts(subject).filter(|fact| fact.time() >= time).cloned().collect(),
        };
        self.subjects.keys().map(recent).filter(|it| !it.facts.is_empty()).collect()
    }

    /// Each with all its facts. One that has none is to be removed.
    pub(super) fn take_unstored(&mut self, most: usize) -> Vec<Facts> {
        let subjects = Vec::from_iter(std::iter::from_fn(|| self.unstored.pop_first()).take(most));
        subjects.into_iter().map(|subject| Facts { facts: self.facts(&subject).cloned().collect(), subject }).collect()
    }

    pub(super) fn put_back(&mut self, subjects: Vec<Arc<str>>) {
        self.unstored.extend(subjects);
    }

    pub(super) fn store_everything(&mut self) {
        self.unstored.extend(self.subjects.keys().cloned());
    }

    fn entry(&mut self, subject: &Arc<str>, key: &Key) -> &mut Entry {
        let entries = self.subjects.entry(subject.clone()).or_default();
        let place = entries.binary_search_by(|entry| entry.fact.key.cmp(key)).unwrap_or_else(|place| {
            entries.insert(
                place,
                Entry { fact: Fact { key: key.clone(), stamp: 0, until: None, value: None }, digest: 0 },
            );
            place
        });
        &mut entries[place]
    }
}

impl Facts {
    pub fn is_empty(&self) -> bool {
        self.facts.is_empty()
    }
}
