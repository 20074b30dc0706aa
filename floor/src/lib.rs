//! Internal to Talkburst: floor control (3GPP TS 24.380).

mod timers;

pub use timers::Timers;
