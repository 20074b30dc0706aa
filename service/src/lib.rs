//! Internal to Talkburst: the MCPTT rules (3GPP TS 24.379, Release 19).

mod clock;
mod controlling;
mod cores;
mod event;
pub mod fleet;
mod gate;
mod holdings;
mod identity;
mod live;
mod messages;
mod overload;
mod participating;
mod priority;
mod rights;
mod saving;
mod settings;
mod topology;
mod trace;

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Instant;

use media::plane;
use sip::{Agent, Entropy, Flow, Method, SocketId, Transmit};

pub use event::{CallEnd, CallId, CallSummary, Event, Gauges, SignOut, Wait};
pub use live::{AlertView, Attributes, CallView, EmergencyView, SignInView};
pub use overload::OVERLOADED;
pub use priority::MAX_LISTEN_ORDER;
pub use saving::{Saved, Unsaved};
pub use settings::{Encryption, Network, Settings};
pub use topology::{PlaneIndex, Topology};
pub use trace::{State, Trace};

use clock::Clock;
use controlling::Controlling;
use fleet::{Changes, Fleet};
use holdings::Holdings;
use messages::{Down, Subject, Up};
use participating::{Note, Participating};
use priority::{Case, Judgement, Live};

#[derive(Debug)]
pub enum Output {
    /// The driver passes these on before it sends SIP, so that a leg exists before its radio hears of it.
    Media(PlaneIndex, plane::Command),
    /// A request on this connection authenticated, so the connection may stay open.
    Proven(SocketId),
    Event(Event),
    /// A wait that began then ends when this output has been carried out.
    Waited(Wait, Instant),
    /// Only after `trace_calls`.
    Trace(Trace),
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
    fleet: Arc<Fleet>,
    live: Live,
    holdings: Holdings,
    clock: Clock,
    is_tracing: bool,
    is_draining: bool,
    /// `None` unless the state is saved.
    unsaved: Option<Unsaved>,
    cores: cores::Cores,
    overload: overload::Overload,
    topology: Topology,
    up: VecDeque<Up>,
    down: VecDeque<Down>,
    output: VecDeque<Output>,
}

impl Shared {
    fn advance(&mut self, now: Instant) {
        self.now = now;
        if self.clock.advance(now, &mut self.live.minute) {
            self.up.push_back(Up::Reconsider(Subject::Everybody));
        }
    }

    fn judge(&self, case: Case) -> Judgement {
        priority::judge(&self.fleet, &self.live, case)
    }

    fn trace(&mut self, trace: impl FnOnce() -> Trace) {
        self.output.extend(self.is_tracing.then(|| Output::Trace(trace())));
    }

    fn report(&mut self, event: Event) {
        self.unsaved.iter_mut().for_each(|unsaved| unsaved.note(&event));
        self.output.push_back(Output::Event(event));
    }

    fn command(&mut self, plane: PlaneIndex, command: plane::Command) {
        self.output.push_back(Output::Media(plane, command));
    }
}

impl Service {
    pub fn new(now: Instant, seed: [u8; 32], settings: Settings, fleet: Arc<Fleet>, topology: Topology) -> Self {
        const METHODS: &[Method] =
            &[Method::Register, Method::Publish, Method::Subscribe, Method::Message, Method::Refer, Method::Info];
        let mut entropy = Entropy::new(seed);
        let controlling = Controlling::new(Entropy::new(entropy.key()), &topology);
        let agent = Agent::<Note>::new(entropy, &settings.domain, METHODS, settings.session_expires);
        let participating = Participating::new(now, agent, &settings, &fleet);
        let shared = Shared {
            now,
            settings,
            clock: Clock::new(now, &fleet),
            fleet,
            live: Live::default(),
            cores: cores::Cores::default(),
            overload: overload::Overload::default(),
            is_tracing: false,
            is_draining: false,
            unsaved: None,
            holdings: Holdings::default(),
            topology,
            up: VecDeque::new(),
            down: VecDeque::new(),
            output: VecDeque::new(),
        };
        Self { shared, participating, controlling }
    }

    /// Tells the time of day, which the service then counts on from. Until then it is 1970 in UTC.
    pub fn set_clock(&mut self, now: Instant, time: jiff::ZonedDateTime) {
        self.shared.clock.set(now, time);
    }

    /// The flows to the IMS cores, best first. If they are watched, one that stops answering is passed over.
    pub fn set_cores(&mut self, now: Instant, flows: &[Flow], is_watched: bool) {
        self.shared.cores.set(now, flows, is_watched);
    }

    /// The share of its time that each media thread has been busy since the last call.
    pub fn set_media_load(&mut self, now: Instant, busy: &[f32]) {
        self.shared.overload.measure(now, busy);
    }

    /// How long the next SIP message has waited.
    pub fn set_backlog(&mut self, wait: std::time::Duration) {
        self.shared.overload.backlog = wait;
    }

    /// Acts at once, also on the calls that run. `changes` are those from the current fleet.
    pub fn set_fleet(&mut self, now: Instant, fleet: Arc<Fleet>, changes: &Changes) {
        self.shared.advance(now);
        // What the new fleet has no place for goes first, while all that it names can still be looked up.
        self.controlling.vacate(&mut self.shared, &fleet, changes);
        self.settle();
        self.participating.vacate(&mut self.shared, &fleet, changes);
        self.settle();
        let old = std::mem::replace(&mut self.shared.fleet, fleet);
        self.shared.clock.follow(now, &self.shared.fleet);
        self.shared.advance(now);
        self.participating.follow_fleet(&mut self.shared, &old, changes);
        self.settle();
        self.controlling.follow_fleet(&mut self.shared, &old, changes);
        self.settle();
    }

    /// From now on, new ordinary calls are refused.
    pub fn drain(&mut self) {
        self.shared.is_draining = true;
    }

    /// For replay: the service takes its tags, nonces, ports, SSRCs and keys from the script.
    pub fn follow(&mut self, script: sip::Script) {
        self.controlling.entropy.follow(script.clone());
        self.participating.agent.entropy.follow(script);
    }

    /// For captures of single calls.
    pub fn trace_calls(&mut self) {
        self.shared.is_tracing = true;
    }

    /// For replay: a new service takes on the state that a call began in, at the time `then`.
    pub fn restore(&mut self, then: Instant, state: &State) {
        self.participating.restore(&mut self.shared, then, state);
        self.settle();
        state.group.iter().for_each(|group| self.controlling.restore(&mut self.shared, then, group));
    }

    /// Takes one datagram, or one frame of a connection.
    pub fn handle_sip(&mut self, now: Instant, flow: Flow, bytes: &[u8]) {
        self.shared.advance(now);
        self.participating.agent.handle_message(now, flow, bytes);
        self.settle();
    }

    pub fn handle_media_event(&mut self, now: Instant, event: plane::Event) {
        self.shared.advance(now);
        match event {
            plane::Event::Floor { leg, change } => self.participating.on_floor_change(&mut self.shared, leg, change),
            plane::Event::Acknowledged { leg, accepted } => {
                self.participating.on_acknowledged(&mut self.shared, leg, accepted)
            }
            plane::Event::Pressed { leg } => self.participating.on_pressed(&mut self.shared, leg),
            plane::Event::Inactive { room } => self.controlling.on_inactive(&mut self.shared, CallId(room.0)),
        }
        self.settle();
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        self.shared.advance(now);
        self.participating.agent.handle_timeout(now);
        self.settle();
        self.participating.handle_timeout(&mut self.shared);
        self.settle();
        self.controlling.handle_timeout(&mut self.shared);
        self.settle();
    }

    /// Ends every call, so that no radio is left in one that has no server.
    pub fn shut_down(&mut self, now: Instant) {
        self.shared.advance(now);
        self.controlling.end_all(&mut self.shared);
        self.settle();
        self.participating.close_standbys(&mut self.shared);
        self.participating.close_lines(&mut self.shared);
        self.participating.agent.stop_waiting(now);
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        let minute = self.shared.clock.poll_timeout().filter(|_| self.controlling.calls() > 0);
        [
            self.participating.poll_timeout(),
            self.controlling.poll_timeout(self.shared.now),
            self.shared.cores.poll_timeout(),
            minute,
        ]
        .into_iter()
        .flatten()
        .min()
    }

    pub fn poll_output(&mut self) -> Option<Output> {
        self.shared.output.pop_front()
    }

    pub fn poll_transmit(&mut self) -> Option<Transmit> {
        self.participating.agent.poll_transmit()
    }

    pub fn calls(&self) -> impl Iterator<Item = CallSummary> {
        self.controlling.running().chain(self.controlling.waiting(&self.shared))
    }

    /// The user that a SIP address belongs to.
    pub fn user_at(&self, uri: &str) -> Option<String> {
        let by_name = || self.shared.user_id(&sip::syntax::Uri::parse(uri)?.user());
        self.shared.owner_of(uri).or_else(by_name).map(|user| user.to_string())
    }

    pub fn sip_counters(&self) -> sip::Counters {
        self.participating.agent.counters()
    }

    pub fn gauges(&self) -> Gauges {
        let (gauges, queued_calls) = (self.participating.gauges(), self.controlling.queued());
        Gauges {
            legs: gauges.legs - queued_calls,
            calls: self.controlling.calls(),
            affiliations: self.controlling.affiliations(),
            queued_calls,
            cores: self.shared.cores.count_up(),
            ..gauges
        }
    }

    /// Lets the two roles talk until neither has more to say.
    fn settle(&mut self) {
        loop {
            if let Some(message) = self.shared.down.pop_front() {
                self.participating.handle(&mut self.shared, message);
            } else if let Some(message) = self.shared.up.pop_front() {
                self.controlling.handle(&mut self.shared, message);
            } else if self.controlling.follow_up(&mut self.shared) {
                continue;
            } else if let Some(event) = self.participating.agent.poll_event() {
                self.participating.handle_sip(&mut self.shared, event);
            } else {
                return;
            }
        }
    }
}
