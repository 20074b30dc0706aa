//! Hazard zones.

use floor::Urgency;
use radio::{Command, Event, News};
use serde_json::json;
use sip::body::Verb;

use super::kit::*;
use super::territory::*;
use crate::harness::*;

fn alerts(world: &World, radio: Handset) -> Vec<String> {
    world.select(radio, |event| match event {
        Event::Alert { hazard, .. } => Some(hazard.clone().unwrap_or("own".into())),
        Event::AlertCancelled { .. } => Some("cancelled".into()),
        _ => None,
    })
}

/// The zone is from kilometre 9 to 11.
fn scene(audience: &str) -> (World, [Handset; 4]) {
    let mut world = railway("");
    let radios = place(&mut world, [("ann", 0.0), ("desk", 0.0), ("ben", 0.0), ("cal", 0.0)], &["line"]);
    let made =
        ask(&mut world, radios[1], Verb::Hazard, "line", &format!("{audience} {} Gas <leak>", circle(10.0, "1km")));
    assert_eq!(made.unwrap(), ["id=zone:1"]);
    (world, radios)
}

#[test]
fn entering_a_zone_alerts_the_radio_a_dispatcher_or_both() {
    for (audience, expected) in [("radio", [1, 0, 0, 0]), ("dispatcher", [0, 1, 0, 0]), ("both", [1, 1, 0, 0])] {
        let (mut world, radios) = scene(audience);
        // Cal is not of the group.
        [radios[0], radios[3]].into_iter().for_each(|radio| drive(&mut world, radio, 9.5));
        assert_eq!(
            radios.map(|radio| alerts(&world, radio)),
            expected.map(|count| vec!["Gas <leak>".to_owned(); count]),
            "{audience}"
        );
    }
}

#[test]
fn a_wobbling_fix_at_the_edge_raises_one_alert_even_over_a_restart() {
    let (mut world, [ann, desk, ..]) = scene("both");
    for round in 0..20 {
        drive(&mut world, ann, [9.005, 8.985][round % 2]);
        if round == 10 {
            world.restart_server_from_storage();
        }
    }
    assert_eq!((alerts(&world, desk).len(), alerts(&world, ann).len(), news(&world, ann)), (1, 1, vec![]));
    drive(&mut world, ann, 8.96);
    assert_eq!(news(&world, ann), [News::LeftHazard { group: "line".into(), zone: "Gas <leak>".into() }]);
}

#[test]
fn the_alert_can_be_cancelled_only_after_leaving() {
    let (mut world, [ann, desk, ..]) = scene("both");
    drive(&mut world, ann, 10.0);
    world.tell(ann, Command::CancelAlert("line".into(), None));
    assert_eq!(world.refusals(ann), ["403 100 function not allowed due to the user still being in the hazard zone"]);
    drive(&mut world, ann, 12.0);
    assert_eq!(world.tile("desk", "line").unwrap().distresses[0].hazard.as_deref(), Some("Gas <leak>"));
    world.tell(ann, Command::CancelAlert("line".into(), None));
    assert_eq!(alerts(&world, desk), ["Gas <leak>", "cancelled"]);
}

#[test]
fn a_new_zone_alerts_whoever_is_in_it_and_only_a_permitted_user_marks_or_clears_it() {
    let mut world = railway("");
    let [ann] = place(&mut world, [("ann", 20.0)], &["line"]);
    let (mark, clear) = (
        json!({ "action": "hazard", "group": "line", "area": "north" }),
        json!({ "action": "clear-hazard", "id": "zone:1" }),
    );
    for by in ["ann", "fire-desk"] {
        assert_eq!(world.order(by, mark.clone()), Err(FORBIDDEN.into()));
    }
    world.order("desk", mark).unwrap();
    assert_eq!(alerts(&world, ann), ["zone:1"]);
    assert_eq!(["ann", "cal"].map(|user| world.map(user).1.len()), [2, 1]);
    assert_eq!(world.order("ann", clear.clone()), Err(FORBIDDEN.into()));
    world.order("desk", clear).unwrap();
    assert!(matches!(news(&world, ann)[..], [News::LeftHazard { .. }]));
    assert_eq!(world.audit(), ["desk dispatch.hazard zone:1", "desk dispatch.clear-hazard zone:1"]);
}

#[test]
fn a_call_for_help_in_a_zone_has_its_own_time_and_leaves_the_hazard_alert_standing() {
    let only = |world: &World| <[_; 1]>::try_from(world.tile("desk", "line").unwrap().distresses).unwrap()[0].clone();
    for (raise, cancel) in [
        (Command::Alert("line".into(), None), Command::CancelAlert("line".into(), None)),
        (Command::Press("line".into(), Urgency::Emergency), Command::CancelUrgency("line".into())),
    ] {
        let (mut world, [ann, ..]) = scene("both");
        drive(&mut world, ann, 10.0);
        let entered = only(&world).since;
        world.acknowledge("desk", "line", entered);
        world.run(secs(60));
        world.tell(ann, raise);
        world.release(ann);
        let help = only(&world);
        assert!(help.since >= entered + 60_000 && help.acknowledged_by.is_none(), "{help:?}");
        assert_ne!(help.alert, help.call.is_some(), "the hazard alert is no part of it");
        world.tell(ann, cancel);
        let left = only(&world);
        assert_eq!((left.alert, left.hazard.as_deref(), left.call), (true, Some("Gas <leak>"), None));
    }
}

#[test]
fn a_zone_that_was_entered_during_an_alert_is_told_of_after_it_unless_it_has_been_left() {
    for (km, expected) in [(10.5, &["own", "cancelled", "Gas <leak>"][..]), (12.0, &["own", "cancelled"])] {
        let (mut world, [ann, desk, ..]) = scene("dispatcher");
        world.tell(ann, Command::Alert("line".into(), None));
        [10.0, km].into_iter().for_each(|km| drive(&mut world, ann, km));
        world.tell(ann, Command::CancelAlert("line".into(), None));
        assert_eq!(alerts(&world, desk), expected);
    }
}
