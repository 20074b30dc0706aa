//! The pre-established session, which carries one call after another on the last line (§8; TS 24.380 §9.2).

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use floor::participant::Talker;
use floor::{CallType, Connection, Extension, Subject, Urgency};
use media::plane::Channel;
use sip::body::{Referral, ResourceList, SDP};
use sip::mcptt::{self, Preemption};
use sip::sdp::{Negotiation, Sdp, Suite};
use sip::{Headers, Method, Request, Response, SessionId};

use super::outgoing::marked;
use super::{Call, Calls, Dialled, FLOOR, State, contact_uri};
use crate::credentials::CallKeys;
use crate::errand::{Errand, Purpose};
use crate::line::{Line, Use};
use crate::{CallDetails, Event, Failure, Group, Shared, is_private};

const RETRY_MILLISECONDS: std::ops::Range<u64> = 1000..5000;
/// A Connect that comes this soon after its call's Disconnect was overtaken by it. A true one is repeated.
const OVERTAKING: Duration = Duration::from_millis(300);

pub(super) struct Standby {
    pub session: SessionId,
    /// The server's Contact, once it has answered.
    target: String,
    suite: Option<Suite>,
    keys: CallKeys,
    /// Its media, unless a call has borrowed that. The line comes with the answer.
    pub media: Option<(Negotiation, u32, Option<Box<Line>>)>,
    /// The number of the latest REFER that asked for a call.
    referred: u32,
    /// The call that the user gave up before its Connect.
    pub cancelled: Option<Group>,
    disconnected: Option<(String, Instant)>,
}

impl Calls {
    pub(super) fn is_on_standby(&self, line: usize) -> bool {
        line >= self.on_demand
    }

    pub(super) fn open_standby(&mut self, cx: &mut Shared) {
        self.reopen_at = None;
        let has_line = self.on_demand < self.calls.len();
        if !has_line || self.closed || self.standby.is_some() || cx.profile.security.allows(cx.flow).is_err() {
            return;
        }
        let keys = cx.hop_keys();
        let (negotiation, ssrc) = self.offer(cx, self.on_demand, Some(FLOOR), &keys);
        let uri = cx.profile.service_uri.replacen('@', &format!("{}@", mcptt::PRE_ESTABLISHED), 1);
        let info = sip::body::Info { client_id: Some(cx.client_id.clone()), ..Default::default() };
        let (dialog, contact, parts) = (cx.dialog(&uri, &uri), cx.contact(), [negotiation.part(), info.to_part()]);
        self.standby = Some(Standby {
            session: cx.agent.invite(cx.now, dialog, contact, marked(Headers::default()), &parts),
            target: String::new(),
            suite: None,
            keys,
            media: Some((negotiation, ssrc, None)),
            referred: 0,
            cancelled: None,
            disconnected: None,
        });
    }

    pub(super) fn on_standby_answered(&mut self, cx: &mut Shared, session: SessionId, response: &Response) {
        let Some(standby) = self.standby.as_mut().filter(|standby| standby.session == session) else { return };
        let Some((negotiation, ssrc, line @ None)) = &mut standby.media else { return };
        let Ok(agreement) = Sdp::parse(response.part(SDP)).and_then(|answer| negotiation.take_answer(&answer)) else {
            return self.close_standby(cx);
        };
        cx.agent.set_sdp(session, negotiation);
        *line = Some(Box::new(Line::new(cx, self.on_demand, *ssrc, &agreement, standby.keys.clone())));
        standby.target = contact_uri(&response.headers);
        standby.suite = agreement.audio.keys.map(|(ours, _)| ours.suite);
        cx.events.push_back(Event::PreEstablished(true));
    }

    /// Another is opened after a pause.
    pub(super) fn close_standby(&mut self, cx: &mut Shared) {
        if let Some(standby) = self.standby.take() {
            cx.agent.hang_up(cx.now, standby.session);
            cx.events.extend((!standby.target.is_empty() && !self.closed).then_some(Event::PreEstablished(false)));
            self.reopen_at = (!self.closed).then(|| cx.now + cx.agent.entropy.delay(RETRY_MILLISECONDS));
        }
    }

    /// Its line, wherever that is.
    pub(super) fn standby_line(&mut self) -> Option<&mut Line> {
        match self.calls.get_mut(self.on_demand)? {
            Some(Call { state: State::Up(line) | State::Referring { line, .. }, .. }) => Some(line),
            _ => self.standby.as_mut()?.media.as_mut()?.2.as_deref_mut(),
        }
    }

    /// Asks for a call by REFER, if the session is free and can carry it (§10.1.1.2.2.1, §11.1.1.2.2.1).
    pub(super) fn refer(&mut self, cx: &mut Shared, group: &Group, request: &Dialled) -> bool {
        let presses = self.keyed(group).is_some();
        // Only an INVITE carries the location.
        let is_located = request.urgency > Urgency::Normal && cx.current_fix().is_some();
        let Some(standby) = self.standby.as_mut().filter(|_| request.has_floor_control() && !is_located) else {
            return false;
        };
        let Some((negotiation, ssrc, Some(line))) = standby.media.take_if(|(.., line)| line.is_some()) else {
            return false;
        };
        let (headers, info) = request.describe(cx, group);
        let parts = Vec::from_iter(
            presses.then(|| negotiation.with_floor_request().part()).into_iter().chain([info.to_part()]),
        );
        let mut uris = match &request.private {
            Some(call) => call.users.iter().map(|user| cx.profile.uri(user)).collect(),
            None => vec![cx.profile.uri(group)],
        };
        if let Some(first) = uris.first_mut() {
            *first =
                Referral(Request { headers, ..Request::new(Method::Invite, &**first) }.with_parts(&parts)).to_uri();
        }
        (standby.referred, standby.cancelled) = (cx.agent.entropy.token() as u32, None);
        let list = format!("list@{}", cx.profile.domain);
        standby
            .errand(cx, Purpose::Call(standby.referred), &format!("cid:{list}"), vec![ResourceList(uris).to_part()])
            .with("Content-ID", format_args!("<{list}>"))
            .with("Content-Disposition", "recipient-list")
            .with("Require", "multiple-refer")
            .send(cx);
        let state = State::Referring { request: request.clone(), presses, line };
        self.calls[self.on_demand] = Some(Call::new(group.clone(), standby.session, negotiation, ssrc, state));
        true
    }

    pub(crate) fn on_refer_refused(&mut self, cx: &mut Shared, number: u32, failure: Failure) {
        if self.standby.as_ref().is_some_and(|standby| standby.referred == number) {
            self.on_referral_failed(cx, failure);
        }
    }

    fn on_referral_failed(&mut self, cx: &mut Shared, failure: Failure) {
        let Some((group, request)) = self.take_referral() else { return };
        match failure.status {
            481 => {
                self.close_standby(cx);
                self.send_invite(cx, group, request);
            }
            491 => self.send_invite(cx, group, request),
            _ => self.on_refused(cx, group, request, failure),
        }
    }

    pub(super) fn take_referral(&mut self) -> Option<(Group, Dialled)> {
        let call = self.calls.get_mut(self.on_demand)?.take_if(|call| call.state.request().is_some())?;
        let referral = (call.group.clone(), call.state.request()?.clone());
        self.take_back(call);
        Some(referral)
    }

    /// Returns the media of a call that is over to the session, if it came from there.
    pub(super) fn take_back(&mut self, call: Call) {
        if let Some(standby) = self.standby.as_mut().filter(|standby| standby.session == call.session)
            && let State::Up(mut line) | State::Referring { mut line, .. } = call.state
        {
            line.rest();
            standby.media = Some((call.negotiation, call.ssrc, Some(line)));
        }
    }

    /// §6.2.4.2. Without an identity it withdraws the request for a call.
    pub(super) fn refer_bye(&self, cx: &mut Shared, identity: &str, is_choice: bool) {
        let Some(standby) = &self.standby else { return };
        let target = if identity.is_empty() { &cx.profile.service_uri } else { identity };
        let errand = standby.errand(cx, Purpose::Nobody, &format!("{target};method=BYE"), Vec::new());
        if is_choice { errand } else { errand.with("Reason", Preemption::Busy.reason()) }.send(cx);
    }

    /// Ends the session's call, which the server seems to have lost. If it has not, it invites this radio again.
    pub(super) fn abandon(&mut self, cx: &mut Shared, line: usize) {
        self.calls[line].iter().for_each(|call| self.refer_bye(cx, &call.identity, false));
        self.finish(cx, line, None);
    }

    pub(super) fn handle_resting(&mut self, cx: &mut Shared, channel: Channel, from: SocketAddr, packet: &mut [u8]) {
        let signal = self.standby_line().and_then(|line| line.handle_datagram(cx, Use::Resting, channel, from, packet));
        signal.into_iter().for_each(|signal| self.on_signal(cx, signal));
    }

    pub(super) fn on_signal(&mut self, cx: &mut Shared, (message, extension): (Connection, Extension)) {
        let (number, Some(standby)) = (self.on_demand, &mut self.standby) else { return };
        let (Connection::Connect(subject) | Connection::Disconnect(subject)) = &message else { return };
        let is_current = self.calls[number].as_ref().is_some_and(|call| call.identity == subject.identity);
        let ended_at = standby.disconnected.as_ref().filter(|(it, _)| *it == subject.identity).map(|&(_, at)| at);
        match message {
            Connection::Connect(_) if is_current => self.acknowledge(cx, true),
            Connection::Connect(_) if ended_at.is_some_and(|at| cx.now < at + OVERTAKING) => {}
            Connection::Connect(subject) => self.on_connect(cx, subject, extension),
            Connection::Disconnect(Subject { identity, warning, .. }) => {
                standby.disconnected = Some((identity, cx.now));
                self.acknowledge(cx, true);
                if is_current {
                    self.finish(cx, number, warning.as_deref().and_then(Preemption::from_reason));
                } else if let Some(status) = extension.status.filter(|_| ended_at.is_none()) {
                    let cause = warning.unwrap_or_else(|| Response::new(status).reason().to_owned());
                    self.on_referral_failed(cx, Failure { status, cause });
                }
            }
            Connection::Acknowledge { .. } => {}
        }
    }

    fn on_connect(&mut self, cx: &mut Shared, subject: Subject, extension: Extension) {
        let (number, invited) = (self.on_demand, subject.inviting_user.is_some());
        let presses = matches!(self.calls[number], Some(Call { state: State::Referring { presses: true, .. }, .. }));
        let mut referral = self.take_referral();
        let private = || Some(format!("@{}", cx.profile.name(subject.inviting_user.as_ref()?)).into());
        let named = subject.group.as_deref().map(|uri| cx.profile.name(uri)).or_else(private);
        let is_answer = |(group, request): &mut (Group, Dialled)| {
            !invited && named.as_ref().map_or(request.private.is_some(), |named| named == group)
        };
        let own = referral.take_if(is_answer);
        let cancelled = self.standby.as_mut().and_then(|standby| standby.cancelled.take()).filter(|_| !invited);
        let group = named.or(own.as_ref().map(|(group, _)| group.clone())).filter(|it| Some(it) != cancelled.as_ref());
        // This session is not encrypted end to end.
        let group = group.filter(|it| cx.group_keys(it).is_empty() && !(is_private(it) && cx.seals_private_calls()));
        self.acknowledge(cx, group.is_some());
        if let Some(group) = group {
            let last = self.calls[number].as_ref().map(|call| (call.group.clone(), call.declared()));
            self.drop_call(cx, number);
            let asked = own.map_or(Urgency::Normal, |(_, request)| request.urgency);
            // The REFER's own floor request is not always honored, so a key that is still down asks again.
            let must_release = presses && !invited && self.keyed(&group).is_none();
            self.carry(cx, group, subject, extension, asked);
            self.start_line(cx, number, must_release);
            last.into_iter().for_each(|(group, declared)| self.redial(cx, group, declared));
        }
        // The session was taken just as we asked for it. An invitation to the same call does as well as an answer.
        let is_served = |(group, request): &(Group, Dialled)| {
            self.find(|call| call.group == *group).is_some() && request.urgency == Urgency::Normal && !request.broadcast
        };
        if let Some((group, request)) = referral.filter(|referral| !is_served(referral)) {
            self.send_invite(cx, group, request);
        }
    }

    fn carry(&mut self, cx: &mut Shared, group: Group, subject: Subject, extension: Extension, asked: Urgency) {
        let Some(standby) = &mut self.standby else { return };
        let Some((negotiation, ssrc, Some(line))) = standby.media.take() else { return };
        let CallType { urgency, broadcast } = extension.call_type.map(CallType::from_indicator).unwrap_or_default();
        let Extension { alias, organization, functional_alias, group_alias, call_priority, .. } = extension;
        let invited = subject.inviting_user.is_some();
        let id = subject.inviting_user.filter(|id| id != mcptt::ANONYMOUS).map(Into::into);
        let details = CallDetails {
            group: group.clone(),
            group_alias: group_alias.as_deref().map(str::to_owned),
            caller: Talker { id, alias, organization, functional_alias, ..Talker::default() },
            answered_by: None,
            invited,
            urgency,
            broadcast,
            tone: invited && (urgency > Urgency::Normal || cx.profile.setup_tone),
            pre_established: true,
            suite: standby.suite,
            end_to_end: false,
        };
        let call = Call::new(group, standby.session, negotiation, ssrc, State::Up(line));
        self.calls[self.on_demand] =
            Some(Call { identity: subject.identity, priority: call_priority.unwrap_or(0), ..call });
        self.on_admitted(cx, self.on_demand, asked, details);
    }

    fn acknowledge(&mut self, cx: &mut Shared, accepted: bool) {
        self.standby_line().into_iter().for_each(|line| line.acknowledge(cx, accepted));
    }
}

impl Standby {
    fn errand(&self, cx: &mut Shared, purpose: Purpose, refer_to: &str, parts: Vec<sip::body::Part>) -> Errand {
        let dialog = cx.dialog(&self.target, &self.target);
        Errand::new(purpose, dialog, Method::Refer, parts)
            .with("Contact", cx.contact())
            .with("Refer-To", format_args!("<{refer_to}>"))
            .with("Refer-Sub", "false")
            .with("Supported", "norefersub")
            .with("Target-Dialog", cx.agent.target_dialog(self.session).unwrap_or_default())
    }
}
