//! A dispatcher's orders as they come by SIP, and those that act on another user's radio (§10.1.4, §10.1.5, §11.1.7).

use sip::body::{self, Ambient, Info, Inquiry, Remote, Report, Reporting, ResourceList, Row, Verb};
use sip::mcptt::{self, Warning};
use sip::{Headers, Incoming, Response};

use super::publication::Package;
use super::{Failure, Participating, location};
use crate::fleet::{Audience, GroupId, Right, UserId};
use crate::messages::{Notice, RadioId};
use crate::{Denial, Order, RegroupOrder, Shared};

/// An order, and the request that it came in.
pub(crate) struct Instruction {
    pub by: UserId,
    pub order: Order,
    radio: RadioId,
    request: Incoming,
    inquiry: Option<Inquiry>,
}

impl Participating {
    fn instruct(&self, cx: &mut Shared, radio: RadioId, request: &Incoming, order: Order, inquiry: Option<Inquiry>) {
        cx.orders.push_back(Instruction {
            by: self.radios[radio].user.clone(),
            order,
            radio,
            request: request.clone(),
            inquiry,
        });
    }

    pub(crate) fn answer_order(
        &mut self,
        cx: &mut Shared,
        instruction: Instruction,
        outcome: Result<Option<String>, Denial>,
    ) {
        let Instruction { by, order, radio, request, inquiry } = instruction;
        let made = match outcome {
            Ok(made) => made,
            Err(denial) => {
                let response = self.refusal(cx, by, request.method.clone(), denial.into());
                return self.agent.respond(cx.now, &request, &response);
            }
        };
        self.agent.respond(cx.now, &request, &Response::new(200));
        let row = match order {
            Order::Locate { user } => Some(location::describe(cx, &user)),
            _ => made.map(|id| Row::default().with("id", id)),
        };
        if let Some(inquiry) = inquiry {
            self.notify_radio(cx, radio, &Notice::Report(Report { inquiry, rows: Vec::from_iter(row), more: false }));
        }
    }

    pub(super) fn on_regroup(
        &self,
        cx: &mut Shared,
        radio: RadioId,
        request: &Incoming,
        body: &[u8],
    ) -> Result<(), Failure> {
        let body::Regroup {
            id: uri,
            preconfigured,
            groups,
            users,
            is_removal,
            alias,
            priority,
            one_way,
            area,
            roles,
            follows,
            system,
        } = body::Regroup::parse(body)?;
        let order = match is_removal {
            true => Order::Ungroup { group: id(cx, uri.as_deref().unwrap_or_default()) },
            false => Order::Regroup(Box::new(RegroupOrder {
                id: uri.map(|uri| cx.local_id(&uri).unwrap_or_default().into()),
                settings: preconfigured.map(|uri| id(cx, &uri)),
                groups: groups.iter().map(|uri| id(cx, uri)).collect(),
                users: users.iter().map(|uri| id(cx, uri)).collect(),
                roles: roles.iter().map(|role| role.as_str().into()).collect(),
                alias,
                priority,
                area,
                follows,
                one_way,
                system,
            })),
        };
        self.instruct(cx, radio, request, order, None);
        Ok(())
    }

    /// For the verbs that are orders.
    pub(super) fn on_ordering_inquiry(
        &self,
        cx: &mut Shared,
        radio: RadioId,
        request: &Incoming,
        inquiry: Inquiry,
    ) -> Result<(), Failure> {
        let (subject, value) =
            (inquiry.subject.as_deref().unwrap_or_default(), inquiry.value.as_deref().unwrap_or_default());
        let (user, target) = (id(cx, subject), cx.local_id(subject).unwrap_or_default().into_owned());
        let malformed = |form| Failure::new(400, format_args!("the inquiry's value must be {form}"));
        let order = match inquiry.verb {
            Verb::Locate => Order::Locate { user },
            Verb::Track => {
                let numbers = value.split_whitespace().map(str::parse).collect::<Result<Vec<u32>, _>>();
                let numbers =
                    numbers.ok().filter(|it| it.len() <= 2).ok_or_else(|| malformed("seconds, and perhaps metres"))?;
                Order::Track { user, seconds: numbers.first().copied(), metres: numbers.get(1).copied() }
            }
            Verb::Affiliate => Order::Affiliate { user, group: id(cx, value) },
            Verb::Deaffiliate => Order::Deaffiliate { user, group: id(cx, value) },
            Verb::Listen if value == "off" => Order::StopListening { target },
            Verb::Listen if value == "on" => Order::Listen { target },
            Verb::Listen => return Err(malformed("on or off")),
            Verb::ClearHazard => Order::ClearHazard { id: subject.into() },
            _ => {
                let mut words = value.splitn(3, ' ');
                let alerts = words.next().and_then(|word| Audience::NAMES.iter().find(|(_, name)| *name == word));
                let (&(alerts, _), area) =
                    alerts.zip(words.next()).ok_or_else(|| malformed("who is alerted, an area and a name"))?;
                Order::Hazard { group: id(cx, subject), area: area.into(), name: words.next().map(Into::into), alerts }
            }
        };
        self.instruct(cx, radio, request, order, Some(inquiry));
        Ok(())
    }

    /// A request for another user's radio, or that radio's response.
    pub(super) fn on_remote(
        &mut self,
        cx: &mut Shared,
        radio: RadioId,
        request: &Incoming,
        remote: Remote,
        info: &Info,
    ) -> Result<(), Failure> {
        let ResourceList(entries) = ResourceList::parse(request.part(ResourceList::TYPE))?;
        let [entry] = &entries[..] else { return Err(Warning::NO_CALLED_PARTY.into()) };
        let (sender, user) = (self.radios[radio].user.clone(), id(cx, entry));
        if info.outcome.is_some() {
            // It goes only to somebody who could have asked.
            check_remote(cx, &user, &sender, remote).or(Err(Warning::FORBIDDEN))?;
            self.agent.respond(cx.now, request, &Response::new(200));
            let response = Info { remote: Some(remote), outcome: info.outcome, ..Info::default() };
            self.tell_user(cx, &user, &cx.describe_user(response, &sender, false), None);
            return Ok(());
        }
        let group = || Ok::<_, Warning>(id(cx, info.request_uri.as_deref().ok_or(Warning::NO_CONTROLLER)?));
        let unnoticed = info.notify_remote_user == Some(false);
        let order = match remote {
            Remote::Select => Order::Select { user, group: group()? },
            Remote::GroupCall => Order::Call { user, group: Some(group()?), unnoticed },
            Remote::PrivateCall => Order::Call { user, group: None, unnoticed },
        };
        self.instruct(cx, radio, request, order, None);
        Ok(())
    }

    /// §9.2.1.2: a PUBLISH of another user's whole list of groups.
    pub(super) fn publish_for_other(
        &mut self,
        cx: &mut Shared,
        by: &UserId,
        user: &UserId,
        wanted: &[GroupId],
    ) -> Result<(), Failure> {
        check_remote(cx, by, user, Remote::Select).or(Err(Warning::FORBIDDEN))?;
        let held = Vec::from_iter(self.radios.groups_of(user, None).into_iter().cloned());
        let left = held.iter().filter(|group| !wanted.contains(group)).map(|group| (group, false));
        for (group, is_on) in left.chain(wanted.iter().filter(|group| !held.contains(group)).map(|group| (group, true)))
        {
            if self.affiliate_other(cx, by, user, group, is_on).is_ok() {
                let action = if is_on { "affiliate" } else { "deaffiliate" };
                cx.note_deed(by, action, user.to_string(), serde_json::json!({ "user": user, "group": group }));
            }
        }
        Ok(())
    }

    /// Those that are about users. The others are served where both roles are at hand.
    pub(crate) fn serve_order(&mut self, cx: &mut Shared, by: &UserId, order: Order) -> Result<(), Denial> {
        match order {
            Order::Locate { user } => Ok(self.locate(cx, by, &user)?),
            Order::Track { user, seconds, metres } => {
                let reporting = seconds
                    .or(metres)
                    .map(|_| Reporting { seconds: seconds.unwrap_or(0), metres: metres.unwrap_or(0) });
                Ok(self.track(cx, by, &user, reporting)?)
            }
            Order::Affiliate { user, group } => self.affiliate_other(cx, by, &user, &group, true),
            Order::Deaffiliate { user, group } => self.affiliate_other(cx, by, &user, &group, false),
            Order::Select { user, group } => self.select_for(cx, by, &user, &group),
            Order::Call { user, group, unnoticed } => self.start_remote_call(cx, by, &user, group.as_ref(), unnoticed),
            Order::Ambient { user } => self.start_ambient(cx, by, &user),
            Order::Listen { target } => self.start_listening(cx, by, &target),
            Order::StopListening { target } => self.stop_listening(cx, by, &target),
            Order::Regroup(_) | Order::Ungroup { .. } | Order::Hazard { .. } | Order::ClearHazard { .. } => {
                Err(Warning::FORBIDDEN.into())
            }
        }
    }

    /// TS 22.179 §6.4.7.
    fn affiliate_other(
        &mut self,
        cx: &mut Shared,
        by: &UserId,
        user: &UserId,
        group: &GroupId,
        is_on: bool,
    ) -> Result<(), Denial> {
        self.change_affiliation(cx, by, user, group, is_on)?;
        let info = cx.describe_user(Info { affiliated: Some(is_on), ..cx.describe_group(group) }, by, false);
        self.tell_user(cx, user, &info, None);
        self.notify_watchers(cx, user, Package::Affiliation, None);
        Ok(())
    }

    fn select_for(&mut self, cx: &mut Shared, by: &UserId, user: &UserId, group: &GroupId) -> Result<(), Denial> {
        let affiliation_required = self.radios.of(user.as_str()).any(|(_, radio)| !radio.groups.contains(group));
        self.change_affiliation(cx, by, user, group, true)?;
        self.radios_of(user).into_iter().for_each(|radio| self.radios[radio].selected = Some(group.clone()));
        let info = Info { remote: Some(Remote::Select), affiliation_required, ..cx.describe_group(group) };
        self.tell_user(cx, user, &cx.describe_user(info, by, true), None);
        self.notify_watchers(cx, user, Package::Affiliation, None);
        Ok(())
    }

    fn change_affiliation(
        &mut self,
        cx: &mut Shared,
        by: &UserId,
        user: &UserId,
        group: &GroupId,
        is_on: bool,
    ) -> Result<(), Denial> {
        check_remote(cx, by, user, Remote::Select)?;
        check_group(cx, by, user, group)?;
        let radios = self.radios_of(user);
        let first = *radios.first().ok_or(Denial::new(404, "the user is not signed in"))?;
        if !is_on && (cx.regroups.contains_key(group) || cx.fleet.groups[group].broadcast.is_some()) {
            return Err(Denial::new(403, "the server affiliates this group's members by itself"));
        } else if is_on && !self.has_room_for(cx, first, group) {
            return Err(Warning::TOO_MANY_AFFILIATIONS.into());
        }
        for radio in radios {
            let others = self.radios[radio].chosen.iter().filter(|&other| other != group);
            let wanted = others.chain(is_on.then_some(group)).cloned().collect();
            self.set_affiliations(cx, radio, wanted);
        }
        cx.touch(user);
        Ok(())
    }

    /// TS 22.179 §6.17.3.
    fn start_remote_call(
        &mut self,
        cx: &mut Shared,
        by: &UserId,
        user: &UserId,
        group: Option<&GroupId>,
        unnoticed: bool,
    ) -> Result<(), Denial> {
        let remote = if group.is_some() { Remote::GroupCall } else { Remote::PrivateCall };
        check_remote(cx, by, user, remote)?;
        group.into_iter().try_for_each(|group| check_group(cx, by, user, group))?;
        cx.check_audit()?;
        let radio = self.radios.of(user.as_str()).filter(|(_, radio)| radio.can_be_opened()).map(|(id, _)| id).last();
        let radio = radio.ok_or(Denial::new(404, "the user is signed in on no radio that takes this"))?;
        let info = Info {
            remote: Some(remote),
            notify_remote_user: Some(!unnoticed),
            called_user: group.is_none().then(|| cx.uri(by)),
            ..group.map(|group| cx.describe_group(group)).unwrap_or_default()
        };
        self.send_message(cx, radio, Headers::default(), cx.describe_user(info, by, true), None);
        Ok(())
    }

    /// Ambient listening is a call of the listener's, so the listener's own radio is asked to make it.
    fn start_ambient(&mut self, cx: &Shared, by: &UserId, user: &UserId) -> Result<(), Denial> {
        self.ambient_callees(cx, by, user.as_str(), Ambient::Remote)?;
        let radio = self.radios_of(by).pop().ok_or(Denial::new(404, "the listener is not signed in"))?;
        let info = Info {
            remote: Some(Remote::PrivateCall),
            ambient: Some(Ambient::Remote),
            called_user: Some(cx.uri(user)),
            ..Info::default()
        };
        self.send_message(cx, radio, Headers::default(), cx.describe_user(info, by, true), None);
        Ok(())
    }
}

impl super::radios::Radio {
    /// Whether it can transmit with nobody at its key.
    pub(super) fn can_be_opened(&self) -> bool {
        !self.is_phone && !self.client_id.starts_with(mcptt::ATTENDED)
    }
}

/// One of another domain is one that does not exist.
fn id<Id: for<'a> From<&'a str>>(cx: &Shared, uri: &str) -> Id {
    Id::from(&cx.local_id(uri).unwrap_or_default())
}

fn check_remote(cx: &Shared, by: &UserId, user: &UserId, remote: Remote) -> Result<(), Warning> {
    let owner = cx.fleet.users.get(user).filter(|_| cx.fleet.users.contains_key(by)).map(|user| &user.organization);
    let (is_permitted, warning) = match remote {
        Remote::Select => (
            owner.is_some_and(|it| cx.fleet.permits_over(by, Right::ChangeGroups, it)),
            Warning::MAY_NOT_CHANGE_SELECTION,
        ),
        Remote::GroupCall | Remote::PrivateCall => (
            owner.is_some_and(|it| cx.fleet.permits_within(by, Right::RemoteCall, it)),
            if remote == Remote::GroupCall {
                Warning::MAY_NOT_START_REMOTE_GROUP_CALL
            } else {
                Warning::MAY_NOT_START_REMOTE_PRIVATE_CALL
            },
        ),
    };
    if is_permitted { Ok(()) } else { Err(warning) }
}

fn check_group(cx: &Shared, by: &UserId, user: &UserId, group: &GroupId) -> Result<(), Warning> {
    match () {
        () if !cx.fleet.knows(by, group) => Err(Warning::NO_SUCH_GROUP),
        () if cx.fleet.groups[group].disabled => Err(Warning::GROUP_DISABLED),
        () if !cx.fleet.is_in_pool(user, group) || !cx.is_listed(user, group) => Err(Warning::NOT_A_MEMBER),
        () => Ok(()),
    }
}
