//! Nothing from the network may panic the server, make it grow, or disturb a call.

use std::net::SocketAddr;

use floor::{Envelope, Indicator, Message};
use media::plane::Discard;
use radio::Command;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::numbers;
use crate::harness::*;

fn mutate(random: &mut StdRng, bytes: &[u8]) -> Vec<u8> {
    const PIECES: [&str; 14] =
        ["", "\r\n", ";", ",", "\"", "<", ">", ":", "%", "0", "4294967295", "99999999999999999999", "é", "\0"];
    let mut bytes = bytes.to_vec();
    for _ in 0..random.random_range(1..4) {
        let at = random.random_range(0..=bytes.len());
        let end = (at + random.random_range(0..8)).min(bytes.len());
        match random.random_range(0..10) {
            0 => bytes.truncate(at),
            1..4 => bytes[at..end].iter_mut().for_each(|byte| *byte = random.random()),
            _ => drop(bytes.splice(at..end, PIECES[random.random_range(0..PIECES.len())].bytes())),
        }
    }
    bytes
}

#[test]
fn mangled_sip_from_a_signed_in_user_disturbs_no_call_and_leaves_nothing() {
    let mut world = World::new("talk_limit = \"1h\"");
    let [alice, bob] = world.radios(["alice", "bob"], "ops");
    let mut erin = Peer::signed_in(&mut world, "erin", "127.0.2.1:5070", &["chat"]);
    erin.sdp += "a=crypto:1 AEAD_AES_128_GCM inline:MTIzNDU2Nzg5MDEyMzQ1Njc4OTAxMjM0NTY3OA==\r\n";
    world.press(alice, "ops");
    let mut random = StdRng::seed_from_u64(1);
    let (content_type, invite) = multipart(&erin.sdp, &group_info("chat", "chat"));
    for _ in 0..400 {
        // Each mangled password brakes Erin's address, so she moves on.
        erin.sip.set_ip([127, 3, random.random(), random.random()].into());
        erin.register(&mut world, "Contact: *\nExpires: 0");
        erin.register(&mut world, "");
        let accepted = erin.invite(&mut world, "chat", "chat", "");
        let leg = erin.acknowledge(&mut world, &accepted);
        let timer = "Supported: timer\nSession-Expires: 90;refresher=uas\nMin-SE: 90\nRecord-Route: <sip:p;lr>";
        let requests = [
            ("REGISTER sip:example.org", "Expires: 60\nPath: <sip:[::1]:5;lr>".into(), String::new()),
            ("INVITE sip:mcptt@example.org", format!("{content_type}\n{timer}"), invite.clone()),
            (
                "INVITE sip:mcptt@example.org",
                format!("{}Content-Type: application/sdp\n{timer}", leg.dialog),
                erin.sdp.clone(),
            ),
            (
                "PUBLISH sip:mcptt@example.org",
                "Event: presence\nContent-Type: application/pidf+xml".into(),
                erin.pidf(&["chat", "ops"]),
            ),
            ("SUBSCRIBE sip:mcptt@example.org", "Event: presence;id=1\nExpires: 60".into(), String::new()),
        ];
        for _ in 0..40 {
            let (start, headers, body) = &requests[random.random_range(0..requests.len())];
            let intact = String::from_utf8(erin.compose(start, headers, body)).unwrap();
            let without_length = intact.replace(&format!("Content-Length: {}\r\n", body.len()), "");
            world.send(erin.sip, World::server_address(erin.sip.ip()), &mutate(&mut random, without_length.as_bytes()));
        }
        world.talk(alice, 1);
        world.inboxes.clear();
    }
    assert_eq!(world.heard(bob, alice), numbers(0..400));
    assert!(world.malformed_sip() > 1000);
    for radio in [alice, bob] {
        world.tell(radio, Command::SignOut);
    }
    world.run(secs(3600));
    world.assert_server_is_empty();
}

#[test]
fn mangled_media_from_members_and_strangers_disturbs_no_call() {
    let mut world = World::new("talk_limit = \"1h\"");
    let [dave, bob] = world.radios(["dave", "bob"], "ops");
    let carol = Peer::signed_in(&mut world, "carol", "127.0.2.1:5070", &["ops"]);
    world.press(dave, "ops");
    let leg = carol.answer(&mut world);
    let mut request = Vec::new();
    Envelope {
        track_info: Some(&[0; 6]),
        ..Envelope::new(1, Message::Request { priority: 9, indicator: Indicator::EMERGENCY })
    }
    .encode(&mut request);
    let report = [&[0x80, 200, 0, 6][..], &[7; 24]].concat();
    let samples = [request, report, speech_packet(1, 1, &[frame(9, 0); 3])];
    let mut random = StdRng::seed_from_u64(2);
    let dave_ip = world.ip(dave);
    for _ in 0..300 {
        for _ in 0..100 {
            let sources = [
                carol.audio,
                carol.floor,
                "127.0.2.9:1".parse().unwrap(),
                SocketAddr::new(dave_ip, 4004),
                SocketAddr::new(dave_ip, 9),
            ];
            let to = SocketAddr::new(leg.audio.ip(), leg.audio.port() + random.random_range(0..3));
            let sample = &samples[random.random_range(0..3)];
            world.send(sources[random.random_range(0..5)], to, &mutate(&mut random, sample));
        }
        world.talk(dave, 1);
    }
    assert_eq!((world.heard(bob, dave), world.audio(bob).len()), (numbers(0..300), 300));
    assert!(
        [Discard::Malformed, Discard::Forged, Discard::UnknownSource, Discard::NoFloor]
            .iter()
            .all(|&reason| world.dropped(reason) > 100)
    );
}

#[test]
fn strangers_requests_hold_no_memory() {
    let mut world = World::new("");
    let mut stranger = Peer::new("alice", "127.0.2.1:5070");
    for (start, status) in [
        ("INVITE sip:a", 401),
        ("REGISTER sip:a", 401),
        ("OPTIONS sip:a", 200),
        ("BYE sip:a", 481),
        ("REFER sip:a", 401),
        ("PRACK sip:a", 481),
        ("NOTIFY sip:a", 405),
    ] {
        assert_eq!(stranger.request_once(&mut world, start, "", "").status, status);
    }
    stranger.send(&mut world, b"\r\n\r\n");
    stranger.send(&mut world, b"GET / HTTP/1.1\r\n\r\n");
    assert!(stranger.take_response(&mut world).is_none());
    assert_eq!((world.gauges(), world.malformed_sip()), (service::Gauges::default(), 1));
}

#[test]
fn a_talkers_flood_is_cut_to_a_budget() {
    let mut world = World::new("");
    let bob = world.radio("bob", &["ops"]);
    let mut alice = Peer::signed_in(&mut world, "alice", "127.0.2.1:5070", &["ops"]);
    let leg = alice.call(&mut world, "");
    alice.press(&mut world, &leg);
    for number in 0..30_000 {
        world.send(alice.audio, leg.audio, &speech_packet(number, 0, &[frame(9, 0)]));
    }
    world.run(secs(3));
    assert_eq!((world.audio(bob).len(), world.dropped(Discard::TooFast)), (20_001, 9999));
}

#[test]
fn rejoining_does_not_renew_a_spent_budget() {
    let mut world = World::new("");
    let bob = world.radio("bob", &["ops"]);
    let mut alice = Peer::signed_in(&mut world, "alice", "127.0.2.1:5070", &["ops"]);
    for _ in 0..2 {
        let leg = alice.call(&mut world, "");
        alice.press(&mut world, &leg);
        (0..30_000).for_each(|number| world.send(alice.audio, leg.audio, &speech_packet(number, 0, &[frame(9, 0)])));
        world.run(ms(5));
    }
    assert!((20_000..21_000).contains(&world.audio(bob).len()));
}

#[test]
fn requests_that_a_peer_never_answers_cannot_pile_up() {
    let mut world = World::new("");
    let mut alice = Peer::signed_in(&mut world, "alice", "127.0.2.1:5070", &[]);
    let flow = sip::Flow {
        transport: sip::Transport::Udp,
        socket: sip::SocketId(0),
        local: World::server_address(alice.sip.ip()),
        remote: alice.sip,
    };
    let fetch = format!("Event: presence\nExpires: 0\nFrom: \"{}\" <sip:alice@example.org>;tag=t", "x".repeat(60_000));
    for _ in 0..6000 {
        assert_eq!(world.inject(flow, &alice.compose("SUBSCRIBE sip:mcptt@example.org", &fetch, "")).len(), 2);
        world.run(ms(0));
    }
    assert!(world.gauges().sip_states * 60_000 < (192 + 64) << 20);
}
