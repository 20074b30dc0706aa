//! A radio in several calls at once.

use floor::Urgency;
use media::amr::FRAME_TIME;
use radio::Command;
use sip::body::Verb;
use sip::mcptt::Commencement;

use super::kit::*;
use super::numbers;
use crate::harness::*;

const GROUPS: [&str; 2] = ["high", "low"];

/// Ann, who has these keys and both groups, and then a talker for each group.
fn scene(keys: &str) -> (World, [Handset; 3]) {
    let entries =
        [user("ann", "responder", keys), group("high", "ann alice", "call_priority = 9"), group("low", "ann bob", "")];
    let mut world = World::new(&fleet(&entries));
    let radios = ["ann", "alice", "bob"].map(|user| world.radio(user, &GROUPS));
    (world, radios)
}

fn talk_together(world: &mut World, talkers: &[Handset], frames: u32) {
    for _ in 0..frames {
        talkers.iter().for_each(|&talker| world.speak(talker));
        world.run(FRAME_TIME);
    }
}

#[test]
fn a_radio_hears_a_group_and_a_private_call_while_it_talks_in_a_third() {
    let (mut world, [ann, alice, bob]) = scene("");
    let dave = world.radio("dave", &[]);
    for (radio, name) in [(alice, "high"), (ann, "low"), (dave, "@ann")] {
        world.press(radio, name);
    }
    talk_together(&mut world, &[alice, ann, dave], 5);
    for (listener, talker) in [(ann, alice), (ann, dave), (bob, ann)] {
        assert_eq!(world.heard(listener, talker), numbers(0..5));
    }
}

#[test]
fn past_its_limit_a_radio_plays_the_higher_call_and_the_order_changes_live() {
    for key in ["max_heard_per_radio = 1", "max_heard = 1"] {
        let (mut world, [ann, alice, bob]) = scene(key);
        world.press(bob, "low");
        world.press(alice, "high");
        talk_together(&mut world, &[alice, bob], 5);
        set(&mut world, ann, Verb::ListenOrder, "", "low,high");
        talk_together(&mut world, &[alice, bob], 5);
        assert_eq!((world.heard(ann, alice), world.heard(ann, bob)), (numbers(0..5), numbers(5..10)), "{key}");
        // No preference keeps an emergency from being heard.
        world.tell(alice, Command::Press("high".into(), Urgency::Emergency));
        talk_together(&mut world, &[alice, bob], 5);
        assert_eq!((world.heard(ann, alice)[5..].to_vec(), world.heard(ann, bob).len()), (numbers(10..15), 5));
    }
}

#[test]
fn past_its_limit_a_radio_leaves_the_lower_call_and_returns_when_it_is_free() {
    let (mut world, [ann, alice, bob]) = scene("max_calls_per_radio = 1");
    world.press(bob, "low");
    world.press(alice, "high");
    assert_eq!((world.current_calls(ann), told(&world, ann)), (vec!["high"], vec!["low displaced".into()]));
    set(&mut world, ann, Verb::ListenOrder, "", "low");
    assert_eq!(world.current_calls(ann), ["low"]);
    world.tell(ann, Command::Leave("low".into()));
    assert_eq!(world.current_calls(ann), ["high"]);
}

#[test]
fn the_limit_of_a_user_holds_over_all_radios() {
    let (mut world, [ann, alice, bob]) = scene("max_calls = 1");
    let spare = world.radio("ann", &["low"]);
    world.press(bob, "low");
    assert!(world.is_in_call(ann) && world.is_in_call(spare));
    world.press(alice, "high");
    assert_eq!([ann, spare].map(|radio| world.current_calls(radio)), [vec!["high"], vec![]]);
}

#[test]
fn a_call_past_the_limits_is_refused_unless_it_is_an_emergency() {
    let (mut world, [ann, alice, bob]) = scene("max_calls_per_radio = 1\nmax_private_calls = 1");
    world.press(alice, "high");
    world.press(alice, "@ann");
    world.press(ann, "low");
    call(&mut world, ann, &["bob"], Commencement::Automatic);
    call(&mut world, bob, &["ann"], Commencement::Automatic);
    assert_eq!([ann, bob].map(|radio| codes(&world, radio).join(", ")), ["486 103, 486 124", "486 124"]);
    assert!(ask(&mut world, ann, Verb::ListenOrder, "", "low,ops").unwrap_err().starts_with("403 116"));
    assert_eq!(world.current_calls(ann), ["@alice", "high"]);
    world.tell(ann, Command::Press("low".into(), Urgency::Emergency));
    world.tell(bob, Command::Press("@ann".into(), Urgency::Emergency));
    assert_eq!(world.current_calls(ann), ["@alice", "@bob", "low"]);
}

#[test]
fn a_standard_radio_that_is_busy_is_taken_out_of_its_lower_call_for_an_emergency() {
    let mut world = World::new("");
    let [alice, bob] = [("alice", "ops"), ("bob", "second")].map(|(user, group)| world.radio(user, &[group]));
    let carol = Peer::signed_in(&mut world, "carol", "127.0.2.1:5070", &["ops", "second"]);
    world.press(alice, "ops");
    carol.answer(&mut world);
    world.tell(bob, Command::Press("second".into(), Urgency::Emergency));
    let invite = carol.take_request(&mut world, "INVITE").unwrap();
    carol.reply(&mut world, &invite, 486, "", "");
    let bye = carol.take_request(&mut world, "BYE").unwrap();
    assert!(bye.headers.get("Reason").unwrap().contains("cause=1"));
    carol.answer(&mut world);
    world.talk(bob, 5);
    assert_eq!(carol.take_heard(&mut world), numbers(0..5));
}

#[test]
fn a_member_is_not_taken_out_of_an_emergency_for_a_lower_call() {
    let (mut world, [ann, alice, bob]) = scene("max_calls_per_radio = 1");
    world.tell(bob, Command::Press("low".into(), Urgency::Emergency));
    world.tell(alice, Command::Press("high".into(), Urgency::ImminentPeril));
    talk_together(&mut world, &[alice, bob], 5);
    assert_eq!((world.current_calls(ann), world.heard(ann, bob)), (vec!["low"], numbers(0..5)));
}

#[test]
fn an_imminent_peril_that_has_no_place_changes_nothing() {
    let (mut world, [ann, alice, bob]) = scene("max_calls_per_radio = 1");
    world.tell(alice, Command::Press("high".into(), Urgency::Emergency));
    world.tell(ann, Command::Press("low".into(), Urgency::ImminentPeril));
    world.press(bob, "low");
    assert_eq!((codes(&world, ann), world.calls(bob)[0].urgency), (vec!["486 103".into()], Urgency::Normal));
}
