//! Mixes what a desk hears into one stream, and keeps each group's last talkburst for replay.

use std::collections::{BTreeMap, VecDeque};
use std::time::Instant;

use floor::participant::Notice;
use media::amr::{Decoder, FRAME_SAMPLES};
use radio::{Audio, Event, Group, is_private};

use super::protocol::{Replay, name};
use crate::audio::{Samples, Slot, Stream};

/// Nobody can follow more, and only these are decoded.
const MAX_AUDIBLE: usize = 6;
/// A minute. Of a longer talkburst, the end is kept.
const MAX_KEPT: usize = 3000;
/// Live speech goes on under a replay, this much quieter. An emergency does not give way.
const UNDER_REPLAY: f32 = 0.3;

/// How a group is to be played. With too many talkers, those of a higher `rank` are.
#[derive(Clone, Copy)]
pub(super) struct Claim {
    pub rank: Rank,
    pub gain: f32,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Rank {
    Monitored,
    Selected,
    /// A private call, or a broadcast from above.
    Personal,
    Emergency,
}

#[derive(Default)]
pub(super) struct Speaker {
    /// The oldest first.
    streams: Vec<Stream>,
    /// The talker that was announced last, until that talker's first frame.
    announced: BTreeMap<Group, (String, Option<u32>)>,
    last: BTreeMap<Group, Kept>,
    replay: Option<(Replay, VecDeque<Slot>, Decoder)>,
}

struct Kept {
    talker: String,
    ssrc: u32,
    slots: VecDeque<Slot>,
    heard_at: Instant,
}

impl Speaker {
    pub(super) fn follow(&mut self, event: &Event) {
        match event {
            Event::Floor { group, notice: Notice::Taken(talker), .. } => {
                drop(self.announced.insert(group.clone(), (name(talker), talker.ssrc)))
            }
            Event::CallEnded { group } => drop(self.announced.remove(group)),
            _ => {}
        }
    }

    pub(super) fn hear(&mut self, now: Instant, group: &Group, audio: Audio) {
        let is_announced = |(_, ssrc): &(String, Option<u32>)| ssrc.is_none_or(|ssrc| ssrc == audio.ssrc);
        let announced = self.announced.get(group).is_some_and(is_announced).then(|| self.announced.remove(group));
        let announced = announced.flatten().map(|(talker, _)| talker);
        if announced.is_some() || !self.last.contains_key(group) {
            self.keep(now, group, audio.ssrc, announced);
        }
        Stream::sort_in(&mut self.streams, now, group, audio);
    }

    /// Without a group, the latest of all. Returns false if there is nothing to play.
    pub(super) fn toggle_replay(&mut self, group: Option<&str>) -> bool {
        if self.replay.take().is_some() {
            return true;
        }
        let wanted =
            self.last.iter().filter(|(id, kept)| group.is_none_or(|group| group == &***id) && !kept.slots.is_empty());
        self.replay = wanted.max_by_key(|(_, kept)| kept.heard_at).map(|(group, kept)| {
            (Replay { group: group.clone(), talker: kept.talker.clone() }, kept.slots.clone(), Decoder::default())
        });
        self.replay.is_some()
    }

    pub(super) fn replaying(&self) -> Option<Replay> {
        self.replay.as_ref().map(|(replay, ..)| replay.clone())
    }

    /// `None` is silence.
    pub(super) fn next_frame(&mut self, now: Instant, claim: impl Fn(&Group) -> Claim) -> Option<Samples> {
        self.streams.retain(|stream| stream.is_live(now));
        let mut due = Vec::new();
        for stream in &mut self.streams {
            let slots = stream.take_due(now);
            let kept = self.last.get_mut(&stream.group).filter(|kept| kept.ssrc == stream.ssrc && !slots.is_empty());
            kept.into_iter().for_each(|kept| kept.add(now, &slots));
            let claim = claim(&stream.group);
            due.extend(
                stream.advance(slots).filter(|_| claim.gain > 0.0).map(|slot| (claim, slot, &mut stream.decoder)),
            );
        }
        due.sort_by_key(|(claim, ..)| std::cmp::Reverse(claim.rank));
        due.truncate(MAX_AUDIBLE);
        self.replay.take_if(|(_, slots, _)| slots.is_empty());
        if let Some((slot, decoder)) = self.replay.as_mut().and_then(|(_, slots, it)| Some((slots.pop_front()?, it))) {
            due.iter_mut()
                .filter(|(claim, ..)| claim.rank < Rank::Emergency)
                .for_each(|(claim, ..)| claim.gain *= UNDER_REPLAY);
            due.push((Claim { rank: Rank::Selected, gain: 1.0 }, slot, decoder));
        }
        let mut mix = (!due.is_empty()).then_some([0.0; FRAME_SAMPLES])?;
        for (claim, slot, decoder) in due {
            let Some(sound) = slot.decode(decoder) else { continue };
            mix.iter_mut().zip(sound).for_each(|(sum, sample)| *sum += claim.gain * f32::from(sample));
        }
        Some(mix.map(|sum| sum as i16))
    }

    /// Of the private calls, only the latest is kept.
    fn keep(&mut self, now: Instant, group: &Group, ssrc: u32, talker: Option<String>) {
        self.last.retain(|other, _| !(is_private(group) && is_private(other)));
        let talker = talker.unwrap_or_else(|| name(&Default::default()));
        self.last.insert(group.clone(), Kept { talker, ssrc, slots: VecDeque::new(), heard_at: now });
    }
}

impl Kept {
    fn add(&mut self, now: Instant, slots: &[Slot]) {
        let is_new = self.slots.is_empty();
        self.slots.extend(slots.iter().skip_while(|slot| is_new && !matches!(slot, Slot::Frame(_))));
        self.slots.drain(..self.slots.len().saturating_sub(MAX_KEPT));
        self.heard_at = now;
    }
}

#[cfg(test)]
mod tests {
    use floor::participant::Talker;
    use media::amr::{Encoder, FRAME_TIME};
    use media::voice::level;

    use super::*;

    const FRAMES: u16 = 25;

    /// All the groups talk at once. Returns each frame's level, for twice as long.
    fn listen(speaker: &mut Speaker, groups: &[&str], claim: impl Fn(&Group) -> Claim) -> Vec<f32> {
        let (start, mut encoder) = (Instant::now(), Encoder::default());
        let tone: Samples = std::array::from_fn(|n| (3000.0 * (n as f32 * std::f32::consts::TAU / 32.0).sin()) as i16);
        let play = |sequence: u16| {
            let (now, frame) = (start + FRAME_TIME * sequence.into(), encoder.encode(&tone));
            let audio = Audio { ssrc: 1, sequence, timestamp: u32::from(sequence) * 320, marker: false, frame };
            groups.iter().filter(|_| sequence < FRAMES).for_each(|&group| speaker.hear(now, &group.into(), audio));
            speaker.next_frame(now, &claim).map(|sound| level(&sound))
        };
        (0..2 * FRAMES).filter_map(play).collect()
    }

    #[test]
    fn an_emergency_is_heard_however_many_began_before_it() {
        let claim = |group: &Group| match &**group {
            "mayday" => Claim { rank: Rank::Emergency, gain: 1.0 },
            _ => Claim { rank: Rank::Selected, gain: 0.001 },
        };
        let levels = listen(&mut Speaker::default(), &["a", "b", "c", "d", "e", "f", "g", "mayday"], claim);
        assert_eq!(levels.len(), usize::from(FRAMES));
        assert!(levels[10] > 1000.0, "{levels:?}");
    }

    #[test]
    fn a_muted_talkburst_is_replayed_whole_with_its_talker() {
        let (mut speaker, muted) = (Speaker::default(), |_: &Group| Claim { rank: Rank::Monitored, gain: 0.0 });
        assert!(!speaker.toggle_replay(None));
        let notice = Notice::Taken(Talker { alias: Some("Engine 1".into()), ssrc: Some(1), ..Talker::default() });
        speaker.follow(&Event::Floor { group: "ops".into(), notice, waited: None });
        assert!(listen(&mut speaker, &["ops"], muted).is_empty());
        assert!(!speaker.toggle_replay(Some("other")) && speaker.toggle_replay(None));
        assert_eq!(speaker.replaying().unwrap().talker, "Engine 1");
        assert_eq!(listen(&mut speaker, &[], muted).len(), usize::from(FRAMES));
        assert_eq!(speaker.replaying(), None);
    }
}
