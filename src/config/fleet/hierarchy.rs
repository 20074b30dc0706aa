//! Broadcast groups, and the groups that stand under them (TS 22.179 §6.5).

use std::collections::{BTreeMap, BTreeSet};

use service::fleet::{Broadcast, BroadcastKind, Group, GroupId, MAX_MEMBERS, Membership};

use super::Directory;
use crate::config::reader::{Table, Value};

const KINDS: &[(BroadcastKind, &str)] = &[(BroadcastKind::Groups, "groups"), (BroadcastKind::Users, "users")];
const MAX_TIER: usize = 8;

/// With its direct subgroups only.
pub(super) fn read<'a>(table: &mut Table<'a>, directory: &Directory<'a>) -> Option<Broadcast> {
    let kind = table.read("broadcast", |v| v.choice(KINDS));
    if table.omits("broadcast") {
        for value in ["subgroups", "ends_calls", "system"].map(|key| table.get(key)).into_iter().flatten() {
            let help = "add `broadcast = \"groups\"` or `broadcast = \"users\"`, or remove it";
            value.report(format!("`{}` is for broadcast groups", value.key()), help);
        }
        return None;
    }
    let subgroups = table.read("subgroups", |v| directory.groups.set(v)).unwrap_or_default();
    let ends = table.read("ends_calls", |v| match v.as_text() {
        Some(_) => v.choice(&[((), "all")]).map(|()| None),
        None => directory.groups.set(v).map(Some),
    });
    let system = table.read("system", Value::boolean).unwrap_or(false);
    Some(Broadcast { kind: kind?, subgroups, tier: 0, system, ends: ends.unwrap_or(Some(BTreeSet::new())) })
}

/// Gives each broadcast group its tier, its subgroups at every depth, and their members.
pub(super) fn resolve(groups: &mut BTreeMap<GroupId, Group>, directory: &Directory<'_>) {
    let mut open: BTreeSet<_> =
        groups.iter().filter(|(_, it)| it.broadcast.is_some()).map(|(id, _)| id.clone()).collect();
    let report = |id: &GroupId, cause: String, help: &str| {
        directory.groups.get(id.as_str()).into_iter().for_each(|place| place.report(&*cause, help))
    };
    for tier in 1..=MAX_TIER {
        let is_ready = |id: &&GroupId| groups[*id].broadcast.as_ref().is_some_and(|it| it.subgroups.is_disjoint(&open));
        for id in open.iter().filter(is_ready).cloned().collect::<Vec<_>>() {
            open.remove(&id);
            let members = inherit(groups, &id, tier as u8);
            if members > MAX_MEMBERS {
                let cause = format!("with its subgroups, the group has {members} members");
                report(&id, cause, &format!("split it into groups of at most {MAX_MEMBERS}"));
            }
        }
    }
    if let Some(id) = open.first() {
        let cause = format!("the `subgroups` of \"{id}\" go in a circle, or more than {MAX_TIER} levels deep");
        report(id, cause, "remove a group from one of the `subgroups` lists");
    }
}

/// Returns how many members the group then has.
fn inherit(groups: &mut BTreeMap<GroupId, Group>, id: &GroupId, tier: u8) -> usize {
    let direct = groups[id].broadcast.iter().flat_map(|it| &it.subgroups).filter_map(|sub| groups.get(sub));
    let (mut deeper, mut users) = (BTreeSet::new(), BTreeSet::new());
    for group in direct {
        deeper.extend(group.broadcast.iter().flat_map(|it| it.subgroups.iter().cloned()));
        users.extend(group.members.keys().cloned());
    }
    let Some(Group { broadcast: Some(broadcast), members, .. }) = groups.get_mut(id) else { return 0 };
    broadcast.tier = tier;
    broadcast.subgroups.extend(deeper);
    for user in users {
        members.entry(user).or_insert(Membership { receive_only: true, inherited: true, ..Membership::default() });
    }
    members.len()
}
