//! A group's emergency and imminent peril, and its members' alerts (§6.3.3.1.13, §12.1.3).

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use floor::{CallType, Urgency};
use media::plane::{Command, RoomId};
use sip::body::Location;

use super::roster::Party;
use super::{Controlling, GroupState};
use crate::cluster::Key;
use crate::fleet::{GroupId, Right, UserId};
use crate::messages::{CallInfo, CallRequest, Change, Down, Hazard, Notice, RadioId, Refusal};
use crate::{CallId, Denial, Event, Shared};

/// A group's urgent state. It can outlast the call.
#[derive(Debug)]
pub(super) struct Alarm {
    pub urgency: Urgency,
    /// Who declared it, the first first. Each can take back their own part only.
    pub raisers: Vec<UserId>,
    pub until: Option<Instant>,
}

pub(super) type AlarmTimeouts = BTreeSet<(Instant, GroupId)>;

/// Who asks for a change.
#[derive(Clone, Copy)]
pub(super) struct Asker<'a> {
    pub user: &'a UserId,
    pub radio: RadioId,
    pub is_unaware: bool,
}

impl<'a> Asker<'a> {
    pub(super) fn of(request: &'a CallRequest) -> Self {
        Self { user: &request.user, radio: request.radio, is_unaware: false }
    }
}

impl Controlling {
    /// Another's alert can be cancelled by the name of its group, although a patch has taken it.
    pub(super) fn group_of_change(&self, cx: &Shared, named: GroupId, user: &UserId, change: &Change) -> GroupId {
        let alerter = change.alerter.as_ref().filter(|&alerter| change.alert == Some(false) && alerter != user);
        let Some(alerter) = alerter else { return named };
        let holds = |group: &GroupId| self.groups.get(group).is_some_and(|state| state.alerts.contains_key(alerter));
        cx.patch_of(&named).filter(|patch| holds(patch) && !holds(&named)).cloned().unwrap_or(named)
    }

    /// Whether all of a change is allowed. Membership has been checked.
    pub(super) fn check_change(
        &self,
        cx: &Shared,
        group: &GroupId,
        user: &UserId,
        change: &Change,
    ) -> Result<(), Refusal> {
        let permits = |right| cx.fleet.permits(user, group, right);
        let alarm = self.groups.get(group).and_then(|state| state.alarm.as_ref());
        let only_listens = cx.fleet.groups[group].broadcast.is_some()
            && cx.fleet.membership(user, group).is_some_and(|membership| membership.receive_only);
        match change.raise {
            Urgency::Emergency | Urgency::ImminentPeril if only_listens => {
                return Err(Refusal::NotEntitled(change.raise));
            }
            Urgency::Emergency if !change.is_in_emergency && !permits(Right::EmergencyCall) => {
                return Err(Refusal::NotEntitled(Urgency::Emergency));
            }
            Urgency::ImminentPeril if !permits(Right::ImminentPerilCall) => {
                return Err(Refusal::NotEntitled(Urgency::ImminentPeril));
            }
            _ => {}
        }
        if let Some(alarm) = alarm.filter(|alarm| change.cancels(alarm.urgency))
            && !alarm.raisers.contains(user)
            && !permits(Right::CancelEmergency)
        {
            return Err(Refusal::MayNotCancel(alarm.urgency));
        }
        match (change.alert, &change.alerter) {
            // §6.3.3.1.14: a forbidden alert does not stop the emergency call that it comes with.
            (Some(true), _) if change.raise == Urgency::Normal && !permits(Right::EmergencyAlert) => {
                Err(Refusal::MayNotAlert)
            }
            (Some(false), alerter)
                if alerter.as_ref().is_none_or(|it| it == user)
                    && !change.is_in_emergency
                    && change.cancel.is_none()
                    && cx.is_in_hazard(user, group) =>
            {
                Err(Denial::new(403, "100 function not allowed due to the user still being in the hazard zone").into())
            }
            (Some(false), Some(alerter)) if alerter != user && !permits(Right::CancelEmergency) => {
                Err(Refusal::MayNotCancelAlert)
            }
            (Some(false), Some(alerter))
                if alerter != user
                    && change.cancel.is_none()
                    && !self.groups.get(group).is_some_and(|state| state.alerts.contains_key(alerter)) =>
            {
                Err(Refusal::ByCallee { status: 404, warning: Some("that user has no alert in this group".into()) })
            }
            _ => Ok(()),
        }
    }

    pub(super) fn apply_change(&mut self, cx: &mut Shared, group: &GroupId, asker: Asker, change: &Change) {
        let user = asker.user;
        match change.alert {
            Some(true) if cx.fleet.permits(user, group, Right::EmergencyAlert) => {
                self.set_alert(cx, group, asker, user, change, None)
            }
            Some(false) => {
                let alerter = change.alerter.as_ref().unwrap_or(user);
                // A user's own cancellation reaches the alert, whichever group it went to.
                let holds = |(id, state): &(&GroupId, &GroupState)| {
                    alerter == user && *id != group && state.alerts.contains_key(user)
                };
                let elsewhere = Vec::from_iter(self.groups.iter().filter(holds).map(|(id, _)| id.clone()));
                elsewhere
                    .iter()
                    .chain([group])
                    .for_each(|group| self.set_alert(cx, group, asker, alerter, change, None));
            }
            Some(true) | None => {}
        }
        if change.raise > Urgency::Normal && !change.is_implied || change.cancel.is_some() {
            cx.reaffirm(group, Key::Raiser(user.clone()));
        }
        if change.raise > Urgency::Normal || change.alert == Some(true) {
            cx.review_gathered(|id, _| id == group);
        }
        let state = self.groups.entry(group.clone()).or_default();
        match &mut state.alarm {
            Some(alarm) if change.cancels(alarm.urgency) => {
                alarm.raisers.retain(|raiser| raiser != user);
                if alarm.raisers.is_empty() || cx.fleet.permits(user, group, Right::CancelEmergency) {
                    self.set_alarm(cx, group, Some(asker), Urgency::Normal);
                } else {
                    // Somebody else is still in trouble.
                    cx.down.push_back(Down::Notify { radio: asker.radio, notice: alarm.notice(group) });
                    state.update_marks(cx, None);
                }
            }
            Some(alarm) if change.cancel.is_some() => {
                // The asker is mistaken about the group's state.
                cx.down.push_back(Down::Notify { radio: asker.radio, notice: alarm.notice(group) });
            }
            Some(alarm)
                if change.raise < alarm.urgency || change.raise == alarm.urgency && alarm.raisers.contains(user) =>
            {
                // An emergency press can reach the floor before its request comes.
                let is_declaration = change.raise == alarm.urgency && !change.is_implied;
                if is_declaration && state.implied.remove(user) {
                    state.update_marks(cx, Some(user));
                    cx.unsaved.iter_mut().for_each(|unsaved| unsaved.add_group(group));
                }
            }
            _ if change.raise > Urgency::Normal => {
                self.set_alarm(cx, group, Some(asker), change.raise);
                let state = self.groups.entry(group.clone()).or_default();
                if change.is_implied {
                    state.implied.insert(user.clone());
                } else {
                    state.implied.remove(user);
                    state.update_marks(cx, Some(user));
                }
            }
            _ => {}
        }
    }

    /// Tells a radio that has just affiliated what is going on (§12.1.3.4).
    pub(super) fn brief(&self, cx: &mut Shared, group: &GroupId, radio: RadioId) {
        let state = &self.groups[group];
        let alarm = state.alarm.iter().filter(|_| state.call.is_none()).map(|alarm| alarm.notice(group));
        cx.down.extend(state.alerts.values().cloned().chain(alarm).map(|notice| Down::Notify { radio, notice }));
    }

    /// A group has at most one such alert, so a stranger cannot flood its members.
    pub(super) fn raise_open_alert(&mut self, cx: &mut Shared, group: &GroupId, location: Option<Location>) {
        let user = &UserId::unknown();
        if !self.groups.get(group).is_some_and(|state| state.alerts.contains_key(user)) {
            let asker = Asker { user, radio: RadioId::default(), is_unaware: false };
            self.set_alert(cx, group, asker, user, &Change { alert: Some(true), location, ..Change::default() }, None);
        }
    }

    /// It does not take the place of an alert that the user has raised, and waits for the end of that.
    pub(super) fn raise_hazard_alert(&mut self, cx: &mut Shared, group: &GroupId, user: &UserId, hazard: Hazard) {
        if self.groups.get(group).and_then(|state| state.alerts.get(user)).is_none_or(|alert| alert.hazard().is_some())
        {
            let asker = Asker { user, radio: RadioId::default(), is_unaware: true };
            let change = Change { alert: Some(true), location: cx.current_location(user), ..Change::default() };
            self.set_alert(cx, group, asker, user, &change, Some(hazard));
        }
    }

    pub(crate) fn is_urgent(&self, group: &GroupId) -> bool {
        self.groups.get(group).is_some_and(|state| state.alarm.is_some())
    }

    pub(crate) fn is_in_distress(&self, group: &GroupId) -> bool {
        self.groups.get(group).is_some_and(|state| state.alarm.is_some() || !state.alerts.is_empty())
    }

    /// Those who have called for help in the group.
    pub(crate) fn in_distress(&self, group: &GroupId) -> Vec<UserId> {
        let callers =
            |state: &GroupState| state.marks.keys().filter(|it| !state.has_only_hazard(it)).cloned().collect();
        self.groups.get(group).map(callers).unwrap_or_default()
    }

    pub(super) fn retype(&mut self, cx: &mut Shared, id: CallId, urgency: Urgency, by: Option<UserId>) {
        let Some(call) = self.calls.get_mut(&id) else { return };
        let is_broadcast_group = call.info.group().is_some_and(|group| cx.fleet.groups[group].broadcast.is_some());
        let call_type = CallType { urgency, broadcast: is_broadcast_group && urgency == Urgency::Normal };
        let raised_by = by.filter(|_| urgency > Urgency::Normal);
        call.info = Arc::new(CallInfo { call_type, raised_by, ..CallInfo::clone(&call.info) });
        cx.command(call.info.plane, Command::Retype { room: RoomId(id.0), call_type });
        if urgency == Urgency::Normal {
            self.start_clocks(cx, id);
        }
        self.refresh(cx, id);
    }

    /// TNG2.
    pub(super) fn expire_alarms(&mut self, cx: &mut Shared) {
        while let Some((_, group)) = self.alarm_timeouts.first().filter(|(until, _)| *until <= cx.now).cloned() {
            if cx.serves(&group) {
                self.set_alarm(cx, &group, None, Urgency::Normal);
            } else {
                // Its owner ends it, and this node only if it comes to be that.
                let alarm = self
                    .replace_alarm(&group, None)
                    .map(|alarm| Alarm { until: Some(cx.now + Duration::from_secs(1)), ..alarm });
                self.replace_alarm(&group, alarm);
            }
        }
    }

    fn set_alert(
        &mut self,
        cx: &mut Shared,
        group: &GroupId,
        asker: Asker,
        alerter: &UserId,
        change: &Change,
        hazard: Option<Hazard>,
    ) {
        let active = change.alert == Some(true);
        let state = self.groups.entry(group.clone()).or_default();
        // Those who got an alert get its cancellation.
        let hazard = hazard.or_else(|| state.alerts.get(alerter).filter(|_| !active)?.hazard().cloned());
        if hazard.is_some() && !active && alerter == asker.user && cx.is_in_hazard(alerter, group) {
            return;
        }
        let ends_own = !active && hazard.is_none() && state.alerts.contains_key(alerter);
        let notice = Arc::new(Notice::Alert {
            group: group.clone(),
            alerter: alerter.clone(),
            by: asker.user.clone(),
            active,
            location: change.location,
            sealed_location: change.sealed_location.clone(),
            hazard,
        });
        let was_active =
            if active { state.alerts.insert(alerter.clone(), notice.clone()) } else { state.alerts.remove(alerter) }
                .is_some();
        state.update_marks(cx, active.then_some(alerter));
        if active || was_active {
            cx.reaffirm(group, Key::Alert(alerter.clone()));
            cx.report(Event::Alert { group: group.clone(), user: alerter.clone(), by: asker.user.clone(), active });
            let others = state.affiliated.keys().filter(|&&radio| radio != asker.radio);
            cx.down.extend(others.map(|&radio| Down::Notify { radio, notice: notice.clone() }));
        }
        cx.down.push_back(Down::Notify {
            radio: asker.radio,
            notice: Arc::new(Notice::Receipt { group: group.clone(), active }),
        });
        if let Some(hazard) = cx.hazard_around(alerter, group).filter(|_| ends_own) {
            self.raise_hazard_alert(cx, group, alerter, hazard);
        }
    }

    /// `asker` is `None` for a timeout.
    fn set_alarm(&mut self, cx: &mut Shared, group: &GroupId, asker: Option<Asker>, urgency: Urgency) {
        if urgency == Urgency::Normal && asker.is_some() {
            self.withdraw_declarations(cx, group);
        }
        let (old, by) = (self.replace_alarm(group, None), asker.map(|asker| asker.user.clone()));
        let was = old.as_ref().map_or(Urgency::Normal, |alarm| alarm.urgency);
        if urgency > Urgency::Normal {
            let until = cx.fleet.groups[group].emergency_timeout.map(|timeout| cx.now + timeout);
            let earlier = old.into_iter().filter(|_| was == urgency).flat_map(|alarm| alarm.raisers);
            self.replace_alarm(group, Some(Alarm { urgency, raisers: earlier.chain(by.clone()).collect(), until }));
        }
        self.groups.get_mut(group).into_iter().for_each(|state| state.update_marks(cx, None));
        cx.report(Event::Urgency { group: group.clone(), urgency, by: by.clone() });
        self.announce_alarm(cx, group, (was, urgency), by, asker);
    }

    /// Its timeout goes with it.
    pub(super) fn replace_alarm(&mut self, group: &GroupId, alarm: Option<Alarm>) -> Option<Alarm> {
        let timeout = |alarm: &Option<Alarm>| Some((alarm.as_ref()?.until?, group.clone()));
        let state = self.groups.entry(group.clone()).or_default();
        let old = std::mem::replace(&mut state.alarm, alarm);
        timeout(&old).iter().for_each(|timeout| _ = self.alarm_timeouts.remove(timeout));
        self.alarm_timeouts.extend(timeout(&state.alarm));
        old
    }

    /// Brings the group's call in line with its new state, and tells the members.
    pub(super) fn announce_alarm(
        &mut self,
        cx: &mut Shared,
        group: &GroupId,
        (was, urgency): (Urgency, Urgency),
        by: Option<UserId>,
        asker: Option<Asker>,
    ) {
        let state = &self.groups[group];
        let notice = Arc::new(Notice::Urgency { group: Some(group.clone()), was, is: urgency, by: by.clone() });
        let others: Vec<_> = state
            .affiliated
            .keys()
            .copied()
            .filter(|&radio| asker.is_none_or(|asker| asker.radio != radio || asker.is_unaware))
            .collect();
        self.must_reallocate = true;
        let Some(id) = state.call else {
            return cx.down.extend(others.into_iter().map(|radio| Down::Notify { radio, notice: notice.clone() }));
        };
        self.retype(cx, id, urgency, by);
        if urgency > Urgency::Normal {
            self.proceed(cx, id);
        }
        let call = &self.calls[&id];
        let (started, rings, caller) =
            (call.started || call.waiting.is_some(), call.rings(cx), call.lifetime.initiator);
        // The invitations of a new call are still to come, and say it all.
        for radio in others.into_iter().filter(|_| started) {
            let Some(party) = self.calls.get(&id).map(|call| call.roster.get(radio)) else { return };
            let may_be_ringing = rings && radio != caller && party != Some(Party::Present);
            if party.is_some_and(Party::has_leg) && !(may_be_ringing && urgency > Urgency::Normal) {
                cx.down.push_back(Down::Update { radio, call: id, notice: notice.clone() });
            } else if urgency > Urgency::Normal {
                // Also those who had left.
                self.release(cx, id, radio, None);
                self.invite(cx, id, radio);
            } else {
                cx.down.push_back(Down::Notify { radio, notice: notice.clone() });
            }
        }
    }
}

impl Alarm {
    pub(super) fn notice(&self, group: &GroupId) -> Arc<Notice> {
        Arc::new(Notice::Urgency {
            group: Some(group.clone()),
            was: Urgency::Normal,
            is: self.urgency,
            by: self.raisers.first().cloned(),
        })
    }
}
