//! The drivers: sockets, threads and the clock around the state machines of the other crates.

pub(crate) mod batch;
mod connection;
mod control;
mod cores;
mod media;
mod mixer;
mod port_pool;
pub mod radio;
mod server;
pub(crate) mod socket;

pub use server::Server;
