//! A call is quick for its talker, for a late entrant and for other calls, however many members it has.

use floor::{Message, Urgency, wire};
use radio::Command;
use sip::sdp::Security;

use super::kit::*;
use super::numbers;
use crate::harness::*;

fn large_group() -> (World, Vec<Handset>) {
    let names = Vec::from_iter((0..100).map(|number| format!("m{number}")));
    let users = names.iter().map(|name| user(name, "responder", ""));
    let mut world = World::new(&fleet(&Vec::from_iter(users.chain([group("all", &names.join(" "), "")]))));
    let plain = |name: &String| world.power_on(name, &["all"], None, |profile| profile.security = Security::OFF);
    let radios = names.iter().map(plain).collect();
    world.run(ms(100));
    (world, radios)
}

#[test]
fn a_small_call_is_set_up_between_the_invitations_of_a_large_one() {
    let (mut world, radios) = large_group();
    let [alice, bob] = world.radios(["alice", "bob"], "second");
    world.network.tap = Some(Vec::new());
    world.command(radios[0], Command::Press("all".into(), Urgency::Normal));
    world.press(alice, "second");
    let packets = world.network.tap.take().unwrap();
    let invited = packets
        .iter()
        .filter(|packet| packet.bytes.starts_with(b"INVITE") && packet.from.ip().to_string() == "127.0.0.1");
    let invited = Vec::from_iter(invited.map(|packet| packet.to.ip()));
    assert!(invited.len() == 100 && invited[..20].contains(&world.ip(bob)), "{invited:?}");
    world.talk(radios[0], 5);
    assert!(radios[1..].iter().all(|&radio| world.heard(radio, radios[0]) == numbers(0..5)));
}

#[test]
fn the_grant_leaves_before_any_floor_taken() {
    let (mut world, radios) = large_group();
    world.tell(radios[0], Command::Join("all".into()));
    world.network.tap = Some(Vec::new());
    world.press(radios[70], "all");
    let packets = world.network.tap.take().unwrap();
    let messages = packets.iter().flat_map(|packet| wire::packets(&packet.bytes).flatten());
    let grants =
        Vec::from_iter(messages.filter_map(|packet| match floor::Envelope::decode(&packet).map(|it| it.message) {
            Some(Message::Granted { .. }) => Some(true),
            Some(Message::Taken { .. }) => Some(false),
            _ => None,
        }));
    assert_eq!(grants, Vec::from_iter((0..100).map(|place| place == 0)));
}

#[test]
fn a_late_entrant_gets_the_current_frame_at_once_and_no_stale_one() {
    for (age, expected) in [(1, 200..201), (25, 0..0)] {
        let mut world = World::new("");
        let ([alice, _], carol) = (world.radios(["alice", "bob"], "ops"), world.radio("carol", &[]));
        world.press(alice, "ops");
        world.talk(alice, 200);
        world.speak(alice);
        world.run(ms(age));
        world.tell(carol, Command::Affiliate("ops".into()));
        assert_eq!((world.is_in_call(carol), world.heard(carol, alice)), (true, numbers(expected)));
    }
}

#[test]
fn a_pre_established_leg_that_comes_straight_back_gets_no_frame_twice() {
    let mut world = World::new("");
    let [alice, _] = world.radios(["alice", "bob"], "ops");
    let carol = world.power_on("carol", &["ops"], None, |profile| profile.pre_established = true);
    world.run(ms(100));
    world.press(alice, "ops");
    world.talk(alice, 200);
    world.network.tap = Some(Vec::new());
    world.speak(alice);
    for command in [Command::Leave, Command::Join] {
        world.command(carol, command("ops".into()));
        world.run(ms(5));
    }
    let packets = world.network.tap.take().unwrap();
    let is_speech = |bytes: &[u8]| bytes.len() > 40 && bytes[0] == 0x80 && bytes[1] & 0x60 == 0x60;
    assert_eq!(packets.iter().filter(|it| it.to.ip() == world.ip(carol) && is_speech(&it.bytes)).count(), 1);
    world.talk(alice, 50);
    assert_eq!(world.heard(carol, alice).last(), Some(&250));
}
