//! Calls that the server carries without their keys.

use keys::{Key, Purpose};
use media::plane::Noted;
use media::srtp::{Keys, MasterKey, Protection};
use media::voice::Decoder;
use media::{Codec, rtp};
use radio::{Command, Credentials};
use sip::mcptt::Commencement;
use sip::sdp::Sdp;

use super::kit::*;
use super::sign_on::{KMS, add_sign_on, credentials, sign_on, with_sign_on};
use crate::harness::*;

/// What all the frames of `frame` end in, however they are packed.
pub fn is_clear(bytes: &[u8]) -> bool {
    bytes.windows(12).any(|window| window.iter().all(|&byte| byte == window[0] && byte.count_ones() == 3))
}

fn key(id: u32) -> Key {
    KMS.group_key("ops", Purpose::Group.key_id(id))
}

pub fn holding(user: &str, ids: &[u32]) -> Credentials {
    Credentials { group_keys: [("ops".into(), ids.iter().map(|&id| key(id)).collect())].into(), ..credentials(user) }
}

fn members<const N: usize>(world: &mut World, users: [&str; N]) -> [Handset; N] {
    users.map(|user| sign_on(world, user, &["ops"], holding(user, &[1])))
}

#[test]
fn the_server_forwards_and_records_the_talkers_very_bytes_and_a_late_entrant_opens_them() {
    let mut world = with_sign_on("end_to_end = true\nrecord = true\n");
    world.keep_notes();
    let [alice, bob] = members(&mut world, ["alice", "bob"]);
    world.network.tap = Some(Vec::new());
    world.press(alice, "ops");
    world.talk(alice, 10);
    let [carol] = members(&mut world, ["carol"]);
    world.talk(alice, 10);
    assert!(world.heard(bob, alice) == Vec::from_iter(0..20) && world.heard(carol, alice) == Vec::from_iter(10..20));
    assert!([alice, bob, carol].iter().all(|&radio| world.calls(radio)[0].end_to_end) && is_clear(frame(0, 0).data()));

    let packets = world.network.tap.take().unwrap();
    let speech = packets.iter().filter(|it| it.from.port() != 5060 && !rtp::is_rtcp(&it.bytes));
    let sent = Vec::from_iter(speech.clone().filter(|it| it.from.ip() == world.ip(alice)).map(|it| it.bytes.clone()));
    assert_eq!(sent, Vec::from_iter(speech.filter(|it| it.to.ip() == world.ip(bob)).map(|it| it.bytes.clone())));
    let recorded = world.take_notes().into_iter().filter_map(|note| match note.what {
        Noted::Sealed { packet, .. } => Some(packet.to_vec()),
        Noted::Audio { .. } => panic!("clear audio is recorded"),
        _ => None,
    });
    assert_eq!(Vec::from_iter(recorded), sent);
    assert!(
        world.encoded() == 0
            && !packets.iter().any(|it| is_clear(&it.bytes) || sip::protection::mentions(&it.bytes, "a=crypto"))
    );
}

#[test]
fn no_word_is_lost_to_a_new_key_and_whoever_lacks_it_opens_nothing() {
    let mut world = with_sign_on("end_to_end = true\n");
    let [alice, bob, carol] = members(&mut world, ["alice", "bob", "carol"]);
    world.press(alice, "ops");
    world.talk(alice, 5);
    world.command(alice, Command::Provision(holding("alice", &[2, 1]).into()));
    world.talk(alice, 20);
    world.command(bob, Command::Provision(holding("bob", &[2, 1]).into()));
    world.talk(alice, 5);
    assert_eq!([world.heard(bob, alice), world.heard(carol, alice)], [Vec::from_iter(0..30), Vec::from_iter(0..5)]);
}

#[test]
fn under_dual_floor_both_talkers_are_heard_whole_through_a_new_key_that_reaches_each_radio_at_another_time() {
    let mut world = with_sign_on("end_to_end = true\non_override = 'dual'\n");
    let [alice, bob, carol, dave] = members(&mut world, ["alice", "bob", "carol", "dave"]);
    world.press(alice, "ops");
    world.press(carol, "ops");
    for keyed in [None, Some((carol, "carol")), Some((bob, "bob")), Some((alice, "alice"))] {
        keyed.iter().for_each(|&(radio, user)| world.command(radio, Command::Provision(holding(user, &[2, 1]).into())));
        for _ in 0..10 {
            world.speak(alice);
            world.talk(carol, 1);
        }
    }
    world.run(ms(100));
    let all = Vec::from_iter(0..40);
    assert_eq!(
        [world.heard(bob, alice), world.heard(bob, carol), world.heard(alice, carol)],
        [all.clone(), all.clone(), all]
    );
    assert_eq!([world.heard(dave, carol).len(), world.heard(dave, alice).len()], [10, 30]);
}

#[test]
fn neither_the_server_nor_a_radio_takes_a_call_with_less_protection_than_its_group_has() {
    let mut world = with_sign_on("end_to_end = true\n");
    let ([alice, carol], bob) = (members(&mut world, ["alice", "carol"]), world.radio("bob", &["ops"]));
    world.press(bob, "ops");
    assert_eq!(world.refusals(bob), ["488 the call needs end-to-end encryption"]);
    assert_eq!(Phone::registered(&mut world, "frank", 1, Codec::Pcmu).dial(&mut world, "ops").status, 488);
    world.press(alice, "ops");
    world.talk(alice, 3);
    assert!(world.audio(bob).is_empty() && world.heard(carol, alice).len() == 3);

    // The radios have not been told of this.
    world.change_fleet(|fleet| fleet.groups.fixed.get_mut("ops").unwrap().end_to_end = false);
    world.release(alice);
    world.press(bob, "ops");
    world.talk(bob, 3);
    assert!(world.has_floor(bob) && !world.is_in_call(carol) && world.heard(carol, bob).is_empty());
}

#[test]
fn a_private_call_becomes_end_to_end_if_either_user_needs_that_and_fails_if_it_cannot() {
    let mut world = with_sign_on(&user("agent", "responder", "end_to_end_private = true"));
    let [agent, alice] = ["agent", "alice"].map(|user| sign_on(&mut world, user, &[], credentials(user)));
    let bob = world.radio("bob", &[]);
    call(&mut world, bob, &["agent"], Commencement::Automatic);
    call(&mut world, agent, &["bob"], Commencement::Automatic);
    world.run(ms(50));
    assert!(world.refusals(bob)[0].contains("needs end-to-end") && world.refusals(agent)[0].contains("no key"));

    world.network.tap = Some(Vec::new());
    call(&mut world, alice, &["agent"], Commencement::Automatic);
    for (talker, name) in [(alice, "@agent"), (agent, "@alice")] {
        world.press(talker, name);
        world.talk(talker, 4);
        world.release(talker);
    }
    assert!(
        world.calls(alice)[0].end_to_end
            && world.heard(agent, alice).len() == 4
            && world.heard(alice, agent).len() == 4
    );
    // The caller's first offer is an ordinary one, and is refused.
    let tap = world.network.tap.take().unwrap();
    let keyed = Vec::from_iter(tap.iter().filter(|it| sip::protection::mentions(&it.bytes, "a=crypto")));
    assert!(matches!(keyed[..], [offer] if offer.bytes.starts_with(b"INVITE sip:mcptt@")), "{}", keyed.len());
}

#[test]
fn a_phone_hears_and_is_heard_where_the_server_is_a_trusted_endpoint() {
    let mut world = with_sign_on("end_to_end = true\ntrusted_endpoint = true\n");
    world.with_service(|service, now| service.entrust(now, "ops".into(), vec![key(1)]));
    let ([alice], mut phone) = (members(&mut world, ["alice"]), Phone::registered(&mut world, "frank", 1, Codec::Pcmu));
    phone.peer.sdp = phone.peer.sdp.replace("RTP/AVP", "RTP/SAVP")
        + &format!("a=crypto:1 AES_CM_128_HMAC_SHA1_80 inline:{}\r\n", "A".repeat(40));
    assert_eq!(phone.dial(&mut world, "ops").status, 200);
    let (leg, mut srtp) = (phone.leg.clone().unwrap(), Protection::default());
    let master = |sdp: &str| {
        MasterKey::new("AES_CM_128_HMAC_SHA1_80", Sdp::parse(Some(sdp.as_bytes())).unwrap().keys()[0][0].key_and_salt())
            .unwrap()
    };
    srtp.set_keys(Some(Keys { ours: master(&phone.peer.sdp), theirs: master(&leg.sdp) }));

    world.press(alice, "ops");
    world.sing(alice, 900, 40);
    world.release(alice);
    let (mut decoder, mut packets) = (Decoder::new(Codec::Pcmu), world.inboxes.remove(&phone.peer.audio).unwrap());
    let heard = Vec::from_iter(
        packets.iter_mut().filter_map(|(_, packet)| decoder.decode(srtp.open_rtp(packet).ok()?.1)).flatten(),
    );
    assert!(pitches(&heard).iter().any(|&(pitch, _)| pitch == 900), "{:?}", pitches(&heard));

    assert_eq!(phone.request(&mut world, "INFO", "Content-Type: application/dtmf", "*"), 200);
    for number in 0..40 {
        let (header, mut packet) = (
            rtp::Header { marker: false, payload_type: 0, sequence: number as u16, timestamp: 160 * number, ssrc: 5 },
            Vec::new(),
        );
        srtp.write_rtp(&header, 0, &phone.encode(&sine(500, number)), &mut packet);
        world.send(phone.peer.audio, leg.audio, &packet);
        world.run(ms(20));
    }
    assert!(pitches(&world.sound(alice)).iter().any(|&(pitch, _)| pitch == 500), "{:?}", pitches(&world.sound(alice)));
}

#[test]
fn a_call_is_called_back_by_a_node_that_has_opened_no_radios_key() {
    let mut world = add_sign_on(World::new("end_to_end = true").clustered(3));
    let [alice, bob, carol] = members(&mut world, ["alice", "bob", "carol"]);
    world.press(alice, "ops");
    world.talk(alice, 5);
    world.kill(world.owner("ops").0);
    world.run(ms(1300));
    world.talk(alice, 5);
    assert_eq!([bob, carol].map(|radio| world.heard(radio, alice)), [Vec::from_iter(0..10), Vec::from_iter(0..10)]);
    assert!(world.calls(bob).len() == 2 && world.calls(bob)[1].end_to_end);
}
