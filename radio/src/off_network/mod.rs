//! A radio that also works with no server (TS 22.179 §7). Any shared IP link stands in for the sidelink.

mod alerts;
mod call;
mod channel;
mod commands;
mod context;
mod cover;
mod monp;
mod packet;
mod private;
mod relay;
mod station;
mod switch;
mod talk;

use std::net::Ipv4Addr;
use std::time::Instant;

use sip::Entropy;

use crate::{Command, Event, Profile};
use context::{Context, Privacy};
use station::Station;
use switch::{Reach, SEARCH, Switch};

/// That of the off-network call protocol (TS 24.379 §10.2.1). Floor control and speech share it.
pub const PORT: u16 = 8809;
/// A smaller difference between the two clocks is drift.
const CLOCK_STEP_MS: i64 = 1000;

#[derive(Clone, Copy, Debug)]
pub struct Equipment {
    pub links: usize,
    /// Between its links, and to the network, in the groups where the user has the right.
    pub relays: bool,
}

#[derive(Clone, Debug)]
pub struct LinkDatagram {
    pub link: usize,
    pub to: Ipv4Addr,
    pub bytes: Vec<u8>,
}

/// It stands between the user and a `Radio`, and has the same commands and events.
/// After each `handle_` call the driver drains the three `poll_` queues.
pub struct OffNetwork {
    cx: Context,
    station: Station,
    reach: Reach,
    switch: Switch,
}

impl OffNetwork {
    /// Of the profile it takes the user, the groups and the credentials. The time is in milliseconds since 1970.
    pub fn new(now: Instant, time_ms: i64, seed: [u8; 32], mut profile: Profile, equipment: Equipment) -> Self {
        let (credentials, mut switch) = (profile.credentials.take(), Switch::default());
        switch.affiliated =
            (!profile.groups.is_empty()).then(|| profile.groups.iter().map(|it| profile.name(it)).collect());
        let mut cx = Context {
            now,
            clock: (now, time_ms),
            entropy: Entropy::new(seed),
            own: profile.uri(&profile.user).into(),
            names: profile,
            plan: Default::default(),
            identity: None,
            location: None,
            privacy: Privacy::Share,
            in_emergency: false,
            packets: Vec::new(),
            events: Default::default(),
            to_network: Default::default(),
        };
        let mut station = Station::new(equipment, time_ms);
        credentials.iter().for_each(|credentials| station.provision(&mut cx, credentials));
        Self { cx, station, reach: Reach::Seeking { until: now + SEARCH }, switch }
    }

    /// The wall clock can be set, and goes on while the machine sleeps.
    pub fn set_clock(&mut self, now: Instant, time_ms: i64) {
        self.cx.now = now;
        let step = time_ms - self.cx.time_ms();
        if step.abs() > CLOCK_STEP_MS {
            self.cx.clock = (now, time_ms);
            self.station.follow_clock(&mut self.cx, step);
        }
    }

    pub fn handle_command(&mut self, now: Instant, command: Command) {
        self.act(now, |this| this.on_command(command));
    }

    /// Those of the `Radio`, whose profile should have `watches_server`.
    pub fn handle_network_event(&mut self, now: Instant, event: Event) {
        self.act(now, |this| this.on_network_event(event));
    }

    pub fn handle_datagram(&mut self, now: Instant, datagram: &LinkDatagram) {
        if self.reach != Reach::Barred {
            self.act(now, |Self { cx, station, switch, reach }| {
                station.handle_datagram(cx, datagram, |name| *reach != Reach::Lost && switch.calls.contains_key(name))
            });
        }
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        self.act(now, |this| this.station.handle_timeout(&mut this.cx));
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        self.station.poll_timeout(&self.cx).into_iter().chain(self.review_at()).min()
    }

    /// The multicast groups that the driver joins on each link. One can be named twice.
    pub fn addresses(&self) -> impl Iterator<Item = Ipv4Addr> {
        self.station.addresses()
    }

    /// The start time and the number of the group's call off the network, which all its radios come to share.
    pub fn call_of(&self, group: &str) -> Option<(u64, u16)> {
        let stage = &self.station.channels[self.station.find(group)?].0.call.stage;
        if let call::Stage::In(call) = stage { Some((call.started, call.number)) } else { None }
    }

    pub fn poll_event(&mut self) -> Option<Event> {
        self.cx.events.pop_front()
    }

    /// For the `Radio`.
    pub fn poll_command(&mut self) -> Option<Command> {
        self.cx.to_network.pop_front()
    }

    pub fn poll_datagram(&mut self) -> Option<LinkDatagram> {
        self.station.datagrams.pop_front()
    }

    fn act(&mut self, now: Instant, act: impl FnOnce(&mut Self)) {
        self.cx.now = now;
        act(self);
        self.review();
    }
}
