//! Which of the latest packet numbers have been seen (RFC 3711 §3.3.2).

#[derive(Clone, Copy, Debug)]
pub struct Window {
    highest: u64,
    /// Bit n stands for `highest - n`.
    seen: u128,
}

impl Window {
    pub(crate) const SIZE: u64 = 128;

    /// Only `first` has been seen.
    pub(crate) fn starting_at(first: u64) -> Self {
        Self { highest: first, seen: 1 }
    }

    /// Everything up to `last` counts as seen.
    pub fn closed_through(last: u64) -> Self {
        Self { highest: last, seen: u128::MAX }
    }

    pub(crate) fn highest(&self) -> u64 {
        self.highest
    }

    pub fn is_new(&self, number: u64) -> bool {
        self.highest.checked_sub(number).is_none_or(|age| age < Self::SIZE && self.seen >> age & 1 == 0)
    }

    /// Records a number for which `is_new` holds.
    pub fn insert(&mut self, number: u64) {
        if let Some(age) = self.highest.checked_sub(number) {
            self.seen |= 1 << age;
        } else {
            let advance = number - self.highest;
            self.seen = if advance < Self::SIZE { self.seen << advance | 1 } else { 1 };
            self.highest = number;
        }
    }
}

/// The full number nearest to `known` whose low 16 bits are `sequence` (RFC 3711 §3.3.1).
pub(crate) fn extend(known: u64, sequence: u16) -> u64 {
    let distance = sequence.wrapping_sub(known as u16) as i16;
    known.checked_add_signed(distance.into()).unwrap_or(sequence.into())
}
