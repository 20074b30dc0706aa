//! The drivers: sockets, threads and the clock around the state machines of the other crates.

mod batch;
mod connection;
mod control;
mod cores;
mod egress;
mod inbox;
mod inner;
pub(crate) mod links;
mod load;
mod media;
mod mixer;
pub(crate) mod multicast;
mod partners;
mod port_pool;
pub mod radio;
mod remote;
mod server;
pub(crate) mod socket;
pub(crate) mod trust;
pub(crate) mod web;

pub(crate) use connection::Certificate;
pub(crate) use inner::InnerDoor;
pub(crate) use remote::Remote;
pub use server::Server;
