//! Randomness, asked for by purpose.

use std::ops::Range;
use std::time::Duration;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

/// A cryptographic generator. The driver seeds it from the system, and a simulator from a number.
pub struct Entropy(StdRng);

impl Entropy {
    pub fn new(seed: [u8; 32]) -> Self {
        Self(StdRng::from_seed(seed))
    }

    /// For a From or To tag, a branch, an entity tag or a session identity.
    pub fn token(&mut self) -> u64 {
        self.0.random()
    }

    pub fn call_id(&mut self) -> String {
        format!("{:032x}", self.0.random::<u128>())
    }

    /// A version 4 UUID as a URN (RFC 9562).
    pub fn client_id(&mut self) -> String {
        let hex = self.call_id();
        format!("urn:uuid:{}-{}-4{}-a{}-{}", &hex[..8], &hex[8..12], &hex[13..16], &hex[17..20], &hex[20..])
    }

    pub fn ssrc(&mut self) -> u32 {
        self.0.random()
    }

    pub fn key(&mut self) -> [u8; 32] {
        self.0.random()
    }

    pub fn delay(&mut self, milliseconds: Range<u64>) -> Duration {
        Duration::from_millis(self.0.random_range(milliseconds))
    }
}
