//! A multicast bearer's life at a BM-SC: it is started ahead of any call, kept, raised for urgent calls, and stopped.

use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{anyhow, bail, ensure};
use floor::multicast::Tmgi;
use futures_util::future::join_all;
use media::plane::Tunnel;
use service::MulticastRoute;
use tokio::sync::{mpsc, watch};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, timeout};
use tracing::warn;

use super::LAST_WORDS;
use super::diameter::{Origin, Peer};
use super::mb2::{Bmsc, Flow, Notice, Refusal};
use crate::config::{Config, Mb2Config};
use crate::net::Remote;
use crate::observe::{BearerCount, Metrics, PeerHealth};

const TICK: Duration = Duration::from_millis(250);
const AFTER_FAILURE: Duration = Duration::from_secs(1);
const AFTER_REFUSAL: Duration = Duration::from_secs(5);
/// Behind a Diameter agent, only a renewal shows that the BM-SC has restarted.
const LONGEST_RENEWAL: Duration = Duration::from_secs(60);
const NOTICES: usize = 64;

/// For each bearer of `Settings::multicast`: whether an urgent call is on it. Dropping them stops the bearers.
pub(crate) type Urgencies = Vec<watch::Sender<bool>>;

struct Keeper {
    config: Mb2Config,
    peers: Vec<Arc<Bmsc>>,
    /// Of the packets inside MB2-U.
    source: Ipv4Addr,
    remote: Remote,
    metrics: Arc<Metrics>,
    /// Of the bearer, and not of a connection.
    health: PeerHealth,
}

/// What a BM-SC has given.
struct Held {
    tmgi: Tmgi,
    flow: Option<Flow>,
}

/// The future ends once the bearers have been stopped.
pub(crate) fn keep_broadcasts(
    config: &Config,
    remote: &Remote,
    metrics: &Arc<Metrics>,
) -> (Urgencies, impl Future<Output = ()> + use<>) {
    let urgencies = Vec::from_iter(config.service.multicast.iter().map(|_| watch::Sender::new(false)));
    let ipv4 =
        config.media.addresses.iter().find_map(|it| if let IpAddr::V4(ip) = it.advertise { Some(ip) } else { None });
    let (mut links, mut keepers) = (JoinSet::new(), Vec::new());
    for mb2 in &config.mb2 {
        let (terms, mut peers, mut notices) = (&config.service.multicast[mb2.bearer], Vec::new(), Vec::new());
        for endpoint in &mb2.peers {
            let origin = Origin { host: mb2.origin_host.clone(), realm: config.service.domain.clone() };
            let peer = Peer::new(origin, mb2.watchdog, metrics.peers.add("mb2", &mb2.id, &endpoint.url));
            let (sender, receiver) = mpsc::channel(NOTICES);
            let bmsc = Arc::new(Bmsc::new(mb2, terms, peer, sender));
            bmsc.connect(endpoint.clone(), &mut links);
            peers.push(bmsc);
            notices.push(receiver);
        }
        let keeper = Keeper {
            config: mb2.clone(),
            peers,
            source: ipv4.unwrap_or(Ipv4Addr::UNSPECIFIED),
            remote: remote.clone(),
            metrics: metrics.clone(),
            health: metrics.peers.add("mbms", &mb2.id, &terms.address.to_string()),
        };
        keepers.push(keeper.run(urgencies[mb2.bearer].subscribe(), notices));
    }
    (urgencies, async move {
        join_all(keepers).await;
        links.shutdown().await;
    })
}

impl Keeper {
    async fn run(self, mut urgency: watch::Receiver<bool>, mut notices: Vec<mpsc::Receiver<Notice>>) {
        let (mut watcher, mut held) = (urgency.clone(), None);
        tokio::select! {
            _ = watcher.wait_for(|_| false) => {}
            () = self.keep(&mut held, &mut urgency, &mut notices) => {}
        }
        let _ = timeout(LAST_WORDS, self.give_back(held)).await;
        let _ = timeout(LAST_WORDS, join_all(self.peers.iter().map(|bmsc| bmsc.peer.leave()))).await;
    }

    /// After a failure, the next BM-SC that is up is asked.
    async fn keep(
        &self,
        held: &mut Option<(usize, Held)>,
        urgency: &mut watch::Receiver<bool>,
        notices: &mut [mpsc::Receiver<Notice>],
    ) {
        let mut first = 0;
        loop {
            let mut turns = (0..self.peers.len()).map(|step| (first + step) % self.peers.len());
            let Some(peer) = turns.find(|&peer| self.peers[peer].peer.health.is_up()) else {
                sleep(TICK).await;
                if !self.peers.iter().any(|bmsc| bmsc.peer.health.is_up()) {
                    self.health.set(Err(&anyhow::anyhow!("no BM-SC is up")));
                }
                continue;
            };
            while notices[peer].try_recv().is_ok() {}
            let Err(error) = self.hold(peer, held, urgency, &mut notices[peer]).await;
            self.health.set(Err(&error));
            let (count, pause) = match held {
                Some((_, Held { flow: Some(_), .. })) => (BearerCount::Lost, AFTER_FAILURE),
                _ if error.is::<Refusal>() => (BearerCount::Refused, AFTER_REFUSAL),
                _ => (BearerCount::Failed, AFTER_FAILURE),
            };
            self.metrics.count_bearer(count);
            self.set_route(None).await;
            self.give_back(held.take()).await;
            first = peer + 1;
            sleep(pause).await;
        }
    }

    /// Until the bearer is refused or lost. A broken connection alone does not end it, since its packets go another way.
    async fn hold(
        &self,
        peer: usize,
        held: &mut Option<(usize, Held)>,
        urgency: &mut watch::Receiver<bool>,
        notices: &mut mpsc::Receiver<Notice>,
    ) -> anyhow::Result<std::convert::Infallible> {
        let bmsc = &self.peers[peer];
        let (tmgi, lifetime) = bmsc.allocate(None).await?;
        let (_, held) = held.insert((peer, Held { tmgi, flow: None }));
        let mut is_urgent = *urgency.borrow_and_update();
        let flow = &*held.flow.insert(bmsc.start(tmgi, is_urgent).await?);
        self.set_route(Some(MulticastRoute { tmgi, tunnel: Some(Tunnel { to: flow.address, source: self.source }) }))
            .await;
        self.metrics.count_bearer(BearerCount::Granted);
        self.health.set(Ok(()));

        let times = |lifetime: Duration| [LONGEST_RENEWAL.min(lifetime / 2), lifetime].map(|it| Instant::now() + it);
        let ([mut renew_at, mut expires], mut update_at) = (times(lifetime), Instant::now());
        loop {
            tokio::select! {
                Some(notice) = notices.recv() => {
                    ensure!(notice != Notice::Restarted, "the BM-SC has restarted");
                    ensure!(notice != Notice::Ended(tmgi), "the BM-SC has ended the bearer");
                }
                Ok(()) = urgency.changed() => update_at = Instant::now(),
                () = sleep(TICK) => {}
            }
            if !bmsc.peer.health.is_up() && self.peers.iter().any(|other| other.peer.health.is_up()) {
                bail!("its BM-SC is down, and another is up");
            }
            let wanted = *urgency.borrow();
            if wanted != is_urgent && update_at <= Instant::now() {
                match bmsc.update(flow, wanted).await {
                    Ok(()) => is_urgent = wanted,
                    Err(error) => warn!(bearer = self.config.id, "a bearer keeps its priority: {error:#}"),
                }
                update_at = Instant::now() + AFTER_REFUSAL;
            }
            if renew_at <= Instant::now() {
                match bmsc.allocate(Some(tmgi)).await {
                    Ok((_, lifetime)) => [renew_at, expires] = times(lifetime),
                    Err(error) if error.is::<Refusal>() => return Err(error),
                    Err(error) if expires <= Instant::now() => return Err(anyhow!("its TMGI has expired: {error:#}")),
                    Err(_) => renew_at = Instant::now() + AFTER_FAILURE,
                }
            }
        }
    }

    /// It is tried once. Otherwise the TMGI expires, and the bearer with it.
    async fn give_back(&self, held: Option<(usize, Held)>) {
        let Some((peer, Held { tmgi, flow })) = held else { return };
        if let Some(flow) = flow {
            let _ = self.peers[peer].stop(&flow).await;
        }
        let _ = self.peers[peer].deallocate(tmgi).await;
    }

    async fn set_route(&self, route: Option<MulticastRoute>) {
        let bearer = self.config.bearer;
        let _ = self.remote.ask(move |service, now| service.set_multicast_route(now, bearer, route)).await;
    }
}
