//! Turns a link's packets into frames of 16 kHz sound, and back.

use std::time::{Duration, Instant};

use media::Codec;
use media::amr::{FRAME_SAMPLES, FRAME_TIME};
use media::rtp::{self, Header};
use media::voice::{Concealer, Decoder, Encoder, Filter};

use super::channel::Signal;
use super::usrp::{self, Packet};
use crate::config::Framing;
use crate::observe::Dropped;

/// A sequence number that is further off than this starts afresh.
const MAX_STEP: i16 = 10;
/// So does one after this silence: dvmhost numbers each transmission from the start.
const FORGOTTEN_AFTER: Duration = Duration::from_millis(300);
/// RFC 3389.
const COMFORT_NOISE: u8 = 13;
/// RFC 4733 §2.3. Its payload type is dynamic.
const EVENT_LEN: usize = 4;

pub(super) struct Wire {
    coding: Coding,
    /// The SSRC and the sequence number of the latest packet, and when it came.
    latest: Option<(u32, u16, Instant)>,
    /// Less than a frame.
    rest: Vec<i16>,
    sequence: u32,
    is_keyed: bool,
}

enum Coding {
    Usrp { up: Filter, down: Filter, concealer: Concealer },
    Rtp(Box<Rtp>),
}

struct Rtp {
    codec: Codec,
    payload_type: u8,
    encoder: Encoder,
    decoder: Decoder,
    ssrc: u32,
    /// The timestamp of the latest packet, and when it went.
    sent: Option<(u32, Instant)>,
}

impl Wire {
    pub(super) fn new(framing: Framing, ssrc: u32) -> Self {
        let coding = match framing {
            Framing::Usrp => {
                Coding::Usrp { up: Filter::default(), down: Filter::default(), concealer: Concealer::default() }
            }
            Framing::Rtp { codec, payload_type } => {
                let (encoder, decoder) = (Encoder::new(codec), Decoder::new(codec));
                Coding::Rtp(Box::new(Rtp { codec, payload_type, encoder, decoder, ssrc, sent: None }))
            }
        };
        Self { coding, latest: None, rest: Vec::new(), sequence: 0, is_keyed: false }
    }

    pub(super) fn describe(&self) -> String {
        match &self.coding {
            Coding::Usrp { .. } => "USRP".into(),
            Coding::Rtp(it) => format!("RTP with {} as payload type {}", it.codec.name(), it.payload_type),
        }
    }

    pub(super) fn read(&mut self, now: Instant, packet: &[u8], signals: &mut Vec<Signal>) -> Result<(), Dropped> {
        self.latest.take_if(|(.., at)| *at + FORGOTTEN_AFTER < now);
        match &mut self.coding {
            Coding::Usrp { up, concealer, .. } => match usrp::parse(packet).ok_or(Dropped::Malformed)? {
                Packet::Voice { sequence, samples } => {
                    // As for AllStarLink, 0 is no number.
                    self.latest.take_if(|_| sequence == 0);
                    let lost = follow(&mut self.latest, now, 0, sequence as u16)?;
                    self.rest.extend((0..lost).flat_map(|_| concealer.conceal()));
                    self.rest.extend(concealer.follow(up.double(&samples)));
                }
                Packet::Unkey => {
                    self.latest = None;
                    signals.push(Signal::Unkey);
                }
                Packet::Other => self.latest = None,
            },
            // RFC 6263 §4.1 and §4.3.
            Coding::Rtp(_) if packet.is_empty() || rtp::is_rtcp(packet) => {}
            Coding::Rtp(it) => {
                let (header, payload) = rtp::parse(packet).ok_or(Dropped::Malformed)?;
                let is_sound = header.payload_type == it.payload_type && !payload.is_empty();
                if !is_sound && header.payload_type != COMFORT_NOISE && payload.len() > EVENT_LEN {
                    return Err(Dropped::Malformed);
                }
                let lost = follow(&mut self.latest, now, header.ssrc, header.sequence)?;
                if is_sound {
                    let mut sound = Vec::from_iter((0..lost).flat_map(|_| it.decoder.conceal()));
                    sound.extend(it.decoder.decode(payload).ok_or(Dropped::Malformed)?);
                    self.rest.extend(sound);
                }
            }
        }
        let (frames, rest) = self.rest.as_chunks::<FRAME_SAMPLES>();
        signals.extend(frames.iter().map(|&frame| Signal::Sound(frame.into())));
        self.rest = rest.to_vec();
        Ok(())
    }

    /// RTP has nothing for the end of a transmission: its packets stop.
    pub(super) fn write(&mut self, now: Instant, signal: &Signal) -> Option<Vec<u8>> {
        let was_keyed = std::mem::replace(&mut self.is_keyed, matches!(signal, Signal::Sound(_)));
        let packet = match (&mut self.coding, signal) {
            (Coding::Usrp { down, .. }, Signal::Sound(sound)) => usrp::write(self.sequence, &down.halve(&**sound)),
            (Coding::Usrp { .. }, Signal::Unkey) if was_keyed => usrp::write(self.sequence, &[]),
            (_, Signal::Unkey) => return None,
            (Coding::Rtp(it), Signal::Sound(sound)) => {
                // RFC 3550 §5.1: the timestamp runs on through a pause.
                let (last, at) = it.sent.unwrap_or((it.ssrc.rotate_left(16), now));
                let frames =
                    if was_keyed { 1 } else { ((now - at).as_millis() / FRAME_TIME.as_millis()).max(1) as u32 };
                let timestamp = last.wrapping_add(frames.wrapping_mul(it.codec.clock_rate() / 50));
                it.sent = Some((timestamp, now));
                let (payload_type, sequence, mut packet) = (it.payload_type, self.sequence as u16, Vec::new());
                Header { marker: !was_keyed, payload_type, sequence, timestamp, ssrc: it.ssrc }.write(&mut packet);
                packet.extend(it.encoder.encode(sound));
                packet
            }
        };
        self.sequence = self.sequence.wrapping_add(1);
        Some(packet)
    }

    /// A packet that keys nothing: USRP's end of a transmission, or an empty datagram (RFC 6263 §4.1).
    pub(super) fn probe(&mut self) -> Vec<u8> {
        let Coding::Usrp { .. } = self.coding else { return Vec::new() };
        let packet = usrp::write(self.sequence, &[]);
        self.sequence = self.sequence.wrapping_add(1);
        packet
    }
}

/// Returns how many packets are missing before this one.
fn follow(latest: &mut Option<(u32, u16, Instant)>, now: Instant, ssrc: u32, sequence: u16) -> Result<i16, Dropped> {
    let step = latest.filter(|&(known, ..)| known == ssrc).map(|(_, last, _)| sequence.wrapping_sub(last) as i16);
    let step = step.filter(|step| (-MAX_STEP..=MAX_STEP).contains(step)).unwrap_or(1);
    if step <= 0 {
        return Err(Dropped::Late);
    }
    *latest = Some((ssrc, sequence, now));
    Ok(step - 1)
}

#[cfg(test)]
mod tests {
    use media::voice::level;
    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    use super::*;

    const PCMU: Framing = Framing::Rtp { codec: Codec::Pcmu, payload_type: 0 };

    fn framings() -> impl Iterator<Item = Framing> {
        Codec::ALL.into_iter().map(|codec| Framing::Rtp { codec, payload_type: 96 }).chain([Framing::Usrp])
    }

    fn tone() -> Signal {
        Signal::Sound(Box::new(std::array::from_fn(|n| (8000.0 * (n as f32 * 0.157_08).sin()) as i16)))
    }

    #[test]
    fn a_lost_packet_is_concealed_and_a_late_or_repeated_one_is_dropped() {
        for framing in framings() {
            let (now, mut ours, mut theirs) = (Instant::now(), Wire::new(framing, 1), Wire::new(framing, 2));
            let (packets, mut signals) = ([(); 8].map(|()| theirs.write(now, &tone()).unwrap()), Vec::new());
            let outcomes = [0, 1, 2, 3, 4, 6, 5, 6, 7].map(|n| ours.read(now, &packets[n], &mut signals).err());
            assert_eq!(outcomes[5..], [None, Some(Dropped::Late), Some(Dropped::Late), None], "{framing:?}");
            assert_eq!(signals.len(), 8);
            assert!(matches!(&signals[5], Signal::Sound(sound) if level(&**sound) > 1500.0), "{framing:?}");
            // A sender that has started again is heard.
            assert_eq!(ours.read(now + 2 * FORGOTTEN_AFTER, &packets[1], &mut signals), Ok(()));
        }
    }

    #[test]
    fn rtp_of_any_packet_time_becomes_frames_and_digits_leave_no_gap() {
        let (now, mut wire, mut signals) = (Instant::now(), Wire::new(PCMU, 1), Vec::new());
        let outcomes = [(0, 240), (101, 4), (13, 1), (0, 240), (0, 80), (0, 80), (8, 160)].into_iter().zip(0..).map(
            |((payload_type, length), sequence)| {
                let mut packet = Vec::new();
                Header { marker: false, payload_type, sequence, timestamp: 0, ssrc: 7 }.write(&mut packet);
                wire.read(now, &[packet, vec![0xff; length]].concat(), &mut signals).is_ok()
            },
        );
        assert_eq!(Vec::from_iter(outcomes), [true, true, true, true, true, true, false]);
        assert_eq!(signals.len(), 4);
    }

    #[test]
    fn each_rtp_transmission_has_a_marker_and_the_clock_runs_through_the_pause() {
        let (now, mut wire) = (Instant::now(), Wire::new(PCMU, 0));
        let sent = [(0, tone()), (1, tone()), (2, Signal::Unkey), (50, tone())].map(|(frame, signal)| {
            let header = rtp::parse(&wire.write(now + FRAME_TIME * frame, &signal)?)?.0;
            Some((header.marker, header.sequence, header.timestamp / 160))
        });
        assert_eq!(sent, [Some((true, 0, 1)), Some((false, 1, 2)), None, Some((true, 2, 51))]);
    }

    #[test]
    fn no_packet_causes_a_panic_or_much_sound() {
        let (now, mut random) = (Instant::now(), StdRng::seed_from_u64(1));
        for framing in framings() {
            let (mut ours, mut theirs) = (Wire::new(framing, 1), Wire::new(framing, 2));
            for _ in 0..500 {
                let (mut packet, mut signals) = (theirs.write(now, &tone()).unwrap(), Vec::new());
                packet.resize_with(random.random_range(1..600), || 0);
                for _ in 0..random.random_range(0..8) {
                    let at = random.random_range(0..packet.len());
                    packet[at] = random.random();
                }
                let _ = ours.read(now, &packet, &mut signals);
                assert!(signals.len() < 50 && ours.rest.len() < FRAME_SAMPLES);
            }
        }
    }
}
