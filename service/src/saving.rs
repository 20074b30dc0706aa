//! The live state that outlasts a restart. The driver takes what has changed, and stores it.

use std::collections::BTreeSet;
use std::time::Instant;

use serde::{Deserialize, Serialize};
use sip::Flow;

use crate::fleet::{Area, GroupId, Place, UserId};
use crate::trace::{GroupRecord, RadioRecord, UserRecord};
use crate::whereabouts::Atlas;
use crate::{Event, Output, Service, Shared};
use std::sync::Arc;

/// One user's, group's or marked zone's, as a stored format. A field can be added with a default, and never renamed or removed.
#[derive(Debug, Serialize, Deserialize)]
pub struct Saved(Record);

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Record {
    User(SavedUser),
    Group(Box<GroupRecord>),
    Zone(Place),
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
pub struct Unsaved {
    ids: BTreeSet<Arc<str>>,
    /// In a cluster, changes come here first. Only the node that tells the others of one stores it.
    pub(crate) fresh: Option<BTreeSet<Arc<str>>>,
}

impl Unsaved {
    pub(crate) fn add(&mut self, id: Arc<str>) {
        self.fresh.as_mut().unwrap_or(&mut self.ids).insert(id);
    }

    pub(crate) fn add_to_stored(&mut self, id: Arc<str>) {
        self.ids.insert(id);
    }

    pub(crate) fn add_user(&mut self, user: &UserId) {
        self.add(user.into());
    }

    pub(crate) fn add_group(&mut self, group: &GroupId) {
        self.add(group.into());
    }

    pub(crate) fn add_zone(&mut self, zone: &Area) {
        self.add(zone.into());
    }

    pub(crate) fn note(&mut self, event: &Event) {
        match event {
            Event::SignedOut { user, .. } | Event::Affiliated { user, .. } | Event::Aliases { user, .. } => {
                self.add_user(user)
            }
            Event::Urgency { group, .. } | Event::Alert { group, .. } | Event::Acknowledged { group, .. } => {
                self.add_group(group)
            }
            Event::Regrouped { group, .. } => self.add_group(group),
            Event::Hazard { zone, .. } => self.add_zone(zone),
            Event::Attribute { subject, .. } => self.add(subject.as_str().into()),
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
    /// Takes on a stored state after `set_clock` and before any input, each part with its ID and the time when it was taken.
    /// `reach` gives a stored flow its socket of today. From then on, changes are noted for `take_unsaved`.
    pub fn resume(&mut self, saved: impl Iterator<Item = (String, Instant, Saved)>, reach: &dyn Fn(Flow) -> Flow) {
        let (mut groups, mut zones, mut unsaved) = (Vec::new(), Vec::new(), Unsaved::default());
        for (id, then, Saved(record)) in saved {
            let is_whole = match record {
                Record::User(user) => (self.shared.user_id(&id))
                    .is_some_and(|id| self.participating.resume(&mut self.shared, then, &id, &user, reach)),
                Record::Group(group) => {
                    let is_whole = group.regroup.is_some() || self.shared.group_id(&id).is_some();
                    groups.push((then, group));
                    is_whole
                }
                Record::Zone(zone) => {
                    zones.push((Area::from(id.as_str()), zone));
                    true
                }
            };
            unsaved.ids.extend((!is_whole).then(|| id.into()));
            self.settle();
            self.shared.output.retain(|output| !matches!(output, Output::Event(_)));
        }
        groups.sort_by_key(|(_, group)| group.regroup.as_ref().map(|regroup| regroup.is_patch()));
        groups.iter().for_each(|(_, group)| self.restore_regroup(group));
        unsaved.ids.extend(
            groups.iter().filter(|(_, it)| self.shared.group_id(&it.id).is_none()).map(|(_, it)| it.id.as_str().into()),
        );
        self.participating.forget_untold();
        self.participating.plan_survey(&self.shared);
        let cx = &mut self.shared;
        cx.output.retain(|output| !matches!(output, Output::Event(_)));
        for (id, zone) in zones {
            match zone.hazard_for.iter().all(|group| cx.fleet.groups.contains_key(group)) {
                true => drop(cx.fleet.areas.insert(id, zone)),
                false => unsaved.add_zone(&id),
            }
        }
        cx.atlas = Atlas::of(&cx.fleet);
        // They come last, so that the radios are not told again what they know.
        groups.iter().for_each(|(then, group)| self.controlling.restore(&mut self.shared, *then, group));
        self.shared.unsaved = Some(unsaved);
    }

    pub(crate) fn restore_regroup(&mut self, record: &GroupRecord) {
        if let Some(regroup) = record.regroup.clone().filter(|_| !self.shared.fleet.has_address(&record.id)) {
            let id = GroupId::from(record.id.as_str());
            self.shared.regroups.insert(id.clone(), regroup);
            self.participating.establish(&mut self.shared, &id);
            self.settle();
        }
    }

    /// The IDs of at most so many changes, each with its state. With `None`, nothing is to be kept.
    pub fn take_unsaved(&mut self, now: Instant, most: usize) -> Vec<(String, Option<Saved>)> {
        let ids = Vec::from_iter(std::iter::from_fn(|| self.shared.unsaved.as_mut()?.ids.pop_first()).take(most));
        ids.into_iter().map(|id| (id.to_string(), self.save(now, &id))).collect()
    }

    /// For those that could not be stored.
    pub fn put_back(&mut self, ids: &[String]) {
        self.shared.unsaved.iter_mut().for_each(|unsaved| unsaved.ids.extend(ids.iter().map(|id| id.as_str().into())));
    }

    fn save(&mut self, now: Instant, id: &str) -> Option<Saved> {
        self.shared.now = now;
        if id.contains(':') {
            return Some(Saved(Record::Zone(self.shared.fleet.areas.get(id)?.clone())));
        }
        let Some(group) = self.shared.group_id(id) else {
            return Some(Saved(Record::User(self.participating.save(&self.shared, &self.shared.user_id(id)?)?)));
        };
        let record = self.controlling.record_group(&self.shared, &group);
        (record.regroup.is_some() || record.incident > 0 || record.raisers.len() + record.alerters.len() > 0)
            .then(|| Saved(Record::Group(Box::new(record))))
    }
}
