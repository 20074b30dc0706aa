use floor::participant::Notice;
use floor::{Indicator, Message, RevokeCause};
use media::amr::FRAME_TIME;

use super::numbers;
use crate::harness::*;

const DUAL: &str = "on_override = \"dual\"\n";

fn talk_together(world: &mut World, talkers: &[Handset], frames: u32) {
    for _ in 0..frames {
        talkers.iter().for_each(|&talker| world.speak(talker));
        world.run(FRAME_TIME);
    }
}

#[test]
fn both_keep_talking_and_each_is_a_stream_of_its_own() {
    let mut world = World::new(DUAL);
    let [alice, carol, bob] = world.radios(["alice", "carol", "bob"], "ops");
    world.press(alice, "ops");
    world.talk(alice, 5);
    world.press(carol, "ops");
    assert_eq!(world.last_notice(alice), Notice::Overridden);
    talk_together(&mut world, &[alice, carol], 5);
    world.release(alice);
    world.talk(carol, 5);
    assert_eq!((world.heard(bob, alice), world.heard(bob, carol)), (numbers(0..10), numbers(0..10)));
    assert_eq!((world.heard(carol, alice), world.heard(alice, carol)), (numbers(0..10), numbers(0..10)));
    let Notice::Taken(remaining) = world.last_notice(bob) else { panic!() };
    assert!(
        world
            .audio(bob)
            .iter()
            .all(|audio| (Some(audio.ssrc) == remaining.ssrc) == (frame_origin(&audio.frame).0 == carol.0))
    );
}

#[test]
fn each_listener_gets_the_overriding_the_overridden_or_both() {
    let mut world =
        World::new(&format!("{DUAL}dual_hears = \"overridden\"\nhears = {{ dave = \"both\", erin = \"both\" }}"));
    let [alice, carol, bob, dave, erin] = world.radios(["alice", "carol", "bob", "dave", "erin"], "ops");
    world.press(alice, "ops");
    world.press(carol, "ops");
    talk_together(&mut world, &[alice, carol], 5);
    let heard = |world: &World, listener| [alice, carol].map(|talker| world.heard(listener, talker).len());
    // Erin may have one talker at a time.
    assert_eq!([bob, dave, erin, alice].map(|listener| heard(&world, listener)), [[5, 0], [5, 5], [0, 5], [0, 5]]);
    world.release(carol);
    world.talk(alice, 5);
    assert_eq!(world.heard(erin, alice), numbers(5..10));
    assert_eq!(world.last_notice(erin), world.last_notice(bob));
}

#[test]
fn a_third_overrider_displaces_the_lowest_and_an_equal_waits() {
    let mut world = World::new(DUAL);
    let [alice, dave, carol, bob] = world.radios(["alice", "dave", "carol", "bob"], "ops");
    for radio in [alice, bob, dave, carol] {
        world.press(radio, "ops");
    }
    assert!(world.notices(alice).contains(&Notice::Revoked(RevokeCause::PRE_EMPTED)));
    talk_together(&mut world, &[alice, dave, carol, bob], 5);
    assert_eq!([dave, carol, bob].map(|talker| world.heard(alice, talker).len()), [5, 5, 0]);
    world.release(dave);
    assert!(!world.notices(bob).iter().any(|notice| matches!(notice, Notice::Granted { .. })));
    world.release(carol);
    assert!(world.has_floor(bob));
}

#[test]
fn the_dual_floor_bit_marks_the_overriders_taken_and_idle() {
    let mut world = World::new(DUAL);
    let [alice, carol] = world.radios(["alice", "carol"], "ops");
    let bob = Peer::signed_in(&mut world, "bob", "127.0.2.1:5070", &["ops"]);
    world.press(alice, "ops");
    bob.answer(&mut world);
    world.press(carol, "ops");
    world.release(carol);
    world.release(alice);
    let summary = |message| match message {
        Message::Taken { talker, indicator, .. } => (talker.unwrap()[4..9].to_owned(), indicator.has(Indicator::DUAL)),
        Message::Idle { indicator, .. } => ("idle".into(), indicator.has(Indicator::DUAL)),
        other => panic!("{other:?}"),
    };
    let expected = [("alice", false), ("carol", true), ("idle", true), ("alice", false), ("idle", false)];
    assert_eq!(
        Vec::from_iter(bob.take_floor(&mut world).into_iter().map(summary)),
        expected.map(|(who, dual)| (who.to_owned(), dual))
    );
}

#[test]
fn a_late_entrant_gets_both_talkers() {
    let mut world = World::new(DUAL);
    let [alice, carol] = world.radios(["alice", "carol"], "ops");
    world.press(alice, "ops");
    world.press(carol, "ops");
    let bob = world.radio("bob", &["ops"]);
    talk_together(&mut world, &[alice, carol], 5);
    assert_eq!((world.notices(bob).len(), world.audio(bob).len()), (2, 10));
}
