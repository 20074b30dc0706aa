//! Two systems with different domains, which share groups and users (TS 22.179 §6.18.1.2).

use floor::Urgency;
use floor::participant::Notice;
use radio::{Command, Event};
use serde_json::json;
use service::{Listed, Partner};
use sip::body::Location;
use sip::mcptt::Commencement;

use super::kit::*;
use crate::harness::*;

/// After the usual fleet. "joint" is ours and "north-ops" is theirs.
const OURS: &str = "
[[role]]
id = 'organizer'
allow = ['regroup']
[[user]]
id = 'olga'
password = 'secret'
role = 'organizer'
[[user]]
id = 'n-nina'
partner_id = 'sip:nina@north.example'
alias = 'Nina North'
role = 'responder'
[[user]]
id = 'n-noah'
partner_id = 'sip:noah@north.example'
role = 'dispatcher'
[[group]]
id = 'joint'
members = ['alice', 'bob', 'carol', 'dave', 'olga', 'n-nina', 'n-noah']
[[group]]
id = 'secret'
members = ['alice', 'olga', 'n-nina']
[[group]]
id = 'north-ops'
partner_id = 'sip:ops@north.example'
members = ['alice', 'bob', 'n-nina']
";

const THEIRS: &str = "
role = [{ id = 'crew', floor_priority = 50, allow = ['emergency-call', 'emergency-alert', 'private-call'] },
  { id = 'plain' }]
user = [{ id = 'nina', password = 'secret', role = 'crew' }, { id = 'noah', password = 'secret', role = 'crew' },
  { id = 'nils', password = 'secret', role = 'crew' }, { id = 'nora', password = 'secret', role = 'plain' },
  { id = 's-alice', partner_id = 'sip:alice@example.org', role = 'crew' }]
group = [{ id = 'ops', members = ['nina', 'noah', 's-alice'] },
  { id = 'south', partner_id = 'sip:joint@example.org', members = ['nina', 'noah', 'nils'] },
  { id = 'south-secret', partner_id = 'sip:secret@example.org', members = ['nina'] }]
";

fn listed(ids: &[&str]) -> Listed {
    Listed(ids.iter().map(|&id| id.into()).collect())
}

fn agree(ours: &mut Partner, theirs: &mut Partner) {
    (ours.groups, ours.users, ours.visitors) = (listed(&["joint"]), listed(&["alice"]), true);
    (theirs.groups, theirs.users, theirs.roaming) = (listed(&["ops"]), listed(&["nina", "nora"]), true);
}

fn world() -> World {
    World::with_partner([OURS, THEIRS], agree)
}

/// Returns once all have heard it.
fn say(world: &mut World, talker: Handset, group: &str, frames: u32) {
    world.press(talker, group);
    assert!(world.has_floor(talker), "{:?}", world.log(talker));
    world.talk(talker, frames);
    world.release(talker);
}

fn talkers(world: &World, listener: Handset) -> Vec<String> {
    let mut names = Vec::from_iter(world.notices(listener).into_iter().filter_map(|notice| match notice {
        Notice::Taken(talker) => Some(talker.id?.to_string()),
        _ => None,
    }));
    names.dedup();
    names
}

fn urgencies(world: &World, radio: Handset) -> Vec<Urgency> {
    world.select(radio, |event| if let Event::Urgency { urgency, .. } = event { Some(*urgency) } else { None })
}

#[test]
fn two_systems_share_a_group_and_each_hears_every_frame_and_the_talkers_own_id() {
    let mut world = world();
    let (alice, nina, noah) = (
        world.radio("alice", &["joint"]),
        world.north_radio("nina", &["south"]),
        world.north_radio("noah", &["south"]),
    );
    assert_eq!(world.groups(nina), ["south"]);
    say(&mut world, nina, "south", 20);
    say(&mut world, alice, "joint", 20);
    for (listener, talker) in [(alice, nina), (noah, nina), (nina, alice), (noah, alice)] {
        assert_eq!(world.heard(listener, talker), Vec::from_iter(0..20));
    }
    assert_eq!(talkers(&world, noah), ["sip:nina@north.example", "sip:alice@example.org"]);
    assert_eq!(talkers(&world, alice), ["sip:nina@north.example"]);
    assert_eq!(world.current_calls(noah), ["south"]);

    world.tell(noah, Command::Deaffiliate("south".into()));
    assert!(!world.is_in_call(noah));
    [alice, nina, noah].into_iter().for_each(|radio| world.tell(radio, Command::SignOut));
    world.run(secs(15));
    (0..2).for_each(|server| world.connect_partner(server, false));
    world.assert_server_is_empty();
    assert_eq!(world.north_gauges(), Default::default());
}

#[test]
fn a_partners_user_overrides_only_within_the_cap_and_an_emergency_crosses_both_ways() {
    let mut world = world();
    let [alice, carol, dave] = world.radios(["alice", "carol", "dave"], "joint");
    let [nina, noah] = ["nina", "noah"].map(|user| world.north_radio(user, &["south"]));
    world.press(alice, "joint");
    world.press(noah, "south");
    world.run(ms(100));
    assert!(world.has_floor(noah) && !world.has_floor(alice));
    // His role has 200 and hers 150, but his system is capped at 100.
    world.press(carol, "joint");
    world.run(ms(100));
    assert!(world.has_floor(carol) && !world.has_floor(noah));
    [alice, noah].into_iter().for_each(|radio| world.release(radio));

    world.tell(nina, Command::Press("south".into(), Urgency::Emergency));
    world.run(ms(200));
    assert!(world.has_floor(nina) && !world.has_floor(carol));
    world.talk(nina, 5);
    world.release(nina);
    assert_eq!(world.heard(carol, nina), Vec::from_iter(0..5));
    world.tell(dave, Command::CancelUrgency("joint".into()));
    world.run(ms(200));
    for radio in [alice, noah, nina] {
        assert_eq!(urgencies(&world, radio), [Urgency::Emergency, Urgency::Normal]);
    }
}

#[test]
fn an_alert_reaches_the_partners_members_with_its_location_and_is_acknowledged() {
    let mut world = world();
    let alice = world.radio("alice", &["joint"]);
    let [nina, noah] = ["nina", "noah"].map(|user| world.north_radio(user, &["south"]));
    let place = Location::from_octets([1, 2, 3, 4, 5, 6]);
    world.tell(nina, Command::Alert("south".into(), Some(place)));
    for (radio, name) in [(alice, "joint"), (noah, "south")] {
        let alerts = world.select(radio, |event| match event {
            Event::Alert { group, user, location, .. } => {
                Some((group.to_string(), user.id.clone()?.to_string(), *location))
            }
            _ => None,
        });
        assert_eq!(alerts, [(name.into(), "sip:nina@north.example".into(), Some(place))]);
    }
    world.tell(nina, Command::CancelAlert("south".into(), None));
    let receipts =
        world.select(nina, |it| if let Event::AlertAcknowledged { active, .. } = it { Some(*active) } else { None });
    assert_eq!(receipts, [true, false]);
    assert!(world.log(alice).iter().any(|(_, event)| matches!(event, Event::AlertCancelled { .. })));
}

#[test]
fn private_calls_cross_in_both_directions_between_listed_users_only() {
    let mut world = world();
    let ([alice, bob], nina) = (world.radios(["alice", "bob"], "joint"), world.north_radio("nina", &[]));
    say(&mut world, alice, "@n-nina", 10);
    assert_eq!(world.current_calls(nina), ["@sip:alice@example.org"]);
    assert_eq!(world.heard(nina, alice), Vec::from_iter(0..10));
    world.tell(nina, Command::Leave("@sip:alice@example.org".into()));
    assert!(!world.is_in_call(alice));

    call(&mut world, nina, &["s-alice"], Commencement::Manual);
    assert!(rings(&world, alice) && rings(&world, nina));
    world.tell(alice, Command::Answer("@sip:nina@north.example".into()));
    say(&mut world, alice, "@sip:nina@north.example", 10);
    assert_eq!(world.heard(nina, alice), Vec::from_iter(0..20));

    world.press(bob, "@n-nina");
    assert_eq!(codes(&world, bob), ["403 144"]);
    // We list Noah, but his own system does not share him.
    world.north_radio("noah", &[]);
    world.press(alice, "@n-noah");
    assert_eq!(world.refusals(alice).len(), 1);
}

#[test]
fn a_partners_private_call_needs_our_leave_for_its_caller_and_a_callee_who_takes_calls() {
    for (role, takes_calls) in [("responder", true), ("trainee", true), ("responder", false)] {
        let ours = OURS.replace("role = 'responder'", &format!("role = '{role}'"));
        let mut world = World::with_partner([&ours, THEIRS], agree);
        world.change_fleet(|fleet| fleet.users.get_mut("alice").unwrap().takes_private_calls = takes_calls);
        let (alice, nina) = (world.radio("alice", &[]), world.north_radio("nina", &[]));
        call(&mut world, nina, &["s-alice"], Commencement::Manual);
        let is_allowed = role == "responder" && takes_calls;
        assert_eq!((rings(&world, alice), world.refusals(nina).is_empty()), (is_allowed, is_allowed));
    }
}

#[test]
fn our_user_has_no_right_in_a_partners_group_that_only_the_partner_grants() {
    let ours = OURS.replace("id = 'north-ops'", "id = 'north-ops'\nroles = { alice = 'trainee' }");
    let theirs = THEIRS.replace("'private-call']", "'private-call', 'broadcast']");
    let mut world = World::with_partner([&ours, &theirs], agree);
    let (alice, noah) = (world.radio("alice", &["north-ops"]), world.north_radio("noah", &["ops"]));
    world.take_log(noah);
    world.tell(alice, Command::Broadcast("north-ops".into()));
    world.tell(alice, Command::Alert("north-ops".into(), None));
    world.run(secs(1));
    assert!(world.log(noah).is_empty(), "{:?}", world.log(noah));
    say(&mut world, alice, "north-ops", 5);
    assert_eq!(world.heard(noah, alice), Vec::from_iter(0..5));
}

#[test]
fn a_partner_reaches_no_group_that_is_not_shared_and_no_user_that_is_not_listed() {
    let mut world = world();
    let alice = world.radio("alice", &["secret", "joint"]);
    let (nina, nils) = (world.north_radio("nina", &["south-secret"]), world.north_radio("nils", &["south"]));
    assert!(world.groups(nina).is_empty() && world.groups(nils).is_empty());
    world.tell(nina, Command::Press("south-secret".into(), Urgency::Emergency));
    world.tell(nils, Command::Press("south".into(), Urgency::Emergency));
    assert_eq!((codes(&world, nina), codes(&world, nils)), (vec!["404 113".into()], vec!["403 100".into()]));
    assert!(!world.is_in_call(alice));
}

#[test]
fn a_partner_that_falls_silent_loses_only_its_own_legs_and_they_return() {
    let mut world = world();
    let [alice, bob] = world.radios(["alice", "bob"], "joint");
    let (nina, noah) = (world.north_radio("nina", &["south"]), world.north_radio("noah", &["ops"]));
    world.tell(alice, Command::Affiliate("north-ops".into()));
    world.press(alice, "joint");
    world.network.cut_off.insert(PARTNER_IP);
    world.talk(alice, 400);
    assert_eq!(world.heard(bob, alice), Vec::from_iter(0..400));
    assert_eq!(world.gauges().legs, 2);
    world.tell(bob, Command::Press("north-ops".into(), Urgency::Normal));
    assert_eq!(world.refusals(bob), ["503 the partner north.example cannot be reached"]);

    world.network.cut_off.clear();
    world.talk(alice, 400);
    world.release(alice);
    assert_eq!(world.heard(nina, alice).last(), Some(&799));
    say(&mut world, noah, "ops", 5);
    assert_eq!(world.heard(alice, noah), Vec::from_iter(0..5));
}

#[test]
fn either_side_ends_an_affiliation_by_changing_its_fleet() {
    let mut world = world();
    let (alice, noah) = (world.radio("alice", &["north-ops"]), world.north_radio("noah", &["ops", "south"]));
    say(&mut world, noah, "ops", 5);
    assert_eq!(world.current_calls(alice), ["north-ops"]);
    world.change_north_fleet([THEIRS, &THEIRS.replace("'noah', 's-alice'", "'noah'")]);
    world.run(secs(3));
    assert!(!world.is_in_call(alice) && world.groups(alice).is_empty());

    let bob = world.radio("bob", &["joint"]);
    say(&mut world, bob, "joint", 5);
    assert!(world.current_calls(noah).contains(&"south"));
    world.change_north_fleet([THEIRS, &THEIRS.replace("'noah', 'nils'", "'nils'")]);
    world.run(secs(2));
    assert!(!world.current_calls(noah).contains(&"south"));
    assert_eq!(world.gauges().affiliations, 1);
}

#[test]
fn a_patch_of_ours_takes_in_the_partners_members_and_its_groups_cannot_be_patched() {
    let mut world = world();
    let (alice, nina) = (world.radio("alice", &["secret"]), world.north_radio("nina", &["south"]));
    let patch = |groups: [&str; 2]| json!({ "action": "regroup", "groups": groups });
    assert!(world.order("olga", patch(["joint", "north-ops"])).unwrap_err().contains("a partner's group"));
    world.order("olga", patch(["joint", "secret"])).unwrap();
    say(&mut world, alice, "secret", 10);
    assert_eq!(world.heard(nina, alice), Vec::from_iter(0..10));
    let name = world.current_calls(nina)[0].to_owned();
    say(&mut world, nina, &name, 10);
    assert_eq!(world.heard(alice, nina), Vec::from_iter(0..10));
}

#[test]
fn a_visitor_is_authenticated_at_home_and_uses_the_groups_of_both_systems() {
    let mut world = world();
    let (alice, noah) = (world.radio("alice", &["joint"]), world.north_radio("noah", &["ops"]));
    let nina = world.visiting_radio("nina", &["ops", "sip:joint@example.org"], "secret");
    assert_eq!(world.groups(nina), ["ops", "sip:joint@example.org"]);
    say(&mut world, nina, "ops", 10);
    say(&mut world, nina, "sip:joint@example.org", 10);
    assert_eq!((world.heard(noah, nina), world.heard(alice, nina)), (Vec::from_iter(0..10), Vec::from_iter(10..20)));
    say(&mut world, noah, "@nina", 10);
    assert_eq!(world.heard(nina, noah), Vec::from_iter(0..10));

    let suspended = THEIRS.replace("id = 'nina',", "id = 'nina', state = 'disabled',");
    world.change_north_fleet([THEIRS, &suspended]);
    world.run(ms(100));
    assert!(!world.is_in_call(nina));
    assert_eq!(world.gauges().radios, 1);
}

#[test]
fn a_visit_needs_the_password_and_the_leave_of_both_systems() {
    let mut world = world();
    // Ours lists Noah but not Nora, and theirs lets Nora roam but not Noah.
    for (user, password) in [("nina", "wrong"), ("noah", "secret"), ("nora", "secret")] {
        let radio = world.visiting_radio(user, &[], password);
        assert_eq!(codes(&world, radio), ["403 101"], "{user}");
    }
    let mut closed = World::with_partner([OURS, THEIRS], |ours, theirs| {
        agree(ours, theirs);
        ours.visitors = false;
    });
    let nina = closed.visiting_radio("nina", &[], "secret");
    assert_eq!(codes(&closed, nina), ["403 101"]);
    assert_eq!((world.gauges().radios, closed.gauges().radios, closed.north_gauges().radios), (0, 0, 0));
}

#[test]
fn more_legs_than_port_sets_stay_apart_between_two_servers() {
    let names = Vec::from_iter((0..15).map(|number| format!("u{number}")));
    let entries = |keys: &dyn Fn(&str) -> String| {
        String::from_iter(names.iter().map(|it| format!("[[user]]\nid = '{it}'\n{}\n", keys(it))))
    };
    let ours = entries(&|name| format!("partner_id = 'sip:{name}@north.example'"))
        + &group("joint", &format!("alice {}", names.join(" ")), "");
    let theirs = entries(&|_| "password = 'secret'".into())
        + &group("south", &names.join(" "), "partner_id = 'sip:joint@example.org'");
    let mut world = World::with_partner([&ours, &theirs], agree);
    let alice = world.radio("alice", &["joint"]);
    let radios = Vec::from_iter(names.iter().map(|name| world.north_radio(name, &["south"])));
    say(&mut world, alice, "joint", 10);
    for &radio in &radios {
        assert_eq!(world.heard(radio, alice), Vec::from_iter(0..10));
        say(&mut world, radio, "south", 3);
        assert_eq!(world.heard(alice, radio), [0, 1, 2]);
    }
}

#[test]
fn end_to_end_speech_crosses_unopened() {
    let mut world =
        World::with_partner([&OURS.replace("id = 'joint'", "id = 'joint'\nend_to_end = true"), THEIRS], agree);
    let (alice, nina) = (world.radio("alice", &["joint"]), world.north_radio("nina", &["south"]));
    let key = super::sign_on::KMS.group_key("joint", keys::Purpose::Group.key_id(1));
    for (radio, name) in [(alice, "joint"), (nina, "south")] {
        let group_keys = [(name.into(), vec![key.clone()])].into();
        world.tell(radio, Command::Provision(Box::new(radio::Credentials { group_keys, ..Default::default() })));
    }
    say(&mut world, nina, "south", 10);
    say(&mut world, alice, "joint", 10);
    assert_eq!((world.heard(alice, nina), world.heard(nina, alice)), (Vec::from_iter(0..10), Vec::from_iter(0..10)));
    assert!(world.calls(alice)[0].end_to_end && world.calls(nina)[0].end_to_end);
}

#[test]
fn a_group_that_only_the_borrower_has_as_end_to_end_is_not_carried_in_the_clear() {
    let mut world =
        World::with_partner([OURS, &THEIRS.replace("id = 'south',", "id = 'south', end_to_end = true,")], agree);
    let (alice, nina) = (world.radio("alice", &["joint"]), world.north_radio("nina", &["south"]));
    world.press(nina, "south");
    assert_eq!(world.refusals(nina), ["488 the call needs end-to-end encryption"]);
    world.press(alice, "joint");
    world.talk(alice, 5);
    assert!(world.audio(nina).is_empty());
}

#[test]
fn a_radio_behind_a_nat_needs_only_its_own_server() {
    let mut world = world();
    let noah = world.north_radio("noah", &["ops"]);
    let alice = world.power_on("alice", &["north-ops"], Some([127, 5, 5, 5].into()), |_| ());
    world.run(ms(100));
    world.network.tap = Some(Vec::new());
    say(&mut world, noah, "ops", 10);
    say(&mut world, alice, "north-ops", 10);
    assert_eq!((world.heard(alice, noah), world.heard(noah, alice)), (Vec::from_iter(0..10), Vec::from_iter(0..10)));
    let packets = world.network.tap.take().unwrap();
    assert!(!packets.iter().any(|it| it.from.ip() == world.ip(alice) && it.to.ip() == PARTNER_IP));
}

#[test]
fn the_console_shows_who_talks_and_who_needs_help_in_a_partners_group() {
    let mut world = World::with_partner(
        [&OURS.replace("'alice', 'bob', 'n-nina'", "'dave'"), &THEIRS.replace("alice", "dave")],
        agree,
    );
    let (_, nina) = (world.radio("dave", &["north-ops"]), world.north_radio("nina", &["ops"]));
    let cries = |world: &World| {
        let distresses = world.tile("dave", "north-ops").unwrap().distresses;
        Vec::from_iter(distresses.into_iter().map(|it| (it.who.name, it.alert, it.call, it.acknowledged_by.is_some())))
    };
    world.tell(nina, Command::Alert("ops".into(), None));
    world.tell(nina, Command::Press("ops".into(), Urgency::Emergency));
    let tile = world.tile("dave", "north-ops").unwrap();
    assert_eq!(tile.talkers[0].who.name, "Nina North");
    assert!(world.acknowledge("dave", "north-ops", tile.distresses[0].since));
    assert_eq!(cries(&world), [("Nina North".into(), true, Some("emergency"), true)]);
    world.release(nina);
    world.tell(nina, Command::CancelAlert("ops".into(), None));
    world.tell(nina, Command::CancelUrgency("ops".into()));
    assert_eq!((cries(&world), world.tile("dave", "north-ops").unwrap().talkers), (Vec::new(), Vec::new()));
}

#[test]
fn members_are_invited_again_as_soon_as_their_radio_or_our_link_is_back() {
    let mut world = world();
    let (alice, nina) = (world.radio("alice", &["joint"]), world.north_radio("nina", &["south"]));
    world.set_coverage(nina, false);
    world.tell(alice, Command::Join("joint".into()));
    // By then the retransmissions are eight seconds apart.
    world.run(secs(8));
    world.set_coverage(nina, true);
    let profile = radio::Profile::new("nina", "secret", "north.example");
    world.reboot_in_the_north(nina, radio::Profile { groups: vec!["south".into()], ..profile });
    world.run(secs(1));
    assert_eq!(world.calls(nina).len(), 1);

    let noah = world.north_radio("noah", &[]);
    world.connect_partner(0, false);
    world.tell(noah, Command::Affiliate("south".into()));
    world.connect_partner(0, true);
    world.run(secs(3));
    assert!(world.is_in_call(noah) && world.is_in_call(nina));
}
