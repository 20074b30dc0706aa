//! Locations, temporary groups and hazard zones through the API.

use floor::Urgency;
use radio::{Command, Event};
use rustix::process::Signal;
use serde_json::json;

use crate::handset::Handset;
use crate::site::{Engine, Site, eventually, next_event};

on_both!(a_patch_and_a_hazard_zone_survive_a_crash_and_are_audited);

fn with_dispatcher(engine: Engine) -> Site {
    let site = Site::start(engine);
    site.api.must(
        "PUT roles/control",
        json!({ "allow": ["regroup", "mark-hazard", "discreet-listen", "cancel-emergency"] }),
    );
    site.api.must("PUT users/desk", json!({ "organization": "fire", "role": "control", "password": "secret-desk" }));
    site
}

fn a_patch_and_a_hazard_zone_survive_a_crash_and_are_audited(engine: Engine) {
    let mut site = with_dispatcher(engine);
    let area = json!({ "type": "Polygon", "coordinates": [[[-71, -34], [-70, -34], [-70, -33], [-71, -34]]] });
    let zone = site.api.must(
        "POST orders",
        json!({ "by": "desk", "action": "hazard", "group": "ops", "area": area, "name": "Flood" }),
    );
    let patch = site.api.must("POST orders", json!({ "by": "desk", "action": "regroup", "groups": ["ops", "quiet"] }));
    site.restart(Signal::KILL);
    assert_eq!(
        [site.api.each("regroups", "id"), site.api.each("hazards", "id")],
        [patch["id"].as_str().unwrap(), zone["id"].as_str().unwrap()]
    );

    let (alice, carol) = (Handset::signed_in(&site, "alice", &["quiet"]), Handset::signed_in(&site, "carol", &["ops"]));
    let _desk = Handset::signed_in(&site, "desk", &[]);
    site.api.must("POST orders", json!({ "by": "desk", "action": "listen", "target": "alice" }));
    alice.say("quiet", 5, &carol);
    site.api.must("PUT users/carol/location", json!({ "latitude": -33.9, "longitude": -70.1, "accuracy": 8 }));
    carol.expect(|event| matches!(event, Event::Alert { hazard: Some(zone), .. } if zone == "Flood"));
    assert_eq!([site.api.each("alerts", "hazard"), site.api.each("locations", "accuracy")], ["Flood", "8"]);
    eventually(|| site.api.each("audit", "action").contains("dispatch.listen"));
    carol.say("ops", 5, &alice);
    eventually(|| {
        site.api.each("talkbursts?talker=carol", "latitude").parse().is_ok_and(|it: f64| (it + 33.9).abs() < 1e-4)
    });
}

#[test]
fn a_bad_location_or_order_is_refused_with_its_cause() {
    let site = with_dispatcher(Engine::Sqlite);
    let open_ring = json!({ "type": "Polygon", "coordinates": [[[0, 0], [1, 0], [1, 1], [0, 1]]] });
    for (line, body, status, cause) in [
        ("PUT users/alice/location", json!({ "latitude": 90.1, "longitude": 0 }), 422, "latitude"),
        ("PUT users/alice/location", json!({ "latitude": 0, "longitude": -181 }), 422, "longitude"),
        ("PUT areas/a", json!({ "geojson": open_ring }), 422, "ring"),
        ("POST orders", json!({ "by": "desk", "action": "hazard", "group": "ops", "area": open_ring }), 422, "ring"),
        (
            "POST orders",
            json!({ "by": "alice", "action": "regroup", "groups": ["ops", "quiet"] }),
            403,
            "not authorised",
        ),
        ("POST orders", json!({ "by": "desk", "action": "launch" }), 422, "unknown variant"),
        ("GET users/alice/location", json!(null), 404, "unknown or restricted"),
    ] {
        let reply = site.api.call(line, body);
        assert!(reply.status == status && reply.text().contains(cause), "{line}: {}", reply.text());
    }
    let plain = site.token("plain", "--rights read-fleet,write-fleet,read-live");
    assert_eq!(
        ["GET locations", "PUT users/alice/location", "POST orders"].map(|line| plain.status_of(line)),
        [403; 3]
    );
}

#[test]
fn the_api_and_its_events_show_no_restricted_location_or_identity() {
    let site = Site::start(Engine::Sqlite);
    site.api.must("PATCH users/alice", json!({ "hide_location": true }));
    site.api.must("PATCH users/bob", json!({ "hide_identity": true }));
    let [alice, bob] = ["alice", "bob"].map(|user| Handset::signed_in(&site, user, &["ops"]));
    for user in ["alice", "bob"] {
        site.api.must(&format!("PUT users/{user}/location"), json!({ "latitude": 47.65, "longitude": 7 }));
    }
    let mut events = site.api.open("GET events", "", b"").unwrap().1;
    bob.press("ops", Urgency::Emergency);
    bob.talk(3);
    let mut told = Vec::from_iter(["calls", "talkers", "emergencies", "locations"].map(|path| site.api.get(path)));
    bob.radio.send(Command::Release);
    alice.radio.send(Command::Alert("ops".into(), sip::body::Location::from_degrees(47.65, 7.0)));
    while told.last().unwrap()["type"] != "alert" {
        told.push(next_event(&mut events, "").1);
    }
    eventually(|| site.api.each("talkbursts", "complete") == "true");
    told.extend([site.api.get("alerts"), site.api.items("talkbursts")[0]["latitude"].clone()]);
    // Who is signed in is the administrator's business, as the fleet is.
    told.retain(|it| !["signed_in", "affiliated"].iter().any(|kind| it["type"] == *kind));
    let told = json!(told).to_string();
    assert!(told.contains("(restricted)") && !told.contains("bob") && !told.contains("47.6"), "{told}");
}
