//! The INVITE that brings a member into a pre-arranged call (§10.1.1.3.2).

use std::sync::Arc;

use floor::Urgency;
use media::plane::Entry;
use sip::body::{Info, SessionType};
use sip::syntax::{Uri, quote};
use sip::{Dialog, Headers, mcptt};

use super::Participating;
use super::legs::{security, session_identity};
use crate::fleet::GroupMode;
use crate::messages::{CallInfo, Departure, RadioId, Up};
use crate::{Event, Shared};

impl Participating {
    pub(super) fn invite(&mut self, cx: &mut Shared, id: RadioId, call: Arc<CallInfo>, from_start: bool) {
        let Some(radio) = self.radios.get_mut(id) else { return };
        let flow = radio.binding.flow;
        if let Err(error) = security(cx).allows(flow) {
            cx.report(Event::NotReached { call: call.id, user: radio.user.clone(), cause: error.to_string() });
            return cx.up.push_back(Up::Departed { call: call.id, radio: id, reason: Departure::Unable });
        }
        let info = Info { request_uri: Some(cx.uri(&radio.user)), ..describe_call(cx, &call) };
        let display_name = info.group_alias.as_deref().map(|alias| quote(alias) + " ").unwrap_or_default();
        let (from, to) = (format!("{display_name}<{}>", cx.uri(&call.group)), format!("<{}>", cx.uri(&radio.user)));
        let target = Uri::parse(&radio.binding.contact).map_or(&*radio.binding.contact, |uri| uri.without_headers());
        let dialog =
            Dialog::outgoing(&mut self.agent.entropy, flow, from, to, target.to_owned(), radio.binding.path.clone());
        let mut headers = Headers::default();
        mcptt::add_accept_contact(&mut headers);
        headers.push("P-Asserted-Service", mcptt::SERVICE);
        headers.push("P-Asserted-Identity", format_args!("<{}>", cx.settings.service_uri));
        headers.push("Answer-Mode", radio.answer_mode.header());
        // TS 22.179 §6.2.1.1: only an ordinary call can be silent.
        if call.urgency == Urgency::Normal && !cx.fleet.groups[&call.group].setup_tone {
            headers.push("Alert-Info", mcptt::NO_TONE);
        }
        let mut leg =
            self.new_leg(cx, id, call.clone(), flow, None, if from_start { Entry::FromStart } else { Entry::Live });
        leg.negotiation.offer(&mut self.agent.entropy, call.format.variants(), leg.floor);
        let session = self.agent.invite(
            cx.now,
            dialog,
            session_identity(call.id, flow),
            headers,
            &[leg.negotiation.part(), info.to_part()],
        );
        self.add_leg(session, leg);
    }
}

/// MCOP reads none of this unless the type, the caller and the group are all there.
pub(super) fn describe_call(cx: &Shared, call: &CallInfo) -> Info {
    let caller = cx.identity(&call.caller);
    let is_emergency = call.urgency == Urgency::Emergency;
    Info {
        session_type: Some(if call.mode == GroupMode::Chat { SessionType::Chat } else { SessionType::Prearranged }),
        calling_user: Some(caller.id.as_deref().unwrap_or(mcptt::ANONYMOUS).to_owned()),
        calling_group: Some(cx.uri(&call.group)),
        emergency: is_emergency.then_some(true),
        alert: is_emergency.then_some(false),
        imminent_peril: (call.urgency == Urgency::ImminentPeril).then_some(true),
        organization: caller.organization.as_deref().map(str::to_owned),
        user_alias: caller.alias.as_deref().map(str::to_owned),
        group_alias: cx.fleet.groups[&call.group].alias.clone(),
        ..Info::default()
    }
}
