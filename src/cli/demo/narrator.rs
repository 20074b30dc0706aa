//! Prints what happens, away from the radios' tasks.

use std::fmt::Display;
use std::io::{Write, stdout};
use std::time::Instant;

use tokio::sync::mpsc::UnboundedReceiver;

pub(super) struct Line {
    pub who: String,
    pub what: String,
}

pub(super) async fn narrate(mut lines: UnboundedReceiver<Line>) {
    let start = Instant::now();
    while let Some(Line { who, what }) = lines.recv().await {
        say(format_args!("{:7.2} s  {who:<16} {what}", start.elapsed().as_secs_f32()));
    }
}

/// A reader that has gone, such as `head`, is no reason to panic.
pub(super) fn say(text: impl Display) {
    let _ = writeln!(stdout(), "{text}");
}
