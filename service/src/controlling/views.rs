//! The groups' side of what an administrator sees.

use std::time::Instant;

use super::Controlling;
use super::roster::Party;
use crate::fleet::GroupId;
use crate::messages::{CallInfo, Notice, RadioId, Scope};
use crate::{AlertView, CallId, CallView, EmergencyView, Shared};

impl Controlling {
    /// Each with the radios that are present, and still without their users.
    pub(crate) fn views(&self, now: Instant) -> impl Iterator<Item = (CallId, CallView, Vec<RadioId>)> {
        self.calls.iter().map(move |(&id, call)| {
            let view = CallView {
                id: id.to_string(),
                group: call.info.group().cloned(),
                caller: call.info.caller.clone(),
                organization: call.owner.clone(),
                urgency: call.info.call_type.urgency.name().into(),
                node: None,
                broadcast: call.info.call_type.broadcast,
                duplex: matches!(call.info.scope, Scope::Private(private) if private.duplex),
                seconds: (now - call.opened).as_secs(),
                legs: call.roster.legs(),
                talkers: Vec::new(),
                participants: Vec::new(),
            };
            (id, view, call.roster.those(Party::Present).collect())
        })
    }

    /// With the radios that are present.
    pub(crate) fn call_of(&self, group: &GroupId) -> Option<(&CallInfo, impl Iterator<Item = RadioId>)> {
        let call = self.calls.get(&self.groups.get(group)?.call?)?;
        Some((&call.info, call.roster.those(Party::Present)))
    }

    pub(crate) fn alert_views(&self, cx: &Shared) -> impl Iterator<Item = AlertView> {
        self.groups.values().flat_map(|state| state.alerts.values()).filter_map(|notice| {
            let Notice::Alert { group, alerter, hazard, .. } = &**notice else { return None };
            let (latitude, longitude) = notice.location(cx).map(|location| location.degrees()).unzip();
            let hazard = hazard.as_ref().map(|hazard| hazard.name.clone());
            Some(AlertView { group: group.clone(), user: alerter.clone(), latitude, longitude, hazard })
        })
    }

    pub(crate) fn emergency_views(&self) -> impl Iterator<Item = EmergencyView> {
        self.groups.iter().filter_map(|(group, state)| {
            let alarm = state.alarm.as_ref()?;
            Some(EmergencyView {
                group: group.clone(),
                urgency: alarm.urgency.name(),
                declared_by: alarm.raisers.clone(),
            })
        })
    }
}
