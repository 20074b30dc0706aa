//! The SSRC and packet numbers that listeners see.
//!
//! No SSRC and index may repeat under one listener's key, whatever numbers a talker sends. And a
//! listener's first packet of an SSRC must have rollover count 0, since SDES cannot tell it another.

use std::time::{Duration, Instant};

use super::Ssrcs;
use super::speech::Speech;
use crate::Codec;
use crate::rtp::Header;
use crate::window::Window;

/// Where a stream starts. It leaves room for packets that the first one overtook.
const FIRST_INDEX: u64 = 1000;
/// Past this index a stream is replaced at its talker's next grant.
const RETIRE_INDEX: u64 = 20_000;
/// A larger step in a talker's sequence numbers is a restart, not loss.
const MAX_GAP: i16 = 1000;
/// How late speech for a lasting leg's last call can arrive.
const STRAGGLING: Duration = Duration::from_millis(500);

/// One talker's audio, in our numbering. Gaps and reordering show through, and duplicates do not.
#[derive(Debug)]
pub(super) struct Stream {
    pub ssrc: u32,
    used: Window,
    /// The talker's SSRC, and its sequence number at the highest index.
    source: Option<(u32, u16)>,
    /// The index of its next frame in other codecs. A listener gets either those or the talker's own.
    next_transcoded: u64,
    /// Nothing has been placed since the grant.
    fresh: bool,
    was_granted: bool,
    /// The SSRC that this stream had in the leg's last call, and until when its packets are dropped.
    retired: Option<(u32, Instant)>,
}

impl Stream {
    pub(super) fn new(ssrc: u32) -> Self {
        Self {
            ssrc,
            used: Window::starting_at(FIRST_INDEX),
            source: None,
            next_transcoded: FIRST_INDEX,
            fresh: true,
            was_granted: false,
            retired: None,
        }
    }

    /// For a leg that goes on to another call, where what was said in this one must not be heard.
    pub(super) fn retire(&mut self, now: Instant, ssrcs: &mut Ssrcs) {
        if self.was_granted {
            *self = Self { retired: Some((self.ssrc, now + STRAGGLING)), ..Self::new(ssrcs.take_after(self.ssrc)) };
        }
    }

    pub(super) fn is_straggler(&self, now: Instant, header: &Header) -> bool {
        self.retired.is_some_and(|(ssrc, until)| ssrc == header.ssrc && now < until)
    }

    pub(super) fn begin_talkburst(&mut self, ssrcs: &mut Ssrcs) {
        if self.used.highest().max(self.next_transcoded) > RETIRE_INDEX {
            *self = Self::new(ssrcs.take_after(self.ssrc));
        }
        (self.fresh, self.was_granted) = (true, true);
    }

    /// The index of a talker's packet, or `None` for a duplicate.
    pub(super) fn place(&mut self, header: &Header) -> Option<u64> {
        let fresh = std::mem::take(&mut self.fresh);
        let highest = self.used.highest();
        let index = match self.source {
            None => highest,
            Some((ssrc, sequence)) => {
                let step = header.sequence.wrapping_sub(sequence) as i16;
                let earliest = if fresh { 1 } else { 1 - Window::SIZE as i16 };
                if ssrc == header.ssrc && (earliest..=MAX_GAP).contains(&step) {
                    let index = highest.checked_add_signed(step.into()).filter(|&index| self.used.is_new(index))?;
                    self.used.insert(index);
                    index
                } else {
                    self.used = Window::closed_through(highest + 1);
                    highest + 1
                }
            }
        };
        if index >= highest {
            self.source = Some((header.ssrc, header.sequence));
        }
        Some(index)
    }

    pub(super) fn place_transcoded(&mut self) -> u64 {
        self.next_transcoded += 1;
        self.next_transcoded - 1
    }

    /// The numbering for a listener who starts to hear this stream now.
    pub(super) fn numbering(&self, is_transcoded: bool) -> Numbering {
        let highest = if is_transcoded { self.next_transcoded } else { self.used.highest() };
        // Only a retired stream gets this far, so the listener never meets its SSRC again.
        let skew = if highest > RETIRE_INDEX { highest - FIRST_INDEX } else { 0 };
        Numbering { skew, oldest: skew, ..Numbering::default() }
    }
}

/// How one listener's numbers differ from the stream's during one talkburst.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Numbering {
    skew: u64,
    /// Earlier packets were due under another skew, and could now collide.
    oldest: u64,
    time_skew: u32,
    /// The index and timestamp that follow the latest packet.
    next: Option<(u64, u32)>,
    /// The next packet starts a talkspurt.
    resumed: bool,
}

impl Numbering {
    /// Whether the listener has the stream's own numbers.
    pub(super) fn is_in_step(&self) -> bool {
        self.skew == 0 && self.time_skew == 0
    }

    /// The listener's index, timestamp and marker for a packet.
    pub(super) fn number(&mut self, speech: &Speech, codec: Codec) -> Option<(u64, u32, bool)> {
        if speech.index < self.oldest {
            return None;
        }
        let marker = speech.marker || self.next.is_none() || std::mem::take(&mut self.resumed);
        if self.next.is_none_or(|(index, _)| speech.index >= index) {
            self.next = Some((speech.index + 1, speech.timestamp.wrapping_add(codec.ticks(speech.payload.duration))));
        }
        Some((speech.index - self.skew, speech.timestamp.wrapping_sub(self.time_skew), marker))
    }

    /// Leaves a packet out, with no gap in the listener's numbers.
    pub(super) fn skip(&mut self, speech: &Speech) {
        if let Some((next, _)) = self.next.as_mut().filter(|(next, _)| speech.index >= *next) {
            *next = speech.index + 1;
            self.oldest = *next;
            self.skew += 1;
            self.resumed = true;
        }
    }

    /// Cuts the silence before a packet out of the listener's timestamps. Loss keeps its time.
    pub(super) fn close_pause(&mut self, speech: &Speech) {
        if let Some((index, timestamp)) = self.next
            && speech.index == index
        {
            self.time_skew = self.time_skew.wrapping_add(speech.timestamp.wrapping_sub(timestamp));
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    use super::*;

    #[test]
    fn no_talker_can_make_a_listener_reuse_an_index_or_start_past_the_wrap() {
        for seed in 0..50 {
            let mut random = StdRng::seed_from_u64(seed);
            let (mut ssrcs, mut stream) = (Ssrcs::for_media(0), Stream::new(2));
            let mut header = Header { marker: false, payload_type: 96, sequence: 0, timestamp: 0, ssrc: 1 };
            let mut listener = None::<Numbering>;
            let (mut used, mut heard) = (HashSet::new(), HashSet::new());
            let joins_at = random.random_range(0..5000);
            for step in 0..10_000 {
                if random.random_ratio(1, 1000) {
                    stream.begin_talkburst(&mut ssrcs);
                    listener = listener.map(|_| stream.numbering(false));
                }
                if step == joins_at {
                    listener = Some(stream.numbering(false));
                }
                let jump = if random.random_ratio(1, 8) {
                    random.random_range(-1500..1500)
                } else {
                    random.random_range(-3..5)
                };
                header.sequence = header.sequence.wrapping_add_signed(jump);
                header.ssrc ^= u32::from(random.random_ratio(1, 300));
                let (Some(index), Some(listener)) = (stream.place(&header), &mut listener) else { continue };
                let speech = Speech { index, ..Speech::default() };
                if random.random_ratio(1, 4) {
                    listener.skip(&speech);
                } else if let Some((index, ..)) = listener.number(&speech, Codec::AmrWb) {
                    assert!(used.insert((stream.ssrc, index)), "seed {seed} repeats {index}");
                    assert!(!heard.insert(stream.ssrc) || index < 1 << 16, "seed {seed} starts at {index}");
                }
            }
        }
    }
}
