//! The commands of an administrator.

mod client;
pub(super) mod database;
pub(super) mod fleet;
pub(super) mod status;
pub(super) mod token;
pub(super) mod trace;

use std::io::Write;

/// A reader such as `head` may stop early.
fn print(text: impl std::fmt::Display) {
    let _ = writeln!(std::io::stdout(), "{text}");
}
