//! The way in for a radio that runs inside the server, on behalf of a browser or a bridged channel.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::ops::RangeInclusive;
use std::sync::atomic::{AtomicU16, Ordering::Relaxed};

use anyhow::Context;
use radio::{Event, Profile};
use sip::{Flow, Transport};
use tokio::net::UdpSocket;
use tokio::sync::mpsc;

use super::connection::{self, Input};
use super::radio::{self as driver, RadioHandle};
use super::{Remote, socket};
use crate::config::{Listener, MediaAddress, MediaConfig};

const PIPE_BYTES: usize = 64 << 10;
const FIRST_PIPE: u16 = 10_000;

/// Its SIP goes through a pipe, so it needs no listener. Its media goes over loopback, as SRTP.
pub(crate) struct InnerDoor {
    remote: Remote,
    connections: mpsc::Sender<Input>,
    /// What the radio takes for the server's SIP address.
    sip: SocketAddr,
    addresses: Vec<MediaAddress>,
    ports: RangeInclusive<u16>,
    dscp: u8,
    /// Gives each pipe a port of its own, by which captures tell them apart.
    pipes: AtomicU16,
}

impl InnerDoor {
    /// In a cluster, a call can run on another node, which must reach the radio's media at this node's own address.
    pub(super) fn new(
        remote: Remote,
        connections: mpsc::Sender<Input>,
        media: &MediaConfig,
        node: Option<IpAddr>,
    ) -> Self {
        let (bind, inner) =
            (media.addresses[0].bind, Listener::INNER[usize::from(media.addresses[0].bind.is_ipv6())].address);
        Self {
            remote,
            connections,
            sip: node.map_or(inner, |ip| SocketAddr::new(if bind.is_unspecified() { ip } else { bind }, inner.port())),
            addresses: media.addresses.clone(),
            ports: media.ports.clone(),
            dscp: media.audio_dscp,
            pipes: AtomicU16::new(0),
        }
    }

    /// The caller has made sure that it is the profile's user. The radio is not asked for a password.
    pub(crate) async fn admit(
        &self,
        profile: Profile,
        lines: usize,
        on_event: impl FnMut(Event) + Send + 'static,
    ) -> anyhow::Result<RadioHandle> {
        let MediaAddress { bind, advertise } = self.addresses[0];
        let own =
            SocketAddr::new(self.sip.ip(), FIRST_PIPE + self.pipes.fetch_add(1, Relaxed) % (u16::MAX - FIRST_PIPE));
        // Between nodes its SIP goes over TLS.
        let transport = if own.ip().is_loopback() { Transport::Tcp } else { Transport::Tls };
        let flow = Flow { transport, socket: connection::next_socket_id(), local: self.sip, remote: own };
        let (servers_end, radios_end) = tokio::io::duplex(PIPE_BYTES);
        let (user, remote) = (profile.user.as_str().into(), self.remote.clone());
        remote.ask(move |service, _| service.vouch(flow.socket, Some(user))).await?;
        let pipe = connection::spawn(flow, self.connections.clone(), move |outgoing, inputs| {
            connection::pump(servers_end, flow, outgoing, inputs)
        });
        tokio::spawn(async move {
            let _ = pipe.await;
            remote.ask(move |service, _| service.vouch(flow.socket, None)).await
        });
        let flow = Flow { local: own, remote: self.sip, ..flow };
        let media = MediaAddress { bind: if bind.is_unspecified() { own.ip() } else { bind }, advertise };
        driver::spawn_inside(radios_end, flow, media, profile, lines, on_event).await
    }

    /// A socket for a browser's audio, and the address to announce. The pool has the low end of the range.
    pub(crate) fn open_port(&self, browser: IpAddr) -> anyhow::Result<(UdpSocket, SocketAddr)> {
        let alike = self.addresses.iter().find(|address| address.bind.is_ipv4() == browser.is_ipv4());
        let address = alike.unwrap_or(&self.addresses[0]);
        let mut tries = self.ports.clone().rev().map(|port| socket::udp((address.bind, port).into(), self.dscp));
        let socket = tries.find(|tried| !tried.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::AddrInUse));
        let socket = UdpSocket::from_std(socket.context("every port of media.ports is in use")??)?;
        let announced = SocketAddr::new(address.advertise, socket.local_addr()?.port());
        Ok((socket, announced))
    }
}
