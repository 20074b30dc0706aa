//! What the control plane tells a media plane, and what it hears back.

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::{Duration, Instant};

pub use floor::Hears;
use floor::{
    CallType, Connection, Coordinates, DenyCause, Extension, FieldSet, Indicator, Rank, RevokeCause, Standing, arbiter,
};

use super::{Digit, Mapping, Speaker, Trust};
use crate::srtp::{ControlKey, Keys};
use crate::{Codec, Format};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct RoomId(pub u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct LegId(pub u64);

/// What a port carries. The value is its distance from the first port of its set.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Channel {
    Audio = 0,
    Reports = 1,
    Floor = 2,
}

impl Channel {
    pub const ALL: [Self; 3] = [Self::Audio, Self::Reports, Self::Floor];
}

/// One port of a plane's pool.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Port {
    pub set: u16,
    pub channel: Channel,
}

#[derive(Debug)]
pub enum Command {
    Open {
        room: RoomId,
        policy: RoomPolicy,
    },
    /// The group's rules have changed.
    Amend {
        room: RoomId,
        policy: RoomPolicy,
    },
    /// How many legs the room will have when all who are invited have answered.
    Expect {
        room: RoomId,
        legs: usize,
    },
    Join {
        room: RoomId,
        leg: LegId,
        spec: Box<LegSpec>,
        entry: Entry,
    },
    /// A leg that is in no room yet, and outlives those that it is attached to.
    Park {
        leg: LegId,
        spec: Box<LegSpec>,
    },
    /// A `Relay` may follow, whose first packets can come before it does.
    AwaitRelay,
    /// Two legs that pass all to each other, until each gets a `Discard`.
    Relay(Box<[(LegId, LegSpec); 2]>),
    Attach {
        room: RoomId,
        leg: LegId,
        seat: Seat,
        entry: Entry,
    },
    /// Sends a Connect or a Disconnect, once.
    Signal {
        leg: LegId,
        message: Box<(Connection, Extension)>,
    },
    /// A phone's key press that came by SIP.
    Digit {
        leg: LegId,
        digit: Digit,
    },
    /// The call that a phone's press asked for waits, or with `refused` does not come about.
    Stall {
        leg: LegId,
        refused: bool,
    },
    /// A phone is being rung, for `Entry::FromStart`.
    Remember {
        room: RoomId,
    },
    /// The end of a parked leg.
    Discard {
        leg: LegId,
    },
    /// While it is reserved, the floor goes only to an urgent request.
    Reserve {
        room: RoomId,
        reserved: bool,
    },
    /// Once nobody talks, the floor is granted no more, and the room becomes inactive.
    Retire {
        room: RoomId,
    },
    Retype {
        room: RoomId,
        call_type: CallType,
    },
    Reseat {
        leg: LegId,
        seat: Seat,
    },
    /// An implicit floor request in a re-INVITE.
    Press {
        leg: LegId,
        indicator: Indicator,
    },
    /// A new offer and answer took effect.
    Relink {
        leg: LegId,
        link: Box<Link>,
    },
    /// The call has a subchannel of a multicast bearer, or no longer.
    Map {
        room: RoomId,
        mapping: Box<Mapping>,
    },
    Unmap {
        room: RoomId,
        bearer: usize,
    },
    /// The radio listens to its call on this bearer, or on none.
    Listen {
        leg: LegId,
        bearer: Option<usize>,
    },
    Leave {
        leg: LegId,
    },
    Close {
        room: RoomId,
    },
}

#[derive(Clone, Copy, Debug)]
pub struct RoomPolicy {
    pub floor: arbiter::Policy,
    /// The one that radios are offered first.
    pub codec: Codec,
    pub talk_warning: Duration,
    /// For this long after the room opens, what is said is kept for `Entry::FromStart`.
    pub catch_up_window: Duration,
    /// Two legs that hear each other all the time, with no floor. The hang time counts from the last audio.
    pub duplex: bool,
    /// The one format of a call that is encrypted end to end. It never changes.
    pub sealed: Option<Format>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Entry {
    Live,
    /// Invited when the call began.
    FromStart,
    /// With an implicit floor request.
    Requesting(Indicator),
}

/// What listeners learn about a talker. All `None` when the identity is restricted.
#[derive(Clone, Debug, Default)]
pub struct Identity {
    pub id: Option<Arc<str>>,
    pub alias: Option<Arc<str>>,
    pub organization: Option<Arc<str>>,
    pub functional_alias: Option<Arc<str>>,
}

/// Who a leg is in one call.
#[derive(Clone, Debug, Default)]
pub struct Seat {
    pub identity: Identity,
    pub standing: Standing,
    pub hears: Hears,
    pub speaker: Option<Speaker>,
    /// What listeners are told of where the talker is, and until when that is current.
    pub location: Option<Box<(Coordinates, Instant)>>,
    /// Whether the location in a Floor Request is passed on.
    pub shares_location: bool,
    /// It only listens, and nothing that the others get depends on it (TS 22.179 §6.17.1).
    pub is_discreet: bool,
    /// For a phone in an end-to-end call.
    pub trust: Option<Box<Trust>>,
}

impl Seat {
    pub(super) fn location_at(&self, now: Instant) -> Option<Coordinates> {
        self.location.as_deref().filter(|(_, until)| now < *until).map(|(location, _)| *location)
    }
}

#[derive(Debug)]
pub struct LegSpec {
    pub port_set: u16,
    /// When the radio was first told these ports.
    pub offered_at: Instant,
    /// From the plane's `Ssrcs`, and announced to the radio in SDP.
    pub ssrc: u32,
    pub seat: Seat,
    pub link: Link,
}

/// What an offer and its answer agreed.
#[derive(Clone, Debug)]
pub struct Link {
    /// Where the radio's SIP comes from.
    pub signalling_ip: IpAddr,
    pub format: Format,
    pub audio: Path,
    /// `None` when RTCP shares the audio port.
    pub reports: Option<SocketAddr>,
    /// False while the radio has the call on hold.
    pub listening: bool,
    pub floor: Option<FloorLink>,
    /// For a plain SIP phone, which takes one stream and has no floor control. It never changes.
    pub phone: Option<PhoneLink>,
    /// Its audio is encrypted end to end. It never changes.
    pub is_sealed: bool,
    /// For floor control without other keys, and for the RTCP of sealed audio.
    pub control: Option<ControlKey>,
}

#[derive(Clone, Debug, Default)]
pub struct PhoneLink {
    /// The payload types of RFC 4733.
    pub event_types: Vec<u8>,
    pub voice_activated: bool,
}

#[derive(Clone, Debug)]
pub struct Path {
    pub address: SocketAddr,
    pub keys: Option<Keys>,
}

#[derive(Clone, Debug)]
pub struct FloorLink {
    pub path: Path,
    pub queueing: bool,
    /// The radio's `mc_floor_ssrc`.
    pub ssrc: Option<u32>,
    /// The radio asked for `floor::Extension`.
    pub extended: bool,
    pub fields: FieldSet,
}

/// Who has the floor, as floor messages have told a radio.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum Holder {
    #[default]
    Nobody,
    Receiver,
    Other(Option<Arc<str>>),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Event {
    /// A relayed leg has passed on a change of who talks.
    Relayed {
        leg: LegId,
        holder: Holder,
    },
    Floor {
        leg: LegId,
        change: FloorChange,
    },
    /// A leg's place in the floor's queue has changed. 0 is the first.
    Waiting {
        leg: LegId,
        place: Option<u8>,
    },
    /// The answer to a `Command::Signal`, at most once for each.
    Acknowledged {
        leg: LegId,
        accepted: bool,
    },
    /// A phone that is in no call has pressed its key.
    Pressed {
        leg: LegId,
    },
    /// The hang time ran out, and everyone has heard everything.
    Inactive {
        room: RoomId,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FloorChange {
    Granted { rank: Rank, overriding: bool },
    Denied(DenyCause),
    Queued { position: u8 },
    Revoked(RevokeCause),
    Ended,
}

/// Why a datagram was dropped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Discard {
    UnknownSource,
    Malformed,
    Forged,
    Duplicate,
    NoFloor,
    TooFast,
}

impl Discard {
    pub const NAMES: [&str; 6] = ["unknown_source", "malformed", "forged", "duplicate", "no_floor", "too_fast"];
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counters {
    pub received: u64,
    pub audio_sent: u64,
    /// Those of them that went on a bearer.
    pub multicast_sent: u64,
    /// The legs that now go without unicast, and how often one has asked for it again.
    pub multicast_listeners: u64,
    pub multicast_fallbacks: u64,
    /// Frames for the mixer that were lost or broken.
    pub concealed: u64,
    /// Indexed by `Discard`.
    pub discarded: [u64; Discard::NAMES.len()],
}

/// Hands out SSRCs, none twice in 2^31. The control plane has the even ones and a media plane the odd.
#[derive(Debug)]
pub struct Ssrcs {
    latest: u32,
    /// In replay: what each talker's SSRC was followed by.
    pub(super) captured: Option<HashMap<u32, u32>>,
}

impl Ssrcs {
    pub fn for_control(seed: u32) -> Self {
        Self { latest: seed & !1, captured: None }
    }

    pub(super) fn for_media(seed: u32) -> Self {
        Self { latest: seed | 1, captured: None }
    }

    pub(super) fn take_after(&mut self, old: u32) -> u32 {
        self.captured.as_mut().and_then(|captured| captured.remove(&old)).unwrap_or_else(|| self.take())
    }

    pub fn take(&mut self) -> u32 {
        // Twice an odd number: the walk visits every value of its parity.
        self.latest = self.latest.wrapping_add(0x9e37_79ba);
        if self.latest == 0 { self.take() } else { self.latest }
    }
}
