use floor::participant::Notice;
use floor::{DenyCause, Envelope, Indicator, Message, RevokeCause, Source, Urgency, wire};
use media::plane::Discard;
use radio::Command;

use super::numbers;
use crate::harness::*;

#[test]
fn one_talks_the_next_is_queued_and_the_third_is_denied() {
    let mut world = World::new("");
    let [alice, bob, other_bob] = world.radios(["alice", "bob", "bob"], "ops");
    for radio in [alice, bob, other_bob] {
        world.press(radio, "ops");
    }
    assert_eq!(world.last_notice(alice), Notice::Granted { limit: Some(secs(30)) });
    assert_eq!(world.last_notice(bob), Notice::Queued { position: 1 });
    assert_eq!(world.last_notice(other_bob), Notice::Denied(DenyCause::QUEUE_FULL));
    world.release(alice);
    assert!(world.has_floor(bob) && matches!(world.last_notice(alice), Notice::Taken(_)));
    world.release(bob);
    assert_eq!([alice, bob, other_bob].map(|radio| world.last_notice(radio)), [const { Notice::Idle }; 3]);
}

#[test]
fn a_queued_user_can_ask_the_position_withdraw_and_time_out() {
    let mut world = World::new("queue_depth = 2\nqueue_timeout = \"3s\"");
    let [dave, alice, carol] = world.radios(["dave", "alice", "carol"], "ops");
    for radio in [dave, alice, carol] {
        world.press(radio, "ops");
    }
    world.tell(alice, Command::AskPosition);
    assert_eq!(world.last_notice(alice), Notice::Queued { position: 2 });
    world.release(carol);
    world.tell(alice, Command::AskPosition);
    assert_eq!(world.last_notice(alice), Notice::Queued { position: 1 });
    world.talk(dave, 150);
    assert_eq!(world.last_notice(alice), Notice::Denied(DenyCause::OTHER));
    world.release(dave);
    assert_eq!(world.last_notice(carol), Notice::Idle);
}

#[test]
fn each_of_four_levels_overrides_the_one_below() {
    let mut world = World::new("");
    let ladder = world.radios(["bob", "carol", "frank", "dave", "alice"], "ops");
    world.press(ladder[0], "ops");
    for (pair, urgency) in
        ladder.windows(2).zip([Urgency::Normal, Urgency::Normal, Urgency::Normal, Urgency::Emergency])
    {
        world.tell(pair[1], Command::Press("ops".into(), urgency));
        assert!(world.has_floor(pair[1]) && world.notices(pair[0]).contains(&Notice::Revoked(RevokeCause::PRE_EMPTED)));
        world.press(pair[0], "ops");
        assert_eq!(world.last_notice(pair[0]), Notice::Queued { position: 1 });
        world.release(pair[0]);
    }
}

#[test]
fn claiming_a_type_or_a_priority_grants_neither() {
    let mut world = World::new("");
    let dave = world.radio("dave", &["ops"]);
    let carol = Peer::signed_in(&mut world, "carol", "127.0.2.1:5070", &["ops"]);
    world.press(dave, "ops");
    let leg = carol.answer(&mut world);
    carol.send_floor(&mut world, &leg, Message::Request { priority: 255, indicator: Indicator::EMERGENCY });
    assert_eq!(carol.take_floor(&mut world).pop(), Some(Message::QueuePosition { position: 1, priority: 150 }));
    assert!(world.has_floor(dave));
}

#[test]
fn a_users_participant_type_can_differ_by_group() {
    let mut world = World::new("");
    let [erin, carol] = world.radios(["erin", "carol"], "chat");
    world.tell(erin, Command::Join("chat".into()));
    world.press(carol, "chat");
    assert!(world.has_floor(carol));
    world.press(erin, "chat");
    assert!(world.has_floor(erin) && !world.has_floor(carol));
}

#[test]
fn an_override_does_not_wait_for_a_talker_who_ignores_it() {
    let mut world = World::new("");
    let [carol, bob] = world.radios(["carol", "bob"], "ops");
    let mut alice = Peer::signed_in(&mut world, "alice", "127.0.2.1:5070", &["ops"]);
    let leg = alice.call(&mut world, "");
    alice.press(&mut world, &leg);
    alice.talk(&mut world, &leg, 9, 0..10);
    alice.take_floor(&mut world);
    world.command(carol, Command::Press("ops".into(), Urgency::Normal));
    alice.talk(&mut world, &leg, 9, 10..20);
    assert!(world.has_floor(carol));
    alice.talk(&mut world, &leg, 9, 20..30);
    assert_eq!(world.heard(bob, Handset(9)), numbers(0..18));
    let told = alice.take_floor(&mut world);
    assert_eq!(
        (&told[0], told.last().unwrap()),
        (&Message::Revoke(RevokeCause::PRE_EMPTED), &Message::Revoke(RevokeCause::NO_PERMISSION))
    );
}

#[test]
fn a_permitted_user_takes_the_floor_away_from_a_talker() {
    // Frank's ID is restricted, so he is named by his SSRC.
    for user in ["alice", "frank"] {
        let mut world = World::new("");
        let [talker, dave, bob] = world.radios([user, "dave", "bob"], "ops");
        world.press(talker, "ops");
        world.press(bob, "ops");

        world.tell(dave, Command::Revoke("ops".into()));
        world.run(secs(1));
        assert!(world.notices(talker).contains(&Notice::Revoked(RevokeCause::BY_ANOTHER)) && world.has_floor(bob));
    }
}

#[test]
fn a_user_without_the_right_cannot_take_the_floor_away() {
    let mut world = World::new("");
    let [alice, carol] = world.radios(["alice", "carol"], "ops");
    world.press(alice, "ops");
    world.tell(carol, Command::Revoke("ops".into()));
    assert_eq!(world.last_notice(carol), Notice::RevokeRefused);
    world.talk(alice, 50);
    assert_eq!(world.heard(carol, alice), numbers(0..50));
}

#[test]
fn a_talker_is_warned_before_the_time_limit_and_revoked_at_it() {
    let mut world = World::new("talk_limit = \"8s\"\ntalk_warning = \"2s\"");
    let [alice, bob] = world.radios(["alice", "bob"], "ops");
    world.press(alice, "ops");
    world.talk(alice, 295);
    assert_eq!(world.last_notice(alice), Notice::Granted { limit: Some(secs(8)) });
    world.talk(alice, 100);
    assert_eq!(world.last_notice(alice), Notice::TimeWarning { left: secs(2) });
    world.talk(alice, 50);
    assert_eq!(world.notices(alice)[2..], [Notice::Revoked(RevokeCause::TOO_LONG), Notice::Idle]);
    assert_eq!(world.heard(bob, alice), numbers(0..401));
}

#[test]
fn a_receive_only_member_hears_and_is_denied() {
    let mut world = World::new("");
    let [alice, erin] = world.radios(["alice", "erin"], "ops");
    world.press(alice, "ops");
    world.talk(alice, 5);
    world.release(alice);
    world.press(erin, "ops");
    assert_eq!(world.last_notice(erin), Notice::Denied(DenyCause::RECEIVE_ONLY));
    assert_eq!(world.heard(erin, alice), numbers(0..5));
}

#[test]
fn audio_without_the_floor_is_dropped_and_revoked() {
    let mut world = World::new("");
    let bob = world.radio("bob", &["ops"]);
    let mut alice = Peer::signed_in(&mut world, "alice", "127.0.2.1:5070", &["ops"]);
    let leg = alice.call(&mut world, "");
    assert!(matches!(alice.take_floor(&mut world)[..], [Message::Idle { indicator: Indicator(0x8400), .. }]));
    world.send(alice.audio, leg.audio, &speech_packet(0, 0, &[])[..12]);
    world.run(ms(5));
    assert_eq!(alice.take_floor(&mut world), []);
    alice.talk(&mut world, &leg, 9, 1..11);
    assert_eq!(alice.take_floor(&mut world), [Message::Revoke(RevokeCause::NO_PERMISSION)]);
    assert_eq!((world.audio(bob).len(), world.dropped(Discard::NoFloor)), (0, 10));
}

#[test]
fn a_talker_who_vanishes_loses_the_floor() {
    let mut world = World::new("");
    let [alice, bob] = world.radios(["alice", "bob"], "ops");
    world.press(alice, "ops");
    world.press(bob, "ops");
    world.talk(alice, 5);
    world.set_coverage(alice, false);
    world.run(secs(4));
    assert!(world.has_floor(bob));
}

#[test]
fn the_answer_has_only_offered_parameters_and_its_ssrcs_hold() {
    let mut world = World::new("");
    let bob = Peer::signed_in(&mut world, "bob", "127.0.2.2:5070", &["ops"]);
    let mut alice = Peer::signed_in(&mut world, "alice", "127.0.2.1:5070", &["ops"]);
    alice.sdp = alice
        .sdp
        .replace("udp MCPTT", "UDP MCPTT")
        .replace("mc_queueing", "mc_priority=99:mc_granted;mc_implicit_request;mc_new;mc_floor_ssrc=77");
    let leg = alice.call(&mut world, "");
    bob.answer(&mut world);
    alice.talk(&mut world, &leg, 9, 0..1);
    let ssrc = bob.take_rtp(&mut world)[0].1.ssrc;
    assert!(leg.sdp.ends_with(&format!("udp MCPTT\r\na=fmtp:MCPTT mc_priority=50;mc_granted;mc_implicit_request;mc_ssrc={ssrc};mc_floor_ssrc={ssrc}\r\n")));
    assert_eq!(world.inboxes[&alice.floor][0].1[4..8], 77u32.to_be_bytes());
    assert!(matches!(alice.take_floor(&mut world)[..], [Message::Granted { ssrc: Some(named), .. }] if named == ssrc));
    assert!(matches!(bob.take_floor(&mut world)[..], [Message::Taken { ssrc: Some(named), .. }] if named == ssrc));
}

#[test]
fn one_datagram_can_hold_several_messages_and_ask_for_an_ack() {
    let mut world = World::new("");
    world.radio("bob", &["ops"]);
    let mut alice = Peer::signed_in(&mut world, "alice", "127.0.2.1:5070", &["ops"]);
    let leg = alice.call(&mut world, "");
    alice.take_floor(&mut world);
    let (mut datagram, track_info) = (Vec::new(), Some(&[1, 0, 0, 0, 0, 9][..]));
    Envelope { track_info, ..Envelope::new(1, Message::Request { priority: 0, indicator: Indicator::NONE }) }
        .encode(&mut datagram);
    Envelope { ack_required: true, track_info, ..Envelope::new(1, Message::Release(Indicator::NONE)) }
        .encode(&mut datagram);
    world.send(alice.floor, leg.floor, &datagram);
    world.run(ms(5));
    assert_eq!(
        Envelope::decode(&wire::packets(&world.inboxes[&alice.floor][0].1).next().unwrap().unwrap())
            .unwrap()
            .track_info,
        track_info
    );
    assert!(matches!(
        alice.take_floor(&mut world)[..],
        [Message::Granted { .. }, Message::Ack { source: Source::CONTROLLING, subtype: 4 }, Message::Idle { .. }]
    ));
}
