//! The `talkburst` command line.

use std::process::ExitCode;

pub fn run() -> ExitCode {
    ExitCode::FAILURE
}
