//! The railway emergency call: a pre-configured regroup of everyone within a radius.

use floor::Urgency;
use radio::{Command, Event};

use super::kit::*;
use super::territory::*;
use crate::harness::*;

fn world() -> World {
    let rules = "organization = 'rail'\ngather_radius = '5km'\ngather_roles = ['driver']\nhang_time = '5s'";
    railway(&(group("rec", "", rules) + &user("fire-driver", "driver", "organization = 'fire'")))
}

fn press(world: &mut World, radio: Handset) {
    world.tell(radio, Command::Press("rec".into(), Urgency::Emergency));
}

#[test]
fn it_reaches_the_drivers_within_the_radius_the_signaller_and_those_who_enter_later() {
    let mut world = world();
    let users = [
        ("ann", 20.0),
        ("ben", 24.99),
        ("owl", 15.01),
        ("north-desk", 90.0),
        ("cal", 25.01),
        ("wes", 20.0),
        ("desk", 20.0),
    ];
    let [ann, others @ ..] = place(&mut world, users, &[]);
    press(&mut world, ann);
    assert_eq!(reach_now(&mut world, ann, &others), [0, 1, 2]);
    assert_eq!(world.calls(others[0])[0].urgency, Urgency::Emergency);

    drive(&mut world, others[3], 24.0);
    drive(&mut world, others[0], 30.0);
    assert_eq!(reach_now(&mut world, ann, &others), [0, 1, 2, 3]);
    world.release(ann);
    // A second driver's button joins the same call.
    press(&mut world, others[3]);
    assert_eq!((reach_now(&mut world, others[3], &[ann]), world.gauges().calls), (vec![0], 1));
    world.release(others[3]);

    let id = world.regroups()[0].id.to_string();
    world.tell(others[2], Command::CancelUrgency(id.as_str().into()));
    world.run(secs(90));
    assert!(world.regroups().is_empty() && world.groups(ann).is_empty());
}

#[test]
fn two_emergencies_far_apart_are_two_calls() {
    let mut world = world();
    let radios = place(&mut world, [("ann", 0.0), ("ben", 1.0), ("cal", 50.0), ("dan", 51.0)], &[]);
    [radios[0], radios[2]].into_iter().for_each(|radio| press(&mut world, radio));
    assert_eq!([radios[0], radios[2]].map(|radio| reach_now(&mut world, radio, &radios)), [[1], [3]]);
}

#[test]
fn an_alert_gathers_too_and_outlasts_a_restart() {
    let mut world = world();
    let [ann, ben, cal, desk] = place(&mut world, [("ann", 0.0), ("ben", 1.0), ("cal", 9.0), ("desk", 90.0)], &[]);
    let is_alerted = |world: &World, radio| {
        world.log(radio).iter().any(|(_, it)| matches!(it, Event::Alert { location: Some(_), .. }))
    };
    world.tell(ann, Command::Alert("rec".into(), None));
    assert_eq!([ben, cal, desk].map(|radio| is_alerted(&world, radio)), [true, false, true]);
    world.run(secs(600));
    world.restart_server_from_storage();
    drive(&mut world, cal, 4.0);
    assert!(is_alerted(&world, cal));
    world.tell(ann, Command::CancelAlert("rec".into(), None));
    assert!(world.log(ben).iter().any(|(_, it)| matches!(it, Event::AlertCancelled { .. })));
}

#[test]
fn after_a_restart_a_standing_train_is_asked_where_it_is_and_one_in_a_tunnel_is_remembered() {
    let mut world = world();
    world.change_fleet(|fleet| fleet.roles.get_mut("driver").unwrap().reporting.metres = 50);
    let [ann, ben, cal] = place(&mut world, [("ann", 0.0), ("ben", 1.0), ("cal", 2.0)], &[]);
    world.set_coverage(cal, false);
    world.restart_server_from_storage();
    world.run(ms(50));
    assert_eq!(["ben", "cal"].map(|user| world.location(user).unwrap().stale), [false, true]);
    world.set_coverage(cal, true);
    press(&mut world, ann);
    assert_eq!(reach_now(&mut world, ann, &[ben, cal]), [0, 1]);
}

#[test]
fn a_driver_without_a_location_still_reaches_the_default_dispatcher() {
    let mut world = world();
    let ([ben, desk], ann) = (place(&mut world, [("ben", 1.0), ("desk", 90.0)], &[]), world.radio("ann", &[]));
    press(&mut world, ann);
    assert_eq!(reach_now(&mut world, ann, &[ben, desk]), [1]);
}

#[test]
fn nobody_outside_its_roles_or_its_organization_can_start_it() {
    let mut world = world();
    let radios = place(&mut world, [("wes", 0.0), ("alice", 0.0), ("fire-driver", 0.0)], &[]);
    radios.into_iter().for_each(|radio| press(&mut world, radio));
    assert_eq!(radios.map(|radio| codes(&world, radio)), [["403 116"]; 3]);
    assert!(world.regroups().is_empty());
}

#[test]
fn the_default_dispatcher_takes_over_an_emergency_whose_signaller_signs_out() {
    let mut world = world();
    let [ann, signaller, desk] = place(&mut world, [("ann", 20.0), ("north-desk", 90.0), ("desk", 90.0)], &[]);
    press(&mut world, ann);
    assert_eq!(reach_now(&mut world, ann, &[signaller, desk]), [0]);
    world.tell(signaller, Command::SignOut);
    world.run(ms(100));
    assert_eq!(reach_now(&mut world, ann, &[desk]), [0]);
    assert_eq!(world.tile("desk", world.regroups()[0].id.as_str()).unwrap().distresses.len(), 1);
}

#[test]
fn a_new_emergency_in_the_call_of_an_earlier_one_finds_its_dispatcher_anew() {
    let mut world = world();
    let users = [("ann", 20.0), ("ben", 21.0), ("north-desk", 90.0), ("desk", 90.0)];
    let [ann, ben, signaller, desk] = place(&mut world, users, &[]);
    press(&mut world, ann);
    world.release(ann);
    world.tell(ann, Command::CancelUrgency("rec".into()));
    world.tell(signaller, Command::SignOut);
    world.run(ms(100));
    assert!(world.groups(desk).is_empty(), "nobody needs help");
    press(&mut world, ann);
    world.run(ms(100));
    assert_eq!(reach_now(&mut world, ann, &[ben, desk]), [0, 1]);
    assert_eq!(world.calls(ben).len(), 1);
}
