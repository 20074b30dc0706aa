//! Hazard zones that users mark (TS 22.179 §6.10.6.3.1). They stand among the fleet's areas.

use sip::mcptt::Warning;

use super::{Denial, check_name};
use crate::fleet::{Area, Audience, Changes, GroupId, Place, Right, UserId};
use crate::{Event, Service};

const MAX_ZONES: usize = 1000;

impl Service {
    pub(super) fn mark_hazard(
        &mut self,
        by: &UserId,
        group: GroupId,
        area: &str,
        name: Option<String>,
        alerts: Audience,
    ) -> Result<Area, Denial> {
        let cx = &self.shared;
        if !cx.fleet.permits_over_group(by, Right::MarkHazard, &group) {
            return Err(Warning::FORBIDDEN.into());
        }
        let zone = Place {
            name: check_name(name)?,
            organization: cx.fleet.groups[&group].organization.clone(),
            shape: Some(cx.shape(by, area)?),
            hazard_for: [group].into(),
            hazard_alerts: alerts,
            marked_by: Some(by.clone()),
            ..Place::default()
        };
        // No entry of the fleet can have a colon in its ID.
        let mut ids = (1..=MAX_ZONES).map(|number| Area::from(&*format!("zone:{}", cx.serial(number))));
        let id = ids
            .find(|id| !cx.fleet.areas.contains_key(id))
            .ok_or(Denial::new(486, "there are too many hazard zones"))?;
        self.set_zone(by, &id, Some(zone));
        Ok(id)
    }

    pub(super) fn clear_hazard(&mut self, by: &UserId, id: &Area) -> Result<(), Denial> {
        let fleet = &self.shared.fleet;
        let zone = fleet.areas.get(id).filter(|zone| zone.marked_by.is_some());
        let zone = zone.ok_or(Denial::new(404, "nobody has marked a zone with this ID"))?;
        if !zone.hazard_for.iter().all(|group| fleet.permits_over_group(by, Right::MarkHazard, group)) {
            return Err(Warning::FORBIDDEN.into());
        }
        self.set_zone(by, id, None);
        Ok(())
    }

    fn set_zone(&mut self, by: &UserId, id: &Area, zone: Option<Place>) {
        let mut fleet = self.shared.fleet.clone();
        let groups = zone.iter().chain(fleet.areas.get(id)).flat_map(|zone| zone.hazard_for.clone());
        for group in Vec::from_iter(groups) {
            self.shared.report(Event::Hazard { zone: id.clone(), group, by: by.clone(), active: zone.is_some() });
        }
        fleet.areas.remove(id);
        fleet.areas.extend(zone.map(|zone| (id.clone(), zone)));
        self.switch_fleet(fleet, Changes::default());
    }
}
