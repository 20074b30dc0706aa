//! Places on the earth (WGS 84): circles and polygons, and who is within them.

mod geojson;
mod polygon;
mod positions;

use std::sync::Arc;

use geo::{Distance, Geodesic, Point};
use rstar::AABB;
use serde::{Deserialize, Serialize};
use sip::body::Location;

use polygon::Polygon;
pub(crate) use positions::{Position, Positions};

/// The least that a degree of latitude has.
const METRES_PER_DEGREE: f64 = 110_574.0;
const RADII: std::ops::RangeInclusive<f64> = 1.0..=2_000_000.0;

/// In degrees of longitude and latitude.
pub(crate) type Bounds = AABB<[f64; 2]>;

/// It is stored as the text that it was read from.
#[derive(Clone, Debug, Deserialize, Serialize)]
#[serde(try_from = "String", into = "String")]
pub struct Shape {
    source: Arc<str>,
    figure: Arc<Figure>,
}

#[derive(Debug)]
enum Figure {
    Circle(Point, f64),
    Polygons(Vec<Polygon>),
}

/// For a map. Each polygon is its rings, whose longitudes run on past the date line.
#[derive(Debug, Default, Serialize)]
pub struct Outline {
    /// Latitude, longitude and metres.
    circle: Option<[f64; 3]>,
    polygons: Vec<Vec<Vec<[f64; 2]>>>,
}

impl Shape {
    /// GeoJSON, or a circle such as `50.94, 6.96, 5km`. An error is the cause.
    pub fn parse(text: &str) -> Result<Self, String> {
        let source = text.trim_start_matches('\u{feff}').trim();
        let figure = match source.split(',').collect::<Vec<_>>()[..] {
            _ if source.starts_with(['{', '[']) => Figure::Polygons(geojson::read(source)?),
            [latitude, longitude, radius] => {
                let degrees = |text: &str| {
                    text.trim().parse().map_err(|_| format!("{:.40?} is not a number of degrees", text.trim()))
                };
                Figure::Circle(point(degrees(latitude)?, degrees(longitude)?)?, metres(radius)?)
            }
            _ => return Err("a circle is a latitude, a longitude and a radius, such as 50.94,6.96,5km".into()),
        };
        Ok(Self { source: source.into(), figure: Arc::new(figure) })
    }

    pub(crate) fn around(center: Location, metres: u32) -> Self {
        let (latitude, longitude) = center.degrees();
        let figure = Arc::new(Figure::Circle(point_of(center), metres.into()));
        Self { source: format!("{latitude},{longitude},{metres}m").into(), figure }
    }

    pub fn outline(&self) -> Outline {
        match &*self.figure {
            Figure::Circle(center, radius) => {
                Outline { circle: Some([center.y(), center.x(), *radius]), ..Outline::default() }
            }
            Figure::Polygons(polygons) => {
                Outline { circle: None, polygons: polygons.iter().map(Polygon::rings).collect() }
            }
        }
    }

    pub(crate) fn contains(&self, location: Location) -> bool {
        self.is_near(location, 0.0)
    }

    /// Inside, or no more than `margin` metres outside.
    pub(crate) fn is_near(&self, location: Location, margin: f64) -> bool {
        let point = point_of(location);
        match &*self.figure {
            Figure::Circle(center, radius) => Geodesic.distance(*center, point) <= radius + margin,
            Figure::Polygons(polygons) => polygons.iter().any(|polygon| polygon.is_near(point, margin)),
        }
    }

    /// They cover it, and none crosses the date line.
    pub(crate) fn bounds(&self) -> Vec<Bounds> {
        match &*self.figure {
            Figure::Circle(center, radius) => split(surroundings(*center, *radius)),
            Figure::Polygons(polygons) => polygons.iter().flat_map(|polygon| split(polygon.bounds())).collect(),
        }
    }

    /// Only to tell the smaller of two shapes that overlap.
    pub(crate) fn size(&self) -> f64 {
        self.bounds().iter().map(rstar::Envelope::area).sum()
    }
}

impl PartialEq for Shape {
    fn eq(&self, other: &Self) -> bool {
        self.source == other.source
    }
}

impl Eq for Shape {}

impl TryFrom<String> for Shape {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        Self::parse(&text)
    }
}

impl From<Shape> for String {
    fn from(shape: Shape) -> Self {
        shape.source.to_string()
    }
}

/// A distance such as `800m` or `5 km`. Without a unit it is in metres.
pub fn metres(text: &str) -> Result<f64, String> {
    let lower = text.trim().to_lowercase();
    let (number, unit) =
        lower.strip_suffix("km").map_or((lower.strip_suffix('m').unwrap_or(&lower), 1.0), |km| (km, 1000.0));
    let metres = number.trim().parse::<f64>().ok().map(|number| number * unit).filter(|metres| RADII.contains(metres));
    metres.ok_or_else(|| format!("{:.40?} is not a distance from 1m to 2000km", text.trim()))
}

/// An error is the cause.
pub fn location(latitude: f64, longitude: f64) -> Result<Location, String> {
    point(latitude, longitude)?;
    Location::from_degrees(latitude, longitude).ok_or_else(String::new)
}

fn point(latitude: f64, longitude: f64) -> Result<Point, String> {
    for (name, degrees, limit) in [("latitude", latitude, 90.0), ("longitude", longitude, 180.0)] {
        if !(-limit..=limit).contains(&degrees) {
            return Err(format!("the {name} {degrees:?} is not from -{limit} to {limit}"));
        }
    }
    Ok(Point::new(longitude, latitude))
}

fn point_of(location: Location) -> Point {
    let (latitude, longitude) = location.degrees();
    Point::new(longitude, latitude)
}

pub(crate) fn coordinates(location: Location) -> [f64; 2] {
    point_of(location).into()
}

/// It holds all within so many metres, and its longitudes can pass the date line.
fn surroundings(center: Point, metres: f64) -> Bounds {
    let north = metres / METRES_PER_DEGREE;
    let east = (north / (center.y().abs() + north).min(90.0).to_radians().cos()).min(180.0);
    AABB::from_corners([center.x() - east, center.y() - north], [center.x() + east, center.y() + north])
}

/// The parts on each side of the date line.
pub(crate) fn split(bounds: Bounds) -> Vec<Bounds> {
    let ([west, south], [east, north]) = (bounds.lower(), bounds.upper());
    if east - west >= 360.0 {
        return vec![AABB::from_corners([-180.0, south], [180.0, north])];
    }
    let shift = ((west + 180.0) / 360.0).floor() * 360.0;
    let (west, east) = (west - shift, east - shift);
    let beyond = (east >= 180.0).then(|| AABB::from_corners([-180.0, south], [east - 360.0, north]));
    [AABB::from_corners([west, south], [east.min(180.0), north])].into_iter().chain(beyond).collect()
}

#[cfg(test)]
mod tests;
