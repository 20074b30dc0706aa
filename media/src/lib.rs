//! Internal to Talkburst: RTP, SRTP and the media rooms of calls.

pub mod amr;
mod format;
pub mod plane;
pub mod rtcp;
pub mod rtp;
pub mod srtp;
mod window;

pub use format::{Codec, Format};
