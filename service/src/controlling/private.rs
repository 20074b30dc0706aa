//! Private and first-to-answer calls (§11.1.1.4). The caller is admitted once a callee has answered.

use std::sync::Arc;
use std::time::Duration;

use floor::Urgency;
use media::plane::RoomPolicy;
use sip::Purpose;

use super::Controlling;
use super::acknowledgement::Waiting;
use super::capacity::{Claim, owner};
use super::lifetime::Lifetime;
use super::opening::{check_load, room_policy};
use super::roster::Party;
use crate::fleet::{Group, GroupMode, UserId};
use crate::messages::{Admission, CallInfo, Down, Manner, Notice, PrivateRequest, RadioId, Refusal, Scope};
use crate::{CallEnd, CallId, Shared};
use sip::body::{Ambient, ReleaseReason};

/// How long a private call rings.
const RING_TIME: Duration = Duration::from_secs(60);
/// As long as a Floor Granted can say.
const AMBIENT_TALK_LIMIT: Duration = Duration::from_secs(18 * 3600);
const AMBIENT_RETRY: Duration = Duration::from_secs(1);

impl Controlling {
    pub(super) fn open_private(&mut self, cx: &mut Shared, request: &PrivateRequest) -> Result<(), Refusal> {
        let &PrivateRequest { session, radio, ref callees, call_type, private, codec, .. } = request;
        let (caller, judgement) = (&cx.fleet.users[&request.user], cx.judge(request.case()));
        let rules = Group {
            hang_time: caller.private_hang_time,
            on_override: caller.private_on_override,
            max_duration: caller.private_max_duration,
            ..Group::new(GroupMode::Prearranged)
        };
        let rules = match private.ambient {
            Some(_) => Group { hang_time: None, max_duration: None, talk_limit: AMBIENT_TALK_LIMIT, ..rules },
            None => rules,
        };
        let (owner, is_callers) = (owner(cx, None, &request.user), call_type.urgency == Urgency::Emergency);
        let (wanted, plane) = (callees.len() + 1, self.choose_plane(cx, radio, callees));
        check_load(cx, plane, &judgement)?;
        let claim =
            Claim { judgement, owner: owner.clone(), call: None, least: 2, wanted, is_callers, replaces: Vec::new() };
        let legs = self.make_room(cx, claim).ok_or(Refusal::NoCapacity)?;
        let policy =
            RoomPolicy { catch_up_window: Duration::ZERO, duplex: private.duplex, ..room_policy(cx, &rules, codec) };
        let info = CallInfo {
            id: CallId(self.entropy.token_for(Purpose::Call, "")),
            scope: Scope::Private(private),
            caller: request.user.clone(),
            call_type,
            raised_by: None,
            plane,
            codec,
            format: request.format.clone(),
            is_sealed: request.mikey.is_some(),
            mikey: request.mikey.clone(),
        };
        cx.overload.expect(plane, legs);
        self.trace_start(cx, &info, radio, callees);
        let id = self.add_call(cx, info, policy, Lifetime::of_group(&rules, radio), judgement, owner);
        for &callee in &callees[..legs - 1] {
            self.set_party(id, callee, Some(Party::INVITED));
        }
        self.invite_all(cx, id, Manner::default());
        self.wait(cx, id, Waiting::new(session), Some(RING_TIME));
        if private.ambient.is_some() {
            // The room grants the floor to the first who answers only if it expects another.
            self.review(cx, id);
        }
        Ok(())
    }

    pub(super) fn on_ringing(&mut self, cx: &mut Shared, id: CallId) {
        if let Some(call) = self.calls.get_mut(&id).filter(|call| call.info.group().is_none())
            && let Some(waiting) = &mut call.waiting
            && !std::mem::replace(&mut waiting.has_rung, true)
        {
            cx.down.push_back(Down::Progress { session: waiting.session, call: Some(id), notice: None });
        }
    }

    /// The first answer wins, and the other radios stop ringing.
    pub(super) fn on_private_answer(&mut self, cx: &mut Shared, id: CallId, callee: RadioId) {
        let Some(Waiting { session, .. }) = self.stop_waiting(id) else { return };
        let call = &self.calls[&id];
        let (info, parties) = (call.info.clone(), [callee, call.lifetime.initiator]);
        for other in call.roster.with_legs().filter(|other| !parties.contains(other)).collect::<Vec<_>>() {
            cx.down.push_back(Down::Farewell { radio: other, call: id, reason: ReleaseReason::NotSelected });
            self.release(cx, id, other, None);
        }
        self.review(cx, id);
        self.start(cx, id);
        cx.down.push_back(Down::Admit { session, call: info, admission: Admission::Answered(callee) });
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
        let call = &self.calls[&id];
        let has_hung_up = is_final && call.started && call.roster.get(radio) == Some(Party::Present);
        // TS 22.179 §6.17.2.2: only the listener ends the remote kind.
        if has_hung_up && call.info.ambient() == Some(Ambient::Remote) && radio != call.lifetime.initiator {
            self.set_party(id, radio, Some(Party::Missing { failures: 0 }));
            return self.retries.set((id, radio), cx.now + AMBIENT_RETRY);
        }
        self.set_party(id, radio, None);
        let call = &self.calls[&id];
        if call.started || is_final || call.roster.legs() == 1 {
            if let Some(refusal) = refusal
                && let Some(Waiting { session, .. }) = self.stop_waiting(id)
            {
                cx.down.push_back(Down::Refuse { session, refusal });
            }
            self.end(cx, id, CallEnd::HungUp);
        }
    }

    /// §11.1.1.4.3 and §11.1.1.4.4.
    pub(super) fn change_private(&mut self, cx: &mut Shared, id: CallId, radio: RadioId, by: UserId, is: Urgency) {
        let Some(was) = self.calls.get(&id).map(|call| call.info.call_type.urgency) else { return };
        self.retype(cx, id, is, Some(by.clone()));
        let notice = Arc::new(Notice::Urgency { group: None, was, is, by: Some(by) });
        let others = self.calls[&id].roster.with_legs().filter(|&other| other != radio);
        cx.down.extend(others.map(|radio| Down::Update { radio, call: id, notice: notice.clone() }));
    }
}
