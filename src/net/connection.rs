//! SIP over TCP and TLS: one task for each connection.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use rustls::pki_types::ServerName;
use sip::{Flow, Frame, Framer, SocketId};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{mpsc, oneshot, watch};
use tokio::task::JoinHandle;
use tokio::time::{Instant, sleep, sleep_until, timeout};
use tokio_rustls::TlsAcceptor;
use tokio_rustls::server::TlsStream;

use super::socket;
use crate::config::{Listener, has_name};

/// The time that a message may take to arrive, or to be taken by the peer.
const PATIENCE: Duration = Duration::from_secs(32);

/// A listener's. Connections that are open keep the one that they began with.
#[derive(Clone)]
pub(crate) struct Certificate {
    config: watch::Sender<Arc<rustls::ServerConfig>>,
    /// What a client's own certificate must be for.
    client: Option<ServerName<'static>>,
}

impl Certificate {
    pub(crate) fn new(config: Arc<rustls::ServerConfig>) -> Self {
        Self { config: watch::Sender::new(config), client: None }
    }

    pub(super) fn only_for(self, client: ServerName<'static>) -> Self {
        Self { client: Some(client), ..self }
    }

    pub(super) fn replace(&self, config: Arc<rustls::ServerConfig>) {
        self.config.send_replace(config);
    }

    pub(crate) fn acceptor(&self) -> TlsAcceptor {
        self.config.borrow().clone().into()
    }

    async fn accept(&self, stream: TcpStream) -> io::Result<TlsStream<TcpStream>> {
        let stream = timeout(PATIENCE, self.acceptor().accept(stream)).await??;
        let shown = stream.get_ref().1.peer_certificates().and_then(|chain| chain.first());
        match self.client.as_ref().is_none_or(|name| shown.is_some_and(|shown| has_name(shown, name))) {
            true => Ok(stream),
            false => Err(io::ErrorKind::PermissionDenied.into()),
        }
    }
}

pub(super) enum Input {
    Opened(Flow, Writer),
    Message(Flow, Bytes),
    Closed(SocketId),
}

static NEXT_SOCKET: AtomicU64 = AtomicU64::new(0);

pub(super) fn next_socket_id() -> SocketId {
    SocketId(NEXT_SOCKET.fetch_add(1, Relaxed))
}

/// The other nodes know this one's sockets, also those of its earlier runs.
pub(super) fn number_sockets_for(node: service::cluster::NodeId) {
    NEXT_SOCKET.store(u64::from(node) << 56 | rand::random::<u64>() >> 9, Relaxed);
}

/// The owner's end of a connection. Dropping it closes the connection at once.
pub(super) struct Writer {
    queue: mpsc::UnboundedSender<Bytes>,
    queued_bytes: Arc<AtomicUsize>,
    abort: oneshot::Sender<()>,
}

/// The task's end.
pub(super) struct Outgoing {
    queue: mpsc::UnboundedReceiver<Bytes>,
    queued_bytes: Arc<AtomicUsize>,
}

impl Writer {
    /// Returns how many bytes now wait for the peer to read them.
    pub(super) fn send(&self, bytes: Bytes) -> usize {
        let queued = self.queued_bytes.fetch_add(bytes.len(), Relaxed) + bytes.len();
        let _ = self.queue.send(bytes);
        queued
    }

    /// Closes the connection once all that was sent has been written.
    pub(super) fn finish(self) {
        let _ = self.abort.send(());
    }
}

/// Runs `work` as a task that tells `inputs` when it is over.
pub(super) fn spawn<F>(
    flow: Flow,
    inputs: mpsc::Sender<Input>,
    work: impl FnOnce(Outgoing, mpsc::Sender<Input>) -> F + Send + 'static,
) -> JoinHandle<()>
where
    F: Future<Output = io::Result<()>> + Send,
{
    let ((sender, queue), (abort, aborted)) = (mpsc::unbounded_channel(), oneshot::channel());
    let queued_bytes = Arc::<AtomicUsize>::default();
    let writer = Writer { queue: sender, queued_bytes: queued_bytes.clone(), abort };
    tokio::spawn(async move {
        let _ = inputs.send(Input::Opened(flow, writer)).await;
        tokio::select! {
            _ = work(Outgoing { queue, queued_bytes }, inputs.clone()) => {}
            Err(_) = aborted => {}
        }
        let _ = inputs.send(Input::Closed(flow.socket)).await;
    })
}

pub(super) async fn accept(
    socket: TcpListener,
    listener: Listener,
    certificate: Option<Arc<Certificate>>,
    inputs: mpsc::Sender<Input>,
) {
    let local = SocketAddr::new(listener.advertise, listener.address.port());
    loop {
        let accepted = tokio::select! {
            accepted = socket.accept() => accepted,
            () = inputs.closed() => return,
        };
        let Ok((stream, remote)) = accepted else {
            // Out of descriptors: wait for some to be freed.
            sleep(Duration::from_millis(50)).await;
            continue;
        };
        socket::tune(&stream);
        let (flow, tls) =
            (Flow { transport: listener.transport, socket: next_socket_id(), local, remote }, certificate.clone());
        spawn(flow, inputs.clone(), move |outgoing, inputs| serve(stream, tls, flow, outgoing, inputs));
    }
}

async fn serve(
    stream: TcpStream,
    tls: Option<Arc<Certificate>>,
    flow: Flow,
    outgoing: Outgoing,
    inputs: mpsc::Sender<Input>,
) -> io::Result<()> {
    match tls {
        Some(tls) => Box::pin(async { pump(tls.accept(stream).await?, flow, outgoing, inputs).await }).await,
        None => pump(stream, flow, outgoing, inputs).await,
    }
}

/// Connects once there is a message to send.
pub(super) async fn pump_on_demand(
    connect: impl Future<Output = io::Result<TcpStream>>,
    flow: Flow,
    mut outgoing: Outgoing,
    inputs: mpsc::Sender<Input>,
) -> io::Result<()> {
    let Some(first) = outgoing.queue.recv().await else { return Ok(()) };
    let mut stream = connect.await?;
    socket::tune(&stream);
    outgoing.write(&mut stream, &first).await?;
    pump(stream, flow, outgoing, inputs).await
}

/// Carries messages both ways until the peer has no more to say, then writes the last answers.
pub(super) async fn pump(
    mut stream: impl AsyncRead + AsyncWrite + Unpin,
    flow: Flow,
    mut outgoing: Outgoing,
    inputs: mpsc::Sender<Input>,
) -> io::Result<()> {
    let mut framer = Framer::default();
    let mut buffer = [0; 2048];
    let mut complete_by = None;
    'reading: loop {
        let length = tokio::select! {
            biased;
            Some(bytes) = outgoing.queue.recv() => {
                outgoing.write(&mut stream, &bytes).await?;
                continue;
            }
            () = async { sleep_until(complete_by.unwrap_or_else(Instant::now)).await }, if complete_by.is_some() => break,
            length = stream.read(&mut buffer) => length?,
        };
        if length == 0 {
            break;
        }
        framer.push(&buffer[..length]);
        while let Some(frame) = framer.pop() {
            complete_by = None;
            match frame {
                Frame::Ping => write(&mut stream, b"\r\n").await?,
                Frame::Message(bytes) => drop(inputs.send(Input::Message(flow, bytes)).await),
                Frame::Last(bytes) => {
                    let _ = inputs.send(Input::Message(flow, bytes)).await;
                    break 'reading;
                }
            }
        }
        if framer.is_mid_message() {
            complete_by.get_or_insert_with(|| Instant::now() + PATIENCE);
        }
    }
    let _ = inputs.send(Input::Closed(flow.socket)).await;
    while let Some(bytes) = outgoing.queue.recv().await {
        outgoing.write(&mut stream, &bytes).await?;
    }
    // Closing with unread bytes would reset the connection, and could take the last answer with it.
    timeout(Duration::from_secs(1), async {
        stream.shutdown().await?;
        while stream.read(&mut buffer).await? > 0 {}
        Ok(())
    })
    .await?
}

impl Outgoing {
    async fn write(&self, stream: &mut (impl AsyncWrite + Unpin), bytes: &[u8]) -> io::Result<()> {
        write(stream, bytes).await?;
        self.queued_bytes.fetch_sub(bytes.len(), Relaxed);
        Ok(())
    }
}

async fn write(stream: &mut (impl AsyncWrite + Unpin), bytes: &[u8]) -> io::Result<()> {
    timeout(PATIENCE, async {
        stream.write_all(bytes).await?;
        stream.flush().await
    })
    .await?
}
