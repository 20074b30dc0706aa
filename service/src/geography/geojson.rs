//! The polygons in GeoJSON (RFC 7946), however it wraps them.

use serde_json::Value;

use super::point;
use super::polygon::{Polygon, Ring};

const MAX_POSITIONS: usize = 50_000;

pub(super) fn read(text: &str) -> Result<Vec<Polygon>, String> {
    let document: Value = serde_json::from_str(text).map_err(|error| format!("the GeoJSON is not JSON: {error}"))?;
    let mut found = Vec::new();
    collect(&document, &mut found)?;
    let positions = found
        .iter()
        .filter_map(|rings| rings.as_array())
        .flatten()
        .filter_map(Value::as_array)
        .map(Vec::len)
        .sum::<usize>();
    if found.is_empty() {
        return Err("the GeoJSON has no polygon".into());
    } else if positions > MAX_POSITIONS {
        return Err(format!("the GeoJSON has {positions} positions; simplify it to {MAX_POSITIONS}"));
    }
    let polygon =
        |rings: &Value| Polygon::new(list(rings, "its coordinates")?.iter().map(ring).collect::<Result<_, _>>()?);
    let numbered = found.into_iter().zip(1..);
    numbered.map(|(rings, number)| polygon(rings).map_err(|cause| format!("in polygon {number}, {cause}"))).collect()
}

/// Finds the coordinates of each polygon. The parser has limited the depth.
fn collect<'a>(object: &'a Value, found: &mut Vec<&'a Value>) -> Result<(), String> {
    let members = |name| list(&object[name], &format!("`{name}`"));
    match object["type"].as_str() {
        Some("Polygon") => found.push(&object["coordinates"]),
        Some("MultiPolygon") => found.extend(members("coordinates")?),
        Some("Feature") if object["geometry"].is_null() => {}
        Some("Feature") => collect(&object["geometry"], found)?,
        Some("FeatureCollection") => members("features")?.iter().try_for_each(|it| collect(it, found))?,
        Some("GeometryCollection") => members("geometries")?.iter().try_for_each(|it| collect(it, found))?,
        Some(other) => return Err(format!("the GeoJSON has a {other:.40?}, and an area is made of polygons")),
        None => return Err("the GeoJSON has an object without a `type`".into()),
    }
    Ok(())
}

fn ring(positions: &Value) -> Result<Ring, String> {
    let position = |position: &Value| {
        let (Some(longitude), Some(latitude)) = (position[0].as_f64(), position[1].as_f64()) else {
            return Err("a position is not [longitude, latitude]".to_owned());
        };
        // A GIS tool's rounding can overshoot the date line.
        let longitude = if (longitude.abs() - 180.0).abs() < 1e-9 { 180f64.copysign(longitude) } else { longitude };
        let hint = |cause| format!("{cause} (positions are [longitude, latitude], in degrees of WGS 84)");
        point(latitude, longitude).map(Into::into).map_err(hint)
    };
    let mut ring = list(positions, "a ring")?.iter().map(position).collect::<Result<Ring, _>>()?;
    ring.dedup();
    Ok(ring)
}

fn list<'a>(value: &'a Value, what: &str) -> Result<&'a Vec<Value>, String> {
    value.as_array().ok_or_else(|| format!("{what} must be a list"))
}
