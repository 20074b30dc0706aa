//! Functional aliases.

use floor::participant::Notice;
use radio::{Command, Event};

use super::kit::*;
use super::numbers;
use crate::harness::*;

fn world_with(keys: &str) -> (World, [Handset; 4]) {
    let mut world = World::new(&format!("[[functional_alias]]\nid = 'driver-4711'\nusers = ['alice', 'bob']\n{keys}"));
    let radios = world.radios(["alice", "bob", "carol", "dave"], "ops");
    (world, radios)
}

fn take(world: &mut World, radio: Handset, take_over: bool) {
    world.tell(radio, Command::TakeAlias { alias: "driver-4711".into(), take_over });
}

/// How many aliases the user holds, was refused, and could take over.
fn state(world: &World, radio: Handset) -> [usize; 3] {
    let states = world.select(radio, |event| match event {
        Event::Aliases { held, refused, contested } => Some([held, refused, contested].map(Vec::len)),
        _ => None,
    });
    *states.last().expect("a word on aliases")
}

fn talker_alias(world: &World, radio: Handset) -> Option<String> {
    let Notice::Taken(talker) = world.last_notice(radio) else { panic!("nobody talks") };
    talker.functional_alias.as_deref().map(str::to_owned)
}

#[test]
fn a_user_takes_an_alias_shows_under_it_and_is_called_by_it() {
    let (mut world, [alice, bob, _, dave]) = world_with("");
    take(&mut world, alice, false);
    world.press(alice, "ops");
    assert_eq!(talker_alias(&world, bob).as_deref(), Some("sip:driver-4711@example.org"));
    assert_eq!(world.calls(bob)[0].caller.functional_alias.as_deref(), Some("sip:driver-4711@example.org"));
    world.release(alice);
    world.press(dave, "@driver-4711");
    world.talk(dave, 5);
    assert_eq!((world.heard(alice, dave), world.audio(bob).len()), (numbers(0..5), 0));
    world.tell(alice, Command::DropAlias("driver-4711".into()));
    world.press(alice, "ops");
    assert_eq!((state(&world, alice), talker_alias(&world, bob)), ([0, 0, 0], None));
}

#[test]
fn a_relief_takes_an_alias_over_and_a_sign_out_frees_it() {
    let (mut world, [alice, bob, ..]) = world_with("take_over = true");
    take(&mut world, alice, false);
    take(&mut world, bob, false);
    assert_eq!([alice, bob].map(|radio| state(&world, radio)), [[1, 0, 0], [0, 1, 1]]);
    take(&mut world, bob, true);
    assert_eq!([alice, bob].map(|radio| state(&world, radio)), [[0, 0, 0], [1, 0, 0]]);
    world.tell(bob, Command::SignOut);
    take(&mut world, alice, false);
    world.restart_server();
    world.run(secs(70));
    let bob = world.radio("bob", &[]);
    take(&mut world, bob, false);
    assert_eq!([alice, bob].map(|radio| state(&world, radio)), [[1, 0, 0], [0, 1, 1]]);
}

#[test]
fn an_alias_is_refused_to_the_unlisted_and_while_it_is_held() {
    let (mut world, [alice, bob, carol, dave]) = world_with("");
    take(&mut world, carol, true);
    world.press(dave, "@driver-4711");
    assert_eq!(codes(&world, dave), ["403 145"]);
    take(&mut world, alice, false);
    take(&mut world, bob, true);
    assert_eq!([alice, bob, carol].map(|radio| state(&world, radio)), [[1, 0, 0], [0, 1, 0], [0, 1, 0]]);
}

#[test]
fn naming_an_alias_in_a_call_does_not_give_it() {
    let (mut world, [_, bob, ..]) = world_with("");
    let mut carol = Peer::signed_in(&mut world, "carol", "127.0.2.1:5070", &["ops"]);
    let claim = "<anyExt><functional-alias-URI type=\"Normal\"><mcpttURI>sip:driver-4711@example.org</mcpttURI></functional-alias-URI></anyExt>";
    assert_eq!(invite_with(&mut world, &mut carol, "", claim).status, 200);
    assert_eq!(world.calls(bob)[0].caller.functional_alias, None);
}
