//! The rooms and legs of one media thread.

mod audience;
mod backlog;
mod budget;
mod gateway;
mod intake;
mod interface;
mod journal;
mod keypad;
mod leg;
mod mixing;
mod multicast;
mod numbering;
mod outbox;
mod phone;
mod relay;
mod room;
mod routes;
mod sender;
mod speech;
mod strays;
mod subchannel;

use std::collections::{BTreeSet, HashMap, VecDeque};
use std::net::SocketAddr;
use std::time::{Duration, Instant};

pub use gateway::Trust;
pub use interface::*;
pub use journal::{Intercepted, Note, Noted, Opening, Speaker};
pub use keypad::Digit;
pub use outbox::{Datagram, Outbox};
pub use subchannel::{Mapping, Tunnel};

use crate::mixer::{Job, Mixed, Order, Outcome, Tone};
use crate::{rtcp, rtp};
use intake::receive;
use leg::{Leg, LegKey, Legs};
use phone::Handset;
use room::Room;
use routes::Routes;
use strays::Strays;

/// The largest datagram that is looked at. With any suite's overhead it still fits an Ethernet frame.
pub const MAX_DATAGRAM: usize = 1436;
/// Reports that fall due this close together go out in one turn.
const REPORT_GRAIN: Duration = Duration::from_millis(100);
/// Those of legs that joined at once go out a part at a time, and stay spread from then on.
const REPORT_PAUSE: Duration = Duration::from_millis(20);
const LEAST_REPORTS_AT_ONCE: usize = 16;

pub struct Plane {
    origin: Instant,
    rooms: HashMap<RoomId, Room>,
    legs: Legs,
    keys: HashMap<LegId, LegKey>,
    routes: Routes,
    strays: Strays,
    relays: relay::Relays,
    deadlines: BTreeSet<(Instant, RoomId)>,
    /// All legs report at one interval, so this is in order.
    reports: VecDeque<(Instant, LegKey)>,
    reports_paused_until: Instant,
    ssrcs: Ssrcs,
    outbox: Outbox,
    events: VecDeque<Event>,
    jobs: VecDeque<Job>,
    /// `None` unless records are kept.
    notes: Option<VecDeque<Note>>,
    talkbursts: u64,
    counters: Counters,
}

/// What a room works on during one turn.
struct Context<'a> {
    now: Instant,
    legs: &'a mut Legs,
    routes: &'a mut Routes,
    ssrcs: &'a mut Ssrcs,
    outbox: &'a mut Outbox,
    events: &'a mut VecDeque<Event>,
    jobs: &'a mut VecDeque<Job>,
    notes: &'a mut Option<VecDeque<Note>>,
    talkbursts: &'a mut u64,
    counters: &'a mut Counters,
}

impl Context<'_> {
    fn order(&mut self, order: Order) {
        self.jobs.push_back(Job(order));
    }

    fn report(&mut self, key: LegKey, change: FloorChange) {
        self.events.push_back(Event::Floor { leg: self.legs[key].id, change });
    }
}

impl Plane {
    pub fn new(now: Instant, seed: u32) -> Self {
        Self {
            origin: now,
            rooms: HashMap::new(),
            legs: Legs::default(),
            keys: HashMap::new(),
            routes: Routes::default(),
            strays: Strays::default(),
            relays: Default::default(),
            deadlines: BTreeSet::new(),
            reports: VecDeque::new(),
            reports_paused_until: now,
            ssrcs: Ssrcs::for_media(seed),
            outbox: Outbox::default(),
            events: VecDeque::new(),
            jobs: VecDeque::new(),
            notes: None,
            talkbursts: 0,
            counters: Counters::default(),
        }
    }

    /// For replay: each talker's SSRC is followed by the one that the capture shows.
    pub fn follow(&mut self, successors: HashMap<u32, u32>) {
        self.ssrcs.captured = Some(successors);
    }

    /// From now on the driver must drain `poll_note`.
    pub fn keep_notes(&mut self) {
        self.notes = Some(VecDeque::new());
    }

    pub fn handle_command(&mut self, now: Instant, command: Command) {
        match command {
            Command::Open { room, policy } => {
                self.rooms.insert(room, Room::new(now, room, self.ssrcs.take(), &policy));
                self.turn(now, room, |_, _| ());
            }
            Command::Amend { room, policy } => {
                self.turn(now, room, |room, _| room.amend(now, &policy));
            }
            Command::Expect { room, legs } => {
                self.turn(now, room, |room, cx| room.expect(cx, legs));
            }
            Command::Join { room, leg, spec, entry } if self.rooms.contains_key(&room) => {
                self.add_leg(now, leg, *spec, Some((room, entry)))
            }
            Command::Join { .. } => {}
            Command::Park { leg, spec } => self.add_leg(now, leg, *spec, None),
            Command::AwaitRelay => self.relays.await_one(now),
            Command::Relay(legs) => self.add_relay(now, *legs),
            Command::Attach { room, leg, seat, entry } => {
                let Some(&key) = self.keys.get(&leg).filter(|&&key| self.legs[key].room.is_none()) else { return };
                self.turn(now, room, |joined, cx| {
                    (cx.legs[key].room, cx.legs[key].seat) = (Some(room), seat);
                    joined.join(cx, key, entry);
                });
            }
            Command::Signal { leg, message } => {
                let Some(&key) = self.keys.get(&leg) else { return };
                self.legs[key].signal(&message.0, &message.1, &mut self.outbox);
            }
            Command::Digit { leg, digit } => {
                self.on_phone(now, leg, |mut phone, room| phone.on_info_digit(room, digit))
            }
            Command::Stall { leg, refused: true } => self.on_phone(now, leg, |mut phone, _| phone.let_go()),
            Command::Stall { leg, refused: false } => self.on_phone(now, leg, |mut phone, _| phone.cue(Tone::Queued)),
            Command::Remember { room } => {
                self.turn(now, room, |room, cx| room.remember(cx));
            }
            Command::Discard { leg } => {
                let Some(&key) = self.keys.get(&leg) else { return };
                self.legs[key].lasting = false;
                self.handle_command(now, Command::Leave { leg });
            }
            Command::Reserve { room, reserved } => {
                self.turn(now, room, |room, _| room.reserve(now, reserved));
            }
            Command::Retire { room } => {
                self.turn(now, room, |room, _| room.retire());
            }
            Command::Retype { room, call_type } => {
                self.turn(now, room, |room, cx| room.retype(cx, call_type));
            }
            Command::Reseat { leg, seat } => {
                let Some(&key) = self.keys.get(&leg) else { return };
                self.legs[key].seat = seat;
                self.turn(now, self.legs[key].room, |room, cx| room.reseat(cx, key));
            }
            Command::Press { leg, indicator } => {
                let Some(&key) = self.keys.get(&leg) else { return };
                self.turn(now, self.legs[key].room, |room, cx| room.press(cx, key, indicator));
            }
            Command::Relink { leg, link } => {
                let Some(&key) = self.keys.get(&leg) else { return };
                let leg = &mut self.legs[key];
                self.routes.remove(key, leg);
                leg.relink(*link);
                self.routes.insert(key, leg);
                self.turn(now, self.legs[key].room, |room, cx| room.reseat(cx, key));
            }
            Command::Map { room, mapping } => {
                self.turn(now, room, |room, _| room.map(now, *mapping));
            }
            Command::Unmap { room, bearer } => {
                self.turn(now, room, |room, cx| room.multicast().map(|it| it.unmap(cx, bearer)));
            }
            Command::Listen { leg, bearer } => {
                let Some(&key) = self.keys.get(&leg) else { return };
                self.turn(now, self.legs[key].room, |room, cx| room.multicast().map(|it| it.listen(cx, key, bearer)));
            }
            Command::Leave { leg } => {
                let Some(&key) = self.keys.get(&leg) else { return };
                self.turn(now, self.legs[key].room, |room, cx| room.leave(cx, key));
                self.remove_leg(now, key);
            }
            Command::Close { room: id } => {
                self.turn(now, id, |room, cx| room.close(cx));
                let Some(room) = self.rooms.remove(&id) else { return };
                if let Some(deadline) = room.scheduled {
                    self.deadlines.remove(&(deadline, id));
                }
                room.members().iter().for_each(|&key| self.remove_leg(now, key));
            }
        }
    }

    pub fn handle_mixed(&mut self, now: Instant, Mixed(outcome): Mixed) {
        match outcome {
            Outcome::Stream { phone, tick, payload } => {
                self.on_phone(now, phone, |mut phone, _| phone.send(tick, &payload))
            }
            Outcome::Voice { phone, speaking } => {
                self.on_phone(now, phone, |mut phone, room| phone.on_voice(room, speaking))
            }
            Outcome::Transcoded { room, burst, tick, payloads } => {
                self.turn(now, room, |room, cx| room.handle_transcoded(cx, burst, tick, &payloads));
            }
            Outcome::Concealed(frames) => self.counters.concealed += frames,
        }
    }

    /// The packet is opened in place.
    pub fn handle_datagram(&mut self, now: Instant, port: Port, from: SocketAddr, packet: &mut [u8]) {
        self.counters.received += 1;
        if let Err(reason) = self.dispatch(now, port, from, packet) {
            self.counters.discarded[reason as usize] += 1;
        }
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        self.strays.expire(now);
        while let Some(&(deadline, id)) = self.deadlines.first().filter(|(deadline, _)| *deadline <= now) {
            self.deadlines.remove(&(deadline, id));
            self.turn(now, id, |room, cx| {
                room.scheduled = None;
                room.handle_timeout(cx);
            });
        }
        if self.next_reports().is_some_and(|due| due <= now) {
            self.reports_paused_until = now + REPORT_PAUSE;
            let share = self.reports.len() / rtcp::INTERVAL.div_duration_f32(REPORT_PAUSE) as usize;
            for _ in 0..share + LEAST_REPORTS_AT_ONCE {
                let Some((_, key)) = self.reports.pop_front_if(|(due, _)| *due <= now) else { break };
                if let Some(leg) = self.legs.get_mut(key) {
                    let sender = leg.phone.as_ref().map(|_| leg.ssrc).or(leg.room.map(|room| self.rooms[&room].ssrc()));
                    sender.into_iter().for_each(|ssrc| leg.send_report(now, ssrc, &mut self.outbox));
                    self.reports.push_back((now + rtcp::INTERVAL, key));
                }
            }
        }
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        let room = self.deadlines.first().map(|(deadline, _)| *deadline);
        room.into_iter().chain(self.strays.poll_timeout()).chain(self.next_reports()).min()
    }

    pub fn poll_event(&mut self) -> Option<Event> {
        self.events.pop_front()
    }

    pub fn poll_note(&mut self) -> Option<Note> {
        self.notes.as_mut()?.pop_front()
    }

    /// For the mixer, in order.
    pub fn poll_job(&mut self) -> Option<Job> {
        self.jobs.pop_front()
    }

    /// The driver sends these in order, and clears them.
    pub fn outbox(&mut self) -> &mut Outbox {
        &mut self.outbox
    }

    pub fn counters(&self) -> &Counters {
        &self.counters
    }

    /// Whether nothing is left of any call.
    pub fn is_empty(&self) -> bool {
        self.rooms.len()
            + self.legs.len()
            + self.keys.len()
            + self.routes.len()
            + self.deadlines.len()
            + self.reports.len()
            == 0
            && self.strays.poll_timeout().is_none()
    }

    fn next_reports(&self) -> Option<Instant> {
        self.reports.front().map(|(due, _)| self.reports_paused_until.max(*due + REPORT_GRAIN))
    }

    fn dispatch(&mut self, now: Instant, port: Port, from: SocketAddr, packet: &mut [u8]) -> Result<(), Discard> {
        if packet.len() > MAX_DATAGRAM {
            return Err(Discard::Malformed);
        }
        if self.relays.is_awaiting(now) && self.routes.known(port, from).is_none() {
            self.relays.keep(now, port, from, packet);
        }
        let Some(key) = self.routes.find(&self.legs, port, from, rtp::sender(packet)) else {
            self.strays.keep(now, port, from, packet);
            return Err(Discard::UnknownSource);
        };
        if self.legs[key].room.is_none() && self.relays.has(key) {
            return self.relay(now, key, port.channel, from, packet);
        }
        let outcome = self.leg_turn(now, key, |room, cx| receive(room, cx, key, port.channel, from, packet));
        outcome.unwrap_or(Err(Discard::UnknownSource))
    }

    /// A turn of the leg's room, or of the leg alone if it is parked.
    fn leg_turn<T>(
        &mut self,
        now: Instant,
        key: LegKey,
        act: impl FnOnce(Option<&mut Room>, &mut Context) -> T,
    ) -> Option<T> {
        if let Some(room) = self.legs[key].room {
            return self.turn(now, room, |room, cx| act(Some(room), cx));
        }
        let Self { legs, routes, ssrcs, outbox, events, jobs, notes, talkbursts, counters, .. } = self;
        Some(act(None, &mut Context { now, legs, routes, ssrcs, outbox, events, jobs, notes, talkbursts, counters }))
    }

    fn on_phone(&mut self, now: Instant, leg: LegId, act: impl FnOnce(Handset, Option<&mut Room>)) {
        if let Some(&key) = self.keys.get(&leg) {
            self.leg_turn(now, key, |room, cx| act(Handset { cx, key }, room));
        }
    }

    /// Without a room, the leg is parked.
    fn add_leg(&mut self, now: Instant, id: LegId, spec: LegSpec, room: Option<(RoomId, Entry)>) {
        let offered_at = spec.offered_at;
        let key = self.legs.insert(Box::new(Leg::new(now, self.origin, room.map(|(room, _)| room), id, spec)));
        self.keys.insert(id, key);
        if self.ssrcs.captured.is_some() {
            self.legs[key].audio.join_late();
        }
        let leg = &self.legs[key];
        self.jobs.extend(leg.phone.as_ref().map(|_| Job(Order::Connect { phone: id, codec: leg.format.codec })));
        self.routes.insert(key, &self.legs[key]);
        self.reports.push_back((now + rtcp::INTERVAL, key));
        if let Some((room, entry)) = room {
            self.turn(now, room, |room, cx| room.join(cx, key, entry));
        }
        self.replay_strays(now, key, offered_at);
    }

    /// What came before our offer went out is left over from another call.
    fn replay_strays(&mut self, now: Instant, key: LegKey, offered_at: Instant) {
        let leg = &self.legs[key];
        let (ports, host) = (Channel::ALL.map(|channel| leg.port(channel)), leg.signalling_ip);
        if leg.awaits_latch() {
            for port in ports {
                if let Some(mut stray) = self.strays.take(port, host).filter(|stray| stray.at >= offered_at) {
                    let _ = self.dispatch(now, port, stray.from, &mut stray.bytes);
                }
            }
        }
    }

    /// Lets a room act, carries out its decisions, and files its next deadline.
    fn turn<T>(
        &mut self,
        now: Instant,
        id: impl Into<Option<RoomId>>,
        act: impl FnOnce(&mut Room, &mut Context) -> T,
    ) -> Option<T> {
        let id = id.into()?;
        let Self { rooms, legs, routes, ssrcs, outbox, events, jobs, notes, talkbursts, counters, deadlines, .. } =
            self;
        let room = rooms.get_mut(&id)?;
        let cx = &mut Context { now, legs, routes, ssrcs, outbox, events, jobs, notes, talkbursts, counters };
        let result = act(room, cx);
        room.flush(cx);
        // A deadline that moves later, as T1 does with each packet, is left to fire early.
        if let Some(next) = room.poll_timeout().filter(|&next| room.scheduled.is_none_or(|filed| next < filed)) {
            if let Some(filed) = room.scheduled.replace(next) {
                deadlines.remove(&(filed, id));
            }
            deadlines.insert((next, id));
        }
        Some(result)
    }

    fn remove_leg(&mut self, now: Instant, key: LegKey) {
        if let Some(leg) = self.legs.get_mut(key).filter(|leg| leg.lasting) {
            leg.detach(now);
            leg.stream.retire(now, &mut self.ssrcs);
            if leg.phone.is_some() {
                let phone = leg.id;
                self.jobs.push_back(Job(Order::Seat { phone, room: None, hears: Hears::Both, from_start: false }));
                self.on_phone(now, phone, |mut phone, _| phone.let_go());
            }
        } else if let Some(leg) = self.legs.remove(key) {
            self.keys.remove(&leg.id);
            self.relays.remove(key);
            self.jobs.extend(leg.phone.as_ref().map(|_| Job(Order::Disconnect { phone: leg.id })));
            self.routes.remove(key, &leg);
        }
    }
}
