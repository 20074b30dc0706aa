//! The floor requests that wait, best first (§6.3.5.4.4).

use std::time::Instant;

use crate::Rank;

#[derive(Clone, Copy, Debug)]
pub(super) struct Request<P> {
    pub from: P,
    pub rank: Rank,
    pub expires: Instant,
}

#[derive(Debug)]
pub(super) struct Queue<P>(Vec<Request<P>>);

impl<P: Copy + Eq> Queue<P> {
    pub(super) fn new() -> Self {
        Self(Vec::new())
    }

    pub(super) fn len(&self) -> usize {
        self.0.len()
    }

    pub(super) fn participants(&self) -> impl Iterator<Item = P> {
        self.0.iter().map(|request| request.from)
    }

    /// Goes behind every request of the same rank.
    pub(super) fn insert(&mut self, request: Request<P>) {
        let place = self.0.partition_point(|ahead| ahead.rank >= request.rank);
        self.0.insert(place, request);
    }

    /// A participant's request, and how many are ahead of it.
    pub(super) fn find(&self, participant: P) -> Option<(usize, Request<P>)> {
        self.0.iter().copied().enumerate().find(|(_, request)| request.from == participant)
    }

    pub(super) fn remove(&mut self, participant: P) -> Option<Request<P>> {
        self.find(participant).map(|(place, _)| self.0.remove(place))
    }

    pub(super) fn pop(&mut self) -> Option<Request<P>> {
        (!self.0.is_empty()).then(|| self.0.remove(0))
    }

    pub(super) fn pop_expired(&mut self, now: Instant) -> Option<Request<P>> {
        let place = self.0.iter().position(|request| request.expires <= now)?;
        Some(self.0.remove(place))
    }

    pub(super) fn next_expiry(&self) -> Option<Instant> {
        self.0.iter().map(|request| request.expires).min()
    }
}
