//! Opens every socket, then starts the threads.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, sync_channel};
use std::time::{Duration, Instant};

use anyhow::{Context, anyhow};
use service::cluster::Stored;
use service::{Saved, Service, Topology};
use sip::{Flow, SocketId, Transport};
use tokio::net::TcpListener;
use tokio::sync::{mpsc, oneshot, watch};
use tokio::task::{JoinHandle, JoinSet};

use super::control::{Connections, Control, Inputs, UdpListener};
use super::cores::CoreFinder;
use super::inbox::Inbox;
use super::load::LoadMeter;
use super::media::{EventSink, MediaThread, Post};
use super::partners::Dialler;
use super::{Certificate, InnerDoor, Remote, connection, port_pool, socket};
use crate::capture::Recorder;
use crate::carrier::Carriers;
use crate::cluster::Links;
use crate::config::{Config, Listener, PartnerConfig};
use crate::http;
use crate::observe::{Metrics, Wire};
use crate::records::{self, Notes};

/// How many events may wait for their reader. More are dropped and counted, and no call waits.
const EVENT_QUEUE: usize = 16_384;
const CONNECTION_QUEUE: usize = 256;
/// The time that connections get to write their last BYEs.
const LAST_WRITES: Duration = Duration::from_millis(100);

pub struct Server {
    /// With the ports that were really bound.
    pub sip: Vec<Listener>,
    pub http: SocketAddr,
    pub(crate) metrics: Arc<Metrics>,
    pub(crate) remote: Remote,
    pub(crate) door: Arc<InnerDoor>,
    /// For whoever keeps the records.
    pub(crate) notes: Option<Notes>,
    /// Until `serve_http`.
    http_socket: Option<TcpListener>,
    /// Of SIP, and of HTTP.
    certificates: [Option<Certificate>; 2],
    stop: oneshot::Sender<()>,
    threads: JoinSet<anyhow::Error>,
    /// Ends once the control thread has, and the bearers are released.
    carriers: JoinHandle<()>,
    /// Ends with the server.
    tasks: JoinSet<()>,
}

impl Server {
    /// One that stores nothing, and has no API. It runs connections and HTTP on the current tokio runtime.
    pub fn start(config: Config) -> anyhow::Result<(Self, Receiver<service::Event>)> {
        let (mut server, events) = Self::open(config, None::<std::iter::Empty<_>>, None, None)?;
        server.serve_http(axum::Router::new());
        Ok((server, events))
    }

    /// With `saved`, it goes on from that state, and is ready to be stored. Nothing starts unless all can.
    pub(crate) fn open(
        config: Config,
        saved: Option<impl Iterator<Item = (String, Instant, Saved)>>,
        sign_on: Option<Arc<dyn service::SignOn>>,
        cluster: Option<(Arc<Links>, Vec<Stored>)>,
    ) -> anyhow::Result<(Self, Receiver<service::Event>)> {
        socket::raise_file_limit();
        config.cluster.iter().for_each(|cluster| connection::number_sockets_for(cluster.membership.node));
        let (mut sip, mut udp, mut streams) = (Vec::new(), Vec::new(), Vec::new());
        for mut listener in config.sip.listen.iter().copied() {
            let name = format!("{}://{}", listener.transport.name(), listener.address);
            let cannot = || format!("cannot listen on {name} (see sip.listen)");
            if listener.transport == Transport::Udp {
                let socket = socket::server_udp(listener.address, config.sip.dscp).with_context(cannot)?;
                listener.address = socket.local_addr()?;
                udp.push(UdpListener {
                    id: connection::next_socket_id(),
                    advertised: SocketAddr::new(listener.advertise, listener.address.port()),
                    socket,
                });
            } else {
                let socket = TcpListener::from_std(
                    socket::tcp_listener(listener.address, config.sip.dscp).with_context(cannot)?,
                )?;
                listener.address = socket.local_addr()?;
                streams.push((socket, listener));
            }
            sip.push(listener);
        }
        let mut partner_sockets = Vec::new();
        for PartnerConfig { listen: Listener { address, .. }, .. } in &config.partners {
            // A radio that came in there would be taken for the partner.
            let is_free = sip.iter().all(|it| it.transport != Transport::Tls || it.address.port() != address.port());
            let socket = socket::tcp_listener(*address, config.sip.dscp).map_err(anyhow::Error::from);
            let socket = socket.and_then(|it| is_free.then_some(it).context("SIP has been given this port"));
            partner_sockets.push(TcpListener::from_std(
                socket.with_context(|| format!("cannot listen on {address} (see partner.listen)"))?,
            )?);
        }
        let http = socket::tcp_listener(config.http.listen, 0)
            .with_context(|| format!("cannot listen on http://{} (see http.listen)", config.http.listen))?;
        let http = TcpListener::from_std(http)?;
        let pools = port_pool::open(&config.media)?;
        super::multicast::prepare(&config, &pools)?;
        let topology = Topology {
            addresses: config.media.addresses.iter().map(|address| address.advertise).collect(),
            port_sets: pools.iter().map(|pool| pool.iter().map(|set| set.first_port).collect()).collect(),
        };

        let metrics = Arc::new(Metrics::new(pools.len()));
        let ((vital_sender, vital), (informative_sender, informative)) =
            (mpsc::unbounded_channel(), mpsc::channel(EVENT_QUEUE));
        let (note_sink, notes) =
            config.operations.records.filter(|_| saved.is_some()).map(|_| records::channel(metrics.clone())).unzip();
        let wire = Wire::new(config.operations.hep).context("cannot open a socket for hep.collector")?;
        let (connection_sender, connections) = mpsc::channel(CONNECTION_QUEUE);
        let mut ids = udp.iter().map(|listener| listener.id);
        let sockets = sip.iter().map(|&it| (it, (it.transport == Transport::Udp).then(|| ids.next()).flatten()));
        let finder = CoreFinder::new(config.ims.clone(), sockets.collect(), connection_sender.clone())?;
        let ((remote, errands), (bearers, orders)) = (Remote::new(), mpsc::unbounded_channel());
        let carriers = Carriers::open(&config.carriers, &remote, &metrics)?;
        let (urgencies, broadcasts) = crate::carrier::keep_broadcasts(&config, &remote, &metrics);
        let (recorder, tap) = Recorder::open(&config, &sip, metrics.clone())?.unzip();
        let (mut threads, mut planes) = (JoinSet::new(), Vec::new());
        if let Some(recorder) = recorder {
            spawn_thread(&mut threads, "capture".into(), move || recorder.run())?;
        }
        let posts = Post::for_threads(pools.len())?;
        for (number, (pool, post)) in pools.into_iter().zip(posts).enumerate() {
            let tap = tap.as_ref().map(|tap| tap.for_media(&topology.addresses));
            let notes = note_sink.as_ref().map(|sink| sink.for_plane(number));
            let sink = EventSink { vital: vital_sender.clone(), informative: informative_sender.clone(), notes };
            let (thread, mixer, handle) = MediaThread::new(post, pool, sink, metrics.plane(number), tap)?;
            spawn_thread(&mut threads, format!("codec-{number}"), move || mixer.run())?;
            planes.push(handle);
            spawn_thread(&mut threads, format!("media-{number}"), move || thread.run())?;
        }

        let mut service = Service::new(Instant::now(), rand::random(), config.service, config.fleet, topology);
        if config.capture.is_some_and(|capture| capture.per_call) {
            service.trace_calls();
        }
        sign_on.into_iter().for_each(|sign_on| service.set_sign_on(sign_on));
        // A connection is gone, and its radio is reached again once it has made another.
        let reach = |flow: Flow| {
            let listener = udp.iter().find(|it| it.advertised == flow.local && flow.transport == Transport::Udp);
            Flow { socket: listener.map_or(SocketId(u64::MAX), |it| it.id), ..flow }
        };
        service.set_clock(Instant::now(), jiff::ZonedDateTime::now());
        saved.into_iter().for_each(|saved| service.resume(saved, &reach));
        let (links, stored) = cluster.unzip();
        if let Some((own, stored)) = config.cluster.as_ref().zip(stored) {
            let for_edges =
                sip.iter().max_by_key(|listener| listener.transport).context("a node needs a SIP listener")?;
            service.join_cluster(
                Instant::now(),
                own.membership.clone(),
                SocketAddr::new(for_edges.advertise, for_edges.address.port()),
                stored,
            );
        }

        let ((events, event_receiver), (stop, stopped)) = (sync_channel(EVENT_QUEUE), oneshot::channel());
        let (found_cores, cores) = watch::channel(Vec::new());
        let meters = (0..planes.len()).map(|number| metrics.plane(number));
        let partners =
            Vec::from_iter(config.partners.iter().map(|it| metrics.peers.add(it.kind, &it.domain, &it.address)));
        let control = Control {
            inbox: Inbox::default(),
            meter: LoadMeter::new(Instant::now(), meters.collect()),
            service,
            udp,
            planes,
            connections: Connections::new(config.sip.max_connections),
            events,
            metrics: metrics.clone(),
            tap,
            wire,
            partners: partners.clone(),
            links,
            bearers,
            urgencies,
        };
        spawn_thread(&mut threads, "control".into(), move || {
            control.run(Inputs { connections, vital, informative, cores, errands, stop: stopped })
        })?;

        let mut tasks = JoinSet::new();
        tasks.spawn(finder.run(found_cores));
        let certificates = [config.sip.tls, config.http.tls].map(|tls| tls.map(Certificate::new));
        for (socket, listener) in streams {
            let tls = certificates[0].clone().filter(|_| listener.transport == Transport::Tls);
            tasks.spawn(connection::accept(socket, listener, tls.map(Arc::new), connection_sender.clone()));
        }
        for (index, ((config, socket), health)) in
            config.partners.into_iter().zip(partner_sockets).zip(partners).enumerate()
        {
            let tls = Certificate::new(config.server_tls.clone()).only_for(config.name.clone());
            tasks.spawn(connection::accept(socket, config.listen, Some(Arc::new(tls)), connection_sender.clone()));
            tasks.spawn(
                Dialler { index, config, health, remote: remote.clone(), inputs: connection_sender.clone() }.run(),
            );
        }
        let door = Arc::new(InnerDoor::new(
            remote.clone(),
            connection_sender,
            &config.media,
            config.cluster.map(|it| it.listen.ip()),
        ));
        let (http, http_socket) = (http.local_addr()?, Some(http));
        Ok((
            Self {
                sip,
                http,
                metrics,
                remote,
                door,
                notes,
                http_socket,
                certificates,
                stop,
                threads,
                carriers: tokio::spawn(async { _ = tokio::join!(carriers.run(orders), broadcasts) }),
                tasks,
            },
            event_receiver,
        ))
    }

    /// With health and metrics beside `api`.
    pub(crate) fn serve_http(&mut self, api: axum::Router) {
        if let Some(socket) = self.http_socket.take() {
            self.tasks.spawn(http::serve(
                socket,
                self.certificates[1].clone(),
                http::monitoring(self.metrics.clone()).merge(api),
            ));
        }
        self.metrics.set_ready(true);
    }

    /// For the listeners that have one already.
    pub(crate) fn replace_certificates(&self, config: &Config) {
        for (certificate, new) in self.certificates.iter().zip([&config.sip.tls, &config.http.tls]) {
            certificate.iter().zip(new).for_each(|(certificate, new)| certificate.replace(new.clone()));
        }
    }

    /// Completes only if one of the server's threads has died.
    pub async fn failure(&mut self) -> anyhow::Error {
        let outcome = self.threads.join_next().await;
        self.metrics.set_ready(false);
        outcome.and_then(Result::ok).unwrap_or_else(|| anyhow!("the server has stopped"))
    }

    /// Ends the calls, and waits for the threads.
    pub async fn stop(self) {
        self.metrics.set_ready(false);
        let _ = self.stop.send(());
        self.threads.join_all().await;
        let _ = tokio::join!(self.carriers, tokio::time::sleep(LAST_WRITES));
    }
}

fn spawn_thread(
    threads: &mut JoinSet<anyhow::Error>,
    name: String,
    run: impl FnOnce() -> io::Result<()> + Send + 'static,
) -> io::Result<()> {
    let (done, outcome) = oneshot::channel();
    std::thread::Builder::new().name(name.clone()).spawn(move || drop(done.send(run())))?;
    threads.spawn(async move {
        match outcome.await {
            Ok(Err(error)) => anyhow!("the {name} thread failed: {error}"),
            Ok(Ok(())) | Err(_) => anyhow!("the {name} thread stopped"),
        }
    });
    Ok(())
}
