//! What users can learn of groups and their calls (TS 22.179 §5.1.2, §6.4.2, §6.4.6; §10.1.3).

use std::collections::BTreeSet;
use std::sync::Arc;

use sip::body::{Conference, Inquiry, Report, Row, Verb};
use sip::mcptt::{self, Warning};

use super::Controlling;
use super::roster::Party;
use crate::fleet::{GroupId, Right, UserId};
use crate::messages::{Down, Notice, RadioId, Refusal};
use crate::{CallId, Shared};

/// Rows in one report, and users in one conference document: few enough for a datagram.
const PAGE: usize = 40;

impl Controlling {
    pub(super) fn on_inquiry(
        &mut self,
        cx: &mut Shared,
        radio: RadioId,
        user: &UserId,
        selected: Option<GroupId>,
        inquiry: Inquiry,
    ) -> Result<(), Refusal> {
        let group = inquiry.subject.as_deref().and_then(|uri| cx.group_id(uri));
        let group = group.filter(|group| cx.fleet.knows(user, group)).ok_or(Warning::NO_SUCH_GROUP);
        let mut rows = match inquiry.verb {
            Verb::Proceed => self.go_ahead(cx, &group?, user).map(|()| Vec::new())?,
            Verb::Members => self.list_members(cx, &group?, user, inquiry.offset)?,
            _ => self.list_groups(cx, radio, user, selected, inquiry.offset),
        };
        let more = rows.drain(PAGE.min(rows.len())..).count() > 0;
        cx.down.push_back(Down::Notify { radio, notice: Arc::new(Notice::Report(Report { inquiry, rows, more })) });
        Ok(())
    }

    fn list_groups(
        &self,
        cx: &Shared,
        radio: RadioId,
        user: &UserId,
        selected: Option<GroupId>,
        offset: usize,
    ) -> Vec<Row> {
        let sees = |group| cx.fleet.permits_over_group(user, Right::SeeGroups, group);
        let groups = cx
            .fleet
            .groups
            .iter()
            .filter(|(id, group)| !group.disabled && (group.members.contains_key(user) || sees(id)));
        let rows = groups.skip(offset).take(PAGE + 1).map(|(id, group)| {
            let state = self.groups.get(id);
            let call = state.and_then(|state| self.calls.get(&state.call?));
            let row = Row::default()
                .with("id", cx.uri(id))
                .with_some("alias", group.alias.as_ref())
                .with("member", group.members.contains_key(user))
                .with("affiliated", state.is_some_and(|state| state.affiliated.contains_key(&radio)))
                .with("selected", selected.as_ref() == Some(id))
                .with("active", call.is_some() || cx.has_call_elsewhere(id));
            let counted = |users: BTreeSet<_>| users.len();
            row.with_some("affiliated_users", sees(id).then(|| counted(self.affiliated_users(cx, id))))
                .with_some("receiving_users", sees(id).then(|| counted(self.receiving_users(cx, id))))
        });
        rows.collect()
    }

    fn list_members(&self, cx: &Shared, group: &GroupId, user: &UserId, offset: usize) -> Result<Vec<Row>, Warning> {
        if !cx.fleet.permits_over_group(user, Right::SeeGroups, group) {
            return Err(Warning::FORBIDDEN);
        }
        let (affiliated, receiving) = (self.affiliated_users(cx, group), self.receiving_users(cx, group));
        let rows = cx.fleet.groups[group]
            .members
            .keys()
            .filter(|member| cx.is_listed(member, group))
            .skip(offset)
            .take(PAGE + 1)
            .map(|member| {
                let (id, alias) = names(cx, member);
                let row = Row::default().with("id", id).with_some("alias", alias);
                row.with("affiliated", affiliated.contains(member)).with("receiving", receiving.contains(member))
            });
        Ok(rows.collect())
    }

    pub(super) fn watch(&mut self, cx: &Shared, user: &UserId, id: CallId) -> Result<(), Warning> {
        let call = self.calls.get_mut(&id).ok_or(Warning::NO_SUCH_CALL)?;
        let group = call.info.group().filter(|group| cx.fleet.knows(user, group)).ok_or(Warning::NO_SUCH_CALL)?;
        if call.info.call_type.broadcast {
            return Err(Warning::NO_BROADCAST_SUBSCRIPTION);
        }
        if !cx.fleet.permits_over_group(user, Right::SeeGroups, group) {
            return Err(Warning::MAY_NOT_SUBSCRIBE);
        }
        call.is_watched = true;
        Ok(())
    }

    pub(super) fn report_participants(&self, cx: &mut Shared, id: CallId) {
        let Some(group) = self.calls.get(&id).and_then(|call| call.info.group()) else { return };
        let receiving = self.receiving_users(cx, group);
        let users = receiving.iter().take(PAGE).map(|user| names(cx, user)).collect();
        let conference = Conference { group: cx.uri(group), user_count: receiving.len(), users };
        cx.down.push_back(Down::Participants { call: id, conference: Some(conference) });
    }

    pub(crate) fn affiliated_users(&self, cx: &Shared, group: &GroupId) -> BTreeSet<&UserId> {
        self.groups
            .get(group)
            .into_iter()
            .flat_map(|state| state.affiliated.values())
            .filter(|user| cx.is_listed(user, group))
            .collect()
    }

    pub(crate) fn receiving_users(&self, cx: &Shared, group: &GroupId) -> BTreeSet<&UserId> {
        let call = self.groups.get(group).and_then(|state| self.calls.get(&state.call?));
        call.into_iter()
            .flat_map(|call| call.roster.those(Party::Present).filter_map(|radio| self.user_in(call, radio)))
            .filter(|user| cx.is_listed(user, group))
            .collect()
    }
}

fn names(cx: &Shared, user: &UserId) -> (String, Option<String>) {
    let identity = cx.identity(user);
    (identity.id.as_deref().unwrap_or(mcptt::ANONYMOUS).to_owned(), identity.alias.as_deref().map(str::to_owned))
}
