//! Keeps the service and the bucket equal. No call waits for any of it.

use std::time::Duration;

use futures_util::StreamExt;
use futures_util::future::join_all;
use tokio::time::{sleep, timeout};
use tracing::{debug, info, warn};

use super::bucket::{Bucket, Place};
use super::{Frame, Links};
use crate::admin::Admin;

const INTERVAL: Duration = Duration::from_millis(50);
const RETRY: Duration = Duration::from_millis(250);
/// So that the control thread is never held up for long.
const AT_ONCE: usize = 64;

/// Until the server stops.
pub(super) async fn run(bucket: &Bucket, place: Place, links: &Links, admin: &Admin) -> anyhow::Result<()> {
    let facts = repeat(|| store_facts(bucket, admin));
    let leases = repeat(|| place_bids(bucket, admin));
    tokio::try_join!(
        follow(bucket, place, links, admin),
        beat(bucket, admin),
        facts,
        leases,
        announce_changes(links, admin),
        report(admin)
    )
    .map(drop)
}

/// The work returns whether NATS has taken all.
async fn repeat<F: Future<Output = anyhow::Result<bool>>>(work: impl Fn() -> F) -> anyhow::Result<()> {
    loop {
        let is_done = work().await?;
        sleep(if is_done { INTERVAL } else { RETRY }).await;
    }
}

async fn beat(bucket: &Bucket, admin: &Admin) -> anyhow::Result<()> {
    let patience = bucket.config.membership.patience;
    loop {
        // It comes by way of the control thread, so a node that hangs renews nothing.
        let (pause, phase) = (sleep(patience / 8), admin.remote.ask(|service, _| service.phase()).await?);
        let _ = timeout(patience, bucket.beat(phase)).await;
        pause.await;
    }
}

/// This node's own beats come back by it, so silence means that it is broken.
async fn follow(bucket: &Bucket, mut place: Place, links: &Links, admin: &Admin) -> anyhow::Result<()> {
    loop {
        let watched = bucket.watch(&mut place).await.inspect_err(|error| debug!("cannot watch NATS: {error:#}"));
        if let Ok((watch, is_new)) = watched {
            if is_new {
                warn!("NATS has lost the cluster's state, which is being stored again");
                admin.remote.ask(|service, _| service.store_everything()).await?;
            }
            let mut batches = watch.ready_chunks(AT_ONCE);
            while let Ok(Some(batch)) = timeout(bucket.config.membership.patience, batches.next()).await
                && let Ok(entries) = batch.into_iter().collect::<Result<Vec<_>, _>>()
            {
                place.revision = entries.last().map_or(place.revision, |entry| entry.revision);
                let stored =
                    Vec::from_iter(entries.iter().filter_map(|entry| bucket.read(entry)).inspect(|it| links.note(it)));
                admin
                    .remote
                    .ask(|service, now| stored.into_iter().for_each(|it| service.handle_stored(now, it)))
                    .await?;
            }
        }
        sleep(RETRY).await;
    }
}

pub(super) async fn store_facts(bucket: &Bucket, admin: &Admin) -> anyhow::Result<bool> {
    loop {
        let taken = admin.remote.ask(|service, _| service.take_unstored(AT_ONCE)).await?;
        let has_more = taken.len() == AT_ONCE;
        let puts = taken.into_iter().map(|(facts, has_lease)| async move {
            let subject = facts.subject.clone();
            bucket.put(facts, has_lease).await.err().map(|_| subject)
        });
        let failed = Vec::from_iter(join_all(puts).await.into_iter().flatten());
        if !failed.is_empty() {
            return admin.remote.ask(|service, _| service.put_back_unstored(failed)).await.map(|()| false);
        } else if !has_more {
            return Ok(true);
        }
    }
}

async fn place_bids(bucket: &Bucket, admin: &Admin) -> anyhow::Result<bool> {
    loop {
        let bids = admin.remote.ask(|service, now| service.take_bids(now, AT_ONCE)).await?;
        let (count, groups) = (bids.len(), Vec::from_iter(bids.iter().map(|bid| bid.group.clone())));
        if count == 0 {
            return Ok(true);
        }
        let leases = Vec::from_iter(join_all(bids.into_iter().map(|bid| bucket.bid(bid))).await.into_iter().flatten());
        let is_done = leases.len() == count;
        let settle = move |service: &mut service::Service, now| {
            leases.into_iter().for_each(|lease| service.handle_stored(now, lease));
            service.bid_again(groups);
        };
        admin.remote.ask(settle).await?;
        if !is_done {
            return Ok(false);
        }
    }
}

async fn announce_changes(links: &Links, admin: &Admin) -> anyhow::Result<()> {
    loop {
        admin.store.changed.notified().await;
        links.send(None, &Frame::Stored);
    }
}

/// For the metrics and the log.
async fn report(admin: &Admin) -> anyhow::Result<()> {
    let (mut was_up, mut states) = (true, Vec::new());
    loop {
        sleep(2 * RETRY).await;
        let Some(view) = admin.remote.ask(|service, now| service.cluster_view(now)).await? else { return Ok(()) };
        admin.metrics.publish_cluster(&view);
        match (std::mem::replace(&mut was_up, view.nats_up), view.nats_up) {
            (true, false) => warn!("NATS does not answer, and calls go on without it"),
            (false, true) => info!("NATS answers again"),
            _ => {}
        }
        let before = std::mem::replace(&mut states, Vec::from_iter(view.nodes.iter().map(|it| (it.node, it.state))));
        for (node, state) in states.iter().filter(|now| !before.contains(now)) {
            info!(node, state, "a node's state has changed");
        }
    }
}
