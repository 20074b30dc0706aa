use floor::participant::Notice;
use floor::{RevokeCause, Urgency};
use media::amr::FRAME_TIME;
use radio::{Command, PrivateCall};
use sip::body::Verb;
use sip::mcptt::Commencement;

use super::kit::{ask, call, codes, fleet, rings, told, user};
use super::{numbers, verdict};
use crate::harness::*;

/// More users, with keys of their own. The role may make private calls, and nothing else.
fn world_with(users: &[(&str, &str)]) -> World {
    let user =
        |(id, keys): &(&str, &str)| format!("[[user]]\nid = '{id}'\npassword = 'secret'\nrole = 'caller'\n{keys}\n");
    World::new(&format!(
        "[[role]]\nid = 'caller'\nallow = ['private-call']\n{}",
        users.iter().map(user).collect::<String>()
    ))
}

#[test]
fn a_press_makes_an_automatic_call_that_nobody_else_hears() {
    let mut world = World::new("");
    let [alice, bob, carol] = world.radios(["alice", "bob", "carol"], "ops");
    world.press(alice, "@bob");
    world.talk(alice, 5);
    world.release(alice);
    world.press(bob, "@alice");
    world.talk(bob, 5);
    assert_eq!((world.heard(bob, alice), world.heard(alice, bob)), (numbers(0..5), numbers(0..5)));
    assert_eq!(world.calls(bob)[0].caller.alias.as_deref(), Some("Zugführer \"Köln\""));
    world.tell(bob, Command::Leave("@alice".into()));
    assert!(!world.is_in_call(alice) && world.calls(carol).is_empty());
    assert_eq!((world.gauges().calls, world.gauges().legs), (0, 0));
}

#[test]
fn a_manual_call_is_accepted_rejected_ignored_or_cancelled() {
    for outcome in ["accepted", "rejected", "ignored", "cancelled", "vanished", "signed out"] {
        let mut world = World::new("");
        let [alice, bob, other_bob] = world.radios(["alice", "bob", "bob"], "ops");
        call(&mut world, alice, &["bob"], Commencement::Manual);
        world.run(secs(40));
        assert!([alice, bob, other_bob].iter().all(|&radio| rings(&world, radio)));
        match outcome {
            "accepted" => world.tell(bob, Command::Answer("@alice".into())),
            "rejected" => world.tell(bob, Command::Leave("@alice".into())),
            "cancelled" => world.tell(alice, Command::Leave("@bob".into())),
            "signed out" => world.tell(alice, Command::SignOut),
            "vanished" => world.set_coverage(bob, false),
            _ => {}
        }
        world.run(secs(21));
        let expected: &[&str] = match outcome {
            "rejected" => &["480 110"],
            "ignored" | "vanished" => &["480 Tem"],
            _ => &[],
        };
        assert_eq!(codes(&world, alice), expected, "{outcome}");
        assert!(!rings(&world, other_bob));
        assert_eq!(world.gauges().legs, if outcome == "accepted" { 2 } else { 0 }, "{outcome}");
    }
}

#[test]
fn a_cancel_that_crosses_the_answer_leaves_nothing() {
    for offset in 0..8 {
        let mut world = World::new("");
        let [alice, bob] = world.radios(["alice", "bob"], "ops");
        call(&mut world, alice, &["bob"], Commencement::Manual);
        let mut steps = [(bob, Command::Answer("@alice".into())), (alice, Command::Leave("@bob".into()))];
        steps.rotate_left(offset % 2);
        for (radio, command) in steps {
            world.command(radio, command);
            world.run(ms(offset as u64) / 3);
        }
        world.run(secs(1));
        assert!(!world.is_in_call(alice) && !world.is_in_call(bob));
        assert_eq!((world.gauges().calls, world.gauges().legs), (0, 0));
    }
}

#[test]
fn only_a_permitted_caller_forces_a_manual_radio_to_answer() {
    let mut world = World::new("");
    let [alice, dave] = world.radios(["alice", "dave"], "ops");
    let mut bob = Peer::signed_in(&mut world, "bob", "127.0.2.1:5070", &[]);
    let manual = "<poc-settings><entity id='client-5070'><answer-mode>manual</answer-mode></entity></poc-settings>";
    bob.request(
        &mut world,
        "PUBLISH sip:mcptt@example.org",
        "Event: poc-settings\nContent-Type: application/poc-settings+xml",
        manual,
    );
    for (caller, commencement) in
        [(alice, Commencement::Forced), (alice, Commencement::Automatic), (dave, Commencement::Forced)]
    {
        call(&mut world, caller, &["bob"], commencement);
    }
    assert_eq!(codes(&world, alice), ["403 143"]);
    let modes = [(); 2].map(|()| Commencement::of(&bob.take_request(&mut world, "INVITE").unwrap().headers));
    assert_eq!(modes, [Some(Commencement::Manual), Some(Commencement::Forced)]);
}

#[test]
fn a_private_call_has_either_kind_of_override() {
    let mut world = world_with(&[("ann", ""), ("ben", "private_on_override = 'dual'")]);
    let [ann, ben, carol] = ["ann", "ben", "carol"].map(|user| world.radio(user, &[]));
    for (caller, name, expected) in
        [(ann, "@ann", Notice::Revoked(RevokeCause::PRE_EMPTED)), (ben, "@ben", Notice::Overridden)]
    {
        world.press(caller, "@carol");
        world.press(carol, name);
        assert!(world.has_floor(carol) && world.notices(caller).contains(&expected));
    }
}

#[test]
fn in_a_private_call_nobody_overrides_without_the_right() {
    let mut world = world_with(&[("ann", "private_on_override = 'dual'")]);
    let [ann, bob] = ["ann", "bob"].map(|user| world.radio(user, &[]));
    world.press(ann, "@bob");
    world.press(bob, "@ann");
    world.talk(bob, 5);
    assert_eq!(world.last_notice(bob), Notice::Queued { position: 1 });
    assert!(world.has_floor(ann) && world.audio(ann).is_empty());
}

#[test]
fn without_floor_control_both_talk_at_once_until_the_idle_time() {
    let mut world = world_with(&[("ann", "private_hang_time = '5s'")]);
    let [ann, bob] = ["ann", "bob"].map(|user| world.radio(user, &[]));
    world.tell(ann, Command::Call(PrivateCall { users: vec!["bob".into()], duplex: true, ..PrivateCall::default() }));
    world.press(ann, "@bob");
    world.press(bob, "@ann");
    for _ in 0..2000 {
        [ann, bob].into_iter().for_each(|radio| world.speak(radio));
        world.run(FRAME_TIME);
    }
    assert_eq!((world.heard(bob, ann), world.heard(ann, bob)), (numbers(0..2000), numbers(0..2000)));
    world.run(ms(4900));
    assert!(world.is_in_call(bob));
    world.run(ms(200));
    assert_eq!(world.gauges().calls, 0);
}

#[test]
fn each_refusal_of_a_private_call_has_its_warning() {
    let rules = [
        ("ann", "private_modes = ['manual']\nmay_call = ['bob', 'ben', 'carol']"),
        ("ben", "private_modes = ['automatic']\ntakes_private_calls = false"),
    ];
    let mut world = world_with(&rules);
    let [ann, ben, erin, bob, _] = ["ann", "ben", "erin", "bob", "alice"].map(|user| world.radio(user, &[]));
    for callees in [&["bob"][..], &["bob", "ben"]] {
        call(&mut world, erin, callees, Commencement::Manual);
    }
    call(&mut world, ben, &["bob"], Commencement::Manual);
    call(&mut world, ann, &["bob"], Commencement::Automatic);
    for callees in [&["alice"][..], &["ben"], &["carol"], &["alice", "ben"]] {
        call(&mut world, ann, callees, Commencement::Manual);
    }
    world.tell(ben, Command::Press("@bob".into(), Urgency::Emergency));
    assert_eq!([erin, ben].map(|radio| codes(&world, radio)), [["403 107", "403 156"], ["403 126", "403 100"]]);
    assert_eq!(codes(&world, ann), ["403 125", "403 144", "403 127", "404 the", "403 153"]);
    let mut dave = Peer::signed_in(&mut world, "dave", "127.0.2.1:5070", &[]);
    assert_eq!(verdict(&dave.invite(&mut world, "private", "ops", "")), (403, Some(145)));
    assert!(world.calls(bob).is_empty() && !rings(&world, bob) && world.gauges().calls == 0);
}

#[test]
fn a_callee_can_hide_why_a_call_failed() {
    let mut world = world_with(&[("ann", "hide_refusals = true")]);
    let alice = world.radio("alice", &[]);
    call(&mut world, alice, &["ann"], Commencement::Manual);
    let ann = world.radio("ann", &[]);
    call(&mut world, alice, &["ann"], Commencement::Manual);
    world.tell(ann, Command::Leave("@alice".into()));
    assert_eq!(world.refusals(alice), ["480 Temporarily Unavailable"; 2]);
}

#[test]
fn the_first_to_answer_gets_the_call_though_another_declined() {
    let mut world = World::new("");
    let [alice, bob, carol, dave] = world.radios(["alice", "bob", "carol", "dave"], "ops");
    call(&mut world, alice, &["bob", "carol", "dave", "frank"], Commencement::Automatic);
    world.tell(bob, Command::Leave("@alice".into()));
    for radio in [carol, dave] {
        world.command(radio, Command::Answer("@alice".into()));
    }
    world.run(ms(20));
    world.press(alice, "@bob,carol,dave,frank");
    world.talk(alice, 5);
    assert_eq!((world.heard(carol, alice), world.audio(dave).len(), world.gauges().legs), (numbers(0..5), 0, 2));
}

#[test]
fn an_emergency_private_call_says_so_and_outlasts_silence() {
    let mut world = World::new("");
    let [alice, dave] = world.radios(["alice", "dave"], "ops");
    world.tell(alice, Command::Press("@dave".into(), Urgency::Emergency));
    world.release(alice);
    world.run(secs(100));
    assert_eq!((world.calls(dave)[0].urgency, world.is_in_call(dave)), (Urgency::Emergency, true));
}

#[test]
fn a_radio_can_narrow_what_its_user_may_do_and_a_callee_lists_who_may_call() {
    let radio = "[[radio]]\nid = 'pager'\ninstance = 'urn:uuid:pager'\nprivate_modes = ['manual']\ntakes_private_calls = false\n";
    let mut world = World::new(&fleet(&[radio.into(), user("ann", "responder", "called_by = ['alice']")]));
    let alice = super::kit::sign_in_on(&mut world, "alice", "urn:uuid:pager", &[]);
    let [ann, bob] = ["ann", "bob"].map(|user| world.radio(user, &[]));
    call(&mut world, alice, &["ann"], Commencement::Automatic);
    call(&mut world, bob, &["alice"], Commencement::Manual);
    call(&mut world, bob, &["ann"], Commencement::Manual);
    assert_eq!([alice, bob].map(|radio| codes(&world, radio).join(", ")), ["403 125", "403 127, 403 159"]);
    call(&mut world, alice, &["ann"], Commencement::Manual);
    assert!(rings(&world, ann));
}

#[test]
fn only_a_permitted_callee_switches_the_hiding_of_refusals() {
    let mut world = World::new(&fleet(&[user("chief", "chief", "")]));
    let [alice, bob, chief] = ["alice", "bob", "chief"].map(|user| world.radio(user, &[]));
    for (callee, name) in [(bob, "bob"), (chief, "chief")] {
        assert_eq!(ask(&mut world, callee, Verb::HideRefusals, "", "on").is_ok(), callee == chief);
        call(&mut world, alice, &[name], Commencement::Manual);
        world.tell(callee, Command::Leave("@alice".into()));
    }
    assert_eq!(codes(&world, alice), ["480 110", "480 Tem"]);
}

#[test]
fn a_private_call_is_upgraded_and_only_its_declarer_cancels_that() {
    let mut world = world_with(&[("ann", "private_max_duration = '10s'")]);
    let [ann, bob] = ["ann", "bob"].map(|user| world.radio(user, &[]));
    world.press(ann, "@bob");
    world.tell(ann, Command::Press("@bob".into(), Urgency::Emergency));
    world.tell(bob, Command::Press("@ann".into(), Urgency::Emergency));
    assert!(world.has_floor(bob));
    world.release(bob);
    world.tell(ann, Command::CancelUrgency("@bob".into()));
    world.run(secs(100));
    assert_eq!((codes(&world, ann), world.is_in_call(ann)), (vec!["403 100".into(); 2], true));
    world.tell(bob, Command::CancelUrgency("@ann".into()));
    world.run(secs(11));
    assert_eq!((told(&world, ann).join(", "), world.gauges().calls), ("@bob ends-in 5, @bob time-up".into(), 0));
}
