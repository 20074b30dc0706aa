//! Refuses a MIKEY message that is old, or has come before (RFC 3830 §5.4).

use std::collections::BTreeSet;

use crate::{Error, Opened, Uid};

/// How far a sender's clock may be from ours.
const SKEW: i64 = 300;

/// It holds ten minutes of messages, each of which has cost its receiver a pairing.
#[derive(Debug, Default)]
pub struct Freshness(BTreeSet<(i64, Uid, u32)>);

impl Freshness {
    pub fn admit(&mut self, now: i64, message: &Opened) -> Result<(), Error> {
        self.0 = self.0.split_off(&(now - SKEW, Uid::default(), 0));
        match (message.time - now).abs() > SKEW {
            true => Err(Error::Stale),
            false if self.0.insert((message.time, message.sender, message.key.id)) => Ok(()),
            false => Err(Error::Replayed),
        }
    }
}
