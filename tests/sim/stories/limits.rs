//! The limits on media hold from both sides: what is within one passes, and what is far beyond it is cut off.

use std::net::IpAddr;

use floor::{Envelope, Indicator, Message};
use media::plane::Discard;

use super::kit::{fleet, group, user};
use super::numbers;
use crate::harness::*;

/// The users `m0`, `m1` and so on, who are the members of the chat group "all".
fn world_of(size: usize) -> World {
    let names = Vec::from_iter((0..size).map(|number| format!("m{number}")));
    let users = names.iter().map(|name| user(name, "responder", ""));
    World::new(&fleet(&Vec::from_iter(users.chain([group("all", &names.join(" "), "mode = 'chat'")]))))
}

fn join(world: &mut World, number: usize, address: &str) -> (Peer, Leg) {
    let mut peer = Peer::signed_in(world, &format!("m{number}"), address, &["all"]);
    let response = peer.invite(world, "chat", "all", "");
    let leg = peer.acknowledge(world, &response);
    (peer, leg)
}

/// With the member who joined last.
fn call_of(size: usize) -> (World, Peer, Leg) {
    let mut world = world_of(size);
    let address = |number: usize| format!("127.4.{}.{}:5070", number / 200, number % 200 + 1);
    let mut members = Vec::from_iter((0..size).map(|number| join(&mut world, number, &address(number))));
    assert_eq!(world.gauges().legs, size);
    let (peer, leg) = members.pop().unwrap();
    (world, peer, leg)
}

#[test]
fn a_talker_in_a_large_call_has_200_packets_a_second_and_can_be_two_seconds_ahead() {
    let (mut world, talker, leg) = call_of(120);
    talker.press(&mut world, &leg);
    let send = |world: &mut World, number: u32| {
        world.send(talker.audio, leg.audio, &speech_packet(number as u16, number * 320, &[frame(9, number)]));
    };
    (0..2000).for_each(|number| send(&mut world, number));
    world.run(ms(10));
    assert_eq!(world.dropped(Discard::TooFast), 2000 - 401);
    for number in 2000..2100 {
        send(&mut world, number);
        world.run(ms(5));
    }
    assert_eq!((world.dropped(Discard::TooFast), world.dropped(Discard::NoFloor)), (2000 - 401, 0));
}

#[test]
fn a_radio_in_a_large_call_has_20_floor_messages_a_second_and_can_be_two_seconds_ahead() {
    let (mut world, peer, leg) = call_of(520);
    let mut release = Vec::new();
    Envelope::new(0x1234, Message::Release(Indicator::NONE)).encode(&mut release);
    (0..2000).for_each(|_| world.send(peer.floor, leg.floor, &release));
    world.run(ms(60));
    assert_eq!(world.dropped(Discard::TooFast), 2000 - 41);
    for _ in 0..100 {
        world.send(peer.floor, leg.floor, &release);
        world.run(ms(50));
    }
    assert_eq!((world.dropped(Discard::TooFast), world.gauges().legs), (2000 - 41, 520));
}

#[test]
fn a_late_member_goes_live_once_the_backlog_has_overflowed() {
    for (sent, first_heard) in [(980_u32, 0_u32), (5000, 5000)] {
        let mut world = World::new("");
        let carol = world.radio("carol", &["ops"]);
        let bob = Peer::signed_in(&mut world, "bob", "127.0.2.1:5070", &["ops"]);
        let mut alice = Peer::signed_in(&mut world, "alice", "127.0.2.2:5070", &["ops"]);
        let leg = alice.call(&mut world, "");
        world.run(ms(50));
        alice.press(&mut world, &leg);
        for number in 0..sent {
            world.send(alice.audio, leg.audio, &speech_packet(number as u16, number * 320, &[frame(9, number)]));
        }
        world.run(ms(20));
        bob.answer(&mut world);
        alice.talk(&mut world, &leg, 9, sent..sent + 5);
        assert_eq!(bob.take_heard(&mut world)[..3], numbers(first_heard..first_heard + 3));
        assert!(world.is_in_call(carol));
    }
}

#[test]
fn legs_behind_one_nat_share_ports_only_when_the_sets_have_run_out() {
    const PORT_SETS: usize = 8;
    let (mut world, public) = (world_of(40), IpAddr::from([127, 9, 9, 9]));
    let mut ports = std::collections::BTreeSet::new();
    for number in 0..40_usize {
        let private = IpAddr::from([10, 0, 0, number as u8 + 1]);
        world.network.nats.insert(private, public);
        ports.insert(join(&mut world, number, &format!("{private}:5060")).1.audio.port());
        let warnings = world.events.iter().filter(|(_, event)| matches!(event, service::Event::PortsShared { .. }));
        let legs = number + 1;
        assert_eq!((ports.len(), warnings.count()), (legs.min(PORT_SETS), legs.saturating_sub(PORT_SETS)));
    }
}
