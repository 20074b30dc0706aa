//! Speech to frames and back.

use codec_core::codecs::amr::AmrCodec;
use codec_core::types::{CodecConfig, CodedFrame, VariableRateCodec};

use super::{COMFORT_NOISE, FRAME_SAMPLES, Frame, NO_DATA, SPEECH_LOST};

/// 12.65 kbit/s, the highest mode of the set that every 3GPP network carries (TS 26.103).
const MODE: u8 = 2;

fn codec() -> AmrCodec {
    AmrCodec::new(&CodecConfig::amr_wb()).expect("the default configuration is valid")
}

pub struct Encoder(AmrCodec);

impl Default for Encoder {
    fn default() -> Self {
        let config = CodecConfig::amr_wb().with_amr_mode_set(&[MODE]).with_amr_dtx(false);
        Self(AmrCodec::new(&config).expect("the mode exists"))
    }
}

impl Encoder {
    pub fn encode(&mut self, samples: &[i16; FRAME_SAMPLES]) -> Frame {
        let coded = self.0.encode_frame(samples).ok();
        coded.and_then(|coded| Frame::new(coded.mode, &coded.data)).unwrap_or(Frame::LOST)
    }
}

pub struct Decoder(AmrCodec);

impl Default for Decoder {
    fn default() -> Self {
        Self(codec())
    }
}

impl Decoder {
    /// A lost frame is concealed, and one that cannot be decoded is silence.
    pub fn decode(&mut self, frame: &Frame) -> [i16; FRAME_SAMPLES] {
        let mut coded = match frame.frame_type {
            COMFORT_NOISE => CodedFrame::comfort_noise(frame.data().to_vec()),
            NO_DATA => CodedFrame::no_data(),
            SPEECH_LOST => CodedFrame { mode: MODE, ..CodedFrame::lost() },
            mode => CodedFrame::speech(mode, frame.data().to_vec()),
        };
        coded.quality_ok &= frame.good;
        let samples = self.0.decode_frame(&coded).ok();
        samples.and_then(|samples| samples.try_into().ok()).unwrap_or([0; FRAME_SAMPLES])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_tone_survives_coding_and_a_lost_frame() {
        let (mut encoder, mut decoder) = (Encoder::default(), Decoder::default());
        let tone = std::array::from_fn(|n| (8000.0 * (n as f32 * std::f32::consts::TAU / 32.0).sin()) as i16);
        for n in 0..20 {
            let frame = encoder.encode(&tone);
            assert_eq!(frame.data().len(), 32);
            let peak = decoder.decode(if n == 19 { &Frame::LOST } else { &frame }).into_iter().max().unwrap();
            assert!(n < 5 || (3000..12_000).contains(&peak), "frame {n} peaks at {peak}");
        }
    }
}
