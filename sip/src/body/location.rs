//! A position in a location-info report (TS 24.379 annex F.3), coded as in TS 23.032.

use super::Part;
use super::xml::{self, Writer};

const SOUTH: u32 = 1 << 23;
const FULL_CIRCLE: u32 = 1 << 24;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Location {
    latitude: u32,
    longitude: u32,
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

    /// A report that cannot be read is `None` too: it must not stop the alert that it comes with.
    pub fn parse(body: Option<&[u8]>) -> Option<Self> {
        let read = xml::read(body?, "location-info", |root| {
            let code = |name| xml::text(root, name)?.parse().ok().filter(|&code| code < FULL_CIRCLE);
            Some(Self { latitude: code("latitude")?, longitude: code("longitude")? })
        });
        read.ok().flatten()
    }

    pub fn to_part(self) -> Part {
        Writer::document(Self::TYPE, "location-info", &[("xmlns", "urn:3gpp:ns:mcpttLocationInfo:1.0")], |xml| {
            xml.element("Report", &[("ReportType", "Emergency")], |xml| {
                xml.element("CurrentLocation", &[], |xml| {
                    xml.element("CurrentCoordinate", &[], |xml| {
                        for (name, code) in [("longitude", self.longitude), ("latitude", self.latitude)] {
                            xml.element(name, &[], |xml| xml.text("threebytes", Some(&code.to_string())));
                        }
                    });
                });
            });
        })
    }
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
