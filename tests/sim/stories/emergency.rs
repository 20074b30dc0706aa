use floor::participant::{Notice, Talker};
use floor::{Indicator, Message, Urgency};
use radio::{Command, Event};
use sip::body::{Info, Location};

use super::kit::{FORBIDDEN, info_with, invite_with};
use super::{numbers, verdict};
use crate::harness::*;

/// What a radio was told of emergencies and alerts, in words.
fn news(world: &World, radio: Handset) -> Vec<String> {
    let name = |user: &Talker| user.id.as_deref().map_or("someone", |id| &id[4..id.find('@').unwrap()]).to_owned();
    let words = |(_, event): &(_, Event)| match event {
        Event::Urgency { urgency, by, .. } => {
            Some(format!("{urgency:?} by {}", by.as_ref().map_or("timeout".into(), name)))
        }
        Event::Alert { group, user, .. } => Some(format!("alert of {} in {group}", name(user))),
        Event::AlertCancelled { user, by, .. } => Some(format!("alert of {} cancelled by {}", name(user), name(by))),
        Event::AlertAcknowledged { active, .. } => Some(format!("receipt {active}")),
        _ => None,
    };
    world.log(radio).iter().filter_map(words).collect()
}

fn declare(world: &mut World, radio: Handset, group: &str, urgency: Urgency) {
    world.tell(radio, Command::Press(group.into(), urgency));
    world.release(radio);
}

#[test]
fn an_emergency_call_names_its_caller_and_outlasts_silence_until_cancelled() {
    let mut world = World::new("");
    let [alice, bob] = world.radios(["alice", "bob"], "ops");
    declare(&mut world, alice, "ops", Urgency::Emergency);
    let call = &world.calls(bob)[0];
    assert_eq!((call.urgency, call.caller.id.as_deref()), (Urgency::Emergency, Some("sip:alice@example.org")));
    world.run(secs(600));
    world.tell(alice, Command::CancelUrgency("ops".into()));
    assert_eq!(news(&world, bob), ["Normal by alice"]);
    world.run(secs(9));
    assert!(world.is_in_call(bob));
    world.run(secs(2));
    assert!(!world.is_in_call(bob));
}

#[test]
fn an_upgrade_overrides_the_talker_and_calls_back_those_who_left() {
    let mut world = World::new("");
    let [dave, alice, bob] = world.radios(["dave", "alice", "bob"], "ops");
    world.press(dave, "ops");
    world.tell(bob, Command::Leave("ops".into()));
    world.tell(alice, Command::Press("ops".into(), Urgency::Emergency));
    world.talk(alice, 5);
    assert_eq!([dave, alice].map(|radio| news(&world, radio)), [["Emergency by alice"]; 2]);
    assert_eq!((world.calls(bob)[1].urgency, world.heard(bob, alice)), (Urgency::Emergency, numbers(0..5)));
}

#[test]
fn a_reinvite_upgrades_without_resource_priority_and_presses_the_key() {
    let mut world = World::new("");
    let dave = world.radio("dave", &["ops"]);
    let [mut alice, carol] = [("alice", 1), ("carol", 2)]
        .map(|(user, host)| Peer::signed_in(&mut world, user, &format!("127.0.2.{host}:5070"), &["ops"]));
    world.press(dave, "ops");
    let (leg, _) = (alice.answer(&mut world), carol.answer(&mut world));
    let (content_type, body) = multipart(
        &alice.sdp.replace("mc_queueing", "mc_implicit_request"),
        &info_with("ops", "<emergency-ind>true</emergency-ind>"),
    );
    let accepted = alice.request_once(
        &mut world,
        &format!("INVITE {}", leg.target),
        &format!("{}{content_type}", leg.dialog),
        &body,
    );
    assert!(alice.acknowledge(&mut world, &accepted).sdp.contains("mc_implicit_request"));
    assert!(matches!(alice.take_floor(&mut world).pop(), Some(Message::Granted { .. })));
    assert!(
        matches!(carol.take_floor(&mut world).pop(), Some(Message::Taken { indicator, .. }) if indicator.has(Indicator::EMERGENCY))
    );
    // The news survives glare.
    let crossed = carol.take_request(&mut world, "INVITE").unwrap();
    carol.reply(&mut world, &crossed, 491, "", "");
    world.run(secs(4));
    let update = carol.take_request(&mut world, "INVITE").unwrap();
    assert_eq!(
        (update.headers.get("Resource-Priority"), Info::parse(update.part(Info::TYPE)).unwrap().emergency),
        (Some("mcpttp.15"), Some(true))
    );
}

#[test]
fn an_emergency_without_the_right_is_refused_and_changes_nothing() {
    let mut world = World::new("");
    let [carol, dave, bob] = world.radios(["carol", "dave", "bob"], "ops");
    declare(&mut world, carol, "ops", Urgency::Emergency);
    assert_eq!(world.gauges().calls, 0);
    world.press(dave, "ops");
    for urgency in [Urgency::Emergency, Urgency::ImminentPeril] {
        declare(&mut world, carol, "ops", urgency);
    }
    assert_eq!(world.refusals(carol), [FORBIDDEN; 3]);
    assert!(world.has_floor(dave) && news(&world, bob).is_empty());
    let mut alice = Peer::signed_in(&mut world, "alice", "127.0.2.1:5070", &[]);
    let (content_type, body) = multipart(
        &alice.sdp,
        &info_with("ops", "<emergency-ind>1</emergency-ind><imminentperil-ind>1</imminentperil-ind>"),
    );
    assert_eq!(
        verdict(&alice.request(&mut world, "INVITE sip:mcptt@example.org", &content_type, &body)),
        (403, Some(150))
    );
}

#[test]
fn only_the_initiator_a_permitted_user_or_the_timeout_ends_an_emergency() {
    let mut world = World::new("emergency_timeout = \"1m\"");
    let [alice, carol, dave] = world.radios(["alice", "carol", "dave"], "ops");
    declare(&mut world, alice, "ops", Urgency::Emergency);
    world.tell(carol, Command::CancelUrgency("ops".into()));
    assert_eq!(world.refusals(carol), [FORBIDDEN]);
    world.tell(dave, Command::CancelUrgency("ops".into()));
    declare(&mut world, alice, "ops", Urgency::Emergency);
    world.run(secs(60));
    assert_eq!(news(&world, carol), ["Normal by dave", "Emergency by alice", "Normal by timeout"]);
}

#[test]
fn an_emergency_outlasts_its_call_and_the_first_of_two_who_declared_it() {
    let mut world = World::new("");
    let [alice, bob] = world.radios(["alice", "bob"], "ops");
    world.tell(alice, Command::Join("ops".into()));
    for radio in [alice, bob] {
        world.command(radio, Command::Press("ops".into(), Urgency::Emergency));
    }
    world.run(secs(5));
    world.tell(alice, Command::CancelUrgency("ops".into()));
    assert_eq!(news(&world, alice).last().unwrap(), "Emergency by bob");
    for radio in [alice, bob] {
        world.tell(radio, Command::Leave("ops".into()));
    }
    let carol = world.radio("carol", &["ops"]);
    assert_eq!((world.gauges().calls, news(&world, carol)), (0, vec!["Emergency by bob".into()]));
    world.press(carol, "ops");
    assert_eq!(world.calls(alice).last().unwrap().urgency, Urgency::Emergency);
}

#[test]
fn a_member_with_no_free_line_hears_an_emergency_even_in_a_chat() {
    let mut world = World::new("[[group]]\nid = \"third\"\nmembers = [\"bob\", \"carol\"]");
    let groups = ["ops", "second", "third", "chat"];
    let (carol, alice) = (world.radio("carol", &groups), world.radio("alice", &[]));
    for group in &groups[..3] {
        world.tell(carol, Command::Join((*group).into()));
    }
    world.tell(alice, Command::Press("chat".into(), Urgency::Emergency));
    world.talk(alice, 5);
    assert_eq!((world.heard(carol, alice), world.calls(carol).len()), (numbers(0..5), 4));
}

#[test]
fn imminent_peril_works_alike_and_gives_way_to_an_emergency() {
    let mut world = World::new("");
    let [dave, alice, bob] = world.radios(["dave", "alice", "bob"], "ops");
    world.press(dave, "ops");
    declare(&mut world, alice, "ops", Urgency::ImminentPeril);
    world.tell(alice, Command::CancelUrgency("ops".into()));
    world.tell(alice, Command::Press("ops".into(), Urgency::ImminentPeril));
    world.tell(bob, Command::Press("ops".into(), Urgency::Emergency));
    assert!(world.has_floor(bob));
    declare(&mut world, alice, "ops", Urgency::ImminentPeril);
    world.run(secs(1));
    assert_eq!(
        news(&world, dave),
        ["ImminentPeril by alice", "Normal by alice", "ImminentPeril by alice", "Emergency by bob"]
    );
}

#[test]
fn a_floor_request_marked_as_imminent_peril_overrides_a_higher_priority() {
    let mut world = World::new("");
    let dave = world.radio("dave", &["ops"]);
    let alice = Peer::signed_in(&mut world, "alice", "127.0.2.1:5070", &["ops"]);
    world.press(dave, "ops");
    let leg = alice.answer(&mut world);
    alice.send_floor(&mut world, &leg, Message::Request { priority: 0, indicator: Indicator::IMMINENT_PERIL });
    world.run(ms(100));
    assert!(!world.has_floor(dave));
    assert!(alice.take_floor(&mut world).iter().any(|message| matches!(message, Message::Granted { .. })));
}

#[test]
fn a_call_for_imminent_peril_joins_an_emergency_and_does_not_lower_it() {
    let mut world = World::new("");
    let [dave, bob] = world.radios(["dave", "bob"], "ops");
    declare(&mut world, bob, "ops", Urgency::Emergency);
    let mut alice = Peer::signed_in(&mut world, "alice", "127.0.2.1:5070", &[]);
    let joined = invite_with(&mut world, &mut alice, "", "<imminentperil-ind>1</imminentperil-ind>");
    alice.acknowledge(&mut world, &joined);
    world.run(secs(1));
    world.tell(bob, Command::CancelUrgency("ops".into()));
    assert_eq!(news(&world, dave), ["Normal by bob"]);
}

#[test]
fn an_alert_is_acknowledged_affiliates_its_sender_and_reaches_later_members() {
    let mut world = World::new("");
    let (alice, carol, elsewhere) =
        (world.radio("alice", &[]), world.radio("carol", &["ops"]), world.radio("erin", &["chat"]));
    let location = Location::from_degrees(50.94, 6.96);
    world.tell(alice, Command::Alert("ops".into(), location));
    assert_eq!((news(&world, alice)[0].as_str(), world.groups(alice)), ("receipt true", vec!["ops".into()]));
    world.tell(alice, Command::SignOut);
    let dave = world.radio("dave", &[]);
    for member in [carol, dave] {
        assert_eq!(news(&world, member), ["alert of alice in ops"]);
        assert!(
            world
                .log(member)
                .iter()
                .any(|(_, event)| matches!(event, Event::Alert { location: told, .. } if *told == location))
        );
    }
    assert!(news(&world, elsewhere).is_empty());
}

#[test]
fn an_alert_goes_to_the_users_fixed_group_and_needs_the_right_and_membership() {
    let mut world = World::new("");
    let [bob, carol, outsider] = ["bob", "carol", "outsider"].map(|user| world.radio(user, &["ops", "second"]));
    for radio in [carol, outsider, bob] {
        world.tell(radio, Command::Alert("ops".into(), None));
    }
    assert_eq!(
        [carol, outsider].map(|radio| world.refusals(radio)),
        [[FORBIDDEN], ["403 116 user is not part of the MCPTT group"]]
    );
    assert_eq!(news(&world, carol), ["alert of bob in second"]);
}

#[test]
fn others_can_cancel_an_alert_but_only_the_user_leaves_the_emergency_state() {
    let mut world = World::new("");
    let [alice, carol, dave] = ["alice", "carol", "dave"].map(|user| world.radio(user, &["ops", "second"]));
    world.press(dave, "ops");
    world.tell(alice, Command::Alert("ops".into(), None));
    for radio in [carol, dave] {
        world.tell(radio, Command::CancelAlert("ops".into(), Some("alice".into())));
    }
    assert_eq!(world.refusals(carol), [FORBIDDEN]);
    // Her ordinary presses override in a running call, and start a new one as an emergency.
    world.press(alice, "ops");
    assert!(world.has_floor(alice));
    assert_eq!(news(&world, alice).last().unwrap(), "Emergency by alice");
    world.press(alice, "second");
    assert_eq!(
        news(&world, carol),
        ["alert of alice in ops", "alert of alice cancelled by dave", "Emergency by alice"]
    );
    assert_eq!(world.calls(carol)[1].urgency, Urgency::Emergency);
    world.release(alice);
    world.tell(alice, Command::CancelAlert("ops".into(), None));
    world.press(dave, "ops");
    world.press(alice, "ops");
    assert_eq!(world.last_notice(alice), Notice::Queued { position: 1 });
}

#[test]
fn a_sign_out_or_another_users_word_does_not_end_the_emergency_state() {
    let mut world = World::new("");
    let [alice, dave] = world.radios(["alice", "dave"], "ops");
    declare(&mut world, alice, "ops", Urgency::Emergency);
    world.tell(dave, Command::CancelUrgency("ops".into()));
    world.tell(alice, Command::SignOut);
    let [alice, carol] = world.radios(["alice", "carol"], "second");
    world.press(alice, "second");
    assert_eq!(world.calls(carol)[0].urgency, Urgency::Emergency);
}

#[test]
fn neither_a_full_queue_nor_an_empty_call_refuses_an_emergency() {
    let mut world = World::new("");
    let alice = world.radio("alice", &["ops"]);
    world.tell(alice, Command::Press("ops".into(), Urgency::Emergency));
    assert!(world.has_floor(alice));
    let [carol, bob] = world.radios(["carol", "bob"], "ops");
    world.press(carol, "ops");
    world.tell(bob, Command::Press("ops".into(), Urgency::Emergency));
    world.release(alice);
    assert!(world.has_floor(bob));
}

#[test]
fn a_dispatcher_who_missed_the_news_still_cancels_an_imminent_peril() {
    let mut world = World::new("");
    let [alice, dave] = ["alice", "dave"].map(|user| world.radio(user, &["ops"]));
    world.tell(dave, Command::Deaffiliate("ops".into()));
    declare(&mut world, alice, "ops", Urgency::ImminentPeril);
    world.tell(dave, Command::CancelUrgency("ops".into()));
    assert_eq!(news(&world, alice), ["Normal by dave"]);
}
