//! The groups' side of what an administrator sees.

use std::time::Instant;

use super::Controlling;
use super::roster::Party;
use crate::messages::{Notice, RadioId, Scope};
use crate::{AlertView, CallId, CallView, EmergencyView};

impl Controlling {
    /// Each with the radios that are present, and still without their users.
    pub(crate) fn views(&self, now: Instant) -> impl Iterator<Item = (CallId, CallView, Vec<RadioId>)> {
        self.calls.iter().map(move |(&id, call)| {
            let view = CallView {
                id: id.to_string(),
                group: call.info.group().cloned(),
                caller: call.info.caller.clone(),
                organization: call.owner.clone(),
                urgency: call.info.call_type.urgency.name(),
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

    pub(crate) fn alert_views(&self) -> impl Iterator<Item = AlertView> {
        self.groups.values().flat_map(|state| state.alerts.values()).filter_map(|notice| {
            let Notice::Alert { group, alerter, location, .. } = &**notice else { return None };
            let (latitude, longitude) = location.map(|location| location.degrees()).unzip();
            Some(AlertView { group: group.clone(), user: alerter.clone(), latitude, longitude })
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
