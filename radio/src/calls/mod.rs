//! The radio's calls, and its talk key.

mod incoming;
mod outgoing;

use std::net::SocketAddr;
use std::time::Instant;

use floor::participant::Notice;
use floor::{CallType, Urgency};
use media::Codec;
use media::amr::Frame;
use media::plane::Channel;
use sip::body::{Info, SDP, SessionType};
use sip::mcptt::{self, Warning};
use sip::sdp::{Agreement, FloorParams, Negotiation, Ports, Sdp, SdpError};
use sip::{EndReason, Headers, Request, Response, SessionId};

use crate::line::Line;
use crate::urgency::{calling_user, declaring};
use crate::{CallDetails, Event, Failure, Group, Shared, Socket};

/// Media can overtake the 200 that brings its keys (TS 24.380 §6.2.4.2.2).
const MAX_EARLY_DATAGRAMS: usize = 32;
/// `FloorParams` for every offer and answer. The priority asks for all that the user has.
const FLOOR: FloorParams = FloorParams {
    queueing: true,
    priority: Some(255),
    implicit_request: false,
    granted: false,
    audio_ssrc: None,
    floor_ssrc: None,
    extended: true,
};

pub(crate) struct Calls {
    ports: Vec<Ports>,
    /// By line.
    calls: Vec<Option<Call>>,
    /// Lines are used in turn, so that one call's last packets meet no new call.
    last_line: usize,
    key: Option<Key>,
    /// Groups that the server has said are chats (warning 118).
    chats: Vec<Group>,
    closed: bool,
}

/// The talk key, while it is held and the request lives.
struct Key {
    group: Group,
    call_type: CallType,
    pressed: Instant,
    /// Whether a call that ends under this press is started once more.
    may_redial: bool,
}

struct Call {
    group: Group,
    session: SessionId,
    /// The server's Contact, which differs from call to call.
    identity: String,
    negotiation: Negotiation,
    ssrc: u32,
    /// What our re-INVITE has asked for, until it is answered.
    asked: Urgency,
    state: State,
}

enum State {
    Calling { session_type: SessionType, asked: Urgency, early: Vec<(Channel, SocketAddr, Vec<u8>)> },
    Ringing(Box<(Agreement, CallDetails)>),
    Up(Box<Line>),
}

impl Calls {
    pub(crate) fn new(ports: Vec<Ports>) -> Self {
        Self {
            calls: ports.iter().map(|_| None).collect(),
            ports,
            last_line: 0,
            key: None,
            chats: Vec::new(),
            closed: false,
        }
    }

    pub(crate) fn join(&mut self, cx: &mut Shared, group: &str) {
        let group = cx.profile.name(group);
        if self.find(|call| call.group == group).is_none() {
            self.dial(cx, group);
        }
    }

    pub(crate) fn leave(&mut self, cx: &mut Shared, group: &str) {
        let group = cx.profile.name(group);
        self.key.take_if(|key| key.group == group);
        if let Some(line) = self.find(|call| call.group == group) {
            if let Some(Call { state: State::Calling { .. }, .. }) = self.calls[line] {
                cx.events.push_back(Event::CallEnded { group });
            }
            self.hang_up(cx, line);
        }
    }

    pub(crate) fn close(&mut self, cx: &mut Shared) {
        (self.closed, self.key) = (true, None);
        (0..self.calls.len()).for_each(|line| self.hang_up(cx, line));
    }

    pub(crate) fn press(&mut self, cx: &mut Shared, group: &str, call_type: CallType) {
        let (group, urgency) = (cx.profile.name(group), call_type.urgency);
        if self.key.as_ref().is_some_and(|key| key.group == group && urgency <= key.call_type.urgency) {
            return;
        }
        self.release(cx);
        self.key = Some(Key { group: group.clone(), call_type, pressed: cx.now, may_redial: true });
        // A broadcast is a call of its own. The server ends the one that runs, if it allows the broadcast.
        let Some(line) = self.find(|call| call.group == group).filter(|_| !call_type.broadcast) else {
            return self.dial(cx, group);
        };
        // A press answers a call that rings.
        self.accept(cx, line);
        let known = cx.urgent_state(&group);
        if let Some(call) = &mut self.calls[line]
            && urgency > call.asked
            && (urgency > known.urgency || urgency == known.urgency && !known.is_ours)
        {
            call.asked = urgency;
            let mut headers = Headers::default();
            headers.push("Resource-Priority", urgency.resource_priority());
            let info = Info {
                request_uri: Some(cx.profile.uri(&group)),
                client_id: Some(cx.client_id.clone()),
                ..Info::default()
            };
            cx.agent.modify(cx.now, call.session, headers, vec![declaring(info, urgency).to_part()]);
        }
        self.on_keyed_line(cx, |cx, line| line.floor.press(cx.now, 0, urgency.indicator(), false));
    }

    pub(crate) fn revoke(&mut self, cx: &mut Shared, group: &str) {
        let group = cx.profile.name(group);
        if let Some(number) = self.find(|call| call.group == group) {
            self.on_line(cx, number, |cx, _, line| line.floor.revoke_talker(cx.now));
        }
    }

    pub(crate) fn on_upgrade_refused(&mut self, cx: &mut Shared, session: SessionId, response: &Response) {
        if let Some(call) = self.calls.iter_mut().flatten().find(|call| call.session == session) {
            call.asked = Urgency::Normal;
            cx.events.push_back(Event::Refused { group: call.group.clone(), failure: Failure::of(response) });
        }
    }

    pub(crate) fn release(&mut self, cx: &mut Shared) {
        self.on_keyed_line(cx, |cx, line| line.floor.release(cx.now));
        self.key = None;
    }

    pub(crate) fn ask_position(&mut self, cx: &mut Shared) {
        self.on_keyed_line(cx, |cx, line| line.floor.ask_position(cx.now));
    }

    pub(crate) fn speak(&mut self, cx: &mut Shared, frame: Frame) {
        self.on_keyed_line(cx, |cx, line| line.speak(cx, frame));
    }

    /// Moves the calls to the current flow, and finds out whether the server still has them.
    pub(crate) fn verify(&mut self, cx: &mut Shared) {
        for number in 0..self.calls.len() {
            if let Some(call) = &self.calls[number] {
                cx.agent.probe(cx.now, call.session, cx.flow);
            }
            self.on_line(cx, number, |cx, _, line| line.reopen_nat(cx.now));
        }
    }

    pub(crate) fn handle_media(
        &mut self,
        cx: &mut Shared,
        Socket { line, channel }: Socket,
        from: SocketAddr,
        packet: &mut [u8],
    ) {
        match &mut self.calls[line] {
            Some(Call { state: State::Calling { early, .. }, .. }) if early.len() < MAX_EARLY_DATAGRAMS => {
                early.push((channel, from, packet.to_vec()))
            }
            _ => self.on_line(cx, line, |cx, group, line| line.handle_datagram(cx, group, channel, from, packet)),
        }
    }

    pub(crate) fn handle_timeout(&mut self, cx: &mut Shared) {
        (0..self.calls.len()).for_each(|number| self.on_line(cx, number, |cx, _, line| line.handle_timeout(cx)));
    }

    pub(crate) fn poll_timeout(&self) -> Option<Instant> {
        let deadline = |call: &Call| match &call.state {
            State::Up(line) => Some(line.poll_timeout()),
            State::Calling { .. } | State::Ringing(_) => None,
        };
        self.calls.iter().flatten().filter_map(deadline).min()
    }

    pub(crate) fn on_info(&self, cx: &mut Shared, session: SessionId, request: &Request) {
        let notice = Info::parse(request.part(Info::TYPE)).ok().and_then(|info| info.notice);
        let call = self.calls.iter().flatten().find(|call| call.session == session);
        cx.events.extend(call.zip(notice).map(|(call, notice)| Event::Notice { group: call.group.clone(), notice }));
    }

    pub(crate) fn on_progress(&self, cx: &mut Shared, session: SessionId, response: &Response) {
        let ringing = self.calls.iter().flatten().find(|call| call.session == session && response.status == 180);
        cx.events.extend(ringing.map(|call| Event::Ringing { group: call.group.clone(), caller: None }));
    }

    pub(crate) fn on_answered(&mut self, cx: &mut Shared, session: SessionId, response: &Response) {
        let Some((number, agreement)) = self.take_answer(cx, session, response.part(SDP)) else { return };
        let Some(call) = self.calls[number].as_mut() else { return };
        let State::Calling { early, asked, .. } = &mut call.state else {
            if call.asked > Urgency::Normal {
                cx.on_own_urgency(&call.group, std::mem::take(&mut call.asked));
            }
            return;
        };
        let asked = *asked;
        let early = std::mem::take(early);
        call.identity = contact_uri(&response.headers);
        call.state = State::Up(Box::new(Line::new(cx.now, number, call.ssrc, &agreement)));
        let info = Info::parse(response.part(Info::TYPE)).unwrap_or_default();
        let mut details = details(&call.group, info, &agreement);
        details.urgency = details.urgency.max(asked);
        cx.store_urgency(&call.group, details.urgency, asked == details.urgency);
        let (group, session) = (call.group.clone(), call.session);
        if let Some(replaced) = self.find(|other| other.group == group && other.session != session) {
            self.hang_up(cx, replaced);
        }
        cx.events.push_back(Event::CallStarted(details));
        self.start_line(cx, number, agreement.floor.is_some_and(|(_, params)| params.implicit_request));
        for (channel, from, mut packet) in early {
            self.handle_media(cx, Socket { line: number, channel }, from, &mut packet);
        }
    }

    pub(crate) fn on_late_answer(&mut self, cx: &mut Shared, session: SessionId, ack: &Request) {
        self.take_answer(cx, session, ack.part(SDP));
    }

    pub(crate) fn on_offer(&mut self, cx: &mut Shared, session: SessionId, request: &Request) {
        let Some(Call { group, negotiation, ssrc, state: State::Up(line), .. }) =
            self.calls.iter_mut().flatten().find(|call| call.session == session)
        else {
            return;
        };
        match answer(cx, negotiation, *ssrc, request) {
            Ok(agreement) => {
                line.relink(cx.now, &agreement);
                cx.on_urgency_news(group, &Info::parse(request.part(Info::TYPE)).unwrap_or_default());
                cx.agent.accept(cx.now, session, Response::new(200).with_parts(&[negotiation.part()]));
            }
            Err(error) => cx.agent.refuse(cx.now, session, cx.agent.explain(488, &error.to_string())),
        }
    }

    pub(crate) fn on_ended(&mut self, cx: &mut Shared, session: SessionId, reason: &EndReason) {
        let Some(Call { group, mut state, .. }) =
            self.find(|call| call.session == session).and_then(|line| self.calls[line].take())
        else {
            return;
        };
        if let State::Up(line) = &mut state {
            line.finish_talkburst(cx, &group);
        }
        let EndReason::Refused(response) = reason else {
            cx.events.push_back(Event::CallEnded { group: group.clone() });
            if self.find(|call| call.group == group).is_some() {
                return;
            }
            // The hang time can run out just as the key goes down.
            let is_group = !crate::is_private(&group);
            if self
                .key
                .as_mut()
                .is_some_and(|key| key.group == group && std::mem::take(&mut key.may_redial) && is_group)
            {
                return self.dial(cx, group);
            }
            return drop(self.key.take_if(|key| key.group == group));
        };
        let guessed_prearranged = matches!(state, State::Calling { session_type: SessionType::Prearranged, .. });
        if guessed_prearranged && mcptt::warning_code(&response.headers) == Some(Warning::IS_CHAT.code) {
            self.chats.push(group.clone());
            return self.dial(cx, group);
        }
        self.chats.retain(|chat| *chat != group);
        self.fail(cx, group, Failure::of(response));
    }

    /// Sends the first keep-alives, and brings the floor in line with the key.
    fn start_line(&mut self, cx: &mut Shared, number: usize, asked_implicitly: bool) {
        let key = self.key.as_ref().map(|key| (key.group.clone(), key.call_type.urgency));
        self.on_line(cx, number, |cx, group, line| {
            line.handle_timeout(cx);
            let urgency = key.filter(|(keyed, _)| keyed == group).map(|(_, urgency)| urgency);
            if urgency.is_some() || asked_implicitly {
                line.floor.press(cx.now, 0, urgency.unwrap_or_default().indicator(), asked_implicitly);
            }
            if urgency.is_none() {
                line.floor.release(cx.now);
            }
        });
    }

    fn take_answer(&mut self, cx: &mut Shared, session: SessionId, sdp: Option<&[u8]>) -> Option<(usize, Agreement)> {
        let number = self.find(|call| call.session == session)?;
        let call = self.calls[number].as_mut()?;
        match Sdp::parse(sdp).and_then(|answer| call.negotiation.take_answer(&answer)) {
            Ok(agreement) => {
                cx.agent.set_sdp(session, call.negotiation.part().body);
                if let State::Up(line) = &mut call.state {
                    line.relink(cx.now, &agreement);
                }
                Some((number, agreement))
            }
            Err(error) => {
                let group = call.group.clone();
                self.hang_up(cx, number);
                self.fail(cx, group, Failure { status: 488, cause: error.to_string() });
                None
            }
        }
    }

    fn fail(&mut self, cx: &mut Shared, group: Group, failure: Failure) {
        self.key.take_if(|key| key.group == group);
        cx.events.push_back(Event::CallFailed { group, failure });
    }

    fn hang_up(&mut self, cx: &mut Shared, line: usize) {
        if let Some(call) = self.calls[line].take() {
            if let State::Ringing(_) = call.state {
                Self::decline(cx, &call);
                cx.events.push_back(Event::CallEnded { group: call.group.clone() });
            }
            let Call { group, session, state, .. } = call;
            cx.agent.hang_up(cx.now, session);
            if let State::Up(mut line) = state {
                line.finish_talkburst(cx, &group);
                self.key.take_if(|key| key.group == group && line.floor.has_permission());
                cx.events.push_back(Event::CallEnded { group });
            }
        }
    }

    fn on_keyed_line(&mut self, cx: &mut Shared, act: impl FnOnce(&mut Shared, &mut Line)) {
        if let Some(number) = self.key.as_ref().and_then(|key| self.find(|call| call.group == key.group)) {
            self.on_line(cx, number, |cx, _, line| act(cx, line));
        }
    }

    /// Acts on a call that is up, and passes on what its floor has to say.
    fn on_line(&mut self, cx: &mut Shared, number: usize, act: impl FnOnce(&mut Shared, &Group, &mut Line)) {
        let Some(Call { group, session, state: State::Up(line), .. }) = &mut self.calls[number] else { return };
        act(cx, group, line);
        if !line.floor.has_permission() {
            line.finish_talkburst(cx, group);
        }
        while let Some(notice) = line.poll_notice(cx) {
            let mut waited = None;
            match (&notice, self.key.as_mut().filter(|key| key.group == *group)) {
                (Notice::Granted { .. }, Some(key)) => (waited, key.may_redial) = (Some(cx.now - key.pressed), false),
                (Notice::Denied(_) | Notice::Revoked(_) | Notice::NoAnswer, Some(_)) => self.key = None,
                _ => {}
            }
            // Perhaps the server has restarted, and no longer knows this call.
            if notice == Notice::NoAnswer {
                cx.agent.probe(cx.now, *session, cx.flow);
            }
            cx.events.push_back(Event::Floor { group: group.clone(), notice, waited });
        }
    }

    fn find(&self, is_wanted: impl Fn(&Call) -> bool) -> Option<usize> {
        self.calls.iter().position(|call| call.as_ref().is_some_and(&is_wanted))
    }

    /// The line of the least urgent call, if that is below `urgency` (TS 22.179 §5.5).
    fn lowest_line(&self, cx: &Shared, urgency: Urgency) -> Option<usize> {
        let calls = self.calls.iter().enumerate().filter_map(|(line, call)| Some((line, &call.as_ref()?.group)));
        let ranked = calls.map(|(line, group)| {
            (cx.urgent_state(group).urgency, self.key.as_ref().is_some_and(|key| key.group == *group), line)
        });
        ranked.min().filter(|&(lowest, ..)| lowest < urgency).map(|(.., line)| line)
    }

    fn free_line(&self) -> Option<usize> {
        (1..=self.calls.len())
            .map(|step| (self.last_line + step) % self.calls.len())
            .find(|&line| self.calls[line].is_none())
    }
}

fn answer(cx: &mut Shared, negotiation: &mut Negotiation, ssrc: u32, request: &Request) -> Result<Agreement, SdpError> {
    cx.profile.security.allows(cx.flow)?;
    let mut offer = Sdp::parse(request.part(SDP))?;
    offer.prefer_packing(cx.profile.octet_aligned);
    negotiation.answer(
        &mut cx.agent.entropy,
        &offer,
        Codec::AmrWb.name(),
        FloorParams { floor_ssrc: Some(ssrc), ..FLOOR },
    )
}

fn contact_uri(headers: &Headers) -> String {
    headers.address("Contact").map_or("unknown", |contact| contact.uri.text).to_owned()
}

fn details(group: &Group, info: Info, agreement: &Agreement) -> CallDetails {
    CallDetails {
        group: group.clone(),
        caller: calling_user(&info),
        group_alias: info.group_alias,
        answered_by: info.called_user,
        invited: false,
        urgency: Urgency::from_flags(info.emergency, info.imminent_peril),
        broadcast: info.broadcast == Some(true),
        tone: false,
        suite: agreement.audio.keys.as_ref().map(|(ours, _)| ours.suite),
    }
}
