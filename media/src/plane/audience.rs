//! What one leg hears of those who talk.

use std::sync::{Arc, Mutex};

use floor::Coordinates;

use super::leg::LegKey;
use super::numbering::Numbering;
use super::{Hears, Identity};

/// One grant, as listeners learn of it. It can outlive the talker's leg.
#[derive(Debug)]
pub(super) struct Talkburst {
    /// Counts the talkbursts of its plane.
    pub number: u64,
    pub talker: LegKey,
    pub ssrc: u32,
    pub identity: Identity,
    /// It follows the talker, for late entrants.
    pub location: Mutex<Option<Coordinates>>,
}

/// Who talks: nobody, one, or the overridden and then the overriding.
pub(super) type Stage = Vec<Arc<Talkburst>>;

#[derive(Debug)]
pub(super) struct Feed {
    pub talkburst: Arc<Talkburst>,
    /// Kept while the feed is not audible, so that no number is used twice when it is again.
    pub numbering: Numbering,
    pub audible: bool,
    pub overriding: bool,
}

/// A feed for each talker but the leg itself. They are those of an earlier time while it catches up.
#[derive(Debug, Default)]
pub(super) struct Feeds([Option<Feed>; 2]);

/// What a leg must be told after a change (TS 24.380 §6.3.6.3).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum News {
    None,
    /// Floor Idle, or a Floor Taken for each audible feed.
    State,
    /// A Floor Taken for the overrider, who is heard beside the first.
    Overrider,
    /// Floor Idle for one of two talkers, and then a Floor Taken for each audible feed.
    Stopped {
        overriding: bool,
    },
}

impl Feeds {
    pub(super) fn audible(&self) -> impl Iterator<Item = &Feed> {
        self.0.iter().flatten().filter(|feed| feed.audible)
    }

    /// The talkers that the leg is not to hear.
    pub(super) fn unheard(&self) -> impl Iterator<Item = LegKey> {
        self.0.iter().flatten().filter(|feed| !feed.audible).map(|feed| feed.talkburst.talker)
    }

    pub(super) fn is_in_step(&self) -> bool {
        self.0.iter().flatten().all(|feed| feed.numbering.is_in_step())
    }

    pub(super) fn of(&mut self, talker: LegKey) -> Option<&mut Feed> {
        self.0.iter_mut().flatten().find(|feed| feed.talkburst.talker == talker)
    }

    /// Follows the stage. `numbering` is asked for each feed that is new.
    pub(super) fn follow(
        &mut self,
        own: LegKey,
        hears: Hears,
        stage: &Stage,
        numbering: impl Fn(LegKey) -> Numbering,
    ) -> News {
        let mut old = std::mem::take(&mut self.0);
        let (is_dual, is_talking) = (stage.len() > 1, stage.iter().any(|talkburst| talkburst.talker == own));
        let (mut stopped, mut started, mut kept) = (None, false, false);
        for (place, talkburst) in stage.iter().enumerate().filter(|(_, talkburst)| talkburst.talker != own) {
            let overriding = place == 1;
            let audible = match hears {
                _ if !is_dual || is_talking && overriding => true,
                Hears::Both => true,
                Hears::Overriding => overriding,
                Hears::Overridden => !overriding,
            };
            let before = old.iter_mut().find_map(|feed| feed.take_if(|feed| Arc::ptr_eq(&feed.talkburst, talkburst)));
            match (before.as_ref().filter(|feed| feed.audible), audible) {
                (Some(_), true) => kept = true,
                (Some(feed), false) => stopped = Some(feed.overriding),
                (None, _) => started |= audible,
            }
            let numbering = before.map_or_else(|| numbering(talkburst.talker), |feed| feed.numbering);
            self.0[place] = Some(Feed { talkburst: talkburst.clone(), numbering, audible, overriding });
        }
        let ended = old.iter().flatten().find(|feed| feed.audible).map(|feed| feed.overriding);
        let was_dual = old.iter().flatten().any(|feed| feed.overriding) || kept;
        match stopped.or(ended) {
            Some(overriding) if is_dual || was_dual => News::Stopped { overriding },
            _ if is_talking && !started => News::None,
            None if started && kept && self.0[1].as_ref().is_some_and(|feed| feed.audible) => News::Overrider,
            None if kept && !started => News::None,
            Some(_) | None => News::State,
        }
    }
}
