//! Where alerts and emergencies go, and how they show.

use floor::Urgency;
use radio::{Command, Event};
use sip::body::{AlertStyle, Verb};

use super::kit::*;
use super::{numbers, verdict};
use crate::harness::*;

fn styles(world: &World, radio: Handset) -> Vec<AlertStyle> {
    world.select(radio, |event| match event {
        Event::Alert { style, .. } | Event::AlertAcknowledged { style, .. } => Some(*style),
        _ => None,
    })
}

#[test]
fn an_alert_shows_as_the_administrator_or_within_policy_the_user_chose() {
    let entries = [
        user("ann", "responder", "own_alert_style = 'silent'"),
        user("ben", "trainee", "alert_styles = ['visual', 'silent']"),
        group("team", "ann ben bob", ""),
    ];
    let mut world = World::new(&fleet(&entries));
    let [ann, ben, bob] = world.radios(["ann", "ben", "bob"], "team");
    world.tell(ann, Command::Alert("team".into(), None));
    set(&mut world, ben, Verb::AlertStyle, "", "silent");
    assert_eq!(ask(&mut world, bob, Verb::AlertStyle, "", "silent"), Err(FORBIDDEN.into()));
    world.tell(ann, Command::Alert("team".into(), None));
    use AlertStyle::*;
    assert_eq!([ann, ben, bob].map(|radio| styles(&world, radio)), [[Silent; 2], [Visual, Silent], [Audible; 2]]);
}

#[test]
fn an_unauthenticated_radio_raises_one_alert_and_only_where_the_group_allows_it() {
    let mut world = World::new("open_alerts = true");
    let [alice, dave] = ["alice", "dave"].map(|user| world.radio(user, &["ops", "second"]));
    let stranger = world.power_on("anonymous", &[], None, |profile| profile.anonymous = true);
    for group in ["second", "nowhere", "ops", "ops"] {
        world.tell(stranger, Command::Alert(group.into(), None));
    }
    world.tell(stranger, Command::CancelAlert("ops".into(), None));
    world.tell(stranger, Command::Press("ops".into(), Urgency::Emergency));
    assert_eq!(codes(&world, stranger), ["401 Una"; 4]);
    assert_eq!((styles(&world, stranger).len(), styles(&world, alice).len(), world.gauges().calls), (2, 1, 0));
    world.tell(dave, Command::CancelAlert("ops".into(), Some(sip::mcptt::ANONYMOUS.into())));
    assert!(matches!(world.log(alice).last(), Some((_, Event::AlertCancelled { .. }))));
}

#[test]
fn an_urgent_press_goes_to_the_users_fixed_group_on_any_radio() {
    let entries = [
        user("ann", "responder", "emergency_group = 'help'\nperil_group = 'watch'"),
        group("help", "ann carol", ""),
        group("watch", "ann carol", ""),
    ];
    for (urgency, name, flag) in
        [(Urgency::Emergency, "help", "emergency-ind"), (Urgency::ImminentPeril, "watch", "imminentperil-ind")]
    {
        let mut world = World::new(&fleet(&entries));
        let (ann, carol) = (world.radio("ann", &[]), world.radio("carol", &["help", "watch"]));
        world.tell(ann, Command::Press("ops".into(), urgency));
        world.talk(ann, 5);
        assert_eq!((world.current_calls(carol), world.heard(carol, ann)), (vec![name], numbers(0..5)));
        let mut standard = Peer::signed_in(&mut world, "ann", "127.0.2.1:5070", &[]);
        let response = invite_with(&mut world, &mut standard, "", &format!("<{flag}>true</{flag}>"));
        assert_eq!((verdict(&response), world.gauges().calls), ((200, Some(123)), 1));
    }
}

#[test]
fn an_emergency_call_is_served_without_its_forbidden_alert() {
    let entries = ["[[role]]\nid = 'caller'\nallow = ['emergency-call']\n".into()];
    let mut world = World::new(&format!("roles = {{ carol = 'caller' }}{}", fleet(&entries)));
    let (bob, mut carol) = (world.radio("bob", &["ops"]), Peer::signed_in(&mut world, "carol", "127.0.2.1:5070", &[]));
    let response =
        invite_with(&mut world, &mut carol, "", "<emergency-ind>true</emergency-ind><alert-ind>true</alert-ind>");
    assert_eq!(verdict(&response), (200, Some(149)));
    assert_eq!((world.calls(bob)[0].urgency, styles(&world, bob).len()), (Urgency::Emergency, 0));
}

#[test]
fn a_silent_alert_is_silent_on_all_of_its_senders_radios() {
    let entries = [user("ann", "responder", "own_alert_style = 'silent'"), group("team", "ann bob", "")];
    let mut world = World::new(&fleet(&entries));
    let (ann, spare) = (world.radio("ann", &[]), world.radio("ann", &["team"]));
    world.tell(ann, Command::Alert("team".into(), None));
    assert_eq!([ann, spare].map(|radio| styles(&world, radio)).concat(), [AlertStyle::Silent; 3]);
}

#[test]
fn a_users_cancellation_reaches_the_alert_though_another_group_is_selected() {
    let mut world = World::new("");
    let [alice, carol] = world.radios(["alice", "carol"], "ops");
    world.tell(alice, Command::Alert("ops".into(), None));
    world.tell(alice, Command::CancelAlert("second".into(), None));
    assert!(matches!(world.log(carol).last(), Some((_, Event::AlertCancelled { .. }))));
}
