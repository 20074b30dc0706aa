//! One connection of mutual TLS between each two nodes, which the lower number opens. Each frame is a length and JSON.

use std::collections::{BTreeMap, HashMap};
use std::net::SocketAddr;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use bytes::Bytes;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use service::cluster::{NodeId, Phase, Stored};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader, BufWriter};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::sync::{Semaphore, mpsc, oneshot};
use tokio::task::JoinSet;
use tokio::time::{interval, sleep, timeout};
use tokio_rustls::{TlsAcceptor, TlsConnector, TlsStream};
use tracing::{debug, info, warn};

use super::hearing::{self, Frame, Question};
use crate::admin::Admin;
use crate::config::ClusterConfig;
use crate::net::socket;

/// Of the frames. Nodes of different versions refuse each other.
const VERSION: u32 = 1;
const MAX_FRAME: usize = 64 << 20;
/// A link whose peer leaves this much unread is closed.
const MAX_QUEUED: usize = 1 << 30;
const MAX_HANDSHAKES: usize = 256;
const DIAL_INTERVAL: Duration = Duration::from_millis(100);
const ANSWER_TIME: Duration = Duration::from_millis(500);
const FRAMES_AT_ONCE: usize = 64;

#[derive(Deserialize, Serialize)]
struct Hello {
    version: u32,
    domain: String,
    node: NodeId,
}

struct Link {
    queue: mpsc::UnboundedSender<Bytes>,
    queued_bytes: Arc<AtomicUsize>,
    /// Dropping it closes the link.
    _open: oneshot::Sender<()>,
}

#[derive(Default)]
struct State {
    open: BTreeMap<NodeId, Link>,
    /// Of the nodes that this one dials.
    addresses: BTreeMap<NodeId, SocketAddr>,
    /// Each is held from before a link is reported up until it has been reported down.
    turns: BTreeMap<NodeId, Arc<tokio::sync::Mutex<()>>>,
    asked: HashMap<u64, oneshot::Sender<serde_json::Value>>,
}

pub(crate) struct Links {
    config: ClusterConfig,
    domain: String,
    state: Mutex<State>,
    handshakes: Semaphore,
}

fn encode(value: &impl Serialize) -> Bytes {
    let mut bytes = vec![0; 4];
    let _ = serde_json::to_writer(&mut bytes, value);
    let length = (bytes.len() as u32 - 4).to_be_bytes();
    bytes[..4].copy_from_slice(&length);
    bytes.into()
}

async fn read<T: DeserializeOwned>(stream: &mut (impl AsyncRead + Unpin)) -> anyhow::Result<T> {
    let length = stream.read_u32().await? as usize;
    ensure!(length <= MAX_FRAME, "a frame is too long");
    let mut bytes = vec![0; length];
    stream.read_exact(&mut bytes).await?;
    serde_json::from_slice(&bytes).context("a frame is malformed")
}

impl Links {
    pub(super) fn new(config: ClusterConfig, domain: String) -> Self {
        Self { config, domain, state: Mutex::default(), handshakes: Semaphore::new(MAX_HANDSHAKES) }
    }

    /// To one node, or to all. It never waits.
    pub(crate) fn send(&self, to: Option<NodeId>, frame: &Frame) {
        let bytes = encode(frame);
        self.state().open.retain(|&node, link| {
            to.is_some_and(|to| to != node)
                || link.queued_bytes.fetch_add(bytes.len(), Relaxed) < MAX_QUEUED
                    && link.queue.send(bytes.clone()).is_ok()
        });
    }

    pub(crate) fn nodes(&self) -> Vec<NodeId> {
        self.state().open.keys().copied().collect()
    }

    /// `None` if it does not answer in time.
    pub(crate) async fn ask<T: DeserializeOwned>(&self, node: NodeId, question: Question) -> Option<T> {
        let (number, (answer, answered)) = (rand::random(), oneshot::channel());
        self.state().asked.retain(|_, answer| !answer.is_closed());
        self.state().asked.insert(number, answer);
        self.send(Some(node), &Frame::Ask(number, question));
        serde_json::from_value(timeout(ANSWER_TIME, answered).await.ok()?.ok()?).ok()
    }

    pub(super) fn on_answer(&self, number: u64, value: serde_json::Value) {
        let _ = self.state().asked.remove(&number).map(|answer| answer.send(value));
    }

    /// A beat says where its node is.
    pub(super) fn note(&self, entry: &Stored) {
        match *entry {
            Stored::Beat { node, phase: Phase::Stopped, .. } => _ = self.state().addresses.remove(&node),
            Stored::Beat { node, address, .. } if node > self.config.membership.node => {
                self.state().addresses.insert(node, address);
            }
            _ => {}
        }
    }

    /// Never returns.
    pub(super) async fn keep(self: Arc<Self>, listener: TcpListener, admin: Arc<Admin>) {
        let (mut tasks, mut dialled, mut ticks) = (JoinSet::new(), BTreeMap::new(), interval(DIAL_INTERVAL));
        loop {
            tokio::select! {
                accepted = listener.accept() => match accepted {
                    Ok((stream, from)) => _ = tasks.spawn(self.clone().accept(stream, from, admin.clone())),
                    Err(_) => sleep(DIAL_INTERVAL).await,
                },
                _ = ticks.tick() => {
                    dialled.retain(|_, task: &mut tokio::task::AbortHandle| !task.is_finished());
                    for (node, address) in self.state().addresses.clone() {
                        dialled.entry(node).or_insert_with(|| tasks.spawn(self.clone().dial(address, admin.clone())));
                    }
                }
                Some(_) = tasks.join_next() => {}
            }
        }
    }

    async fn accept(self: Arc<Self>, stream: TcpStream, from: SocketAddr, admin: Arc<Admin>) {
        let Ok(permit) = self.handshakes.try_acquire() else { return };
        socket::tune(&stream);
        let handshake =
            async { self.greet(TlsAcceptor::from(self.config.server.clone()).accept(stream).await?.into()).await };
        let greeted = timeout(2 * self.config.membership.patience, handshake).await;
        drop(permit);
        match greeted.unwrap_or_else(|late| Err(late.into())) {
            Ok((node, stream)) => self.carry(node, stream, &admin).await,
            Err(error) => debug!(%from, cause = ?format!("{error:#}"), "refused a link"),
        }
    }

    async fn dial(self: Arc<Self>, address: SocketAddr, admin: Arc<Admin>) {
        let patience = self.config.membership.patience;
        let connect = async {
            let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
            socket.bind(SocketAddr::new(self.config.listen.ip(), 0))?;
            timeout(patience / 2, socket.connect(address)).await?
        };
        let Ok(stream) = connect.await else { return };
        socket::tune(&stream);
        let connector = TlsConnector::from(self.config.client.clone());
        let handshake = async { self.greet(connector.connect(ClusterConfig::node_name(), stream).await?.into()).await };
        match timeout(2 * patience, handshake).await {
            Ok(Ok((node, stream))) => self.carry(node, stream, &admin).await,
            Ok(Err(error)) => {
                warn!(%address, cause = ?format!("{error:#}"), "cannot link to a node");
                sleep(patience / 2).await;
            }
            Err(_) => {}
        }
    }

    async fn greet(&self, mut stream: TlsStream<TcpStream>) -> anyhow::Result<(NodeId, TlsStream<TcpStream>)> {
        // The same authority may have signed for NATS and for the edge.
        let certificate = stream.get_ref().1.peer_certificates().and_then(<[_]>::first);
        ensure!(certificate.is_some_and(ClusterConfig::is_of_node), "its certificate is not that of a node");
        let own = self.config.membership.node;
        stream.write_all(&encode(&Hello { version: VERSION, domain: self.domain.clone(), node: own })).await?;
        stream.flush().await?;
        let Hello { version, domain, node } = read(&mut stream).await?;
        ensure!(version == VERSION, "its links have version {version}, and this node's have {VERSION}");
        ensure!(domain == self.domain, "it serves the domain {domain}");
        ensure!(node != own && node != 0, "it has the number {node}");
        Ok((node, stream))
    }

    /// It takes the place of an earlier link to that node.
    async fn carry(&self, node: NodeId, stream: TlsStream<TcpStream>, admin: &Arc<Admin>) {
        let turn = {
            let state = &mut self.state();
            state.open.remove(&node);
            state.turns.entry(node).or_default().clone()
        };
        let _turn = turn.lock().await;
        let ((queue, queued), (open, closed), queued_bytes) =
            (mpsc::unbounded_channel(), oneshot::channel(), Arc::default());
        self.state().open.insert(node, Link { queue, queued_bytes: Arc::clone(&queued_bytes), _open: open });
        info!(node, "linked to a node");
        let (reader, writer) = tokio::io::split(stream);
        let outcome = tokio::select! {
            outcome = self.read_frames(node, reader, admin) => outcome,
            outcome = write_frames(writer, queued, &queued_bytes) => outcome,
            _ = closed => Ok(()),
        };
        self.state().open.remove(&node);
        warn!(node, cause = outcome.err().map(|error| format!("{error:#}")), "lost the link to a node");
        let _ = admin.remote.ask(move |service, now| service.set_link(now, node, false)).await;
    }

    async fn read_frames(
        &self,
        node: NodeId,
        reader: impl AsyncRead + Unpin,
        admin: &Arc<Admin>,
    ) -> anyhow::Result<()> {
        hearing::on_linked(node, admin).await?;
        let (mut reader, mut heard_at) = (BufReader::with_capacity(1 << 16, reader), Instant::now());
        let patience = self.config.membership.patience;
        loop {
            let mut frames = Vec::new();
            while frames.is_empty() || !reader.buffer().is_empty() && frames.len() < FRAMES_AT_ONCE {
                frames.push(timeout(patience, read(&mut reader)).await.context("it is silent")??);
            }
            // The other node has given this one up meanwhile, and has had its requests served elsewhere.
            let waited = std::mem::replace(&mut heard_at, Instant::now()).elapsed();
            ensure!(waited < patience + patience / 10, "this node has stalled");
            hearing::on_frames(self, node, frames, admin).await?;
        }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

async fn write_frames(
    writer: impl AsyncWrite + Unpin,
    mut queued: mpsc::UnboundedReceiver<Bytes>,
    queued_bytes: &AtomicUsize,
) -> anyhow::Result<()> {
    let mut writer = BufWriter::new(writer);
    while let Some(bytes) = queued.recv().await {
        writer.write_all(&bytes).await?;
        queued_bytes.fetch_sub(bytes.len(), Relaxed);
        if queued.is_empty() {
            writer.flush().await?;
        }
    }
    Ok(())
}
