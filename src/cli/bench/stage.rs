//! Makes a swarm's radios press and talk on time, and tallies what the others hear.
//!
//! Every wait is timed from when its cause was due, so a generator that runs late makes the figures worse.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, HashMap, VecDeque};
use std::ops::Range;
use std::time::{Duration, Instant};

use anyhow::bail;
use floor::Urgency;
use floor::participant::Notice;
use media::amr::{FRAME_TIME, Frame};
use radio::{Command, Event, Group};
use serde_json::{Value, json};

use super::swarm::{Equipment, Swarm};
use super::tally::{Histogram, Tally, Wait};

const SIGN_INS_AT_ONCE: usize = 100;
const PATIENCE: Duration = Duration::from_secs(40);
/// How long after its talkburst a frame still counts as delivered.
const STRAGGLERS: Duration = Duration::from_secs(3);
/// It sleeps instead of waiting on its sockets, so that the server does not pay for waking it.
const NAP: Duration = Duration::from_micros(100);
/// KPI 1 in an emergency.
const TIMELY: Duration = Duration::from_millis(300);
/// Past either of these, the generator was the bottleneck.
const MOST_BUSY: f64 = 0.95;
const MOST_LATE: Duration = Duration::from_millis(5);

/// A talkburst that a work asks for.
#[derive(Clone)]
pub(super) struct Burst {
    pub talker: usize,
    pub group: Group,
    pub urgency: Urgency,
    pub listeners: usize,
    pub frames: u32,
}

pub(super) enum Happening {
    /// With the number that was given to `wake`, and the time that it was due.
    Wake(usize, Instant),
    /// A talker has released the floor.
    Spoke(usize),
    /// A press has come to nothing.
    Refused(usize),
    /// A late entrant has heard its first frame.
    Entered(usize),
    Radio(usize, Event),
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Cue {
    Frame(usize),
    Wake(usize),
}

struct Talking {
    burst: Burst,
    serial: u64,
    pressed: Instant,
    wait: Wait,
    sent: u32,
    is_granted: bool,
}

/// What a frame says of itself.
#[derive(Clone, Copy)]
struct Stamp {
    serial: u64,
    number: u64,
    /// Microseconds since the origin.
    due: u64,
    pressed: u64,
}

#[derive(Clone, Copy, Default)]
struct Ear {
    is_in_call: bool,
    /// The talkburst that it heard last, and the frame that should follow.
    next: (u64, u64),
    /// It was invited, and has heard nothing yet.
    is_new: bool,
    /// It is hearing a talkburst that began before it answered.
    is_behind: bool,
    /// A late entrant is owed no particular frames.
    is_visitor: bool,
    entering_since: Option<Instant>,
}

pub(super) struct Stage {
    pub swarm: Swarm,
    pub tally: Tally,
    /// How many invitations have arrived, and when the latest did.
    pub invited: (usize, Instant),
    pub granted_at: Instant,
    origin: Instant,
    agenda: BinaryHeap<Reverse<(Instant, Cue)>>,
    happenings: VecDeque<Happening>,
    talking: HashMap<usize, Talking>,
    talkbursts: u64,
    ears: Vec<Ear>,
    /// For each frame under way, how many listeners have yet to hear it, and whether one of them was catching up.
    unheard: HashMap<(u64, u64), (usize, bool)>,
    lateness: Histogram,
    /// Since the tally began.
    napped: Duration,
    began: Instant,
    is_saturated: bool,
}

impl Stage {
    pub(super) fn new(swarm: Swarm) -> Self {
        let (agenda, happenings, talking, ears, unheard) = Default::default();
        let (tally, lateness, napped, now) = (Tally::default(), Histogram::default(), Duration::ZERO, Instant::now());
        let (origin, began, talkbursts, is_saturated) = (now, now, 0, false);
        Self {
            swarm,
            tally,
            invited: (0, now),
            granted_at: now,
            origin,
            agenda,
            happenings,
            talking,
            talkbursts,
            ears,
            unheard,
            lateness,
            napped,
            began,
            is_saturated,
        }
    }

    /// Returns once they all have their groups, and any pre-established session.
    pub(super) fn sign_in(
        &mut self,
        radios: Range<usize>,
        equipment: Equipment,
        groups: impl Fn(usize) -> Vec<Group>,
    ) -> anyhow::Result<()> {
        eprintln!("signing in {} {}radios", radios.len(), if radios.start > 0 { "more " } else { "" });
        self.ears.resize(self.ears.len().max(radios.end), Ear::default());
        let (mut waiting, mut rest, mut told) = (HashMap::new(), radios, Instant::now());
        while waiting.len() + rest.len() > 0 {
            for number in rest.by_ref().take(SIGN_INS_AT_ONCE - waiting.len()) {
                waiting.insert(number, (Instant::now(), 1 + u8::from(equipment == Equipment::PreEstablished)));
                self.swarm.switch_on(number, &groups(number), equipment)?;
            }
            match self.next(Instant::now() + PATIENCE)? {
                None => bail!("{} radios are still waiting to sign in", waiting.len() + rest.len()),
                Some(Happening::Radio(_, Event::SignInFailed { failure, permanent: true })) => {
                    bail!("a sign-in failed: {} {}; is the fleet that of --print-fleet?", failure.status, failure.cause)
                }
                Some(Happening::Radio(_, Event::Affiliated { refused, .. })) if !refused.is_empty() => {
                    bail!("{} was refused; is the fleet that of --print-fleet?", refused[0])
                }
                Some(Happening::Radio(number, Event::Affiliated { .. } | Event::PreEstablished(true))) => {
                    waiting.get_mut(&number).into_iter().for_each(|(_, steps)| *steps -= 1);
                    if let Some(&(since, 0)) = waiting.get(&number) {
                        waiting.remove(&number);
                        self.tally.add(Wait::SignIn, since.elapsed());
                    }
                }
                Some(_) => {}
            }
            if told.elapsed().as_secs() >= 5 {
                told = Instant::now();
                eprintln!("{} to go", waiting.len() + rest.len());
            }
        }
        Ok(())
    }

    /// Leaves the server with no call and no radio of ours.
    pub(super) fn sign_out(&mut self) -> anyhow::Result<()> {
        eprintln!("signing out");
        let (mut rest, mut waiting) = (0..self.ears.len(), 0);
        while waiting + rest.len() > 0 {
            for number in rest.by_ref().take(SIGN_INS_AT_ONCE - waiting) {
                waiting += 1;
                self.swarm.command(number, Command::SignOut)?;
            }
            let Some(happening) = self.next(Instant::now() + PATIENCE)? else { break };
            waiting = waiting.saturating_sub(matches!(happening, Happening::Radio(_, Event::SignedOut)).into());
        }
        Ok(())
    }

    /// Forgets what the preparations cost. No talkburst may be under way.
    pub(super) fn begin(&mut self) {
        (self.tally, self.lateness, self.napped, self.began) =
            (Tally::default(), Histogram::default(), Duration::ZERO, Instant::now());
    }

    pub(super) fn wake(&mut self, due: Instant, number: usize) {
        self.agenda.push(Reverse((due, Cue::Wake(number))));
    }

    pub(super) fn press(&mut self, due: Instant, burst: Burst) -> anyhow::Result<()> {
        let wait = match burst.urgency {
            Urgency::Emergency => Wait::EmergencySetUp,
            _ if self.ears[burst.talker].is_in_call => Wait::Grant,
            _ if radio::is_private(&burst.group) => Wait::PrivateSetUp,
            _ => Wait::GroupSetUp,
        };
        self.tally.emergencies += u64::from(burst.urgency == Urgency::Emergency);
        self.talkbursts += 1;
        let (talker, command) = (burst.talker, Command::Press(burst.group.clone(), burst.urgency));
        self.talking
            .insert(talker, Talking { burst, serial: self.talkbursts, pressed: due, wait, sent: 0, is_granted: false });
        self.swarm.command(talker, command)
    }

    /// How many frames a talker has yet to send. It is 0 before the grant.
    pub(super) fn frames_left(&self, talker: usize) -> u32 {
        self.talking.get(&talker).filter(|it| it.is_granted).map_or(0, |it| it.burst.frames - it.sent)
    }

    pub(super) fn is_talking(&self, talker: usize) -> bool {
        self.talking.contains_key(&talker)
    }

    pub(super) fn enter_late(&mut self, due: Instant, radio: usize, group: Group) -> anyhow::Result<()> {
        self.ears[radio] = Ear { is_visitor: true, entering_since: Some(due), ..Ear::default() };
        self.swarm.command(radio, Command::Affiliate(group))
    }

    pub(super) fn in_calls(&self) -> usize {
        self.ears.iter().filter(|ear| ear.is_in_call).count()
    }

    /// `None` once the time has come.
    pub(super) fn next(&mut self, until: Instant) -> anyhow::Result<Option<Happening>> {
        loop {
            while let Some((number, at, event)) = self.swarm.events.pop_front() {
                self.on_event(number, at, event)?;
            }
            let now = Instant::now();
            if let Some(happening) = self.happenings.pop_front() {
                return Ok(Some(happening));
            } else if let Some(&Reverse((due, cue))) = self.agenda.peek().filter(|next| next.0.0 <= now) {
                self.agenda.pop();
                self.lateness.add(now - due);
                match cue {
                    Cue::Wake(number) => return Ok(Some(Happening::Wake(number, due))),
                    Cue::Frame(talker) => self.speak(talker, due)?,
                }
            } else if now >= until {
                return Ok(None);
            } else if !self.swarm.turn()? {
                std::thread::sleep(NAP);
                self.napped += now.elapsed();
            }
        }
    }

    /// Lets the radios go on, and ignores what happens. Returns false if the time ran out first.
    pub(super) fn wait(&mut self, longest: Duration, is_done: impl Fn(&Self) -> bool) -> anyhow::Result<bool> {
        let end = Instant::now() + longest;
        while !is_done(self) && Instant::now() < end {
            let pause = end.min(Instant::now() + FRAME_TIME);
            while self.next(pause)?.is_some() {}
        }
        Ok(is_done(self))
    }

    pub(super) fn pause(&mut self, time: Duration) -> anyhow::Result<()> {
        self.wait(time, |_| false).map(drop)
    }

    /// Waits for the talkbursts that are under way to be spoken and heard.
    pub(super) fn settle(&mut self) -> anyhow::Result<()> {
        let longest = self.talking.values().map(|it| it.burst.frames - it.sent).max().unwrap_or(0);
        self.note_saturation();
        self.wait(FRAME_TIME * longest + PATIENCE, |stage| stage.talking.is_empty())?;
        self.wait(STRAGGLERS, |stage| stage.tally.delivered >= stage.tally.expected)?;
        self.talking.drain().for_each(|_| self.tally.fail("a press was never answered".into()));
        for ear in &mut self.ears {
            ear.entering_since.take().into_iter().for_each(|_| self.tally.fail("a late entrant heard nothing".into()));
        }
        self.unheard.clear();
        Ok(())
    }

    pub(super) fn generator_json(&mut self) -> Value {
        self.note_saturation();
        let late = self.lateness.percentile(0.99);
        json!({
            "generator_busy": self.busy(),
            "generator_late_ms_p99": late.as_secs_f64() * 1e3,
            "generator_was_bottleneck": self.is_saturated || late > MOST_LATE,
        })
    }

    fn busy(&self) -> f64 {
        1.0 - self.napped.div_duration_f64(self.began.elapsed())
    }

    /// Before a quiet end can hide it.
    fn note_saturation(&mut self) {
        self.is_saturated |= self.busy() > MOST_BUSY && self.began.elapsed().as_secs() > 0;
    }

    fn speak(&mut self, talker: usize, due: Instant) -> anyhow::Result<()> {
        let Some(talking) = self.talking.get_mut(&talker).filter(|it| it.is_granted) else { return Ok(()) };
        let Talking { ref burst, serial, pressed, sent, .. } = *talking;
        if sent == burst.frames {
            self.talking.remove(&talker);
            self.happenings.push_back(Happening::Spoke(talker));
            return self.swarm.command(talker, Command::Release);
        }
        let micros = |at: Instant| (at - self.origin).as_micros() as u64;
        let stamp = Stamp { serial, number: sent.into(), due: micros(due), pressed: micros(pressed) };
        self.tally.expected += burst.listeners as u64;
        self.unheard.insert((serial, stamp.number), (burst.listeners, false));
        talking.sent += 1;
        self.agenda.push(Reverse((due + FRAME_TIME, Cue::Frame(talker))));
        self.swarm.command(talker, Command::Speak(stamp.to_frame()))
    }

    fn on_event(&mut self, number: usize, at: Instant, event: Event) -> anyhow::Result<()> {
        let ear = &mut self.ears[number];
        match event {
            Event::Audio { audio, .. } => Stamp::of(&audio.frame).into_iter().for_each(|it| self.hear(number, at, it)),
            Event::CallStarted(call) => {
                (ear.is_in_call, ear.is_new) = (true, call.invited);
                self.invited = if call.invited { (self.invited.0 + 1, at) } else { self.invited };
            }
            Event::CallEnded { .. } => ear.is_in_call = false,
            Event::Floor { notice: Notice::Granted { .. }, .. } => self.on_granted(number, at),
            Event::Floor { notice: notice @ (Notice::Denied(_) | Notice::Revoked(_) | Notice::NoAnswer), .. } => {
                self.tally.fail(format!("floor control: {notice:?}"));
                self.give_up(number)?;
            }
            Event::CallFailed { failure, .. } => {
                match failure.status {
                    503 => self.tally.refusals += 1,
                    status => self.tally.fail(format!("a call: {status} {}", failure.cause)),
                }
                self.give_up(number)?;
            }
            Event::Floor { .. } => {}
            event => {
                let is_refusal = matches!(&event, Event::SignInFailed { failure, .. } if failure.status == 503);
                self.tally.refusals += u64::from(is_refusal);
                self.happenings.push_back(Happening::Radio(number, event));
            }
        }
        Ok(())
    }

    fn on_granted(&mut self, talker: usize, at: Instant) {
        let Some(talking) = self.talking.get_mut(&talker).filter(|it| !it.is_granted) else { return };
        (talking.is_granted, self.granted_at) = (true, at);
        self.tally.add(talking.wait, at - talking.pressed);
        self.tally.timely_emergencies +=
            u64::from(talking.burst.urgency == Urgency::Emergency && at - talking.pressed <= TIMELY);
        self.agenda.push(Reverse((at, Cue::Frame(talker))));
    }

    fn give_up(&mut self, talker: usize) -> anyhow::Result<()> {
        self.happenings.extend(self.talking.remove(&talker).map(|_| Happening::Refused(talker)));
        self.swarm.command(talker, Command::Release)
    }

    fn hear(&mut self, listener: usize, at: Instant, Stamp { serial, number, due, pressed }: Stamp) {
        let since = |micros| (at - self.origin).saturating_sub(Duration::from_micros(micros));
        let (ear, delay) = (&mut self.ears[listener], since(due));
        if let Some(asked) = ear.entering_since.take() {
            self.tally.add(Wait::LateEntry, at - asked);
            self.happenings.push_back(Happening::Entered(listener));
        }
        if ear.is_visitor || (serial, number) < ear.next {
            return;
        }
        let Some((left, is_mixed)) = self.unheard.get_mut(&(serial, number)) else { return };
        let is_same_burst = ear.next.0 == serial;
        self.tally.delivered += 1;
        self.tally.gaps += if is_same_burst { number - ear.next.1 } else { 0 };
        ear.is_behind = (ear.is_new || ear.is_behind) && delay >= FRAME_TIME;
        ear.next = (serial, number + 1);
        if std::mem::take(&mut ear.is_new) {
            self.tally.add(Wait::FirstFrame, since(pressed));
        }
        self.tally.add(if ear.is_behind { Wait::CatchingUp } else { Wait::Speech }, delay);
        (*left, *is_mixed) = (*left - 1, *is_mixed || ear.is_behind);
        if *left == 0 && self.unheard.remove(&(serial, number)) == Some((0, false)) {
            self.tally.add(Wait::LastListener, delay);
        }
    }
}

impl Stamp {
    /// AMR-WB at 12.65 kbit/s, whose last byte has spare bits.
    fn to_frame(self) -> Frame {
        let data = [self.serial, self.number, self.due, self.pressed].map(u64::to_le_bytes).concat();
        Frame::new(2, &data).expect("a frame of mode 2 has 32 bytes")
    }

    fn of(frame: &Frame) -> Option<Self> {
        let words: &[[u8; 8]; 4] = frame.data().as_chunks().0.try_into().ok()?;
        let [serial, number, due, pressed] = words.map(u64::from_le_bytes);
        Some(Self { serial, number, due, pressed })
    }
}
