//! The one queue through which everything reaches the main thread.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::time::Instant;

use super::order::Order;
use super::screen::Key;

/// More than a minute of one talker's frames.
const CAPACITY: usize = 4096;

pub(super) enum Input {
    Radio(radio::Event),
    Order(Order),
    Key(Key),
    /// A command that could not be understood.
    Mistake(String),
    /// The radio cannot go on.
    Failure(String),
}

#[derive(Clone)]
pub(super) struct Poster {
    sender: SyncSender<Letter>,
    overflowed: Arc<AtomicBool>,
}

pub(super) struct Inbox {
    letters: Receiver<Letter>,
    overflowed: Arc<AtomicBool>,
}

struct Letter {
    posted: Instant,
    input: Input,
    /// Dropped when the letter is taken, which lets its poster go on.
    _receipt: Option<SyncSender<()>>,
}

pub(super) fn new() -> (Poster, Inbox) {
    let ((sender, letters), overflowed) = (mpsc::sync_channel(CAPACITY), Arc::<AtomicBool>::default());
    (Poster { sender, overflowed: overflowed.clone() }, Inbox { letters, overflowed })
}

impl Poster {
    /// Never blocks.
    pub(super) fn post_now(&self, input: Input) {
        if self.sender.try_send(Letter { posted: Instant::now(), input, _receipt: None }).is_err() {
            self.overflowed.store(true, Ordering::Relaxed);
        }
    }

    /// Waits until the input is taken, so that a flood of commands cannot crowd out speech.
    pub(super) fn post(&self, input: Input) {
        let (receipt, taken) = mpsc::sync_channel(0);
        if self.sender.send(Letter { posted: Instant::now(), input, _receipt: Some(receipt) }).is_ok() {
            let _ = taken.recv();
        }
    }
}

impl Inbox {
    /// The next input and when it was posted, or `None` at the deadline.
    pub(super) fn take(&self, deadline: Instant) -> Option<(Instant, Input)> {
        if self.overflowed.swap(false, Ordering::Relaxed) {
            let cause = "events were lost, because the output or the recording was blocked for too long";
            return Some((Instant::now(), Input::Failure(cause.into())));
        }
        let letter = self.letters.recv_timeout(deadline.saturating_duration_since(Instant::now())).ok()?;
        Some((letter.posted, letter.input))
    }
}
