//! A phone's key presses, each reported once however often its packets repeat (RFC 4733 §2.5).

use std::time::{Duration, Instant};

use crate::rtp::Header;

/// A press that comes both in RTP and by SIP INFO does so within this time.
const TWIN_TIME: Duration = Duration::from_millis(600);
/// §2.5.1.3: a longer event goes on under a timestamp that is this much later.
const SEGMENT: u32 = 0xffff;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Digit {
    Star,
    Hash,
}

impl Digit {
    /// By its event code, or as SIP INFO spells it.
    pub fn from_name(name: &str) -> Option<Self> {
        match name {
            "*" | "10" => Some(Self::Star),
            "#" | "11" => Some(Self::Hash),
            _ => None,
        }
    }
}

#[derive(Debug, Default)]
pub(super) struct Keypad {
    /// The SSRC and timestamp of the latest events, the newest first.
    seen: [Option<(u32, u32)>; 4],
    /// The latest press, and whether it came in RTP.
    latest: Option<(Instant, Digit, bool)>,
}

impl Keypad {
    pub(super) fn read(&mut self, now: Instant, header: &Header, payload: &[u8]) -> Option<Digit> {
        let &[code, _, _, _] = payload.first_chunk()?;
        let event = |timestamp| Some((header.ssrc, timestamp));
        if self.seen.contains(&event(header.timestamp)) {
            return None;
        }
        let goes_on = !header.marker && self.seen[0] == event(header.timestamp.wrapping_sub(SEGMENT));
        self.seen.rotate_right(1);
        self.seen[0] = event(header.timestamp);
        let digit = Digit::from_name(&code.to_string()).filter(|_| !goes_on)?;
        self.is_new(now, digit, true).then_some(digit)
    }

    pub(super) fn is_new(&mut self, now: Instant, digit: Digit, in_rtp: bool) -> bool {
        let is_twin = |&mut (at, other, way): &mut _| other == digit && way != in_rtp && now < at + TWIN_TIME;
        if self.latest.take_if(is_twin).is_some() {
            return false;
        }
        self.latest = Some((now, digit, in_rtp));
        true
    }
}
