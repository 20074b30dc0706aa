//! What becomes of a radio's call request: its caller waits, is seated in the call, or is refused (§10.1.1.3.1).

use std::sync::Arc;

use floor::Urgency;
use media::Codec;
use media::plane::{Command, Entry};
use sip::body::{CallNotice, Info, SessionType};
use sip::mcptt::{self, Warning};
use sip::sdp::FloorParams;
use sip::{Method, Response, SessionId};

use super::legs::session_identity;
use super::media::{Plan, leg_id};
use super::origination::{Origination, Via};
use super::{Failure, Participating, phones};
use crate::fleet::GroupId;
use crate::messages::{Admission, CallInfo, Departure, Manner, RadioId, Refusal, Up};
use crate::{CallId, Shared};

impl Participating {
    /// The caller must wait: for capacity, for acknowledgements, or without a notice for a radio that rings.
    pub(super) fn on_waiting(
        &mut self,
        cx: &mut Shared,
        session: SessionId,
        call: Option<CallId>,
        notice: Option<CallNotice>,
    ) {
        let Some(origination) = self.originations.get_mut(&session) else { return };
        let news = notice.map(|notice| Info { notice: Some(notice), ..Info::default() }.to_part());
        match &mut origination.via {
            Via::Line if std::mem::replace(&mut origination.has_waited, true) => {}
            Via::Line => cx.command(self.media[session].plane, Command::Stall { leg: leg_id(session), refused: false }),
            Via::Invite { flow, is_phone: true, .. } => {
                self.agent.set_contact(session, phones::plain_contact(*flow));
                self.agent.proceed(cx.now, session, Response::new(if notice.is_none() { 180 } else { 182 }));
            }
            Via::Invite { flow, .. } => {
                let status = match notice {
                    None => 180,
                    Some(CallNotice::Queued(_)) => 182,
                    Some(_) => 183,
                };
                let contact =
                    call.map_or_else(|| mcptt::contact("mcptt", *flow, ""), |call| session_identity(call, *flow));
                self.agent.set_contact(session, contact);
                self.agent.proceed(cx.now, session, Response::new(status).with_parts(news.as_slice()));
            }
            Via::Refer(_) => {
                self.acknowledge_request(cx, session);
                news.into_iter().for_each(|news| self.agent.inform(cx.now, session, news))
            }
        }
    }

    pub(super) fn on_declared(&mut self, cx: &mut Shared, session: SessionId, group: &GroupId) {
        if let Some((radio, change)) = self.originations.get(&session).map(|it| (it.radio, it.change.clone())) {
            self.note_change(cx, radio, group, &change);
            self.affiliate_implicitly(cx, radio, group);
        }
    }

    /// Answers a request that is still undecided, so that it is not repeated.
    pub(super) fn acknowledge_request(&mut self, cx: &Shared, session: SessionId) {
        match self.originations.get_mut(&session).map(|origination| &mut origination.via) {
            Some(Via::Refer(refer)) => refer.take().into_iter().for_each(|refer| self.accept_refer(cx, &refer)),
            Some(Via::Invite { .. }) => self.agent.proceed(cx.now, session, Response::new(100)),
            Some(Via::Line) | None => {}
        }
    }

    /// The caller has gone before the call was answered.
    pub(super) fn abandon(&mut self, cx: &mut Shared, session: SessionId) {
        if let Some(Origination { via, .. }) = self.take_origination(session) {
            if let Via::Invite { .. } = via {
                self.agent.hang_up(cx.now, session);
            }
            cx.up.push_back(Up::Cancelled { session });
        }
    }

    fn take_origination(&mut self, session: SessionId) -> Option<Origination> {
        let origination = self.originations.remove(&session)?;
        self.radios[origination.radio].calling.retain(|&other| other != session);
        Some(origination)
    }

    /// A group call's 200 waits for no member unless its group says so: the room keeps what is said until they answer.
    pub(super) fn on_admitted(
        &mut self,
        cx: &mut Shared,
        session: SessionId,
        call: Arc<CallInfo>,
        admission: Admission,
    ) {
        let Some(origination) = self.take_origination(session) else { return };
        let radio = origination.radio;
        let failure = match &origination.via {
            Via::Refer(_) | Via::Line if !self.media[session].can_carry(cx, &call) => {
                Failure::new(491, "the call needs an INVITE")
            }
            _ if self.make_place(cx, radio, &call, true) => {
                return self.seat_caller(cx, session, origination, call, admission);
            }
            _ => Warning::TOO_MANY_CALLS.into(),
        };
        self.refuse_origination(cx, session, origination, failure);
        cx.up.push_back(Up::Departed { call: call.id, radio, reason: Departure::Busy, refusal: None });
    }

    fn seat_caller(
        &mut self,
        cx: &mut Shared,
        session: SessionId,
        origination: Origination,
        call: Arc<CallInfo>,
        admission: Admission,
    ) {
        let Origination { radio, change, presses, via, .. } = origination;
        if let Some(group) = call.group() {
            self.note_change(cx, radio, group, &change);
        }
        // TS 24.380 §14.3.5: not for an ordinary re-join, or for joining a chat that is under way.
        let may_ask = change.raise > Urgency::Normal
            || match admission {
                Admission::Joins => call.session_type() == SessionType::Prearranged,
                Admission::Rejoins => false,
                Admission::Starts { .. } | Admission::Acknowledged { .. } | Admission::Answered(_) => true,
            };
        let implicit_request =
            may_ask && presses && (call.ambient().is_none() || call.is_overheard(&self.radios[radio].user));
        let entry = if implicit_request { Entry::Requesting(change.raise.indicator()) } else { Entry::Live };
        self.add_leg(cx, session, radio, call.clone(), entry, Manner::default());
        let correction = self.correction(cx, session, &change);
        match via {
            Via::Refer(refer) => {
                refer.into_iter().for_each(|refer| self.accept_refer(cx, &refer));
                self.connect(cx, session, false);
                self.enter(cx, session, None);
            }
            Via::Line => self.enter(cx, session, None),
            Via::Invite { flow, offer, is_phone } => {
                let is_offered = |codec: &Codec| offer.format(codec.name()).is_some();
                let codec = if is_phone {
                    phones::choose_codec(&offer, call.codec)
                } else {
                    [call.codec].into_iter().chain(call.other_codecs(&cx.fleet)).find(is_offered)
                };
                let (codec, offered) = (codec.unwrap_or(call.codec), Some(offer.audio_address()));
                let call_id = self.agent.call_id(session).to_owned();
                let media = self.new_media(
                    cx,
                    radio,
                    Some(&call),
                    &call_id,
                    Plan { plane: call.plane, codec, flow, offered, is_phone },
                );
                let has_listeners = matches!(
                    admission,
                    Admission::Starts { alone: false, .. }
                        | Admission::Answered(_)
                        | Admission::Acknowledged { lacking: 0, .. }
                );
                let granted = has_listeners && self.standing(cx, &self.radios[radio].user, call.group()).may_talk;
                let floor = FloorParams { implicit_request, granted, audio_ssrc: Some(media.ssrc), ..media.floor };
                self.media.insert(session, Box::new(media));
                let outcome = match self.negotiate(cx, session, &offer, floor) {
                    Ok(outcome) => outcome,
                    Err(error) => {
                        self.refuse_invite(cx, session, radio, error.into());
                        return self.depart(cx, session, Departure::Unable, None);
                    }
                };
                // A standard radio expects SDP alone here, except for who answered first.
                let is_extended = offer.floor_params().is_some_and(|params| params.extended);
                let description = (is_extended || call.session_type() == SessionType::FirstToAnswer).then(|| {
                    let callee = if let Admission::Answered(callee) = admission {
                        Some(&self.radios[callee].user)
                    } else {
                        None
                    };
                    let called_user = callee.and_then(|user| Some(cx.identity(user).id?.to_string()));
                    Info { called_user, ..self.describe_call(cx, radio, &call) }.to_part()
                });
                self.agent.set_contact(
                    session,
                    if is_phone { phones::plain_contact(flow) } else { session_identity(call.id, flow) },
                );
                let response = self.acceptance(cx, &call, &admission, correction.is_some());
                self.accept_offer(cx, session, outcome, response, description);
            }
        }
        let absent = match admission {
            Admission::Acknowledged { lacking: lacking @ 1.., missing } => {
                let not_acknowledged =
                    missing.iter().filter_map(|user| Some(cx.identity(user).id?.to_string())).collect();
                Some(Info { not_acknowledged, notice: Some(CallNotice::Missing(lacking as u32)), ..Info::default() })
            }
            _ => None,
        };
        correction.into_iter().chain(absent).for_each(|info| self.agent.inform(cx.now, session, info.to_part()));
        if let Some(group) = call.group() {
            self.affiliate_implicitly(cx, radio, group);
        }
    }

    fn acceptance(&self, cx: &Shared, call: &CallInfo, admission: &Admission, has_correction: bool) -> Response {
        let warning = match admission {
            _ if has_correction => Some(Warning::INFO_PENDING),
            Admission::Joins if call.session_type() == SessionType::Prearranged => Some(Warning::CALL_EXISTS),
            Admission::Starts { full: true, .. } => Some(Warning::TOO_MANY_PARTICIPANTS),
            Admission::Acknowledged { lacking: 1.., .. } => Some(Warning::PROCEEDED),
            _ => None,
        };
        let mut response = warning.map_or(Response::new(200), |warning| self.agent.explain(200, &warning.to_string()));
        if call.ambient().is_some() {
            response.headers.push("Feature-Caps", mcptt::MAY_END_AMBIENT);
        }
        if let Admission::Starts { alone: false, .. } = admission {
            response.headers.push("P-Answer-State", "Unconfirmed");
        }
        response.with("P-Asserted-Identity", format_args!("<{}>", cx.settings.service_uri))
    }

    pub(super) fn on_refused(&mut self, cx: &mut Shared, session: SessionId, refusal: Refusal) {
        if let Some(origination) = self.take_origination(session) {
            self.refuse_origination(cx, session, origination, self.failure(refusal));
        }
    }

    fn refuse_origination(&mut self, cx: &mut Shared, session: SessionId, origination: Origination, failure: Failure) {
        let refer = match origination.via {
            Via::Invite { .. } => return self.refuse_invite(cx, session, origination.radio, failure),
            Via::Line => return self.refuse_press(cx, session, failure),
            Via::Refer(refer) => refer,
        };
        let response = self.refusal(cx, self.radios[origination.radio].user.clone(), Method::Refer, failure);
        match refer {
            Some(refer) => self.agent.respond(cx.now, &refer, &response),
            None => self.signal_refusal(cx, session, &response),
        }
    }

    pub(super) fn refuse_invite(&mut self, cx: &mut Shared, session: SessionId, radio: RadioId, failure: Failure) {
        let response = self.refusal(cx, self.radios[radio].user.clone(), Method::Invite, failure);
        self.agent.refuse(cx.now, session, response);
    }
}
