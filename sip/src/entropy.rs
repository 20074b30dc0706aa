//! Randomness, asked for by purpose.

use std::collections::{HashMap, VecDeque};
use std::fmt::Display;
use std::ops::Range;
use std::str::FromStr;
use std::time::Duration;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

/// What a value is for. Each says what the values of that purpose are told apart by.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Purpose {
    /// For our answer to a request: by `Headers::transaction`.
    ToTag,
    Nonce,
    EntityTag,
    Standby,
    /// The user that the request proved it came from, where replay has no passwords.
    Sender,
    /// For our own request, by the same.
    Branch,
    /// For a dialog that we start: by its From and its target.
    FromTag,
    CallId,
    /// For a session: by its Call-ID.
    Origin,
    Ssrc,
    Port,
    /// By the session's origin, the media line and the suite.
    Key,
    /// The session identity of each call in turn.
    Call,
}

/// The values that a capture shows, as they stand on the wire.
#[derive(Clone, Debug, Default)]
pub struct Script(HashMap<(Purpose, String), VecDeque<String>>);

impl Script {
    /// A value that is already there is taken for a retransmission.
    pub fn add(&mut self, purpose: Purpose, about: impl Display, value: impl Display) {
        let (values, value) = (self.0.entry((purpose, about.to_string())).or_default(), value.to_string());
        if !values.contains(&value) {
            values.push_back(value);
        }
    }
}

/// A cryptographic generator. The driver seeds it from the system, and a simulator from a number.
pub struct Entropy {
    random: StdRng,
    script: Option<Script>,
    /// The top byte of what `token_for` gives, by which a cluster finds the node that a message is for.
    pub prefix: Option<u8>,
}

impl Entropy {
    pub fn new(seed: [u8; 32]) -> Self {
        Self { random: StdRng::from_seed(seed), script: None, prefix: None }
    }

    /// For replay only: from now on it gives the script's values where that has any.
    pub fn follow(&mut self, script: Script) {
        self.script = Some(script);
    }

    pub fn supplied(&mut self, purpose: Purpose, about: impl Display) -> Option<String> {
        self.script.as_mut()?.0.get_mut(&(purpose, about.to_string()))?.pop_front()
    }

    pub fn supplied_number<T: FromStr>(&mut self, purpose: Purpose, about: impl Display) -> Option<T> {
        self.supplied(purpose, about)?.parse().ok()
    }

    /// A token that goes on the wire in hex.
    pub fn token_for(&mut self, purpose: Purpose, about: impl Display) -> u64 {
        self.supplied(purpose, about).and_then(|hex| u64::from_str_radix(hex.as_str(), 16).ok()).unwrap_or_else(|| {
            let token = self.token();
            self.prefix.map_or(token, |prefix| u64::from(prefix) << 56 | token >> 8)
        })
    }

    pub fn token(&mut self) -> u64 {
        self.random.random()
    }

    pub fn call_id(&mut self) -> String {
        format!("{:032x}", self.random.random::<u128>())
    }

    pub fn client_id(&mut self) -> String {
        client_id_from(&self.call_id())
    }

    pub fn ssrc(&mut self) -> u32 {
        self.random.random()
    }

    pub fn key(&mut self) -> [u8; 32] {
        self.random.random()
    }

    pub fn delay(&mut self, milliseconds: Range<u64>) -> Duration {
        // In replay nothing may be later than it was, or the captured answer would come before its question.
        Duration::from_millis(if self.script.is_some() {
            milliseconds.start
        } else {
            self.random.random_range(milliseconds)
        })
    }
}

/// A UUID as a URN (RFC 9562), which is the same for the same text.
pub fn client_id_from(text: &str) -> String {
    let hash = ring::digest::digest(&ring::digest::SHA256, text.as_bytes());
    let hex = &*crate::syntax::Hex::of(&hash.as_ref()[..16]);
    ["urn:uuid:", &hex[..8], "-", &hex[8..12], "-4", &hex[13..16], "-a", &hex[17..20], "-", &hex[20..]].concat()
}
