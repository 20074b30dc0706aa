//! Which calls a busy radio is in (TS 22.179 §5.5, §6.18.1.1).

use std::collections::BTreeSet;
use std::sync::Arc;

use floor::Urgency;
use sip::SessionId;
use sip::body::Info;
use sip::mcptt::Preemption;

use super::Participating;
use crate::fleet::{GroupId, UserId};
use crate::messages::{CallInfo, Departure, RadioId};
use crate::priority::{Case, Class, Priority};
use crate::{CallId, Shared};

impl Participating {
    pub(super) fn priority_at(&self, cx: &Shared, radio: RadioId, call: &CallInfo) -> Priority {
        cx.judge(call.case(Some(&self.radios[radio].user))).priority
    }

    /// Whether a group call that the user asks for stays within N4 and N6, if need be in place of a lower one.
    pub(super) fn has_place_for(&self, cx: &Shared, radio: RadioId, case: Case, may_displace: bool) -> bool {
        self.find_place(cx, radio, case, true).is_some_and(|leaving| leaving.is_empty() || may_displace)
    }

    /// Leaves a lower call if the limits need that. Returns false, with nothing changed, if they leave no place.
    pub(super) fn make_place(&mut self, cx: &mut Shared, radio: RadioId, call: &CallInfo, is_asked_for: bool) -> bool {
        if call.ambient().is_some() {
            return true;
        }
        let leaving = self.find_place(cx, radio, call.case(Some(&self.radios[radio].user)), is_asked_for);
        leaving.map(|sessions| self.displace(cx, sessions)).is_some()
    }

    /// The legs that must go first. A call that the user asked for gives way only to a higher class.
    fn find_place(&self, cx: &Shared, radio: RadioId, case: Case, is_asked_for: bool) -> Option<Vec<SessionId>> {
        let lowest = |rivals: &[SessionId]| self.lowest(rivals, cx.judge(case).priority, is_asked_for);
        let own = self.own_rivals(radio, case.group, case.urgency == Urgency::Emergency);
        let (call, sessions) = match (own, case.group.and_then(|group| self.user_rivals(cx, radio, group))) {
            (None, None) => return Some(Vec::new()),
            (Some(rivals), None) | (None, Some(rivals)) => (lowest(&rivals)?, rivals),
            // Leaving the radio's own lowest call everywhere makes a place under both limits.
            (Some(own), Some(all)) => (lowest(&all).and(lowest(&own))?, all),
        };
        Some(self.legs_in(call, sessions))
    }

    /// For a radio that has answered that it is busy. Returns whether it was taken out of a lower call.
    pub(crate) fn free_a_line(&mut self, cx: &mut Shared, radio: RadioId, priority: Priority) -> bool {
        let sessions: Vec<_> = self.sessions_of(radio).collect();
        self.lowest(&sessions, priority, false)
            .map(|lowest| self.displace(cx, self.legs_in(lowest, sessions)))
            .is_some()
    }

    /// Its private calls, ringing or answered.
    pub(super) fn private_calls(&self, radio: RadioId) -> usize {
        self.radios[radio].calling.iter().filter(|session| self.originations[session].is_private).count()
            + self
                .sessions_of(radio)
                .filter(|&session| {
                    let call = &self.legs[session].call;
                    call.group().is_none() && call.ambient().is_none()
                })
                .count()
    }

    pub(super) fn on_refresh(&mut self, cx: &mut Shared, radio: RadioId, call: Arc<CallInfo>) {
        if let Some(session) = self.session_of(radio, call.id) {
            self.legs[session].call = call;
            self.reseat(cx, session);
        }
    }

    /// After a change of what a user's priority or name rests on.
    pub(crate) fn reseat_user(&mut self, cx: &mut Shared, user: &UserId) {
        for radio in self.radios.of(user.as_str()).map(|(id, _)| id).collect::<Vec<_>>() {
            self.sessions_of(radio).collect::<Vec<_>>().into_iter().for_each(|session| self.reseat(cx, session));
        }
    }

    /// After the user has moved.
    pub(crate) fn send_seats(&self, cx: &mut Shared, user: &UserId) {
        self.radios
            .of(user.as_str())
            .flat_map(|(radio, _)| self.sessions_of(radio))
            .for_each(|session| self.send_seat(cx, session));
    }

    /// Whether a call can be the user's own.
    pub(super) fn is_calling(&self, user: &UserId) -> bool {
        self.radios.of(user.as_str()).any(|(_, radio)| !radio.legs.is_empty() || !radio.calling.is_empty())
    }

    fn reseat(&mut self, cx: &mut Shared, session: SessionId) {
        let leg = &self.legs[session];
        let priority = self.priority_at(cx, leg.radio, &leg.call);
        let before = std::mem::replace(&mut self.legs[session].priority, priority);
        // A rise in class comes with news of its own, which must not be kept waiting.
        if before != priority && priority.class <= before.class {
            self.agent.inform(
                cx.now,
                session,
                Info { call_priority: Some(priority.number()), ..Info::default() }.to_part(),
            );
        }
        self.refresh_connect(session);
        self.send_seat(cx, session);
        self.follow_bearer(cx, session);
        self.follow_multicast(cx, session);
    }

    /// The radio's legs of the same kind as a new call, if they leave no place for it under N4 or N10.
    fn own_rivals(&self, radio: RadioId, group: Option<&GroupId>, is_emergency: bool) -> Option<Vec<SessionId>> {
        let is_rival = |&session: &SessionId| {
            let other = self.legs[session].call.group();
            self.legs[session].call.ambient().is_none()
                && other.is_some() == group.is_some()
                && (other.is_none() || other != group)
        };
        let (rivals, limits) = (Vec::from_iter(self.sessions_of(radio).filter(is_rival)), self.radios[radio].limits);
        let is_full = match group {
            Some(_) => rivals.len() >= limits.calls,
            None => self.private_calls(radio) >= limits.private_calls + usize::from(is_emergency),
        };
        is_full.then_some(rivals)
    }

    /// The legs of all the user's radios in other groups, if they leave no place for this one under N6.
    fn user_rivals(&self, cx: &Shared, radio: RadioId, group: &GroupId) -> Option<Vec<SessionId>> {
        let user = &self.radios[radio].user;
        let legs = || self.radios.of(user.as_str()).flat_map(|(radio, _)| self.sessions_of(radio));
        let groups: BTreeSet<_> = legs().filter_map(|session| self.legs[session].call.group()).collect();
        (groups.len() >= cx.fleet.users[user].max_calls && !groups.contains(group))
            .then(|| legs().filter(|&session| self.legs[session].call.group().is_some()).collect())
    }

    /// The call that gives way, if any does. Within a class, nobody is cut off while talking.
    ///
    /// A user's own emergency always gets its place and keeps it, even against a system call.
    fn lowest(&self, rivals: &[SessionId], new: Priority, is_asked_for: bool) -> Option<CallId> {
        let legs = || rivals.iter().map(|&session| &self.legs[session]);
        let is_spoken_in = |call| legs().any(|leg| leg.call.id == call && leg.talks_since.is_some());
        let ranked = legs().map(|leg| (leg.priority.class, is_spoken_in(leg.call.id), leg.priority, leg.call.id));
        let (class, is_talking, priority, call) = ranked.min()?;
        let is_in_trouble = legs().any(|leg| self.in_emergency.contains(&self.radios[leg.radio].user));
        let gives_way = match is_asked_for {
            true => class <= new.class || new.class == Class::Emergency,
            false if is_in_trouble && class == Class::Emergency => false,
            false => class < new.class || class == new.class && !is_talking && priority < new,
        };
        gives_way.then_some(call)
    }

    fn legs_in(&self, call: CallId, mut sessions: Vec<SessionId>) -> Vec<SessionId> {
        sessions.retain(|&session| self.legs[session].call.id == call);
        sessions
    }

    fn displace(&mut self, cx: &mut Shared, sessions: Vec<SessionId>) {
        for session in sessions {
            self.legs[session].preemption = Some(Preemption::Busy);
            self.depart(cx, session, Departure::Busy, None);
        }
    }

    fn sessions_of(&self, radio: RadioId) -> impl Iterator<Item = SessionId> {
        self.radios[radio].legs.iter().map(|&(_, session)| session)
    }
}
