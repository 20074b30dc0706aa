//! What one fleet changes of another.

use std::collections::{BTreeMap, BTreeSet};

use super::{Fleet, Group, GroupId, UserId};

/// Finding them takes time in a large fleet, so the driver does it away from the calls.
#[derive(Debug, Default)]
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
        let groups = differing(&old.groups, &new.groups);
        let mut users = differing(&old.users, &new.users);
        let added = new.groups.keys().filter(|id| !old.groups.contains_key(*id));
        for id in groups.iter().chain(added) {
            let (was, is) = (old.groups.get(id), new.groups.get(id));
            let is_alike = was.zip(is).is_some_and(|(was, is)| is_alike_for_members(was, is));
            let seat = |group: Option<&Group>, user| group.and_then(|group| group.members.get(user)).cloned();
            let members = was.into_iter().chain(is).flat_map(|group| group.members.keys());
            users.extend(members.filter(|&user| !is_alike || seat(was, user) != seat(is, user)).cloned());
        }
        differing(&old.aliases, &new.aliases).iter().for_each(|id| users.extend(old.aliases[id].users.iter().cloned()));
        users.retain(|user| old.users.contains_key(user));
        let is_general = old.devices != new.devices
            || old.penalties != new.penalties
            || !differing(&old.roles, &new.roles).is_empty()
            || !differing(&old.organizations, &new.organizations).is_empty();
        Self { users, groups, is_general }
    }
}

fn differing<K: Ord + Clone, V: PartialEq>(old: &BTreeMap<K, V>, new: &BTreeMap<K, V>) -> BTreeSet<K> {
    old.iter().filter(|(id, entry)| new.get(id) != Some(entry)).map(|(id, _)| id.clone()).collect()
}

/// In what decides who is affiliated.
fn is_alike_for_members(one: &Group, other: &Group) -> bool {
    one.disabled == other.disabled && one.broadcast == other.broadcast
}
