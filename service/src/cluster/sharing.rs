//! Turns changes of this node's state into facts, and other nodes' facts into changes.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::{Cause, Derived, Fact, Facts, Key, NodeId, Phase, Said};
use crate::fleet::{Changes, GroupId, Place};
use crate::regroups::Regroup;
use crate::whereabouts::Atlas;
use crate::{CallEnd, Service, Shared};

/// In milliseconds: how much later than another a node may take on a change of the fleet.
const SLOWEST_CHANGE: i64 = 120_000;

impl Shared {
    /// A call for help that is repeated must outlast a cancellation that this node has not heard of.
    pub(crate) fn reaffirm(&mut self, subject: impl Into<Arc<str>>, key: Key) {
        if let Some((cluster, unsaved)) = self.cluster.as_mut().zip(self.unsaved.as_mut()) {
            let subject = subject.into();
            cluster.ledger.spoil(&subject, &key);
            unsaved.add(subject);
        }
    }
}

impl Service {
    /// The node that tells a user of a change of the fleet may have done so before this one let the user affiliate again.
    pub(crate) fn doubt_affiliations(&mut self, changes: &Changes) {
        let cx = &mut self.shared;
        let (time, Some(cluster)) = (cx.clock.milliseconds(cx.now), &mut cx.cluster) else { return };
        let (own, due) = (cluster.node(), cx.now + 2 * cluster.peers.patience);
        for user in &changes.users {
            let is_recent = |fact: &&Fact| {
                matches!(fact.key, Key::Groups(_)) && fact.stamp as NodeId == own && time < fact.time() + SLOWEST_CHANGE
            };
            cluster.doubts.extend(
                cluster.ledger.facts(user.as_str()).filter(is_recent).map(|fact| (due, user.clone(), fact.stamp)),
            );
        }
    }

    /// If no node has corrected such an affiliation by now, this one does.
    pub(super) fn settle_doubts(&mut self) {
        let now = self.shared.now;
        while let Some(cluster) = &mut self.shared.cluster
            && let Some((_, user, stamp)) = cluster.doubts.pop_front_if(|(due, ..)| *due <= now)
        {
            let Some(fact) = cluster.ledger.facts(user.as_str()).find(|fact| fact.stamp == stamp).cloned() else {
                continue;
            };
            if self.derive(user.as_str()).iter().any(|it| it.key == fact.key && Some(&it.value) != fact.value.as_ref())
            {
                self.shared.reaffirm(&user, fact.key);
                self.participating.repeat_affiliations(&self.shared, &user);
            }
        }
    }

    /// The subjects whose facts NATS has yet to take, each with whether it has a lease.
    pub fn take_unstored(&mut self, most: usize) -> Vec<(Facts, bool)> {
        let Some(cluster) = &mut self.shared.cluster else { return Vec::new() };
        let with_lease = |facts: Facts| {
            let has_lease = cluster.leases.of(&*facts.subject).is_some();
            (facts, has_lease)
        };
        cluster.ledger.take_unstored(most).into_iter().map(with_lease).collect()
    }

    pub fn put_back_unstored(&mut self, subjects: Vec<Arc<str>>) {
        if let Some(cluster) = &mut self.shared.cluster {
            cluster.ledger.put_back(subjects);
        }
    }

    /// What has come from the database becomes the cluster's.
    pub(super) fn share_resumed(&mut self) {
        let cx = &mut self.shared;
        let zones = cx.fleet.areas.iter().filter(|(_, place)| place.marked_by.is_some()).map(|(id, _)| Arc::from(id));
        let groups = cx.fleet.groups.iter().map(|(id, _)| Arc::from(id));
        cx.unsaved.get_or_insert_default().fresh =
            Some(cx.fleet.users.keys().map(Arc::from).chain(groups).chain(zones).collect());
        self.publish();
    }

    /// Tells the other nodes what has changed since the last call, if that is for this node to do.
    pub(super) fn publish(&mut self) {
        self.participating.touch_notified(&mut self.shared);
        while let Some(subject) = self.shared.unsaved.as_mut().and_then(|unsaved| unsaved.fresh.as_mut()?.pop_first()) {
            let (derived, cx) = (self.derive(&subject), &mut self.shared);
            let (time, group, speaks) = (cx.clock.milliseconds(cx.now), cx.group_id(&subject), cx.speaks_for(&subject));
            let Some(cluster) = &mut cx.cluster else { return };
            let is_told = speaks && cx.cause != Cause::Lapse;
            let changes = cluster.ledger.compare(&subject, derived, is_told && group.is_some());
            if speaks && !changes.is_empty() {
                cx.unsaved.iter_mut().for_each(|unsaved| unsaved.add_to_stored(subject.clone()));
            }
            let state = |(key, part): (Key, Option<Derived>)| {
                let until = part.as_ref().and_then(|part| part.until).map(|until| cx.clock.milliseconds(until));
                cluster.ledger.state(time, &subject, key, part.map(|part| part.value), until)
            };
            let facts = Vec::from_iter(changes.into_iter().filter(|_| is_told).map(state));
            cluster.ledger.trim(time, &subject);
            group.into_iter().for_each(|group| cluster.leases.review(group));
            if !facts.is_empty() {
                cluster.say(None, Said::Facts(Facts { subject, facts }));
            }
        }
    }

    fn derive(&self, subject: &str) -> Vec<Derived> {
        let cx = &self.shared;
        if subject.contains(':') {
            Vec::from_iter(cx.fleet.areas.get(subject).map(|zone| Derived::new(Key::Zone, zone)))
        } else if let Some(group) = cx.group_id(subject) {
            self.controlling.derive(cx, &group)
        } else {
            cx.user_id(subject).map(|user| self.participating.derive(cx, &user)).unwrap_or_default()
        }
    }

    pub(super) fn adopt(&mut self, facts: Facts, is_stored: bool) {
        self.publish();
        let Some(cluster) = &mut self.shared.cluster else { return };
        let news = cluster.ledger.merge(&facts);
        if is_stored {
            let (peers, own) = (&cluster.peers, cluster.peers.own);
            cluster.ledger.check_stored(&facts, |author| author == own || !peers.is_linked(author));
        }
        self.apply(&facts.subject, news);
    }

    /// After a change of the fleet.
    pub(crate) fn retry_misfits(&mut self) {
        let misfits = self.shared.cluster.as_mut().map(|cluster| std::mem::take(&mut cluster.misfits));
        misfits.into_iter().flatten().for_each(|(subject, key)| self.apply(&subject, [key].into()));
    }

    fn apply(&mut self, subject: &Arc<str>, news: BTreeSet<Key>) {
        let cx = &self.shared;
        let (Some(cluster), Some(first)) = (&cx.cluster, news.first()) else { return };
        if let Key::Call(_) | Key::Present(..) = first {
            return self.adopt_call(subject, &news);
        }
        let facts = Vec::from_iter(cluster.ledger.facts(subject).cloned());
        // Its author could not reach this node then, and perhaps not the radios on this side. One node tells them.
        let timely = cx.clock.milliseconds(cx.now) - cluster.peers.patience.as_millis() as i64;
        let is_late = cluster.peers.phase != Phase::Starting
            && cluster.peers.steady_heir(subject) == cluster.node()
            && facts.iter().any(|fact| news.contains(&fact.key) && fact.time() < timely);
        let (mut notices, mut has_grown) = (Vec::new(), false);
        let misfits = self.because_of(Cause::Peer, |this| {
            this.shared.unsaved.iter_mut().for_each(|unsaved| unsaved.add(subject.clone()));
            let fits = match first {
                Key::Zone => this.adopt_zone(subject, facts.first()),
                Key::Regroup | Key::Incident | Key::Alert(_) | Key::Raiser(_) | Key::Mark(_) => {
                    let group = GroupId::from(&**subject);
                    let regroup = facts.first().filter(|_| *first == Key::Regroup);
                    has_grown = regroup.is_some_and(|fact| this.adopt_regroup(&group, fact.read()));
                    let is_known = this.shared.fleet.groups.contains_key(&group);
                    notices.extend(
                        is_known
                            .then(|| this.controlling.adopt(&mut this.shared, &group, &facts))
                            .into_iter()
                            .flatten(),
                    );
                    is_known
                }
                _ => return this.participating.adopt(&mut this.shared, subject, &facts, &news),
            };
            Vec::from_iter(news.iter().filter(|_| !fits).cloned())
        });
        if let Some(cluster) = &mut self.shared.cluster {
            for fact in facts.iter().filter(|fact| news.contains(&fact.key)) {
                let (entry, is_misfit) =
                    ((subject.clone(), fact.key.clone()), fact.value.is_some() && misfits.contains(&fact.key));
                let _ = if is_misfit { cluster.misfits.insert(entry) } else { cluster.misfits.remove(&entry) };
            }
        }
        if has_grown {
            self.shared.reaffirm(subject.clone(), Key::Regroup);
        }
        if is_late {
            self.controlling.tell_members(&mut self.shared, &GroupId::from(&**subject), &notices);
            self.settle();
        }
    }

    /// Who is inside it comes as facts of those users.
    fn adopt_zone(&mut self, id: &str, fact: Option<&Fact>) -> bool {
        let (cx, zone) = (&mut self.shared, fact.and_then(Fact::read::<Place>));
        let fits = zone.iter().flat_map(|zone| &zone.hazard_for).all(|group| cx.fleet.groups.contains_key(group));
        cx.fleet.areas.remove(id);
        cx.fleet.areas.extend(zone.filter(|_| fits).map(|zone| (id.into(), zone)));
        cx.atlas = Atlas::of(&cx.fleet);
        fits
    }

    /// Two nodes can each take in a user at once. Returns whether this node has one that the other lacked.
    fn adopt_regroup(&mut self, id: &GroupId, regroup: Option<Regroup>) -> bool {
        let is_same = |old: &Regroup| {
            regroup.as_ref().is_some_and(|new| {
                (&new.creator, &new.template, &new.groups, new.made)
                    == (&old.creator, &old.template, &old.groups, old.made)
            })
        };
        if self.shared.regroups.get(id).is_some_and(|old| !is_same(old)) {
            self.tear_down(id, None);
        }
        let cx = &mut self.shared;
        let Some(mut regroup) = regroup.filter(|_| cx.regroups.contains_key(id) || !cx.fleet.has_address(id.as_str()))
        else {
            return false;
        };
        let (told, parts) = (regroup.users.len(), regroup.groups.clone());
        for (user, unlisted) in cx.regroups.remove(id).into_iter().flat_map(|old| old.users) {
            regroup.users.entry(user).or_insert(unlisted);
        }
        let has_grown = regroup.users.len() > told;
        cx.regroups.insert(id.clone(), regroup);
        self.participating.establish(cx, id);
        for part in &parts {
            if cx.patch_of(part).is_some() {
                self.controlling.end_call_of(cx, part, CallEnd::GroupChanged);
            }
        }
        self.settle();
        has_grown
    }
}
