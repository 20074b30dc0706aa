//! The `talkburst` command line.

mod admin;
mod bench;
mod demo;
mod init;
mod keys;
mod manual;
mod probe;
mod radio;
mod replay;
mod serve;
mod site;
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
    /// Show what a running server is doing
    Status(admin::status::Args),
    /// Apply, import or export the fleet of a running server
    Fleet(admin::fleet::Args),
    /// Make, list or revoke the API's tokens
    Token(admin::token::Args),
    /// Run a key server, export keys, or decrypt a recording
    #[command(subcommand)]
    Keys(keys::Command),
    /// Have a running server log one user's SIP
    Trace(admin::trace::Args),
    /// Make one test call through a live server, for monitoring
    Probe(probe::Args),
    /// Write the fleet, the tokens, the records and the audit log to a file
    Backup(admin::database::FileArgs),
    /// Bring a backup back, also into a running server
    Restore(admin::database::FileArgs),
    /// Verify the audit log
    #[command(subcommand)]
    Audit(admin::database::Audit),
    /// Print the completions for a shell
    Completions(manual::Completions),
    /// Write the man pages
    Man(manual::Pages),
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
        Command::Status(args) => admin::status::run(args),
        Command::Fleet(args) => admin::fleet::run(args),
        Command::Token(args) => admin::token::run(args),
        Command::Keys(command) => keys::run(command),
        Command::Trace(args) => admin::trace::run(args),
        Command::Probe(args) => probe::run(args),
        Command::Backup(args) => admin::database::back_up(args),
        Command::Restore(args) => admin::database::restore(args),
        Command::Audit(args) => admin::database::audit(args),
        Command::Completions(args) => manual::completions(args),
        Command::Man(args) => manual::pages(args),
    };
    result.unwrap_or_else(|error| {
        eprintln!("error: {error:#}");
        ExitCode::FAILURE
    })
}

fn runtime() -> io::Result<Runtime> {
    let tidy = || crate::memory::tidy(std::time::Instant::now());
    tokio::runtime::Builder::new_multi_thread().thread_name("io").on_thread_park(tidy).enable_all().build()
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
