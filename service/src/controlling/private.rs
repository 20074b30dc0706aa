//! Private and first-to-answer calls (§11.1.1.4). The caller is admitted once a callee has answered.

use std::sync::Arc;
use std::time::Duration;

use floor::arbiter::Policy;
use media::plane::{Command, RoomId, RoomPolicy};
use sip::SessionId;

use super::lifetime::Lifetime;
use super::roster::{Party, Roster};
use super::{Call, Controlling};
use crate::fleet::{Group, GroupMode, OnOverride};
use crate::messages::{Admission, CallInfo, Down, PrivateRequest, RadioId, Refusal, Scope};
use crate::{CallEnd, CallId, Event, Shared};

/// How long a private call rings.
const RING_TIME: Duration = Duration::from_secs(60);
const NO_ANSWER: Refusal = Refusal::ByCallee { status: 480, warning: None };

/// The caller of a private call that has not been answered.
#[derive(Clone, Copy, Debug)]
pub(super) struct Waiting {
    pub session: SessionId,
    pub radio: RadioId,
    has_rung: bool,
}

impl Controlling {
    pub(super) fn open_private(&mut self, cx: &mut Shared, request: PrivateRequest) {
        let PrivateRequest { session, radio, user, callees, call_type, private, codec, format } = request;
        let (caller, usual) = (&cx.fleet.users[&user], Group::new(GroupMode::Prearranged));
        let floor = Policy {
            timers: cx.settings.floor,
            talk_limit: usual.talk_limit,
            hang_time: caller.private_hang_time,
            queue_depth: usual.queue_depth,
            queue_timeout: usual.queue_timeout,
            dual: caller.private_on_override == OnOverride::Dual,
        };
        let policy = RoomPolicy {
            floor,
            talk_warning: usual.talk_warning,
            catch_up_window: Duration::ZERO,
            duplex: private.duplex,
        };
        let lifetime = Lifetime {
            initiator: radio,
            max_duration: caller.private_max_duration,
            warning: usual.duration_warning,
            ends_with_initiator: false,
            min_participants: 1,
        };
        let (id, plane) = self.open_room(cx, policy, call_type);
        let info = Arc::new(CallInfo {
            id,
            scope: Scope::Private(private),
            caller: user,
            call_type,
            raised_by: None,
            plane,
            codec,
            format,
        });
        let mut roster = Roster::default();
        for callee in callees {
            roster.set(callee, Some(Party::Coming { failures: 0 }));
            cx.down.push_back(Down::Invite { radio: callee, call: info.clone(), from_start: false });
        }
        self.calls.insert(
            id,
            Call {
                info,
                roster,
                started: false,
                expected: 0,
                had_company: false,
                lifetime,
                waiting: Some(Waiting { session, radio, has_rung: false }),
            },
        );
        self.ringing.insert(session, id);
        self.retries.set((id, radio), cx.now + RING_TIME);
    }

    pub(super) fn on_ringing(&mut self, cx: &mut Shared, id: CallId) {
        if let Some(waiting) = self.calls.get_mut(&id).and_then(|call| call.waiting.as_mut())
            && !std::mem::replace(&mut waiting.has_rung, true)
        {
            cx.down.push_back(Down::Ring { session: waiting.session, call: id });
        }
    }

    /// The first answer wins, and the other radios stop ringing.
    pub(super) fn on_private_answer(&mut self, cx: &mut Shared, id: CallId, callee: RadioId) {
        let Some(Waiting { session, radio, .. }) = self.stop_waiting(id) else { return };
        for (other, _) in self.calls[&id].roster.iter().filter(|&(other, _)| other != callee).collect::<Vec<_>>() {
            self.release(cx, id, other);
        }
        self.set_party(id, radio, Some(Party::Coming { failures: 0 }));
        self.review(cx, id);
        let Some(Call { info, started, .. }) = self.calls.get_mut(&id) else { return };
        *started = true;
        // The idle time starts now.
        cx.command(info.plane, Command::Retype { room: RoomId(id.0), call_type: info.call_type });
        cx.report(Event::CallStarted { call: id, group: None, user: info.caller.clone() });
        cx.down.push_back(Down::Admit { session, call: info.clone(), admission: Admission::Answered(callee) });
        self.start_clocks(cx, id);
    }

    /// Once it is answered, either party ends it. Until then, the last callee to refuse does.
    pub(super) fn on_private_departure(
        &mut self,
        cx: &mut Shared,
        id: CallId,
        radio: RadioId,
        refusal: Option<Refusal>,
        is_final: bool,
    ) {
        self.set_party(id, radio, None);
        let call = &self.calls[&id];
        if call.started {
            self.end(cx, id, CallEnd::HungUp);
        } else if is_final || call.roster.legs() == 0 {
            self.fail_private(cx, id, refusal.unwrap_or(NO_ANSWER));
        }
    }

    pub(super) fn on_ring_timeout(&mut self, cx: &mut Shared, id: CallId) {
        self.fail_private(cx, id, NO_ANSWER);
    }

    pub(super) fn fail_private(&mut self, cx: &mut Shared, id: CallId, refusal: Refusal) {
        if let Some(Waiting { session, .. }) = self.stop_waiting(id) {
            cx.down.push_back(Down::Refuse { session, refusal });
            self.end(cx, id, CallEnd::HungUp);
        }
    }

    fn stop_waiting(&mut self, id: CallId) -> Option<Waiting> {
        let waiting = self.calls.get_mut(&id)?.waiting.take()?;
        self.ringing.remove(&waiting.session);
        self.retries.clear((id, waiting.radio));
        Some(waiting)
    }
}
