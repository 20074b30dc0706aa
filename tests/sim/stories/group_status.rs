//! What users can see of groups.

use radio::{Command, Event};
use sip::body::{Conference, Verb};

use super::kit::*;
use super::verdict;
use crate::harness::*;

const NO_SUCH_GROUP: &str = "404 113 group document does not exist";

fn world_with(entries: &[String]) -> World {
    World::new(&fleet(&[&[user("chief", "chief", "")], entries].concat()))
}

#[test]
fn a_user_lists_their_groups_and_selects_one_or_none() {
    let mut world = World::new("");
    let [dave, alice] = world.radios(["dave", "alice"], "ops");
    world.press(dave, "ops");
    set(&mut world, dave, Verb::Select, "chat", "");
    set(&mut world, dave, Verb::Select, "ops", "");
    assert_eq!(
        ask(&mut world, dave, Verb::Groups, "", "").unwrap(),
        [
            "id=chat member=true affiliated=false selected=false active=false",
            "id=ops alias=Einsatz Süd member=true affiliated=true selected=true active=true"
        ]
    );
    // An alert that names no group goes to the selected one.
    set(&mut world, alice, Verb::Select, "ops", "");
    world.tell(alice, Command::Alert("".into(), None));
    assert!(world.log(dave).iter().any(|(_, event)| matches!(event, Event::Alert { .. })));
    set(&mut world, dave, Verb::Select, "", "");
    assert!(!ask(&mut world, dave, Verb::Groups, "", "").unwrap().concat().contains("selected=true"));
}

#[test]
fn only_a_group_of_ones_own_can_be_selected() {
    let mut world = World::new("");
    let dave = world.radio("dave", &[]);
    set(&mut world, dave, Verb::Select, "chat", "");
    assert!(ask(&mut world, dave, Verb::Select, "second", "").unwrap_err().starts_with("403 116"));
    assert_eq!(ask(&mut world, dave, Verb::Select, "nowhere", ""), Err(NO_SUCH_GROUP.into()));
    assert!(ask(&mut world, dave, Verb::Groups, "", "").unwrap()[0].contains("selected=true"));
}

#[test]
fn a_permitted_outsider_sees_active_groups_and_who_is_affiliated_and_receiving() {
    let mut world = world_with(&[]);
    let [alice, bob, _, chief] = world.radios(["alice", "bob", "frank", "chief"], "ops");
    world.press(alice, "ops");
    world.tell(bob, Command::Leave("ops".into()));
    let groups = ask(&mut world, chief, Verb::Groups, "", "").unwrap();
    assert!(groups[1].starts_with("id=ops") && groups[1].ends_with("active=true affiliated_users=3 receiving_users=2"));
    assert!(groups[2].ends_with("active=false affiliated_users=0 receiving_users=0"));
    let members = ask(&mut world, chief, Verb::Members, "ops", "").unwrap();
    assert_eq!(
        [&members[0], &members[1], &members[2], &members[5]],
        [
            "id=alice alias=Zugführer \"Köln\" affiliated=true receiving=true",
            "id=bob affiliated=true receiving=false",
            "id=carol affiliated=false receiving=false",
            "id=anonymous@anonymous.invalid affiliated=true receiving=true"
        ]
    );
}

#[test]
fn a_long_list_comes_in_pages() {
    let names = Vec::from_iter((0..100).map(|number| format!("u{number:02}")));
    let users = names.iter().map(|name| user(name, "trainee", "")).collect();
    let mut world = world_with(&[users, group("all", &names.join(" "), "")]);
    let chief = world.radio("chief", &[]);
    let members = ask(&mut world, chief, Verb::Members, "all", "").unwrap();
    assert_eq!(Vec::from_iter(members.iter().map(|row| &row[3..6])), names);
}

#[test]
fn a_conference_subscription_follows_a_call_to_its_end() {
    let mut world = world_with(&[]);
    let mut alice = Peer::signed_in(&mut world, "alice", "127.0.2.1:5070", &["ops"]);
    let mut chief = Peer::signed_in(&mut world, "chief", "127.0.2.2:5070", &[]);
    let start = format!("SUBSCRIBE {}", alice.call(&mut world, "").target);
    assert_eq!(verdict(&alice.request(&mut world, &start, "Event: conference", "")), (403, Some(138)));
    assert_eq!(chief.request(&mut world, &start, "Event: conference", "").status, 200);
    world.radio("bob", &["ops"]);
    world.run(secs(11));
    let states = Vec::from_iter(std::iter::from_fn(|| chief.take_request(&mut world, "NOTIFY")).map(|notify| {
        let document = String::from_utf8_lossy(notify.part(Conference::TYPE).unwrap());
        (document.matches("<user ").count(), notify.headers.bare("Subscription-State").unwrap().to_owned())
    }));
    assert_eq!(states, [(1, "active".into()), (2, "active".into()), (0, "terminated".into())]);
}

#[test]
fn members_lists_need_the_right_which_stops_at_ones_organization() {
    let entries = [user("warden", "chief", "organization = 'fire'"), group("own", "alice", "organization = 'fire'")];
    let mut world = world_with(&entries);
    let [dave, warden] = ["dave", "warden"].map(|user| world.radio(user, &[]));
    for radio in [dave, warden] {
        assert_eq!(ask(&mut world, radio, Verb::Members, "ops", ""), Err(FORBIDDEN.into()));
    }
    let groups = ask(&mut world, warden, Verb::Groups, "", "").unwrap();
    assert!(groups.len() == 1 && groups[0].starts_with("id=own member=false"));
}

#[test]
fn a_hidden_group_works_for_its_members_and_does_not_exist_for_others() {
    let mut world = world_with(&[group("covert", "alice bob", "hidden = true")]);
    let [alice, bob, chief] = world.radios(["alice", "bob", "chief"], "covert");
    world.press(alice, "covert");
    let lists = [bob, chief].map(|radio| ask(&mut world, radio, Verb::Groups, "", "").unwrap().concat());
    assert!(world.is_in_call(bob) && lists[0].contains("covert") && !lists[1].contains("covert"));
    for name in ["covert", "nowhere"] {
        world.press(chief, name);
        world.tell(chief, Command::Alert(name.into(), None));
        assert_eq!(ask(&mut world, chief, Verb::Members, name, ""), Err(NO_SUCH_GROUP.into()));
        assert_eq!(ask(&mut world, chief, Verb::Priority, "", name), Err(NO_SUCH_GROUP.into()));
        assert_eq!(ask(&mut world, chief, Verb::Incident, name, "1"), Err(FORBIDDEN.into()));
    }
    assert_eq!(world.refusals(chief), [NO_SUCH_GROUP; 4]);
}

#[test]
fn a_full_call_takes_one_more_when_one_leaves_and_everybody_in_an_emergency() {
    let mut world = World::new("max_participants = 2");
    let [alice, dave, carol, bob] = world.radios(["alice", "dave", "carol", "bob"], "ops");
    world.press(alice, "ops");
    world.tell(bob, Command::Join("ops".into()));
    assert_eq!((codes(&world, bob), told(&world, carol)), (vec!["486 122".into()], vec!["ops left-out".into()]));
    world.tell(dave, Command::Leave("ops".into()));
    assert!(world.is_in_call(carol) && !world.is_in_call(bob));
    world.tell(bob, Command::Press("ops".into(), floor::Urgency::Emergency));
    assert_eq!((world.has_floor(bob), world.gauges().legs), (true, 4));
}

#[test]
fn a_group_holds_no_more_than_its_limit_of_members() {
    let parse = |keys| {
        let users = ["ann", "ben"].map(|id| user(id, "chief", "")).concat();
        talkburst::config::parse_fleet(&fleet(&[users, group("team", "ann ben", keys)]))
    };
    assert!(parse("max_members = 2").is_ok());
    assert!(parse("max_members = 1").unwrap_err().to_string().contains("2 members are more than `max_members` (1)"));
}
