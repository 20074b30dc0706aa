//! Areas on the map, and the groups that are formed by them.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::{Area, Fleet, GroupId, OrganizationId, RoleId, UserId};
use crate::geography::Shape;

#[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize, Serialize)]
#[serde(default)]
pub struct Place {
    pub name: Option<String>,
    /// With one, it counts only for that organization.
    pub organization: Option<OrganizationId>,
    /// Without one, its dispatchers are the default ones.
    pub shape: Option<Shape>,
    pub dispatchers: BTreeSet<UserId>,
    /// The groups for which it is a hazard zone.
    pub hazard_for: BTreeSet<GroupId>,
    pub hazard_alerts: Audience,
    /// For a zone that is not in the fleet's entries.
    pub marked_by: Option<UserId>,
}

/// Who is alerted when a member enters a hazard zone (TS 22.179 §6.10.6.3.1).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Audience {
    Radio,
    Dispatcher,
    #[default]
    Both,
}

impl Audience {
    pub const NAMES: &[(Self, &str)] =
        &[(Self::Radio, "radio"), (Self::Dispatcher, "dispatcher"), (Self::Both, "both")];
}

/// A pre-configured user regroup (TS 22.179 §6.7.3): a call or an alert to its group forms a temporary one.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Gathering {
    /// In metres around the caller.
    pub radius: Option<u32>,
    pub area: Option<Area>,
    /// Their holders count as members.
    pub roles: BTreeSet<RoleId>,
    /// Whether an ordinary call has the local dispatchers. An urgent one always has.
    pub dispatchers: bool,
}

impl Place {
    pub fn counts_for(&self, owner: &Option<OrganizationId>) -> bool {
        self.organization.is_none() || self.organization == *owner
    }
}

impl Fleet {
    /// Whether a user can call a pre-configured regroup, and be gathered by it.
    pub(crate) fn is_in_pool(&self, user: &UserId, id: &GroupId) -> bool {
        let (Some(group), Some(profile)) = (self.groups.get(id), self.users.get(user)) else { return false };
        let has_role = |gathering: &Gathering| profile.role.as_ref().is_some_and(|role| gathering.roles.contains(role));
        group.members.contains_key(user)
            || group.gathering.as_deref().is_some_and(has_role)
                && (group.organization.is_none() || group.organization == profile.organization)
    }

    pub fn default_dispatchers<'a>(&'a self, owner: &'a Option<OrganizationId>) -> impl Iterator<Item = &'a UserId> {
        let defaults = self.areas.values().filter(move |place| place.shape.is_none() && place.counts_for(owner));
        defaults.flat_map(|place| &place.dispatchers)
    }
}
