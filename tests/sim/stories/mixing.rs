use media::Codec::{self, Pcma, Pcmu};
use media::amr::{self, FRAME_SAMPLES, FRAME_TIME};
use media::voice::level;
use radio::Command;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::kit::*;
use super::{numbers, seeds};
use crate::harness::*;

/// A talker in this codec who has the floor, and a listener in each of the five.
fn gathering(codec: Codec) -> (World, Phone, [Phone; 5]) {
    let mut world = World::new("");
    let mut talker = Phone::in_group(&mut world, "alice", 9, codec);
    let mut users = ["bob", "carol", "dave", "erin", "frank"].into_iter().zip(1..);
    let listeners =
        Codec::ALL.map(|codec| users.next().map(|(user, host)| Phone::in_group(&mut world, user, host, codec)));
    talker.key(&mut world, '*');
    (world, talker, listeners.map(Option::unwrap))
}

#[test]
fn every_codec_is_heard_in_every_other_at_its_level() {
    for codec in Codec::ALL {
        let (mut world, mut talker, mut listeners) = gathering(codec);
        talker.say(&mut world, 440, 50);
        world.run(ms(200));
        for (listener, heard_in) in listeners.iter_mut().zip(Codec::ALL) {
            let sound = listener.sound(&mut world);
            assert!(matches!(pitches(&sound)[..], [(440, 49..=53)]), "{codec:?} {heard_in:?} {:?}", pitches(&sound));
            let middle = &sound[sound.len() - 40 * FRAME_SAMPLES..][..20 * FRAME_SAMPLES];
            assert!((4500.0..7000.0).contains(&strength(middle, 440)), "{codec:?} {heard_in:?}");
        }
    }
}

#[test]
fn a_pitch_that_g711_cannot_carry_leaves_no_alias() {
    let (mut world, mut talker, [.., mut listener]) = gathering(Codec::G722);
    talker.say(&mut world, 6000, 50);
    assert!(level(&listener.sound(&mut world)) < 60.0);
}

#[test]
fn radios_get_a_talkers_frames_untouched_and_no_later_for_a_phone() {
    let arrivals = |has_phone: bool| {
        let mut world = World::new("");
        let [alice, carol] = world.radios(["alice", "carol"], "ops");
        let _phone = has_phone.then(|| Phone::in_group(&mut world, "bob", 1, Pcmu));
        let start = world.now;
        world.press(alice, "ops");
        world.talk(alice, 20);
        assert_eq!(world.heard(carol, alice), numbers(0..20));
        assert_eq!(world.encoded() > 0, has_phone);
        Vec::from_iter(world.log(carol).iter().filter_map(|(at, _)| at.checked_duration_since(start)))
    };
    assert_eq!(arrivals(true), arrivals(false));
}

#[test]
fn phones_that_hear_the_same_share_one_encoder_and_idle_ones_need_none() {
    let mut world = World::new("");
    let alice = world.radio("alice", &["ops"]);
    let _phones =
        [("bob", 1), ("carol", 2), ("erin", 3)].map(|(user, host)| Phone::in_group(&mut world, user, host, Pcma));
    world.run(secs(5));
    assert_eq!(world.encoded(), 0);
    world.press(alice, "ops");
    world.sing(alice, 440, 50);
    assert!((49..=51).contains(&world.encoded()));
}

#[test]
fn under_dual_floor_a_phone_gets_a_mix_with_the_overridden_quieter_and_without_itself() {
    let mut world = World::new("on_override = 'dual'");
    let carol = world.radio("carol", &["ops"]);
    let [mut talker, mut listener] =
        [("alice", 1), ("bob", 2)].map(|(user, host)| Phone::in_group(&mut world, user, host, Pcmu));
    talker.key(&mut world, '*');
    world.press(carol, "ops");
    let mut encoder = amr::Encoder::default();
    for number in 0..60 {
        if number == 20 {
            let _ = (talker.sound(&mut world), listener.sound(&mut world));
        }
        talker.speak(&mut world, 450);
        world.command(carol, Command::Speak(encoder.encode(&sine(1000, number))));
        world.run(FRAME_TIME);
    }
    let [mix, own] = [&mut listener, &mut talker].map(|phone| phone.sound(&mut world));
    assert!((1700.0..2100.0).contains(&strength(&mix, 450)) && strength(&mix, 1000) > 4500.0);
    assert!(strength(&own, 450) < 200.0 && strength(&own, 1000) > 4500.0);
}

#[test]
fn lost_and_broken_frames_are_concealed_and_counted() {
    for codec in Codec::ALL {
        let (mut world, mut talker, [.., mut listener]) = gathering(codec);
        let can_break = matches!(codec, Codec::AmrWb | Codec::Opus);
        for number in 0..50 {
            let payload = talker.encode(&sine(440, number));
            let broken = if codec == Codec::Opus { &[0x0b, 0x00, 0x00][..] } else { &payload[..20] };
            talker.send_frame(
                &mut world,
                Some(if number == 35 && can_break { broken } else { &payload }).filter(|_| number != 20),
            );
            world.run(FRAME_TIME);
        }
        assert_eq!(world.concealed(), 1 + u64::from(can_break), "{codec:?}");
        let heard = pitches(&listener.sound(&mut world));
        assert!(
            heard.iter().all(|&(pitch, _)| pitch == 440) && heard.iter().map(|it| it.1).sum::<usize>() >= 46,
            "{codec:?} {heard:?}"
        );
    }
}

#[test]
fn jitter_and_reordering_cost_a_listener_few_frames() {
    for seed in seeds(5) {
        let mut world = World::with(seed, "", |_| {});
        let [mut talker, mut listener] =
            [("alice", 1), ("bob", 2)].map(|(user, host)| Phone::in_group(&mut world, user, host, Pcmu));
        talker.key(&mut world, '*');
        let mut random = StdRng::seed_from_u64(seed);
        for _ in 0..250 {
            world.network.slow_senders.insert(talker.peer.sip.ip(), ms(random.random_range(0..50)));
            talker.say(&mut world, 440, 1);
        }
        world.run(ms(200));
        let heard = pitches(&listener.sound(&mut world));
        assert!(
            heard.iter().map(|it| it.1).sum::<usize>() >= 248 && world.concealed() <= 5,
            "seed {seed}: {} {heard:?}",
            world.concealed()
        );
    }
}

#[test]
fn no_payload_from_a_phone_stops_the_mixer() {
    for (seed, codec) in seeds(2).flat_map(|seed| Codec::ALL.map(|codec| (seed, codec))) {
        let (mut world, mut talker, [.., mut listener]) = gathering(codec);
        let mut random = StdRng::seed_from_u64(seed);
        for _ in 0..200 {
            let length = random.random_range(1..400);
            talker.send_frame(&mut world, Some(&Vec::from_iter((0..length).map(|_| random.random()))));
            world.run(FRAME_TIME);
        }
        talker.key(&mut world, '#');
        talker.key(&mut world, '*');
        world.run(secs(3));
        talker.say(&mut world, 440, 100);
        assert!(matches!(pitches(&listener.sound(&mut world)).last(), Some((440, 25..))), "seed {seed}, {codec:?}");
    }
}

#[test]
fn a_radio_without_the_talkers_codec_gets_it_transcoded() {
    let mut world = World::new(&group("mixed", "alice bob", "codecs = ['AMR-WB', 'PCMA']"));
    let alice = world.radio("alice", &["mixed"]);
    let mut bob = Phone::new("bob", 1, Pcma);
    bob.peer.contact += ";+g.3gpp.mcptt";
    bob.peer.register(&mut world, "");
    bob.peer.affiliate(&mut world, &["mixed"]);
    world.press(alice, "mixed");
    bob.answer(&mut world);
    world.sing(alice, 440, 25);
    world.release(alice);
    assert!(matches!(pitches(&bob.sound(&mut world))[..], [(440, 24..=27)]));
}

#[test]
fn a_tone_over_speech_and_the_end_of_a_talkburst_cause_no_click() {
    for codec in media::Codec::ALL {
        let mut world = World::new("");
        let alice = world.radio("alice", &["ops"]);
        let mut phone = Phone::in_group(&mut world, "bob", 1, codec);
        for pitch in [300, 440, 1000, 2000] {
            world.press(alice, "ops");
            let mut encoder = amr::Encoder::default();
            for number in 0..100 {
                // It is queued, and withdraws. Each has a tone.
                for (_, key) in [(20, "*"), (60, "#")].into_iter().filter(|&(at, _)| at == number) {
                    phone.request(&mut world, "INFO", "Content-Type: application/dtmf", key);
                }
                world.command(alice, Command::Speak(encoder.encode(&sine(pitch, number))));
                world.run(FRAME_TIME);
            }
            world.release(alice);
            world.run(secs(1));
            let peak = phone.sound(&mut world).into_iter().map(i16::unsigned_abs).max().unwrap();
            assert!((6000..15_000).contains(&peak), "{codec:?} at {pitch} Hz peaks at {peak}");
        }
    }
}
