//! The requests that wait. Each radio repeats its own, so one that is gone drops out.

use std::cmp::Reverse;
use std::time::{Duration, Instant};

use super::post::Post;
use super::{Claim, Message, Party};
use crate::participant::Talker;
use crate::{DenyCause, Rank, Urgency};

const UNREPEATED: Duration = Duration::from_millis(1200);
/// So many fit a datagram. Those behind them ask the next talker again.
const HANDED_ON: usize = 4;

#[derive(Debug, Default)]
pub(super) struct Queue(Vec<(Claim, Instant)>);

impl Queue {
    /// Answers the request, and any that it has pushed out.
    pub(super) fn admit(&mut self, now: Instant, depth: u8, claim: Claim, post: &mut Post) {
        self.forget_silent(now);
        let party = Party::from(&claim);
        match self.0.iter_mut().find(|(own, _)| own.ssrc == claim.ssrc) {
            Some(entry) => *entry = (claim, now),
            None => self.0.push((claim, now)),
        }
        self.0.sort_by_key(|(claim, _)| Reverse(claim.rank));
        let cause = if depth == 0 { DenyCause::ANOTHER_HAS_FLOOR } else { DenyCause::QUEUE_FULL };
        let excess = self.0.split_off(self.0.len().min(depth.into()));
        excess.iter().for_each(|(claim, _)| post.send(Message::Deny(claim.into(), cause)));
        if let Some(place) = self.0.iter().position(|(claim, _)| claim.ssrc == party.ssrc) {
            post.send(Message::QueuePosition(party, place as u8 + 1));
        }
    }

    pub(super) fn remove(&mut self, ssrc: u32) {
        self.0.retain(|(claim, _)| claim.ssrc != ssrc);
    }

    pub(super) fn pop(&mut self, now: Instant) -> Option<Claim> {
        self.forget_silent(now);
        (!self.0.is_empty()).then(|| self.0.remove(0).0)
    }

    pub(super) fn hand_on(&mut self) -> Vec<(Party, u8)> {
        self.0.drain(..).take(HANDED_ON).map(|(claim, _)| ((&claim).into(), claim.rank.priority)).collect()
    }

    /// Their next repeats fill in the rest.
    pub(super) fn adopt(now: Instant, handed: Vec<(Party, u8)>) -> Self {
        let claim = |(Party { ssrc, id }, priority)| Claim {
            ssrc,
            talker: Talker { id, ssrc: Some(ssrc), ..Talker::default() },
            rank: Rank { urgency: Urgency::Normal, priority },
            may_override: false,
            is_broadcast: false,
            is_from_server: false,
        };
        Self(handed.into_iter().take(HANDED_ON).map(|entry| (claim(entry), now)).collect())
    }

    fn forget_silent(&mut self, now: Instant) {
        self.0.retain(|(_, at)| now < *at + UNREPEATED);
    }
}
