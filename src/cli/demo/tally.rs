//! Checks that every listener got exactly the frames that each talker sent.

use std::collections::{BTreeMap, HashMap};
use std::hash::{BuildHasher, RandomState};

use media::amr::Frame;

type Name = &'static str;

/// A set of frames in constant space, so that the demo can run for days.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
struct Frames {
    count: u64,
    checksum: u64,
}

impl Frames {
    fn add(&mut self, other: Self) {
        self.count += other.count;
        self.checksum = self.checksum.wrapping_add(other.checksum);
    }
}

#[derive(Default)]
pub(super) struct Tally {
    hasher: RandomState,
    /// By the MCPTT ID of each radio of the cast.
    cast: BTreeMap<String, Name>,
    groups: HashMap<Name, Name>,
    spoken: u64,
    /// By listener and talker.
    due: HashMap<(Name, Name), Frames>,
    heard: HashMap<(Name, u32), Frames>,
    talkers: HashMap<u32, String>,
}

impl Tally {
    pub(super) fn enroll(&mut self, name: Name, group: Name, id: String) {
        self.groups.insert(name, group);
        self.cast.insert(id, name);
    }

    pub(super) fn announced(&mut self, ssrc: u32, id: &str) {
        self.talkers.insert(ssrc, id.to_owned());
    }

    /// Without a `listener`, to all the others of its group.
    pub(super) fn sent(&mut self, talker: Name, listener: Option<Name>, frames: &[Frame]) {
        self.spoken += frames.len() as u64;
        for &name in self.cast.values().filter(|&&name| {
            listener.map_or(name != talker && self.groups[name] == self.groups[talker], |listener| name == listener)
        }) {
            let total = self.due.entry((name, talker)).or_default();
            frames.iter().for_each(|frame| total.add(Frames { count: 1, checksum: self.hasher.hash_one(frame) }));
        }
    }

    pub(super) fn heard(&mut self, listener: Name, ssrc: u32, frame: &Frame) {
        self.heard.entry((listener, ssrc)).or_default().add(Frames { count: 1, checksum: self.hasher.hash_one(frame) });
    }

    pub(super) fn verdict(&self) -> Result<String, String> {
        let (mut faults, spoken, mut delivered) = (Vec::new(), self.spoken, 0);
        for (id, &talker) in &self.cast {
            for &listener in self.cast.values() {
                let sent = self.due.get(&(listener, talker)).copied().unwrap_or_default();
                let mut heard = Frames::default();
                let streams = self.talkers.iter().filter(|(_, owner)| *owner == id);
                streams
                    .filter_map(|(&ssrc, _)| self.heard.get(&(listener, ssrc)))
                    .for_each(|&frames| heard.add(frames));
                delivered += heard.count;
                if heard != sent {
                    faults.push(format!(
                        "FAILED: {talker} sent {} frames to {listener}, who got {} that differ from them.",
                        sent.count, heard.count
                    ));
                }
            }
        }
        match (spoken, faults.is_empty()) {
            (0, _) => Err("FAILED: nobody got to talk.".into()),
            (_, true) => Ok(format!("Every listener got every frame: {spoken} spoken, {delivered} delivered.")),
            (_, false) => Err(faults.join("\n")),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_missing_changed_or_repeated_frame_fails_the_demo() {
        let [a, b, c] = [1, 2, 3].map(|byte| Frame::new(2, &[byte; 32]).unwrap());
        for (heard, passes) in [(vec![a, b], true), (vec![a], false), (vec![a, c], false), (vec![a, b, b], false)] {
            let mut tally = Tally::default();
            tally.enroll("talker", "ops", "sip:talker".into());
            tally.enroll("listener", "ops", "sip:listener".into());
            assert!(tally.verdict().is_err());
            tally.announced(7, "sip:talker");
            tally.sent("talker", None, &[a, b]);
            heard.iter().for_each(|frame| tally.heard("listener", 7, frame));
            assert_eq!(tally.verdict().is_ok(), passes);
        }
    }
}
