//! What both roles ask about where users are, and who may know (TS 22.179 §5.13, §6.14).

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use rstar::RTree;
use rstar::primitives::{GeomWithData, Rectangle};
use serde::{Deserialize, Serialize};
use sip::body::Location;

use crate::Shared;
use crate::fleet::{Area, Fleet, GroupId, OrganizationId, Place, UserId};
use crate::geography::{Position, coordinates};

/// The most that a poor accuracy adds to the hysteresis, in metres.
const MAX_WOBBLE: u32 = 200;

/// What a user has chosen for their own location.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Privacy {
    #[default]
    Share,
    /// The server uses it, and tells nobody.
    Hide,
    /// The radio sends none.
    Off,
}

/// The fleet's areas, by place.
#[derive(Default)]
pub(crate) struct Atlas(RTree<GeomWithData<Rectangle<[f64; 2]>, Area>>);

impl Atlas {
    pub(crate) fn of(fleet: &Fleet) -> Self {
        let parts = fleet
            .areas
            .iter()
            .flat_map(|(id, place)| place.shape.iter().flat_map(|it| it.bounds()).map(move |it| (it, id)));
        Self(RTree::bulk_load(parts.map(|(bounds, id)| GeomWithData::new(bounds.into(), id.clone())).collect()))
    }
}

impl Shared {
    /// In order. An area is entered at its edge, and left only some way beyond it.
    pub(crate) fn areas_at(&self, position: Position, before: &[Area]) -> Vec<Area> {
        let Position { location, accuracy, .. } = position;
        let margin = f64::from(self.settings.hysteresis + accuracy.unwrap_or(0).min(MAX_WOBBLE));
        let is_near = |area: &Area, margin| {
            self.fleet
                .areas
                .get(area)
                .and_then(|place| place.shape.as_ref())
                .is_some_and(|it| it.is_near(location, margin))
        };
        let entered = self.atlas.0.locate_all_at_point(coordinates(location)).map(|entry| &entry.data);
        let entered = entered.filter(|&area| !before.contains(area) && is_near(area, 0.0));
        let all = BTreeSet::from_iter(before.iter().filter(|area| is_near(area, margin)).chain(entered));
        all.into_iter().cloned().collect()
    }

    /// As of the user's last known location.
    pub(crate) fn places_of(&self, user: &UserId) -> impl Iterator<Item = (&Area, &Place)> {
        let inside = self.live.users.get(user).and_then(|state| state.inside.as_ref());
        inside.into_iter().flatten().filter_map(|area| self.fleet.areas.get_key_value(area))
    }

    /// The area that a dispatch system has set goes before the location.
    pub(crate) fn is_in(&self, user: &UserId, area: &Area) -> bool {
        self.live.users.get(user).is_some_and(|state| match &state.area {
            Some(named) => named == area,
            None => state.inside.as_ref().is_some_and(|inside| inside.contains(area)),
        })
    }

    /// Whether the group's area keeps this user out. It keeps no dispatcher of that area out, and no default one.
    pub(crate) fn is_confined_out(&self, user: &UserId, group: &GroupId) -> bool {
        let rules = &self.fleet.groups[group];
        rules.area.as_ref().is_some_and(|area| {
            !self.is_in(user, area)
                && !self.fleet.areas.get(area).is_some_and(|place| place.dispatchers.contains(user))
                && !self.fleet.default_dispatchers(&rules.organization).any(|dispatcher| dispatcher == user)
        })
    }

    pub(crate) fn is_in_hazard(&self, user: &UserId, group: &GroupId) -> bool {
        self.places_of(user).any(|(_, place)| place.hazard_for.contains(group))
    }

    /// The dispatchers of each area that the user is in, the smallest area first.
    pub(crate) fn local_dispatchers(&self, user: &UserId, owner: &Option<OrganizationId>) -> Vec<&BTreeSet<UserId>> {
        let mut places = Vec::from_iter(self.places_of(user).map(|(_, place)| place).filter(|it| it.counts_for(owner)));
        places.sort_by(|one, other| {
            let [one, other] = [one, other].map(|place| place.shape.as_ref().map_or(0.0, |shape| shape.size()));
            one.total_cmp(&other)
        });
        places.into_iter().map(|place| &place.dispatchers).collect()
    }

    /// Until when a position is current. `None` once it is stale.
    pub(crate) fn current_until(&self, position: Position) -> Option<Instant> {
        let age = Duration::from_millis((self.clock.milliseconds(self.now) - position.time).max(0) as u64);
        Some(self.now + self.settings.max_location_age.checked_sub(age)?)
    }

    pub(crate) fn current_location(&self, user: &UserId) -> Option<Location> {
        self.positions.of(user).filter(|&position| self.current_until(position).is_some()).map(|it| it.location)
    }

    pub(crate) fn privacy(&self, user: &UserId) -> Privacy {
        self.live.users.get(user).map_or(Privacy::Share, |state| state.privacy)
    }

    pub(crate) fn restricts_location(&self, user: &UserId) -> bool {
        self.privacy(user) != Privacy::Share || self.fleet.users.get(user).is_some_and(|user| user.hide_location)
    }

    /// A location would also give away who a user with a restricted identity is.
    pub(crate) fn hides_location(&self, user: &UserId) -> bool {
        self.restricts_location(user) || self.fleet.users.get(user).is_some_and(|user| user.hide_identity)
    }

    /// What others may be told, stale or not.
    pub(crate) fn shown_position(&self, user: &UserId) -> Option<Position> {
        self.positions.of(user).filter(|_| !self.hides_location(user))
    }
}
