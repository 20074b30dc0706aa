use floor::participant::{Notice, Talker};
use floor::{DenyCause, Urgency};
use radio::Command;
use sip::body::Info;

use super::{numbers, verdict};
use crate::harness::*;

#[test]
fn a_prearranged_call_invites_the_members_and_waits_for_none() {
    let mut world = World::new("");
    let [alice, bob, carol, silent] = world.radios(["alice", "bob", "carol", "dave"], "ops");
    world.set_coverage(silent, false);
    world.press(alice, "ops");
    assert!(world.has_floor(alice));
    world.talk(alice, 50);
    world.release(alice);
    for listener in [bob, carol] {
        assert_eq!(world.heard(listener, alice), numbers(0..50));
        assert_eq!(world.last_notice(listener), Notice::Idle);
    }
    assert!(world.audio(alice).is_empty());
}

#[test]
fn a_chat_invites_nobody_and_joining_it_affiliates() {
    let mut world = World::new("");
    let (alice, bob, carol) = (world.radio("alice", &[]), world.radio("bob", &[]), world.radio("carol", &["chat"]));
    world.press(alice, "chat");
    assert!(world.notices(alice).contains(&Notice::Denied(DenyCause::ONLY_PARTICIPANT)));
    world.run(secs(100));
    world.press(bob, "chat");
    world.talk(bob, 5);
    assert_eq!(world.heard(alice, bob), numbers(0..5));
    assert_eq!(world.groups(bob), ["chat"]);
    assert!(world.calls(carol).is_empty());
    for radio in [alice, bob] {
        world.tell(radio, Command::Leave("chat".into()));
    }
    assert_eq!(world.gauges().calls, 0);
}

#[test]
fn the_setup_tone_can_be_turned_off_for_ordinary_calls_only() {
    for (group_setting, radio_setting, urgency, expected) in [
        (true, true, Urgency::Normal, true),
        (false, true, Urgency::Normal, false),
        (true, false, Urgency::Normal, false),
        (false, false, Urgency::ImminentPeril, true),
        (false, false, Urgency::Emergency, true),
    ] {
        let mut world = World::new(&format!("setup_tone = {group_setting}"));
        let bob = world.power_on("bob", &["ops"], None, |profile| profile.setup_tone = radio_setting);
        let alice = world.radio("alice", &["ops"]);
        let standard = Peer::signed_in(&mut world, "carol", "127.0.2.1:5070", &["ops"]);
        world.tell(alice, Command::Press("ops".into(), urgency));
        assert_eq!(world.calls(bob)[0].tone, expected);
        let invite = standard.take_request(&mut world, "INVITE").unwrap();
        let is_silent = invite.headers.get("Alert-Info") == Some(sip::mcptt::NO_TONE);
        assert_eq!(is_silent, !group_setting && urgency == Urgency::Normal);
    }
}

#[test]
fn each_refusal_carries_its_warning_and_disturbs_nobody() {
    let mut world = World::new("");
    let bob = world.radio("bob", &["ops", "second"]);
    let mut alice = Peer::signed_in(&mut world, "alice", "127.0.2.1:5070", &["ops"]);
    let mut erin = Peer::signed_in(&mut world, "erin", "127.0.2.2:5070", &["ops"]);
    let mut outsider = Peer::signed_in(&mut world, "outsider", "127.0.2.3:5070", &["ops"]);
    for (session_type, group, expected) in [
        ("prearranged", "unknown", (404, 113)),
        ("prearranged", "closed", (403, 115)),
        ("chat", "ops", (404, 117)),
        ("prearranged", "chat", (404, 118)),
        ("prearranged", "second", (403, 120)),
        ("adhoc", "ops", (403, 100)),
    ] {
        assert_eq!(verdict(&alice.invite(&mut world, session_type, group, "")), (expected.0, Some(expected.1)));
    }
    assert_eq!(verdict(&outsider.invite(&mut world, "prearranged", "ops", "")), (403, Some(116)));
    assert_eq!(verdict(&erin.invite(&mut world, "prearranged", "ops", "")), (403, Some(119)));
    let (content_type, body) = multipart(
        &erin.sdp,
        &group_info("chat", "chat")
            .replace("</mcptt-Params>", "<imminentperil-ind>1</imminentperil-ind></mcptt-Params>"),
    );
    let refused = erin.request(&mut world, "INVITE sip:mcptt@example.org", &content_type, &body);
    assert_eq!((refused.status, Info::parse(refused.part(Info::TYPE)).unwrap().imminent_peril), (403, Some(false)));
    alice.sdp = alice.sdp.replace("RTP/AVP", "RTP/SAVP");
    assert_eq!(alice.invite(&mut world, "chat", "chat", "").status, 488);
    assert_eq!(alice.invite(&mut world, "prearranged", "ops", "").status, 488);
    assert!(world.calls(bob).is_empty());
    assert_eq!((world.gauges().calls, world.gauges().legs, world.gauges().affiliations), (0, 0, 4));
}

#[test]
fn a_call_survives_silence_for_the_hang_time() {
    let mut world = World::new("");
    let [alice, bob] = world.radios(["alice", "bob"], "ops");
    for talker in [alice, bob] {
        world.press(talker, "ops");
        world.talk(talker, 5);
        world.release(talker);
        world.run(ms(9800));
        assert!(world.is_in_call(alice) && world.calls(alice).len() == 1);
    }
    world.run(ms(300));
    assert!(!world.is_in_call(alice) && !world.is_in_call(bob));
    assert_eq!((world.gauges().calls, world.gauges().legs), (0, 0));
}

#[test]
fn a_press_as_the_hang_time_runs_out_starts_a_new_call() {
    for offset in 0..12 {
        let mut world = World::new("");
        let [alice, bob] = world.radios(["alice", "bob"], "ops");
        world.command(alice, Command::Join("ops".into()));
        world.run(secs(10) + ms(offset) / 2 - ms(2));
        world.press(alice, "ops");
        world.talk(alice, 5);
        assert_eq!(world.heard(bob, alice), numbers(0..5), "{offset}");
    }
}

#[test]
fn two_members_who_call_at_once_meet_in_one_call() {
    for offset in 0..8 {
        let mut world = World::new("");
        let [alice, bob] = world.radios(["alice", "bob"], "ops");
        world.command(alice, Command::Press("ops".into(), Urgency::Normal));
        world.run(ms(offset) / 2);
        world.press(bob, "ops");
        world.talk(alice, 5);
        world.release(alice);
        world.talk(bob, 5);
        assert_eq!((world.heard(bob, alice), world.heard(alice, bob)), (numbers(0..5), numbers(0..5)));
        assert_eq!((world.gauges().calls, world.gauges().legs), (1, 2));
    }
}

#[test]
fn a_member_who_affiliates_during_a_call_is_added_and_told_who_talks() {
    let mut world = World::new("");
    let [alice, _] = world.radios(["alice", "carol"], "ops");
    let bob = world.radio("bob", &[]);
    world.press(alice, "ops");
    world.talk(alice, 20);
    world.tell(bob, Command::Affiliate("ops".into()));
    world.talk(alice, 20);
    assert!(
        matches!(world.last_notice(bob), Notice::Taken(Talker { id: Some(id), alias: Some(_), .. }) if &*id == "sip:alice@example.org")
    );
    assert_eq!(world.heard(bob, alice), numbers(20..40));
}

#[test]
fn a_member_who_returns_to_coverage_is_added() {
    for seconds_away in [5, 40, 200] {
        let mut world = World::new("talk_limit = \"10m\"");
        let [alice, bob, _] = world.radios(["alice", "bob", "carol"], "ops");
        world.set_coverage(bob, false);
        world.press(alice, "ops");
        world.talk(alice, 50 * seconds_away);
        world.set_coverage(bob, true);
        world.talk(alice, 50 * 17);
        assert_eq!(world.heard(bob, alice).last(), Some(&(50 * (seconds_away + 17) - 1)));
    }
}

#[test]
fn a_busy_member_is_added_when_free_and_one_who_left_is_not() {
    let mut world = World::new("");
    let [alice, carol] = world.radios(["alice", "carol"], "ops");
    let busy = Peer::signed_in(&mut world, "bob", "127.0.2.1:5070", &["ops"]);
    let declining = Peer::signed_in(&mut world, "dave", "127.0.2.2:5070", &["ops"]);
    world.press(alice, "ops");
    for (peer, status, headers) in
        [(&busy, 486, ""), (&declining, 480, "Warning: 399 x \"110 user declined the call invitation\"")]
    {
        let invite = peer.take_request(&mut world, "INVITE").unwrap();
        peer.reply(&mut world, &invite, status, headers, "");
        assert!(peer.take_request(&mut world, "ACK").is_some());
    }
    world.tell(carol, Command::Leave("ops".into()));
    world.talk(alice, 50);
    busy.answer(&mut world);
    world.talk(alice, 300);
    assert_eq!(busy.take_heard(&mut world), numbers(50..350));
    assert!(declining.take_request(&mut world, "INVITE").is_none() && !world.is_in_call(carol));
}

#[test]
fn a_radio_that_restarts_is_brought_back_into_its_call() {
    let mut world = World::new("");
    let alice = world.radio("alice", &["ops"]);
    let mut bob = Peer::signed_in(&mut world, "bob", "127.0.2.1:5070", &["ops"]);
    world.press(alice, "ops");
    bob.answer(&mut world);
    bob.register(&mut world, "Call-ID: after-the-restart");
    let probe = bob.take_request(&mut world, "OPTIONS").unwrap();
    bob.reply(&mut world, &probe, 481, "", "");
    world.run(ms(300));
    bob.answer(&mut world);
    world.talk(alice, 5);
    assert_eq!(bob.take_heard(&mut world), numbers(0..5));
}

#[test]
fn a_running_call_is_joined_and_rejoined_until_it_ends() {
    let mut world = World::new("");
    let alice = world.radio("alice", &["ops"]);
    let mut bob = Peer::signed_in(&mut world, "bob", "127.0.2.1:5070", &["ops"]);
    world.tell(alice, Command::Join("ops".into()));
    let leg = bob.answer(&mut world);
    assert_eq!(bob.in_dialog(&mut world, &leg, "BYE", "", "").status, 200);
    assert_eq!(bob.in_dialog(&mut world, &leg, "BYE", "", "").status, 481);
    let joined = bob.invite(&mut world, "prearranged", "ops", "");
    assert_eq!(verdict(&joined), (200, Some(123)));
    bob.acknowledge(&mut world, &joined);
    let (rejoin, sdp) = (format!("INVITE {}", leg.target), bob.sdp.clone());
    let rejoined = bob.request(&mut world, &rejoin, "Content-Type: application/sdp", &sdp);
    assert_eq!(bob.acknowledge(&mut world, &rejoined).target, leg.target);
    assert_eq!(world.gauges().legs, 2);
    let mut outsider = Peer::signed_in(&mut world, "outsider", "127.0.2.3:5070", &[]);
    assert_eq!(
        verdict(&outsider.request(&mut world, &rejoin, "Content-Type: application/sdp", &sdp)),
        (403, Some(116))
    );
    world.run(secs(11));
    assert_eq!(bob.request(&mut world, &rejoin, "Content-Type: application/sdp", &sdp).status, 404);
}

#[test]
fn listeners_get_the_names_of_talker_group_and_organization() {
    let mut world = World::new("");
    let [alice, bob] = world.radios(["alice", "bob"], "ops");
    world.press(alice, "ops");
    let Notice::Taken(talker) = world.last_notice(bob) else { panic!() };
    let call = &world.calls(bob)[0];
    for named in [&talker, &call.caller] {
        let names = [&named.id, &named.alias, &named.organization].map(|name| name.as_deref().unwrap());
        assert_eq!(names, ["sip:alice@example.org", "Zugführer \"Köln\"", "消防 & <Rescue>"]);
    }
    assert_eq!((&*call.group, call.group_alias.as_deref()), ("ops", Some("Einsatz Süd")));
    assert_eq!(world.calls(alice)[0].group_alias, call.group_alias);
}

#[test]
fn a_restricted_identity_reaches_no_listener() {
    let mut world = World::new("");
    let [frank, bob] = world.radios(["frank", "bob"], "ops");
    let mut dave = Peer::signed_in(&mut world, "dave", "127.0.2.1:5070", &["ops"]);
    dave.sdp += "a=talkburst-floor\r\n";
    world.press(frank, "ops");
    let mut received = world.inboxes[&dave.sip].clone();
    dave.answer(&mut world);
    world.talk(frank, 300);
    received.extend(world.inboxes.values().flatten().cloned());
    let everything: String = received.iter().map(|(_, bytes)| String::from_utf8_lossy(bytes)).collect();
    assert!(
        everything.contains("MCPT") && ["frank", "Undercover", "消防"].iter().all(|name| !everything.contains(name))
    );
    assert!(matches!(
        world.last_notice(bob),
        Notice::Taken(Talker { id: None, alias: None, organization: None, ssrc: Some(_), .. })
    ));
    assert_eq!(world.heard(bob, frank), numbers(0..300));
}

#[test]
fn a_call_takes_the_first_of_the_groups_codecs_that_the_caller_has() {
    let mut world = World::new("codecs = [\"G722\", \"PCMA\", \"AMR-WB\"]");
    let mut alice = Peer::signed_in(&mut world, "alice", "127.0.2.1:5070", &["ops"]);
    let mut bob = Peer::signed_in(&mut world, "bob", "127.0.2.2:5070", &["ops"]);
    let only_amr = alice.sdp.clone();
    alice.sdp = only_amr.replace("AVP 96", "AVP 0");
    assert_eq!(alice.invite(&mut world, "prearranged", "ops", "").status, 488);
    alice.sdp = only_amr.replace("AVP 96", "AVP 96 0 8");
    bob.sdp = bob.sdp.replace("AVP 96", "AVP 8");
    let (talker, listener) = (alice.call(&mut world, ""), bob.answer(&mut world));
    assert!(talker.sdp.contains("RTP/AVP 8\r\n"));
    assert!(listener.sdp.contains("RTP/AVP 8 "), "the talker's codec is offered first");
    alice.press(&mut world, &talker);
    world.send(alice.audio, talker.audio, &[&[0x80, 8, 0, 1, 0, 0, 0, 0, 0, 0, 0, 1][..], &[0xd5; 160]].concat());
    world.run(ms(5));
    let (_, header, payload) = bob.take_rtp(&mut world).remove(0);
    assert_eq!((header.payload_type, payload), (8, vec![0xd5; 160]));
}
