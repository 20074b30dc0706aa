use floor::Urgency;
use media::Codec::{self, Pcma, Pcmu};
use radio::{Command, Event};
use sip::mcptt::Commencement;

use super::kit::*;
use super::verdict;
use crate::harness::*;

const GRANTED: u32 = 1000;
const RELEASED: u32 = 500;
const DENIED: u32 = 330;

fn grants(world: &World) -> usize {
    let is_grant = |event: &service::Event| {
        matches!(event, service::Event::Floor { change: media::plane::FloorChange::Granted { .. }, .. })
    };
    world.events.iter().filter(|(_, event)| is_grant(event)).count()
}

fn voice_activated() -> World {
    World::new(&[user("vox", "responder", "voice_activation = true"), group("talk", "vox alice", "")].concat())
}

#[test]
fn a_phone_dials_a_group_and_talks_to_radios_with_its_star_key() {
    let mut world = World::new("number = '7001'");
    let alice = world.radio("alice", &["ops"]);
    let mut phone = Phone::registered(&mut world, "bob", 1, Pcmu);
    assert_eq!(phone.dial(&mut world, "7001").status, 200);
    phone.say(&mut world, 2000, 20);
    assert!(!world.is_in_call(alice));

    phone.key(&mut world, '*');
    phone.say(&mut world, 440, 50);
    phone.key(&mut world, '*');
    phone.say(&mut world, 2000, 20);
    assert_eq!(phone.notes(&mut world), [GRANTED, RELEASED]);
    assert!(matches!(pitches(&world.sound(alice))[..], [(440, 49..=52)]), "{:?}", pitches(&world.sound(alice)));
    assert_eq!(world.calls(alice)[0].caller.id.as_deref(), Some("sip:bob@example.org"));

    world.press(alice, "ops");
    world.sing(alice, 2000, 30);
    world.release(alice);
    assert_eq!(phone.notes(&mut world), [2000]);
}

#[test]
fn a_phone_stays_across_calls_on_one_steady_stream() {
    let mut world = World::new("");
    let [alice, carol] = world.radios(["alice", "carol"], "ops");
    let mut phone = Phone::in_group(&mut world, "bob", 1, Pcma);
    for talker in [alice, carol] {
        world.press(talker, "ops");
        world.sing(talker, 440, 25);
        world.release(talker);
        world.run(secs(12));
        assert_eq!(world.gauges().calls, 0);
    }
    let packets = phone.peer.take_rtp(&mut world);
    assert!(packets.len() > 1250 && packets.iter().filter(|(.., payload)| *payload != packets[0].2).count() >= 50);
    for [(before, one, _), (after, next, _)] in packets.array_windows() {
        assert_eq!((next.ssrc, next.sequence, next.timestamp), (one.ssrc, one.sequence + 1, one.timestamp + 160));
        assert_eq!(*after - *before, ms(20));
    }
    assert!(phone.peer.take_request(&mut world, "INVITE").is_none());

    assert_eq!(phone.request(&mut world, "BYE", "", ""), 200);
    assert_eq!(world.gauges().affiliations, 2);
    phone.peer.register(&mut world, "Expires: 0");
    [alice, carol].into_iter().for_each(|radio| world.tell(radio, Command::SignOut));
    world.assert_server_is_empty();
}

#[test]
fn one_key_press_is_one_action_in_rtp_in_info_or_in_both() {
    let mut world = World::new("");
    world.radio("alice", &["ops"]);
    let mut phone = Phone::in_group(&mut world, "bob", 1, Pcmu);
    let info = |phone: &mut Phone, world: &mut World, kind: &str, body: &str| {
        assert_eq!(phone.request(world, "INFO", &format!("Content-Type: application/{kind}"), body), 200);
        let again = phone.peer.last_sent.clone();
        phone.peer.exchange(world, &again);
    };
    world.network.faults.duplication = 1.0;
    "#5*#".chars().for_each(|key| phone.key(&mut world, key));
    world.network.faults.duplication = 0.0;
    assert_eq!(grants(&world), 1);
    phone.sound(&mut world);

    for (kind, body) in [("dtmf-relay", "Signal=*\r\nDuration=160\r\n"), ("dtmf", "11")] {
        info(&mut phone, &mut world, kind, body);
        world.run(secs(1));
    }
    assert_eq!(phone.notes(&mut world), [GRANTED, RELEASED]);

    info(&mut phone, &mut world, "dtmf-relay", "Signal= 10\r\n");
    phone.key(&mut world, '*');
    assert_eq!((phone.notes(&mut world), grants(&world)), (vec![GRANTED], 3));
}

#[test]
fn tones_tell_a_phone_that_it_is_denied_queued_revoked_or_in_an_emergency() {
    let mut world = World::new("");
    let [alice, carol] = world.radios(["alice", "carol"], "ops");
    let [mut phone, mut listener] =
        [("bob", 1), ("erin", 2)].map(|(user, host)| Phone::in_group(&mut world, user, host, Pcmu));
    world.press(alice, "ops");
    listener.key(&mut world, '*');
    phone.key(&mut world, '*');
    assert_eq!((listener.notes(&mut world), phone.notes(&mut world)), (vec![DENIED], vec![750, 750]));

    world.release(alice);
    world.run(ms(200));
    assert_eq!(phone.notes(&mut world), [GRANTED]);
    world.press(carol, "ops");
    world.run(ms(500));
    assert_eq!(phone.notes(&mut world), [1200, 600, 400]);

    world.tell(alice, Command::Press("ops".into(), Urgency::Emergency));
    world.run(ms(500));
    assert_eq!(phone.notes(&mut world), [1600, 900, 1600, 900]);
}

#[test]
fn a_phone_alone_in_its_group_or_past_the_talk_limit_is_told_so() {
    let mut world = World::new("talk_limit = '2s'");
    let mut phone = Phone::in_group(&mut world, "bob", 1, Pcmu);
    phone.key(&mut world, '*');
    assert_eq!(phone.notes(&mut world), [DENIED]);
    world.radio("alice", &["ops"]);
    phone.key(&mut world, '*');
    phone.say(&mut world, 440, 150);
    assert_eq!(phone.notes(&mut world), [GRANTED, 1200, 600, 400]);
}

#[test]
fn an_affiliated_phone_is_rung_with_plain_sdp_and_hears_the_first_word() {
    let mut world = World::new("");
    let alice = world.radio("alice", &["ops"]);
    let mut phone = Phone::registered(&mut world, "dave", 1, Pcma);
    world.press(alice, "ops");
    let invite = String::from_utf8(world.inboxes[&phone.peer.sip][0].1.clone()).unwrap();
    assert!(invite.contains("Content-Type: application/sdp") && invite.contains("Einsatz Süd"), "{invite}");
    assert!(!invite.contains("m=application") && !invite.contains("3gpp"), "{invite}");
    world.sing(alice, 2000, 20);
    phone.answer(&mut world);
    world.sing(alice, 440, 20);
    world.release(alice);
    world.run(secs(1));
    assert!(matches!(pitches(&phone.sound(&mut world))[..], [(2000, 18..=21), (440, 18..=21)]));

    phone.key(&mut world, '*');
    phone.say(&mut world, 440, 10);
    assert_eq!(pitches(&world.sound(alice))[0].0, 440);
    phone.key(&mut world, '#');
    world.run(secs(11));
    assert!(phone.peer.take_request(&mut world, "BYE").is_some());
}

#[test]
fn a_phone_makes_and_takes_private_calls() {
    let mut world = World::new("");
    let alice = world.radio("alice", &[]);
    let mut phone = Phone::registered(&mut world, "bob", 1, Pcmu);
    assert_eq!(phone.dial(&mut world, "alice").status, 100);
    world.tell(alice, Command::Answer("@bob".into()));
    let answer = std::iter::from_fn(|| phone.peer.take_response(&mut world)).find(|it| it.status >= 200).unwrap();
    phone.leg = Some(phone.peer.acknowledge(&mut world, &answer));
    phone.say(&mut world, 440, 20);
    world.press(alice, "@bob");
    world.sing(alice, 2000, 20);
    assert_eq!((pitches(&world.sound(alice))[0].0, phone.notes(&mut world)), (440, vec![2000]));
    assert_eq!(phone.request(&mut world, "BYE", "", ""), 200);
    assert!(!world.is_in_call(alice));

    world.release(alice);
    world.take_log(alice);
    call(&mut world, alice, &["bob"], Commencement::Automatic);
    phone.answer(&mut world);
    phone.key(&mut world, '*');
    phone.say(&mut world, 2000, 20);
    assert_eq!((pitches(&world.sound(alice))[0].0, phone.notes(&mut world)), (2000, vec![GRANTED]));
}

#[test]
fn a_phone_is_refused_an_unknown_number_a_foreign_group_and_a_foreign_codec() {
    let mut world = World::new("");
    let mut phone = Phone::registered(&mut world, "outsider", 1, Pcmu);
    assert_eq!(phone.dial(&mut world, "9999").status, 404);
    assert!(matches!(phone.dial(&mut world, "ops").status, 403 | 404));
    let mut phone = Phone::registered(&mut world, "bob", 2, Codec::Opus);
    phone.peer.sdp = phone.peer.sdp.replace("opus/48000/2", "speex/16000");
    assert_eq!(verdict(&phone.dial(&mut world, "ops")).0, 488);
    assert_eq!((world.gauges().phone_lines, world.gauges().affiliations), (0, 0));
}

#[test]
fn a_phones_presence_is_not_taken_for_affiliation_and_alerts_reach_it_as_text() {
    let mut world = World::new("");
    let alice = world.radio("alice", &["ops"]);
    let mut phone = Phone::registered(&mut world, "dave", 1, Pcmu);
    assert_eq!(phone.peer.affiliate(&mut world, &[]).status, 489);
    world.tell(alice, Command::Alert("ops".into(), None));
    let message = phone.peer.take_request(&mut world, "MESSAGE").unwrap();
    assert_eq!(
        message.part("text/plain").unwrap(),
        "EMERGENCY ALERT from Zugführer \"Köln\" in Einsatz Süd".as_bytes()
    );
}

#[test]
fn voice_activation_clips_no_first_word_and_releases_in_a_pause() {
    for codec in Codec::ALL {
        let mut world = voice_activated();
        let alice = world.radio("alice", &["talk"]);
        let mut phone = Phone::registered(&mut world, "vox", 1, codec);
        phone.dial(&mut world, "talk");
        // The first starts the call, and the second finds it running.
        for round in 1..=2 {
            phone.say(&mut world, 0, 50);
            phone.say(&mut world, 2000, 5);
            phone.say(&mut world, 440, 25);
            phone.say(&mut world, 0, 75);
            let heard = pitches(&world.sound(alice));
            assert!(matches!(heard[..], [(2000, 4..=6), (440, 24..=26)]), "{codec:?} {heard:?}");
            assert!(matches!(world.take_log(alice).last(), Some((_, Event::Floor { .. }))));
            assert_eq!(grants(&world), round);
        }
    }
}

#[test]
fn voice_activation_ignores_a_click_and_the_echo_of_a_talker() {
    let mut world = voice_activated();
    let alice = world.radio("alice", &["talk"]);
    let mut phone = Phone::registered(&mut world, "vox", 1, Pcmu);
    phone.dial(&mut world, "talk");
    phone.speak(&mut world, 2000);
    phone.say(&mut world, 0, 50);
    assert_eq!(world.gauges().calls, 0);
    world.press(alice, "talk");
    phone.say(&mut world, 440, 25);
    world.release(alice);
    phone.say(&mut world, 0, 50);
    assert_eq!(grants(&world), 1);
}
