//! A channel carries one call at a time. This picks the one that is on the air, and the one that a reply goes to.

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use floor::Urgency;
use floor::participant::Notice;
use media::amr::FRAME_TIME;
use media::voice::Detector;
use radio::{Event, Group, is_overheard, is_private};

use crate::audio::{SILENCE, Samples, Stream};

/// For this long a reply goes to the call that was on the air, and then to the channel's own again.
const TALK_BACK: Duration = Duration::from_secs(10);
/// Of a call without floor control: the frames from before speech was detected, and the pause that ends it.
const PRE_ROLL: usize = 5;
const HANGOVER: Duration = Duration::from_millis(800);

/// Somebody talks, though perhaps not in these 20 ms.
pub(super) struct Program {
    pub sound: Option<Samples>,
}

pub(super) struct Calls {
    home: Group,
    calls: BTreeMap<Group, Call>,
    streams: Vec<Stream>,
    /// The call that was on the air last, and when.
    latest: Option<(Group, Instant)>,
}

struct Call {
    urgency: Urgency,
    /// A private call, or a broadcast.
    is_personal: bool,
    has_talker: bool,
    /// A private call has one until it shows that it has floor control.
    gate: Option<VoiceGate>,
}

/// A phone sends all the time, which would leave the channel no turn to answer.
#[derive(Default)]
struct VoiceGate {
    detector: Detector,
    recent: VecDeque<Samples>,
    open_until: Option<Instant>,
}

impl Calls {
    pub(super) fn new(home: Group) -> Self {
        Self { home, calls: BTreeMap::new(), streams: Vec::new(), latest: None }
    }

    pub(super) fn follow(&mut self, now: Instant, event: Event) {
        match event {
            // What the user may overhear is not for everybody with a scanner.
            Event::CallStarted(call) if is_overheard(&call.group) => {}
            Event::CallStarted(call) => {
                let gate = is_private(&call.group).then(VoiceGate::default);
                let is_personal = gate.is_some() || call.broadcast;
                self.calls.insert(call.group, Call { urgency: call.urgency, is_personal, has_talker: false, gate });
            }
            Event::CallEnded { group } => drop(self.calls.remove(&group)),
            Event::SignedOut => self.calls.clear(),
            Event::Urgency { group, urgency, .. } if let Some(call) = self.calls.get_mut(&group) => {
                call.urgency = urgency
            }
            Event::Floor { group, notice, .. } if let Some(call) = self.calls.get_mut(&group) => match notice {
                Notice::Taken(_) => (call.has_talker, call.gate) = (true, None),
                Notice::Idle | Notice::Granted { .. } => call.has_talker = false,
                _ => {}
            },
            Event::Audio { group, audio } if self.calls.contains_key(&group) => {
                Stream::sort_in(&mut self.streams, now, &group, audio)
            }
            _ => {}
        }
    }

    pub(super) fn reply_to(&self, now: Instant) -> Group {
        let latest = self.latest.as_ref().filter(|(call, at)| self.calls.contains_key(call) && now < *at + TALK_BACK);
        latest.map_or(&self.home, |(call, _)| call).clone()
    }

    /// Every 20 ms. While the channel talks in the call `busy_in`, only a more urgent one can cut in.
    pub(super) fn next_frame(&mut self, now: Instant, busy_in: Option<&Group>) -> Option<Program> {
        let mut sounds = self.mix(now);
        for (group, call) in &mut self.calls {
            if let Some(gate) = &mut call.gate {
                let sound = gate.pass(now, sounds.remove(group).unwrap_or(SILENCE));
                sounds.extend(sound.map(|sound| (group.clone(), sound)));
            }
        }
        let rank = |group: &Group| self.calls.get(group).map(|it| (it.urgency, it.is_personal)).unwrap_or_default();
        let is_latest = |group: &Group| self.latest.as_ref().is_some_and(|(latest, _)| latest == group);
        let talking = self.calls.iter().filter(|(_, call)| call.has_talker).map(|(group, _)| group);
        let best = talking
            .chain(sounds.keys())
            .filter(|&group| busy_in.is_none_or(|own| own == group || rank(group).0 > rank(own).0))
            .max_by_key(|&group| (rank(group), is_latest(group)))?
            .clone();
        let sound = sounds.remove(&best);
        self.latest = Some((best, now));
        Some(Program { sound })
    }

    /// Under dual floor a call has two talkers. One that has ended plays out.
    fn mix(&mut self, now: Instant) -> BTreeMap<Group, Samples> {
        let mut sounds = BTreeMap::new();
        self.streams.retain(|stream| stream.is_live(now));
        for stream in &mut self.streams {
            let due = stream.take_due(now);
            let Some(slot) = stream.advance(due) else { continue };
            let (sum, sound) =
                (sounds.entry(stream.group.clone()).or_insert(SILENCE), slot.decode(&mut stream.decoder));
            sum.iter_mut().zip(sound.unwrap_or(SILENCE)).for_each(|(sum, sample)| *sum = sum.saturating_add(sample));
        }
        sounds
    }
}

impl VoiceGate {
    fn pass(&mut self, now: Instant, sound: Samples) -> Option<Samples> {
        if self.detector.hear(&sound, FRAME_TIME) {
            self.open_until = Some(now + HANGOVER);
        }
        self.recent.push_back(sound);
        let delayed = if self.recent.len() > PRE_ROLL { self.recent.pop_front() } else { None };
        delayed.filter(|_| self.open_until.is_some_and(|until| now < until))
    }
}
