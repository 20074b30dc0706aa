//! Groups of groups, and groups of users, whose every call is a broadcast.

use floor::Urgency;
use radio::Command;
use sip::body::Verb;

use super::kit::*;
use super::numbers;
use crate::harness::*;

/// "city" is above "district" and "second", and "district" above "ops". Returns the chief's radio.
fn city(keys: &str) -> (World, Handset) {
    let entries = [
        user("chief", "chief", ""),
        user("warden", "chief", ""),
        group("district", "warden", "broadcast = 'groups'\nsubgroups = ['ops']"),
        group("city", "chief", &format!("subgroups = ['district', 'second']\n{keys}")),
    ];
    let mut world = World::new(&fleet(&entries));
    let chief = world.radio("chief", &[]);
    (world, chief)
}

#[test]
fn broadcast_groups_nest_and_affiliate_by_themselves() {
    for (kind, reaches_all) in [("groups", false), ("users", true)] {
        let (mut world, chief) = city(&format!("broadcast = '{kind}'"));
        let [alice, bob, idle] = [("alice", &["ops"][..]), ("bob", &["second"]), ("carol", &[])]
            .map(|(user, groups)| world.radio(user, groups));
        assert_eq!([alice, bob].map(|radio| world.groups(radio).join(" ")), ["ops city district", "second city"]);
        world.press(chief, "city");
        world.talk(chief, 5);
        world.release(chief);
        world.run(ms(500));
        assert_eq!(
            [alice, bob, idle].map(|radio| world.heard(radio, chief) == numbers(0..5)),
            [true, true, reaches_all]
        );
        assert!(world.calls(alice)[0].broadcast && world.gauges().calls == 0);
    }
}

#[test]
fn a_higher_broadcast_outranks_a_lower_one_and_both_an_ordinary_call() {
    let (mut world, chief) = city("broadcast = 'groups'");
    let tiers = ["ops", "district", "city"]
        .map(|group| ask(&mut world, chief, Verb::Priority, "", group).unwrap()[0][13..19].to_owned());
    assert_eq!(tiers, ["tier=0", "tier=1", "tier=2"]);
    // A radio with room for one call moves up, however high the level of the lower one.
    set(&mut world, chief, Verb::Incident, "ops", "255");
    let (alice, warden) = (world.radio("alice", &["ops"]), world.radio("warden", &[]));
    let bob = Peer::signed_in(&mut world, "bob", "127.0.2.1:5070", &["ops"]);
    world.press(alice, "ops");
    bob.answer(&mut world);
    for (caller, group) in [(warden, "district"), (chief, "city")] {
        world.press(caller, group);
        let invite = bob.take_request(&mut world, "INVITE").unwrap();
        bob.reply(&mut world, &invite, 486, "", "");
        assert!(bob.take_request(&mut world, "BYE").is_some() && bob.answer(&mut world).dialog.contains(group));
    }
}

#[test]
fn a_broadcast_ends_all_or_chosen_subordinate_calls_but_never_an_emergency() {
    for (keys, urgency, survivors) in [
        ("", Urgency::Normal, [true, true]),
        ("ends_calls = ['second']", Urgency::Normal, [true, false]),
        ("ends_calls = 'all'", Urgency::Normal, [false, false]),
        ("ends_calls = 'all'\nsystem = true", Urgency::ImminentPeril, [false, false]),
        ("ends_calls = 'all'\nsystem = true", Urgency::Emergency, [true, false]),
    ] {
        let (mut world, chief) = city(&format!("broadcast = 'groups'\n{keys}"));
        let [alice, bob, dave] =
            [("alice", "ops"), ("bob", "second"), ("dave", "chat")].map(|(user, group)| world.radio(user, &[group]));
        world.tell(alice, Command::Press("ops".into(), urgency));
        world.press(bob, "second");
        world.press(dave, "chat");
        world.press(chief, "city");
        let goes_on = |(radio, group)| world.current_calls(radio).contains(&group);
        assert_eq!([(alice, "ops"), (bob, "second")].map(goes_on), survivors, "{keys} {urgency:?}");
        assert!(goes_on((dave, "chat")) && goes_on((alice, "city")));
        assert_eq!(told(&world, bob).contains(&"second interrupted".into()), !survivors[1]);
    }
}

#[test]
fn a_member_by_a_subgroup_only_listens_and_cannot_opt_out() {
    let (mut world, chief) = city("broadcast = 'groups'\nends_calls = 'all'");
    let [alice, carol] = world.radios(["alice", "carol"], "ops");
    world.press(alice, "ops");
    for radio in [alice, carol] {
        world.tell(radio, Command::Deaffiliate("city".into()));
    }
    world.press(carol, "city");
    assert!(world.refusals(carol).len() == 1 && codes(&world, carol)[0].starts_with("403") && world.has_floor(alice));
    world.press(chief, "city");
    world.tell(alice, Command::Press("city".into(), Urgency::Emergency));
    assert_eq!(codes(&world, alice), ["403 100"]);
    world.talk(chief, 5);
    assert_eq!((world.has_floor(alice), world.heard(alice, chief)), (false, numbers(0..5)));
}
