//! One participant who has the floor.

use std::time::{Duration, Instant};

use super::queue::Request;
use super::repeat::Repeat;
use super::{Output, Policy};
use crate::{Rank, RevokeCause};

#[derive(Debug)]
pub(super) struct Talker<P> {
    pub id: P,
    pub rank: Rank,
    /// T1, or T11 under dual floor.
    pub silent_at: Instant,
    /// T2 or T12, which starts with the first audio.
    pub limit_at: Option<Instant>,
    pub phase: Phase<P>,
}

#[derive(Debug)]
pub(super) enum Phase<P> {
    /// G: Floor Taken.
    Talking { confirm: Repeat },
    /// Released, while audio that the Release overtook may still arrive.
    Trailing { until: Instant },
    /// G: pending Floor Revoke.
    Revoked { cause: RevokeCause, until: Instant, repeat: Repeat, successor: Option<Request<P>> },
}

impl<P: Copy> Talker<P> {
    pub(super) fn on_audio(&mut self, now: Instant, policy: &Policy) {
        self.silent_at = now + policy.timers.end_of_media;
        self.limit_at.get_or_insert(now + policy.talk_limit);
        if let Phase::Talking { confirm } = &mut self.phase {
            confirm.stop();
        }
    }

    pub(super) fn deadline(&self) -> Instant {
        let timers = match &self.phase {
            Phase::Talking { confirm } => [self.limit_at, confirm.deadline()],
            Phase::Trailing { until } => [Some(*until), None],
            Phase::Revoked { until, repeat, .. } => [Some(*until), repeat.deadline()],
        };
        timers.into_iter().flatten().fold(self.silent_at, Instant::min)
    }

    /// Who gets this talker's place, if it is being revoked.
    pub(super) fn succession(&mut self) -> Option<&mut Option<Request<P>>> {
        match &mut self.phase {
            Phase::Revoked { successor, .. } => Some(successor),
            Phase::Talking { .. } | Phase::Trailing { .. } => None,
        }
    }

    pub(super) fn confirmation(&self, now: Instant, policy: &Policy) -> Output<P> {
        let left = self.limit_at.map_or(policy.talk_limit, |at| at.saturating_duration_since(now));
        Output::Confirm { talker: self.id, rank: self.rank, seconds: whole_seconds(left) }
    }
}

pub(super) fn whole_seconds(duration: Duration) -> u16 {
    duration.as_secs().try_into().unwrap_or(u16::MAX)
}
