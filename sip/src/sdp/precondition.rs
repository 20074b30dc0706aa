//! Quality-of-service preconditions, in the segmented form that IMS uses (RFC 3312 §5).

use std::fmt::Write;

/// The state of a peer's access network. Ours needs no reservation.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Precondition {
    /// The directions that are reserved, and those that the peer must have, as an index of `DIRECTIONS`.
    current: usize,
    needed: usize,
}

const DIRECTIONS: [&str; 4] = ["none", "send", "recv", "sendrecv"];

impl Precondition {
    /// From the values of `a=curr` and `a=des`.
    pub(super) fn parse<'a>(
        current: impl Iterator<Item = &'a str>,
        desired: impl Iterator<Item = &'a str>,
    ) -> Option<Self> {
        let words = |line: &'a str| Vec::from_iter(line.split_ascii_whitespace());
        let direction = |name| DIRECTIONS.iter().position(|known| *known == name);
        let current = current.map(words).find_map(|words| match words[..] {
            ["qos", "local", name] => direction(name),
            _ => None,
        });
        let needed = desired.map(words).filter_map(|words| match words[..] {
            ["qos", "mandatory", "local", name] => direction(name),
            _ => None,
        });
        Some(Self { current: current?, needed: needed.fold(0, |all, one| all | one) })
    }

    pub(super) fn is_met(self) -> bool {
        self.needed & !self.current == 0
    }

    /// Our answer, in which the peer's side is the remote one and its directions are reversed.
    pub(super) fn write(self, text: &mut String) -> std::fmt::Result {
        let reversed = |directions: usize| DIRECTIONS[directions >> 1 | (directions & 1) << 1];
        write!(text, "a=curr:qos local sendrecv\r\na=curr:qos remote {}\r\n", reversed(self.current))?;
        write!(text, "a=des:qos mandatory local sendrecv\r\n")?;
        match self.needed {
            0 => write!(text, "a=des:qos optional remote sendrecv\r\n")?,
            needed => write!(text, "a=des:qos mandatory remote {}\r\n", reversed(needed))?,
        }
        if !self.is_met() {
            write!(text, "a=conf:qos remote {}\r\n", reversed(self.needed))?;
        }
        Ok(())
    }
}
