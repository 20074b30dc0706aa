//! Which groups a radio takes part in (§9.2.2.2).

use std::collections::BTreeSet;

use super::Participating;
use super::publication::Package;
use crate::fleet::GroupId;
use crate::messages::{RadioId, Up};
use crate::{Event, Shared};

impl Participating {
    /// Makes a radio's groups those of `wanted` that it may have. Past the limit, those it has are kept first.
    pub(super) fn set_affiliations(&mut self, cx: &mut Shared, id: RadioId, mut wanted: Vec<GroupId>) {
        let radio = &self.radios[id];
        let user = radio.user.clone();
        wanted.retain(|group| cx.fleet.membership(&user, group).is_some() && !cx.fleet.groups[group].disabled);
        wanted.sort_by_key(|group| radio.groups.binary_search(group).is_err());
        let limit = cx.fleet.users[&user].max_affiliations;
        let mut counted = self.radios.groups_of(&user, Some(id));
        let mut granted = BTreeSet::new();
        for group in &wanted {
            if counted.len() < limit || counted.contains(group) {
                counted.insert(group);
                granted.insert(group.clone());
            }
        }
        if granted.iter().eq(&radio.groups) {
            return;
        }
        let left = radio.groups.iter().filter(|group| !granted.contains(*group));
        cx.up.extend(left.map(|group| Up::Deaffiliated { group: group.clone(), radio: id }));
        let joined = granted.iter().filter(|group| radio.groups.binary_search(group).is_err());
        cx.up.extend(joined.map(|group| Up::Affiliated { group: group.clone(), radio: id }));
        let groups = Vec::from_iter(granted);
        self.radios[id].groups = groups.clone();
        cx.report(Event::Affiliated { user, groups });
    }

    pub(super) fn has_room_for(&self, cx: &Shared, radio: RadioId, group: &GroupId) -> bool {
        let user = &self.radios[radio].user;
        let counted = self.radios.groups_of(user, None);
        counted.len() < cx.fleet.users[user].max_affiliations || counted.contains(group)
    }

    /// §9.2.2.2.12. It comes after the call is set up, so a refusal leaves nothing to undo.
    pub(super) fn affiliate_implicitly(&mut self, cx: &mut Shared, id: RadioId, group: &GroupId) {
        let radio = &self.radios[id];
        if !radio.groups.contains(group) {
            let (user, wanted) = (radio.user.clone(), radio.groups.iter().chain([group]).cloned().collect());
            self.set_affiliations(cx, id, wanted);
            self.notify_watchers(cx, &user, Package::Affiliation, None);
        }
    }
}
