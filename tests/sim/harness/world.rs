//! Drives the same state machines as the real program does, from a queue instead of sockets.

use std::collections::{BTreeMap, HashMap};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use floor::Urgency;
use floor::participant::Notice;
use media::amr::{self, FRAME_TIME, Frame};
use media::mixer::Mixer;
use media::plane::{Channel, Discard, Plane, Port};
use radio::{Audio, CallDetails, Command, Event, Profile, Radio, Socket};
use service::fleet::{Changes, Fleet};
use service::{Encryption, Gauges, Output, Service, Settings, Topology};
use sip::sdp::Ports;
use sip::{Flow, SocketId, Transport};
use talkburst::config::parse_fleet;

use super::cluster::Fabric;
use super::network::{Network, Packet};
use super::partner::{LINK_PORT, PARTNER_IP, link_flow};
use super::{ms, secs, sine};

const SERVER: [IpAddr; 2] = [IpAddr::V4(Ipv4Addr::LOCALHOST), IpAddr::V6(Ipv6Addr::LOCALHOST)];
const SIP_PORT: u16 = 5060;
const PLANES: u16 = 2;
const SETS: u16 = 8;
const FIRST_MEDIA_PORT: u16 = 20_000;
const FIRST_RADIO_PORT: u16 = 4000;

/// A frame that says who spoke it, and its number.
pub fn frame(speaker: usize, number: u32) -> Frame {
    let mut data = [0xa8; 32];
    data[0] = speaker as u8;
    data[1..5].copy_from_slice(&number.to_be_bytes());
    Frame::new(2, &data).unwrap()
}

pub fn frame_origin(frame: &Frame) -> (usize, u32) {
    (frame.data()[0].into(), u32::from_be_bytes(frame.data()[1..5].try_into().unwrap()))
}

/// One of our own radios.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Handset(pub usize);

struct Station {
    radio: Radio,
    ip: IpAddr,
    events: Vec<(Instant, Event)>,
    frames_spoken: u32,
    /// The radio's next timeout.
    due: Option<Instant>,
}

pub struct World {
    pub now: Instant,
    pub network: Network,
    pub events: Vec<(Instant, service::Event)>,
    /// What arrived at addresses that belong to no handset.
    pub inboxes: HashMap<SocketAddr, Vec<(Instant, Vec<u8>)>>,
    /// For each packet whose audio the server sent on: how many `events` there were, and its source.
    pub forwarded: Vec<(usize, IpAddr)>,
    blueprint: (Settings, Arc<Fleet>),
    storage: BTreeMap<String, (Instant, String)>,
    seed: u64,
    reboots: u64,
    pub fabric: Fabric,
    /// What the server has asked of mobile networks.
    pub bearers: Vec<(service::BearerId, Option<Box<service::Bearer>>)>,
    /// Each change of whether an urgent call is on a multicast bearer.
    pub urgencies: Vec<bool>,
    pub(super) began: Instant,
    /// In a cluster, what is asked of "the server" is asked of the first.
    pub(super) servers: Vec<Server>,
    stations: Vec<Station>,
    /// Where the next radio signs in, if not as usual.
    pub(super) next_server: Option<(Transport, IpAddr)>,
    /// The hosts whose SIP is on a connection.
    connected: Vec<IpAddr>,
}

pub(super) struct Server {
    pub service: Service,
    planes: Vec<Plane>,
    mixers: Vec<Mixer>,
    /// That of a node's media.
    pub ip: Option<IpAddr>,
    pub is_running: bool,
}

impl World {
    /// With the fleet of `fleet.toml` and then `more_fleet`, and with plain media allowed.
    pub fn new(more_fleet: &str) -> Self {
        Self::with(0, more_fleet, |_| {})
    }

    pub fn with(seed: u64, more_fleet: &str, change: impl FnOnce(&mut Settings)) -> Self {
        let fleet = parse_fleet(&format!("{}{more_fleet}", include_str!("fleet.toml")))
            .unwrap_or_else(|problems| panic!("{problems}"));
        let mut settings = Settings { encryption: Encryption::Optional, ..Settings::new("example.org") };
        change(&mut settings);
        let (now, blueprint) = (Instant::now(), (settings, Arc::new(fleet)));
        let mut server = start_server(now, seed, &blueprint, None);
        server.service.resume(std::iter::empty(), &|flow| flow);
        Self {
            now,
            network: Network::new(seed),
            events: Vec::new(),
            inboxes: HashMap::new(),
            forwarded: Vec::new(),
            blueprint,
            storage: BTreeMap::new(),
            seed,
            reboots: 0,
            fabric: Fabric::default(),
            began: now,
            bearers: Vec::new(),
            urgencies: Vec::new(),
            servers: vec![server],
            stations: Vec::new(),
            next_server: None,
            connected: Vec::new(),
        }
    }

    /// The server forgets everything, as after a crash.
    pub fn restart_server(&mut self) {
        self.servers = vec![self.new_server(None)];
    }

    pub(super) fn new_server(&mut self, ip: Option<IpAddr>) -> Server {
        self.seed += 1 << 32;
        start_server(self.now, self.seed, &self.blueprint, ip)
    }

    /// The same, with the state that it would have stored.
    pub fn restart_server_from_storage(&mut self) {
        let stored =
            |(id, saved): (String, Option<service::Saved>)| Some((id, serde_json::to_string(&saved?).unwrap()));
        for (id, saved) in self.servers[0].service.take_unsaved(self.now, usize::MAX) {
            self.storage.remove(&id);
            self.storage.extend(stored((id, saved)).map(|(id, text)| (id, (self.now, text))));
        }
        self.restart_server();
        let saved =
            self.storage.iter().map(|(id, (then, text))| (id.clone(), *then, serde_json::from_str(text).unwrap()));
        self.servers[0].service.resume(saved, &|flow| Flow { socket: SocketId(0), ..flow });
        self.flush_server();
    }

    pub fn fleet(&self) -> Fleet {
        Fleet::clone(&self.blueprint.1)
    }

    pub fn change_fleet(&mut self, change: impl FnOnce(&mut Fleet)) {
        let mut fleet = self.fleet();
        change(&mut fleet);
        let changes = Changes::between(&self.blueprint.1, &fleet);
        self.blueprint.1 = Arc::new(fleet);
        let fleet = self.blueprint.1.clone();
        for node in Vec::from_iter(self.running().filter(|&node| self.servers[node].ip != Some(PARTNER_IP))) {
            self.on_node(node, |service, now| service.set_fleet(now, fleet.clone(), &changes));
        }
    }

    pub fn call_views(&self) -> Vec<service::CallView> {
        self.servers[0].service.call_views(self.now).collect()
    }

    pub fn tile(&self, user: &str, group: &str) -> Option<service::Tile> {
        self.servers[0].service.tile(&user.into(), &group.into())
    }

    pub fn acknowledge(&mut self, user: &str, group: &str, since: i64) -> bool {
        self.servers[0].service.acknowledge(&user.into(), &group.into(), since)
    }

    /// A dispatcher's order, as the API and the console give it. Returns what it has made, or else the refusal.
    pub fn order(&mut self, by: &str, order: serde_json::Value) -> Result<String, String> {
        let outcome = self.servers[0].service.dispatch(self.now, &by.into(), serde_json::from_value(order).unwrap());
        self.flush_server();
        self.run(ms(50));
        outcome.map(Option::unwrap_or_default).map_err(|denial| format!("{} {}", denial.status, denial.cause))
    }

    /// Empties the queue for the audit log.
    pub fn audit(&mut self) -> Vec<String> {
        let next = || self.servers[0].service.next_deed().inspect(|_| self.servers[0].service.forget_deed());
        std::iter::from_fn(next).map(|deed| format!("{} {} {}", deed.by, deed.action, deed.subject)).collect()
    }

    pub fn location(&mut self, user: &str) -> Option<service::LocationView> {
        self.servers[0].service.location_view(self.now, &user.into())
    }

    pub fn map(&mut self, viewer: &str) -> (Vec<service::LocationView>, Vec<service::AreaView>) {
        let (radios, _) =
            self.servers[0].service.radios_on_map(self.now, &viewer.into(), [[-180.0, -90.0], [180.0, 90.0]]);
        (radios, self.servers[0].service.areas_on_map(&viewer.into()))
    }

    pub fn regroups(&self) -> Vec<service::RegroupView> {
        self.servers[0].service.regroup_views()
    }

    /// Gives the service what the driver would.
    pub fn with_service<T>(&mut self, act: impl FnOnce(&mut Service, Instant) -> T) -> T {
        let result = act(&mut self.servers[0].service, self.now);
        self.flush_server();
        result
    }

    pub fn keep_notes(&mut self) {
        self.servers[0].planes.iter_mut().for_each(Plane::keep_notes);
    }

    pub fn take_notes(&mut self) -> Vec<media::plane::Note> {
        self.servers[0].planes.iter_mut().flat_map(|plane| std::iter::from_fn(|| plane.poll_note())).collect()
    }

    pub fn server_address(peer: IpAddr) -> SocketAddr {
        SocketAddr::new(SERVER[usize::from(peer.is_ipv6())], SIP_PORT)
    }

    /// Signs in a radio on a host of its own, affiliated to `groups`.
    pub fn radio(&mut self, user: &str, groups: &[&str]) -> Handset {
        let handset = self.power_on(user, groups, None, |_| {});
        self.run(ms(50));
        handset
    }

    pub fn radios<const N: usize>(&mut self, users: [&str; N], group: &str) -> [Handset; N] {
        users.map(|user| self.radio(user, &[group]))
    }

    /// With `nat`, the radio has a private address behind that public one.
    pub fn power_on(
        &mut self,
        user: &str,
        groups: &[&str],
        nat: Option<IpAddr>,
        change: impl FnOnce(&mut Profile),
    ) -> Handset {
        let number = self.stations.len();
        let ip = IpAddr::from([if nat.is_some() { 10 } else { 127 }, 1, number as u8, 1]);
        self.network.nats.extend(nat.map(|public| (ip, public)));
        let mut profile = Profile::new(user, "secret", "example.org");
        profile.groups = groups.iter().map(|&group| group.into()).collect();
        change(&mut profile);
        let radio = self.boot(ip, number as u64 + 1, profile);
        self.stations.push(Station { radio, ip, events: Vec::new(), frames_spoken: 0, due: None });
        self.flush_station(number);
        Handset(number)
    }

    /// The radio forgets everything, without signing out.
    pub fn reboot(&mut self, handset: Handset, profile: Profile) {
        self.reboots += 1;
        self.stations[handset.0].radio = self.boot(self.ip(handset), self.reboots << 8, profile);
        self.flush_station(handset.0);
    }

    fn boot(&mut self, ip: IpAddr, party: u64, profile: Profile) -> Radio {
        let (transport, server) = self.next_server.take().unwrap_or((Transport::Udp, Self::server_address(ip).ip()));
        self.connected.extend(transport.is_reliable().then_some(ip));
        let flow = Flow {
            transport,
            socket: SocketId(0),
            local: SocketAddr::new(ip, SIP_PORT),
            remote: SocketAddr::new(server, SIP_PORT),
        };
        let lines =
            (0..3).map(|line| Ports { ip, audio: FIRST_RADIO_PORT + 4 * line, floor: FIRST_RADIO_PORT + 4 * line + 2 });
        Radio::new(self.now, seed_bytes(self.seed, party), profile, flow, lines.collect())
    }

    pub fn ip(&self, handset: Handset) -> IpAddr {
        self.stations[handset.0].ip
    }

    pub fn set_coverage(&mut self, handset: Handset, covered: bool) {
        let ip = self.ip(handset);
        let _ = if covered { self.network.cut_off.remove(&ip) } else { self.network.cut_off.insert(ip) };
    }

    pub fn command(&mut self, handset: Handset, command: Command) {
        self.stations[handset.0].radio.handle_command(self.now, command);
        self.flush_station(handset.0);
    }

    /// Gives a command, and lets its round trips finish.
    pub fn tell(&mut self, handset: Handset, command: Command) {
        self.command(handset, command);
        self.run(ms(20));
    }

    pub fn press(&mut self, handset: Handset, group: &str) {
        self.tell(handset, Command::Press(group.into(), Urgency::Normal));
    }

    pub fn release(&mut self, handset: Handset) {
        self.command(handset, Command::Release);
        self.run(ms(100));
    }

    /// Says the handset's next frame. Frames are numbered from 0 on, over all its talkbursts.
    pub fn speak(&mut self, handset: Handset) {
        let number = self.stations[handset.0].frames_spoken;
        self.stations[handset.0].frames_spoken += 1;
        self.command(handset, Command::Speak(frame(handset.0, number)));
    }

    pub fn talk(&mut self, handset: Handset, frames: u32) {
        for _ in 0..frames {
            self.speak(handset);
            self.run(FRAME_TIME);
        }
    }

    /// Real sound, and not numbered frames.
    pub fn sing(&mut self, handset: Handset, pitch: u32, frames: u32) {
        let mut encoder = amr::Encoder::default();
        for number in 0..frames {
            self.command(handset, Command::Speak(encoder.encode(&sine(pitch, number))));
            self.run(FRAME_TIME);
        }
    }

    pub fn sound(&self, handset: Handset) -> Vec<i16> {
        let mut decoder = amr::Decoder::default();
        self.audio(handset).iter().flat_map(|audio| decoder.decode(&audio.frame)).collect()
    }

    pub fn log(&self, handset: Handset) -> &[(Instant, Event)] {
        &self.stations[handset.0].events
    }

    pub fn select<T>(&self, handset: Handset, pick: impl Fn(&Event) -> Option<T>) -> Vec<T> {
        self.log(handset).iter().filter_map(|(_, event)| pick(event)).collect()
    }

    /// Empties the log, for a long run.
    pub fn take_log(&mut self, handset: Handset) -> Vec<(Instant, Event)> {
        std::mem::take(&mut self.stations[handset.0].events)
    }

    pub fn notices(&self, handset: Handset) -> Vec<Notice> {
        self.select(handset, |event| if let Event::Floor { notice, .. } = event { Some(notice.clone()) } else { None })
    }

    pub fn last_notice(&self, handset: Handset) -> Notice {
        self.notices(handset).pop().expect("a floor notice")
    }

    pub fn has_floor(&self, handset: Handset) -> bool {
        matches!(self.notices(handset).last(), Some(Notice::Granted { .. } | Notice::TimeWarning { .. }))
    }

    pub fn calls(&self, handset: Handset) -> Vec<CallDetails> {
        self.select(handset, |event| if let Event::CallStarted(call) = event { Some(call.clone()) } else { None })
    }

    /// The calls that it is in, in the order of their names.
    pub fn current_calls(&self, handset: Handset) -> Vec<&str> {
        let mut calls = std::collections::BTreeSet::new();
        for (_, event) in self.log(handset) {
            match event {
                Event::CallStarted(call) => calls.insert(&*call.group),
                Event::CallEnded { group } => calls.remove(&**group),
                _ => continue,
            };
        }
        Vec::from_iter(calls)
    }

    pub fn is_in_call(&self, handset: Handset) -> bool {
        !self.current_calls(handset).is_empty()
    }

    /// The status and cause of each refused call.
    pub fn refusals(&self, handset: Handset) -> Vec<String> {
        self.select(handset, |event| match event {
            Event::CallFailed { failure, .. }
            | Event::Refused { failure, .. }
            | Event::SignInFailed { failure, .. } => Some(format!("{} {}", failure.status, failure.cause)),
            _ => None,
        })
    }

    pub fn groups(&self, handset: Handset) -> Vec<String> {
        let lists = self.select(handset, |event| {
            if let Event::Affiliated { groups, .. } = event { Some(groups.clone()) } else { None }
        });
        lists.last().expect("a word on affiliation").iter().map(|group| group.to_string()).collect()
    }

    pub fn audio(&self, handset: Handset) -> Vec<Audio> {
        self.select(handset, |event| if let Event::Audio { audio, .. } = event { Some(*audio) } else { None })
    }

    /// The numbers of the speaker's frames that the listener got, in order of arrival.
    pub fn heard(&self, listener: Handset, speaker: Handset) -> Vec<u32> {
        let origins = self.audio(listener).into_iter().map(|audio| frame_origin(&audio.frame));
        origins.filter(|&(from, _)| from == speaker.0).map(|(_, number)| number).collect()
    }

    pub fn gauges(&self) -> Gauges {
        self.servers[0].service.gauges()
    }

    pub fn server_calls(&self) -> Vec<service::CallSummary> {
        self.servers[0].service.calls().collect()
    }

    /// Sets the server's time of day, such as to "2030-01-31T05:59:30Z".
    pub fn set_clock(&mut self, time: &str) {
        let time = jiff::ZonedDateTime::new(time.parse().unwrap(), jiff::tz::TimeZone::UTC);
        self.servers[0].service.set_clock(self.now, time);
    }

    pub fn set_cores(&mut self, cores: &[SocketAddr]) {
        let flow = |&remote: &SocketAddr| Flow {
            transport: Transport::Udp,
            socket: SocketId(0),
            local: Self::server_address(remote.ip()),
            remote,
        };
        self.servers[0].service.set_cores(self.now, &Vec::from_iter(cores.iter().map(flow)), true);
    }

    /// Every media thread has been this busy for the last three seconds.
    pub fn set_media_load(&mut self, share: f32) {
        for wait in [secs(3), Duration::ZERO] {
            self.servers[0].service.set_media_load(self.now, &[share; PLANES as usize]);
            self.run(wait);
        }
    }

    pub fn set_backlog(&mut self, wait: Duration) {
        self.servers[0].service.set_backlog(wait);
    }

    pub fn concealed(&self) -> u64 {
        self.servers[0].planes.iter().map(|plane| plane.counters().concealed).sum()
    }

    pub fn multicast_listeners(&self) -> u64 {
        let planes = self.servers.iter().filter(|server| server.is_running).flat_map(|server| &server.planes);
        planes.map(|plane| plane.counters().multicast_listeners).sum()
    }

    pub fn encoded(&self) -> u64 {
        self.servers[0].mixers.iter().map(Mixer::encoded_frames).sum()
    }

    pub fn malformed_sip(&self) -> u64 {
        self.servers[0].service.sip_counters().malformed
    }

    pub fn dropped(&self, reason: Discard) -> u64 {
        self.servers[0].planes.iter().map(|plane| plane.counters().discarded[reason as usize]).sum()
    }

    /// After the longest SIP timer, nothing may be left and no timer may run.
    pub fn assert_server_is_empty(&mut self) {
        self.run(secs(70));
        assert_eq!(self.gauges(), Gauges::default());
        assert_eq!(self.servers[0].service.poll_timeout(), None);
        assert!(self.servers[0].planes.iter().all(Plane::is_empty));
        assert!(self.servers[0].mixers.iter().all(|mixer| mixer.poll_timeout().is_none()));
    }

    pub fn send(&mut self, from: SocketAddr, to: SocketAddr, bytes: &[u8]) {
        self.network.send(self.now, Packet { from, to, bytes: bytes.to_vec() });
    }

    /// Hands a message straight to the server, over any kind of flow, and returns what it sends.
    pub fn inject(&mut self, flow: Flow, bytes: &[u8]) -> Vec<sip::Transmit> {
        self.servers[0].service.handle_sip(self.now, flow, bytes);
        let transmits = std::iter::from_fn(|| self.servers[0].service.poll_transmit()).collect();
        self.flush_server();
        transmits
    }

    pub fn run(&mut self, time: Duration) {
        let end = self.now + time;
        for turn in 0.. {
            assert!(turn < 1_000_000 + time.as_millis() * 100, "some timer never moves on");
            let timers = self.servers.iter().filter(|server| server.is_running).flat_map(Server::timers);
            let Some(next) = timers
                .chain(self.stations.iter().map(|station| station.due))
                .chain([self.network.next_arrival(), self.fabric.next_event()])
                .flatten()
                .min()
                .filter(|&next| next <= end)
            else {
                break;
            };
            self.now = self.now.max(next);
            match self.network.receive(self.now) {
                Some(packet) => self.deliver(packet),
                None => self.fire_timers(),
            }
        }
        self.now = end;
    }

    fn fire_timers(&mut self) {
        let now = self.now;
        for node in self.running() {
            let server = &mut self.servers[node];
            server.service.handle_timeout(now);
            server.planes.iter_mut().for_each(|plane| plane.handle_timeout(now));
            server.mixers.iter_mut().for_each(|mixer| mixer.handle_timeout(now));
            self.flush(node);
        }
        self.run_fabric();
        for number in 0..self.stations.len() {
            if self.stations[number].due.is_some_and(|due| due <= now) {
                self.stations[number].radio.handle_timeout(now);
                self.flush_station(number);
            }
        }
    }

    fn deliver(&mut self, Packet { from, to, mut bytes }: Packet) {
        let channel = |offset: u16| Channel::ALL.get(usize::from(offset % 4)).copied();
        let media_offset = to.port().checked_sub(FIRST_MEDIA_PORT).filter(|&offset| offset < 4 * SETS * PLANES);
        if let SocketAddr::V4(group) = to
            && group.ip().is_multicast()
        {
            for number in 0..self.stations.len() {
                let Station { radio, ip, .. } = &mut self.stations[number];
                if radio.multicast_groups().any(|it| it == group) && self.network.passes_multicast(*ip) {
                    radio.handle_multicast(self.now, group, &mut bytes.clone());
                    self.flush_station(number);
                }
            }
        } else if to == Self::server_address(to.ip()) && self.fabric.is_cluster() {
            self.pass_edge(from, &bytes);
        } else if (SERVER.contains(&to.ip()) || to.ip() == PARTNER_IP && self.servers.len() > 1)
            && [SIP_PORT, LINK_PORT].contains(&to.port())
        {
            let transport = if self.connected.contains(&from.ip()) { Transport::Tcp } else { Transport::Udp };
            let flow = Flow { transport, socket: SocketId(0), local: to, remote: from };
            let (server, flow) =
                (usize::from(to.ip() == PARTNER_IP), if to.port() == LINK_PORT { link_flow(to, from) } else { flow });
            self.servers[server].service.handle_sip(self.now, flow, &bytes);
            self.flush(server);
        } else if let Some((offset, channel)) = media_offset.zip(media_offset.and_then(channel))
            && let Some(node) = self.servers.iter().position(|server| server.has_media_at(to.ip()))
        {
            let plane = &mut self.servers[node].planes[usize::from(offset / 4 / SETS)];
            let before = plane.counters().audio_sent;
            plane.handle_datagram(self.now, Port { set: offset / 4 % SETS, channel }, from, &mut bytes);
            if plane.counters().audio_sent > before {
                self.forwarded.push((self.events.len(), from.ip()));
            }
            self.flush(node);
        } else if let Some(number) =
            self.stations.iter().position(|station| station.ip == to.ip() && to.port() <= SIP_PORT)
        {
            let radio = &mut self.stations[number].radio;
            match to.port().checked_sub(FIRST_RADIO_PORT).and_then(|offset| Some((offset / 4, channel(offset)?))) {
                _ if to.port() == SIP_PORT => radio.handle_sip(self.now, &bytes),
                Some((line, channel)) => {
                    radio.handle_media(self.now, Socket { line: line.into(), channel }, from, &mut bytes)
                }
                None => {}
            }
            self.flush_station(number);
        } else {
            self.inboxes.entry(to).or_default().push((self.now, bytes));
        }
    }

    fn flush_server(&mut self) {
        self.flush(0);
    }

    pub(super) fn flush(&mut self, node: usize) {
        let server = &mut self.servers[node];
        loop {
            while let Some(output) = server.service.poll_output() {
                match output {
                    Output::Media(plane, command) => server.planes[plane.0].handle_command(self.now, command),
                    Output::Event(event) => self.events.push((self.now, event)),
                    Output::Bearer(id, bearer) => self.bearers.push((id, bearer)),
                    Output::PartnerUp(_) | Output::Silent(_) => {}
                    Output::Multicast { is_urgent, .. } => self.urgencies.push(is_urgent),
                    Output::Proven(_) | Output::Trace(_) | Output::Waited(..) => {}
                }
            }
            for (plane, mixer) in server.planes.iter_mut().zip(&mut server.mixers) {
                mixer.serve(self.now, plane);
            }
            let Some(event) = server.planes.iter_mut().find_map(Plane::poll_event) else { break };
            server.service.handle_media_event(self.now, event);
        }
        self.carry_words(node);
        while let Some(transmit) = self.servers[node].service.poll_transmit() {
            if self.fabric.is_cluster() {
                self.leave_by_edge(transmit)
            } else {
                self.send(transmit.flow.local, transmit.flow.remote, &transmit.bytes)
            }
        }
        let server = &mut self.servers[node];
        for (plane, number) in server.planes.iter_mut().zip(0..) {
            let outbox = plane.outbox();
            for datagram in outbox.datagrams() {
                let port = first_port(number, datagram.port.set) + datagram.port.channel as u16;
                let from = SocketAddr::new(server.ip.unwrap_or(Self::server_address(datagram.to.ip()).ip()), port);
                self.network.send(self.now, Packet { from, to: datagram.to, bytes: outbox.bytes(datagram).to_vec() });
            }
            outbox.clear();
        }
    }

    fn flush_station(&mut self, number: usize) {
        let Station { radio, ip, events, due, .. } = &mut self.stations[number];
        while let Some(transmit) = radio.poll_transmit() {
            self.network.send(
                self.now,
                Packet { from: transmit.flow.local, to: transmit.flow.remote, bytes: transmit.bytes.to_vec() },
            );
        }
        while let Some(radio::Datagram { socket, to, bytes }) = radio.poll_datagram() {
            let from = SocketAddr::new(*ip, FIRST_RADIO_PORT + 4 * socket.line as u16 + socket.channel as u16);
            self.network.send(self.now, Packet { from, to, bytes });
        }
        events.extend(std::iter::from_fn(|| radio.poll_event()).map(|event| (self.now, event)));
        *due = radio.poll_timeout();
    }
}

impl Server {
    fn timers(&self) -> impl Iterator<Item = Option<Instant>> {
        let planes = self.planes.iter().map(Plane::poll_timeout);
        planes.chain(self.mixers.iter().map(Mixer::poll_timeout)).chain([self.service.poll_timeout()])
    }
}

pub(super) fn start_server(
    now: Instant,
    seed: u64,
    (settings, fleet): &(Settings, Arc<Fleet>),
    ip: Option<IpAddr>,
) -> Server {
    let port_sets = (0..PLANES).map(|plane| (0..SETS).map(|set| first_port(plane, set)).collect()).collect();
    let topology = Topology { addresses: ip.map_or(SERVER.into(), |ip| vec![ip]), port_sets };
    Server {
        service: Service::new(now, seed_bytes(seed, 0), settings.clone(), fleet.clone(), topology),
        planes: (0..PLANES).map(|plane| Plane::new(now, u32::from(plane) << 20)).collect(),
        mixers: (0..PLANES).map(|_| Mixer::new(now)).collect(),
        ip,
        is_running: true,
    }
}

fn first_port(plane: u16, set: u16) -> u16 {
    FIRST_MEDIA_PORT + 4 * (plane * SETS + set)
}

fn seed_bytes(seed: u64, party: u64) -> [u8; 32] {
    [seed, party, 0, 0].map(u64::to_be_bytes).concat().try_into().unwrap()
}
