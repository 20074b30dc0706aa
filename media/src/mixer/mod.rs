//! All codec work: each phone's one stream, and talkers for radios that lack their codec.
//!
//! It runs on a thread of its own, so that neither the floor nor a forwarded frame waits for it.

mod activity;
mod encoders;
mod interface;
mod jitter;
mod tones;

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

pub use interface::{Job, Mixed};
pub(crate) use interface::{Order, Outcome, Talker};
pub use tones::{Tone, melody};

use crate::Codec;
use crate::amr::{FRAME_SAMPLES, FRAME_TIME};
use crate::payload::Payload;
use crate::plane::{Hears, LegId, Plane, RoomId};
use crate::voice::{Samples, level};
use activity::Activity;
use encoders::{Encoders, Recipe};
use jitter::{Frame, HEADROOM, JitterBuffer, QUIET};

/// The overridden talker is 10 dB down in a mix.
const OVERRIDDEN_GAIN: f32 = 0.316;
/// Ticks that are later than this are skipped.
const LONGEST_LAG: Duration = Duration::from_millis(100);
/// Past these, a room's oldest finished talkburst and a phone's waiting tones are dropped.
/// How many frames a decoder takes to forget a sound.
const CODEC_MEMORY: usize = 4;
const MAX_SOURCES: usize = 4;
const MAX_TONE_SAMPLES: usize = 50 * FRAME_SAMPLES;

pub struct Mixer {
    rooms: BTreeMap<RoomId, Room>,
    phones: BTreeMap<LegId, Phone>,
    encoders: Encoders,
    /// The next tick's number and time.
    tick: u64,
    due: Instant,
    output: VecDeque<Mixed>,
}

#[derive(Default)]
struct Room {
    sources: Vec<Source>,
    /// What was said, without its pauses, and until when that is kept.
    memory: Option<(VecDeque<Samples>, Instant)>,
}

struct Source {
    talker: Talker,
    /// Otherwise it only plays what it still has.
    has_floor: bool,
    buffer: JitterBuffer,
    /// Of the current tick.
    frame: Option<Frame>,
}

/// What a phone was last sent, for a change of encoder.
struct Recent {
    sounds: VecDeque<Samples>,
    mix: Vec<(u64, bool)>,
    /// For how many more frames it stays with its own encoder, and gets real silence instead of the canned frame.
    personal: usize,
    audible: usize,
}

struct Phone {
    codec: Codec,
    room: Option<RoomId>,
    hears: Hears,
    tones: VecDeque<i16>,
    /// What it has yet to hear, if it answered late.
    behind: VecDeque<Samples>,
    recent: Recent,
    activity: Option<Activity>,
}

impl Mixer {
    pub fn new(now: Instant) -> Self {
        let (rooms, phones, encoders, output) = Default::default();
        Self { rooms, phones, encoders, tick: 0, due: now, output }
    }

    pub fn handle_job(&mut self, now: Instant, Job(order): Job) {
        if self.poll_timeout().is_none() {
            // Nobody depends on the ticks, so the next can come as soon as a first packet is ready.
            self.skip_to(now);
            self.due = now + HEADROOM;
        }
        match order {
            Order::Connect { phone, codec } => {
                let (hears, tones, behind) = Default::default();
                self.phones.insert(
                    phone,
                    Phone { codec, room: None, hears, tones, behind, recent: Recent::silent(), activity: None },
                );
            }
            Order::Disconnect { phone } => drop(self.phones.remove(&phone)),
            Order::Seat { phone, room, hears, from_start } => {
                let Some(phone) = self.phones.get_mut(&phone) else { return };
                (phone.room, phone.hears) = (room, hears);
                if let Some((said, _)) =
                    room.filter(|_| from_start).and_then(|room| self.rooms.get(&room)?.memory.as_ref())
                {
                    phone.behind = said.clone();
                }
            }
            Order::Cue { phone, tone } => self.phones.get_mut(&phone).into_iter().for_each(|phone| phone.cue(tone)),
            Order::Listen { phone: id, at, payload } => {
                let Some(Phone { codec, activity, .. }) = self.phones.get_mut(&id) else { return };
                if activity.get_or_insert_with(|| Activity::new(*codec)).hear(at, &payload) {
                    self.output.push_back(Mixed(Outcome::Voice { phone: id, speaking: true }));
                }
            }
            Order::Remember { room, until } => {
                self.rooms.entry(room).or_default().memory.get_or_insert((VecDeque::new(), until));
            }
            Order::Forget { room: id } => {
                self.rooms
                    .get_mut(&id)
                    .into_iter()
                    .flat_map(|room| &mut room.memory)
                    .for_each(|(said, _)| said.clear());
                self.phones.values_mut().filter(|phone| phone.room == Some(id)).for_each(|phone| phone.behind.clear());
            }
            Order::Stage { room, talkers } => self.rooms.entry(room).or_default().set_stage(talkers),
            Order::Speech { room, burst, at, timestamp, payload } => {
                let mut sources = self.rooms.get_mut(&room).into_iter().flat_map(|room| &mut room.sources);
                if let Some(source) = sources.find(|source| source.talker.burst == burst) {
                    source.buffer.insert(at, timestamp, payload);
                }
            }
            Order::Close { room } => drop(self.rooms.remove(&room)),
        }
        if self.poll_timeout().is_none() {
            self.encoders.drop_idle(u64::MAX);
        }
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        if self.due + LONGEST_LAG < now {
            self.skip_to(now);
        }
        while self.poll_timeout().is_some_and(|due| due <= now) {
            self.play_rooms();
            self.play_phones();
            self.encoders.drop_idle(self.tick);
            (self.tick, self.due) = (self.tick + 1, self.due + FRAME_TIME);
        }
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        (!self.phones.is_empty() || !self.rooms.is_empty()).then_some(self.due)
    }

    pub fn poll_output(&mut self) -> Option<Mixed> {
        self.output.pop_front()
    }

    /// For a driver that runs both on one thread, in virtual time.
    pub fn serve(&mut self, now: Instant, plane: &mut Plane) {
        loop {
            while let Some(job) = plane.poll_job() {
                self.handle_job(now, job);
            }
            let Some(mixed) = self.poll_output() else { return };
            plane.handle_mixed(now, mixed);
        }
    }

    pub fn encoded_frames(&self) -> u64 {
        self.encoders.frames
    }

    fn skip_to(&mut self, now: Instant) {
        let missed = now.saturating_duration_since(self.due).div_duration_f64(FRAME_TIME) as u32;
        (self.tick, self.due) = (self.tick + u64::from(missed), self.due + FRAME_TIME * missed);
    }

    fn play_rooms(&mut self) {
        let (tick, now, mut concealed) = (self.tick, self.due, 0);
        for (&id, room) in &mut self.rooms {
            room.sources.retain(|source| source.has_floor || !source.buffer.is_empty());
            for Source { talker, has_floor, buffer, frame } in &mut room.sources {
                *frame = buffer.next_frame(now);
                concealed += std::mem::take(&mut buffer.damaged);
                if let Some(frame) = frame.as_ref().filter(|_| *has_floor && !talker.wanted.is_empty()) {
                    let recipe = Recipe::Mix(vec![(talker.burst, false)]);
                    let encode =
                        |&codec| self.encoders.encode(tick, (recipe.clone(), codec), &VecDeque::new(), &frame.samples);
                    let payloads = talker.wanted.iter().map(encode).collect();
                    self.output.push_back(Mixed(Outcome::Transcoded { room: id, burst: talker.burst, tick, payloads }));
                }
            }
            room.memory.take_if(|(_, until)| *until < now);
            if let Some((said, _)) = &mut room.memory {
                let parts = room.sources.iter().filter_map(|source| Some((&source.frame.as_ref()?.samples, false)));
                said.extend(Some(mix(parts)).filter(|sound| level(sound) >= QUIET));
            }
        }
        self.output.extend((concealed > 0).then_some(Mixed(Outcome::Concealed(concealed))));
    }

    fn play_phones(&mut self) {
        for (&id, phone) in &mut self.phones {
            let sources = phone.room.and_then(|room| self.rooms.get(&room)).map_or(&[][..], |room| &room.sources);
            let payload = phone.next_frame(id, sources, self.tick, &mut self.encoders);
            self.output.push_back(Mixed(Outcome::Stream { phone: id, tick: self.tick, payload }));
            if phone.activity.as_mut().is_some_and(|activity| activity.has_ended(self.due)) {
                self.output.push_back(Mixed(Outcome::Voice { phone: id, speaking: false }));
            }
        }
    }
}

impl Room {
    fn set_stage(&mut self, talkers: Vec<Talker>) {
        self.sources.iter_mut().for_each(|source| source.has_floor = false);
        for talker in talkers {
            let known = self.sources.extract_if(.., |source| source.talker.burst == talker.burst).next();
            let buffer = known.map_or_else(|| JitterBuffer::new(talker.codec), |source| source.buffer);
            self.sources.push(Source { talker, has_floor: true, buffer, frame: None });
        }
        self.sources.drain(..self.sources.len().saturating_sub(MAX_SOURCES));
    }
}

impl Recent {
    fn silent() -> Self {
        Self { sounds: [[0; FRAME_SAMPLES]; CODEC_MEMORY].into(), mix: Vec::new(), personal: 0, audible: 0 }
    }
}

impl Phone {
    fn cue(&mut self, tone: Tone) {
        if tone == Tone::Granted {
            // The user is about to speak, and must know it now.
            self.behind.clear();
        }
        if self.tones.len() > MAX_TONE_SAMPLES {
            self.tones.clear();
        }
        self.tones.extend(tone.sound());
    }

    fn next_frame(&mut self, id: LegId, sources: &[Source], tick: u64, encoders: &mut Encoders) -> Arc<Payload> {
        let is_talking = sources.iter().any(|source| source.has_floor && source.talker.leg == id);
        let is_heard = |talker: &Talker| match (talker.overriding, self.hears) {
            _ if talker.leg == id => false,
            (Some(false), Hears::Overriding) => false,
            (Some(true), Hears::Overridden) => is_talking,
            _ => true,
        };
        let is_quiet = |talker: &Talker| talker.overriding == Some(false) && self.hears == Hears::Both;
        let parts = sources.iter().filter(|source| is_heard(&source.talker));
        let parts =
            Vec::from_iter(parts.filter_map(|it| Some((it.talker.burst, it.frame.as_ref()?, is_quiet(&it.talker)))));
        let live = || mix(parts.iter().map(|&(_, frame, quiet)| (&frame.samples, quiet)));
        let (is_personal, recent) = (!self.tones.is_empty() || !self.behind.is_empty(), &mut self.recent);
        if !is_personal && parts.is_empty() && recent.audible == 0 {
            return encoders.silence(self.codec);
        }
        let speech = match self.behind.pop_front() {
            Some(earlier) => {
                self.behind.extend(Some(live()).filter(|sound| level(sound) >= QUIET));
                earlier
            }
            None => live(),
        };
        let sound = speech.map(|sample| sample.saturating_add(self.tones.pop_front().unwrap_or(0)));
        if !parts.is_empty() {
            recent.mix = parts.iter().map(|&(burst, _, quiet)| (burst, quiet)).collect();
        }
        let mut encode = |recipe| encoders.encode(tick, (recipe, self.codec), &recent.sounds, &sound);
        let payload = match parts[..] {
            _ if is_personal || recent.personal > 0 => encode(Recipe::Personal(id)),
            [] => encode(Recipe::After(recent.mix.clone())),
            [(_, Frame { original: Some(original), .. }, false)] if original.codec == self.codec => original.clone(),
            _ => encode(Recipe::Mix(recent.mix.clone())),
        };
        let memory = if matches!(self.codec, Codec::Pcmu | Codec::Pcma) { 0 } else { CODEC_MEMORY };
        recent.personal = if is_personal { memory } else { recent.personal.saturating_sub(1) };
        recent.audible = if is_personal || !parts.is_empty() { memory } else { recent.audible - 1 };
        recent.sounds.push_back(sound);
        recent.sounds.drain(..recent.sounds.len().saturating_sub(memory));
        payload
    }
}

/// Each part says whether it is to be quieter.
fn mix<'a>(parts: impl Iterator<Item = (&'a Samples, bool)>) -> Samples {
    let mut sum = [0.0; FRAME_SAMPLES];
    for (samples, is_quiet) in parts {
        let gain = if is_quiet { OVERRIDDEN_GAIN } else { 1.0 };
        sum.iter_mut().zip(samples).for_each(|(total, &sample)| *total += gain * f32::from(sample));
    }
    sum.map(|sample| sample as i16)
}
