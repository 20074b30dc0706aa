//! Alerts and the ends of emergencies in a partner's groups, which travel by MESSAGE (§12.1.2).

use sip::body::{AlertStyle, Info, Location, Part};
use sip::mcptt::{self, Warning};
use sip::{Headers, Incoming, Method, Response};

use super::super::{Failure, Participating};
use super::{Errand, crossing};
use crate::fleet::{GroupId, Right};
use crate::messages::{Change, RadioId, Refusal};
use crate::partner::PartnerIndex;
use crate::{Shared, SignOut};

/// A radio's MESSAGE that waits for the partner's answer.
#[derive(Debug)]
pub(super) struct Asked {
    request: Incoming,
    radio: RadioId,
    group: GroupId,
    change: Change,
}

impl Participating {
    pub(in crate::participating) fn alert_at_partner(
        &mut self,
        cx: &mut Shared,
        radio: RadioId,
        (group, change): (GroupId, Change),
        (request, info): (&Incoming, &Info),
    ) -> Result<(), Failure> {
        let (partner, id) = self.permit_at_partner(cx, radio, &group, &change)?;
        if change.alert == Some(true) && !cx.fleet.permits(&self.radios[radio].user, &group, Right::EmergencyAlert) {
            return Err(self.failure(Refusal::MayNotAlert));
        }
        let mut dialog = self.dialog_with_partner(cx, partner)?;
        let mut message = dialog.request(Method::Message);
        mcptt::add_accept_contact(&mut message.headers);
        let message = message.with_parts(&self.on_behalf_of(cx, radio, Some(&id), info.clone(), &change));
        let asked = Asked { request: request.clone(), radio, group, change };
        self.ask_partner(cx, partner, (dialog.flow, message), Errand::Alert(Box::new(asked)))
    }

    pub(super) fn on_alert_answered(&mut self, cx: &mut Shared, asked: Asked, response: &Response) {
        let Asked { request, radio, group, change } = asked;
        let passed = if response.is_success() { Response::new(200) } else { self.passed_refusal(response) };
        self.agent.respond(cx.now, &request, &passed);
        if response.is_success() && self.radios.get_mut(radio).is_some() && cx.fleet.groups.contains_key(&group) {
            self.note_accepted(cx, radio, &group, &change);
            if change.alert == Some(true) {
                self.affiliate_implicitly(cx, radio, &group);
            }
        }
    }

    /// A MESSAGE of a partner for one of the users that we serve.
    pub(super) fn on_partner_notice(
        &mut self,
        cx: &mut Shared,
        partner: PartnerIndex,
        request: &Incoming,
        info: Info,
    ) -> Result<(), Failure> {
        let user = info.request_uri.as_deref().and_then(|uri| cx.user_id(uri)).ok_or(Warning::UNKNOWN_USER)?;
        let mut radios = self.radios_of(&user);
        let is_named = |radio: RadioId| info.client_id.as_deref().is_none_or(|id| *id == *self.radios[radio].client_id);
        radios.retain(|&radio| !self.is_remote(cx, radio) && is_named(radio));
        let is_visitor = cx.home_of(&user).is_some_and(|home| home.is_on(request.flow));
        if info.signed_out.is_some() && is_visitor {
            self.agent.respond(cx.now, request, &Response::new(200));
            radios.into_iter().for_each(|radio| self.evict(cx, radio, SignOut::Revoked));
            return Ok(());
        }
        if info.alert.or(info.emergency).or(info.imminent_peril).is_none() && info.notice.is_none() {
            return Err(Warning::FORBIDDEN.into());
        }
        let (group, id) = self.partners_group(cx, partner, &user, &info)?;
        self.agent.respond(cx.now, request, &Response::new(200));
        let body = request.part(Location::TYPE);
        for group in group.iter().filter(|_| info.alert_received.is_none()) {
            self.partners.echoes.note(cx, group, &info, Location::parse(body), false);
        }
        let (profile, is_receipt) = (&cx.fleet.users[&user], info.alert_received.is_some());
        let chosen = self.personal.get(&user).and_then(|personal| personal.alert_style);
        let style =
            if is_receipt { Some(profile.own_alert_style) } else { chosen.or(profile.alert_styles.first().copied()) };
        let info = Info {
            calling_group: Some(group.map_or(id, |group| cx.group_uri_for(&user, &group))),
            client_id: info.client_id.clone().filter(|_| is_receipt),
            alert_style: style.filter(|_| info.alert.is_some()),
            ..crossing(info)
        };
        let mut headers = Headers::default();
        if info.alert_style.is_some_and(|style| style != AlertStyle::Audible) {
            headers.push("Alert-Info", mcptt::NO_TONE);
        }
        // It is written anew unless it is sealed, so that it cannot configure the radio's reports.
        let sealed = body.filter(|body| Location::is_sealed(body));
        let sealed = sealed.map(|body| Part { content_type: Location::TYPE, body: body.to_vec().into() });
        let location = sealed.or(Location::parse(body).map(Location::to_part));
        radios
            .into_iter()
            .for_each(|radio| self.send_message(cx, radio, headers.clone(), info.clone(), location.clone()));
        Ok(())
    }
}
