//! Plain SIP phones. One that dials a group gets a line, which outlasts that group's calls.

use std::sync::Arc;

use floor::Urgency;
use media::Codec;
use media::plane::{Command, Digit, Entry, LegId, RoomId};
use sip::body::{Info, Part, SessionType};
use sip::mcptt::{self, Commencement, Warning};
use sip::sdp::{FloorParams, Format, Sdp, SdpError};
use sip::syntax::{Uri, quote};
use sip::{Flow, Headers, Incoming, Method, Request, Response, SessionId};

use super::media::{Plan, leg_id, session_id};
use super::origination::{Via, Wish};
use super::{Failure, Participating};
use crate::fleet::GroupId;
use crate::messages::{CallInfo, Departure, Manner, Notice, RadioId, Scope, Up};
use crate::{PlaneIndex, Shared};

const MAX_LINES: usize = 4;
/// The best first.
const CODECS: [Codec; 5] = [Codec::AmrWb, Codec::Opus, Codec::G722, Codec::Pcma, Codec::Pcmu];

#[derive(Debug)]
pub(super) struct Line {
    pub radio: RadioId,
    pub group: GroupId,
    /// Its offer, until the controlling role has answered.
    offer: Option<Sdp>,
    /// The phone is affiliated for this line only.
    has_affiliated: bool,
}

/// The call's own codec needs no transcoding.
pub(super) fn choose_codec(offer: &Sdp, of_call: Codec) -> Option<Codec> {
    [of_call].into_iter().chain(CODECS).find(|codec| offer.format(codec.name()).is_some())
}

/// With none of the feature tags, which some phones take for a conference.
pub(super) fn plain_contact(flow: Flow) -> String {
    format!("<sip:mcptt@{};transport={}>", flow.local, flow.transport.name())
}

/// A phone can be in a call of any codec.
fn any_format() -> Vec<(Codec, Format)> {
    CODECS.map(|codec| (codec, Format::named(codec.name()))).into()
}

impl Participating {
    /// The host of the Request-URI is whatever the phone was set up with, so only its user part counts.
    pub(super) fn on_dial(
        &mut self,
        cx: &mut Shared,
        radio: RadioId,
        request: &Incoming,
        offer: Sdp,
    ) -> Result<(), Failure> {
        choose_codec(&offer, Codec::AmrWb).ok_or(SdpError::NoCommonCodec)?;
        let dialled = Uri::parse(&request.uri).map(|uri| uri.user()).unwrap_or_default();
        let user = self.radios[radio].user.clone();
        let group = cx.group_id(&dialled).or_else(|| cx.fleet.numbers.get(&*dialled).cloned());
        let Some(group) = group.filter(|group| cx.fleet.knows(&user, group)) else {
            let callee = cx.owner_of(&request.uri).or_else(|| cx.owner_of(&format!("tel:{dialled}")));
            let callee = callee.map_or(dialled.into_owned(), |callee| callee.to_string());
            if cx.user_id(&callee).is_none() && cx.alias_id(&callee).is_none() && callee != mcptt::LOCAL_DISPATCHER {
                return Err(Failure::new(404, "no group or user has this ID or number"));
            }
            Failure::unless_here(cx.node_for_session(&user))?;
            let info = Info { session_type: Some(SessionType::Private), ..Info::default() };
            let wish = Wish { request, info: &info, callees: vec![callee], formats: any_format(), floor: None };
            let via = Via::Invite { flow: request.flow, offer: Box::new(offer), is_phone: true };
            return self.originate(cx, radio, wish, via, |this| this.agent.open(request.clone()));
        };
        if let Some(cause) = cx.fleet.groups[&group].why_no_phones() {
            return Err(Failure::new(488, cause));
        }
        if cx.fleet.groups[&group].end_to_end && cx.trust(&user, &group).is_none() {
            return Err(Failure::new(488, "the server has not been given this group's key"));
        }
        Failure::unless_here(cx.node_for_group(&group))?;
        let others = self.radios[radio].lines.iter().filter(|&&line| self.lines[line].group != group);
        if others.count() >= MAX_LINES {
            return Err(Warning::TOO_MANY_CALLS.into());
        }
        if !self.has_room_for(cx, radio, &group) {
            return Err(Warning::TOO_MANY_AFFILIATIONS.into());
        }
        let session = self.agent.open(request.clone());
        self.lines.insert(session, Line { radio, group: group.clone(), offer: Some(offer), has_affiliated: false });
        cx.up.push_back(Up::Dial { session, user, group });
        Ok(())
    }

    pub(super) fn on_dialled(
        &mut self,
        cx: &mut Shared,
        session: SessionId,
        verdict: Result<(PlaneIndex, Codec), Warning>,
    ) {
        let Line { radio, ref mut offer, .. } = self.lines[session];
        let (Some(offer), Some(flow)) = (offer.take(), self.agent.flow(session)) else { return };
        let outcome = verdict.map_err(Failure::from).and_then(|(plane, codec)| {
            let codec = choose_codec(&offer, codec).ok_or(SdpError::NoCommonCodec)?;
            let plan = Plan { plane, codec, flow, offered: Some(offer.audio_address()), is_phone: true };
            let call_id = self.agent.call_id(session).to_owned();
            let media = self.new_media(cx, radio, None, &call_id, plan);
            self.media.insert(session, Box::new(media));
            Ok(self.negotiate(cx, session, &offer, FloorParams::default())?)
        });
        match outcome {
            Ok(outcome) => {
                // A phone that has restarted dials again, and says nothing of its old line.
                self.line_to(radio, &self.lines[session].group).into_iter().for_each(|old| self.close_line(cx, old));
                self.radios[radio].lines.push(session);
                self.agent.set_contact(session, plain_contact(flow));
                self.accept_offer(cx, session, outcome, Response::new(200), None);
            }
            Err(failure) => {
                self.lines.remove(session);
                self.refuse_invite(cx, session, radio, failure);
                self.close_media(cx, session);
            }
        }
    }

    /// Its leg is parked.
    pub(super) fn on_line_ready(&mut self, cx: &mut Shared, session: SessionId) {
        let Line { radio, ref group, ref mut has_affiliated, .. } = self.lines[session];
        let group = group.clone();
        *has_affiliated = !self.radios[radio].groups.contains(&group);
        cx.up.push_back(Up::Stay { group: group.clone(), radio, stays: true });
        self.affiliate_implicitly(cx, radio, &group);
    }

    pub(super) fn close_line(&mut self, cx: &mut Shared, session: SessionId) {
        let Some(Line { radio, group, has_affiliated, .. }) = self.lines.remove(session) else { return };
        let plane = self.media[session].plane;
        self.radios[radio].lines.retain(|&other| other != session);
        self.abandon(cx, session);
        self.depart(cx, session, Departure::Chose, None);
        self.close_media(cx, session);
        cx.command(plane, Command::Discard { leg: leg_id(session) });
        if has_affiliated {
            let kept = self.radios[radio].chosen.iter().filter(|&other| *other != group).cloned().collect();
            self.set_affiliations(cx, radio, kept);
        }
        cx.up.push_back(Up::Stay { group, radio, stays: false });
    }

    pub(crate) fn close_lines(&mut self, cx: &mut Shared) {
        self.lines.keys().collect::<Vec<_>>().into_iter().for_each(|session| self.close_line(cx, session));
    }

    pub(crate) fn close_lines_to(&mut self, cx: &mut Shared, group: &GroupId) {
        let lines = self.lines.iter().filter(|(_, line)| line.group == *group).map(|(session, _)| session);
        Vec::from_iter(lines).into_iter().for_each(|session| self.close_line(cx, session));
    }

    /// A press on a line that is in no call starts the group's.
    pub(crate) fn on_pressed(&mut self, cx: &mut Shared, leg: LegId) {
        let session = session_id(leg);
        let Some(Line { radio, group, .. }) = self.lines.get(session).filter(|_| !self.is_in_use(session)) else {
            return;
        };
        let (radio, request, info) = (*radio, Request::new(Method::Invite, cx.uri(group)), Info::default());
        let wish = Wish { request: &request, info: &info, callees: Vec::new(), formats: any_format(), floor: None };
        if let Err(failure) = self.originate(cx, radio, wish, Via::Line, |_| session) {
            self.refuse_press(cx, session, failure);
        }
    }

    pub(super) fn refuse_press(&mut self, cx: &mut Shared, session: SessionId, failure: Failure) {
        let media = &self.media[session];
        self.refusal(cx, self.radios[media.radio].user.clone(), Method::Invite, failure);
        cx.command(media.plane, Command::Stall { leg: leg_id(session), refused: true });
    }

    /// DTMF in an INFO, in either of the two bodies that phones use.
    pub(super) fn on_info(&mut self, cx: &mut Shared, session: SessionId, info: &Request) {
        let Some(media) = self.media.get(session).filter(|media| media.is_phone) else { return };
        let text = |content_type| info.part(content_type).and_then(|body| std::str::from_utf8(body).ok());
        let signal = |line: &'_ str| {
            Digit::from_name(
                line.split_once('=').filter(|(key, _)| key.trim().eq_ignore_ascii_case("Signal"))?.1.trim(),
            )
        };
        let relayed = text("application/dtmf-relay").and_then(|body| body.lines().find_map(signal));
        if let Some(digit) = relayed.or_else(|| Digit::from_name(text("application/dtmf")?.trim())) {
            cx.command(media.plane, Command::Digit { leg: leg_id(session), digit });
        }
    }

    /// Takes the phone's line into the call if it has one, and otherwise rings it.
    pub(super) fn invite_phone(&mut self, cx: &mut Shared, radio: RadioId, call: Arc<CallInfo>, manner: Manner) {
        let entry = if manner.from_start { Entry::FromStart } else { Entry::Live };
        let is_its = |line: &SessionId| {
            let group = &self.lines[*line].group;
            call.group().is_some_and(|own| {
                own == group || cx.regroups.get(own).is_some_and(|patch| patch.groups.contains(group))
            })
        };
        let line = self.radios[radio].lines.iter().copied().find(is_its);
        if let Some(session) = line.filter(|&line| self.media[line].can_carry(cx, &call) && self.media[line].is_live) {
            self.abandon(cx, session);
            self.add_leg(cx, session, radio, call, entry, manner);
            return self.enter(cx, session, None);
        }
        let info = self.describe_call(cx, radio, &call);
        let (alias, from) = match (&info.calling_group, &info.calling_user) {
            (Some(group), _) => (&info.group_alias, group.as_str()),
            (None, user) => (&info.user_alias, user.as_deref().unwrap_or(mcptt::ANONYMOUS)),
        };
        let mut headers = Headers::default();
        let warning = match call.call_type.urgency {
            Urgency::Normal => None,
            Urgency::ImminentPeril => Some(("IMMINENT PERIL", "urgent")),
            Urgency::Emergency => Some(("EMERGENCY", "emergency")),
        };
        warning.into_iter().for_each(|(_, priority)| headers.push("Priority", priority));
        if matches!(call.scope, Scope::Private(private) if private.commencement == Commencement::Forced) {
            Commencement::Forced.write(&mut headers);
        }
        let name = Vec::from_iter(warning.map(|(words, _)| words).into_iter().chain(alias.as_deref())).join(" ");
        let dialog = self.dialog_to(cx, radio, format!("{} <{from}>", quote(&name)));
        let plan = Plan { plane: call.plane, codec: call.codec, flow: dialog.flow, offered: None, is_phone: true };
        let mut media = self.new_media(cx, radio, Some(&call), dialog.call_id(), plan);
        // Some phones have AMR-WB only octet-aligned.
        let format =
            |codec: Codec| if codec == Codec::AmrWb { Format::amr_wb(true) } else { Format::named(codec.name()) };
        let codecs = [call.codec].into_iter().chain(CODECS.into_iter().filter(|&codec| codec != call.codec));
        media.negotiation.offer(
            &mut self.agent.entropy,
            Format::numbered(codecs.map(format).chain(Format::events())),
            None,
        );
        let contact = plain_contact(dialog.flow);
        let session = self.agent.invite(cx.now, dialog, contact, headers, &[media.negotiation.part()]);
        if manner.from_start {
            cx.command(call.plane, Command::Remember { room: RoomId(call.id.0) });
        }
        self.media.insert(session, Box::new(media));
        self.add_leg(cx, session, radio, call, entry, manner);
    }

    /// Of all that a radio is told by MESSAGE, a phone gets the alerts, in words.
    pub(super) fn text_phone(&mut self, cx: &Shared, radio: RadioId, notice: &Notice) {
        let Notice::Alert { group, alerter, active, .. } = notice else { return };
        let (user, about) = (cx.describe_user(Info::default(), alerter, true), cx.describe_group(group));
        let who = user.user_alias.or(user.calling_user).unwrap_or_default();
        let place = notice
            .location(cx)
            .map(|location| location.degrees())
            .map(|(north, east)| format!(" at {north:.4}, {east:.4}"));
        let (start, group) = (
            if *active { "EMERGENCY ALERT" } else { "Cancelled: the alert" },
            about.group_alias.unwrap_or(group.to_string()),
        );
        let body = format!("{start} from {who} in {group}{}", place.unwrap_or_default()).into();
        let mut dialog = self.dialog_to(cx, radio, format!("<{}>", cx.settings.service_uri));
        let message =
            dialog.request(Method::Message).with_parts(&[Part { content_type: "text/plain;charset=UTF-8", body }]);
        self.agent.send(cx.now, dialog.flow, message, None);
    }

    fn line_to(&self, radio: RadioId, group: &GroupId) -> Option<SessionId> {
        self.radios[radio].lines.iter().copied().find(|&line| self.lines[line].group == *group)
    }
}
