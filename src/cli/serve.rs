//! `talkburst serve`: runs the server, with its storage, its records and its API.

use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::Arc;
use std::sync::mpsc::Receiver;
use std::time::{Duration, Instant};

use anyhow::Context;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::oneshot;
use tokio::task::{JoinSet, block_in_place};
use tokio::time::{sleep, timeout};
use tracing::{error, info, warn};

use super::{interrupted, runtime};
use crate::admin::{Admin, Steward, memory, saving};
use crate::config::{self, Config};
use crate::http::api;
use crate::net::Server;
use crate::observe::log;
use crate::records;
use crate::store::Store;

/// While draining, a conversation is over after this silence.
const QUIET: Duration = Duration::from_secs(2);
/// For the last state and the last records to be stored.
const LAST_WRITES: Duration = Duration::from_secs(10);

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
    let operations = config.operations.clone();
    let (mut server, admin) = start(config).await?;
    let (mut chores, (stop_records, records_stopped)) = (JoinSet::new(), oneshot::channel());
    let scribe = server.notes.take().map(|notes| tokio::spawn(records::keep(admin.clone(), notes, records_stopped)));
    let own = admin.clone();
    chores.spawn(async move { tokio::join!(own.keep_saving(), own.watch_store()).0 });
    operations
        .records
        .into_iter()
        .for_each(|limits| drop(chores.spawn(records::keep_limits(admin.store.clone(), limits))));

    tokio::pin!(interrupted);
    loop {
        tokio::select! {
            () = &mut interrupted => break,
            _ = hang_ups.recv() => reload(&server, &admin, path).await,
            error = server.failure() => return Err(error),
        }
    }
    let again = super::interrupted()?;
    tokio::select! {
        _ = timeout(operations.drain_time, drain(&admin)) => {}
        () = again => {}
    }
    admin.remote.end_calls().await?;
    let _ = timeout(LAST_WRITES, admin.save()).await;
    drop(chores);
    server.stop().await;
    drop(stop_records);
    let _ = timeout(LAST_WRITES, futures_util::future::join_all(scribe)).await;
    let _ = timeout(LAST_WRITES, admin.store.close()).await;
    Ok(())
}

async fn start(mut config: Config) -> anyhow::Result<(Server, Arc<Admin>)> {
    let store = Store::open(config.operations.database.as_deref(), &config.data_dir).await?;
    let mut steward = Steward::new(store.clone(), config.service.clone(), config.capture.is_some());
    config.fleet = Arc::default();
    let applied = steward.follow_file(std::mem::take(&mut config.fleet_file)).await?.edition;
    let edition = match applied {
        Some(edition) => edition,
        None => steward.catch_up().await?.context("the database has no fleet")?,
    };
    config.capture.iter_mut().zip(edition.blueprint).for_each(|(capture, fleet)| capture.blueprint.set_fleet(fleet));
    config.fleet = edition.fleet;
    config::warnings(&config).iter().for_each(|warning| warn!("{warning}"));

    let (fleet, domain, http) = (config.fleet.clone(), config.service.domain.clone(), config.http.clone());
    let (users, groups) = (fleet.users.len(), fleet.groups.len());
    let (mut server, events) = Server::open(config, Some(saving::load(&store).await?))?;
    let admin = Arc::new(Admin::new(store, steward, fleet, domain, server.remote.clone(), server.metrics.clone()));
    admin.load_tokens().await.context("cannot read the tokens")?;
    if admin.tokens.borrow().is_empty() {
        info!("the API has no token yet; TALKBURST_ADMIN_TOKEN sets the first");
    }
    memory::release();
    let own = admin.clone();
    std::thread::Builder::new().name("log".into()).spawn(move || follow(&own, &events))?;
    server.serve_http(if http.serves_api() { api::router(admin.clone()) } else { api::closed() });
    for listener in &server.sip {
        info!("listening on {}://{}", listener.transport.name(), listener.address);
    }
    info!("listening on {}://{}", http.scheme(), server.http);
    info!(users, groups, "ready");
    Ok((server, admin))
}

fn follow(admin: &Admin, events: &Receiver<service::Event>) {
    let mut lost = 0;
    log::follow(events, |event| {
        if std::mem::replace(&mut lost, admin.metrics.lost_events()) < lost {
            admin.feed.add_reset();
        }
        admin.feed.add(&admin.fleet(), event);
    });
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
