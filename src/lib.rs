//! Internal to Talkburst: the program's parts, as a library only so that its tests can reach them.
#![doc(hidden)]

mod admin;
mod audio;
mod bridge;
mod capture;
mod carrier;
pub mod cli;
mod cluster;
pub mod config;
mod desk;
mod http;
mod interception;
mod memory;
pub mod net;
mod observe;
mod provisioning;
mod records;
mod replay;
mod sign_on;
mod store;
