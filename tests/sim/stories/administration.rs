//! A fleet that changes under running calls, a restart from storage, and what the records are told.

use floor::Urgency;
use floor::participant::Notice;
use media::plane::Noted;
use radio::{Command, PrivateCall};
use service::fleet::{Fleet, Group, Password, User};

use super::kit::*;
use super::numbers;
use super::territory::{drive, kilometre};
use crate::harness::*;

fn ops(fleet: &mut Fleet) -> &mut Group {
    fleet.groups.fixed.get_mut("ops").unwrap()
}

fn entry<'a>(fleet: &'a mut Fleet, user: &str) -> &'a mut User {
    fleet.users.get_mut(user).unwrap()
}

#[test]
fn a_removed_member_stops_hearing_in_mid_talkburst_and_an_added_one_starts() {
    let mut world = World::new("");
    let [alice, bob, carol] = world.radios(["alice", "bob", "carol"], "ops");
    let outsider = world.radio("outsider", &[]);
    world.press(alice, "ops");
    world.talk(alice, 10);
    world.change_fleet(|fleet| {
        let seat = ops(fleet).members.remove("bob").unwrap();
        ops(fleet).members.insert("outsider".into(), seat);
        entry(fleet, "outsider").auto_affiliate.push("ops".into());
    });
    world.talk(alice, 10);
    assert_eq!(
        [bob, carol, outsider].map(|radio| world.heard(radio, alice)),
        [numbers(0..10), numbers(0..20), numbers(10..20)]
    );
    assert_eq!((world.groups(bob), world.is_in_call(bob)), (vec![], false));
}

#[test]
fn a_talker_who_may_now_only_listen_loses_the_floor_and_new_rules_hold_in_the_running_call() {
    let mut world = World::new("");
    let [alice, bob] = world.radios(["alice", "bob"], "ops");
    world.press(alice, "ops");
    world.change_fleet(|fleet| {
        ops(fleet).members.get_mut("alice").unwrap().receive_only = true;
        ops(fleet).hang_time = Some(secs(1));
    });
    world.run(ms(300));
    assert!(world.notices(alice).iter().any(|notice| matches!(notice, Notice::Revoked(_))) && world.is_in_call(bob));
    world.run(secs(2));
    assert!(!world.is_in_call(bob));
}

#[test]
fn an_emergency_outlasts_the_removal_of_its_caller_and_no_call_that_of_its_group() {
    let mut world = World::new("");
    let [alice, bob, carol] = world.radios(["alice", "bob", "carol"], "ops");
    world.tell(alice, Command::Press("ops".into(), Urgency::Emergency));
    world.change_fleet(|fleet| {
        fleet.users.shift_remove("alice");
        fleet.groups.fixed.values_mut().for_each(|group| drop(group.members.remove("alice")));
    });
    world.run(ms(100));
    world.press(bob, "ops");
    world.talk(bob, 5);
    assert_eq!([alice, carol].map(|radio| world.heard(radio, bob)), [vec![], numbers(0..5)]);
    world.change_fleet(|fleet| drop(fleet.groups.fixed.remove("ops")));
    world.run(ms(100));
    assert!(!world.is_in_call(bob) && world.groups(carol).is_empty());
    world.change_fleet(|fleet| entry(fleet, "bob").password = Password::Clear("new".into()));
    assert_eq!(world.gauges().radios, 1);
}

#[test]
fn after_a_restart_a_radio_that_does_nothing_is_called_and_notified() {
    let mut world = World::new("");
    let [alice, bob] = world.radios(["alice", "bob"], "second");
    for round in 0..2 {
        world.restart_server_from_storage();
        world.change_fleet(|fleet| entry(fleet, "alice").auto_affiliate.push(["ops", "chat"][round].into()));
        world.run(ms(50));
        assert_eq!(world.groups(alice).len(), 2 + round);
    }
    world.press(bob, "second");
    world.talk(bob, 5);
    assert_eq!(world.heard(alice, bob), numbers(0..5));
}

/// For each talkburst: the talker, a mark for each thing that happened to it, and its number of packets.
fn journal(world: &mut World) -> Vec<String> {
    let mut found = std::collections::BTreeMap::<u64, (String, usize)>::new();
    for note in world.take_notes() {
        let (text, packets) = found.entry(note.talkburst).or_default();
        match note.what {
            Noted::Began(it) => *text = format!("{}{}", it.speaker.user, if it.is_unheard { " unheard" } else { "" }),
            Noted::Overridden if !text.contains("overridden") => *text += " overridden",
            Noted::Sealed { .. } | Noted::Intercepted(_) => unreachable!("nothing here is sealed or intercepted"),
            Noted::Overridden => {}
            Noted::Audio { .. } => *packets += 1,
            Noted::Ended => *text += " ended",
        }
    }
    found.into_values().map(|(text, packets)| format!("{text} {packets}")).collect()
}

#[test]
fn what_an_overridden_talker_goes_on_to_say_is_recorded_and_a_strangers_noise_is_not() {
    let mut world = World::new("record = true");
    world.keep_notes();
    let carol = world.radio("carol", &["ops"]);
    let mut alice = Peer::signed_in(&mut world, "alice", "127.0.2.1:5070", &["ops"]);
    let leg = alice.call(&mut world, "");
    alice.press(&mut world, &leg);
    alice.talk(&mut world, &leg, 7, 0..5);
    world.press(carol, "ops");
    world.run(ms(300));
    alice.talk(&mut world, &leg, 7, 5..8);
    world.talk(carol, 2);
    world.release(carol);
    world.run(secs(1));
    assert_eq!(journal(&mut world), ["alice overridden ended 5", "carol ended 2", "alice unheard 3"]);
    world.tell(carol, Command::Press("ops".into(), Urgency::Normal));
    alice.send_floor(&mut world, &leg, floor::Message::Release(floor::Indicator::NONE));
    alice.talk(&mut world, &leg, 7, 8..12);
    assert_eq!(journal(&mut world), [" ended 0", "carol 0"]);
}

#[test]
fn a_record_has_its_talker_group_and_location() {
    let mut world = World::new("record = true");
    world.keep_notes();
    let [alice, _] = world.radios(["alice", "bob"], "ops");
    drive(&mut world, alice, 3.0);
    world.press(alice, "ops");
    world.talk(alice, 2);
    let Noted::Began(opening) = world.take_notes().remove(0).what else { panic!("a record starts otherwise") };
    assert_eq!((&*opening.speaker.user, opening.speaker.group.as_deref()), ("alice", Some("ops")));
    assert_eq!(opening.location, Some(kilometre(3.0).octets()));
}

#[test]
fn both_sides_of_a_duplex_call_are_recorded_if_one_party_is() {
    let mut world = World::new(&fleet(&[user("watched", "responder", "record = true")]));
    world.keep_notes();
    let (alice, watched) = (world.radio("alice", &[]), world.radio("watched", &[]));
    world.tell(
        alice,
        Command::Call(PrivateCall { users: vec!["watched".into()], duplex: true, ..PrivateCall::default() }),
    );
    world.press(alice, "@watched");
    world.press(watched, "@alice");
    world.talk(alice, 3);
    world.talk(watched, 4);
    world.tell(alice, Command::Leave("@watched".into()));
    assert_eq!(journal(&mut world), ["alice ended 3", "watched ended 4"]);
}
