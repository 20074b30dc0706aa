//! One node handles a location report. The others hear only of a user who has moved some way, or would go stale.

use std::collections::{BTreeSet, HashMap};

use sip::body::Location;

use super::{Cause, Cluster, NodeId, Said};
use crate::fleet::UserId;
use crate::geography::Position;
use crate::{Service, Shared};

const REPORTS_AT_ONCE: usize = 500;

/// With the place, its accuracy and its time.
pub(super) type Report = (UserId, Option<([u8; 6], Option<u32>, i64)>);

pub(super) struct Sharing {
    step: f64,
    /// As all nodes have them.
    shared: HashMap<UserId, Position>,
    untold: BTreeSet<UserId>,
}

impl Sharing {
    pub(super) fn new(step: u32) -> Self {
        Self { step: step.into(), shared: HashMap::new(), untold: BTreeSet::new() }
    }

    fn note(&mut self, user: &UserId, position: Option<Position>) {
        self.shared.remove(user);
        self.shared.extend(position.map(|position| (user.clone(), position)));
    }
}

impl Cluster {
    pub(super) fn share_positions(&mut self) {
        let users = Vec::from_iter(std::mem::take(&mut self.positions.untold));
        self.tell_positions(None, &users);
    }

    pub(super) fn repeat_positions(&mut self, to: NodeId) {
        let users = Vec::from_iter(self.positions.shared.keys().cloned());
        self.tell_positions(Some(to), &users);
    }

    fn tell_positions(&mut self, to: Option<NodeId>, users: &[UserId]) {
        for users in users.chunks(REPORTS_AT_ONCE) {
            let place = |user| self.positions.shared.get(user).map(|it| (it.location.octets(), it.accuracy, it.time));
            self.say(to, Said::Positions(users.iter().map(|user| (user.clone(), place(user))).collect()));
        }
    }
}

impl Shared {
    /// After a user's position has been set. `is_awaited` if somebody has asked for it.
    pub(crate) fn share_position(&mut self, user: &UserId, is_awaited: bool) {
        let Some(cluster) = &mut self.cluster else { return };
        let (sharing, position) = (&mut cluster.positions, self.positions.of(user));
        let half_life = self.settings.max_location_age.as_millis() as i64 / 2;
        let is_news = match (sharing.shared.get(user), position) {
            (Some(old), Some(new)) => {
                is_awaited || old.location.metres_to(new.location) >= sharing.step || old.time + half_life < new.time
            }
            (old, new) => old.is_some() || new.is_some(),
        };
        if is_news {
            sharing.note(user, position);
            sharing.untold.extend((self.cause == Cause::Own).then(|| user.clone()));
        }
    }
}

impl Service {
    pub(super) fn adopt_positions(&mut self, reports: Vec<Report>) {
        let cx = &mut self.shared;
        for (user, place) in reports {
            let position = place.map(|(octets, accuracy, time)| Position {
                location: Location::from_octets(octets),
                accuracy,
                time,
            });
            let is_older = cx.positions.of(&user).zip(position).is_some_and(|(known, told)| told.time < known.time);
            let is_withheld = position.is_some() && cx.privacy(&user) == crate::Privacy::Off;
            if let Some(user) = cx.user_id(user.as_str()).filter(|_| !is_older && !is_withheld) {
                cx.positions.set(&user, position);
                cx.cluster.iter_mut().for_each(|cluster| cluster.positions.note(&user, position));
                self.participating.send_seats(cx, &user);
            }
        }
    }
}
