//! Discreet listening (TS 22.179 §6.17.1). A tap is a leg that the controlling role never learns of.

use std::sync::Arc;

use media::plane::{Command, Entry, LegSpec, RoomId, Seat};
use sip::SessionId;
use sip::body::Info;
use sip::mcptt::{Commencement, Warning};

use super::Participating;
use super::media::{allows_keys, leg_id};
use crate::fleet::{GroupId, Right, UserId};
use crate::messages::{CallInfo, RadioId};
use crate::{CallId, Denial, Shared};

const MAX_WATCHES: usize = 256;
const MAX_PER_LISTENER: usize = 16;

#[derive(Default)]
pub(super) struct Taps {
    /// Each listener, and the user or group that is listened to.
    watches: Vec<(UserId, String)>,
    open: Vec<Tap>,
}

struct Tap {
    radio: RadioId,
    call: Arc<CallInfo>,
    /// `None` once the listener has hung up, who is then left alone.
    session: Option<SessionId>,
}

impl Participating {
    pub(super) fn start_listening(&mut self, cx: &mut Shared, by: &UserId, target: &str) -> Result<(), Denial> {
        if !may_listen(cx, by, target) {
            return Err(Warning::FORBIDDEN.into());
        }
        cx.check_audit()?;
        let watch = (by.clone(), target.to_owned());
        self.taps.watches.retain(|other| *other != watch);
        if self.radios_of(by).is_empty() {
            return Err(Denial::new(404, "the listener is not signed in"));
        } else if self.taps.watches.len() >= MAX_WATCHES || self.listened_to(by).len() >= MAX_PER_LISTENER {
            return Err(Denial::new(486, "too many users and groups are listened to"));
        }
        self.taps.watches.push(watch);
        cx.touch(by);
        self.tap_running_calls(cx, by);
        Ok(())
    }

    /// As another node of the cluster has it.
    pub(super) fn adopt_listening(&mut self, cx: &mut Shared, by: &UserId, targets: Vec<String>) {
        self.taps.watches.retain(|(listener, _)| listener != by);
        self.taps.watches.extend(targets.into_iter().map(|target| (by.clone(), target)));
        self.review_watches(cx);
        self.tap_running_calls(cx, by);
    }

    fn tap_running_calls(&mut self, cx: &mut Shared, by: &UserId) {
        self.taps.open.retain(|tap| tap.session.is_some() || self.radios[tap.radio].user != *by);
        let calls = std::collections::BTreeMap::from_iter(self.legs.values().map(|leg| (leg.call.id, &leg.call)));
        Vec::from_iter(calls.into_values().cloned()).iter().for_each(|call| self.open_taps(cx, call));
    }

    pub(super) fn stop_listening(&mut self, cx: &mut Shared, by: &UserId, target: &str) -> Result<(), Denial> {
        let place = self.taps.watches.iter().position(|(listener, own)| listener == by && own == target);
        self.taps.watches.remove(place.ok_or(Denial::new(404, "you are not listening to that"))?);
        cx.touch(by);
        self.close_unwanted_taps(cx);
        Ok(())
    }

    pub(crate) fn listened_to(&self, user: &UserId) -> Vec<String> {
        self.taps.watches.iter().filter(|(listener, _)| listener == user).map(|(_, target)| target.clone()).collect()
    }

    /// After a sign-out, or a change of the fleet.
    pub(super) fn review_watches(&mut self, cx: &mut Shared) {
        let is_over = |(listener, target): &mut (UserId, String)| {
            self.radios.of(listener.as_str()).next().is_none() || !may_listen(cx, listener, target)
        };
        for (listener, target) in Vec::from_iter(self.taps.watches.extract_if(.., is_over)) {
            cx.touch(&listener);
            if cx.speaks_for(listener.as_str()) {
                cx.note_deed(&listener, "stop-listening", target, serde_json::json!({ "lapsed": true }));
            }
        }
        self.close_unwanted_taps(cx);
    }

    /// After a leg has come into the call.
    pub(super) fn open_taps(&mut self, cx: &mut Shared, call: &Arc<CallInfo>) {
        let watches = self.taps.watches.iter().filter(|(_, target)| self.covers(cx, target, call));
        let wanted = watches.flat_map(|(listener, target)| {
            self.radios_of(listener).into_iter().map(move |radio| (radio, target.clone()))
        });
        for (radio, target) in Vec::from_iter(wanted) {
            let is_tapped = self.taps.open.iter().any(|tap| tap.radio == radio && tap.call.id == call.id);
            if is_tapped
                || call.is_sealed
                || self.takes_part(radio, call)
                || allows_keys(cx, self.radios[radio].binding.flow, call.group()).is_err()
            {
                continue;
            }
            // A user can be in several private calls at once.
            let name = call.group().map_or_else(|| format!("{target}.{:.4}", call.id.to_string()), ToString::to_string);
            let info = Info { discreet: Some(name.clone()), ..self.describe_call(cx, radio, call) };
            let session = self.offer_call(cx, radio, call, info, Commencement::Forced, true);
            self.taps.open.push(Tap { radio, call: call.clone(), session: Some(session) });
            let detail = serde_json::json!({ "call": call.id, "group": call.group() });
            cx.note_deed(&self.radios[radio].user, "listen.call", target, detail);
        }
    }

    pub(super) fn close_unwanted_taps(&mut self, cx: &mut Shared) {
        self.close_taps(cx, |this, cx, tap| {
            let listener = &this.radios[tap.radio].user;
            let is_wanted =
                this.taps.watches.iter().any(|(own, target)| own == listener && this.covers(cx, target, &tap.call));
            !is_wanted || this.radios[tap.radio].legs.iter().any(|&(call, _)| call == tap.call.id)
        });
    }

    pub(super) fn close_taps_on(&mut self, cx: &mut Shared, call: CallId) {
        self.close_taps(cx, |_, _, tap| tap.call.id == call);
    }

    pub(super) fn close_taps_of(&mut self, cx: &mut Shared, radio: RadioId) {
        self.close_taps(cx, |_, _, tap| tap.radio == radio);
    }

    pub(super) fn tapped_call(&self, session: SessionId) -> Option<&CallInfo> {
        self.taps.open.iter().find(|tap| tap.session == Some(session)).map(|tap| &*tap.call)
    }

    pub(super) fn enter_tap(&self, cx: &mut Shared, session: SessionId, spec: Box<LegSpec>) {
        let Some(call) = self.tapped_call(session) else { return };
        let spec = Box::new(LegSpec { seat: Seat { is_discreet: true, ..Seat::default() }, ..*spec });
        cx.command(
            call.plane,
            Command::Join { room: RoomId(call.id.0), leg: leg_id(session), spec, entry: Entry::Live },
        );
    }

    /// From the listener's side.
    pub(super) fn end_tap(&mut self, cx: &mut Shared, session: SessionId) {
        self.taps.open.iter_mut().for_each(|tap| tap.session = tap.session.filter(|&own| own != session));
        self.hang_up_tap(cx, session);
    }

    fn close_taps(&mut self, cx: &mut Shared, is_over: impl Fn(&Self, &Shared, &Tap) -> bool) {
        while let Some(place) = self.taps.open.iter().position(|tap| is_over(self, cx, tap)) {
            self.taps.open.swap_remove(place).session.into_iter().for_each(|session| self.hang_up_tap(cx, session));
        }
    }

    fn hang_up_tap(&mut self, cx: &mut Shared, session: SessionId) {
        cx.command(self.media[session].plane, Command::Leave { leg: leg_id(session) });
        self.close_media(cx, session);
    }

    fn covers(&self, cx: &Shared, target: &str, call: &CallInfo) -> bool {
        let is_its_group = |group: &GroupId| {
            group.as_str() == target || cx.regroups.get(group).is_some_and(|it| it.groups.contains(target))
        };
        call.group().is_some_and(is_its_group)
            || self.radios.of(target).any(|(_, radio)| radio.legs.iter().any(|&(of, _)| of == call.id))
    }

    /// It is in the call, or is about to be invited.
    fn takes_part(&self, radio: RadioId, call: &CallInfo) -> bool {
        let radio = &self.radios[radio];
        radio.legs.iter().any(|&(of, _)| of == call.id)
            || call
                .group()
                .map_or(radio.user == call.caller, |group| call.invites_members() && radio.groups.contains(group))
    }
}

fn may_listen(cx: &Shared, by: &UserId, target: &str) -> bool {
    let group = cx
        .group_id(target)
        .filter(|group| cx.fleet.knows(by, group))
        .map(|group| &cx.fleet.groups[&group].organization);
    let owner = cx.fleet.users.get(target).map(|user| &user.organization).or(group);
    cx.fleet.users.contains_key(by)
        && owner.is_some_and(|owner| cx.fleet.permits_within(by, Right::DiscreetListen, owner))
}
