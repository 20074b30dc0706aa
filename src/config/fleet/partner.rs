//! The `partner_id` of users and groups that belong to another system.

use std::collections::HashMap;

use service::fleet::{Fleet, public_identity};

use super::Directory;
use crate::config::names::uri_user;
use crate::config::problem::quoted;
use crate::config::reader::{Line, Table};

/// Those so far, each with its line.
#[derive(Default)]
pub(super) struct PartnerIds(HashMap<String, Line>);

impl PartnerIds {
    /// `ours` are the keys that only an entry of this system can have.
    pub(super) fn read(&mut self, table: &mut Table<'_>, ours: &[&'static str]) -> Option<Box<str>> {
        let value = table.get("partner_id")?;
        for other in ours.iter().filter_map(|key| table.get(key)) {
            let help = "remove one or the other: the partner decides this for its own";
            other.report(format!("`{}` does not go with `partner_id`", other.key()), help);
        }
        let help = "write the ID that it has at the partner, such as \"sip:engine-7@ptt.north.example\"";
        let id = value.parsed("an MCPTT ID", help, |uri| uri_user(uri).and(public_identity(uri)))?;
        match self.0.insert(id.clone(), value.line()) {
            Some(line) => value.reject(format!("the entry {line} has this `partner_id` too"), "remove one of the two"),
            None => Some(id.into()),
        }
    }
}

/// Fills the fleet's index of them.
pub(super) fn resolve(fleet: &mut Fleet, directory: &Directory<'_>) {
    let users = fleet.users.iter().map(|(id, user)| (&user.partner_id, id.as_str()));
    let groups = fleet.groups.fixed.iter().map(|(id, group)| (&group.partner_id, id.as_str()));
    fleet
        .partner_ids
        .extend(users.chain(groups).filter_map(|(foreign, id)| Some((foreign.as_deref()?.into(), id.into()))));
    for (id, group) in fleet.groups.fixed.iter().filter(|(_, group)| group.partner_id.is_some()) {
        let hidden = group.members.keys().find(|user| fleet.users.get(*user).is_some_and(|user| user.hide_identity));
        if let Some((user, place)) = hidden.zip(directory.groups.get(id.as_str())) {
            let cause =
                format!("{} has `hide_identity`, but a partner is told who its members are", quoted(user.as_str()));
            place.report(cause, "remove the user from this group");
        }
    }
}
