//! Who is signed in on which radio.

use radio::{Command, Event};
use sip::body::{Info, Verb};

use super::kit::*;
use super::{numbers, verdict};
use crate::harness::*;

const CAB: &str = "[[radio]]\nid = 'cab-7'\ninstance = 'urn:uuid:cab-7'\n";

fn others(world: &World, radio: Handset) -> Vec<usize> {
    world.select(radio, |event| if let Event::OtherRadios(count) = event { Some(*count) } else { None })
}

fn evictions(world: &World, radio: Handset) -> Vec<bool> {
    world.select(radio, |event| if let Event::Evicted { replaced } = event { Some(*replaced) } else { None })
}

fn on_cab(user: &str, address: &str) -> Peer {
    let mut peer = Peer::new(user, address);
    peer.contact += ";+sip.instance=\"<urn:uuid:cab-7>\"";
    peer
}

#[test]
fn a_user_is_told_of_other_radios_and_signs_them_out() {
    let mut world = World::new("");
    let [old, bob, new] = world.radios(["alice", "bob", "alice"], "ops");
    assert_eq!([old, new, bob].map(|radio| others(&world, radio)), [vec![1], vec![1], vec![]]);
    world.press(bob, "ops");
    assert_eq!(ask(&mut world, new, Verb::SignOutOthers, "", ""), Ok(vec!["radios=1".into()]));
    world.talk(bob, 5);
    assert_eq!((world.heard(new, bob), world.audio(old).len()), (numbers(0..5), 0));
    world.run(secs(300));
    assert_eq!((evictions(&world, old), others(&world, new), world.gauges().radios), (vec![false], vec![1, 0], 2));
}

#[test]
fn a_radio_that_was_signed_out_unawares_cannot_go_on_or_strike_back() {
    let mut world = World::new("");
    let [stolen, alice, bob] = world.radios(["alice", "alice", "bob"], "ops");
    assert_eq!(ask(&mut world, bob, Verb::SignOutOthers, "alice", ""), Ok(vec!["radios=0".into()]));
    world.set_coverage(stolen, false);
    ask(&mut world, alice, Verb::SignOutOthers, "", "").unwrap();
    world.run(secs(40));
    world.set_coverage(stolen, true);
    assert!(ask(&mut world, stolen, Verb::SignOutOthers, "", "").unwrap_err().starts_with("404 141"));
    assert_eq!((codes(&world, stolen), world.gauges().radios), (vec!["403 101".into()], 2));
}

#[test]
fn a_standard_radio_is_told_of_other_radios_in_the_200() {
    let mut world = World::new("");
    world.radio("alice", &[]);
    let response = on_cab("alice", "127.0.2.1:5070").register(&mut world, "");
    assert_eq!(Info::parse(response.part(Info::TYPE)).unwrap().multiple_devices, Some(true));
}

#[test]
fn signing_in_on_a_shared_radio_signs_its_previous_user_out() {
    let mut world = World::new("");
    let carol = world.radio("carol", &["ops"]);
    let [mut alice, mut bob] = [on_cab("alice", "127.0.2.1:5070"), on_cab("bob", "127.0.2.1:5080")];
    alice.register(&mut world, "");
    alice.affiliate(&mut world, &["ops"]);
    world.press(carol, "ops");
    alice.answer(&mut world);
    assert_eq!(bob.register(&mut world, "").status, 200);
    let news = alice.take_request(&mut world, "MESSAGE").unwrap();
    assert_eq!(Info::parse(news.part(Info::TYPE)).unwrap().signed_out.as_deref(), Some("replaced"));
    assert!(alice.take_request(&mut world, "BYE").is_some());
    assert_eq!(verdict(&alice.register(&mut world, "")), (403, Some(101)));
    assert_eq!((world.gauges().radios, world.gauges().affiliations, world.gauges().legs), (2, 1, 1));
}

#[test]
fn claiming_a_radios_name_from_elsewhere_or_without_a_password_signs_nobody_out() {
    let mut world = World::new("");
    on_cab("alice", "127.0.2.1:5070").register(&mut world, "");
    let mut guesser = on_cab("carol", "127.0.2.1:5080");
    guesser.signer = sip::digest::Signer::new("carol", "wrong");
    assert_ne!(guesser.register(&mut world, "").status, 200);
    assert_eq!(on_cab("bob", "127.0.2.2:5070").register(&mut world, "").status, 200);
    assert_eq!(world.gauges().radios, 2);
}

fn with_temporary_identity() -> World {
    let temporary =
        "[radio.temporary]\npassword = 'secret'\nrole = 'responder'\nauto_affiliate = ['yard']\nmay_call = ['dave']\n";
    World::new(&fleet(&[CAB.into(), temporary.into(), group("yard", "cab-7 dave", "")]))
}

#[test]
fn a_radio_with_no_user_has_a_temporary_identity_until_a_user_signs_in() {
    let mut world = with_temporary_identity();
    let (dave, cab) = (world.radio("dave", &["yard"]), sign_in_on(&mut world, "cab-7", "urn:uuid:cab-7", &[]));
    assert!(world.log(cab).iter().any(|(_, event)| matches!(event, Event::Provisioned(given) if given.temporary)));
    world.tell(cab, Command::Press("yard".into(), floor::Urgency::Emergency));
    world.talk(cab, 5);
    assert_eq!(world.heard(dave, cab), numbers(0..5));
    assert_eq!(world.calls(dave)[0].caller.id.as_deref(), Some("sip:cab-7@example.org"));
    on_cab("alice", &format!("{}:5070", world.ip(cab))).register(&mut world, "");
    assert_eq!((evictions(&world, cab), world.is_in_call(cab)), (vec![true], false));
}

#[test]
fn a_temporary_identity_has_only_its_own_features_on_only_its_own_radio() {
    let mut world = with_temporary_identity();
    let [cab, other] = ["urn:uuid:cab-7", "urn:uuid:other"].map(|name| sign_in_on(&mut world, "cab-7", name, &[]));
    world.radio("alice", &[]);
    world.press(cab, "ops");
    world.press(cab, "@alice");
    assert_eq!([cab, other].map(|radio| codes(&world, radio).join(", ")), ["403 116, 403 144", "403 101"]);
}

#[test]
fn one_register_that_names_a_radio_twice_leaves_one_sign_in() {
    let mut world = World::new("");
    let mut alice = on_cab("alice", "127.0.2.1:5070");
    alice.register(&mut world, "");
    let twin = alice.contact.replace("5070", "5071").replace("cab-7", "CAB-7");
    let response = alice.register(&mut world, &format!("Contact: {twin}, {}", alice.contact));
    assert_eq!((response.status, world.gauges().radios), (200, 1));
}
