//! A recording as it is stored, and as WAV.
//!
//! A part is a version byte and then packets, each as: the codec (1 byte), the milliseconds since the
//! talkburst began (4), the RTP timestamp (4), the payload's length (2), and the payload. Numbers are big-endian.

use std::io::Cursor;
use std::time::Duration;

use anyhow::{Context, ensure};
use media::Codec;
use media::amr::SAMPLE_RATE;
use media::voice::Decoder;

const VERSION: u8 = 1;
/// A packet names one by its place here.
pub(super) const CODECS: [Codec; 8] =
    [Codec::AmrWb, Codec::Opus, Codec::G722, Codec::Pcmu, Codec::Pcma, Codec::Imbe, Codec::Ambe, Codec::Tetra];
/// A timestamp that is further from its packet's arrival is not believed.
const MOST_DRIFT: i64 = 2 * SAMPLE_RATE as i64;
/// A gap up to this long is a loss, and is concealed. A longer one is silence.
const LONGEST_LOSS: usize = SAMPLE_RATE as usize / 10;

pub(super) struct Packet<'a> {
    pub codec: Codec,
    pub milliseconds: u32,
    pub timestamp: u32,
    pub payload: &'a [u8],
}

pub(super) fn add(part: &mut Vec<u8>, time: Duration, codec: Codec, timestamp: u32, payload: &[u8]) {
    part.extend(part.is_empty().then_some(VERSION));
    part.extend(CODECS.iter().position(|&known| known == codec).map(|place| place as u8));
    part.extend([time.as_millis() as u32, timestamp].into_iter().flat_map(u32::to_be_bytes));
    part.extend((payload.len() as u16).to_be_bytes());
    part.extend(payload);
}

pub(super) fn take<'a>(bytes: &mut &'a [u8]) -> Option<Packet<'a>> {
    let (&[codec, a, b, c, d, e, f, g, h, high, low], rest) = bytes.split_first_chunk()?;
    let (payload, rest) = rest.split_at_checked(u16::from_be_bytes([high, low]).into())?;
    *bytes = rest;
    let [milliseconds, timestamp] = [[a, b, c, d], [e, f, g, h]].map(u32::from_be_bytes);
    Some(Packet { codec: *CODECS.get(usize::from(codec))?, milliseconds, timestamp, payload })
}

/// 16 kHz mono, from the first packet on, with each in the place that its talker gave it.
pub(crate) fn to_wav(parts: &[Vec<u8>]) -> anyhow::Result<Vec<u8>> {
    let (mut placed, mut anchor) = (Vec::new(), None);
    for part in parts {
        ensure!(part.first() == Some(&VERSION), "the recording is from a newer Talkburst");
        let mut rest = &part[1..];
        while !rest.is_empty() {
            let packet = take(&mut rest).context("the recording is damaged")?;
            let arrival = i64::from(packet.milliseconds) * i64::from(SAMPLE_RATE) / 1000;
            let by_timestamp = |(timestamp, place): (u32, i64)| {
                let ticks = i64::from(packet.timestamp.wrapping_sub(timestamp) as i32);
                place + ticks * i64::from(SAMPLE_RATE) / i64::from(packet.codec.clock_rate())
            };
            let place =
                anchor.map(by_timestamp).filter(|place| (place - arrival).abs() <= MOST_DRIFT).unwrap_or(arrival);
            anchor = Some((packet.timestamp, place));
            placed.push((place, packet));
        }
    }
    placed.sort_by_key(|&(place, _)| place);
    let (first, mut sound, mut decoding) =
        (placed.first().map_or(0, |&(place, _)| place), Vec::new(), None::<(Codec, Decoder)>);
    for (place, Packet { codec, payload, .. }) in placed {
        decoding.take_if(|(current, _)| *current != codec);
        let ((_, decoder), start) =
            (decoding.get_or_insert_with(|| (codec, Decoder::new(codec))), (place - first) as usize);
        while (1..=LONGEST_LOSS).contains(&start.saturating_sub(sound.len())) {
            sound.extend(decoder.conceal());
        }
        sound.resize(start, 0);
        sound.extend(decoder.decode(payload).unwrap_or_default());
    }
    let spec = hound::WavSpec {
        channels: 1,
        sample_rate: SAMPLE_RATE,
        bits_per_sample: 16,
        sample_format: hound::SampleFormat::Int,
    };
    let mut wav = Cursor::new(Vec::new());
    let mut writer = hound::WavWriter::new(&mut wav, spec)?;
    sound.into_iter().try_for_each(|sample| writer.write_sample(sample))?;
    writer.finalize()?;
    Ok(wav.into_inner())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn samples(packets: &[(u64, u32)]) -> usize {
        let mut part = Vec::new();
        packets.iter().for_each(|&(at, timestamp)| {
            add(&mut part, Duration::from_millis(at), Codec::Pcmu, timestamp, &[0x55; 160])
        });
        hound::WavReader::new(Cursor::new(to_wav(&[part]).unwrap())).unwrap().len() as usize
    }

    #[test]
    fn packets_go_where_their_timestamps_say_unless_those_are_absurd() {
        assert_eq!(samples(&[(5, u32::MAX - 159), (70, 160), (71, 0)]), 3 * 320);
        assert_eq!(samples(&[(0, 0), (1000, 8000)]), 16_320);
        assert_eq!(samples(&[(0, 0), (20, 1 << 30), (40, (1 << 30) + 160)]), 3 * 320);
        assert!(to_wav(&[vec![9]]).is_err() && to_wav(&[vec![1, 0, 0]]).is_err());
    }
}
