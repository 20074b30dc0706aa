//! The `talkburst` command line.

mod bench;
mod demo;
mod init;
mod radio;
mod replay;
mod serve;
mod validate;

use std::io;
use std::process::ExitCode;

use clap::Parser;
use tokio::runtime::Runtime;
use tokio::signal::unix::{SignalKind, signal};

/// A mission-critical push-to-talk (3GPP MCPTT) server.
#[derive(Parser)]
#[command(name = "talkburst", version)]
enum Command {
    /// Run a server on this machine, with radios that talk through it
    Demo(demo::Args),
    /// Write a commented configuration and fleet, with fresh secrets and a certificate
    Init(init::Args),
    /// Talk and listen as a radio, on a terminal or from a script
    Radio(Box<radio::Args>),
    /// Run the server
    Serve(serve::Args),
    /// Check a configuration and its fleet, without starting anything
    Validate(validate::Args),
    /// Run a capture through the server in virtual time, and report the first difference
    Replay(replay::Args),
    /// Load a server with real radios, and report latency, loss, CPU and memory
    Bench(bench::Args),
}

pub fn run() -> ExitCode {
    let result = match Command::parse() {
        Command::Demo(args) => demo::run(args),
        Command::Bench(args) => bench::run(args),
        Command::Init(args) => init::run(args),
        Command::Radio(args) => radio::run(*args),
        Command::Replay(args) => Ok(replay::run(args)),
        Command::Serve(args) => serve::run(args),
        Command::Validate(args) => validate::run(args),
    };
    result.unwrap_or_else(|error| {
        eprintln!("error: {error:#}");
        ExitCode::FAILURE
    })
}

fn runtime() -> io::Result<Runtime> {
    tokio::runtime::Builder::new_multi_thread().thread_name("io").enable_all().build()
}

/// Completes on Ctrl-C or SIGTERM, from the moment that it is called.
fn interrupted() -> io::Result<impl Future<Output = ()>> {
    let (mut interrupt, mut terminate) = (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    })
}
