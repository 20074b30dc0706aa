mod cluster;
mod field;
mod network;
mod partner;
mod peer;
mod phone;
mod world;

use std::time::Duration;

pub use field::{Field, Portable};
pub use network::Faults;
pub use partner::{LINK_PORT, PARTNER_IP};
pub use peer::{Leg, Peer, group_info, multipart, speech_packet};
pub use phone::Phone;

pub use crate::sound::{pitches, sine, strength};
pub use world::{Handset, World, frame, frame_origin};

pub const fn ms(milliseconds: u64) -> Duration {
    Duration::from_millis(milliseconds)
}

pub const fn secs(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}
