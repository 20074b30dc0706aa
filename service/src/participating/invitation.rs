//! The INVITE that brings a member into a pre-arranged call (§10.1.1.3.2).

use std::sync::Arc;

use floor::Urgency;
use media::plane::Entry;
use sip::body::Info;
use sip::syntax::{Uri, quote};
use sip::{Dialog, Headers, mcptt};

use super::Participating;
use super::legs::{security, session_identity};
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
        let answer_mode = radio.answer_mode;
        let dialog = self.dialog_to(cx, id, format!("{display_name}<{}>", cx.uri(&call.group)));
        let urgency = call.call_type.urgency;
        let mut headers = Headers::default();
        mcptt::add_accept_contact(&mut headers);
        headers.push("P-Asserted-Service", mcptt::SERVICE);
        headers.push("P-Asserted-Identity", format_args!("<{}>", cx.settings.service_uri));
        headers.push("Answer-Mode", answer_mode.header());
        headers.push("Resource-Priority", urgency.resource_priority());
        // TS 22.179 §6.2.1.1: only an ordinary call can be silent.
        if urgency == Urgency::Normal && !cx.fleet.groups[&call.group].setup_tone {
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

    /// For a request of ours to a radio, along its Path.
    pub(super) fn dialog_to(&mut self, cx: &Shared, radio: RadioId, from: String) -> Dialog {
        let (binding, to) = (&self.radios[radio].binding, format!("<{}>", cx.uri(&self.radios[radio].user)));
        let target = Uri::parse(&binding.contact).map_or(&*binding.contact, |uri| uri.without_headers());
        Dialog::outgoing(&mut self.agent.entropy, binding.flow, from, to, target.to_owned(), binding.path.clone())
    }
}

/// MCOP reads none of this unless the type, the caller and the group are all there.
pub(super) fn describe_call(cx: &Shared, call: &CallInfo) -> Info {
    let urgency = call.call_type.urgency;
    Info {
        session_type: Some(call.session_type()),
        emergency: urgency.flag(Urgency::Emergency),
        alert: (urgency == Urgency::Emergency).then_some(false),
        imminent_peril: urgency.flag(Urgency::ImminentPeril),
        broadcast: call.call_type.broadcast.then_some(true),
        ..cx.describe_user(cx.describe_group(&call.group), call.raised_by.as_ref().unwrap_or(&call.caller), false)
    }
}
