//! Internal to Talkburst: floor control (3GPP TS 24.380, Release 19).

pub mod arbiter;
mod connection;
mod extension;
mod message;
pub mod multicast;
pub mod off_network;
pub mod participant;
mod rank;
mod timers;
pub mod wire;

pub use connection::{Connection, SessionKind, Subject};
pub use extension::Extension;
pub use message::{Coordinates, DenyCause, Envelope, FieldSet, Indicator, Message, NOT_QUEUED, RevokeCause, Source};
pub use rank::{CallType, Hears, Rank, Standing, Urgency};
pub use timers::Timers;
