//! `talkburst serve`: runs the server.

use std::path::PathBuf;
use std::process::ExitCode;

use tracing::{info, warn};

use super::{interrupted, runtime};
use crate::config;
use crate::net::Server;
use crate::observe::log;

#[derive(clap::Args)]
pub(super) struct Args {
    /// The configuration file
    #[arg(long, value_name = "FILE")]
    config: PathBuf,
}

pub(super) fn run(args: Args) -> anyhow::Result<ExitCode> {
    let config = match config::load(&args.config) {
        Ok(config) => config,
        Err(problems) => {
            eprintln!("{problems}");
            return Ok(ExitCode::FAILURE);
        }
    };
    log::init();
    config::warnings(&config).iter().for_each(|warning| warn!("{warning}"));
    let (users, groups) = (config.fleet.users.len(), config.fleet.groups.len());
    runtime()?.block_on(async {
        let interrupted = interrupted()?;
        let (mut server, events) = Server::start(config)?;
        std::thread::Builder::new().name("log".into()).spawn(move || log::follow(&events))?;
        for listener in &server.sip {
            info!("listening on {}://{}", listener.transport.name(), listener.address);
        }
        info!("listening on http://{}", server.http);
        info!(users, groups, "ready");
        tokio::select! {
            () = interrupted => server.stop().await,
            error = server.failure() => return Err(error),
        }
        info!("stopped");
        Ok(ExitCode::SUCCESS)
    })
}
