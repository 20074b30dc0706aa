//! The records that wait while the database fails.

use std::collections::VecDeque;

use crate::store::{AudioPart, Talkburst};

/// What does not fit is dropped and counted.
const MAX_BYTES: usize = 256 << 20;
/// What a record is reckoned to take, without its audio.
const RECORD_BYTES: usize = 512;

/// What is written in one transaction. A later one can have a newer state of the same record.
type Batch = (Vec<Talkburst>, Vec<AudioPart>);

#[derive(Default)]
pub(super) struct Backlog {
    batches: VecDeque<Batch>,
    bytes: usize,
}

fn size((talkbursts, audio): &Batch) -> usize {
    talkbursts.len() * RECORD_BYTES + audio.iter().map(|(.., data)| data.len()).sum::<usize>()
}

impl Backlog {
    /// Returns how many records had no room.
    pub(super) fn add(&mut self, batch: Batch) -> u64 {
        if batch.0.is_empty() || self.bytes + size(&batch) > MAX_BYTES {
            return batch.0.len() as u64;
        }
        self.bytes += size(&batch);
        self.batches.push_back(batch);
        0
    }

    pub(super) fn oldest(&self) -> Option<Batch> {
        self.batches.front().cloned()
    }

    pub(super) fn forget_oldest(&mut self) {
        self.bytes -= self.batches.pop_front().as_ref().map_or(0, size);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_has_no_room_is_counted_and_the_oldest_stays() {
        let batch = |part| (vec![Talkburst::default()], vec![(String::new(), part, vec![0; MAX_BYTES / 3])]);
        let mut backlog = Backlog::default();
        assert_eq!([0, 1, 2].map(|part| backlog.add(batch(part))), [0, 0, 1]);
        backlog.forget_oldest();
        assert_eq!(backlog.add(batch(3)), 0);
        assert_eq!(Vec::from_iter(backlog.batches.iter().map(|(_, audio)| audio[0].1)), [1, 3]);
    }
}
