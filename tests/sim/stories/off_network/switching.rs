//! Leaving the network and returning to it, and relays (§5.16, §6.4.9, §7.10, §7.11).

use floor::Urgency;
use floor::participant::Notice;
use radio::{Command, Event};
use sip::body::{Fix, Location, Regroup, Restraint};

use super::*;

const GROUPS: Option<&[&str]> = Some(&["crew", "town"]);

fn served<const N: usize>(field: &mut Field, users: [&str; N]) -> [Portable; N] {
    let radios = users.map(|user| field.power_on(user, &[0], false, GROUPS));
    field.run(secs(3));
    field.forget_news();
    radios
}

/// The frames of a radio in the field that one on the network has got.
fn at_desk(field: &Field, desk: Handset, speaker: Portable) -> Vec<u32> {
    field.world.heard(desk, Handset(speaker.0))
}

fn alerts_at(field: &Field, desk: Handset) -> Vec<String> {
    field.world.select(desk, |event| match event {
        Event::Alert { user, location, .. } => Some(format!("{} {}", user.alias.as_deref()?, location.is_some())),
        Event::AlertCancelled { .. } => Some("cancelled".into()),
        _ => None,
    })
}

#[test]
fn radios_go_direct_within_five_seconds_with_the_key_held_and_return_when_nobody_talks() {
    let mut field = field("");
    let [ann, ben] = served(&mut field, ["ann", "ben"]);
    let hq = field.world.radio("hq", &["crew"]);
    field.press(ann, "crew");
    assert!(field.sent.is_empty() && !at_desk(&field, hq, ann).is_empty());
    [ann, ben].into_iter().for_each(|radio| field.set_coverage(radio, false));
    field.run(ms(3400));
    assert_eq!(field.listen(ms(100))[ben.0], [ann.0]);
    field.press(ben, "town");
    assert!(field.news(ben).pop().unwrap().starts_with("503 the server is out of reach"));

    [ann, ben].into_iter().for_each(|radio| field.set_coverage(radio, true));
    field.run(secs(5));
    assert_eq!((field.listen(ms(100))[ben.0].clone(), field.news(ben)), (vec![ann.0], vec!["off [crew]".into()]));
    field.release(ann);
    field.run(secs(1));
    assert_eq!(field.news(ben)[..3], ["idle", "off []", "end crew"]);
    field.press(ben, "crew");
    field.release(ben);
    assert_eq!([at_desk(&field, hq, ben), field.heard(ann, ben.0)], [field.spoken(ben), field.spoken(ben)]);
    assert!(!field.spoken(ben).is_empty());
}

#[test]
fn a_permitted_user_takes_one_group_off_by_hand_and_the_server_is_told_and_the_other_stays_on() {
    let mut field = field("");
    let [ann, dee] = served(&mut field, ["ann", "dee"]);
    let ([ben], hq) = (field.radios(["ben"]), field.world.radio("hq", &["town"]));
    let switch = |group: &str, is_off| Command::OffNetwork { group: Some(group.into()), is_off };
    [(ann, "crew"), (dee, "town"), (dee, "crew")]
        .into_iter()
        .for_each(|(radio, group)| field.tell(radio, switch(group, true)));
    assert_eq!(field.news(ann), ["403 this needs the right off-network-switch"]);
    assert_eq!(field.news(dee), ["403 the profile has no such group off the network", "off [crew]"]);
    assert_eq!(field.world.gauges().affiliations, 4);
    field.press(ben, "crew");
    field.world.press(hq, "town");
    field.world.talk(hq, 5);
    field.run(ms(20));
    assert!(field.heard(dee, hq.0).len() >= 5 && !field.heard(dee, ben.0).is_empty());
    field.release(ben);
    field.tell(dee, switch("crew", false));
    field.run(secs(1));
    assert!(field.news(dee).contains(&"off []".into()) && field.world.gauges().affiliations == 5);
}

#[test]
fn an_alert_or_an_emergency_reaches_those_in_range_at_once_and_the_server_when_it_is_back() {
    let mut field = field_with("", "emergency_group = 'town'");
    let [ann, ben, cal] = served(&mut field, ["ann", "ben", "cal"]);
    let hq = field.world.radio("hq", &["crew"]);
    [ann, ben, cal].into_iter().for_each(|radio| field.set_coverage(radio, false));
    // Before the radio knows that the server is gone.
    field.tell(ben, Command::Alert("crew".into(), Location::from_degrees(1.0, 2.0)));
    field.run(secs(40));
    field.tell(ann, Command::Press("town".into(), Urgency::Emergency));
    field.release(ann);
    assert_eq!(
        field.news(cal),
        ["off [crew]", "alert ben, located", "call crew by ann", "emergency by ann", "taken ann", "idle"]
    );
    [ann, ben].into_iter().for_each(|radio| field.set_coverage(radio, true));
    field.run(secs(5));
    field.tell(ben, Command::CancelAlert("crew".into(), None));
    assert_eq!(alerts_at(&field, hq), ["ben! true", "ann! false", "cancelled"]);
    assert_eq!(field.news(cal), ["alert ben cancelled by ben"]);
}

#[test]
fn a_radio_that_the_server_has_suspended_does_not_go_direct() {
    let mut field = field("");
    let ([ann], [ben]) = (served(&mut field, ["ann"]), field.radios(["ben"]));
    field.world.change_fleet(|fleet| fleet.users.get_mut("ann").unwrap().restraint = Some(Restraint::Suspended));
    field.run(secs(1));
    field.set_coverage(ann, false);
    field.run(secs(60));
    [ann, ben].into_iter().for_each(|radio| field.press(radio, "crew"));
    assert_eq!(field.listen(ms(100)), [[], []] as [[usize; 0]; 2]);
}

/// Eve relays for Ann and Ben, and the desk is on the network.
fn relayed(rules: &str) -> (Field, [Portable; 3], Handset) {
    let mut field = field(rules);
    let [ann, ben] = field.radios(["ann", "ben"]);
    let eve = field.power_on("eve", &[0], true, GROUPS);
    // Numbers beyond those of the field's own radios.
    let hq = ["cal", "gus", "dee", "hq"]
        .map(|user| field.world.radio(user, if user == "hq" { &["crew", "town"] } else { &[] }))[3];
    field.run(secs(2));
    assert_eq!(field.news(ann).pop().unwrap(), "relay true");
    field.forget_news();
    (field, [ann, ben, eve], hq)
}

fn desk_talks(field: &mut Field, desk: Handset, frames: u32) {
    for _ in 0..frames {
        field.world.speak(desk);
        field.run(ms(20));
    }
}

#[test]
fn a_relay_carries_a_group_both_ways_under_the_servers_floor_control() {
    let (mut field, [ann, ben, eve], hq) = relayed("");
    field.world.press(hq, "crew");
    desk_talks(&mut field, hq, 20);
    field.press(ann, "crew");
    assert_eq!(field.news(ann), ["call crew by hq", "taken hq", "queued 1"].map(String::from));
    field.world.release(hq);
    field.run(ms(400));
    field.press(ben, "crew");
    assert_eq!((field.has_floor(ann), field.news(ben).pop().unwrap()), (true, "queued 1".into()));
    field.world.press(hq, "crew");
    field.release(ann);
    // The server had the desk in its queue first.
    assert!(field.world.has_floor(hq) && !field.has_floor(ben));
    field.world.release(hq);
    field.run(ms(400));
    field.release(ben);
    field.press(eve, "crew");
    field.release(eve);
    for speaker in [ann, ben, eve] {
        assert!(
            field.spoken(speaker).len() > 10 && at_desk(&field, hq, speaker) == field.spoken(speaker),
            "{speaker:?}"
        );
    }
    assert_eq!([ann, eve].map(|it| field.heard(it, hq.0)), [Vec::from_iter(0..20), Vec::from_iter(0..20)]);
    assert_eq!([field.heard(eve, ann.0), field.heard(ben, eve.0)], [field.spoken(ann), field.spoken(eve)]);
}

#[test]
fn a_radio_without_the_right_relays_nothing_to_the_network() {
    let mut field = field("");
    let [ann] = field.radios(["ann"]);
    field.power_on("dee", &[0], true, GROUPS);
    let hq = field.world.radio("hq", &["crew"]);
    field.run(secs(2));
    field.press(ann, "crew");
    field.run(secs(1));
    assert!(field.has_floor(ann) && !field.world.is_in_call(hq));
    assert!(!field.news(ann).contains(&"relay true".into()));
}

#[test]
fn a_relay_carries_a_group_that_is_in_a_patch() {
    let (mut field, [ann, ..], hq) = relayed("");
    let groups = vec!["crew".into(), "town".into()];
    field
        .world
        .tell(hq, Command::Regroup(Box::new(Regroup { id: Some("patch".into()), groups, ..Regroup::default() })));
    field.run(secs(1));
    field.world.press(hq, "town");
    desk_talks(&mut field, hq, 20);
    field.world.release(hq);
    field.press(ann, "crew");
    field.release(ann);
    assert_eq!([field.heard(ann, hq.0), at_desk(&field, hq, ann)], [Vec::from_iter(0..20), field.spoken(ann)]);
    assert!(field.spoken(ann).len() > 10);
}

#[test]
fn a_relayed_alert_ends_at_the_server_when_its_sender_cancels_it_and_leaves_the_relay_where_it_is() {
    let (mut field, [ann, _, eve], hq) = relayed("");
    let home = Location::from_degrees(40.0, 40.0).unwrap();
    field.tell(eve, Command::Locate(Fix::at(home)));
    field.tell(ann, Command::Alert("crew".into(), Location::from_degrees(1.0, 2.0)));
    field.tell(ann, Command::CancelAlert("crew".into(), None));
    field.press(eve, "crew");
    assert_eq!(alerts_at(&field, hq), ["eve! true", "cancelled"]);
    assert!(field.world.calls(hq).iter().all(|call| call.urgency == Urgency::Normal));
    assert!(matches!(field.world.last_notice(hq), Notice::Taken(talker) if talker.location == Some(home.octets())));
}

#[test]
fn a_group_that_was_switched_by_hand_returns_when_the_right_is_lost() {
    let mut field = field("");
    let [dee] = served(&mut field, ["dee"]);
    field.tell(dee, Command::OffNetwork { group: Some("crew".into()), is_off: true });
    assert_eq!(field.world.gauges().affiliations, 1);
    field.world.change_fleet(|fleet| fleet.users.get_mut("dee").unwrap().role = None);
    field.tell(dee, Command::Provision(field.credentials("dee", 1)));
    assert_eq!(field.world.gauges().affiliations, 2);
}

#[test]
fn the_relays_own_key_in_another_group_and_the_relayed_speech_stay_apart() {
    let (mut field, [ann, _, eve], hq) = relayed("");
    field.press(ann, "crew");
    field.press(eve, "town");
    field.release(eve);
    field.release(ann);
    let heard = field.world.select(hq, |it| {
        if let Event::Audio { group, audio } = it {
            Some((group.to_string(), frame_origin(&audio.frame).0))
        } else {
            None
        }
    });
    assert_eq!(
        Vec::from_iter(std::collections::BTreeSet::from_iter(heard)),
        [("crew".into(), ann.0), ("town".into(), eve.0)]
    );
    assert_eq!(at_desk(&field, hq, ann), field.spoken(ann));
}

#[test]
fn emergencies_alerts_and_the_servers_revoke_cross_a_relay() {
    let (mut field, [ann, ben, _], hq) = relayed("");
    field.press(ben, "crew");
    field.world.tell(hq, Command::Press("crew".into(), Urgency::Emergency));
    field.run(ms(400));
    assert!(!field.has_floor(ben));
    field.world.release(hq);
    field.world.tell(hq, Command::CancelUrgency("crew".into()));
    field.run(ms(400));
    let news = field.news(ben);
    assert!(
        ["revoked: overridden", "emergency by hq", "normal by hq"].iter().all(|it| news.contains(&it.to_string())),
        "{news:?}"
    );

    field.world.press(hq, "crew");
    field.tell(ann, Command::Press("crew".into(), Urgency::Emergency));
    assert!(field.has_floor(ann) && !field.world.has_floor(hq));
    field.release(ann);
    field.tell(ann, Command::CancelUrgency("crew".into()));
    let states =
        field.world.select(hq, |it| if let Event::Urgency { urgency, .. } = it { Some(urgency.name()) } else { None });
    assert_eq!(states, ["emergency", "normal", "emergency", "normal"]);

    field.forget_news();
    field.tell(ann, Command::Alert("crew".into(), Location::from_degrees(1.0, 2.0)));
    field.world.tell(hq, Command::CancelAlert("crew".into(), Some("eve".into())));
    field.run(ms(400));
    field.world.tell(hq, Command::Alert("crew".into(), None));
    field.run(ms(400));
    assert_eq!(alerts_at(&field, hq)[0], "eve! true");
    assert_eq!(field.news(ann), ["acknowledged true", "alert ann cancelled by hq", "alert hq"]);
}

#[test]
fn of_two_relays_one_serves_and_the_other_takes_over_and_with_none_the_radios_go_on() {
    let (mut field, [ann, ben, eve], hq) = relayed("");
    let fay = field.power_on("fay", &[0], true, GROUPS);
    for lost in [None, Some(eve), Some(fay)] {
        lost.into_iter().for_each(|relay| field.set_coverage(relay, false));
        field.run(secs(8));
        let (spoken, before) = (field.spoken(ann).len(), at_desk(&field, hq, ann).len());
        field.press(ann, "crew");
        field.release(ann);
        let (spoken, carried) = (field.spoken(ann).len() - spoken, at_desk(&field, hq, ann).len() - before);
        assert!(
            spoken > 10 && carried == if lost == Some(fay) { 0 } else { spoken },
            "{lost:?}: {carried} of {spoken}"
        );
    }
    assert_eq!([ben, eve, fay].map(|it| field.heard(it, ann.0) == field.spoken(ann)), [true; 3]);
    assert!(field.news(ann).contains(&"relay false".into()));
}

#[test]
fn a_ring_of_relays_between_links_carries_each_datagram_once_and_needs_the_right() {
    let mut field = field("");
    let [ann, ben, cal] =
        [("ann", 0), ("ben", 2), ("cal", 3)].map(|(user, link)| field.power_on(user, &[link], false, None));
    for (user, links) in [("eve", [0, 1]), ("fay", [1, 2]), ("gus", [2, 0]), ("dee", [2, 3])] {
        field.power_on(user, &links, true, None);
    }
    field.run(secs(3));
    field.press(ann, "crew");
    field.press(ben, "crew");
    assert_eq!(field.news(ben).pop().unwrap(), "queued 1");
    field.release(ben);
    field.release(ann);
    assert_eq!([field.heard(ben, ann.0), field.heard(cal, ann.0)], [field.spoken(ann), Vec::new()]);
    let copies = |bytes: &Vec<u8>| field.sent.iter().filter(|(_, other)| other.bytes == *bytes).count();
    assert!(field.sent.iter().all(|(_, datagram)| copies(&datagram.bytes) <= 5));
    field.press(ben, "@ann");
    assert_eq!(field.listen(ms(100))[ann.0], [ben.0]);
}
