//! Internal to Talkburst: the program's parts, as a library only so that its tests can reach them.
#![doc(hidden)]

mod admin;
mod audio;
mod capture;
pub mod cli;
pub mod config;
mod http;
pub mod net;
mod observe;
mod records;
mod replay;
mod store;
