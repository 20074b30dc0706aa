//! SIP's own procedures, as other makers' radios and proxies exercise them.

use floor::participant::Notice;
use radio::Command;

use super::numbers;
use crate::harness::*;

const INVITE: &str = "INVITE sip:mcptt@example.org";

/// Bob is in a chat with our radio Alice. Silence does not end it.
fn chat(headers: &str) -> (World, Handset, Peer, sip::Response, Leg) {
    let mut world = World::new("");
    let alice = world.radio("alice", &[]);
    world.tell(alice, Command::Join("chat".into()));
    let mut bob = Peer::signed_in(&mut world, "bob", "127.0.2.1:5070", &[]);
    let accepted = bob.invite(&mut world, "chat", "chat", headers);
    let leg = bob.acknowledge(&mut world, &accepted);
    (world, alice, bob, accepted, leg)
}

fn still_hears(world: &mut World, alice: Handset, bob: &Peer) -> bool {
    world.press(alice, "chat");
    world.talk(alice, 3);
    world.release(alice);
    bob.take_heard(world).len() == 3
}

#[test]
fn odd_multiparts_and_a_huge_datagram_give_the_same_call_as_the_plain_form() {
    let info = group_info("prearranged", "ops");
    for form in 0..3 {
        let mut world = World::new("");
        let bob = world.radio("bob", &["ops"]);
        let mut alice = Peer::signed_in(&mut world, "alice", "127.0.2.1:5070", &["ops"]);
        let sdp = alice.sdp.replace("mc_queueing", "mc_implicit_request");
        let (headers, body) = match form {
            0 => multipart(&sdp, &info),
            1 => (
                "c: multipart/mixed; boundary=\"b 1\"".into(),
                format!(
                    "--b 1\r\nContent-Type:application/vnd.3gpp.mcptt-info+xml\r\n\r\n{info}\r\n--b 1\r\ncontent-type:application/sdp\r\n\r\n{sdp}\r\n--b 1--"
                ),
            ),
            _ => multipart(&(sdp + &"a=padding:0123456789\r\n".repeat(400)), &info),
        };
        let accepted = alice.request(&mut world, INVITE, &headers, &body);
        assert!(form < 2 || alice.last_sent.len() > 9000);
        let leg = alice.acknowledge(&mut world, &accepted);
        alice.talk(&mut world, &leg, 9, 0..3);
        assert_eq!(world.heard(bob, Handset(9)), numbers(0..3));
    }
}

#[test]
fn an_update_without_a_body_refreshes_the_session() {
    let timer = "Supported: timer\nSession-Expires: 90";
    for refresh in [timer, "Supported: timer", ""] {
        let (mut world, alice, mut bob, accepted, leg) = chat(timer);
        assert_eq!(accepted.headers.get("Session-Expires"), Some("90;refresher=uac"));
        world.run(secs(45));
        let refreshed = bob.in_dialog(&mut world, &leg, "UPDATE", refresh, "");
        assert_eq!((refreshed.status, refreshed.body.len()), (200, 0));
        world.run(secs(50));
        assert!(still_hears(&mut world, alice, &bob));
    }
}

#[test]
fn a_session_that_is_not_refreshed_ends_and_a_short_one_is_refused() {
    let (mut world, alice, mut bob, ..) = chat("Supported: timer\nx: 90");
    world.run(secs(59));
    assert!(still_hears(&mut world, alice, &bob));
    world.run(secs(1));
    assert!(bob.take_request(&mut world, "BYE").is_some() && !still_hears(&mut world, alice, &bob));
    let refused = bob.invite(&mut world, "chat", "chat", "Supported: timer\nSession-Expires: 89");
    assert_eq!((refused.status, refused.headers.seconds("Min-SE")), (422, Some(90)));
}

#[test]
fn our_own_radios_keep_a_silent_session_alive_for_hours() {
    let mut world = World::with(0, "", |settings| settings.session_expires = secs(90));
    let [alice, bob] = world.radios(["alice", "bob"], "chat");
    for radio in [alice, bob] {
        world.tell(radio, Command::Join("chat".into()));
    }
    world.run(secs(2 * 3600));
    world.press(alice, "chat");
    world.talk(alice, 3);
    assert_eq!((world.heard(bob, alice), world.calls(bob).len()), (numbers(0..3), 1));
}

#[test]
fn a_reinvite_that_crosses_ours_gets_491_and_audio_goes_on() {
    let (mut world, alice, mut bob, _, leg) = chat("Supported: timer\nSession-Expires: 90;refresher=uas");
    world.run(secs(45));
    let ours = bob.take_request(&mut world, "INVITE").unwrap();
    assert_eq!(ours.part("application/sdp"), Some(leg.sdp.as_bytes()));
    let sdp = bob.sdp.clone();
    assert_eq!(bob.in_dialog(&mut world, &leg, "INVITE", "", &sdp).status, 491);
    assert_eq!(bob.in_dialog(&mut world, &leg, "UPDATE", "", &sdp).status, 491);
    bob.reply(&mut world, &ours, 491, "", "");
    assert!(still_hears(&mut world, alice, &bob));
    world.run(secs(2));
    let again = bob.take_request(&mut world, "INVITE").unwrap();
    assert!(again.headers.sequence() > ours.headers.sequence());
    bob.reply(&mut world, &again, 200, "Session-Expires: 90;refresher=uac", &sdp);
    world.run(secs(44));
    assert!(still_hears(&mut world, alice, &bob));
    world.run(secs(34));
    assert!(bob.take_request(&mut world, "BYE").is_some(), "an unanswered refresh ends the leg");
}

#[test]
fn a_reinvite_can_hold_move_or_ask_and_a_bad_one_changes_nothing() {
    let (mut world, alice, mut bob, _, leg) = chat("");
    let sdp = bob.sdp.clone();
    assert_eq!(bob.in_dialog(&mut world, &leg, "INVITE", "", &sdp.replace("AMR-WB", "EVS")).status, 488);
    assert!(still_hears(&mut world, alice, &bob));
    let held = bob.in_dialog(&mut world, &leg, "INVITE", "", &sdp.replace("a=rtpmap", "a=sendonly\r\na=rtpmap"));
    assert!(bob.acknowledge(&mut world, &held).sdp.contains("a=recvonly") && !still_hears(&mut world, alice, &bob));
    bob.audio.set_port(9000);
    let moved =
        bob.in_dialog(&mut world, &leg, "UPDATE", "", &(sdp.replace("6070", "9000") + "m=video 9004 RTP/AVP 31\r\n"));
    assert!(moved.body.ends_with(b"m=video 0 RTP/AVP 31\r\n") && still_hears(&mut world, alice, &bob));
    let asked = bob.in_dialog(&mut world, &leg, "INVITE", "", "");
    assert_eq!(asked.body, moved.body);
    bob.audio.set_port(6070);
    let ack = bob.compose(
        "ACK sip:x",
        &format!("{}CSeq: {} ACK\nContent-Type: application/sdp", leg.dialog, asked.headers.sequence()),
        &sdp,
    );
    bob.send(&mut world, &ack);
    assert!(still_hears(&mut world, alice, &bob));
    assert_eq!(bob.in_dialog(&mut world, &leg, "BYE", "CSeq: 1 BYE", "").status, 500);
}

#[test]
fn a_retransmitted_invite_makes_one_leg_and_an_unacknowledged_one_ends() {
    let mut world = World::new("");
    let mut bob = Peer::signed_in(&mut world, "bob", "127.0.2.1:5070", &[]);
    let accepted = bob.invite(&mut world, "chat", "chat", "");
    assert_eq!(bob.exchange(&mut world, &bob.last_sent), accepted);
    let invite = String::from_utf8(bob.last_sent.clone()).unwrap();
    let cancel = invite[..invite.find("Content-Type").unwrap()].replace("INVITE", "CANCEL") + "\r\n";
    assert_eq!(bob.exchange(&mut world, cancel.as_bytes()).status, 200);
    assert_eq!(bob.exchange(&mut world, cancel.replace("z9hG4bK", "z9hG4bKx").as_bytes()).status, 481);
    world.run(secs(31));
    assert_eq!((world.gauges().legs, world.inboxes[&bob.sip].len()), (1, 9));
    world.run(secs(1));
    assert!(bob.take_request(&mut world, "BYE").is_some());
    assert_eq!(world.gauges().calls, 0);
}

#[test]
fn invitations_to_a_call_that_ended_are_cancelled_or_hung_up() {
    let mut world = World::new("");
    let alice = world.radio("alice", &["ops"]);
    let [ringing, slow, crossing] = [("bob", 1), ("carol", 2), ("dave", 3)]
        .map(|(user, host)| Peer::signed_in(&mut world, user, &format!("127.0.2.{host}:5070"), &["ops"]));
    world.tell(alice, Command::Join("ops".into()));
    let invites = [&ringing, &slow, &crossing].map(|peer| peer.take_request(&mut world, "INVITE").unwrap());
    ringing.reply(&mut world, &invites[0], 180, "", "");
    world.run(secs(11));
    assert!(slow.take_request(&mut world, "CANCEL").is_none());
    slow.reply(&mut world, &invites[1], 100, "", "");
    for (peer, invite) in [&ringing, &slow].into_iter().zip(&invites) {
        let cancel = peer.take_request(&mut world, "CANCEL").unwrap();
        assert_eq!((cancel.headers.via(), &cancel.uri), (invite.headers.via(), &invite.uri));
        peer.reply(&mut world, &cancel, 200, "", "");
        peer.reply(&mut world, invite, 487, "", "");
        assert_eq!(peer.take_request(&mut world, "ACK").unwrap().headers.via(), invite.headers.via());
    }
    crossing.reply(&mut world, &invites[2], 200, "", &crossing.sdp);
    assert!(["ACK", "BYE"].iter().all(|method| crossing.take_request(&mut world, method).is_some()));
    world.run(secs(40));
    assert_eq!((world.gauges().legs, world.gauges().sip_states), (0, 0));
}

#[test]
fn a_repeated_answer_is_acknowledged_again_and_a_forked_one_is_hung_up() {
    let mut world = World::new("");
    let alice = world.radio("alice", &["ops"]);
    let bob = Peer::signed_in(&mut world, "bob", "127.0.2.1:5070", &["ops"]);
    world.press(alice, "ops");
    let mut invite = bob.take_request(&mut world, "INVITE").unwrap();
    bob.reply(&mut world, &invite, 422, "Min-SE: 2000", "");
    bob.take_request(&mut world, "ACK").unwrap();
    invite = bob.take_request(&mut world, "INVITE").unwrap();
    assert_eq!(invite.headers.seconds("Session-Expires"), Some(2000));
    for _ in 0..2 {
        bob.reply(&mut world, &invite, 200, "", &bob.sdp);
        assert!(bob.take_request(&mut world, "ACK").is_some());
    }
    invite.headers.set("To", "<sip:bob@example.org>;tag=fork");
    bob.reply(&mut world, &invite, 200, "", &bob.sdp);
    assert_eq!(bob.take_request(&mut world, "BYE").unwrap().headers.tag("To"), Some("fork"));
    world.talk(alice, 3);
    assert_eq!(bob.take_heard(&mut world), numbers(0..3));
}

#[test]
fn requests_follow_the_path_and_the_route_set() {
    let mut world = World::new("");
    let alice = world.radio("alice", &["ops"]);
    let mut proxy = Peer::new("dave", "127.0.2.1:5070");
    proxy.contact = "<sip:dave@phone.invalid>".into();
    let (near, far) = ("<sip:127.0.2.1:5070;lr>", "<sip:edge.invalid;lr>");
    assert_eq!(
        Vec::from_iter(proxy.register(&mut world, &format!("Path: {near},{far}")).headers.list("Path")),
        [near, far]
    );
    world.tell(alice, Command::Join("ops".into()));
    let routed =
        |request: &sip::Request| (request.uri.clone(), request.headers.list("Route").collect::<Vec<_>>().join(","));
    let expected = ("sip:dave@phone.invalid".to_owned(), format!("{near},{far}"));
    let invite = proxy.take_request(&mut world, "INVITE").unwrap();
    proxy.reply(&mut world, &invite, 200, &format!("Record-Route: {far}\nRecord-Route: {near}"), &proxy.sdp);
    assert_eq!(
        [&invite, &proxy.take_request(&mut world, "ACK").unwrap()].map(routed),
        [expected.clone(), expected.clone()]
    );

    let accepted = proxy.invite(&mut world, "prearranged", "ops", &format!("Record-Route: <sip:127.0.2.1:5070>,{far}"));
    assert_eq!(accepted.headers.list("Record-Route").count(), 2);
    proxy.acknowledge(&mut world, &accepted);
    assert_eq!(routed(&proxy.take_request(&mut world, "BYE").unwrap()), expected);
    world.run(secs(11));
    let strictly = routed(
        &proxy
            .take_request(&mut world, "BYE")
            .filter(|bye| bye.uri != expected.0)
            .or_else(|| proxy.take_request(&mut world, "BYE"))
            .unwrap(),
    );
    assert_eq!(strictly, ("sip:127.0.2.1:5070".into(), format!("{far},<sip:dave@phone.invalid>")));
}

#[test]
fn responses_follow_rport_and_no_contact_aims_us_at_another_host() {
    let mut world = World::new("");
    let alice = world.radio("alice", &["ops"]);
    let mut dave = Peer::new("dave", "127.0.2.1:5070");
    let registered = dave
        .register(&mut world, "Via: SIP/2.0/UDP 10.0.0.1:9;rport;branch=z9hG4bKx\nContact: <sip:dave@127.0.2.7:5070>");
    assert_eq!(
        registered.headers.get("Via"),
        Some("SIP/2.0/UDP 10.0.0.1:9;rport=5070;branch=z9hG4bKx;received=127.0.2.1")
    );
    Peer::new("dave", "127.0.2.2:5070").register(&mut world, "Contact: <sip:dave@127.0.2.2:5080>");
    world.press(alice, "ops");
    assert!(dave.take_request(&mut world, "INVITE").is_some());
    assert!(Peer::new("dave", "127.0.2.2:5080").take_request(&mut world, "INVITE").is_some());
    assert!(world.inboxes.values().all(Vec::is_empty));
}

#[test]
fn a_press_that_the_server_never_answers_is_reported() {
    let (mut world, alice, ..) = chat("");
    world.set_coverage(alice, false);
    world.press(alice, "chat");
    world.run(secs(6));
    assert_eq!(world.last_notice(alice), Notice::NoAnswer);
}
