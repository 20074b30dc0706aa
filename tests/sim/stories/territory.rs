//! A railway along the meridian of 7° east, for the stories of location and dispatch.

use radio::{Command, Event, News};
use sip::body::{Fix, Location};

use super::kit::*;
use crate::harness::*;

const KM_PER_DEGREE: f64 = 111.229;

const RAILWAY: &str = "
[[organization]]
id = 'rail'
[[role]]
id = 'driver'
allow = ['emergency-call', 'emergency-alert', 'private-call', 'restrict-location', 'ambient-send', 'see-groups']
[[role]]
id = 'worker'
allow = ['emergency-call', 'private-call']
[[role]]
id = 'control'
floor_priority = 200
max_regroup_priority = 20
allow = ['locate', 'regroup', 'system-call', 'mark-hazard', 'change-groups', 'cancel-emergency', 'private-call', 'see-groups']
[[role]]
id = 'inspector'
allow = ['discreet-listen', 'ambient-listen', 'remote-call']
[[area]]
id = 'north'
circle = '50.18, 7, 5km'
dispatchers = ['north-desk']
[[area]]
id = 'elsewhere'
default = true
dispatchers = ['desk']
";

/// The area "north" is from kilometre 15 to 25. `keys` are of the group "line", and more entries can follow them.
pub fn railway(keys: &str) -> World {
    let own = |id, role| user(id, role, "organization = 'rail'");
    World::new(&fleet(&[
        RAILWAY.into(),
        ["ann", "ben", "cal", "dan"].map(|id| own(id, "driver")).concat(),
        [("wes", "worker"), ("desk", "control"), ("north-desk", "control"), ("ivy", "inspector")]
            .map(|(id, role)| own(id, role))
            .concat(),
        user("owl", "driver", "organization = 'rail'\nhide_location = true"),
        user("fire-desk", "control", "organization = 'fire'"),
        user("fire-ivy", "inspector", "organization = 'fire'"),
        user("free-ivy", "inspector", ""),
        group("yard", "cal dan wes desk", "organization = 'rail'"),
        group("line", "ann ben owl desk", &format!("organization = 'rail'\n{keys}")),
    ]))
}

pub fn kilometre(km: f64) -> Location {
    Location::from_degrees(50.0 + km / KM_PER_DEGREE, 7.0).unwrap()
}

pub fn circle(km: f64, radius: &str) -> String {
    format!("{},7,{radius}", 50.0 + km / KM_PER_DEGREE)
}

/// Moves a radio, which reports that.
pub fn drive(world: &mut World, radio: Handset, km: f64) {
    drive_to(world, radio, kilometre(km));
}

pub fn drive_to(world: &mut World, radio: Handset, location: Location) {
    world.command(radio, Command::Locate(Fix::at(location)));
    world.tell(radio, Command::ReportLocation);
}

/// Each is signed in, affiliated to `groups`, and at its kilometre.
pub fn place<const N: usize>(world: &mut World, users: [(&str, f64); N], groups: &[&str]) -> [Handset; N] {
    users.map(|(user, km)| {
        let radio = world.radio(user, groups);
        drive(world, radio, km);
        radio
    })
}

pub fn news(world: &World, radio: Handset) -> Vec<News> {
    world.select(radio, |event| match event {
        Event::Dispatch(news) if *news != News::Reported => Some(news.clone()),
        _ => None,
    })
}

/// Who of the listeners gets all of a talkburst, by their places in the list.
pub fn reach(world: &mut World, talker: Handset, group: &str, listeners: &[Handset]) -> Vec<usize> {
    world.press(talker, group);
    let reached = reach_now(world, talker, listeners);
    world.release(talker);
    reached
}

/// The same, of one who has the floor.
pub fn reach_now(world: &mut World, talker: Handset, listeners: &[Handset]) -> Vec<usize> {
    let before = Vec::from_iter(listeners.iter().map(|&radio| world.heard(radio, talker).len()));
    world.talk(talker, 5);
    world.run(ms(100));
    let got =
        Vec::from_iter(listeners.iter().zip(before).map(|(&radio, before)| world.heard(radio, talker).len() - before));
    assert!(got.iter().all(|frames| [0, 5].contains(frames)), "{got:?}");
    (0..got.len()).filter(|&place| got[place] > 0).collect()
}

/// The status and the warning's code.
#[track_caller]
pub fn code<T: std::fmt::Debug>(outcome: Result<T, String>) -> String {
    outcome.unwrap_err()[..7].to_owned()
}
