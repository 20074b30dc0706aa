//! Datagrams that came before their leg did.
//!
//! A radio behind NAT sends its keep-alives as soon as it has our offer, which is before we have its
//! answer and its keys. They may be the only ones for many seconds.

use std::collections::{HashMap, VecDeque};
use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use super::Port;

const KEPT_FOR: Duration = Duration::from_secs(5);
const MAX_STRAYS: usize = 16_384;
/// Room for any keep-alive or floor request.
const MAX_BYTES: usize = 256;

#[derive(Debug)]
pub(super) struct Stray {
    pub at: Instant,
    pub from: SocketAddr,
    pub bytes: Vec<u8>,
}

/// The latest from each host on each port, so that one host's flood displaces nobody else's.
#[derive(Debug, Default)]
pub(super) struct Strays {
    latest: HashMap<(Port, IpAddr), Option<Stray>>,
    /// The keys of `latest`, oldest first.
    order: VecDeque<(Instant, (Port, IpAddr))>,
}

impl Strays {
    pub(super) fn keep(&mut self, now: Instant, port: Port, from: SocketAddr, bytes: &[u8]) {
        let key = (port, from.ip());
        if bytes.len() <= MAX_BYTES
            && self.latest.insert(key, Some(Stray { at: now, from, bytes: bytes.to_vec() })).is_none()
        {
            self.order.push_back((now + KEPT_FOR, key));
            self.expire(now);
        }
    }

    pub(super) fn take(&mut self, port: Port, host: IpAddr) -> Option<Stray> {
        self.latest.get_mut(&(port, host))?.take()
    }

    pub(super) fn expire(&mut self, now: Instant) {
        while let Some((_, key)) = self.order.pop_front_if(|(until, _)| *until <= now || self.latest.len() > MAX_STRAYS)
        {
            match self.latest.get(&key).and_then(|stray| Some(stray.as_ref()?.at + KEPT_FOR)) {
                Some(until) if now < until && self.latest.len() <= MAX_STRAYS => self.order.push_back((until, key)),
                _ => drop(self.latest.remove(&key)),
            }
        }
    }

    pub(super) fn poll_timeout(&self) -> Option<Instant> {
        self.order.front().map(|(until, _)| *until)
    }
}
