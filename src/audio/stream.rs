//! One talker of a call, played at an even pace.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use media::amr::Decoder;
use radio::{Audio, Group};

use super::{Playout, Slot};

const MAX_STREAMS: usize = 512;
/// How long a frame waits for an earlier one. The listener's own jitter buffer comes after this.
const PATIENCE: Duration = Duration::from_millis(40);
/// Three seconds. A stream that is further behind drops its oldest frame.
const MAX_WAITING: usize = 150;
/// A stream waits for this many frames' time before it starts, or starts again after running dry.
const HEAD_START: u8 = 2;
const FORGOTTEN_AFTER: Duration = Duration::from_secs(2);

pub(crate) struct Stream {
    pub group: Group,
    pub ssrc: u32,
    pub decoder: Decoder,
    playout: Playout,
    waiting: VecDeque<Slot>,
    wait: u8,
    heard_at: Instant,
}

impl Stream {
    /// Adds a frame to its talker's stream. A new one goes last.
    pub(crate) fn sort_in(streams: &mut Vec<Self>, now: Instant, group: &Group, audio: Audio) {
        match streams.iter().rposition(|it| it.ssrc == audio.ssrc && it.group == *group) {
            Some(place) => {
                streams[place].heard_at = now;
                streams[place].playout.insert(now, audio);
            }
            None if streams.len() < MAX_STREAMS => streams.push(Self {
                group: group.clone(),
                ssrc: audio.ssrc,
                decoder: Decoder::default(),
                playout: Playout::new(now, audio, PATIENCE),
                waiting: VecDeque::new(),
                wait: HEAD_START,
                heard_at: now,
            }),
            None => {}
        }
    }

    pub(crate) fn is_live(&self, now: Instant) -> bool {
        now < self.heard_at + FORGOTTEN_AFTER || !self.waiting.is_empty()
    }

    pub(crate) fn take_due(&mut self, now: Instant) -> Vec<Slot> {
        self.playout.take_due(now)
    }

    /// Every 20 ms. It takes the slots that were due, and gives the one to play.
    pub(crate) fn advance(&mut self, slots: Vec<Slot>) -> Option<Slot> {
        // A stream that ran dry has played its gap already, and filling it would only add delay.
        let ran_dry = self.waiting.is_empty() && self.wait > 0;
        self.waiting.extend(slots.into_iter().skip_while(|slot| ran_dry && !matches!(slot, Slot::Frame(_))));
        self.waiting.drain(..self.waiting.len().saturating_sub(MAX_WAITING));
        self.wait = if self.waiting.is_empty() { HEAD_START } else { self.wait.saturating_sub(1) };
        if self.wait == 0 { self.waiting.pop_front() } else { None }
    }
}
