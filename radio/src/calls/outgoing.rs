//! Calls that this radio makes (§10.1.1.2.1.1, §11.1.1.2.1.1).

use floor::Urgency;
use sip::body::{Ambient, Fix, Info, ResourceList, SDP, SessionType};
use sip::mcptt::{self, Warning};
use sip::sdp::{FloorParams, Format, Negotiation, SdpError};
use sip::{Headers, Response, SessionId};

use super::{Call, Calls, FLOOR, State, contact_uri, details};
use crate::credentials::CallKeys;
use crate::line::Line;
use crate::urgency::declaring;
use crate::{CallDetails, Event, Failure, Group, PrivateCall, Shared, Socket};

/// What a call request of ours asks for.
#[derive(Clone)]
pub(super) struct Dialled {
    pub session_type: SessionType,
    pub urgency: Urgency,
    pub broadcast: bool,
    pub private: Option<PrivateCall>,
    pub ambient: Option<Ambient>,
    /// A private call that is to be encrypted end to end.
    pub is_sealed: bool,
}

impl Dialled {
    pub(super) fn describe(&self, cx: &Shared, group: &Group) -> (Headers, Info) {
        let mut headers = Headers::default();
        headers.push("Resource-Priority", self.urgency.resource_priority());
        self.private.iter().for_each(|call| call.commencement.write(&mut headers));
        let info = Info {
            session_type: Some(self.session_type),
            request_uri: self.private.is_none().then(|| cx.profile.uri(group)),
            client_id: Some(cx.client_id.clone()),
            broadcast: self.broadcast.then_some(true),
            ambient: self.ambient,
            ..Info::default()
        };
        (headers, declaring(info, self.urgency))
    }

    pub(super) fn has_floor_control(&self) -> bool {
        self.private.as_ref().is_none_or(|call| !call.duplex)
    }
}

impl Calls {
    pub(crate) fn call(&mut self, cx: &mut Shared, call: &PrivateCall) {
        let names: Vec<_> = call.users.iter().map(|user| cx.profile.name(user)).collect();
        let group: Group = format!("@{}", names.join(",")).into();
        if self.find(|call| call.group == group).is_none() {
            self.request(cx, group, Urgency::Normal, Some(call.clone()));
        }
    }

    /// A name such as `@bob` is called with automatic answer and floor control.
    pub(super) fn dial(&mut self, cx: &mut Shared, group: Group, urgency: Urgency) {
        let private = group.strip_prefix('@').map(|users| PrivateCall {
            users: users.split(',').map(str::to_owned).collect(),
            ..PrivateCall::default()
        });
        self.request(cx, group, urgency, private);
    }

    fn request(&mut self, cx: &mut Shared, group: Group, urgency: Urgency, private: Option<PrivateCall>) {
        let keyed = self.keyed(&group).unwrap_or_default();
        let session_type = match &private {
            Some(call) if call.users.len() > 1 => SessionType::FirstToAnswer,
            Some(_) => SessionType::Private,
            None if self.chats.contains(&group) => SessionType::Chat,
            None => SessionType::Prearranged,
        };
        // A private call knows no imminent peril.
        let urgency = Some(urgency.max(keyed.urgency)).filter(|&it| private.is_none() || it == Urgency::Emergency);
        let urgency = urgency.unwrap_or_default();
        let request = Dialled {
            session_type,
            urgency,
            broadcast: keyed.broadcast && urgency == Urgency::Normal,
            is_sealed: private.is_some() && cx.seals_private_calls(),
            private,
            ambient: None,
        };
        if request.is_sealed || !cx.group_keys(&group).is_empty() || !self.refer(cx, &group, &request) {
            self.send_invite(cx, group, request);
        }
    }

    pub(super) fn send_invite(&mut self, cx: &mut Shared, group: Group, request: Dialled) {
        let gives_way = |other| other < request.urgency || request.urgency == Urgency::Emergency;
        let free = self.choose_line(cx, gives_way).filter(|_| !self.closed);
        let free = free.ok_or((486, "this radio has no free line".to_owned()));
        let number = match cx.profile.security.allows(cx.flow).map_err(|error| (488, error.to_string())).and(free) {
            Ok(number) => number,
            Err((status, cause)) => return self.fail(cx, group, Failure { status, cause }),
        };
        let (keys, mikey) =
            match request.private.as_ref().filter(|_| request.is_sealed).map(|call| cx.keys_for_callee(&call.users)) {
                Some(Ok((keys, mikey))) => (keys, Some(mikey)),
                Some(Err(failure)) => return self.fail(cx, group, failure),
                None => (cx.keys_for_group(&group), None),
            };
        self.displace(cx, number);
        let floor = FloorParams { implicit_request: self.keyed(&group).is_some(), ..FLOOR };
        let (mut negotiation, ssrc) = self.offer(cx, number, request.has_floor_control().then_some(floor), &keys);
        mikey.iter().for_each(|mikey| negotiation.add_mikey(mikey));
        let (headers, info) = request.describe(cx, &group);
        let callees = request.private.iter().map(|call| call.users.iter().map(|user| cx.profile.uri(user)).collect());
        let parts =
            [negotiation.part(), info.to_part()].into_iter().chain(callees.map(|uris| ResourceList(uris).to_part()));
        let location = cx.current_fix().filter(|_| request.urgency > Urgency::Normal).map(Fix::to_part);
        let (parts, dialog, contact) = (Vec::from_iter(parts.chain(location)), cx.dialog_with_service(), cx.contact());
        let session = cx.agent.invite(cx.now, dialog, contact, marked(headers), &parts);
        let call = Call::new(group, session, negotiation, ssrc, State::Calling { request, keys, early: Vec::new() });
        (self.calls[number], self.last_line) = (Some(call), number);
    }

    /// A first offer, and the SSRC that it names.
    pub(super) fn offer(
        &self,
        cx: &mut Shared,
        line: usize,
        floor: Option<FloorParams>,
        keys: &CallKeys,
    ) -> (Negotiation, u32) {
        let (ssrc, security) = (cx.agent.entropy.ssrc(), keys.security(cx));
        let mut negotiation = Negotiation::new(&mut cx.agent.entropy, self.ports[line], security);
        let floor = floor.map(|floor| FloorParams { floor_ssrc: Some(ssrc), ..floor });
        // All radios of an end-to-end call must number the packings alike.
        let mut formats = Format::amr_wb(cx.profile.octet_aligned && keys.secret.is_none()).variants();
        formats.sort_by_key(|format| format.is_octet_aligned() != cx.profile.octet_aligned);
        negotiation.offer(&mut cx.agent.entropy, formats, floor);
        (negotiation, ssrc)
    }

    pub(crate) fn on_progress(&mut self, cx: &mut Shared, session: SessionId, response: &Response) {
        let ringing = self.calls.iter().flatten().find(|call| call.session == session && response.status == 180);
        cx.events.extend(ringing.map(|call| Event::Ringing { group: call.group.clone(), caller: None }));
        self.on_news(cx, session, response.part(Info::TYPE));
    }

    pub(crate) fn on_answered(&mut self, cx: &mut Shared, session: SessionId, response: &Response) {
        self.on_standby_answered(cx, session, response);
        let Some((number, agreement)) = self.take_answer(cx, session, response.part(SDP)) else { return };
        let Some(call) = self.calls[number].as_mut() else { return };
        let State::Calling { early, request, keys } = &mut call.state else {
            return call.asked.take().into_iter().for_each(|urgency| cx.on_own_urgency(&call.group, urgency));
        };
        let (asked, early, keys) = (request.urgency, std::mem::take(early), keys.clone());
        let info = Info::parse(response.part(Info::TYPE)).unwrap_or_default();
        (call.identity, call.priority) = (contact_uri(&response.headers), info.call_priority.unwrap_or(0));
        call.state = State::Up(Box::new(Line::new(cx, number, call.ssrc, &agreement, keys.clone())));
        if let Some(to) = info.calling_group.as_deref().map(|uri| cx.profile.name(uri)).filter(|to| *to != call.group) {
            let from = std::mem::replace(&mut call.group, to.clone());
            self.keys.retain(|key| key.group != to);
            let held = self
                .keys
                .iter_mut()
                .map(|key| &mut key.group)
                .chain(self.microphones.iter_mut().map(|it| &mut it.group));
            held.filter(|group| **group == from).for_each(|group| *group = to.clone());
            call.formerly = Some(from.clone());
            cx.events.push_back(Event::Redirected { from, to });
        }
        let details = details(&call.group, info, &agreement, &keys);
        self.on_admitted(cx, number, asked, details);
        self.start_line(cx, number, agreement.floor.is_some_and(|(_, params)| params.implicit_request));
        for (channel, from, mut packet) in early {
            self.handle_media(cx, Socket { line: number, channel }, from, &mut packet);
        }
    }

    /// The call on this line takes the place of any other of its group.
    pub(super) fn on_admitted(&mut self, cx: &mut Shared, number: usize, asked: Urgency, mut details: CallDetails) {
        details.urgency = details.urgency.max(asked);
        cx.store_urgency(&details.group, details.urgency, asked == details.urgency);
        for line in (0..self.calls.len()).filter(|&line| line != number) {
            let other = self.calls[line].as_ref().filter(|other| other.group == details.group);
            // A request that has yet to be answered will take this one's place in turn.
            if other.is_some_and(|other| other.state.request().is_none()) {
                self.hang_up(cx, line);
            }
        }
        cx.events.push_back(Event::CallStarted(details));
    }

    pub(super) fn on_refused(&mut self, cx: &mut Shared, group: Group, request: Dialled, failure: Failure) {
        if request.session_type == SessionType::Prearranged
            && failure.cause.starts_with(&Warning::IS_CHAT.code.to_string())
        {
            self.chats.push(group.clone());
            return self.dial(cx, group, request.urgency);
        }
        let can_seal =
            request.private.is_some() && request.ambient.is_none() && !request.is_sealed && cx.has_identity();
        if can_seal && failure.cause == SdpError::NotSealed.to_string() {
            return self.send_invite(cx, group, Dialled { is_sealed: true, ..request });
        }
        self.chats.retain(|chat| *chat != group);
        self.fail(cx, group, failure);
    }
}

/// With the headers that every INVITE of ours has.
pub(super) fn marked(mut headers: Headers) -> Headers {
    mcptt::add_accept_contact(&mut headers);
    headers.push("Recv-Info", mcptt::INFO_PACKAGE);
    headers.push("P-Preferred-Service", mcptt::SERVICE);
    headers
}
