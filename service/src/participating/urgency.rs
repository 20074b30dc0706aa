//! Emergencies and alerts as a user asks for them, and is told of them (§10.1.1.3.1.2, §12.1.2).

use floor::Urgency;
use media::plane::Command;
use sip::body::{Info, Location, SDP};
use sip::mcptt::{self, Warning};
use sip::sdp::{Agreement, FloorParams, Negotiation, Sdp};
use sip::{Headers, Incoming, Method, Request, Response, SessionId};

use super::legs::{LegState, leg_id};
use super::{Failure, Participating};
use crate::fleet::{GroupId, Right, UserId};
use crate::messages::{Change, Notice, RadioId, Refusal, Ticket, Up};
use crate::{CallId, Shared};

/// A change that the controlling role has yet to decide.
#[derive(Debug)]
pub(super) struct Petition {
    radio: RadioId,
    group: GroupId,
    change: Change,
    carrier: Carrier,
}

#[derive(Debug)]
enum Carrier {
    Message(Box<Incoming>),
    /// A re-INVITE or UPDATE. Its media takes effect only if the change does.
    Offer {
        session: SessionId,
        outcome: Box<(Negotiation, Agreement)>,
        presses: bool,
    },
    /// A user in an emergency took the floor of an ordinary call.
    Grant,
}

impl Participating {
    /// What an mcptt-info asks for. Only `with_cancel` is false a cancellation: MCOP writes it into every INVITE.
    pub(super) fn read_change(
        &self,
        cx: &Shared,
        user: &UserId,
        request: &Request,
        info: &Info,
        with_cancel: bool,
    ) -> Result<Change, Failure> {
        if info.emergency == Some(true) && info.imminent_peril == Some(true) {
            return Err(Warning::INVALID_COMBINATION.into());
        }
        let raise = Urgency::from_flags(info.emergency, info.imminent_peril);
        let cancel = match (info.emergency, info.imminent_peril) {
            _ if !with_cancel || raise > Urgency::Normal => None,
            (Some(false), _) => Some(Urgency::Emergency),
            (_, Some(false)) => Some(Urgency::ImminentPeril),
            _ => None,
        };
        let cancels_alert = request.method == Method::Message || cancel == Some(Urgency::Emergency);
        let alerter = info
            .originated_by
            .as_ref()
            .map(|uri| cx.local_id(uri).map(|id| UserId::from(&*id)).ok_or(Warning::INVALID_COMBINATION));
        Ok(Change {
            raise,
            cancel,
            alert: info.alert.filter(|&active| active || cancels_alert && raise == Urgency::Normal),
            alerter: alerter.transpose()?,
            location: Location::parse(request.part(Location::TYPE)),
            is_in_emergency: self.in_emergency.contains(user),
            is_unasked: false,
        })
    }

    pub(super) fn on_message(&mut self, cx: &mut Shared, user: &UserId, request: &Incoming) -> Result<(), Failure> {
        let Some(body) = request.part(Info::TYPE) else {
            return Err(Failure::Response(Response::new(415).with("Accept", Info::TYPE)));
        };
        let info = Info::parse(Some(body))?;
        let radio = self.radios.sender(user, request, info.client_id.as_deref())?;
        // Only a call puts a group into an emergency.
        let change = self.read_change(
            cx,
            user,
            request,
            &Info {
                emergency: info.emergency.filter(|on| !on),
                imminent_peril: info.imminent_peril.filter(|on| !on),
                ..info.clone()
            },
            true,
        )?;
        if change.alert.is_none() && change.cancel.is_none() {
            return Err(Warning::INVALID_COMBINATION.into());
        }
        let is_own_alert = change.cancel.is_none() && change.alerter.as_ref().is_none_or(|alerter| alerter == user);
        let fixed = cx.fleet.users[user].alert_group.clone().filter(|_| is_own_alert);
        let group = fixed.or_else(|| cx.group_id(info.request_uri.as_ref()?)).ok_or(Warning::NO_SUCH_GROUP)?;
        self.petition(cx, Petition { radio, group, change, carrier: Carrier::Message(Box::new(request.clone())) });
        Ok(())
    }

    /// A re-INVITE or UPDATE, which may upgrade the call or cancel its emergency.
    pub(super) fn on_offer(&mut self, cx: &mut Shared, session: SessionId, request: &Request) {
        let Some(leg) = self.legs.get(session) else { return };
        let (radio, group) = (leg.radio, leg.call.group().cloned());
        match (self.read_offer(cx, session, request), group) {
            (Ok((change, carrier)), Some(group)) => self.petition(cx, Petition { radio, group, change, carrier }),
            (Ok((change, Carrier::Offer { outcome, .. })), None)
                if change.raise <= self.legs[session].call.call_type.urgency =>
            {
                self.commit_offer(cx, session, *outcome, None)
            }
            (Ok(_), None) => self.refuse_invite(
                cx,
                session,
                radio,
                Failure::new(403, "100 function not allowed due to the call being private"),
            ),
            (Err(failure), _) => {
                let response = self.refusal(cx, self.radios[radio].user.clone(), request.method.clone(), failure);
                self.agent.refuse(cx.now, session, response);
            }
        }
    }

    fn read_offer(&mut self, cx: &Shared, session: SessionId, request: &Request) -> Result<(Change, Carrier), Failure> {
        let leg = &self.legs[session];
        let change =
            self.read_change(cx, &self.radios[leg.radio].user, request, &Info::parse(request.part(Info::TYPE))?, true)?;
        let offer = Sdp::parse(request.part(SDP))?;
        let presses =
            change.raise > Urgency::Normal && offer.floor_params().is_some_and(|params| params.implicit_request);
        let floor = FloorParams { implicit_request: presses, ..leg.floor };
        Ok((
            change,
            Carrier::Offer { session, outcome: Box::new(self.negotiate(cx, session, &offer, floor)?), presses },
        ))
    }

    /// TS 22.179 §5.8.3: all the group calls of a user in an emergency are emergency calls.
    pub(super) fn on_granted(&mut self, cx: &mut Shared, session: SessionId) {
        let leg = &self.legs[session];
        if let Some(group) = leg.call.group().filter(|_| self.in_emergency.contains(&self.radios[leg.radio].user)) {
            let change =
                Change { raise: Urgency::Emergency, is_in_emergency: true, is_unasked: true, ..Change::default() };
            self.petition(cx, Petition { radio: leg.radio, group: group.clone(), change, carrier: Carrier::Grant });
        }
    }

    fn petition(&mut self, cx: &mut Shared, petition: Petition) {
        let (radio, group, change) = (petition.radio, petition.group.clone(), petition.change.clone());
        let ticket = self.petitions.insert(petition);
        cx.up.push_back(Up::Change { ticket, radio, user: self.radios[radio].user.clone(), group, change });
    }

    pub(super) fn on_verdict(&mut self, cx: &mut Shared, ticket: Ticket, verdict: Result<(), Refusal>) {
        let Some(Petition { radio, group, change, carrier }) = self.petitions.remove(ticket) else { return };
        if verdict.is_ok() {
            self.note_change(cx, radio, &group, &change);
        }
        match (carrier, verdict.map_err(|refusal| self.failure(refusal))) {
            (Carrier::Message(request), Ok(())) => {
                self.agent.respond(cx.now, &request, &Response::new(200));
                if change.alert == Some(true) {
                    self.affiliate_implicitly(cx, radio, &group);
                }
            }
            (Carrier::Message(request), Err(failure)) => {
                let response = self.refusal(cx, self.radios[radio].user.clone(), Method::Message, failure);
                self.agent.respond(cx.now, &request, &response);
            }
            (Carrier::Offer { session, outcome, presses }, Ok(())) => {
                self.commit_offer(cx, session, *outcome, presses.then_some(change.raise));
            }
            (Carrier::Offer { session, .. }, Err(failure)) => self.refuse_invite(cx, session, radio, failure),
            (Carrier::Grant, _) => {}
        }
    }

    fn commit_offer(
        &mut self,
        cx: &mut Shared,
        session: SessionId,
        (negotiation, agreement): (Negotiation, Agreement),
        press: Option<Urgency>,
    ) {
        self.legs[session].negotiation = negotiation;
        self.apply(cx, session, &agreement);
        if let Some(urgency) = press {
            cx.command(
                self.legs[session].call.plane,
                Command::Press { leg: leg_id(session), indicator: urgency.indicator() },
            );
        }
        self.accept_offer(cx, session, Response::new(200), None);
    }

    /// Keeps the user's own emergency state, which nobody else can clear and no sign-out does.
    pub(super) fn note_change(&mut self, cx: &mut Shared, radio: RadioId, group: &GroupId, change: &Change) {
        let user = self.radios[radio].user.clone();
        let alerts = change.alert == Some(true) && cx.fleet.permits(&user, group, Right::EmergencyAlert);
        let withdraws_alert =
            change.alert == Some(false) && change.alerter.as_ref().is_none_or(|alerter| *alerter == user);
        let changed = if alerts || change.raise == Urgency::Emergency {
            self.in_emergency.insert(user.clone())
        } else {
            (withdraws_alert || change.cancel == Some(Urgency::Emergency)) && self.in_emergency.remove(&user)
        };
        for &(_, session) in self.radios.of(user.as_str()).filter(|_| changed).flat_map(|(_, radio)| &radio.legs) {
            let leg = &self.legs[session];
            if let LegState::InRoom = leg.state {
                cx.command(
                    leg.call.plane,
                    Command::Restand { leg: leg_id(session), standing: self.standing(cx, &user, &leg.call) },
                );
            }
        }
    }

    /// By re-INVITE, to a radio in the call.
    pub(super) fn update(&mut self, cx: &Shared, radio: RadioId, call: CallId, notice: &Notice) {
        let (Some(session), Notice::Urgency { is, .. }) = (self.session_of(radio, call), notice) else { return };
        let mut headers = Headers::default();
        headers.push("Resource-Priority", is.resource_priority());
        let session_type = Some(self.legs[session].call.session_type());
        let info = Info { session_type, ..self.describe_notice(cx, radio, notice) };
        self.agent.modify(cx.now, session, headers, vec![info.to_part()]);
    }

    /// By MESSAGE.
    pub(super) fn notify_radio(&mut self, cx: &Shared, radio: RadioId, notice: &Notice) {
        if self.radios.get_mut(radio).is_none() {
            return;
        }
        let mut parts = vec![self.describe_notice(cx, radio, notice).to_part()];
        if let Notice::Alert { location: Some(location), active: true, .. } = notice {
            parts.push(location.to_part());
        }
        let mut dialog = self.dialog_to(cx, radio, format!("<{}>", cx.settings.service_uri));
        let mut message = dialog.request(Method::Message).with("P-Asserted-Service", mcptt::SERVICE);
        mcptt::add_accept_contact(&mut message.headers);
        self.agent.send(cx.now, dialog.flow, message.with_parts(&parts), None);
    }

    fn describe_notice(&self, cx: &Shared, radio: RadioId, notice: &Notice) -> Info {
        let radio = &self.radios[radio];
        let about = |group: &GroupId| Info { request_uri: Some(cx.uri(&radio.user)), ..cx.describe_group(group) };
        match notice {
            Notice::Urgency { group, was, is, by } => {
                let info = by.iter().fold(about(group), |info, user| cx.describe_user(info, user, false));
                let flag = |urgency| (*was == urgency || *is == urgency).then_some(*is == urgency);
                Info { emergency: flag(Urgency::Emergency), imminent_peril: flag(Urgency::ImminentPeril), ..info }
            }
            // Nobody could help a user whose alert had no name, so a restricted identity is given.
            Notice::Alert { group, alerter, by, active, .. } => {
                let originated_by = (alerter != by).then(|| cx.uri(alerter));
                Info { alert: Some(*active), originated_by, ..cx.describe_user(about(group), by, alerter == by) }
            }
            Notice::Receipt { group, active } => Info {
                alert: Some(*active),
                alert_received: Some(true),
                client_id: Some(radio.client_id.to_string()),
                ..about(group)
            },
        }
    }

    /// A refusal says which indicators hold (§6.3.3.1.14).
    pub(super) fn failure(&self, refusal: Refusal) -> Failure {
        let info = match refusal {
            Refusal::Warning(warning) => return warning.into(),
            Refusal::ByCallee { status, warning: Some(warning) } => return Failure::new(status, warning),
            Refusal::ByCallee { status, warning: None } => return Failure::Response(Response::new(status)),
            Refusal::NoCommonCodec => return sip::sdp::SdpError::NoCommonCodec.into(),
            Refusal::NotEntitled(Urgency::Emergency) => {
                Info { emergency: Some(false), alert: Some(false), ..Info::default() }
            }
            Refusal::NotEntitled(_) => Info { imminent_peril: Some(false), ..Info::default() },
            Refusal::MayNotCancel(Urgency::Emergency) => Info { emergency: Some(true), ..Info::default() },
            Refusal::MayNotCancel(_) => Info { imminent_peril: Some(true), ..Info::default() },
            Refusal::MayNotAlert => Info { alert: Some(false), ..Info::default() },
            Refusal::MayNotCancelAlert => Info { alert: Some(true), ..Info::default() },
            Refusal::MayNotBroadcast => Info { broadcast: Some(false), ..Info::default() },
        };
        Failure::Response(
            self.agent.explain(403, "100 function not allowed due to user authorisation").with_parts(&[info.to_part()]),
        )
    }
}
