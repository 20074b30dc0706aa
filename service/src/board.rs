//! A user's groups, as the console shows them. It tells no more than the user's rights allow.

use std::time::Instant;

use floor::Urgency;
use serde::{Deserialize, Serialize};

use crate::fleet::{GroupId, GroupMode, Right, UserId};
use crate::{Service, Shared};

/// The affiliated users that a tile names. `Service::members` has the rest.
const NAMED: usize = 3;
const MAX_MEMBERS: usize = 200;

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
pub struct Person {
    /// `None` if it is restricted or unknown.
    pub id: Option<UserId>,
    pub name: String,
    pub organization: Option<String>,
    pub functional_alias: Option<String>,
}

/// Times are in milliseconds since 1970.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
pub struct Talker {
    pub who: Person,
    pub since: i64,
    pub until: i64,
    pub latitude: Option<f64>,
    pub longitude: Option<f64>,
}

/// One user's call for help: an alert, an urgent call, or both.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Distress {
    pub who: Person,
    pub since: i64,
    pub alert: bool,
    /// The zone that the user has entered. Without a call, it has raised the alert.
    pub hazard: Option<String>,
    /// Its urgency.
    pub call: Option<&'static str>,
    pub latitude: Option<f64>,
    pub longitude: Option<f64>,
    pub acknowledged_by: Option<Person>,
}

#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Tile {
    pub id: GroupId,
    pub name: String,
    pub chat: bool,
    pub has_call: bool,
    pub broadcast: bool,
    /// The latest first.
    pub talkers: Vec<Talker>,
    pub waiting: usize,
    /// This and the next two need `see-groups`.
    pub queue: Vec<Person>,
    pub affiliated: Option<usize>,
    pub some_affiliated: Vec<String>,
    pub distresses: Vec<Distress>,
    pub rights: Vec<&'static str>,
    pub receive_only: bool,
    /// An ordinary press would take the floor from the talker.
    pub would_override: bool,
    /// What kind of temporary group it is, if any.
    pub temporary: Option<&'static str>,
    /// The patch that takes its calls.
    pub patched_into: Option<GroupId>,
    /// A call to it forms a temporary group.
    pub gathers: bool,
}

/// The part of a tile that only the node with the group's call knows.
#[derive(Debug, Default, Deserialize, Serialize)]
pub struct Activity {
    has_call: bool,
    broadcast: bool,
    talkers: Vec<Talker>,
    waiting: usize,
    queue: Vec<Person>,
    would_override: bool,
}

impl Tile {
    pub fn with(self, Activity { has_call, broadcast, talkers, waiting, queue, would_override }: Activity) -> Self {
        Self { has_call, broadcast, talkers, waiting, queue, would_override, ..self }
    }

    pub fn activity(self) -> Activity {
        let Self { has_call, broadcast, talkers, waiting, queue, would_override, .. } = self;
        Activity { has_call, broadcast, talkers, waiting, queue, would_override }
    }
}

#[derive(Debug, Deserialize, Serialize)]
pub struct Member {
    pub who: Person,
    pub affiliated: bool,
    pub receiving: bool,
}

/// A user or a group that is listened to discreetly.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Overheard {
    pub id: String,
    pub name: String,
}

impl Shared {
    /// `always` sets a restriction aside.
    pub(crate) fn person(&self, user: &UserId, always: bool) -> Person {
        let identity = if always { self.full_identity(user) } else { self.identity(user) };
        let is_named = identity.id.is_some() || always && *user != UserId::unknown();
        let id = is_named.then(|| user.clone());
        Person {
            name: identity.alias.as_deref().or(id.as_ref().map(UserId::as_str)).unwrap_or("Unidentified").to_owned(),
            organization: identity.organization.as_deref().map(str::to_owned),
            functional_alias: self.holdings.current(user).filter(|_| is_named).map(ToString::to_string),
            id,
        }
    }
}

impl Service {
    /// `None` unless the user is a member by name, and the group is enabled.
    pub fn tile(&self, user: &UserId, id: &GroupId) -> Option<Tile> {
        let cx = &self.shared;
        let (group, membership) = (
            cx.fleet.groups.get(id).filter(|it| !it.disabled)?,
            cx.fleet.membership(user, id).filter(|it| !it.inherited)?,
        );
        let (call, radios) = self.controlling.call_of(id).unzip();
        let floor = call.zip(radios).map(|(call, radios)| self.participating.floor(call.id, radios));
        let (talkers, queue) = floor.unwrap_or_default();
        let sees = cx.fleet.permits_over_group(user, Right::SeeGroups, id);
        let affiliated = sees.then(|| self.controlling.affiliated_users(cx, id));
        let person = |other: &UserId| cx.person(other, other == user);
        let talker = |&(talker, since): &(&UserId, Instant)| {
            let since = cx.clock.milliseconds(since);
            let location = cx.current_location(talker).filter(|_| !cx.hides_location(talker));
            let (latitude, longitude) = location.map(|location| location.degrees()).unzip();
            Talker {
                who: person(talker),
                since,
                until: since + group.talk_limit.as_millis() as i64,
                latitude,
                longitude,
            }
        };
        let is_ordinary = call.is_some_and(|call| call.call_type.urgency == Urgency::Normal);
        let tile = Tile {
            id: id.clone(),
            name: group.alias.clone().unwrap_or_else(|| id.to_string()),
            chat: group.mode == GroupMode::Chat,
            has_call: call.is_some(),
            broadcast: call.is_some_and(|call| call.call_type.broadcast),
            talkers: talkers.iter().map(talker).collect(),
            waiting: queue.len(),
            queue: queue.into_iter().filter(|_| sees).map(person).collect(),
            affiliated: affiliated.as_ref().map(|users| users.len()),
            some_affiliated: affiliated.into_iter().flatten().take(NAMED).map(|it| person(it).name).collect(),
            distresses: self.controlling.distresses(cx, id, user),
            rights: cx.fleet.rights(user, Some(id)),
            receive_only: membership.receive_only,
            temporary: cx.regroups.get(id).map(|regroup| regroup.kind()),
            patched_into: cx.patch_of(id).cloned(),
            gathers: group.gathering.is_some(),
            would_override: is_ordinary
                && talkers.last().is_some_and(|(talker, _)| self.participating.would_override(cx, id, user, talker)),
        };
        Some(if cx.foreign_id(id).is_some() { self.participating.echo(cx, user, tile) } else { tile })
    }

    /// The first of those whose ID or name has `text`, the affiliated first. It needs `see-groups`.
    pub fn members(&self, user: &UserId, id: &GroupId, text: &str) -> Vec<Member> {
        let cx = &self.shared;
        if cx.fleet.membership(user, id).is_none() || !cx.fleet.permits_over_group(user, Right::SeeGroups, id) {
            return Vec::new();
        }
        let (affiliated, receiving) =
            (self.controlling.affiliated_users(cx, id), self.controlling.receiving_users(cx, id));
        let others = cx.fleet.groups[id].members.keys().filter(|member| !affiliated.contains(member));
        let text = text.to_lowercase();
        let has_text = |name: &str| name.to_lowercase().contains(&text);
        let member = |member: &UserId| {
            let who = cx.person(member, member == user);
            let is_wanted = has_text(&who.name) || who.id.as_ref().is_some_and(|id| has_text(id.as_str()));
            is_wanted.then(|| Member {
                who,
                affiliated: affiliated.contains(member),
                receiving: receiving.contains(member),
            })
        };
        affiliated
            .iter()
            .copied()
            .chain(others)
            .filter(|it| cx.is_listed(it, id))
            .filter_map(member)
            .take(MAX_MEMBERS)
            .collect()
    }

    pub fn overheard_by(&self, user: &UserId) -> Vec<Overheard> {
        let cx = &self.shared;
        let name = |id: &str| match cx.fleet.groups.get(id) {
            Some(group) => group.alias.clone(),
            None => Some(cx.person(&cx.user_id(id)?, false)).filter(|it| it.id.is_some()).map(|it| it.name),
        };
        let describe = |id: String| Overheard { name: name(&id).unwrap_or_else(|| id.clone()), id };
        self.listened_to(user).into_iter().map(describe).collect()
    }

    /// Returns whether the user may. `since` is that of a `Distress`.
    pub fn acknowledge(&mut self, user: &UserId, group: &GroupId, since: i64) -> bool {
        let may = self.shared.fleet.may_acknowledge(user, group);
        if may {
            self.controlling.acknowledge_distress(&mut self.shared, group, since, user);
            self.participating.acknowledge_echo(group, since, user);
        }
        may
    }
}
