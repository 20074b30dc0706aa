//! What a room hands to the mixer. Without a phone or a second codec, that is nothing.

use std::sync::Arc;
use std::time::Instant;

use super::audience::Stage;
use super::leg::Leg;
use super::speech::Speech;
use super::{Context, RoomId};
use crate::Codec;
use crate::mixer::{Order, Talker};

#[derive(Debug)]
pub(super) struct Mixing {
    room: RoomId,
    /// That of the radios that have yet to answer.
    expected: Codec,
    /// The room's radios, by codec. Those with a vocoder get nothing from the mixer.
    radios: [u32; Codec::ALL.len()],
    phones: u32,
    /// Phones ring, and will hear the call from its start if they answer by then.
    remembers_until: Option<Instant>,
    /// As the mixer was last told. `None` until it knows this room.
    told: Option<Vec<Talker>>,
}

impl Mixing {
    pub(super) fn new(room: RoomId, expected: Codec) -> Self {
        Self { room, expected, radios: Default::default(), phones: 0, remembers_until: None, told: None }
    }

    pub(super) fn has_phones(&self) -> bool {
        self.phones > 0
    }

    pub(super) fn is_active(&self) -> bool {
        self.told.as_ref().is_some_and(|talkers| !talkers.is_empty())
    }

    pub(super) fn count(&mut self, leg: &Leg, change: i32) {
        let count =
            if leg.phone.is_some() { Some(&mut self.phones) } else { self.radios.get_mut(leg.format.codec as usize) };
        count.into_iter().for_each(|count| *count = count.saturating_add_signed(change));
    }

    pub(super) fn remember(&mut self, cx: &mut Context, until: Instant) {
        if self.remembers_until.replace(until).is_none() {
            self.told.get_or_insert_default();
            cx.order(Order::Remember { room: self.room, until });
        }
    }

    pub(super) fn forget(&self, cx: &mut Context) {
        if self.remembers_until.is_some() {
            cx.order(Order::Forget { room: self.room });
        }
    }

    /// Tells the mixer who talks and in which codecs, if it needs that and it has changed.
    pub(super) fn update(&mut self, cx: &mut Context, stage: &Stage, is_duplex: bool, expects_radios: bool) {
        let is_wanted = |codec: Codec| self.radios[codec as usize] > 0 || expects_radios && codec == self.expected;
        let others = |own: Codec| Codec::ALL.into_iter().filter(move |&codec| codec != own && is_wanted(codec));
        let has_listeners = self.has_phones() || self.remembers_until.is_some_and(|until| cx.now < until);
        let talkers = stage.iter().enumerate().filter_map(|(place, talkburst)| {
            let leg = cx.legs.get(talkburst.talker).filter(|leg| !leg.format.codec.is_vocoder())?;
            let (codec, overriding) = (leg.format.codec, (stage.len() > 1 && !is_duplex).then_some(place == 1));
            let wanted = Vec::from_iter(others(codec));
            (has_listeners || !wanted.is_empty()).then_some(Talker {
                burst: talkburst.number,
                leg: leg.id,
                codec,
                wanted,
                overriding,
            })
        });
        let talkers = Vec::from_iter(talkers);
        if self.told.as_deref().unwrap_or_default() != talkers {
            cx.order(Order::Stage { room: self.room, talkers: talkers.clone() });
            self.told = Some(talkers);
        }
    }

    pub(super) fn pass_on(&self, cx: &mut Context, speech: &Speech) {
        let Some(talkers) = self.told.as_ref().filter(|_| !speech.payload.is_empty()) else { return };
        let talker = talkers.iter().find(|talker| talker.leg == cx.legs[speech.talker].id);
        if let Some(&Talker { burst, .. }) = talker {
            let (at, timestamp, payload) = (cx.now, speech.timestamp, Arc::new(speech.payload.clone()));
            cx.order(Order::Speech { room: self.room, burst, at, timestamp, payload });
        }
    }

    pub(super) fn close(&self, cx: &mut Context) {
        if self.told.is_some() {
            cx.order(Order::Close { room: self.room });
        }
    }
}
