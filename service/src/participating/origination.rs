//! A radio's INVITE that starts or joins a group call (§10.1.1.3.1, §10.1.2.3.1).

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
use super::{Failure, Participating};
use crate::fleet::{GroupMode, UserId};
use crate::messages::{Admission, CallInfo, CallRequest, Change, Departure, RadioId, Refusal, Target, Up};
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
        let target = target(cx, request, &info)?;
        let offer = Sdp::parse(request.part(SDP))?;
        security(cx).allows(request.flow)?;
        security(cx).accepts(&offer)?;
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

    /// The 200 waits for no member: the room keeps what is said until they answer.
    pub(super) fn on_admitted(
        &mut self,
        cx: &mut Shared,
        session: SessionId,
        call: Arc<CallInfo>,
        admission: Admission,
    ) {
        let Some(Origination { radio, flow, offer, change }) = self.originations.remove(&session) else { return };
        self.note_change(cx, radio, &call.group, &change);
        // TS 24.380 §14.3.5: not for an ordinary re-join, or for joining a chat that is under way.
        let may_ask = change.raise > Urgency::Normal
            || matches!(
                (admission, call.mode),
                (Admission::Starts { .. }, _) | (Admission::Joins, GroupMode::Prearranged)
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
        let mut response = match (admission, call.mode) {
            (Admission::Joins, GroupMode::Prearranged) => self.agent.explain(200, &Warning::CALL_EXISTS.to_string()),
            _ if invites_others => Response::new(200).with("P-Answer-State", "Unconfirmed"),
            _ => Response::new(200),
        };
        response.headers.push("P-Asserted-Identity", format_args!("<{}>", cx.settings.service_uri));
        // A standard radio expects SDP alone here.
        let description =
            offer.floor_params().filter(|params| params.extended).map(|_| describe_call(cx, &call).to_part());
        self.agent.set_contact(session, session_identity(call.id, flow));
        self.accept_offer(cx, session, response, description);
        self.affiliate_implicitly(cx, radio, &call.group);
    }

    pub(super) fn on_refused(&mut self, cx: &mut Shared, session: SessionId, refusal: Refusal) {
        let Some(Origination { radio, .. }) = self.originations.remove(&session) else { return };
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
