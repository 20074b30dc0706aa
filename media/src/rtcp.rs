//! Sender and receiver reports (RFC 3550 §6.4).

use std::time::{Duration, Instant};

use floor::wire::split_rtcp;

use crate::Codec;
use crate::rtp::{Header, word};
use crate::window::extend;

const SENDER_REPORT: u8 = 200;
const RECEIVER_REPORT: u8 = 201;
const SOURCE_DESCRIPTION: u8 = 202;
const CNAME: u8 = 1;

/// The time between two reports (§6.2).
pub const INTERVAL: Duration = Duration::from_secs(5);

/// What one end of a leg has sent and received, for the latest stream each way.
#[derive(Debug)]
pub struct Reporter {
    /// NTP times count from here, as §6.4.1 allows a sender without a wall clock.
    origin: Instant,
    sent: Option<Sent>,
    /// Most legs only listen.
    received: Option<Box<Received>>,
}

#[derive(Debug)]
struct Sent {
    ssrc: u32,
    packets: u32,
    octets: u32,
    timestamp: u32,
    at: Instant,
    reported: u32,
}

#[derive(Debug)]
struct Received {
    ssrc: u32,
    first: u64,
    highest: u64,
    packets: u64,
    /// Expected and received packets at the last report.
    reported: (u64, u64),
    transit: u32,
    /// Scaled by 16 (appendix A.8).
    jitter: u32,
    sender_report: Option<(u32, Instant)>,
}

impl Reporter {
    pub fn new(origin: Instant) -> Self {
        Self { origin, sent: None, received: None }
    }

    pub fn count_sent(&mut self, now: Instant, header: &Header, payload_len: usize) {
        let Header { ssrc, timestamp, .. } = *header;
        self.sent.take_if(|sent| sent.ssrc != ssrc);
        let sent = self.sent.get_or_insert(Sent { ssrc, packets: 0, octets: 0, timestamp, at: now, reported: 0 });
        sent.packets = sent.packets.wrapping_add(1);
        sent.octets = sent.octets.wrapping_add(payload_len as u32);
        (sent.timestamp, sent.at) = (timestamp, now);
    }

    pub fn count_received(&mut self, now: Instant, header: &Header, codec: Codec) {
        let transit = codec.ticks(now - self.origin).wrapping_sub(header.timestamp);
        let (ssrc, first) = (header.ssrc, header.sequence.into());
        self.received.take_if(|stream| stream.ssrc != ssrc);
        let stream = self.received.get_or_insert_with(|| {
            Box::new(Received {
                ssrc,
                first,
                highest: first,
                packets: 0,
                reported: (0, 0),
                transit,
                jitter: 0,
                sender_report: None,
            })
        });
        stream.highest = stream.highest.max(extend(stream.highest, header.sequence));
        stream.packets += 1;
        // The pause before a talkburst is not jitter.
        if !header.marker {
            let change = (transit.wrapping_sub(stream.transit) as i32).unsigned_abs();
            stream.jitter = (stream.jitter - stream.jitter / 16).saturating_add(change);
        }
        stream.transit = transit;
    }

    /// Reads a plain compound packet. Returns whether it was well-formed.
    pub fn handle_report(&mut self, now: Instant, mut compound: &[u8]) -> bool {
        while let Some((packet, rest)) = split_rtcp(compound) {
            if let Some(stream) = &mut self.received
                && packet[1] == SENDER_REPORT
                && word(packet, 4) == Some(stream.ssrc)
            {
                stream.sender_report = word(packet, 10).map(|middle_of_ntp| (middle_of_ntp, now));
            }
            if rest.is_empty() {
                return true;
            }
            compound = rest;
        }
        false
    }

    /// Appends a compound report. `own_ssrc` names it when nothing was sent since the last.
    pub fn write_report(&mut self, now: Instant, own_ssrc: u32, codec: Codec, out: &mut Vec<u8>) {
        let sent = self.sent.as_mut().filter(|sent| sent.packets != sent.reported);
        let received = self.received.as_mut().filter(|stream| stream.packets != stream.reported.1);
        let blocks = u8::from(received.is_some());
        let ssrc = sent.as_ref().map_or(own_ssrc, |sent| sent.ssrc);
        if let Some(sent) = sent {
            sent.reported = sent.packets;
            let ntp = fixed_point(now - self.origin, 32);
            let timestamp = sent.timestamp.wrapping_add(codec.ticks(now - sent.at));
            out.extend([0x80 | blocks, SENDER_REPORT, 0, 6 + 6 * blocks]);
            write_words(out, &[ssrc, (ntp >> 32) as u32, ntp as u32, timestamp, sent.packets, sent.octets]);
        } else {
            out.extend([0x80 | blocks, RECEIVER_REPORT, 0, 1 + 6 * blocks]);
            write_words(out, &[ssrc]);
        }
        if let Some(stream) = received {
            write_words(out, &stream.block(now));
        }
        write_name(ssrc, out);
    }
}

impl Received {
    /// Appendix A.3.
    fn block(&mut self, now: Instant) -> [u32; 6] {
        let expected = self.highest - self.first + 1;
        let (expected_before, received_before) = std::mem::replace(&mut self.reported, (expected, self.packets));
        let newly_expected = expected - expected_before;
        let newly_lost = newly_expected.saturating_sub(self.packets - received_before);
        let fraction = (newly_lost * 256 / newly_expected.max(1)).min(255);
        let lost = expected.saturating_sub(self.packets).min(0x7f_ffff);
        let (last, delay) = self.sender_report.map_or((0, 0), |(ntp, at)| (ntp, fixed_point(now - at, 16) as u32));
        [self.ssrc, (fraction << 24 | lost) as u32, self.highest as u32, self.jitter / 16, last, delay]
    }
}

/// Appends an empty report, which keeps a NAT binding open (RFC 6263 §4.3).
pub fn write_keep_alive(ssrc: u32, out: &mut Vec<u8>) {
    out.extend([0x80, RECEIVER_REPORT, 0, 1]);
    write_words(out, &[ssrc]);
    write_name(ssrc, out);
}

/// The CNAME gives away no identity (RFC 7022).
fn write_name(ssrc: u32, out: &mut Vec<u8>) {
    out.extend([0x81, SOURCE_DESCRIPTION, 0, 4]);
    write_words(out, &[ssrc]);
    out.extend([CNAME, 8]);
    out.extend((0..8).rev().map(|digit| b"0123456789abcdef"[(ssrc >> (4 * digit) & 15) as usize]));
    out.extend([0, 0]);
}

fn write_words(out: &mut Vec<u8>, words: &[u32]) {
    out.extend(words.iter().flat_map(|word| word.to_be_bytes()));
}

fn fixed_point(time: Duration, fraction_bits: u32) -> u64 {
    ((time.as_nanos() << fraction_bits) / 1_000_000_000) as u64
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_report_counts_loss_across_the_wrap_and_echoes_the_senders_time() {
        let start = Instant::now();
        let (mut talker, mut listener) = (Reporter::new(start), Reporter::new(start));
        for n in 0..8u16 {
            let header = Header {
                marker: false,
                payload_type: 96,
                sequence: n.wrapping_sub(4),
                timestamp: 320 * u32::from(n),
                ssrc: 7,
            };
            let now = start + Duration::from_millis(20) * n.into();
            talker.count_sent(now, &header, 33);
            if n != 3 && n != 4 {
                listener.count_received(now, &header, Codec::AmrWb);
            }
        }
        let (mut sent, mut received) = (Vec::new(), Vec::new());
        let words = |bytes: &[u8], count| (1..=count).map(|n| word(bytes, 4 * n).unwrap()).collect::<Vec<_>>();
        talker.write_report(start + INTERVAL, 1, Codec::AmrWb, &mut sent);
        assert_eq!(words(&sent, 6), [7, 5, 0, 80_000, 8, 264]);
        assert!(listener.handle_report(start + INTERVAL, &sent));
        listener.write_report(start + INTERVAL + Duration::from_secs(1), 2, Codec::AmrWb, &mut received);
        assert_eq!(words(&received, 7), [2, 7, 64 << 24 | 2, 0x1_0003, 0, 5 << 16, 1 << 16]);
    }
}
