//! How a call starts and ends, and what its parties are told of it (TS 22.179 §6.2.4).

use std::time::Duration;

use floor::Urgency;
use media::plane::{Command, RoomId};
use sip::body::{CallNotice, ReleaseReason};
use sip::mcptt::{Preemption, Warning};

use super::Controlling;
use super::roster::Party;
use crate::fleet::{Group, GroupId};
use crate::messages::{Down, RadioId, Refusal};
use crate::trace::Trace;
use crate::{CallEnd, CallId, Event, Output, Shared, Wait};

const SHUTTING_DOWN: Refusal = Refusal::ByCallee { status: 503, warning: None };

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(super) enum Clock {
    /// The caller has waited long enough.
    Answer,
    /// Those who have not answered by now have missed the start.
    RollCall,
    Warning,
    /// TNG3.
    Limit,
}

impl Clock {
    const ALL: [Self; 4] = [Self::Answer, Self::RollCall, Self::Warning, Self::Limit];
}

/// The rules that one call ends by.
#[derive(Clone, Copy, Debug)]
pub(super) struct Lifetime {
    pub initiator: RadioId,
    pub max_duration: Option<Duration>,
    pub warning: Duration,
    pub ends_with_initiator: bool,
    pub min_participants: usize,
}

impl Lifetime {
    pub(super) fn of_group(rules: &Group, initiator: RadioId) -> Self {
        Self {
            initiator,
            max_duration: rules.max_duration,
            warning: rules.duration_warning,
            ends_with_initiator: rules.ends_with_initiator,
            min_participants: rules.min_participants,
        }
    }
}

impl Controlling {
    /// The hang time and the time limit run from now.
    pub(super) fn start(&mut self, cx: &mut Shared, id: CallId) {
        let Some(call) = self.calls.get_mut(&id) else { return };
        call.started = true;
        let (info, room) = (&call.info, RoomId(id.0));
        if call.is_acknowledged || info.group().is_none() {
            cx.command(info.plane, Command::Reserve { room, reserved: false });
            cx.command(info.plane, Command::Retype { room, call_type: info.call_type });
        }
        // The other calls wait for people to answer.
        if !call.is_acknowledged && info.group().is_some() {
            cx.output.push_back(Output::Waited(Wait::SetUp, call.opened - cx.overload.backlog));
        }
        cx.note_call(info);
        cx.report(Event::CallStarted { call: id, group: info.group().cloned(), user: info.caller.clone() });
        self.start_clocks(cx, id);
    }

    /// A call whose caller still waits is not idle.
    pub(crate) fn on_inactive(&mut self, cx: &mut Shared, id: CallId) {
        if let Some(call) = self.calls.get(&id).filter(|call| call.started) {
            self.end(cx, id, if call.is_retiring { CallEnd::Moved } else { CallEnd::HangTime });
        }
    }

    pub(super) fn end(&mut self, cx: &mut Shared, id: CallId, reason: CallEnd) {
        if let Some(waiting) = self.stop_waiting(id) {
            let refusal = match reason {
                CallEnd::Preempted => Refusal::NoCapacity,
                CallEnd::Abandoned => Warning::ABANDONED.into(),
                CallEnd::Shutdown => SHUTTING_DOWN,
                _ => Refusal::ByCallee { status: 480, warning: None },
            };
            cx.down.push_back(Down::Refuse { session: waiting.session, refusal });
        }
        let Some(call) = self.calls.remove(&id) else { return };
        let info = &call.info;
        if let Some(state) = info.group().and_then(|group| self.groups.get_mut(group)) {
            state.call = None;
        }
        Clock::ALL.into_iter().for_each(|clock| self.clocks.clear((id, clock)));
        call.roster.iter().for_each(|(radio, _)| self.retries.clear((id, radio)));
        self.calls_per_plane[info.plane.0] -= 1;
        self.ledger.book(&call.owner, -1, -(call.roster.legs() as isize));
        self.crowded.remove(&id);
        self.must_reallocate = true;
        cx.command(info.plane, Command::Close { room: RoomId(id.0) });
        let preemption = match reason {
            CallEnd::Preempted => Some(Preemption::Capacity),
            CallEnd::Broadcast => Some(Preemption::Broadcast),
            _ => None,
        };
        cx.down.extend(call.roster.with_legs().map(|radio| Down::Release { radio, call: id, preemption }));
        cx.down.extend(call.is_watched.then_some(Down::Participants { call: id, conference: None }));
        cx.down.push_back(Down::Closed { call: id });
        call.summon(cx, false);
        cx.note_call_end(info, reason);
        cx.trace(|| Trace::Ended { call: id });
        if call.started {
            cx.report(Event::CallEnded { call: id, group: info.group().cloned(), caller: info.caller.clone(), reason });
        }
    }

    pub(crate) fn end_call_of(&mut self, cx: &mut Shared, group: &GroupId, reason: CallEnd) {
        self.groups.get(group).and_then(|state| state.call).into_iter().for_each(|id| self.end(cx, id, reason));
    }

    pub(crate) fn end_all(&mut self, cx: &mut Shared) {
        self.refuse_queue(cx, &SHUTTING_DOWN);
        while let Some(&id) = self.calls.keys().next() {
            self.end(cx, id, CallEnd::Shutdown);
        }
    }

    /// When the call starts, and again when it stops being urgent.
    pub(super) fn start_clocks(&mut self, cx: &Shared, id: CallId) {
        let Lifetime { max_duration: Some(limit), warning, .. } = self.calls[&id].lifetime else { return };
        self.clocks.set((id, Clock::Warning), cx.now + limit - warning.min(limit / 2));
        self.clocks.set((id, Clock::Limit), cx.now + limit);
    }

    pub(super) fn on_clock(&mut self, cx: &mut Shared, id: CallId, clock: Clock) {
        let call = &self.calls[&id];
        match (clock, call.lifetime) {
            (Clock::Answer, _) => self.on_no_answer(cx, id),
            (Clock::RollCall, Lifetime { initiator, .. }) => {
                let missing = call.roster.iter().filter(|(_, party)| *party != Party::Present).count();
                if missing > 0 {
                    self.tell(cx, id, CallNotice::Missing(missing as u32), Some(initiator));
                }
            }
            _ if call.info.call_type.urgency > Urgency::Normal => {}
            (Clock::Warning, Lifetime { max_duration, warning, .. }) => {
                let left = warning.min(max_duration.unwrap_or_default() / 2);
                self.tell(cx, id, CallNotice::EndsIn(left.as_secs() as u32), None);
            }
            (Clock::Limit, _) => {
                self.tell(cx, id, CallNotice::TimeUp, None);
                let parties = call.roster.with_legs().filter(|_| call.info.group().is_none());
                cx.down.extend(parties.map(|radio| Down::Farewell { radio, call: id, reason: ReleaseReason::Expired }));
                self.end(cx, id, CallEnd::TimeLimit);
            }
        }
    }

    /// Why a call must end, now that its roster has changed. An urgent one goes on while anybody stays.
    pub(super) fn reason_to_end(&self, id: CallId) -> Option<CallEnd> {
        let call = &self.calls[&id];
        let Lifetime { initiator, ends_with_initiator, min_participants, .. } = call.lifetime;
        let has_initiator = call.roster.get(initiator).is_some_and(Party::has_leg);
        match call.roster.legs() {
            0 => Some(CallEnd::EveryoneLeft),
            _ if !call.started && !has_initiator => Some(CallEnd::InitiatorLeft),
            _ if !call.started || call.info.call_type.urgency > Urgency::Normal => None,
            _ if ends_with_initiator && !has_initiator => Some(CallEnd::InitiatorLeft),
            legs if legs < min_participants && legs < call.expected => Some(CallEnd::TooFew),
            _ => None,
        }
    }

    /// Tells those who are present, or only one of them.
    pub(super) fn tell(&self, cx: &mut Shared, id: CallId, notice: CallNotice, only: Option<RadioId>) {
        let call = &self.calls[&id];
        let told = call
            .roster
            .iter()
            .filter(|&(radio, party)| party == Party::Present && only.is_none_or(|only| only == radio));
        cx.down.extend(told.map(|(radio, _)| Down::Tell { radio, call: id, notice }));
    }
}
