//! Writes down a group's state, for a capture or the database, and brings it back.

use std::sync::Arc;
use std::time::{Duration, Instant};

use floor::Urgency;
use sip::body::Location;

use super::Controlling;
use super::attention::Mark;
use super::urgency::Alarm;
use crate::Shared;
use crate::fleet::{GroupId, UserId};
use crate::messages::{CallInfo, Down, Hazard, Notice, RadioId};
use crate::trace::GroupRecord;

impl Controlling {
    /// Before the call changes anything.
    pub(super) fn trace_start(&self, cx: &mut Shared, call: &CallInfo, caller: RadioId, callees: &[RadioId]) {
        if cx.is_tracing {
            let group = call.group().map(|group| self.record_group(cx, group));
            cx.down.push_back(Down::Began {
                call: Arc::new(call.clone()),
                parties: [&[caller], callees].concat(),
                group: group.map(Box::new),
            });
        }
    }

    pub(crate) fn record_group(&self, cx: &Shared, id: &GroupId) -> GroupRecord {
        let state = self.groups.get(id);
        let (alarm, alerts) =
            (state.and_then(|state| state.alarm.as_ref()), state.into_iter().flat_map(|it| &it.alerts));
        let place = |(user, notice): (&UserId, &Arc<Notice>)| match **notice {
            Notice::Alert { location: Some(at), .. } => Some((user.to_string(), at.degrees())),
            _ => None,
        };
        let left = |until: Instant| until.saturating_duration_since(cx.now).as_millis().try_into().unwrap_or(u32::MAX);
        GroupRecord {
            id: id.to_string(),
            incident: cx.live.incidents.get(id).copied().unwrap_or(0),
            emergency: alarm.is_some_and(|alarm| alarm.urgency == Urgency::Emergency),
            raisers: alarm.iter().flat_map(|alarm| &alarm.raisers).map(ToString::to_string).collect(),
            milliseconds_left: alarm.and_then(|alarm| alarm.until).map(left),
            alerters: alerts.clone().map(|(user, _)| user.to_string()).collect(),
            hazards: alerts
                .clone()
                .filter_map(|(user, it)| Some((user.to_string(), it.hazard()?.name.clone(), it.hazard()?.tells_radio)))
                .collect(),
            regroup: cx.regroups.get(id).cloned(),
            locations: alerts.filter_map(place).collect(),
            marks: (state.into_iter().flat_map(|state| &state.marks))
                .map(|(user, mark)| {
                    (user.to_string(), mark.since, mark.acknowledged_by.as_ref().map(ToString::to_string))
                })
                .collect(),
        }
    }

    /// The record is of the time `then`.
    pub(crate) fn restore(&mut self, cx: &mut Shared, then: Instant, record: &GroupRecord) {
        let Some(group) = cx.group_id(&record.id) else { return };
        cx.live.incidents.insert(group.clone(), record.incident);
        let state = self.groups.entry(group.clone()).or_default();
        // An alert outlasts its sender's removal from the fleet.
        for user in record.alerters.iter().map(|user| UserId::from(user.as_str())) {
            let place = record.locations.iter().find(|(of, _)| of == user.as_str());
            let location = place.and_then(|&(_, (latitude, longitude))| Location::from_degrees(latitude, longitude));
            let (alerter, by) = (user.clone(), user.clone());
            let hazard = record.hazards.iter().find(|(of, ..)| of == user.as_str());
            let hazard = hazard.map(|(_, name, tells_radio)| Hazard { name: name.clone(), tells_radio: *tells_radio });
            let notice = Notice::Alert {
                group: group.clone(),
                alerter,
                by,
                active: true,
                location,
                sealed_location: None,
                hazard,
            };
            state.alerts.insert(user, Arc::new(notice));
        }
        let raisers = Vec::from_iter(record.raisers.iter().map(|user| UserId::from(user.as_str())));
        if !raisers.is_empty() {
            let urgency = if record.emergency { Urgency::Emergency } else { Urgency::ImminentPeril };
            let until = record.milliseconds_left.map(|left| then + Duration::from_millis(left.into()));
            self.alarm_timeouts.extend(until.map(|until| (until, group)));
            state.alarm = Some(Alarm { urgency, raisers, until });
        }
        let mark = |(user, since, by): &(String, i64, Option<String>)| {
            (user.as_str().into(), Mark::new(*since, by.as_deref().map(Into::into)))
        };
        state.marks = record.marks.iter().map(mark).collect();
        state.update_marks(cx, None);
    }
}
