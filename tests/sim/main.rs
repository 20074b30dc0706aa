//! The server and its radios in virtual time, on a simulated network.
#![allow(unreachable_pub)]

mod harness;
mod stories;
