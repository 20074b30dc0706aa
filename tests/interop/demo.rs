//! The demo checks its own delivery.

use std::process::Command;

use crate::tools::{TALKBURST, run};

#[test]
fn the_demo_delivers_every_frame_with_everything_encrypted() {
    let output = run(Command::new(TALKBURST).args(["demo", "--encrypt", "all", "--seconds", "3", "--port", "0"]));
    assert!(output.contains("Every listener got every frame"), "{output}");
}
