//! A `[[user]]` entry.

use std::collections::HashMap;

use service::MAX_LISTEN_ORDER;
use service::fleet::{AlertStyle, AnswerMode, GroupId, Password, User, public_identity};

use sip::digest::Secret;

use super::group::{ON_OVERRIDE, time_or_never};
use super::{Directory, area, label, priority, radio};
use crate::config::problem::quoted;
use crate::config::reader::{Line, Table, Value};

const MODES: &[(AnswerMode, &str)] = &[(AnswerMode::Automatic, "automatic"), (AnswerMode::Manual, "manual")];

/// `is_outsider` tells whether this user is known not to be a member of a group.
pub(super) fn read<'a>(mut table: Table<'a>, directory: &Directory<'a>, is_outsider: impl Fn(&str) -> bool) -> User {
    // A user whom only an IMS core, an OpenID provider or a partner authenticates needs no password.
    let is_vouched_for = table.get("identities").or(table.get("partner_id")).is_some();
    let given = if table.read("external", Value::boolean).unwrap_or(false) || is_vouched_for {
        table.get("password")
    } else {
        table.require("password", "\"a long random secret\"")
    };
    let mut user = User::new(given.and_then(password).unwrap_or(Password::None));
    user.restraint = radio::state(&mut table);
    table.set("end_to_end_private", &mut user.end_to_end_private, Value::boolean);
    user.alias = table.read("alias", label);
    user.organization = table.read("organization", |v| directory.organizations.reference(v));
    user.role = table.read("role", |v| directory.roles.reference(v));
    user.floor_priority = table.read("floor_priority", priority::points);
    user.call_priority = table.read("call_priority", priority::points);
    user.hours = table.read("hours", priority::hours);
    user.devices = table.read("radios", |v| directory.radios.set(v)).map(Box::new);
    table.set("hide_presence", &mut user.hide_presence, Value::boolean);
    table.set("hide_location", &mut user.hide_location, Value::boolean);
    user.reporting = area::reporting(&mut table).map(Box::new);
    table.set("voice_activation", &mut user.voice_activation, Value::boolean);
    table.set("record", &mut user.record, Value::boolean);
    table.set("max_radios", &mut user.max_radios, |v| v.integer(1..=1000));
    table.set("hide_identity", &mut user.hide_identity, Value::boolean);
    table.set("max_talkers", &mut user.max_talkers, |v| v.integer(1..=2));
    table.set("max_calls", &mut user.max_calls, |v| v.integer(1..=10_000));
    table.set("max_heard", &mut user.max_heard, |v| v.integer(1..=10_000));
    radio::limits(&mut table, &mut user.per_radio);

    let group = |v: Value<'a>| own_group(directory.groups.resolve(v.text()?, v)?, v, &is_outsider);
    table.set("listen_order", &mut user.listen_order, |v| listen_order(v, group));
    user.alert_group = table.read("alert_group", group);
    user.emergency_group = table.read("emergency_group", group);
    user.peril_group = table.read("peril_group", group);
    table.set("alert_styles", &mut user.alert_styles, |v| v.ranking(AlertStyle::NAMES).map(Into::into));
    table.set("own_alert_style", &mut user.own_alert_style, |v| v.choice(AlertStyle::NAMES));
    read_private_calls(&mut table, &mut user, directory);

    let limit = table.read_or("max_affiliations", user.max_affiliations, |v| v.integer(1..=10_000));
    user.max_affiliations = limit.unwrap_or(user.max_affiliations);
    table.set("auto_affiliate", &mut user.auto_affiliate, |v| auto_affiliate(v, directory, limit, is_outsider));
    table.finish();
    user
}

/// The public identities so far, each with its line.
pub(super) type Identities = HashMap<String, Line>;

pub(super) fn identities(list: Value<'_>, taken: &mut Identities) -> Option<Vec<String>> {
    list.one_or_more(|item| {
        let help = "write a SIP or tel URI, such as \"sip:+15550100@ims.example.org\" or \"tel:+15550100\"";
        let identity = item.parsed("a public identity", help, public_identity)?;
        match taken.insert(identity.clone(), item.line()) {
            Some(line) => {
                item.reject(format!("the user {line} has this identity too"), "an identity belongs to one user")
            }
            None => Some(identity),
        }
    })
}

fn read_private_calls<'a>(table: &mut Table<'a>, user: &mut User, directory: &Directory<'a>) {
    table.set("private_modes", &mut user.private_modes, |v| v.ranking(MODES).map(Into::into));
    user.may_call = table.read("may_call", |v| directory.users.set(v)).map(Box::new);
    user.called_by = table.read("called_by", |v| directory.users.set(v)).map(Box::new);
    table.set("takes_private_calls", &mut user.takes_private_calls, Value::boolean);
    table.set("hide_refusals", &mut user.hide_refusals, Value::boolean);
    table.set("private_hang_time", &mut user.private_hang_time, time_or_never);
    table.set("private_max_duration", &mut user.private_max_duration, time_or_never);
    table.set("private_on_override", &mut user.private_on_override, |v| v.choice(ON_OVERRIDE));
    table.set("private_priority", &mut user.private_priority, priority::points);
    table.set("private_preemptible", &mut user.private_preemptible, Value::boolean);
}

fn listen_order<'a>(list: Value<'a>, group: impl Fn(Value<'a>) -> Option<GroupId>) -> Option<Box<[Option<GroupId>]>> {
    let order = list.list(|item| if item.as_text() == Some("@") { Some(None) } else { group(item).map(Some) })?;
    if order.len() > MAX_LISTEN_ORDER {
        return list
            .reject(format!("the order has {} entries", order.len()), format!("keep the first {MAX_LISTEN_ORDER}"));
    }
    Some(order.into())
}

fn password(value: Value<'_>) -> Option<Password> {
    match value.text()? {
        "" => value.reject("the password is empty", "give each user a long random secret"),
        hashed if value.is_stored() => match Secret::parse(hashed) {
            Some(secret) => Some(Password::Hashed(Box::new(secret))),
            None => value.reject("the stored password is damaged", "set it again"),
        },
        clear => Some(Password::Clear(clear.into())),
    }
}

fn auto_affiliate<'a>(
    list: Value<'a>,
    directory: &Directory<'a>,
    limit: Option<usize>,
    is_outsider: impl Fn(&str) -> bool,
) -> Option<Vec<GroupId>> {
    let groups = directory.groups.references(list, |group, item| own_group(group, item, &is_outsider))?;
    match limit {
        Some(limit) if groups.len() > limit => list.reject(
            format!("{} groups are more than `max_affiliations` ({limit})", groups.len()),
            "list fewer groups, or raise `max_affiliations`",
        ),
        _ => Some(groups),
    }
}

fn own_group(group: &str, place: Value<'_>, is_outsider: impl Fn(&str) -> bool) -> Option<GroupId> {
    if is_outsider(group) {
        return place.reject(
            format!("this user is not a member of {}", quoted(group)),
            "add the user to that group's `members`, or remove the group here",
        );
    }
    Some(group.into())
}
