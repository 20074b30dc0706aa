//! Patches, and temporary groups of users.

use floor::Urgency;
use radio::{Command, Event, News};
use serde_json::json;
use sip::body::Regroup;
use sip::sdp::Security;

use super::kit::*;
use super::territory::*;
use super::verdict;
use crate::harness::*;

fn patch(world: &mut World, radio: Handset, regroup: Regroup) {
    let groups = vec!["line".into(), "yard".into()];
    world.tell(radio, Command::Regroup(Box::new(Regroup { id: Some("both".into()), groups, ..regroup })));
    world.run(ms(50));
}

/// Each temporary group that a radio was told of, with a minus once it has ended.
fn regrouped(world: &World, radio: Handset) -> Vec<String> {
    let words = |it: Box<Regroup>| format!("{}{}", if it.is_removal { "-" } else { "" }, it.id.unwrap());
    news(world, radio)
        .into_iter()
        .filter_map(|it| if let News::Regrouped(it) = it { Some(words(it)) } else { None })
        .collect()
}

fn scene(keys: &str) -> (World, [Handset; 5]) {
    let mut world = railway(keys);
    let ([ann, ben], [cal, dan]) = (world.radios(["ann", "ben"], "line"), world.radios(["cal", "dan"], "yard"));
    let desk = world.radio("desk", &[]);
    (world, [ann, ben, cal, dan, desk])
}

#[test]
fn a_patch_joins_two_groups_over_a_restart_until_it_is_torn_down() {
    let (mut world, [ann, ben, cal, _, desk]) = scene("");
    let idle = world.radio("wes", &[]);
    assert_eq!(reach(&mut world, ann, "line", &[ben, cal]), [0]);
    patch(&mut world, desk, Regroup::default());
    assert_eq!(reach(&mut world, ann, "line", &[ben, cal, desk, idle]), [0, 1, 2]);
    assert_eq!(reach(&mut world, cal, "yard", &[ann]), [0]);

    world.run(secs(3600));
    world.restart_server_from_storage();
    assert_eq!(reach(&mut world, cal, "yard", &[ann, desk]), [0, 1]);
    world.tell(
        desk,
        Command::Regroup(Box::new(Regroup { id: Some("both".into()), is_removal: true, ..Regroup::default() })),
    );
    world.run(ms(50));
    assert_eq!(reach(&mut world, ann, "line", &[ben, cal, desk]), [0]);
    assert_eq!([ann, cal].map(|radio| regrouped(&world, radio)), [["both", "-both"]; 2]);
    world.restart_server_from_storage();
    assert!(world.regroups().is_empty());
}

#[test]
fn a_one_way_patch_carries_only_its_creator_and_takes_a_broadcast_group() {
    let (mut world, [ann, ben, cal, _, desk]) =
        scene(&group("all", "desk ann", "organization = 'rail'\nbroadcast = 'users'"));
    patch(&mut world, desk, Regroup { one_way: true, ..Regroup::default() });
    assert_eq!(reach(&mut world, desk, "both", &[ann, cal]), [0, 1]);
    assert!(reach(&mut world, ann, "both", &[cal]).is_empty());
    assert_eq!(reach(&mut world, ann, "line", &[ben, cal]), [0]);

    world.order("desk", json!({ "action": "ungroup", "group": "both" })).unwrap();
    let id = world.order("desk", json!({ "action": "regroup", "groups": ["all", "yard"] })).unwrap();
    assert_eq!(reach(&mut world, desk, &id, &[ann, ben, cal]), [0, 2]);
}

#[test]
fn a_patch_has_emergencies_late_entry_and_the_encryption_of_its_groups() {
    let (mut world, [ann, _, cal, _, desk]) = scene("encrypted = true");
    let plain = world.power_on("wes", &["yard"], None, |profile| profile.security = Security::OFF);
    patch(&mut world, desk, Regroup::default());
    world.tell(ann, Command::Press("line".into(), Urgency::Emergency));
    let late = world.radio("owl", &["line"]);
    assert_eq!(reach_now(&mut world, ann, &[cal, late, plain]), [0, 1]);
    assert_eq!(world.calls(cal).last().unwrap().urgency, Urgency::Emergency);

    let ungroup = json!({ "action": "ungroup", "group": "both" });
    assert_eq!(code(world.order("desk", ungroup.clone())), "403 169");
    world.tell(ann, Command::CancelUrgency("line".into()));
    assert!(matches!(
        world.select(cal, |it| if let Event::Urgency { urgency, .. } = it { Some(*urgency) } else { None })[..],
        [.., Urgency::Normal]
    ));
    world.order("desk", ungroup).unwrap();
}

#[test]
fn a_patch_is_refused_without_the_right_inside_another_or_above_its_priority() {
    let (mut world, [ann, _, _, _, desk]) = scene(&group("spare", "desk", "organization = 'rail'"));
    patch(&mut world, ann, Regroup::default());
    patch(&mut world, desk, Regroup { priority: Some(21), ..Regroup::default() });
    assert_eq!(
        (codes(&world, ann), world.refusals(desk)),
        (vec!["403 160".into()], vec!["403 the priority can be 20 at most".into()])
    );
    assert_eq!(code(world.order("fire-desk", json!({ "action": "regroup", "groups": ["line", "yard"] }))), "403 160");

    patch(&mut world, desk, Regroup { priority: Some(20), ..Regroup::default() });
    assert_eq!(world.regroups()[0].priority, 20);
    let mut order = |order| world.order("desk", order);
    assert_eq!(code(order(json!({ "action": "regroup", "groups": ["line", "spare"] }))), "403 148");
    assert_eq!(
        order(json!({ "action": "regroup", "groups": ["both", "spare"] })),
        Err("403 both is a patch, and cannot be inside another".into())
    );
    assert_eq!(code(order(json!({ "action": "regroup", "id": "line", "users": ["ann"] }))), "403 165");
    assert_eq!(code(world.order("ann", json!({ "action": "ungroup", "group": "both" }))), "403 161");
}

#[test]
fn a_standard_radio_is_told_of_a_patch_and_gets_148_for_the_patched_group() {
    let (mut world, [_, _, cal, _, desk]) = scene("");
    let mut owl = Peer::signed_in(&mut world, "owl", "127.0.2.1:5070", &["line"]);
    patch(&mut world, desk, Regroup::default());
    let told = Regroup::parse(owl.take_request(&mut world, "MESSAGE").unwrap().part(Regroup::TYPE).unwrap()).unwrap();
    assert_eq!((told.id.as_deref(), told.groups.len()), (Some("sip:both@example.org"), 2));
    assert_eq!(verdict(&owl.invite(&mut world, "prearranged", "line", "")), (403, Some(148)));
    assert_eq!(owl.invite(&mut world, "prearranged", "both", "").status, 200);
    assert_eq!(world.current_calls(cal), ["both"]);
}

#[test]
fn users_are_regrouped_by_name_or_by_area_and_role_and_are_affiliated_and_told() {
    let mut world = railway("");
    let [desk, radios @ ..] =
        place(&mut world, [("desk", 0.0), ("ann", 20.0), ("ben", 40.0), ("wes", 20.0), ("cal", 21.0)], &[]);
    let [ann, ben, wes, _] = radios;
    let regroup = |id: &str| Regroup { id: Some(id.into()), ..Regroup::default() };
    world.tell(
        desk,
        Command::Regroup(Box::new(Regroup { users: vec!["ben".into(), "wes".into()], ..regroup("named") })),
    );
    let by_area =
        Regroup { area: Some("north".into()), roles: vec!["driver".into()], follows: true, ..regroup("drivers") };
    world.tell(desk, Command::Regroup(Box::new(by_area)));
    assert_eq!((world.groups(wes), regrouped(&world, ann)), (vec!["named".into()], vec!["drivers".into()]));
    assert_eq!(reach(&mut world, wes, "named", &radios), [1]);
    assert_eq!(reach(&mut world, desk, "drivers", &radios), [0, 3]);

    world.run(secs(60));
    world.restart_server_from_storage();
    drive(&mut world, ben, 24.0);
    assert_eq!(reach(&mut world, ann, "drivers", &[ben, wes, desk]), [0, 2]);
}

#[test]
fn a_regroup_of_users_takes_the_rules_of_a_configured_group_and_not_its_members() {
    let mut world = railway("hang_time = '2s'");
    let [ann, wes, ben] = ["ann", "wes", "ben"].map(|user| world.radio(user, &[]));
    let order = json!({ "action": "regroup", "id": "crew", "users": ["ann", "wes"], "settings": "line" });
    world.order("desk", order).unwrap();
    world.run(secs(1));
    assert_eq!(reach(&mut world, ann, "crew", &[wes, ben]), [0]);
    assert!(world.is_in_call(wes));
    world.run(secs(3));
    assert!(!world.is_in_call(wes));
}

#[test]
fn a_regroup_of_users_stays_within_the_organization_and_needs_the_right() {
    let mut world = railway("");
    for (by, order, refusal) in [
        ("ann", json!({ "users": ["ben"] }), "403 160"),
        ("desk", json!({ "users": ["ben", "alice"] }), "403 160"),
        ("desk", json!({ "users": ["nobody"] }), "403 160"),
        ("desk", json!({ "roles": ["pilot"] }), "404 the"),
        ("desk", json!({}), "400 nam"),
    ] {
        let mut order = order;
        order["action"] = "regroup".into();
        assert_eq!(code(world.order(by, order)), refusal);
    }
    assert!(world.regroups().is_empty() && world.audit().is_empty());
}

#[test]
fn an_alert_crosses_a_two_way_patch_and_is_cancelled_by_the_name_of_its_group() {
    let alerts = |world: &World, radio| {
        world.select(radio, |event| match event {
            Event::Alert { .. } => Some(true),
            Event::AlertCancelled { .. } => Some(false),
            _ => None,
        })
    };
    for (one_way, is_own) in [(false, true), (false, false), (true, true)] {
        let (mut world, [ann, ben, cal, _, desk]) = scene("");
        patch(&mut world, desk, Regroup { one_way, ..Regroup::default() });
        world.tell(ann, Command::Alert("line".into(), None));
        assert_eq!(world.tile("cal", "both").unwrap().distresses.len(), usize::from(!one_way));
        let (canceller, whose) = if is_own { (ann, None) } else { (desk, Some("ann".into())) };
        world.tell(canceller, Command::CancelAlert("line".into(), whose));
        assert_eq!(alerts(&world, ben), [true, false]);
        assert_eq!(alerts(&world, cal), if one_way { vec![] } else { vec![true, false] });
        world.order("desk", json!({ "action": "ungroup", "group": "both" })).unwrap();
    }
}
