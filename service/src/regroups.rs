//! Temporary groups (TS 22.179 §6.7): what each was made of, and the group that follows from that.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Instant;

use serde::{Deserialize, Serialize};

use crate::fleet::{
    Broadcast, BroadcastKind, Fleet, Group, GroupId, GroupMode, Membership, OrganizationId, RoleId, UserId,
};
use crate::geography::Shape;
use crate::messages::CallInfo;
use crate::{CallId, Event, Shared};

/// Emergencies can make three times as many more.
pub(crate) const MAX_REGROUPS: usize = 1000;

/// A stored format. A field can be added with a default, and never renamed or removed.
#[derive(Clone, Debug, Default, Deserialize, Serialize)]
#[serde(default)]
pub(crate) struct Regroup {
    pub creator: Option<UserId>,
    pub organization: Option<OrganizationId>,
    pub alias: Option<String>,
    /// The group that lends its settings.
    pub template: Option<GroupId>,
    /// It was formed by a call or an alert to `template`.
    pub is_gathered: bool,
    pub priority: u8,
    /// Those that a patch joins.
    pub groups: BTreeSet<GroupId>,
    /// Each with whether they are unlisted.
    pub users: BTreeMap<UserId, bool>,
    /// Whoever enters one of these joins, if they have one of `roles` or that is empty.
    pub shapes: Vec<Shape>,
    pub roles: BTreeSet<RoleId>,
    /// Only the creator talks.
    pub one_way: bool,
    pub system: bool,
    /// In milliseconds since 1970. It tells this one from an earlier one with its ID.
    pub made: i64,
    #[serde(skip)]
    pub idle_since: Option<Instant>,
}

pub(crate) type Regroups = BTreeMap<GroupId, Regroup>;

impl Regroup {
    pub(crate) fn is_patch(&self) -> bool {
        !self.groups.is_empty()
    }

    pub(crate) fn kind(&self) -> &'static str {
        match () {
            () if self.is_patch() => "patch",
            () if self.system => "system-call",
            () if self.is_gathered => "pre-configured",
            () => "users",
        }
    }

    /// It goes by itself once it is idle.
    pub(crate) fn lapses(&self) -> bool {
        self.is_gathered || self.system
    }

    /// Whether a user is of those whom it takes in by place or by role.
    pub(crate) fn is_meant_for(&self, fleet: &Fleet, user: &UserId) -> bool {
        if self.is_gathered {
            return self.template.as_ref().is_some_and(|template| fleet.is_in_pool(user, template));
        }
        fleet.users.get(user).is_some_and(|profile| {
            (self.organization.is_none() || self.organization == profile.organization)
                && (self.roles.is_empty() || profile.role.as_ref().is_some_and(|role| self.roles.contains(role)))
        })
    }

    /// Of what this fleet still has. `None` for a patch that has lost all its groups.
    pub(crate) fn build(&self, fleet: &Fleet) -> Option<Group> {
        let template = self.template.as_ref().and_then(|id| fleet.groups.fixed.get(id));
        let parts = Vec::from_iter(
            self.groups.iter().filter_map(|id| fleet.groups.get(id)).filter(|it| !it.disabled && !it.end_to_end),
        );
        if self.is_patch() && parts.is_empty() {
            return None;
        }
        let mut group = template.cloned().unwrap_or_else(|| Group::new(GroupMode::Prearranged));
        let lent = std::mem::take(&mut group.members);
        for (user, seat) in parts.iter().flat_map(|part| &part.members) {
            let own = group.members.entry(user.clone()).or_insert_with(|| seat.clone());
            own.receive_only &= seat.receive_only;
            own.inherited &= seat.inherited;
            own.unlisted &= seat.unlisted;
        }
        for (user, &unlisted) in self.users.iter().filter(|(user, _)| fleet.users.contains_key(*user)) {
            let seat = lent.get(user).filter(|_| self.is_gathered).cloned().unwrap_or_default();
            group.members.entry(user.clone()).or_insert(Membership { unlisted, ..seat });
        }
        for (user, seat) in &mut group.members {
            let is_creator = self.creator.as_ref() == Some(user);
            seat.receive_only = !is_creator && (seat.receive_only || self.one_way || self.system);
            seat.inherited &= !is_creator;
        }
        group.acknowledgement.members.clear();
        let any = |has: fn(&Group) -> bool| parts.iter().copied().chain(template).any(has);
        let system = || Broadcast {
            kind: BroadcastKind::Users,
            subgroups: BTreeSet::new(),
            tier: 1,
            system: true,
            ends: Some(BTreeSet::new()),
        };
        Some(Group {
            alias: self.alias.clone(),
            organization: self.organization.clone().filter(|id| fleet.organizations.contains_key(id)),
            mode: GroupMode::Prearranged,
            hang_time: if group.mode == GroupMode::Chat {
                Group::new(GroupMode::Prearranged).hang_time
            } else {
                group.hang_time
            },
            number: None,
            disabled: false,
            hidden: any(|it| it.hidden),
            record: any(|it| it.record),
            encrypted: any(|it| it.encrypted),
            end_to_end: false,
            trusted_endpoint: false,
            off_network: false,
            broadcast: self.system.then(system),
            area: None,
            gathering: None,
            call_priority: self.priority,
            // Borrowing a group's settings must not raise a priority past its bound.
            preempts: self.system || self.is_gathered && group.preempts,
            top_of_queue: self.is_gathered && group.top_of_queue,
            ..group
        })
    }
}

/// Gives a fleet these temporary groups as they now follow from it, patches last. One whose ID is taken is left out.
pub(crate) fn install<'a>(fleet: &mut Fleet, regroups: impl Iterator<Item = (&'a GroupId, &'a Regroup)>) {
    let (patches, others): (Vec<_>, Vec<_>) = regroups.partition(|(_, regroup)| regroup.is_patch());
    for (id, regroup) in others.into_iter().chain(patches) {
        fleet.groups.temporary.remove(id);
        let group = regroup.build(fleet).filter(|_| !fleet.has_address(id.as_str()));
        fleet.groups.temporary.extend(group.map(|group| (id.clone(), Arc::new(group))));
    }
}

/// This one, and the patch that has it.
pub(crate) fn touched_by<'a>(
    regroups: &'a Regroups,
    id: &'a GroupId,
) -> impl Iterator<Item = (&'a GroupId, &'a Regroup)> {
    regroups.iter().filter(move |(own, regroup)| *own == id || regroup.groups.contains(id))
}

impl Fleet {
    /// Whether a user, a group or a functional alias is called by it.
    pub fn has_address(&self, id: &str) -> bool {
        self.groups.contains_key(id)
            || self.users.contains_key(id)
            || self.aliases.contains_key(id)
            || self.numbers.contains_key(id)
    }
}

impl Shared {
    /// The patch that takes this group's calls. A one-way patch takes none, and none takes a broadcast group's.
    pub(crate) fn patch_of(&self, group: &GroupId) -> Option<&GroupId> {
        let (id, _) = self.regroups.iter().find(|(_, regroup)| regroup.groups.contains(group) && !regroup.one_way)?;
        (self.fleet.groups.contains_key(id)
            && self.fleet.groups.get(group).is_some_and(|it| it.broadcast.is_none() && !it.end_to_end))
        .then_some(id)
    }

    pub(crate) fn free_group_id(&self, stem: &str) -> GroupId {
        let room = 59 - self.serial(1).len();
        let mut ids = (1..).map(|number| format!("{stem:.room$}-{}", self.serial(number)));
        ids.find(|id| !self.fleet.has_address(id)).unwrap_or_default().as_str().into()
    }

    /// Whether lists of the group's members show this one. They must not where that would give a restricted location away.
    pub(crate) fn is_listed(&self, user: &UserId, group: &GroupId) -> bool {
        match self.fleet.groups.get(group) {
            Some(rules) if rules.area.is_some() => !self.hides_location(user),
            Some(rules) if let Some(regroup) = self.regroups.get(group) => {
                rules.members.get(user).is_some_and(|seat| !seat.unlisted)
                    && !(regroup.is_gathered && self.hides_location(user))
            }
            _ => true,
        }
    }

    pub(crate) fn listed_groups(&self, user: &UserId, mut groups: Vec<GroupId>) -> Vec<GroupId> {
        groups.retain(|group| self.is_listed(user, group));
        groups
    }

    /// Reports that a user has come into a call, or has not, unless that is unlisted.
    pub(crate) fn report_party(&mut self, user: &UserId, call: &CallInfo, event: impl FnOnce(CallId, UserId) -> Event) {
        if call.group().is_none_or(|group| self.is_listed(user, group)) {
            self.report(event(call.id, user.clone()))
        }
    }
}
