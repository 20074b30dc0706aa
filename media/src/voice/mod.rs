//! Every codec behind one encoder and one decoder. Between them, sound is 16 kHz mono.

mod conceal;
mod detector;
mod narrowband;

use std::panic::{AssertUnwindSafe, catch_unwind};

use audio_codec::{Decoder as _, Encoder as _, g722, pcma, pcmu};
use opus_rs::{Application, OpusDecoder, OpusEncoder};

use crate::Codec;
use crate::amr::{self, FRAME_SAMPLES, Packing, SAMPLE_RATE};
pub use conceal::Concealer;
pub use detector::Detector;
pub use narrowband::Filter;

/// 20 ms of sound.
pub type Samples = [i16; FRAME_SAMPLES];

const OPUS_BITRATE: i32 = 28_000;
const OPUS_COMPLEXITY: i32 = 5;
/// RFC 6716 §3.2.5: a packet holds at most 120 ms.
const LONGEST_OPUS: usize = 6 * FRAME_SAMPLES;

/// The root mean square.
pub fn level(sound: &[i16]) -> f32 {
    (sound.iter().map(|&sample| f32::from(sample).powi(2)).sum::<f32>() / sound.len().max(1) as f32).sqrt()
}

pub struct Encoder(Encoding);

enum Encoding {
    AmrWb(Box<amr::Encoder>),
    Opus(Box<OpusEncoder>),
    G722(Box<g722::G722Encoder>),
    G711(Box<dyn audio_codec::Encoder>, Filter),
    /// A vocoder gives no bytes.
    None,
}

impl Encoder {
    pub fn new(codec: Codec) -> Self {
        Self(match codec {
            Codec::AmrWb => Encoding::AmrWb(Box::default()),
            Codec::Opus => {
                let mut opus = OpusEncoder::new(SAMPLE_RATE as i32, 1, Application::Voip).expect("Opus has this rate");
                (opus.bitrate_bps, opus.complexity) = (OPUS_BITRATE, OPUS_COMPLEXITY);
                Encoding::Opus(Box::new(opus))
            }
            Codec::G722 => Encoding::G722(Box::default()),
            Codec::Pcmu => Encoding::G711(Box::new(pcmu::PcmuEncoder::new()), Filter::default()),
            Codec::Pcma => Encoding::G711(Box::new(pcma::PcmaEncoder::new()), Filter::default()),
            Codec::Imbe | Codec::Ambe | Codec::Tetra => Encoding::None,
        })
    }

    /// An RTP payload. AMR-WB is octet-aligned.
    pub fn encode(&mut self, samples: &Samples) -> Vec<u8> {
        match &mut self.0 {
            Encoding::AmrWb(amr) => {
                let mut payload = Vec::new();
                amr::pack(&[amr.encode(samples)], Packing::OctetAligned, &mut payload);
                payload
            }
            Encoding::Opus(opus) => {
                let mut payload = [0; 400];
                let length = opus.encode_i16(samples, FRAME_SAMPLES, &mut payload).unwrap_or(0);
                payload[..length].to_vec()
            }
            Encoding::G722(g722) => g722.encode(samples),
            Encoding::G711(g711, filter) => g711.encode(&filter.halve(samples)),
            Encoding::None => Vec::new(),
        }
    }
}

pub struct Decoder(Decoding);

enum Decoding {
    AmrWb(Box<amr::Decoder>),
    Opus(Box<OpusDecoder>),
    G722(Box<g722::G722Decoder>, Concealer),
    G711(Box<dyn audio_codec::Decoder>, Filter, Concealer),
    /// A vocoder gives no sound.
    None,
}

impl Decoder {
    pub fn new(codec: Codec) -> Self {
        let g711 = |decoder| Decoding::G711(decoder, Filter::default(), Concealer::default());
        Self(match codec {
            Codec::AmrWb => Decoding::AmrWb(Box::default()),
            Codec::Opus => {
                Decoding::Opus(Box::new(OpusDecoder::new(SAMPLE_RATE as i32, 1).expect("Opus has this rate")))
            }
            Codec::G722 => Decoding::G722(Box::default(), Concealer::default()),
            Codec::Pcmu => g711(Box::new(pcmu::PcmuDecoder::new())),
            Codec::Pcma => g711(Box::new(pcma::PcmaDecoder::new())),
            Codec::Imbe | Codec::Ambe | Codec::Tetra => Decoding::None,
        })
    }

    /// `None` if the payload is broken. AMR-WB must be octet-aligned.
    pub fn decode(&mut self, payload: &[u8]) -> Option<Vec<i16>> {
        let sound = match &mut self.0 {
            Decoding::AmrWb(amr) => {
                let mut frames = Vec::new();
                amr::unpack(payload, Packing::OctetAligned, &mut frames)?;
                frames.iter().flat_map(|frame| amr.decode(frame)).collect()
            }
            Decoding::Opus(_) if payload.is_empty() => return None,
            Decoding::Opus(_) => self.decode_opus(payload, LONGEST_OPUS)?,
            Decoding::G722(g722, concealer) => concealer.follow(g722.decode(payload)),
            Decoding::G711(g711, filter, concealer) => concealer.follow(filter.double(&g711.decode(payload))),
            Decoding::None => return None,
        };
        (!sound.is_empty()).then_some(sound)
    }

    /// Stands in for 20 ms that are missing.
    pub fn conceal(&mut self) -> Samples {
        match &mut self.0 {
            Decoding::AmrWb(amr) => amr.decode(&amr::Frame::LOST),
            Decoding::Opus(_) => self
                .decode_opus(&[], FRAME_SAMPLES)
                .and_then(|sound| sound.try_into().ok())
                .unwrap_or([0; FRAME_SAMPLES]),
            Decoding::G722(_, concealer) | Decoding::G711(.., concealer) => concealer.conceal(),
            Decoding::None => [0; FRAME_SAMPLES],
        }
    }

    /// The library is young, and the payload is a peer's. So a panic in it counts as a broken frame.
    fn decode_opus(&mut self, payload: &[u8], room: usize) -> Option<Vec<i16>> {
        let (Decoding::Opus(opus), mut sound) = (&mut self.0, vec![0.0; room]) else { return None };
        let outcome = catch_unwind(AssertUnwindSafe(|| opus.decode(payload, room, &mut sound)));
        let length = outcome.map_err(|_| *self = Self::new(Codec::Opus)).ok()?.ok()?;
        Some(sound.get(..length)?.iter().map(|sample| (sample * 32768.0).round() as i16).collect())
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    use super::*;

    #[test]
    fn every_codec_carries_a_tone_and_bridges_a_lost_frame() {
        let tone: Samples = std::array::from_fn(|n| (8000.0 * (n as f32 * std::f32::consts::TAU / 40.0).sin()) as i16);
        for codec in Codec::ALL {
            let (mut encoder, mut decoder) = (Encoder::new(codec), Decoder::new(codec));
            let last = (0..10).map(|_| decoder.decode(&encoder.encode(&tone)).unwrap()).last().unwrap();
            assert_eq!(last.len(), FRAME_SAMPLES);
            assert!((0.8..1.2).contains(&(level(&last) / level(&tone))), "{codec:?}");
            assert!(level(&decoder.conceal()) > level(&tone) / 3.0, "{codec:?}");
        }
    }

    #[test]
    fn no_payload_stops_a_decoder() {
        let mut random = StdRng::seed_from_u64(1);
        for codec in Codec::ALL {
            let mut decoder = Decoder::new(codec);
            for _ in 0..2000 {
                let payload = Vec::from_iter((0..random.random_range(0..200)).map(|_| random.random::<u8>()));
                assert!(decoder.decode(&payload).is_none_or(|sound| sound.len() <= 24 * FRAME_SAMPLES));
                decoder.conceal();
            }
        }
    }
}
