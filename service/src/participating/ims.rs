//! This server as an application server behind IMS cores (TS 24.229 §5.7; TS 24.379 §7.3.2).

use std::net::SocketAddr;
use std::time::Duration;

use sip::body::Info;
use sip::syntax::{Address, Uri, seconds};
use sip::{Dialog, Flow, Incoming, Message, Method, Response, charging};

use super::legs::LegState;
use super::radios::Binding;
use super::{Failure, Note, Participating};
use crate::fleet::UserId;
use crate::messages::RadioId;
use crate::{Event, Shared, SignOut};

const MAX_IDENTITY: usize = 512;

/// What is kept of a registration that a core holds.
#[derive(Debug)]
pub(crate) struct Served {
    /// The public identity that requests are addressed to.
    pub identity: Box<str>,
    pub charging_functions: Option<Box<str>>,
}

impl Participating {
    /// TS 24.229 §5.4.1.7. The radio's own REGISTER is in the body, if the filter criteria ask for it.
    pub(super) fn on_third_party_register(
        &mut self,
        cx: &mut Shared,
        user: &UserId,
        request: &Incoming,
    ) -> Result<(), Failure> {
        let headers = &request.headers;
        let identity = headers.address("To").ok_or(Failure::new(400, "To is missing"))?;
        let is_request = |part: &[u8]| !part.starts_with(b"SIP/");
        let embedded = match request.part_where("message/sip", &is_request).map(Message::parse) {
            Some(Ok(Message::Request(embedded))) => Some(embedded),
            Some(Err(error)) => return Err(Failure::new(400, format_args!("bad message/sip body: {}", error.cause))),
            Some(Ok(Message::Response(_))) | None => None,
        };
        let own = embedded.as_ref().unwrap_or(request);
        super::registrar::check_size(headers).and(super::registrar::check_size(&own.headers))?;
        let client_id = Info::parse(own.part(Info::TYPE))?.client_id;
        let contact = headers.address("Contact").and_then(|contact| seconds(contact.params.get("expires")?));
        let lifetime = headers.seconds("Expires").or(contact).unwrap_or(3600);
        let contacts =
            Vec::from_iter(embedded.iter().flat_map(|own| own.headers.list("Contact")).filter_map(Address::parse));
        let bind = |contact: &Address| {
            let asked = contact.params.get("expires").and_then(seconds).or(own.headers.seconds("Expires"));
            let served = Served {
                identity: identity.uri.text.into(),
                charging_functions: headers.get(charging::FUNCTIONS).map(Into::into),
            };
            let binding = Binding::new(cx, request, contact, client_id.as_deref());
            Binding {
                path: Box::default(),
                flow: headers.address("Contact").map_or(request.flow, |core| request.flow_towards(&core.uri)),
                source: contact
                    .uri
                    .ip()
                    .map_or(request.flow.remote, |ip| SocketAddr::new(ip, contact.uri.port.unwrap_or(0))),
                is_direct: false,
                is_behind_nat: false,
                is_phone: binding.is_phone && embedded.is_some(),
                served: Some(Box::new(served)),
                call_id: own.headers.call_id().into(),
                sequence: own.headers.sequence(),
                expires: cx.now + Duration::from_secs(if asked == Some(0) { 0 } else { lifetime.into() }),
                ..binding
            }
        };
        let is_its = |binding: &Binding| binding.served.as_ref().is_some_and(|it| *it.identity == *identity.uri.text);
        let known =
            Vec::from_iter(self.radios.of(user.as_str()).filter(|(_, radio)| is_its(&radio.binding)).map(|(id, _)| id));
        // Such a radio has shown its token in a PUBLISH, and its REGISTER only says for how long.
        let is_published =
            !self.gate.has_token && known.iter().any(|&radio| self.radios[radio].binding.call_id.is_empty());
        let (kept, leaving) = if !contacts.is_empty() && !is_published {
            self.plan(cx, user, contacts.iter().map(bind).collect())?
        } else if lifetime == 0 || own.headers.lists("Contact", "*") {
            (Vec::new(), known)
        } else if is_published
            || embedded.is_none()
                && known.iter().any(|&radio| *self.radios[radio].binding.contact != *identity.uri.text)
        {
            // A refresh that names no radio is for all of this identity's.
            let expires = cx.now + Duration::from_secs(lifetime.into());
            for radio in known {
                self.radios[radio].binding.expires = expires;
                self.expiries.set(super::Expiry::Registration(radio), expires);
            }
            (Vec::new(), Vec::new())
        } else {
            // Without the radio's request, the identity stands for one radio. A query changes nothing.
            self.plan(cx, user, Vec::from_iter(embedded.is_none().then(|| bind(&identity))))?
        };
        self.agent.respond(cx.now, request, &Response::new(200).with("Expires", lifetime));
        self.commit(cx, user, kept, leaving, client_id.as_deref());
        Ok(())
    }

    /// TS 24.379 §7.3.3: a token in a PUBLISH signs in an identity that the fleet does not give to its user.
    pub(super) fn authorize_by_publish(
        &mut self,
        cx: &mut Shared,
        user: &UserId,
        request: &Incoming,
    ) -> Result<(), Failure> {
        let headers = &request.headers;
        let is_wanted =
            self.gate.has_token && request.method == Method::Publish && headers.seconds("Expires") != Some(0);
        let Some(identity) = headers.address("P-Asserted-Identity").filter(|_| is_wanted && cx.is_core(request.flow))
        else {
            return Ok(());
        };
        let owner = self.radios.bound_to(identity.uri.text).or_else(|| cx.owner_of(identity.uri.text));
        if owner.as_ref() == Some(user)
            && self.radios.of(user.as_str()).any(|(_, radio)| radio.binding.served.is_some())
        {
            return Ok(());
        } else if identity.uri.text.len() > MAX_IDENTITY {
            return Err(Failure::new(400, "P-Asserted-Identity is too long"));
        }
        let client_id = Info::parse(request.part(Info::TYPE))?.client_id;
        let binding = Binding {
            hardware: client_id.as_ref().filter(|id| id.len() <= MAX_IDENTITY).map(|id| id.to_lowercase().into()),
            path: Box::default(),
            flow: request.flow,
            is_direct: false,
            is_behind_nat: false,
            is_phone: false,
            served: Some(Box::new(Served { identity: identity.uri.text.into(), charging_functions: None })),
            call_id: "".into(),
            ..Binding::new(cx, request, &identity, None)
        };
        let (kept, leaving) = self.plan(cx, user, vec![binding])?;
        self.commit(cx, user, kept, leaving, client_id.as_deref());
        Ok(())
    }

    /// A public identity serves one user at a time.
    pub(super) fn bind_identity(&mut self, cx: &mut Shared, id: RadioId) {
        let radio = &self.radios[id];
        let Some(Served { identity, .. }) = radio.binding.served.as_deref() else { return };
        if self.radios.bound_to(identity).is_some() || cx.owner_of(identity).as_ref() != Some(&radio.user) {
            self.radios.bind(id).into_iter().for_each(|other| self.sign_out(cx, other, SignOut::Replaced));
        }
    }

    /// For a request to a radio behind a core. Of a user's several radios, its public GRUU names one (RFC 5627 §3.1.1).
    pub(super) fn dialog_through_core(&mut self, cx: &Shared, radio: RadioId, from: String) -> Option<Dialog> {
        let radio = &self.radios[radio];
        let (served, flow) = (radio.binding.served.as_ref()?, cx.cores.route(radio.binding.flow));
        let is_one_of_several =
            self.radios.of(radio.user.as_str()).filter(|(_, it)| it.binding.served.is_some()).count() > 1;
        let instance = radio.binding.instance.as_ref().filter(|_| is_one_of_several);
        let gruu = instance.map(|instance| format!("{};gr={}", served.identity, instance.trim_matches(['<', '>'])));
        let target =
            gruu.filter(|gruu| Uri::parse(gruu).is_some_and(|uri| uri.is_sip())).unwrap_or(served.identity.to_string());
        let route = format!("<sip:{};transport={};lr>", flow.remote, flow.transport.name());
        let mut dialog = Dialog::outgoing(
            &mut self.agent.entropy,
            flow,
            from,
            format!("<{}>", served.identity),
            target,
            vec![route],
        );
        charging::originate(&mut dialog, &cx.settings.domain);
        served.charging_functions.iter().for_each(|functions| dialog.always_send(charging::FUNCTIONS, functions));
        dialog.always_send("P-Asserted-Identity", format_args!("<{}>", cx.settings.service_uri));
        dialog.always_send("Supported", "100rel");
        Some(dialog)
    }

    pub(super) fn probe_cores(&mut self, cx: &mut Shared) {
        for (flow, is_silent) in cx.cores.take_due(cx.now) {
            if is_silent {
                self.on_core_state(cx, flow, false);
            }
            let (from, target) = (format!("<{}>", cx.settings.service_uri), format!("sip:{}", flow.remote));
            let mut dialog =
                Dialog::outgoing(&mut self.agent.entropy, flow, from, format!("<{target}>"), target, Vec::new());
            self.agent.send(cx.now, flow, dialog.request(Method::Options), Some(Note::Probe(flow)));
        }
    }

    /// The invitations that a lost core has not answered go out again through another (RFC 3263 §4.3).
    pub(super) fn on_core_state(&mut self, cx: &mut Shared, flow: Flow, is_up: bool) {
        if !cx.cores.note(flow, is_up.then_some(cx.now)) {
            return;
        }
        cx.report(Event::Core { address: flow.remote, is_up });
        if !is_up && cx.cores.count_up() > 0 {
            let is_stranded = |session| {
                matches!(self.legs[session].state, LegState::Pending { .. })
                    && self.agent.flow(session).is_some_and(|used| used.remote == flow.remote)
                    && self.media.get(session).is_some_and(|media| !media.is_live && !media.awaits_resources)
            };
            for session in self.legs.keys().filter(|&session| is_stranded(session)).collect::<Vec<_>>() {
                self.invite_again(cx, session);
            }
        }
    }
}
