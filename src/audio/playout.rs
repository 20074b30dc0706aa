//! Puts one talker's frames in order, and marks the gaps.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use media::amr::{Decoder, FRAME_SAMPLES, Frame};
use radio::Audio;

use super::Samples;

const MAX_WAITING: usize = 100;
/// Five seconds. A longer gap is shortened to this.
const MAX_GAP: i32 = 250;

/// 20 ms of a talkburst.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Slot {
    Frame(Frame),
    Lost,
    /// The talker sent nothing, to save the air.
    Pause,
}

impl Slot {
    pub(crate) fn decode(self, decoder: &mut Decoder) -> Option<Samples> {
        match self {
            Self::Frame(frame) => Some(decoder.decode(&frame)),
            Self::Lost => Some(decoder.decode(&Frame::LOST)),
            Self::Pause => None,
        }
    }
}

/// A packet's number and a frame's timestamp, counted from the first frame that arrived.
type Place = (i64, i32);

pub(crate) struct Playout {
    patience: Duration,
    first: Audio,
    newest_packet: i64,
    waiting: BTreeMap<Place, (Instant, Frame)>,
    played: Option<Place>,
}

impl Playout {
    /// A frame waits up to `patience` for those that it may have overtaken.
    pub(crate) fn new(now: Instant, first: Audio, patience: Duration) -> Self {
        let waiting = BTreeMap::from([((0, 0), (now + patience, first.frame))]);
        Self { patience, first, newest_packet: 0, waiting, played: None }
    }

    pub(crate) fn is_newest(&self, audio: &Audio) -> bool {
        self.place(audio).0 > self.newest_packet
    }

    /// A duplicate is dropped, and so is a frame whose turn has passed.
    pub(crate) fn insert(&mut self, now: Instant, audio: Audio) {
        let place = self.place(&audio);
        self.newest_packet = self.newest_packet.max(place.0);
        if self.played < Some(place) {
            self.waiting.entry(place).or_insert((now + self.patience, audio.frame));
        }
    }

    pub(crate) fn deadline(&self) -> Option<Instant> {
        self.waiting.values().map(|&(due, _)| due).min()
    }

    pub(crate) fn take_due(&mut self, now: Instant) -> Vec<Slot> {
        let mut slots = Vec::new();
        while let Some(&(packet, _)) = self.waiting.keys().next()
            && (self.played.is_some_and(|(played, _)| packet <= played + 1)
                || self.waiting.len() > MAX_WAITING
                || self.deadline() <= Some(now))
        {
            self.take_next(&mut slots);
        }
        slots
    }

    pub(crate) fn take_rest(&mut self) -> Vec<Slot> {
        let mut slots = Vec::new();
        while !self.waiting.is_empty() {
            self.take_next(&mut slots);
        }
        slots
    }

    fn take_next(&mut self, slots: &mut Vec<Slot>) {
        let Some(((packet, time), (_, frame))) = self.waiting.pop_first() else { return };
        if let Some((last_packet, last_time)) = self.played.replace((packet, time)) {
            let gap = (time.wrapping_sub(last_time) / FRAME_SAMPLES as i32 - 1).clamp(0, MAX_GAP);
            let filler = if packet > last_packet + 1 { Slot::Lost } else { Slot::Pause };
            slots.extend(std::iter::repeat_n(filler, gap as usize));
        }
        slots.push(if frame == Frame::LOST { Slot::Lost } else { Slot::Frame(frame) });
    }

    fn place(&self, audio: &Audio) -> Place {
        let step = audio.sequence.wrapping_sub(self.first.sequence).wrapping_sub(self.newest_packet as u16) as i16;
        (self.newest_packet + i64::from(step), audio.timestamp.wrapping_sub(self.first.timestamp) as i32)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const PATIENCE: Duration = Duration::from_millis(100);

    fn frame(number: u8) -> Frame {
        Frame::new(9, &[number; 5]).unwrap()
    }

    /// Both of its counters wrap at number 2.
    fn audio(packet: u16, number: u8) -> Audio {
        let timestamp = (u32::from(number) * 320).wrapping_sub(640);
        Audio { ssrc: 1, sequence: packet.wrapping_sub(2), timestamp, marker: false, frame: frame(number) }
    }

    #[test]
    fn frames_come_out_once_and_in_order_across_the_wrap() {
        let now = Instant::now();
        let mut playout = Playout::new(now, audio(1, 1), PATIENCE);
        [0, 3, 3, 2].into_iter().for_each(|n| playout.insert(now, audio(n.into(), n)));
        assert_eq!(playout.take_due(now), []);
        assert_eq!(playout.take_due(now + PATIENCE), [0, 1, 2, 3].map(|n| Slot::Frame(frame(n))));
        playout.insert(now, audio(2, 2));
        assert_eq!(playout.take_rest(), []);
    }

    #[test]
    fn a_missing_packet_is_loss_and_missing_time_is_a_pause() {
        let now = Instant::now();
        let mut playout = Playout::new(now, audio(0, 0), PATIENCE);
        playout.insert(now, audio(2, 2));
        playout.insert(now, audio(3, 4));
        let [a, b, c] = [0, 2, 4].map(|n| Slot::Frame(frame(n)));
        assert_eq!(playout.take_rest(), [a, Slot::Lost, b, Slot::Pause, c]);
    }
}
