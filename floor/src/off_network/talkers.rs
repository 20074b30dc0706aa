//! The other radios that have the floor, as far as this one knows, and which of them it plays.

use std::cmp::Reverse;
use std::time::{Duration, Instant};

use super::post::Ended;
use super::{Claim, LAPSE, Rules};
use crate::Hears;

/// How long the floor is kept for a radio that has been granted it, until it says so itself.
const HANDOVER: Duration = Duration::from_millis(400);
const MAX_TALKERS: usize = 32;

#[derive(Debug)]
struct Other {
    ssrc: u32,
    /// `None` while only its speech has come.
    claim: Option<Claim>,
    has_begun: bool,
    since: Instant,
    until: Instant,
}

#[derive(Debug, Default)]
pub(super) struct Talkers {
    /// The strongest first.
    others: Vec<Other>,
    pub ended: Ended,
}

impl Talkers {
    pub(super) fn is_empty(&self) -> bool {
        self.others.is_empty()
    }

    pub(super) fn claims(&self) -> impl Iterator<Item = &Claim> {
        self.others.iter().filter_map(|other| other.claim.as_ref())
    }

    pub(super) fn yield_to(&self, request: &Claim) -> bool {
        let is_urgent = request.rank.urgency > crate::Urgency::Normal;
        self.others.iter().all(|other| other.claim.as_ref().map_or(is_urgent, |claim| request.overrides(claim)))
    }

    /// Its Floor Taken, or without a claim its speech.
    pub(super) fn hear(&mut self, now: Instant, ssrc: u32, claim: Option<Claim>) {
        if let Some(other) = self.entry(now, ssrc) {
            // A grant does not name the talker in full.
            let known = other.claim.take().filter(|_| other.has_begun);
            (other.claim, other.has_begun, other.until) = (claim.or(known), true, now + LAPSE);
        }
        self.sort();
    }

    pub(super) fn expect(&mut self, now: Instant, claim: Claim) {
        if let Some(other) = self.entry(now, claim.ssrc).filter(|other| !other.has_begun) {
            other.claim = Some(claim);
        }
        self.sort();
    }

    pub(super) fn end(&mut self, ssrc: u32) {
        self.ended.add(ssrc);
        self.others.retain(|other| other.ssrc != ssrc);
    }

    /// A grant outranks what was known. A talker that is still there says so again.
    pub(super) fn forget_above(&mut self, own: &Claim) {
        self.others.retain(|other| other.claim.as_ref().is_some_and(|claim| claim.strength() < own.strength()));
    }

    pub(super) fn expire(&mut self, now: Instant) {
        self.others.retain(|other| now < other.until);
    }

    pub(super) fn poll_timeout(&self) -> Option<Instant> {
        self.others.iter().map(|other| other.until).min()
    }

    /// TS 22.179 §7.3.3: the rule for a dual floor also decides when arbitration has failed.
    pub(super) fn audible(&self, rules: &Rules, own: Option<&Claim>) -> Vec<(u32, Option<&Claim>)> {
        let is_above_own = |other: &&Other| {
            own.is_none_or(|own| other.claim.as_ref().is_some_and(|claim| claim.strength() > own.strength()))
        };
        let all = Vec::from_iter(self.others.iter().filter(|other| other.has_begun).filter(is_above_own));
        let heard = match all[..] {
            [top, second, ..] => {
                let is_override = top.claim.as_ref().zip(second.claim.as_ref()).is_some_and(|(a, b)| a.overrides(b));
                match rules.hears {
                    Hears::Both if is_override && rules.is_dual => vec![second, top],
                    Hears::Overridden if is_override && rules.is_dual => vec![second],
                    Hears::Overridden if !is_override => Vec::from_iter(all.iter().copied().min_by_key(|it| it.since)),
                    _ => vec![top],
                }
            }
            _ => all,
        };
        heard.into_iter().map(|other| (other.ssrc, other.claim.as_ref())).collect()
    }

    fn entry(&mut self, now: Instant, ssrc: u32) -> Option<&mut Other> {
        let is_new = self.others.iter().all(|other| other.ssrc != ssrc);
        if is_new && !self.ended.has(ssrc) && self.others.len() < MAX_TALKERS {
            self.others.push(Other { ssrc, claim: None, has_begun: false, since: now, until: now + HANDOVER });
        }
        self.others.iter_mut().find(|other| other.ssrc == ssrc)
    }

    fn sort(&mut self) {
        self.others.sort_by_key(|other| Reverse(other.claim.as_ref().map(Claim::strength)));
    }
}
