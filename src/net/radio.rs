//! Runs a radio on real sockets, as one task.

use std::future::poll_fn;
use std::io::{self, Read};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV4};
use std::sync::Arc;
use std::task::Poll;
use std::time::{Duration, Instant};

use anyhow::Context;
use media::plane::Channel;
use radio::{Command, Event, Failure, Profile, Radio, Socket};
use rustls::pki_types::ServerName;
use sip::sdp::Ports;
use sip::{Flow, Transport};
use socket2::SockRef;
use tokio::io::{DuplexStream, ReadBuf};
use tokio::net::{TcpSocket, UdpSocket};
use tokio::sync::mpsc;
use tokio::time::{sleep, sleep_until, timeout};
use tokio_rustls::TlsConnector;

use super::connection::{self, Input, Writer};
use super::{multicast, socket};
use crate::config::{DSCP_SIGNALLING, DSCP_VOICE, MediaAddress};

const CONNECT_TIME: Duration = Duration::from_secs(10);
const RECONNECT_PAUSE: Duration = Duration::from_secs(1);
/// Of one multicast group, before a timer.
const MAX_UNREAD: usize = 256;

/// How a radio reaches its server.
#[derive(Clone)]
pub struct Uplink {
    pub transport: Transport,
    pub server: SocketAddr,
    /// Needed for TLS: whom to trust, and the name that the certificate must have.
    pub tls: Option<(Arc<rustls::ClientConfig>, ServerName<'static>)>,
    /// The local address. With `None`, the system chooses.
    pub bind: Option<IpAddr>,
}

impl Uplink {
    pub fn udp(server: SocketAddr) -> Self {
        Self { transport: Transport::Udp, server, tls: None, bind: None }
    }

    /// Whether others cannot read or forge what goes over it.
    pub(crate) fn is_confidential(&self) -> bool {
        self.tls.is_some() || self.server.ip().is_loopback()
    }

    pub(crate) fn local(&self) -> SocketAddr {
        let any = if self.server.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
        SocketAddr::new(self.bind.unwrap_or(any), 0)
    }
}

/// The radio stops, without signing out, when its last handle is dropped.
#[derive(Clone, Debug)]
pub struct RadioHandle {
    commands: mpsc::UnboundedSender<Command>,
}

impl RadioHandle {
    pub(super) fn channel() -> (Self, mpsc::UnboundedReceiver<Command>) {
        let (commands, receiver) = mpsc::unbounded_channel();
        (Self { commands }, receiver)
    }

    pub fn send(&self, command: Command) {
        let _ = self.commands.send(command);
    }
}

/// Connects, and starts to sign in. `on_event` runs on the radio's task, and must not block.
pub async fn spawn(
    uplink: Uplink,
    profile: Profile,
    lines: usize,
    on_event: impl FnMut(Event) + Send + 'static,
) -> anyhow::Result<RadioHandle> {
    let (input_sender, inputs) = mpsc::channel(16);
    let unreachable = || format!("cannot reach {}://{}", uplink.transport.name(), uplink.server);
    let (flow, udp) = connect(&uplink, &input_sender).await.with_context(unreachable)?;
    start(Link { way: Way::Network(uplink, input_sender), flow, udp, inputs }, profile, lines, on_event).await
}

/// The same inside the server, whose own media sockets are at `media.bind`, whatever it advertises.
pub(super) async fn spawn_inside(
    pipe: DuplexStream,
    flow: Flow,
    media: MediaAddress,
    profile: Profile,
    lines: usize,
    on_event: impl FnMut(Event) + Send + 'static,
) -> anyhow::Result<RadioHandle> {
    let (input_sender, inputs) = mpsc::channel(16);
    connection::spawn(flow, input_sender, move |outgoing, inputs| connection::pump(pipe, flow, outgoing, inputs));
    start(Link { way: Way::Inside(media), flow, udp: None, inputs }, profile, lines, on_event).await
}

enum Way {
    /// With what a new connection announces itself through.
    Network(Uplink, mpsc::Sender<Input>),
    Inside(MediaAddress),
}

struct Link {
    way: Way,
    flow: Flow,
    udp: Option<UdpSocket>,
    inputs: mpsc::Receiver<Input>,
}

async fn start(
    Link { way, flow, udp, mut inputs }: Link,
    profile: Profile,
    lines: usize,
    on_event: impl FnMut(Event) + Send + 'static,
) -> anyhow::Result<RadioHandle> {
    let opened = if udp.is_none() { inputs.recv().await } else { None };
    let open = |dscp| UdpSocket::from_std(socket::udp(SocketAddr::new(flow.local.ip(), 0), dscp)?);
    let media = (0..lines)
        .map(|_| Ok([open(DSCP_VOICE)?, open(DSCP_SIGNALLING)?]))
        .collect::<io::Result<Vec<_>>>()
        .context("cannot open the radio's media ports")?;
    let ports = |[audio, floor]: &[UdpSocket; 2]| {
        Ok(Ports { ip: flow.local.ip(), audio: audio.local_addr()?.port(), floor: floor.local_addr()?.port() })
    };
    let radio =
        Radio::new(Instant::now(), rand::random(), profile, flow, media.iter().map(ports).collect::<io::Result<_>>()?);

    let (handle, commands) = RadioHandle::channel();
    let mut driver =
        Driver { radio, way, flow, udp, writer: None, media, groups: Vec::new(), refused_at: None, on_event };
    opened.into_iter().for_each(|input| driver.on_input(input));
    tokio::spawn(driver.run(commands, inputs));
    Ok(handle)
}

/// A stream announces itself through `inputs`. UDP gives its socket.
async fn connect(uplink: &Uplink, inputs: &mpsc::Sender<Input>) -> io::Result<(Flow, Option<UdpSocket>)> {
    let flow = |local| Flow {
        transport: uplink.transport,
        socket: connection::next_socket_id(),
        local,
        remote: uplink.server,
    };
    if uplink.transport == Transport::Udp {
        let socket = socket::udp(uplink.local(), DSCP_SIGNALLING)?;
        socket.connect(uplink.server)?;
        return Ok((flow(socket.local_addr()?), Some(UdpSocket::from_std(socket)?)));
    }
    let socket = if uplink.server.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    socket.bind(uplink.local())?;
    let stream = timeout(CONNECT_TIME, socket.connect(uplink.server)).await??;
    socket::tune(&stream);
    let flow = flow(stream.local_addr()?);
    match uplink.tls.clone().filter(|_| uplink.transport == Transport::Tls) {
        Some((config, name)) => {
            let stream = timeout(CONNECT_TIME, TlsConnector::from(config).connect(name, stream)).await??;
            connection::spawn(flow, inputs.clone(), move |outgoing, inputs| {
                connection::pump(stream, flow, outgoing, inputs)
            });
        }
        None if uplink.transport == Transport::Tls => return Err(io::Error::other("no certificate is trusted")),
        None => drop(connection::spawn(flow, inputs.clone(), move |outgoing, inputs| {
            connection::pump(stream, flow, outgoing, inputs)
        })),
    }
    Ok((flow, None))
}

struct Driver<F> {
    radio: Radio,
    way: Way,
    flow: Flow,
    udp: Option<UdpSocket>,
    writer: Option<Writer>,
    /// By line: audio, then floor.
    media: Vec<[UdpSocket; 2]>,
    groups: Vec<Membership>,
    refused_at: Option<Instant>,
    on_event: F,
}

/// A group that could not be joined has no socket. It stays silent, and so the radio keeps its unicast.
type Membership = (SocketAddrV4, Option<UdpSocket>);

enum Arrival {
    Sip(io::Result<usize>),
    Media(Socket, usize, SocketAddr),
    Multicast(SocketAddrV4, usize),
}

impl<F: FnMut(Event)> Driver<F> {
    async fn run(mut self, mut commands: mpsc::UnboundedReceiver<Command>, mut inputs: mpsc::Receiver<Input>) {
        // Most of it is never touched, so a thousand radios cost little memory.
        let mut buffer = vec![0; 1 << 16];
        let timer = sleep_until(Instant::now().into());
        tokio::pin!(timer);
        loop {
            tokio::select! {
                biased;
                Some(input) = inputs.recv(), if self.udp.is_none() => self.on_input(input),
                command = commands.recv() => match command {
                    Some(command) => self.radio.handle_command(Instant::now(), command),
                    None => return,
                },
                () = &mut timer => {
                    self.read_groups(&mut buffer);
                    let now = Instant::now();
                    self.radio.handle_timeout(now);
                    timer.as_mut().reset((now + Duration::from_secs(60)).into());
                }
                arrival = receive(self.udp.as_ref(), &self.media, &self.groups, &mut buffer) => match arrival {
                    Arrival::Sip(Ok(length)) => self.radio.handle_sip(Instant::now(), &buffer[..length]),
                    Arrival::Sip(Err(error)) => self.on_refused(&error),
                    Arrival::Media(socket, length, from) => self.radio.handle_media(Instant::now(), socket, from, &mut buffer[..length]),
                    Arrival::Multicast(group, length) => self.radio.handle_multicast(Instant::now(), group, &mut buffer[..length]),
                },
            }
            self.flush();
            if let Some(next) = self.radio.poll_timeout().filter(|&next| next < timer.deadline().into_std()) {
                timer.as_mut().reset(next.into());
            }
        }
    }

    fn on_input(&mut self, input: Input) {
        match input {
            Input::Opened(flow, writer) => {
                self.writer = Some(writer);
                if std::mem::replace(&mut self.flow, flow) != flow {
                    self.radio.reconnect(Instant::now(), flow);
                }
            }
            Input::Message(_, bytes) => self.radio.handle_sip(Instant::now(), &bytes),
            Input::Closed(id) if id == self.flow.socket && self.writer.is_some() => {
                self.report_trouble("the connection was closed".into());
                self.redial();
            }
            Input::Closed(_) => {}
        }
    }

    /// Drops the connection, if there is one, and makes another.
    fn redial(&mut self) {
        if let (Some(_), Way::Network(uplink, inputs)) = (self.writer.take(), &self.way) {
            let (uplink, inputs) = (uplink.clone(), inputs.clone());
            tokio::spawn(async move {
                while !inputs.is_closed() && connect_after_pause(&uplink, &inputs).await.is_err() {}
            });
        }
    }

    /// An ICMP error says that the server is down. It will know nothing of us when it returns.
    fn on_refused(&mut self, error: &io::Error) {
        let now = Instant::now();
        if self.refused_at.is_none_or(|at| at + 2 * RECONNECT_PAUSE <= now) {
            self.refused_at = Some(now);
            self.report_trouble(error.to_string());
            self.radio.reconnect(now, self.flow);
        }
    }

    fn report_trouble(&mut self, trouble: String) {
        let cause = format!("{}://{}: {trouble}", self.flow.transport.name(), self.flow.remote);
        (self.on_event)(Event::SignInFailed { failure: Failure { status: 503, cause }, permanent: false });
    }

    /// So that a stall of this program is not taken for the bearer's silence.
    fn read_groups(&mut self, buffer: &mut [u8]) {
        for (group, socket) in self.groups.iter().filter_map(|(group, socket)| Some((*group, socket.as_ref()?))) {
            for _ in 0..MAX_UNREAD {
                let Ok(length) = (&*SockRef::from(socket)).read(buffer) else { break };
                self.radio.handle_multicast(Instant::now(), group, &mut buffer[..length]);
            }
        }
    }

    fn follow_groups(&mut self) {
        self.groups.retain(|&(joined, _)| self.radio.multicast_groups().any(|group| group == joined));
        for group in self.radio.multicast_groups() {
            if self.groups.iter().all(|&(joined, _)| joined != group) {
                self.groups
                    .push((group, multicast::join(group, self.flow.local.ip()).and_then(UdpSocket::from_std).ok()));
            }
        }
    }

    fn flush(&mut self) {
        self.follow_groups();
        // These go past tokio, which would refuse to send until it has seen the socket writable.
        while let Some(radio::Datagram { socket, mut to, bytes }) = self.radio.poll_datagram() {
            if let Way::Inside(own) = self.way
                && to.ip() == own.advertise
            {
                to.set_ip(own.bind);
            }
            let _ = SockRef::from(&self.media[socket.line][usize::from(socket.channel == Channel::Floor)])
                .send_to(&bytes, &to.into());
        }
        while let Some(transmit) = self.radio.poll_transmit() {
            match (&self.udp, &self.writer) {
                (Some(udp), _) => {
                    SockRef::from(udp).send(&transmit.bytes).err().iter().for_each(|error| self.on_refused(error))
                }
                (_, Some(writer)) if transmit.flow.socket == self.flow.socket => drop(writer.send(transmit.bytes)),
                _ => {}
            }
        }
        while let Some(event) = self.radio.poll_event() {
            // TCP would wait ever longer before it tried again.
            if event == Event::ServerLost {
                self.redial();
            }
            (self.on_event)(event);
        }
    }
}

async fn connect_after_pause(uplink: &Uplink, inputs: &mpsc::Sender<Input>) -> io::Result<()> {
    sleep(RECONNECT_PAUSE.mul_f32(0.5 + rand::random::<f32>())).await;
    connect(uplink, inputs).await.map(drop)
}

/// Floor control comes first, so that a Floor Taken is known before the audio that follows it.
async fn receive(
    sip: Option<&UdpSocket>,
    media: &[[UdpSocket; 2]],
    groups: &[Membership],
    buffer: &mut [u8],
) -> Arrival {
    poll_fn(|cx| {
        let mut buffer = ReadBuf::new(buffer);
        if let Some(Poll::Ready(outcome)) = sip.map(|sip| sip.poll_recv(cx, &mut buffer)) {
            return Poll::Ready(Arrival::Sip(outcome.map(|()| buffer.filled().len())));
        }
        for (line, [audio, floor]) in media.iter().enumerate() {
            for (socket, channel) in [(floor, Channel::Floor), (audio, Channel::Audio)] {
                if let Poll::Ready(Ok(from)) = socket.poll_recv_from(cx, &mut buffer) {
                    return Poll::Ready(Arrival::Media(Socket { line, channel }, buffer.filled().len(), from));
                }
            }
        }
        for (group, socket) in groups {
            if let Some(Poll::Ready(Ok(_))) = socket.as_ref().map(|socket| socket.poll_recv_from(cx, &mut buffer)) {
                return Poll::Ready(Arrival::Multicast(*group, buffer.filled().len()));
            }
        }
        Poll::Pending
    })
    .await
}
