//! A radio's leg in a call: its session, its negotiated media, and its end.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use floor::{Standing, Urgency};
use media::amr::Packing;
use media::plane::{Command, Entry, FloorChange, FloorLink, LegId, LegSpec, Link, Path, RoomId};
use media::srtp::{Keys, MasterKey};
use sip::body::{CallNotice, Info, Part};
use sip::mcptt::{self, Warning};
use sip::sdp::{Agreed, Agreement, Crypto, FloorParams, Keying, Negotiation, Sdp, SdpError, Security};
use sip::{EndReason, Flow, Method, Response, SessionId};
use slotmap::{Key, KeyData};

use super::ports::Lease;
use super::{Failure, Participating};
use crate::fleet::UserId;
use crate::messages::{CallInfo, Departure, RadioId, Refusal, Up};
use crate::{CallId, Encryption, Event, Shared};

/// An invitation that has had no response for this long is made afresh when its radio signs in again.
const STALE_INVITATION: Duration = Duration::from_secs(1);

#[derive(Debug)]
pub(super) struct Leg {
    pub radio: RadioId,
    pub call: Arc<CallInfo>,
    pub negotiation: Negotiation,
    pub state: LegState,
    /// Our side of the floor control line.
    pub floor: FloorParams,
    pub ssrc: u32,
    lease: Lease,
    offered_at: Instant,
}

#[derive(Clone, Copy, Debug)]
pub(super) enum LegState {
    /// `unheard_since` until the radio rings.
    Pending {
        entry: Entry,
        unheard_since: Option<Instant>,
    },
    InRoom,
}

pub(super) fn security(cx: &Shared) -> Security {
    match cx.settings.encryption {
        Encryption::Required => Security::REQUIRED,
        Encryption::Audio => Security::new(Keying::Required, Keying::Optional),
        Encryption::Optional => Security::OPTIONAL,
    }
}

pub(super) fn leg_id(session: SessionId) -> LegId {
    LegId(session.data().as_ffi())
}

/// The Contact that names a call (§4.5).
pub(super) fn session_identity(call: CallId, flow: Flow) -> String {
    mcptt::contact("mcptt", flow, format_args!(";gr={call}")) + ";isfocus"
}

impl Participating {
    /// `media_ip` is where the radio's media is expected, as far as that is known.
    pub(super) fn new_leg(
        &mut self,
        cx: &mut Shared,
        radio: RadioId,
        call: Arc<CallInfo>,
        flow: Flow,
        media_ip: Option<IpAddr>,
        entry: Entry,
    ) -> Leg {
        let source = flow.remote.ip();
        let behind_nat = self.radios[radio].binding.is_behind_nat || media_ip.is_some_and(|ip| ip != source);
        let lease = self.ports.lease(call.plane, cx.topology.port_sets[call.plane.0].len(), source, behind_nat);
        if behind_nat && lease.is_shared {
            cx.report(Event::PortsShared { call: call.id, ip: source });
        }
        let ports = cx.topology.ports(call.plane, lease.set, media_ip.filter(|_| !behind_nat).unwrap_or(source));
        let standing = self.standing(cx, &self.radios[radio].user, &call);
        let ssrc = self.ssrcs.take();
        let floor = FloorParams {
            queueing: call.group().is_none_or(|group| cx.fleet.groups[group].queue_depth > 0),
            priority: Some(standing.priority).filter(|&priority| standing.may_talk && priority > 0),
            floor_ssrc: Some(ssrc),
            extended: true,
            ..FloorParams::default()
        };
        let negotiation = Negotiation::new(&mut self.agent.entropy, ports, security(cx));
        Leg {
            radio,
            call,
            negotiation,
            state: LegState::Pending { entry, unheard_since: Some(cx.now) },
            floor,
            ssrc,
            lease,
            offered_at: cx.now,
        }
    }

    pub(super) fn add_leg(&mut self, session: SessionId, leg: Leg) {
        self.radios[leg.radio].legs.push((leg.call.id, session));
        self.legs.insert(session, leg);
    }

    /// Hands an agreement to the media plane: the leg's first puts it in the room.
    pub(super) fn apply(&mut self, cx: &mut Shared, session: SessionId, agreement: &Agreement) {
        let (Some(leg), Some(flow)) = (self.legs.get_mut(session), self.agent.flow(session)) else { return };
        let before = std::mem::replace(&mut leg.state, LegState::InRoom);
        let leg = &self.legs[session];
        let (id, call, link) = (leg_id(session), &leg.call, link(&leg.call, flow, agreement));
        let LegState::Pending { entry, .. } = before else {
            return cx.command(call.plane, Command::Relink { leg: id, link: Box::new(link) });
        };
        let user = self.radios[leg.radio].user.clone();
        let spec = LegSpec {
            port_set: leg.lease.set,
            offered_at: leg.offered_at,
            ssrc: leg.ssrc,
            identity: cx.identity(&user),
            standing: self.standing(cx, &user, call),
            hears: call.group().map(|group| cx.fleet.hears(&user, group)).unwrap_or_default(),
            link,
        };
        cx.command(call.plane, Command::Join { room: RoomId(call.id.0), leg: id, spec: Box::new(spec), entry });
        cx.up.push_back(Up::Entered { call: call.id, radio: leg.radio });
        cx.report(Event::Joined { call: call.id, user });
    }

    pub(super) fn standing(&self, cx: &Shared, user: &UserId, call: &CallInfo) -> Standing {
        let urgency = if self.in_emergency.contains(user) { Urgency::Emergency } else { Urgency::Normal };
        Standing { urgency, is_originator: *user == call.caller, ..cx.fleet.standing(user, call.group()) }
    }

    /// What answering an offer would make of a leg's media. Nothing changes yet.
    pub(super) fn negotiate(
        &mut self,
        cx: &Shared,
        session: SessionId,
        offer: &Sdp,
        floor: FloorParams,
    ) -> Result<(Negotiation, Agreement), SdpError> {
        let leg = &self.legs[session];
        self.agent.flow(session).map_or(Ok(()), |flow| security(cx).allows(flow))?;
        let mut negotiation = leg.negotiation.clone();
        let agreement = negotiation.answer(&mut self.agent.entropy, offer, leg.call.codec.name(), floor)?;
        Ok((negotiation, agreement))
    }

    /// Sends the leg's answer.
    pub(super) fn accept_offer(&mut self, cx: &Shared, session: SessionId, response: Response, more: Option<Part>) {
        let negotiation = &mut self.legs[session].negotiation;
        let parts: Vec<_> = [negotiation.part()].into_iter().chain(more).collect();
        self.agent.accept(cx.now, session, response.with_parts(&parts));
        negotiation.forget_floor_request();
        self.agent.set_sdp(session, negotiation.part().body);
    }

    pub(super) fn on_answer(&mut self, cx: &mut Shared, session: SessionId, sdp: Option<&[u8]>) {
        let Some(leg) = self.legs.get_mut(session) else { return };
        match Sdp::parse(sdp).and_then(|answer| leg.negotiation.take_answer(&answer)) {
            Ok(agreement) => {
                self.agent.set_sdp(session, leg.negotiation.part().body);
                self.apply(cx, session, &agreement);
            }
            // Some phones answer a refresh without SDP. What was agreed stands.
            Err(SdpError::Missing) if matches!(leg.state, LegState::InRoom) => {}
            Err(error) => self.depart(cx, session, Departure::Unable, Some(error.to_string())),
        }
    }

    pub(super) fn on_progress(&mut self, cx: &mut Shared, session: SessionId, response: &Response) {
        if let Some(Leg { state: LegState::Pending { unheard_since, .. }, call, .. }) = self.legs.get_mut(session) {
            *unheard_since = None;
            cx.up.extend((response.status == 180).then_some(Up::Ringing { call: call.id }));
        }
    }

    pub(super) fn on_ended(&mut self, cx: &mut Shared, session: SessionId, reason: &EndReason) {
        self.abandon(cx, session);
        let (departure, cause) = match reason {
            EndReason::Bye(_) | EndReason::Cancelled => (Departure::Chose, None),
            EndReason::Lost => (Departure::Unavailable, None),
            EndReason::Refused(response) => {
                let declined = mcptt::warning_code(&response.headers) == Some(Warning::DECLINED.code);
                let departure = match response.status {
                    _ if declined => Departure::Chose,
                    603 => Departure::Chose,
                    408 | 480 | 486 | 487 | 491 | 500 | 503 | 504 | 600 => Departure::Unavailable,
                    _ => Departure::Unable,
                };
                (departure, Some(format!("{} {}", response.status, response.reason())))
            }
        };
        let response = if let EndReason::Refused(response) = reason { Some(response) } else { None };
        let is_hidden = |leg: &Leg| cx.fleet.users[&self.radios[leg.radio].user].hide_refusals;
        // Other statuses would speak of our own INVITE, or challenge the caller.
        let refusal = response.filter(|response| {
            matches!(response.status, 480 | 486 | 488 | 603) && !self.legs.get(session).is_some_and(is_hidden)
        });
        let refusal = refusal.map(|response| Refusal::ByCallee {
            status: response.status,
            warning: mcptt::warning_text(&response.headers),
        });
        self.depart_with(cx, session, departure, cause, refusal);
    }

    /// After a REGISTER, with the old and new flow if the radio has moved or restarted.
    pub(super) fn check_leg(&mut self, cx: &mut Shared, session: SessionId, moved: Option<(Flow, Flow)>) {
        match (self.legs[session].state, moved, self.agent.flow(session)) {
            (LegState::InRoom, Some((old, new)), Some(flow)) => {
                self.agent.probe(cx.now, session, if flow == old { new } else { flow })
            }
            (LegState::Pending { unheard_since, .. }, ..)
                if moved.is_some() || unheard_since.is_some_and(|since| since + STALE_INVITATION <= cx.now) =>
            {
                self.depart(cx, session, Departure::Unavailable, None);
            }
            _ => {}
        }
    }

    pub(super) fn session_of(&mut self, radio: RadioId, call: CallId) -> Option<SessionId> {
        self.radios.get_mut(radio)?.legs.iter().find(|(of, _)| *of == call).map(|&(_, session)| session)
    }

    /// Only to a radio that has said that it takes INFO.
    pub(super) fn tell(&mut self, cx: &Shared, radio: RadioId, call: CallId, notice: CallNotice) {
        if let Some(session) = self.session_of(radio, call) {
            self.agent.inform(cx.now, session, Info { notice: Some(notice), ..Info::default() }.to_part());
        }
    }

    pub(super) fn release(&mut self, cx: &mut Shared, radio: RadioId, call: CallId) {
        if let Some(session) = self.session_of(radio, call) {
            self.remove_leg(cx, session);
        }
    }

    /// Ends a leg from the radio's side. `cause` says why a member was not reached.
    pub(super) fn depart(&mut self, cx: &mut Shared, session: SessionId, reason: Departure, cause: Option<String>) {
        self.depart_with(cx, session, reason, cause, None);
    }

    fn depart_with(
        &mut self,
        cx: &mut Shared,
        session: SessionId,
        reason: Departure,
        cause: Option<String>,
        refusal: Option<Refusal>,
    ) {
        let Some(Leg { radio, call, .. }) = self.remove_leg(cx, session) else { return };
        if let Some(cause) = cause {
            cx.report(Event::NotReached { call: call.id, user: self.radios[radio].user.clone(), cause });
        }
        cx.up.push_back(Up::Departed { call: call.id, radio, reason, refusal });
    }

    pub(crate) fn on_floor_change(&mut self, cx: &mut Shared, leg: LegId, change: FloorChange) {
        let session = KeyData::from_ffi(leg.0).into();
        let Some(Leg { radio, call, .. }) = self.legs.get(session) else { return };
        cx.report(Event::Floor {
            call: call.id,
            group: call.group().cloned(),
            user: self.radios[*radio].user.clone(),
            change,
        });
        if let FloorChange::Granted { .. } = change {
            self.on_granted(cx, session);
        }
    }

    fn remove_leg(&mut self, cx: &mut Shared, session: SessionId) -> Option<Leg> {
        let leg = self.legs.remove(session)?;
        self.agent.hang_up(cx.now, session);
        self.ports.release(leg.lease);
        let radio = &mut self.radios[leg.radio];
        radio.legs.retain(|&(_, other)| other != session);
        if let LegState::InRoom = leg.state {
            cx.command(leg.call.plane, Command::Leave { leg: leg_id(session) });
            cx.report(Event::Left { call: leg.call.id, user: radio.user.clone() });
            self.announce_available(cx, leg.radio, leg.call.group());
        }
        Some(leg)
    }

    pub(super) fn refuse_invite(&mut self, cx: &mut Shared, session: SessionId, radio: RadioId, failure: Failure) {
        let response = self.refusal(cx, self.radios[radio].user.clone(), Method::Invite, failure);
        self.agent.refuse(cx.now, session, response);
    }
}

impl From<SdpError> for Failure {
    fn from(error: SdpError) -> Self {
        Self::new(if matches!(error, SdpError::Malformed(_)) { 400 } else { 488 }, error)
    }
}

fn link(call: &CallInfo, flow: Flow, agreement: &Agreement) -> Link {
    let key = |crypto: &Crypto| {
        MasterKey::new(crypto.suite.name(), crypto.key_and_salt()).expect("SDP and SRTP know the same suites")
    };
    let path = |line: &Agreed| Path {
        address: line.address,
        keys: line.keys.as_ref().map(|(ours, theirs)| Keys { ours: key(ours), theirs: key(theirs) }),
    };
    let format = &agreement.format;
    Link {
        signalling_ip: flow.remote.ip(),
        format: media::Format {
            codec: call.codec,
            packing: Packing::new(format.is_octet_aligned()),
            send_type: format.payload_type,
            receive_type: agreement.our_payload_type,
        },
        audio: path(&agreement.audio),
        reports: agreement.reports,
        listening: agreement.peer_receives,
        floor: agreement.floor.as_ref().map(|(line, params)| FloorLink {
            path: path(line),
            queueing: params.queueing,
            ssrc: params.floor_ssrc,
            extended: params.extended,
        }),
    }
}
