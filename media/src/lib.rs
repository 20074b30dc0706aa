//! Internal to Talkburst: RTP, SRTP and the media rooms of calls.

mod format;

pub use format::Codec;
