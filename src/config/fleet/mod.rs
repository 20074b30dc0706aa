//! Reads the fleet file: first every ID, so that entries can name each other in any order.

pub(super) mod area;
mod group;
mod hierarchy;
pub(super) mod ids;
mod partner;
pub(super) mod priority;
mod radio;
#[cfg(test)]
mod tests;
mod user;

use std::collections::{BTreeSet, HashSet};

use service::fleet::{Budget, Fleet, FunctionalAlias, Group, MAX_MEMBERS, Organization, Right, Role, UNLIMITED, User};

use super::reader::{Table, Value};
use ids::Ids;

/// The most bytes of an alias or a name. Floor messages give it a one-byte length.
const MAX_LABEL: usize = 255;
/// Of the hierarchy of organizations.
const MAX_DEPTH: usize = 16;

/// What an entry can refer to.
struct Directory<'a> {
    organizations: Ids<'a>,
    roles: Ids<'a>,
    users: Ids<'a>,
    groups: Ids<'a>,
    radios: Ids<'a>,
    aliases: Ids<'a>,
    areas: Ids<'a>,
    /// The user part of the service URI.
    service_user: Option<&'a str>,
}

/// The result is consistent only if no problem was reported.
pub(super) fn read<'a>(mut root: Table<'a>, service_user: Option<&'a str>) -> Fleet {
    let (organizations, organization_entries) = Ids::declare(&mut root, "organization");
    let (roles, role_entries) = Ids::declare(&mut root, "role");
    let (mut users, user_entries) = Ids::declare(&mut root, "user");
    let (groups, group_entries) = Ids::declare(&mut root, "group");
    let (radios, mut radio_entries) = Ids::declare(&mut root, "radio");
    let (aliases, alias_entries) = Ids::declare(&mut root, "functional_alias");
    let (areas, area_entries) = Ids::declare(&mut root, "area");
    let mut fleet = Fleet { penalties: priority::penalties(root.section("priority")), ..Fleet::default() };
    root.finish();

    // A radio's temporary identity is a user with the radio's ID.
    let mut user_entries: Vec<_> = user_entries.into_iter().map(|(id, table)| (id, table, false)).collect();
    for (id, table) in &mut radio_entries {
        if let Some(temporary) = table.inner("temporary") {
            id.and_then(|id| Some((id, radios.get(id)?))).into_iter().for_each(|(id, value)| users.adopt(id, value));
            user_entries.push((*id, temporary, true));
        }
    }
    let directory = Directory { organizations, roles, users, groups, radios, aliases, areas, service_user };
    directory.check_addresses();

    for (id, table) in organization_entries {
        let organization = read_organization(table, id.unwrap_or_default(), &directory);
        fleet.organizations.extend(id.map(|id| (id.into(), organization)));
    }
    directory.check_parents(&fleet);
    for (id, mut table) in role_entries {
        directory.read_owner(&mut table);
        let role = read_role(table);
        fleet.roles.extend(id.map(|id| (id.into(), role)));
    }
    let mut numbers = group::Numbers::new();
    let mut members_unknown = HashSet::new();
    let mut partner_ids = partner::PartnerIds::default();
    for (id, mut table) in group_entries {
        let partner_id = partner_ids.read(
            &mut table,
            &[
                "broadcast",
                "gather_radius",
                "gather_area",
                "number",
                "record",
                "open_alerts",
                "receive_only",
                "trusted_endpoint",
                "off_network",
            ],
        );
        let (mut group, has_all_members) = group::read(table, id, &directory, &mut numbers);
        group.partner_id = partner_id;
        members_unknown.extend(id.filter(|_| !has_all_members));
        fleet.numbers.extend(group.number.clone().zip(id.map(Into::into)));
        fleet.groups.fixed.extend(id.map(|id| (id.into(), group)));
    }
    hierarchy::resolve(&mut fleet.groups.fixed, &directory);
    let mut identities = user::Identities::new();
    fleet.users.reserve_exact(user_entries.len());
    for (id, mut table, is_temporary) in user_entries {
        let own = table.read("identities", |v| user::identities(v, &mut identities)).unwrap_or_default();
        fleet.identities.extend(own.into_iter().filter_map(|identity| Some((identity, id?.into()))));
        let role = table.get("role").and_then(Value::as_text);
        let is_outsider = |group: &str| {
            let gathers_role =
                |group: &&Group| group.gathering.as_ref().zip(role).is_some_and(|(it, role)| it.roles.contains(role));
            let members = fleet.groups.get(group).filter(|group| !gathers_role(group)).map(|group| &group.members);
            !members_unknown.contains(group) && id.zip(members).is_some_and(|(id, members)| !members.contains_key(id))
        };
        let partner_id = partner_ids.read(&mut table, &["password", "identities"]);
        let mut user = User { partner_id, ..user::read(table, &directory, is_outsider) };
        if is_temporary {
            user = User { temporary: true, max_radios: 1, devices: id.map(|id| Box::new([id.into()].into())), ..user };
        }
        fleet.users.extend(id.map(|id| (id.into(), user)));
    }
    let mut instances = radio::Instances::new();
    for (id, mut table) in radio_entries {
        directory.read_owner(&mut table);
        let device = radio::read(table, &mut instances);
        fleet.devices.extend(id.map(|id| (id.into(), device)));
    }
    for (id, mut table) in alias_entries {
        directory.read_owner(&mut table);
        let alias = read_alias(table, &directory);
        fleet.aliases.extend(id.map(|id| (id.into(), alias)));
    }
    for (id, table) in area_entries {
        let place = area::read(table, &directory);
        fleet.areas.extend(id.map(|id| (id.into(), place)));
    }
    partner::resolve(&mut fleet, &directory);
    area::check_defaults(&fleet, &directory);
    compact(&mut fleet);
    fleet
}

/// A map that is built in one go has full nodes, and all that name a user or a role can share one ID.
fn compact(fleet: &mut Fleet) {
    fleet.users.sort_unstable_keys();
    for role in fleet.users.values_mut().filter_map(|user| user.role.as_mut()) {
        fleet.roles.get_key_value(role).into_iter().for_each(|(known, _)| *role = known.clone());
    }
    for group in fleet.groups.fixed.values_mut() {
        let shared = |id| fleet.users.get_key_value(&id).map_or(id, |(known, _)| known.clone());
        group.members = std::mem::take(&mut group.members).into_iter().map(|(id, it)| (shared(id), it)).collect();
    }
}

impl<'a> Directory<'a> {
    /// It decides only who administers the entry.
    fn read_owner(&self, table: &mut Table<'a>) {
        table.read("organization", |v| self.organizations.reference::<&str>(v));
    }

    fn check_parents(&self, fleet: &Fleet) {
        for (id, value) in self.organizations.iter() {
            let parent = |id: &&str| Some(fleet.organizations.get(*id)?.parent.as_ref()?.as_str());
            if std::iter::successors(Some(id), parent).nth(MAX_DEPTH).is_some() {
                let cause = format!("the parents of \"{id}\" go in a circle, or more than {MAX_DEPTH} levels deep");
                value.report(cause, "remove the `parent` of one of them");
            }
        }
    }

    /// Users, groups, functional aliases and the service share one space of SIP addresses.
    fn check_addresses(&self) {
        for (id, value) in self.groups.iter() {
            if let Some(user) = self.users.get(id) {
                value.report(
                    format!("the user {} has the ID \"{id}\" too", user.line()),
                    "rename one: a user and a group cannot share a SIP address",
                );
            }
        }
        for (id, value) in self.aliases.iter() {
            if let Some(other) = self.users.get(id).or(self.groups.get(id)) {
                value.report(
                    format!("the entry {} has the ID \"{id}\" too", other.line()),
                    "rename one: a functional alias has a SIP address of its own",
                );
            }
        }
        let Some(id) = self.service_user else { return };
        for value in [self.users.get(id), self.groups.get(id), self.aliases.get(id)].into_iter().flatten() {
            value.report(
                format!("\"{id}\" is the address of the service itself"),
                "choose another ID, or change `service_uri` in [sip]",
            );
        }
    }
}

fn read_organization<'a>(mut table: Table<'a>, id: &str, directory: &Directory<'a>) -> Organization {
    let name = table.read("name", label).unwrap_or_else(|| id.to_owned());
    let budget = Budget { calls: UNLIMITED, legs: UNLIMITED };
    let parent = table.read("parent", |v| directory.organizations.reference(v));
    let mut organization = Organization { name, parent, call_priority: 0, jurisdiction: BTreeSet::new(), budget };
    table.set("call_priority", &mut organization.call_priority, priority::points);
    table.set("jurisdiction", &mut organization.jurisdiction, priority::areas);
    priority::budget(&mut table, &mut organization.budget);
    table.finish();
    organization
}

fn read_alias<'a>(mut table: Table<'a>, directory: &Directory<'a>) -> FunctionalAlias {
    let users = table.require("users", "[\"driver-1\", \"driver-2\"]").and_then(|v| directory.users.set(v));
    let mut alias = FunctionalAlias { users: users.unwrap_or_default(), max_holders: 1, take_over: false };
    table.set("max_holders", &mut alias.max_holders, |v| v.integer(1..=MAX_MEMBERS));
    table.set("take_over", &mut alias.take_over, Value::boolean);
    table.finish();
    alias
}

fn read_role(mut table: Table<'_>) -> Role {
    let mut role = Role::default();
    table.set("floor_priority", &mut role.floor_priority, priority::points);
    table.set("call_priority", &mut role.call_priority, priority::points);
    table.set("max_regroup_priority", &mut role.max_regroup_priority, priority::points);
    role.reporting = area::reporting(&mut table).unwrap_or_default();
    let rights = table.read("allow", |v| v.list(|right| right.choice(Right::NAMES)));
    role.allow.extend(rights.into_iter().flatten());
    table.finish();
    role
}

/// An alias or a name, which travels in SIP headers, XML and floor messages.
fn label(value: Value<'_>) -> Option<String> {
    let (key, text) = (value.key(), value.text()?);
    let is_forbidden = |c: &char| c.is_control() || matches!(c, '\u{FFFE}' | '\u{FFFF}');
    if let Some(character) = text.chars().find(is_forbidden) {
        return value.reject(
            format!("`{key}` holds the unprintable character U+{:04X}", u32::from(character)),
            "remove it, and keep the text on one line",
        );
    }
    if text.len() > MAX_LABEL {
        return value.reject(
            format!("`{key}` is {} bytes long", text.len()),
            format!("shorten it to {MAX_LABEL} bytes of UTF-8"),
        );
    }
    // A blank field means none, as it does in a spreadsheet.
    (!text.is_empty()).then(|| text.to_owned())
}
