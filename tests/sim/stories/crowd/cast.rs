//! The fleet of the crowd, and what each of its users is entitled to.

use radio::Profile;
use service::fleet::Budget;
use sip::sdp::Security;

use crate::stories::kit::{fleet, group, user};

pub const RADIOS: usize = 50;
/// The first five have two radios.
pub const USERS: usize = 45;
pub const SERVER: Budget = Budget { calls: 12, legs: 70 };
pub const NORTH: Budget = Budget { calls: 5, legs: 30 };
pub const GROUPS: [(&str, &str); 12] = [
    ("g0", "organization = 'north'\non_override = 'dual'"),
    ("g1", "organization = 'north'\nmode = 'chat'"),
    ("g2", "organization = 'north'\npreemptible = false\ncall_priority = 5"),
    ("g3", "organization = 'north'\npreempts = true\ncall_priority = 9"),
    ("g4", "hidden = true\ntop_of_queue = true"),
    ("g5", "max_participants = 4"),
    ("g6", "required_count = 3\nrequired_timeout = '3s'\non_required_timeout = 'abandon'"),
    ("g7", "required_members = ['u7', 'u17']\nacknowledged_by = 'user'\nrequired_timeout = '4s'"),
    ("g8", "max_duration = '20s'\nends_with_initiator = true"),
    ("g9", "min_participants = 2\nqueue_depth = 0"),
    ("lower", "broadcast = 'groups'\nsubgroups = ['g4', 'g5']\nends_calls = 'all'"),
    ("system", "broadcast = 'users'\nsubgroups = ['g6']\nsystem = true\nends_calls = 'all'"),
];
/// Who can take the functional alias "driver".
pub const DRIVERS: [usize; 3] = [10, 11, 12];

pub fn user_of(radio: usize) -> usize {
    radio % USERS
}

/// The groups that list the user.
pub fn own_groups(user: usize) -> Vec<usize> {
    let above = [10, 11].into_iter().filter(|_| role(user) == "boss");
    let mut groups = Vec::from_iter([user % 10, (user / 5 + 1) % 10].into_iter().chain(above));
    groups.dedup();
    groups
}

pub fn may_talk(user: usize, name: &str) -> bool {
    own_groups(user).into_iter().any(|group| GROUPS[group].0 == name)
}

pub fn may_hear(user: usize, name: &str) -> bool {
    let below: &[&str] = match name {
        "lower" => &["g4", "g5"],
        "system" => &["g6"],
        _ => &[],
    };
    below.iter().chain([&name]).any(|name| may_talk(user, name))
}

pub fn may_declare(user: usize) -> bool {
    ["responder", "boss"].contains(&role(user))
}

/// It loses coverage and reboots.
pub fn is_flaky(radio: usize) -> bool {
    radio % 8 == 7
}

fn role(user: usize) -> &'static str {
    ["responder", "responder", "boss", "responder", "usurper", "responder", "commander", "responder", "favourite"]
        [user % 9]
}

pub fn fleet_file() -> String {
    let limits = [
        "",
        "max_calls = 1",
        "",
        "max_calls_per_radio = 1",
        "max_heard = 1",
        "max_private_calls = 1",
        "hide_refusals = true",
    ];
    let users = (0..USERS).map(|at| {
        let organization = if at % 4 == 0 { "organization = 'north'" } else { "" };
        user(&format!("u{at}"), role(at), &format!("{organization}\n{}\nprivate_hang_time = '4s'", limits[at % 7]))
    });
    let groups = GROUPS.iter().map(|(name, keys)| {
        let members = Vec::from_iter((0..USERS).filter(|&user| may_talk(user, name)).map(|user| format!("u{user}")));
        group(name, &members.join(" "), &format!("{keys}\nhang_time = '4s'\nemergency_timeout = '10s'"))
    });
    let rights = Vec::from_iter(service::fleet::Right::NAMES.iter().map(|(_, name)| name));
    let rest = format!(
        "[[role]]\nid = 'boss'\nfloor_priority = 250\ncall_priority = 20\nallow = {rights:?}\n\
         [[organization]]\nid = 'north'\nname = 'North'\nmax_calls = {}\nmax_legs = {}\n\
         [[functional_alias]]\nid = 'driver'\nusers = {:?}\ntake_over = true\n",
        NORTH.calls,
        NORTH.legs,
        DRIVERS.map(|user| format!("u{user}")),
    );
    fleet(&Vec::from_iter(users.chain(groups).chain([rest])))
}

pub fn profile(radio: usize) -> Profile {
    let user = user_of(radio);
    Profile {
        groups: own_groups(user).into_iter().map(|group| GROUPS[group].0.into()).collect(),
        security: if radio.is_multiple_of(2) { Security::OPTIONAL } else { Security::OFF },
        instance: Some(format!("urn:uuid:{radio}")),
        pre_established: radio.is_multiple_of(3),
        ..Profile::new(&format!("u{user}"), "secret", "example.org")
    }
}
