//! A radio's part in a call that a partner controls: two sessions back to back, with their media anchored here (§6.3.2).

use std::collections::HashMap;
use std::net::IpAddr;

use floor::Urgency;
use media::Codec;
use media::plane::{Command, Holder, LegSpec, Link, Seat};
use media::srtp::ControlKey;
use sip::body::{Info, Part, SDP};
use sip::mcptt::{self, Preemption, Warning};
use sip::sdp::{Agreement, FloorParams, Negotiation, Sdp, SdpError};
use sip::{Dialog, EndReason, Flow, Headers, Incoming, Request, Response, SessionId};
use slotmap::{SecondaryMap, SlotMap};

use super::super::legs::{STALE_INVITATION, session_identity};
use super::super::media::{allows_keys, leg_id, link, security};
use super::super::ports::Lease;
use super::super::{Failure, Note, Participating};
use crate::fleet::{Fleet, GroupId, UserId};
use crate::messages::{Change, RadioId, Refusal};
use crate::partner::PartnerIndex;
use crate::priority::Case;
use crate::{CallId, PlaneIndex, Shared};

const MAX_PER_RADIO: usize = 256;

slotmap::new_key_type! { pub(super) struct RelayId; }

#[derive(Default)]
pub(super) struct Relays {
    pub all: SlotMap<RelayId, Relay>,
    by_session: SecondaryMap<SessionId, RelayId>,
    by_radio: HashMap<RadioId, Vec<RelayId>>,
}

/// What a relayed call is about.
pub(super) struct Matter {
    pub radio: RadioId,
    pub partner: PartnerIndex,
    /// In our fleet. A private call has none, and neither has a partner's temporary group.
    pub group: Option<GroupId>,
    /// By the partner's ID: the group, or else the user who has called.
    pub subject: String,
    pub is_private: bool,
    pub urgency: Urgency,
    /// What the radio's request that is under way asks for.
    pub change: Change,
}

pub(super) struct Relay {
    pub matter: Matter,
    /// The radio's side.
    pub near: Side,
    pub far: Side,
    plane: PlaneIndex,
    pub is_radios_call: bool,
    is_ringing: bool,
    /// The first offer, or a later one of the radio's, until the other side has answered.
    pub offer: Option<Sdp>,
    /// Who talks, and since which millisecond.
    pub holder: (Holder, i64),
    /// The encoding that both sides have agreed on, and whether it is octet-aligned.
    format: Option<(String, bool)>,
}

pub(super) struct Side {
    pub session: SessionId,
    pub negotiation: Negotiation,
    /// What the other side has said of floor control, which holds for this one too.
    floor: FloorParams,
    lease: Lease,
    control: Option<ControlKey>,
    is_sealed: bool,
    offered_at: std::time::Instant,
}

impl std::ops::Deref for Relay {
    type Target = Matter;

    fn deref(&self) -> &Matter {
        &self.matter
    }
}

impl Relay {
    fn side(&mut self, is_near: bool) -> &mut Side {
        if is_near { &mut self.near } else { &mut self.far }
    }
}

impl Relays {
    pub(super) fn len(&self) -> usize {
        self.all.len()
    }

    pub(super) fn with_session(&mut self, session: SessionId) -> Option<&mut Relay> {
        self.all.get_mut(*self.by_session.get(session)?)
    }

    pub(super) fn of(&self, radio: RadioId) -> impl Iterator<Item = (RelayId, &Relay)> {
        self.by_radio.get(&radio).into_iter().flatten().map(|&id| (id, &self.all[id]))
    }
}

impl Participating {
    /// Offers the other side what `invite` offers, over `dialog`.
    pub(super) fn open_relay(
        &mut self,
        cx: &mut Shared,
        matter: Matter,
        invite: &Incoming,
        (dialog, mut headers, parts): (Dialog, Headers, Vec<Part>),
    ) -> Result<(), Failure> {
        let (offer, is_radios_call) = (Sdp::parse(invite.part(SDP))?, cx.partner_on(invite.flow).is_none());
        let [near_flow, far_flow] =
            if is_radios_call { [invite.flow, dialog.flow] } else { [dialog.flow, invite.flow] };
        let (rules, radio) = (security(cx, matter.group.as_ref()), &self.radios[matter.radio]);
        let control = radio.key.as_ref().map(|key| key.control.clone());
        allows_keys(cx, near_flow, matter.group.as_ref())?;
        rules.with_external(is_radios_call && control.is_some(), offer.is_sealed()).accepts(&offer)?;
        let needs_seal = matter.group.as_ref().and_then(|id| cx.fleet.groups.get(id)).is_some_and(|it| it.end_to_end)
            || matter.is_private && cx.fleet.users[&radio.user].end_to_end_private;
        if needs_seal && !offer.is_sealed() {
            return Err(SdpError::NotSealed.into());
        } else if self.partners.relays.of(matter.radio).count() >= MAX_PER_RADIO {
            return Err(Warning::TOO_MANY_CALLS.into());
        }

        let plane = PlaneIndex(self.partners.relays.len() % cx.topology.port_sets.len());
        if matter.urgency == Urgency::Normal && cx.is_draining {
            return Err(self.failure(Refusal::Stopping));
        } else if matter.urgency == Urgency::Normal && cx.overload.refuses_calls(plane, cx.settings.max_load) {
            return Err(self.overloaded());
        }
        let (sets, offered_from) = (cx.topology.port_sets[plane.0].len(), offer.audio_address());
        let near_ip = if radio.binding.served.is_some() { radio.binding.source.ip() } else { near_flow.remote.ip() };
        let behind_nat = radio.binding.is_behind_nat || is_radios_call && offered_from.ip() != near_ip;
        let near_lease = self.ports.lease(plane, sets, near_ip, behind_nat, None);
        let far_lease =
            self.ports.lease_to_server(plane, sets, far_flow.remote.ip(), (!is_radios_call).then_some(offered_from));
        let mut side = |lease: Lease, peer: IpAddr, control: Option<ControlKey>| {
            let (ports, is_sealed) = (cx.topology.ports(plane, lease.set, peer), offer.is_sealed());
            let negotiation =
                Negotiation::new(&mut self.agent.entropy, ports, rules.with_external(control.is_some(), is_sealed));
            let (session, floor) = Default::default();
            Side { session, negotiation, floor, lease, control, is_sealed, offered_at: cx.now }
        };
        let (near, far) = (side(near_lease, near_ip, control), side(far_lease, far_flow.remote.ip(), None));
        let mut relay = Relay {
            matter,
            near,
            far,
            plane,
            is_radios_call,
            is_ringing: false,
            offer: None,
            holder: Default::default(),
            format: None,
        };

        let identity = session_identity(CallId(self.agent.entropy.token()), near_flow);
        let mut contacts = [identity, mcptt::contact("mcptt", far_flow, "")];
        contacts.rotate_left(usize::from(!is_radios_call));
        let [contact_to_caller, contact_to_callee] = contacts;
        mcptt::add_accept_contact(&mut headers);
        headers.push("Recv-Info", mcptt::INFO_PACKAGE);
        headers.push("Resource-Priority", relay.urgency.resource_priority());
        let callee = relay.side(!is_radios_call);
        callee.floor = offer.floor_params().unwrap_or_default();
        callee.negotiation.offer(&mut self.agent.entropy, offer.formats().to_vec(), offer.floor_params());
        offer.mikey().into_iter().for_each(|mikey| callee.negotiation.add_mikey(mikey));
        let parts = Vec::from_iter([callee.negotiation.part()].into_iter().chain(parts));
        callee.session = self.agent.invite(cx.now, dialog, contact_to_callee, headers, &parts);
        let caller = self.agent.open(invite.clone());
        self.agent.set_contact(caller, contact_to_caller);
        self.agent.proceed(cx.now, caller, Response::new(100));
        (relay.side(is_radios_call).session, relay.offer) = (caller, Some(offer));
        if is_radios_call {
            cx.command(plane, Command::AwaitRelay);
        }

        let (relays, radio, sessions) =
            (&mut self.partners.relays, relay.radio, [relay.near.session, relay.far.session]);
        let id = relays.all.insert(relay);
        relays.by_session.extend(sessions.map(|session| (session, id)));
        relays.by_radio.entry(radio).or_default().push(id);
        Ok(())
    }

    /// Hands the event back unless it is about a relayed call.
    pub(in crate::participating) fn on_relay_event(
        &mut self,
        cx: &mut Shared,
        event: sip::Event<Note>,
    ) -> Option<sip::Event<Note>> {
        let Some((session, &id)) = event.session().and_then(|it| Some((it, self.partners.relays.by_session.get(it)?)))
        else {
            return Some(event);
        };
        let relay = &self.partners.relays.all[id];
        let is_near = relay.near.session == session;
        let other = if is_near { relay.far.session } else { relay.near.session };
        let outcome = match event {
            sip::Event::Progress(_, response) => {
                self.partners.relays.all[id].is_ringing = true;
                let (status, news) = (response.status, self.pass_info(cx, id, !is_near, response.part(Info::TYPE)));
                self.agent.proceed(cx.now, other, Response::new(status).with_parts(news.as_slice()));
                Ok(())
            }
            sip::Event::Info(_, request) => {
                let news = self.pass_info(cx, id, !is_near, request.part(Info::TYPE)).filter(|_| !is_near);
                news.into_iter().for_each(|news| self.agent.inform(cx.now, other, news));
                Ok(())
            }
            sip::Event::Answered(_, response) => self.on_relay_answer(cx, id, is_near, &response),
            sip::Event::AnsweredInAck(_, ack) => self.take_relay_answer(cx, id, is_near, ack.part(SDP)),
            sip::Event::Offer(_, request) => {
                if let Err(failure) = self.on_relay_offer(cx, id, is_near, &request) {
                    let user = self.radios[self.partners.relays.all[id].radio].user.clone();
                    let response = self.refusal(cx, user, request.method, failure);
                    self.agent.refuse(cx.now, session, response);
                }
                Ok(())
            }
            sip::Event::NotModified(_, response) if !is_near => {
                let relay = &mut self.partners.relays.all[id];
                relay.offer = None;
                self.agent.set_sdp(session, &relay.far.negotiation);
                self.agent.refuse(cx.now, other, self.passed_refusal(&response));
                Ok(())
            }
            sip::Event::Ended(_, reason) => {
                self.pass_end(cx, id, other, !is_near, &reason);
                Ok(())
            }
            sip::Event::NotModified(..) | sip::Event::Request(_) | sip::Event::Response(..) => Ok(()),
        };
        if let Err(error) = outcome {
            let user = self.radios[self.partners.relays.all[id].radio].user.clone();
            let response = self.refusal(cx, user, sip::Method::Invite, error.into());
            self.agent.refuse(cx.now, other, response);
            self.close_relay(cx, id);
        }
        None
    }

    fn pass_end(&mut self, cx: &mut Shared, id: RelayId, to: SessionId, is_near: bool, reason: &EndReason) {
        match reason {
            EndReason::Refused(response) => self.agent.refuse(cx.now, to, self.passed_refusal(response)),
            EndReason::Bye(bye) => {
                Preemption::of(&bye.headers).into_iter().for_each(|it| self.agent.set_reason(to, it.reason()));
                let farewell = self.pass_info(cx, id, is_near, bye.part(Info::TYPE));
                farewell.into_iter().for_each(|farewell| self.agent.set_farewell(to, farewell));
            }
            EndReason::Cancelled | EndReason::Lost => {}
        }
        self.close_relay(cx, id);
    }

    /// The answer to the first offer, to one that the radio has made since, or to a refresh of ours.
    fn on_relay_answer(
        &mut self,
        cx: &mut Shared,
        id: RelayId,
        is_near: bool,
        response: &Response,
    ) -> Result<(), SdpError> {
        let relay = &mut self.partners.relays.all[id];
        let is_first = relay.format.is_none();
        let Some(offer) = relay.offer.take_if(|_| is_first || !is_near) else {
            return self.take_relay_answer(cx, id, is_near, response.part(SDP));
        };
        let answer = Sdp::parse(response.part(SDP))?;
        if answer.floor_params().is_some() != offer.floor_params().is_some() {
            return Err(SdpError::Malformed("only one side has floor control".into()));
        }
        let answerer = relay.side(is_near);
        let theirs = answerer.negotiation.take_answer(&answer)?;
        self.agent.set_sdp(answerer.session, &answerer.negotiation);
        relay.format.get_or_insert((theirs.format.name().into(), theirs.format.is_octet_aligned()));
        let floor = answer.floor_params().unwrap_or_default();
        relay.side(!is_near).floor = floor;
        let (ours, sdp) = self.answer_relay_offer(id, !is_near, offer, floor)?;
        let (near, far) = if is_near { (theirs, ours) } else { (ours, theirs) };
        self.note_relayed_answer(cx, id);
        if is_first {
            self.start_relay(cx, id, [&near, &far]);
        } else {
            [(true, &near), (false, &far)]
                .into_iter()
                .for_each(|(is_near, agreed)| self.relink(cx, id, is_near, agreed));
        }
        let mut accepted = match mcptt::warning_text(&response.headers).filter(|cause| cause.len() <= 200) {
            Some(cause) => self.agent.explain(200, &cause),
            None => Response::new(200),
        };
        accepted.headers.copy_from(&response.headers, "P-Answer-State");
        accepted.headers.push("Recv-Info", mcptt::INFO_PACKAGE);
        let news = self.pass_info(cx, id, !is_near, response.part(Info::TYPE));
        self.accept_relay_offer(cx, id, !is_near, accepted.with_parts(&Vec::from_iter([sdp].into_iter().chain(news))));
        Ok(())
    }

    fn take_relay_answer(
        &mut self,
        cx: &mut Shared,
        id: RelayId,
        is_near: bool,
        sdp: Option<&[u8]>,
    ) -> Result<(), SdpError> {
        if sdp.is_some() {
            let agreement = self.partners.relays.all[id].side(is_near).negotiation.take_answer(&Sdp::parse(sdp)?)?;
            self.relink(cx, id, is_near, &agreement);
        }
        Ok(())
    }

    /// The partner decides what the radio asks for. All else is answered here.
    fn on_relay_offer(
        &mut self,
        cx: &mut Shared,
        id: RelayId,
        is_near: bool,
        request: &Request,
    ) -> Result<(), Failure> {
        if self.partners.relays.all[id].format.is_none() {
            return Err(Failure::new(491, "the call has not been answered yet"));
        }
        let offer = Sdp::parse(request.part(SDP))?;
        let (is_passed_on, floor) =
            (request.part(Info::TYPE).is_some(), self.partners.relays.all[id].side(is_near).floor);
        if is_near && is_passed_on {
            let (headers, parts) = self.read_relayed_change(cx, id, request)?;
            let relay = &mut self.partners.relays.all[id];
            let (far, presses) = (&relay.far, offer.floor_params().is_some_and(|floor| floor.implicit_request));
            let sdp = if presses { far.negotiation.with_floor_request() } else { far.negotiation.clone() };
            self.agent.set_sdp(far.session, &sdp);
            self.agent.modify(cx.now, far.session, headers, parts);
            relay.offer = Some(offer);
            return Ok(());
        }
        let (agreement, sdp) =
            self.answer_relay_offer(id, is_near, offer, FloorParams { implicit_request: false, ..floor })?;
        self.accept_relay_offer(cx, id, is_near, Response::new(200).with_parts(&[sdp]));
        if let Some((headers, info)) = is_passed_on.then(|| self.read_relayed_news(cx, id, request)).flatten() {
            self.agent.modify(cx.now, self.partners.relays.all[id].near.session, headers, vec![info]);
        }
        self.relink(cx, id, is_near, &agreement);
        Ok(())
    }

    /// With the very format of the other side, since no payload is touched.
    fn answer_relay_offer(
        &mut self,
        id: RelayId,
        is_near: bool,
        mut offer: Sdp,
        floor: FloorParams,
    ) -> Result<(Agreement, Part), SdpError> {
        let relay = &mut self.partners.relays.all[id];
        let (encoding, is_octet_aligned) = relay.format.clone().ok_or(SdpError::NoCommonCodec)?;
        offer.prefer_packing(is_octet_aligned);
        offer
            .format(&encoding)
            .filter(|it| it.is_octet_aligned() == is_octet_aligned)
            .ok_or(SdpError::NoCommonCodec)?;
        let negotiation = &mut relay.side(is_near).negotiation;
        Ok((negotiation.answer(&mut self.agent.entropy, &offer, &encoding, floor)?, negotiation.part()))
    }

    fn accept_relay_offer(&mut self, cx: &Shared, id: RelayId, is_near: bool, response: Response) {
        let side = self.partners.relays.all[id].side(is_near);
        self.agent.accept(cx.now, side.session, response);
        side.negotiation.forget_floor_request();
        self.agent.set_sdp(side.session, &side.negotiation);
    }

    fn start_relay(&mut self, cx: &mut Shared, id: RelayId, [near, far]: [&Agreement; 2]) {
        let sides = [(true, near), (false, far)].map(|(is_near, agreement)| {
            let link = self.relay_link(cx, id, is_near, agreement);
            let relay = &mut self.partners.relays.all[id];
            let shares_location = !is_near || !cx.hides_location(&self.radios[relay.radio].user);
            let side = relay.side(is_near);
            // The radio's packets carry the number that the partner has given it.
            let ssrc = side.floor.floor_ssrc.filter(|_| is_near).unwrap_or_else(|| self.ssrcs.take());
            let seat = Seat { shares_location, ..Seat::default() };
            (leg_id(side.session), LegSpec { port_set: side.lease.set, offered_at: side.offered_at, ssrc, seat, link })
        });
        cx.command(self.partners.relays.all[id].plane, Command::Relay(Box::new(sides)));
    }

    fn relink(&mut self, cx: &mut Shared, id: RelayId, is_near: bool, agreement: &Agreement) {
        let link = Box::new(self.relay_link(cx, id, is_near, agreement));
        let relay = &mut self.partners.relays.all[id];
        cx.command(relay.plane, Command::Relink { leg: leg_id(relay.side(is_near).session), link });
    }

    /// It also brings the radio's bearer up to date.
    fn relay_link(&mut self, cx: &mut Shared, id: RelayId, is_near: bool, agreement: &Agreement) -> Link {
        let relay = &self.partners.relays.all[id];
        let (side, radio) = (if is_near { &relay.near } else { &relay.far }, &self.radios[relay.radio]);
        let flow: Option<Flow> = self.agent.flow(side.session).filter(|_| is_near && radio.binding.served.is_none());
        let ip = flow.map_or(agreement.audio.address.ip(), |flow| flow.remote.ip());
        let codec = Codec::from_name(agreement.format.name()).unwrap_or_default();
        if is_near {
            self.bearers.set_route(cx, side.session, ip, side.negotiation.ports(), agreement);
        }
        let judgement = cx.judge(Case { listener: None, ..relay.case(&radio.user) });
        self.bearers.follow(cx, relay.near.session, judgement, codec, true);
        Link {
            is_sealed: side.is_sealed,
            control: side.control.clone(),
            ..link(codec, ip, agreement, Default::default())
        }
    }

    /// Of one radio, or of all.
    pub(super) fn close_relays(&mut self, cx: &mut Shared, radio: Option<RadioId>, is_over: impl Fn(&Relay) -> bool) {
        let relays = &self.partners.relays;
        let over = |(id, relay): (RelayId, &Relay)| is_over(relay).then_some(id);
        let ids = match radio {
            Some(radio) => Vec::from_iter(relays.of(radio).filter_map(over)),
            None => Vec::from_iter(relays.all.iter().filter_map(over)),
        };
        ids.into_iter().for_each(|id| self.close_relay(cx, id));
    }

    pub(crate) fn end_relayed_calls(&mut self, cx: &mut Shared, radio: Option<RadioId>) {
        self.close_relays(cx, radio, |_| true);
    }

    /// Those that a new fleet has no place for.
    pub(in crate::participating) fn vacate_relays(&mut self, cx: &mut Shared, new: &Fleet) {
        let has_place = |relay: &Relay, group: &GroupId| {
            new.membership(&self.radios[relay.radio].user, group).is_some()
                && !new.groups[group].disabled
                && new.groups[group].partner_id.as_deref() == cx.foreign_id(group)
        };
        let over =
            self.partners.relays.all.iter().filter(|(_, it)| it.group.as_ref().is_some_and(|id| !has_place(it, id)));
        Vec::from_iter(over.map(|(id, _)| id)).into_iter().for_each(|id| self.close_relay(cx, id));
    }

    /// After a REGISTER, with the new flow if the radio has moved or restarted. The partner repeats an invitation that was lost.
    pub(in crate::participating) fn check_relays(&mut self, cx: &mut Shared, radio: RadioId, moved: Option<Flow>) {
        let is_lost = |relay: &Relay| {
            let is_stale = !relay.is_ringing && relay.near.offered_at + STALE_INVITATION <= cx.now;
            !relay.is_radios_call && relay.format.is_none() && (moved.is_some() || is_stale)
        };
        let lost = self.partners.relays.of(radio).filter(|(_, relay)| is_lost(relay));
        for (id, session) in Vec::from_iter(lost.map(|(id, relay)| (id, relay.far.session))) {
            self.agent.refuse(cx.now, session, Response::new(480));
            self.close_relay(cx, id);
        }
        if let Some(flow) = moved {
            self.partners.relays.of(radio).for_each(|(_, relay)| self.agent.probe(cx.now, relay.near.session, flow));
        }
    }

    /// For a radio whose network has no bearer for it. Returns whether the session was of a relayed call.
    pub(in crate::participating) fn crowd_out_relay(&mut self, cx: &mut Shared, session: SessionId) -> bool {
        let Some(&id) = self.partners.relays.by_session.get(session) else { return false };
        let Relay { near, far, .. } = &self.partners.relays.all[id];
        [near, far].into_iter().for_each(|side| self.agent.set_reason(side.session, Preemption::Capacity.reason()));
        self.close_relay(cx, id);
        true
    }

    fn close_relay(&mut self, cx: &mut Shared, id: RelayId) {
        let relays = &mut self.partners.relays;
        let Some(relay) = relays.all.remove(id) else { return };
        let others = relays.by_radio.entry(relay.radio).or_default();
        others.retain(|&other| other != id);
        if others.is_empty() {
            relays.by_radio.remove(&relay.radio);
        }
        for Side { session, lease, .. } in [relay.near, relay.far] {
            self.partners.relays.by_session.remove(session);
            cx.command(relay.plane, Command::Discard { leg: leg_id(session) });
            self.bearers.release(cx, session);
            self.bearers.forget_route(session);
            self.ports.release(cx.now, lease);
            self.agent.hang_up(cx.now, session);
        }
    }
}

impl Matter {
    /// Our own rule of priority holds for our radios, whatever the partner says.
    pub(super) fn case<'a>(&'a self, user: &'a UserId) -> Case<'a> {
        Case { user, group: self.group.as_ref(), urgency: self.urgency, listener: Some(user) }
    }
}
