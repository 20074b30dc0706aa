//! What was said since a call began, kept once for all the legs that are still to hear it.

use std::collections::VecDeque;

use super::audience::Stage;
use super::speech::Speech;

/// Twenty seconds of speech. Only a talker who sends faster than real time gets near it.
const MAX_ITEMS: usize = 1000;

#[derive(Debug)]
pub(super) enum Item {
    /// Floor Taken, or Floor Idle.
    Floor(Stage),
    Speech(Speech),
}

#[derive(Debug, Default)]
pub(super) struct Backlog {
    items: VecDeque<Item>,
    /// The position of the first item.
    start: u64,
}

impl Backlog {
    pub(super) fn start(&self) -> u64 {
        self.start
    }

    pub(super) fn end(&self) -> u64 {
        self.start + self.items.len() as u64
    }

    pub(super) fn is_full(&self) -> bool {
        self.items.len() >= MAX_ITEMS
    }

    pub(super) fn push(&mut self, item: Item) {
        self.items.push_back(item);
    }

    pub(super) fn get(&self, position: u64) -> Option<&Item> {
        self.items.get(position.checked_sub(self.start)? as usize)
    }

    pub(super) fn discard_before(&mut self, position: u64) {
        self.items.drain(..(position - self.start) as usize);
        self.start = position;
        if self.items.is_empty() {
            self.items.shrink_to_fit();
        }
    }
}
