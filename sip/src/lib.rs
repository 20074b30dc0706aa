//! Internal to Talkburst: SIP, SDP and the MCPTT bodies.

pub mod digest;
mod transport;

pub use transport::{Flow, SocketId, Transmit, Transport};
