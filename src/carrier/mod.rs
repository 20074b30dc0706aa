//! Asks mobile networks for the bearers that the service wants (TS 22.179 §6.10). No call waits for any of it.

mod broadcast;
mod diameter;
mod keeping;
mod mb2;
mod n5;
mod notifications;
mod policy;
mod rx;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use service::{Bearer, BearerId};
use tokio::sync::{mpsc, watch};
use tokio::task::JoinSet;
use tokio::time::timeout;

use crate::config::CarrierConfig;
use crate::net::Remote;
use crate::observe::Metrics;
pub(crate) use broadcast::{Urgencies, keep_broadcasts};
use keeping::Carrier;

/// When the server stops: for its bearers to be released, and again for the farewells.
const LAST_WORDS: Duration = Duration::from_secs(2);

/// With `None`, the bearer is no longer wanted.
pub(crate) type Order = (BearerId, Option<Box<Bearer>>);

pub(crate) struct Carriers {
    all: Vec<Arc<Carrier>>,
    links: JoinSet<()>,
}

impl Carriers {
    pub(crate) fn open(configs: &[CarrierConfig], remote: &Remote, metrics: &Arc<Metrics>) -> anyhow::Result<Self> {
        let (mut all, mut links) = (Vec::new(), JoinSet::new());
        for config in configs {
            let peers = policy::connect(config, metrics, &mut links)?;
            all.push(Arc::new(Carrier::new(config.clone(), peers, remote.clone(), metrics.clone())));
        }
        Ok(Self { all, links })
    }

    /// Until the orders end. It waits for nothing else, so they never pile up.
    pub(crate) async fn run(mut self, mut orders: mpsc::UnboundedReceiver<Order>) {
        let (mut wanted, mut keepers) = (HashMap::<BearerId, watch::Sender<Bearer>>::new(), JoinSet::new());
        while let Some((id, bearer)) = orders.recv().await {
            while keepers.try_join_next().is_some() {}
            match (wanted.get(&id), bearer) {
                (_, None) => drop(wanted.remove(&id)),
                (Some(known), Some(bearer)) => drop(known.send_replace(*bearer)),
                (None, Some(bearer)) => {
                    let (carrier, (sender, receiver)) = (self.all[bearer.carrier].clone(), watch::channel(*bearer));
                    wanted.insert(id, sender);
                    keepers.spawn(carrier.keep(id, receiver));
                }
            }
        }
        drop(wanted);
        let _ = timeout(LAST_WORDS, keepers.join_all()).await;
        let _ = timeout(LAST_WORDS, join_all(self.all.iter().flat_map(|it| &it.peers).map(|it| it.leave()))).await;
        self.links.shutdown().await;
    }
}
