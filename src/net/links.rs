//! Runs a radio's off-network part on its links, in front of the radio that uses the server.

use std::future::poll_fn;
use std::net::{Ipv4Addr, SocketAddrV4};
use std::task::Poll;
use std::time::{Duration, Instant};

use anyhow::Context;
use radio::off_network::{Equipment, LinkDatagram, OffNetwork, PORT};
use radio::{Command, Event, Profile};
use socket2::SockRef;
use tokio::io::ReadBuf;
use tokio::net::UdpSocket;
use tokio::sync::mpsc;
use tokio::time::{interval, sleep_until};

use super::radio::RadioHandle;
use super::{multicast, socket};
use crate::config::DSCP_VOICE;
use crate::store::now as time_ms;

/// How often the wall clock is read, and a group that could not be joined is tried again.
const UPKEEP: Duration = Duration::from_secs(1);
/// The largest is a private call's set-up between users with very long IDs.
const MAX_DATAGRAM: usize = 4096;

/// The way in for the radio that uses the server, which can come long after the start.
#[derive(Clone)]
pub(crate) struct NetworkSide(mpsc::UnboundedSender<FromNetwork>);

enum FromNetwork {
    Radio(RadioHandle),
    Event(Event),
}

impl NetworkSide {
    pub(crate) fn attach(&self, radio: RadioHandle) {
        let _ = self.0.send(FromNetwork::Radio(radio));
    }

    pub(crate) fn tell(&self, event: Event) {
        let _ = self.0.send(FromNetwork::Event(event));
    }
}

/// Each link is the local address of an interface. `on_event` must not block.
pub(crate) fn spawn(
    links: &[Ipv4Addr],
    relays: bool,
    profile: Profile,
    on_event: impl FnMut(Event) + Send + 'static,
) -> anyhow::Result<(RadioHandle, NetworkSide)> {
    let open = |&ip: &Ipv4Addr| {
        let sender = socket::udp((ip, 0).into(), DSCP_VOICE)
            .and_then(|it| SockRef::from(&it).set_multicast_if_v4(&ip).map(|()| it));
        sender
            .map(|sender| (ip, sender))
            .with_context(|| format!("cannot use the link {ip}; name an address of this machine"))
    };
    let links = links.iter().map(open).collect::<anyhow::Result<Vec<_>>>()?;
    let radio =
        OffNetwork::new(Instant::now(), time_ms(), rand::random(), profile, Equipment { links: links.len(), relays });
    let ((handle, commands), (side, from_network)) = (RadioHandle::channel(), mpsc::unbounded_channel());
    let mut driver = Driver { radio, links, memberships: Vec::new(), network: None, early: Vec::new(), on_event };
    driver.follow_groups();
    tokio::spawn(driver.run(commands, from_network));
    Ok((handle, NetworkSide(side)))
}

struct Driver<F> {
    radio: OffNetwork,
    links: Vec<(Ipv4Addr, std::net::UdpSocket)>,
    memberships: Vec<(usize, Ipv4Addr, UdpSocket)>,
    network: Option<RadioHandle>,
    /// The network radio's first events can overtake its handle.
    early: Vec<Event>,
    on_event: F,
}

impl<F: FnMut(Event)> Driver<F> {
    async fn run(
        mut self,
        mut commands: mpsc::UnboundedReceiver<Command>,
        mut from_network: mpsc::UnboundedReceiver<FromNetwork>,
    ) {
        let (mut buffer, mut upkeep, mut first) = (vec![0; MAX_DATAGRAM], interval(UPKEEP), 0);
        loop {
            let due = self.radio.poll_timeout().unwrap_or(Instant::now() + UPKEEP);
            first += 1;
            tokio::select! {
                command = commands.recv() => match command {
                    Some(command) => {
                        let may_change_groups = matches!(command, Command::Provision(_));
                        self.radio.handle_command(Instant::now(), command);
                        if may_change_groups {
                            self.follow_groups();
                        }
                    }
                    None => return,
                },
                Some(news) = from_network.recv() => self.on_network(news),
                () = sleep_until(due.into()) => self.radio.handle_timeout(Instant::now()),
                _ = upkeep.tick() => {
                    self.radio.set_clock(Instant::now(), time_ms());
                    self.follow_groups();
                }
                datagram = receive(&self.memberships, first, &mut buffer) => self.radio.handle_datagram(Instant::now(), &datagram),
            }
            self.flush();
        }
    }

    fn on_network(&mut self, news: FromNetwork) {
        match news {
            FromNetwork::Radio(radio) => self.network = Some(radio),
            FromNetwork::Event(event) => self.early.push(event),
        }
        let (has_radio, radio) = (self.network.is_some(), &mut self.radio);
        let ready = self.early.extract_if(.., |event| has_radio || *event != Event::SignedIn);
        ready.for_each(|event| radio.handle_network_event(Instant::now(), event));
    }

    fn follow_groups(&mut self) {
        self.memberships.retain(|(_, joined, _)| self.radio.addresses().any(|address| address == *joined));
        for (link, &(ip, _)) in self.links.iter().enumerate() {
            for address in self.radio.addresses() {
                if self.memberships.iter().all(|it| (it.0, it.1) != (link, address)) {
                    let socket =
                        multicast::join(SocketAddrV4::new(address, PORT), ip.into()).and_then(UdpSocket::from_std);
                    self.memberships.extend(socket.ok().map(|socket| (link, address, socket)));
                }
            }
        }
    }

    fn flush(&mut self) {
        while let Some(LinkDatagram { link, to, bytes }) = self.radio.poll_datagram() {
            // A link that is down is like one with nobody in range.
            let _ = self.links[link].1.send_to(&bytes, (to, PORT));
        }
        while let Some(command) = self.radio.poll_command() {
            if let Some(network) = &self.network {
                network.send(command);
            }
        }
        while let Some(event) = self.radio.poll_event() {
            (self.on_event)(event);
        }
    }
}

/// It starts at another socket each time, so that a flood on one does not starve the rest.
async fn receive(memberships: &[(usize, Ipv4Addr, UdpSocket)], first: usize, buffer: &mut [u8]) -> LinkDatagram {
    poll_fn(|cx| {
        let mut buffer = ReadBuf::new(buffer);
        let mut turn = memberships.iter().cycle().skip(first % memberships.len().max(1)).take(memberships.len());
        let ready = turn.find(|(.., socket)| matches!(socket.poll_recv_from(cx, &mut buffer), Poll::Ready(Ok(_))));
        ready.map_or(Poll::Pending, |&(link, to, _)| {
            Poll::Ready(LinkDatagram { link, to, bytes: buffer.filled().into() })
        })
    })
    .await
}
