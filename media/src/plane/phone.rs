//! Makes a plain phone a leg like any other: its keys and its voice ask for the floor, and tones answer.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use floor::{Indicator, Message, NOT_QUEUED};

use super::budget::{Budget, Price};
use super::keypad::{Digit, Keypad};
use super::leg::LegKey;
use super::room::Room;
use super::{Context, Discard, Event, PhoneLink};
use crate::amr::FRAME_TIME;
use crate::mixer::{Order, Tone};
use crate::payload::Payload;
use crate::rtp::Header;

/// How long a talker's echo may outlast the talkburst. It is less than what is sent on, so no word is lost.
const ECHO: Duration = Duration::from_millis(150);
/// How much that was said before speech was detected is sent on, and the most that waits for a grant.
const PRE_ROLL: Duration = Duration::from_millis(200);
const MAX_WAITING: usize = 100;
const FIRST_INDEX: u64 = 1000;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Key {
    #[default]
    Up,
    Asking,
    Queued,
    Talking,
}

#[derive(Debug, Default)]
pub(super) struct Phone {
    pub link: PhoneLink,
    key: Key,
    /// The key is held by speech, and not by a digit.
    is_by_voice: bool,
    /// Speech has been refused or cut off, and presses again only after a pause.
    awaits_pause: bool,
    echo_until: Option<Instant>,
    keypad: Keypad,
    recent: VecDeque<(Instant, Header, Vec<u8>)>,
    /// Bounds the decoding that voice activation takes.
    listening: Option<Budget>,
    sent: u64,
}

/// A phone's leg, during one turn.
pub(super) struct Handset<'a, 'b> {
    pub cx: &'a mut Context<'b>,
    pub key: LegKey,
}

impl Handset<'_, '_> {
    fn phone(&mut self) -> Option<&mut Phone> {
        self.cx.legs[self.key].phone.as_deref_mut()
    }

    fn state(&mut self) -> Key {
        self.phone().map_or(Key::Up, |phone| phone.key)
    }

    /// Sets the key, and tells the user.
    fn signal(&mut self, key: Key, tone: Tone) {
        let Some(phone) = self.phone() else { return };
        phone.awaits_pause = phone.is_by_voice && matches!(tone, Tone::Denied | Tone::Revoked);
        phone.key = key;
        self.cue(tone);
    }

    pub(super) fn cue(&mut self, tone: Tone) {
        let phone = self.cx.legs[self.key].id;
        self.cx.order(Order::Cue { phone, tone });
    }

    pub(super) fn receive(&mut self, room: Option<&mut Room>, header: &Header, payload: &[u8]) -> Result<(), Discard> {
        let (now, leg) = (self.cx.now, &mut self.cx.legs[self.key]);
        let (id, format, Some(phone)) = (leg.id, leg.format, leg.phone.as_deref_mut()) else { return Ok(()) };
        if !format.accepts(header.payload_type) {
            let is_event = phone.link.event_types.contains(&header.payload_type);
            let digit = is_event.then(|| phone.keypad.read(now, header, payload)).flatten();
            digit.into_iter().zip([room]).for_each(|(digit, room)| self.on_digit(room, digit));
            return Ok(());
        }
        let has_floor = room.as_ref().is_some_and(|room| room.lets_talk(self.key));
        if phone.link.voice_activated && phone.listening.get_or_insert(Budget::new(now)).spend(now, Price::DECODING, 1)
        {
            let keeps_all = phone.key == Key::Asking && phone.is_by_voice;
            while phone.recent.len() == MAX_WAITING
                || !keeps_all && phone.recent.front().is_some_and(|(at, ..)| *at + PRE_ROLL < now)
            {
                phone.recent.pop_front();
            }
            phone.recent.extend((!has_floor).then(|| (now, *header, payload.to_vec())));
            let payload = Arc::new(Payload::new(format.codec, format.packing, payload));
            self.cx.order(Order::Listen { phone: id, at: now, payload });
        }
        // A phone sends all the time, so audio without the floor is no offence.
        room.filter(|_| has_floor).map_or(Ok(()), |room| room.handle_audio(self.cx, self.key, header, payload))
    }

    pub(super) fn on_info_digit(&mut self, room: Option<&mut Room>, digit: Digit) {
        let now = self.cx.now;
        if self.phone().is_some_and(|phone| phone.keypad.is_new(now, digit, false)) {
            self.on_digit(room, digit);
        }
    }

    fn on_digit(&mut self, room: Option<&mut Room>, digit: Digit) {
        match (self.state(), digit) {
            _ if room.as_ref().is_some_and(|room| room.is_duplex()) => {}
            (Key::Up, Digit::Star) => self.press(room, false),
            (Key::Up, Digit::Hash) => {}
            _ => self.release(room),
        }
    }

    /// Speech takes only a free floor, since it may be the echo of the talker.
    pub(super) fn on_voice(&mut self, room: Option<&mut Room>, speaking: bool) {
        let (now, is_free) = (self.cx.now, room.as_ref().is_none_or(|room| room.is_free()));
        let Some(phone) = self.phone() else { return };
        phone.awaits_pause &= speaking;
        match (phone.key, speaking) {
            (Key::Up, true) if !is_free => phone.echo_until = Some(now + ECHO),
            (Key::Up, true) if !phone.awaits_pause && phone.echo_until.is_none_or(|until| until <= now) => {
                self.press(room, true)
            }
            (Key::Up, _) | (_, true) => {}
            (_, false) if phone.is_by_voice => self.release(room),
            (_, false) => {}
        }
    }

    fn press(&mut self, room: Option<&mut Room>, is_by_voice: bool) {
        self.phone().into_iter().for_each(|phone| (phone.key, phone.is_by_voice) = (Key::Asking, is_by_voice));
        match room {
            Some(room) => room.press(self.cx, self.key, Indicator::NORMAL),
            None => self.cx.events.push_back(Event::Pressed { leg: self.cx.legs[self.key].id }),
        }
    }

    fn release(&mut self, room: Option<&mut Room>) {
        self.signal(Key::Up, Tone::Released);
        room.into_iter().for_each(|room| room.release(self.cx, self.key));
    }

    /// A press that started the call now asks for its floor.
    pub(super) fn on_joined(&mut self, room: &mut Room) {
        match self.phone().filter(|phone| phone.key != Key::Up).map(|phone| phone.is_by_voice) {
            Some(true) if !room.is_free() => self.signal(Key::Up, Tone::Denied),
            Some(is_by_voice) => self.press(Some(room), is_by_voice),
            None => {}
        }
    }

    /// The floor is out of reach: the call is over, or could not be started.
    pub(super) fn let_go(&mut self) {
        match self.state() {
            Key::Up => {}
            Key::Talking => self.signal(Key::Up, Tone::Revoked),
            Key::Asking | Key::Queued => self.signal(Key::Up, Tone::Denied),
        }
    }

    pub(super) fn on_granted(&mut self, room: &mut Room) {
        let Some(phone) = self.phone() else { return };
        let (said, is_by_voice) = (std::mem::take(&mut phone.recent), phone.is_by_voice);
        self.signal(Key::Talking, Tone::Granted);
        for (_, header, payload) in said.into_iter().filter(|_| is_by_voice) {
            let _ = room.handle_audio(self.cx, self.key, &header, &payload);
        }
    }

    pub(super) fn on_ended(&mut self) {
        if self.state() == Key::Talking {
            self.let_go();
        }
    }

    pub(super) fn on_floor_message(&mut self, message: &Message) {
        match (self.state(), message) {
            (Key::Asking | Key::Queued, Message::Deny(_)) | (Key::Talking, Message::Revoke(_)) => self.let_go(),
            (Key::Asking, &Message::QueuePosition { position, .. }) if position != NOT_QUEUED => {
                self.signal(Key::Queued, Tone::Queued)
            }
            _ => {}
        }
    }

    /// One SSRC, and timestamps that follow the mixer's clock, whoever talks.
    pub(super) fn send(&mut self, tick: u64, payload: &Payload) {
        let leg = &mut self.cx.legs[self.key];
        let Some(phone) = leg.phone.as_deref_mut().filter(|_| leg.listening) else { return };
        let (index, timestamp) =
            (FIRST_INDEX + phone.sent, (tick as u32).wrapping_mul(leg.format.codec.ticks(FRAME_TIME)));
        let header = Header {
            marker: phone.sent == 0,
            payload_type: leg.format.send_type,
            sequence: index as u16,
            timestamp,
            ssrc: leg.ssrc,
        };
        phone.sent += 1;
        leg.reporter.count_sent(self.cx.now, &header, payload.bytes_for(&leg.format).len());
        leg.send_rtp(&header, index, payload.bytes_for(&leg.format), self.cx.outbox);
        self.cx.counters.audio_sent += 1;
    }
}
