//! Runs thousands of real radios on one thread. Each has its own media sockets and keys, and over UDP they share
//! a few SIP sockets.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};
use std::io::ErrorKind;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use media::plane::Channel;
use mio::net::UdpSocket;
use mio::{Events, Interest, Poll, Token};
use radio::{Command, Event, Group, Profile, Radio, Socket};
use sip::sdp::{Ports, Security, Suite};
use sip::{Flow, SocketId, Transport};

use super::fleet::user;
use super::memberships::Memberships;
use super::stream::Stream;
use super::target::Target;
use crate::config::{DSCP_SIGNALLING, DSCP_VOICE};
use crate::net::radio::Uplink;
use crate::net::socket;

const SIP_SOCKETS: usize = 16;
/// Few, so that a frame that falls due is not kept waiting.
const EVENTS_PER_TURN: usize = 32;
/// A token is four times the number of a radio, or of a shared socket, and one of these.
const AUDIO: usize = 0;
const FLOOR: usize = 1;
const STREAM: usize = 2;
const SHARED: usize = 3;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Equipment {
    /// It takes no calls, and needs no media sockets.
    SipOnly,
    Line,
    PreEstablished,
}

struct Unit {
    radio: Radio,
    /// Audio, and floor control.
    media: Vec<UdpSocket>,
    stream: Option<Box<Stream>>,
    /// Its earliest entry in `timers`.
    filed: Option<Instant>,
}

pub(super) struct Swarm {
    /// With the radio's number, and the time at which the cause was read.
    pub events: VecDeque<(usize, Instant, Event)>,
    pub suites: &'static [Suite],
    /// Of the first so many radios.
    pub credentials: Vec<radio::Credentials>,
    /// Without them, the radios take no multicast.
    pub memberships: Option<Memberships>,
    uplink: Uplink,
    domain: String,
    password: String,
    ip: IpAddr,
    units: Vec<Option<Unit>>,
    shared: Vec<UdpSocket>,
    timers: BinaryHeap<Reverse<(Instant, usize)>>,
    poll: Poll,
    readiness: Events,
    buffer: Vec<u8>,
    interrupted: Arc<AtomicBool>,
}

impl Swarm {
    pub(super) fn new(target: &Target, suites: &'static [Suite], interrupted: Arc<AtomicBool>) -> anyhow::Result<Self> {
        let (uplink, poll) = (target.uplink.clone(), Poll::new()?);
        let probe = socket::udp(uplink.local(), 0)?;
        probe.connect(uplink.server).with_context(|| format!("cannot reach {}", uplink.server))?;
        let (ip, mut shared) = (probe.local_addr()?.ip(), Vec::new());
        for number in (0..SIP_SOCKETS).filter(|_| uplink.transport == Transport::Udp) {
            let mut socket = UdpSocket::from_std(socket::server_udp(SocketAddr::new(ip, 0), DSCP_SIGNALLING)?);
            socket.connect(uplink.server)?;
            poll.registry().register(&mut socket, Token(4 * number + SHARED), Interest::READABLE)?;
            shared.push(socket);
        }
        Ok(Self {
            events: VecDeque::new(),
            credentials: Vec::new(),
            memberships: None,
            suites,
            uplink,
            domain: target.domain.clone(),
            password: target.password.clone(),
            ip,
            units: Vec::new(),
            shared,
            timers: BinaryHeap::new(),
            poll,
            readiness: Events::with_capacity(EVENTS_PER_TURN),
            buffer: vec![0; 1 << 16],
            interrupted,
        })
    }

    /// It starts to sign in, and takes the place of any other radio with this number.
    pub(super) fn switch_on(&mut self, number: usize, groups: &[Group], equipment: Equipment) -> anyhow::Result<()> {
        let cannot = || format!("cannot open the sockets of radio {number}; `ulimit -n` may be too low");
        let (media, stream) = self.open_sockets(number, equipment).with_context(cannot)?;
        let local = match &stream {
            Some(stream) => stream.socket.local_addr()?,
            None => self.shared[number % SIP_SOCKETS].local_addr()?,
        };
        let flow = Flow { transport: self.uplink.transport, socket: SocketId(0), local, remote: self.uplink.server };
        let profile = Profile {
            groups: groups.iter().map(Group::to_string).collect(),
            security: Security { suites: self.suites, ..Security::REQUIRED },
            registration: Duration::from_secs(3600),
            pre_established: equipment == Equipment::PreEstablished,
            multicast: self.memberships.is_some(),
            credentials: self.credentials.get(number).cloned().map(Box::new),
            // So that a run replaces the sign-ins that the last one left.
            instance: Some(format!("urn:uuid:00000000-0000-4000-8000-{number:012}")),
            ..Profile::new(&user(number), &self.password, &self.domain)
        };
        let mut lines = Vec::new();
        if let [audio, floor] = &media[..] {
            lines.push(Ports { ip: self.ip, audio: audio.local_addr()?.port(), floor: floor.local_addr()?.port() });
        }
        let radio = Radio::new(Instant::now(), rand::random(), profile, flow, lines);
        self.units.resize_with(self.units.len().max(number + 1), || None);
        self.units[number] = Some(Unit { radio, media, stream, filed: None });
        self.act(number, |_, _| ())
    }

    pub(super) fn command(&mut self, number: usize, command: Command) -> anyhow::Result<()> {
        self.act(number, |radio, now| radio.handle_command(now, command))
    }

    pub(super) fn audio_address(&self, number: usize) -> Option<SocketAddr> {
        self.units[number].as_ref()?.media.first()?.local_addr().ok()
    }

    /// Does a little of what is ready, and never waits. Returns whether there was anything.
    pub(super) fn turn(&mut self) -> anyhow::Result<bool> {
        ensure!(!self.interrupted.load(Relaxed), "interrupted");
        match self.poll.poll(&mut self.readiness, Some(Duration::ZERO)) {
            Err(error) if error.kind() == ErrorKind::Interrupted => return Ok(true),
            outcome => outcome?,
        }
        let (tokens, mut buffer) =
            (Vec::from_iter(self.readiness.iter().map(|event| event.token().0)), std::mem::take(&mut self.buffer));
        for &token in &tokens {
            let outcome = match (token / 4, token % 4) {
                (socket, SHARED) => self.read_shared(socket, &mut buffer),
                (number, STREAM) => self.read_stream(number, &mut buffer),
                (number, line) => self.read_media(number, line, &mut buffer),
            };
            outcome.with_context(|| format!("{}://{}", self.uplink.transport.name(), self.uplink.server))?;
        }
        let arrivals = self.memberships.as_ref().map(|it| it.receive(&mut buffer)).unwrap_or_default();
        for (group, packet, radios) in &arrivals {
            for &number in radios {
                buffer[..packet.len()].copy_from_slice(packet);
                self.act(number, |radio, now| radio.handle_multicast(now, *group, &mut buffer[..packet.len()]))?;
            }
        }
        self.buffer = buffer;
        let (now, mut fired) = (Instant::now(), 0);
        while let Some(&Reverse((due, number))) =
            self.timers.peek().filter(|it| it.0.0 <= now && fired < EVENTS_PER_TURN)
        {
            self.timers.pop();
            fired += 1;
            if self.units[number].as_mut().and_then(|unit| unit.filed.take_if(|filed| *filed == due)).is_some() {
                self.act(number, Radio::handle_timeout)?;
            }
        }
        Ok(tokens.len() + arrivals.len() + fired > 0)
    }

    fn open_sockets(
        &self,
        number: usize,
        equipment: Equipment,
    ) -> std::io::Result<(Vec<UdpSocket>, Option<Box<Stream>>)> {
        let mut media = Vec::new();
        for (line, dscp) in [(AUDIO, DSCP_VOICE), (FLOOR, DSCP_SIGNALLING)] {
            if equipment != Equipment::SipOnly {
                let mut socket = UdpSocket::from_std(socket::udp(SocketAddr::new(self.ip, 0), dscp)?);
                self.poll.registry().register(&mut socket, Token(4 * number + line), Interest::READABLE)?;
                media.push(socket);
            }
        }
        let mut stream = self.shared.is_empty().then(|| Stream::connect(&self.uplink)).transpose()?;
        if let Some(Stream { socket, .. }) = &mut stream {
            self.poll.registry().register(
                socket,
                Token(4 * number + STREAM),
                Interest::READABLE | Interest::WRITABLE,
            )?;
        }
        Ok((media, stream.map(Box::new)))
    }

    fn read_shared(&mut self, socket: usize, buffer: &mut [u8]) -> anyhow::Result<()> {
        loop {
            let message = match self.shared[socket].recv(buffer) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(()),
                length => &buffer[..length?],
            };
            if let Some(number) = addressee(message) {
                self.act(number, |radio, now| radio.handle_sip(now, message))?;
            }
        }
    }

    fn read_stream(&mut self, number: usize, buffer: &mut [u8]) -> anyhow::Result<()> {
        let Some(stream) = self.units[number].as_mut().and_then(|unit| unit.stream.as_mut()) else { return Ok(()) };
        stream.pump(buffer)?;
        let messages = Vec::from_iter(std::iter::from_fn(|| stream.pop()));
        messages.iter().try_for_each(|message| self.act(number, |radio, now| radio.handle_sip(now, message)))
    }

    fn read_media(&mut self, number: usize, line: usize, buffer: &mut [u8]) -> anyhow::Result<()> {
        let socket = Socket { line: 0, channel: if line == FLOOR { Channel::Floor } else { Channel::Audio } };
        while let Some(Ok((length, from))) = self.units[number].as_ref().map(|unit| unit.media[line].recv_from(buffer))
        {
            self.act(number, |radio, now| radio.handle_media(now, socket, from, &mut buffer[..length]))?;
        }
        Ok(())
    }

    fn act(&mut self, number: usize, act: impl FnOnce(&mut Radio, Instant)) -> anyhow::Result<()> {
        let Some(Some(Unit { radio, media, stream, filed })) = self.units.get_mut(number) else { return Ok(()) };
        let now = Instant::now();
        act(radio, now);
        if let Some(memberships) = &mut self.memberships {
            for group in radio.multicast_groups() {
                memberships.add(number, group, self.ip).with_context(|| format!("cannot join {group}"))?;
            }
        }
        // What a full socket drops shows as loss, or is retransmitted.
        while let Some(radio::Datagram { socket, to, bytes }) = radio.poll_datagram() {
            let _ = media[if socket.channel == Channel::Floor { FLOOR } else { AUDIO }].send_to(&bytes, to);
        }
        while let Some(transmit) = radio.poll_transmit() {
            match stream {
                Some(stream) => {
                    stream.send(&transmit.bytes).with_context(|| format!("cannot reach {}", self.uplink.server))?
                }
                None => match self.shared[number % SIP_SOCKETS].send(&transmit.bytes) {
                    Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                    outcome => drop(outcome.with_context(|| format!("cannot reach {}", self.uplink.server))?),
                },
            }
        }
        self.events.extend(std::iter::from_fn(|| radio.poll_event()).map(|event| (number, now, event)));
        if let Some(next) = radio.poll_timeout().filter(|&next| filed.is_none_or(|filed| next < filed)) {
            *filed = Some(next);
            self.timers.push(Reverse((next, number)));
        }
        Ok(())
    }
}

/// The radio that a request's URI names, or a response's From.
fn addressee(message: &[u8]) -> Option<usize> {
    let text = std::str::from_utf8(message).ok()?;
    let rest = if text.starts_with("SIP/") { text.split_once("\nFrom:")?.1 } else { text };
    rest.split_once("sip:radio-")?.1.split_once('@')?.0.parse().ok()
}
