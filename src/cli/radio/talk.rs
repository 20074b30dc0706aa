//! This radio's talkburst, from the press to the release.

use std::sync::Arc;
use std::time::{Duration, Instant};

use floor::participant::Notice;
use media::amr::{Encoder, FRAME_TIME, Frame};
use radio::{Event, Group};

use super::text;
use crate::audio::{Devices, Samples};

/// The floor is kept this long after a clip, so that the release does not overtake its last frame.
const TAIL: Duration = Duration::from_millis(100);
/// The microphone's own clock sets the pace, and two frames a tick let it run a little fast.
const CAPTURED_PER_TICK: usize = 2;

#[derive(Clone)]
pub(super) enum Voice {
    Clip(Arc<[Samples]>),
    Loop(Arc<[Samples]>),
    Microphone,
}

pub(super) struct Talk {
    pub group: Group,
    pub stage: Stage,
    voice: Voice,
    encoder: Encoder,
    ticks: u32,
}

#[derive(Clone, Copy)]
pub(super) enum Stage {
    /// The radio dials once more if the call ends under a press.
    Asking {
        position: Option<u8>,
        redialled: bool,
    },
    Granted {
        since: Instant,
        limit: Option<Duration>,
        waited: Option<Duration>,
        warned: bool,
    },
}

impl Talk {
    pub(super) fn new(group: Group, voice: Voice) -> Self {
        let stage = Stage::Asking { position: None, redialled: false };
        Self { group, stage, voice, encoder: Encoder::default(), ticks: 0 }
    }

    /// For a microphone that the radio has opened by itself. It sends what it is allowed to.
    pub(super) fn unattended(now: Instant, voice: Voice) -> Self {
        let stage = Stage::Granted { since: now, limit: None, waited: None, warned: false };
        Self { stage, ..Self::new(Group::default(), voice) }
    }

    /// An error is the reason why the talkburst is over.
    pub(super) fn apply(&mut self, now: Instant, event: &Event) -> Result<(), String> {
        match event {
            Event::Redirected { from, to } if *from == self.group => self.group = to.clone(),
            Event::CallFailed { group, failure } if *group == self.group => {
                return Err(format!("the call failed: {}", text::cause(failure)));
            }
            Event::CallEnded { group } if *group == self.group => match self.stage {
                Stage::Asking { redialled: false, .. } => {
                    self.stage = Stage::Asking { position: None, redialled: true }
                }
                Stage::Asking { .. } | Stage::Granted { .. } => return Err("the call ended".into()),
            },
            Event::Floor { group, notice, waited } if *group == self.group => match (notice, &mut self.stage) {
                (&Notice::Granted { limit }, _) => {
                    *self = Self::new(group.clone(), self.voice.clone());
                    self.stage = Stage::Granted { since: now, limit, waited: *waited, warned: false };
                }
                (Notice::Queued { position: new }, Stage::Asking { position, .. }) => *position = Some(*new),
                (Notice::TimeWarning { .. }, Stage::Granted { warned, .. }) => *warned = true,
                (Notice::Denied(cause), _) => return Err(format!("the floor was denied: {}", cause.describe())),
                (Notice::Revoked(cause), _) => return Err(format!("the floor was revoked: {}", cause.describe())),
                (Notice::NoAnswer, _) => return Err("the server did not answer the press".into()),
                _ => {}
            },
            _ => {}
        }
        Ok(())
    }

    /// Counted from the grant, so that a late frame does not delay the rest.
    pub(super) fn deadline(&self) -> Option<Instant> {
        let Stage::Granted { since, .. } = self.stage else { return None };
        Some(since + FRAME_TIME * self.ticks + if self.is_clip_sent() { TAIL } else { Duration::ZERO })
    }

    /// The frames to send at the deadline, or `None` when it is time to release.
    pub(super) fn tick(&mut self, devices: Option<&Devices>) -> Option<Vec<Frame>> {
        let sound = match (&self.voice, devices) {
            (Voice::Microphone, None) => Vec::new(),
            (Voice::Clip(clip), _) => vec![*clip.get(self.ticks as usize)?],
            (Voice::Loop(clip), _) => vec![clip[self.ticks as usize % clip.len()]],
            (Voice::Microphone, devices) => {
                if self.ticks == 0 {
                    devices?.discard_captured();
                }
                std::iter::from_fn(|| devices?.take_captured()).take(CAPTURED_PER_TICK).collect()
            }
        };
        self.ticks += 1;
        Some(sound.iter().map(|samples| self.encoder.encode(samples)).collect())
    }

    pub(super) fn is_asking(&self) -> bool {
        matches!(self.stage, Stage::Asking { .. })
    }

    pub(super) fn is_clip_sent(&self) -> bool {
        matches!(&self.voice, Voice::Clip(clip) if self.ticks as usize == clip.len())
    }
}
