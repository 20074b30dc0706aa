//! Brings users into temporary groups, and tells them (§16.2.2, §16.3.2; TS 22.179 §6.7.3).

use std::collections::{BTreeSet, VecDeque};
use std::time::{Duration, Instant};

use sip::Headers;
use sip::body::{self, Info};
use sip::mcptt::{self, Warning};

use super::publication::Package;
use super::{Failure, Participating};
use crate::fleet::{Gathering, GroupId, MAX_MEMBERS, OrganizationId, UserId};
use crate::geography::Shape;
use crate::messages::RadioId;
use crate::regroups::{MAX_REGROUPS, Regroup, install, touched_by};
use crate::{Event, Shared};

/// The invitations of a call that has formed the group go out first.
const TELL_AFTER: Duration = Duration::from_millis(250);
const TOLD_AT_ONCE: usize = 16;
/// The callers around whom one group goes on gathering.
const MAX_CIRCLES: usize = 32;

/// The radios that have yet to hear that they are in a temporary group, or no longer.
#[derive(Default)]
pub(super) struct Untold {
    queue: VecDeque<(RadioId, GroupId, bool)>,
    pub due: Option<Instant>,
}

impl Untold {
    pub(super) fn add(&mut self, now: Instant, radio: RadioId, group: GroupId, is_member: bool) {
        self.queue.push_back((radio, group, is_member));
        self.due.get_or_insert(now);
    }
}

impl Participating {
    /// Puts a new or grown regroup into the fleet, and affiliates its new members.
    pub(crate) fn establish(&mut self, cx: &mut Shared, id: &GroupId) {
        let before = cx.fleet.groups.temporary.get(id).cloned();
        install(&mut cx.fleet, touched_by(&cx.regroups, id));
        let Some(group) = cx.fleet.groups.temporary.get(id).cloned() else { return drop(cx.regroups.remove(id)) };
        for user in
            group.members.keys().filter(|&user| before.as_ref().is_none_or(|old| !old.members.contains_key(user)))
        {
            self.recount_affiliations(cx, user);
        }
        cx.unsaved.iter_mut().for_each(|unsaved| unsaved.add_group(id));
        cx.watch_for_idle();
    }

    /// The pre-configured regroup that a URI names. That of the local dispatcher needs no entry in the fleet.
    pub(super) fn preconfigured(cx: &Shared, uri: &str) -> Option<GroupId> {
        let id = cx.local_id(uri)?;
        match cx.fleet.groups.get_key_value(&*id) {
            Some((id, group)) => group.gathering.is_some().then(|| id.clone()),
            None => (id == mcptt::LOCAL_DISPATCHER && !cx.fleet.has_address(&id)).then(|| GroupId::from(&*id)),
        }
    }

    /// The temporary group that it has formed for this user, or else around them.
    pub(super) fn gathered(cx: &Shared, user: &UserId, template: &GroupId) -> Option<GroupId> {
        let rules = cx.fleet.groups.get(template).and_then(|group| group.gathering.as_ref());
        let is_single = rules.is_some_and(|it| it.radius.is_none() && (it.area.is_some() || !it.roles.is_empty()));
        let location = cx.positions.of(user).map(|position| position.location);
        let formed = || cx.regroups.iter().filter(|(_, it)| it.is_gathered && it.template.as_ref() == Some(template));
        let surrounds =
            |regroup: &Regroup| location.is_some_and(|at| regroup.shapes.iter().any(|shape| shape.contains(at)));
        let own = formed().find(|(_, regroup)| regroup.creator.as_ref() == Some(user));
        own.or_else(|| formed().find(|(_, regroup)| is_single || surrounds(regroup))).map(|(id, _)| id.clone())
    }

    /// Forms the temporary group for a call or an alert, or widens the one that the user is in already.
    pub(super) fn gather(
        &mut self,
        cx: &mut Shared,
        user: &UserId,
        template: &GroupId,
        is_urgent: bool,
    ) -> Result<GroupId, Failure> {
        let group = cx.fleet.groups.get(template);
        let rules = group
            .and_then(|it| it.gathering.as_deref().cloned())
            .unwrap_or(Gathering { dispatchers: true, ..Gathering::default() });
        let owner = group.and_then(|it| it.organization.clone()).or(cx.fleet.users[user].organization.clone());
        match group {
            None if cx.fleet.default_dispatchers(&owner).next().is_none() => return Err(Warning::NO_SUCH_GROUP.into()),
            Some(_) if !cx.fleet.is_in_pool(user, template) && !cx.fleet.knows(user, template) => {
                return Err(Warning::NO_SUCH_GROUP.into());
            }
            Some(_) if !cx.fleet.is_in_pool(user, template) => return Err(Warning::NOT_A_MEMBER.into()),
            Some(group) if group.disabled => return Err(Warning::GROUP_DISABLED.into()),
            Some(group) if !is_urgent && group.members.get(user).is_some_and(|it| it.receive_only) => {
                return Err(Warning::MAY_NOT_START.into());
            }
            _ => {}
        }
        let (known, is_full) =
            (Self::gathered(cx, user, template), cx.regroups.len() >= MAX_REGROUPS * if is_urgent { 4 } else { 1 });
        let id = known.clone().or((!is_full).then(|| cx.free_group_id(template.as_str())));
        let id = id.ok_or(Failure::new(486, "there are too many temporary groups"))?;
        let mut regroup = cx.regroups.get(&id).cloned().unwrap_or_else(|| Regroup {
            creator: Some(user.clone()),
            organization: owner.clone(),
            alias: group.map_or(Some("Local dispatcher".into()), |group| group.alias.clone()),
            template: Some(template.clone()),
            is_gathered: true,
            made: cx.clock.milliseconds(cx.now),
            priority: group.map_or(0, |group| group.call_priority),
            ..Regroup::default()
        });
        let area = rules.area.as_ref().and_then(|area| cx.fleet.areas.get(area));
        let circle = cx.positions.of(user).zip(rules.radius).map(|(at, radius)| Shape::around(at.location, radius));
        let shape = circle.or(area.and_then(|place| place.shape.clone()));
        let mut dispatchers =
            if is_urgent || rules.dispatchers { self.dispatchers_for(cx, user, &owner) } else { BTreeSet::new() };
        dispatchers.extend(
            area.iter().flat_map(|place| &place.dispatchers).filter(|_| is_urgent || rules.dispatchers).cloned(),
        );
        regroup.users.extend(dispatchers.into_iter().chain([user.clone()]).map(|user| (user, false)));
        let pool = match &shape {
            Some(shape) => Vec::from_iter(cx.positions.within(shape)),
            None => cx.fleet.users.keys().take_while(|_| rules.radius.is_none() && !rules.roles.is_empty()).collect(),
        };
        let room = MAX_MEMBERS.saturating_sub(regroup.users.len());
        for other in pool.into_iter().filter(|other| cx.fleet.is_in_pool(other, template)).take(room) {
            regroup.users.entry(other.clone()).or_insert(shape.is_some() && cx.hides_location(other));
        }
        let shape = shape.filter(|shape| !regroup.shapes.contains(shape));
        regroup.shapes.extend(shape);
        regroup.shapes.drain(..regroup.shapes.len().saturating_sub(MAX_CIRCLES));
        regroup.idle_since = None;
        cx.regroups.insert(id.clone(), regroup);
        self.untold.due.get_or_insert(cx.now + TELL_AFTER);
        self.establish(cx, &id);
        if known.is_none() {
            cx.report(Event::Regrouped { group: id.clone(), by: Some(user.clone()), active: true });
        }
        Ok(id)
    }

    /// Adds the dispatchers whom these users' calls for help would reach now, if the group was gathered.
    pub(crate) fn keep_dispatchers(&mut self, cx: &mut Shared, id: &GroupId, callers: &[UserId]) {
        let Some(regroup) = cx.regroups.get(id).filter(|regroup| regroup.is_gathered) else { return };
        let wanted = callers.iter().flat_map(|user| self.dispatchers_for(cx, user, &regroup.organization));
        let missing = Vec::from_iter(wanted.filter(|user| !regroup.users.contains_key(user)).map(|user| (user, false)));
        if let Some(regroup) = cx.regroups.get_mut(id).filter(|_| !missing.is_empty()) {
            regroup.users.extend(missing);
            self.establish(cx, id);
        }
    }

    /// Those of every area that the user is in. If none is signed in, or the location is not current, also the default ones.
    fn dispatchers_for(&self, cx: &Shared, user: &UserId, owner: &Option<OrganizationId>) -> BTreeSet<UserId> {
        let mut dispatchers = BTreeSet::from_iter(cx.local_dispatchers(user, owner).into_iter().flatten().cloned());
        if cx.current_location(user).is_none() || !dispatchers.iter().any(|it| it != user && self.is_signed_in(it)) {
            dispatchers.extend(cx.fleet.default_dispatchers(owner).cloned());
        }
        dispatchers
    }

    /// Takes a user who has moved into the groups that follow a shape. Nobody leaves one by moving on.
    pub(super) fn follow_regroups(&mut self, cx: &mut Shared, user: &UserId) {
        let Some(position) = cx.positions.of(user).filter(|_| !cx.regroups.is_empty()) else { return };
        let is_hidden = cx.hides_location(user);
        let takes = |regroup: &Regroup| {
            !regroup.shapes.is_empty()
                && !regroup.users.contains_key(user)
                && regroup.users.len() < MAX_MEMBERS
                && (!is_hidden || regroup.lapses())
                && regroup.shapes.iter().any(|shape| shape.contains(position.location))
                && regroup.is_meant_for(&cx.fleet, user)
        };
        for id in Vec::from_iter(cx.regroups.iter().filter(|(_, regroup)| takes(regroup)).map(|(id, _)| id.clone())) {
            cx.regroups.get_mut(&id).into_iter().for_each(|regroup| regroup.users.extend([(user.clone(), is_hidden)]));
            self.establish(cx, &id);
        }
    }

    /// A few at a time, so that calls get their turn.
    pub(super) fn tell_of_regroups(&mut self, cx: &Shared) {
        if self.untold.due.is_none_or(|due| cx.now < due) {
            return;
        }
        for _ in 0..TOLD_AT_ONCE {
            let Some((radio, group, is_member)) = self.untold.queue.pop_front() else { return self.untold.due = None };
            let Some(user) = self.radios.get_mut(radio).filter(|it| !it.is_phone).map(|it| it.user.clone()) else {
                continue;
            };
            let regroup = cx.regroups.get(&group).filter(|_| is_member);
            let known = |id: &&GroupId| cx.fleet.knows(&user, id);
            let body = body::Regroup {
                id: Some(cx.uri(&group)),
                is_removal: regroup.is_none(),
                preconfigured: regroup.and_then(|it| it.template.as_ref()).filter(known).map(|id| cx.uri(id)),
                groups: regroup.iter().flat_map(|it| &it.groups).filter(known).map(|id| cx.uri(id)).collect(),
                users: Vec::from_iter(regroup.filter(|it| !it.is_patch()).map(|_| cx.uri(&user))),
                alias: regroup.and_then(|it| it.alias.clone()),
                one_way: regroup.is_some_and(|it| it.one_way),
                system: regroup.is_some_and(|it| it.system),
                ..body::Regroup::default()
            };
            self.send_message(cx, radio, Headers::default(), Info::default(), Some(body.to_part()));
            self.notify_watchers(cx, &user, Package::Affiliation, None);
        }
    }

    /// After a restart, the radios know.
    pub(crate) fn forget_untold(&mut self) {
        self.untold = Untold::default();
    }
}
