//! Who may be in a call that a partner controls, and what each side is told of it (§10.1.1.3, §11.1.1.3).

use floor::Urgency;
use sip::body::{AnswerMode, Info, Location, Part, SessionType};
use sip::mcptt::{self, Commencement, Warning};
use sip::syntax::{Uri, quote};
use sip::{Headers, Incoming, Request};

use super::super::{Failure, Participating};
use super::crossing;
use super::relay::{Matter, RelayId};
use crate::Shared;
use crate::fleet::{GroupId, Right, UserId};
use crate::messages::{Change, RadioId, Refusal};
use crate::partner::PartnerIndex;

/// Of an ID that a partner makes up, which goes into a header.
const MAX_ID: usize = 255;

impl Participating {
    /// The home system authorizes first, and then the partner does.
    pub(in crate::participating) fn call_at_partner(
        &mut self,
        cx: &mut Shared,
        radio: RadioId,
        (group, change): (GroupId, Change),
        (request, info): (&Incoming, &Info),
    ) -> Result<(), Failure> {
        let user = self.radios[radio].user.clone();
        let (partner, subject) = self.permit_at_partner(cx, radio, &group, &change)?;
        if info.broadcast == Some(true) && !cx.fleet.permits(&user, &group, Right::Broadcast) {
            return Err(self.failure(Refusal::MayNotBroadcast));
        }
        let dialog = self.dialog_with_partner(cx, partner)?;
        // The call must not overtake the affiliation.
        self.publish_memberships(cx, &user);
        let info = Info {
            emergency: change.raise.flag(Urgency::Emergency),
            imminent_peril: change.raise.flag(Urgency::ImminentPeril),
            alert: change.alert.filter(|_| cx.fleet.permits(&user, &group, Right::EmergencyAlert)),
            ..info.clone()
        };
        let parts = self.on_behalf_of(cx, radio, Some(&subject), info, &change);
        let matter =
            Matter { radio, partner, group: Some(group), subject, is_private: false, urgency: change.raise, change };
        self.open_relay(cx, matter, request, (dialog, Headers::default(), parts))
    }

    /// The partner of one of its groups, and the group's ID there.
    pub(super) fn permit_at_partner(
        &self,
        cx: &Shared,
        radio: RadioId,
        group: &GroupId,
        change: &Change,
    ) -> Result<(PartnerIndex, String), Failure> {
        let user = &self.radios[radio].user;
        if self.is_remote(cx, radio) || cx.is_withheld(user, group) {
            return Err(Warning::NO_SUCH_GROUP.into());
        }
        crate::controlling::check_member(&cx.fleet, group, user)?;
        self.permit_urgency(cx, user, Some(group), change)?;
        let id = cx.foreign_id(group).ok_or(Warning::NO_CONTROLLER)?;
        Ok((cx.partner_at(id).ok_or(Warning::NO_CONTROLLER)?, id.into()))
    }

    fn permit_urgency(
        &self,
        cx: &Shared,
        user: &UserId,
        group: Option<&GroupId>,
        change: &Change,
    ) -> Result<(), Failure> {
        let right = match change.raise {
            Urgency::Emergency if !change.is_in_emergency => Right::EmergencyCall,
            Urgency::ImminentPeril => Right::ImminentPerilCall,
            Urgency::Emergency | Urgency::Normal => return Ok(()),
        };
        if cx.fleet.permits(user, group, right) {
            Ok(())
        } else {
            Err(self.failure(Refusal::NotEntitled(change.raise)))
        }
    }

    /// The bodies of a radio's request, as its participating function sends them on.
    pub(super) fn on_behalf_of(
        &self,
        cx: &Shared,
        radio: RadioId,
        group: Option<&str>,
        info: Info,
        change: &Change,
    ) -> Vec<Part> {
        let radio = &self.radios[radio];
        let info = Info {
            request_uri: group.map(Into::into),
            client_id: Some(radio.client_id.to_string()),
            originated_by: change.alerter.as_ref().map(|alerter| cx.user_uri(alerter)).or(info.originated_by.clone()),
            notice: None,
            ..cx.describe_user(crossing(info), &radio.user, true)
        };
        let is_urgent = change.raise > Urgency::Normal || change.alert == Some(true);
        let location = change.location.map(Location::to_part).or(change.sealed_location.as_deref().cloned());
        [info.to_part()].into_iter().chain(location.filter(|_| is_urgent && !cx.hides_location(&radio.user))).collect()
    }

    /// An INVITE of a partner's controlling function, for one of our users.
    pub(super) fn on_partner_invitation(
        &mut self,
        cx: &mut Shared,
        partner: PartnerIndex,
        request: &Incoming,
        info: Info,
    ) -> Result<(), Failure> {
        let user = info.request_uri.as_deref().and_then(|uri| cx.user_id(uri)).ok_or(Warning::UNKNOWN_USER)?;
        let mut urgency = Urgency::from_flags(info.emergency, info.imminent_peril);
        let mut commencement = Commencement::of(&request.headers).unwrap_or_default();
        let is_private = matches!(info.session_type, Some(SessionType::Private | SessionType::FirstToAnswer));
        let (group, subject) = match info.session_type {
            _ if is_private => (None, info.calling_user.clone().unwrap_or_default()),
            Some(SessionType::Prearranged | SessionType::Chat) => self.partners_group(cx, partner, &user, &info)?,
            _ => return Err(Warning::FORBIDDEN.into()),
        };
        let is_at_home = cx.fleet.users[&user].partner_id.as_deref().and_then(|id| cx.partner_at(id)) == Some(partner);
        let permits = match is_private {
            // A visitor's home system decides who calls them.
            true if is_at_home && cx.partner_at(&subject) == Some(partner) => [true; 2],
            true => self.permit_partners_caller(cx, partner, &user, &info)?,
            false => [true, false],
        };
        if !permits[0] {
            urgency = Urgency::Normal;
        }
        if subject.len() > MAX_ID || !subject.bytes().all(|byte| byte.is_ascii_graphic() && !b"<>\"".contains(&byte)) {
            return Err(Failure::new(400, "the caller's or the group's ID is malformed"));
        }
        let radio = self.invited_radio(cx, &user, group.as_ref(), &subject, is_private, &info)?;
        let answers_manually = self.radios[radio].answer_mode == AnswerMode::Manual;
        if commencement == Commencement::Automatic || commencement == Commencement::Forced && !permits[1] {
            commencement = if answers_manually { Commencement::Manual } else { Commencement::Automatic };
        }
        group.iter().for_each(|group| self.partners.echoes.note(cx, group, &info, None, true));
        let matter = Matter { radio, partner, group, subject, is_private, urgency, change: Change::default() };
        let info = Info {
            emergency: urgency.flag(Urgency::Emergency),
            imminent_peril: urgency.flag(Urgency::ImminentPeril),
            ..self.describe_relayed(cx, &matter, info)
        };
        let name = if is_private { &info.user_alias } else { &info.group_alias };
        let name = name.as_deref().filter(|name| name.len() <= MAX_ID && !name.contains(char::is_control));
        let from = format!("{}<{}>", name.map(|name| quote(name) + " ").unwrap_or_default(), matter.subject);
        let (dialog, mut headers) = (self.dialog_to(cx, radio, from), Headers::default());
        headers.push("P-Asserted-Service", mcptt::SERVICE);
        commencement.write(&mut headers);
        self.open_relay(cx, matter, request, (dialog, headers, vec![info.to_part()]))
    }

    /// The group in our fleet, and its ID at the partner. One that we do not list is taken for a temporary one, and
    /// reaches only a user who is affiliated to some group of that partner.
    pub(super) fn partners_group(
        &self,
        cx: &Shared,
        partner: PartnerIndex,
        user: &UserId,
        info: &Info,
    ) -> Result<(Option<GroupId>, String), Failure> {
        let id =
            info.calling_group.clone().filter(|id| cx.partner_at(id) == Some(partner)).ok_or(Warning::NO_SUCH_GROUP)?;
        let Some(group) = cx.group_id(&id) else {
            let is_its = |group| cx.foreign_id(group).is_some_and(|id| cx.partner_at(id) == Some(partner));
            let is_affiliated = self.radios.of(user.as_str()).flat_map(|(_, radio)| &radio.groups).any(is_its);
            return if is_affiliated { Ok((None, id)) } else { Err(Warning::NOT_AFFILIATED.into()) };
        };
        crate::controlling::check_member(&cx.fleet, &group, user)?;
        if cx.is_withheld(user, &group) { Err(Warning::NO_SUCH_GROUP.into()) } else { Ok((Some(group), id)) }
    }

    /// Whether the caller may make it an emergency, and may force an answer.
    fn permit_partners_caller(
        &self,
        cx: &Shared,
        partner: PartnerIndex,
        callee: &UserId,
        info: &Info,
    ) -> Result<[bool; 2], Failure> {
        let caller = self.guest(cx, partner, info)?;
        self.callee(cx, &caller, callee.as_str())?;
        if !cx.fleet.permits(&caller, None, Right::PrivateCall) {
            return Err(Warning::MAY_NOT_CALL_PRIVATELY.into());
        } else if !cx.fleet.users[callee].takes_private_calls {
            return Err(self.unless_hidden(cx, callee, Warning::MAY_NOT_BE_CALLED.into()));
        }
        Ok([Right::EmergencyCall, Right::ForceAutoAnswer].map(|right| cx.fleet.permits(&caller, None, right)))
    }

    /// The client that the partner names, or else the latest that is affiliated and not in this call.
    fn invited_radio(
        &self,
        cx: &Shared,
        user: &UserId,
        group: Option<&GroupId>,
        subject: &str,
        is_private: bool,
        info: &Info,
    ) -> Result<RadioId, Failure> {
        let mut radios = self.radios_of(user);
        radios.retain(|&radio| !self.is_remote(cx, radio) && (!is_private || self.takes_private_calls(cx, radio)));
        let named = radios.iter().find(|&&radio| info.client_id.as_deref() == Some(&self.radios[radio].client_id));
        let fitness = |&&radio: &&RadioId| {
            let is_in_it = self.partners.relays.of(radio).any(|(_, relay)| relay.subject == subject);
            (group.is_some_and(|group| self.radios[radio].groups.contains(group)), !is_in_it)
        };
        let other = radios.iter().filter(|_| is_private || info.client_id.is_none()).max_by_key(fitness);
        let absent = || self.unless_hidden(cx, user, Failure::new(480, "the user is not signed in"));
        named.or(other).copied().ok_or_else(absent)
    }

    /// What the partner says, as our radio is to read it.
    fn describe_relayed(&self, cx: &Shared, matter: &Matter, info: Info) -> Info {
        let user = &self.radios[matter.radio].user;
        let named = info
            .calling_group
            .as_deref()
            .filter(|id| Uri::parse(id).is_some() && cx.partner_at(id) == Some(matter.partner));
        let named = named.map(|id| cx.group_id(id).map_or(id.into(), |group| cx.group_uri_for(user, &group)));
        let own = || matter.group.as_ref().map_or(matter.subject.clone(), |group| cx.group_uri_for(user, group));
        Info {
            request_uri: Some(cx.uri(user)),
            calling_group: (!matter.is_private).then(|| named.unwrap_or_else(own)),
            call_priority: Some(cx.judge(matter.case(user)).priority.number()),
            ..crossing(info)
        }
    }

    /// An mcptt-info within the call, for the radio or else for the partner.
    pub(super) fn pass_info(&self, cx: &Shared, id: RelayId, is_for_radio: bool, body: Option<&[u8]>) -> Option<Part> {
        let (matter, info) = (&self.partners.relays.all[id].matter, Info::parse(Some(body?)).ok()?);
        let info = if is_for_radio { self.describe_relayed(cx, matter, info) } else { crossing(info) };
        Some(info.to_part())
    }

    /// A radio's re-INVITE that upgrades the call, or cancels its emergency.
    pub(super) fn read_relayed_change(
        &mut self,
        cx: &mut Shared,
        id: RelayId,
        request: &Request,
    ) -> Result<(Headers, Vec<Part>), Failure> {
        let (info, matter) = (Info::parse(request.part(Info::TYPE))?, &self.partners.relays.all[id].matter);
        let user = &self.radios[matter.radio].user;
        let change = self.read_change(cx, user, request, &info, true)?;
        self.permit_urgency(cx, user, matter.group.as_ref(), &change)?;
        let mut headers = Headers::default();
        headers.push("Resource-Priority", change.raise.resource_priority());
        let parts = self.on_behalf_of(cx, matter.radio, (!matter.is_private).then_some(&matter.subject), info, &change);
        self.partners.relays.all[id].matter.change = change;
        Ok((headers, parts))
    }

    /// A partner's re-INVITE, which says that the call's type has changed.
    pub(super) fn read_relayed_news(&mut self, cx: &Shared, id: RelayId, request: &Request) -> Option<(Headers, Part)> {
        let info = Info::parse(request.part(Info::TYPE)).ok()?;
        let matter = &mut self.partners.relays.all[id].matter;
        matter.group.iter().for_each(|group| self.partners.echoes.note(cx, group, &info, None, false));
        if info.emergency.or(info.imminent_peril).is_some() {
            matter.urgency = Urgency::from_flags(info.emergency, info.imminent_peril);
        }
        let mut headers = Headers::default();
        headers.push("Resource-Priority", matter.urgency.resource_priority());
        Some((headers, self.describe_relayed(cx, &self.partners.relays.all[id].matter, info).to_part()))
    }

    /// The partner has accepted what the radio has asked for.
    pub(super) fn note_accepted(&mut self, cx: &mut Shared, radio: RadioId, group: &GroupId, change: &Change) {
        self.note_change(cx, radio, group, change);
        let flag = |urgency| change.raise.flag(urgency).or(change.cancels(urgency).then_some(false));
        let user = change.alerter.as_ref().unwrap_or(&self.radios[radio].user);
        let info = Info {
            calling_user: Some(cx.uri(user)),
            emergency: flag(Urgency::Emergency),
            imminent_peril: flag(Urgency::ImminentPeril),
            alert: change.alert,
            ..Info::default()
        };
        self.partners.echoes.note(cx, group, &info, change.location, false);
    }

    pub(super) fn note_relayed_answer(&mut self, cx: &mut Shared, id: RelayId) {
        let relay = &mut self.partners.relays.all[id];
        let (change, radio) = (std::mem::take(&mut relay.matter.change), relay.radio);
        relay.matter.urgency =
            if change.cancels(relay.urgency) { Urgency::Normal } else { relay.urgency.max(change.raise) };
        let (Some(group), is_radios_call) = (relay.group.clone(), relay.is_radios_call) else { return };
        self.note_accepted(cx, radio, &group, &change);
        if is_radios_call {
            let key = (self.radios[radio].user.clone(), self.partners.relays.all[id].subject.clone());
            self.partners.memberships.refused.remove(&key);
            self.affiliate_implicitly(cx, radio, &group);
        }
    }
}
