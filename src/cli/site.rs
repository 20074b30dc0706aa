//! A whole server: the service with its storage, its records, its API and its console.

use std::sync::Arc;
use std::sync::mpsc::Receiver;
use std::time::Duration;

use anyhow::Context;
use tokio::sync::oneshot;
use tokio::task::{JoinHandle, JoinSet};
use tokio::time::timeout;
use tracing::warn;

use crate::admin::{Admin, Steward, saving};
use crate::bridge::Bridges;
use crate::cluster::Node;
use crate::config::{self, Config, HttpConfig};
use crate::desk::Desks;
use crate::http::{api, console, identity, interception, kms, xcap};
use crate::interception::Interception;
use crate::memory;
use crate::net::{Remote, Server};
use crate::observe::log;
use crate::sign_on::SignOn;
use crate::sign_on::keeper::{Keeper, has_secrets_under_another_key};
use crate::sign_on::vault::{Vault, WrongKey};
use crate::store::Store;
use crate::store::{Turn, Work};
use crate::{capture, records};

/// For the last state and the last records to be stored.
const LAST_WRITES: Duration = Duration::from_secs(10);

pub(super) struct Site {
    pub server: Server,
    pub admin: Arc<Admin>,
    http: HttpConfig,
    settings: service::Settings,
    chores: JoinSet<()>,
    scribe: Option<JoinHandle<()>>,
    stop_records: oneshot::Sender<()>,
    node: Option<Node>,
    bridges: Bridges,
}

impl Site {
    /// It serves SIP at once, and HTTP after `serve_http`.
    pub(super) async fn start(mut config: Config) -> anyhow::Result<Self> {
        let shared_at = config.operations.database.as_deref().filter(|_| config.cluster.is_some());
        let turn = Turn::take(shared_at, Work::Start).await?;
        let mut store = Store::open(config.operations.database.as_deref(), &config.data_dir).await?;
        store.shared_at = shared_at.map(Arc::from);
        let mut steward = Steward::new(store.clone(), config.service.clone(), config.capture.is_some());
        config.fleet = Arc::default();
        memory::release();
        let applied = steward.follow_file(std::mem::take(&mut config.fleet_file), true).await?.edition;
        let edition = match applied {
            Some(edition) => edition,
            None => steward.catch_up().await?.context("the database has no fleet")?,
        };
        config
            .capture
            .iter_mut()
            .zip(edition.blueprint)
            .for_each(|(capture, fleet)| capture.blueprint.set_fleet(fleet));
        config.fleet = edition.fleet;
        // Or the server's queues, which stay nearly empty, would be laid over pages that are resident.
        memory::release();
        config::warnings(&config).iter().for_each(|warning| warn!("{warning}"));

        let (fleet, settings, http) = (config.fleet.clone(), config.service.clone(), config.http.clone());
        let captures = config.capture.as_ref().filter(|it| it.per_call).map(|_| config.data_dir.join(capture::FOLDER));
        let limits = config.operations.records;
        let bridges = std::mem::take(&mut config.bridges);
        let sign_on = match config.sign_on.clone() {
            Some(own) => Some(Arc::new(SignOn::open(own, &config, &store).await?)),
            None => None,
        };
        let vault = config.cluster.as_ref().map(|_| Vault::open(&config.vault_key)).transpose()?;
        // Such a node needs none of them, but it binds NATS to its own key.
        if let (Some(vault), None) = (&vault, &sign_on)
            && has_secrets_under_another_key(&store, vault).await?
        {
            warn!("{WrongKey}, or sign-on cannot be turned on");
        }
        let interception = config.interception.clone().map(|own| Interception::open(own, &config)).transpose()?;
        drop(turn);
        let (mut node, stored) = match config.cluster.clone().zip(vault) {
            Some((own, vault)) => Some(Node::open(own, vault, &config).await?),
            None => None,
        }
        .unzip();
        // The database has the live state too, in case NATS has lost it while no node ran.
        let is_in_nats = stored.iter().flatten().any(|entry| matches!(entry, service::cluster::Stored::Facts(_)));
        let saved = if is_in_nats { None } else { Some(saving::load(&store).await?) };
        let links = node.as_ref().map(|node| node.links.clone());
        let (mut server, events) = Server::open(
            config,
            Some(saved.into_iter().flatten()),
            sign_on.clone().map(|it| it as _),
            links.clone().zip(stored),
        )?;
        let mut admin =
            Admin::new(store, steward, fleet, settings.domain.clone(), server.remote.clone(), server.metrics.clone());
        (admin.captures, admin.sign_on, admin.interception) = (captures, sign_on, interception.map(Arc::new));
        admin.links = links;
        let admin = Arc::new(admin);
        node.iter_mut().for_each(|node| node.start(&admin));
        admin.load_tokens().await.context("cannot read the tokens")?;
        admin.load_sessions().await.context("cannot read the console's sessions")?;
        memory::release();
        let own = admin.clone();
        std::thread::Builder::new().name("log".into()).spawn(move || follow(&own, &events))?;

        let (mut chores, (stop_records, records_stopped)) = (JoinSet::new(), oneshot::channel());
        let scribe =
            server.notes.take().map(|notes| tokio::spawn(records::keep(admin.clone(), notes, records_stopped)));
        let own = admin.clone();
        chores.spawn(async move {
            tokio::join!(own.keep_saving(), own.watch_store(), own.keep_schedule(), keep_releasing(&own.remote)).0
        });
        if let (Some(sign_on), own) = (admin.sign_on.clone(), admin.clone()) {
            sign_on.start(&admin, server.http.port(), &server.sip).await;
            chores.spawn(async move { sign_on.run(&own).await });
        }
        if let (Some(interception), remote) = (admin.interception.clone(), admin.remote.clone()) {
            interception.tell_service(&remote).await?;
            chores.spawn(async move { interception.run(&remote).await });
        }
        limits.into_iter().for_each(|limits| drop(chores.spawn(records::keep_limits(admin.store.clone(), limits))));
        let bridges = Bridges::start(bridges, &admin, &server.door, &settings)?;
        Ok(Self { server, admin, http, settings, chores, scribe, stop_records, node, bridges })
    }

    pub(super) fn serve_http(&mut self, link: Option<console::Link>) {
        let desks = Desks::new(self.admin.clone(), self.server.door.clone(), self.settings.clone());
        self.server.serve_http(match self.http.serves_api() {
            true => api::router(self.admin.clone())
                .merge(console::router(self.admin.clone(), desks, link, self.http.map.clone()))
                .merge(sign_on_router(&self.admin))
                .merge(interception::router(self.admin.clone())),
            false => api::closed().merge(console::closed()),
        });
    }

    /// Ends the calls, and stores what is left.
    pub(super) async fn stop(self) -> anyhow::Result<()> {
        self.bridges.stop().await;
        self.admin.remote.end_calls().await?;
        if let Some(node) = self.node {
            node.stop(&self.admin).await;
        }
        let _ = timeout(LAST_WRITES, self.admin.save()).await;
        drop(self.chores);
        self.server.stop().await;
        drop(self.stop_records);
        let _ = timeout(LAST_WRITES, futures_util::future::join_all(self.scribe)).await;
        let _ = timeout(LAST_WRITES, self.admin.store.close()).await;
        Ok(())
    }
}

fn sign_on_router(admin: &Arc<Admin>) -> axum::Router {
    let Some(sign_on) = &admin.sign_on else { return axum::Router::new() };
    let router = identity::router(admin.clone(), sign_on.clone()).merge(xcap::router(admin.clone(), sign_on.clone()));
    match &sign_on.keeper {
        Keeper::Own(own) => router.merge(kms::router(own.clone(), kms::own_gate(admin.clone(), sign_on.clone()))),
        Keeper::Apart { .. } => router,
    }
}

/// For what a burst of sign-ins or calls has left. Returns once the server stops.
async fn keep_releasing(remote: &Remote) {
    while remote.ask(|_, now| memory::tidy(now)).await.is_ok() {
        memory::release();
        tokio::time::sleep(memory::INTERVAL).await;
    }
}

fn follow(admin: &Admin, events: &Receiver<service::Event>) {
    let mut lost = 0;
    log::follow(events, |event| {
        if std::mem::replace(&mut lost, admin.metrics.lost_events()) < lost {
            admin.feed.add_reset();
        }
        admin.interception.iter().for_each(|interception| interception.add_event(&event));
        admin.feed.add(&admin.fleet(), event, admin.links.as_deref());
    });
}
