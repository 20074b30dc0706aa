use super::*;
use crate::rtcp::write_keep_alive;

/// A sender and a receiver for each suite.
fn pairs() -> impl Iterator<Item = (Protection, Protection)> {
    [("AES_CM_128_HMAC_SHA1_80", 30), ("AEAD_AES_128_GCM", 28)].into_iter().map(|(suite, length)| {
        let key = MasterKey::new(suite, &[7; 30][..length]).unwrap();
        let end = || {
            let mut end = Protection::default();
            end.set_keys(Some(Keys { ours: key.clone(), theirs: key.clone() }));
            end
        };
        (end(), end())
    })
}

fn audio(sender: &mut Protection, ssrc: u32, index: u64) -> Vec<u8> {
    let header = Header { marker: false, payload_type: 96, sequence: index as u16, timestamp: 0, ssrc };
    let mut packet = Vec::new();
    sender.write_rtp(&header, (index >> 16) as u32, &[5; 200], &mut packet);
    packet
}

fn report(sender: &mut Protection) -> Vec<u8> {
    let mut packet = Vec::new();
    sender.write_rtcp(&mut packet, |out| write_keep_alive(1, out));
    packet
}

#[test]
fn packets_open_across_the_wrap_in_any_order_but_only_once() {
    for (mut sender, mut receiver) in pairs() {
        for index in [65534, 65537, 65535, 65536] {
            let mut packet = audio(&mut sender, 1, index);
            assert_eq!(receiver.open_rtp(&mut packet.clone()).unwrap().1, [5; 200]);
            assert_eq!(receiver.open_rtp(&mut packet), Err(Error::Replayed));
        }
        let mut packet = report(&mut sender);
        assert!(receiver.open_rtcp(&mut packet.clone()).is_ok());
        assert_eq!(receiver.open_rtcp(&mut packet), Err(Error::Replayed));
    }
}

/// This covers the SRTCP flag that says "not encrypted", which must not skip authentication.
#[test]
fn every_flipped_bit_and_every_truncation_is_refused_and_leaves_no_state() {
    for (mut sender, mut receiver) in pairs() {
        for packet in [audio(&mut sender, 1, 1), report(&mut sender)] {
            for bit in 0..packet.len() * 8 {
                let mut flipped = packet.clone();
                flipped[bit / 8] ^= 1 << (bit % 8);
                for mut broken in [flipped, packet[..bit / 8].to_vec()] {
                    assert!(receiver.open_rtp(&mut broken.clone()).is_err());
                    assert!(receiver.open_rtcp(&mut broken).is_err());
                }
            }
        }
        let inbound = receiver.inbound.unwrap();
        assert!(inbound.rtp.0.is_empty() && inbound.rtcp.0.is_empty());
    }
}

#[test]
fn state_stays_bounded_and_keeps_the_stream_in_use() {
    for (mut sender, mut receiver) in pairs() {
        for n in 1..1000 {
            receiver.open_rtp(&mut audio(&mut sender, n, 0)).unwrap();
            receiver.open_rtp(&mut audio(&mut sender, 0, u64::from(n) * 1000)).unwrap();
        }
        assert_eq!(receiver.inbound.unwrap().rtp.0.len(), MAX_STREAMS);
    }
}
