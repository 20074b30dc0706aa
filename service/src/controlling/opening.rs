//! Serves a request for a group call: it joins the running call, or opens one (§10.1.1.4.2).

use std::sync::Arc;

use floor::arbiter::Policy;
use floor::{CallType, Urgency};
use media::Codec;
use media::plane::{Command, RoomId, RoomPolicy};
use sip::Purpose;
use sip::mcptt::Warning;
use sip::sdp::SdpError;

use super::capacity::{Claim, owner};
use super::lifetime::Lifetime;
use super::roster::{Party, Roster};
use super::urgency::Asker;
use super::{Call, Controlling, admission};
use crate::fleet::{BroadcastKind, Group, GroupId, GroupMode, OnOverride, OrganizationId};
use crate::messages::{Admission, CallInfo, CallRequest, Down, RadioId, Refusal, Scope, Target};
use crate::priority::{Case, Class, Judgement};
use crate::{CallId, PlaneIndex, Shared};

impl Controlling {
    /// `Refusal::NoCapacity` comes only after every other check has passed. No refusal changes anything.
    pub(super) fn admit(&mut self, cx: &mut Shared, request: &CallRequest) -> Result<(), Refusal> {
        let group = self.group_of(request).ok_or(Warning::NO_SUCH_CALL)?.clone();
        let state = self.groups.get(&group);
        let running = state.and_then(|state| state.call);
        let affiliated = state.is_some_and(|state| state.affiliated.contains_key(&request.radio));
        let membership = admission::check_member(&cx.fleet, &group, &request.user)?;
        admission::check_place(cx, &group, &request.user, request.change.raise)?;
        self.check_change(cx, &group, &request.user, &request.change)?;
        let broadcast = request.broadcast || cx.fleet.groups[&group].broadcast.is_some() && running.is_none();
        admission::check(&cx.fleet, &group, membership, request, broadcast, affiliated, running.is_some())?;
        check_protection(&cx.fleet.groups[&group], request)?;
        let is_ordinary = |id: &CallId| self.calls[id].info.call_type == CallType::default();
        let (id, admission) = match running {
            Some(id) if !(broadcast && is_ordinary(&id)) => (id, Some(self.join(cx, id, request)?)),
            Some(_) | None => self.open(cx, &group, request, broadcast)?,
        };
        self.apply_change(cx, &group, Asker::of(request), &request.change);
        if let Some(admission) = admission {
            let call = self.calls[&id].info.clone();
            cx.down.push_back(Down::Admit { session: request.session, call, admission });
        }
        self.review(cx, id);
        Ok(())
    }

    /// `None` if the call that it names has ended.
    pub(super) fn group_of<'a>(&'a self, request: &'a CallRequest) -> Option<&'a GroupId> {
        match &request.target {
            Target::Group(group) => Some(group),
            Target::Call(call) => self.calls.get(call)?.info.group(),
        }
    }

    pub(super) fn case_of<'a>(&'a self, request: &'a CallRequest) -> Case<'a> {
        let group = self.group_of(request);
        let alarm = group.and_then(|group| self.groups.get(group)?.alarm.as_ref());
        let urgency = alarm.map_or(Urgency::Normal, |alarm| alarm.urgency).max(request.change.raise);
        Case { user: &request.user, group, urgency, listener: None }
    }

    fn join(&mut self, cx: &mut Shared, id: CallId, request: &CallRequest) -> Result<Admission, Refusal> {
        let (call, case) = (&self.calls[&id], self.case_of(request));
        let codecs = call.info.group().map_or(&[][..], |group| &cx.fleet.groups[group].codecs);
        if !request.formats.iter().any(|(codec, _)| codecs.contains(codec)) {
            return Err(Refusal::NoCommonCodec);
        }
        if !call.roster.get(request.radio).is_some_and(Party::has_leg) {
            if case.urgency == Urgency::Normal && call.seats(cx) == 0 {
                return Err(Warning::TOO_MANY_PARTICIPANTS.into());
            }
            let judgement = cx.judge(Case { urgency: case.urgency, ..call.info.case(None) });
            let (owner, is_callers) = (call.owner.clone(), request.change.raise == Urgency::Emergency);
            let claim =
                Claim { judgement, owner, call: Some(id), least: 1, wanted: 1, is_callers, replaces: Vec::new() };
            self.make_room(cx, claim).ok_or(Refusal::NoCapacity)?;
        }
        // A radio has one leg in a call. An older one, or a request that this one crossed, gives way.
        self.release(cx, id, request.radio, None);
        self.set_party(id, request.radio, Some(Party::INVITED));
        self.supersede_caller(cx, id, request.radio);
        Ok(if let Target::Call(_) = request.target { Admission::Rejoins } else { Admission::Joins })
    }

    /// Without an admission, the caller waits for acknowledgements.
    fn open(
        &mut self,
        cx: &mut Shared,
        group: &GroupId,
        request: &CallRequest,
        broadcast: bool,
    ) -> Result<(CallId, Option<Admission>), Refusal> {
        let rules = &cx.fleet.groups[group];
        let offered = |wanted| request.formats.iter().find(|(codec, _)| codec == wanted);
        let (codec, format) = rules.codecs.iter().find_map(offered).ok_or(Refusal::NoCommonCodec)?.clone();
        self.groups.entry(group.clone()).or_default();
        let (state, case) = (&self.groups[group], self.case_of(request));
        let (urgency, judgement) = (case.urgency, cx.judge(case));
        let raised_by = state.alarm.as_ref().and_then(|alarm| alarm.raisers.first().cloned());
        let invites = rules.mode == GroupMode::Prearranged || urgency > Urgency::Normal;
        let mut members: Vec<_> = state
            .affiliated
            .keys()
            .copied()
            .filter(|radio| (invites || state.staying.contains(radio)) && *radio != request.radio)
            .collect();
        let parts =
            cx.regroups.get(group).into_iter().flat_map(|patch| &patch.groups).filter_map(|id| self.groups.get(id));
        let home = [state].into_iter().chain(parts).find_map(|state| state.home.filter(|_| !state.staying.is_empty()));
        let plane = home.unwrap_or_else(|| self.choose_plane(cx, request.radio, &members));
        check_load(cx, plane, &judgement)?;
        let full = urgency == Urgency::Normal && members.len() >= rules.max_participants;
        let wanted = if full { rules.max_participants } else { members.len() + 1 };
        let owner = owner(cx, Some(group), &request.user);
        let replaces = state.call.into_iter().chain(self.interrupted_by(rules, &judgement)).collect();
        let is_callers = request.change.raise == Urgency::Emergency;
        let claim =
            Claim { judgement, owner: owner.clone(), call: None, least: wanted.min(2), wanted, is_callers, replaces };
        let legs = self.make_room(cx, claim).ok_or(Refusal::NoCapacity)?;
        if legs <= members.len() {
            self.sort_by_standing(cx, group, &mut members);
        }

        let rules = &cx.fleet.groups[group];
        let (policy, lifetime) = (room_policy(cx, rules, codec), Lifetime::of_group(rules, request.radio));
        let info = CallInfo {
            id: CallId(self.entropy.token_for(Purpose::Call, "")),
            scope: Scope::Group(group.clone(), rules.mode),
            caller: request.user.clone(),
            call_type: CallType { urgency, broadcast: broadcast && urgency == Urgency::Normal },
            raised_by,
            plane,
            codec,
            format,
            is_sealed: rules.end_to_end,
            mikey: None,
        };
        cx.overload.expect(plane, legs);
        self.trace_start(cx, &info, request.radio, &[]);
        let id = self.add_call(cx, info, policy, lifetime, judgement, owner);
        self.groups.entry(group.clone()).or_default().call = Some(id);
        self.seat_members(id, &members, legs);
        let waits = urgency == Urgency::Normal && self.await_acknowledgements(cx, id, request.session);
        Ok((id, (!waits).then_some(Admission::Starts { alone: legs == 1, full })))
    }

    /// `legs` counts the caller's too.
    pub(super) fn seat_members(&mut self, id: CallId, members: &[RadioId], legs: usize) {
        for (&radio, place) in members.iter().zip(1..) {
            if place < legs {
                self.set_party(id, radio, Some(Party::INVITED));
            } else {
                self.exclude(id, radio);
            }
        }
    }

    /// The subordinate calls that a broadcast group's call ends (TS 22.179 §6.5.2, §6.5.3).
    pub(super) fn interrupted_by(&self, group: &Group, judgement: &Judgement) -> Vec<CallId> {
        let Some(broadcast) = &group.broadcast else { return Vec::new() };
        let is_ended = |call: &&Call| {
            let Some(other) = call.info.group() else { return false };
            let is_member = |radio| self.user_in(call, radio).is_some_and(|user| group.members.contains_key(user));
            broadcast.ends.as_ref().is_none_or(|ends| ends.contains(other))
                && judgement.may_end(&call.judgement)
                && match broadcast.kind {
                    BroadcastKind::Groups => broadcast.subgroups.contains(other),
                    BroadcastKind::Users => call.roster.with_legs().any(is_member),
                }
        };
        self.calls.values().filter(is_ended).map(|call| call.info.id).collect()
    }

    /// That of a pre-established session among the parties, since it cannot move. Else the one with the fewest calls
    /// among those that have time to spare.
    pub(super) fn choose_plane(&self, cx: &Shared, caller: RadioId, others: &[RadioId]) -> PlaneIndex {
        let load = |&plane: &usize| {
            (cx.overload.is_full(PlaneIndex(plane), cx.settings.max_load), self.calls_per_plane[plane])
        };
        let emptiest = || (0..self.calls_per_plane.len()).min_by_key(load);
        let prepared = [caller].iter().chain(others).find_map(|radio| self.prepared.get(radio).copied());
        prepared.unwrap_or_else(|| PlaneIndex(emptiest().unwrap_or(0)))
    }

    /// Opens its room, and puts its caller on its roster.
    pub(super) fn add_call(
        &mut self,
        cx: &mut Shared,
        info: CallInfo,
        policy: RoomPolicy,
        lifetime: Lifetime,
        judgement: Judgement,
        owner: Option<OrganizationId>,
    ) -> CallId {
        let (id, room) = (info.id, RoomId(info.id.0));
        self.calls_per_plane[info.plane.0] += 1;
        self.ledger.book(&owner, 1, 0);
        cx.command(info.plane, Command::Open { room, policy: RoomPolicy { sealed: info.sealed_format(), ..policy } });
        cx.command(info.plane, Command::Retype { room, call_type: info.call_type });
        let call = Call {
            info: Arc::new(info),
            judgement,
            owner,
            opened: cx.now,
            roster: Roster::default(),
            started: false,
            expected: 0,
            had_company: false,
            lifetime,
            waiting: None,
            is_acknowledged: false,
            talker: lifetime.initiator,
            untold: Vec::new(),
            uninvited: Default::default(),
            told: None,
            is_watched: false,
            is_retiring: false,
        };
        self.calls.insert(id, call);
        self.set_party(id, lifetime.initiator, Some(Party::INVITED));
        id
    }
}

/// A call is encrypted end to end for all of its radios, or for none.
fn check_protection(rules: &Group, request: &CallRequest) -> Result<(), Refusal> {
    let cause = match request.is_sealed {
        Some(true) if !rules.end_to_end => SdpError::NoKeys("audio"),
        Some(false) if rules.end_to_end => SdpError::NotSealed,
        None if !rules.takes_phones() => SdpError::NotSealed,
        _ => return Ok(()),
    };
    Err(Refusal::ByCallee { status: 488, warning: Some(cause.to_string()) })
}

pub(super) fn check_load(cx: &Shared, plane: PlaneIndex, judgement: &Judgement) -> Result<(), Refusal> {
    match judgement.priority.class {
        Class::Normal if cx.is_draining && !cx.has_heir() => Err(Refusal::Stopping),
        Class::Normal if cx.overload.refuses_calls(plane, cx.settings.max_load) => Err(Refusal::Overloaded),
        _ => Ok(()),
    }
}

pub(super) fn room_policy(cx: &Shared, rules: &Group, codec: Codec) -> RoomPolicy {
    let floor = Policy {
        dual: rules.on_override == OnOverride::Dual,
        timers: cx.settings.floor,
        talk_limit: rules.talk_limit,
        hang_time: rules.hang_time,
        queue_depth: rules.queue_depth,
        queue_timeout: rules.queue_timeout,
    };
    RoomPolicy {
        floor,
        codec,
        talk_warning: rules.talk_warning,
        catch_up_window: cx.settings.catch_up_window,
        duplex: false,
        sealed: None,
    }
}
