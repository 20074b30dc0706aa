use radio::{Command, Event};
use sip::digest::{Algorithm, Signer};
use sip::{Flow, Message, SocketId, Transport};

use super::{numbers, verdict};
use crate::harness::*;

#[test]
fn one_sign_in_opens_affiliation_and_calls() {
    for algorithm in Algorithm::ALL {
        let mut world = World::with(0, "", |settings| settings.digest = vec![algorithm]);
        let [alice, bob] = world.radios(["alice", "bob"], "ops");
        world.press(alice, "ops");
        world.talk(alice, 5);
        assert_eq!(world.heard(bob, alice), numbers(0..5));
        assert_eq!(world.calls(bob)[0].caller.id.as_deref(), Some("sip:alice@example.org"));
    }
}

#[test]
fn a_user_gets_service_on_each_radio_up_to_a_limit() {
    let mut world = World::new("");
    let [alice, first, second, third] = world.radios(["alice", "bob", "bob", "bob"], "ops");
    assert_eq!(world.refusals(third), ["486 164 maximum number of service authorizations reached"]);
    world.press(alice, "ops");
    world.talk(alice, 5);
    world.tell(first, Command::SignOut);
    world.talk(alice, 5);
    assert_eq!((world.heard(first, alice), world.heard(second, alice)), (numbers(0..5), numbers(0..10)));
    world.run(secs(4));
    assert_eq!(world.groups(third), ["ops"]);
}

#[test]
fn two_radios_with_one_private_contact_behind_different_nats_stay_apart() {
    let mut world = World::new("");
    for address in ["127.0.2.1:5070", "127.0.2.2:5070", "127.0.2.2:5072"] {
        Peer::new("alice", address).register(&mut world, "Contact: <sip:alice@192.168.1.10:5060>");
    }
    assert_eq!(world.gauges().radios, 2);
}

#[test]
fn a_radio_of_another_domain_is_told_so() {
    let mut world = World::new("");
    let alice = world.power_on("alice", &["ops"], None, |profile| profile.domain = "other.example".into());
    world.run(secs(10));
    assert_eq!(
        world.refusals(alice),
        ["403 100 function not allowed due to the request naming another user or domain"]
    );
}

#[test]
fn a_wrong_password_and_an_unknown_user_get_the_same_refusal() {
    let mut world = World::new("");
    let wrong = world.power_on("alice", &["ops"], None, |profile| profile.password = "guess".into());
    let unknown = world.power_on("nobody", &["ops"], None, |profile| profile.password.clear());
    world.run(secs(10));
    assert_eq!(world.refusals(wrong), ["403 101 service authorisation failed"]);
    assert_eq!(world.refusals(unknown), world.refusals(wrong));
    world.assert_server_is_empty();
}

#[test]
fn a_forged_from_or_to_gets_nowhere() {
    let mut world = World::new("");
    let [_, bob] = world.radios(["alice", "bob"], "ops");
    let mut outsider = Peer::signed_in(&mut world, "outsider", "127.0.2.1:5070", &[]);
    let as_alice = "From: <sip:alice@example.org>;tag=t\nP-Asserted-Identity: <sip:alice@example.org>";
    assert_eq!(outsider.invite(&mut world, "prearranged", "ops", as_alice).status, 403);
    assert_eq!(outsider.register(&mut world, "To: <sip:alice@example.org>").status, 403);
    let mut member = Peer::signed_in(&mut world, "carol", "127.0.2.3:5070", &["ops"]);
    assert_eq!(member.invite(&mut world, "prearranged", "ops", as_alice).status, 403);
    let mut stranger = Peer::new("alice", "127.0.2.2:5070");
    let (content_type, body) = multipart(&stranger.sdp, &group_info("prearranged", "ops"));
    assert_eq!(stranger.request_once(&mut world, "INVITE sip:mcptt@example.org", &content_type, &body).status, 401);
    assert_eq!(stranger.request_once(&mut world, "SUBSCRIBE sip:mcptt@example.org", "Event: presence", "").status, 401);
    world.run(secs(5));
    assert!(world.calls(bob).is_empty() && world.inboxes.values().all(Vec::is_empty));
}

#[test]
fn a_nonce_cannot_be_replayed_or_moved_and_expires() {
    let mut world = World::with(0, "", |settings| settings.nonce_lifetime = secs(100));
    let mut alice = Peer::new("alice", "127.0.2.1:5070");
    assert_eq!(alice.register(&mut world, "").status, 200);
    let captured = String::from_utf8(alice.last_sent.clone()).unwrap().replace(";branch", ";rport;branch");
    let is_stale = |response: sip::Response| {
        response.headers.get("WWW-Authenticate").is_some_and(|challenge| challenge.contains("stale=true"))
    };
    assert!(is_stale(alice.exchange(&mut world, captured.replace("z9hG4bK", "z9hG4bKx").as_bytes())));
    assert!(is_stale(Peer::new("alice", "127.0.2.1:6000").exchange(&mut world, captured.as_bytes())));
    let unused = alice.compose("REGISTER sip:example.org", "", "");
    assert!(is_stale(Peer::new("alice", "127.0.2.2:5070").exchange(&mut world, &unused)));
    assert_eq!(alice.exchange(&mut world, &unused).status, 200);
    world.run(secs(100));
    assert!(is_stale(alice.request_once(&mut world, "REGISTER sip:example.org", "", "")));
}

#[test]
fn a_replay_stays_refused_after_its_nonce_is_forgotten() {
    let mut world = World::new("");
    let mut alice = Peer::new("alice", "127.0.2.1:5070");
    alice.register(&mut world, "");
    let captured = alice.last_sent.clone();
    for _ in 0..100 {
        alice.signer = Signer::new("alice", "secret");
        assert_eq!(alice.register(&mut world, "").status, 200);
    }
    world.run(secs(40));
    assert_eq!(alice.exchange(&mut world, &captured).status, 401);
}

#[test]
fn guessing_is_braked_without_locking_out_the_user() {
    let mut world = World::new("");
    let mut alice = Peer::signed_in(&mut world, "alice", "127.0.2.1:5070", &[]);
    let mut guesser = Peer::new("alice", "127.0.2.1:6000");
    let mut checked = 0;
    for _ in 0..300 {
        guesser.signer = Signer::new("alice", "guess");
        checked += u32::from(verdict(&guesser.register(&mut world, "")) == (403, Some(101)));
        world.run(secs(1));
    }
    assert!((5..16).contains(&checked), "{checked} guesses in five minutes");
    guesser.signer = Signer::new("alice", "secret");
    let braked = guesser.register(&mut world, "");
    assert_eq!(braked.status, 403);
    assert_eq!(alice.register(&mut world, "").status, 200);
    assert_eq!(Peer::new("alice", "127.0.2.2:5070").register(&mut world, "").status, 200);
    assert_eq!(Peer::new("bob", "127.0.2.1:6002").register(&mut world, "").status, 200);
    world.run(secs(braked.headers.seconds("Retry-After").unwrap().into()));
    assert_eq!(guesser.register(&mut world, "").status, 200);
}

#[test]
fn one_guess_at_each_of_many_names_is_braked_too() {
    let mut world = World::new("");
    let mut guess = |number| Peer::new(&format!("user-{number}"), "127.0.2.1:6000").register(&mut world, "");
    assert_eq!((0..150).filter(|&number| guess(number).headers.get("Retry-After").is_none()).count(), 100);
}

#[test]
fn only_a_radios_own_connection_proves_who_sends() {
    let mut world = World::new("");
    let mut alice = Peer::new("alice", "127.0.2.1:5070");
    let flow = |socket| Flow {
        transport: Transport::Tcp,
        socket: SocketId(socket),
        local: World::server_address(alice.sip.ip()),
        remote: alice.sip,
    };
    let (own, other, proxy) = (flow(1), flow(2), flow(3));
    let mut exchange = |peer: &mut Peer, flow, start, headers| {
        let Ok(Message::Response(response)) =
            Message::parse(&world.inject(flow, &peer.compose(start, headers, ""))[0].bytes)
        else {
            panic!()
        };
        peer.signer = Signer::new(&peer.user, "secret");
        if start == "REGISTER sip:example.org" {
            peer.signer.take_challenge(&response);
        }
        response.status
    };
    let mut bob = Peer::new("bob", "127.0.2.1:5070");
    for expected in [401, 200] {
        assert_eq!(exchange(&mut alice, own, "REGISTER sip:example.org", ""), expected);
        assert_eq!(exchange(&mut bob, proxy, "REGISTER sip:example.org", "Path: <sip:127.0.2.1:5070;lr>"), expected);
    }
    let subscribe = "SUBSCRIBE sip:mcptt@example.org";
    assert_eq!(exchange(&mut alice, own, subscribe, "Event: presence"), 200);
    assert_eq!(exchange(&mut alice, other, subscribe, "Event: presence"), 401);
    assert_eq!(exchange(&mut bob, own, subscribe, "Event: presence"), 401);
    assert_eq!(exchange(&mut bob, proxy, subscribe, "Event: presence"), 401);
}

#[test]
fn a_request_before_sign_in_is_told_to_sign_in() {
    let mut world = World::new("");
    let mut alice = Peer::new("alice", "127.0.2.1:5070");
    assert_eq!(verdict(&alice.affiliate(&mut world, &["ops"])), (404, Some(141)));
    assert_eq!(verdict(&alice.invite(&mut world, "prearranged", "ops", "")), (404, Some(141)));
}

#[test]
fn the_registrar_lists_refreshes_and_removes_bindings() {
    let mut world = World::new("");
    let mut first = Peer::signed_in(&mut world, "alice", "127.0.2.1:5070", &["ops"]);
    let mut second = Peer::new("alice", "127.0.2.2:5070");
    let listed = second.register(&mut world, "Expires: 999999");
    assert_eq!(
        Vec::from_iter(listed.headers.list("Contact")),
        ["<sip:alice@127.0.2.2:5070>;expires=3600", "<sip:alice@127.0.2.1:5070>;expires=3599"]
    );
    assert_eq!(first.register(&mut world, "CSeq: 1 REGISTER").status, 500);
    assert_eq!(first.register(&mut world, "").status, 200);
    assert_eq!((world.gauges().radios, world.gauges().affiliations), (2, 1));
    assert_eq!(second.register(&mut world, "Contact: *").status, 400);
    assert_eq!(second.register(&mut world, "Contact: *\nExpires: 0").headers.get("Contact"), None);
    world.assert_server_is_empty();
}

#[test]
fn radios_come_back_by_themselves_after_a_restart_of_the_server() {
    let mut world = World::new("");
    let [alice, bob] = world.radios(["alice", "bob"], "ops");
    world.press(alice, "ops");
    world.release(alice);
    world.restart_server();
    world.run(secs(61));
    assert_eq!(world.gauges().affiliations, 2);
    world.press(alice, "ops");
    world.talk(alice, 5);
    assert_eq!(world.heard(bob, alice), numbers(0..5));
    world.tell(alice, Command::SignOut);
    assert!(world.log(alice).iter().any(|(_, event)| *event == Event::SignedOut));
}
