//! The `talkburst` command line.

mod init;
mod validate;

use std::process::ExitCode;

use clap::Parser;

/// A mission-critical push-to-talk (3GPP MCPTT) server.
#[derive(Parser)]
#[command(name = "talkburst", version)]
enum Command {
    /// Write a commented configuration and fleet, with fresh secrets and a certificate
    Init(init::Args),
    /// Check a configuration and its fleet, without starting anything
    Validate(validate::Args),
}

pub fn run() -> ExitCode {
    let result = match Command::parse() {
        Command::Init(args) => init::run(args),
        Command::Validate(args) => validate::run(args),
    };
    result.unwrap_or_else(|error| {
        eprintln!("error: {error:#}");
        ExitCode::FAILURE
    })
}
