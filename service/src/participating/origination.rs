//! A radio's INVITE that starts or joins a call (§10.1.1.3.1, §10.1.2.3.1, §11.1.1.3.1).

use std::sync::Arc;

use floor::Urgency;
use media::Codec;
use media::plane::Entry;
use sip::body::{Info, SDP, SessionType};
use sip::mcptt::Warning;
use sip::sdp::{FloorParams, Sdp};
use sip::syntax::Uri;
use sip::{Flow, Incoming, Response, SessionId};

use super::invitation::describe_call;
use super::legs::{security, session_identity};
use super::private::Permit;
use super::{Failure, Participating};
use crate::fleet::UserId;
use crate::messages::{
    Admission, CallInfo, CallRequest, Change, Departure, PrivateRequest, RadioId, Refusal, Target, Up,
};
use crate::{CallId, Shared};

#[derive(Debug)]
pub(super) struct Origination {
    radio: RadioId,
    flow: Flow,
    offer: Sdp,
    change: Change,
}

impl Participating {
    pub(super) fn on_invite(&mut self, cx: &mut Shared, user: &UserId, request: &Incoming) -> Result<(), Failure> {
        let info = Info::parse(request.part(Info::TYPE))?;
        let radio = self.radios.sender(user, request, info.client_id.as_deref())?;
        if info.session_type == Some(SessionType::Other) {
            return Err(Failure::new(403, "100 function not allowed due to the session type not being supported"));
        }
        let offer = Sdp::parse(request.part(SDP))?;
        security(cx).allows(request.flow)?;
        security(cx).accepts(&offer)?;
        if matches!(info.session_type, Some(SessionType::Private | SessionType::FirstToAnswer)) {
            let Permit { callees, call_type, private, codec, format } =
                self.permit_private(cx, radio, request, &info, &offer)?;
            let session = self.agent.open(request.clone());
            self.agent.proceed(cx.now, session, 100);
            let change = Change { raise: call_type.urgency, ..Change::default() };
            self.originations.insert(session, Origination { radio, flow: request.flow, offer, change });
            self.radios[radio].calling.push(session);
            cx.up.push_back(Up::PrivateCall(PrivateRequest {
                session,
                radio,
                user: user.clone(),
                callees,
                call_type,
                private,
                codec,
                format,
            }));
            return Ok(());
        }
        let target = target(cx, request, &info)?;
        let mut change = self.read_change(cx, user, request, &info, false)?;
        if change.is_in_emergency {
            change.raise = Urgency::Emergency;
        }
        let formats =
            Codec::ALL.into_iter().filter_map(|codec| Some((codec, offer.format(codec.name())?.clone()))).collect();
        let may_affiliate = matches!(&target, Target::Group(group) if self.has_room_for(cx, radio, group));
        let session = self.agent.open(request.clone());
        self.originations.insert(session, Origination { radio, flow: request.flow, offer, change: change.clone() });
        let session_type = info.session_type;
        cx.up.push_back(Up::Call(CallRequest {
            session,
            radio,
            user: user.clone(),
            target,
            session_type,
            change,
            broadcast: info.broadcast == Some(true),
            formats,
            may_affiliate,
        }));
        Ok(())
    }

    pub(super) fn ring(&mut self, cx: &Shared, session: SessionId, call: CallId) {
        if let Some(origination) = self.originations.get(&session) {
            self.agent.set_contact(session, session_identity(call, origination.flow));
            self.agent.proceed(cx.now, session, 180);
        }
    }

    /// The caller has gone before the call was answered.
    pub(super) fn abandon(&mut self, cx: &mut Shared, session: SessionId) {
        if self.take_origination(session).is_some() {
            self.agent.hang_up(cx.now, session);
            cx.up.push_back(Up::Cancelled { session });
        }
    }

    fn take_origination(&mut self, session: SessionId) -> Option<Origination> {
        let origination = self.originations.remove(&session)?;
        self.radios[origination.radio].calling.retain(|&other| other != session);
        Some(origination)
    }

    /// A group call's 200 waits for no member: the room keeps what is said until they answer.
    pub(super) fn on_admitted(
        &mut self,
        cx: &mut Shared,
        session: SessionId,
        call: Arc<CallInfo>,
        admission: Admission,
    ) {
        let answered_by =
            if let Admission::Answered(callee) = admission { Some(self.radios[callee].user.clone()) } else { None };
        let admission = if answered_by.is_some() { Admission::Starts { alone: false } } else { admission };
        let Some(Origination { radio, flow, offer, change }) = self.take_origination(session) else { return };
        if let Some(group) = call.group() {
            self.note_change(cx, radio, group, &change);
        }
        // TS 24.380 §14.3.5: not for an ordinary re-join, or for joining a chat that is under way.
        let may_ask = change.raise > Urgency::Normal
            || matches!(
                (admission, call.session_type()),
                (Admission::Starts { .. }, _) | (Admission::Joins, SessionType::Prearranged)
            );
        let implicit_request = may_ask && offer.floor_params().is_some_and(|params| params.implicit_request);
        let entry = if implicit_request { Entry::Requesting(change.raise.indicator()) } else { Entry::Live };
        let leg = self.new_leg(cx, radio, call.clone(), flow, Some(offer.audio_address().ip()), entry);
        let invites_others = admission == Admission::Starts { alone: false };
        let floor = FloorParams {
            implicit_request,
            granted: invites_others && self.standing(cx, &self.radios[radio].user, &call).may_talk,
            audio_ssrc: Some(leg.ssrc),
            ..leg.floor
        };
        self.add_leg(session, leg);
        let agreement = match self.negotiate(cx, session, &offer, floor) {
            Ok((negotiation, agreement)) => {
                self.legs[session].negotiation = negotiation;
                agreement
            }
            Err(error) => {
                self.refuse_invite(cx, session, radio, error.into());
                return self.depart(cx, session, Departure::Unable, None);
            }
        };
        self.apply(cx, session, &agreement);
        let mut response = match (admission, call.session_type()) {
            (Admission::Joins, SessionType::Prearranged) => self.agent.explain(200, &Warning::CALL_EXISTS.to_string()),
            _ if invites_others && call.group().is_some() => Response::new(200).with("P-Answer-State", "Unconfirmed"),
            _ => Response::new(200),
        };
        response.headers.push("P-Asserted-Identity", format_args!("<{}>", cx.settings.service_uri));
        // A standard radio expects SDP alone here, except for who answered first.
        let is_extended = offer.floor_params().is_some_and(|params| params.extended);
        let description = (is_extended || call.session_type() == SessionType::FirstToAnswer).then(|| {
            Info {
                called_user: answered_by.and_then(|user| Some(cx.identity(&user).id?.to_string())),
                ..describe_call(cx, &call)
            }
            .to_part()
        });
        self.agent.set_contact(session, session_identity(call.id, flow));
        self.accept_offer(cx, session, response, description);
        if let Some(group) = call.group() {
            self.affiliate_implicitly(cx, radio, group);
        }
    }

    pub(super) fn on_refused(&mut self, cx: &mut Shared, session: SessionId, refusal: Refusal) {
        let Some(Origination { radio, .. }) = self.take_origination(session) else { return };
        let failure = self.failure(refusal);
        self.refuse_invite(cx, session, radio, failure);
    }
}

/// A session identity, the group in mcptt-info, or else a group as the Request-URI.
fn target(cx: &Shared, request: &Incoming, info: &Info) -> Result<Target, Warning> {
    if let Some(call) = Uri::parse(&request.uri).and_then(|uri| uri.param("gr")) {
        return u64::from_str_radix(call, 16).map(|id| Target::Call(CallId(id))).map_err(|_| Warning::NO_SUCH_CALL);
    }
    let group = match &info.request_uri {
        Some(uri) => cx.group_id(uri).ok_or(Warning::NO_SUCH_GROUP),
        None => cx.group_id(&request.uri).ok_or(Warning::NO_CONTROLLER),
    };
    group.map(Target::Group)
}
