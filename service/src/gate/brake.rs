//! Slows password guessing, in a way that a guesser cannot turn against a signed-in radio.

use std::collections::HashMap;
use std::hash::{BuildHasher, RandomState};
use std::net::{IpAddr, Ipv6Addr};
use std::time::{Duration, Instant};

const FREE_TRIES_PER_NAME: u32 = 5;
const FREE_TRIES_PER_ADDRESS: u32 = 100;
const LONGEST_WAIT: Duration = Duration::from_secs(60);
/// Failures are forgotten after one or two generations, each ended by its age or its size.
const GENERATION: Duration = Duration::from_secs(600);
const GENERATION_SIZE: usize = 50_000;

/// Who is trying. The address is real, since a nonce works only where it was sent.
pub(super) struct Attempt<'a> {
    pub name: &'a str,
    pub ip: IpAddr,
    /// The user has a radio signed in from this very address and port.
    pub from_own_radio: bool,
    /// The user's last right password came from this address.
    pub from_usual_address: bool,
}

#[derive(Clone, Copy)]
struct Failures {
    count: u32,
    latest: Instant,
}

pub(super) struct Brake {
    hasher: RandomState,
    current: HashMap<u64, Failures>,
    previous: HashMap<u64, Failures>,
    began: Instant,
}

impl Brake {
    pub(super) fn new(now: Instant) -> Self {
        Self { hasher: RandomState::new(), current: HashMap::new(), previous: HashMap::new(), began: now }
    }

    /// How long this attempt must still wait, if at all.
    pub(super) fn wait(&mut self, now: Instant, attempt: &Attempt) -> Option<Duration> {
        if now >= self.began + GENERATION || self.current.len() >= GENERATION_SIZE {
            (self.previous, self.began) = (std::mem::take(&mut self.current), now);
        }
        if self.current.is_empty() && self.previous.is_empty() {
            return None;
        }
        let [name, address] = self.keys(attempt);
        let wait = |key, free_tries| {
            let Failures { count, latest } = self.failures(key)?;
            let wait = Duration::from_secs(2u64.saturating_pow(count.checked_sub(free_tries)?)).min(LONGEST_WAIT);
            (now < latest + wait).then(|| latest + wait - now)
        };
        let is_known = attempt.from_own_radio || attempt.from_usual_address;
        wait(name, FREE_TRIES_PER_NAME).max(wait(address, FREE_TRIES_PER_ADDRESS).filter(|_| !is_known))
    }

    pub(super) fn count_failure(&mut self, now: Instant, attempt: &Attempt) {
        for key in self.keys(attempt) {
            let count = self.failures(key).map_or(0, |failures| failures.count).saturating_add(1);
            self.current.insert(key, Failures { count, latest: now });
        }
    }

    fn failures(&self, key: u64) -> Option<Failures> {
        self.current.get(&key).or(self.previous.get(&key)).copied()
    }

    fn keys(&self, attempt: &Attempt) -> [u64; 2] {
        let host = host_of(attempt.ip);
        [self.hasher.hash_one((host, attempt.name, attempt.from_own_radio)), self.hasher.hash_one(host)]
    }
}

/// What limits count by: an IPv6 host has a whole /64 to choose from.
pub fn host_of(address: IpAddr) -> IpAddr {
    match address {
        IpAddr::V4(_) => address,
        IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into(),
    }
}
