//! A policy server, whichever interface it has.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use anyhow::Context;
use futures_util::future::BoxFuture;
use service::{Bearer, IpFlow};
use tokio::net::TcpStream;
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsConnector;

use super::{n5, notifications, rx};
use crate::config::{CarrierConfig, Endpoint, Interface};
use crate::net::web::Stream;
use crate::observe::{Metrics, PeerHealth};

/// The service's identifier (TS 24.379 annex D.2).
pub(super) const APPLICATION: &str = "urn:urn-7:3gpp-service.ims.icsi.mcptt";
const CONNECT_TIME: Duration = Duration::from_secs(5);
const RECONNECT: Duration = Duration::from_secs(1);

pub(super) trait Policy: Send + Sync {
    fn is_up(&self) -> bool;

    fn open_session(&self) -> Session;

    /// Asks for the bearer, or for its change. The caller limits the time.
    fn reserve<'a>(&'a self, session: &'a mut Session, bearer: &'a Bearer) -> BoxFuture<'a, Result<(), Denial>>;

    /// An error means that it is worth another try.
    fn release<'a>(&'a self, session: &'a Session) -> BoxFuture<'a, anyhow::Result<()>>;

    /// Before the server stops.
    fn leave(&self) -> BoxFuture<'_, ()> {
        Box::pin(async {})
    }
}

pub(super) enum Denial {
    /// The network has no room for it, or does not allow it.
    Refused(String),
    /// The radio is not attached to this network, or the request does not suit it.
    Unsuited(String),
    /// The peer no longer knows the session.
    Forgotten,
    Failed(anyhow::Error),
}

impl From<anyhow::Error> for Denial {
    fn from(error: anyhow::Error) -> Self {
        Self::Failed(error)
    }
}

/// What a peer says of a session unasked.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Notice {
    Lost,
    /// The peer has restarted.
    Forgotten,
}

/// One bearer's, at one peer.
pub(super) struct Session {
    /// Nobody else can guess it.
    pub name: String,
    /// Once the peer has it: the PCRF's identity, or the PCF's path.
    pub place: Option<String>,
    /// The peer may have it, though it has not said so.
    pub was_asked: bool,
    pub notices: mpsc::Receiver<Notice>,
    book: Arc<Sessions>,
}

#[derive(Default)]
pub(super) struct Sessions(Mutex<HashMap<String, mpsc::Sender<Notice>>>);

impl Sessions {
    pub(super) fn open(self: &Arc<Self>, prefix: &str) -> Session {
        let (name, (sender, notices)) = (format!("{prefix}{:032x}", rand::random::<u128>()), mpsc::channel(1));
        self.all().insert(name.clone(), sender);
        Session { name, place: None, was_asked: false, notices, book: self.clone() }
    }

    /// Returns whether there is such a session.
    pub(super) fn tell(&self, name: &str, notice: Option<Notice>) -> bool {
        self.all().get(name).map(|session| notice.map(|notice| session.try_send(notice))).is_some()
    }

    pub(super) fn tell_all(&self, notice: Notice) {
        self.all().values().for_each(|session| _ = session.try_send(notice));
    }

    fn all(&self) -> MutexGuard<'_, HashMap<String, mpsc::Sender<Notice>>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        self.book.all().remove(&self.name);
    }
}

/// The downlink's filter and the uplink's (TS 29.214 §5.3.8).
pub(super) fn filters(IpFlow { radio, server, .. }: &IpFlow) -> [String; 2] {
    [("out", server, radio), ("in", radio, server)].map(|(way, from, to)| {
        format!("permit {way} 17 from {} {} to {} {}", from.ip(), from.port(), to.ip(), to.port())
    })
}

/// `links` keeps the connections.
pub(super) fn connect(
    config: &CarrierConfig,
    metrics: &Metrics,
    links: &mut JoinSet<()>,
) -> anyhow::Result<Vec<Arc<dyn Policy>>> {
    let health = |kind, peer: &Endpoint| metrics.peers.add(kind, &config.id, &peer.url);
    let sessions = Arc::<Sessions>::default();
    if let Interface::N5 { notify, notify_tls, .. } = &config.interface {
        links.spawn(notifications::listen(*notify, notify_tls.clone(), sessions.clone())?);
    }
    let start = |peer: &Endpoint| -> Arc<dyn Policy> {
        match &config.interface {
            Interface::Rx { origin_host, origin_realm, realm } => {
                let origin = super::diameter::Origin { host: origin_host.clone(), realm: origin_realm.clone() };
                rx::Pcrf::start(config, peer, origin, realm, health("rx", peer), links)
            }
            Interface::N5 { notify, notify_tls, dnn, qos_reference } => {
                let notify = format!("{}://{notify}", if notify_tls.is_some() { "https" } else { "http" });
                let terms = n5::Terms {
                    notify,
                    namespace: config.namespace,
                    dnn: dnn.clone(),
                    qos_reference: qos_reference.clone(),
                };
                n5::Pcf::start(config, peer, terms, sessions.clone(), health("n5", peer), links)
            }
        }
    };
    Ok(config.peers.iter().map(start).collect())
}

/// Connects again and again. `serve` gets the stream and its local address.
pub(super) async fn stay_connected<F: Future<Output = anyhow::Error>>(
    peer: &Endpoint,
    health: &PeerHealth,
    mut serve: impl FnMut(Box<dyn Stream>, std::net::IpAddr) -> F,
) {
    loop {
        let dial = async {
            let stream = TcpStream::connect((&*peer.host, peer.port)).await?;
            stream.set_nodelay(true)?;
            let local = stream.local_addr()?.ip();
            let stream: Box<dyn Stream> = match peer.tls.clone() {
                Some(tls) => Box::new(TlsConnector::from(tls).connect(peer.host.clone().try_into()?, stream).await?),
                None => Box::new(stream),
            };
            anyhow::Ok((stream, local))
        };
        let error = match timeout(CONNECT_TIME, dial).await.context("it does not answer").flatten() {
            Ok((stream, local)) => serve(stream, local).await,
            Err(error) => error,
        };
        health.set(Err(&error));
        sleep(RECONNECT).await;
    }
}
