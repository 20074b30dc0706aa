//! The control thread: it owns the service, and carries SIP and media commands for it.

use std::collections::HashMap;
use std::future::poll_fn;
use std::io;
use std::net::{SocketAddr, UdpSocket};
use std::sync::Arc;
use std::task::Poll;
use std::time::{Duration, Instant};

use jiff::tz::TimeZone;
use jiff::{Timestamp, ZonedDateTime};
use media::plane;
use service::{Output, Service};
use sip::{Deadlines, Flow, SocketId, Transmit, Transport};

use tokio::sync::{mpsc, oneshot, watch};
use tokio::time::sleep_until;

use super::connection::{Input, Writer};
use super::inbox::{Inbox, Item};
use super::load::LoadMeter;
use super::media::MediaHandle;
use super::remote::Errand;
use crate::capture::Tap;
use crate::cluster::{Frame, Links};
use crate::observe::{Metrics, PeerHealth, Wire};

/// A connection must authenticate a request within this time.
const TIME_TO_PROVE: Duration = Duration::from_secs(60);
/// With more such connections than this, the oldest is closed.
const MAX_UNPROVEN: usize = 4096;
/// A connection whose peer leaves this much unread is closed.
const MAX_QUEUED_UNPROVEN: usize = 256 << 10;
const MAX_QUEUED: usize = 32 << 20;

/// In one turn: the messages that are read ahead from each source, and those that are served.
const READ_PER_TURN: usize = 256;
const SERVED_PER_TURN: usize = 32;

pub(super) struct UdpListener {
    pub id: SocketId,
    pub advertised: SocketAddr,
    pub socket: UdpSocket,
}

pub(super) struct Control {
    pub service: Service,
    pub inbox: Inbox,
    pub meter: LoadMeter,
    pub udp: Vec<UdpListener>,
    pub planes: Vec<MediaHandle>,
    pub connections: Connections,
    pub events: std::sync::mpsc::SyncSender<service::Event>,
    pub metrics: Arc<Metrics>,
    pub tap: Option<Tap>,
    pub wire: Wire,
    pub partners: Vec<PeerHealth>,
    pub links: Option<Arc<Links>>,
    pub bearers: mpsc::UnboundedSender<crate::carrier::Order>,
    pub urgencies: crate::carrier::Urgencies,
}

pub(super) struct Inputs {
    pub connections: mpsc::Receiver<Input>,
    pub vital: mpsc::UnboundedReceiver<plane::Event>,
    pub informative: mpsc::Receiver<plane::Event>,
    pub cores: watch::Receiver<Vec<Flow>>,
    pub errands: mpsc::Receiver<Errand>,
    pub stop: oneshot::Receiver<()>,
}

impl Control {
    pub(super) fn run(self, inputs: Inputs) -> io::Result<()> {
        tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(self.serve(inputs))
    }

    async fn serve(mut self, mut inputs: Inputs) -> io::Result<()> {
        let readers = self
            .udp
            .iter()
            .map(|listener| tokio::net::UdpSocket::from_std(listener.socket.try_clone()?))
            .collect::<io::Result<Vec<_>>>()?;
        let mut buffer = vec![0; 1 << 16];

        let zone = TimeZone::system();
        self.service.set_clock(Instant::now(), ZonedDateTime::new(Timestamp::now(), zone.clone()));
        let timer = sleep_until(Instant::now().into());
        tokio::pin!(timer);
        let mut has_work = true;
        loop {
            tokio::select! {
                () = readable(&readers) => {}
                () = tokio::task::yield_now(), if has_work => {}
                Some(input) = inputs.connections.recv(), if self.inbox.has_room() => self.take(input, &inputs.cores),
                Ok(()) = inputs.cores.changed() => {
                    let cores = inputs.cores.borrow_and_update().clone();
                    cores.iter().for_each(|core| self.connections.unproven.clear(core.socket));
                    self.service.set_cores(Instant::now(), &cores, true);
                }
                Some(event) = inputs.vital.recv() => self.service.handle_media_event(Instant::now(), event),
                Some(event) = inputs.informative.recv() => self.service.handle_media_event(Instant::now(), event),
                Some(errand) = inputs.errands.recv() => errand(&mut self),
                () = &mut timer => {
                    let now = Instant::now();
                    self.service.set_clock(now, ZonedDateTime::new(Timestamp::now(), zone.clone()));
                    self.connections.close_unproven(now);
                    timer.as_mut().reset((now + TIME_TO_PROVE).into());
                }
                _ = &mut inputs.stop => break,
            }
            self.read_ahead(&readers, &mut inputs, &mut buffer);
            self.serve_some();
            let due = self.service.poll_timeout();
            has_work = !self.inbox.is_empty() || due.is_some_and(|due| due <= Instant::now());
            let next = due.into_iter().chain(self.connections.unproven.next()).min();
            if let Some(next) = next.filter(|&next| next < timer.deadline().into_std()) {
                timer.as_mut().reset(next.into());
            }
        }
        self.end_calls();
        self.flush();
        self.connections.writers.into_values().for_each(Writer::finish);
        Ok(())
    }

    pub(super) fn end_calls(&mut self) {
        // No captured packet explains what follows, so it could not be replayed.
        self.tap.take().into_iter().for_each(Tap::stop);
        self.service.shut_down(Instant::now());
    }

    /// Empties the system's buffers, where an emergency would wait its turn, or be dropped.
    fn read_ahead(&mut self, readers: &[tokio::net::UdpSocket], inputs: &mut Inputs, buffer: &mut [u8]) {
        for (reader, &UdpListener { id, advertised, .. }) in readers.iter().zip(&self.udp) {
            for _ in 0..READ_PER_TURN {
                let Ok((length, remote)) = reader.try_recv_from(buffer) else { break };
                let flow = Flow { transport: Transport::Udp, socket: id, local: advertised, remote };
                self.inbox.push(Instant::now(), Item::Message(flow, bytes::Bytes::copy_from_slice(&buffer[..length])));
            }
        }
        for _ in 0..READ_PER_TURN {
            let Some(input) = self.inbox.has_room().then(|| inputs.connections.try_recv().ok()).flatten() else {
                break;
            };
            self.take(input, &inputs.cores);
        }
        // A huge call's acknowledgements must not wait behind each other's turns.
        for _ in 0..SERVED_PER_TURN {
            let Ok(event) = inputs.vital.try_recv().or_else(|_| inputs.informative.try_recv()) else { break };
            self.service.handle_media_event(Instant::now(), event);
        }
    }

    fn take(&mut self, input: Input, cores: &watch::Receiver<Vec<Flow>>) {
        match input {
            Input::Opened(flow, writer) => {
                self.connections.open(flow.socket, writer);
                if cores.borrow().contains(&flow) {
                    self.connections.unproven.clear(flow.socket);
                }
            }
            Input::Message(flow, bytes) => self.inbox.push(Instant::now(), Item::Message(flow, bytes)),
            // A core's next connection has the same ID, and may be opened at once.
            Input::Closed(id) if cores.borrow().iter().any(|core| core.socket == id) => self.connections.finish(id),
            Input::Closed(id) => self.inbox.push(Instant::now(), Item::Closed(id)),
        }
    }

    fn serve_some(&mut self) {
        let mut now = Instant::now();
        self.meter.sample(now).into_iter().for_each(|busy| self.service.set_media_load(now, &busy));
        let mut is_flushed = false;
        for _ in 0..SERVED_PER_TURN {
            match self.inbox.pop(now) {
                None => break,
                Some((_, Item::Closed(id))) => {
                    self.connections.finish(id);
                    is_flushed = false;
                }
                Some((waited, Item::Message(flow, bytes))) => {
                    self.tap.iter().for_each(|tap| tap.received_sip(now, flow, &bytes));
                    self.wire.copy(flow, true, &bytes, |uri| self.service.user_at(uri));
                    self.service.set_backlog(waited);
                    self.service.handle_sip(now, flow, &bytes);
                    self.flush();
                    (now, is_flushed) = (Instant::now(), true);
                }
            }
        }
        self.service.set_backlog(Duration::ZERO);
        if self.service.poll_timeout().is_some_and(|due| due <= now) {
            self.service.handle_timeout(now);
            is_flushed = false;
        }
        self.metrics.publish_dropped_sip(self.inbox.dropped);
        if !is_flushed {
            self.flush();
        }
    }

    pub(super) fn flush(&mut self) {
        while let Some(output) = self.service.poll_output() {
            match output {
                Output::Media(plane, command) => self.planes[plane.0].push(command),
                Output::Bearer(id, bearer) => drop(self.bearers.send((id, bearer))),
                Output::Multicast { bearer, is_urgent } => _ = self.urgencies[bearer].send_replace(is_urgent),
                Output::Proven(id) => self.connections.unproven.clear(id),
                Output::PartnerUp(partner) => self.partners[partner].set(Ok(())),
                Output::Silent(id) => drop(self.connections.remove(id)),
                Output::Trace(trace) => self.tap.iter().for_each(|tap| tap.note(trace.clone())),
                Output::Waited(wait, since) => self.metrics.add_wait(wait, since.elapsed()),
                Output::Event(event) => {
                    self.metrics.count(&event);
                    if self.events.try_send(event).is_err() {
                        self.metrics.count_lost_event();
                    }
                }
            }
        }
        self.planes.iter_mut().for_each(MediaHandle::wake);
        self.tell_nodes();
        self.metrics.publish(self.service.gauges(), self.service.sip_counters(), self.connections.writers.len());
        while let Some(Transmit { flow, bytes }) = self.service.poll_transmit() {
            self.tap.iter().for_each(|tap| tap.sent_sip(flow, &bytes));
            self.wire.copy(flow, false, &bytes, |uri| self.service.user_at(uri));
            // Another node can name a socket of this one's last run.
            let is_its = |it: &&UdpListener| {
                it.id == flow.socket || flow.transport == Transport::Udp && it.advertised == flow.local
            };
            match self.udp.iter().find(is_its) {
                // What a full socket drops is retransmitted.
                Some(listener) => drop(listener.socket.send_to(&bytes, flow.remote)),
                None if self.connections.writers.contains_key(&flow.socket) => {
                    self.connections.send(flow.socket, bytes)
                }
                None => {
                    self.service.other_way(flow).into_iter().for_each(|id| self.connections.send(id, bytes.clone()))
                }
            }
        }
        self.tell_nodes();
    }

    fn tell_nodes(&mut self) {
        while let Some(links) = &self.links
            && let Some((to, word)) = self.service.poll_word()
        {
            links.send(to, &Frame::Word(word));
        }
    }
}

async fn readable(sockets: &[tokio::net::UdpSocket]) {
    let is_any = |cx: &mut std::task::Context| sockets.iter().any(|socket| socket.poll_recv_ready(cx).is_ready());
    poll_fn(|cx| if is_any(cx) { Poll::Ready(()) } else { Poll::Pending }).await
}

pub(super) struct Connections {
    writers: HashMap<SocketId, Writer>,
    unproven: Deadlines<SocketId>,
    limit: usize,
}

impl Connections {
    pub(super) fn new(limit: usize) -> Self {
        Self { writers: HashMap::new(), unproven: Deadlines::default(), limit }
    }

    /// Strangers make room for each other, and never for themselves at a signed-in radio's cost.
    fn open(&mut self, id: SocketId, writer: Writer) {
        self.writers.insert(id, writer);
        let deadline = Instant::now() + TIME_TO_PROVE;
        self.unproven.set(id, deadline);
        if (self.writers.len() > self.limit || self.unproven.count() > MAX_UNPROVEN)
            && let Some(oldest) = self.unproven.pop_due(deadline)
        {
            self.remove(oldest);
        }
    }

    fn send(&mut self, id: SocketId, bytes: bytes::Bytes) {
        let limit = if self.unproven.contains(id) { MAX_QUEUED_UNPROVEN } else { MAX_QUEUED };
        if self.writers.get(&id).is_some_and(|writer| writer.send(bytes) > limit) {
            // A stranger could fill the log.
            if limit == MAX_QUEUED {
                tracing::warn!("closed a SIP connection whose peer left 32 MiB unread");
            }
            self.remove(id);
        }
    }

    fn finish(&mut self, id: SocketId) {
        self.remove(id).into_iter().for_each(Writer::finish);
    }

    fn close_unproven(&mut self, now: Instant) {
        while let Some(id) = self.unproven.pop_due(now) {
            self.remove(id);
        }
    }

    fn remove(&mut self, id: SocketId) -> Option<Writer> {
        self.unproven.clear(id);
        self.writers.remove(&id)
    }
}
