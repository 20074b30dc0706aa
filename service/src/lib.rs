//! Internal to Talkburst: the MCPTT rules (3GPP TS 24.379).

pub mod fleet;
mod settings;

pub use settings::{Encryption, Settings};
