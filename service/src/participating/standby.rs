//! Pre-established sessions, which carry one call after another with no new SDP (§8; TS 24.380 §9.3).

use std::time::Duration;

use floor::{Connection, Extension, SessionKind, Subject, Urgency};
use media::plane::{Command, LegId};
use sip::Purpose;
use sip::body::{Info, Referral, ResourceList, SDP, SessionType};
use sip::mcptt::{self, Warning};
use sip::sdp::{FloorParams, Format, Sdp, SdpError};
use sip::syntax::{Address, Uri};
use sip::{Headers, Incoming, Method, Response, SessionId};

use super::legs::{Leg, LegState, session_identity};
use super::media::Plan;
use super::media::{leg_id, session_id};
use super::origination::{Via, Wish, formats, named_call};
use super::{Expiry, Failure, Participating};
use crate::fleet::UserId;
use crate::messages::{CallInfo, Departure, RadioId, Up};
use crate::{CallId, PlaneIndex, Shared};

/// A radio's oldest session gives way to one more.
const MAX_PER_RADIO: usize = 4;
/// T55 and T56, and C55 and C56.
pub(crate) const RESEND: Duration = Duration::from_millis(400);
pub(crate) const SENDS: u8 = 8;

#[derive(Debug)]
pub(super) struct Standby {
    /// Names it in its Contact.
    token: u64,
    format: Format,
    /// The radio's, as first offered.
    floor: FloorParams,
    lines: [u8; 2],
    /// The Connect or Disconnect that is not yet acknowledged, and how often it has been sent.
    signal: Option<((Connection, Extension), u8)>,
    /// It replaced one that was not acknowledged, so the next Acknowledge could be for either.
    is_in_doubt: bool,
}

impl Participating {
    pub(super) fn open_standby(
        &mut self,
        cx: &mut Shared,
        radio: RadioId,
        request: &Incoming,
        offer: &Sdp,
    ) -> Result<(), Failure> {
        let floor = offer.floor_params().ok_or(Failure::new(488, "a pre-established session needs floor control"))?;
        let (codec, format) = formats(offer).into_iter().next().ok_or(SdpError::NoCommonCodec)?;
        // A call runs on one thread, so those who are likely to talk to each other share one.
        let organization = &cx.fleet.users[&self.radios[radio].user].organization;
        let place = cx.fleet.organizations.keys().position(|id| Some(id) == organization.as_ref());
        let plane = PlaneIndex(place.unwrap_or(0) % cx.topology.port_sets.len());
        let plan = Plan { plane, codec, flow: request.flow, offered: Some(offer.audio_address()), is_phone: false };
        let media = self.new_media(cx, radio, None, request.headers.call_id(), plan);
        let (session, ours, token) = (
            self.agent.open(request.clone()),
            media.floor,
            self.agent.entropy.token_for(Purpose::Standby, request.headers.transaction()),
        );
        self.media.insert(session, Box::new(media));
        let outcome = match self.negotiate(cx, session, offer, ours) {
            Ok(outcome) => outcome,
            Err(error) => {
                self.refuse_invite(cx, session, radio, error.into());
                self.close_media(cx, session);
                return Ok(());
            }
        };
        self.standbys.insert(
            session,
            Standby { token, format, floor, lines: offer.line_numbers(), signal: None, is_in_doubt: false },
        );
        self.radios[radio].standbys.push(session);
        self.agent.set_contact(session, mcptt::contact("mcptt", request.flow, format_args!(";session={token:016x}")));
        self.accept_offer(cx, session, outcome, Response::new(200), None);
        cx.up.push_back(Up::Prepared { radio, plane: Some(plane) });
        if self.radios[radio].standbys.len() > MAX_PER_RADIO {
            self.close_standby(cx, self.radios[radio].standbys[0]);
        }
        Ok(())
    }

    pub(super) fn close_standby(&mut self, cx: &mut Shared, session: SessionId) {
        let (radio, plane) = (self.media[session].radio, self.media[session].plane);
        self.standbys.remove(session);
        self.expiries.clear(Expiry::Signal(session));
        self.abandon(cx, session);
        self.depart(cx, session, Departure::Unavailable, None);
        self.close_media(cx, session);
        cx.command(plane, Command::Discard { leg: leg_id(session) });
        let standbys = &mut self.radios[radio].standbys;
        standbys.retain(|&other| other != session);
        cx.up.extend(standbys.is_empty().then_some(Up::Prepared { radio, plane: None }));
    }

    pub(crate) fn close_standbys(&mut self, cx: &mut Shared) {
        self.standbys.keys().collect::<Vec<_>>().into_iter().for_each(|session| self.close_standby(cx, session));
    }

    /// A session of the radio that can carry this call now.
    pub(super) fn idle_standby(&self, cx: &Shared, radio: RadioId, call: &CallInfo) -> Option<SessionId> {
        self.radios[radio].standbys.iter().rev().copied().find(|&session| {
            let media = &self.media[session];
            media.can_carry(cx, call)
                && media.codec == call.codec
                && !self.is_in_use(session)
                && self.standbys[session].signal.is_none()
                && media.is_live
        })
    }

    pub(super) fn is_in_use(&self, session: SessionId) -> bool {
        self.legs.contains_key(session) || self.originations.contains_key(&session)
    }

    /// §10.1.1.3.1.2, §11.1.1.3.1.2 and §6.3.2.1.7.
    pub(super) fn on_refer(&mut self, cx: &mut Shared, user: &UserId, request: &Incoming) -> Result<(), Failure> {
        let token = Uri::parse(&request.uri).and_then(|uri| u64::from_str_radix(uri.param("session")?, 16).ok());
        Failure::unless_here(token.and_then(|token| cx.node_for_token(token)))?;
        let sessions = self.radios.of(user.as_str()).flat_map(|(_, radio)| &radio.standbys).copied();
        let session =
            { sessions }.find(|&session| Some(self.standbys[session].token) == token && self.media[session].is_live);
        let session = session.ok_or(Failure::new(481, "there is no such pre-established session"))?;
        let target = request.headers.address("Refer-To").ok_or(Failure::new(400, "Refer-To is missing"))?.uri;
        let entries = match target.scheme {
            "cid" => ResourceList::parse(request.part(ResourceList::TYPE))?.0,
            _ => vec![target.text.to_owned()],
        };
        let Referral(mut wanted) = Referral::from_uri(entries.first().ok_or(Warning::NO_CALLED_PARTY)?);
        if wanted.method == Method::Bye {
            let call = named_call(&wanted.uri)?;
            self.accept_refer(cx, request);
            if call.is_none() {
                self.abandon(cx, session);
            } else if self.legs.get(session).map(|leg| leg.call.id) == call {
                let is_busy = mcptt::Preemption::of(&request.headers).is_some();
                self.depart(cx, session, if is_busy { Departure::Busy } else { Departure::Chose }, None);
            }
            return Ok(());
        }
        if self.is_in_use(session) {
            return Err(Failure::new(491, "the pre-established session is in use"));
        }
        let mut info = Info::parse(wanted.part(Info::TYPE))?;
        info.request_uri = Some(std::mem::take(&mut wanted.uri));
        let (standby, media) = (&self.standbys[session], &self.media[session]);
        let floor = Sdp::parse(wanted.part(SDP)).ok().and_then(|sdp| sdp.floor_params()).unwrap_or(standby.floor);
        let callees = entries.iter().map(|entry| entry.split('?').next().unwrap_or_default().to_owned()).collect();
        let wish = Wish {
            request: &wanted,
            info: &info,
            callees,
            formats: vec![(media.codec, standby.format.clone())],
            floor: Some(floor),
        };
        self.originate(cx, media.radio, wish, Via::Refer(Some(Box::new(request.clone()))), |_| session)
    }

    pub(super) fn accept_refer(&mut self, cx: &Shared, refer: &Incoming) {
        self.agent.respond(cx.now, refer, &Response::new(200).with("Refer-Sub", "false"));
    }

    /// Tells the radio that its session now carries its leg's call.
    pub(super) fn connect(&mut self, cx: &mut Shared, session: SessionId, is_invited: bool) {
        let Leg { radio, ref call, priority, .. } = self.legs[session];
        let (info, call_type) = (self.describe_call(cx, radio, call), call.call_type);
        let subject = Subject {
            group: info.calling_group.clone(),
            inviting_user: info.calling_user.clone().filter(|_| is_invited),
            lines: Some(self.standbys[session].lines),
            ..self.subject(session, call.id, Some(call))
        };
        let shared = |text: &Option<String>| text.as_deref().map(Into::into);
        let extension = Extension {
            alias: shared(&info.user_alias),
            organization: shared(&info.organization),
            functional_alias: shared(&info.functional_alias),
            group_alias: shared(&info.group_alias),
            call_priority: Some(priority.number()),
            call_type: Some(call_type.indicator()),
            ..Extension::default()
        };
        self.signal(cx, session, Connection::Connect(subject), extension);
        // Connect has no field for the call's type.
        if is_invited && call_type.urgency > Urgency::Normal && !self.media[session].is_extended {
            let mut headers = Headers::default();
            headers.push("Resource-Priority", call_type.urgency.resource_priority());
            self.agent.modify(cx.now, session, headers, vec![info.to_part()]);
        }
    }

    /// A Connect that is still being repeated must not bring stale news of its call.
    pub(super) fn refresh_connect(&mut self, session: SessionId) {
        if let Some(Standby { signal: Some(((Connection::Connect(_), extension), _)), .. }) =
            self.standbys.get_mut(session)
        {
            let leg = &self.legs[session];
            (extension.call_priority, extension.call_type) =
                (Some(leg.priority.number()), Some(leg.call.call_type.indicator()));
        }
    }

    pub(super) fn disconnect(&mut self, cx: &mut Shared, session: SessionId, leg: &Leg) {
        let warning = leg.preemption.filter(|_| self.media[session].is_extended).map(|why| why.reason().to_owned());
        let subject = Subject { warning, ..self.subject(session, leg.call.id, Some(&leg.call)) };
        self.signal(cx, session, Connection::Disconnect(subject), Extension::default());
    }

    /// For a call that fails after its REFER was accepted.
    pub(super) fn signal_refusal(&mut self, cx: &mut Shared, session: SessionId, response: &Response) {
        let warning = mcptt::warning_text(&response.headers).filter(|_| self.media[session].is_extended);
        let call = CallId(self.agent.entropy.token());
        let subject = Subject { warning, ..self.subject(session, call, None) };
        let extension = Extension { status: Some(response.status), ..Extension::default() };
        self.signal(cx, session, Connection::Disconnect(subject), extension);
    }

    fn subject(&self, session: SessionId, id: CallId, call: Option<&CallInfo>) -> Subject {
        let kind = match call.map(CallInfo::session_type) {
            None => SessionKind::default(),
            Some(SessionType::Prearranged) => SessionKind::PREARRANGED,
            Some(SessionType::Chat) => SessionKind::CHAT,
            Some(_) => SessionKind::PRIVATE,
        };
        let contact = self.agent.flow(session).map(|flow| session_identity(id, flow)).unwrap_or_default();
        let identity = Address::parse(&contact).map(|contact| contact.uri.text.to_owned()).unwrap_or_default();
        Subject { kind, identity, ..Subject::default() }
    }

    fn signal(&mut self, cx: &mut Shared, session: SessionId, message: Connection, extension: Extension) {
        let standby = &mut self.standbys[session];
        standby.is_in_doubt = standby.signal.replace(((message, extension), 0)).is_some();
        self.repeat_signal(cx, session);
    }

    pub(super) fn repeat_signal(&mut self, cx: &mut Shared, session: SessionId) {
        let Some((message, sent)) = &mut self.standbys[session].signal else { return };
        if *sent == SENDS {
            // The radio is out of reach, or has lost the session. It will make a new one.
            return self.close_standby(cx, session);
        }
        *sent += 1;
        self.expiries.set(Expiry::Signal(session), cx.now + RESEND);
        cx.command(
            self.media[session].plane,
            Command::Signal { leg: leg_id(session), message: Box::new(message.clone()) },
        );
    }

    pub(crate) fn on_acknowledged(&mut self, cx: &mut Shared, leg: LegId, accepted: bool) {
        let session = session_id(leg);
        let Some(standby) = self.standbys.get_mut(session) else { return };
        if std::mem::take(&mut standby.is_in_doubt) {
            return;
        }
        let signal = standby.signal.take();
        self.expiries.clear(Expiry::Signal(session));
        match (signal, self.legs.get(session).map(|leg| leg.state)) {
            (Some(((Connection::Connect(_), _), _)), Some(state)) if !accepted => {
                let reason = if let LegState::InRoom = state { Departure::Chose } else { Departure::Unavailable };
                self.depart(cx, session, reason, None)
            }
            (Some(((Connection::Connect(_), _), _)), _) => self.enter(cx, session, None),
            _ => {}
        }
    }
}
