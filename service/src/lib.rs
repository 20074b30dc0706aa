//! Internal to Talkburst: the MCPTT rules (3GPP TS 24.379, Release 19).

mod board;
mod clock;
pub mod cluster;
mod controlling;
mod cores;
mod dispatch;
pub mod documents;
mod event;
pub mod fleet;
mod gate;
pub mod geography;
mod holdings;
mod identity;
mod live;
mod messages;
mod overload;
mod participating;
mod partner;
mod priority;
mod regroups;
mod rights;
mod saving;
mod settings;
mod sign_on;
mod topology;
mod trace;
mod whereabouts;

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Instant;

use media::plane;
use sip::{Agent, Entropy, Flow, Method, SocketId};

pub use board::{Activity, Distress, Member, Overheard, Person, Tile};
pub use dispatch::{AreaView, Deed, Denial, LocationView, Order, RegroupOrder, RegroupView};
pub use event::{CallEnd, CallId, CallSummary, Event, Gauges, SignOut, Wait};
pub use gate::{Rejection, host_of};
pub use live::{AlertView, Attributes, CallView, EmergencyView, SignInView};
pub use overload::OVERLOADED;
pub use participating::Mail;
pub use participating::Watcher;
pub use participating::bearers::{Bearer, BearerId, IpFlow};
pub use participating::multicast::{MulticastBearer, MulticastRoute};
pub use partner::{Listed, Partner};
pub use priority::MAX_LISTEN_ORDER;
pub use saving::{Saved, Unsaved};
pub use settings::{Encryption, Network, Settings};
pub use sign_on::{SignOn, TokenScope};
pub use topology::{PlaneIndex, Topology};
pub use trace::{State, Trace};
pub use whereabouts::Privacy;

use clock::Clock;
use cluster::Cause;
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
    /// What a leg now needs of its mobile network, if anything.
    Bearer(BearerId, Option<Box<Bearer>>),
    /// Whether an urgent call is on this bearer of `Settings::multicast`, after a change.
    Multicast {
        bearer: usize,
        is_urgent: bool,
    },
    /// A request on this connection authenticated, so the connection may stay open.
    Proven(SocketId),
    /// The one at this place of `Settings::partners` answers on its connection.
    PartnerUp(usize),
    /// A partner does not answer on this connection, which is to be made anew.
    Silent(SocketId),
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
    /// With the temporary groups and the marked zones.
    fleet: Fleet,
    regroups: regroups::Regroups,
    /// When to look for temporary groups that have lapsed.
    lapse_at: Option<Instant>,
    atlas: whereabouts::Atlas,
    positions: geography::Positions,
    deeds: VecDeque<Deed>,
    /// Those that came by SIP. They concern both roles.
    orders: VecDeque<participating::Instruction>,
    live: Live,
    holdings: Holdings,
    sign_on: Option<Arc<dyn SignOn>>,
    entrusted: sign_on::Entrusted,
    /// Of lawful interception.
    targets: std::collections::BTreeSet<fleet::UserId>,
    clock: Clock,
    is_tracing: bool,
    is_draining: bool,
    /// `None` unless the state is saved.
    unsaved: Option<Unsaved>,
    cluster: Option<Box<cluster::Cluster>>,
    cause: Cause,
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
        let judgement = priority::judge(&self.fleet, &self.live, case);
        self.home_of(case.user).map_or(judgement, |partner| judgement.capped(partner.max_priority))
    }

    fn trace(&mut self, trace: impl FnOnce() -> Trace) {
        self.output.extend(self.is_tracing.then(|| Output::Trace(trace())));
    }

    fn report(&mut self, event: Event) {
        self.unsaved.iter_mut().for_each(|unsaved| unsaved.note(&event));
        if self.is_news(&event) {
            self.output.push_back(Output::Event(event));
        }
    }

    fn command(&mut self, plane: PlaneIndex, command: plane::Command) {
        self.output.push_back(Output::Media(plane, command));
    }
}

impl Service {
    pub fn new(now: Instant, seed: [u8; 32], settings: Settings, fleet: Arc<Fleet>, topology: Topology) -> Self {
        use Method::{Info, Message, Notify, Publish, Refer, Register, Subscribe};
        // Only a partner sends us a NOTIFY.
        const METHODS: &[Method] = &[Register, Publish, Subscribe, Message, Refer, Info, Notify];
        let methods = &METHODS[..METHODS.len() - usize::from(settings.partners.is_empty())];
        let mut entropy = Entropy::new(seed);
        let controlling = Controlling::new(Entropy::new(entropy.key()), &topology);
        let agent = Agent::<Note>::new(entropy, &settings.domain, methods, settings.session_expires);
        let participating = Participating::new(now, agent, &settings, &fleet);
        let shared = Shared {
            now,
            settings,
            clock: Clock::new(now, &fleet),
            atlas: whereabouts::Atlas::of(&fleet),
            fleet: Fleet::clone(&fleet),
            regroups: Default::default(),
            lapse_at: None,
            positions: Default::default(),
            deeds: VecDeque::new(),
            orders: VecDeque::new(),
            live: Live::default(),
            cluster: None,
            cause: Cause::Own,
            cores: cores::Cores::default(),
            overload: overload::Overload::default(),
            is_tracing: false,
            is_draining: false,
            unsaved: None,
            holdings: Holdings::default(),
            sign_on: None,
            entrusted: Default::default(),
            targets: Default::default(),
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
        let (cx, mut fleet) = (&mut self.shared, Fleet::clone(&fleet));
        cx.advance(now);
        regroups::install(&mut fleet, cx.regroups.iter());
        let zones = cx.fleet.areas.iter().filter(|(_, place)| place.marked_by.is_some());
        zones.for_each(|(id, zone)| drop(fleet.areas.insert(id.clone(), zone.clone())));
        self.because_of(Cause::Fleet, |this| this.switch_fleet(fleet, changes.clone()));
        self.doubt_affiliations(changes);
        self.retry_misfits();
        self.review_leases();
    }

    /// `changes` lacks those of the temporary groups.
    fn switch_fleet(&mut self, mut fleet: Fleet, mut changes: Changes) {
        changes.add_temporary(&self.shared.fleet, &fleet);
        let is_void = |zone: &fleet::Place| !zone.hazard_for.iter().all(|group| fleet.groups.contains_key(group));
        for id in Vec::from_iter(fleet.areas.iter().filter(|(_, zone)| is_void(zone)).map(|(id, _)| id.clone())) {
            self.shared.unsaved.iter_mut().for_each(|unsaved| unsaved.add_zone(&id));
            fleet.areas.remove(&id);
        }
        // What the new fleet has no place for goes first, while all that it names can still be looked up.
        self.controlling.vacate(&mut self.shared, &fleet, &changes);
        self.settle();
        self.participating.vacate(&mut self.shared, &fleet, &changes);
        self.settle();
        let cx = &mut self.shared;
        let old = std::mem::replace(&mut cx.fleet, fleet);
        if !old.users.is_shared_with(&cx.fleet.users) || !old.groups.fixed.is_shared_with(&cx.fleet.groups.fixed) {
            cx.clock.follow(cx.now, &cx.fleet);
            cx.advance(cx.now);
        }
        self.participating.follow_fleet(cx, &old, &changes);
        cx.regroups.retain(|id, _| cx.fleet.groups.temporary.contains_key(id));
        for regroup in cx.regroups.values_mut() {
            regroup.groups.retain(|id| cx.fleet.groups.contains_key(id));
        }
        self.settle();
        self.controlling.follow_fleet(&mut self.shared, &old, &changes);
        self.settle();
    }

    /// From now on, new ordinary calls go to another node, or are refused.
    pub fn drain(&mut self) {
        self.shared.is_draining = true;
        self.leave_cluster();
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
        state.group.iter().for_each(|group| self.restore_regroup(group));
        self.participating.restore(&mut self.shared, then, state);
        self.participating.forget_untold();
        self.settle();
        state.group.iter().for_each(|group| self.controlling.restore(&mut self.shared, then, group));
    }

    /// Takes one datagram, or one frame of a connection.
    pub fn handle_sip(&mut self, now: Instant, flow: Flow, bytes: &[u8]) {
        self.shared.advance(now);
        if let Some(flow) = self.route(flow, bytes) {
            self.serve_sip(flow, bytes);
        }
    }

    fn serve_sip(&mut self, flow: Flow, bytes: &[u8]) {
        self.tend();
        self.shared.output.extend(self.shared.partner_on(flow).map(|_| Output::Proven(flow.socket)));
        if self.participating.begin_upload(&self.shared, flow, bytes) {
            self.participating.agent.handle_message(self.shared.now, flow, bytes);
            self.settle();
            self.participating.end_upload();
            self.pass_on(flow, bytes);
        }
    }

    pub fn handle_media_event(&mut self, now: Instant, event: plane::Event) {
        self.shared.advance(now);
        match event {
            plane::Event::Floor { leg, change } => self.participating.on_floor_change(&mut self.shared, leg, change),
            plane::Event::Acknowledged { leg, accepted } => {
                self.participating.on_acknowledged(&mut self.shared, leg, accepted)
            }
            plane::Event::Waiting { leg, place } => self.participating.on_waiting_for_floor(leg, place),
            plane::Event::Relayed { leg, holder } => self.participating.on_relayed_floor(&self.shared, leg, holder),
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
        self.because_of(Cause::Lapse, |this| this.participating.expire(&mut this.shared));
        self.controlling.handle_timeout(&mut self.shared);
        self.settle();
        self.expire_regroups();
        self.tick();
    }

    /// Ends every call, so that no radio is left in one that has no server.
    pub fn shut_down(&mut self, now: Instant) {
        self.shared.advance(now);
        self.leave_cluster();
        self.controlling.end_all(&mut self.shared);
        self.settle();
        self.participating.end_relayed_calls(&mut self.shared, None);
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
            self.shared.lapse_at,
            self.shared.cluster.as_ref().map(|cluster| cluster.poll_timeout()),
            minute,
        ]
        .into_iter()
        .flatten()
        .min()
    }

    pub fn poll_output(&mut self) -> Option<Output> {
        if self.shared.output.is_empty() {
            self.tend();
        }
        self.shared.output.pop_front()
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
            } else if let Some(instruction) = self.shared.orders.pop_front() {
                let outcome = self.serve_order(&instruction.by, instruction.order.clone());
                self.participating.answer_order(&mut self.shared, instruction, outcome);
            } else if let Some(event) = self.participating.agent.poll_event() {
                self.participating.handle_sip(&mut self.shared, event);
            } else {
                return;
            }
        }
    }
}
