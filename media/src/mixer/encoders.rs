//! Encodes each distinct sound once for each codec.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use crate::Codec;
use crate::amr::{FRAME_SAMPLES, Packing};
use crate::payload::Payload;
use crate::plane::LegId;
use crate::voice::{Encoder, Samples};

/// An encoder that has not been used for this many ticks is dropped.
const IDLE_TICKS: u64 = 100;

/// What makes two listeners' sounds the same.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Recipe {
    /// These talkbursts, each at full level or quieter.
    Mix(Vec<(u64, bool)>),
    /// The silence after such a mix.
    After(Vec<(u64, bool)>),
    /// With a tone, or delayed.
    Personal(LegId),
}

struct Slot {
    encoder: Encoder,
    latest: Option<(u64, Arc<Payload>)>,
}

#[derive(Default)]
pub(super) struct Encoders {
    slots: BTreeMap<(Recipe, Codec), Slot>,
    silences: BTreeMap<Codec, Arc<Payload>>,
    pub frames: u64,
}

impl Encoders {
    /// A codec predicts from the past, and clicks if encoder and decoder have different ones. So an encoder that
    /// takes over is first given `past`: what its listener has just heard.
    pub(super) fn encode(
        &mut self,
        tick: u64,
        (recipe, codec): (Recipe, Codec),
        past: &VecDeque<Samples>,
        sound: &Samples,
    ) -> Arc<Payload> {
        let slot =
            self.slots.entry((recipe, codec)).or_insert_with(|| Slot { encoder: Encoder::new(codec), latest: None });
        if slot.latest.as_ref().is_none_or(|(made, _)| made + 1 < tick) {
            past.iter().for_each(|earlier| drop(slot.encoder.encode(earlier)));
        }
        slot.latest.take_if(|(made, _)| *made != tick);
        let (_, payload) = slot.latest.get_or_insert_with(|| {
            self.frames += 1;
            (tick, Arc::new(Payload::new(codec, Packing::OctetAligned, &slot.encoder.encode(sound))))
        });
        payload.clone()
    }

    /// One frame that is sent again and again, so that an idle phone costs no codec work.
    pub(super) fn silence(&mut self, codec: Codec) -> Arc<Payload> {
        let settle = || {
            let mut encoder = Encoder::new(codec);
            let bytes = (0..5).map(|_| encoder.encode(&[0; FRAME_SAMPLES])).last().unwrap_or_default();
            Arc::new(Payload::new(codec, Packing::OctetAligned, &bytes))
        };
        self.silences.entry(codec).or_insert_with(settle).clone()
    }

    pub(super) fn drop_idle(&mut self, tick: u64) {
        self.slots.retain(|_, slot| slot.latest.as_ref().is_some_and(|(made, _)| tick < made + IDLE_TICKS));
    }
}
