//! A cluster of nodes, and what happens when one is lost.

use floor::Urgency;
use radio::{Command, Event};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use serde_json::json;
use sip::body::Verb;
use sip::mcptt::Commencement;

use super::kit::*;
use super::territory::*;
use crate::harness::*;

/// The three radios land on different nodes.
fn scene(keys: &str) -> (World, [Handset; 3]) {
    let mut world = World::new(keys).clustered(3);
    let radios = world.radios(["alice", "bob", "dave"], "ops");
    (world, radios)
}

/// All that every node must agree on.
fn state(world: &mut World, node: usize) -> String {
    let users = Vec::from_iter(world.fleet().users.keys().cloned());
    world.on_node(node, |service, now| {
        let radios = users.iter().flat_map(|user| service.sign_in_views(now, user));
        let emergencies = service.emergency_views().map(|mut it| (it.declared_by.sort(), it).1);
        json!({
            "radios": Vec::from_iter(radios.map(|it| (it.user, it.groups, it.in_emergency, it.functional_aliases))),
            "alerts": Vec::from_iter(service.alert_views().map(|it| (it.group, it.user))),
            "emergencies": Vec::from_iter(emergencies),
            "regroups": service.regroup_views(),
            "zones": Vec::from_iter(service.hazard_views().into_iter().map(|it| it.id)),
        })
        .to_string()
    })
}

#[track_caller]
fn agreed(world: &mut World) -> String {
    let mut states = Vec::from_iter(world.running().map(|node| state(world, node)));
    states.dedup();
    assert_eq!(states.len(), 1, "{states:#?}");
    states.remove(0)
}

/// The talker holds the key already.
#[track_caller]
fn assert_is_heard(world: &mut World, talker: Handset, listeners: &[Handset]) {
    let before = Vec::from_iter(listeners.iter().map(|&it| world.heard(it, talker).len()));
    world.talk(talker, 10);
    for (&listener, before) in listeners.iter().zip(before) {
        assert!(
            world.heard(listener, talker).len() >= before + 10,
            "{listener:?}: {:#?}",
            world.log(listener).iter().rev().take(9).collect::<Vec<_>>()
        );
    }
}

fn count(world: &World, radio: Handset, is_it: fn(&Event) -> bool) -> usize {
    world.log(radio).iter().filter(|(_, event)| is_it(event)).count()
}

fn alerts(world: &World, radio: Handset) -> usize {
    count(world, radio, |event| matches!(event, Event::Alert { .. }))
}

#[test]
fn a_call_runs_on_its_groups_owner_wherever_its_messages_land() {
    let (mut world, radios) = scene("");
    world.fabric.is_careless = true;
    for (place, talker) in radios.into_iter().enumerate() {
        world.press(talker, "ops");
        assert_is_heard(&mut world, talker, &[radios[(place + 1) % 3], radios[(place + 2) % 3]]);
        assert_eq!(world.nodes_with_call("ops"), [world.owner("ops").0]);
        world.release(talker);
        world.run(secs(11));
        assert!(radios.iter().all(|&radio| !world.is_in_call(radio) && world.refusals(radio).is_empty()));
    }
    call(&mut world, radios[0], &["bob"], Commencement::Automatic);
    assert_eq!(world.current_calls(radios[1]), ["@alice"]);
}

#[test]
fn each_change_is_told_and_reported_once() {
    let (mut world, [alice, bob, dave]) = scene("");
    world.tell(alice, Command::Alert("ops".into(), None));
    world.run(secs(5));
    assert!(agreed(&mut world).contains(r#""alerts":[["ops","alice"]]"#));
    assert_eq!([bob, dave].map(|radio| alerts(&world, radio)), [1, 1]);
    world.change_fleet(|fleet| _ = fleet.groups.fixed.get_mut("ops").unwrap().members.remove("bob"));
    world.run(secs(5));
    assert!(world.groups(bob).is_empty() && agreed(&mut world).contains(r#"["bob",[],"#));
    let reports = |is_it: fn(&service::Event) -> bool| world.events.iter().filter(|(_, it)| is_it(it)).count();
    assert_eq!(reports(|it| matches!(it, service::Event::SignedIn { .. })), 3);
    assert_eq!(reports(|it| matches!(it, service::Event::Alert { .. })), 1);
    assert_eq!(
        reports(
            |it| matches!(it, service::Event::Affiliated { user, groups } if user.as_str() == "bob" && groups.is_empty())
        ),
        1
    );
    let words = world.fabric.words_sent;
    world.run(secs(20));
    assert_eq!(world.fabric.words_sent, words, "a cluster at rest has nothing to say");
}

#[test]
fn a_talker_who_holds_the_key_is_heard_again_after_the_owner_dies() {
    for is_nats_down in [false, true] {
        let (mut world, [alice, bob, dave]) = scene("");
        world.tell(bob, Command::Alert("second".into(), None));
        world.tell(alice, Command::Press("ops".into(), Urgency::Emergency));
        world.talk(alice, 10);
        let (before, (owner, fence)) = (agreed(&mut world), world.owner("ops"));
        world.fabric.is_nats_down = is_nats_down;
        world.kill(owner);
        world.talk(alice, 65);
        assert_is_heard(&mut world, alice, &[bob, dave]);
        assert_eq!(world.calls(dave).last().unwrap().urgency, Urgency::Emergency);
        assert_eq!(world.owner("ops").1 > fence, !is_nats_down);
        assert_eq!(agreed(&mut world), before);
        assert_eq!(count(&world, alice, |event| *event == Event::SignedIn), 1);

        world.fabric.is_nats_down = false;
        world.talk(alice, 100);
        world.start_node(owner);
        world.release(alice);
        world.run(secs(5));
        assert_eq!((agreed(&mut world), world.nodes_with_call("ops")), (before, vec![owner]));
    }
}

#[test]
fn only_those_who_were_in_a_chat_are_called_back() {
    let mut world = World::new("").clustered(3);
    let [alice, bob, carol, dave] = world.radios(["alice", "bob", "carol", "dave"], "chat");
    [alice, bob, carol].into_iter().for_each(|radio| world.tell(radio, Command::JoinChat("chat".into())));
    world.tell(carol, Command::Leave("chat".into()));
    world.kill(world.owner("chat").0);
    world.run(secs(2));
    assert_eq!([alice, bob, carol, dave].map(|radio| world.calls(radio).len()), [2, 2, 1, 0]);
    world.press(alice, "chat");
    assert_is_heard(&mut world, alice, &[bob]);
}

#[test]
fn both_sides_of_a_partition_serve_and_then_agree() {
    let (mut world, [alice, bob, dave]) = scene("");
    let carol = world.radio("carol", &["ops"]);
    let (owner, fence) = world.owner("ops");
    world.fabric.landing = [(world.ip(alice), owner), (world.ip(bob), (owner + 1) % 3)].into();
    world.fabric.cut_off.insert(owner);
    world.run(secs(3));
    for talker in [alice, bob] {
        world.tell(talker, Command::Press("ops".into(), Urgency::Emergency));
        assert_is_heard(&mut world, talker, &[carol, dave]);
        world.release(talker);
        world.tell(talker, Command::Alert("ops".into(), None));
        // Otherwise the other would talk in this call.
        world.tell(bob, Command::Leave("ops".into()));
    }
    assert!(world.owner("ops").1 > fence);
    world.fabric.cut_off.clear();
    world.run(secs(2));
    let state = agreed(&mut world);
    assert!(
        state.contains(r#""declared_by":["alice","bob"]"#) && state.contains(r#"[["ops","alice"],["second","bob"]]"#),
        "{state}"
    );
    assert_eq!(world.nodes_with_call("ops"), [world.owner("ops").0]);
    world.press(alice, "ops");
    assert_is_heard(&mut world, alice, &[carol, dave]);
}

#[test]
fn an_alert_that_is_raised_again_outlasts_its_cancellation_on_the_other_side() {
    let (mut world, [alice, _, dave]) = scene("");
    world.fabric.landing = [(world.ip(alice), 0), (world.ip(dave), 1)].into();
    world.tell(alice, Command::Alert("ops".into(), None));
    world.fabric.cut_off.insert(0);
    world.run(secs(2));
    world.tell(dave, Command::CancelAlert("ops".into(), Some("alice".into())));
    world.tell(alice, Command::Alert("ops".into(), None));
    world.run(secs(2));
    world.fabric.cut_off.clear();
    world.run(secs(1));
    assert!(agreed(&mut world).contains(r#""alerts":[["ops","alice"]]"#));
}

#[test]
fn a_draining_node_hands_its_call_over_between_talkbursts() {
    for pause in [0, 60, 120, 200, 400] {
        let (mut world, [alice, bob, dave]) = scene("");
        let (owner, _) = world.owner("ops");
        world.press(alice, "ops");
        world.on_node(owner, |service, _| service.drain());
        world.talk(alice, 100);
        assert_eq!(world.nodes_with_call("ops"), [owner]);
        world.command(alice, Command::Release);
        world.run(ms(pause));
        world.press(bob, "ops");
        world.run(ms(300));
        world.talk(bob, 50);
        world.release(bob);
        world.run(ms(500));
        assert_eq!([alice, bob].map(|talker| world.heard(dave, talker).len()), [100, 50], "{pause}");
        assert!(world.owner("ops").0 != owner && world.nodes_with_call("ops") == [world.owner("ops").0]);
    }
}

#[test]
fn a_standard_radio_that_is_busy_on_one_node_is_freed_for_an_emergency_on_another() {
    let ids = Vec::from_iter((0..9).map(|number| format!("g{number}")));
    let mut world = World::new(&String::from_iter(ids.iter().map(|id| group(id, "bob carol", "")))).clustered(3);
    let other = ids.iter().find(|id| world.owner(id).0 != world.owner("ops").0).unwrap();
    let [alice, bob] = [("alice", "ops"), ("bob", other)].map(|(user, group)| world.radio(user, &[group]));
    let carol = Peer::signed_in(&mut world, "carol", "127.0.2.1:5070", &["ops", other]);
    world.press(alice, "ops");
    carol.answer(&mut world);
    world.tell(bob, Command::Press(other.as_str().into(), Urgency::Emergency));
    let invite = carol.take_request(&mut world, "INVITE").unwrap();
    carol.reply(&mut world, &invite, 486, "", "");
    assert!(carol.take_request(&mut world, "BYE").unwrap().headers.get("Reason").unwrap().contains("cause=1"));
    world.run(ms(600));
    assert!(carol.answer(&mut world).dialog.contains(other));
}

#[test]
fn a_member_who_is_removed_is_told_so_though_its_node_learns_of_it_last() {
    for last in 0..3 {
        let mut world = World::new("").clustered(3);
        world.fabric.landing.insert([127, 1, 0, 1].into(), last);
        let bob = world.radio("bob", &["ops"]);
        let mut fleet = world.fleet();
        fleet.groups.fixed.get_mut("ops").unwrap().members.remove("bob");
        let changes = service::fleet::Changes::between(&world.fleet(), &fleet);
        for node in [1, 2, 3].map(|step| (last + step) % 3) {
            world.on_node(node, |service, now| service.set_fleet(now, fleet.clone().into(), &changes));
            world.run(secs(2));
        }
        world.run(secs(3));
        assert!(world.groups(bob).is_empty() && agreed(&mut world).contains(r#"["bob",[],"#), "{last}");
    }
}

#[test]
fn an_emergency_call_after_an_acknowledged_alert_must_be_acknowledged_again() {
    for (landing, desk) in [0, 1, 2].into_iter().flat_map(|landing| [0, 1, 2].map(|desk| (landing, desk))) {
        let role = "[[role]]\nid = 'desk'\nallow = ['see-groups', 'acknowledge-emergency']\n".into();
        let mut world =
            World::new(&fleet(&[role, user("desk", "desk", ""), group("team", "desk alice bob", "")])).clustered(3);
        world.fabric.landing.insert([127, 1, 0, 1].into(), landing);
        let [alice, _] = world.radios(["alice", "bob"], "team");
        let distress = |world: &mut World, node| {
            world.on_node(node, |service, _| service.tile(&"desk".into(), &"team".into()).unwrap().distresses.remove(0))
        };
        // Then the press reaches the floor before its re-INVITE reaches the owner.
        world.fabric.is_careless = true;
        if desk != landing {
            world.press(alice, "team");
            world.release(alice);
        }
        world.tell(alice, Command::Alert("team".into(), None));
        let since = distress(&mut world, desk).since;
        assert!(world.on_node(desk, |service, _| service.acknowledge(&"desk".into(), &"team".into(), since)));
        world.run(secs(1));
        assert!((0..3).all(|node| distress(&mut world, node).acknowledged_by.is_some()));
        world.tell(alice, Command::Press("team".into(), Urgency::Emergency));
        // The re-INVITEs cross, and the radio repeats its own within 4 s (RFC 3261 §14.1).
        world.run(secs(5));
        assert!((0..3).all(|node| distress(&mut world, node).acknowledged_by.is_none()), "{landing} {desk}");
    }
}

#[test]
fn a_new_node_takes_only_its_share() {
    let ids = Vec::from_iter((0..200).map(|number| format!("g{number}")));
    let mut world = World::new(&String::from_iter(ids.iter().map(|id| group(id, "alice", "")))).clustered(3);
    let before = Vec::from_iter(ids.iter().map(|id| world.owner(id)));
    world.start_node(3);
    world.run(secs(5));
    let moved = Vec::from_iter(
        ids.iter().zip(before).filter(|(id, was)| world.owner(id) != *was).map(|(id, _)| world.owner(id).0),
    );
    assert!((35..=65).contains(&moved.len()) && moved.iter().all(|&node| node == 3), "{moved:?}");
}

#[test]
fn an_emergency_times_out_once_though_its_owner_has_died() {
    let (mut world, [alice, ..]) = scene("emergency_timeout = '20s'");
    world.tell(alice, Command::Press("ops".into(), Urgency::Emergency));
    world.release(alice);
    world.kill(world.owner("ops").0);
    world.run(secs(18));
    assert!(agreed(&mut world).contains("declared_by"));
    world.run(secs(4));
    assert!(!agreed(&mut world).contains("declared_by"));
    assert_eq!(world.events.iter().filter(|(_, it)| matches!(it, service::Event::Urgency { by: None, .. })).count(), 1);
}

#[test]
fn patches_zones_and_places_are_known_everywhere_but_not_each_report() {
    let mut world = railway("").clustered(3);
    let [ann, ben, desk] = place(&mut world, [("ann", 0.0), ("ben", 0.0), ("desk", 0.0)], &["line"]);
    let cal = world.radio("cal", &["yard"]);
    world.order("desk", json!({ "action": "regroup", "groups": ["line", "yard"] })).unwrap();
    assert_eq!(reach(&mut world, ann, "line", &[ben, cal]), [0, 1]);
    assert_eq!(
        ask(&mut world, desk, Verb::Hazard, "line", &format!("both {} Gas", circle(10.0, "1km"))).unwrap(),
        ["id=zone:3.1"]
    );
    world.run(secs(1));
    let words = world.fabric.words_sent;
    (1..10).for_each(|step| drive(&mut world, ann, f64::from(step) * 0.01));
    world.run(secs(1));
    assert_eq!(world.fabric.words_sent, words);
    drive(&mut world, ann, 9.5);
    world.run(secs(1));
    let places = [0, 1, 2].map(|node| world.on_node(node, |service, now| service.location_view(now, &"ann".into())));
    assert!(places[0].is_some() && places.iter().all(|place| *place == places[0]));
    assert_eq!([ann, desk].map(|radio| alerts(&world, radio)), [1, 1]);
    let before = agreed(&mut world);
    (0..3).for_each(|node| world.kill(node));
    (0..3).for_each(|node| world.start_node(node));
    world.run(secs(3));
    assert_eq!(agreed(&mut world), before);
    assert_eq!(reach(&mut world, cal, "yard", &[ann, ben]), [0, 1]);
}

/// A new version of the bucket needs a new file, which this writes where TALKBURST_KEEP_FIXTURE says.
#[test]
fn what_each_release_stored_in_nats_opens() {
    let mut world = railway("").clustered(3);
    let [ann, _, desk] = place(&mut world, [("ann", 0.0), ("ben", 0.0), ("desk", 0.0)], &["line"]);
    let cal = world.radio("cal", &["yard"]);
    world.order("desk", json!({ "action": "regroup", "users": ["ben", "cal"], "id": "crew" })).unwrap();
    ask(&mut world, desk, Verb::Hazard, "line", &format!("both {} Gas", circle(10.0, "1km"))).unwrap();
    world.tell(cal, Command::Alert("yard".into(), None));
    world.tell(ann, Command::Press("line".into(), Urgency::Emergency));
    world.run(secs(1));
    if let Ok(path) = std::env::var("TALKBURST_KEEP_FIXTURE") {
        std::fs::write(path, world.fabric.dump()).unwrap();
    }
    let expected = agreed(&mut world);
    assert!(expected.contains(r#"["yard","cal"]"#) && expected.contains(r#""declared_by":["ann"]"#), "{expected}");

    let mut later = railway("");
    later.fabric.load(include_str!("../fixtures/bucket-1.jsonl"));
    later = later.clustered(3);
    assert_eq!(agreed(&mut later), expected);
    assert_eq!(later.nodes_with_call("line").len(), 1);
}

#[test]
fn after_any_faults_the_nodes_agree_and_the_group_talks() {
    for seed in 0..40 {
        let (mut world, mut random) = (World::with(seed, "", |_| {}).clustered(3), StdRng::seed_from_u64(seed));
        let radios = world.radios(["alice", "bob", "carol", "dave"], "ops");
        for _ in 0..40 {
            let (radio, node) = (radios[random.random_range(0..4)], random.random_range(0..3));
            match random.random_range(0..13) {
                0 | 1 => world.press(radio, "ops"),
                2 => world.release(radio),
                3 => world.tell(radio, Command::Press("ops".into(), Urgency::Emergency)),
                4 => world.tell(radio, Command::CancelUrgency("ops".into())),
                5 => world.tell(radio, Command::Alert("ops".into(), None)),
                6 => world.tell(radio, Command::CancelAlert("ops".into(), None)),
                7 => world.tell(radio, [Command::Affiliate, Command::Deaffiliate][node % 2]("chat".into())),
                8 if world.running().count() == 3 => world.kill(node),
                8 | 9 if !world.is_running(node) && !world.fabric.is_nats_down => world.start_node(node),
                10 => world.fabric.cut_off = [node].into(),
                11 => world.fabric.cut_off.clear(),
                12 => world.fabric.is_nats_down = node == 0,
                _ => {}
            }
            world.run(ms(random.random_range(0..1200)));
        }
        (world.fabric.is_nats_down, world.fabric.cut_off) = Default::default();
        radios.into_iter().for_each(|radio| world.release(radio));
        world.run(secs(40));
        println!("seed {seed}");
        agreed(&mut world);
        world.press(radios[0], "ops");
        assert_is_heard(&mut world, radios[0], &radios[1..]);
        assert_eq!(world.nodes_with_call("ops"), [world.owner("ops").0]);
    }
}
