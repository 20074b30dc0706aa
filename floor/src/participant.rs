//! The radio's side of floor control (§6.2.4).

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::{CallType, DenyCause, Extension, Indicator, Message, NOT_QUEUED, RevokeCause, Urgency};

/// T100, T101 and T104. With `SENDS`, all tries fit within the 6 s that §11.1.1 allows.
const RESEND: Duration = Duration::from_millis(300);
/// C100, C101 and C104.
const SENDS: u8 = 15;
const REVOKE_SENDS: u8 = 3;
/// How often a queued radio asks for its position, in case its Deny or Granted was lost.
const QUEUE_POLL: Duration = Duration::from_secs(2);
/// T103: the server's T1, and time for its Floor Idle to arrive.
const END_OF_MEDIA: Duration = Duration::from_secs(5);
const DEFAULT_WARNING: Duration = Duration::from_secs(5);

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Talker {
    /// The MCPTT ID, unless it is restricted.
    pub id: Option<Arc<str>>,
    pub alias: Option<Arc<str>>,
    pub organization: Option<Arc<str>>,
    /// The URI of the role that the user has taken.
    pub functional_alias: Option<Arc<str>>,
    pub location: Option<crate::Coordinates>,
    pub ssrc: Option<u32>,
}

/// What the user is told.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Notice {
    Granted {
        limit: Option<Duration>,
    },
    Denied(DenyCause),
    Queued {
        position: u8,
    },
    /// The server did not answer a press.
    NoAnswer,
    TimeWarning {
        left: Duration,
    },
    Revoked(RevokeCause),
    /// Under dual floor: somebody else talks over this radio, which keeps the floor.
    Overridden,
    /// The server refused to take the floor from the talker.
    RevokeRefused,
    Taken(Talker),
    Idle,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Output {
    Send(Message),
    Notice(Notice),
}

#[derive(Clone, Copy, Debug)]
struct Retry {
    at: Instant,
    sent: u8,
}

#[derive(Clone, Copy, Debug)]
enum State {
    NoPermission,
    PendingRequest(Retry),
    /// The key is held while queued, so a grant is accepted at once and T132 never runs.
    Queued {
        position: u8,
        poll: Retry,
    },
    HasPermission {
        warn_at: Option<Instant>,
        warning: Duration,
    },
    PendingRelease(Retry),
}

#[derive(Debug)]
pub struct Participant {
    state: State,
    request: Message,
    /// What the user was last told about others: `Taken` or `Idle`.
    heard: Option<Notice>,
    silent_at: Option<Instant>,
    sequence: Option<u16>,
    audio_ssrc: Option<u32>,
    /// A Floor Revoke Request, until the floor changes.
    revoking: Option<(Retry, Message)>,
    output: VecDeque<Output>,
}

impl Default for Participant {
    fn default() -> Self {
        Self {
            state: State::NoPermission,
            request: Message::Request { priority: 0, indicator: Indicator::NORMAL },
            heard: None,
            silent_at: None,
            sequence: None,
            audio_ssrc: None,
            revoking: None,
            output: VecDeque::new(),
        }
    }
}

impl Participant {
    /// For the next call of a pre-established session, whose audio goes on under the same SSRC.
    pub fn reset(&mut self) {
        *self = Self { audio_ssrc: self.audio_ssrc, ..Self::default() };
    }

    pub fn has_permission(&self) -> bool {
        matches!(self.state, State::HasPermission { .. })
    }

    /// The SSRC that the latest grant told this radio to send with.
    pub fn audio_ssrc(&self) -> Option<u32> {
        self.audio_ssrc
    }

    /// With `implicit`, the INVITE has already asked (§6.2.4.2.2).
    pub fn press(&mut self, now: Instant, priority: u8, indicator: Indicator, implicit: bool) {
        if let State::NoPermission | State::PendingRelease(_) = self.state {
            self.request = Message::Request { priority, indicator };
            self.state = State::PendingRequest(Retry::after_first(now));
            if !implicit {
                self.send(self.request.clone());
            }
        }
    }

    pub fn release(&mut self, now: Instant) {
        if !matches!(self.state, State::NoPermission | State::PendingRelease(_)) {
            self.give_up(now);
        }
    }

    /// §6.2.4.9.9. The answer is a `Queued` notice, even if nothing changed.
    pub fn ask_position(&mut self, now: Instant) {
        if let State::Queued { .. } = self.state {
            self.state = State::Queued { position: 0, poll: Retry::after_first(now) };
            self.send(Message::QueuePositionRequest);
        }
    }

    /// Asks the server to take the floor from the talker that was announced last, or if none is known from any.
    pub fn revoke_talker(&mut self, now: Instant) {
        let request = match &self.heard {
            Some(Notice::Taken(Talker { id, ssrc, .. })) => {
                Message::RevokeRequest { talker: id.clone(), ssrc: ssrc.filter(|_| id.is_none()) }
            }
            Some(_) => return,
            None => Message::RevokeRequest { talker: None, ssrc: None },
        };
        self.revoking = Some((Retry::after_first(now), request.clone()));
        self.send(request);
    }

    pub fn handle_audio(&mut self, now: Instant) {
        if let Some(Notice::Taken(_)) = self.heard {
            self.silent_at = Some(now + END_OF_MEDIA);
        }
    }

    pub fn handle_message(&mut self, now: Instant, message: Message, extension: Extension) {
        let waiting = matches!(self.state, State::PendingRequest(_) | State::Queued { .. });
        match message {
            Message::Granted { seconds, ssrc, indicator, .. } if waiting => {
                // Under dual floor the other talker goes on.
                if !indicator.has(Indicator::DUAL) {
                    (self.heard, self.silent_at) = (None, None);
                }
                self.on_granted(now, seconds, ssrc, extension.warning);
            }
            Message::Deny(_) | Message::QueuePosition { .. } if self.is_in_doubt() => {}
            Message::Deny(cause) if waiting => self.finish(Notice::Denied(cause)),
            Message::Deny(_) if self.revoking.take().is_some() => self.notify(Notice::RevokeRefused),
            Message::QueuePosition { position, .. } if waiting => self.on_position(now, position),
            Message::Revoke(cause) if self.has_permission() => {
                self.notify(Notice::Revoked(cause));
                self.give_up(now);
            }
            // The server thinks that this radio wants the floor, or has it.
            Message::Granted { .. } | Message::Revoke(_) if matches!(self.state, State::NoPermission) => {
                self.give_up(now)
            }
            Message::Taken { talker: id, sequence, ssrc, indicator, .. } => {
                let Extension { alias, organization, functional_alias, location, .. } = extension;
                let is_news = self.on_announcement(
                    now,
                    sequence,
                    Notice::Taken(Talker { id, alias, organization, functional_alias, location, ssrc }),
                );
                if is_news && indicator.has(Indicator::DUAL) && self.has_permission() {
                    self.notify(Notice::Overridden);
                }
            }
            Message::Idle { sequence, .. } => {
                self.on_announcement(now, sequence, Notice::Idle);
            }
            Message::Granted { .. }
            | Message::Deny(_)
            | Message::QueuePosition { .. }
            | Message::Revoke(_)
            | Message::Ack { .. }
            | Message::Request { .. }
            | Message::Release(_)
            | Message::RevokeRequest { .. }
            | Message::QueuePositionRequest => {}
        }
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        if self.silent_at.take_if(|at| *at <= now).is_some() {
            self.hear(Notice::Idle);
        }
        if let Some((Retry { sent, .. }, request)) = self.revoking.take_if(|(retry, _)| retry.at <= now)
            && sent < REVOKE_SENDS
        {
            self.revoking = Some((Retry { at: now + RESEND, sent: sent + 1 }, request.clone()));
            self.send(request);
        }
        let (retry, message) = match &mut self.state {
            State::PendingRequest(retry) => (retry, self.request.clone()),
            State::Queued { poll, .. } => (poll, Message::QueuePositionRequest),
            State::PendingRelease(retry) => (retry, Message::Release(Indicator::NONE)),
            State::HasPermission { warn_at, warning } => {
                if warn_at.take_if(|at| *at <= now).is_some() {
                    let left = *warning;
                    self.notify(Notice::TimeWarning { left });
                }
                return;
            }
            State::NoPermission => return,
        };
        if now < retry.at {
            return;
        }
        if retry.sent < SENDS {
            *retry = Retry { at: now + RESEND, sent: retry.sent + 1 };
            self.send(message);
        } else if let State::PendingRelease(_) = self.state {
            self.state = State::NoPermission;
        } else {
            self.notify(Notice::NoAnswer);
            self.give_up(now);
        }
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        let state = match self.state {
            State::PendingRequest(retry) | State::PendingRelease(retry) | State::Queued { poll: retry, .. } => {
                Some(retry.at)
            }
            State::HasPermission { warn_at, .. } => warn_at,
            State::NoPermission => None,
        };
        state.into_iter().chain(self.silent_at).chain(self.revoking.as_ref().map(|(retry, _)| retry.at)).min()
    }

    pub fn poll_output(&mut self) -> Option<Output> {
        self.output.pop_front()
    }

    /// A refusal does not say which request it is for. So an urgent one is repeated once before any is believed.
    fn is_in_doubt(&self) -> bool {
        matches!(self.state, State::PendingRequest(Retry { sent: 1, .. })) && self.is_urgent()
    }

    fn is_urgent(&self) -> bool {
        matches!(self.request, Message::Request { indicator, .. } if CallType::from_indicator(indicator).urgency > Urgency::Normal)
    }

    fn on_granted(&mut self, now: Instant, seconds: u16, ssrc: Option<u32>, warning: Option<Duration>) {
        let limit = (seconds > 0).then(|| Duration::from_secs(seconds.into()));
        let warning = warning.unwrap_or(DEFAULT_WARNING).min(limit.unwrap_or_default() / 2);
        let warn_at = limit.filter(|_| !warning.is_zero()).map(|limit| now + limit - warning);
        self.state = State::HasPermission { warn_at, warning };
        self.audio_ssrc = ssrc.or(self.audio_ssrc);
        self.notify(Notice::Granted { limit });
    }

    fn on_position(&mut self, now: Instant, position: u8) {
        match self.state {
            // Its grant may have been lost on the way, and then pre-empted.
            State::Queued { .. } if position == NOT_QUEUED && self.is_urgent() => {
                self.state = State::PendingRequest(Retry::after_first(now));
                return self.send(self.request.clone());
            }
            State::Queued { .. } if position == NOT_QUEUED => return self.finish(Notice::Denied(DenyCause::OTHER)),
            _ if position == NOT_QUEUED => return,
            State::Queued { position: known, .. } if known == position => {}
            _ => self.notify(Notice::Queued { position }),
        }
        self.state = State::Queued { position, poll: Retry { at: now + QUEUE_POLL, sent: 0 } };
    }

    /// A Taken that crosses a request does not end it: the server still answers the request.
    /// Returns whether the user was told.
    fn on_announcement(&mut self, now: Instant, sequence: Option<u16>, notice: Notice) -> bool {
        if let (Some(new), Some(last)) = (sequence, self.sequence)
            && last.wrapping_sub(new) < 64
        {
            return false;
        }
        self.sequence = sequence;
        match &mut self.state {
            State::PendingRelease(_) => self.state = State::NoPermission,
            State::Queued { poll, .. } if notice == Notice::Idle => poll.at = now,
            State::Queued { .. } | State::NoPermission | State::PendingRequest(_) | State::HasPermission { .. } => {}
        }
        self.silent_at = (notice != Notice::Idle).then_some(now + END_OF_MEDIA);
        self.hear(notice)
    }

    fn hear(&mut self, notice: Notice) -> bool {
        // A talker who has moved is no new talker.
        if let (Some(Notice::Taken(known)), Notice::Taken(talker)) = (&mut self.heard, &notice) {
            known.location = talker.location;
        }
        let is_news = self.heard.as_ref() != Some(&notice);
        if is_news {
            (self.heard, self.revoking) = (Some(notice.clone()), None);
            self.notify(notice);
        }
        is_news
    }

    fn give_up(&mut self, now: Instant) {
        // What follows this radio's own talkburst is news, even if it was heard during it.
        if self.has_permission() {
            self.heard = None;
        }
        self.state = State::PendingRelease(Retry::after_first(now));
        self.send(Message::Release(Indicator::NONE));
    }

    fn finish(&mut self, notice: Notice) {
        self.state = State::NoPermission;
        self.notify(notice);
    }

    fn send(&mut self, message: Message) {
        self.output.push_back(Output::Send(message));
    }

    fn notify(&mut self, notice: Notice) {
        self.output.push_back(Output::Notice(notice));
    }
}

impl Retry {
    fn after_first(now: Instant) -> Self {
        Self { at: now + RESEND, sent: 1 }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const RELEASE: Output = Output::Send(Message::Release(Indicator::NONE));

    fn receive(radio: &mut Participant, now: Instant, message: Message) -> Vec<Output> {
        radio.output.clear();
        radio.handle_message(now, message, Extension::default());
        radio.output.drain(..).collect()
    }

    fn run_out(radio: &mut Participant) -> Vec<Output> {
        while let Some(due) = radio.poll_timeout() {
            radio.handle_timeout(due);
        }
        radio.output.drain(..).collect()
    }

    fn taken(sequence: u16) -> Message {
        Message::Taken {
            talker: None,
            may_request: true,
            sequence: Some(sequence),
            indicator: Indicator::NORMAL,
            ssrc: None,
        }
    }

    #[test]
    fn an_unanswered_press_is_repeated_then_reported_and_withdrawn() {
        let mut radio = Participant::default();
        radio.press(Instant::now(), 0, Indicator::NORMAL, false);
        let output = run_out(&mut radio);
        let (requests, rest) = output.split_at(SENDS.into());
        assert!(requests.iter().all(|sent| matches!(sent, Output::Send(Message::Request { .. }))));
        assert_eq!(rest[..2], [Output::Notice(Notice::NoAnswer), RELEASE]);
    }

    #[test]
    fn a_refusal_of_an_earlier_request_does_not_end_an_urgent_one() {
        let (mut radio, now, deny) = (Participant::default(), Instant::now(), Message::Deny(DenyCause::OTHER));
        radio.press(now, 0, Indicator::EMERGENCY, false);
        assert_eq!(receive(&mut radio, now, deny.clone()), []);
        radio.handle_timeout(now + RESEND);
        assert_eq!(receive(&mut radio, now + RESEND, deny), [Output::Notice(Notice::Denied(DenyCause::OTHER))]);
    }

    #[test]
    fn only_an_urgent_request_that_has_lost_its_place_in_the_queue_is_made_again() {
        let outcome = |indicator| {
            let (mut radio, now) = (Participant::default(), Instant::now());
            radio.press(now, 0, indicator, false);
            radio.handle_timeout(now + RESEND);
            receive(&mut radio, now + RESEND, Message::QueuePosition { position: 1, priority: 0 });
            receive(&mut radio, now + RESEND, Message::QueuePosition { position: NOT_QUEUED, priority: 0 })
        };
        assert_eq!(outcome(Indicator::NORMAL), [Output::Notice(Notice::Denied(DenyCause::OTHER))]);
        let again = Message::Request { priority: 0, indicator: Indicator::EMERGENCY };
        assert_eq!(outcome(Indicator::EMERGENCY), [Output::Send(again)]);
    }

    #[test]
    fn an_unwanted_grant_is_given_back() {
        let granted = Message::Granted { seconds: 30, ssrc: None, priority: 0, indicator: Indicator::NORMAL };
        assert_eq!(receive(&mut Participant::default(), Instant::now(), granted), [RELEASE]);
    }

    #[test]
    fn an_overtaken_idle_is_ignored_across_the_wrap() {
        let (mut radio, now) = (Participant::default(), Instant::now());
        assert_eq!(receive(&mut radio, now, taken(0)).len(), 1);
        let idle = Message::Idle { sequence: Some(65535), indicator: Indicator::NORMAL };
        assert_eq!(receive(&mut radio, now, idle), []);
    }

    #[test]
    fn a_talker_whose_idle_was_lost_is_forgotten() {
        let mut radio = Participant::default();
        receive(&mut radio, Instant::now(), taken(1));
        assert_eq!(run_out(&mut radio), [Output::Notice(Notice::Idle)]);
    }
}
