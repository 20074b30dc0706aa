//! Calls over a session whose media was agreed beforehand.

use floor::{Connection, Urgency, wire};
use radio::{Command, Event};
use sip::body::Info;

use super::kit::*;
use super::{numbers, verdict};
use crate::harness::*;

fn prepared(world: &mut World, user: &str, groups: &[&str]) -> Handset {
    let radio = world.power_on(user, groups, None, |profile| profile.pre_established = true);
    world.run(ms(100));
    assert!(world.log(radio).iter().any(|(_, event)| *event == Event::PreEstablished(true)));
    radio
}

fn open_by_hand(world: &mut World, peer: &mut Peer) -> Leg {
    let sdp = peer.sdp.clone();
    let response =
        peer.request(world, "INVITE sip:mcptt-pre-established@example.org", "Content-Type: application/sdp", &sdp);
    peer.acknowledge(world, &response)
}

fn take_signals(world: &mut World, peer: &Peer) -> Vec<Connection> {
    let datagrams = world.inboxes.remove(&peer.floor).unwrap_or_default();
    let packets = datagrams.iter().flat_map(|(_, bytes)| wire::packets(bytes));
    packets.filter_map(|packet| Connection::decode(&packet.unwrap())).collect()
}

#[test]
fn one_session_carries_call_after_call_with_no_invite() {
    let mut world = World::new("");
    let [alice, bob] = ["alice", "bob"].map(|user| prepared(&mut world, user, &["ops", "second"]));
    world.network.tap = Some(Vec::new());
    for (talker, name) in [(alice, "ops"), (bob, "second"), (alice, "@bob")] {
        world.press(talker, name);
        world.talk(talker, 5);
        world.release(talker);
        world.run(secs(31));
    }
    assert_eq!((world.heard(bob, alice), world.heard(alice, bob)), (numbers(0..10), numbers(0..5)));
    let calls = Vec::from_iter(world.calls(bob).into_iter().map(|call| (call.group.to_string(), call.pre_established)));
    assert_eq!(calls, ["ops", "second", "@alice"].map(|name| (name.to_owned(), true)));
    assert!(!world.network.tap.take().unwrap().iter().any(|packet| packet.bytes.starts_with(b"INVITE")));
    assert_eq!((world.gauges().pre_established, world.gauges().legs), (2, 0));
    [alice, bob].into_iter().for_each(|radio| world.tell(radio, Command::SignOut));
    world.assert_server_is_empty();
}

#[test]
fn it_mixes_with_ordinary_sessions_and_carries_an_emergency() {
    let mut world = World::new("");
    let [alice, bob] = ["alice", "bob"].map(|user| prepared(&mut world, user, &["ops", "second"]));
    let carol = world.radio("carol", &["ops", "second"]);
    world.press(carol, "ops");
    world.tell(alice, Command::Press("ops".into(), Urgency::Emergency));
    world.press(bob, "second");
    world.talk(alice, 5);
    world.talk(bob, 5);
    for (listener, talker) in [(bob, alice), (carol, alice), (alice, bob), (carol, bob)] {
        assert_eq!(world.heard(listener, talker), numbers(0..5));
    }
    assert_eq!(Vec::from_iter(world.calls(alice).iter().map(|call| call.pre_established)), [true, false]);
    world.tell(bob, Command::Leave("ops".into()));
    world.talk(alice, 5);
    assert_eq!((world.heard(bob, alice).len(), world.gauges().legs), (5, 5));
}

#[test]
fn a_refusal_leaves_the_session_ready_for_the_next_call() {
    let mut world = World::new("");
    let (dave, bob) = (prepared(&mut world, "dave", &[]), world.radio("bob", &["ops"]));
    world.press(dave, "second");
    world.tell(dave, Command::Press("ops".into(), Urgency::Emergency));
    call(&mut world, dave, &["bob"], sip::mcptt::Commencement::Manual);
    world.tell(bob, Command::Leave("@dave".into()));
    assert_eq!(codes(&world, dave), ["403 116", "403 100", "480 110"]);
    world.press(dave, "ops");
    assert!(world.calls(dave)[0].pre_established && world.has_floor(dave));
}

#[test]
fn nobody_uses_the_session_of_another_user() {
    let mut world = World::new("");
    let [mut alice, mut bob] = [("alice", 1), ("bob", 2)]
        .map(|(user, host)| Peer::signed_in(&mut world, user, &format!("127.0.2.{host}:5070"), &["ops"]));
    let (start, refer_to) =
        (format!("REFER {}", open_by_hand(&mut world, &mut alice).target), "Refer-To: <sip:ops@example.org>");
    assert_eq!((verdict(&bob.request(&mut world, &start, refer_to, "")).0, world.gauges().calls), (481, 0));
    assert_eq!(alice.request(&mut world, &start, refer_to, "").status, 200);
    assert!(matches!(&take_signals(&mut world, &alice)[..], [Connection::Connect(_)]));
    assert!(bob.take_request(&mut world, "INVITE").is_some());
}

#[test]
fn a_standard_radio_learns_of_an_emergency_by_reinvite_and_gets_an_invite_if_it_is_silent() {
    let mut world = World::new("");
    let (alice, mut bob) =
        (world.radio("alice", &["ops"]), Peer::signed_in(&mut world, "bob", "127.0.2.1:5070", &["ops"]));
    open_by_hand(&mut world, &mut bob);
    world.tell(alice, Command::Press("ops".into(), Urgency::Emergency));
    let update = bob.take_request(&mut world, "INVITE").unwrap();
    assert_eq!(Info::parse(update.part(Info::TYPE)).unwrap().emergency, Some(true));
    bob.reply(&mut world, &update, 200, "", &bob.sdp);
    world.run(secs(4));
    assert_eq!((take_signals(&mut world, &bob).len(), world.gauges().pre_established), (8, 0));
    bob.answer(&mut world);
    assert_eq!(world.gauges().legs, 2);
}

#[test]
fn the_first_press_after_a_restart_of_the_server_is_served() {
    let mut world = World::new("");
    let [alice, bob] = ["alice", "bob"].map(|user| prepared(&mut world, user, &["ops"]));
    world.restart_server();
    world.run(secs(70));
    world.press(alice, "ops");
    world.talk(alice, 5);
    assert_eq!((world.heard(bob, alice), world.gauges().pre_established), (numbers(0..5), 2));
}

#[test]
fn late_speech_for_one_call_is_not_heard_in_the_radios_next() {
    for pre_established in [true, false] {
        let mut world = World::new("");
        let alice = world.power_on("alice", &["ops", "second"], None, |profile| {
            (profile.pre_established, profile.security) = (pre_established, sip::sdp::Security::OFF)
        });
        let [_, bob] = [("dave", "ops"), ("bob", "second")].map(|(user, group)| world.radio(user, &[group]));
        world.press(alice, "ops");
        world.network.slow_senders.insert(world.ip(alice), ms(200));
        world.speak(alice);
        world.network.slow_senders.clear();
        [alice, Handset(1)].into_iter().for_each(|radio| world.tell(radio, Command::Leave("ops".into())));
        world.press(alice, "second");
        world.talk(alice, 20);
        assert_eq!(world.heard(bob, alice), numbers(1..21));
    }
}
