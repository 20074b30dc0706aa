//! For tests: channels, their far ends and a person's radio around a real floor arbiter, in virtual time.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::{Duration, Instant};

use floor::arbiter::{self, Arbiter, Member, Policy};
use floor::participant::{self, Participant};
use floor::{Extension, Indicator, Message, Standing, Timers, Urgency};
use media::amr::{Encoder, FRAME_TIME, Frame};
use media::voice::level;
use radio::{Audio, CallDetails, Command, Event};

use super::{Channel, Output, Signal};
use crate::audio::{SILENCE, Samples};
use crate::config::Keying;

pub(super) const GROUP: &str = "ops";
/// The person's seat. Those from 1 on are channels.
pub(super) const PERSON: usize = 0;
pub(super) const TALK_LIMIT: u32 = 1500;

pub(super) fn tone() -> Samples {
    std::array::from_fn(|n| (6000.0 * (n as f32 * std::f32::consts::TAU / 32.0).sin()) as i16)
}

pub(super) fn is_loud(sound: &Samples) -> bool {
    level(sound) > 1500.0
}

pub(super) fn call(name: &str, urgency: Urgency) -> Event {
    Event::CallStarted(CallDetails {
        group: name.into(),
        group_alias: None,
        caller: Default::default(),
        answered_by: None,
        invited: true,
        urgency,
        broadcast: false,
        tone: false,
        pre_established: false,
        suite: None,
        end_to_end: false,
    })
}

pub(super) fn audio(name: &str, ssrc: u32, number: u32, frame: Frame) -> Event {
    let audio = Audio { ssrc, sequence: number as u16, timestamp: number * 320, marker: false, frame };
    Event::Audio { group: name.into(), audio }
}

/// What a far end sends by itself. All times are in frames.
#[derive(Clone, Debug, Default)]
pub(super) struct Quirks {
    /// It sends back what it is sent, this much later.
    pub echo: Option<u32>,
    /// It sends a noise for this time after each transmission.
    pub tail: Range<u32>,
    /// Each tail is longer by up to so much, and never as long as the one before.
    pub whim: u32,
}

pub(super) struct Station {
    pub channel: Channel,
    by_voice: bool,
    quirks: Quirks,
    coming: BTreeMap<u32, Signal>,
    /// What its transmitter was sent: whether each frame was loud, or `None` to unkey.
    pub aired: Vec<Option<bool>>,
    pub loops: usize,
}

#[derive(Default)]
pub(super) struct Seat {
    floor: Participant,
    pub grants: usize,
    /// The frames that the floor has let through.
    pub spoken: Vec<Frame>,
}

pub(super) struct Scene {
    start: Instant,
    pub frame: u32,
    arbiter: Arbiter<usize>,
    pub seats: Vec<Seat>,
    pub stations: BTreeMap<usize, Station>,
    /// What the person has yet to say.
    to_say: u32,
    encoder: Encoder,
}

impl Scene {
    pub(super) fn new(dual: bool, person: Standing) -> Self {
        let (start, talk_limit) = (Instant::now(), FRAME_TIME * TALK_LIMIT);
        let (timers, queue_timeout) = (Timers::default(), Duration::from_secs(30));
        let policy = Policy { timers, talk_limit, hang_time: None, queue_depth: 1, queue_timeout, dual };
        let mut arbiter = Arbiter::new(start, policy);
        arbiter.seat(PERSON, Member { standing: person, queueing: true });
        let (seats, stations) = (vec![Seat::default()], BTreeMap::new());
        Self { start, frame: 0, arbiter, seats, stations, to_say: 0, encoder: Encoder::default() }
    }

    pub(super) fn add(&mut self, keying: Keying, standing: Standing, quirks: Quirks) -> usize {
        let (seat, mut channel) = (self.seats.len(), Channel::new(GROUP.into(), keying));
        channel.handle_event(self.now(), call(GROUP, Urgency::Normal));
        let (by_voice, coming) = (keying.by_voice, BTreeMap::new());
        self.stations.insert(seat, Station { channel, by_voice, quirks, coming, aired: Vec::new(), loops: 0 });
        self.seats.push(Seat::default());
        self.arbiter.seat(seat, Member { standing, queueing: true });
        seat
    }

    /// The person presses, speaks once granted, and releases.
    pub(super) fn say(&mut self, frames: u32) {
        let now = self.now();
        self.to_say = frames;
        self.seats[PERSON].floor.press(now, 0, Indicator::NORMAL, false);
    }

    /// Somebody on the channel transmits, from now on.
    pub(super) fn transmit(&mut self, seat: usize, frames: u32) {
        self.stations.get_mut(&seat).unwrap().send(self.frame..self.frame + frames);
    }

    /// The same with a level that swells and fades.
    pub(super) fn speak(&mut self, seat: usize, frames: u32) {
        self.transmit(seat, frames);
        let shape = |frame: u32| tone().map(|it| it / 5 * [2, 3, 4, 5, 4, 3][frame as usize % 6]);
        let speech = (self.frame..self.frame + frames).map(|frame| (frame, Signal::Sound(shape(frame).into())));
        self.stations.get_mut(&seat).unwrap().coming.extend(speech);
    }

    pub(super) fn run(&mut self, frames: u32) {
        for _ in 0..frames {
            let now = self.now();
            self.arbiter.handle_timeout(now);
            self.seats.iter_mut().for_each(|seat| seat.floor.handle_timeout(now));
            self.settle();
            if self.seats[PERSON].floor.has_permission() {
                let frame = (self.to_say > 0).then(|| self.encoder.encode(&tone()));
                self.to_say = self.to_say.saturating_sub(1);
                self.obey(PERSON, frame.map_or(Command::Release, Command::Speak));
            }
            for seat in 1..self.seats.len() {
                let commands = self.stations.get_mut(&seat).unwrap().step(now, self.frame);
                commands.into_iter().for_each(|command| self.obey(seat, command));
            }
            self.frame += 1;
        }
    }

    /// Until this transmitter is unkeyed.
    pub(super) fn run_transmission(&mut self, seat: usize) {
        while self.stations[&seat].aired.last() != Some(&None) {
            assert!(self.frame < 10_000, "it is never unkeyed");
            self.run(1);
        }
    }

    fn now(&self) -> Instant {
        self.start + FRAME_TIME * self.frame
    }

    fn obey(&mut self, seat: usize, command: Command) {
        let (now, own) = (self.now(), &mut self.seats[seat]);
        match command {
            Command::Press(..) => own.floor.press(now, 0, Indicator::NORMAL, false),
            Command::Release => own.floor.release(now),
            Command::Speak(frame) if own.floor.has_permission() && self.arbiter.handle_audio(now, seat) => {
                own.spoken.push(frame);
                let event = audio(GROUP, seat as u32, own.spoken.len() as u32, frame);
                for (&other, station) in self.stations.iter_mut().filter(|(other, _)| **other != seat) {
                    self.seats[other].floor.handle_audio(now);
                    station.channel.handle_event(now, event.clone());
                }
            }
            _ => {}
        }
    }

    /// Carries floor messages until none is left.
    fn settle(&mut self) {
        let now = self.now();
        loop {
            while let Some(output) = self.arbiter.poll_output() {
                self.deliver(output);
            }
            let next = self.seats.iter_mut().zip(0..).find_map(|(it, seat)| Some((seat, it.floor.poll_output()?)));
            match next {
                Some((seat, participant::Output::Send(message))) => self.arbiter.handle_message(now, seat, &message),
                Some((seat, participant::Output::Notice(notice))) => {
                    let event = Event::Floor { group: GROUP.into(), notice, waited: None };
                    self.stations.get_mut(&seat).into_iter().for_each(|it| it.channel.handle_event(now, event.clone()));
                }
                None => return,
            }
        }
    }

    fn deliver(&mut self, output: arbiter::Output<usize>) {
        let (now, talkers) = (self.now(), Vec::from_iter(self.arbiter.talkers()));
        let indicator = Indicator::NORMAL | Indicator::DUAL.when(talkers.len() > 1);
        let mut tell = |seat: usize, message| self.seats[seat].floor.handle_message(now, message, Extension::default());
        let mut begun = None;
        match output {
            arbiter::Output::Send(seat, message) => return tell(seat, message),
            arbiter::Output::Begin { talker, seconds, .. } => {
                tell(talker, Message::Granted { seconds, ssrc: None, priority: 0, indicator });
                begun = Some(talker);
            }
            _ => {}
        }
        for seat in 0..=self.stations.len() {
            match talkers.iter().rfind(|&&talker| talker != seat) {
                Some(&other) => {
                    let ssrc = Some(other as u32);
                    tell(seat, Message::Taken { talker: None, may_request: true, sequence: None, indicator, ssrc })
                }
                None => tell(seat, Message::Idle { sequence: None, indicator }),
            }
        }
        begun.into_iter().for_each(|talker| self.seats[talker].grants += 1);
    }
}

impl Station {
    fn send(&mut self, frames: Range<u32>) {
        if !frames.is_empty() {
            self.coming.entry(frames.end).or_insert(Signal::Unkey);
            self.coming.extend(frames.map(|frame| (frame, Signal::Sound(tone().into()))));
        }
    }

    fn step(&mut self, now: Instant, frame: u32) -> Vec<Command> {
        let signal = match self.coming.remove(&frame) {
            Some(Signal::Unkey) | None if self.by_voice => Some(Signal::Sound(SILENCE.into())),
            signal => signal,
        };
        signal.into_iter().for_each(|signal| self.channel.handle_signal(now, signal));
        self.channel.tick(now);
        let mut commands = Vec::new();
        while let Some(output) = self.channel.poll_output() {
            match output {
                Output::Radio(command) => commands.push(command),
                Output::Air(signal) => self.on_air(frame + 1, signal),
                Output::Loop { .. } => self.loops += 1,
                Output::Dropped(..) => {}
            }
        }
        commands
    }

    fn on_air(&mut self, next: u32, signal: Signal) {
        match &signal {
            Signal::Sound(sound) => self.aired.push(Some(is_loud(sound))),
            Signal::Unkey => {
                self.aired.push(None);
                let more = self.aired.iter().filter(|it| it.is_none()).count() as u32 * 37 % (self.quirks.whim + 1);
                self.send(next + self.quirks.tail.start..next + self.quirks.tail.end + more);
            }
        }
        if let Some(delay) = self.quirks.echo {
            self.coming.entry(next + delay).or_insert(signal);
        }
    }
}
