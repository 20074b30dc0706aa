//! Calls that this radio makes (§10.1.1.2.1.1, §11.1.1.2.1.1).

use floor::{CallType, Urgency};
use sip::Headers;
use sip::body::{Info, ResourceList, SessionType};
use sip::mcptt;
use sip::sdp::{FloorParams, Format, Negotiation};

use super::{Call, Calls, FLOOR, State};
use crate::urgency::declaring;
use crate::{Failure, Group, PrivateCall, Shared};

impl Calls {
    pub(crate) fn call(&mut self, cx: &mut Shared, call: &PrivateCall) {
        let names: Vec<_> = call.users.iter().map(|user| cx.profile.name(user)).collect();
        let group: Group = format!("@{}", names.join(",")).into();
        if self.find(|call| call.group == group).is_none() {
            self.send_invite(cx, group, Some(call));
        }
    }

    /// A name such as `@bob` is called with automatic answer and floor control.
    pub(super) fn dial(&mut self, cx: &mut Shared, group: Group) {
        let private = group.strip_prefix('@').map(|users| PrivateCall {
            users: users.split(',').map(str::to_owned).collect(),
            ..PrivateCall::default()
        });
        self.send_invite(cx, group, private.as_ref());
    }

    fn send_invite(&mut self, cx: &mut Shared, group: Group, private: Option<&PrivateCall>) {
        let call_type = self.key.as_ref().filter(|key| key.group == group).map(|key| key.call_type);
        let CallType { urgency, broadcast } = call_type.unwrap_or_default();
        let free = self.free_line().or_else(|| self.lowest_line(cx, urgency)).filter(|_| !self.closed);
        let free = free.ok_or((486, "this radio has no free line".to_owned()));
        let number = match cx.profile.security.allows(cx.flow).map_err(|error| (488, error.to_string())).and(free) {
            Ok(number) => number,
            Err((status, cause)) => return self.fail(cx, group, Failure { status, cause }),
        };
        self.hang_up(cx, number);
        let ssrc = cx.agent.entropy.ssrc();
        let mut negotiation = Negotiation::new(&mut cx.agent.entropy, self.ports[number], cx.profile.security);
        let floor = FloorParams { implicit_request: call_type.is_some(), floor_ssrc: Some(ssrc), ..FLOOR };
        let floor = private.is_none_or(|call| !call.duplex).then_some(floor);
        negotiation.offer(&mut cx.agent.entropy, Format::amr_wb(cx.profile.octet_aligned).variants(), floor);
        let session_type = match private {
            Some(call) if call.users.len() > 1 => SessionType::FirstToAnswer,
            Some(_) => SessionType::Private,
            None if self.chats.contains(&group) => SessionType::Chat,
            None => SessionType::Prearranged,
        };
        let info = Info {
            session_type: Some(session_type),
            request_uri: private.is_none().then(|| cx.profile.uri(&group)),
            client_id: Some(cx.client_id.clone()),
            broadcast: broadcast.then_some(true),
            ..Info::default()
        };
        let (mut headers, mut parts) =
            (Headers::default(), vec![negotiation.part(), declaring(info, urgency).to_part()]);
        mcptt::add_accept_contact(&mut headers);
        headers.push("Recv-Info", mcptt::INFO_PACKAGE);
        headers.push("P-Preferred-Service", mcptt::SERVICE);
        headers.push("Resource-Priority", urgency.resource_priority());
        if let Some(call) = private {
            call.commencement.write(&mut headers);
            parts.push(ResourceList(call.users.iter().map(|user| cx.profile.uri(user)).collect()).to_part());
        }
        let (dialog, contact) = (cx.dialog_with_service(), cx.contact());
        let session = cx.agent.invite(cx.now, dialog, contact, headers, &parts);
        let state = State::Calling { session_type, asked: urgency, early: Vec::new() };
        let call = Call { group, session, identity: String::new(), negotiation, ssrc, asked: Urgency::Normal, state };
        (self.calls[number], self.last_line) = (Some(call), number);
    }
}
