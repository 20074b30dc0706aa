//! One talker's packets, put in order and played out as a frame for each tick.
//!
//! It starts with the least delay. A packet that comes late is still played, which makes the delay
//! longer, and quiet packets are left out until it is short again.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::Codec;
use crate::amr::{FRAME_SAMPLES, FRAME_TIME, SAMPLE_RATE};
use crate::payload::Payload;
use crate::voice::{Decoder, Samples, level};

/// The first packet waits at least this long, so that the slightest jitter costs no frame.
pub(super) const HEADROOM: Duration = Duration::from_millis(4);
/// Below this level, sound can be left out to catch up.
pub(super) const QUIET: f32 = 150.0;
const FRAME: i64 = FRAME_SAMPLES as i64;
/// With more than this waiting, quiet packets are left out.
const DEEP: i64 = 4 * FRAME;
/// A step in the timestamps of more than this is a restart.
const RESTART: i64 = 50 * FRAME;
const MAX_PACKETS: usize = 200;
/// The frames in a row that are made up, before there is silence.
const MAX_CONCEALED: u8 = 3;

pub(super) struct Frame {
    pub samples: Samples,
    /// The talker's own packet, if it held exactly this frame.
    pub original: Option<Arc<Payload>>,
}

pub(super) struct JitterBuffer {
    codec: Codec,
    decoder: Decoder,
    /// By their place on a line of samples.
    packets: BTreeMap<i64, Arc<Payload>>,
    /// The timestamp and place of the latest packet.
    latest: Option<(u32, i64)>,
    starts_at: Option<Instant>,
    decoded: VecDeque<i16>,
    /// The places up to which sound has been made, and up to which it was real.
    played: i64,
    received: i64,
    /// Frames made up since then.
    concealed: u8,
    /// Frames that were lost or broken, until the mixer takes the count.
    pub damaged: u64,
}

impl JitterBuffer {
    pub(super) fn new(codec: Codec) -> Self {
        Self {
            codec,
            decoder: Decoder::new(codec),
            packets: BTreeMap::new(),
            latest: None,
            starts_at: None,
            decoded: VecDeque::new(),
            played: 0,
            received: 0,
            concealed: MAX_CONCEALED,
            damaged: 0,
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.packets.is_empty() && self.decoded.is_empty()
    }

    pub(super) fn insert(&mut self, now: Instant, timestamp: u32, payload: Arc<Payload>) {
        let place = self.latest.map_or(0, |(latest, place)| {
            let ticks = i64::from(timestamp.wrapping_sub(latest) as i32);
            let step = ticks * i64::from(SAMPLE_RATE) / i64::from(self.codec.clock_rate());
            if step.abs() > RESTART { self.played.max(self.end()) } else { place + step }
        });
        self.latest = Some((timestamp, place));
        self.starts_at.get_or_insert(now + HEADROOM);
        if place >= self.received - FRAME / 4 && self.packets.len() < MAX_PACKETS {
            self.packets.insert(place, payload);
        }
    }

    /// `None` while the talker sends nothing.
    pub(super) fn next_frame(&mut self, now: Instant) -> Option<Frame> {
        self.starts_at.filter(|&at| at <= now)?;
        let mut original = None;
        while self.decoded.len() < FRAME_SAMPLES {
            let is_deep = self.end() - self.played > DEEP;
            let is_pause = self.concealed == MAX_CONCEALED;
            match self.packets.first_entry().filter(|next| *next.key() < self.played + FRAME / 2 || is_deep && is_pause)
            {
                Some(next) => {
                    let (place, payload) = next.remove_entry();
                    let is_whole = self.decoded.is_empty() && payload.duration == FRAME_TIME;
                    original = self.decode(place, &payload, is_deep).then_some(payload).filter(|_| is_whole);
                }
                None if is_pause && self.decoded.is_empty() => {
                    self.played += FRAME;
                    return None;
                }
                None => {
                    self.decoded.extend(if is_pause { [0; FRAME_SAMPLES] } else { self.decoder.conceal() });
                    (self.played, self.concealed) = (self.played + FRAME, MAX_CONCEALED.min(self.concealed + 1));
                    original = None;
                }
            }
        }
        Some(Frame { samples: std::array::from_fn(|_| self.decoded.pop_front().unwrap_or(0)), original })
    }

    /// Returns whether the packet's own sound is played.
    fn decode(&mut self, place: i64, payload: &Payload, may_skip: bool) -> bool {
        // A longer gap is taken for a pause.
        let missing = (place - self.received + FRAME / 2) / FRAME;
        self.damaged +=
            if missing <= MAX_CONCEALED.into() { missing.clamp(0, self.concealed.into()) as u64 } else { 0 };
        let sound = self.decoder.decode(payload.bytes());
        let is_sound = sound.is_some();
        self.damaged += u64::from(!is_sound);
        let sound = sound.unwrap_or_else(|| self.decoder.conceal().into());
        self.played = place + sound.len() as i64;
        // No packet is due during comfort noise.
        (self.received, self.concealed) = (self.played, if payload.silent { MAX_CONCEALED } else { 0 });
        let is_played = !(may_skip && level(&sound) < QUIET);
        self.decoded.extend(sound.into_iter().filter(|_| is_played));
        is_sound && is_played
    }

    fn end(&self) -> i64 {
        self.packets.last_key_value().map_or(self.received, |(place, _)| place + FRAME)
    }
}
