//! What is to be sent, now and again, and the presses that are over.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use super::Message;

/// T201 and T205.
pub(super) const RESEND: Duration = Duration::from_millis(40);
const REPEATS: u32 = 3;
const REMEMBERED: usize = 64;

#[derive(Debug, Default)]
pub(super) struct Post {
    pub due: VecDeque<Message>,
    later: Vec<(Instant, Message)>,
}

impl Post {
    pub(super) fn send(&mut self, message: Message) {
        self.due.push_back(message);
    }

    /// For one that nobody acknowledges.
    pub(super) fn repeat(&mut self, now: Instant, message: Message) {
        if self.later.len() < REMEMBERED {
            self.later.extend((1..=REPEATS).map(|number| (now + RESEND * number, message.clone())));
        }
        self.send(message);
    }

    pub(super) fn handle_timeout(&mut self, now: Instant) {
        self.due.extend(self.later.extract_if(.., |(at, _)| *at <= now).map(|(_, message)| message));
    }

    pub(super) fn poll_timeout(&self) -> Option<Instant> {
        self.later.iter().map(|(at, _)| *at).min()
    }
}

/// The SSRCs of the latest, so that a message that was overtaken does not bring one back.
#[derive(Debug, Default)]
pub(super) struct Ended(VecDeque<u32>);

impl Ended {
    pub(super) fn add(&mut self, ssrc: u32) {
        if !self.has(ssrc) {
            self.0.truncate(REMEMBERED - 1);
            self.0.push_front(ssrc);
        }
    }

    pub(super) fn has(&self, ssrc: u32) -> bool {
        self.0.contains(&ssrc)
    }
}
