use sip::Response;

use crate::harness::*;

const SUPPORTED: &str = "Supported: 100rel, precondition";

fn with_qos(sdp: &str, current: &str) -> String {
    let lines = format!(
        "a=curr:qos local {current}\r\na=curr:qos remote none\r\n\
         a=des:qos mandatory local sendrecv\r\na=des:qos optional remote sendrecv\r\nm=application"
    );
    sdp.replace("m=application", &lines)
}

/// Bob calls before his network has reserved anything. Returns his plain SDP too.
fn unready_call(headers: &str) -> (World, Peer, String, Response) {
    let mut world = World::new("");
    world.radio("alice", &["ops"]);
    let mut bob = Peer::signed_in(&mut world, "bob", "127.0.2.1:5070", &["ops"]);
    let plain = bob.sdp.clone();
    bob.sdp = with_qos(&plain, "none");
    let response = bob.invite(&mut world, "prearranged", "ops", headers);
    (world, bob, plain, response)
}

fn early_leg(progress: &Response) -> Leg {
    let dialog = ["From", "To", "Call-ID"].map(|name| format!("{name}: {}\n", progress.headers.get(name).unwrap()));
    Leg::new(&progress.headers, dialog.concat(), progress.part("application/sdp").unwrap())
}

fn prack(world: &mut World, bob: &mut Peer, progress: &Response, number: u32) -> u16 {
    let rack = format!("RAck: {number} {} INVITE", progress.headers.sequence());
    bob.in_dialog(world, &early_leg(progress), "PRACK", &rack, "").status
}

#[test]
fn the_answer_waits_for_prack_and_for_an_update_that_meets_the_preconditions() {
    let (mut world, mut bob, plain, progress) = unready_call(SUPPORTED);
    let leg = early_leg(&progress);
    assert_eq!((progress.status, progress.headers.get("RSeq")), (183, Some("1")));
    assert!(leg.sdp.contains("a=curr:qos remote none") && leg.sdp.contains("a=conf:qos remote sendrecv"));
    world.run(ms(600));
    assert_eq!(bob.take_response(&mut world), Some(progress.clone()));
    assert_eq!([9, 1].map(|number| prack(&mut world, &mut bob, &progress, number)), [481, 200]);
    world.run(secs(3));
    assert!(bob.take_response(&mut world).is_none());

    let updated = bob.in_dialog(&mut world, &leg, "UPDATE", "", &with_qos(&plain, "sendrecv"));
    assert!(String::from_utf8_lossy(&updated.body).contains("a=curr:qos remote sendrecv"));
    let answer = bob.take_response(&mut world).unwrap();
    assert_eq!((answer.status, answer.headers.cseq()), (200, progress.headers.cseq()));
    bob.take_floor(&mut world);
    bob.press(&mut world, &leg);
    assert!(matches!(bob.take_floor(&mut world)[..], [floor::Message::Granted { .. }]));
}

#[test]
fn preconditions_that_are_never_met_end_the_request() {
    let (mut world, mut bob, _, progress) = unready_call(SUPPORTED);
    prack(&mut world, &mut bob, &progress, 1);
    world.run(secs(33));
    assert!(bob.take_response(&mut world).unwrap().status >= 400);
    assert_eq!(world.gauges().calls, 0);
}

#[test]
fn a_caller_that_cannot_acknowledge_is_answered_at_once() {
    assert_eq!(unready_call("").3.status, 200);
}
