//! Internal to Talkburst: SIP, SDP and the MCPTT bodies.

mod agent;
pub mod body;
pub mod charging;
mod deadlines;
mod dialog;
pub mod digest;
mod entropy;
pub mod mcptt;
mod message;
pub mod protection;
pub mod sdp;
mod spare;
mod stun;
pub mod syntax;
mod transaction;
mod transport;

pub use agent::{Agent, Counters, EndReason, Event, SessionId};
pub use deadlines::Deadlines;
pub use dialog::{Dialog, DialogKey};
pub use entropy::{Entropy, Purpose, Script, client_id_from};
pub use message::{Frame, Framer, Headers, Incoming, MAX_MESSAGE, Message, Method, ParseError, Request, Response};
pub use transport::{Flow, SocketId, Transmit, Transport};
