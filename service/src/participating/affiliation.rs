//! Which groups a radio takes part in (§9.2.2.2).

use std::collections::BTreeSet;

use super::Participating;
use super::publication::Package;
use crate::fleet::{BroadcastKind, GroupId, UserId};
use crate::messages::{RadioId, Up};
use crate::regroups::Regroup;
use crate::{Event, Shared};

impl Participating {
    /// Makes a radio's groups those of `wanted` that it may have. Past the limit, those it has are kept first.
    pub(super) fn set_affiliations(&mut self, cx: &mut Shared, id: RadioId, mut wanted: Vec<GroupId>) {
        let radio = &self.radios[id];
        let user = &radio.user;
        let summoned = self.personal.get(user).map_or(&[][..], |personal| &personal.summoned);
        let has = |group: &GroupId| radio.chosen.binary_search(group).is_ok();
        // No group of one partner is passed on to another.
        let is_remote = self.is_remote(cx, id);
        let is_withheld = |group: &GroupId| {
            cx.is_withheld(user, group)
                || self.is_refused_by_partner(cx, user, group)
                || is_remote && cx.foreign_id(group).is_some()
        };
        // A radio lists all of its groups, also those that the server has added and will take away again.
        wanted.retain(|group| {
            let rules = cx.fleet.groups.get(group).filter(|rules| rules.members.contains_key(user));
            !cx.regroups.contains_key(group)
                && !is_withheld(group)
                && rules.is_some_and(|rules| !rules.disabled && rules.broadcast.is_none())
                && (has(group) || !(summoned.contains(group) && radio.groups.contains(group)))
        });
        wanted.sort_by_key(|group| !has(group));
        let limit = cx.fleet.users[user].max_affiliations;
        let mut counted = self.radios.groups_of(user, Some(id));
        let mut chosen = BTreeSet::new();
        for group in &wanted {
            if counted.len() < limit || counted.contains(group) {
                counted.insert(group);
                chosen.insert(group.clone());
            }
        }
        let is_usable = |group: &&GroupId| self.in_emergency.contains(user) || !cx.is_confined_out(user, group);
        let mut groups: BTreeSet<_> = chosen.iter().chain(summoned).filter(is_usable).cloned().collect();
        let above = self.index.broadcast_groups.iter().filter(|group| is_reached(cx, user, group, &groups));
        groups.extend(above.cloned().collect::<Vec<_>>());
        groups.retain(|group| !is_withheld(group));
        for is_patch in [false, true] {
            let has_radio = |(id, regroup): &(&GroupId, &Regroup)| {
                regroup.is_patch() == is_patch
                    && (regroup.users.contains_key(user) || !regroup.groups.is_disjoint(&groups))
                    && cx.fleet.groups.temporary.get(*id).is_some_and(|group| group.members.contains_key(user))
            };
            groups.extend(Vec::from_iter(cx.regroups.iter().filter(has_radio).map(|(id, _)| id.clone())));
        }
        self.radios[id].chosen = Box::from_iter(chosen);
        self.store_affiliations(cx, id, Vec::from_iter(groups));
    }

    /// `groups` is in order.
    pub(super) fn store_affiliations(&mut self, cx: &mut Shared, id: RadioId, groups: Vec<GroupId>) {
        let before = (!cx.settings.partners.is_empty()).then(|| self.radios[id].groups.clone());
        self.replace_groups(cx, id, groups);
        if let Some(mut left) = before {
            left.retain(|group| !self.radios[id].groups.contains(group));
            self.follow_affiliations(cx, id, &left);
        }
    }

    fn replace_groups(&mut self, cx: &mut Shared, id: RadioId, groups: Vec<GroupId>) {
        let radio = &mut self.radios[id];
        if groups == radio.groups {
            return;
        }
        let left = radio.groups.iter().filter(|group| groups.binary_search(group).is_err());
        let joined = groups.iter().filter(|group| radio.groups.binary_search(group).is_err());
        let changes = left.clone().map(|group| (group, false)).chain(joined.clone().map(|group| (group, true)));
        for (group, is_member) in
            changes.filter(|(group, _)| cx.regroups.contains_key(*group) && cx.speaks_for(radio.user.as_str()))
        {
            self.untold.add(cx.now, id, group.clone(), is_member);
        }
        cx.up.extend(left.map(|group| Up::Deaffiliated { group: group.clone(), radio: id }));
        cx.up.extend(joined.map(|group| Up::Affiliated { group: group.clone(), radio: id, user: radio.user.clone() }));
        let before = cx.listed_groups(&radio.user, std::mem::replace(&mut radio.groups, groups.clone()));
        match cx.listed_groups(&radio.user, groups) {
            groups if groups == before => cx.touch(&radio.user),
            groups => cx.report(Event::Affiliated { user: radio.user.clone(), groups }),
        }
    }

    /// After a change of what the server adds to a user's groups, or withholds. Returns whether anything came of it.
    pub(super) fn recount_affiliations(&mut self, cx: &mut Shared, user: &UserId) -> bool {
        let mut has_changed = false;
        for id in Vec::from_iter(self.radios.of(user.as_str()).map(|(id, _)| id)) {
            let (before, chosen) = (self.radios[id].groups.clone(), self.radios[id].chosen.to_vec());
            self.set_affiliations(cx, id, chosen);
            has_changed |= self.radios[id].groups != before;
        }
        has_changed
    }

    /// The same, and the user's radios are told.
    pub(crate) fn reaffiliate(&mut self, cx: &mut Shared, user: &UserId) {
        if self.recount_affiliations(cx, user) {
            self.notify_watchers(cx, user, Package::Affiliation, None);
        }
    }

    pub(super) fn has_room_for(&self, cx: &Shared, radio: RadioId, group: &GroupId) -> bool {
        let user = &self.radios[radio].user;
        let counted = self.radios.groups_of(user, None);
        counted.len() < cx.fleet.users[user].max_affiliations || counted.contains(group)
    }

    /// §9.2.2.2.12. It comes after the call is set up, so a refusal leaves nothing to undo.
    pub(super) fn affiliate_implicitly(&mut self, cx: &mut Shared, id: RadioId, group: &GroupId) {
        let radio = &self.radios[id];
        if !radio.groups.contains(group) {
            // A patch is joined through one of its groups.
            let mut parts = cx.regroups.get(group).into_iter().flat_map(|patch| &patch.groups);
            let group = parts.find(|part| cx.fleet.membership(&radio.user, part).is_some()).unwrap_or(group);
            let (user, wanted) = (radio.user.clone(), radio.chosen.iter().chain([group]).cloned().collect());
            self.set_affiliations(cx, id, wanted);
            self.notify_watchers(cx, &user, Package::Affiliation, None);
        }
    }

    /// TS 22.179 §6.2.1.1: a required member is affiliated for the call, and then is as before.
    pub(super) fn summon(&mut self, cx: &mut Shared, user: &UserId, group: GroupId, active: bool) {
        let summoned = &mut self.personal(user).summoned;
        summoned.retain(|other| *other != group);
        summoned.extend(active.then_some(group));
        self.reaffiliate(cx, user);
    }
}

/// Whether a broadcast group reaches a radio that has these groups (TS 22.179 §6.4.5).
fn is_reached(cx: &Shared, user: &UserId, id: &GroupId, groups: &BTreeSet<GroupId>) -> bool {
    let group = &cx.fleet.groups[id];
    group.members.get(user).zip(group.broadcast.as_ref()).is_some_and(|(membership, broadcast)| {
        !membership.inherited || broadcast.kind == BroadcastKind::Users || !broadcast.subgroups.is_disjoint(groups)
    })
}
