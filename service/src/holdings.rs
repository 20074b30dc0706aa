//! Who holds which functional alias.

use std::collections::HashMap;

use crate::fleet::{AliasId, UserId};

/// Both lists are in the order of taking.
#[derive(Debug, Default)]
pub(crate) struct Holdings {
    by_user: HashMap<UserId, Vec<AliasId>>,
    by_alias: HashMap<AliasId, Vec<UserId>>,
}

impl Holdings {
    pub(crate) fn of(&self, user: &UserId) -> &[AliasId] {
        self.by_user.get(user).map_or(&[], Vec::as_slice)
    }

    pub(crate) fn holders(&self, alias: &AliasId) -> &[UserId] {
        self.by_alias.get(alias).map_or(&[], Vec::as_slice)
    }

    /// The one that the user is shown under: the latest that was taken, or used for a call.
    pub(crate) fn current(&self, user: &UserId) -> Option<&AliasId> {
        self.of(user).last()
    }

    /// Does nothing unless the user holds it.
    pub(crate) fn make_current(&mut self, user: &UserId, alias: &AliasId) {
        self.by_user.get_mut(user).into_iter().for_each(|held| held.sort_by_key(|other| other == alias));
    }

    pub(crate) fn take(&mut self, user: &UserId, alias: &AliasId) {
        self.by_user.entry(user.clone()).or_default().push(alias.clone());
        self.by_alias.entry(alias.clone()).or_default().push(user.clone());
    }

    pub(crate) fn give_up(&mut self, user: &UserId, alias: &AliasId) {
        self.by_user.get_mut(user).into_iter().for_each(|held| held.retain(|other| other != alias));
        self.by_alias.get_mut(alias).into_iter().for_each(|holders| holders.retain(|other| other != user));
    }
}
