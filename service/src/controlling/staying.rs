//! Phones that stay in a group from one call to the next.

use media::Codec;
use sip::mcptt::Warning;

use super::{Controlling, admission};
use crate::fleet::{GroupId, UserId};
use crate::messages::RadioId;
use crate::{PlaneIndex, Shared};

impl Controlling {
    /// A line cannot move between planes, so the group's calls come to its lines.
    pub(super) fn on_dial(
        &mut self,
        cx: &Shared,
        user: &UserId,
        group: &GroupId,
    ) -> Result<(PlaneIndex, Codec), Warning> {
        admission::check_member(&cx.fleet, group, user)?;
        if cx.is_confined_out(user, group) {
            return Err(Warning::OUTSIDE_AREA);
        }
        let emptiest = self.choose_plane(cx, RadioId::default(), &[]);
        let running = self.groups.get(cx.patch_of(group).unwrap_or(group)).and_then(|state| state.call);
        let (running, state) = (running.map(|id| &self.calls[&id].info), self.groups.entry(group.clone()).or_default());
        let plane = running.map(|call| call.plane).or(state.home).unwrap_or(emptiest);
        state.home = Some(plane);
        Ok((plane, running.map_or(cx.fleet.groups[group].codecs[0], |call| call.codec)))
    }

    pub(super) fn on_stay(&mut self, cx: &mut Shared, group: &GroupId, radio: RadioId, stays: bool) {
        let state = self.groups.entry(group.clone()).or_default();
        if !stays {
            state.staying.remove(&radio);
            return;
        }
        state.staying.insert(radio);
        if let Some(id) = state.call.filter(|_| state.affiliated.contains_key(&radio)) {
            // It may have declined this call, or still be ringing for it.
            self.release(cx, id, radio, None);
            self.invite(cx, id, radio);
            self.review(cx, id);
        }
    }
}
