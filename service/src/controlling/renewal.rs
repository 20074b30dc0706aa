//! What a change of the fleet does to groups and their calls (TS 22.179 §5.11, §6.1).

use media::plane::{Command, RoomId};

use super::Controlling;
use super::lifetime::{Clock, Lifetime};
use super::opening::room_policy;
use crate::fleet::{Changes, Fleet, Group, GroupId};
use crate::messages::Subject;
use crate::{CallEnd, Shared};

impl Controlling {
    /// Under the old fleet.
    pub(crate) fn vacate(&mut self, cx: &mut Shared, new: &Fleet, changes: &Changes) {
        self.refuse_outdated(cx, new, changes);
        for id in &changes.groups {
            let old = &cx.fleet.groups[id];
            let goes_on = |group: &Group| {
                !group.disabled
                    && group.mode == old.mode
                    && group.broadcast.is_some() == old.broadcast.is_some()
                    && (group.end_to_end, group.trusted_endpoint) == (old.end_to_end, old.trusted_endpoint)
            };
            let call = self.groups.get(id).and_then(|state| state.call);
            if let Some(call) = call.filter(|_| !new.groups.get(id).is_some_and(goes_on)) {
                self.end(cx, call, CallEnd::GroupChanged);
            }
        }
    }

    /// Under the new one, once the affiliations are right.
    pub(crate) fn follow_fleet(&mut self, cx: &mut Shared, old: &Fleet, changes: &Changes) {
        for id in &changes.groups {
            if cx.fleet.groups.contains_key(id) {
                self.amend(cx, id, &old.groups[id]);
                continue;
            }
            if let Some(until) = self.groups.remove(id).and_then(|state| state.alarm?.until) {
                self.alarm_timeouts.remove(&(until, id.clone()));
            }
            cx.live.incidents.remove(id);
            cx.unsaved.iter_mut().for_each(|unsaved| unsaved.add_group(id));
        }
        if changes.is_general {
            return self.reconsider(cx, &Subject::Everybody);
        }
        let is_affected = |call: &&super::Call| {
            changes.users.contains(&call.info.caller) || call.info.group().is_some_and(|id| changes.groups.contains(id))
        };
        for id in Vec::from_iter(self.calls.values().filter(is_affected).map(|call| call.info.id)) {
            self.refresh(cx, id);
        }
    }

    fn amend(&mut self, cx: &mut Shared, group: &GroupId, old: &Group) {
        let Some(call) = self.groups.get(group).and_then(|state| self.calls.get_mut(&state.call?)) else { return };
        let (id, rules) = (call.info.id, &cx.fleet.groups[group]);
        call.lifetime = Lifetime::of_group(rules, call.lifetime.initiator);
        let is_retimed = call.started && rules.max_duration != old.max_duration;
        cx.command(
            call.info.plane,
            Command::Amend { room: RoomId(id.0), policy: room_policy(cx, rules, call.info.codec) },
        );
        if is_retimed {
            [Clock::Warning, Clock::Limit].into_iter().for_each(|clock| self.clocks.clear((id, clock)));
            self.start_clocks(cx, id);
        }
    }
}
