//! A group's state as the facts that the nodes of a cluster share.

use std::collections::BTreeMap;
use std::sync::Arc;

use base64::prelude::{BASE64_STANDARD, Engine};
use floor::Urgency;
use serde::{Deserialize, Serialize};
use sip::body::{Location, Part};

use super::Controlling;
use super::attention::Mark;
use super::urgency::Alarm;
use crate::Shared;
use crate::cluster::{Derived, Fact, Key};
use crate::fleet::{GroupId, UserId};
use crate::messages::{Down, Hazard, Notice, Subject, Up};

/// A stored format. A field can be added with a default, and never renamed or removed.
#[derive(Default, Deserialize, PartialEq, Serialize)]
struct AlertRecord {
    location: Option<[u8; 6]>,
    /// In Base64.
    sealed_location: Option<String>,
    /// The zone's name, and whether the user's own radios are told.
    hazard: Option<(String, bool)>,
}

impl AlertRecord {
    fn of(notice: &Notice) -> Self {
        let Notice::Alert { location, sealed_location, hazard, .. } = notice else { return Self::default() };
        Self {
            location: location.map(Location::octets),
            sealed_location: sealed_location.as_ref().map(|part| BASE64_STANDARD.encode(&part.body)),
            hazard: hazard.as_ref().map(|hazard| (hazard.name.clone(), hazard.tells_radio)),
        }
    }

    fn notice(self, group: &GroupId, user: &UserId, active: bool) -> Arc<Notice> {
        let sealed = self.sealed_location.and_then(|text| BASE64_STANDARD.decode(text).ok()).filter(|_| active);
        Arc::new(Notice::Alert {
            group: group.clone(),
            alerter: user.clone(),
            by: user.clone(),
            active,
            location: self.location.map(Location::from_octets),
            sealed_location: sealed.map(|body| Box::new(Part { content_type: Location::TYPE, body: body.into() })),
            hazard: self.hazard.map(|(name, tells_radio)| Hazard { name, tells_radio }),
        })
    }
}

impl Controlling {
    pub(crate) fn derive(&self, cx: &Shared, group: &GroupId) -> Vec<Derived> {
        let mut parts = Vec::from_iter(cx.regroups.get(group).map(|regroup| Derived::new(Key::Regroup, regroup)));
        parts.extend(
            cx.live.incidents.get(group).filter(|points| **points > 0).map(|it| Derived::new(Key::Incident, it)),
        );
        let Some(state) = self.groups.get(group) else { return parts };
        parts
            .extend(state.alerts.iter().map(|(user, it)| Derived::new(Key::Alert(user.clone()), &AlertRecord::of(it))));
        if let Some(Alarm { urgency, raisers, until }) = &state.alarm {
            let part = |user: &UserId| Derived::new(Key::Raiser(user.clone()), &(*urgency == Urgency::Emergency));
            parts.extend(raisers.iter().map(|user| Derived { until: *until, ..part(user) }));
        }
        parts.extend(
            state
                .marks
                .iter()
                .map(|(user, it)| Derived::new(Key::Mark(user.clone()), &(it.since, &it.acknowledged_by))),
        );
        parts
    }

    /// `facts` are all of the group's. Returns what has changed, unless the group's call has told of it.
    pub(crate) fn adopt(&mut self, cx: &mut Shared, group: &GroupId, facts: &[Fact]) -> Vec<Arc<Notice>> {
        let (mut alerts, mut marks, mut raisers, mut incident) = (BTreeMap::new(), BTreeMap::new(), Vec::new(), 0);
        for fact in facts {
            match &fact.key {
                Key::Incident => incident = fact.read().unwrap_or(0),
                Key::Alert(user) => {
                    alerts.extend(fact.read().map(|it: AlertRecord| (user.clone(), it.notice(group, user, true))))
                }
                Key::Mark(user) => marks.extend(
                    fact.read().map(|(since, acknowledged_by)| (user.clone(), Mark::new(since, acknowledged_by))),
                ),
                Key::Raiser(user) => raisers.extend(fact.read().map(|is_emergency: bool| (is_emergency, user, fact))),
                _ => {}
            }
        }
        if cx.live.incidents.insert(group.clone(), incident).unwrap_or(0) != incident {
            cx.up.push_back(Up::Reconsider(Subject::Group(group.clone())));
        }
        // An emergency goes before an imminent peril from the other side of a partition.
        let is_emergency = raisers.iter().any(|&(is_emergency, ..)| is_emergency);
        raisers.retain(|&(own, ..)| own == is_emergency);
        raisers.sort_by_key(|(.., fact)| fact.stamp);
        let until = raisers.iter().map(|(.., fact)| fact.until).max().flatten();
        let alarm = (!raisers.is_empty()).then(|| Alarm {
            urgency: if is_emergency { Urgency::Emergency } else { Urgency::ImminentPeril },
            raisers: raisers.iter().map(|&(_, user, _)| user.clone()).collect(),
            until: until.map(|until| cx.clock.future(cx.now, until).unwrap_or(cx.now)),
        });
        let (is, by) = alarm.as_ref().map_or((Urgency::Normal, None), |it| (it.urgency, it.raisers.first().cloned()));
        let was = self.replace_alarm(group, alarm).map_or(Urgency::Normal, |old| old.urgency);

        let state = self.groups.entry(group.clone()).or_default();
        let old = std::mem::replace(&mut state.alerts, alerts);
        state.marks = marks;
        state.update_marks(cx, None);
        let raised = state.alerts.iter().filter(|(user, _)| !old.contains_key(*user)).map(|(_, it)| it.clone());
        let cancelled = old.iter().filter(|(user, _)| !state.alerts.contains_key(*user));
        let mut notices =
            Vec::from_iter(raised.chain(cancelled.map(|(user, it)| AlertRecord::of(it).notice(group, user, false))));
        if was != is && state.call.is_some() {
            self.announce_alarm(cx, group, (was, is), by, None);
        } else if was != is {
            notices.push(Arc::new(Notice::Urgency { group: Some(group.clone()), was, is, by }));
        }
        notices
    }

    pub(crate) fn tell_members(&self, cx: &mut Shared, group: &GroupId, notices: &[Arc<Notice>]) {
        for notice in notices {
            let radios = self.groups.get(group).into_iter().flat_map(|state| state.affiliated.keys());
            cx.down.extend(radios.map(|&radio| Down::Notify { radio, notice: notice.clone() }));
        }
    }
}
