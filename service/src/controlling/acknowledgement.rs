//! A caller who waits for others to answer: in a private call, or for required members (§6.3.3.3).

use std::collections::BTreeSet;
use std::time::Duration;

use floor::Urgency;
use media::plane::{Command, RoomId};
use sip::SessionId;
use sip::body::CallNotice;
use sip::mcptt::Warning;

use super::lifetime::Clock;
use super::{Call, Controlling};
use crate::fleet::{Acknowledgement, GroupId, UserId};
use crate::messages::{Admission, Down, Manner, RadioId, Refusal};
use crate::{CallEnd, CallId, Shared};

/// The most users that a caller is told by name.
const MAX_NAMED: usize = 20;

#[derive(Clone, Debug, Default)]
pub(super) struct Waiting {
    pub session: SessionId,
    pub has_rung: bool,
    /// The required members who have yet to acknowledge.
    outstanding: BTreeSet<UserId>,
    acknowledged: BTreeSet<UserId>,
    least: usize,
}

impl Waiting {
    pub(super) fn new(session: SessionId) -> Self {
        Self { session, ..Self::default() }
    }

    fn lacking(&self) -> usize {
        self.outstanding.len().max(self.least.saturating_sub(self.acknowledged.len()))
    }
}

impl Call {
    /// Whether its members must acknowledge it by hand.
    pub(super) fn rings(&self, cx: &Shared) -> bool {
        self.rules(cx).is_some_and(|rules| rules.by_user)
    }

    fn rules<'a>(&self, cx: &'a Shared) -> Option<&'a Acknowledgement> {
        self.info.group().filter(|_| self.is_acknowledged).map(|group| &cx.fleet.groups[group].acknowledgement)
    }

    /// Affiliates the named members for the call, or returns them to how they were.
    pub(super) fn summon(&self, cx: &mut Shared, active: bool) {
        let (Some(rules), Some(group)) = (self.rules(cx), self.info.group()) else { return };
        let summons =
            rules.members.iter().map(|user| Down::Summon { user: user.clone(), group: group.clone(), active });
        let summons: Vec<_> = summons.collect();
        cx.down.extend(summons);
    }
}

impl Controlling {
    /// Invites the members of a new call first, if its group wants that. Returns whether it does.
    pub(super) fn await_acknowledgements(&mut self, cx: &mut Shared, id: CallId, session: SessionId) -> bool {
        let info = self.calls[&id].info.clone();
        let Some(group) = info.group() else { return false };
        let rules = &cx.fleet.groups[group].acknowledgement;
        // That a call waits for somebody would give a restricted location away.
        let is_known =
            |user: &UserId| !cx.hides_location(user) || cx.live.users.get(user).is_some_and(|it| it.area.is_some());
        let is_there = |user: &&UserId| rules.area.as_ref().is_some_and(|area| cx.is_in(user, area) && is_known(user));
        let nearby = rules.area.iter().flat_map(|_| self.groups[group].affiliated.values()).filter(is_there);
        let outstanding = rules.members.iter().chain(nearby).filter(|&user| *user != info.caller).cloned().collect();
        let waiting = Waiting { outstanding, least: rules.count, ..Waiting::new(session) };
        let (lacking, timeout, rings) = (waiting.lacking(), rules.timeout, rules.by_user);
        if lacking == 0 {
            return false;
        }
        self.wait(cx, id, waiting, timeout);

        cx.down.push_back(Down::Progress {
            session,
            call: Some(id),
            notice: Some(CallNotice::Waiting(lacking as u32)),
        });
        self.invite_all(cx, id, Manner { rings, ..Manner::default() });
        if let Some(call) = self.calls.get_mut(&id) {
            call.is_acknowledged = true;
            call.summon(cx, true);
        }
        true
    }

    pub(super) fn wait(&mut self, cx: &mut Shared, id: CallId, waiting: Waiting, timeout: Option<Duration>) {
        if self.calls[&id].info.ambient().is_none() {
            cx.command(self.calls[&id].info.plane, Command::Reserve { room: RoomId(id.0), reserved: true });
        }
        self.unanswered.insert(waiting.session, id);
        timeout.into_iter().for_each(|timeout| self.clocks.set((id, Clock::Answer), cx.now + timeout));
        self.calls.get_mut(&id).into_iter().zip([waiting]).for_each(|(call, waiting)| call.waiting = Some(waiting));
    }

    pub(super) fn on_acknowledged(&mut self, cx: &mut Shared, id: CallId, radio: RadioId) {
        let call = &self.calls[&id];
        let Some(user) = self.user_in(call, radio).filter(|&user| *user != call.info.caller).cloned() else { return };
        let Some(waiting) = self.calls.get_mut(&id).and_then(|call| call.waiting.as_mut()) else { return };
        let before = waiting.lacking();
        waiting.outstanding.remove(&user);
        waiting.acknowledged.insert(user);
        match waiting.lacking() {
            0 => self.proceed(cx, id),
            lacking if lacking < before && lacking <= MAX_NAMED => {
                let notice = Some(CallNotice::Waiting(lacking as u32));
                cx.down.push_back(Down::Progress { session: waiting.session, call: Some(id), notice });
            }
            _ => {}
        }
    }

    /// TNG1, or the time that a private call rings.
    pub(super) fn on_no_answer(&mut self, cx: &mut Shared, id: CallId) {
        match self.calls[&id].rules(cx) {
            Some(rules) if rules.abandons => self.end(cx, id, CallEnd::Abandoned),
            Some(_) => self.proceed(cx, id),
            None => self.end(cx, id, CallEnd::HungUp),
        }
    }

    /// TS 22.179 §6.2.1.1: the caller can go ahead at any time.
    pub(super) fn go_ahead(&mut self, cx: &mut Shared, group: &GroupId, user: &UserId) -> Result<(), Warning> {
        let call = self.groups.get(group).and_then(|state| self.calls.get(&state.call?));
        let call = call.filter(|call| call.info.caller == *user).ok_or(Warning::NO_SUCH_CALL)?;
        self.proceed(cx, call.info.id);
        Ok(())
    }

    /// Admits the caller of a group call that waits.
    pub(super) fn proceed(&mut self, cx: &mut Shared, id: CallId) {
        let Some(waiting) = self.stop_waiting(id) else { return };
        self.start(cx, id);
        let call = self.calls[&id].info.clone();
        let lacking = if call.call_type.urgency > Urgency::Normal { 0 } else { waiting.lacking() };
        if lacking == 0 {
            self.clocks.set((id, Clock::RollCall), cx.now + super::members::ROLL_CALL);
        }
        let missing = waiting.outstanding.into_iter().take(MAX_NAMED).collect();
        cx.down.push_back(Down::Admit {
            session: waiting.session,
            call,
            admission: Admission::Acknowledged { lacking, missing },
        });
    }

    /// A caller who asks again while waiting goes ahead with the new request.
    pub(super) fn supersede_caller(&mut self, cx: &mut Shared, id: CallId, radio: RadioId) {
        if self.calls[&id].lifetime.initiator == radio
            && let Some(Waiting { session, .. }) = self.stop_waiting(id)
        {
            cx.down.push_back(Down::Refuse { session, refusal: Refusal::ByCallee { status: 487, warning: None } });
            self.start(cx, id);
        }
    }

    pub(super) fn stop_waiting(&mut self, id: CallId) -> Option<Waiting> {
        let waiting = self.calls.get_mut(&id)?.waiting.take()?;
        self.unanswered.remove(&waiting.session);
        self.clocks.clear((id, Clock::Answer));
        Some(waiting)
    }
}
