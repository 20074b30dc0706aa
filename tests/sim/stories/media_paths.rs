use std::net::{IpAddr, SocketAddr};

use floor::participant::Notice;
use floor::{Indicator, Message};
use media::amr::{self, Packing};
use media::plane::Discard;
use service::Encryption;
use sip::sdp::{Security, Suite};

use super::numbers;
use crate::harness::*;

const KEY: &str = "a=crypto:1 AES_CM_128_HMAC_SHA1_80 inline:MTIzNDU2Nzg5MDEyMzQ1Njc4OTAxMjM0NTY3ODkw|2^31\r\n";

fn nat() -> Option<IpAddr> {
    "127.9.9.9".parse().ok()
}

#[test]
fn each_leg_has_its_own_suite_and_packing() {
    let mut world = World::new("");
    let suites: [&[Suite]; 3] = [&[Suite::AeadAes128Gcm], &[Suite::AesCm128HmacSha1_80], &[]];
    let radios: Vec<_> = (0..6)
        .map(|n| {
            world.power_on("alice", &["ops"], None, |profile| {
                (profile.security, profile.octet_aligned) =
                    (Security { suites: suites[n / 2], ..Security::OPTIONAL }, n % 2 == 0)
            })
        })
        .collect();
    world.run(ms(50));
    for &talker in &radios {
        world.press(talker, "ops");
        world.talk(talker, 5);
        world.release(talker);
        assert_eq!(world.calls(talker)[0].suite, suites[talker.0 / 2].first().copied());
        assert!(radios.iter().all(|&listener| listener == talker || world.heard(listener, talker) == numbers(0..5)));
    }
}

#[test]
fn a_listener_receives_the_payload_type_and_packing_that_it_answered() {
    let mut world = World::new("");
    let alice = world.radio("alice", &["ops"]);
    let mut bob = Peer::signed_in(&mut world, "bob", "127.0.2.1:5070", &["ops"]);
    bob.sdp =
        bob.sdp.replace("AVP 96\r\na=rtpmap:96", "AVP 104\r\na=fmtp:104 mode-set=2; octet-align=1\r\na=rtpmap:104");
    world.press(alice, "ops");
    assert!(bob.answer(&mut world).sdp.contains("a=rtpmap:96 AMR-WB/16000"));
    world.talk(alice, 1);
    let (_, header, payload) = bob.take_rtp(&mut world).remove(0);
    let mut expected = Vec::new();
    amr::pack(&[frame(alice.0, 0)], Packing::OctetAligned, &mut expected);
    assert_eq!((header.payload_type, payload), (104, expected));
}

#[test]
fn a_listener_who_joins_after_the_sequence_wraps_decrypts_its_first_packet() {
    let mut world = World::new("talk_limit = \"1h\"");
    let early = world.radio("carol", &["ops"]);
    let mut alice = Peer::signed_in(&mut world, "alice", "127.0.2.1:5070", &["ops"]);
    let leg = alice.call(&mut world, "");
    alice.press(&mut world, &leg);
    // Steps of 500 make the server's own numbering wrap too.
    alice.talk(&mut world, &leg, 9, (0..300).map(|n| 65_000 + 500 * n));
    let late = world.radio("bob", &["ops"]);
    alice.talk(&mut world, &leg, 9, 215_000..215_005);
    alice.send_floor(&mut world, &leg, Message::Release(Indicator::NONE));
    alice.press(&mut world, &leg);
    alice.talk(&mut world, &leg, 9, 215_005..215_010);
    assert!(world.calls(late)[0].suite.is_some());
    assert_eq!((world.heard(late, Handset(9)), world.audio(early).len()), (numbers(215_000..215_010), 310));
}

#[test]
fn a_talker_who_restarts_its_numbers_is_still_heard() {
    let mut world = World::new("");
    let bob = world.radio("bob", &["ops"]);
    let mut alice = Peer::signed_in(&mut world, "alice", "127.0.2.1:5070", &["ops"]);
    let leg = alice.call(&mut world, "");
    for _ in 0..3 {
        alice.press(&mut world, &leg);
        alice.talk(&mut world, &leg, 9, 0..5);
        alice.send_floor(&mut world, &leg, Message::Release(Indicator::NONE));
    }
    assert_eq!(world.heard(bob, Handset(9)), numbers(0..5).repeat(3));
}

#[test]
fn floor_messages_go_to_where_a_listeners_floor_packets_come_from() {
    let mut world = World::new("");
    let [mut alice, mut bob, carol] = [("alice", 5070), ("bob", 5080), ("carol", 5090)]
        .map(|(user, port)| Peer::signed_in(&mut world, user, &format!("127.0.2.1:{port}"), &["ops"]));
    let (talker, listener) = (alice.call(&mut world, ""), bob.answer(&mut world));
    carol.answer(&mut world);
    bob.floor.set_port(7777);
    bob.send_floor(&mut world, &listener, Message::QueuePositionRequest);
    // A plain channel moves once per offer, and never to another host.
    for address in ["127.0.2.1:8888", "127.0.2.9:7777"] {
        world.send(address.parse().unwrap(), listener.floor, &[0x80, 201, 0, 1, 0, 0, 0, 1]);
    }
    alice.press(&mut world, &talker);
    alice.talk(&mut world, &talker, 9, 0..3);
    for peer in [&bob, &carol] {
        assert!(matches!(peer.take_floor(&mut world).pop(), Some(Message::Taken { .. })));
        assert_eq!(peer.take_heard(&mut world), numbers(0..3));
    }
    assert_eq!(world.dropped(Discard::UnknownSource), 2);
}

#[test]
fn radios_behind_one_nat_hear_each_other_from_the_first_frame() {
    for security in [Security::OPTIONAL, Security::OFF] {
        let mut world = World::new("");
        let radios = ["alice", "bob", "carol"]
            .map(|user| world.power_on(user, &["ops"], nat(), |profile| profile.security = security));
        world.run(ms(50));
        world.network.slow_senders.insert(world.ip(radios[2]), ms(300));
        for talker in [radios[0], radios[1]] {
            world.press(talker, "ops");
            world.talk(talker, 30);
            world.release(talker);
        }
        world.run(secs(1));
        assert_eq!(
            [(1, 0), (0, 1), (2, 0), (2, 1)].map(|(listener, talker)| world.heard(radios[listener], radios[talker])),
            [(); 4].map(|()| numbers(0..30))
        );
        assert_eq!(world.last_notice(radios[2]), Notice::Idle);
    }
}

#[test]
fn other_makers_radios_behind_one_nat_latch_without_any_hint() {
    let mut world = World::new("");
    world.network.nats.extend(["10.0.0.1", "10.0.0.2"].map(|ip| (ip.parse().unwrap(), nat().unwrap())));
    let alice = world.radio("alice", &["ops"]);
    let peers = [("bob", "10.0.0.1:5060"), ("carol", "10.0.0.2:5060")]
        .map(|(user, address)| Peer::signed_in(&mut world, user, address, &["ops"]));
    world.press(alice, "ops");
    world.talk(alice, 5);
    let legs = peers.each_ref().map(|peer| peer.answer(&mut world));
    for (peer, leg) in peers.iter().zip(&legs).rev() {
        world.send(peer.audio, leg.audio, &speech_packet(0, 0, &[])[..12]);
        world.send(peer.floor, leg.floor, &[]);
    }
    world.talk(alice, 5);
    world.run(ms(200));
    for peer in &peers {
        assert_eq!(peer.take_heard(&mut world), numbers(0..10));
        assert!(matches!(peer.take_floor(&mut world)[..], [Message::Taken { .. }]));
    }
}

#[test]
fn a_single_keep_alive_that_overtakes_the_answer_is_enough() {
    let mut world = World::new("");
    world.network.nats.insert("10.0.0.1".parse().unwrap(), nat().unwrap());
    let alice = world.radio("alice", &["ops"]);
    let bob = Peer::signed_in(&mut world, "bob", "10.0.0.1:5060", &["ops"]);
    world.press(alice, "ops");
    let invite = bob.take_request(&mut world, "INVITE").unwrap();
    let leg = Leg::new(&invite.headers, String::new(), invite.part("application/sdp").unwrap());
    world.send(bob.audio, leg.audio, &speech_packet(0, 0, &[])[..12]);
    world.send(bob.floor, leg.floor, &[0x80, 201, 0, 1, 0, 0, 0, 1]);
    world.talk(alice, 20);
    bob.reply(&mut world, &invite, 200, "", &bob.sdp);
    world.run(ms(400));
    assert_eq!(bob.take_heard(&mut world), numbers(0..20));
    assert!(matches!(bob.take_floor(&mut world)[..], [Message::Taken { .. }]));
}

#[test]
fn keep_alives_on_both_ports_follow_a_nat_that_rebinds() {
    let mut world = World::new("[[group]]\nid = \"long\"\nmembers = [\"alice\", \"bob\"]\nhang_time = \"never\"");
    let bob = world.power_on("bob", &["long"], nat(), |_| {});
    let alice = world.radio("alice", &["long"]);
    world.press(alice, "long");
    world.release(alice);
    world.run(secs(30));
    world.network.forget_mappings();
    world.run(secs(15));
    world.press(alice, "long");
    world.talk(alice, 5);
    assert!(matches!(world.last_notice(bob), Notice::Taken(_)));
    assert_eq!(world.heard(bob, alice), numbers(0..5));
}

#[test]
fn an_ipv6_member_and_an_ipv4_member_hear_each_other() {
    let mut world = World::new("");
    let alice = world.radio("alice", &["ops"]);
    let bob = Peer::signed_in(&mut world, "bob", "[::1]:5070", &["ops"]);
    world.press(alice, "ops");
    let leg = bob.answer(&mut world);
    assert!(leg.audio.is_ipv6());
    world.talk(alice, 5);
    world.release(alice);
    bob.press(&mut world, &leg);
    bob.talk(&mut world, &leg, 9, 0..5);
    assert_eq!((bob.take_heard(&mut world), world.heard(alice, Handset(9))), (numbers(0..5), numbers(0..5)));
}

#[test]
fn required_encryption_takes_no_plain_line_and_no_keys_in_the_open() {
    let mut world = World::with(0, "", |settings| settings.encryption = Encryption::Required);
    let mut alice = Peer::signed_in(&mut world, "alice", "127.0.2.1:5070", &["ops"]);
    let mut exposed = Peer::signed_in(&mut world, "bob", "192.0.2.1:5070", &["ops"]);
    let plain = Peer::signed_in(&mut world, "carol", "127.0.2.2:5070", &["ops"]);
    let audio_only = alice.sdp.replace("AVP", "SAVP").replace("m=application", &format!("{KEY}m=application"));
    let protected = audio_only.clone() + KEY;
    for sdp in [
        alice.sdp.clone(),
        audio_only,
        protected.replace("2^31", "2^31 UNENCRYPTED_SRTP"),
        protected.replace("2^31", "2^31|1:4"),
    ] {
        alice.sdp = sdp;
        assert_eq!(alice.invite(&mut world, "prearranged", "ops", "").status, 488);
    }
    (alice.sdp, exposed.sdp) = (protected.clone(), protected);
    assert_eq!(exposed.invite(&mut world, "prearranged", "ops", "").status, 488);
    let leg = alice.call(&mut world, "");
    assert_eq!(leg.sdp.matches("a=crypto:1 AES_CM_128_HMAC_SHA1_80").count(), 2);
    assert!(plain.answer(&mut world).sdp.contains("RTP/SAVP"));
    assert!(plain.take_request(&mut world, "BYE").is_some() && exposed.take_request(&mut world, "INVITE").is_none());
    alice.press(&mut world, &leg);
    alice.talk(&mut world, &leg, 9, 0..3);
    assert_eq!(world.dropped(Discard::Forged), 4);
}

#[test]
fn a_listener_gets_sender_reports_and_a_talker_receiver_reports() {
    let mut world = World::new("");
    let bob = Peer::signed_in(&mut world, "bob", "127.0.2.2:5070", &["ops"]);
    let mut alice = Peer::signed_in(&mut world, "alice", "127.0.2.1:5070", &["ops"]);
    let leg = alice.call(&mut world, "");
    bob.answer(&mut world);
    alice.press(&mut world, &leg);
    alice.talk(&mut world, &leg, 9, (0..200).filter(|number| number % 50 != 7));
    world.run(secs(2));
    let report = |peer: &Peer| world.inboxes[&SocketAddr::new(peer.audio.ip(), peer.audio.port() + 1)][0].1.clone();
    let (sender, receiver) = (report(&bob), report(&alice));
    assert_eq!((sender[1], &sender[20..24]), (200, &196u32.to_be_bytes()[..]));
    assert_eq!((receiver[1], &receiver[8..16]), (201, &[0, 0, 0x12, 0x34, 5, 0, 0, 4][..]));
}
