//! Sign-in and sign-out (RFC 3261 §10.3). With digest or a token, a registration is the service authorization of §7.

use std::time::Duration;

use sip::Headers;
use sip::body::Info;
use sip::mcptt::{self, Warning};
use sip::syntax::{Address, seconds};
use sip::{Incoming, Response};

use super::media::allows_keys;
use super::publication::Package;
use super::radios::Binding;
use super::{Expiry, Failure, Participating};
use crate::fleet::{GroupId, UserId};
use crate::messages::{Departure, RadioId, Up};
use crate::{Event, Shared, SignOut};

/// The most text that one REGISTER can leave behind: its Contacts, Path and Call-ID.
const MAX_KEPT_BYTES: usize = 4096;
/// The seconds after which a radio looks whether it has been enabled again.
const RESTRAINED_RETRY: u32 = 10;

impl Participating {
    pub(super) fn on_register(&mut self, cx: &mut Shared, user: &UserId, request: &Incoming) -> Result<(), Failure> {
        let headers = &request.headers;
        if headers
            .address("To")
            .is_none_or(|to| to.uri.user() != user.as_str() && cx.user_id(to.uri.text).as_ref() != Some(user))
        {
            return Err(Failure::new(403, "To names another user than the credentials"));
        }
        check_size(headers)?;
        let info = Info::parse(request.part(Info::TYPE))?;
        let (kept, leaving) = self.read_contacts(cx, user, request, info.client_id.as_deref())?;
        let response = self.describe_bindings(cx, user, request, &kept, &leaving);
        self.agent.respond(cx.now, request, &response);
        self.commit(cx, user, kept, leaving, info.client_id.as_deref());
        Ok(())
    }

    pub(super) fn commit(
        &mut self,
        cx: &mut Shared,
        user: &UserId,
        kept: Vec<Change>,
        leaving: Vec<RadioId>,
        client_id: Option<&str>,
    ) {
        for radio in leaving {
            self.sign_out(cx, radio, SignOut::Asked);
        }
        for (known, binding) in kept {
            match known {
                // An earlier Contact of this request has taken its radio.
                Some(radio) if self.radios.get_mut(radio).is_none() => {}
                Some(radio) => self.refresh(cx, radio, binding),
                None => self.sign_in(cx, user, binding, client_id),
            }
        }
    }

    fn read_contacts(
        &self,
        cx: &Shared,
        user: &UserId,
        request: &Incoming,
        client_id: Option<&str>,
    ) -> Result<(Vec<Change>, Vec<RadioId>), Failure> {
        let headers = &request.headers;
        let radios = || self.radios.of(user.as_str());
        if headers.lists("Contact", "*") {
            if headers.list("Contact").count() > 1 || headers.seconds("Expires") != Some(0) {
                return Err(Failure::new(400, "Contact: * must stand alone, with Expires: 0"));
            }
            return Ok((Vec::new(), radios().map(|(id, _)| id).collect()));
        }
        let bind = |contact: Address| contact.uri.is_sip().then(|| Binding::new(cx, request, &contact, client_id));
        let bindings: Option<_> = headers.list("Contact").filter_map(Address::parse).map(bind).collect();
        self.plan(cx, user, bindings.ok_or_else(|| Failure::new(400, "Contact must be a SIP URI"))?)
    }

    /// The bindings to add or refresh, and those to remove. Nothing changes unless all can be done.
    pub(super) fn plan(
        &self,
        cx: &Shared,
        user: &UserId,
        bindings: Vec<Binding>,
    ) -> Result<(Vec<Change>, Vec<RadioId>), Failure> {
        let radios = || self.radios.of(user.as_str());
        let (mut kept, mut leaving) = (Vec::<Change>::new(), Vec::new());
        for mut binding in bindings {
            binding.device = self.index.device(binding.hardware.as_deref());
            let known = radios().find(|(_, radio)| radio.binding.is_same_radio(&binding));
            if known.is_some_and(|(_, radio)| {
                // A core may pass one request on several times, for each identity and at its own sign-out.
                binding.served.is_none()
                    && radio.binding.call_id == binding.call_id
                    && radio.binding.sequence >= binding.sequence
            }) {
                return Err(Failure::new(500, "a later REGISTER has been served"));
            }
            let known = known.map(|(id, _)| id);
            kept.retain(|(id, earlier)| !earlier.is_same_radio(&binding) && (id.is_none() || *id != known));
            leaving.retain(|&id| Some(id) != known);
            if binding.expires > cx.now {
                self.check_radio(cx, user, &binding, known.is_none())?;
                kept.push((known, binding));
            } else {
                leaving.extend(known);
            }
        }
        let added = kept.iter().filter(|(known, _)| known.is_none()).count();
        if added > 0 && radios().count() + added > cx.fleet.users[user].max_radios + leaving.len() {
            return Err(Warning::TOO_MANY_RADIOS.into());
        }
        if added > 0 && cx.overload.refuses_sign_ins() {
            return Err(self.overloaded());
        }
        if added > 0 && self.radios.len() + added > cx.settings.max_radios + leaving.len() {
            return Err(Failure::Response(
                self.agent.explain(503, "the server is at sip.max_radios").with("Retry-After", 60),
            ));
        }
        Ok((kept, leaving))
    }

    fn check_radio(&self, cx: &Shared, user: &UserId, binding: &Binding, is_new: bool) -> Result<(), Failure> {
        if let Some(restraint) = cx.fleet.restraint(user, binding.device.as_ref()) {
            let cause = format!("{}: {}", Warning::NOT_AUTHORISED, restraint.name());
            Err(Failure::Response(self.agent.explain(403, &cause).with("Retry-After", RESTRAINED_RETRY)))
        } else if !cx.fleet.users[user].may_use(binding.device.as_ref()) {
            Err(Failure::new(403, "101 service authorisation failed: the user may not sign in on this radio"))
        } else if is_new && self.radios.was_evicted(user, binding) {
            Err(Failure::new(403, "101 service authorisation failed: this sign-in has been ended"))
        } else {
            Ok(())
        }
    }

    /// The 200, with this radio's Contact first: simple clients read only that one.
    fn describe_bindings(
        &self,
        cx: &Shared,
        user: &UserId,
        request: &Incoming,
        kept: &[Change],
        leaving: &[RadioId],
    ) -> Response {
        let mut response = match allows_keys(cx, request.flow, None) {
            Ok(()) => Response::new(200),
            Err(_) => self.agent.explain(200, "this radio can take no call: keys in SDP need TLS"),
        };
        let is_touched = |id| leaving.contains(&id) || kept.iter().any(|(known, _)| *known == Some(id));
        let others = self.radios.of(user.as_str()).filter(|&(id, _)| !is_touched(id)).map(|(_, radio)| &radio.binding);
        let left = |binding: &Binding| binding.expires.saturating_duration_since(cx.now).as_secs().max(1);
        for binding in kept.iter().map(|(_, binding)| binding).chain(others) {
            let instance =
                binding.instance.as_ref().map(|instance| format!(";+sip.instance=\"{instance}\"")).unwrap_or_default();
            response.headers.push("Contact", format_args!("<{}>;expires={}{instance}", binding.contact, left(binding)));
        }
        if let Some((_, binding)) = kept.first() {
            response.headers.push("Expires", left(binding));
        }
        response.headers.copy_from(&request.headers, "Path");
        let is_new_radio = kept.iter().any(|(known, binding)| known.is_none() && binding.hardware.is_some());
        if is_new_radio && self.radios.of(user.as_str()).any(|(id, _)| !is_touched(id)) {
            response = response.with_parts(&[Info { multiple_devices: Some(true), ..Info::default() }.to_part()]);
        }
        response.with("P-Associated-URI", format_args!("<{}>", cx.uri(user)))
    }

    fn sign_in(&mut self, cx: &mut Shared, user: &UserId, binding: Binding, client_id: Option<&str>) {
        cx.report(Event::SignedIn { user: user.clone(), from: binding.source });
        let (expires, instance) = (binding.expires, binding.instance.clone());
        let limits = cx.fleet.limits(user, binding.device.as_ref());
        let made_up = sip::client_id_from(&[&*binding.call_id, " ", &binding.contact].concat());
        let radio = self.radios.insert(user.clone(), binding, limits, &made_up);
        self.take_radio(cx, radio);
        self.bind_identity(cx, radio);
        self.remember_radio(cx, radio);
        self.file_key(radio, false);
        self.radios[radio]
            .adopt_client_id(client_id.or(instance.as_deref().map(|instance| instance.trim_matches(['<', '>']))));
        self.expiries.set(Expiry::Registration(radio), expires);
        // The system that a user visits keeps the affiliations.
        let implicit = if self.is_remote(cx, radio) { Vec::new() } else { cx.fleet.users[user].auto_affiliate.clone() };
        self.set_affiliations(cx, radio, implicit);
        self.configure(cx, radio);
        self.notify_watchers(cx, user, Package::Affiliation, None);
    }

    /// A radio that is heard from again may have moved, restarted, or been out of coverage.
    pub(super) fn refresh(&mut self, cx: &mut Shared, id: RadioId, binding: Binding) {
        self.expiries.set(Expiry::Registration(id), binding.expires);
        let limits = cx.fleet.limits(&self.radios[id].user, binding.device.as_ref());
        let (flow, old) = (binding.flow, self.radios.rebind(id, binding, limits));
        self.file_key(id, old.call_id != self.radios[id].binding.call_id);
        self.remember_radio(cx, id);
        if old.hardware != self.radios[id].binding.hardware {
            self.take_radio(cx, id);
        }
        if old.call_id != self.radios[id].binding.call_id {
            self.radios[id].reporting = Default::default();
            self.configure(cx, id);
        } else if old.flow != flow {
            self.ask_if_unlocated(cx, id);
        }
        let radio = &self.radios[id];
        let changed = old.flow != flow || old.call_id != radio.binding.call_id;
        for key in &radio.subscriptions {
            if let Some(subscription) =
                self.subscriptions.get_mut(key).filter(|subscription| subscription.dialog.flow == old.flow)
            {
                subscription.dialog.flow = flow;
            }
        }
        let standbys =
            radio.standbys.iter().chain(&radio.lines).copied().filter(|&session| !self.legs.contains_key(session));
        for session in radio.legs.iter().map(|&(_, session)| session).chain(standbys).collect::<Vec<_>>() {
            self.check_leg(cx, session, changed.then_some((old.flow, flow)));
        }
        self.check_relays(cx, id, changed.then_some(flow));
        self.announce_available(cx, id, None);
    }

    pub(super) fn announce_available(&self, cx: &mut Shared, radio: RadioId, except: Option<&GroupId>) {
        let groups = self.radios[radio].groups.iter().filter(|&group| Some(group) != except);
        cx.up.extend(groups.map(|group| Up::Available { group: group.clone(), radio }));
    }

    /// TS 22.179 §4.3: a sign-out ends every affiliation, and with them the radio's part in calls.
    pub(super) fn sign_out(&mut self, cx: &mut Shared, id: RadioId, reason: SignOut) {
        let user = self.radios[id].user.clone();
        for session in self.radios[id].calling.clone() {
            self.abandon(cx, session);
        }
        for session in self.radios[id].lines.clone() {
            self.close_line(cx, session);
        }
        for (_, session) in self.radios[id].legs.clone() {
            self.depart(cx, session, Departure::Unable, None);
        }
        for session in self.radios[id].standbys.clone() {
            self.close_standby(cx, session);
        }
        self.end_relayed_calls(cx, Some(id));
        self.store_affiliations(cx, id, Vec::new());
        for key in self.radios[id].subscriptions.clone() {
            self.terminate(cx, key, "noresource");
        }
        self.expiries.clear(Expiry::Registration(id));
        self.close_taps_of(cx, id);
        self.take_key(id);
        self.radios.remove(id);
        if self.radios.of(user.as_str()).next().is_none() {
            self.set_aliases(cx, &user, Vec::new(), false);
            self.move_user(cx, &user, None);
            self.review_watches(cx);
            cx.review_gathered(|_, regroup| regroup.users.contains_key(&user));
        }
        self.notify_watchers(cx, &user, Package::Affiliation, None);
        cx.report(Event::SignedOut { user, reason });
    }
}

pub(super) fn check_size(headers: &Headers) -> Result<(), Failure> {
    let kept =
        ["Contact", "Path", "Call-ID", "To", sip::charging::FUNCTIONS].into_iter().flat_map(|name| headers.all(name));
    if kept.map(str::len).sum::<usize>() > MAX_KEPT_BYTES {
        return Err(Failure::new(400, "Contact, Path, To and Call-ID are longer than 4096 bytes together"));
    }
    Ok(())
}

/// A new binding, and the radio that it belongs to if that is already signed in.
type Change = (Option<RadioId>, Binding);

impl Binding {
    pub(super) fn new(cx: &Shared, request: &Incoming, contact: &Address, client_id: Option<&str>) -> Self {
        let (instance, is_phone) =
            (contact.params.get("+sip.instance"), contact.params.get(mcptt::MEDIA_TAG).is_none());
        let hardware = instance.map(|instance| instance.trim_matches(['<', '>'])).or(client_id);
        let headers = &request.headers;
        let asked = contact.params.get("expires").and_then(seconds).or(headers.seconds("Expires")).unwrap_or(u32::MAX);
        Self {
            contact: contact.uri.text.into(),
            instance: instance.map(Into::into),
            hardware: hardware
                .filter(|hardware| hardware.len() <= MAX_KEPT_BYTES && !is_phone)
                .map(|hardware| hardware.to_lowercase().into()),
            device: None,
            path: headers.list("Path").map(str::to_owned).collect(),
            flow: request.flow_towards(&headers.address("Path").unwrap_or(*contact).uri),
            source: request.flow.remote,
            is_direct: request.is_direct(),
            is_phone,
            served: None,
            is_behind_nat: contact.uri.ip() != Some(request.flow.remote.ip()),
            call_id: headers.call_id().into(),
            sequence: headers.sequence(),
            expires: cx.now + Duration::from_secs(asked.into()).min(cx.settings.max_registration),
        }
    }

    /// Two radios behind different NATs can have the same Contact, so a Contact alone does not decide.
    fn is_same_radio(&self, other: &Self) -> bool {
        match (&self.instance, &other.instance) {
            (Some(ours), Some(theirs)) => {
                ours == theirs || self.contact == other.contact && self.source == other.source
            }
            _ => {
                let is_elsewhere =
                    self.is_behind_nat && self.source.ip() != other.source.ip() && self.call_id != other.call_id;
                self.contact == other.contact && !is_elsewhere
            }
        }
    }
}
