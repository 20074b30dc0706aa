//! Secret multiples of a fixed point, and secret powers of a fixed number, from a table.

use subtle::{ConditionallySelectable, ConstantTimeEq};
use zeroize::Zeroizing;

use super::field::{BYTES, Scalar, write};

pub(super) trait Element: ConditionallySelectable {
    const NEUTRAL: Self;

    /// Takes the same time for all inputs, equal and neutral ones too.
    fn join(&self, other: &Self) -> Self;
}

/// Row n holds the first 16 multiples of 2^(16n) times the base.
pub(super) struct Comb<T>(Vec<[T; 16]>);

impl<T: Element> Comb<T> {
    pub(super) fn of(mut base: T) -> Self {
        let row = |_| {
            let mut row = [T::NEUTRAL; 16];
            (1..16).for_each(|digit| row[digit] = row[digit - 1].join(&base));
            (0..16).for_each(|_| base = base.join(&base));
            row
        };
        Self((0..BYTES / 2).map(row).collect())
    }

    /// Every entry of the table is read, whatever the scalar is.
    pub(super) fn times(&self, scalar: &Scalar) -> T {
        let (bytes, mut sum) = (Zeroizing::new(write(scalar)), T::NEUTRAL);
        for shift in [12, 8, 4, 0] {
            (0..4).for_each(|_| sum = sum.join(&sum));
            for (row, pair) in self.0.iter().zip(bytes.rchunks_exact(2)) {
                let (digit, mut chosen) = (u16::from_be_bytes([pair[0], pair[1]]) >> shift & 15, T::NEUTRAL);
                row.iter().zip(0u16..).for_each(|(entry, place)| chosen.conditional_assign(entry, place.ct_eq(&digit)));
                sum = sum.join(&chosen);
            }
        }
        sum
    }
}
