//! Since when a user has called for help, and who has seen to it.

use std::collections::BTreeSet;

use super::{Controlling, GroupState};
use crate::fleet::{GroupId, UserId};
use crate::{Distress, Event, Shared};

#[derive(Debug)]
pub(super) struct Mark {
    /// In milliseconds since 1970. No two of a group are equal, so it names one without naming its user.
    pub since: i64,
    pub acknowledged_by: Option<UserId>,
    /// Whether it is of a hazard alert alone. `None` for one that has just been stored or shared.
    is_hazard: Option<bool>,
}

impl Mark {
    pub(super) fn new(since: i64, acknowledged_by: Option<UserId>) -> Self {
        Self { since, acknowledged_by, is_hazard: None }
    }
}

impl GroupState {
    pub(super) fn has_only_hazard(&self, user: &UserId) -> bool {
        self.alerts.get(user).is_some_and(|alert| alert.hazard().is_some())
            && self.alarm.as_ref().is_none_or(|alarm| !alarm.raisers.contains(user))
    }

    /// Follows the alerts and the alarm. A user who calls `again` has to be acknowledged again.
    pub(super) fn update_marks(&mut self, cx: &Shared, again: Option<&UserId>) {
        let callers = BTreeSet::from_iter(self.alerts.keys().chain(self.alarm.iter().flat_map(|alarm| &alarm.raisers)));
        self.marks.retain(|user, _| callers.contains(user));
        self.implied.retain(|user| callers.contains(user));
        let mut since = self.marks.values().map(|mark| mark.since + 1).fold(cx.clock.milliseconds(cx.now), i64::max);
        for user in callers {
            let is_hazard = self.has_only_hazard(user);
            let mark = self.marks.entry(user.clone()).or_insert(Mark::new(since, None));
            // A hazard and an emergency share neither their time nor their acknowledgement.
            if mark.is_hazard.replace(is_hazard) == Some(!is_hazard) {
                (mark.since, mark.acknowledged_by) = (since, None);
            }
            since += i64::from(mark.since == since);
            mark.acknowledged_by.take_if(|_| again == Some(user));
        }
    }
}

impl Controlling {
    /// The first to acknowledge it stays on record.
    pub(crate) fn acknowledge_distress(&mut self, cx: &mut Shared, group: &GroupId, since: i64, by: &UserId) {
        let marks = self.groups.get_mut(group).into_iter().flat_map(|state| &mut state.marks);
        for (user, mark) in marks.filter(|(_, mark)| mark.since == since && mark.acknowledged_by.is_none()) {
            mark.acknowledged_by = Some(by.clone());
            cx.report(Event::Acknowledged { group: group.clone(), user: user.clone(), by: by.clone() });
        }
    }

    pub(crate) fn distresses(&self, cx: &Shared, group: &GroupId, viewer: &UserId) -> Vec<Distress> {
        let Some(state) = self.groups.get(group) else { return Vec::new() };
        let view = |(user, mark): (&UserId, &Mark)| {
            let hazard = state.alerts.get(user).filter(|it| it.is_for(&cx.fleet, viewer)).and_then(|it| it.hazard());
            // A hazard alert is no part of an urgent call, and outlasts it.
            let alert = state.alerts.get(user).filter(|it| it.hazard().is_none() || state.has_only_hazard(user));
            let location = alert.and_then(|notice| notice.location(cx));
            let location = location.or_else(|| cx.current_location(user).filter(|_| !cx.hides_location(user)));
            let (latitude, longitude) = location.map(|location| location.degrees()).unzip();
            Distress {
                // As on a radio, an alert sets a restriction of identity aside.
                who: cx.person(user, alert.is_some() || user == viewer),
                since: mark.since,
                alert: alert.is_some(),
                hazard: hazard.map(|hazard| hazard.name.clone()),
                call: state.alarm.as_ref().filter(|alarm| alarm.raisers.contains(user)).map(|it| it.urgency.name()),
                latitude,
                longitude,
                acknowledged_by: mark.acknowledged_by.as_ref().map(|by| cx.person(by, by == viewer)),
            }
        };
        let is_raiser = |user| state.alarm.as_ref().is_some_and(|alarm| alarm.raisers.contains(user));
        let is_shown = |user| is_raiser(user) || state.alerts.get(user).is_none_or(|it| it.is_for(&cx.fleet, viewer));
        state.marks.iter().filter(|&(user, _)| is_shown(user)).map(view).collect()
    }
}
