//! No audio is lost at either end of a talkburst, even for a member who answers late.

use floor::participant::Notice;
use floor::{Indicator, Message, Urgency};
use media::amr::{FRAME_TIME, Frame};
use radio::Command;

use super::numbers;
use crate::harness::*;

/// Alice has the floor, Carol listens, and Bob has yet to answer.
fn call_with_late_member() -> (World, Handset, Handset, Peer) {
    let mut world = World::new("");
    let [alice, carol] = world.radios(["alice", "carol"], "ops");
    let bob = Peer::signed_in(&mut world, "bob", "127.0.2.1:5070", &["ops"]);
    world.press(alice, "ops");
    (world, alice, carol, bob)
}

#[test]
fn a_member_two_seconds_late_hears_it_all_at_no_more_than_five_fourths_speed() {
    let (mut world, alice, carol, bob) = call_with_late_member();
    world.talk(alice, 100);
    bob.answer(&mut world);
    world.talk(alice, 500);
    let packets = bob.take_rtp(&mut world);
    assert_eq!((packets.len(), world.heard(carol, alice)), (600, numbers(0..600)));
    for pair in packets.windows(2) {
        let ((earlier, first, _), (later, second, _)) = (&pair[0], &pair[1]);
        assert!(*later - *earlier >= ms(16));
        assert_eq!((second.sequence - first.sequence, second.timestamp - first.timestamp), (1, 320));
    }
    assert!(world.now - packets[599].0 < FRAME_TIME, "it has caught up");
}

#[test]
fn what_a_target_hears_late_is_intercepted_too() {
    let (mut world, alice, _, bob) = call_with_late_member();
    world.keep_notes();
    world.with_service(|service, now| service.set_targets(now, ["bob".into()].into()));
    world.talk(alice, 20);
    bob.answer(&mut world);
    world.talk(alice, 10);
    let notes = world.take_notes();
    assert_eq!(notes.iter().filter(|it| matches!(it.what, media::plane::Noted::Intercepted(_))).count(), 30);
}

#[test]
fn a_late_members_taken_and_idle_follow_its_cursor() {
    let (mut world, alice, carol, bob) = call_with_late_member();
    world.talk(alice, 30);
    world.release(alice);
    world.press(carol, "ops");
    world.talk(carol, 30);
    world.release(carol);
    bob.answer(&mut world);
    world.run(ms(1200));
    let mut timeline: Vec<_> = bob
        .take_floor_timed(&mut world)
        .into_iter()
        .map(|(at, message)| {
            (
                at,
                match message {
                    Message::Taken { ssrc, .. } => format!("taken {}", ssrc.unwrap()),
                    _ => "idle".into(),
                },
            )
        })
        .collect();
    let packets = bob.take_rtp(&mut world);
    timeline.extend(packets.iter().map(|(at, header, _)| (*at, format!("audio {}", header.ssrc))));
    timeline.sort_by_key(|(at, _)| *at);
    timeline.dedup_by(|a, b| a.1 == b.1);
    let talkburst = |ssrc| [format!("taken {ssrc}"), format!("audio {ssrc}"), "idle".into()];
    assert_eq!(packets.len(), 60);
    assert!(
        timeline
            .into_iter()
            .map(|(_, what)| what)
            .eq([talkburst(packets[0].1.ssrc), talkburst(packets[59].1.ssrc)].concat())
    );
}

#[test]
fn catching_up_skips_silence_and_leaves_no_gap_in_the_numbers() {
    let mut world = World::new("");
    let bob = Peer::signed_in(&mut world, "bob", "127.0.2.1:5070", &["ops"]);
    let mut alice = Peer::signed_in(&mut world, "alice", "127.0.2.2:5070", &["ops"]);
    let leg = alice.call(&mut world, "");
    alice.press(&mut world, &leg);
    let comfort_noise = Frame::new(9, &[0; 5]).unwrap();
    let slots = (0..100).filter(|slot| !(10..90).contains(slot) || slot % 8 == 0);
    let start = world.now;
    for (slot, sequence) in slots.zip(0..) {
        world.run(start + FRAME_TIME * slot - world.now);
        let content = if (10..90).contains(&slot) { comfort_noise } else { frame(9, slot) };
        world.send(alice.audio, leg.audio, &speech_packet(sequence, slot * 320, &[content]));
    }
    bob.answer(&mut world);
    world.run(ms(330));
    let packets = bob.take_rtp(&mut world);
    let first = packets[0].1;
    assert!(
        packets
            .iter()
            .map(|(_, header, _)| (header.sequence - first.sequence, header.timestamp - first.timestamp))
            .eq((0..20).map(|n| (n, 320 * u32::from(n))))
    );
}

#[test]
fn an_override_an_emergency_its_own_grant_or_removal_drops_the_backlog() {
    for cause in ["override", "emergency", "grant", "removal"] {
        let (mut world, alice, carol, mut bob) = call_with_late_member();
        world.talk(alice, 90);
        let leg = bob.answer(&mut world);
        match cause {
            "override" => world.press(carol, "ops"),
            "emergency" => {
                world.release(alice);
                world.tell(alice, Command::Press("ops".into(), Urgency::Emergency));
            }
            "grant" => {
                world.release(alice);
                bob.press(&mut world, &leg);
                assert!(matches!(bob.take_floor(&mut world).pop(), Some(Message::Granted { .. })));
                bob.send_floor(&mut world, &leg, Message::Release(Indicator::NONE));
                world.press(carol, "ops");
            }
            _ => drop(bob.affiliate(&mut world, &[])),
        }
        assert!((1..10).contains(&bob.take_heard(&mut world).len()), "{cause}");
        world.talk(if cause == "emergency" || cause == "removal" { alice } else { carol }, 5);
        world.run(secs(2));
        let expected = match cause {
            "emergency" => 90..95,
            "removal" => 0..0,
            _ => 0..5,
        };
        assert_eq!(bob.take_heard(&mut world), numbers(expected), "{cause}");
    }
}

#[test]
fn a_member_who_answers_after_the_window_joins_live() {
    let (mut world, alice, _, bob) = call_with_late_member();
    world.talk(alice, 150);
    bob.answer(&mut world);
    world.talk(alice, 5);
    assert_eq!(bob.take_heard(&mut world), numbers(150..155));
}

#[test]
fn a_late_member_hears_it_all_though_the_caller_left_and_the_hang_time_ran_out() {
    let mut world = World::new("[[group]]\nid = \"brief\"\nmembers = [\"alice\", \"bob\"]\nhang_time = \"500ms\"");
    let [alice, bob] = world.radios(["alice", "bob"], "brief");
    world.network.slow_senders.insert(world.ip(bob), secs(2));
    world.press(alice, "brief");
    world.talk(alice, 50);
    world.release(alice);
    world.tell(alice, Command::Leave("brief".into()));
    world.run(secs(3));
    assert_eq!((world.heard(bob, alice), world.last_notice(bob)), (numbers(0..50), Notice::Idle));
    assert_eq!(world.gauges().calls, 0);
}

#[test]
fn the_last_words_are_heard_though_the_release_overtook_them() {
    let mut world = World::new("");
    let bob = world.radio("bob", &["ops"]);
    let mut alice = Peer::signed_in(&mut world, "alice", "127.0.2.2:5070", &["ops"]);
    let leg = alice.call(&mut world, "");
    alice.press(&mut world, &leg);
    alice.talk(&mut world, &leg, 9, [1, 0, 2, 2]);
    alice.send_floor(&mut world, &leg, Message::Release(Indicator::NONE));
    alice.talk(&mut world, &leg, 9, 3..5);
    assert!(matches!(world.last_notice(bob), Notice::Taken(_)));
    world.run(ms(30));
    assert_eq!((world.heard(bob, Handset(9)), world.last_notice(bob)), (vec![1, 0, 2, 3, 4], Notice::Idle));
}
