//! An `[[area]]` entry, and the keys of location in other entries.

use service::fleet::{Audience, Fleet, Gathering, Place, Reporting};
use service::geography::{self, Shape};

use super::{Directory, label};
use crate::config::reader::{HOUR, SECOND, Table, Value};

pub(super) fn read<'a>(mut table: Table<'a>, directory: &Directory<'a>) -> Place {
    let mut place = Place { name: table.read("name", label), ..Place::default() };
    place.organization = table.read("organization", |v| directory.organizations.reference(v));
    let circle = table.read("circle", |v| shape(v, false));
    place.shape = table.read("geojson", |v| shape(v, true)).or(circle);
    let is_default = table.read_or("default", false, Value::boolean);
    let given = ["circle", "geojson"].into_iter().filter(|key| !table.omits(key)).count();
    if is_default.is_some_and(|is_default| given + usize::from(is_default) != 1) {
        let cause = "an area needs exactly one of `circle`, `geojson` and `default = true`";
        table.report(cause.into(), "give it a shape, such as circle = \"50.94, 6.96, 5km\"".into());
    }
    table.set("dispatchers", &mut place.dispatchers, |v| directory.users.set(v));
    table.set("hazard_for", &mut place.hazard_for, |v| match is_default {
        Some(true) => v.reject("a default area has no shape, so it cannot be a hazard zone", "remove `hazard_for`"),
        _ => directory.groups.set(v),
    });
    table.set("hazard_alerts", &mut place.hazard_alerts, |v| v.choice(Audience::NAMES));
    table.finish();
    place
}

/// `None` without any of its keys.
pub(super) fn gathering<'a>(table: &mut Table<'a>, directory: &Directory<'a>) -> Option<Box<Gathering>> {
    let radius = table.read("gather_radius", metres);
    let area = table.read("gather_area", |v| match radius {
        Some(_) => v.reject("a group gathers by radius or by area, and not by both", "remove one"),
        None => directory.areas.reference(v),
    });
    let roles = table.read("gather_roles", |v| directory.roles.set(v)).unwrap_or_default();
    let dispatchers = table.read("gather_dispatchers", Value::boolean);
    let gathers = radius.is_some() || area.is_some() || !roles.is_empty() || dispatchers == Some(true);
    gathers.then(|| Box::new(Gathering { radius, area, roles, dispatchers: dispatchers.unwrap_or(true) }))
}

/// `None` without either key.
pub(super) fn reporting(table: &mut Table<'_>) -> Option<Reporting> {
    let is_never = |value: Value| value.as_text().is_some_and(|text| text.eq_ignore_ascii_case("never"));
    let seconds = table.read("location_interval", |v| {
        if is_never(v) { Some(0) } else { Some(v.duration(SECOND..=24 * HOUR)?.as_secs() as u32) }
    });
    let metres = table.read("location_distance", |v| if is_never(v) { Some(0) } else { metres(v) });
    seconds.or(metres).map(|_| Reporting { seconds: seconds.unwrap_or(0), metres: metres.unwrap_or(0) })
}

/// So that an emergency always reaches somebody, wherever it is raised.
pub(super) fn check_defaults(fleet: &Fleet, directory: &Directory<'_>) {
    let routed = fleet.areas.iter().filter(|(_, place)| !place.dispatchers.is_empty());
    let routed = routed.map(|(id, place)| (directory.areas.get(id.as_str()), &place.organization));
    let gathered = fleet.groups.fixed.iter().filter(|(_, group)| group.gathering.is_some());
    let gathered = gathered.map(|(id, group)| (directory.groups.get(id.as_str()), &group.organization));
    for (place, _) in routed.chain(gathered).filter(|(_, owner)| fleet.default_dispatchers(owner).next().is_none()) {
        let help = "add an area with `default = true` and `dispatchers`, of this organization or of none";
        place.into_iter().for_each(|place| place.report("no dispatcher would get a caller who has no location", help));
    }
}

pub(in crate::config) fn metres(value: Value<'_>) -> Option<u32> {
    let help = "write a distance from \"1m\" to \"2000km\", in quotes";
    value.parsed("a distance from 1m to 2000km", help, |text| {
        geography::metres(text).ok().map(|metres| metres.round() as u32)
    })
}

fn shape(value: Value<'_>, is_geojson: bool) -> Option<Shape> {
    let (text, key) = (value.text()?, value.key());
    let help = match is_geojson {
        true => "give it the polygons as a GIS tool exports them, in WGS 84 (EPSG:4326), between ''' and '''",
        false => "write a latitude, a longitude and a radius, such as \"50.94, 6.96, 5km\"",
    };
    match Shape::parse(text) {
        _ if text.contains('{') != is_geojson => value.reject(format!("this is not what `{key}` takes"), help),
        Ok(shape) => Some(shape),
        Err(cause) => value.reject(format!("in `{key}`, {cause}"), help),
    }
}
