//! The IMS cores in front of this server: whom to believe, and where requests go (TS 24.229 §5.7).

use std::time::{Duration, Instant};

use sip::{Flow, Transport};

use crate::Shared;

/// How often each is asked whether it is there, and the silence after which it counts as down.
const PROBE_INTERVAL: Duration = Duration::from_secs(1);
const SILENCE: Duration = Duration::from_millis(2500);

#[derive(Debug)]
struct Core {
    flow: Flow,
    /// `None` while it is down.
    heard_at: Option<Instant>,
}

/// In the order of preference.
#[derive(Debug, Default)]
pub(crate) struct Cores {
    all: Vec<Core>,
    probe_at: Option<Instant>,
}

impl Cores {
    /// A new one counts as up until it has had time to answer.
    pub(crate) fn set(&mut self, now: Instant, flows: &[Flow], is_watched: bool) {
        let heard_at = |flow| self.all.iter().find(|core| core.flow == flow).map_or(Some(now), |core| core.heard_at);
        self.all = flows.iter().map(|&flow| Core { flow, heard_at: heard_at(flow) }).collect();
        self.probe_at = self.probe_at.or(Some(now)).filter(|_| is_watched && !flows.is_empty());
    }

    /// For a request to a radio that registered over this flow: that core if it is up, and otherwise the best that is.
    pub(crate) fn route(&self, registered: Flow) -> Flow {
        let likeness =
            |core: &&Core| (core.flow.remote != registered.remote, core.flow.remote.ip() != registered.remote.ip());
        self.all.iter().filter(|core| core.heard_at.is_some()).min_by_key(likeness).map_or(registered, |core| core.flow)
    }

    /// Returns whether that changes its state.
    pub(crate) fn note(&mut self, flow: Flow, heard_at: Option<Instant>) -> bool {
        let core =
            self.all.iter_mut().find(|core| core.flow.remote == flow.remote && core.flow.transport == flow.transport);
        core.is_some_and(|core| std::mem::replace(&mut core.heard_at, heard_at).is_some() != heard_at.is_some())
    }

    /// If it is time: each core, and whether it has been silent for too long.
    pub(crate) fn take_due(&mut self, now: Instant) -> Vec<(Flow, bool)> {
        if self.probe_at.is_none_or(|at| now < at) {
            return Vec::new();
        }
        self.probe_at = Some(now + PROBE_INTERVAL);
        self.all.iter().map(|core| (core.flow, core.heard_at.is_some_and(|at| at + SILENCE < now))).collect()
    }

    pub(crate) fn poll_timeout(&self) -> Option<Instant> {
        self.probe_at
    }

    pub(crate) fn flows(&self) -> impl Iterator<Item = Flow> {
        self.all.iter().map(|core| core.flow)
    }

    pub(crate) fn count_up(&self) -> usize {
        self.all.iter().filter(|core| core.heard_at.is_some()).count()
    }
}

impl Shared {
    /// A datagram must come from the core's very port. A connection has a port of its own.
    pub(crate) fn is_core(&self, flow: Flow) -> bool {
        let is_it = |core: &Core| {
            core.flow.remote == flow.remote
                || flow.transport != Transport::Udp && core.flow.remote.ip() == flow.remote.ip()
        };
        let is_trusted = self.settings.trusted.iter().any(|network| network.contains(flow.remote.ip()));
        (self.cores.all.iter().any(is_it) || is_trusted) && self.partner_on(flow).is_none()
    }
}
