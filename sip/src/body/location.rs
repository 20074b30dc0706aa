//! The location-info body (TS 24.379 annex F.3), with positions coded as in TS 23.032.

use jiff::Timestamp;
use roxmltree::Node;

use super::xml::{self, Writer};
use super::{BodyError, Part};

const SOUTH: u32 = 1 << 23;
const FULL_CIRCLE: u32 = 1 << 24;
const EARTH_METRES: f64 = 6_371_009.0;
const MAX_UNCERTAINTY: u8 = 127;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Location {
    latitude: u32,
    longitude: u32,
}

/// Where a radio was, how exactly, and when.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Fix {
    pub location: Location,
    /// In metres.
    pub accuracy: Option<u32>,
    pub time: Option<Timestamp>,
}

/// When a radio reports by itself: after so many seconds, or so many metres. 0 is never.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Reporting {
    pub seconds: u32,
    pub metres: u32,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum LocationInfo {
    Configuration(Reporting),
    /// With its ID.
    Request(String),
    /// It has no fix if it names only cells, or is encrypted.
    Report {
        request: Option<String>,
        trigger: Option<String>,
        is_emergency: bool,
        fix: Option<Fix>,
    },
}

impl Location {
    pub const TYPE: &str = "application/vnd.3gpp.mcptt-location-info+xml";

    pub fn from_degrees(latitude: f64, longitude: f64) -> Option<Self> {
        (latitude.abs() <= 90.0 && longitude.abs() <= 180.0).then(|| Self {
            latitude: ((latitude.abs() / 90.0 * f64::from(SOUTH)) as u32).min(SOUTH - 1)
                | if latitude < 0.0 { SOUTH } else { 0 },
            longitude: (longitude / 360.0 * f64::from(FULL_CIRCLE)).floor().rem_euclid(FULL_CIRCLE.into()) as u32,
        })
    }

    /// Latitude and longitude.
    pub fn degrees(self) -> (f64, f64) {
        let latitude = f64::from(self.latitude % SOUTH) * 90.0 / f64::from(SOUTH);
        let longitude = f64::from(self.longitude) * 360.0 / f64::from(FULL_CIRCLE);
        (
            if self.latitude >= SOUTH { -latitude } else { latitude },
            if longitude >= 180.0 { longitude - 360.0 } else { longitude },
        )
    }

    /// Latitude and longitude, as floor control has them (TS 24.380 §8.2.3.21).
    pub fn octets(self) -> [u8; 6] {
        let ([_, a, b, c], [_, d, e, f]) = (self.latitude.to_be_bytes(), self.longitude.to_be_bytes());
        [a, b, c, d, e, f]
    }

    pub fn from_octets([a, b, c, d, e, f]: [u8; 6]) -> Self {
        Self { latitude: u32::from_be_bytes([0, a, b, c]), longitude: u32::from_be_bytes([0, d, e, f]) }
    }

    /// On a sphere, which is near enough for a radio's trigger.
    pub fn metres_to(self, other: Self) -> f64 {
        let [(north, east), (other_north, other_east)] = [self, other].map(Self::degrees);
        let haversine = |degrees: f64| (degrees.to_radians() / 2.0).sin().powi(2);
        let parallels = north.to_radians().cos() * other_north.to_radians().cos();
        2.0 * EARTH_METRES
            * (haversine(other_north - north) + parallels * haversine(other_east - east)).min(1.0).sqrt().asin()
    }

    /// A report that cannot be read is `None` too: it must not stop the alert that it comes with.
    pub fn parse(body: Option<&[u8]>) -> Option<Self> {
        Fix::parse(body).map(|fix| fix.location)
    }

    /// Whether a report's coordinates are encrypted (TS 24.379 §6.6.2).
    pub fn is_sealed(body: &[u8]) -> bool {
        xml::read(body, "location-info", |root| xml::elements(root, "latitude").any(is_encrypted)).unwrap_or(false)
    }

    pub fn to_part(self) -> Part {
        Fix::at(self).to_part()
    }
}

impl Fix {
    pub fn at(location: Location) -> Self {
        Self { location, accuracy: None, time: None }
    }

    /// As `Location::parse`.
    pub fn parse(body: Option<&[u8]>) -> Option<Self> {
        let LocationInfo::Report { fix, .. } = LocationInfo::parse(body?).ok()? else { return None };
        fix
    }

    /// For an alert or an urgent call.
    pub fn to_part(self) -> Part {
        LocationInfo::Report { request: None, trigger: None, is_emergency: true, fix: Some(self) }.to_part()
    }

    fn read(root: Node) -> Result<Option<Self>, String> {
        if xml::elements(root, "latitude").next().is_none_or(is_encrypted) {
            return Ok(None);
        }
        let code = |name| {
            let code = xml::text(root, name).and_then(|text| text.parse().ok()).filter(|&code| code < FULL_CIRCLE);
            code.ok_or_else(|| format!("the {name} must be a code from 0 to {}", FULL_CIRCLE - 1))
        };
        let uncertainty = xml::text(root, "horizontalaccuracy").and_then(|text| text.parse().ok());
        Ok(Some(Self {
            location: Location { latitude: code("latitude")?, longitude: code("longitude")? },
            accuracy: uncertainty.filter(|&code| code <= MAX_UNCERTAINTY).map(uncertain_metres),
            time: xml::text(root, "locTimestamp").and_then(|text| text.parse().ok()),
        }))
    }

    fn write(self, xml: &mut Writer) {
        xml.element("CurrentCoordinate", &[], |xml| {
            for (name, code) in [("longitude", self.location.longitude), ("latitude", self.location.latitude)] {
                xml.element(name, &[], |xml| xml.text("threebytes", Some(&code.to_string())));
            }
            if let Some(metres) = self.accuracy {
                let code =
                    (0..MAX_UNCERTAINTY).find(|&code| uncertain_metres(code) >= metres).unwrap_or(MAX_UNCERTAINTY);
                xml.element("anyExt", &[], |xml| {
                    xml.element("horizontalaccuracy", &[], |xml| {
                        xml.text("onebyteunsignedhalfrange", Some(&code.to_string()))
                    })
                });
            }
        });
        xml.unless_empty("anyExt", |xml| {
            xml.text("locTimestamp", self.time.map(|time| format!("{time:.3}")).as_deref())
        });
    }
}

impl Reporting {
    pub const PERIODIC: &str = "periodic";
    pub const TRAVELLED: &str = "travelled";

    pub fn is_on(self) -> bool {
        self != Self::default()
    }

    fn write(self, xml: &mut Writer) {
        for name in ["NonEmergencyLocationInformation", "EmergencyLocationInformation"] {
            xml.element(name, &[], |xml| {
                xml.empty("GeographicalCoordinate", &[]);
                xml.text("minimumIntervalLength", Some("1"));
            });
        }
        xml.element("TriggeringCriteria", &[], |xml| {
            let triggers =
                [("PeriodicReport", Self::PERIODIC, self.seconds), ("TravelledDistance", Self::TRAVELLED, self.metres)];
            for (name, id, value) in triggers.into_iter().filter(|&(.., value)| value > 0) {
                xml.element(name, &[("TriggerId", id)], |xml| xml.content(&value.to_string()));
            }
            xml.empty("GeographicalAreaChange", &[]);
        });
    }
}

impl LocationInfo {
    pub fn parse(body: &[u8]) -> Result<Self, BodyError> {
        let read = |root: Node| {
            let number = |name| xml::text(root, name).and_then(|text| text.parse().ok()).unwrap_or(0);
            let attribute = |element, name| xml::elements(root, element).find_map(|it| it.attribute(name));
            if xml::elements(root, "Configuration").next().is_some() {
                return Ok(Self::Configuration(Reporting {
                    seconds: number("PeriodicReport"),
                    metres: number("TravelledDistance"),
                }));
            }
            if let Some(id) = attribute("Request", "RequestId") {
                return Ok(Self::Request(id.into()));
            }
            Ok(Self::Report {
                request: attribute("Report", "ReportID").map(Into::into),
                trigger: xml::text(root, "TriggerId"),
                is_emergency: attribute("Report", "ReportType") == Some("Emergency"),
                fix: Fix::read(root)?,
            })
        };
        xml::read(body, "location-info", read)?.map_err(|cause| BodyError { root: "location-info", cause })
    }

    pub fn to_part(&self) -> Part {
        Writer::document(Location::TYPE, "location-info", &[("xmlns", "urn:3gpp:ns:mcpttLocationInfo:1.0")], |xml| {
            match self {
                Self::Configuration(reporting) => {
                    xml.element("Configuration", &[("ConfigScope", "Full")], |xml| reporting.write(xml))
                }
                Self::Request(id) => xml.empty("Request", &[("RequestId", id)]),
                Self::Report { request, trigger, is_emergency, fix } => {
                    let kind = ("ReportType", if *is_emergency { "Emergency" } else { "NonEmergency" });
                    let attributes =
                        Vec::from_iter(request.as_deref().map(|id| ("ReportID", id)).into_iter().chain([kind]));
                    xml.element("Report", &attributes, |xml| {
                        xml.text("TriggerId", trigger.as_deref());
                        xml.element("CurrentLocation", &[], |xml| fix.iter().for_each(|fix| fix.write(xml)));
                    })
                }
            }
        })
    }
}

fn is_encrypted(coordinate: Node) -> bool {
    coordinate.attribute("type") == Some("Encrypted")
}

/// TS 23.032 §6.2.
fn uncertain_metres(code: u8) -> u32 {
    (10.0 * (1.1f64.powi(code.into()) - 1.0)).round() as u32
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_hemispheres_are_coded_and_read_back() {
        for (degrees, latitude, longitude) in
            [((48.8584, 2.2945), 4_553_932, 106_931), ((-33.4489, -70.6693), 11_506_271, 13_483_787)]
        {
            let location = Location::from_degrees(degrees.0, degrees.1).unwrap();
            assert_eq!(Location::parse(Some(&location.to_part().body)), Some(Location { latitude, longitude }));
            assert!((location.degrees().0 - degrees.0).abs() < 1e-4 && (location.degrees().1 - degrees.1).abs() < 1e-4);
        }
        assert_eq!(Location::from_degrees(f64::NAN, 0.0), None);
    }
}
