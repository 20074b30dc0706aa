//! Calls that wait for their members.

use floor::Urgency;
use radio::{Command, Event};
use sip::body::Verb;

use super::kit::*;
use super::{numbers, verdict};
use crate::harness::*;

fn absent(world: &World, radio: Handset) -> Vec<String> {
    world.select(radio, |event| if let Event::Absent { users, .. } = event { Some(users.join(" ")) } else { None })
}

#[test]
fn a_call_waits_for_a_minimum_number() {
    let mut world = World::new("required_count = 2");
    let [alice, bob] = world.radios(["alice", "bob"], "ops");
    world.press(alice, "ops");
    world.run(secs(5));
    assert!(!world.is_in_call(alice) && world.is_in_call(bob));
    assert_eq!(told(&world, alice), ["ops waiting 2", "ops waiting 1"]);
    // Nobody takes the floor from under a caller who waits.
    world.press(bob, "ops");
    assert!(!world.has_floor(bob));
    world.release(bob);
    let carol = world.radio("carol", &["ops"]);
    world.talk(alice, 5);
    assert_eq!([bob, carol].map(|radio| world.heard(radio, alice)), [numbers(0..5), numbers(0..5)]);
}

#[test]
fn a_named_member_is_affiliated_for_the_call_and_then_restored() {
    let mut world = World::new("required_members = ['bob', 'carol']");
    let (alice, bob, carol) =
        (world.radio("alice", &["ops"]), world.radio("bob", &["second"]), world.radio("carol", &["ops"]));
    world.press(alice, "ops");
    world.talk(alice, 5);
    assert_eq!((world.heard(bob, alice), world.groups(bob).join(" ")), (numbers(0..5), "second ops".into()));
    world.release(alice);
    world.run(secs(11));
    assert_eq!([bob, carol].map(|radio| world.groups(radio)), [["second"], ["ops"]]);
}

#[test]
fn a_call_waits_for_the_users_in_an_area_to_answer_by_hand() {
    let rules = "required_area = 'tunnel'\nacknowledged_by = 'user'\nrequired_timeout = 'never'";
    let mut world = World::new(&format!("{rules}{}", fleet(&[user("chief", "chief", "")])));
    let [alice, bob, carol, chief] = world.radios(["alice", "bob", "carol", "chief"], "ops");
    set(&mut world, chief, Verb::Area, "bob", "tunnel");
    world.press(alice, "ops");
    world.tell(carol, Command::Answer("ops".into()));
    world.run(secs(600));
    assert!(rings(&world, bob) && !world.is_in_call(alice));
    world.tell(bob, Command::Answer("ops".into()));
    world.talk(alice, 5);
    assert_eq!([bob, carol].map(|radio| world.heard(radio, alice)), [numbers(0..5), numbers(0..5)]);
}

#[test]
fn at_the_timeout_a_call_proceeds_and_names_who_is_missing() {
    let mut world = World::new("required_members = ['bob', 'carol']");
    let [alice, _] = world.radios(["alice", "bob"], "ops");
    world.press(alice, "ops");
    world.run(ms(9900));
    assert!(!world.is_in_call(alice));
    world.run(ms(200));
    assert!(world.has_floor(alice) && told(&world, alice).contains(&"ops missing 1".into()));
    assert_eq!(absent(&world, alice), ["sip:carol@example.org"]);
}

#[test]
fn a_standard_radio_gets_183_and_then_warning_111_or_112() {
    for (policy, expected) in [("proceed", (200, Some(111))), ("abandon", (480, Some(112)))] {
        let mut world = World::new(&format!("required_members = ['bob', 'carol']\non_required_timeout = '{policy}'"));
        let bob = world.radio("bob", &[]);
        let mut alice = Peer::signed_in(&mut world, "alice", "127.0.2.1:5070", &["ops"]);
        let (content_type, body) = multipart(&alice.sdp, &group_info("prearranged", "ops"));
        let invite = alice.compose("INVITE sip:mcptt@example.org", &content_type, &body);
        assert_eq!(alice.exchange(&mut world, &invite).status, 183);
        world.run(ms(10_100));
        let last = std::iter::from_fn(|| alice.take_response(&mut world)).last().unwrap();
        assert_eq!(verdict(&last), expected);
        let goes_on = policy == "proceed";
        assert_eq!((world.is_in_call(bob), world.groups(bob).len()), (goes_on, usize::from(goes_on)));
    }
}

#[test]
fn only_the_caller_can_go_ahead_early() {
    let mut world = World::new("required_count = 3\nrequired_timeout = 'never'");
    let [alice, bob] = world.radios(["alice", "bob"], "ops");
    world.press(alice, "ops");
    assert!(ask(&mut world, bob, Verb::Proceed, "ops", "").is_err() && !world.is_in_call(alice));
    set(&mut world, alice, Verb::Proceed, "ops", "");
    world.talk(alice, 5);
    assert_eq!(world.heard(bob, alice), numbers(0..5));
}

#[test]
fn an_emergency_waits_for_no_acknowledgement_and_ends_a_wait() {
    for declarer in 0..3 {
        let mut world = World::new("required_count = 5\nrequired_timeout = 'never'\nacknowledged_by = 'user'");
        let [alice, bob, carol] = world.radios(["alice", "bob", "carol"], "ops");
        if declarer > 0 {
            world.press(alice, "ops");
        }
        let declarer = [alice, alice, bob][declarer];
        world.tell(declarer, Command::Press("ops".into(), Urgency::Emergency));
        world.run(ms(50));
        world.talk(declarer, 5);
        assert_eq!(world.heard(carol, declarer), numbers(0..5));
    }
}

#[test]
fn a_caller_who_gives_up_waiting_leaves_nothing() {
    let mut world = World::new("required_members = ['bob', 'carol']\nacknowledged_by = 'user'");
    let (alice, bob) = (world.radio("alice", &["ops"]), world.radio("bob", &[]));
    world.press(alice, "ops");
    assert!(rings(&world, bob));
    world.tell(alice, Command::Leave("ops".into()));
    assert!(!rings(&world, bob) && world.groups(bob).is_empty());
    assert_eq!((world.gauges().calls, world.gauges().legs), (0, 0));
}
