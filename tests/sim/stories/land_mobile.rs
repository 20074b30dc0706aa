//! P25 and TETRA, through an interworking function whose every message is written here (TS 22.179 §6.18.2).

use floor::participant::Notice;
use floor::{DenyCause, Message as Floor, Urgency};
use media::rtp::Header;
use radio::Command;
use service::{Listed, Partner};
use sip::Response;
use sip::body::Info;
use sip::mcptt::Commencement;

use super::kit::*;
use crate::harness::*;

const FLEET: &str = "
[[user]]
id = 'unit-7'
partner_id = 'sip:1234567@p25.example'
alias = 'Engine 7'
role = 'responder'
[[user]]
id = 'console-1'
partner_id = 'sip:9000001@p25.example'
role = 'dispatcher'
[[group]]
id = 'joint'
members = ['alice', 'bob', 'carol', 'dave', 'unit-7', 'console-1']
on_override = 'dual'
dual_hears = 'overriding'
hears = { bob = 'both' }
[[group]]
id = 'digital'
members = ['alice', 'unit-7']
codecs = ['IMBE']
[[group]]
id = 'county'
partner_id = 'sip:101@p25.example'
members = ['alice']
";

const UNIT: &str = "sip:1234567@p25.example";

fn start(change: impl Fn(&mut Partner)) -> (World, Peer) {
    let all = Listed(["*".into()].into());
    let mut partner = Partner { groups: all.clone(), users: all, ..Partner::new("p25.example", LINK_PORT) };
    change(&mut partner);
    let mut world = World::with(0, FLEET, |settings| settings.partners = vec![partner]);
    let iwf = Peer::new("iwf", &format!("{PARTNER_IP}:{LINK_PORT}"));
    world.connect_partner(0, true);
    world.run(ms(5));
    let probe = iwf.take_request(&mut world, "OPTIONS").unwrap();
    iwf.reply(&mut world, &probe, 200, "", "");
    (world, iwf)
}

fn info(user: &str, target: &str, session_type: &str) -> String {
    let uri = |name, uri| format!("<{name} type=\"Normal\"><mcpttURI>{uri}</mcpttURI></{name}>");
    let elements = uri("mcptt-request-uri", target) + &uri("mcptt-calling-user-id", user);
    format!("<mcpttinfo><mcptt-Params><session-type>{session_type}</session-type>{elements}</mcptt-Params></mcpttinfo>")
}

fn affiliate(world: &mut World, iwf: &mut Peer, user: &str, group: &str) -> u16 {
    publish(world, iwf, user, group, "<m:affiliation client=\"urn:uuid:1\"/>")
}

fn publish(world: &mut World, iwf: &mut Peer, user: &str, group: &str, clients: &str) -> u16 {
    let group = format!("sip:{group}@example.org");
    let pidf = format!(
        "<presence xmlns=\"urn:ietf:params:xml:ns:pidf\" xmlns:m=\"urn:3gpp:ns:mcpttPresInfo:1.0\" entity=\"{group}\">\
         <tuple id=\"{user}\"><status>{clients}</status></tuple></presence>"
    );
    let (content_type, body) = multipart(&pidf, &info(user, &group, "prearranged"));
    let (headers, body) =
        (format!("{content_type}\nEvent: presence\nExpires: 4294967295"), body.replace("/sdp", "/pidf+xml"));
    iwf.request(world, "PUBLISH sip:mcptt@example.org", &headers, &body).status
}

fn invite(world: &mut World, iwf: &mut Peer, info: &str, headers: &str) -> Response {
    let (content_type, body) = multipart(&iwf.sdp, info);
    iwf.request(world, "INVITE sip:mcptt@example.org", &format!("{content_type}\n{headers}"), &body)
}

fn call_group(world: &mut World, iwf: &mut Peer, group: &str) -> Leg {
    assert_eq!(affiliate(world, iwf, UNIT, group), 200);
    let response = invite(world, iwf, &info(UNIT, &format!("sip:{group}@example.org"), "prearranged"), "");
    iwf.acknowledge(world, &response)
}

#[test]
fn a_unit_talks_under_its_name_is_overridden_and_its_losing_audio_goes_to_those_with_the_right() {
    let (mut world, mut iwf) = start(|_| ());
    let [alice, bob, dave] = world.radios(["alice", "bob", "dave"], "joint");
    let leg = call_group(&mut world, &mut iwf, "joint");
    iwf.press(&mut world, &leg);
    iwf.talk(&mut world, &leg, 9, 0..5);
    let Notice::Taken(talker) = world.last_notice(alice) else { panic!("{:?}", world.notices(alice)) };
    assert_eq!((talker.id.as_deref(), talker.alias.as_deref()), (Some(UNIT), Some("Engine 7")));
    world.press(dave, "joint");
    assert!(world.notices(dave).iter().any(|notice| matches!(notice, Notice::Granted { .. })), "{:?}", world.log(dave));
    iwf.talk(&mut world, &leg, 9, 5..10);
    assert_eq!(
        (world.heard(alice, Handset(9)), world.heard(bob, Handset(9))),
        (Vec::from_iter(0..5), Vec::from_iter(0..10))
    );
}

#[test]
fn a_unit_makes_an_emergency_call_under_its_name() {
    let (mut world, mut iwf) = start(|_| ());
    let alice = world.radio("alice", &["joint"]);
    assert_eq!(affiliate(&mut world, &mut iwf, UNIT, "joint"), 200);
    let urgent = info(UNIT, "sip:joint@example.org", "prearranged")
        .replace("</mcptt-Params>", "<emergency-ind>1</emergency-ind></mcptt-Params>");
    let response = invite(&mut world, &mut iwf, &urgent, "");
    iwf.acknowledge(&mut world, &response);
    world.run(ms(100));
    let call = &world.calls(alice)[0];
    assert_eq!((call.urgency, call.caller.id.as_deref()), (Urgency::Emergency, Some(UNIT)));
}

#[test]
fn a_unit_hears_a_broadcast_and_cannot_reply() {
    let (mut world, mut iwf) = start(|_| ());
    let carol = world.radio("carol", &["joint"]);
    assert_eq!(affiliate(&mut world, &mut iwf, UNIT, "joint"), 200);
    world.tell(carol, Command::Broadcast("joint".into()));
    let leg = iwf.answer(&mut world);
    iwf.press(&mut world, &leg);
    world.talk(carol, 5);
    assert!(iwf.take_floor(&mut world).contains(&Floor::Deny(DenyCause::RECEIVE_ONLY)));
    assert_eq!(iwf.take_heard(&mut world), Vec::from_iter(0..5));
}

#[test]
fn a_talkgroup_is_called_under_its_own_id_on_behalf_of_our_user() {
    let (mut world, iwf) = start(|_| ());
    let alice = world.radio("alice", &["county"]);
    let publish = iwf.take_request(&mut world, "PUBLISH").unwrap();
    let pidf = String::from_utf8_lossy(publish.part("application/pidf+xml").unwrap()).into_owned();
    assert!(
        pidf.contains(r#"entity="sip:101@p25.example""#) && pidf.contains(r#"id="sip:alice@example.org""#),
        "{pidf}"
    );
    iwf.reply(&mut world, &publish, 200, "", "");
    assert!(iwf.take_request(&mut world, "SUBSCRIBE").is_some());

    world.press(alice, "county");
    let invite = iwf.take_request(&mut world, "INVITE").unwrap();
    let Info { request_uri, calling_user, .. } = Info::parse(invite.part(Info::TYPE)).unwrap();
    assert_eq!(
        (request_uri.as_deref(), calling_user.as_deref()),
        (Some("sip:101@p25.example"), Some("sip:alice@example.org"))
    );
    assert_eq!(invite.uri, "sip:mcptt@p25.example");
    iwf.reply(&mut world, &invite, 486, "Warning: 399 iwf \"no channel is free\"", "");
    assert_eq!(world.refusals(alice), ["486 no channel is free"]);
}

#[test]
fn an_override_that_the_other_system_cannot_do_is_reported_and_its_commencement_mode_holds() {
    let (mut world, iwf) = start(|it| (it.private_override, it.commencement) = (false, Some(Commencement::Manual)));
    let dave = world.radio("dave", &[]);
    call(&mut world, dave, &["unit-7"], Commencement::Forced);
    let invitation = String::from_utf8_lossy(&world.inboxes[&iwf.sip].last().unwrap().1).into_owned();
    assert!(invitation.contains("\r\nAnswer-Mode: Manual") && invitation.contains(UNIT), "{invitation}");
    let leg = iwf.answer(&mut world);
    iwf.press(&mut world, &leg);
    world.press(dave, "@unit-7");
    assert_eq!(world.last_notice(dave), Notice::Denied(DenyCause::NO_RESOURCES));
    assert_eq!(told(&world, dave), ["@unit-7 no-override"]);
    assert!(!iwf.take_floor(&mut world).iter().any(|message| matches!(message, Floor::Revoke(_))));
}

#[test]
fn a_system_that_can_override_in_a_private_call_does() {
    let (mut world, iwf) = start(|_| ());
    let dave = world.radio("dave", &[]);
    call(&mut world, dave, &["unit-7"], Commencement::Automatic);
    let leg = iwf.answer(&mut world);
    iwf.press(&mut world, &leg);
    world.press(dave, "@unit-7");
    assert!(iwf.take_floor(&mut world).iter().any(|message| matches!(message, Floor::Revoke(_))));
}

#[test]
fn vocoder_frames_pass_untouched_whatever_they_hold() {
    let (mut world, mut iwf) = start(|_| ());
    let mut alice = Peer::signed_in(&mut world, "alice", "127.2.0.1:5060", &["digital"]);
    for peer in [&mut iwf, &mut alice] {
        peer.sdp = peer.sdp.replace("AMR-WB/16000", "IMBE/8000");
    }
    let (leg, _) = (call_group(&mut world, &mut iwf, "digital"), alice.answer(&mut world));
    iwf.press(&mut world, &leg);
    let frames =
        Vec::from_iter((0..5_u8).map(|number| Vec::from_iter((0..11).map(|byte| number.wrapping_mul(97) ^ byte))));
    for (frame, sequence) in frames.iter().zip(0..) {
        let mut packet = Vec::new();
        Header { marker: false, payload_type: 96, sequence, timestamp: 160 * u32::from(sequence), ssrc: 7 }
            .write(&mut packet);
        world.send(iwf.audio, leg.audio, &[&packet, &frame[..]].concat());
        world.run(ms(20));
    }
    assert_eq!(Vec::from_iter(alice.take_rtp(&mut world).into_iter().map(|(.., payload)| payload)), frames);
    assert_eq!(world.encoded(), 0);
}

#[test]
fn a_partner_that_lists_ever_new_clients_stays_within_the_users_limit_of_radios() {
    let (mut world, mut iwf) = start(|_| ());
    for round in 0..3 {
        let clients = (0..20).map(|number| format!("<m:affiliation client=\"c{}\"/>", number * round));
        assert_eq!(publish(&mut world, &mut iwf, UNIT, "joint", &String::from_iter(clients)), 200);
    }
    assert_eq!((world.gauges().radios, world.gauges().affiliations), (16, 16));
}

#[test]
fn a_partner_cannot_speak_for_our_users_open_a_microphone_or_sign_anybody_out() {
    let (mut world, mut iwf) = start(|_| ());
    let [alice, dave] = world.radios(["alice", "dave"], "joint");
    let (ours, joint) = ("sip:dave@example.org", "sip:joint@example.org");
    assert_eq!(affiliate(&mut world, &mut iwf, ours, "joint"), 403);
    assert_eq!(affiliate(&mut world, &mut iwf, UNIT, "county"), 404);
    assert_eq!(invite(&mut world, &mut iwf, &info(ours, joint, "prearranged"), "").status, 403);
    let focus = "Contact: <sip:iwf@p25.example>;isfocus";
    for (caller, kind) in [(ours, "private"), ("sip:9000001@p25.example", "ambient-listening")] {
        assert_eq!(invite(&mut world, &mut iwf, &info(caller, "sip:alice@example.org", kind), focus).status, 403);
    }
    let header = format!("Content-Type: {}", Info::TYPE);
    let eviction =
        info(UNIT, ours, "private").replace("</mcptt-Params>", "<signed-out>wiped</signed-out></mcptt-Params>");
    for (body, status) in [(eviction.as_str(), 403), ("<mcpttinfo", 400)] {
        assert_eq!(iwf.request(&mut world, "MESSAGE sip:mcptt@example.org", &header, body).status, status);
    }
    iwf.user = "dave".into();
    assert_eq!(iwf.register(&mut world, "").status, 403);
    assert!(!world.is_in_call(alice));
    world.tell(dave, Command::Press("joint".into(), Default::default()));
    assert!(world.has_floor(dave));
}
