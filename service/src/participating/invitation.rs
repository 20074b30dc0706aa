//! The INVITE that brings a radio into a call (§10.1.1.3.2, §11.1.1.3.2).

use std::sync::Arc;

use floor::Urgency;
use media::plane::Entry;
use sip::body::{Ambient, AnswerMode, Info};
use sip::mcptt::{Commencement, Warning};
use sip::sdp::{Format, SdpError};
use sip::syntax::{Uri, quote};
use sip::{Dialog, Headers, SessionId, mcptt};

use super::Participating;
use super::legs::session_identity;
use super::media::{Plan, allows_keys};
use crate::messages::{CallInfo, Departure, Manner, Private, RadioId, Scope, Up};
use crate::{Event, Shared};

impl Participating {
    pub(super) fn invite(&mut self, cx: &mut Shared, id: RadioId, call: Arc<CallInfo>, manner: Manner) {
        let allowed = self.radios.get_mut(id).map(|radio| {
            let is_shut_out =
                radio.is_phone && call.group().is_some_and(|group| !cx.fleet.groups[group].takes_phones());
            match () {
                () if radio.is_phone && call.codec.is_vocoder() => Err(SdpError::NoCommonCodec),
                () if is_shut_out => Err(SdpError::NotSealed),
                () => allows_keys(cx, radio.binding.flow, call.group()),
            }
        });
        let (reason, refusal) = match allowed {
            Some(Ok(())) if self.make_place(cx, id, &call, false) => return self.send_invitation(cx, id, call, manner),
            Some(Ok(())) => (Departure::Busy, Some(Warning::TOO_MANY_PRIVATE_CALLS.into())),
            Some(Err(error)) => {
                cx.report_party(&self.radios[id].user, &call, |call, user| Event::NotReached {
                    call,
                    user,
                    cause: error.to_string(),
                });
                (Departure::Unable, None)
            }
            None => (Departure::Unable, None),
        };
        let refusal = refusal.filter(|_| !self.hides_refusals(cx, &self.radios[id].user));
        cx.up.push_back(Up::Departed { call: call.id, radio: id, reason, refusal });
    }

    pub(super) fn send_invitation(&mut self, cx: &mut Shared, id: RadioId, call: Arc<CallInfo>, manner: Manner) {
        if self.radios[id].is_phone {
            return self.invite_phone(cx, id, call, manner);
        }
        let (radio, entry) = (&self.radios[id], if manner.from_start { Entry::FromStart } else { Entry::Live });
        let private = if let Scope::Private(private) = call.scope { Some(private) } else { None };
        let partner = cx.partner_on(radio.binding.flow).map(|partner| &cx.settings.partners[partner]);
        let commencement = match private.map(|private| private.commencement).unwrap_or_default() {
            // TS 22.179 §6.18.2.2.
            _ if let Some(only) = private.and(partner).and_then(|partner| partner.commencement) => only,
            Commencement::Automatic if manner.rings || radio.answer_mode == AnswerMode::Manual => Commencement::Manual,
            asked => asked,
        };
        let urgency = call.call_type.urgency;
        // TS 22.179 §6.2.1.1: only an ordinary call can be silent.
        let is_silent =
            urgency == Urgency::Normal && call.group().is_some_and(|group| !cx.fleet.groups[group].setup_tone);
        // A Connect cannot ring.
        let is_plain = commencement != Commencement::Manual
            && private.is_none_or(|private| !private.duplex && private.ambient.is_none());
        if let Some(session) = self.idle_standby(cx, id, &call).filter(|_| is_plain && !manner.is_retry) {
            self.add_leg(cx, session, id, call, entry, manner);
            return self.connect(cx, session, true);
        }
        let info =
            Info { called_user: private.map(|_| cx.uri(&self.radios[id].user)), ..self.describe_call(cx, id, &call) };
        let is_silent = is_silent || call.is_overheard(&self.radios[id].user);
        let session = self.offer_call(cx, id, &call, info, commencement, is_silent);
        self.add_leg(cx, session, id, call, entry, manner);
    }

    pub(super) fn offer_call(
        &mut self,
        cx: &mut Shared,
        id: RadioId,
        call: &CallInfo,
        info: Info,
        commencement: Commencement,
        is_silent: bool,
    ) -> SessionId {
        let info = self.address_to(cx, id, info);
        let private = if let Scope::Private(private) = call.scope {
            Some(private).filter(|_| info.discreet.is_none())
        } else {
            None
        };
        let (name, from) = match &info.calling_group {
            Some(group) => (&info.group_alias, group.as_str()),
            None => (&info.user_alias, info.calling_user.as_deref().unwrap_or(mcptt::ANONYMOUS)),
        };
        let display_name = name.as_deref().map(|name| quote(name) + " ").unwrap_or_default();
        let dialog = self.dialog_to(cx, id, format!("{display_name}<{from}>"));
        let (flow, mut headers) = (dialog.flow, Headers::default());
        mcptt::add_accept_contact(&mut headers);
        headers.push("P-Asserted-Service", mcptt::SERVICE);
        if !dialog.always_sends("P-Asserted-Identity") {
            headers.push("P-Asserted-Identity", format_args!("<{}>", cx.settings.service_uri));
        }
        if let Some(Private { first_to_answer: true, .. }) = private {
            headers.push("Priv-Answer-Mode", "Manual");
        } else {
            commencement.write(&mut headers);
        }
        headers.push("Resource-Priority", call.call_type.urgency.resource_priority());
        if private.is_some_and(|private| private.ambient == Some(Ambient::Local)) {
            headers.push("Feature-Caps", mcptt::MAY_END_AMBIENT);
        }
        if is_silent {
            headers.push("Alert-Info", mcptt::NO_TONE);
        }
        let plan = Plan { plane: call.plane, codec: call.codec, flow, offered: None, is_phone: false };
        let mut media = self.new_media(cx, id, Some(call), dialog.call_id(), plan);
        let others = call.other_codecs(&cx.fleet).map(|codec| Format::named(codec.name()));
        media.negotiation.offer(
            &mut self.agent.entropy,
            if call.is_sealed {
                vec![call.format.clone()]
            } else {
                Format::numbered([call.format.clone()].into_iter().chain(others))
            },
            private.is_none_or(|private| !private.duplex).then_some(media.floor),
        );
        call.mikey.iter().for_each(|mikey| media.negotiation.add_mikey(mikey));
        let session = self.agent.invite(
            cx.now,
            dialog,
            session_identity(call.id, flow),
            headers,
            &[media.negotiation.part(), info.to_part()],
        );
        self.media.insert(session, Box::new(media));
        session
    }

    /// A partner must also be told which of the user's radios is meant.
    pub(super) fn address_to(&self, cx: &Shared, radio: RadioId, info: Info) -> Info {
        let client_id = self.is_remote(cx, radio).then(|| self.radios[radio].client_id.to_string());
        Info { request_uri: Some(cx.uri(&self.radios[radio].user)), client_id: client_id.or(info.client_id), ..info }
    }

    /// For a request of ours to a radio, along its Path.
    pub(super) fn dialog_to(&mut self, cx: &Shared, radio: RadioId, from: String) -> Dialog {
        let through_partner = self.dialog_through_partner(cx, radio, &from);
        if let Some(dialog) = through_partner.or_else(|| self.dialog_through_core(cx, radio, from.clone())) {
            return dialog;
        }
        let (binding, to) = (&self.radios[radio].binding, format!("<{}>", cx.uri(&self.radios[radio].user)));
        let target = Uri::parse(&binding.contact).map_or(&*binding.contact, |uri| uri.without_headers());
        Dialog::outgoing(&mut self.agent.entropy, binding.flow, from, to, target.to_owned(), binding.path.to_vec())
    }

    /// MCOP reads none of this unless the type, the caller and the group are all there.
    pub(super) fn describe_call(&self, cx: &Shared, radio: RadioId, call: &CallInfo) -> Info {
        let urgency = call.call_type.urgency;
        Info {
            session_type: Some(call.session_type()),
            emergency: urgency.flag(Urgency::Emergency),
            alert: (urgency == Urgency::Emergency).then_some(false),
            imminent_peril: urgency.flag(Urgency::ImminentPeril),
            broadcast: call.call_type.broadcast.then_some(true),
            ambient: call.ambient(),
            call_priority: Some(self.priority_at(cx, radio, call).number()),
            ..cx.describe_user(
                call.group().map(|group| cx.describe_group(group)).unwrap_or_default(),
                call.raised_by.as_ref().unwrap_or(&call.caller),
                false,
            )
        }
    }
}
