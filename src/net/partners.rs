//! Keeps a connection to each partner, by TLS with a certificate at both ends.

use std::io::ErrorKind::UnexpectedEof;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use anyhow::{Context, anyhow, ensure};
use rustls::client::{ResolvesClientCert, Resumption};
use rustls::sign::CertifiedKey;
use rustls::{ClientConfig, SignatureScheme};
use sip::{Flow, Transport};
use tokio::net::TcpStream;
use tokio::sync::{mpsc, oneshot};
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsConnector;

use super::connection::{self, Input};
use super::{Remote, socket};
use crate::config::PartnerConfig;
use crate::observe::PeerHealth;

const CONNECT_TIME: Duration = Duration::from_secs(5);
const BETWEEN_ATTEMPTS: Duration = Duration::from_millis(500);

pub(super) struct Dialler {
    /// Its place among the partners.
    pub index: usize,
    pub config: PartnerConfig,
    pub health: PeerHealth,
    pub remote: Remote,
    pub inputs: mpsc::Sender<Input>,
}

/// Our certificate. A listener that does not ask for it, such as one for radios, will not take us for a partner.
#[derive(Debug)]
struct Shown {
    resolver: Arc<dyn ResolvesClientCert>,
    is_asked_for: AtomicBool,
}

impl ResolvesClientCert for Shown {
    fn resolve(&self, authorities: &[&[u8]], schemes: &[SignatureScheme]) -> Option<Arc<CertifiedKey>> {
        self.is_asked_for.store(true, Relaxed);
        self.resolver.resolve(authorities, schemes)
    }

    fn has_certs(&self) -> bool {
        self.resolver.has_certs()
    }
}

impl Dialler {
    pub(super) async fn run(self) {
        loop {
            let Err(error) = self.serve().await;
            self.health.set(Err(&error));
            let _ = self.tell_service(None).await;
            sleep(BETWEEN_ATTEMPTS).await;
        }
    }

    /// The service says when the partner is up: a connection alone shows little.
    async fn serve(&self) -> anyhow::Result<std::convert::Infallible> {
        let PartnerConfig { address, name, client_tls, listen, .. } = &self.config;
        let connect = async {
            let stream = TcpStream::connect(address).await.context("cannot connect")?;
            socket::tune(&stream);
            let remote = stream.peer_addr()?;
            let mut config = ClientConfig::clone(client_tls);
            let ours = Arc::new(Shown { resolver: config.client_auth_cert_resolver, is_asked_for: false.into() });
            (config.client_auth_cert_resolver, config.resumption) = (ours.clone(), Resumption::disabled());
            let tls = TlsConnector::from(Arc::new(config)).connect(name.clone(), stream).await;
            let is_refused = tls.as_ref().is_err_and(|error| error.kind() == std::io::ErrorKind::InvalidData);
            let tls =
                tls.context(if is_refused { "TLS has failed; is `ca` the partner's?" } else { "TLS has failed" })?;
            ensure!(ours.is_asked_for.load(Relaxed), "it does not ask for our certificate; is this its port for us?");
            Ok((tls, remote))
        };
        let (stream, remote) =
            timeout(CONNECT_TIME, connect).await.ok().context("it does not take the connection")??;
        let local = SocketAddr::new(listen.advertise, listen.address.port());
        let flow = Flow { transport: Transport::Tls, socket: connection::next_socket_id(), local, remote };
        let ((opened, is_open), (ended, outcome)) = (oneshot::channel(), oneshot::channel());
        connection::spawn(flow, self.inputs.clone(), move |outgoing, inputs| async move {
            let _ = opened.send(());
            let _ = ended.send(connection::pump(stream, flow, outgoing, inputs).await);
            Ok(())
        });
        is_open.await?;
        self.tell_service(Some(flow)).await?;
        Err(match outcome.await {
            Ok(Err(error)) if error.kind() != UnexpectedEof => {
                anyhow::Error::from(error).context("the connection has failed")
            }
            Ok(_) => {
                anyhow!("it has closed the connection: it has stopped, or our certificate lacks the name that it wants")
            }
            Err(_) => anyhow!("it does not answer"),
        })
    }

    async fn tell_service(&self, flow: Option<Flow>) -> anyhow::Result<()> {
        let index = self.index;
        self.remote.ask(move |service, now| service.set_partner_flow(now, index, flow)).await
    }
}
