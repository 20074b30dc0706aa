//! The rule of priority, and the attributes that it rests on.

use floor::participant::Notice;
use sip::body::Verb;

use super::kit::*;
use crate::harness::*;

fn scene() -> (World, [Handset; 2]) {
    let entries = [
        "[[organization]]\nid = 'rail'\nname = 'Rail'\ncall_priority = 4\njurisdiction = ['north']\n".into(),
        user("ann", "responder", "organization = 'rail'\ncall_priority = 30\nhours = '06:00-18:00'"),
        user("chief", "chief", ""),
        group("line", "ann bob dave", "call_priority = 7\nqueue_depth = 5\nhours = '06:00-18:00'"),
    ];
    let mut world = World::new(&fleet(&entries));
    world.set_clock("2030-01-31T12:00:00Z");
    let radios = world.radios(["ann", "chief"], "line");
    (world, radios)
}

#[test]
fn a_user_sees_their_priority_and_each_attribute_that_makes_it() {
    let (mut world, [ann, chief]) = scene();
    assert_eq!(
        ask(&mut world, ann, Verb::Priority, "", "line").unwrap(),
        [
            "class=normal tier=0 level=41 floor=50 preempts=false preemptible=true top_of_queue=false",
            "term=user level=30 floor=50",
            "term=group level=7 floor=0",
            "term=organization level=4 floor=0",
        ]
    );
    world.set_clock("2030-01-31T18:00:00Z");
    for (verb, subject, value) in [
        (Verb::Duty, "ann", "off"),
        (Verb::Area, "ann", "south"),
        (Verb::Incident, "ann", "5"),
        (Verb::Incident, "line", "100"),
    ] {
        set(&mut world, chief, verb, subject, value);
    }
    let rows = ask(&mut world, chief, Verb::Priority, "ann", "line").unwrap();
    assert!(rows[0].starts_with("class=normal tier=0 level=96 floor=15"), "{rows:?}");
    assert_eq!(
        rows[4..],
        [
            "term=user-incident level=5 floor=5",
            "term=group-incident level=100 floor=0",
            "term=off-duty level=-20 floor=-20",
            "term=outside-user-hours level=-10 floor=-10",
            "term=outside-group-hours level=-10 floor=0",
            "term=outside-jurisdiction level=-10 floor=-10",
        ]
    );
}

/// Whether Ann gets ahead of Bob, who asked for the floor before her.
fn overtakes(world: &mut World, ann: Handset, bob: Handset) -> bool {
    world.press(bob, "line");
    world.press(ann, "line");
    let is_first = world.last_notice(ann) == Notice::Queued { position: 1 };
    [ann, bob].into_iter().for_each(|radio| world.release(radio));
    is_first
}

#[test]
fn a_change_of_attributes_or_the_end_of_a_shift_acts_on_a_running_call() {
    let (mut world, [ann, chief]) = scene();
    let [bob, dave] = world.radios(["bob", "dave"], "line");
    world.set_clock("2030-01-31T17:59:50Z");
    world.press(dave, "line");
    assert!(!overtakes(&mut world, ann, bob));
    set(&mut world, chief, Verb::Incident, "ann", "5");
    assert!(overtakes(&mut world, ann, bob));
    world.talk(dave, 550);
    assert!(!overtakes(&mut world, ann, bob));
}

#[test]
fn attributes_are_set_only_with_the_right_and_a_valid_value() {
    let (mut world, [ann, chief]) = scene();
    let before = ask(&mut world, ann, Verb::Priority, "", "line");
    for (verb, subject, value) in [
        (Verb::Incident, "ann", "9"),
        (Verb::Incident, "line", "9"),
        (Verb::Duty, "bob", "off"),
        (Verb::Area, "ann", "x"),
        (Verb::Priority, "bob", ""),
    ] {
        assert_eq!(ask(&mut world, ann, verb, subject, value), Err(FORBIDDEN.into()));
    }
    assert_eq!(
        ask(&mut world, chief, Verb::Incident, "ann", "256"),
        Err("400 the inquiry's value must be points from 0 to 255".into())
    );
    assert_eq!(
        ask(&mut world, chief, Verb::Duty, "ann", "maybe"),
        Err("400 the inquiry's value must be on or off".into())
    );
    assert_eq!(ask(&mut world, ann, Verb::Priority, "", "line"), before);
}
