//! What a change of the fleet does to the users who are signed in (TS 22.179 §5.11, §6.1).

use std::collections::HashMap;

use super::Participating;
use super::publication::Package;
use crate::fleet::{Changes, DeviceId, Fleet, GroupId, Role, RoleId, UserId};
use crate::messages::RadioId;
use crate::{Shared, SignOut};

/// What is looked up in a fleet so often that it is worked out once.
pub(super) struct Index {
    /// The listed radios, by instance in lower case.
    pub devices: HashMap<String, DeviceId>,
    pub broadcast_groups: Vec<GroupId>,
    pub takes_open_alerts: bool,
}

impl Index {
    pub(super) fn of(fleet: &Fleet) -> Self {
        let broadcast_groups =
            fleet.groups.fixed.iter().filter(|(_, group)| group.broadcast.is_some() && !group.disabled);
        Self {
            devices: fleet.devices.iter().map(|(id, device)| (device.instance.to_lowercase(), id.clone())).collect(),
            broadcast_groups: broadcast_groups.map(|(id, _)| id.clone()).collect(),
            takes_open_alerts: fleet.groups.fixed.values().any(|group| group.open_alerts),
        }
    }

    pub(super) fn device(&self, hardware: Option<&str>) -> Option<DeviceId> {
        self.devices.get(hardware?).cloned()
    }
}

impl Participating {
    /// Under the old fleet.
    pub(crate) fn vacate(&mut self, cx: &mut Shared, new: &Fleet, changes: &Changes) {
        self.vacate_relays(cx, new);
        let index = (!cx.fleet.devices.is_shared_with(&new.devices)).then(|| Index::of(new));
        for id in self.affected(&cx.fleet, new, changes) {
            let (radio, user) = (&self.radios[id], self.radios[id].user.clone());
            let device = index.as_ref().unwrap_or(&self.index).device(radio.binding.hardware.as_deref());
            if let Some(restraint) = new.restraint(&user, device.as_ref()) {
                self.restrain(cx, id, restraint);
                continue;
            }
            let old = &cx.fleet.users[&user];
            let profile =
                new.users.get(&user).filter(|it| it.password == old.password && it.partner_id == old.partner_id);
            if !profile.is_some_and(|profile| profile.may_use(device.as_ref())) {
                self.evict(cx, id, SignOut::Revoked);
                continue;
            }
            let is_open = |group: &GroupId| {
                new.membership(&user, group).is_some()
                    && !new.groups[group].disabled
                    && new.groups[group].takes_phones()
            };
            let closed = radio.lines.iter().copied().filter(|&line| !is_open(&self.lines[line].group));
            Vec::from_iter(closed).into_iter().for_each(|line| self.close_line(cx, line));
        }
        for user in &changes.users {
            let is_permitted = |alias: &&_| new.aliases.get(*alias).is_some_and(|alias| alias.users.contains(user));
            self.set_aliases(cx, user, cx.holdings.of(user).iter().filter(is_permitted).cloned().collect(), false);
        }
    }

    /// Under the new one.
    pub(crate) fn follow_fleet(&mut self, cx: &mut Shared, old: &Fleet, changes: &Changes) {
        if !old.devices.is_shared_with(&cx.fleet.devices) || !old.groups.fixed.is_shared_with(&cx.fleet.groups.fixed) {
            self.index = Index::of(&cx.fleet);
        }
        changes.users.iter().filter(|user| !cx.fleet.users.contains_key(*user)).for_each(|user| {
            self.personal.remove(user);
            self.in_emergency.remove(user);
            self.gate.forget(user);
            cx.live.users.remove(user);
            cx.positions.set(user, None);
            cx.unsaved.iter_mut().for_each(|unsaved| unsaved.add_user(user));
        });
        let mut radios = self.affected(old, &cx.fleet, changes);
        for (user, personal) in &mut self.personal {
            let before = personal.summoned.len();
            let requires =
                |id: &GroupId| cx.fleet.groups.get(id).is_some_and(|it| it.acknowledgement.members.contains(user));
            personal.summoned.retain(requires);
            radios.extend(self.radios.of(user.as_str()).map(|(id, _)| id).filter(|_| personal.summoned.len() < before));
        }
        // All of a user's radios must be right before any of them is described.
        for &id in &radios {
            let radio = &mut self.radios[id];
            radio.binding.device = self.index.device(radio.binding.hardware.as_deref());
            radio.limits = cx.fleet.limits(&radio.user, radio.binding.device.as_ref());
            radio.selected.take_if(|group| !cx.fleet.is_in_pool(&radio.user, group));
            let was_implicit = &old.users[&radio.user].auto_affiliate;
            let added = cx.fleet.users[&radio.user].auto_affiliate.iter().filter(|it| !was_implicit.contains(it));
            let wanted = radio.chosen.iter().chain(added).cloned().collect();
            self.set_affiliations(cx, id, wanted);
        }
        let users = std::collections::BTreeSet::from_iter(radios.iter().map(|&id| self.radios[id].user.clone()));
        for user in &users {
            self.reseat_user(cx, user);
            self.partners.note_user(cx.now, user);
            self.notify_watchers(cx, user, Package::Affiliation, None);
        }
        let has_new_triggers =
            |(id, role): (&RoleId, &Role)| old.roles.get(id).is_some_and(|was| was.reporting != role.reporting);
        if cx.fleet.roles.iter().any(has_new_triggers) {
            radios = self.radios.iter().map(|(id, _)| id).collect();
        }
        radios.into_iter().for_each(|radio| self.configure(cx, radio));
        self.follow_atlas(cx, old);
        self.review_watches(cx);
        self.review_documents(cx, changes);
    }

    /// The radios of the users who have changed, and those whose own entry has.
    fn affected(&self, old: &Fleet, new: &Fleet, changes: &Changes) -> Vec<RadioId> {
        let of_users = changes.users.iter().flat_map(|user: &UserId| self.radios.of(user.as_str()));
        let mut radios = Vec::from_iter(of_users.map(|(id, _)| id));
        if !old.devices.is_shared_with(&new.devices) && old.devices != new.devices {
            let index = Index::of(new);
            let has_changed = |radio: &super::radios::Radio| {
                let (was, is) = (&radio.binding.device, index.device(radio.binding.hardware.as_deref()));
                *was != is || is.is_some_and(|id| old.devices.get(&id) != new.devices.get(&id))
            };
            let others = self.radios.iter().filter(|(_, radio)| !changes.users.contains(&radio.user));
            radios.extend(others.filter(|(_, radio)| has_changed(radio)).map(|(id, _)| id));
        }
        radios
    }
}
