//! Sorts what arrives into talkbursts, and decodes them.
//!
//! Floor messages and audio travel apart, and either can be lost or overtaken. So audio makes a
//! talkburst, known by its SSRC, and floor messages only name it and hasten its end.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use floor::participant::{Notice, Talker};
use media::amr::{Decoder, FRAME_SAMPLES, Frame};
use radio::{Audio, Event, Group};

use super::report::Heard;
use crate::audio::{Playout, Samples, Slot};

const MAX_TALKBURSTS: usize = 32;
const MAX_ANNOUNCEMENTS: usize = 32;
/// How long a frame waits for an earlier one, when someone listens live and when not.
const LIVE_PATIENCE: Duration = Duration::from_millis(40);
const PATIENCE: Duration = Duration::from_millis(200);
/// After this much quiet, a marker starts a new talkburst and does not just end a pause.
const LONGEST_PAUSE: Duration = Duration::from_secs(1);

#[derive(Debug, PartialEq)]
#[allow(clippy::large_enum_variant, reason = "nearly all are the large one")]
pub(super) enum Output {
    /// A `filler` stands in for a frame that did not come.
    Sound {
        talkburst: u64,
        samples: Samples,
        filler: bool,
    },
    Ended {
        talkburst: u64,
        heard: Heard,
    },
}

pub(super) struct Hearing {
    talkbursts: Vec<Talkburst>,
    /// The latest Floor Taken messages, oldest first.
    announcements: VecDeque<Announcement>,
    started: u64,
    limit: u64,
    patience: Duration,
    output: VecDeque<Output>,
}

struct Announcement {
    group: Group,
    talker: Talker,
    is_current: bool,
}

struct Talkburst {
    number: u64,
    ssrc: u32,
    phase: Phase,
    /// The latest frame, or change of phase.
    active_at: Instant,
    playout: Playout,
    decoder: Decoder,
    heard: Heard,
}

#[derive(Clone, Copy, PartialEq)]
enum Phase {
    Unannounced,
    Announced,
    /// The floor has moved on, but the last frames may be on their way, or two may talk at once.
    Closing,
}

impl Hearing {
    /// Talkbursts past the `limit` are ignored.
    pub(super) fn new(limit: Option<u64>, is_live: bool) -> Self {
        Self {
            talkbursts: Vec::new(),
            announcements: VecDeque::new(),
            started: 0,
            limit: limit.unwrap_or(u64::MAX),
            patience: if is_live { LIVE_PATIENCE } else { PATIENCE },
            output: VecDeque::new(),
        }
    }

    pub(super) fn handle_event(&mut self, now: Instant, event: &Event) {
        match event {
            Event::Audio { group, audio } => self.on_audio(now, group, *audio),
            Event::Floor { group, notice: Notice::Taken(talker), .. } => self.on_floor(now, group, Some(talker)),
            Event::Floor { group, notice: Notice::Idle | Notice::Granted { .. }, .. } | Event::CallEnded { group } => {
                self.on_floor(now, group, None)
            }
            _ => {}
        }
    }

    pub(super) fn handle_timeout(&mut self, now: Instant) {
        for talkburst in &mut self.talkbursts {
            let slots = talkburst.playout.take_due(now);
            talkburst.decode(slots, &mut self.output);
        }
        for talkburst in self.talkbursts.extract_if(.., |talkburst| talkburst.ends_at() <= now) {
            talkburst.end(true, &mut self.output);
        }
    }

    pub(super) fn poll_timeout(&self) -> Option<Instant> {
        self.talkbursts.iter().flat_map(|it| it.playout.deadline().into_iter().chain([it.ends_at()])).min()
    }

    pub(super) fn poll_output(&mut self) -> Option<Output> {
        self.output.pop_front()
    }

    pub(super) fn stop(&mut self) {
        for talkburst in self.talkbursts.drain(..) {
            let complete = talkburst.phase == Phase::Closing;
            talkburst.end(complete, &mut self.output);
        }
    }

    fn on_audio(&mut self, now: Instant, group: &Group, audio: Audio) {
        if let Some(at) = self.talkbursts.iter().position(|it| it.ssrc == audio.ssrc && it.heard.group == *group) {
            let talkburst = &mut self.talkbursts[at];
            let may_be_over = talkburst.phase == Phase::Closing || talkburst.active_at + LONGEST_PAUSE <= now;
            if !(may_be_over && audio.marker && talkburst.playout.is_newest(&audio)) {
                talkburst.active_at = now;
                return talkburst.playout.insert(now, audio);
            }
            self.talkbursts.remove(at).end(true, &mut self.output);
        }
        if self.started == self.limit || self.talkbursts.len() == MAX_TALKBURSTS {
            return;
        }
        let announcement = self.announcements.iter().rfind(|it| {
            it.group == *group && it.talker.ssrc.map_or(it.is_current, |announced| announced == audio.ssrc)
        });
        let talker = announcement.map(|it| it.talker.clone()).unwrap_or_default();
        self.started += 1;
        self.talkbursts.push(Talkburst {
            number: self.started,
            ssrc: audio.ssrc,
            phase: if announcement.is_some_and(|it| it.is_current) { Phase::Announced } else { Phase::Unannounced },
            active_at: now,
            playout: Playout::new(now, audio, self.patience),
            decoder: Decoder::default(),
            heard: Heard { group: group.clone(), talker, frames: 0, lost: 0, complete: false },
        });
    }

    /// The floor goes to `talker`, or to no other user.
    fn on_floor(&mut self, now: Instant, group: &Group, talker: Option<&Talker>) {
        for talkburst in self.talkbursts.iter_mut().filter(|it| it.heard.group == *group && it.phase != Phase::Closing)
        {
            let is_unannounced = talkburst.phase == Phase::Unannounced;
            match talker.filter(|talker| talker.ssrc.map_or(is_unannounced, |ssrc| ssrc == talkburst.ssrc)) {
                Some(talker) => (talkburst.phase, talkburst.heard.talker) = (Phase::Announced, talker.clone()),
                None => (talkburst.phase, talkburst.active_at) = (Phase::Closing, now),
            }
        }
        self.announcements.iter_mut().for_each(|it| it.is_current &= it.group != *group);
        if let Some(talker) = talker {
            if self.announcements.len() == MAX_ANNOUNCEMENTS {
                self.announcements.pop_front();
            }
            self.announcements.push_back(Announcement {
                group: group.clone(),
                talker: talker.clone(),
                is_current: true,
            });
        }
    }
}

impl Talkburst {
    fn ends_at(&self) -> Instant {
        let quiet = match self.phase {
            Phase::Closing => Duration::from_millis(400),
            Phase::Unannounced => Duration::from_secs(2),
            // The floor's own timer reports a lost Floor Idle before this.
            Phase::Announced => Duration::from_secs(10),
        };
        self.active_at + quiet
    }

    fn decode(&mut self, slots: Vec<Slot>, output: &mut VecDeque<Output>) {
        for slot in slots {
            let samples = match &slot {
                Slot::Frame(frame) => {
                    self.heard.frames += 1;
                    self.decoder.decode(frame)
                }
                Slot::Lost => {
                    self.heard.lost += 1;
                    self.decoder.decode(&Frame::LOST)
                }
                Slot::Pause => [0; FRAME_SAMPLES],
            };
            output.push_back(Output::Sound {
                talkburst: self.number,
                samples,
                filler: !matches!(slot, Slot::Frame(_)),
            });
        }
    }

    fn end(mut self, complete: bool, output: &mut VecDeque<Output>) {
        let slots = self.playout.take_rest();
        self.decode(slots, output);
        output.push_back(Output::Ended { talkburst: self.number, heard: Heard { complete, ..self.heard } });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn floor(notice: Notice) -> Event {
        Event::Floor { group: "ops".into(), notice, waited: None }
    }

    fn taken(ssrc: u32) -> Event {
        floor(Notice::Taken(Talker { ssrc: Some(ssrc), ..Talker::default() }))
    }

    fn audio(ssrc: u32, sequence: u16, marker: bool) -> Event {
        let (timestamp, frame) = (u32::from(sequence) * 320, Frame::new(2, &[0; 32]).unwrap());
        Event::Audio { group: "ops".into(), audio: Audio { ssrc, sequence, timestamp, marker, frame } }
    }

    /// The announced SSRC, the frames and the losses of each talkburst.
    fn hear(events: &[Event]) -> Vec<(Option<u32>, u64, u64)> {
        let (mut hearing, now) = (Hearing::new(None, false), Instant::now());
        events.iter().for_each(|event| hearing.handle_event(now, event));
        while let Some(due) = hearing.poll_timeout() {
            hearing.handle_timeout(due);
        }
        let summary = |output| match output {
            Output::Ended { heard, .. } => Some((heard.talker.ssrc, heard.frames, heard.lost)),
            Output::Sound { .. } => None,
        };
        hearing.output.into_iter().filter_map(summary).collect()
    }

    #[test]
    fn a_late_taken_and_an_early_idle_cost_no_frame() {
        let events = [audio(7, 0, true), taken(7), audio(7, 1, false), floor(Notice::Idle), audio(7, 2, false)];
        assert_eq!(hear(&events), [(Some(7), 3, 0)]);
    }

    #[test]
    fn a_talkburst_is_heard_without_any_floor_message() {
        assert_eq!(hear(&[audio(7, 0, true), audio(7, 3, false)]), [(None, 2, 2)]);
    }

    #[test]
    fn a_marker_starts_a_talkburst_only_after_the_floor_was_free() {
        let events = [taken(7), audio(7, 0, true), audio(7, 1, true), floor(Notice::Idle), audio(7, 2, true)];
        assert_eq!(hear(&events), [(Some(7), 2, 0), (Some(7), 1, 0)]);
    }

    #[test]
    fn two_who_talk_at_once_are_kept_apart() {
        let events = [taken(7), audio(7, 0, true), taken(8), audio(8, 50, true), audio(7, 1, false)];
        assert_eq!(hear(&events), [(Some(7), 2, 0), (Some(8), 1, 0)]);
    }
}
