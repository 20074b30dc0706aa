//! Internal to Talkburst: the MCPTT rules (3GPP TS 24.379, Release 19).

mod controlling;
mod event;
pub mod fleet;
mod gate;
mod identity;
mod messages;
mod participating;
mod rights;
mod settings;
mod topology;

use std::collections::VecDeque;
use std::time::Instant;

use media::plane;
use sip::{Agent, Entropy, Flow, Method, SocketId, Transmit};

pub use event::{CallEnd, CallId, Event, Gauges, SignOut};
pub use settings::{Encryption, Settings};
pub use topology::{PlaneIndex, Topology};

use controlling::Controlling;
use fleet::Fleet;
use messages::{Down, Up};
use participating::{Note, Participating};

#[derive(Debug)]
pub enum Output {
    /// The driver passes these on before it sends SIP, so that a leg exists before its radio hears of it.
    Media(PlaneIndex, plane::Command),
    /// A request on this connection authenticated, so the connection may stay open.
    Proven(SocketId),
    Event(Event),
}

/// The control plane. After each `handle_` call the driver drains `poll_output`, then `poll_transmit`.
pub struct Service {
    shared: Shared,
    participating: Participating,
    controlling: Controlling,
}

/// What both roles read, and where their messages wait.
struct Shared {
    now: Instant,
    settings: Settings,
    fleet: Fleet,
    topology: Topology,
    up: VecDeque<Up>,
    down: VecDeque<Down>,
    output: VecDeque<Output>,
}

impl Shared {
    fn report(&mut self, event: Event) {
        self.output.push_back(Output::Event(event));
    }

    fn command(&mut self, plane: PlaneIndex, command: plane::Command) {
        self.output.push_back(Output::Media(plane, command));
    }
}

impl Service {
    pub fn new(now: Instant, seed: [u8; 32], settings: Settings, fleet: Fleet, topology: Topology) -> Self {
        const METHODS: &[Method] = &[Method::Register, Method::Publish, Method::Subscribe, Method::Message];
        let mut entropy = Entropy::new(seed);
        let controlling = Controlling::new(Entropy::new(entropy.key()), &topology);
        let agent = Agent::<Note>::new(entropy, &settings.domain, METHODS, settings.session_expires);
        let participating = Participating::new(now, agent, &settings);
        let shared = Shared {
            now,
            settings,
            fleet,
            topology,
            up: VecDeque::new(),
            down: VecDeque::new(),
            output: VecDeque::new(),
        };
        Self { shared, participating, controlling }
    }

    /// Takes one datagram, or one frame of a connection.
    pub fn handle_sip(&mut self, now: Instant, flow: Flow, bytes: &[u8]) {
        self.shared.now = now;
        self.participating.agent.handle_message(now, flow, bytes);
        self.settle();
    }

    pub fn handle_media_event(&mut self, now: Instant, event: plane::Event) {
        self.shared.now = now;
        match event {
            plane::Event::Floor { leg, change } => self.participating.on_floor_change(&mut self.shared, leg, change),
            plane::Event::Inactive { room } => self.controlling.on_inactive(&mut self.shared, CallId(room.0)),
        }
        self.settle();
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        self.shared.now = now;
        self.participating.agent.handle_timeout(now);
        self.settle();
        self.participating.handle_timeout(&mut self.shared);
        self.settle();
        self.controlling.handle_timeout(&mut self.shared);
        self.settle();
    }

    /// Ends every call, so that no radio is left in one that has no server.
    pub fn shut_down(&mut self, now: Instant) {
        self.shared.now = now;
        self.controlling.end_all(&mut self.shared);
        self.settle();
        self.participating.agent.stop_waiting(now);
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        self.participating.poll_timeout().into_iter().chain(self.controlling.poll_timeout()).min()
    }

    pub fn poll_output(&mut self) -> Option<Output> {
        self.shared.output.pop_front()
    }

    pub fn poll_transmit(&mut self) -> Option<Transmit> {
        self.participating.agent.poll_transmit()
    }

    pub fn sip_counters(&self) -> sip::Counters {
        self.participating.agent.counters()
    }

    pub fn gauges(&self) -> Gauges {
        Gauges {
            calls: self.controlling.calls(),
            affiliations: self.controlling.affiliations(),
            ..self.participating.gauges()
        }
    }

    /// Lets the two roles talk until neither has more to say.
    fn settle(&mut self) {
        loop {
            if let Some(message) = self.shared.down.pop_front() {
                self.participating.handle(&mut self.shared, message);
            } else if let Some(message) = self.shared.up.pop_front() {
                self.controlling.handle(&mut self.shared, message);
            } else if let Some(event) = self.participating.agent.poll_event() {
                self.participating.handle_sip(&mut self.shared, event);
            } else {
                return;
            }
        }
    }
}
