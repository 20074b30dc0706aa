//! Where each radio stands in one call.

use std::collections::BTreeMap;

use crate::messages::RadioId;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Party {
    /// Admitted or invited, with its media not yet set up.
    Coming {
        failures: u32,
    },
    Present,
    /// To be invited again.
    Missing {
        failures: u32,
    },
    /// Left by choice (§10.1.1.4.6).
    Gone,
}

#[derive(Debug, Default)]
pub(super) struct Roster {
    parties: BTreeMap<RadioId, Party>,
    coming: usize,
    present: usize,
}

impl Roster {
    pub(super) fn get(&self, radio: RadioId) -> Option<Party> {
        self.parties.get(&radio).copied()
    }

    /// Returns where the radio stood before.
    pub(super) fn set(&mut self, radio: RadioId, party: Option<Party>) -> Option<Party> {
        let before = match party {
            Some(party) => self.parties.insert(radio, party),
            None => self.parties.remove(&radio),
        };
        let is_coming = |party| usize::from(matches!(party, Some(Party::Coming { .. })));
        let is_present = |party| usize::from(party == Some(Party::Present));
        self.coming = self.coming + is_coming(party) - is_coming(before);
        self.present = self.present + is_present(party) - is_present(before);
        before
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (RadioId, Party)> {
        self.parties.iter().map(|(&radio, &party)| (radio, party))
    }

    pub(super) fn present(&self) -> usize {
        self.present
    }

    pub(super) fn legs(&self) -> usize {
        self.coming + self.present
    }
}

impl Party {
    pub(super) fn has_leg(self) -> bool {
        matches!(self, Self::Coming { .. } | Self::Present)
    }
}
