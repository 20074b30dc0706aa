//! Locations, areas and temporary groups, as the API and the console's map show them.

use std::time::Instant;

use rstar::AABB;
use serde::Serialize;
use sip::body::Fix;

use super::Denial;
use crate::fleet::{Area, Audience, GroupId, OrganizationId, Place, Right, UserId};
use crate::geography::{Shape, split};
use crate::{Person, Service, Shared};

/// The most radios on a map, and the most that are looked at for it, since calls wait meanwhile.
const MAX_SHOWN: usize = 1000;
const MAX_SEARCHED: usize = 10_000;

#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct LocationView {
    pub user: UserId,
    pub name: String,
    pub latitude: f64,
    pub longitude: f64,
    pub accuracy: Option<u32>,
    pub age_seconds: i64,
    pub stale: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub struct AreaView {
    pub id: Area,
    pub name: String,
    pub organization: Option<OrganizationId>,
    pub shape: Shape,
    pub hazard_for: Vec<GroupId>,
    pub alerts: Audience,
    pub marked_by: Option<UserId>,
    /// Those of a temporary group that takes in whoever enters.
    pub regroup: Option<GroupId>,
}

#[derive(Debug, Serialize)]
pub struct RegroupView {
    pub id: GroupId,
    pub alias: Option<String>,
    pub organization: Option<OrganizationId>,
    pub kind: &'static str,
    pub by: Option<UserId>,
    pub priority: u8,
    pub one_way: bool,
    pub encrypted: bool,
    pub groups: Vec<GroupId>,
    /// Of a patch, only its creator.
    pub users: Vec<UserId>,
}

impl Shared {
    pub(crate) fn location_view(&self, user: &UserId) -> Option<LocationView> {
        let position = self.shown_position(user)?;
        let ((latitude, longitude), Person { name, .. }) = (position.location.degrees(), self.person(user, false));
        let age_seconds = (self.clock.milliseconds(self.now) - position.time).max(0) / 1000;
        let stale = self.current_until(position).is_none();
        Some(LocationView {
            user: user.clone(),
            name,
            latitude,
            longitude,
            accuracy: position.accuracy,
            age_seconds,
            stale,
        })
    }
}

impl AreaView {
    fn of(id: &Area, place: &Place) -> Option<Self> {
        Some(Self {
            id: id.clone(),
            name: place.name.clone().unwrap_or_else(|| id.to_string()),
            organization: place.organization.clone(),
            shape: place.shape.clone()?,
            hazard_for: place.hazard_for.iter().cloned().collect(),
            alerts: place.hazard_alerts,
            marked_by: place.marked_by.clone(),
            regroup: None,
        })
    }
}

impl Service {
    /// `None` for one that is missing or restricted.
    pub fn location_view(&mut self, now: Instant, user: &UserId) -> Option<LocationView> {
        self.shared.now = now;
        self.shared.location_view(user)
    }

    /// From the network's location service. The driver has checked who says so.
    pub fn set_location(&mut self, now: Instant, user: &UserId, fix: Fix) -> Result<(), Denial> {
        self.shared.advance(now);
        let outcome = self.participating.take_fix(&mut self.shared, user, fix);
        self.settle();
        outcome
    }

    /// Those whom the viewer may locate between two corners of longitude and latitude, and whether there are more.
    pub fn radios_on_map(
        &mut self,
        now: Instant,
        viewer: &UserId,
        corners: [[f64; 2]; 2],
    ) -> (Vec<LocationView>, bool) {
        self.shared.now = now;
        let cx = &self.shared;
        if !cx.fleet.permits(viewer, None, Right::Locate)
            || corners.as_flattened().iter().any(|degrees| !degrees.is_finite())
        {
            return (Vec::from_iter(cx.location_view(viewer)), false);
        }
        let mut found = cx.positions.among(split(AABB::from_corners(corners[0], corners[1])));
        let is_permitted =
            |user: &&UserId| cx.fleet.permits_over(viewer, Right::Locate, &cx.fleet.users[*user].organization);
        let shown = found.by_ref().take(MAX_SEARCHED).filter(is_permitted).filter_map(|user| cx.location_view(user));
        (shown.take(MAX_SHOWN).collect(), found.next().is_some())
    }

    /// The areas of the viewer's organization, and the zones and temporary groups of the viewer's own groups.
    pub fn areas_on_map(&self, viewer: &UserId) -> Vec<AreaView> {
        let cx = &self.shared;
        let Some(own) = cx.fleet.users.get(viewer).map(|user| &user.organization) else { return Vec::new() };
        let concerns = |group: &GroupId| {
            cx.fleet.membership(viewer, group).is_some()
                || cx.fleet.permits_over_group(viewer, Right::MarkHazard, group)
        };
        let areas = cx.fleet.areas.iter().filter_map(|(id, place)| AreaView::of(id, place)).filter_map(|mut view| {
            let is_zone = !view.hazard_for.is_empty();
            view.hazard_for.retain(concerns);
            let is_own = view.organization.is_none() || view.organization == *own;
            (if is_zone { !view.hazard_for.is_empty() } else { is_own }).then_some(view)
        });
        // The circle of a pre-configured regroup shows where its caller was.
        let followed = cx.regroups.iter().filter(|(id, regroup)| {
            let is_hidden = regroup.is_gathered
                && (regroup.shapes.len() > 1 || regroup.creator.iter().any(|it| cx.hides_location(it)));
            !is_hidden && cx.fleet.membership(viewer, id).is_some()
        });
        let followed = followed.filter_map(|(id, regroup)| {
            let place =
                Place { name: regroup.alias.clone(), shape: regroup.shapes.first().cloned(), ..Place::default() };
            Some(AreaView { regroup: Some(id.clone()), ..AreaView::of(&id.as_str().into(), &place)? })
        });
        areas.chain(followed).collect()
    }

    /// Those of the fleet's entries too.
    pub fn hazard_views(&self) -> Vec<AreaView> {
        let zones = self.shared.fleet.areas.iter().filter(|(_, place)| !place.hazard_for.is_empty());
        zones.filter_map(|(id, place)| AreaView::of(id, place)).collect()
    }

    pub fn regroup_views(&self) -> Vec<RegroupView> {
        let cx = &self.shared;
        let view = |(id, regroup): (&GroupId, &crate::regroups::Regroup)| {
            let is_shown = |user: &&UserId| cx.is_listed(user, id) && cx.identity(user).id.is_some();
            RegroupView {
                id: id.clone(),
                alias: regroup.alias.clone(),
                organization: regroup.organization.clone(),
                kind: regroup.kind(),
                by: regroup.creator.as_ref().filter(is_shown).cloned(),
                priority: regroup.priority,
                one_way: regroup.one_way || regroup.system,
                encrypted: cx.fleet.groups[id].encrypted,
                groups: regroup.groups.iter().cloned().collect(),
                users: regroup.users.keys().filter(is_shown).cloned().collect(),
            }
        };
        cx.regroups.iter().map(view).collect()
    }

    pub fn temporary_groups(&self) -> Vec<GroupId> {
        self.shared.regroups.keys().cloned().collect()
    }

    pub fn temporary_groups_of(&self, user: &UserId) -> Vec<GroupId> {
        let groups = self.shared.fleet.groups.temporary.iter();
        groups.filter(|(_, group)| group.members.contains_key(user)).map(|(id, _)| id.clone()).collect()
    }

    pub fn privacy_of(&self, user: &UserId) -> crate::Privacy {
        self.shared.privacy(user)
    }

    /// The users and groups that a user listens to discreetly.
    pub fn listened_to(&self, user: &UserId) -> Vec<String> {
        self.participating.listened_to(user)
    }
}
