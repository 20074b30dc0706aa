//! The users' side of what an administrator sees.

use std::collections::BTreeSet;
use std::time::Instant;

use floor::Indicator;

use super::Participating;
use super::radios::Radio;
use crate::fleet::{GroupId, UserId};
use crate::messages::RadioId;
use crate::{CallId, Shared, SignInView};

impl Participating {
    /// The users of these radios: those who talk in the call, and all.
    pub(crate) fn parties(&self, call: CallId, radios: Vec<RadioId>) -> (Vec<UserId>, Vec<UserId>) {
        let radios = radios.into_iter().map(|id| &self.radios[id]);
        let talks =
            |radio: &&Radio| radio.legs.iter().any(|&(of, leg)| of == call && self.legs[leg].talks_since.is_some());
        let talkers = radios.clone().filter(talks).map(|radio| radio.user.clone()).collect();
        (talkers, Vec::from_iter(BTreeSet::from_iter(radios.map(|radio| radio.user.clone()))))
    }

    /// Who talks in the call and since when, and who is in its queue.
    pub(crate) fn floor(
        &self,
        call: CallId,
        radios: impl Iterator<Item = RadioId>,
    ) -> (Vec<(&UserId, Instant)>, Vec<&UserId>) {
        let (mut talkers, mut queue) = (Vec::new(), Vec::new());
        for radio in radios.map(|id| &self.radios[id]) {
            for leg in radio.legs.iter().filter(|&&(of, _)| of == call).map(|&(_, leg)| &self.legs[leg]) {
                talkers.extend(leg.talks_since.map(|since| (&radio.user, since)));
                queue.extend(leg.place.map(|place| (place, &radio.user)));
            }
        }
        talkers.sort_by_key(|&(_, since)| std::cmp::Reverse(since));
        queue.sort();
        (talkers, queue.into_iter().map(|(_, user)| user).collect())
    }

    /// Whether an ordinary press would take the floor from this talker.
    pub(crate) fn would_override(&self, cx: &Shared, group: &GroupId, user: &UserId, talker: &UserId) -> bool {
        let [own, other] = [user, talker].map(|user| self.standing(cx, user, Some(group)));
        own.overrides(own.rank(0, Indicator::NORMAL), other.rank(0, Indicator::NORMAL))
    }

    pub(crate) fn sign_in_views(&self, cx: &Shared, now: Instant, user: &UserId) -> Vec<SignInView> {
        let view = |(_, radio): (_, &Radio)| SignInView {
            user: user.clone(),
            client_id: radio.client_id.to_string(),
            address: radio.binding.source,
            transport: radio.binding.flow.transport.name(),
            phone: radio.is_phone,
            seconds_left: radio.binding.expires.saturating_duration_since(now).as_secs(),
            groups: cx.listed_groups(user, radio.groups.clone()),
            functional_aliases: cx.holdings.of(user).to_vec(),
            in_emergency: self.in_emergency.contains(user),
        };
        self.radios.of(user.as_str()).map(view).collect()
    }
}
