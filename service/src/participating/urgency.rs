//! Emergencies and alerts as a user asks for them (§10.1.1.3.1.2, §12.1.2).

use floor::Urgency;
use media::plane::Command;
use sip::body::{Info, Location, Part, SDP};
use sip::mcptt::{self, Warning};
use sip::sdp::{FloorParams, Sdp};
use sip::{Incoming, Method, Request, Response, SessionId};

use super::legs::{Leg, LegState};
use super::media::{Outcome, leg_id};
use super::subscriptions::Topic;
use super::{Failure, Participating};
use crate::fleet::{GroupId, Right, UserId};
use crate::messages::{CallInfo, Change, Notice, RadioId, Refusal, Ticket, Up};
use crate::{CallId, Shared};

/// Of an encrypted location, which an alert keeps.
const MAX_SEALED: usize = 4096;

/// A request that the controlling role has yet to decide.
#[derive(Debug)]
pub(super) struct Petition {
    pub radio: RadioId,
    /// Whose state `change` is about.
    pub group: Option<GroupId>,
    pub change: Change,
    pub carrier: Carrier,
}

#[derive(Debug)]
pub(super) enum Carrier {
    Message(Box<Incoming>),
    Subscribe(Box<Incoming>, CallId),
    /// A re-INVITE or UPDATE. Its media takes effect only if the change does.
    Offer {
        session: SessionId,
        outcome: Box<Outcome>,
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
        let alerter = info.originated_by.as_ref().map(|uri| match cx.local_id(uri) {
            _ if uri == mcptt::ANONYMOUS => Ok(UserId::unknown()),
            Some(id) => Ok(UserId::from(&*id)),
            None => Err(Warning::INVALID_COMBINATION),
        });
        let sealed = request.part(Location::TYPE).filter(|body| body.len() <= MAX_SEALED && Location::is_sealed(body));
        Ok(Change {
            raise,
            cancel,
            cancels_either: request.method == Method::Message && info.imminent_peril == Some(false),
            alert: info.alert.filter(|&active| active || cancels_alert && raise == Urgency::Normal),
            alerter: alerter.transpose()?,
            location: Location::parse(request.part(Location::TYPE))
                .or_else(|| cx.current_location(user))
                .filter(|_| sealed.is_none() && !cx.restricts_location(user)),
            sealed_location: sealed
                .map(|body| Box::new(Part { content_type: Location::TYPE, body: body.to_vec().into() })),
            is_in_emergency: self.in_emergency.contains(user),
            is_unasked: false,
            is_implied: false,
        })
    }

    /// TS 22.179 §6.10.6.3.1. `None` for any other request. It keeps nothing but the group's one such alert.
    pub(super) fn on_open_alert(&self, cx: &mut Shared, request: &Incoming) -> Option<Response> {
        let is_anonymous = || request.headers.address("From").is_some_and(|from| from.uri.text == mcptt::ANONYMOUS);
        if !(self.index.takes_open_alerts && request.method == Method::Message && is_anonymous()) {
            return None;
        }
        let info = Info::parse(request.part(Info::TYPE)).ok().filter(|info| info.alert == Some(true))?;
        let is_open = |group: &GroupId| cx.fleet.groups[group].open_alerts && !cx.fleet.groups[group].disabled;
        let group = cx.group_id(&info.request_uri?).filter(is_open)?;
        cx.up.push_back(Up::OpenAlert { group, location: Location::parse(request.part(Location::TYPE)) });
        Some(Response::new(200))
    }

    pub(super) fn on_alert_or_cancel(
        &mut self,
        cx: &mut Shared,
        radio: RadioId,
        request: &Incoming,
        info: &Info,
    ) -> Result<(), Failure> {
        let user = &self.radios[radio].user.clone();
        self.take_attached_fix(cx, user, request);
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
        let named = || {
            info.request_uri.as_ref().map_or(self.radios[radio].selected.clone(), |uri| {
                cx.group_id(uri).or_else(|| Self::preconfigured(cx, uri))
            })
        };
        let missing = if info.request_uri.is_some() { Warning::NO_SUCH_GROUP } else { Warning::NO_CONTROLLER };
        let mut group = fixed.or_else(named).ok_or(missing)?;
        if Self::preconfigured(cx, group.as_str()).is_some() {
            let formed = match change.alert {
                Some(true) if !cx.fleet.permits(user, &group, Right::EmergencyAlert) => {
                    return Err(self.failure(Refusal::MayNotAlert));
                }
                Some(true) => Some(self.gather(cx, user, &group, true)?),
                _ => Self::gathered(cx, user, &group).filter(|formed| cx.fleet.membership(user, formed).is_some()),
            };
            // It has lapsed, and only the user's own emergency state can be left.
            let Some(formed) = formed else {
                self.note_change(cx, radio, &group, &change);
                self.agent.respond(cx.now, request, &Response::new(200));
                self.notify_radio(cx, radio, &Notice::Receipt { group, active: false });
                return Ok(());
            };
            group = formed;
        } else if change.cancel.is_some() && change.alert.is_none() {
            group = cx.patch_of(&group).cloned().unwrap_or(group);
        } else if change.alert == Some(true) {
            // An alert goes where the group's calls go.
            let may_alert = |id: &GroupId| {
                cx.fleet.membership(user, id).is_some() && cx.fleet.permits(user, id, Right::EmergencyAlert)
            };
            group = cx.patch_of(&group).filter(|patch| may_alert(&group) && may_alert(patch)).cloned().unwrap_or(group);
        }
        if cx.foreign_id(&group).is_some() {
            return self.alert_at_partner(cx, radio, (group, change), (request, info));
        }
        // Any node serves an alert. The end of an emergency concerns the call.
        Failure::unless_here(cx.node_for_group(&group).filter(|_| change.cancel.is_some()))?;
        self.petition(cx, radio, group, change, Carrier::Message(Box::new(request.clone())));
        Ok(())
    }

    /// A re-INVITE or UPDATE, which may upgrade the call or cancel its emergency.
    pub(super) fn on_offer(&mut self, cx: &mut Shared, session: SessionId, request: &Request) {
        let Some(radio) = self.media.get(session).map(|media| media.radio) else { return };
        self.take_attached_fix(cx, &self.radios[radio].user.clone(), request);
        let call =
            self.legs.get(session).filter(|leg| matches!(leg.state, LegState::InRoom)).map(|leg| leg.call.clone());
        let outcome = self.read_offer(cx, session, request).and_then(|(change, outcome, presses)| {
            match (&call, call.as_ref().and_then(|call| call.group())) {
                (_, Some(group)) => {
                    self.petition(cx, radio, group.clone(), change, Carrier::Offer { session, outcome, presses })
                }
                (Some(call), None) => {
                    self.change_private(cx, radio, call, &change)?;
                    self.commit_offer(cx, session, *outcome, &change, presses);
                }
                (None, None) if change.raise > Urgency::Normal => return Err(Warning::NO_SUCH_CALL.into()),
                (None, None) => self.accept_offer(cx, session, *outcome, Response::new(200), None),
            }
            Ok(())
        });
        if let Err(failure) = outcome {
            let response = self.refusal(cx, self.radios[radio].user.clone(), request.method.clone(), failure);
            self.agent.refuse(cx.now, session, response);
        }
    }

    /// A private call knows no imminent peril. Its emergency ends by who declared it, or by a permitted user.
    fn change_private(&self, cx: &mut Shared, radio: RadioId, call: &CallInfo, change: &Change) -> Result<(), Failure> {
        let (user, was) = (self.radios[radio].user.clone(), call.call_type.urgency);
        let permits = |right| cx.fleet.permits(&user, None, right);
        let urgency = match (change.raise, change.cancel) {
            _ if call.ambient().is_some() => return Ok(()),
            (Urgency::Emergency, _) if was == Urgency::Emergency => return Ok(()),
            (Urgency::Emergency, _) if permits(Right::EmergencyCall) => Urgency::Emergency,
            (Urgency::Normal, cancel) if cancel != Some(was) => return Ok(()),
            (Urgency::Normal, _)
                if *call.raised_by.as_ref().unwrap_or(&call.caller) == user || permits(Right::CancelEmergency) =>
            {
                Urgency::Normal
            }
            (Urgency::Normal, _) => return Err(self.failure(Refusal::MayNotCancel(was))),
            (raise, _) => return Err(self.failure(Refusal::NotEntitled(raise))),
        };
        cx.up.push_back(Up::ChangePrivate { call: call.id, radio, user, urgency });
        Ok(())
    }

    /// What it asks for, what it would make of the media, and whether it asks for the floor.
    fn read_offer(
        &mut self,
        cx: &Shared,
        session: SessionId,
        request: &Request,
    ) -> Result<(Change, Box<Outcome>, bool), Failure> {
        let media = &self.media[session];
        let info = Info::parse(request.part(Info::TYPE))?;
        // A pre-established session may have gone on to another call since this was sent.
        let named = info
            .request_uri
            .as_deref()
            .and_then(|uri| cx.group_id(uri))
            .filter(|_| self.standbys.contains_key(session));
        if named.is_some() && named.as_ref() != self.legs.get(session).and_then(|leg| leg.call.group()) {
            return Err(Warning::NO_SUCH_CALL.into());
        }
        let change = self.read_change(cx, &self.radios[media.radio].user, request, &info, true)?;
        let offer = Sdp::parse(request.part(SDP))?;
        let presses =
            change.raise > Urgency::Normal && offer.floor_params().is_some_and(|params| params.implicit_request);
        let floor = FloorParams { implicit_request: presses, ..media.floor };
        Ok((change, Box::new(self.negotiate(cx, session, &offer, floor)?), presses))
    }

    /// TS 22.179 §5.8.3: all the group calls of a user in an emergency are emergency calls.
    pub(super) fn on_granted(&mut self, cx: &mut Shared, session: SessionId) {
        let leg = &self.legs[session];
        if let Some(group) = leg.call.group().filter(|_| self.in_emergency.contains(&self.radios[leg.radio].user)) {
            let change = Change {
                raise: Urgency::Emergency,
                is_in_emergency: true,
                is_unasked: true,
                is_implied: true,
                ..Change::default()
            };
            self.petition(cx, leg.radio, group.clone(), change, Carrier::Grant);
        }
    }

    fn petition(&mut self, cx: &mut Shared, radio: RadioId, group: GroupId, change: Change, carrier: Carrier) {
        let ticket =
            self.petitions.insert(Petition { radio, group: Some(group.clone()), change: change.clone(), carrier });
        cx.up.push_back(Up::Change { ticket, radio, user: self.radios[radio].user.clone(), group, change });
    }

    pub(super) fn on_verdict(&mut self, cx: &mut Shared, ticket: Ticket, verdict: Result<(), Refusal>) {
        let Some(Petition { radio, group, change, carrier }) = self.petitions.remove(ticket) else { return };
        if let Some(group) = group.as_ref().filter(|_| verdict.is_ok()) {
            self.note_change(cx, radio, group, &change);
        }
        match (carrier, verdict.map_err(|refusal| self.failure(refusal))) {
            (Carrier::Message(request), Ok(())) => {
                self.agent.respond(cx.now, &request, &Response::new(200));
                if let Some(group) = group.filter(|_| change.alert == Some(true)) {
                    self.affiliate_implicitly(cx, radio, &group);
                }
            }
            (Carrier::Subscribe(request, call), Ok(())) => {
                self.subscribe(cx, radio, &request, Topic::Conference(call), None);
            }
            (Carrier::Message(request) | Carrier::Subscribe(request, _), Err(failure)) => {
                let response = self.refusal(cx, self.radios[radio].user.clone(), request.method.clone(), failure);
                self.agent.respond(cx.now, &request, &response);
            }
            (Carrier::Offer { session, outcome, presses }, Ok(())) => {
                self.commit_offer(cx, session, *outcome, &change, presses);
            }
            (Carrier::Offer { session, .. }, Err(failure)) => self.refuse_invite(cx, session, radio, failure),
            (Carrier::Grant, _) => {}
        }
    }

    fn commit_offer(&mut self, cx: &mut Shared, session: SessionId, outcome: Outcome, change: &Change, presses: bool) {
        let correction = self.correction(cx, session, change);
        let response = match correction {
            Some(_) => self.agent.explain(200, &Warning::INFO_PENDING.to_string()),
            None => Response::new(200),
        };
        self.accept_offer(cx, session, outcome, response, None);
        correction.into_iter().for_each(|info| self.agent.inform(cx.now, session, info.to_part()));
        if presses {
            cx.command(
                self.media[session].plane,
                Command::Press { leg: leg_id(session), indicator: change.raise.indicator() },
            );
        }
    }

    /// The true indicators, for a request that was served only in part (§6.3.3.1.18).
    pub(super) fn correction(&self, cx: &Shared, session: SessionId, change: &Change) -> Option<Info> {
        let Leg { radio, call, .. } = &self.legs[session];
        let may_alert = cx.fleet.permits(&self.radios[*radio].user, call.group()?, Right::EmergencyAlert);
        let info = Info { emergency: Some(true), ..Info::default() };
        match change.raise {
            Urgency::Emergency if change.alert == Some(true) && !may_alert => Some(Info { alert: Some(false), ..info }),
            Urgency::ImminentPeril if call.call_type.urgency == Urgency::Emergency => {
                Some(Info { imminent_peril: Some(false), ..info })
            }
            _ => None,
        }
    }

    /// Keeps the user's own emergency state, which nobody else can clear and no sign-out does.
    pub(super) fn note_change(&mut self, cx: &mut Shared, radio: RadioId, group: &GroupId, change: &Change) {
        let user = self.radios[radio].user.clone();
        let alerts = change.alert == Some(true) && cx.fleet.permits(&user, group, Right::EmergencyAlert);
        let withdraws_alert =
            change.alert == Some(false) && change.alerter.as_ref().is_none_or(|alerter| *alerter == user);
        let changed = if alerts || change.raise == Urgency::Emergency {
            if !change.is_implied {
                cx.reaffirm(&user, crate::cluster::Key::Emergency);
            }
            self.in_emergency.insert(user.clone())
        } else {
            (withdraws_alert || change.cancel == Some(Urgency::Emergency)) && self.in_emergency.remove(&user)
        };
        if changed {
            cx.touch(&user);
            self.reseat_user(cx, &user);
            // No area keeps a user in an emergency out.
            self.recount_affiliations(cx, &user);
            self.notify_watchers(cx, &user, super::publication::Package::Affiliation, None);
        }
    }
}
