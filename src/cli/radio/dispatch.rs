//! The commands and events of location and dispatch.

use anyhow::{Context, bail, ensure};
use floor::participant::Talker;
use radio::{AMBIENT, Command, Group, News, Steering};
use serde_json::{Value, json};
use service::fleet::Audience;
use sip::body::{Ambient, Fix, Inquiry, Regroup, Remote, Reporting, Verb};

use super::order::{GroupNames, location};

pub(super) const USAGE: &[&str] = &[
    "move LATITUDE LONGITUDE [ACCURACY]",
    "report-location",
    "location-privacy share|hide|off",
    "locate USER",
    "track USER [SECONDS [METRES]|off]",
    "patch GROUP,GROUP [one-way] [id=ID] [priority=N] [settings=GROUP]",
    "regroup [users=USER,USER] [roles=ROLE,ROLE] [area=AREA] [follows] [one-way] [id=ID] [priority=N] [settings=GROUP]",
    "system-call AREA",
    "ungroup GROUP",
    "hazard GROUP AREA radio|dispatcher|both [NAME]",
    "clear-hazard ZONE",
    "remote-affiliate USER GROUP",
    "remote-deaffiliate USER GROUP",
    "remote-select USER GROUP",
    "remote-call USER [GROUP] [unnoticed]",
    "listen USER|GROUP [off]",
    "ambient USER",
    "ambient-to USER|off",
    "seem-off on|off",
];

/// `None` if the words are not one of these commands.
pub(super) fn command(words: &[&str], names: &GroupNames) -> anyhow::Result<Option<Command>> {
    let name = |id: &str| anyhow::Ok(names.parse(id)?.to_string());
    let ask = |verb, subject: &str, value: &str| {
        anyhow::Ok(Command::Ask(Inquiry::new(verb, Some(&name(subject)?), Some(value).filter(|it| !it.is_empty()))))
    };
    let remote = |user, remote, group: Option<&str>, unnoticed| {
        anyhow::Ok(Command::Remote {
            user: name(user)?,
            remote,
            group: group.map(|id| names.parse(id)).transpose()?,
            unnoticed,
        })
    };
    Ok(Some(match *words {
        ["move", latitude, longitude, ref accuracy @ ..] if accuracy.len() <= 1 => {
            let accuracy = accuracy
                .first()
                .map(|metres| metres.parse())
                .transpose()
                .ok()
                .context("the accuracy is a whole number of metres")?;
            Command::Locate(Fix {
                location: location(latitude, longitude)?,
                accuracy,
                time: Some(jiff::Timestamp::now()),
            })
        }
        ["report-location"] => Command::ReportLocation,
        ["location-privacy", choice @ ("share" | "hide" | "off")] => {
            Command::Ask(Inquiry::new(Verb::LocationPrivacy, None, Some(choice)))
        }
        ["locate", user] => ask(Verb::Locate, user, "")?,
        ["track", user, "off"] => ask(Verb::Track, user, "0")?,
        ["track", user, ref triggers @ ..] if triggers.len() <= 2 => ask(Verb::Track, user, &triggers.join(" "))?,
        ["patch", groups, ref options @ ..] => {
            regroup(Regroup { groups: list(groups, names)?, ..Regroup::default() }, options, names)?
        }
        ["regroup", _, ..] => regroup(Regroup::default(), &words[1..], names)?,
        ["system-call", ref area @ ..] if !area.is_empty() => {
            regroup(Regroup { area: Some(shape(&area.join(" "))?), system: true, ..Regroup::default() }, &[], names)?
        }
        ["ungroup", group] => {
            regroup(Regroup { id: Some(name(group)?), is_removal: true, ..Regroup::default() }, &[], names)?
        }
        ["hazard", group, area, alerts, ref title @ ..]
            if Audience::NAMES.iter().any(|(_, known)| *known == alerts) =>
        {
            let area = String::from_iter(shape(area)?.split_whitespace());
            ask(Verb::Hazard, group, format!("{alerts} {area} {}", title.join(" ")).trim_end())?
        }
        ["clear-hazard", zone] => ask(Verb::ClearHazard, zone, "")?,
        ["remote-affiliate", user, group] => ask(Verb::Affiliate, user, &name(group)?)?,
        ["remote-deaffiliate", user, group] => ask(Verb::Deaffiliate, user, &name(group)?)?,
        ["remote-select", user, group] => remote(user, Remote::Select, Some(group), false)?,
        ["remote-call", user] | ["remote-call", user, "unnoticed"] => {
            remote(user, Remote::PrivateCall, None, words.len() == 3)?
        }
        ["remote-call", user, group] | ["remote-call", user, group, "unnoticed"] => {
            remote(user, Remote::GroupCall, Some(group), words.len() == 4)?
        }
        ["listen", target] => ask(Verb::Listen, target, "on")?,
        ["listen", target, "off"] => ask(Verb::Listen, target, "off")?,
        ["ambient", user] => Command::Ambient(name(user)?, Ambient::Remote),
        ["ambient-to", "off"] => Command::Leave(AMBIENT.into()),
        ["ambient-to", user] => Command::Ambient(name(user)?, Ambient::Local),
        _ => return Ok(None),
    }))
}

fn regroup(mut regroup: Regroup, options: &[&str], names: &GroupNames) -> anyhow::Result<Command> {
    for &option in options {
        match option.split_once('=').unwrap_or((option, "")) {
            ("one-way", "") => regroup.one_way = true,
            ("follows", "") => regroup.follows = true,
            ("id", id) => regroup.id = Some(names.parse(id)?.to_string()),
            ("settings", group) => regroup.preconfigured = Some(names.parse(group)?.to_string()),
            ("priority", points) => {
                regroup.priority = Some(points.parse().ok().context("the priority is from 0 to 255")?)
            }
            ("users", users) => regroup.users = list(users, names)?,
            ("roles", roles) => regroup.roles = list(roles, names)?,
            ("area", area) => regroup.area = Some(shape(area)?),
            _ => bail!(
                "unknown option {option:?}; use users=, roles=, area=, follows, one-way, id=, priority= or settings="
            ),
        }
    }
    Ok(Command::Regroup(Box::new(regroup)))
}

fn list(ids: &str, names: &GroupNames) -> anyhow::Result<Vec<String>> {
    ids.split(',').map(|id| Ok(names.parse(id)?.to_string())).collect()
}

/// The ID of an area, a circle, or the name of a GeoJSON file.
fn shape(text: &str) -> anyhow::Result<String> {
    if ![".geojson", ".json"].iter().any(|ending| text.to_lowercase().ends_with(ending)) {
        ensure!(
            !text.is_empty() && !text.contains(char::is_control),
            "an area is an ID, a circle such as 50.94,6.96,5km, or a .geojson file"
        );
        return Ok(text.into());
    }
    let content = std::fs::read_to_string(text).with_context(|| format!("cannot read {text:?}"))?;
    let shape = service::geography::Shape::parse(&content).map_err(|cause| anyhow::anyhow!("{text:?}: {cause}"))?;
    let compact = String::from_iter(String::from(shape).split_whitespace());
    ensure!(
        compact.len() <= MAX_SHAPE,
        "{text:?} is over {MAX_SHAPE} bytes; make it an area of the fleet, and name that"
    );
    Ok(compact)
}

/// It has to fit into an inquiry.
const MAX_SHAPE: usize = 3500;

/// The group that it is about, if any, and the news in words.
pub(super) fn words(news: &News, talker: impl Fn(&Talker) -> String) -> Option<(Option<Group>, String)> {
    Some(match news {
        News::Reported => return None,
        News::Reporting(Reporting { seconds, metres }) => {
            let triggers = [(seconds, "s"), (metres, "m")].into_iter().filter(|(number, _)| **number > 0);
            let triggers =
                Vec::from_iter(triggers.map(|(number, unit)| format!("every {number} {unit}"))).join(" and ");
            (
                None,
                if triggers.is_empty() {
                    "location reports are off".into()
                } else {
                    format!("the radio reports its location {triggers}")
                },
            )
        }
        News::Regrouped(regroup) => {
            let news = match &regroup.groups[..] {
                _ if regroup.is_removal => "this temporary group has ended".into(),
                [] => "you are in this temporary group".into(),
                groups => {
                    format!("a {} patch of {}", if regroup.one_way { "one-way" } else { "two-way" }, groups.join(", "))
                }
            };
            (regroup.id.as_deref().map(Into::into), news)
        }
        News::GroupArea { group, inside } => {
            (Some(group.clone()), format!("you have {} this group's area", if *inside { "entered" } else { "left" }))
        }
        News::LeftHazard { group, zone } => {
            (Some(group.clone()), format!("you have left the hazard zone {zone}; cancel-alert ends its alert"))
        }
        News::Steered { by, group, change } => {
            let deed = match change {
                Steering::Select => "selected it for you",
                Steering::Affiliate => "affiliated you",
                Steering::Deaffiliate => "ended your affiliation",
                Steering::Call => "has OPENED YOUR MICROPHONE; release closes it",
            };
            (Some(group.clone()), format!("{} {deed}", talker(by)))
        }
        News::Outcome { user, remote, success } => {
            let deed = match (remote, success) {
                (Remote::Select, true) => "has selected the group",
                (_, true) => "is transmitting",
                (_, false) => "could not do that",
            };
            (None, format!("{} {deed}", talker(user)))
        }
    })
}

pub(super) fn event(news: &News, person: impl Fn(&Talker) -> Value) -> (&'static str, Value) {
    match news {
        News::Reporting(Reporting { seconds, metres }) => {
            ("location_reporting", json!({ "seconds": seconds, "metres": metres }))
        }
        News::Reported => ("location_reported", json!({})),
        News::Regrouped(it) => (
            "regroup",
            json!({ "group": it.id, "active": !it.is_removal, "alias": it.alias, "groups": it.groups, "one_way": it.one_way, "system": it.system }),
        ),
        News::GroupArea { group, inside } => ("group_area", json!({ "group": **group, "inside": inside })),
        News::LeftHazard { group, zone } => ("hazard_left", json!({ "group": **group, "zone": zone })),
        News::Steered { by, group, change } => {
            ("steered", json!({ "group": **group, "by": person(by), "change": format!("{change:?}").to_lowercase() }))
        }
        News::Outcome { user, remote, success } => {
            ("remote_outcome", json!({ "user": person(user), "request": remote.name(), "success": success }))
        }
    }
}
