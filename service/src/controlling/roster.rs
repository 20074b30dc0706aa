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
    /// There is no room for it, and it is invited when there is.
    Excluded,
    /// Left by choice (§10.1.1.4.6).
    Gone,
}

#[derive(Debug, Default)]
pub(super) struct Roster {
    parties: BTreeMap<RadioId, Party>,
    coming: usize,
    present: usize,
    excluded: usize,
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
        let is_excluded = |party| usize::from(party == Some(Party::Excluded));
        self.excluded = self.excluded + is_excluded(party) - is_excluded(before);
        before
    }

    pub(super) fn with_legs(&self) -> impl Iterator<Item = RadioId> {
        self.iter().filter(|(_, party)| party.has_leg()).map(|(radio, _)| radio)
    }

    pub(super) fn those(&self, wanted: Party) -> impl Iterator<Item = RadioId> {
        self.iter().filter(move |&(_, party)| party == wanted).map(|(radio, _)| radio)
    }

    pub(super) fn excluded(&self) -> usize {
        self.excluded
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
    pub(super) const INVITED: Self = Self::Coming { failures: 0 };

    pub(super) fn has_leg(self) -> bool {
        matches!(self, Self::Coming { .. } | Self::Present)
    }
}
