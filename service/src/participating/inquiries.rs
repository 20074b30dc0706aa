//! What a user asks about, and sets, by the extension's inquiries. See `docs/protocol.md`.

use floor::Urgency;
use sip::body::{AlertStyle, Inquiry, Report, Row, Verb};
use sip::mcptt::Warning;
use sip::{Incoming, Response};

use super::urgency::{Carrier, Petition};
use super::{Failure, Participating};
use crate::fleet::{Area, GroupId, Right, UserId};
use crate::messages::{Change, Notice, RadioId, Subject, Up};
use crate::priority::Case;
use crate::{Event, MAX_LISTEN_ORDER, Shared};

/// A report repeats its inquiry, so that must be small too.
const MAX_TEXT: usize = 4096;
const MAX_AREA: usize = 64;

impl Participating {
    pub(super) fn on_inquiry(
        &mut self,
        cx: &mut Shared,
        radio: RadioId,
        request: &Incoming,
        inquiry: Inquiry,
    ) -> Result<(), Failure> {
        let (user, subject, value) =
            (&self.radios[radio].user.clone(), inquiry.subject.as_deref(), inquiry.value.as_deref());
        if [subject, value].into_iter().flatten().any(|text| text.len() > MAX_TEXT) {
            return Err(Failure::new(400, "the inquiry's subject or value is longer than 4096 bytes"));
        }
        let mut rows = Vec::new();
        match inquiry.verb {
            Verb::Groups | Verb::Members | Verb::Proceed => {
                Failure::unless_here(subject.and_then(|uri| cx.node_for_group(&cx.group_id(uri)?)))?;
                let carrier = Carrier::Message(Box::new(request.clone()));
                let ticket = self.petitions.insert(Petition { radio, group: None, change: Change::default(), carrier });
                let selected = self.radios[radio].selected.clone();
                cx.up.push_back(Up::Inquiry { ticket, radio, user: user.clone(), selected, inquiry });
                return Ok(());
            }
            Verb::Locate
            | Verb::Track
            | Verb::Hazard
            | Verb::ClearHazard
            | Verb::Affiliate
            | Verb::Deaffiliate
            | Verb::Listen => {
                return self.on_ordering_inquiry(cx, radio, request, inquiry);
            }
            Verb::LocationPrivacy => {
                let privacy = serde_json::from_value(value.into()).map_err(|_| expected("share, hide or off"))?;
                self.set_privacy(cx, user, privacy)?;
            }
            Verb::Presence => rows.push(self.presence(cx, radio, subject)?),
            Verb::Priority => rows = self.explain_priority(cx, user, subject, value)?,
            Verb::Duty | Verb::Incident | Verb::Area => self.set_attribute(cx, user, &inquiry)?,
            Verb::ListenOrder => self.set_listen_order(cx, user, value)?,
            Verb::Select => self.radios[radio].selected = subject.map(|uri| own_group(cx, user, uri)).transpose()?,
            Verb::AlertStyle => {
                let style =
                    value.and_then(AlertStyle::from_name).ok_or_else(|| expected("audible, visual or silent"))?;
                forbid_unless(cx.fleet.users[user].alert_styles.contains(&style))?;
                self.personal(user).alert_style = Some(style);
            }
            Verb::HideRefusals => {
                forbid_unless(cx.fleet.permits(user, None, Right::HideRefusals))?;
                self.personal(user).hide_refusals = Some(switch(value)?);
            }
            Verb::SignOutOthers => rows.push(Row::default().with("radios", self.sign_out_others(cx, radio))),
        }
        self.agent.respond(cx.now, request, &Response::new(200));
        self.notify_radio(cx, radio, &Notice::Report(Report { inquiry, rows, more: false }));
        Ok(())
    }

    /// TS 22.179 §6.9. A hidden user and one who does not exist get the same refusal.
    fn presence(&self, cx: &Shared, radio: RadioId, subject: Option<&str>) -> Result<Row, Failure> {
        let is_visible = |target: &UserId| {
            let target = &cx.fleet.users[target];
            !target.hide_presence
                && cx.fleet.permits_over(&self.radios[radio].user, Right::SeePresence, &target.organization)
        };
        let target = subject.and_then(|uri| cx.user_id(uri)).filter(is_visible).ok_or(Warning::FORBIDDEN)?;
        Ok(Row::default()
            .with("id", cx.uri(&target))
            .with("present", self.radios.of(target.as_str()).next().is_some())
            .with("callable", self.radios_to_call(cx, radio, target.as_str(), Urgency::Normal).is_ok()))
    }

    /// Of a call that the subject would make now to the group in `value`, or else of a private one.
    fn explain_priority(
        &self,
        cx: &Shared,
        asker: &UserId,
        subject: Option<&str>,
        value: Option<&str>,
    ) -> Result<Vec<Row>, Failure> {
        let user = &match subject {
            Some(uri) if cx.user_id(uri).as_ref() != Some(asker) => managed_user(cx, asker, uri)?,
            _ => asker.clone(),
        };
        // The penalty outside a jurisdiction would give a restricted location away.
        if user != asker && cx.hides_location(user) && !cx.fleet.areas.is_empty() {
            return Err(Warning::FORBIDDEN.into());
        }
        let known = |uri| cx.group_id(uri).filter(|group| cx.fleet.knows(asker, group)).ok_or(Warning::NO_SUCH_GROUP);
        let group = value.map(known).transpose()?;
        let urgency =
            if self.in_emergency.contains(user) && group.is_some() { Urgency::Emergency } else { Urgency::Normal };
        Ok(cx.judge(Case { user, group: group.as_ref(), urgency, listener: None }).explain())
    }

    fn set_attribute(&mut self, cx: &mut Shared, by: &UserId, inquiry: &Inquiry) -> Result<(), Failure> {
        let (uri, value) = (inquiry.subject.as_deref().unwrap_or_default(), inquiry.value.as_deref());
        let points = || value.and_then(|text| text.parse::<u8>().ok()).ok_or_else(|| expected("points from 0 to 255"));
        let subject = if let Some(group) = cx.group_id(uri).filter(|_| inquiry.verb == Verb::Incident) {
            forbid_unless(cx.fleet.permits_over_group(by, Right::SetPriority, &group))?;
            cx.live.incidents.insert(group.clone(), points()?);
            cx.up.push_back(Up::Reconsider(Subject::Group(group.clone())));
            group.to_string()
        } else {
            let user = managed_user(cx, by, uri)?;
            let state = cx.live.users.entry(user.clone()).or_default();
            match inquiry.verb {
                Verb::Duty => state.off_duty = !switch(value)?,
                Verb::Incident => state.incident = points()?,
                _ if value.is_some_and(|area| area.len() > MAX_AREA) => {
                    return Err(expected("a name of up to 64 bytes"));
                }
                _ => state.area = value.map(Area::from),
            }
            self.reseat_user(cx, &user);
            self.reaffiliate(cx, &user);
            cx.up.push_back(Up::Reconsider(Subject::User(user.clone())));
            user.to_string()
        };
        let value = value.unwrap_or_default().to_owned();
        cx.report(Event::Attribute { subject, name: inquiry.verb.name(), value, by: by.clone() });
        Ok(())
    }

    /// Groups, and `@` for private calls, with commas between them. With none, the fleet's order holds again.
    fn set_listen_order(&mut self, cx: &mut Shared, user: &UserId, value: Option<&str>) -> Result<(), Failure> {
        let entry = |uri| (uri != "@").then(|| own_group(cx, user, uri)).transpose();
        let order = value.map(|list| list.split(',').map(entry).collect::<Result<Vec<_>, _>>()).transpose()?;
        if order.as_ref().is_some_and(|order| order.len() > MAX_LISTEN_ORDER) {
            return Err(expected("at most 250 groups"));
        }
        cx.live.users.entry(user.clone()).or_default().listen_order = order;
        self.reseat_user(cx, user);
        self.radios.of(user.as_str()).for_each(|(radio, _)| self.announce_available(cx, radio, None));
        Ok(())
    }
}

fn own_group(cx: &Shared, user: &UserId, uri: &str) -> Result<GroupId, Warning> {
    let group = cx.group_id(uri).filter(|group| cx.fleet.knows(user, group)).ok_or(Warning::NO_SUCH_GROUP)?;
    cx.fleet.membership(user, &group).ok_or(Warning::NOT_A_MEMBER)?;
    Ok(group)
}

fn managed_user(cx: &Shared, by: &UserId, uri: &str) -> Result<UserId, Warning> {
    let is_managed = |user: &UserId| cx.fleet.permits_over(by, Right::SetPriority, &cx.fleet.users[user].organization);
    cx.user_id(uri).filter(is_managed).ok_or(Warning::FORBIDDEN)
}

fn forbid_unless(is_permitted: bool) -> Result<(), Warning> {
    if is_permitted { Ok(()) } else { Err(Warning::FORBIDDEN) }
}

fn switch(value: Option<&str>) -> Result<bool, Failure> {
    match value {
        Some("on") => Ok(true),
        Some("off") => Ok(false),
        _ => Err(expected("on or off")),
    }
}

fn expected(what: &str) -> Failure {
    Failure::new(400, format_args!("the inquiry's value must be {what}"))
}
