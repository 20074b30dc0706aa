use floor::participant::Notice;
use floor::{DenyCause, Indicator, Message};
use radio::Command;

use super::numbers;
use crate::harness::*;

#[test]
fn a_broadcast_is_one_talkburst_with_no_replies_unless_overridden() {
    let mut world = World::new("");
    let [carol, alice, dave] = world.radios(["carol", "alice", "dave"], "ops");
    let bob = Peer::signed_in(&mut world, "bob", "127.0.2.1:5070", &["ops"]);
    world.tell(carol, Command::Broadcast("ops".into()));
    bob.answer(&mut world);
    assert!(matches!(
        bob.take_floor(&mut world)[..],
        [Message::Taken { may_request: false, indicator: Indicator::BROADCAST, .. }]
    ));
    world.talk(carol, 5);
    world.press(alice, "ops");
    assert_eq!(world.last_notice(alice), Notice::Denied(DenyCause::RECEIVE_ONLY));
    world.press(dave, "ops");
    world.talk(dave, 5);
    world.release(dave);
    world.press(carol, "ops");
    world.run(ms(500));
    assert!(world.calls(alice)[0].broadcast);
    assert_eq!(
        (world.heard(alice, carol), world.heard(alice, dave), world.gauges().calls),
        (numbers(0..5), numbers(0..5), 0)
    );
}

#[test]
fn a_broadcast_takes_the_place_of_an_ordinary_call_only_with_the_right() {
    let mut world = World::new("");
    let [alice, bob, carol] = world.radios(["alice", "bob", "carol"], "ops");
    world.press(alice, "ops");
    world.tell(bob, Command::Broadcast("ops".into()));
    world.talk(alice, 5);
    assert_eq!(world.refusals(bob), ["403 100 function not allowed due to user authorisation"]);
    assert_eq!(world.heard(bob, alice), numbers(0..5));
    world.tell(carol, Command::Broadcast("ops".into()));
    world.talk(carol, 5);
    for listener in [alice, bob] {
        assert_eq!(world.heard(listener, carol), numbers(0..5));
        assert!(world.calls(listener)[1].broadcast);
    }
}
