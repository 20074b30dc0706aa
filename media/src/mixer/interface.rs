//! What a plane asks of its mixer, and what it gets back. The driver only carries them between threads.

use std::sync::Arc;
use std::time::Instant;

use super::Tone;
use crate::Codec;
use crate::payload::Payload;
use crate::plane::{Hears, LegId, RoomId};

#[derive(Debug)]
pub struct Job(pub(crate) Order);

#[derive(Debug)]
pub struct Mixed(pub(crate) Outcome);

impl Job {
    /// Only audio may be dropped when the mixer is behind.
    pub fn is_audio(&self) -> bool {
        matches!(self.0, Order::Speech { .. } | Order::Listen { .. })
    }
}

#[derive(Debug)]
pub(crate) enum Order {
    Connect {
        phone: LegId,
        codec: Codec,
    },
    Disconnect {
        phone: LegId,
    },
    /// With `from_start`, it first hears what the room has remembered.
    Seat {
        phone: LegId,
        room: Option<RoomId>,
        hears: Hears,
        from_start: bool,
    },
    Cue {
        phone: LegId,
        tone: Tone,
    },
    /// Audio of a voice-activated phone, whether it has the floor or not.
    Listen {
        phone: LegId,
        at: Instant,
        payload: Arc<Payload>,
    },
    /// The room keeps what is said, for phones that still ring.
    Remember {
        room: RoomId,
        until: Instant,
    },
    /// Something urgent follows, so what late phones have not heard is dropped.
    Forget {
        room: RoomId,
    },
    Stage {
        room: RoomId,
        talkers: Vec<Talker>,
    },
    Speech {
        room: RoomId,
        burst: u64,
        at: Instant,
        timestamp: u32,
        payload: Arc<Payload>,
    },
    Close {
        room: RoomId,
    },
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Talker {
    pub burst: u64,
    pub leg: LegId,
    pub codec: Codec,
    /// The other codecs that radios need it in.
    pub wanted: Vec<Codec>,
    /// While two talk on a floor: whether this one is the overrider.
    pub overriding: Option<bool>,
}

/// `tick` counts 20 ms periods.
#[derive(Debug)]
pub(crate) enum Outcome {
    /// The next frame of a phone's one stream.
    Stream {
        phone: LegId,
        tick: u64,
        payload: Arc<Payload>,
    },
    /// A talker's frame, in each wanted codec.
    Transcoded {
        room: RoomId,
        burst: u64,
        tick: u64,
        payloads: Vec<Arc<Payload>>,
    },
    Voice {
        phone: LegId,
        speaking: bool,
    },
    /// This many frames were lost or broken.
    Concealed(u64),
}
