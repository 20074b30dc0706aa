//! What ends a call besides silence, and what its parties are told of it (TS 22.179 §6.2.4).

use std::time::Duration;

use floor::Urgency;
use sip::body::CallNotice;

use super::Controlling;
use super::roster::Party;
use crate::messages::{Down, RadioId};
use crate::{CallEnd, CallId, Shared};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(super) enum Clock {
    /// Those who have not answered by now have missed the start.
    RollCall,
    Warning,
    /// TNG3.
    Limit,
}

impl Clock {
    pub(super) const ALL: [Self; 3] = [Self::RollCall, Self::Warning, Self::Limit];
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

impl Controlling {
    /// When the call starts, and again when it stops being urgent.
    pub(super) fn start_clocks(&mut self, cx: &Shared, id: CallId) {
        let Lifetime { max_duration: Some(limit), warning, .. } = self.calls[&id].lifetime else { return };
        self.clocks.set((id, Clock::Warning), cx.now + limit - warning.min(limit / 2));
        self.clocks.set((id, Clock::Limit), cx.now + limit);
    }

    pub(super) fn on_clock(&mut self, cx: &mut Shared, id: CallId, clock: Clock) {
        let call = &self.calls[&id];
        match (clock, call.lifetime) {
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
                self.end(cx, id, CallEnd::TimeLimit);
            }
        }
    }

    /// Why a call must end, now that its roster has changed. An urgent one goes on while anybody stays.
    pub(super) fn reason_to_end(&self, id: CallId) -> Option<CallEnd> {
        let call = &self.calls[&id];
        let Lifetime { initiator, ends_with_initiator, min_participants, .. } = call.lifetime;
        match call.roster.legs() {
            0 => Some(CallEnd::EveryoneLeft),
            _ if !call.started || call.info.call_type.urgency > Urgency::Normal => None,
            _ if ends_with_initiator && !call.roster.get(initiator).is_some_and(Party::has_leg) => {
                Some(CallEnd::InitiatorLeft)
            }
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
