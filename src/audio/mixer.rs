//! Adds up what the speaker is to play, and evens out the network's jitter.

use std::collections::VecDeque;

use media::amr::FRAME_SAMPLES;

use super::{FULL_SCALE, Samples};

/// How many frames a lane waits before it starts, or starts again after running dry.
const HEAD_START: u8 = 3;
/// Two seconds. A lane that is further behind drops its oldest frame.
const MAX_FRAMES: usize = 100;

#[derive(Default)]
pub(super) struct Mixer {
    lanes: Vec<Lane>,
}

struct Lane {
    /// The talkburst, or `None` for tones.
    source: Option<u64>,
    wait: u8,
    frames: VecDeque<Samples>,
}

impl Mixer {
    pub(super) fn add(&mut self, source: Option<u64>, samples: Samples) {
        match self.lanes.iter_mut().find(|lane| lane.source == source) {
            Some(lane) => {
                if lane.frames.len() == MAX_FRAMES {
                    lane.frames.pop_front();
                }
                lane.frames.push_back(samples);
            }
            None => self.lanes.push(Lane { source, wait: source.map_or(0, |_| HEAD_START), frames: [samples].into() }),
        }
    }

    /// A lane that ran dry has played its gap already, and filling it would only add delay.
    pub(super) fn fill_gap(&mut self, source: Option<u64>, samples: Samples) {
        if self.lanes.iter().any(|lane| lane.source == source && lane.frames.len() < HEAD_START.into()) {
            self.add(source, samples);
        }
    }

    pub(super) fn next_frame(&mut self) -> [f32; FRAME_SAMPLES] {
        let mut mix = [0.0; FRAME_SAMPLES];
        self.lanes.retain_mut(|lane| {
            if lane.wait > 0 {
                lane.wait -= 1;
                return true;
            }
            let Some(frame) = lane.frames.pop_front() else { return false };
            mix.iter_mut().zip(frame).for_each(|(sum, sample)| *sum += f32::from(sample) / FULL_SCALE);
            true
        });
        mix.map(|sum| sum.clamp(-1.0, 1.0))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_tone_sounds_at_once_and_talkers_add_up_after_a_head_start() {
        let mut mixer = Mixer::default();
        [None, Some(1), Some(2)].into_iter().for_each(|source| mixer.add(source, [8192; _]));
        mixer.fill_gap(Some(1), [4096; _]);
        mixer.fill_gap(Some(3), [4096; _]);
        assert_eq!([(); 6].map(|()| mixer.next_frame()[0]), [0.25, 0.0, 0.0, 0.5, 0.125, 0.0]);
    }
}
