//! The live state that outlasts a restart. The driver takes what has changed, and stores it.

use std::collections::BTreeSet;
use std::time::Instant;

use serde::{Deserialize, Serialize};
use sip::Flow;

use crate::fleet::{GroupId, UserId};
use crate::trace::{GroupRecord, RadioRecord, UserRecord};
use crate::{Event, Output, Service, Shared};

/// One user's or one group's, as a stored format. A field can be added with a default, and never renamed or removed.
#[derive(Debug, Serialize, Deserialize)]
pub struct Saved(Record);

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Record {
    User(SavedUser),
    Group(GroupRecord),
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct SavedUser {
    pub user: Option<UserRecord>,
    /// The fingerprint of the one that the radios signed in with.
    pub password: String,
    pub radios: Vec<RadioRecord>,
}

/// The IDs of the users and groups, which share one space, whose state has changed since it was last taken.
#[derive(Debug, Default)]
pub struct Unsaved(BTreeSet<std::sync::Arc<str>>);

impl Unsaved {
    pub(crate) fn add_user(&mut self, user: &UserId) {
        self.0.insert(user.into());
    }

    pub(crate) fn add_group(&mut self, group: &GroupId) {
        self.0.insert(group.into());
    }

    pub(crate) fn note(&mut self, event: &Event) {
        match event {
            Event::SignedOut { user, .. } | Event::Affiliated { user, .. } | Event::Aliases { user, .. } => {
                self.add_user(user)
            }
            Event::Urgency { group, .. } | Event::Alert { group, .. } => self.add_group(group),
            Event::Attribute { subject, .. } => drop(self.0.insert(subject.as_str().into())),
            _ => {}
        }
    }
}

impl Shared {
    /// For a change that no event tells of.
    pub(crate) fn touch(&mut self, user: &UserId) {
        self.unsaved.iter_mut().for_each(|unsaved| unsaved.add_user(user));
    }
}

impl Service {
    /// Takes on a stored state before any input, each part with its ID and the time when it was taken.
    /// `reach` gives a stored flow its socket of today. From then on, changes are noted for `take_unsaved`.
    pub fn resume(&mut self, saved: impl Iterator<Item = (String, Instant, Saved)>, reach: &dyn Fn(Flow) -> Flow) {
        let (mut groups, mut unsaved) = (Vec::new(), Unsaved::default());
        for (id, then, Saved(record)) in saved {
            let is_whole = match record {
                Record::User(user) => (self.shared.user_id(&id))
                    .is_some_and(|id| self.participating.resume(&mut self.shared, then, &id, &user, reach)),
                Record::Group(group) => {
                    groups.push((then, group));
                    self.shared.group_id(&id).is_some()
                }
            };
            unsaved.0.extend((!is_whole).then(|| id.into()));
            self.settle();
            self.shared.output.retain(|output| !matches!(output, Output::Event(_)));
        }
        // They come last, so that the radios are not told again what they know.
        groups.iter().for_each(|(then, group)| self.controlling.restore(&mut self.shared, *then, group));
        self.shared.unsaved = Some(unsaved);
    }

    /// The IDs of at most so many changes, each with its state. With `None`, nothing is to be kept.
    pub fn take_unsaved(&mut self, now: Instant, most: usize) -> Vec<(String, Option<Saved>)> {
        let ids = Vec::from_iter(std::iter::from_fn(|| self.shared.unsaved.as_mut()?.0.pop_first()).take(most));
        ids.into_iter().map(|id| (id.to_string(), self.save(now, &id))).collect()
    }

    /// For those that could not be stored.
    pub fn put_back(&mut self, ids: &[String]) {
        self.shared.unsaved.iter_mut().for_each(|unsaved| unsaved.0.extend(ids.iter().map(|id| id.as_str().into())));
    }

    fn save(&mut self, now: Instant, id: &str) -> Option<Saved> {
        self.shared.now = now;
        let Some(group) = self.shared.group_id(id) else {
            return Some(Saved(Record::User(self.participating.save(&self.shared, &self.shared.user_id(id)?)?)));
        };
        let record = self.controlling.record_group(&self.shared, &group);
        (record.incident > 0 || record.raisers.len() + record.alerters.len() > 0)
            .then_some(Saved(Record::Group(record)))
    }
}
