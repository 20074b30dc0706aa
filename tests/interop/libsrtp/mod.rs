//! libsrtp plays the radios of a call, in both suites.

mod filter;
mod room;

use floor::{Envelope, Indicator, Message, wire};
use media::amr::{self, FRAME_TIME, Frame, Packing};
use media::srtp::{Keys, Protection};
use media::{rtcp, rtp};
use sip::sdp::Suite;

use filter::{Key, Libsrtp};
use room::{Member, PAYLOAD_TYPE, Room};

/// Enough to wrap the sequence number, wherever it starts.
const FRAMES: u32 = 66_000;
const LATE_FRAMES: usize = 300;
const SENDER_REPORT: u8 = 200;
const RECEIVER_REPORT: u8 = 201;

/// RTP packets of AMR-WB, each with other bits. The sequence number wraps at the 100th.
fn speech(ssrc: u32, frames: u32) -> Vec<Vec<u8>> {
    let packet = |number: u32| {
        let (sequence, timestamp) = ((number as u16).wrapping_sub(100), number * 320);
        let mut packet = Vec::new();
        rtp::Header { marker: number == 0, payload_type: PAYLOAD_TYPE, sequence, timestamp, ssrc }.write(&mut packet);
        let frame = Frame::new(2, &number.to_le_bytes().repeat(8)).unwrap();
        amr::pack(&[frame], Packing::OctetAligned, &mut packet);
        packet
    };
    (0..frames).map(packet).collect()
}

fn floor_packet(ssrc: u32, message: Message) -> Vec<u8> {
    let mut packet = Vec::new();
    Envelope::new(ssrc, message).encode(&mut packet);
    packet
}

fn report(ssrc: u32) -> Vec<u8> {
    let mut packet = Vec::new();
    rtcp::write_keep_alive(ssrc, &mut packet);
    packet
}

fn payloads(packets: &[Vec<u8>]) -> Vec<&[u8]> {
    packets.iter().map(|packet| rtp::parse(packet).unwrap().1).collect()
}

/// What libsrtp makes of all that the plane sent to one member.
struct Heard {
    audio: Vec<Vec<u8>>,
    reports: Vec<Vec<u8>>,
    floor: Vec<Message>,
}

impl Heard {
    fn by(member: &Member, room: &Room, libsrtp: &Libsrtp) -> Self {
        let [audio, floor] = [&member.audio, &member.floor]
            .map(|line| libsrtp.unprotect(&line.down, room.sent_to(line)).expect("libsrtp refuses this packet"));
        let (reports, audio) = audio.into_iter().partition(|packet| rtp::is_rtcp(packet));
        let packets = floor.iter().flat_map(|datagram| wire::packets(datagram));
        let floor = packets.map(|packet| Envelope::decode(&packet.unwrap()).unwrap().message).collect();
        Self { audio, reports, floor }
    }

    fn has_report(&self, kind: u8, about: u32) -> bool {
        // A sender report starts with its source, and a receiver report names it next.
        let at = if kind == SENDER_REPORT { 4 } else { 8 };
        self.reports.iter().any(|report| report[1] == kind && report[at..at + 4] == about.to_be_bytes())
    }
}

fn relay_a_long_talkburst(suite: Suite) {
    let Some(libsrtp) = Libsrtp::compile() else { return };
    let [talker, listener, latecomer] = [1, 2, 3].map(|number| Member::new(suite, number));
    let spoken = speech(talker.ssrc, FRAMES);
    let late_start = spoken.len() - LATE_FRAMES;
    let presses = [Message::Request { priority: 0, indicator: Indicator::NORMAL }, Message::Release(Indicator::NORMAL)];
    let mut presses = libsrtp.protect(&talker.floor.up, &presses.map(|message| floor_packet(talker.ssrc, message)));

    let mut room = Room::open();
    room.join(&talker);
    room.join(&listener);
    room.receive(&listener.audio, &mut libsrtp.protect(&listener.audio.up, &[report(listener.ssrc)])[0]);
    room.receive(&talker.floor, &mut presses[0]);
    for (place, mut packet) in libsrtp.protect(&talker.audio.up, &spoken).into_iter().enumerate() {
        if place == late_start {
            room.join(&latecomer);
        }
        room.receive(&talker.audio, &mut packet);
        room.pass(FRAME_TIME);
    }
    room.receive(&talker.floor, &mut presses[1]);
    room.pass(10 * FRAME_TIME);

    // SDES cannot tell a rollover count, so the latecomer's stream must open with none.
    for (member, expected) in [(&listener, &spoken[..]), (&latecomer, &spoken[late_start..])] {
        let heard = Heard::by(member, &room, &libsrtp);
        assert!(payloads(&heard.audio) == payloads(expected), "{} hears other speech", member.id());
        let headers: Vec<_> = heard.audio.iter().map(|packet| rtp::parse(packet).unwrap().0).collect();
        assert!(headers.iter().all(|header| header.ssrc == talker.ssrc));
        let wraps = headers.windows(2).any(|pair| (pair[0].sequence, pair[1].sequence) == (u16::MAX, 0));
        assert_eq!(wraps, expected.len() > LATE_FRAMES);
        assert!(heard.has_report(SENDER_REPORT, talker.ssrc));
        let [.., Message::Taken { talker: Some(id), .. }, Message::Idle { .. }] = &heard.floor[..] else {
            panic!("{} gets {:?}", member.id(), heard.floor);
        };
        assert_eq!(**id, talker.id());
    }
    let heard = Heard::by(&talker, &room, &libsrtp);
    assert!(heard.has_report(RECEIVER_REPORT, talker.ssrc));
    assert!(heard.floor.iter().any(|message| matches!(message, Message::Granted { .. })));
    assert_eq!(libsrtp.unprotect(&latecomer.floor.down, room.sent_to(&listener.floor)), Err(0), "another's key");
}

#[test]
fn libsrtp_opens_what_the_plane_sends_with_aes_cm() {
    relay_a_long_talkburst(Suite::AesCm128HmacSha1_80);
}

#[test]
fn libsrtp_opens_what_the_plane_sends_with_aes_gcm() {
    relay_a_long_talkburst(Suite::AeadAes128Gcm);
}

#[test]
fn we_open_what_libsrtp_protects() {
    let Some(libsrtp) = Libsrtp::compile() else { return };
    let mut packets = speech(7, 200);
    // With a CSRC and a header extension, which stay in the clear, and with padding.
    packets[150][0] = 0xb1;
    packets[150].splice(12..12, [0, 0, 0, 9, 0xbe, 0xde, 0, 1, 0x10, 5, 0, 0]);
    packets[150].extend([0, 2]);
    packets.extend([report(7), floor_packet(7, Message::QueuePositionRequest), report(8)]);
    for suite in Suite::ALL {
        let key = Key::new(suite, 1);
        let mut protection = Protection::default();
        protection.set_keys(Some(Keys { ours: Key::new(suite, 2).master(), theirs: key.master() }));
        let mut pairs: Vec<_> = packets.iter().zip(libsrtp.protect(&key, &packets)).collect();
        // The first packet after the wrap overtakes the last before it.
        pairs.swap(99, 100);
        for (plain, mut protected) in pairs {
            if rtp::is_rtcp(plain) {
                assert_eq!(protection.open_rtcp(&mut protected), Ok(&plain[..]), "{suite:?}");
            } else {
                assert_eq!(protection.open_rtp(&mut protected), Ok(rtp::parse(plain).unwrap()), "{suite:?}");
            }
        }
    }
}
