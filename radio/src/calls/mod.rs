//! The radio's calls, each on a line.

mod incoming;
mod key;
mod multicast;
mod open_microphone;
mod outgoing;
mod precedence;
mod standby;

use std::net::SocketAddr;
use std::time::Instant;

use floor::Urgency;
use media::Codec;
use media::plane::Channel;
use sip::body::{Info, SDP};
use sip::mcptt::Preemption;
use sip::sdp::{Agreement, FloorParams, Negotiation, Ports, Sdp, SdpError};
use sip::{EndReason, Headers, Request, Response, SessionId};

use crate::credentials::CallKeys;
use crate::line::{Line, Use};
use crate::urgency::calling_user;
use crate::{CallDetails, Event, Failure, Group, Shared, Socket, is_private};
use key::Key;
use outgoing::Dialled;
use standby::Standby;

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
    /// The number of lines for INVITEs. One after them belongs to the pre-established session.
    on_demand: usize,
    /// Lines are used in turn, so that one call's last packets meet no new call.
    last_line: usize,
    standby: Option<Standby>,
    reopen_at: Option<Instant>,
    /// At most one for each group.
    keys: Vec<Key>,
    microphones: Vec<open_microphone::OpenMicrophone>,
    /// Groups that the server has said are chats (warning 118).
    chats: Vec<Group>,
    /// Those that the server has announced, with their general purpose subchannels. The latest is first.
    bearers: Vec<(floor::multicast::Tmgi, std::net::SocketAddrV4)>,
    closed: bool,
}

struct Call {
    group: Group,
    /// The pre-configured regroup or patched group that it was asked for as.
    formerly: Option<Group>,
    session: SessionId,
    /// The server's Contact, which differs from call to call.
    identity: String,
    /// As the server ranks it for this user.
    priority: u32,
    negotiation: Negotiation,
    ssrc: u32,
    /// What our re-INVITE has asked for, until it is answered.
    asked: Option<Urgency>,
    state: State,
}

enum State {
    Calling { request: Dialled, keys: CallKeys, early: Vec<(Channel, SocketAddr, Vec<u8>)> },
    Referring { request: Dialled, presses: bool, line: Box<Line> },
    Ringing(Box<(Agreement, CallDetails, CallKeys)>),
    Up(Box<Line>),
}

impl Call {
    fn new(group: Group, session: SessionId, negotiation: Negotiation, ssrc: u32, state: State) -> Self {
        Self {
            group,
            formerly: None,
            session,
            identity: String::new(),
            priority: 0,
            negotiation,
            ssrc,
            asked: None,
            state,
        }
    }
}

impl State {
    /// Ours, while it has no answer.
    fn request(&self) -> Option<&Dialled> {
        match self {
            Self::Calling { request, .. } | Self::Referring { request, .. } => Some(request),
            Self::Ringing(_) | Self::Up(_) => None,
        }
    }
}

impl Calls {
    pub(crate) fn new(ports: Vec<Ports>, pre_established: bool) -> Self {
        Self {
            calls: ports.iter().map(|_| None).collect(),
            on_demand: ports.len().saturating_sub(pre_established.into()),
            ports,
            last_line: 0,
            standby: None,
            reopen_at: None,
            keys: Vec::new(),
            microphones: Vec::new(),
            chats: Vec::new(),
            bearers: Vec::new(),
            closed: false,
        }
    }

    pub(crate) fn join(&mut self, cx: &mut Shared, group: &str) {
        let group = self.redirect(cx, cx.profile.name(group));
        match self.find(|call| call.group == group) {
            Some(line) if !is_private(&group) => self.accept(cx, line),
            Some(_) => {}
            None => self.dial(cx, group, Urgency::Normal),
        }
    }

    pub(crate) fn join_chat(&mut self, cx: &mut Shared, group: &Group) {
        if !self.chats.contains(group) {
            self.chats.push(group.clone());
        }
        self.join(cx, group);
    }

    pub(crate) fn leave(&mut self, cx: &mut Shared, group: &str) {
        let group = self.resolve(cx, cx.profile.name(group));
        if self.microphones.iter().any(|it| it.group == group && it.is_imposed) {
            return;
        }
        self.drop_key(&group);
        while let Some(line) = self.find(|call| call.group == group) {
            if self.calls[line].as_ref().is_some_and(|call| call.state.request().is_some()) {
                cx.events.push_back(Event::CallEnded { group: group.clone() });
                if let Some(standby) = self.standby.as_mut().filter(|_| line == self.on_demand) {
                    standby.cancelled = Some(group.clone());
                }
            }
            self.hang_up(cx, line);
        }
    }

    pub(crate) fn close(&mut self, cx: &mut Shared) {
        (self.closed, self.keys, self.reopen_at) = (true, Vec::new(), None);
        self.bearers.clear();
        self.close_standby(cx);
        (0..self.calls.len()).for_each(|line| self.hang_up(cx, line));
    }

    /// Moves the sessions to the current flow, and finds out whether the server still has them.
    pub(crate) fn verify(&mut self, cx: &mut Shared) {
        self.closed = false;
        let sessions = self.calls[..self.on_demand].iter().flatten().map(|call| call.session);
        for session in sessions.chain(self.standby.as_ref().map(|standby| standby.session)) {
            cx.agent.probe(cx.now, session, cx.flow);
        }
        (0..self.on_demand).for_each(|number| self.on_line(cx, number, |cx, _, line| line.reopen_nat(cx.now)));
        self.standby_line().into_iter().for_each(|line| line.reopen_nat(cx.now));
        self.open_standby(cx);
    }

    pub(crate) fn handle_media(&mut self, cx: &mut Shared, socket: Socket, from: SocketAddr, packet: &mut [u8]) {
        let Socket { line: number, channel } = socket;
        match &mut self.calls[number] {
            Some(Call { state: State::Calling { early, .. }, .. }) if early.len() < MAX_EARLY_DATAGRAMS => {
                early.push((channel, from, packet.to_vec()))
            }
            Some(Call { state: State::Up(_), .. }) => {
                let (is_audible, mut signal) = (self.is_audible(cx, number), None);
                self.on_line(cx, number, |cx, group, line| {
                    let usage = if is_audible { Use::Heard(group) } else { Use::Muted };
                    signal = line.handle_datagram(cx, usage, channel, from, packet);
                });
                if let Some(signal) = signal.filter(|_| self.is_on_standby(number)) {
                    self.on_signal(cx, signal);
                }
            }
            _ if number == self.on_demand => self.handle_resting(cx, channel, from, packet),
            _ => {}
        }
    }

    pub(crate) fn retry_sealed(&mut self, cx: &mut Shared) {
        for number in 0..self.calls.len() {
            let is_audible =
                matches!(self.calls[number], Some(Call { state: State::Up(_), .. })) && self.is_audible(cx, number);
            self.on_line(cx, number, |cx, group, line| {
                line.retry_sealed(cx, if is_audible { Use::Heard(group) } else { Use::Muted })
            });
        }
    }

    pub(crate) fn handle_timeout(&mut self, cx: &mut Shared) {
        (0..self.calls.len()).for_each(|number| self.on_line(cx, number, |cx, _, line| line.handle_timeout(cx)));
        self.standby_line().into_iter().for_each(|line| line.handle_timeout(cx));
        self.tend_multicast(cx);
        if self.reopen_at.is_some_and(|at| at <= cx.now) {
            self.open_standby(cx);
        }
    }

    pub(crate) fn poll_timeout(&self) -> Option<Instant> {
        let lines = self.calls.iter().flatten().filter_map(|call| match &call.state {
            State::Up(line) | State::Referring { line, .. } => Some(line),
            State::Calling { .. } | State::Ringing(_) => None,
        });
        let resting = self.standby.as_ref().and_then(|standby| standby.media.as_ref()?.2.as_ref());
        lines.chain(resting).map(|line| line.poll_timeout()).chain(self.reopen_at).chain(self.ask_again_at()).min()
    }

    /// The mcptt-info of an INFO, or of a provisional response.
    pub(crate) fn on_news(&mut self, cx: &mut Shared, session: SessionId, body: Option<&[u8]>) {
        let Some(call) = self.calls.iter_mut().flatten().find(|call| call.session == session) else { return };
        let Info { notice, call_priority, not_acknowledged: users, .. } = Info::parse(body).unwrap_or_default();
        call.priority = call_priority.unwrap_or(call.priority);
        cx.events.extend(notice.map(|notice| Event::Notice { group: call.group.clone(), notice }));
        cx.events.extend((!users.is_empty()).then(|| Event::Absent { group: call.group.clone(), users }));
    }

    pub(crate) fn on_late_answer(&mut self, cx: &mut Shared, session: SessionId, ack: &Request) {
        self.take_answer(cx, session, ack.part(SDP));
    }

    pub(crate) fn on_offer(&mut self, cx: &mut Shared, session: SessionId, request: &Request) {
        let info = Info::parse(request.part(Info::TYPE)).unwrap_or_default();
        let mut about = info.calling_group.as_deref().map(|uri| cx.profile.name(uri));
        let resting = self.standby.as_mut().filter(|standby| standby.session == session);
        let call = self.calls.iter_mut().flatten().find(|call| call.session == session);
        let (negotiation, ssrc, line) = match (call, resting.and_then(|standby| standby.media.as_mut())) {
            (Some(Call { group, priority, negotiation, ssrc, state: State::Up(line), .. }), _) => {
                if about.get_or_insert(group.clone()) == group {
                    *priority = info.call_priority.unwrap_or(*priority);
                }
                (negotiation, ssrc, line)
            }
            (Some(Call { negotiation, ssrc, state: State::Referring { line, .. }, .. }), _)
            | (_, Some((negotiation, ssrc, Some(line)))) => (negotiation, ssrc, line),
            _ => return cx.agent.refuse(cx.now, session, Response::new(491)),
        };
        match answer(cx, negotiation, *ssrc, request) {
            Ok(agreement) => {
                line.relink(cx.now, &agreement);
                about.iter().for_each(|group| cx.on_urgency_news(group, &info));
                cx.agent.accept(cx.now, session, Response::new(200).with_parts(&[negotiation.part()]));
            }
            Err(error) => cx.agent.refuse(cx.now, session, cx.agent.explain(488, &error.to_string())),
        }
    }

    pub(crate) fn on_ended(&mut self, cx: &mut Shared, session: SessionId, reason: &EndReason) {
        if self.standby.as_ref().is_some_and(|standby| standby.session == session) {
            let referral = self.take_referral();
            self.close_standby(cx);
            referral.into_iter().for_each(|(group, request)| self.send_invite(cx, group, request));
        }
        let Some(line) = self.find(|call| call.session == session) else { return };
        match reason {
            EndReason::Refused(response) => {
                if let Some(Call { group, state: State::Calling { request, .. }, .. }) = self.calls[line].take() {
                    self.on_refused(cx, group, request, Failure::of(response));
                }
            }
            EndReason::Bye(bye) => self.finish(cx, line, Preemption::of(&bye.headers)),
            EndReason::Cancelled | EndReason::Lost => self.finish(cx, line, None),
        }
    }

    /// The server has ended the call on this line.
    fn finish(&mut self, cx: &mut Shared, line: usize, preemption: Option<Preemption>) {
        let Some((group, declared)) = self.calls[line].as_ref().map(|call| (call.group.clone(), call.declared()))
        else {
            return;
        };
        cx.events
            .extend(preemption.map(|why| Event::Notice { group: group.clone(), notice: precedence::notice_of(why) }));
        self.drop_call(cx, line);
        self.redial(cx, group, declared);
    }

    /// The hang time can run out just as the key goes down, and a call can end before it has been made urgent.
    fn redial(&mut self, cx: &mut Shared, group: Group, declared: Urgency) {
        let key = self.keys.iter_mut().find(|key| key.group == group && !is_private(&group));
        let is_wanted = key.is_some_and(|key| std::mem::take(&mut key.may_redial));
        match self.find(|call| call.group == group) {
            _ if declared > Urgency::Normal => self.dial(cx, group, declared),
            Some(_) => {}
            None if is_wanted => self.dial(cx, group, Urgency::Normal),
            None => self.drop_key(&group),
        }
    }

    fn take_answer(&mut self, cx: &mut Shared, session: SessionId, sdp: Option<&[u8]>) -> Option<(usize, Agreement)> {
        let number = self.find(|call| call.session == session)?;
        let call = self.calls[number].as_mut()?;
        match Sdp::parse(sdp).and_then(|answer| call.negotiation.take_answer(&answer)) {
            Ok(agreement) => {
                cx.agent.set_sdp(session, &call.negotiation);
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
        self.drop_key(&group);
        cx.events.push_back(Event::CallFailed { group, failure });
    }

    fn hang_up(&mut self, cx: &mut Shared, line: usize) {
        let Some(call) = &self.calls[line] else { return };
        match &call.state {
            State::Ringing(_) => Self::decline(cx, call),
            _ if self.is_on_standby(line) => self.refer_bye(cx, &call.identity, true),
            _ => cx.agent.hang_up(cx.now, call.session),
        }
        if let State::Up(line) = &call.state {
            self.keys.retain(|key| key.group != call.group || !line.floor.has_permission());
        }
        self.drop_call(cx, line);
    }

    /// Frees a line, and tells the user unless the call had yet to be answered by the server.
    fn drop_call(&mut self, cx: &mut Shared, line: usize) {
        let Some(mut call) = self.calls[line].take() else { return };
        if let State::Up(line) = &mut call.state {
            line.finish_talkburst(cx, &call.group);
        }
        if is_private(&call.group) && self.find(|other| other.group == call.group).is_none() {
            cx.store_urgency(&call.group, Urgency::Normal, false);
        }
        cx.events.extend(call.state.request().is_none().then(|| Event::CallEnded { group: call.group.clone() }));
        self.take_back(call);
    }

    /// The temporary group that takes this group's calls, or else the group itself.
    pub(crate) fn resolve(&self, cx: &Shared, group: Group) -> Group {
        let running = self.calls.iter().flatten().find(|call| call.formerly.as_ref() == Some(&group));
        cx.patches.get(&group).or(running.map(|call| &call.group)).cloned().unwrap_or(group)
    }

    /// The same, and the user is told.
    pub(crate) fn redirect(&self, cx: &mut Shared, from: Group) -> Group {
        let to = self.resolve(cx, from.clone());
        cx.events.extend((to != from).then(|| Event::Redirected { from, to: to.clone() }));
        to
    }

    fn find(&self, is_wanted: impl Fn(&Call) -> bool) -> Option<usize> {
        self.calls.iter().position(|call| call.as_ref().is_some_and(&is_wanted))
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

fn details(group: &Group, info: Info, agreement: &Agreement, keys: &CallKeys) -> CallDetails {
    CallDetails {
        group: group.clone(),
        caller: calling_user(&info),
        group_alias: info.group_alias,
        answered_by: info.called_user,
        invited: false,
        urgency: Urgency::from_flags(info.emergency, info.imminent_peril),
        broadcast: info.broadcast == Some(true),
        tone: false,
        pre_established: false,
        suite: agreement
            .audio
            .keys
            .as_ref()
            .map(|(ours, _)| ours.suite)
            .or(keys.secret.as_ref().map(|_| sip::sdp::Suite::AeadAes128Gcm)),
        end_to_end: keys.secret.is_some(),
    }
}
