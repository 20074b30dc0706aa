//! The UDP link to a channel's far end, and what can be known of that end's health.

use std::io::{self, ErrorKind};
use std::net::{SocketAddr, UdpSocket};
use std::time::{Duration, Instant};

use socket2::{SockRef, Type};
use tracing::warn;

use super::channel::Signal;
use super::wire::Wire;
use crate::config::{BridgeConfig, DSCP_VOICE};
use crate::net::socket;
use crate::observe::{BridgeDrops, Dropped};

/// For each socket and 20 ms. The system drops what a flood has beyond that.
const MAX_READS: usize = 32;
const MAX_DATAGRAM: usize = 2048;
/// Neither protocol has an answer to ask for. But the far host reports a closed port.
const PROBE: Duration = Duration::from_secs(2);
/// A trouble is over when it has not come again for this long.
const TROUBLE_LASTS: Duration = Duration::from_secs(5);
const STRANGER_WARNINGS: Duration = Duration::from_secs(60);

pub(super) struct Link {
    id: String,
    peer: SocketAddr,
    any_port: bool,
    /// It takes whatever `connected` does not.
    open: UdpSocket,
    /// On the same port. Only a connected socket learns of ICMP errors, and no stranger can crowd its queue.
    connected: Option<UdpSocket>,
    wire: Wire,
    drops: BridgeDrops,
    sent_at: Option<Instant>,
    warned_at: Option<Instant>,
    trouble: Option<(String, Instant)>,
}

impl Link {
    pub(super) fn open(config: &BridgeConfig, drops: BridgeDrops) -> io::Result<Self> {
        let open = socket::udp(config.listen, DSCP_VOICE)?;
        let connected = connect_beside(&open, config.peer)
            .inspect_err(|error| warn!(bridge = config.id, "a far end that is down will go unnoticed: {error}"));
        Ok(Self {
            id: config.id.clone(),
            peer: config.peer,
            any_port: config.any_port,
            open,
            connected: connected.ok(),
            wire: Wire::new(config.framing, rand::random()),
            drops,
            sent_at: None,
            warned_at: None,
            trouble: None,
        })
    }

    pub(super) fn address(&self) -> io::Result<SocketAddr> {
        self.open.local_addr()
    }

    pub(super) fn problem(&self, now: Instant) -> Option<&str> {
        self.trouble.as_ref().filter(|(_, at)| now < *at + TROUBLE_LASTS).map(|(cause, _)| &**cause)
    }

    /// Every 20 ms. It also probes a link that is idle.
    pub(super) fn receive(&mut self, now: Instant) -> Vec<Signal> {
        if self.sent_at.is_none_or(|at| at + PROBE <= now) {
            let probe = self.wire.probe();
            self.transmit(now, &probe);
        }
        let (mut signals, mut buffer) = (Vec::new(), [0; MAX_DATAGRAM]);
        for is_connected in [true, false] {
            for _ in 0..MAX_READS {
                let Some(socket) = (if is_connected { self.connected.as_ref() } else { Some(&self.open) }) else {
                    break;
                };
                match socket.recv_from(&mut buffer) {
                    Ok((length, from)) => self.on_datagram(now, from, &buffer[..length], &mut signals),
                    Err(error) if error.kind() == ErrorKind::WouldBlock => break,
                    Err(error) => self.on_error(now, &error),
                }
            }
        }
        signals
    }

    pub(super) fn send(&mut self, now: Instant, signal: &Signal) {
        if let Some(packet) = self.wire.write(now, signal) {
            self.transmit(now, &packet);
        }
    }

    fn on_datagram(&mut self, now: Instant, from: SocketAddr, datagram: &[u8], signals: &mut Vec<Signal>) {
        if from.ip() != self.peer.ip() || from.port() != self.peer.port() && !self.any_port {
            if self.warned_at.is_none_or(|at| at + STRANGER_WARNINGS <= now) {
                self.warned_at = Some(now);
                warn!(bridge = self.id, %from, expected = %self.peer, "a stranger sends to a bridge");
            }
            return self.drops.add(Dropped::Stranger, 1);
        }
        let Err(reason) = self.wire.read(now, datagram, signals) else { return };
        self.drops.add(reason, 1);
        if reason == Dropped::Malformed {
            self.trouble = Some((format!("it sends what is not {}", self.wire.describe()), now));
        }
    }

    fn transmit(&mut self, now: Instant, packet: &[u8]) {
        self.sent_at = Some(now);
        let send = |link: &Self| match &link.connected {
            Some(socket) => socket.send(packet),
            None => link.open.send_to(packet, link.peer),
        };
        // The error can be that of an earlier packet, and then this one has not gone out.
        if let Err(error) = send(self) {
            self.on_error(now, &error);
            let _ = send(self);
        }
    }

    fn on_error(&mut self, now: Instant, error: &io::Error) {
        let cause = match error.kind() {
            ErrorKind::ConnectionRefused => "nothing listens there".into(),
            _ => error.to_string(),
        };
        self.trouble = Some((cause, now));
    }
}

/// The port can be shared only for this moment, so no other program can bind it later.
fn connect_beside(open: &UdpSocket, peer: SocketAddr) -> io::Result<UdpSocket> {
    let (first, second) = (SockRef::from(open), socket::open(peer, Type::DGRAM, DSCP_VOICE)?);
    let share = |is_shared| first.set_reuse_address(is_shared).and(second.set_reuse_address(is_shared));
    let bound = share(true).and_then(|()| second.bind(&first.local_addr()?));
    share(false).and(bound)?;
    second.connect(&peer.into())?;
    Ok(second.into())
}
