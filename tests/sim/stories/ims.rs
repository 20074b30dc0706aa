use media::Codec;
use sip::{Request, Response};

use super::kit::*;
use super::verdict;
use crate::harness::*;

const ANN: &str = "sip:+15550100@ims.example.net";
const VECTOR: &str = "P-Charging-Vector: icid-value=abc;orig-ioi=ims.example.net";

/// With two cores, and a group "crew" of Ann, who has no password, and Alice.
fn behind_cores(has_registrar: bool) -> (World, [Peer; 2]) {
    let ann = format!(
        "[[user]]\nid = 'ann'\nrole = 'responder'\nidentities = ['{ANN}', 'tel:+1-555-0100']\nauto_affiliate = ['crew']\n"
    );
    let mut world = World::with(0, &(ann + &group("crew", "ann alice", "")), |it| it.registrar = has_registrar);
    let cores = ["127.0.9.1:5060", "127.0.9.2:5060"].map(|address| Peer::new("scscf", address));
    world.set_cores(&cores.each_ref().map(|core| core.sip));
    (world, cores)
}

fn own_register(identity: &str, number: u32) -> String {
    format!(
        "REGISTER sip:ims.example.net SIP/2.0\r\nVia: SIP/2.0/UDP 127.0.9.1;branch=z9hG4bK1\r\nFrom: <{identity}>;tag=1\r\n\
         To: <{identity}>\r\nCall-ID: own-{number}\r\nCSeq: 1 REGISTER\r\nContact: <sip:ue@127.0.9.1:6000>;+g.3gpp.mcptt\r\n\r\n"
    )
}

fn register(world: &mut World, core: &mut Peer, identity: &str, expires: u32) -> Response {
    let embedded = own_register(identity, expires);
    let headers = format!(
        "To: <{identity}>\nExpires: {expires}\nContent-Type: message/sip\nP-Charging-Function-Addresses: ccf=192.0.2.9"
    );
    core.request_once(world, "REGISTER sip:mcptt@example.org", &headers, &embedded)
}

fn call_as(world: &mut World, sender: &mut Peer, headers: &str) -> Response {
    let (content_type, body) = multipart(&sender.sdp, &group_info("prearranged", "crew"));
    sender.request_once(world, "INVITE sip:mcptt@example.org", &format!("{content_type}\n{headers}"), &body)
}

fn answer_probes(world: &mut World, core: &Peer, seconds: u32) {
    for _ in 0..seconds * 4 {
        world.run(ms(250));
        while let Some(probe) = core.take_request(world, "OPTIONS") {
            core.reply(world, &probe, 200, "", "");
        }
    }
}

fn invitation(world: &mut World, core: &Peer) -> Option<Request> {
    core.take_request(world, "INVITE")
}

#[test]
fn a_third_party_register_signs_a_user_in_and_out_by_any_public_identity() {
    let (mut world, [mut core, _]) = behind_cores(false);
    for identity in [ANN, "tel:+15550100", "sip:+1555-0100@other.example;user=phone", "sip:ann@example.org"] {
        assert_eq!(register(&mut world, &mut core, identity, 600).status, 200, "{identity}");
        assert_eq!((world.gauges().radios, world.gauges().affiliations), (1, 1));
        assert_eq!(register(&mut world, &mut core, identity, 0).status, 200);
        assert_eq!(world.gauges().radios, 0);
    }
    assert_eq!(verdict(&register(&mut world, &mut core, "sip:ann@ims.example.net", 600)), (403, Some(101)));
    register(&mut world, &mut core, ANN, 60);
    world.run(secs(61));
    assert_eq!(world.gauges().radios, 0);
}

#[test]
fn an_identity_header_from_an_untrusted_address_is_ignored() {
    for (has_registrar, status) in [(false, 403), (true, 401)] {
        let (mut world, [mut core, _]) = behind_cores(has_registrar);
        register(&mut world, &mut core, ANN, 600);
        for address in ["127.0.9.3:5060", "127.0.9.1:5062"] {
            let mut stranger = Peer::new("ann", address);
            let headers = format!("P-Asserted-Identity: <{ANN}>\nP-Served-User: <{ANN}>");
            assert_eq!(call_as(&mut world, &mut stranger, &headers).status, status);
            assert_eq!(register(&mut world, &mut stranger, ANN, 0).status, status);
        }
        assert_eq!((world.gauges().calls, world.gauges().radios), (0, 1));
    }
}

#[test]
fn a_user_without_a_password_cannot_sign_in_with_an_empty_one() {
    let (mut world, _) = behind_cores(true);
    let mut ann = Peer::new("ann", "127.0.2.1:5070");
    ann.signer = sip::digest::Signer::new("ann", "");
    assert_eq!(ann.register(&mut world, "").status, 403);
}

#[test]
fn a_call_from_a_core_is_the_asserted_users_and_keeps_its_route_and_charging_id() {
    let (mut world, [mut core, _]) = behind_cores(true);
    let alice = world.radio("alice", &["crew"]);
    register(&mut world, &mut core, ANN, 600);
    let headers = format!(
        "From: <sip:alice@example.org>;tag=1\nP-Asserted-Identity: \"Ann\" <sip:x@ims.example.net>, <tel:+15550100>\n\
         Route: <sip:127.0.0.1;lr>, <sip:odi@127.0.9.1;lr>\nRecord-Route: <sip:127.0.9.1:5060;lr>\n{VECTOR}"
    );
    let response = call_as(&mut world, &mut core, &headers);
    core.acknowledge(&mut world, &response);
    assert_eq!(world.calls(alice)[0].caller.id.as_deref(), Some("sip:ann@example.org"));
    let vector = "icid-value=abc;orig-ioi=ims.example.net;term-ioi=example.org";
    assert_eq!(response.headers.get("P-Charging-Vector"), Some(vector));
    answer_probes(&mut world, &core, 40);
    let bye = core.take_request(&mut world, "BYE").unwrap();
    assert_eq!(bye.headers.get("Route"), Some("<sip:127.0.9.1:5060;lr>"));
    assert_eq!(bye.headers.get("P-Charging-Vector"), Some("icid-value=abc"));
}

#[test]
fn an_invitation_goes_to_the_public_identity_through_the_core_and_takes_early_media() {
    let (mut world, [mut core, _]) = behind_cores(true);
    let alice = world.radio("alice", &["crew"]);
    register(&mut world, &mut core, ANN, 600);
    world.press(alice, "crew");
    let invite = invitation(&mut world, &core).unwrap();
    let header = |name| invite.headers.get(name).unwrap();
    assert_eq!((&*invite.uri, header("Route")), (ANN, "<sip:127.0.9.1:5060;transport=udp;lr>"));
    assert!(
        header("P-Charging-Vector").ends_with(";orig-ioi=example.org") && invite.headers.lists("Supported", "100rel")
    );
    assert_eq!(header("P-Charging-Function-Addresses"), "ccf=192.0.2.9");

    core.reply(&mut world, &invite, 183, "Require: 100rel\nRSeq: 7", &core.sdp);
    let prack = core.take_request(&mut world, "PRACK").unwrap();
    assert_eq!(prack.headers.get("RAck"), Some("7 1 INVITE"));
    core.reply(&mut world, &prack, 200, "", "");
    core.reply(&mut world, &invite, 200, "", "");
    world.talk(alice, 5);
    assert_eq!(core.take_heard(&mut world), [0, 1, 2, 3, 4]);
}

#[test]
fn a_silent_core_is_passed_over_until_it_answers_again() {
    let (mut world, [mut first, second]) = behind_cores(true);
    let alice = world.radio("alice", &["crew"]);
    register(&mut world, &mut first, ANN, 600);
    world.press(alice, "crew");
    assert!(invitation(&mut world, &first).is_some() && invitation(&mut world, &second).is_none());
    answer_probes(&mut world, &second, 4);
    assert_eq!(world.gauges().cores, 1);
    let invite = invitation(&mut world, &second).expect("the unanswered invitation, again");
    second.reply(&mut world, &invite, 603, "", "");

    answer_probes(&mut world, &first, 1);
    assert_eq!(world.gauges().cores, 2);
}

#[test]
fn a_core_that_answers_503_is_passed_over_at_once() {
    let (mut world, [mut first, second]) = behind_cores(true);
    let alice = world.radio("alice", &["crew"]);
    register(&mut world, &mut first, ANN, 600);
    world.press(alice, "crew");
    let invite = invitation(&mut world, &first).unwrap();
    first.reply(&mut world, &invite, 503, "", "");
    assert!(invitation(&mut world, &second).is_some());
}

#[test]
fn a_phone_dials_a_user_by_telephone_number() {
    let (mut world, [mut core, _]) = behind_cores(true);
    register(&mut world, &mut core, ANN, 600);
    let mut phone = Phone::registered(&mut world, "bob", 1, Codec::Pcmu);
    assert_eq!(phone.dial(&mut world, "+15550100").status, 100);
    assert_eq!(invitation(&mut world, &core).unwrap().uri, ANN);
}

#[test]
fn a_repeated_reordered_or_bare_third_party_register_is_about_the_same_radio() {
    let (mut world, [mut core, _]) = behind_cores(false);
    let mut send = |world: &mut World, identity: &str, headers: &str, body: &str| {
        let headers = format!("To: <{identity}>\n{headers}");
        (core.request_once(world, "REGISTER sip:mcptt@example.org", &headers, body).status, world.gauges().radios)
    };
    let (own, sip) = (own_register(ANN, 1), "Content-Type: message/sip");
    for identity in ["tel:+15550100", ANN] {
        assert_eq!(send(&mut world, identity, &format!("Expires: 60\n{sip}"), &own), (200, 1));
    }
    let both = format!("--b\r\n{sip}\r\n\r\nSIP/2.0 200 OK\r\n\r\n\r\n--b\r\n{sip}\r\n\r\n{own}\r\n--b--\r\n");
    assert_eq!(send(&mut world, ANN, "Expires: 60\nContent-Type: multipart/mixed;boundary=b", &both), (200, 1));
    assert_eq!(send(&mut world, ANN, "Expires: 600", ""), (200, 1));
    world.run(secs(100));
    assert_eq!(world.gauges().radios, 1);
    assert_eq!(send(&mut world, ANN, &format!("Expires: 0\n{sip}"), &own), (200, 0));
}

#[test]
fn nobody_behind_a_core_signs_another_out_or_calls_as_the_one_they_call() {
    let (mut world, [mut core, _]) = behind_cores(false);
    for identity in [ANN, "sip:alice@example.org"] {
        let own = own_register(identity, 1).replace("3gpp.mcptt", "3gpp.mcptt;+sip.instance=\"<urn:x>\"");
        core.request_once(&mut world, "REGISTER sip:a", &format!("To: <{identity}>\nContent-Type: message/sip"), &own);
    }
    assert_eq!(world.gauges().radios, 2);
    let headers = |case| format!("P-Asserted-Identity: <sip:x@other.example>\nP-Served-User: <{ANN}>;sescase={case}");
    assert_eq!(["term", "orig"].map(|case| call_as(&mut world, &mut core, &headers(case)).status), [403, 200]);
}
