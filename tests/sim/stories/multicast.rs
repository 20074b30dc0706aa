//! One stream in place of many, and unicast for each radio that cannot have it.

use std::net::{Ipv4Addr, SocketAddr, SocketAddrV4};

use floor::Urgency;
use floor::multicast::Subchannel;
use media::amr::{FRAME_TIME, Frame};
use media::{Codec, rtp};
use radio::{Command, Credentials, Event, Profile};
use service::{MulticastBearer, MulticastRoute, Network};
use sip::body::{Announcement, ListeningStatus, MBMS_USAGE, SDP, Verb};

use super::end_to_end::{holding, is_clear};
use super::kit::*;
use super::sign_on::{add_sign_on, open_uploads};
use super::{numbers, seeds};
use crate::harness::*;

const COMFORT_NOISE: u8 = 9;
const CONTROL: SocketAddrV4 = SocketAddrV4::new(Ipv4Addr::new(239, 192, 0, 0), 5004);
const ROUTE: MulticastRoute = MulticastRoute { tmgi: [1, 2, 3, 4, 5, 6], tunnel: None };

pub fn bearer() -> MulticastBearer {
    MulticastBearer {
        networks: vec![Network([127, 0, 0, 0].into(), 8)],
        address: CONTROL,
        max_calls: 1,
        min_listeners: 2,
        hops: 1,
        standard_radios: false,
        qci: 65,
        service_areas: vec![1],
        route: Some(ROUTE),
    }
}

fn scene(seed: u64, fleet: &str, bearers: &[MulticastBearer]) -> World {
    World::with(seed, fleet, |settings| settings.multicast = bearers.into())
}

fn equipped(world: &mut World, user: &str, group: &str, change: impl FnOnce(&mut Profile)) -> Handset {
    let radio = world.power_on(user, &[group], None, |profile| {
        profile.multicast = true;
        change(profile);
    });
    world.run(ms(50));
    radio
}

/// They are in the call of "ops", and have had the time to find its bearer.
fn gathered<const N: usize>(world: &mut World, users: [&str; N]) -> [Handset; N] {
    let radios = users.map(|user| equipped(world, user, "ops", |_| {}));
    convene(world, radios[0], "ops");
    radios
}

fn convene(world: &mut World, caller: Handset, group: &str) {
    world.command(caller, Command::Join(group.into()));
    world.run(secs(1));
}

/// The packets of speech that the server sends meanwhile: on bearers, and to single radios.
fn speech(world: &mut World, act: impl FnOnce(&mut World)) -> [Vec<Vec<u8>>; 2] {
    world.network.tap = Some(Vec::new());
    act(world);
    let packets = world.network.tap.take().unwrap();
    let speech =
        packets.iter().filter(|it| it.from.port() >= 20_000 && !rtp::is_rtcp(&it.bytes) && it.bytes.len() > 40);
    [true, false].map(|shared| {
        speech.clone().filter(|it| it.to.ip().is_multicast() == shared).map(|it| it.bytes.clone()).collect()
    })
}

/// How many packets of each kind ten frames cause.
fn cost(world: &mut World, talker: Handset) -> [usize; 2] {
    speech(world, |world| world.talk(talker, 10)).map(|packets| packets.len())
}

fn changes(world: &World, radio: Handset) -> Vec<bool> {
    world.select(radio, |event| if let Event::Multicast { active, .. } = event { Some(*active) } else { None })
}

fn sorted(mut frames: Vec<u32>) -> Vec<u32> {
    frames.sort_unstable();
    frames
}

#[test]
fn one_protected_stream_takes_the_place_of_each_listeners_own_and_no_talker_hears_itself() {
    let mut world = scene(0, "", &[bearer()]);
    let dave = world.radio("dave", &["ops"]);
    let erin = equipped(&mut world, "erin", "ops", |it| (it.pre_established, it.octet_aligned) = (true, true));
    let [alice, bob, carol] = gathered(&mut world, ["alice", "bob", "carol"]);
    world.press(alice, "ops");
    let [shared, single] = speech(&mut world, |world| world.talk(alice, 50));
    assert_eq!([shared.len(), single.len()], [50, 50], "only Dave's radio lacks multicast");
    assert!(!shared.iter().any(|packet| is_clear(packet)));
    assert_eq!([bob, carol, dave, erin].map(|it| world.heard(it, alice)), [(); 4].map(|()| numbers(0..50)));
    assert!(world.audio(alice).is_empty() && world.audio(bob) == world.audio(dave));

    world.release(alice);
    world.run(secs(8));
    world.press(bob, "ops");
    assert_eq!((cost(&mut world, bob), world.heard(alice, bob)), ([10, 10], numbers(0..10)));
    assert_eq!(changes(&world, carol), [true], "a pause is no failure");
    [alice, bob, carol, dave, erin].into_iter().for_each(|radio| world.tell(radio, Command::SignOut));
    assert_eq!(world.multicast_listeners(), 0);
    world.assert_server_is_empty();
}

#[test]
fn a_radio_whose_bearer_fails_returns_to_unicast_and_back_with_no_frame_lost_or_heard_twice() {
    for (loss, delay) in [(1.0, 0), (1.0, 150), (0.5, 0)] {
        let mut world = scene(0, "", &[bearer()]);
        world.network.multicast_delay = ms(delay);
        let [alice, bob, carol] = gathered(&mut world, ["alice", "bob", "carol"]);
        world.press(alice, "ops");
        world.talk(alice, 100);
        world.network.multicast_loss.insert(world.ip(bob), loss);
        world.talk(alice, 60);
        assert_eq!((cost(&mut world, alice), changes(&world, bob)), ([10, 10], vec![true, false]));
        world.network.multicast_loss.clear();
        world.talk(alice, 200);
        assert_eq!((cost(&mut world, alice), changes(&world, bob)), ([10, 0], vec![true, false, true]));
        world.run(ms(delay));
        assert_eq!([sorted(world.heard(bob, alice)), world.heard(carol, alice)], [numbers(0..380), numbers(0..380)]);
    }
}

#[test]
fn a_member_who_is_removed_cannot_open_the_next_frame_and_the_others_miss_none() {
    let mut world = scene(0, "", &[bearer()]);
    let [alice, bob, carol] = gathered(&mut world, ["alice", "bob", "carol"]);
    world.press(alice, "ops");
    world.talk(alice, 10);
    // Bob's radio never gets the BYE, and so goes on listening with the key that it has.
    world.set_coverage(bob, false);
    world.change_fleet(|fleet| drop(fleet.groups.fixed.get_mut("ops").unwrap().members.remove("bob")));
    world.set_coverage(bob, true);
    world.talk(alice, 10);
    assert_eq!((cost(&mut world, alice), world.is_in_call(bob), changes(&world, bob)), ([10, 0], true, vec![true]));
    assert_eq!([world.heard(bob, alice), world.heard(carol, alice)], [numbers(0..10), numbers(0..30)]);
}

#[test]
fn a_member_who_answers_late_catches_up_by_unicast_and_joins_the_stream_at_the_next_talkburst() {
    let mut world = scene(0, "", &[bearer()]);
    let [alice, bob, carol] = ["alice", "bob", "carol"].map(|user| equipped(&mut world, user, "ops", |_| {}));
    world.set_coverage(bob, false);
    world.press(alice, "ops");
    world.talk(alice, 60);
    world.command(alice, Command::Speak(Frame::new(COMFORT_NOISE, &[0xff; 5]).unwrap()));
    world.set_coverage(bob, true);
    world.talk(alice, 430);
    assert_eq!(cost(&mut world, alice), [10, 10], "comfort noise has been cut out of Bob's numbers");
    world.release(alice);
    world.run(ms(300));
    world.press(alice, "ops");
    assert_eq!(cost(&mut world, alice), [10, 0]);
    assert_eq!([bob, carol].map(|it| world.heard(it, alice)), [numbers(0..510), numbers(0..510)]);
}

#[test]
fn under_dual_floor_the_stream_has_only_the_talkers_that_all_its_listeners_are_to_hear() {
    for (keys, packets, heard) in [("", [20, 0], [10, 10]), ("hears = { bob = 'overriding' }", [10, 10], [0, 10])] {
        let mut world = scene(0, &format!("on_override = 'dual'\n{keys}"), &[bearer()]);
        let [alice, bob, carol] = gathered(&mut world, ["alice", "bob", "carol"]);
        world.press(alice, "ops");
        world.press(carol, "ops");
        let sent = speech(&mut world, |world| {
            for _ in 0..10 {
                [alice, carol].into_iter().for_each(|talker| world.speak(talker));
                world.run(FRAME_TIME);
            }
        });
        assert_eq!((sent.map(|it| it.len()), [alice, carol].map(|it| world.heard(bob, it).len())), (packets, heard));
        assert_eq!([alice, carol].map(|it| world.audio(it).len()), [10, 10]);
    }
}

#[test]
fn an_emergency_takes_the_last_subchannel_and_the_call_that_had_it_goes_on_by_unicast() {
    let entries = [["ann", "ben"].map(|id| user(id, "responder", "")).concat(), group("far", "ann ben", "")];
    let mut world = scene(0, &fleet(&entries), &[bearer()]);
    let [alice, bob] = gathered(&mut world, ["alice", "bob"]);
    let [ann, ben] = ["ann", "ben"].map(|user| equipped(&mut world, user, "far", |_| {}));
    convene(&mut world, ann, "far");
    assert!(changes(&world, ben).is_empty(), "an equal call waits");
    world.press(alice, "ops");
    world.talk(alice, 10);
    world.command(ann, Command::Press("far".into(), Urgency::Emergency));
    world.talk(alice, 50);
    assert_eq!([cost(&mut world, alice), cost(&mut world, ann)], [[0, 10], [10, 0]]);
    assert_eq!((changes(&world, bob), &world.urgencies), (vec![true, false], &vec![true]));

    [ann, ben].into_iter().for_each(|radio| world.tell(radio, Command::SignOut));
    world.talk(alice, 150);
    assert_eq!((cost(&mut world, alice), &world.urgencies), ([10, 0], &vec![true, false]));
    assert_eq!([world.heard(bob, alice), world.heard(ben, ann)], [numbers(0..230), numbers(0..10)]);
    assert!(world.heard(bob, ann).is_empty() && world.heard(ben, alice).is_empty());
}

#[test]
fn a_call_is_on_each_bearer_that_has_enough_of_its_radios_and_only_while_that_bearer_is_up() {
    let at = |third, network: [u8; 4], route| MulticastBearer {
        networks: vec![Network(network.into(), 23)],
        address: SocketAddrV4::new([239, 192, third, 0].into(), 5004),
        route,
        ..bearer()
    };
    let route = |first| Some(MulticastRoute { tmgi: [first; 6], tunnel: None });
    let mut world =
        scene(0, "", &[at(0, [127, 1, 0, 0], route(0)), at(1, [127, 1, 2, 0], None), at(2, [127, 1, 4, 0], route(2))]);
    let [alice, bob, carol, dave, erin] = gathered(&mut world, ["alice", "bob", "carol", "dave", "erin"]);
    world.press(alice, "ops");
    assert_eq!(cost(&mut world, alice), [10, 30]);
    for (route, packets) in [(route(1), [20, 10]), (None, [10, 30]), (route(3), [20, 10])] {
        world.with_service(|service, now| service.set_multicast_route(now, 1, route));
        world.talk(alice, 150);
        assert_eq!(cost(&mut world, alice), packets);
    }
    assert_eq!([bob, carol, dave, erin].map(|it| world.heard(it, alice)), [(); 4].map(|()| numbers(0..490)));
}

fn signed_on(world: &mut World, user: &str, credentials: Credentials) -> Handset {
    let radio =
        equipped(world, user, "ops", |it| (it.password, it.credentials) = (String::new(), Some(credentials.into())));
    open_uploads(world);
    radio
}

#[test]
fn an_end_to_end_call_is_under_the_calls_key_too_unless_standard_radios_are_to_hear_it() {
    for standard_radios in [false, true] {
        let mut world = add_sign_on(scene(0, "end_to_end = true", &[MulticastBearer { standard_radios, ..bearer() }]));
        let [alice, bob] = ["alice", "bob"].map(|user| signed_on(&mut world, user, holding(user, &[1])));
        let mut carol = Peer::signed_in(&mut world, "carol", "127.0.2.1:5070", &["ops"]);
        carol.sdp = carol.sdp.replace("RTP/AVP", "RTP/SAVP");
        world.tell(alice, Command::Join("ops".into()));
        let session = Some(carol.answer(&mut world).target);
        world.run(secs(1));
        let announced = carol.take_request(&mut world, "MESSAGE");
        let announced = announced.map(|it| Announcement::parse(it.part(MBMS_USAGE).unwrap(), it.part(SDP)).unwrap());
        assert_eq!(announced, standard_radios.then(|| vec![(ROUTE.tmgi, Some(CONTROL))]));
        let status = ListeningStatus { is_listening: true, session, tmgis: vec![ROUTE.tmgi] };
        assert_eq!(report(&mut world, &mut carol, &status), if standard_radios { 200 } else { 404 });

        world.press(alice, "ops");
        let [shared, single] = speech(&mut world, |world| world.talk(alice, 10));
        assert_eq!([shared.len(), single.len()], [10, if standard_radios { 0 } else { 10 }]);
        let names_group_key = |packet: &Vec<u8>| {
            media::srtp::group_key_ids(packet).any(|id| id == holding("bob", &[1]).group_keys["ops"][0].id)
        };
        assert!(shared.iter().all(|packet| names_group_key(packet) == standard_radios && !is_clear(packet)));
        assert!(world.heard(bob, alice) == numbers(0..10) && world.audio(alice).is_empty());

        let gone = ListeningStatus { is_listening: false, session: None, ..status };
        assert_eq!((report(&mut world, &mut carol, &gone), cost(&mut world, alice)), (200, [10, 10]));
    }
}

fn report(world: &mut World, peer: &mut Peer, status: &ListeningStatus) -> u16 {
    send_status(world, peer, str::from_utf8(&status.to_part().body).unwrap()).status
}

fn send_status(world: &mut World, peer: &mut Peer, body: &str) -> sip::Response {
    peer.request(world, "MESSAGE sip:mcptt@example.org", &format!("Content-Type: {MBMS_USAGE}"), body)
}

#[test]
fn a_report_gets_no_key_for_a_stranger_or_over_plain_floor_control_and_a_bad_one_is_told_why() {
    let mut world = scene(0, "", &[bearer()]);
    let mut carol = Peer::signed_in(&mut world, "carol", "127.0.2.1:5070", &["ops"]);
    let mut outsider = Peer::signed_in(&mut world, "outsider", "127.0.2.2:5070", &[]);
    carol.sdp += "a=talkburst-floor\r\n";
    let [alice, _] = gathered(&mut world, ["alice", "bob"]);
    let status =
        ListeningStatus { is_listening: true, session: Some(carol.answer(&mut world).target), tmgis: vec![ROUTE.tmgi] };
    let elsewhere = ListeningStatus { tmgis: vec![[9; 6]], ..status.clone() };
    assert_eq!([report(&mut world, &mut outsider, &status), report(&mut world, &mut carol, &elsewhere)], [404, 404]);
    assert_eq!(report(&mut world, &mut carol, &status), 200);
    world.press(alice, "ops");
    assert_eq!(cost(&mut world, alice), [10, 10]);
    let packets = world.inboxes[&carol.floor].iter().flat_map(|(_, bytes)| floor::wire::packets(bytes).flatten());
    assert_eq!(packets.filter_map(|packet| floor::multicast::Keying::decode(&packet)).count(), 0);

    let good = String::from_utf8(status.to_part().body.into()).unwrap();
    for (from, to, cause) in
        [(">listening", ">maybe", "listening or not"), ("0102", "", "TMGI"), ("</version>", "", "bad")]
    {
        let response = send_status(&mut world, &mut carol, &good.replace(from, to));
        assert!(response.status == 400 && response.headers.get("Warning").unwrap().contains(cause), "{response:?}");
    }
}

#[test]
fn a_forged_map_or_unmap_costs_a_radio_no_frame() {
    let (group, address) = ("sip:ops@example.org".to_owned(), "239.9.9.9:5004".parse().unwrap());
    for forged in [Subchannel::Map { group: group.clone(), tmgi: ROUTE.tmgi, address }, Subchannel::Unmap { group }] {
        let (mut world, mut bytes) = (scene(0, "", &[bearer()]), Vec::new());
        forged.encode(1, &mut bytes);
        let [alice, bob] = ["alice", "bob"].map(|user| equipped(&mut world, user, "ops", |_| {}));
        world.press(alice, "ops");
        for number in 0..300 {
            if !(100..200).contains(&number) {
                world.send(SocketAddr::from(([127, 9, 9, 9], 9)), CONTROL.into(), &bytes);
            }
            world.talk(alice, 1);
        }
        assert_eq!((world.heard(bob, alice), changes(&world, bob).first()), (numbers(0..300), Some(&true)));
    }
}

#[test]
fn a_discreet_listener_and_a_phone_keep_their_own_streams_and_their_going_changes_no_key() {
    let entries = ["[[role]]\nid = 'inspector'\nallow = ['discreet-listen']\n".into(), user("ivy", "inspector", "")];
    let mut world = scene(0, &fleet(&entries), &[bearer()]);
    let ivy = equipped(&mut world, "ivy", "ops", |it| it.groups.clear());
    let [alice, bob] = gathered(&mut world, ["bob", "carol"]);
    let mut phone = Phone::in_group(&mut world, "frank", 1, Codec::Pcmu);
    phone.key(&mut world, '*');
    phone.say(&mut world, 500, 40);
    phone.key(&mut world, '#');
    world.run(ms(300));
    assert!(pitches(&world.sound(bob)).iter().any(|&(pitch, _)| pitch == 500), "{:?}", pitches(&world.sound(bob)));
    set(&mut world, ivy, Verb::Listen, "ops", "on");
    world.press(alice, "ops");
    world.talk(alice, 50);
    assert_eq!((world.heard(ivy, alice), changes(&world, ivy)), (numbers(0..50), vec![]));
    let [shared, _] = speech(&mut world, |world| {
        world.talk(alice, 5);
        set(world, ivy, Verb::Listen, "ops", "off");
        assert_eq!(phone.request(world, "BYE", "", ""), 200);
        world.talk(alice, 5);
    });
    assert!(shared.len() == 10 && shared.iter().all(|packet| rtp::sender(packet) == rtp::sender(&shared[0])));
}

#[test]
fn a_radio_can_still_fall_back_after_half_an_hour_of_one_talkburst() {
    let mut world = scene(0, "talk_limit = '1h'", &[bearer()]);
    let [alice, bob] = gathered(&mut world, ["alice", "bob"]);
    world.press(alice, "ops");
    world.talk(alice, 90_000);
    world.network.multicast_loss.insert(world.ip(bob), 1.0);
    world.talk(alice, 100);
    assert!(world.heard(bob, alice) == numbers(0..90_100) && changes(&world, bob) == [true, false]);
}

#[test]
fn in_a_cluster_reports_reach_the_node_with_the_call_and_its_heir_takes_the_bearer_over() {
    let mut world = scene(0, "", &[bearer()]).clustered(3);
    let [alice, bob, carol] = ["alice", "bob", "carol"].map(|user| equipped(&mut world, user, "ops", |_| {}));
    for (node, radio) in [alice, bob, carol].into_iter().enumerate() {
        world.fabric.landing.insert(world.ip(radio), node);
    }
    convene(&mut world, alice, "ops");
    world.press(alice, "ops");
    assert_eq!(cost(&mut world, alice), [10, 0]);
    world.release(alice);
    world.kill(world.owner("ops").0);
    world.run(secs(6));
    world.press(alice, "ops");
    assert_eq!(cost(&mut world, alice), [10, 0]);
    assert_eq!([bob, carol].map(|it| world.heard(it, alice)), [numbers(0..20), numbers(0..20)]);
}

#[test]
fn on_a_bad_network_with_members_coming_and_going_no_frame_is_heard_twice_and_all_end_on_the_bearer() {
    for seed in seeds(10) {
        let mut world = scene(seed, "talk_limit = '1h'", &[bearer()]);
        let [alice, bob, carol, erin] = gathered(&mut world, ["alice", "bob", "carol", "erin"]);
        world.press(alice, "ops");
        let calm = world.network.faults;
        world.network.faults = Faults { loss: 0.05, duplication: 0.05, delay: ms(10), jitter: ms(30) };
        for round in 0..12 {
            world.network.multicast_loss.insert(world.ip(bob), f64::from(round % 3) / 2.0);
            world
                .command(erin, if round % 2 == 0 { Command::Leave("ops".into()) } else { Command::Join("ops".into()) });
            world.talk(alice, 100);
        }
        (world.network.faults, world.network.multicast_loss) = (calm, Default::default());
        world.talk(alice, 3500);
        assert_eq!(cost(&mut world, alice), [10, 0], "seed {seed}");
        for heard in [bob, carol].map(|it| sorted(world.heard(it, alice))) {
            assert!(heard.is_sorted_by(|a, b| a < b) && heard.len() > 4500, "seed {seed}: {}", heard.len());
        }
    }
}
