//! When a channel asks for the floor, and when its transmitter is keyed. It has no socket and no clock.

mod calls;
mod echo;
mod receiver;
#[cfg(test)]
mod scene;
mod syllables;
#[cfg(test)]
mod tests;
mod transmitter;

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use floor::participant::Notice;
use floor::{RevokeCause, Urgency};
use media::amr::Encoder;
use radio::{Command, Event, Group, is_private};

use crate::audio::Samples;
use crate::config::Keying;
use crate::observe::Dropped;
use calls::Calls;
use echo::EchoGuard;
use receiver::{Action, Receiver, Setback};
use transmitter::Transmitter;

/// What goes between us and the far end, either way.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Signal {
    Sound(Box<Samples>),
    Unkey,
}

#[derive(Debug)]
pub(super) enum Output {
    Radio(Command),
    Air(Signal),
    Dropped(Dropped, usize),
    /// The far end keeps keying the group by itself, which this guard now prevents for a while.
    Loop {
        guard: Duration,
    },
}

pub(super) struct Channel {
    receiver: Receiver,
    transmitter: Transmitter,
    guard: EchoGuard,
    calls: Calls,
    /// The call that the talk key is down for.
    pressed: Option<Group>,
    encoder: Encoder,
    output: VecDeque<Output>,
}

impl Channel {
    pub(super) fn new(home: Group, keying: Keying) -> Self {
        Self {
            receiver: Receiver::new(keying),
            transmitter: Transmitter::new(keying.key_up_delay),
            guard: EchoGuard::new(keying),
            calls: Calls::new(home),
            pressed: None,
            encoder: Encoder::default(),
            output: VecDeque::new(),
        }
    }

    pub(super) fn is_stuck(&self) -> bool {
        self.receiver.is_stuck()
    }

    pub(super) fn handle_signal(&mut self, now: Instant, signal: Signal) {
        match signal {
            Signal::Sound(sound) => {
                self.guard.on_heard(&sound);
                self.receiver.hear(now, *sound, self.guard.trust(now))
            }
            Signal::Unkey => self.receiver.close(),
        }
        self.act(now);
    }

    pub(super) fn handle_event(&mut self, now: Instant, event: Event) {
        let is_pressed = |group: &Group| self.pressed.as_ref() == Some(group);
        match &event {
            Event::Floor { group, notice, .. } if is_pressed(group) => self.on_floor(now, notice),
            Event::CallFailed { group, .. } if is_pressed(group) => self.receiver.set_back(now, Setback::Refused),
            // The rest of a private reply is not for the group.
            Event::CallEnded { group } if is_pressed(group) && is_private(group) => {
                self.receiver.set_back(now, Setback::Silenced)
            }
            Event::CallEnded { group } if is_pressed(group) => self.receiver.set_back(now, Setback::Interrupted),
            Event::SignedOut => self.receiver.set_back(now, Setback::Refused),
            Event::Redirected { from, to } if is_pressed(from) => self.pressed = Some(to.clone()),
            // Nobody is there to answer.
            Event::Ringing { group, caller: Some(_) } => {
                self.output.push_back(Output::Radio(Command::Answer(group.clone())))
            }
            _ => {}
        }
        self.calls.follow(now, event);
        self.act(now);
    }

    /// Every 20 ms.
    pub(super) fn tick(&mut self, now: Instant) {
        let busy_in = self.pressed.as_ref().filter(|_| self.guard.is_half_duplex(now));
        let program = self.calls.next_frame(now, busy_in);
        if let Some(signal) = self.transmitter.tick(program) {
            self.guard.on_sent(now, &signal);
            self.output.push_back(Output::Air(signal));
        }
        self.receiver.tick(now, self.guard.trust(now));
        self.act(now);
    }

    pub(super) fn poll_output(&mut self) -> Option<Output> {
        self.output.pop_front()
    }

    fn on_floor(&mut self, now: Instant, notice: &Notice) {
        let setback = match notice {
            Notice::Granted { .. } => return self.receiver.on_granted(),
            Notice::Denied(_) | Notice::NoAnswer | Notice::Revoked(RevokeCause::PRE_EMPTED) => Setback::Refused,
            Notice::Revoked(RevokeCause::TOO_LONG) => Setback::Stuck,
            Notice::Revoked(_) => Setback::Silenced,
            // Under dual floor the channel goes on, for those who may hear losing audio.
            Notice::Overridden
            | Notice::Queued { .. }
            | Notice::TimeWarning { .. }
            | Notice::RevokeRefused
            | Notice::Taken(_)
            | Notice::Idle => return,
        };
        self.receiver.set_back(now, setback);
    }

    fn act(&mut self, now: Instant) {
        while let Some(action) = self.receiver.poll_action() {
            self.output.extend(match action {
                Action::Press => {
                    let call = self.pressed.insert(self.calls.reply_to(now));
                    Some(Output::Radio(Command::Press(call.clone(), Urgency::Normal)))
                }
                Action::Speak(sound) => Some(Output::Radio(Command::Speak(self.encoder.encode(&sound)))),
                Action::Release => self.pressed.take().map(|_| Output::Radio(Command::Release)),
                Action::Drop(reason, frames) => Some(Output::Dropped(reason, frames)),
                Action::Ended { at } => self.guard.on_answer(now, at).map(|guard| Output::Loop { guard }),
            });
        }
    }
}
