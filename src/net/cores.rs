//! Finds the IMS cores (RFC 3263 §4.2), and keeps a connection to each one that is reached by TCP.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use anyhow::Context;
use hickory_resolver::TokioResolver;
use hickory_resolver::config::{NameServerConfig, ResolverConfig};
use hickory_resolver::proto::rr::RData;
use sip::{Flow, SocketId, Transport};
use tokio::net::TcpSocket;
use tokio::sync::{mpsc, oneshot, watch};
use tokio::task::{AbortHandle, JoinSet};
use tokio::time::{sleep, timeout};
use tracing::{info, warn};

use super::connection::{self, Input};

use crate::config::{CoreName, ImsConfig, Listener};

/// Each is probed every second, so one name cannot stand for more.
const MAX_PER_NAME: usize = 16;
const LOOKUP_INTERVAL: Duration = Duration::from_secs(5);
const CONNECT_TIME: Duration = Duration::from_secs(2);
const LEAST_BETWEEN_ATTEMPTS: Duration = Duration::from_millis(10);

pub(super) struct CoreFinder {
    names: Vec<CoreName>,
    /// `None` if every core is given by its address.
    resolver: Option<TokioResolver>,
    /// With the socket of each UDP listener.
    listeners: Vec<(Listener, Option<SocketId>)>,
    inputs: mpsc::Sender<Input>,
    connected: HashMap<SocketAddr, (Flow, AbortHandle)>,
    tasks: JoinSet<()>,
}

impl CoreFinder {
    pub(super) fn new(
        config: ImsConfig,
        listeners: Vec<(Listener, Option<SocketId>)>,
        inputs: mpsc::Sender<Input>,
    ) -> anyhow::Result<Self> {
        let has_names = config.cores.iter().any(|core| core.address().is_none());
        let resolver = has_names.then(|| resolver(config.name_server)).transpose();
        let resolver = resolver.context("cannot look up the cores' names (see ims.name_server)")?;
        Ok(Self { names: config.cores, resolver, listeners, inputs, connected: HashMap::new(), tasks: JoinSet::new() })
    }

    /// A name that cannot be looked up keeps its last addresses.
    pub(super) async fn run(mut self, found: watch::Sender<Vec<Flow>>) {
        let mut addresses = Vec::from_iter(self.names.iter().map(|core| Vec::from_iter(core.address())));
        let mut is_failing = vec![false; self.names.len()];
        self.publish(&addresses, &found);
        while let Some(resolver) = self.resolver.clone() {
            for (place, core) in self.names.clone().iter().enumerate().filter(|(_, core)| core.address().is_none()) {
                let is_reachable = |ip: &IpAddr| self.listeners_for(core.transport, *ip).next().is_some();
                match look_up(&resolver, core, is_reachable).await {
                    Ok(current) => (addresses[place], is_failing[place]) = (current, false),
                    Err(_) if std::mem::replace(&mut is_failing[place], true) => {}
                    Err(error) => warn!(core = core.host, cause = ?error.to_string(), "core not found in DNS"),
                }
                self.publish(&addresses, &found);
            }
            sleep(LOOKUP_INTERVAL).await;
        }
        std::future::pending().await
    }

    fn publish(&mut self, addresses: &[Vec<SocketAddr>], found: &watch::Sender<Vec<Flow>>) {
        let mut flows = Vec::new();
        for (place, addresses) in addresses.iter().enumerate() {
            for &remote in addresses {
                let flow = self.flow(self.names[place].transport, remote).filter(|flow| !flows.contains(flow));
                flows.extend(flow);
            }
        }
        self.connected.extract_if(|_, (flow, _)| !flows.contains(flow)).for_each(|(_, (_, task))| task.abort());
        while self.tasks.try_join_next().is_some() {}
        if *found.borrow() != flows {
            info!(addresses = ?Vec::from_iter(flows.iter().map(|flow| flow.remote)), "cores found");
            found.send_replace(flows);
        }
    }

    fn listeners_for(&self, transport: Transport, ip: IpAddr) -> impl Iterator<Item = &(Listener, Option<SocketId>)> {
        self.listeners.iter().filter(move |(it, _)| it.transport == transport && it.address.is_ipv4() == ip.is_ipv4())
    }

    fn flow(&mut self, transport: Transport, remote: SocketAddr) -> Option<Flow> {
        let fitting = self.listeners_for(transport, remote.ip());
        let &(listener, udp) =
            fitting.min_by_key(|(listener, _)| listener.address.ip().is_loopback() != remote.ip().is_loopback())?;
        let local = SocketAddr::new(listener.advertise, listener.address.port());
        if let Some(socket) = udp {
            return Some(Flow { transport, socket, local, remote });
        }
        let connect = || {
            let flow = Flow { transport, socket: connection::next_socket_id(), local, remote };
            let from = SocketAddr::new(listener.address.ip(), 0);
            (flow, self.tasks.spawn(stay_connected(flow, from, self.inputs.clone())))
        };
        Some(self.connected.entry(remote).or_insert_with(connect).0)
    }
}

fn resolver(name_server: Option<SocketAddr>) -> anyhow::Result<TokioResolver> {
    let Some(address) = name_server else { return Ok(TokioResolver::builder_tokio()?.build()?) };
    let mut server = NameServerConfig::udp_and_tcp(address.ip());
    server.connections.iter_mut().for_each(|connection| connection.port = address.port());
    let config = ResolverConfig::from_name_servers(vec![server]);
    Ok(TokioResolver::builder_with_config(config, Default::default()).build()?)
}

/// By priority, and then by weight.
async fn look_up(
    resolver: &TokioResolver,
    core: &CoreName,
    is_reachable: impl Fn(&IpAddr) -> bool,
) -> anyhow::Result<Vec<SocketAddr>> {
    let mut targets = Vec::new();
    if core.port.is_none() {
        let answer = match resolver.srv_lookup(format!("_sip._{}.{}.", core.transport.name(), core.host)).await {
            Err(error) if !error.is_no_records_found() => return Err(error.into()),
            outcome => outcome.ok(),
        };
        for record in answer.iter().flat_map(|answer| answer.answers()) {
            if let RData::SRV(srv) = &record.data {
                targets.push(((srv.priority, Reverse(srv.weight)), srv.target.to_string(), srv.port));
            }
        }
        targets.sort();
    }
    if targets.is_empty() {
        targets.push((Default::default(), core.host.clone(), core.port.unwrap_or(CoreName::DEFAULT_PORT)));
    }
    let (mut addresses, mut failure) = (Vec::new(), None);
    for (_, host, port) in targets.into_iter().take(MAX_PER_NAME) {
        match resolver.lookup_ip(host).await {
            Ok(found) => {
                let sorted = std::collections::BTreeSet::from_iter(found.iter().filter(&is_reachable));
                addresses.extend(sorted.into_iter().map(|ip| SocketAddr::new(ip, port)));
            }
            Err(error) => failure = Some(error),
        }
    }
    addresses.truncate(MAX_PER_NAME);
    failure.filter(|_| addresses.is_empty()).map_or(Ok(addresses), |error| Err(error.into()))
}

/// Each new connection stands for the same flow, so that dialogs outlast the old one.
async fn stay_connected(flow: Flow, from: SocketAddr, inputs: mpsc::Sender<Input>) {
    loop {
        let connect = async move {
            let socket = if from.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
            socket.bind(from)?;
            timeout(CONNECT_TIME, socket.connect(flow.remote)).await?
        };
        let (pause, (mut is_wanted, _wanted)) = (sleep(LEAST_BETWEEN_ATTEMPTS), oneshot::channel::<()>());
        let task = connection::spawn(flow, inputs.clone(), move |outgoing, inputs| async move {
            tokio::select! {
                outcome = connection::pump_on_demand(connect, flow, outgoing, inputs) => outcome,
                () = is_wanted.closed() => Ok(()),
            }
        });
        let _ = task.await;
        pause.await;
    }
}
