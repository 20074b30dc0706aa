//! Discreet and ambient listening.

use std::time::Duration;

use floor::participant::Notice;
use floor::{DenyCause, Urgency};
use radio::{AMBIENT, Command, Event};
use serde_json::json;
use sip::body::{Ambient, Verb};
use sip::mcptt::Commencement;

use super::kit::*;
use super::territory::*;
use crate::harness::*;

#[test]
fn a_discreet_listener_hears_a_users_group_and_private_calls_and_each_is_audited() {
    let mut world = railway("");
    let ([ann, ben], [cal, dan], ivy) =
        (world.radios(["ann", "ben"], "line"), world.radios(["cal", "dan"], "yard"), world.radio("ivy", &[]));
    world.press(ben, "line");
    set(&mut world, ivy, Verb::Listen, "ann", "on");
    assert_eq!(reach_now(&mut world, ben, &[ivy]), [0], "a call that is under way");
    world.release(ben);
    assert!(reach(&mut world, ivy, "~line", &[ann]).is_empty(), "the listener cannot talk");
    assert!(reach(&mut world, cal, "yard", &[ivy]).is_empty());
    call(&mut world, ann, &["cal"], Commencement::Automatic);
    assert_eq!([reach(&mut world, ann, "@cal", &[ivy]), reach(&mut world, cal, "@ann", &[ivy])], [[0]; 2]);

    set(&mut world, ivy, Verb::Listen, "ann", "off");
    assert!(reach(&mut world, ann, "@cal", &[ivy]).is_empty() && !world.is_in_call(ivy));
    set(&mut world, ivy, Verb::Listen, "yard", "on");
    assert_eq!(reach(&mut world, dan, "yard", &[ivy]), [0]);
    let deeds =
        ["listen ann", "listen.call ann", "listen.call ann", "stop-listening ann", "listen yard", "listen.call yard"];
    let (mut audit, mut deeds) = (world.audit(), deeds.map(|deed| format!("ivy dispatch.{deed}")));
    audit.sort();
    deeds.sort();
    assert_eq!(audit, deeds);
}

/// Without what is drawn at random: tags, branches, nonces, keys, session numbers and ports.
fn mask(bytes: &[u8]) -> String {
    let Ok(text) = std::str::from_utf8(bytes) else { return format!("{} bytes of media", bytes.len()) };
    let text = text
        .lines()
        .map(|line| line.split("inline:").next().unwrap())
        .filter(|line| !line.starts_with("Content-Length"));
    let is_random = |word: &str| word.len() > 4 && word.bytes().any(|byte| byte.is_ascii_digit()) || word.len() >= 16;
    let words = text.flat_map(|line| line.split_inclusive(|c: char| !c.is_ascii_alphanumeric()));
    words.map(|word| if is_random(word) { "#" } else { word }).collect()
}

/// All that Ann and Ben send and get, and all that their radios make of it and when.
fn traffic(is_listened_to: bool) -> (Vec<String>, Vec<(Duration, String)>, usize) {
    let mut world = railway("");
    let start = world.now;
    let ([ann, ben], ivy) = (world.radios(["ann", "ben"], "line"), world.radio("ivy", &[]));
    let mut desk = Peer::signed_in(&mut world, "desk", "127.0.2.1:5070", &["line"]);
    world.network.tap = Some(Vec::new());
    let listen = |world: &mut World, value| match is_listened_to {
        true => set(world, ivy, Verb::Listen, "ann", value),
        false => world.run(ms(20)),
    };

    listen(&mut world, "on");
    reach(&mut world, ann, "line", &[]);
    ask(&mut world, ann, Verb::Members, "line", "").unwrap();
    let joined = desk.invite(&mut world, "prearranged", "line", "");
    let watch = format!("SUBSCRIBE {}", desk.acknowledge(&mut world, &joined).target);
    assert_eq!(desk.request(&mut world, &watch, "Event: conference", "").status, 200);
    world.tell(ben, Command::Press("line".into(), Urgency::Emergency));
    listen(&mut world, "off");
    world.talk(ben, 5);
    listen(&mut world, "on");
    world.release(ben);
    world.tell(ben, Command::CancelUrgency("line".into()));
    world.tell(ben, Command::Leave("line".into()));
    call(&mut world, ann, &["ben"], Commencement::Automatic);
    reach(&mut world, ben, "@ann", &[]);
    world.run(secs(100));

    let hosts = [world.ip(ann), world.ip(ben), "127.0.2.1".parse().unwrap()];
    let (mut tap, mut seen) = (world.network.tap.take().unwrap(), std::collections::HashSet::new());
    // The desk answers nothing. Repeats to it that are due at one instant go in the order of their random branches.
    tap.retain(|packet| packet.to.ip() != hosts[2] || seen.insert(packet.bytes.clone()));
    let of_host = |host| tap.iter().filter(move |packet| [packet.from.ip(), packet.to.ip()].contains(&host));
    let packets = hosts
        .into_iter()
        .flat_map(of_host)
        .map(|it| format!("{} to {}: {}", it.from.ip(), it.to.ip(), mask(&it.bytes)));
    let events = [ann, ben].into_iter().flat_map(|radio| world.log(radio));
    let events = events.map(|(time, event)| match event {
        Event::Audio { audio, .. } => (*time - start, format!("{:?}", audio.frame)),
        _ => (*time - start, mask(format!("{event:?}").as_bytes())),
    });
    (packets.collect(), events.collect(), world.audio(ivy).len())
}

#[test]
fn a_users_traffic_is_the_same_message_for_message_with_and_without_a_discreet_listener() {
    let ((packets, events, overheard), (usual_packets, usual_events, nothing)) = (traffic(true), traffic(false));
    assert!(packets.len() > 100 && overheard >= 10 && nothing == 0, "{} {overheard}", packets.len());
    packets.iter().zip(&usual_packets).for_each(|(packet, usual)| assert_eq!(packet, usual));
    events.iter().zip(&usual_events).for_each(|(event, usual)| assert_eq!(event, usual));
    assert_eq!((packets.len(), events.len()), (usual_packets.len(), usual_events.len()));
}

#[test]
fn discreet_listening_needs_its_own_right_within_the_organization_and_ends_with_it() {
    let mut world = railway("");
    let [ann, _] = world.radios(["ann", "ben"], "line");
    for user in ["desk", "fire-ivy", "free-ivy"] {
        let radio = world.radio(user, &[]);
        for target in ["ann", "line", "nobody"] {
            assert_eq!(ask(&mut world, radio, Verb::Listen, target, "on"), Err(FORBIDDEN.into()));
        }
    }
    let ivy = world.radio("ivy", &[]);
    set(&mut world, ivy, Verb::Listen, "line", "on");
    world.press(ann, "line");
    assert_eq!(reach_now(&mut world, ann, &[ivy]), [0]);
    world.change_fleet(|fleet| fleet.users.get_mut("ivy").unwrap().role = None);
    assert!(reach_now(&mut world, ann, &[ivy]).is_empty());
}

#[test]
fn ambient_listening_is_one_way_shows_nothing_and_only_the_listener_ends_it() {
    let mut world = railway("");
    let ([ann, ben], ivy) = (world.radios(["ann", "ben"], "line"), world.radio("ivy", &[]));
    world.take_log(ann);
    world.tell(ivy, Command::Ambient("ann".into(), Ambient::Remote));
    world.run(ms(50));
    // Longer than any talk limit, and again after a time without coverage.
    world.talk(ann, 3000);
    assert_eq!(world.heard(ivy, ann).len(), 3000);
    world.set_coverage(ann, false);
    world.talk(ann, 500);
    world.set_coverage(ann, true);
    world.talk(ann, 200);
    assert_eq!(reach_now(&mut world, ann, &[ivy, ben]), [0]);
    assert!(reach(&mut world, ivy, "~ann", &[ann]).is_empty());
    world.tell(ann, Command::Leave(AMBIENT.into()));
    world.tell(ann, Command::Release);
    world.run(secs(2));
    assert_eq!(reach_now(&mut world, ann, &[ivy]), [0]);

    world.tell(ivy, Command::Leave("~ann".into()));
    assert_eq!(world.select(ann, |event| Some(event.clone())), [true, false].map(Event::Microphone));
    assert_eq!((world.audit(), world.gauges().calls), (vec!["ivy dispatch.ambient ann".into()], 0));
}

#[test]
fn the_server_denies_an_ambient_listener_the_floor_and_calls_again_a_radio_that_hangs_up() {
    let mut world = railway("");
    let (mut ann, ivy) = (Peer::signed_in(&mut world, "ann", "127.0.2.1:5070", &[]), world.radio("ivy", &[]));
    world.tell(ivy, Command::Ambient("ann".into(), Ambient::Remote));
    let leg = ann.answer(&mut world);
    world.run(ms(100));
    world.press(ivy, "~ann");
    assert_eq!(world.last_notice(ivy), Notice::Denied(DenyCause::RECEIVE_ONLY));
    assert_eq!(ann.in_dialog(&mut world, &leg, "BYE", "", "").status, 200);
    world.run(secs(2));
    assert!(world.is_in_call(ivy) && ann.take_request(&mut world, "INVITE").is_some());
}

#[test]
fn a_radio_that_is_listened_to_goes_on_with_its_own_calls() {
    let mut world = railway("");
    let ([ann, ben], ivy) = (world.radios(["ann", "ben"], "line"), world.radio("ivy", &[]));
    world.order("ivy", json!({ "action": "ambient", "user": "ann" })).unwrap();
    assert_eq!(reach(&mut world, ben, "line", &[ann, ivy]), [0]);
    assert_eq!(reach(&mut world, ann, "line", &[ben, ivy]), [0, 1]);
    world.run(secs(1));
    assert_eq!(reach_now(&mut world, ann, &[ben, ivy]), [1]);
}

#[test]
fn either_side_ends_ambient_listening_that_the_user_has_started() {
    for (ender, name) in [(0, AMBIENT), (1, "~ann")] {
        let mut world = railway("");
        let radios = ["ann", "ivy"].map(|user| world.radio(user, &[]));
        world.tell(radios[0], Command::Ambient("ivy".into(), Ambient::Local));
        world.run(ms(50));
        assert_eq!(reach_now(&mut world, radios[0], &radios), [1]);
        world.tell(radios[ender], Command::Leave(name.into()));
        assert_eq!((world.gauges().calls, world.audit()), (0, vec!["ann dispatch.ambient ivy".into()]));
    }
}

#[test]
fn ambient_listening_needs_its_own_rights_within_the_organization() {
    let mut world = railway("");
    let [ann, _] = ["ann", "ivy"].map(|user| world.radio(user, &[]));
    for (user, other, kind) in [
        ("desk", "ann", Ambient::Remote),
        ("fire-ivy", "ann", Ambient::Remote),
        ("free-ivy", "ann", Ambient::Remote),
        ("wes", "ivy", Ambient::Local),
        ("ben", "desk", Ambient::Local),
    ] {
        let radio = world.radio(user, &[]);
        world.tell(radio, Command::Ambient(other.into(), kind));
        assert_eq!(codes(&world, radio), ["403 154"], "{user}");
    }
    assert!(world.log(ann).iter().all(|(_, event)| *event != Event::Microphone(true)));
}
