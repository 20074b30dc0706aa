//! The floor and the speech of one off-network call.

use std::time::Instant;

use floor::off_network::{Claim, Floor, Rules};
use floor::participant::{Notice, Talker};
use floor::{DenyCause, Hears, Rank, Urgency};
use media::amr::{FRAME_SAMPLES, Frame};
use media::rtp::Header;
use sip::body::Terms;

use super::context::Context;
use super::packet::Packet;
use crate::{Audio, Event, Group};

pub(super) const PAYLOAD_TYPE: u8 = 96;

pub(super) struct Talk {
    pub name: Group,
    pub floor: Floor,
    terms: Terms,
    /// It has no floor control.
    is_duplex: bool,
    pressed_at: Option<Instant>,
    /// Of this radio's talkburst.
    frames: u32,
}

fn rules(terms: &Terms) -> Rules {
    let &Terms { talk_limit, talk_warning, queue_depth, queue_timeout, is_dual, .. } = terms;
    let hears = Hears::NAMES.iter().find(|(_, name)| *name == terms.hears).map_or(Hears::Both, |&(hears, _)| hears);
    Rules { talk_limit, talk_warning, queue_depth, queue_timeout, is_dual, hears }
}

impl Talk {
    pub(super) fn new(name: Group, terms: Terms, is_duplex: bool) -> Self {
        Self { name, floor: Floor::new(rules(&terms)), terms, is_duplex, pressed_at: None, frames: 0 }
    }

    pub(super) fn terms(&self) -> &Terms {
        &self.terms
    }

    pub(super) fn set_terms(&mut self, terms: Terms) {
        (self.floor.rules, self.terms) = (rules(&terms), terms);
    }

    /// The radio keeps to its profile, since no server is there to. Returns whether the press may go ahead.
    pub(super) fn permits(&self, cx: &mut Context, urgency: Urgency) -> bool {
        let right = match urgency {
            Urgency::Normal => None,
            Urgency::ImminentPeril => Some("imminent-peril-call"),
            Urgency::Emergency => Some("emergency-call"),
        };
        if let Some(right) = right.filter(|right| !self.terms.allow(right)) {
            cx.fail(&self.name, 403, &format!("this needs the right {right}"));
            return false;
        }
        if self.terms.is_receive_only {
            let notice = Notice::Denied(DenyCause::RECEIVE_ONLY);
            cx.events.push_back(Event::Floor { group: self.name.clone(), notice, waited: None });
        }
        !self.terms.is_receive_only
    }

    pub(super) fn press(&mut self, cx: &mut Context, pressed_at: Instant, urgency: Urgency, is_broadcast: bool) {
        let ssrc = cx.entropy.ssrc();
        let claim = Claim {
            ssrc,
            talker: Talker { ssrc: Some(ssrc), ..cx.talker() },
            rank: Rank { urgency, priority: self.terms.priority },
            may_override: self.terms.allow("override"),
            is_broadcast,
            is_from_server: false,
        };
        self.release(cx);
        self.pressed_at = Some(pressed_at);
        if self.is_duplex { self.floor.seize(cx.now, claim) } else { self.floor.press(cx.now, claim) }
    }

    pub(super) fn release(&mut self, cx: &mut Context) {
        self.floor.release(cx.now);
        self.finish_talkburst(cx);
    }

    pub(super) fn speak(&mut self, cx: &mut Context, frame: Frame) {
        if let Some(&Claim { ssrc, .. }) = self.floor.own() {
            let (sequence, timestamp) = (self.frames as u16, self.frames.wrapping_mul(FRAME_SAMPLES as u32));
            let header = Header { marker: self.frames == 0, payload_type: PAYLOAD_TYPE, sequence, timestamp, ssrc };
            cx.packets.push(Packet::Audio(header, frame));
            self.frames += 1;
        }
    }

    /// Returns speech that is to be played.
    pub(super) fn handle(&mut self, now: Instant, packet: &Packet) -> Option<Event> {
        match *packet {
            Packet::Floor(ref message) if !self.is_duplex => self.floor.handle_message(now, message.clone()),
            Packet::Audio(Header { ssrc, sequence, timestamp, marker, .. }, frame)
                if self.is_duplex || self.floor.handle_audio(now, ssrc) =>
            {
                let audio = Audio { ssrc, sequence, timestamp, marker, frame };
                return Some(Event::Audio { group: self.name.clone(), audio });
            }
            _ => {}
        }
        None
    }

    /// Posts the floor's messages, and returns what the user is to be told.
    pub(super) fn drain(&mut self, cx: &mut Context) -> Vec<Event> {
        let messages = std::iter::from_fn(|| self.floor.poll_message());
        cx.packets.extend(messages.filter(|_| !self.is_duplex).map(Packet::Floor));
        if self.floor.own().is_none() {
            self.finish_talkburst(cx);
        }
        let describe = |notice| {
            let waited = self.pressed_at.filter(|_| matches!(notice, Notice::Granted { .. })).map(|at| cx.now - at);
            Event::Floor { group: self.name.clone(), notice, waited }
        };
        std::iter::from_fn(|| self.floor.poll_notice()).map(describe).collect()
    }

    fn finish_talkburst(&mut self, cx: &mut Context) {
        if self.frames > 0 {
            cx.events.push_back(Event::Spoke { group: self.name.clone(), frames: std::mem::take(&mut self.frames) });
        }
    }
}
