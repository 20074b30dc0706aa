use floor::Urgency;
use radio::{Command, Event};
use sip::body::CallNotice;

use crate::harness::*;

fn told(world: &World, radio: Handset) -> Vec<CallNotice> {
    let notice = |(_, event): &(_, Event)| if let Event::Notice { notice, .. } = event { Some(*notice) } else { None };
    world.log(radio).iter().filter_map(notice).collect()
}

#[test]
fn the_caller_is_told_who_is_missing_and_a_member_that_it_is_alone() {
    let mut world = World::new("");
    let alice = world.radio("alice", &["ops"]);
    world.tell(alice, Command::Join("ops".into()));
    assert_eq!(told(&world, alice), [CallNotice::Alone]);
    world.tell(alice, Command::Leave("ops".into()));
    let [bob, carol] = world.radios(["bob", "carol"], "ops");
    world.set_coverage(carol, false);
    world.tell(bob, Command::Join("ops".into()));
    world.run(secs(3));
    world.set_coverage(carol, true);
    world.run(secs(1));
    for radio in [alice, carol] {
        world.tell(radio, Command::Leave("ops".into()));
    }
    assert_eq!(told(&world, bob), [CallNotice::Missing(1), CallNotice::Alone]);
}

#[test]
fn nobody_but_the_caller_is_told_who_is_missing_and_no_radio_that_takes_no_info() {
    let mut world = World::new("");
    let [bob, carol] = world.radios(["bob", "carol"], "ops");
    let mut alice = Peer::signed_in(&mut world, "alice", "127.0.2.1:5070", &["ops"]);
    world.set_coverage(carol, false);
    alice.call(&mut world, "");
    world.run(secs(3));
    assert!(world.is_in_call(bob) && told(&world, bob).is_empty());
    assert!(alice.take_request(&mut world, "INFO").is_none());
}

#[test]
fn group_and_private_calls_end_at_their_limit_after_a_warning() {
    let caller = "[[user]]\nid = 'ann'\npassword = 'secret'\nrole = 'responder'\nprivate_max_duration = '8s'";
    for (user, name) in [("alice", "ops"), ("ann", "@bob")] {
        let mut world = World::new(&format!("max_duration = '8s'\nduration_warning = '4s'\n{caller}"));
        let (caller, bob) = (world.radio(user, &["ops"]), world.radio("bob", &["ops"]));
        world.press(caller, name);
        world.talk(caller, 390);
        assert_eq!(told(&world, bob), [CallNotice::EndsIn(4)]);
        world.talk(caller, 20);
        assert_eq!([caller, bob].map(|radio| told(&world, radio)), [[CallNotice::EndsIn(4), CallNotice::TimeUp]; 2]);
        assert_eq!(world.gauges().calls, 0);
    }
}

#[test]
fn a_call_ends_when_its_initiator_or_too_many_leave_as_the_group_says() {
    for (rule, leavers, ends) in [
        ("", &[0, 1, 2][..], false),
        ("ends_with_initiator = true", &[1, 2], false),
        ("ends_with_initiator = true", &[0], true),
        ("min_participants = 2", &[0, 1], false),
        ("min_participants = 2", &[0, 1, 2], true),
        ("min_participants = 4", &[3], true),
    ] {
        let mut world = World::new(rule);
        let radios = world.radios(["alice", "bob", "carol", "dave"], "ops");
        world.tell(radios[0], Command::Join("ops".into()));
        leavers.iter().for_each(|&leaver| world.tell(radios[leaver], Command::Leave("ops".into())));
        assert_eq!(world.gauges().calls == 0, ends, "{rule} {leavers:?}");
    }
}

#[test]
fn no_rule_ends_an_emergency_call_and_the_limit_starts_afresh_after_it() {
    let mut world = World::new("max_duration = '5s'\nends_with_initiator = true\nmin_participants = 3");
    let [alice, bob, dave] = world.radios(["alice", "bob", "dave"], "ops");
    world.tell(alice, Command::Press("ops".into(), Urgency::Emergency));
    world.tell(alice, Command::Leave("ops".into()));
    world.run(secs(60));
    world.tell(dave, Command::CancelUrgency("ops".into()));
    world.run(secs(4));
    assert!(world.is_in_call(bob));
    world.run(secs(1));
    assert_eq!(told(&world, bob).last(), Some(&CallNotice::TimeUp));
}
