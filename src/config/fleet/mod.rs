//! Reads the fleet file: first every ID, so that entries can name each other in any order.

mod group;
mod ids;
#[cfg(test)]
mod tests;
mod user;

use std::collections::HashSet;

use service::fleet::{Fleet, Organization, Right, Role};

use super::reader::{Table, Value};
use ids::Ids;

/// The most bytes of an alias or a name. Floor messages give it a one-byte length.
const MAX_LABEL: usize = 255;

/// What an entry can refer to.
struct Directory<'a> {
    organizations: Ids<'a>,
    roles: Ids<'a>,
    users: Ids<'a>,
    groups: Ids<'a>,
    /// The user part of the service URI.
    service_user: Option<&'a str>,
}

/// The result is consistent only if no problem was reported.
pub(super) fn read<'a>(mut root: Table<'a>, service_user: Option<&'a str>) -> Fleet {
    let (organizations, organization_entries) = Ids::declare(&mut root, "organization");
    let (roles, role_entries) = Ids::declare(&mut root, "role");
    let (users, user_entries) = Ids::declare(&mut root, "user");
    let (groups, group_entries) = Ids::declare(&mut root, "group");
    root.finish();
    let directory = Directory { organizations, roles, users, groups, service_user };
    directory.check_addresses();

    let mut fleet = Fleet::default();
    for (id, table) in organization_entries {
        let organization = read_organization(table, id.unwrap_or_default());
        fleet.organizations.extend(id.map(|id| (id.into(), organization)));
    }
    for (id, table) in role_entries {
        let role = read_role(table);
        fleet.roles.extend(id.map(|id| (id.into(), role)));
    }
    let mut numbers = group::Numbers::new();
    let mut members_unknown = HashSet::new();
    for (id, table) in group_entries {
        let (group, has_all_members) = group::read(table, id, &directory, &mut numbers);
        members_unknown.extend(id.filter(|_| !has_all_members));
        fleet.groups.extend(id.map(|id| (id.into(), group)));
    }
    for (id, table) in user_entries {
        let is_outsider = |group: &str| {
            let members = fleet.groups.get(group).map(|group| &group.members);
            !members_unknown.contains(group) && id.zip(members).is_some_and(|(id, members)| !members.contains_key(id))
        };
        let user = user::read(table, &directory, is_outsider);
        fleet.users.extend(id.map(|id| (id.into(), user)));
    }
    fleet
}

impl Directory<'_> {
    /// Users, groups and the service share one space of SIP addresses.
    fn check_addresses(&self) {
        for (id, value) in self.groups.iter() {
            if let Some(user) = self.users.get(id) {
                value.report(
                    format!("the user on line {} has the ID \"{id}\" too", user.line()),
                    "rename one: a user and a group cannot share a SIP address",
                );
            }
        }
        let Some(id) = self.service_user else { return };
        for value in [self.users.get(id), self.groups.get(id)].into_iter().flatten() {
            value.report(
                format!("\"{id}\" is the address of the service itself"),
                "choose another ID, or change `service_uri` in [sip]",
            );
        }
    }
}

fn read_organization(mut table: Table<'_>, id: &str) -> Organization {
    let name = table.read("name", label).unwrap_or_else(|| id.to_owned());
    table.finish();
    Organization { name }
}

fn read_role(mut table: Table<'_>) -> Role {
    let mut role = Role::default();
    table.set("floor_priority", &mut role.floor_priority, |v| v.integer(0..=255));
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
