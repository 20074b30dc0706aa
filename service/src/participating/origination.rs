//! A radio's request that starts or joins a call (§10.1.1.3.1, §10.1.2.3.1, §11.1.1.3.1).

use std::sync::Arc;

use floor::Urgency;
use media::Codec;
use media::plane::Command;
use media::plane::Entry;
use sip::body::{CallNotice, Info, ResourceList, SDP, SessionType};
use sip::mcptt::{self, Warning};
use sip::sdp::{FloorParams, Format, Sdp};
use sip::syntax::Uri;
use sip::{Flow, Incoming, Method, Request, Response, SessionId};

use super::legs::session_identity;
use super::media::{Plan, allows_keys, leg_id, security};
use super::phones;
use super::{Failure, Participating};
use crate::fleet::{AliasId, GroupId, Right, UserId};
use crate::messages::{
    Admission, CallInfo, CallRequest, CallWanted, Change, Departure, Manner, RadioId, Refusal, Target, Up,
};
use crate::priority::Case;
use crate::{CallId, Shared};

/// The requests of one radio that can wait for an answer at once.
const MAX_WAITING: usize = 32;

#[derive(Debug)]
pub(super) struct Origination {
    radio: RadioId,
    pub is_private: bool,
    change: Change,
    presses: bool,
    has_waited: bool,
    via: Via,
}

#[derive(Debug)]
pub(super) enum Via {
    Invite {
        flow: Flow,
        offer: Box<Sdp>,
        is_phone: bool,
    },
    /// A press on a phone's line.
    Line,
    /// In a pre-established session. The REFER is kept until it has been answered.
    Refer(Option<Box<Incoming>>),
}

/// What a request asks for, whether it came as an INVITE or in a REFER.
pub(super) struct Wish<'a> {
    pub request: &'a Request,
    pub info: &'a Info,
    pub callees: Vec<String>,
    pub formats: Vec<(Codec, Format)>,
    /// `None` without floor control.
    pub floor: Option<FloorParams>,
}

/// What the participating role lets go on to the controlling one.
struct Permitted {
    asked: CallWanted,
    presses: bool,
    alias: Option<AliasId>,
}

pub(super) fn formats(offer: &Sdp) -> Vec<(Codec, Format)> {
    Codec::with_vocoders().filter_map(|codec| Some((codec, offer.format(codec.name())?.clone()))).collect()
}

/// The call that a session identity names, if the URI is one.
pub(super) fn named_call(uri: &str) -> Result<Option<CallId>, Warning> {
    let call = Uri::parse(uri).and_then(|uri| uri.param("gr"));
    call.map(|call| u64::from_str_radix(call, 16).map(CallId).map_err(|_| Warning::NO_SUCH_CALL)).transpose()
}

impl Participating {
    pub(super) fn on_invite(&mut self, cx: &mut Shared, user: &UserId, request: &Incoming) -> Result<(), Failure> {
        let info = Info::parse(request.part(Info::TYPE))?;
        let radio = self.radios.sender(user, request, info.client_id.as_deref())?;
        self.serve_invite(cx, radio, request, &info)
    }

    pub(super) fn serve_invite(
        &mut self,
        cx: &mut Shared,
        radio: RadioId,
        request: &Incoming,
        info: &Info,
    ) -> Result<(), Failure> {
        let user = &self.radios[radio].user.clone();
        check_session_type(info)?;
        let offer = Sdp::parse(request.part(SDP))?;
        allows_keys(cx, request.flow, None)?;
        let (has_key, is_phone) = (self.radios[radio].key.is_some(), self.radios[radio].is_phone);
        let is_sealed = offer.is_sealed() && !is_phone && (offer.mikey().is_some() || !is_private(info));
        security(cx, None).with_external(has_key, is_sealed).accepts(&offer)?;
        if is_phone && request.part(Info::TYPE).is_none() && offer.floor_params().is_none() {
            return self.on_dial(cx, radio, request, offer);
        }
        let names_standby = Uri::parse(&request.uri).is_some_and(|uri| uri.user().ends_with(mcptt::PRE_ESTABLISHED));
        if names_standby && info.request_uri.is_none() && cx.group_id(&request.uri).is_none() {
            Failure::unless_here(cx.node_for_session(user))?;
            return self.open_standby(cx, radio, request, &offer);
        }
        Failure::unless_here(cx.node_for_session(user).filter(|_| is_private(info)))?;
        let list = request.part(ResourceList::TYPE).filter(|_| is_private(info));
        let ResourceList(callees) = ResourceList::parse(list)?;
        let wish = Wish { request, info, callees, formats: formats(&offer), floor: offer.floor_params() };
        let via = Via::Invite { flow: request.flow, offer: Box::new(offer), is_phone: false };
        match self.permit(cx, radio, wish, &via)? {
            Permitted {
                asked: CallWanted::Group(CallRequest { target: Target::Group(group), change, .. }), ..
            } if cx.foreign_id(&group).is_some() => self.call_at_partner(cx, radio, (group, change), (request, info)),
            permitted => self.place(cx, radio, permitted, via, |this| this.agent.open(request.clone())),
        }
    }

    /// `session` is asked for only once nothing here can refuse the request.
    pub(super) fn originate(
        &mut self,
        cx: &mut Shared,
        radio: RadioId,
        wish: Wish,
        via: Via,
        session: impl FnOnce(&mut Self) -> SessionId,
    ) -> Result<(), Failure> {
        let permitted = self.permit(cx, radio, wish, &via)?;
        self.place(cx, radio, permitted, via, session)
    }

    fn permit(&mut self, cx: &mut Shared, radio: RadioId, wish: Wish, via: &Via) -> Result<Permitted, Failure> {
        check_session_type(wish.info)?;
        self.assume_presence(cx, &wish.callees);
        let (is_private, presses) = (is_private(wish.info), wish.floor.is_some_and(|floor| floor.implicit_request));
        let alias = wish.info.functional_alias.as_deref().and_then(|uri| cx.alias_id(uri));
        self.take_attached_fix(cx, &self.radios[radio].user.clone(), wish.request);
        let asked = match is_private {
            true if wish.info.session_type == Some(SessionType::Ambient) => {
                CallWanted::Private(self.permit_ambient(cx, radio, wish, via)?)
            }
            true => CallWanted::Private(self.permit_private(cx, radio, wish, via)?),
            false => CallWanted::Group(self.permit_group(cx, radio, wish, via)?),
        };
        Ok(Permitted { asked, presses, alias })
    }

    fn place(
        &mut self,
        cx: &mut Shared,
        radio: RadioId,
        Permitted { mut asked, presses, alias }: Permitted,
        via: Via,
        session: impl FnOnce(&mut Self) -> SessionId,
    ) -> Result<(), Failure> {
        let is_private = matches!(asked, CallWanted::Private(_));
        let (change, slot) = match &mut asked {
            CallWanted::Private(call) => {
                (Change { raise: call.call_type.urgency, ..Change::default() }, &mut call.session)
            }
            CallWanted::Group(call) => (call.change.clone(), &mut call.session),
        };
        if self.radios[radio].calling.len() == MAX_WAITING {
            if change.raise == Urgency::Normal {
                return Err(Warning::TOO_MANY_CALLS.into());
            }
            self.abandon(cx, self.radios[radio].calling[0]);
        }
        alias.iter().for_each(|alias| cx.holdings.make_current(&self.radios[radio].user, alias));
        let session = session(self);
        *slot = session;
        self.radios[radio].calling.push(session);
        self.originations.insert(session, Origination { radio, is_private, change, presses, has_waited: false, via });
        cx.up.push_back(Up::Call(asked));
        if is_private {
            self.acknowledge_request(cx, session);
        }
        Ok(())
    }

    fn permit_group(&mut self, cx: &mut Shared, radio: RadioId, wish: Wish, via: &Via) -> Result<CallRequest, Failure> {
        let Wish { request, info, formats, floor, .. } = wish;
        let user = &self.radios[radio].user.clone();
        let mut change = self.read_change(cx, user, request, info, false)?;
        let fixed = match change.raise {
            Urgency::Emergency => cx.fleet.users[user].emergency_group.clone(),
            Urgency::ImminentPeril => cx.fleet.users[user].peril_group.clone(),
            Urgency::Normal => None,
        };
        let (mut target, mut session_type) = match (named_call(&request.uri)?, fixed, &info.request_uri) {
            (Some(call), ..) => (Target::Call(call), info.session_type),
            (None, Some(fixed), _) => (Target::Group(fixed), None),
            (None, None, Some(uri)) => (
                Target::Group(cx.group_id(uri).or_else(|| Self::preconfigured(cx, uri)).ok_or(Warning::NO_SUCH_GROUP)?),
                info.session_type,
            ),
            (None, None, None) => {
                let group = cx.group_id(&request.uri).or(self.radios[radio].selected.clone());
                (Target::Group(group.ok_or(Warning::NO_CONTROLLER)?), info.session_type)
            }
        };
        if change.is_in_emergency {
            change.is_implied = std::mem::replace(&mut change.raise, Urgency::Emergency) != Urgency::Emergency;
        }
        if let Target::Group(named) = &target
            && let Some(group) = self.redirect(cx, user, named, &change, via, floor)?
        {
            (target, session_type) = (Target::Group(group), None);
        }
        let elsewhere = match &target {
            Target::Group(group) => cx.node_for_group(group),
            Target::Call(call) => cx.node_for_token(call.0),
        };
        let is_partners = matches!(&target, Target::Group(group) if cx.foreign_id(group).is_some());
        if (elsewhere.is_some() || is_partners) && matches!(via, Via::Refer(_)) {
            return Err(Failure::new(491, "the call needs an INVITE"));
        }
        Failure::unless_here(elsewhere)?;
        let broadcast = info.broadcast == Some(true);
        if let Target::Group(group) = &target
            && cx.fleet.knows(user, group)
        {
            let case = Case { user, group: Some(group), urgency: change.raise, listener: Some(user) };
            if !self.has_place_for(cx, radio, case, broadcast || change.raise > Urgency::Normal) {
                return Err(Warning::TOO_MANY_CALLS.into());
            }
        }
        let may_affiliate = matches!(&target, Target::Group(group) if self.has_room_for(cx, radio, group));
        let (session, user) = (SessionId::default(), user.clone());
        let is_sealed = match via {
            Via::Line => None,
            Via::Invite { offer, .. } => Some(offer.is_sealed()),
            Via::Refer(_) => Some(false),
        };
        Ok(CallRequest {
            session,
            radio,
            user,
            target,
            session_type,
            change,
            broadcast,
            formats,
            may_affiliate,
            is_sealed,
        })
    }

    /// The temporary group that takes a call. A standard radio gets 148 for an ordinary call to a patched group (§16.2.3).
    fn redirect(
        &mut self,
        cx: &mut Shared,
        user: &UserId,
        named: &GroupId,
        change: &Change,
        via: &Via,
        floor: Option<FloorParams>,
    ) -> Result<Option<GroupId>, Failure> {
        let is_urgent = change.raise > Urgency::Normal;
        let follows = is_urgent || floor.is_none_or(|floor| floor.extended);
        let patch = cx.patch_of(named).filter(|_| follows && cx.fleet.membership(user, named).is_some()).cloned();
        let template = Self::preconfigured(cx, named.as_str());
        if (patch.is_some() || template.is_some()) && matches!(via, Via::Refer(_)) {
            // A radio takes a Connect for the answer only if that names the group that it has called.
            return Err(Failure::new(491, "the call needs an INVITE"));
        }
        let Some(template) = template else { return Ok(patch) };
        let right = if change.raise == Urgency::Emergency { Right::EmergencyCall } else { Right::ImminentPerilCall };
        if is_urgent && !change.is_in_emergency && !cx.fleet.permits(user, &template, right) {
            return Err(self.failure(Refusal::NotEntitled(change.raise)));
        }
        self.gather(cx, user, &template, is_urgent).map(Some)
    }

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
    fn acknowledge_request(&mut self, cx: &Shared, session: SessionId) {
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
                self.media.insert(session, media);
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

fn is_private(info: &Info) -> bool {
    matches!(info.session_type, Some(SessionType::Private | SessionType::FirstToAnswer | SessionType::Ambient))
}

fn check_session_type(info: &Info) -> Result<(), Failure> {
    if info.session_type == Some(SessionType::Other) {
        return Err(Failure::new(403, "100 function not allowed due to the session type not being supported"));
    }
    Ok(())
}
