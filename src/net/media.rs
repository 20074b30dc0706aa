//! A media thread: one plane, its sockets, and nothing that can block.

use std::collections::VecDeque;
use std::io::{self, ErrorKind};

use std::sync::Arc;
use std::sync::mpsc::{self, TryRecvError};
use std::time::{Duration, Instant};

use floor::Urgency;
use media::plane::{Channel, Command, Event, FloorChange, MAX_DATAGRAM, Plane, Port};

use mio::{Events, Interest, Poll, Token, Waker};
use tokio::sync::mpsc::{Sender, UnboundedSender};

use super::egress::{Door, Egress, Parcel};
use super::mixer::{MixerHandle, MixerThread};
use super::port_pool::{self, PortSet};
use crate::capture::MediaTap;
use crate::memory;
use crate::observe::PlaneMetrics;
use crate::records::NoteSink;

const WAKER: Token = Token(usize::MAX);
/// How many datagrams one socket gets before the others, and the timers, have their turn.
const TURN: usize = 32;

/// The control thread's end. The media thread stops when it is dropped.
pub(super) struct MediaHandle {
    commands: Option<mpsc::Sender<Command>>,
    waker: Arc<Waker>,
    needs_waking: bool,
}

impl MediaHandle {
    pub(super) fn push(&mut self, command: Command) {
        self.needs_waking |= self.commands.as_ref().is_some_and(|commands| commands.send(command).is_ok());
    }

    pub(super) fn wake(&mut self) {
        if std::mem::take(&mut self.needs_waking) {
            let _ = self.waker.wake();
        }
    }
}

impl Drop for MediaHandle {
    fn drop(&mut self) {
        self.commands = None;
        let _ = self.waker.wake();
    }
}

/// Where a plane's events go.
#[derive(Clone)]
pub(super) struct EventSink {
    /// None may be lost: ends of calls, acknowledgements, and urgent grants, which can make a call an emergency.
    pub vital: UnboundedSender<Event>,
    /// For logs and metrics. They are dropped when the control thread is behind.
    pub informative: Sender<Event>,
    pub notes: Option<NoteSink>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
struct Source {
    port: Port,
    ipv6: bool,
}

pub(super) struct MediaThread {
    plane: Plane,
    sets: Arc<[PortSet]>,
    egress: Egress,
    /// By token.
    sources: Vec<Source>,
    poll: Poll,

    commands: mpsc::Receiver<Command>,
    mixer: MixerHandle,
    tap: Option<MediaTap>,
    events: EventSink,
    metrics: Arc<PlaneMetrics>,

    awake_since: Instant,
    stopping: bool,
}

/// What a media thread waits on. It is made first, so that the threads can reach each other.
pub(super) struct Post {
    poll: Poll,
    parcels: mpsc::Receiver<Arc<Parcel>>,
    own: usize,
    doors: Arc<[Door]>,
}

impl Post {
    pub(super) fn for_threads(count: usize) -> io::Result<Vec<Self>> {
        let (mut ends, mut doors) = (Vec::new(), Vec::new());
        for _ in 0..count {
            let (poll, (parcels, receiver)) = (Poll::new()?, mpsc::channel());
            doors.push(Door { parcels, waker: Arc::new(Waker::new(poll.registry(), WAKER)?) });
            ends.push((poll, receiver));
        }
        let doors = Arc::<[Door]>::from(doors);
        Ok(ends
            .into_iter()
            .zip(0..)
            .map(|((poll, parcels), own)| Self { poll, parcels, own, doors: doors.clone() })
            .collect())
    }
}

impl MediaThread {
    pub(super) fn new(
        Post { poll, parcels, own, doors }: Post,
        mut sets: Vec<PortSet>,
        events: EventSink,
        metrics: Arc<PlaneMetrics>,
        tap: Option<MediaTap>,
    ) -> io::Result<(Self, MixerThread, MediaHandle)> {
        let mut sources = Vec::new();
        for (set, number) in sets.iter_mut().zip(0..) {
            for (sockets, channel) in set.sockets.iter_mut().zip(Channel::ALL) {
                for (socket, ipv6) in sockets.iter_mut().zip([false, true]) {
                    if let Some(socket) = socket {
                        poll.registry().register(socket, Token(sources.len()), Interest::READABLE)?;
                        sources.push(Source { port: Port { set: number, channel }, ipv6 });
                    }
                }
            }
        }
        let (waker, sets) = (doors[own].waker.clone(), Arc::<[PortSet]>::from(sets));
        let egress = Egress::new(sets.clone(), doors, own, parcels);
        let (sender, commands) = mpsc::channel();
        let handle = MediaHandle { commands: Some(sender), waker: waker.clone(), needs_waking: false };
        let (mixer_thread, mixer) = MixerThread::new(waker, metrics.clone());
        let (mut plane, awake_since) = (Plane::new(Instant::now(), rand::random()), Instant::now());
        events.notes.iter().for_each(|_| plane.keep_notes());
        Ok((
            Self {
                plane,
                sets,
                sources,
                poll,
                egress,
                commands,
                mixer,
                tap,
                events,
                metrics,
                awake_since,
                stopping: false,
            },
            mixer_thread,
            handle,
        ))
    }

    pub(super) fn run(mut self) -> io::Result<()> {
        let mut readiness = Events::with_capacity(1024);
        let (mut ready, mut has_more) = (VecDeque::new(), false);
        while !self.stopping {
            let now = Instant::now();
            self.metrics.add_busy(now - self.awake_since);
            let wait = self.plane.poll_timeout().map_or(memory::INTERVAL, |due| due.saturating_duration_since(now));
            let is_idle = ready.is_empty() && !has_more;
            if is_idle {
                memory::tidy(now);
            }
            match self.poll.poll(&mut readiness, Some(if is_idle { wait } else { Duration::ZERO })) {
                Err(error) if error.kind() != ErrorKind::Interrupted => return Err(error),
                _ => self.awake_since = if is_idle { Instant::now() } else { now },
            }

            let is_unfinished = !ready.is_empty();
            for &source in readiness.iter().filter_map(|event| self.sources.get(event.token().0)) {
                if !is_unfinished || !ready.contains(&source) {
                    // A press must not wait for other calls' speech.
                    if source.port.channel == Channel::Floor {
                        ready.push_front(source)
                    } else {
                        ready.push_back(source)
                    }
                }
            }
            self.obey();
            ready.retain(|&source| self.receive(source));
            has_more = self.take_mixed();
            self.plane.handle_timeout(Instant::now());
            self.flush();
            has_more |= self.egress.send_slice();
            self.metrics.publish(self.plane.counters(), self.egress.failures);
        }
        Ok(())
    }

    /// Returns whether the socket may hold more.
    fn receive(&mut self, source: Source) -> bool {
        let mut buffer = [0; MAX_DATAGRAM + 1];
        for _ in 0..TURN {
            match port_pool::socket(&self.sets, source.port, source.ipv6).map(|socket| socket.recv_from(&mut buffer)) {
                Some(Ok((length, from))) => {
                    // A Floor Release must not overtake the words that came before it on the other socket.
                    if source.port.channel == Channel::Floor && floor::wire::may_hold_release(&buffer[..length]) {
                        self.receive(Source { port: Port { channel: Channel::Audio, ..source.port }, ..source });
                    }
                    // The packet may be from a leg whose command is still in the channel.
                    self.obey();
                    let now = Instant::now();
                    if let Some(tap) = &self.tap {
                        tap.received(now, number(&self.sets, source.port), from, &buffer[..length]);
                    }
                    let sent = self.plane.counters().audio_sent;
                    self.plane.handle_datagram(now, source.port, from, &mut buffer[..length]);
                    if self.flush() && source.port.channel == Channel::Floor {
                        self.metrics.grants.add(self.awake_since.elapsed());
                    } else if self.plane.counters().audio_sent > sent {
                        self.metrics.speech.add(self.awake_since.elapsed());
                    }
                }
                Some(Err(error)) if error.kind() != ErrorKind::WouldBlock => {}
                Some(Err(_)) | None => return false,
            }
        }
        true
    }

    /// Returns whether the mixer may have more.
    fn take_mixed(&mut self) -> bool {
        (0..TURN).all(|_| self.mixer.pop().map(|mixed| self.plane.handle_mixed(Instant::now(), mixed)).is_some())
    }

    fn obey(&mut self) {
        loop {
            match self.commands.try_recv() {
                Ok(command) => self.plane.handle_command(Instant::now(), command),
                Err(reason) => return self.stopping = reason == TryRecvError::Disconnected,
            }
        }
    }

    /// Returns whether the floor was granted.
    fn flush(&mut self) -> bool {
        let outbox = self.plane.outbox();
        if let Some(tap) = &self.tap {
            // Before they leave, so that no answer is captured ahead of them.
            for datagram in outbox.datagrams() {
                tap.sent(number(&self.sets, datagram.port), datagram.to, outbox.bytes(datagram));
            }
        }
        self.egress.send(outbox);
        while let Some(job) = self.plane.poll_job() {
            self.mixer.push(job);
        }
        while let Some((note, sink)) = self.plane.poll_note().zip(self.events.notes.as_ref()) {
            sink.send(note);
        }
        let mut has_granted = false;
        while let Some(event) = self.plane.poll_event() {
            has_granted |= matches!(event, Event::Floor { change: FloorChange::Granted { .. }, .. });
            match event {
                Event::Floor { change: FloorChange::Granted { rank, .. }, .. } if rank.urgency > Urgency::Normal => {
                    let _ = self.events.vital.send(event);
                }
                Event::Inactive { .. } | Event::Acknowledged { .. } | Event::Pressed { .. } => {
                    let _ = self.events.vital.send(event);
                }
                Event::Floor { .. } | Event::Waiting { .. } | Event::Relayed { .. } => {
                    drop(self.events.informative.try_send(event))
                }
            }
        }
        has_granted
    }
}

fn number(sets: &[PortSet], port: Port) -> u16 {
    sets[usize::from(port.set)].first_port + port.channel as u16
}
