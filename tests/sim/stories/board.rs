//! What the console is shown of a group, and its talk key for several groups.

use floor::Urgency;
use radio::Command;
use service::Person;

use super::kit::*;
use crate::harness::*;

fn world() -> World {
    World::new(&fleet(&[
        "[[role]]\nid = 'desk'\nallow = ['see-groups', 'acknowledge-emergency']\n".into(),
        user("desk", "desk", ""),
        user("ann", "responder", ""),
        user("ben", "responder", ""),
        user("cal", "responder", "floor_priority = 90"),
        user("owl", "responder", "hide_identity = true"),
        group("team", "desk ann ben cal owl", "queue_depth = 3"),
        group("other", "desk ben cal", "queue_depth = 0"),
    ]))
}

fn names<'a>(people: impl IntoIterator<Item = &'a Person>) -> String {
    Vec::from_iter(people.into_iter().map(|person| person.name.as_str())).join(" ")
}

#[test]
fn a_tile_follows_the_talker_and_the_queue_and_names_only_whom_it_may() {
    let mut world = world();
    let [ann, ben, cal, owl] = world.radios(["ann", "ben", "cal", "owl"], "team");
    let floor = |world: &World| {
        let tile = world.tile("desk", "team").unwrap();
        format!("{} < {}", names(tile.talkers.iter().map(|talker| &talker.who)), names(&tile.queue))
    };
    [ann, ben, owl, cal].into_iter().for_each(|radio| world.press(radio, "team"));
    assert_eq!(floor(&world), "ann < cal ben Unidentified");
    let plain = world.tile("ben", "team").unwrap();
    assert_eq!((plain.waiting, plain.queue.len(), plain.affiliated), (3, 0, None));
    assert_eq!(plain.talkers[0].until - plain.talkers[0].since, 30_000);
    world.release(ben);
    assert_eq!(floor(&world), "ann < cal Unidentified");
    world.release(ann);
    assert_eq!(floor(&world), "cal < Unidentified");
    world.tell(owl, Command::Leave("team".into()));
    assert_eq!(floor(&world), "cal < ");
    assert_eq!(world.tile("ann", "other"), None);
}

#[test]
fn each_call_for_help_is_acknowledged_by_itself_and_that_is_stored() {
    let mut world = world();
    let [ann, owl] = world.radios(["ann", "owl"], "team");
    let open = |world: &World| {
        let distresses = world.tile("desk", "team").unwrap().distresses;
        names(distresses.iter().filter(|it| it.acknowledged_by.is_none()).map(|it| &it.who))
    };
    world.tell(ann, Command::Press("team".into(), Urgency::Emergency));
    let since = world.tile("desk", "team").unwrap().distresses[0].since;
    assert!(!world.acknowledge("ben", "team", since));
    world.tell(owl, Command::Press("team".into(), Urgency::Emergency));
    assert_eq!(open(&world), "ann Unidentified");
    assert!(world.acknowledge("desk", "team", since));
    world.tell(owl, Command::Alert("team".into(), None));
    assert_eq!(open(&world), "owl");

    let since = world.tile("desk", "team").unwrap().distresses[1].since;
    world.acknowledge("desk", "team", since);
    world.tell(ann, Command::CancelUrgency("team".into()));
    world.tell(ann, Command::Alert("team".into(), None));
    let since = world.tile("desk", "team").unwrap().distresses[0].since;
    world.acknowledge("desk", "team", since);
    world.release(ann);
    world.release(owl);
    world.press(ann, "team");
    assert!(world.tile("desk", "team").unwrap().distresses[0].call.is_some());
    assert_eq!(open(&world), "", "speaking after an alert is no new call for help");
    world.tell(owl, Command::Alert("team".into(), None));

    let before = world.tile("desk", "team").unwrap().distresses;
    world.restart_server_from_storage();
    assert_eq!(world.tile("desk", "team").unwrap().distresses, before);
}

#[test]
fn one_key_talks_to_several_groups_and_goes_on_where_it_is_not_refused() {
    let mut world = world();
    let desk = world.radio("desk", &["team", "other"]);
    let (ann, [ben, cal]) = (world.radio("ann", &["team"]), world.radios(["ben", "cal"], "other"));
    let talk = |world: &mut World| {
        ["team", "other"].into_iter().for_each(|group| world.tell(desk, Command::PressAlso(group.into())));
        world.talk(desk, 5);
        world.release(desk);
        world.run(ms(500));
        [ann, ben].map(|radio| world.heard(radio, desk).len())
    };
    assert_eq!(talk(&mut world), [5, 5]);
    world.press(cal, "other");
    assert_eq!(talk(&mut world), [10, 5]);
    assert!(world.tile("desk", "team").unwrap().talkers.is_empty());
}
