use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::*;

fn at(latitude: f64, longitude: f64) -> Location {
    location(latitude, longitude).unwrap()
}

fn polygon(rings: &str) -> Result<Shape, String> {
    Shape::parse(&format!(r#"{{"type":"Polygon","coordinates":{rings}}}"#))
}

#[test]
fn a_radius_is_measured_on_the_ellipsoid() {
    // A degree of latitude has 110,574 m at the equator and 111,694 m at a pole. A sphere has 111,195 m at both.
    for (center, edge, inside, outside) in [(0.0, 1.0, 110_580, 110_565), (-90.0, -89.0, 111_700, 111_685)] {
        let reaches = |metres| Shape::parse(&format!("{center}, 0, {metres}m")).unwrap().contains(at(edge, 0.0));
        assert!(reaches(inside) && !reaches(outside));
    }
}

#[test]
fn holes_parts_and_either_winding_are_read_from_any_wrapper() {
    let rings = "[[[0,0,7],[0,-4,7],[-4,-4,7],[-4,0,7],[0,0,7]],[[-1,-1],[-1,-2],[-2,-2],[-2,-1],[-1,-1]]]";
    let parts = format!(r#"{{"type":"MultiPolygon","coordinates":[{rings},[[[9,9],[10,9],[10,9],[10,10],[9,9]]]]}}"#);
    let features = format!(r#"{{"type":"Feature","geometry":null}},{{"type":"Feature","geometry":{parts}}}"#);
    let shape =
        Shape::parse(&format!("\u{feff}{{\"type\":\"FeatureCollection\",\"features\":[{features}]}}\r\n")).unwrap();
    let inside =
        [(-3.0, -3.0), (-1.5, -1.5), (9.2, 9.8), (5.0, 5.0)].map(|(north, east)| shape.contains(at(north, east)));
    assert_eq!(inside, [true, false, true, false]);
    // 0.0005 degrees into the hole are 55 m.
    assert!(shape.is_near(at(-1.0005, -1.5), 60.0) && !shape.is_near(at(-1.0005, -1.5), 50.0));
}

#[test]
fn the_date_line_can_be_crossed_cut_at_or_spanned() {
    let crossing = polygon(
        "[[[179,-18],[-179,-18],[-179,-16],[179,-16],[179,-18]],[[-179.2,-17],[-179.1,-17],[-179.1,-16.9],[-179.2,-17]]]",
    );
    let halves = "[[[179,-18],[180,-18],[180,-16],[179,-16],[179,-18]]],[[[-180,-18],[-179,-18],[-179,-16],[-180,-16],[-180,-18]]]";
    let cut = Shape::parse(&format!(r#"{{"type":"MultiPolygon","coordinates":[{halves}]}}"#));
    for shape in [crossing, cut, Shape::parse("-17,180,100km")].map(Result::unwrap) {
        assert_eq!(
            [179.5, 180.0, -179.5, 0.0, 178.0].map(|east| shape.contains(at(-17.0, east))),
            [true, true, true, false, false]
        );
    }
    let cap = polygon("[[[-180,80],[180,80],[180,90],[-180,90],[-180,80]]]").unwrap();
    assert!(cap.contains(at(85.0, 3.0)) && !cap.contains(at(79.0, 3.0)));
}

#[test]
fn a_broken_shape_is_refused_with_its_cause() {
    for (shape, cause) in [
        (polygon("[[[0,0],[2,2],[2,0],[0,2],[0,0]]]"), "edges cross at longitude 1.00000, latitude 1.00000"),
        (polygon("[[[0,0],[2,0],[2,2],[0,2]]]"), "ring 1 is not closed"),
        (polygon("[[[0,0],[2,0],[0,0]]]"), "fewer than 4"),
        (polygon("[[[0,0],[1,1],[2,2],[0,0]]]"), "encloses nothing"),
        (polygon("[[[0,0],[1,0],[1,1],[0,0]],[[5,5],[6,5],[6,6],[5,5]]]"), "ring 2 is a hole outside"),
        (polygon("[[[0,80],[120,80],[-120,81],[0,80]]]"), "round a pole"),
        (polygon("[[[774000,6610000],[1,0],[1,1],[0,0]]]"), "latitude 6610000.0 is not from -90 to 90"),
        (polygon("[[0,0],[1,0],[1,1],[0,0]]"), "not [longitude, latitude]"),
        (polygon("[]"), "no ring"),
        (Shape::parse(r#"{"type":"Point","coordinates":[0,0]}"#), "has a \"Point\""),
        (Shape::parse(&"[".repeat(1000)), "not JSON"),
        (Shape::parse("0,181,5km"), "longitude 181.0"),
        (Shape::parse("NaN,0,5km"), "latitude NaN"),
        (Shape::parse("0,0,5 miles"), "not a distance"),
        (Shape::parse("50,9,6,9,5km"), "a circle is"),
    ] {
        assert!(shape.as_ref().is_err_and(|error| error.contains(cause)), "{cause}: {shape:?}");
    }
}

#[test]
fn the_index_finds_exactly_those_within_a_shape() {
    let (mut random, mut positions) = (StdRng::seed_from_u64(8), Positions::default());
    let users = Vec::from_iter((0..500).map(|number| crate::fleet::UserId::from(&*number.to_string())));
    let mut found = 0;
    for _ in 0..100 {
        let mut anywhere = || at(random.random_range(-90.0..=90.0), random.random_range(-180.0..=180.0));
        users
            .iter()
            .for_each(|user| positions.set(user, Some(Position { location: anywhere(), accuracy: None, time: 0 })));
        let shape = Shape::around(anywhere(), 2_000_000);
        let expected = users.iter().filter(|user| shape.contains(positions.of(user).unwrap().location));
        assert_eq!(positions.within(&shape), expected.collect());
        found += positions.within(&shape).len();
    }
    assert!(found > 1000);
}
