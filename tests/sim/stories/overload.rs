//! What a server that is too busy refuses, and what it does not.

use floor::Urgency;
use radio::Command;
use sip::mcptt::Commencement;

use super::kit::*;
use super::numbers;
use crate::harness::*;

const REFUSAL: &str = "503 the server is overloaded";

#[test]
fn busy_media_threads_refuse_new_ordinary_calls_and_keep_the_running_ones() {
    let mut world = World::with(0, &fleet(&[user("chief", "chief", "")]), |_| {});
    let [dave, frank] = world.radios(["dave", "frank"], "ops");
    let (bob, chief) = (world.radio("bob", &["second"]), world.radio("chief", &[]));
    let mut alice = Peer::signed_in(&mut world, "alice", "127.0.2.1:5070", &["second"]);
    world.press(dave, "ops");
    world.release(dave);
    world.set_media_load(0.9);

    let refusal = alice.invite(&mut world, "prearranged", "second", "");
    let wait: u32 = refusal.headers.get("Retry-After").unwrap().parse().unwrap();
    assert!(refusal.status == 503 && (5..=10).contains(&wait), "{refusal:?}");
    call(&mut world, chief, &["bob"], Commencement::Automatic);
    assert_eq!((world.refusals(chief), world.is_in_call(bob)), (vec![REFUSAL.into()], false));

    let carol = world.radio("carol", &["ops"]);
    world.press(dave, "ops");
    world.talk(dave, 5);
    assert_eq!([frank, carol].map(|radio| world.heard(radio, dave)), [numbers(0..5), numbers(0..5)]);

    world.set_media_load(0.5);
    assert_eq!(alice.invite(&mut world, "prearranged", "second", "").status, 200);
}

#[test]
fn no_overload_refuses_an_urgent_call_and_a_false_claim_buys_nothing() {
    for urgency in [Urgency::Emergency, Urgency::ImminentPeril] {
        let mut world = World::new("");
        let [alice, bob] = world.radios(["alice", "bob"], "second");
        let mut carol = Peer::signed_in(&mut world, "carol", "127.0.2.1:5070", &["ops"]);
        world.set_media_load(1.0);
        world.set_backlog(secs(1));
        assert_eq!(invite_with(&mut world, &mut carol, "Resource-Priority: mcpttp.15", "").status, 503);
        assert_eq!(invite_with(&mut world, &mut carol, "", "<emergency-ind>true</emergency-ind>").status, 403);
        world.tell(alice, Command::Press("second".into(), urgency));
        world.talk(alice, 5);
        assert_eq!(world.heard(bob, alice), numbers(0..5));
    }
}

#[test]
fn a_backlog_refuses_calls_first_then_new_sign_ins_and_never_a_refresh() {
    let mut world = World::new("");
    let mut alice = Peer::signed_in(&mut world, "alice", "127.0.2.1:5070", &["ops"]);
    world.radio("bob", &["ops"]);
    for (wait, user, address, status) in [(200, "carol", "127.0.2.2:5070", 200), (400, "dave", "127.0.2.3:5070", 503)] {
        world.set_backlog(ms(wait));
        assert_eq!(alice.invite(&mut world, "prearranged", "ops", "").status, 503);
        assert_eq!(Peer::new(user, address).register(&mut world, "").status, status);
        assert_eq!(alice.register(&mut world, "").status, 200);
    }
}

#[test]
fn a_radio_that_was_refused_signs_in_once_the_backlog_is_gone() {
    let mut world = World::new("");
    world.set_backlog(secs(1));
    let bob = world.radio("bob", &["ops"]);
    assert_eq!(world.refusals(bob), [REFUSAL]);
    world.set_backlog(ms(0));
    world.run(secs(11));
    assert_eq!(world.groups(bob), ["ops"]);
}

#[test]
fn with_a_limit_of_100_percent_busy_threads_refuse_nothing() {
    let mut world = World::with(0, "", |settings| settings.max_load = 100);
    let [alice, _] = world.radios(["alice", "bob"], "ops");
    world.set_media_load(1.0);
    world.press(alice, "ops");
    assert!(world.has_floor(alice));
}
