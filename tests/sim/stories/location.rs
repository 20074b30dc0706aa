//! Location reports, who may learn of them, and what goes by area.

use floor::Urgency;
use floor::participant::Notice;
use radio::{Command, Event, News};
use serde_json::json;
use sip::body::{Fix, Location, Reporting, Verb};
use sip::mcptt::{Commencement, LOCAL_DISPATCHER};

use super::kit::*;
use super::territory::*;
use crate::harness::*;

fn reports(world: &World, radio: Handset) -> usize {
    world.log(radio).iter().filter(|(_, event)| *event == Event::Dispatch(News::Reported)).count()
}

fn talker_location(world: &World, radio: Handset) -> Option<Location> {
    let talkers = world
        .notices(radio)
        .into_iter()
        .filter_map(|it| if let Notice::Taken(talker) = it { Some(talker) } else { None });
    talkers.last().expect("a talker").location.map(Location::from_octets)
}

#[test]
fn a_radio_reports_once_on_request_by_time_and_by_distance_until_it_is_stopped() {
    let mut world = railway(&user("eve", "driver", "organization = 'rail'\nlocation_interval = '30s'"));
    let [eve, desk] = ["eve", "desk"].map(|user| world.radio(user, &[]));
    world.tell(eve, Command::Locate(Fix { accuracy: Some(10), ..Fix::at(kilometre(0.0)) }));
    world.run(secs(65));
    assert_eq!(reports(&world, eve), 3);
    let rows = ask(&mut world, desk, Verb::Locate, "eve", "").unwrap();
    let row = |age| format!("id=eve latitude=49.99999 longitude=6.99999 accuracy=11 age_seconds={age} stale=false");
    assert_eq!(rows, [row(5), row(0)], "the last known, and then the radio's answer");

    set(&mut world, desk, Verb::Track, "eve", "0 500");
    let before = reports(&world, eve);
    for km in [0.2, 0.4, 0.6, 0.8] {
        world.run(secs(40));
        world.tell(eve, Command::Locate(Fix::at(kilometre(km))));
    }
    assert_eq!(reports(&world, eve), before + 1);

    set(&mut world, desk, Verb::Track, "eve", "0");
    world.tell(eve, Command::Locate(Fix::at(kilometre(9.0))));
    world.run(secs(300));
    assert_eq!(reports(&world, eve), before + 1);
    assert_eq!(news(&world, eve).last(), Some(&News::Reporting(Reporting::default())));
    assert!(world.location("eve").unwrap().stale);
}

#[test]
fn locating_needs_the_right_over_the_user_and_a_bad_report_is_refused_with_its_cause() {
    let mut world = railway("");
    let [_, ben, stranger] = place(&mut world, [("ann", 1.0), ("ben", 2.0), ("fire-desk", 3.0)], &[]);
    for radio in [ben, stranger] {
        assert_eq!(ask(&mut world, radio, Verb::Locate, "ann", ""), Err(FORBIDDEN.into()));
        assert_eq!(ask(&mut world, radio, Verb::Track, "ann", "1"), Err(FORBIDDEN.into()));
    }
    let mut shown = |viewer| Vec::from_iter(world.map(viewer).0.into_iter().map(|view| view.user.to_string()));
    assert_eq!([shown("ben"), shown("fire-desk")], [["ben"], ["fire-desk"]]);

    let report = String::from_utf8(kilometre(1.0).to_part().body.to_vec()).unwrap();
    let send = |world: &mut World, peer: &mut Peer, body: &str| {
        peer.request_once(world, "MESSAGE sip:mcptt@example.org", &format!("Content-Type: {}", Location::TYPE), body)
    };
    let mut cal = Peer::new("cal", "127.0.2.1:5070");
    assert!([401, 407].contains(&send(&mut world, &mut cal, &report).status), "a location is authenticated");
    cal.register(&mut world, "");
    let response = cal.request(
        &mut world,
        "MESSAGE sip:mcptt@example.org",
        &format!("Content-Type: {}", Location::TYPE),
        &report.replacen("<threebytes>", "<threebytes>999", 1),
    );
    let cause = sip::mcptt::warning_text(&response.headers).unwrap();
    assert!(response.status == 400 && cause.contains("longitude must be a code from 0 to 16777215"), "{cause}");
    assert_eq!(world.location("cal"), None);
}

#[test]
fn listeners_and_a_late_entrant_get_the_talkers_location_while_it_is_current() {
    let mut world = railway("");
    let [ann, ben] = place(&mut world, [("ann", 1.0), ("ben", 2.0)], &["line"]);
    world.press(ann, "line");
    assert_eq!(talker_location(&world, ben), Some(kilometre(1.0)));
    drive(&mut world, ann, 1.5);
    let desk = world.radio("desk", &["line"]);
    assert_eq!(talker_location(&world, desk), Some(kilometre(1.5)));
    assert!(world.tile("desk", "line").unwrap().talkers[0].latitude.is_some());

    world.release(ann);
    world.run(secs(301));
    world.press(ann, "line");
    assert_eq!(talker_location(&world, ben), None);
}

#[test]
fn a_restricted_location_appears_nowhere() {
    let zone = "[[area]]\nid = 'pit'\ncircle = '50, 7, 2km'\nhazard_for = ['line']\n";
    let covert = user("eve", "driver", "organization = 'rail'\nhide_identity = true");
    for user in ["owl", "ann", "eve"] {
        let mut world = railway(&format!("{zone}{covert}{}", group("night", "owl ann eve desk", "")));
        let [hidden, desk] = [user, "desk"].map(|user| world.radio(user, &["line", "night"]));
        if user == "ann" {
            set(&mut world, hidden, Verb::LocationPrivacy, "", "hide");
        }
        drive(&mut world, hidden, 1.0);
        world.press(hidden, "night");
        assert_eq!(
            (talker_location(&world, desk), world.tile("desk", "night").unwrap().talkers[0].latitude),
            (None, None)
        );
        assert_eq!(ask(&mut world, desk, Verb::Locate, user, ""), Err(FORBIDDEN.into()));
        assert_eq!((world.location(user), world.map("desk").0), (None, vec![]));

        let since = world.events.len();
        for system in [false, true] {
            let id = world
                .order("desk", json!({ "action": "regroup", "area": circle(1.0, "50m"), "system": system }))
                .unwrap();
            let tile = world.tile("desk", &id).unwrap();
            assert_eq!((tile.affiliated, tile.some_affiliated), (Some(1), vec!["desk".into()]), "{user} {system}");
        }
        assert_eq!(reach(&mut world, desk, "system-call-1", &[hidden]), [0]);
        let call = world.call_views().into_iter().find(|call| call.group == Some("system-call-1".into())).unwrap();
        let events = format!("{:?}", &world.events[since..]);
        assert!(
            call.participants == ["desk".into()] && call.legs == 1 && !events.contains(&format!("{user:?}")),
            "{events}"
        );
        assert!(world.regroups().iter().all(|regroup| regroup.users == ["desk".into()]));
        assert!(world.tile("desk", "line").unwrap().distresses.is_empty(), "the zone alerts only the radio");

        // An alert names its sender, so that help can come. Only a restricted location stays out of it.
        world.tell(hidden, Command::Alert("night".into(), Some(kilometre(1.0))));
        let alerts = world
            .select(desk, |it| if let Event::Alert { location, .. } = it { Some(location.is_some()) } else { None });
        assert_eq!(alerts, [user == "eve"]);
        assert_eq!(world.tile("desk", "night").unwrap().distresses[0].latitude.is_some(), user == "eve");
    }
}

#[test]
fn only_a_permitted_user_stops_the_radio_from_sending_its_location() {
    let mut world = railway("");
    let [ann, wes] = place(&mut world, [("ann", 1.0), ("wes", 2.0)], &["line"]);
    assert_eq!(ask(&mut world, wes, Verb::LocationPrivacy, "", "off"), Err(FORBIDDEN.into()));
    set(&mut world, ann, Verb::LocationPrivacy, "", "off");
    world.restart_server_from_storage();

    world.network.tap = Some(Vec::new());
    drive(&mut world, ann, 3.0);
    world.tell(ann, Command::Press("line".into(), Urgency::Emergency));
    world.tell(ann, Command::Alert("line".into(), None));
    let sent = world.network.tap.take().unwrap();
    assert!(sent.len() > 4 && sent.iter().all(|packet| !String::from_utf8_lossy(&packet.bytes).contains("latitude")));

    set(&mut world, ann, Verb::LocationPrivacy, "", "share");
    assert_eq!(world.location("ann"), None);
    drive(&mut world, ann, 3.0);
    assert!(world.location("ann").is_some());
}

#[test]
fn an_encrypted_location_goes_to_the_group_untouched() {
    let mut world = railway("");
    let [mut ann, ben] = [("ann", "127.0.2.1:5070"), ("ben", "127.0.2.2:5070")]
        .map(|(user, address)| Peer::signed_in(&mut world, user, address, &["line"]));
    let sealed = "<location-info xmlns='urn:3gpp:ns:mcpttLocationInfo:1.0'><Report><CurrentLocation><CurrentCoordinate>\
<longitude type='Encrypted'>QUJD</longitude><latitude type='Encrypted'>REVG</latitude>\
</CurrentCoordinate></CurrentLocation></Report></location-info>";
    let (content_type, body) = multipart(sealed, &info_with("line", "<alert-ind>true</alert-ind>"));
    let response = ann.request(
        &mut world,
        "MESSAGE sip:mcptt@example.org",
        &content_type,
        &body.replace("application/sdp", Location::TYPE),
    );
    assert_eq!(response.status, 200);
    let alert = ben.take_request(&mut world, "MESSAGE").unwrap();
    assert_eq!((alert.part(Location::TYPE), world.location("ann")), (Some(sealed.as_bytes()), None));
}

#[test]
fn the_local_dispatcher_is_the_one_of_the_callers_area_and_else_the_default() {
    for (km, is_stale, expected) in [
        (Some(20.0), false, vec![1]),
        (Some(0.0), false, vec![0]),
        (None, false, vec![0]),
        (Some(20.0), true, vec![0, 1]),
    ] {
        let mut world = railway("");
        let [ann, desks @ ..] = ["ann", "desk", "north-desk"].map(|user| world.radio(user, &[]));
        let time = is_stale.then_some(jiff::Timestamp::UNIX_EPOCH);
        world.set_clock("2030-01-31T12:00:00Z");
        km.into_iter().for_each(|km| world.command(ann, Command::Locate(Fix { time, ..Fix::at(kilometre(km)) })));
        world.tell(ann, Command::ReportLocation);
        let those = |has: &dyn Fn(Handset) -> bool| Vec::from_iter((0..2).filter(|&place| has(desks[place])));

        call(&mut world, ann, &[LOCAL_DISPATCHER], Commencement::Manual);
        assert_eq!(those(&|desk| rings(&world, desk)), expected, "{km:?} {is_stale}");
        world.tell(ann, Command::Leave(format!("@{LOCAL_DISPATCHER}").into()));

        world.tell(ann, Command::Alert(LOCAL_DISPATCHER.into(), None));
        assert_eq!(those(&|desk| world.log(desk).iter().any(|(_, it)| matches!(it, Event::Alert { .. }))), expected);
        world.tell(ann, Command::Press(LOCAL_DISPATCHER.into(), Urgency::Emergency));
        assert_eq!(reach_now(&mut world, ann, &desks), expected);
    }
}

#[test]
fn an_absent_local_dispatcher_is_stood_in_for_and_a_fleet_without_any_refuses() {
    let mut world = railway("");
    let [ann, desk] = place(&mut world, [("ann", 20.0), ("desk", 0.0)], &[]);
    world.tell(ann, Command::Press(LOCAL_DISPATCHER.into(), Urgency::Emergency));
    assert_eq!(reach_now(&mut world, ann, &[desk]), [0]);

    let mut world = World::new("");
    let alice = world.radio("alice", &[]);
    world.press(alice, LOCAL_DISPATCHER);
    assert_eq!(codes(&world, alice), ["404 113"]);
    let problems = talkburst::config::parse_fleet(
        "[[user]]\nid = 'u'\npassword = 'p'\n[[area]]\nid = 'a'\ncircle = '1,2,3m'\ndispatchers = ['u']",
    );
    assert!(problems.err().unwrap().to_string().contains("no dispatcher would get a caller who has no location"));
}

#[test]
fn a_confined_group_is_heard_only_inside_its_area() {
    let mut world = railway("area = 'north'");
    let [ann, ben, desk] = place(&mut world, [("ann", 20.0), ("ben", 10.0), ("desk", 0.0)], &["line"]);
    world.press(ann, "line");
    assert_eq!(reach_now(&mut world, ann, &[ben, desk]), [1]);
    drive(&mut world, ben, 16.0);
    assert_eq!(reach_now(&mut world, ann, &[ben, desk]), [0, 1]);
    drive(&mut world, ben, 26.0);
    assert_eq!(reach_now(&mut world, ann, &[ben, desk]), [1]);
    let [owl] = place(&mut world, [("owl", 20.0)], &["line"]);
    assert_eq!(reach_now(&mut world, ann, &[owl]), [0]);
    assert_eq!(world.tile("desk", "line").unwrap().some_affiliated, ["ann", "desk"], "it would show where Owl is");
    assert_eq!(news(&world, ben), [true, false].map(|inside| News::GroupArea { group: "line".into(), inside }));
}

#[test]
fn outside_a_groups_area_only_an_emergency_call_is_taken() {
    let mut world = railway("area = 'north'");
    let ([ann], ben) = (place(&mut world, [("ann", 20.0)], &["line"]), world.radio("ben", &["line"]));
    world.press(ben, "line");
    assert_eq!(world.refusals(ben), ["403 100 function not allowed due to the user being outside the group's area"]);
    world.tell(ben, Command::Press("line".into(), Urgency::Emergency));
    assert_eq!(reach_now(&mut world, ben, &[ann]), [0]);
}

#[test]
fn a_system_call_reaches_everyone_in_a_shape_drawn_across_the_date_line() {
    let mut world = railway("");
    let [desk, radios @ ..] = ["desk", "ann", "cal", "owl", "ben", "dan", "alice"].map(|user| world.radio(user, &[]));
    // Ben is in the hole, Dan is on the other side of the earth, and Alice is of another organization.
    for (radio, longitude) in radios.into_iter().zip([179.5, -179.5, -179.6, 179.95, 0.0, 179.5]) {
        drive_to(&mut world, radio, Location::from_degrees(-16.5, longitude).unwrap());
    }
    let area = json!({ "type": "Polygon", "coordinates": [
[[179, -17], [-179, -17], [-179, -16], [179, -16], [179, -17]],
[[179.9, -16.6], [-179.9, -16.6], [-179.9, -16.4], [179.9, -16.4], [179.9, -16.6]],
] });
    let id = world.order("desk", json!({ "action": "regroup", "system": true, "area": area.to_string() })).unwrap();
    assert_eq!(reach(&mut world, desk, &id, &radios), [0, 1, 2]);
    assert!(world.calls(radios[0])[0].broadcast);
    assert!(reach(&mut world, radios[0], &id, &[desk]).is_empty());
    world.run(secs(120));
    assert!(world.regroups().is_empty() && world.groups(radios[0]).is_empty());
}

#[test]
fn a_system_call_needs_its_right_and_a_sound_shape() {
    let organizer = user("olga", "organizer", "organization = 'rail'");
    let mut world = railway(&format!("[[role]]\nid = 'organizer'\nallow = ['regroup']\n{organizer}"));
    let mut order = |by, area: &str| world.order(by, json!({ "action": "regroup", "system": true, "area": area }));
    assert_eq!(["ann", "olga"].map(|by| code(order(by, "north"))), ["403 160"; 2]);
    for (area, cause) in [
        ("91,7,5km", "latitude"),
        ("nowhere", "there is no area"),
        (r#"{"type":"Polygon","coordinates":[[[0,0],[1,1],[1,0],[0,1],[0,0]]]}"#, "cross"),
    ] {
        let refusal = order("desk", area).unwrap_err();
        assert!(refusal.contains(cause), "{refusal}");
    }
}

#[test]
fn the_location_decides_jurisdiction() {
    let mut world = railway("jurisdiction = ['north']");
    let ann = world.radio("ann", &["line"]);
    let penalized = [None, Some(20.0), Some(30.0), Some(24.0)].map(|km| {
        km.into_iter().for_each(|km| drive(&mut world, ann, km));
        ask(&mut world, ann, Verb::Priority, "", "line").unwrap().iter().any(|row| row.contains("outside-jurisdiction"))
    });
    assert_eq!(penalized, [false, false, true, false]);

    let mut world = railway(&format!("jurisdiction = ['north']\n{}", user("chief", "chief", "")));
    let chief = world.radio("chief", &[]);
    assert_eq!(
        ask(&mut world, chief, Verb::Priority, "owl", "line"),
        Err(FORBIDDEN.into()),
        "it would show where Owl is"
    );
}

#[test]
fn a_call_waits_for_the_members_whose_location_is_in_an_area() {
    let mut world = railway("required_area = 'north'\nacknowledged_by = 'user'\nrequired_timeout = 'never'");
    let [ann, ben, desk, _] =
        place(&mut world, [("ann", 0.0), ("ben", 20.0), ("desk", 40.0), ("owl", 20.0)], &["line"]);
    world.press(ann, "line");
    world.run(secs(60));
    assert!(rings(&world, desk) && !world.is_in_call(ann));
    world.tell(ben, Command::Answer("line".into()));
    assert_eq!(reach_now(&mut world, ann, &[ben]), [0]);
}
