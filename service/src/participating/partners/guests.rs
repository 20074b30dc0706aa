//! Radios that a partner serves, in the groups and calls that we control (§9.2.2.3, §10.1.1.4).

use std::collections::{BTreeMap, BTreeSet};

use sip::body::{Affiliations, GroupAffiliations, Info, SessionType};
use sip::mcptt::{self, FOREVER, Warning};
use sip::{Dialog, Flow, Incoming, Method, Response};

use super::super::legs::{Leg, LegState};
use super::super::publication::{Package, check_forever};
use super::super::radios::Binding;
use super::super::{Failure, Participating};
use crate::fleet::{GroupId, UserId};
use crate::messages::{Departure, RadioId};
use crate::partner::PartnerIndex;
use crate::{Event, Shared, SignOut};

/// The client ID of a radio that stands for a user whose clients are not known.
const ANY_CLIENT: &str = "urn:talkburst:any";

#[derive(Default)]
pub(super) struct Guests {
    /// Those that no REGISTER has made. They last while they are affiliated or in a call.
    implied: BTreeSet<RadioId>,
    watchers: BTreeMap<UserId, BTreeMap<GroupId, Watcher>>,
}

/// A partner's subscription to one user's affiliation to one group.
struct Watcher {
    partner: PartnerIndex,
    dialog: Dialog,
    told: Option<Vec<String>>,
}

/// The group of ours that a request is about. One that is not shared is like none.
fn shared_group(cx: &Shared, partner: PartnerIndex, info: &Info) -> Result<GroupId, Warning> {
    let is_shared = |group: &GroupId| {
        cx.foreign_id(group).is_none() && cx.settings.partners[partner].groups.has(group.as_str())
            || cx.fleet.groups.temporary.contains_key(group)
    };
    info.request_uri.as_deref().and_then(|uri| cx.group_id(uri)).filter(is_shared).ok_or(Warning::NO_SUCH_GROUP)
}

impl Participating {
    /// The user that a partner says it acts for. That is one of its own, or one of ours who has signed in through it.
    pub(super) fn guest(&self, cx: &Shared, partner: PartnerIndex, info: &Info) -> Result<UserId, Failure> {
        let is_its = |user: &UserId| match cx.home_of(user) {
            Some(home) => home.domain == cx.settings.partners[partner].domain,
            None => self.radios_behind(cx, partner, user).next().is_some(),
        };
        let user = info.calling_user.as_deref().and_then(|uri| cx.user_id(uri)).filter(is_its);
        user.filter(|user| cx.fleet.restraint(user, None).is_none()).ok_or_else(|| {
            Failure::new(403, "100 function not allowed due to the user not being listed for this partner")
        })
    }

    pub(super) fn on_guest_invite(
        &mut self,
        cx: &mut Shared,
        partner: PartnerIndex,
        request: &Incoming,
        info: &Info,
    ) -> Result<(), Failure> {
        let user = self.guest(cx, partner, info)?;
        match info.session_type {
            Some(SessionType::Private) => {}
            None | Some(SessionType::Prearranged | SessionType::Chat) => _ = shared_group(cx, partner, info)?,
            Some(_) => return Err(Warning::FORBIDDEN.into()),
        }
        let radio = self.guest_radio(cx, partner, request.flow, &user, info.client_id.as_deref())?;
        self.serve_invite(cx, radio, request, info)
    }

    pub(super) fn on_guest_alert(
        &mut self,
        cx: &mut Shared,
        partner: PartnerIndex,
        request: &Incoming,
        info: &Info,
    ) -> Result<(), Failure> {
        let user = self.guest(cx, partner, info)?;
        shared_group(cx, partner, info)?;
        let radio = self.guest_radio(cx, partner, request.flow, &user, info.client_id.as_deref())?;
        self.on_alert_or_cancel(cx, radio, request, info)
    }

    /// §9.2.2.3.3. The body lists all of the user's clients that are in the group.
    pub(super) fn on_guest_publish(
        &mut self,
        cx: &mut Shared,
        partner: PartnerIndex,
        request: &Incoming,
        info: &Info,
    ) -> Result<(), Failure> {
        let (user, group) = self.guest_membership(cx, partner, request, info)?;
        let expires = request.headers.seconds("Expires").unwrap_or(FOREVER);
        check_forever(expires)?;
        let mut clients = match request.part(Affiliations::TYPE) {
            _ if expires == 0 => Vec::new(),
            Some(body) => GroupAffiliations::parse(body)?.clients,
            None => return Err(Failure::new(400, "the state to publish is missing")),
        };
        clients.truncate(cx.fleet.users[&user].max_radios);
        let is_gone = |&radio: &RadioId| clients.iter().all(|client| **client != *self.radios[radio].client_id);
        for radio in Vec::from_iter(self.radios_behind(cx, partner, &user).filter(is_gone)) {
            let kept = self.radios[radio].chosen.iter().filter(|other| **other != group).cloned().collect();
            self.set_affiliations(cx, radio, kept);
        }
        for client in &clients {
            let radio = self.guest_radio(cx, partner, request.flow, &user, Some(client))?;
            if !self.has_room_for(cx, radio, &group) {
                return Err(Warning::TOO_MANY_AFFILIATIONS.into());
            }
            self.set_affiliations(cx, radio, self.radios[radio].chosen.iter().chain([&group]).cloned().collect());
        }
        let tag = self.agent.entropy.token();
        let accepted = Response::new(200).with("SIP-ETag", format_args!("{tag:016x}")).with("Expires", expires);
        self.agent.respond(cx.now, request, &accepted);
        Ok(())
    }

    /// §9.2.2.3.4. It replaces the one before, and ends with the affiliation.
    pub(super) fn on_guest_subscribe(
        &mut self,
        cx: &mut Shared,
        partner: PartnerIndex,
        request: &Incoming,
        info: &Info,
    ) -> Result<(), Failure> {
        let (user, group) = self.guest_membership(cx, partner, request, info)?;
        let dialog = Dialog::incoming(&mut self.agent.entropy, request);
        let contact = mcptt::contact("mcptt", request.flow, "");
        let accepted = Response::new(200).with("Expires", FOREVER).with("Contact", contact);
        self.agent.respond_in(cx.now, &dialog, request, accepted);
        self.partners.note_user(cx.now, &user);
        self.partners.guests.watchers.entry(user).or_default().insert(group, Watcher { partner, dialog, told: None });
        Ok(())
    }

    /// §9.2.2.3.5.
    pub(super) fn notify_partner(&mut self, cx: &Shared, user: &UserId) {
        let Some(mut watchers) = self.partners.guests.watchers.remove(user) else { return };
        watchers.retain(|group, watcher| {
            let radios = self.radios_behind(cx, watcher.partner, user).map(|radio| &self.radios[radio]);
            let clients =
                Vec::from_iter(radios.filter(|it| it.groups.contains(group)).map(|it| it.client_id.to_string()));
            let (goes_on, flow) = (!clients.is_empty(), watcher.dialog.flow);
            if watcher.told.replace(clients.clone()).as_ref() != Some(&clients) {
                let state = GroupAffiliations { group: cx.uri(group), user: cx.uri(user), clients };
                let status =
                    if goes_on { format!("active;expires={FOREVER}") } else { "terminated;reason=deactivated".into() };
                let notify = watcher.dialog.request(Method::Notify).with("Contact", mcptt::contact("mcptt", flow, ""));
                let notify = notify.with("Event", "presence").with("Subscription-State", status);
                self.agent.send(cx.now, flow, notify.with_parts(&[state.to_notify_part()]), None);
            }
            goes_on
        });
        self.partners.guests.watchers.extend((!watchers.is_empty()).then(|| (user.clone(), watchers)));
    }

    /// Only its own system knows whether a partner's user is there, so a private call is always tried.
    pub(in crate::participating) fn assume_presence(&mut self, cx: &mut Shared, callees: &[String]) {
        let is_absent = |user: &UserId| !self.is_signed_in(user) && cx.fleet.restraint(user, None).is_none();
        let callees = callees.iter().take(super::super::private::MAX_CALLEES);
        for user in Vec::from_iter(callees.filter_map(|uri| cx.user_id(uri)).filter(is_absent)) {
            let partner = cx.fleet.users[&user].partner_id.as_deref().and_then(|id| cx.partner_at(id));
            let link = partner.map(|partner| &self.partners.links[partner]).filter(|link| link.is_up);
            if let Some((partner, flow)) = partner.zip(link.and_then(|link| link.flow)) {
                let _ = self.guest_radio(cx, partner, flow, &user, None);
            }
        }
    }

    /// Nothing of such a radio is stored: its partner publishes it again.
    pub(in crate::participating) fn is_implied(&self, radio: RadioId) -> bool {
        self.partners.guests.implied.contains(&radio)
    }

    pub(super) fn dismiss_idle_guests(&mut self, cx: &mut Shared) {
        self.partners.guests.implied.retain(|&radio| self.radios.get_mut(radio).is_some());
        let idle = Vec::from_iter(self.partners.guests.implied.iter().copied().filter(|&radio| self.is_idle(radio)));
        idle.into_iter().for_each(|radio| self.dismiss(cx, radio));
    }

    /// What was sent while the partner was down may have gone nowhere.
    pub(super) fn invite_guests_again(&mut self, cx: &mut Shared, partner: PartnerIndex) {
        let is_unheard = |leg: &Leg| {
            matches!(leg.state, LegState::Pending { unheard_since: Some(_), .. })
                && cx.partner_on(self.radios[leg.radio].binding.flow) == Some(partner)
        };
        let unheard = Vec::from_iter(self.legs.iter().filter(|(_, leg)| is_unheard(leg)).map(|(session, _)| session));
        unheard.into_iter().for_each(|session| self.invite_again(cx, session));
    }

    /// A user of ours who roams there stays signed in.
    pub(super) fn drop_guests(&mut self, cx: &mut Shared, partner: PartnerIndex) {
        let behind = self.radios.iter().filter(|(_, radio)| cx.partner_on(radio.binding.flow) == Some(partner));
        for radio in Vec::from_iter(behind.map(|(id, _)| id)) {
            if self.is_implied(radio) {
                self.dismiss(cx, radio);
                continue;
            }
            for (_, session) in self.radios[radio].legs.clone() {
                self.depart(cx, session, Departure::Unable, None);
            }
            self.set_affiliations(cx, radio, Vec::new());
        }
    }

    fn dismiss(&mut self, cx: &mut Shared, radio: RadioId) {
        self.sign_out(cx, radio, SignOut::Lapsed);
        self.partners.guests.implied.remove(&radio);
    }

    fn is_idle(&self, radio: RadioId) -> bool {
        let radio = &self.radios[radio];
        radio.chosen.is_empty() && radio.legs.is_empty() && radio.calling.is_empty()
    }

    fn radios_behind(&self, cx: &Shared, partner: PartnerIndex, user: &UserId) -> impl Iterator<Item = RadioId> {
        let radios = self.radios.of(user.as_str());
        radios.filter(move |(_, radio)| cx.partner_on(radio.binding.flow) == Some(partner)).map(|(id, _)| id)
    }

    fn guest_membership(
        &self,
        cx: &Shared,
        partner: PartnerIndex,
        request: &Incoming,
        info: &Info,
    ) -> Result<(UserId, GroupId), Failure> {
        if Package::of(request)? != Package::Affiliation {
            return Err(Failure::Response(Response::new(489)));
        }
        let (user, group) = (self.guest(cx, partner, info)?, shared_group(cx, partner, info)?);
        crate::controlling::check_member(&cx.fleet, &group, &user)?;
        Ok((user, group))
    }

    fn guest_radio(
        &mut self,
        cx: &mut Shared,
        partner: PartnerIndex,
        flow: Flow,
        user: &UserId,
        client: Option<&str>,
    ) -> Result<RadioId, Failure> {
        let known = Vec::from_iter(self.radios_behind(cx, partner, user));
        let named = |id: &str| known.iter().copied().find(|&radio| *self.radios[radio].client_id == *id);
        let (exact, stand_in) = (client.map_or(known.first().copied(), named), named(ANY_CLIENT));
        if let Some(radio) = exact.or(stand_in) {
            self.radios[radio].adopt_client_id(client);
            return Ok(radio);
        } else if cx.home_of(user).is_none() {
            return Err(Warning::UNKNOWN_USER.into());
        } else if known.len() >= cx.fleet.users[user].max_radios {
            let idle = known.iter().find(|&&radio| self.is_idle(radio)).ok_or(Warning::TOO_MANY_RADIOS)?;
            self.dismiss(cx, *idle);
        } else if self.radios.len() >= cx.settings.max_radios {
            return Err(Failure::new(503, "the server is at sip.max_radios"));
        }
        let binding = Binding {
            contact: cx.uri(user).into(),
            instance: None,
            hardware: None,
            device: None,
            path: Box::default(),
            flow,
            source: flow.remote,
            is_direct: false,
            is_behind_nat: false,
            is_phone: false,
            served: None,
            call_id: "".into(),
            sequence: 0,
            expires: cx.now,
        };
        cx.report(Event::SignedIn { user: user.clone(), from: flow.remote });
        let radio = self.radios.insert(user.clone(), binding, cx.fleet.limits(user, None), ANY_CLIENT);
        self.radios[radio].adopt_client_id(client);
        self.partners.guests.implied.insert(radio);
        self.partners.probe_at.get_or_insert(cx.now + super::PROBE_INTERVAL);
        self.set_affiliations(cx, radio, Vec::new());
        Ok(radio)
    }
}
