//! Making and removing temporary groups (§16; TS 22.179 §6.5.1, §6.7).

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use sip::mcptt::{self, Warning};

use super::{Denial, RegroupOrder, check_name};
use crate::fleet::{Changes, GroupId, MAX_MEMBERS, Right, UserId};
use crate::regroups::{MAX_REGROUPS, Regroup, install, touched_by};
use crate::{CallEnd, Event, Service, Shared};

const MAX_PER_USER: usize = 100;
const MAX_PATCHED: usize = 50;
/// A group that was formed for one call goes this long after that call, its emergency and its alerts.
const LAPSE: Duration = Duration::from_secs(60);
const LOOK_FOR_IDLE: Duration = Duration::from_secs(5);

impl Service {
    pub(super) fn regroup(&mut self, by: &UserId, order: RegroupOrder) -> Result<GroupId, Denial> {
        let cx = &self.shared;
        let right = if order.system { Right::SystemCall } else { Right::Regroup };
        let has_right = |group| cx.fleet.groups.contains_key(group) && cx.fleet.permits_over_group(by, right, group);
        if !order.groups.iter().chain(&order.settings).all(has_right)
            || order.groups.is_empty() && !cx.fleet.permits(by, None, right)
        {
            return Err(Warning::MAY_NOT_REGROUP.into());
        }
        if let Some(id) = order.groups.iter().chain(&order.settings).find(|&id| cx.fleet.groups[id].end_to_end) {
            return Err(Denial::new(403, format!("{id} is encrypted end to end, and a temporary group cannot be")));
        }
        if let Some(id) = order.groups.iter().chain(&order.settings).find(|&id| cx.foreign_id(id).is_some()) {
            return Err(Denial::new(403, format!("{id} is a partner's group, which only that partner can regroup")));
        }
        let own = cx.regroups.values().filter(|regroup| regroup.creator.as_ref() == Some(by)).count();
        if own >= MAX_PER_USER || cx.regroups.len() >= MAX_REGROUPS {
            return Err(Denial::new(486, "there are too many temporary groups; remove one"));
        }
        let mut regroup = Regroup {
            creator: Some(by.clone()),
            organization: cx.fleet.users[by].organization.clone(),
            alias: check_name(order.alias.clone())?,
            template: order.settings.clone(),
            groups: order.groups.iter().cloned().collect(),
            roles: order.roles.iter().cloned().collect(),
            one_way: order.one_way,
            system: order.system,
            made: cx.clock.milliseconds(cx.now),
            ..Regroup::default()
        };
        if regroup.is_patch() {
            self.check_patch(&order, &regroup.groups)?
        } else {
            choose_users(cx, &mut regroup, &order)?
        }
        regroup.users.insert(by.clone(), false);
        regroup.priority = priority(cx, by, &order)?;
        let names = || {
            Vec::from_iter(regroup.groups.iter().map(|id| cx.fleet.groups[id].alias.as_deref().unwrap_or(id.as_str())))
        };
        let (stem, alias) = match () {
            () if regroup.is_patch() && regroup.groups.iter().any(|id| cx.fleet.groups[id].hidden) => ("patch", None),
            () if regroup.is_patch() => {
                ("patch", Some(names().join(" + ")).filter(|alias| alias.len() <= super::MAX_NAME))
            }
            () if regroup.system => ("system-call", Some("System call".into())),
            () => ("regroup", None),
        };
        regroup.alias = regroup.alias.or(alias);
        let id = order.id.map_or_else(|| Ok(cx.free_group_id(stem)), |id| check_id(cx, &id))?;
        if regroup.build(&cx.fleet).is_none_or(|group| group.members.len() > MAX_MEMBERS) {
            return Err(Denial::new(400, format!("the group would have over {MAX_MEMBERS} members")));
        }
        let parts = regroup.groups.clone();
        self.shared.regroups.insert(id.clone(), regroup);
        self.participating.establish(&mut self.shared, &id);
        self.shared.report(Event::Regrouped { group: id.clone(), by: Some(by.clone()), active: true });
        for part in &parts {
            if self.shared.patch_of(part).is_some() {
                self.controlling.end_call_of(&mut self.shared, part, CallEnd::GroupChanged);
            }
        }
        Ok(id)
    }

    fn check_patch(&self, order: &RegroupOrder, groups: &BTreeSet<GroupId>) -> Result<(), Denial> {
        let cx = &self.shared;
        if !(order.users.is_empty() && order.roles.is_empty() && order.area.is_none()) || order.system || order.follows
        {
            return Err(Denial::new(400, "a patch has groups, and no users, roles or area"));
        } else if !(2..=MAX_PATCHED).contains(&groups.len()) {
            return Err(Denial::new(400, format!("a patch joins 2 to {MAX_PATCHED} groups")));
        }
        for id in groups {
            let (group, regroup) = (&cx.fleet.groups[id], cx.regroups.get(id));
            let cause = match () {
                () if group.disabled => return Err(Warning::GROUP_DISABLED.into()),
                () if cx.regroups.values().any(|patch| patch.groups.contains(id)) => {
                    return Err(Warning::REGROUPED.into());
                }
                () if regroup.is_some_and(Regroup::is_patch) => "is a patch, and cannot be inside another",
                () if group.gathering.is_some() || regroup.is_some_and(Regroup::lapses) => {
                    "is formed anew for each call, and cannot be patched"
                }
                () if !order.one_way && self.controlling.is_urgent(id) => {
                    "is in an emergency or imminent peril, whose call a patch would end"
                }
                () => continue,
            };
            return Err(Denial::new(403, format!("{id} {cause}")));
        }
        Ok(())
    }

    pub(super) fn ungroup(&mut self, by: &UserId, id: &GroupId) -> Result<(), Denial> {
        let cx = &self.shared;
        let is_creator = |regroup: &Regroup| regroup.creator.as_ref() == Some(by) && !regroup.is_gathered;
        let regroup = cx.regroups.get(id).filter(|_| cx.fleet.knows(by, id)).ok_or(Warning::NO_SUCH_GROUP)?;
        if !is_creator(regroup) && !cx.fleet.permits_over_group(by, Right::Regroup, id) {
            return Err(Warning::MAY_NOT_UNGROUP.into());
        } else if self.controlling.is_in_distress(id) {
            return Err(Warning::REGROUP_IN_EMERGENCY.into());
        }
        self.tear_down(id, Some(by));
        Ok(())
    }

    pub(crate) fn tear_down(&mut self, id: &GroupId, by: Option<&UserId>) {
        self.shared.report(Event::Regrouped { group: id.clone(), by: by.cloned(), active: false });
        let mut fleet = self.shared.fleet.clone();
        fleet.groups.temporary.remove(id);
        install(&mut fleet, touched_by(&self.shared.regroups, id).filter(|(other, _)| *other != id));
        self.switch_fleet(fleet, Changes::default());
    }

    /// Of the groups that lapse, ends the idle ones, and keeps a dispatcher in those with an emergency.
    pub(crate) fn expire_regroups(&mut self) {
        let cx = &mut self.shared;
        if cx.lapse_at.take_if(|at| *at <= cx.now).is_none() {
            return;
        }
        let (mut over, mut busy) = (Vec::new(), Vec::new());
        let elsewhere = BTreeSet::from_iter(cx.regroups.keys().filter(|id| !cx.serves(id)).cloned());
        for (id, regroup) in cx.regroups.iter_mut().filter(|(_, regroup)| regroup.lapses()) {
            let is_idle = !elsewhere.contains(id)
                && self.controlling.call_of(id).is_none()
                && !self.controlling.is_in_distress(id);
            regroup.idle_since = is_idle.then(|| regroup.idle_since.unwrap_or(cx.now));
            over.extend(regroup.idle_since.filter(|&since| since + LAPSE <= cx.now).map(|_| id.clone()));
            busy.extend((!is_idle && !elsewhere.contains(id)).then(|| id.clone()));
        }
        for id in &busy {
            self.participating.keep_dispatchers(&mut self.shared, id, &self.controlling.in_distress(id));
        }
        self.settle();
        over.iter().for_each(|id| self.tear_down(id, None));
        self.shared.watch_for_idle();
    }
}

impl Shared {
    /// After a call for help in a gathered group, or a sign-out from one, which may leave it without a dispatcher.
    pub(crate) fn review_gathered(&mut self, is_concerned: impl Fn(&GroupId, &Regroup) -> bool) {
        if self.regroups.iter().any(|(id, regroup)| regroup.is_gathered && is_concerned(id, regroup)) {
            self.lapse_at = Some(self.now);
        }
    }

    pub(crate) fn watch_for_idle(&mut self) {
        if self.lapse_at.is_none() && self.regroups.values().any(Regroup::lapses) {
            self.lapse_at = Some(self.now + LOOK_FOR_IDLE);
        }
    }
}

/// The named users, and those whom the area and the roles pick.
fn choose_users(cx: &Shared, regroup: &mut Regroup, order: &RegroupOrder) -> Result<(), Denial> {
    let everybody = Regroup { roles: BTreeSet::new(), ..regroup.clone() };
    if !order.users.iter().all(|user| everybody.is_meant_for(&cx.fleet, user)) {
        return Err(Warning::MAY_NOT_REGROUP.into());
    } else if let Some(role) = order.roles.iter().find(|&role| !cx.fleet.roles.contains_key(role)) {
        return Err(Denial::new(404, format!("there is no role {:.64?}", role.as_str())));
    }
    let shape = order.area.as_ref().zip(regroup.creator.as_ref()).map(|(area, by)| cx.shape(by, area)).transpose()?;
    let picked = match &shape {
        // Otherwise a drawn area would show where they are. A system call must reach them.
        Some(shape) => Vec::from_iter(
            cx.positions.within(shape).into_iter().filter(|user| order.system || !cx.hides_location(user)),
        ),
        None if order.system || order.follows => return Err(Denial::new(400, "it needs an area")),
        None if order.roles.is_empty() && order.users.is_empty() => {
            return Err(Denial::new(400, "name groups, users, roles or an area"));
        }
        None => cx.fleet.users.keys().take_while(|_| !order.roles.is_empty()).collect(),
    };
    let picked = picked.into_iter().filter(|user| regroup.is_meant_for(&cx.fleet, user));
    let mut users = BTreeMap::from_iter(picked.map(|user| (user.clone(), shape.is_some() && cx.hides_location(user))));
    users.extend(order.users.iter().map(|user| (user.clone(), false)));
    (regroup.users, regroup.shapes) = (users, Vec::from_iter(shape.filter(|_| order.follows || order.system)));
    Ok(())
}

/// A patch keeps the priority of its highest group, and the creator's role bounds any other.
fn priority(cx: &Shared, by: &UserId, order: &RegroupOrder) -> Result<u8, Denial> {
    let kept = order.groups.iter().map(|id| cx.fleet.groups[id].call_priority).max().unwrap_or(0);
    let bound = cx.fleet.role(by, None).map_or(0, |role| role.max_regroup_priority).max(kept);
    let priority = order.priority.unwrap_or(kept);
    if priority <= bound { Ok(priority) } else { Err(Denial::new(403, format!("the priority can be {bound} at most"))) }
}

fn check_id(cx: &Shared, id: &str) -> Result<GroupId, Denial> {
    let is_id =
        (1..=64).contains(&id.len()) && id.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"._-+".contains(&byte));
    if !is_id {
        Err(Denial::new(400, "an ID has 1 to 64 ASCII letters, digits, dots, underscores, hyphens and plus signs"))
    } else if cx.fleet.has_address(id) || cx.uri(id) == cx.settings.service_uri || id == mcptt::LOCAL_DISPATCHER {
        Err(Warning::REGROUP_ID_IN_USE.into())
    } else {
        Ok(id.into())
    }
}
