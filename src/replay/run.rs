//! Drives the service, a media plane and its mixer from a capture's packets instead of sockets.

use std::net::{IpAddr, SocketAddr};
use std::time::Instant;

use jiff::ZonedDateTime;
use media::mixer::Mixer;
use media::plane::{Channel, Plane, Port};
use service::{Output, Service, State, Topology};
use sip::{Flow, Transmit};

use super::compare::SLACK;
use super::script::Findings;
use crate::capture::{Kind, Packet};
use crate::config::{Config, CoreName, Listener};

pub(super) struct Setting<'a> {
    pub config: Config,
    pub listeners: Vec<Listener>,
    /// The first packet's instant, and its time of day.
    pub origin: Instant,
    pub time: ZonedDateTime,
    /// For the capture of one call: when that began, and in which state.
    pub state: Option<(Instant, &'a State)>,
}

struct Core {
    now: Instant,
    service: Service,
    plane: Plane,
    mixer: Mixer,
    addresses: Vec<IpAddr>,
    first_ports: Vec<u16>,
    traffic: Vec<Packet>,
}

/// Returns the captured packets to the server, and among them what its core sent.
pub(super) fn run(setting: Setting, findings: Findings, captured: &[Packet]) -> Vec<Packet> {
    let mut core = Core::new(setting, findings);
    for packet in captured.iter().filter(|packet| packet.is_inbound) {
        core.run_until(packet.at);
        core.traffic.push(packet.clone());
        core.deliver(packet);
        core.flush();
    }
    captured.last().into_iter().for_each(|last| core.run_until(last.at + SLACK));
    core.traffic
}

impl Core {
    fn new(Setting { config, listeners, origin: now, time, state }: Setting, findings: Findings) -> Self {
        let Findings { script, successors, media_addresses, first_ports, mut cores } = findings;
        let configured = config.media.addresses.iter().map(|address| address.advertise);
        let addresses = Vec::from_iter(media_addresses.into_iter().chain(configured));
        let mut first_ports = Vec::from_iter(first_ports);
        first_ports.extend(first_ports.is_empty().then_some(*config.media.ports.start()));
        let topology = Topology { addresses: addresses.clone(), port_sets: vec![first_ports.clone()] };
        let named = config.ims.cores.iter().filter_map(|core| flow_to(core, &listeners));
        for core in state.iter().flat_map(|(_, state)| state.cores()).chain(named) {
            cores.extend((!cores.contains(&core)).then_some(core));
        }

        let (mut service, mut plane) =
            (Service::new(now, [0; 32], config.service, config.fleet, topology), Plane::new(now, 0));
        service.set_clock(now, time);
        service.set_cores(now, &cores, false);
        state.into_iter().for_each(|(then, state)| service.restore(then, state));
        service.follow(script);
        plane.follow(successors);
        let mut core =
            Self { now, service, plane, mixer: Mixer::new(now), addresses, first_ports, traffic: Vec::new() };
        core.flush();
        core
    }

    fn run_until(&mut self, end: Instant) {
        loop {
            let timers = [self.service.poll_timeout(), self.plane.poll_timeout(), self.mixer.poll_timeout()];
            let Some(next) = timers.into_iter().flatten().min().filter(|&next| next <= end) else { break };
            self.now = self.now.max(next);
            self.service.handle_timeout(self.now);
            self.plane.handle_timeout(self.now);
            self.mixer.handle_timeout(self.now);
            self.flush();
        }
        self.now = end;
    }

    fn deliver(&mut self, packet: &Packet) {
        if let Kind::Sip(transport) = packet.kind {
            return self.service.handle_sip(
                self.now,
                Flow::captured(transport, packet.server, packet.peer),
                &packet.bytes,
            );
        }
        let port = self.first_ports.iter().zip(0..=u16::MAX).find_map(|(&first, set)| {
            let channel = *Channel::ALL.get(usize::from(packet.server.port().checked_sub(first)?))?;
            Some(Port { set, channel })
        });
        port.into_iter()
            .for_each(|port| self.plane.handle_datagram(self.now, port, packet.peer, &mut packet.bytes.clone()));
    }

    fn flush(&mut self) {
        loop {
            while let Some(output) = self.service.poll_output() {
                if let Output::Media(_, command) = output {
                    self.plane.handle_command(self.now, command);
                }
            }
            self.mixer.serve(self.now, &mut self.plane);
            let Some(event) = self.plane.poll_event() else { break };
            self.service.handle_media_event(self.now, event);
        }
        let sent = |kind, server, peer, bytes| Packet { at: self.now, kind, is_inbound: false, server, peer, bytes };
        while let Some(Transmit { flow, bytes }) = self.service.poll_transmit() {
            self.traffic.push(sent(Kind::Sip(flow.transport), flow.local, flow.remote, bytes.to_vec()));
        }
        let outbox = self.plane.outbox();
        for datagram in outbox.datagrams() {
            let ip = self.addresses.iter().find(|ip| ip.is_ipv4() == datagram.to.is_ipv4());
            let port = self.first_ports[usize::from(datagram.port.set)] + datagram.port.channel as u16;
            let bytes = outbox.bytes(datagram).to_vec();
            self.traffic.extend(ip.map(|&ip| sent(Kind::Media, SocketAddr::new(ip, port), datagram.to, bytes)));
        }
        outbox.clear();
    }
}

/// Replay asks no name server.
fn flow_to(core: &CoreName, listeners: &[Listener]) -> Option<Flow> {
    let remote = core.address()?;
    let listener =
        listeners.iter().find(|it| it.transport == core.transport && it.address.is_ipv4() == remote.is_ipv4())?;
    Some(Flow::captured(core.transport, SocketAddr::new(listener.advertise, listener.address.port()), remote))
}
