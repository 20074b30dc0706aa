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

#[test]
fn under_a_client_server_key_a_packet_opens_once_in_any_call_and_never_at_its_sender() {
    let key = keys::Key::generate(keys::Purpose::ClientServer, &[1; 32]);
    let calls = |key: ControlKey| {
        [(); 2].map(|()| {
            let mut line = Protection::default();
            line.set_control(Some(key.clone()));
            line
        })
    };
    let (mut radio, mut server) = (calls(ControlKey::of_radio(&key)), calls(ControlKey::of_server(&key, 7)));
    let [mut first, mut second] = [0, 1].map(|call| report(&mut radio[call]));
    assert!(first != second && first.ends_with(&key.id.to_be_bytes()));
    assert!(server[0].open_rtcp(&mut first.clone()).is_ok() && radio[0].open_rtcp(&mut report(&mut server[0])).is_ok());
    assert_eq!(server[1].open_rtcp(&mut first), Err(Error::Replayed));
    assert_eq!(radio[1].open_rtcp(&mut second), Err(Error::Replayed));
    assert_eq!(server[0].open_rtcp(&mut report(&mut Protection::default())), Err(Error::Forged));
}

#[test]
fn a_member_opens_any_packet_without_the_ones_before_and_with_either_form_of_mki() {
    let (keys, ann) = ([1, 2].map(|seed| keys::Key::generate(keys::Purpose::Group, &[seed; 32])), "sip:ann@x");
    let (mut talker, header) = (EndToEnd::new(Role::Member(ann.into()), u64::MAX), rtp::parse(&[0x80; 12]).unwrap().0);
    let mut next = || {
        let mut packet = Vec::new();
        talker.seal(&keys[1], &header, b"words", &mut packet);
        packet
    };
    let (mut listener, mut long, mut short) = (EndToEnd::new(Role::Member("sip:ben@x".into()), 0), next(), next());
    assert_eq!(listener.open(&keys[..1], None, &mut long), Err(Error::UnknownKey));
    assert_eq!(listener.open(&keys, None, &mut long.clone()).unwrap().1, b"words");
    assert_eq!(listener.open(&keys, None, &mut long), Err(Error::Replayed));
    short.drain(short.len() - 8..short.len() - 4);
    assert_eq!(listener.open(&keys, Some("sip:eve@x"), &mut short.clone()), Err(Error::Forged));
    assert_eq!(listener.open(&keys, Some(ann), &mut short).unwrap().1, b"words");
    let whole = next();
    assert!((0..whole.len()).all(|length| listener.open(&keys, Some(ann), &mut whole[..length].to_vec()).is_err()));
}
