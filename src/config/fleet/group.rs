//! A `[[group]]` entry.

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use media::Codec;
use service::fleet::{Acknowledgement, Group, GroupMode, Hears, MAX_MEMBERS, Membership, OnOverride, UserId};

use super::{Directory, area, hierarchy, label, priority};
use crate::config::names::MAX_ID;
use crate::config::problem::quoted;
use crate::config::reader::{HOUR, Line, SECOND, Table, Value, ZERO, millis, nearest};

const MODES: &[(GroupMode, &str)] = &[(GroupMode::Prearranged, "prearranged"), (GroupMode::Chat, "chat")];
pub(super) const ON_OVERRIDE: &[(OnOverride, &str)] = &[(OnOverride::Revoke, "revoke"), (OnOverride::Dual, "dual")];

/// The numbers of the groups so far, each with its line.
pub(super) type Numbers<'a> = HashMap<&'a str, Line>;
type Members = BTreeMap<UserId, Membership>;

/// Also tells whether the member list was free of mistakes.
pub(super) fn read<'a>(
    mut table: Table<'a>,
    id: Option<&str>,
    directory: &Directory<'a>,
    numbers: &mut Numbers<'a>,
) -> (Group, bool) {
    let mode = table.read("mode", |v| v.choice(MODES));
    let mut group = Group::new(mode.unwrap_or(GroupMode::Prearranged));
    group.alias = table.read("alias", label);
    group.organization = table.read("organization", |v| directory.organizations.reference(v));
    group.number = table.read("number", |v| number(v, id, directory, numbers));
    table.set("disabled", &mut group.disabled, Value::boolean);
    table.set("hang_time", &mut group.hang_time, time_or_never);
    table.set("emergency_timeout", &mut group.emergency_timeout, time_or_never);
    table.set("dual_hears", &mut group.dual_hears, |v| v.choice(Hears::NAMES));
    table.set("max_duration", &mut group.max_duration, time_or_never);
    table.set("duration_warning", &mut group.duration_warning, |v| v.duration(SECOND..=HOUR));
    table.set("ends_with_initiator", &mut group.ends_with_initiator, Value::boolean);
    table.set("min_participants", &mut group.min_participants, |v| v.integer(1..=MAX_MEMBERS));
    table.set("talk_limit", &mut group.talk_limit, |v| v.duration(SECOND..=HOUR));
    table.set("talk_warning", &mut group.talk_warning, |v| v.duration(ZERO..=HOUR));
    table.set("queue_depth", &mut group.queue_depth, |v| v.integer(0..=250));
    table.set("queue_timeout", &mut group.queue_timeout, |v| v.duration(SECOND..=HOUR));
    table.set("on_override", &mut group.on_override, |v| v.choice(ON_OVERRIDE));
    table.set("setup_tone", &mut group.setup_tone, Value::boolean);
    table.set("codecs", &mut group.codecs, codecs);

    table.set("hidden", &mut group.hidden, Value::boolean);
    table.set("record", &mut group.record, Value::boolean);
    table.set("open_alerts", &mut group.open_alerts, Value::boolean);
    table.set("max_participants", &mut group.max_participants, |v| v.integer(2..=1_000_000));
    group.broadcast = hierarchy::read(&mut table, directory);
    table.set("encrypted", &mut group.encrypted, Value::boolean);
    group.area = table.read("area", |v| directory.areas.reference(v));
    group.gathering = area::gathering(&mut table, directory);
    for value in
        ["broadcast", "area"].map(|key| table.get(key)).into_iter().flatten().filter(|_| group.gathering.is_some())
    {
        value.report(format!("`{}` does not go with the `gather_` keys", value.key()), "remove one or the other");
    }
    if let Some(value) = table.get("area").filter(|_| group.broadcast.is_some()) {
        value.report(
            "a broadcast group cannot be confined to an area",
            "remove `area`, and make a system call to the area",
        );
    }
    read_keying(&mut table, &mut group);
    read_priority(&mut table, &mut group);

    let limit = table.read("max_members", |v| v.integer(1..=MAX_MEMBERS));
    let mut members = table.read_or("members", Members::new(), |v| members(v, directory, limit));
    read_acknowledgement(&mut table, &mut group.acknowledgement, directory, members.as_mut());
    for key in ["broadcast", "required_count", "required_members", "required_area"] {
        if let Some(value) = table.get(key).filter(|_| group.mode == GroupMode::Chat) {
            value.report(format!("`{key}` needs a group that invites its members"), "remove it, or remove `mode`");
        }
    }
    table.read("receive_only", |list| {
        directory.users.references(list, |user, item| {
            membership(members.as_mut()?, user, item)?.receive_only = true;
            Some(())
        })
    });
    let mut for_members = |key, example, set: &dyn Fn(Option<&mut Membership>, Value<'a>)| {
        for value in table.read(key, |v| v.pairs(example)).into_iter().flatten() {
            let user = directory.users.resolve(value.key(), value);
            set(user.zip(members.as_mut()).and_then(|(user, members)| membership(members, user, value)), value);
        }
    };
    for_members("roles", "write it as { \"member\" = \"role\" }", &|membership, value| {
        let role = directory.roles.reference(value);
        membership.into_iter().for_each(|membership| membership.role = role.clone().map(Box::new));
    });
    for_members("hears", "write it as { \"member\" = \"overriding\" }", &|membership, value| {
        let hears = value.choice(Hears::NAMES);
        membership.into_iter().for_each(|membership| membership.hears = hears);
    });
    table.finish();

    let has_all_members = members.is_some();
    group.members = members.unwrap_or_default();
    (group, has_all_members)
}

fn codecs(list: Value<'_>) -> Option<Vec<Codec>> {
    let codecs = list.ranking(&Vec::from_iter(Codec::with_vocoders().map(|codec| (codec, codec.name()))))?;
    match codecs.iter().find(|codec| codec.is_vocoder() && codecs.len() > 1) {
        Some(codec) => list.reject(format!("{} cannot be transcoded", codec.name()), "make it the group's only codec"),
        None => Some(codecs),
    }
}

fn read_keying(table: &mut Table<'_>, group: &mut Group) {
    let is_sealed = table.read_or("end_to_end", false, Value::boolean);
    group.end_to_end = is_sealed == Some(true);
    group.encrypted |= group.end_to_end;
    table.set("trusted_endpoint", &mut group.trusted_endpoint, Value::boolean);
    if let Some(value) = table.get("trusted_endpoint").filter(|_| group.trusted_endpoint && is_sealed == Some(false)) {
        value.report("`trusted_endpoint` needs `end_to_end`", "remove it, or add `end_to_end = true`");
    }
    if let Some(value) = table.get("end_to_end").filter(|_| group.end_to_end && group.gathering.is_some()) {
        value.report("`end_to_end` does not go with the `gather_` keys", "remove one or the other");
    }
    table.set("off_network", &mut group.off_network, Value::boolean);
    if let Some(value) = table.get("off_network").filter(|_| group.off_network && group.gathering.is_some()) {
        value.report("`off_network` does not go with the `gather_` keys", "remove one or the other");
    }
}

fn read_priority(table: &mut Table<'_>, group: &mut Group) {
    table.set("call_priority", &mut group.call_priority, priority::points);
    group.hours = table.read("hours", priority::hours);
    table.set("jurisdiction", &mut group.jurisdiction, priority::areas);
    group.preempts = table.read("preempts", Value::boolean).unwrap_or(group.broadcast.is_some());
    table.set("preemptible", &mut group.preemptible, Value::boolean);
    table.set("top_of_queue", &mut group.top_of_queue, Value::boolean);
}

fn read_acknowledgement<'a>(
    table: &mut Table<'a>,
    rules: &mut Acknowledgement,
    directory: &Directory<'a>,
    mut members: Option<&mut Members>,
) {
    table.set("required_count", &mut rules.count, |v| v.integer(0..=MAX_MEMBERS));
    table.read("required_members", |list| {
        directory.users.references(list, |user, item| {
            membership(members.as_mut()?, user, item)?;
            Some(rules.members.insert(user.into()))
        })
    });
    rules.area = table.read("required_area", priority::area);
    table.set("required_timeout", &mut rules.timeout, time_or_never);
    table.set("on_required_timeout", &mut rules.abandons, |v| v.choice(&[(false, "proceed"), (true, "abandon")]));
    table.set("acknowledged_by", &mut rules.by_user, |v| v.choice(&[(false, "radio"), (true, "user")]));
}

fn members<'a>(list: Value<'a>, directory: &Directory<'a>, limit: Option<usize>) -> Option<Members> {
    let users = directory.users.references(list, |user, _| Some((user.into(), Membership::default())))?;
    if let Some(limit) = limit.filter(|&limit| users.len() > limit) {
        let cause = format!("{} members are more than `max_members` ({limit})", users.len());
        return list.reject(cause, "list fewer members, or raise `max_members`");
    }
    if users.len() > MAX_MEMBERS {
        return list.reject(
            format!("the group has {} members", users.len()),
            format!("split it into groups of at most {MAX_MEMBERS}"),
        );
    }
    Some(users.into_iter().collect())
}

fn membership<'m>(members: &'m mut Members, user: &str, place: Value<'_>) -> Option<&'m mut Membership> {
    members.get_mut(user).or_else(|| {
        place.reject(
            format!("{} is not a member of this group", quoted(user)),
            "add the user to `members`, or remove it here",
        )
    })
}

pub(super) fn time_or_never(value: Value<'_>) -> Option<Option<Duration>> {
    match value.as_text() {
        Some(text) if text.eq_ignore_ascii_case("never") => Some(None),
        Some(text) if nearest(text, ["never"]).is_some() => value.choice(&[(None, "never")]),
        _ => value.duration(millis(100)..=24 * HOUR).map(Some),
    }
}

/// A number is dialled as `sip:NUMBER@domain`, so it must not be anybody else's address.
fn number<'a>(
    value: Value<'a>,
    own_id: Option<&str>,
    directory: &Directory<'a>,
    numbers: &mut Numbers<'a>,
) -> Option<String> {
    let help = "write 1 to 64 digits in quotes, such as \"7001\"";
    let number = value.parsed("a number to dial", help, |text| {
        let is_digits = text.bytes().all(|byte| byte.is_ascii_digit());
        (is_digits && (1..=MAX_ID).contains(&text.len())).then_some(text)
    })?;
    let other_group = directory.groups.get(number).filter(|_| own_id != Some(number));
    let owner = if let Some(line) = numbers.get(number) {
        format!("the number of the group {line}")
    } else if let Some(id) = directory.users.get(number).or(other_group).or(directory.aliases.get(number)) {
        format!("the ID {}", id.line())
    } else if directory.service_user == Some(number) {
        "the address of the service itself".into()
    } else {
        numbers.insert(number, value.line());
        return Some(number.to_owned());
    };
    value.reject(format!("\"{number}\" is already {owner}"), "choose another number")
}
