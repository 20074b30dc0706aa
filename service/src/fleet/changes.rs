//! What one fleet changes of another.

use std::collections::{BTreeMap, BTreeSet};

use super::{Fleet, Group, GroupId, UserId};

/// Finding them takes time in a large fleet, so the driver does it away from the calls.
#[derive(Clone, Debug, Default)]
pub struct Changes {
    /// Of the old fleet: those who are gone, or whose entry, role, groups or aliases differ.
    pub(crate) users: BTreeSet<UserId>,
    /// Of the old fleet: those that are gone, or differ.
    pub(crate) groups: BTreeSet<GroupId>,
    /// Something that any radio or call may rest on.
    pub(crate) is_general: bool,
}

impl Changes {
    pub fn between(old: &Fleet, new: &Fleet) -> Self {
        let added = new.groups.fixed.keys().filter(|id| !old.groups.contains_key(*id));
        let users = old.users.iter().filter(|&(id, user)| new.users.get(id) != Some(user)).map(|(id, _)| id.clone());
        let mut changes = Self { users: users.collect(), ..Self::default() };
        differing(&old.groups.fixed, &new.groups.fixed)
            .iter()
            .chain(added)
            .for_each(|id| changes.add_group(old, new, id));
        let users = &mut changes.users;
        differing(&old.aliases, &new.aliases).iter().for_each(|id| users.extend(old.aliases[id].users.iter().cloned()));
        users.retain(|user| old.users.contains_key(user));
        let is_general = old.devices != new.devices
            || old.penalties != new.penalties
            || !differing(&old.roles, &new.roles).is_empty()
            || !differing(&old.organizations, &new.organizations).is_empty();
        Self { is_general, ..changes }
    }

    /// The temporary groups are those that the service has, and the driver does not.
    pub(crate) fn add_temporary(&mut self, old: &Fleet, new: &Fleet) {
        let (was, is) = (&old.groups.temporary, &new.groups.temporary);
        let ids = BTreeSet::from_iter(was.keys().chain(is.keys()));
        ids.into_iter().filter(|&id| was.get(id) != is.get(id)).for_each(|id| self.add_group(old, new, id));
    }

    fn add_group(&mut self, old: &Fleet, new: &Fleet, id: &GroupId) {
        let (was, is) = (old.groups.get(id), new.groups.get(id));
        let is_alike = was.zip(is).is_some_and(|(was, is)| is_alike_for_members(was, is));
        let seat = |group: Option<&Group>, user| group.and_then(|group| group.members.get(user)).cloned();
        let members = was.into_iter().chain(is).flat_map(|group| group.members.keys());
        let moved =
            members.filter(|&user| old.users.contains_key(user) && (!is_alike || seat(was, user) != seat(is, user)));
        self.users.extend(moved.cloned());
        self.groups.extend(was.map(|_| id.clone()));
    }
}

fn differing<K: Ord + Clone, V: PartialEq>(old: &BTreeMap<K, V>, new: &BTreeMap<K, V>) -> BTreeSet<K> {
    old.iter().filter(|(id, entry)| new.get(id) != Some(entry)).map(|(id, _)| id.clone()).collect()
}

/// In what decides who is affiliated.
fn is_alike_for_members(one: &Group, other: &Group) -> bool {
    one.disabled == other.disabled
        && one.broadcast == other.broadcast
        && one.area == other.area
        && one.partner_id == other.partner_id
        && one.takes_phones() == other.takes_phones()
}
