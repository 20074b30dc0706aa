//! Dispatch, phones, a partner, multicast, bearers, keys and changes of the fleet, all at once and at random.

use std::collections::BTreeSet;

use floor::Urgency;
use media::Codec;
use radio::{Command, Credentials, Event, Group, News, PrivateCall};
use rand::rngs::StdRng;
use rand::seq::{IndexedRandom, IteratorRandom};
use rand::{RngExt, SeedableRng};
use serde_json::json;
use service::fleet::Right;
use service::{Encryption, Listed, Network, Partner};
use sip::body::{Ambient, Fix, Inquiry, Remote, Restraint, Verb};

use super::kit::*;
use super::territory::{circle, kilometre};
use crate::harness::*;

const USERS: [&str; 8] = ["u0", "u1", "u2", "u3", "u4", "u5", "u6", "u7"];
const GROUPS: [&str; 6] = ["dual", "room", "sealed", "joint", "north-ops", "near"];
const NORTH: &str = "
role = [{ id = 'crew', allow = ['emergency-call', 'emergency-alert', 'private-call', 'cancel-emergency'] }]
user = [{ id = 'nina', password = 'secret', role = 'crew' }, { id = 's0', partner_id = 'sip:u0@example.org', role = 'crew' },
  { id = 's1', partner_id = 'sip:u1@example.org', role = 'crew' }]
group = [{ id = 'ops', members = ['nina', 's0', 's1'], hang_time = '4s', emergency_timeout = '10s' },
  { id = 'south', partner_id = 'sip:joint@example.org', members = ['nina'] }]";
const FEATURES: [&str; 10] =
    ["ambient", "bearer", "discreet", "hazard", "multicast", "partner", "phone", "regroup", "remote", "sealed"];

fn ours() -> String {
    let rights = Vec::from_iter(Right::NAMES.iter().map(|(_, name)| name));
    let (all, rules) = (USERS.join(" "), "organization = 'rail'\nhang_time = '4s'\nemergency_timeout = '10s'\n");
    let own = |id, members: &str, keys: &str| group(id, members, &format!("{rules}{keys}"));
    let role = |at: usize| if at < 3 { "boss" } else { "responder" };
    fleet(&[
        format!("[[organization]]\nid = 'rail'\n[[role]]\nid = 'boss'\nfloor_priority = 200\nallow = {rights:?}\n"),
        String::from_iter(
            USERS
                .iter()
                .enumerate()
                .map(|(at, id)| user(id, role(at), "organization = 'rail'\nprivate_hang_time = '4s'")),
        ),
        ["p0", "p1"].map(|id| user(id, "responder", "organization = 'rail'")).concat(),
        "[[user]]\nid = 'nina'\npartner_id = 'sip:nina@north.example'\nrole = 'responder'\n".into(),
        "[[area]]\nid = 'all'\ndefault = true\ndispatchers = ['u0']\n".into(),
        own("dual", &format!("{all} p0 p1"), "on_override = 'dual'\nrecord = true"),
        own("room", &format!("{all} p0 p1"), "mode = 'chat'"),
        own("sealed", &all, "end_to_end = true\non_override = 'dual'"),
        own("joint", &format!("{all} nina"), ""),
        own("near", &all, "gather_radius = '5km'"),
        group("north-ops", "u0 u1", "partner_id = 'sip:ops@north.example'"),
    ])
}

fn keys(newest: u32) -> Command {
    let key = |id| super::sign_on::KMS.group_key("sealed", keys::Purpose::Group.key_id(id));
    let group_keys = [("sealed".into(), vec![key(newest), key(newest - 1)])].into();
    Command::Provision(Box::new(Credentials { group_keys, ..Credentials::default() }))
}

#[test]
fn with_every_feature_in_use_no_outsider_hears_and_service_resumes_and_nothing_is_left() {
    let mut seen = BTreeSet::new();
    for seed in super::seeds(3) {
        println!("seed {seed}");
        seen.extend(run(seed));
    }
    assert_eq!(Vec::from_iter(seen), FEATURES);
}

/// Returns the features that had an effect.
fn run(seed: u64) -> Vec<&'static str> {
    let share = |ours: &mut Partner, theirs: &mut Partner| {
        [&mut ours.groups, &mut ours.users, &mut theirs.groups, &mut theirs.users]
            .into_iter()
            .for_each(|it| *it = Listed(["*".into()].into()));
    };
    let mut world = World::with_partner_and(seed, [&ours(), NORTH], share, |settings| {
        (settings.encryption, settings.multicast) = (Encryption::Optional, vec![super::multicast::bearer()]);
        settings.carriers = vec![vec![Network([127, 1, 0, 0].into(), 22)]];
    });
    let (mut random, mut key) = (StdRng::seed_from_u64(seed), 1);
    let radios = USERS.map(|user| {
        let (multicast, pre_established) = (random.random_bool(0.7), random.random_bool(0.3));
        world.power_on(user, &GROUPS[..5], None, |it| (it.multicast, it.pre_established) = (multicast, pre_established))
    });
    let (nina, outsider) = (world.north_radio("nina", &["ops", "south"]), world.radio("outsider", &GROUPS));
    let mut phones = [0, 1]
        .map(|at| Phone::registered(&mut world, &format!("p{at}"), at + 1, [Codec::Pcmu, Codec::G722][at as usize]));
    radios.iter().for_each(|&radio| world.command(radio, keys(key)));
    let mut seen = Vec::new();
    for _ in 0..1500 {
        let (at, other) = (random.random_range(0..USERS.len()), *USERS.choose(&mut random).unwrap());
        match random.random_range(0..100) {
            0..6 => order(&mut world, &mut random),
            6..10 => phone(&mut world, &mut random, &mut phones),
            10..18 => {
                let name = *["ops", "south", "@s0"].choose(&mut random).unwrap();
                world.command(nina, talk(&mut random, name.into()))
            }
            18 => {
                let (server, is_up) = (random.random_range(0..2), random.random_bool(0.7));
                world.connect_partner(server, is_up)
            }
            19 => {
                key += 1;
                radios.iter().for_each(|&radio| world.command(radio, keys(key)))
            }
            20 => {
                let lost = world.bearers.iter().rev().take(4).map(|(id, _)| *id).choose(&mut random);
                seen.extend(
                    lost.map(|id| world.with_service(|service, now| service.lose_bearer(now, id))).map(|_| "bearer"),
                )
            }
            21 => {
                let restraint = random.random_bool(0.3).then_some(Restraint::Suspended);
                world.change_fleet(|fleet| fleet.users.get_mut(USERS[3 + at % 2]).unwrap().restraint = restraint)
            }
            22..24 => world.set_coverage(radios[5 + at % 2], random.random_bool(0.7)),
            _ => {
                let command = choose(&world, &mut random, radios[at], other);
                world.command(radios[at], command)
            }
        }
        for _ in 0..3 {
            radios.iter().chain([&nina]).for_each(|&radio| world.speak(radio));
            world.run(ms(20));
        }
    }
    seen.extend(radios.iter().flat_map(|&radio| world.select(radio, feature)));
    seen.extend((!world.audio(nina).is_empty()).then_some("partner"));
    seen.extend(phones.iter().any(|phone| world.inboxes.contains_key(&phone.peer.audio)).then_some("phone"));
    assert!(world.audio(outsider).is_empty() && world.calls(outsider).is_empty());

    // All is set right, and whatever still runs ends by its own timers.
    world.network.cut_off.clear();
    world.change_fleet(|fleet| fleet.users.values_mut().for_each(|user| user.restraint = None));
    (0..2).for_each(|server| world.connect_partner(server, true));
    phones
        .iter_mut()
        .filter(|phone| phone.leg.is_some())
        .for_each(|phone| _ = phone.request(&mut world, "BYE", "", ""));
    for _ in 0..2 {
        tidy(&mut world, &[&radios[..], &[nina]].concat());
        world.run(secs(70));
    }
    for (group, listeners) in [("joint", [&radios[1..], &[nina]].concat()), ("sealed", radios[1..].into())] {
        radios.iter().for_each(|&radio| world.tell(radio, Command::Affiliate(group.into())));
        let before = Vec::from_iter(listeners.iter().map(|&radio| world.heard(radio, radios[0]).len()));
        world.press(radios[0], group);
        world.talk(radios[0], 20);
        world.release(radios[0]);
        world.run(secs(15));
        for (&radio, before) in listeners.iter().zip(before) {
            let story =
                Vec::from_iter(world.log(radio).iter().rev().filter(|it| !matches!(it.1, Event::Audio { .. })).take(8));
            assert_eq!(world.heard(radio, radios[0]).len() - before, 20, "{group}, {radio:?}: {story:?}");
        }
    }
    radios.iter().chain([&nina, &outsider]).for_each(|&radio| world.tell(radio, Command::SignOut));
    world.run(secs(3700));
    (0..2).for_each(|server| world.connect_partner(server, false));
    world.assert_server_is_empty();
    assert_eq!(world.north_gauges(), service::Gauges::default());
    seen
}

fn feature(event: &Event) -> Option<&'static str> {
    Some(match event {
        Event::CallStarted(call) if radio::is_overheard(&call.group) => "discreet",
        Event::CallStarted(call) if call.end_to_end => "sealed",
        Event::Microphone(true) => "ambient",
        Event::Alert { hazard: Some(_), .. } => "hazard",
        Event::Multicast { active: true, .. } => "multicast",
        Event::Dispatch(News::Regrouped(_)) => "regroup",
        Event::Dispatch(News::Outcome { success: true, .. }) => "remote",
        _ => return None,
    })
}

fn talk(random: &mut StdRng, name: Group) -> Command {
    match random.random_range(0..40) {
        0..16 => Command::Press(name, Urgency::Normal),
        16 => Command::Press(name, Urgency::Emergency),
        17 => Command::Alert(name, None),
        18..21 => Command::CancelUrgency(name),
        21..24 => Command::CancelAlert(name, None),
        24..27 => Command::Leave(name),
        _ => Command::Release,
    }
}

fn choose(world: &World, random: &mut StdRng, radio: Handset, other: &str) -> Command {
    let (group, km) = (*GROUPS.choose(random).unwrap(), random.random_range(0.0..12.0));
    let current = Group::from(world.current_calls(radio).choose(random).copied().unwrap_or(group));
    let ask = |verb, subject: &str, value: &str| Command::Ask(Inquiry::new(verb, Some(subject), Some(value)));
    let remote = *[Remote::Select, Remote::GroupCall, Remote::PrivateCall].choose(random).unwrap();
    match random.random_range(0..100) {
        0..35 => talk(random, group.into()),
        35..55 => talk(random, current),
        55..58 => talk(random, "@nina".into()),
        58..68 => Command::Locate(Fix::at(kilometre(km))),
        68..76 => Command::ReportLocation,
        76..79 => {
            Command::Call(PrivateCall { users: vec![other.into()], duplex: random.random(), ..PrivateCall::default() })
        }
        79..82 => Command::Ambient(other.into(), if random.random() { Ambient::Remote } else { Ambient::Local }),
        82..85 => {
            let group = (remote != Remote::PrivateCall).then(|| group.into());
            Command::Remote { user: other.into(), remote, group, unnoticed: random.random() }
        }
        85..89 => {
            ask(Verb::Listen, if random.random() { other } else { group }, if random.random() { "on" } else { "off" })
        }
        89..91 => ask(Verb::Hazard, "dual", &format!("both {} leak", circle(km, "2km"))),
        91..93 => ask(if random.random() { Verb::Affiliate } else { Verb::Deaffiliate }, other, group),
        93 => ask(Verb::Track, other, "5"),
        94 => Command::Broadcast(group.into()),
        95 => Command::Deaffiliate(group.into()),
        _ => Command::Affiliate(group.into()),
    }
}

fn order(world: &mut World, random: &mut StdRng) {
    let (groups, users) = (Vec::from_iter(GROUPS.sample(random, 2)), Vec::from_iter(USERS.sample(random, 3)));
    let order = match (random.random_range(0..6), world.regroups().choose(random)) {
        (0, _) => json!({ "action": "regroup", "groups": groups }),
        (1, _) => json!({ "action": "regroup", "users": users, "one_way": random.random_bool(0.3) }),
        (2, _) => json!({ "action": "regroup", "area": circle(5.0, "3km"), "system": random.random::<bool>() }),
        (_, Some(regroup)) => json!({ "action": "ungroup", "group": regroup.id }),
        (_, None) => return,
    };
    let _ = world.order("u0", order);
}

fn phone(world: &mut World, random: &mut StdRng, phones: &mut [Phone; 2]) {
    let phone = &mut phones[random.random_range(0..2)];
    match (phone.leg.is_some(), random.random_range(0..6)) {
        (false, _) => _ = phone.dial(world, GROUPS[random.random_range(0..2)]),
        (true, 0) => {
            phone.request(world, "BYE", "", "");
            phone.leg = None;
        }
        (true, 1 | 2) => phone.key(world, if random.random() { '*' } else { '#' }),
        (true, _) => phone.say(world, 440, 5),
    }
}

/// Undoes what lasts until somebody ends it.
fn tidy(world: &mut World, radios: &[Handset]) {
    for id in world.with_service(|service, _| Vec::from_iter(service.hazard_views().into_iter().map(|zone| zone.id))) {
        world.tell(radios[0], Command::Ask(Inquiry::new(Verb::ClearHazard, Some(id.as_str()), None)));
    }
    world.regroups().iter().for_each(|it| drop(world.order("u0", json!({ "action": "ungroup", "group": it.id }))));
    for &radio in radios {
        world.tell(radio, Command::Release);
        for name in GROUPS.iter().chain(&["ops", "south"]) {
            world.tell(radio, Command::CancelAlert((*name).into(), None));
            world.tell(radio, Command::CancelUrgency((*name).into()));
        }
        for subject in GROUPS.iter().chain(&USERS) {
            world.tell(radio, Command::Ask(Inquiry::new(Verb::Listen, Some(subject), Some("off"))));
        }
        let calls = Vec::from_iter(world.current_calls(radio).into_iter().map(Group::from));
        calls.into_iter().chain([radio::AMBIENT.into()]).for_each(|call| world.tell(radio, Command::Leave(call)));
    }
}
