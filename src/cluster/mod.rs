//! Runs this server as a node: the links to the other nodes, and the bucket in NATS. The service has the rules.

mod bucket;
mod hearing;
mod keeping;
mod links;

use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use service::cluster::{Phase, Stored};
use tokio::net::TcpListener;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

pub(crate) use hearing::{Frame, Question};
pub(crate) use links::Links;

use crate::admin::Admin;
use crate::config::{ClusterConfig, Config};
use crate::net::socket;
use crate::sign_on::Vault;
use bucket::{Bucket, Place};

/// For the last facts to reach NATS, and the last words the other nodes.
const LAST_WRITES: Duration = Duration::from_secs(1);
const LAST_WORDS: Duration = Duration::from_millis(100);

pub(crate) struct Node {
    pub links: Arc<Links>,
    bucket: Arc<Bucket>,
    /// Until `start`.
    waiting: Option<(TcpListener, Place)>,
    tasks: JoinSet<()>,
}

impl Node {
    /// Waits for NATS, and returns all that it holds.
    pub(crate) async fn open(own: ClusterConfig, vault: Vault, config: &Config) -> anyhow::Result<(Self, Vec<Stored>)> {
        let listener = socket::tcp_listener(own.listen, config.sip.dscp).and_then(TcpListener::from_std);
        let listener = listener.with_context(|| format!("cannot listen on {} (see cluster.listen)", own.listen))?;
        let (bucket, place, stored) = Bucket::open(own.clone(), vault).await?;
        let links = Arc::new(Links::new(own, config.service.domain.clone()));
        stored.iter().for_each(|entry| links.note(entry));
        Ok((Self { links, bucket: Arc::new(bucket), waiting: Some((listener, place)), tasks: JoinSet::new() }, stored))
    }

    pub(crate) fn start(&mut self, admin: &Arc<Admin>) {
        let Some((listener, place)) = self.waiting.take() else { return };
        self.tasks.spawn(self.links.clone().keep(listener, admin.clone()));
        let (admin, bucket, links) = (admin.clone(), self.bucket.clone(), self.links.clone());
        self.tasks.spawn(async move { _ = keeping::run(&bucket, place, &links, &admin).await });
    }

    /// After its calls have ended.
    pub(crate) async fn stop(mut self, admin: &Admin) {
        sleep(LAST_WORDS).await;
        let _ = timeout(LAST_WRITES, keeping::store_facts(&self.bucket, admin)).await;
        self.tasks.shutdown().await;
        let _ = timeout(LAST_WRITES, self.bucket.beat(Phase::Stopped)).await;
    }
}
