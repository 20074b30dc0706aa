//! The users' side of what an administrator sees.

use std::collections::BTreeSet;
use std::time::Instant;

use super::Participating;
use super::radios::Radio;
use crate::fleet::UserId;
use crate::messages::RadioId;
use crate::{CallId, Shared, SignInView};

impl Participating {
    /// The users of these radios: those who talk in the call, and all.
    pub(crate) fn parties(&self, call: CallId, radios: Vec<RadioId>) -> (Vec<UserId>, Vec<UserId>) {
        let radios = radios.into_iter().map(|id| &self.radios[id]);
        let talks = |radio: &&Radio| radio.legs.iter().any(|&(of, leg)| of == call && self.legs[leg].is_talking);
        let talkers = radios.clone().filter(talks).map(|radio| radio.user.clone()).collect();
        (talkers, Vec::from_iter(BTreeSet::from_iter(radios.map(|radio| radio.user.clone()))))
    }

    pub(crate) fn sign_in_views(&self, cx: &Shared, now: Instant, user: &UserId) -> Vec<SignInView> {
        let view = |(_, radio): (_, &Radio)| SignInView {
            user: user.clone(),
            client_id: radio.client_id.to_string(),
            address: radio.binding.source,
            transport: radio.binding.flow.transport.name(),
            phone: radio.is_phone,
            seconds_left: radio.binding.expires.saturating_duration_since(now).as_secs(),
            groups: radio.groups.clone(),
            functional_aliases: cx.holdings.of(user).to_vec(),
            in_emergency: self.in_emergency.contains(user),
        };
        self.radios.of(user.as_str()).map(view).collect()
    }
}
