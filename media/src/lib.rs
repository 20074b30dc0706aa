//! Internal to Talkburst: RTP, SRTP and the media rooms of calls.

pub mod amr;
mod format;
pub mod mixer;
mod payload;
pub mod plane;
pub mod rtcp;
pub mod rtp;
pub mod srtp;
pub mod voice;
mod window;

pub use format::{Codec, Format};
pub use window::Window;
