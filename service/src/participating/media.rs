//! A session's ports, keys and SDP. In a pre-established session they outlast the calls.

use std::net::{IpAddr, SocketAddr};
use std::time::Instant;

use media::Codec;
use media::amr::Packing;
use media::plane::PhoneLink;
use media::plane::{Command, FloorLink, LegId, LegSpec, Link, Path, Seat};
use media::srtp::{ControlKey, Keys, MasterKey};
use sip::Purpose;
use sip::body::Part;
use sip::sdp::{Agreed, Agreement, Crypto, FloorParams, Format, Keying, Negotiation, Sdp, SdpError, Security};
use sip::{Flow, Response, SessionId};
use slotmap::{Key, KeyData};

use super::ports::Lease;
use super::{Failure, Participating};
use crate::fleet::{FieldSet, GroupId};
use crate::messages::{CallInfo, Departure, RadioId};
use crate::{Encryption, Event, PlaneIndex, Shared};

#[derive(Debug)]
pub(super) struct Media {
    pub radio: RadioId,
    pub plane: PlaneIndex,
    pub codec: Codec,
    pub negotiation: Negotiation,
    /// Our side of the floor control line.
    pub floor: FloorParams,
    pub ssrc: u32,
    /// The radio knows the floor extension.
    pub is_extended: bool,
    pub is_phone: bool,
    /// Its answer is out, and the 200 waits for the caller's preconditions.
    pub awaits_resources: bool,
    /// The plane has it.
    pub is_live: bool,
    is_encrypted: bool,
    /// The one format of audio that is encrypted end to end.
    sealed: Option<Format>,
    /// The radio's, as it was when the session began.
    control: Option<ControlKey>,
    lease: Lease,
    offered_at: Instant,
}

/// Where and how a new session's media is to run.
pub(super) struct Plan {
    pub plane: PlaneIndex,
    /// In an offer of ours, the answer can choose another.
    pub codec: Codec,
    pub flow: Flow,
    /// Where the radio's audio is, if it has made the offer.
    pub offered: Option<SocketAddr>,
    pub is_phone: bool,
}

/// What an offer would make of a session's media.
#[derive(Debug)]
pub(super) struct Outcome {
    negotiation: Negotiation,
    agreement: Agreement,
    awaits_resources: bool,
}

/// A core is as safe a way for keys as TLS is.
pub(super) fn allows_keys(cx: &Shared, flow: Flow, group: Option<&GroupId>) -> Result<(), SdpError> {
    if cx.is_core(flow) { Ok(()) } else { security(cx, group).allows(flow) }
}

pub(super) fn security(cx: &Shared, group: Option<&GroupId>) -> Security {
    match cx.settings.encryption {
        Encryption::Optional if group.is_some_and(|id| cx.fleet.groups[id].encrypted) => {
            Security::new(Keying::Required, Keying::Optional)
        }
        Encryption::Required => Security::REQUIRED,
        Encryption::Audio => Security::new(Keying::Required, Keying::Optional),
        Encryption::Optional => Security::OPTIONAL,
    }
}

pub(super) fn leg_id(session: SessionId) -> LegId {
    LegId(session.data().as_ffi())
}

pub(super) fn session_id(leg: LegId) -> SessionId {
    KeyData::from_ffi(leg.0).into()
}

impl Participating {
    pub(super) fn new_media(
        &mut self,
        cx: &mut Shared,
        radio: RadioId,
        call: Option<&CallInfo>,
        call_id: &str,
        plan: Plan,
    ) -> Media {
        let (Plan { plane, codec, flow, offered, is_phone }, binding) = (plan, &self.radios[radio].binding);
        let (media_ip, is_remote) = (offered.map(|address| address.ip()), self.is_remote(cx, radio));
        // Behind a core or a partner, SIP does not come from the radio's address, and the SDP is believed.
        let source = if binding.served.is_some() || is_remote {
            media_ip.unwrap_or(binding.source.ip())
        } else {
            flow.remote.ip()
        };
        let behind_nat = binding.is_behind_nat && !is_remote || media_ip.is_some_and(|ip| ip != source);
        let (sets, port) =
            (&cx.topology.port_sets[plane.0], self.agent.entropy.supplied_number::<u16>(Purpose::Port, call_id));
        let given = port.and_then(|port| sets.iter().position(|&first| first == port));
        let lease = match is_remote {
            true => self.ports.lease_to_server(plane, sets.len(), source, offered),
            false => self.ports.lease(plane, sets.len(), source, behind_nat, given),
        };
        if (behind_nat || is_remote) && lease.is_shared {
            cx.report(Event::PortsShared { call: call.map(|call| call.id), ip: source });
        }
        let ports = cx.topology.ports(plane, lease.set, media_ip.filter(|_| !behind_nat).unwrap_or(source));
        let group = call.and_then(CallInfo::group);
        let standing = self.standing(cx, &self.radios[radio].user, group);
        let ssrc = self.agent.entropy.supplied_number(Purpose::Ssrc, call_id).unwrap_or_else(|| self.ssrcs.take());
        let floor = FloorParams {
            queueing: group.is_none_or(|group| cx.fleet.groups[group].queue_depth > 0),
            priority: Some(standing.priority).filter(|&priority| standing.may_talk && priority > 0),
            floor_ssrc: Some(ssrc),
            extended: true,
            ..FloorParams::default()
        };
        let sealed = call.filter(|call| call.is_sealed && !is_phone).map(|call| call.format.clone());
        let control = self.radios[radio].key.as_ref().map(|key| key.control.clone());
        let security = security(cx, group).with_external(control.is_some(), sealed.is_some());
        let negotiation = Negotiation::for_session(&mut self.agent.entropy, call_id, ports, security);
        Media {
            radio,
            plane,
            codec,
            negotiation,
            floor,
            ssrc,
            is_extended: false,
            is_phone,
            awaits_resources: false,
            is_live: false,
            is_encrypted: false,
            sealed,
            control,
            lease,
            offered_at: cx.now,
        }
    }

    /// Ends a session, with its media.
    pub(super) fn close_media(&mut self, cx: &Shared, session: SessionId) {
        self.bearers.forget_route(session);
        self.agent.hang_up(cx.now, session);
        self.media.remove(session).into_iter().for_each(|media| self.ports.release(cx.now, media.lease));
    }

    /// Hands an agreement to the media plane. A session's first puts its leg in the room, or parks it.
    pub(super) fn apply(&mut self, cx: &mut Shared, session: SessionId, agreement: &Agreement) {
        let (Some(media), Some(flow)) = (self.media.get_mut(session), self.agent.flow(session)) else { return };
        let radio = &self.radios[media.radio];
        media.codec = Codec::from_name(agreement.format.name()).unwrap_or(media.codec);
        let signalling_ip = if radio.binding.served.is_some() || cx.partner_on(flow).is_some() {
            agreement.audio.address.ip()
        } else {
            flow.remote.ip()
        };
        let voice_activated = cx.fleet.users[&radio.user].voice_activation;
        let phone = media.is_phone.then(|| PhoneLink { event_types: agreement.event_types.clone(), voice_activated });
        let (leg, link) = (
            leg_id(session),
            Link {
                phone,
                is_sealed: media.sealed.is_some(),
                control: media.control.clone(),
                ..link(media.codec, signalling_ip, agreement, radio.limits.floor_fields.unwrap_or_default())
            },
        );
        self.bearers.set_route(cx, session, signalling_ip, media.negotiation.ports(), agreement);
        media.is_encrypted = agreement.audio.keys.is_some();
        media.is_extended = link.floor.as_ref().is_some_and(|floor| floor.extended);
        if std::mem::replace(&mut media.is_live, true) {
            cx.command(media.plane, Command::Relink { leg, link: Box::new(link) });
            return self.follow_bearer(cx, session);
        }
        let Media { lease, offered_at, ssrc, plane, .. } = **media;
        let spec = Box::new(LegSpec { port_set: lease.set, offered_at, ssrc, seat: Seat::default(), link });
        if self.tapped_call(session).is_some() {
            return self.enter_tap(cx, session, spec);
        }
        if !self.is_lasting(session) {
            return self.enter(cx, session, Some(spec));
        }
        cx.command(plane, Command::Park { leg, spec });
        if self.lines.contains_key(session) {
            self.on_line_ready(cx, session);
        }
    }

    /// Whether it outlasts its calls.
    pub(super) fn is_lasting(&self, session: SessionId) -> bool {
        self.standbys.contains_key(session) || self.lines.contains_key(session)
    }

    /// What answering an offer would make of a session's media. Nothing changes yet.
    pub(super) fn negotiate(
        &mut self,
        cx: &Shared,
        session: SessionId,
        offer: &Sdp,
        floor: FloorParams,
    ) -> Result<Outcome, SdpError> {
        let media = &self.media[session];
        self.agent
            .flow(session)
            .map_or(Ok(()), |flow| allows_keys(cx, flow, self.legs.get(session).and_then(|leg| leg.call.group())))?;
        security(cx, self.legs.get(session).and_then(|leg| leg.call.group()))
            .with_external(media.control.is_some(), media.sealed.is_some())
            .accepts(offer)?;
        let (mut negotiation, offer) = (media.negotiation.clone(), &narrow(&media.sealed, offer.clone()));
        let agreement = negotiation.answer(&mut self.agent.entropy, offer, media.codec.name(), floor)?;
        Ok(Outcome { negotiation, agreement, awaits_resources: offer.awaits_resources() })
    }

    /// Puts the outcome of `negotiate` into effect, and sends the answer.
    pub(super) fn accept_offer(
        &mut self,
        cx: &mut Shared,
        session: SessionId,
        Outcome { mut negotiation, agreement, awaits_resources }: Outcome,
        response: Response,
        more: Option<Part>,
    ) {
        let Media { is_live, awaits_resources: was_waiting, .. } = *self.media[session];
        let starts_waiting = awaits_resources
            && !is_live
            && !was_waiting
            && self.agent.await_resources(
                cx.now,
                session,
                negotiation.part(),
                &response.clone().with_parts(more.as_slice()),
            );
        let waits = starts_waiting || was_waiting && awaits_resources;
        self.media[session].awaits_resources = waits;
        if !waits {
            self.apply(cx, session, &agreement);
        }
        if !starts_waiting {
            let parts: Vec<_> = [negotiation.part()].into_iter().chain(more).collect();
            self.agent.accept(cx.now, session, response.with_parts(&parts));
        }
        if was_waiting && !waits {
            self.agent.resources_ready(cx.now, session);
        }
        negotiation.forget_floor_request();
        self.agent.set_sdp(session, &negotiation);
        self.media[session].negotiation = negotiation;
    }

    pub(super) fn on_answer(&mut self, cx: &mut Shared, session: SessionId, sdp: Option<&[u8]>) {
        let Some(media) = self.media.get_mut(session) else { return };
        match Sdp::parse(sdp).and_then(|answer| media.negotiation.take_answer(&narrow(&media.sealed, answer))) {
            Ok(agreement) => {
                self.agent.set_sdp(session, &media.negotiation);
                self.apply(cx, session, &agreement);
            }
            // Some phones answer a refresh without SDP. What was agreed stands.
            Err(SdpError::Missing) if media.is_live => {}
            Err(_) if self.tapped_call(session).is_some() => self.end_tap(cx, session),
            Err(_) if self.standbys.contains_key(session) => self.close_standby(cx, session),
            Err(_) if self.lines.contains_key(session) => self.close_line(cx, session),
            Err(error) => self.depart(cx, session, Departure::Unable, Some(error.to_string())),
        }
    }
}

impl Media {
    /// For a session that outlasts its calls, and so cannot change its thread or its keys for one.
    pub(super) fn can_carry(&self, cx: &Shared, call: &CallInfo) -> bool {
        self.plane == call.plane
            && (self.is_phone || !call.is_sealed)
            && (self.is_encrypted || call.group().is_none_or(|id| !cx.fleet.groups[id].encrypted))
    }
}

impl From<SdpError> for Failure {
    fn from(error: SdpError) -> Self {
        Self::new(if matches!(error, SdpError::Malformed(_)) { 400 } else { 488 }, error)
    }
}

fn narrow(sealed: &Option<Format>, mut sdp: Sdp) -> Sdp {
    sealed.iter().for_each(|format| sdp.insist_on(format));
    sdp
}

pub(super) fn link(codec: Codec, signalling_ip: IpAddr, agreement: &Agreement, fields: FieldSet) -> Link {
    let key = |crypto: &Crypto| {
        MasterKey::new(crypto.suite.name(), crypto.key_and_salt()).expect("SDP and SRTP know the same suites")
    };
    let path = |line: &Agreed| Path {
        address: line.address,
        keys: line.keys.as_ref().map(|(ours, theirs)| Keys { ours: key(ours), theirs: key(theirs) }),
    };
    let format = &agreement.format;
    Link {
        signalling_ip,
        phone: None,
        is_sealed: false,
        control: None,
        format: media::Format {
            codec,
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
            fields,
        }),
    }
}
