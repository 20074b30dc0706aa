//! The server and its radios in virtual time, on a simulated network.
#![allow(unreachable_pub)]

#[path = "../common/sound.rs"]
mod sound;

mod harness;
mod stories;
