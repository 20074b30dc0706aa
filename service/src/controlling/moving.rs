//! A group's call that moves from one node of a cluster to another: it ends there, and its members are called back here.

use std::collections::BTreeSet;

use floor::{CallType, Urgency};
use media::Codec;
use media::plane::{Command, RoomId};
use sip::Purpose;
use sip::sdp::Format;

use super::Controlling;
use super::capacity::{Claim, owner};
use super::lifetime::Lifetime;
use super::opening::room_policy;
use super::roster::Party;
use crate::cluster::CallRecord;
use crate::fleet::{GroupId, GroupMode, UserId};
use crate::messages::{CallInfo, Down, Manner, RadioId, Scope};
use crate::priority::Case;
use crate::{CallEnd, CallId, Shared};

impl Controlling {
    pub(crate) fn has_lines(&self, group: &GroupId) -> bool {
        self.groups.get(group).is_some_and(|state| !state.staying.is_empty())
    }

    /// Has the group's call end once nobody talks. Returns whether there is one.
    pub(crate) fn retire(&mut self, cx: &mut Shared, group: &GroupId) -> bool {
        let Some(call) = self.groups.get(group).and_then(|state| self.calls.get_mut(&state.call?)) else {
            return false;
        };
        if call.started && !std::mem::replace(&mut call.is_retiring, true) {
            cx.command(call.info.plane, Command::Retire { room: RoomId(call.info.id.0) });
        }
        true
    }

    /// A broadcast group's call has begun on another node.
    pub(crate) fn yield_to_broadcast(&mut self, cx: &mut Shared, group: &GroupId, user: &UserId) {
        let Some(rules) = cx.fleet.groups.get(group).filter(|rules| rules.broadcast.is_some()) else { return };
        let judgement = cx.judge(Case { user, group: Some(group), urgency: self.urgency_of(group), listener: None });
        let own = self.groups.get(group).and_then(|state| state.call);
        for id in self.interrupted_by(rules, &judgement).into_iter().filter(|&id| Some(id) != own) {
            self.end(cx, id, CallEnd::Broadcast);
        }
    }

    /// `present` were in it, if it was a chat. Nobody waits for acknowledgements again.
    pub(crate) fn call_back(
        &mut self,
        cx: &mut Shared,
        group: &GroupId,
        record: CallRecord,
        present: &BTreeSet<RadioId>,
    ) {
        let (Some(state), rules) = (self.groups.get(group), &cx.fleet.groups[group]) else { return };
        let urgency = self.urgency_of(group);
        let invites = rules.mode == GroupMode::Prearranged || urgency > Urgency::Normal;
        let mut members =
            Vec::from_iter(state.affiliated.keys().copied().filter(|radio| invites || present.contains(radio)));
        if let Some(id) = state.call {
            return self.regather(cx, id, members);
        }
        self.sort_by_standing(cx, group, &mut members);
        members.sort_by_key(|radio| state.affiliated[radio] != record.caller);
        let format = Format::from_record(record.format);
        let codec = Codec::from_name(format.name()).filter(|_| !rules.disabled && cx.patch_of(group).is_none());
        let Some((&initiator, codec)) = members.first().zip(codec) else { return };
        let caller = state.affiliated[&initiator].clone();
        let mut lifetime = Lifetime::of_group(rules, initiator);
        lifetime.ends_with_initiator &= caller == record.caller;
        let info = CallInfo {
            id: CallId(self.entropy.token_for(Purpose::Call, "")),
            scope: Scope::Group(group.clone(), rules.mode),
            caller: if cx.fleet.users.contains_key(&record.caller) { record.caller } else { caller },
            call_type: CallType { urgency, broadcast: record.broadcast && urgency == Urgency::Normal },
            raised_by: state.alarm.as_ref().and_then(|alarm| alarm.raisers.first().cloned()),
            plane: self.choose_plane(cx, initiator, &members),
            codec,
            format,
            is_sealed: rules.end_to_end,
            mikey: None,
        };
        let wanted = if urgency == Urgency::Normal { members.len().min(rules.max_participants) } else { members.len() };
        let (policy, judgement) = (room_policy(cx, rules, codec), cx.judge(info.case(None)));
        let owner = owner(cx, Some(group), &info.caller);
        let claim = Claim {
            judgement,
            owner: owner.clone(),
            call: None,
            least: wanted.min(2),
            wanted,
            is_callers: false,
            replaces: Vec::new(),
        };
        let Some(legs) = self.make_room(cx, claim) else { return };
        cx.overload.expect(info.plane, legs);
        let id = self.add_call(cx, info, policy, lifetime, judgement, owner);
        self.groups.entry(group.clone()).or_default().call = Some(id);
        self.seat_members(id, &members[1..], legs);
        self.review(cx, id);
        let Some(call) = self.calls.get(&id) else { return };
        let manner = Manner { from_start: true, ..Manner::default() };
        cx.down.push_back(Down::Invite { radio: initiator, call: call.info.clone(), manner });
        self.invite_all(cx, id, manner);
        self.start(cx, id);
    }

    /// The group has had a second call, for which some may have left this one.
    fn regather(&mut self, cx: &mut Shared, id: CallId, members: Vec<RadioId>) {
        for radio in members {
            let Some(call) = self.calls.get(&id).filter(|call| call.started) else { return };
            match call.roster.get(radio) {
                Some(Party::Present) => cx.down.push_back(Down::Probe { radio, call: id }),
                Some(Party::Coming { .. } | Party::Excluded) => {}
                _ if self.has_free_leg(cx, call) => self.send_invitation(cx, id, radio, 0),
                _ => self.exclude(id, radio),
            }
        }
        self.review(cx, id);
    }

    fn urgency_of(&self, group: &GroupId) -> Urgency {
        self.groups.get(group).and_then(|state| state.alarm.as_ref()).map_or(Urgency::Normal, |alarm| alarm.urgency)
    }
}
