//! The key-value bucket in NATS JetStream. Its values are encrypted, and its keys name no user or group.

use std::time::Duration;

use anyhow::{Context, bail};
use async_nats::jetstream::kv::{self, Entry, Operation, Watch};
use async_nats::jetstream::stream;
use async_nats::{ConnectOptions, jetstream};
use futures_util::StreamExt;
use service::cluster::{Bid, Facts, Phase, Stored};
use tokio::time::{sleep, timeout};
use tracing::{error, warn};

use crate::config::ClusterConfig;
use crate::sign_on::Vault;
use crate::store::now;

/// Its number is the version of what it holds.
const NAME: &str = "talkburst-1";
const ANSWER_TIME: Duration = Duration::from_secs(1);
const RETRY: Duration = Duration::from_millis(250);
/// What NATS takes unless it is told otherwise.
const MAX_VALUE: usize = 1_000_000;

pub(super) struct Bucket {
    pub config: ClusterConfig,
    context: jetstream::Context,
    store: kv::Store,
    vault: Vault,
}

/// How far the bucket has been read.
pub(super) struct Place {
    /// When it was made. A bucket that is made again starts its revisions anew.
    made: i128,
    pub revision: u64,
}

impl Bucket {
    pub(super) async fn open(config: ClusterConfig, vault: Vault) -> anyhow::Result<(Self, Place, Vec<Stored>)> {
        let mut told = String::new();
        loop {
            let cause = match Self::load(&config, &vault).await {
                Ok(loaded) => return loaded,
                Err(error) => format!("{error:#}"),
            };
            if std::mem::replace(&mut told, cause.clone()) != cause {
                warn!("waiting for NATS at {} (see cluster.nats): {cause}", config.nats.join(", "));
            }
            sleep(RETRY).await;
        }
    }

    /// The outer error can pass, and the inner one cannot.
    async fn load(config: &ClusterConfig, vault: &Vault) -> anyhow::Result<anyhow::Result<(Self, Place, Vec<Stored>)>> {
        let options = ConnectOptions::new()
            .name(format!("talkburst-{}", config.membership.node))
            .require_tls(true)
            .tls_client_config(rustls::ClientConfig::clone(&config.client))
            .ignore_discovered_servers()
            .connection_timeout(ANSWER_TIME)
            .ping_interval(ANSWER_TIME)
            .reconnect_delay_callback(|attempts| if attempts > 1 { RETRY } else { Duration::ZERO });
        let mut context = jetstream::new(options.connect(&config.nats).await?);
        context.set_timeout(ANSWER_TIME);
        let store = find(&context, config.replicas).await?;
        let mut place = Place { made: made(&store), revision: 0 };
        let bucket = Self { config: config.clone(), context, store, vault: vault.clone() };
        let earlier = bucket.store.entry(bucket.own_key()).await?;
        if let Err(error) = bucket.check_number(earlier) {
            return Ok(Err(error));
        }
        let (mut watch, mut stored, mut own) = (bucket.store.watch_all_from_revision(1).await?, Vec::new(), None);
        // A node with the wrong key must leave nothing behind, so it looks at one entry before it writes.
        let mut is_checked = bucket.store.stream.cached_info().state.messages == 0;
        while own.is_none_or(|own| place.revision < own) {
            if is_checked && own.is_none() {
                own = Some(bucket.beat(Phase::Starting).await?);
            }
            let entry = timeout(5 * ANSWER_TIME, watch.next()).await.context("the bucket is silent")?;
            let entry = entry.context("the bucket is gone")??;
            if entry.operation == Operation::Put
                && bucket.vault.unseal(&entry.key, &String::from_utf8_lossy(&entry.value)).is_none()
            {
                return Ok(Err(anyhow::anyhow!(
                    "NATS has state under another vault key; give all nodes one file (see keys.vault_key), \
                     or to change the key, stop all nodes and empty each NATS store_dir"
                )));
            }
            (place.revision, is_checked) = (entry.revision, true);
            stored.extend(bucket.read(&entry));
        }
        Ok(Ok((bucket, place, stored)))
    }

    fn check_number(&self, earlier: Option<Entry>) -> anyhow::Result<()> {
        if let Some(Stored::Beat { node, phase, address, time }) = earlier.and_then(|entry| self.read(&entry))
            && address != self.config.listen
            && phase != Phase::Stopped
            && now() - time < 5 * self.config.membership.patience.as_millis() as i64
        {
            bail!("node {node} runs at {address}; give each node a number of its own (see cluster.node)");
        }
        Ok(())
    }

    /// From after `place` on. Returns whether the bucket is a new one.
    pub(super) async fn watch(&self, place: &mut Place) -> anyhow::Result<(Watch, bool)> {
        let store = find(&self.context, self.config.replicas).await?;
        let is_new = made(&store) != place.made || store.stream.cached_info().state.last_sequence < place.revision;
        let watch = store.watch_all_from_revision(if is_new { 1 } else { place.revision + 1 }).await?;
        if is_new {
            *place = Place { made: made(&store), revision: 0 };
        }
        Ok((watch, is_new))
    }

    pub(super) fn read(&self, entry: &Entry) -> Option<Stored> {
        serde_json::from_slice(&self.vault.unseal(&entry.key, std::str::from_utf8(&entry.value).ok()?)?).ok()
    }

    /// Returns its revision.
    pub(super) async fn beat(&self, phase: Phase) -> anyhow::Result<u64> {
        let (node, key) = (self.config.membership.node, self.own_key());
        let value = self.seal(&key, &Stored::Beat { node, phase, address: self.config.listen, time: now() })?;
        Ok(self.store.put(key, value).await?)
    }

    /// A subject without facts is removed, and so is its lease unless that is still held.
    pub(super) async fn put(&self, facts: Facts, has_lease: bool) -> anyhow::Result<()> {
        let (subject, key) = (facts.subject.clone(), self.key("live", &facts.subject));
        if facts.is_empty() {
            for key in [key].into_iter().chain((!has_lease).then(|| self.key("lease", &subject))) {
                self.store.stream.purge().filter(format!("{}{key}", self.store.prefix)).await?;
            }
            return Ok(());
        }
        match self.seal(&key, &Stored::Facts(facts))? {
            value if value.len() > MAX_VALUE => {
                error!(%subject, "its state is too large for NATS, so a node that starts will lack it")
            }
            value => _ = self.store.put(key, value).await?,
        }
        Ok(())
    }

    /// Returns the lease that NATS has afterwards.
    pub(super) async fn bid(&self, bid: Bid) -> anyhow::Result<Stored> {
        let key = self.key("lease", bid.group.as_str());
        let entry = self.store.entry(&key).await?;
        if let Some(Stored::Lease(group, lease)) = entry.as_ref().and_then(|entry| self.read(entry))
            && !bid.beats(lease)
        {
            return Ok(Stored::Lease(group, lease));
        }
        let won = Stored::Lease(bid.group, bid.lease);
        self.store.update(&key, self.seal(&key, &won)?, entry.map_or(0, |entry| entry.revision)).await?;
        Ok(won)
    }

    fn own_key(&self) -> String {
        format!("node.{}", self.config.membership.node)
    }

    fn key(&self, kind: &str, subject: &str) -> String {
        format!("{kind}.{}", self.vault.mark(subject))
    }

    /// It opens only under this key.
    fn seal(&self, key: &str, value: &Stored) -> anyhow::Result<bytes::Bytes> {
        Ok(self.vault.seal(key, &serde_json::to_vec(value)?).into())
    }
}

/// Makes it if there is none.
async fn find(context: &jetstream::Context, replicas: usize) -> anyhow::Result<kv::Store> {
    if let Ok(store) = context.get_key_value(NAME).await {
        return Ok(store);
    }
    // `create_key_value` fails on NATS 2.9. Without direct access, each read is answered by the leader.
    let config = stream::Config {
        name: format!("KV_{NAME}"),
        subjects: vec![format!("$KV.{NAME}.>")],
        max_messages_per_subject: 1,
        num_replicas: replicas,
        discard: stream::DiscardPolicy::New,
        allow_rollup: true,
        deny_delete: true,
        ..stream::Config::default()
    };
    context.create_stream(config).await.with_context(|| format!("cannot make a bucket with {replicas} replicas"))?;
    Ok(context.get_key_value(NAME).await?)
}

fn made(store: &kv::Store) -> i128 {
    store.stream.cached_info().created.unix_timestamp_nanos()
}
