use floor::Standing;
use media::amr::{Decoder, FRAME_TIME};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::scene::{GROUP, PERSON, Quirks, Scene, TALK_LIMIT, audio, call, is_loud, tone};
use super::*;
use crate::audio::SILENCE;

fn standing(priority: u8, may_override: bool) -> Standing {
    Standing { priority, may_override, may_talk: true, ..Standing::default() }
}

fn full_duplex() -> Keying {
    Keying { full_duplex: true, ..Keying::new(false) }
}

/// A person of priority 100 who may override, and one channel.
fn scene(dual: bool, keying: Keying, channel: Standing) -> (Scene, usize) {
    let mut scene = Scene::new(dual, standing(100, true));
    let seat = scene.add(keying, channel, Quirks::default());
    (scene, seat)
}

/// The codec's delay and its start can add a frame to a tone, or take one.
#[track_caller]
fn assert_spoke(scene: &Scene, seat: usize, frames: usize) {
    let mut decoder = Decoder::default();
    let loud = scene.seats[seat].spoken.iter().filter(|frame| is_loud(&decoder.decode(frame))).count();
    assert!(loud.abs_diff(frames) <= 1, "{loud} frames, and not {frames}");
}

#[track_caller]
fn assert_aired(scene: &Scene, seat: usize, frames: usize) {
    let loud = scene.stations[&seat].aired.iter().filter(|it| **it == Some(true)).count();
    assert!(loud.abs_diff(frames) <= 1, "{loud} frames, and not {frames}");
}

#[test]
fn the_transmitter_comes_up_before_the_first_word_and_stays_for_the_last() {
    let keying = Keying { key_up_delay: Duration::from_millis(600), ..Keying::new(false) };
    let (mut scene, seat) = scene(false, keying, standing(50, false));
    scene.say(40);
    scene.run(200);
    assert_aired(&scene, seat, 40);
    let aired = &scene.stations[&seat].aired;
    assert_eq!(aired.iter().position(|it| *it == Some(true)), Some(30));
    assert_eq!(aired.iter().position(Option::is_none), Some(aired.len() - 1));
}

#[test]
fn a_carrier_or_a_voice_is_heard_from_its_first_frame_and_a_pause_within_the_hang_time_keeps_the_floor() {
    for (by_voice, pause, grants) in [(false, 30, 2), (true, 30, 1), (true, 70, 2)] {
        let (mut scene, seat) = scene(false, Keying::new(by_voice), standing(50, false));
        scene.run(50);
        scene.transmit(seat, 25);
        scene.run(25 + pause);
        scene.transmit(seat, 25);
        scene.run(200);
        assert_spoke(&scene, seat, 50 + usize::from(by_voice));
        assert_eq!(scene.seats[seat].grants, grants);
        scene.say(1);
        scene.run(2);
        assert_eq!(scene.seats[PERSON].grants, 1, "the floor is still held");
    }
}

#[test]
fn a_reply_within_the_echo_guard_is_heard_whole() {
    let (mut scene, seat) = scene(false, Keying::new(false), standing(50, false));
    scene.say(20);
    scene.run_transmission(seat);
    scene.run(5);
    scene.transmit(seat, 50);
    scene.run(200);
    assert_spoke(&scene, seat, 50);
}

#[test]
fn a_full_duplex_channel_overrides_with_the_right_and_otherwise_waits_its_turn() {
    for may_override in [true, false] {
        let (mut scene, seat) = scene(false, full_duplex(), standing(200, may_override));
        scene.say(150);
        scene.run(50);
        scene.transmit(seat, 40);
        scene.run(400);
        assert_spoke(&scene, seat, 40);
        assert_eq!(scene.seats[PERSON].spoken.len() < 150, may_override);
    }
}

#[test]
fn an_overridden_channel_carries_the_overrider_and_under_dual_floor_goes_on_as_losing_audio() {
    for (dual, keying) in [(true, full_duplex()), (false, Keying::new(false))] {
        let (mut scene, seat) = scene(dual, keying, standing(50, false));
        scene.transmit(seat, 100);
        scene.run(50);
        scene.say(100);
        scene.run(300);
        assert_aired(&scene, seat, 100);
        assert_spoke(&scene, seat, if dual { 100 } else { 46 });
    }
}

#[test]
fn a_stuck_transmitter_loses_the_floor_until_it_has_dropped_and_the_channel_still_hears() {
    let (mut scene, seat) = scene(false, Keying::new(false), standing(200, true));
    scene.transmit(seat, TALK_LIMIT + 500);
    scene.run(TALK_LIMIT + 100);
    scene.say(40);
    scene.run(300);
    assert_aired(&scene, seat, 40);
    assert!(scene.stations[&seat].channel.is_stuck() && scene.seats[seat].grants == 1);
    scene.run(150);
    scene.transmit(seat, 10);
    scene.run(50);
    assert!(!scene.stations[&seat].channel.is_stuck() && scene.seats[seat].grants == 2);
}

/// Two or three channels whose far ends answer for up to `longest` frames. Then somebody talks once.
fn bounce(seed: u64, longest: u32, may_be_mistaken: bool) -> Scene {
    let mut random = StdRng::seed_from_u64(seed);
    let mut scene = Scene::new(random.random(), standing(100, false));
    for _ in 0..random.random_range(2..=3) {
        let end = random.random_range(4..=longest);
        let (echo, tail) = (Some(random.random_range(0..=longest)), random.random_range(0..end - 3)..end);
        let quirks = match random.random_range(0..3) {
            0 => Quirks { echo, tail: 0..0, whim: 0 },
            1 => Quirks { echo: None, tail, whim: 0 },
            _ => Quirks { echo, tail, whim: 0 },
        };
        let keying = Keying {
            key_up_delay: FRAME_TIME * random.random_range(0..25),
            full_duplex: may_be_mistaken && random.random_ratio(1, 4),
            ..Keying::new(random.random())
        };
        scene.add(keying, standing(random.random(), random.random()), quirks);
    }
    match (random.random(), random.random_range(10..100)) {
        (true, frames) => scene.say(frames),
        (false, frames) => scene.transmit(1, frames),
    }
    scene
}

fn grants(scene: &Scene) -> usize {
    scene.seats.iter().map(|seat| seat.grants).sum()
}

#[test]
fn an_echo_or_a_squelch_tail_within_the_guard_never_takes_the_floor() {
    for seed in 0..40 {
        let mut scene = bounce(seed, 23, false);
        scene.run(500);
        assert_eq!(grants(&scene), 1, "seed {seed}");
        assert!(scene.stations[&2].aired.contains(&Some(true)), "seed {seed}");
    }
}

#[test]
fn two_channels_with_longer_echoes_and_tails_do_not_go_on_keying_each_other() {
    let mut broken = 0;
    // Far ends that echo although they are set as full duplex take longer.
    for (seed, may_be_mistaken, frames) in (0..10).flat_map(|seed| [(seed, false, 4000), (seed, true, 8000)]) {
        let mut scene = bounce(seed, 150, may_be_mistaken);
        scene.run(frames);
        let before = grants(&scene);
        // By its end, a raised guard has lapsed.
        scene.run(4000);
        assert_eq!(grants(&scene), before, "seed {seed}, {may_be_mistaken}");
        broken += usize::from(scene.stations.values().any(|station| station.loops > 0));
    }
    assert!(broken >= 8, "only {broken} seeds made a loop");
}

#[test]
fn tails_of_a_new_length_each_time_stop_keying_each_other_and_speech_still_gets_through() {
    for by_voice in [false, true] {
        let mut scene = Scene::new(false, standing(100, false));
        let quirks = Quirks { echo: None, tail: 0..40, whim: 100 };
        let seats = [0; 2].map(|_| scene.add(Keying::new(by_voice), standing(50, false), quirks.clone()));
        scene.transmit(seats[0], 20);
        scene.run(2000);
        let before = grants(&scene);
        scene.run(300);
        assert!((8..=11).contains(&before) && grants(&scene) == before, "{before}, {}", grants(&scene));

        scene.stations.values_mut().for_each(|station| station.aired.clear());
        scene.seats.iter_mut().for_each(|seat| seat.spoken.clear());
        scene.say(20);
        scene.run_transmission(seats[0]);
        scene.speak(seats[0], 150);
        scene.run(600);
        assert!(scene.seats[seats[0]].spoken.len() >= 150 && grants(&scene) == before + 2, "{by_voice}");
    }
}

/// A channel alone, with several calls.
struct Bench {
    channel: Channel,
    now: Instant,
    encoder: Encoder,
    number: u32,
}

impl Bench {
    fn new(calls: &[(&str, Urgency)]) -> Self {
        let (mut channel, now) = (Channel::new(GROUP.into(), Keying::new(false)), Instant::now());
        calls.iter().for_each(|&(name, urgency)| channel.handle_event(now, call(name, urgency)));
        Self { channel, now, encoder: Encoder::default(), number: 0 }
    }

    /// Returns how many frames went on the air, and how many of them were loud.
    fn play(&mut self, frames: u32, calls: &[&str], sound: Samples) -> (usize, usize) {
        let mut aired = Vec::new();
        for _ in 0..frames {
            (self.now, self.number) = (self.now + FRAME_TIME, self.number + 1);
            for name in calls {
                self.channel.handle_event(self.now, audio(name, 1, self.number, self.encoder.encode(&sound)));
            }
            self.channel.tick(self.now);
            while let Some(output) = self.channel.poll_output() {
                aired.extend(if let Output::Air(Signal::Sound(sound)) = output { Some(is_loud(&sound)) } else { None });
            }
        }
        (aired.len(), aired.into_iter().filter(|&is_loud| is_loud).count())
    }

    /// The call that the floor is asked for, if a frame comes from the channel now.
    fn key(&mut self) -> Option<Group> {
        self.channel.handle_signal(self.now, Signal::Sound(tone().into()));
        std::iter::from_fn(|| self.channel.poll_output()).find_map(|output| match output {
            Output::Radio(Command::Press(call, _)) => Some(call),
            _ => None,
        })
    }
}

#[test]
fn a_private_call_goes_before_the_group_and_after_an_emergency_and_is_answered_for_a_while() {
    for (urgency, wait, expected) in
        [(Urgency::Normal, 150, "@ann"), (Urgency::Normal, 700, GROUP), (Urgency::Emergency, 150, GROUP)]
    {
        let mut bench = Bench::new(&[(GROUP, urgency), ("@ann", Urgency::Normal)]);
        bench.play(30, &[GROUP, "@ann"], tone());
        // An emergency has the last word, since a private call without floor control has a hangover.
        bench.play(60, if urgency == Urgency::Normal { &[] } else { &[GROUP] }, SILENCE);
        bench.play(wait, &[], SILENCE);
        assert_eq!(bench.key().as_deref(), Some(expected));
    }
}

#[test]
fn a_phones_silence_leaves_the_channel_free_and_the_rest_of_a_private_reply_does_not_reach_the_group() {
    let mut bench = Bench::new(&[("@ann", Urgency::Normal)]);
    assert_eq!(bench.play(50, &["@ann"], SILENCE), (0, 0));
    let loud = bench.play(30, &["@ann"], tone()).1 + bench.play(120, &["@ann"], SILENCE).1;
    assert!(loud.abs_diff(30) <= 1, "{loud}");
    assert_eq!(bench.key().as_deref(), Some("@ann"));
    bench.channel.handle_event(bench.now, Event::CallEnded { group: "@ann".into() });
    assert_eq!(bench.key(), None);
    bench.channel.handle_signal(bench.now, Signal::Unkey);
    assert_eq!(bench.key().as_deref(), Some(GROUP));
}

#[test]
fn only_a_more_urgent_call_cuts_in_on_the_channels_talker_and_an_overheard_one_is_never_aired() {
    let mut bench = Bench::new(&[("other", Urgency::Normal), ("mayday", Urgency::Emergency), ("~x", Urgency::Normal)]);
    assert_eq!(bench.play(30, &["~x"], tone()), (0, 0));
    assert_eq!(bench.key().as_deref(), Some(GROUP));
    assert_eq!(bench.play(15, &["other"], tone()), (0, 0));
    assert!(bench.play(30, &["mayday"], tone()).1 > 10);
}
