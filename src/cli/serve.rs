//! `talkburst serve`: runs the server, until a signal stops it.

use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::Arc;

use std::time::{Duration, Instant};

use tokio::signal::unix::{SignalKind, signal};

use tokio::task::block_in_place;
use tokio::time::{sleep, timeout};
use tracing::{error, info};

use super::site::Site;
use super::{interrupted, runtime};
use crate::admin::Admin;
use crate::config::{self, Config};
use crate::memory;

use crate::net::Server;
use crate::observe::log;

use crate::store::Store;

/// While draining, a conversation is over after this silence.
const QUIET: Duration = Duration::from_secs(2);
/// An edge probes each second, and so knows by then that a node drains.
const EDGE_NOTICE: Duration = Duration::from_millis(1500);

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
    log::init(config.operations.json_log);
    let _claim = config.operations.database.is_none().then(|| Store::claim(&config.data_dir)).transpose()?;
    runtime()?.block_on(serve(config, &args.config))?;
    info!("stopped");
    Ok(ExitCode::SUCCESS)
}

async fn serve(config: Config, path: &Path) -> anyhow::Result<()> {
    let (interrupted, mut hang_ups) = (interrupted()?, signal(SignalKind::hangup())?);
    let (drain_time, scheme) = (config.operations.drain_time, config.http.scheme());
    tokio::pin!(interrupted);
    // A node can wait for NATS without end.
    let mut site = tokio::select! {
     site = Site::start(config) => site?,
     () = &mut interrupted => return Ok(()),
    };
    site.serve_http(None);
    announce(&site, scheme);
    loop {
        tokio::select! {
            () = &mut interrupted => break,
            _ = hang_ups.recv() => reload(&site.server, &site.admin, path).await,
            error = site.server.failure() => return Err(error),
        }
    }
    let again = super::interrupted()?;
    tokio::select! {
        _ = timeout(drain_time, drain(&site.admin)) => {}
        () = again => {}
    }
    site.stop().await
}

fn announce(Site { server, admin, .. }: &Site, scheme: &str) {
    if admin.tokens.borrow().is_empty() {
        info!("the API has no token yet; TALKBURST_ADMIN_TOKEN sets the first");
    }
    for listener in &server.sip {
        info!("listening on {}://{}", listener.transport.name(), listener.address);
    }
    info!("listening on {scheme}://{}", server.http);
    info!(users = admin.fleet().users.len(), groups = admin.fleet().groups.fixed.len(), "ready");
}

/// With a mistake in either file, nothing changes.
async fn reload(server: &Server, admin: &Admin, path: &Path) {
    let mut config = match block_in_place(|| config::load(path)) {
        Ok(config) => config,
        Err(problems) => return error!("nothing was reloaded:\n{problems}"),
    };
    config.fleet = Arc::default();
    server.replace_certificates(&config);
    match admin.follow_file(config.fleet_file).await {
        Ok(changes) => info!(changes, "reloaded the fleet and the certificates; other settings need a restart"),
        Err(error) => error!("reloaded the certificates, and not the fleet: {error:#}"),
    }
    memory::release();
}

/// Refuses new ordinary calls, and returns once nobody talks.
async fn drain(admin: &Admin) -> anyhow::Result<()> {
    admin.metrics.set_ready(false);
    admin.remote.ask(|service, _| service.drain()).await?;
    info!("draining");
    if admin.remote.ask(|service, _| service.has_heir()).await? {
        sleep(EDGE_NOTICE).await;
    }
    let mut heard_at = Instant::now();
    loop {
        let calls = admin.remote.ask(|service, now| Vec::from_iter(service.call_views(now))).await?;
        if calls.iter().any(|call| call.duplex || !call.talkers.is_empty()) {
            heard_at = Instant::now();
        } else if calls.is_empty() || heard_at.elapsed() > QUIET {
            return Ok(());
        }
        sleep(Duration::from_millis(100)).await;
    }
}
