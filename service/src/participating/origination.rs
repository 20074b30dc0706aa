//! A radio's request that starts or joins a call (§10.1.1.3.1, §10.1.2.3.1, §11.1.1.3.1).

use floor::Urgency;
use media::Codec;
use sip::body::{Info, ResourceList, SDP, SessionType};
use sip::mcptt::{self, Warning};
use sip::sdp::{FloorParams, Format, Sdp};
use sip::syntax::Uri;
use sip::{Flow, Incoming, Request, SessionId};

use super::media::{allows_keys, security};
use super::{Failure, Participating};
use crate::fleet::{AliasId, GroupId, Right, UserId};
use crate::messages::{CallRequest, CallWanted, Change, RadioId, Refusal, Target, Up};
use crate::priority::Case;
use crate::{CallId, Shared};

/// The requests of one radio that can wait for an answer at once.
const MAX_WAITING: usize = 32;

#[derive(Debug)]
pub(super) struct Origination {
    pub radio: RadioId,
    pub is_private: bool,
    pub change: Change,
    pub presses: bool,
    pub has_waited: bool,
    pub via: Via,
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
