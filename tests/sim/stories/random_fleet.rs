//! Random users on a bad network, and what must hold whatever they do.

use std::time::{Duration, Instant};

use floor::Urgency;
use floor::participant::Notice;
use media::amr::FRAME_TIME;
use media::plane::FloorChange;
use radio::{Command, Event, PrivateCall};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use service::Event as ServerEvent;
use sip::mcptt::Commencement;
use sip::sdp::Security;

use crate::harness::*;

const USERS: [&str; 7] = ["alice", "bob", "carol", "dave", "erin", "frank", "outsider"];
const GROUPS: [&str; 3] = ["ops", "second", "chat"];
/// A SIP transaction, after a challenge and a wrong guess of the group's mode, and then the floor's own repeats.
const LONGEST_WAIT: Duration = secs(3 * 32 + 6);

struct User {
    radio: Handset,
    /// The key is down since then, and since that many events.
    pressed: Option<(Instant, usize)>,
}

#[test]
fn the_floor_holds_under_loss_duplication_and_reordering() {
    for seed in super::seeds(24) {
        println!("seed {seed}");
        run(seed);
    }
}

fn run(seed: u64) {
    let mut random = StdRng::seed_from_u64(seed);
    let dual = seed / 4 % 2 == 1;
    let rules = format!("talk_limit = '5s'\nqueue_depth = 2\non_override = '{}'", if dual { "dual" } else { "revoke" });
    let mut world = World::with(seed, &rules, |settings| settings.session_expires = secs(90));
    let loss = [0.2, 0.2, 0.05, 0.0][seed as usize % 4];
    let good =
        std::mem::replace(&mut world.network.faults, Faults { loss, duplication: 0.05, delay: ms(10), jitter: ms(60) });
    let mut users = USERS.map(|user| {
        let nat = random.random_bool(0.3).then(|| [127, 9, 9, user.as_bytes()[0]].into());
        let security = if random.random() { Security::OPTIONAL } else { Security::OFF };
        User { radio: world.power_on(user, &GROUPS, nat, |profile| profile.security = security), pressed: None }
    });
    for _ in 0..50 * 120 {
        for user in &mut users {
            act(&mut world, &mut random, user);
        }
        world.run(FRAME_TIME);
    }
    // Keys that are still down get their answer.
    world.run(LONGEST_WAIT);
    for user in &users {
        assert!(
            user.pressed.is_none_or(|(_, since)| is_answered(&world, user.radio, since)),
            "a press by {} got no answer",
            USERS[user.radio.0]
        );
        world.command(user.radio, Command::Release);
    }
    check_talkers(&world, &users, dual);

    world.network.faults = good;
    // An urgent call would go on for ever, without those who chose to leave it.
    for command in [Command::Affiliate("ops".into()), Command::CancelUrgency("ops".into())] {
        world.tell(users[3].radio, command);
    }
    world.run(secs(70));
    check_service_resumes(&mut world, &users);
    users.iter().for_each(|user| world.tell(user.radio, Command::SignOut));
    world.assert_server_is_empty();
    assert!(users.iter().all(|user| !world.is_in_call(user.radio)));
}

fn act(world: &mut World, random: &mut StdRng, user: &mut User) {
    let other = USERS[random.random_range(0..4)];
    let group = GROUPS.get(random.random_range(0..4)).map_or_else(|| format!("@{other}").into(), |&group| group.into());
    let command = match (user.pressed, random.random_range(0..3000)) {
        (Some((at, since)), 0..30) => {
            let answered = is_answered(world, user.radio, since);
            assert!(answered || world.now < at + LONGEST_WAIT, "a press by {} got no answer", USERS[user.radio.0]);
            // Most users wait for an answer, and some lose patience.
            if !answered && random.random_ratio(3, 4) {
                return;
            }
            user.pressed = None;
            Command::Release
        }
        (Some(_), 30..33) => Command::AskPosition,
        (Some(_), _) => return world.speak(user.radio),
        (None, 0..12) => {
            user.pressed = Some((world.now, world.log(user.radio).len()));
            Command::Press(
                group,
                [Urgency::Emergency, Urgency::ImminentPeril]
                    .get(random.random_range(0..20))
                    .copied()
                    .unwrap_or_default(),
            )
        }
        (None, 12) => Command::Deaffiliate(group),
        (None, 13..17) => Command::Affiliate(group),
        (None, 17) => Command::Leave(group),
        (None, 18..21) => Command::Join(group),
        (None, 21..24) => Command::CancelUrgency(group),
        (None, 24) => Command::Revoke(group),
        (None, 25) if random.random_ratio(1, 4) => Command::Alert(group, None),
        (None, 26..28) => Command::CancelAlert(group, None),
        (None, 28) => {
            user.pressed = Some((world.now, world.log(user.radio).len()));
            Command::Broadcast(group)
        }
        (None, 29..31) => {
            let commencement =
                [Commencement::Automatic, Commencement::Manual, Commencement::Forced][random.random_range(0..3)];
            Command::Call(PrivateCall { users: vec![other.into()], commencement, duplex: false })
        }
        (None, 31..70) => Command::Answer(format!("@{other}").into()),
        (None, _) => return,
    };
    world.command(user.radio, command);
}

fn is_answered(world: &World, radio: Handset, since: usize) -> bool {
    world.log(radio)[since..].iter().any(|(_, event)| {
        matches!(
            event,
            Event::Floor {
                notice: Notice::Granted { .. } | Notice::Denied(_) | Notice::Queued { .. } | Notice::NoAnswer,
                ..
            } | Event::CallFailed { .. }
                | Event::CallEnded { .. }
        )
    })
}

/// Never more talkers in a call than allowed, and never audio from one who is not a talker at that moment.
fn check_talkers(world: &World, users: &[User], dual: bool) {
    let source = |user: &User| world.network.nats.get(&world.ip(user.radio)).copied().unwrap_or(world.ip(user.radio));
    let mut talkers = Vec::new();
    let mut forwarded = world.forwarded.iter().peekable();
    for (count, (_, event)) in world.events.iter().enumerate() {
        while let Some((_, from)) = forwarded.next_if(|(events, _)| *events == count) {
            let speaker = USERS[users.iter().position(|user| source(user) == *from).unwrap()];
            assert!(talkers.iter().any(|(_, talker)| talker == speaker), "{speaker} was heard without the floor");
        }
        match event {
            ServerEvent::Floor { call, group, user, change: FloorChange::Granted { .. } } => {
                let group = group.as_ref().map_or("private", |group| group.as_str());
                talkers.push((*call, user.to_string()));
                let allowed = if dual && group == "ops" { 2 } else { 1 };
                assert!(talkers.iter().filter(|(of, _)| of == call).count() <= allowed, "too many talkers");
                assert!(user.as_str() != "outsider" && (user.as_str(), group) != ("erin", "ops"));
            }
            ServerEvent::Floor { call, user, change: FloorChange::Ended, .. } | ServerEvent::Left { call, user } => {
                talkers.retain(|(of, talker)| (of, &**talker) != (call, user.as_str()));
            }
            _ => {}
        }
    }
    assert!(world.forwarded.len() > 500, "only {} packets were spoken", world.forwarded.len());
    assert!(world.audio(users[6].radio).is_empty());
}

/// Once the network is good again, no floor is stuck and every member hears everything.
fn check_service_resumes(world: &mut World, users: &[User]) {
    let members = &users[..6];
    for user in members {
        world.tell(user.radio, Command::Deaffiliate("chat".into()));
        world.tell(user.radio, Command::Affiliate("ops".into()));
    }
    for (user, other) in members.iter().flat_map(|user| USERS.map(|other| (user, other))) {
        world.tell(user.radio, Command::Leave(format!("@{other}").into()));
    }
    let talker = members[0].radio;
    let before: Vec<_> = members.iter().map(|user| world.heard(user.radio, talker).len()).collect();
    world.press(talker, "ops");
    world.talk(talker, 20);
    world.release(talker);
    for (user, before) in members.iter().zip(before).skip(1) {
        let heard = world.heard(user.radio, talker).len() - before;
        assert_eq!(heard, 20, "{}, after\n{}", USERS[user.radio.0], last_events(world, user.radio));
    }
}

fn last_events(world: &World, radio: Handset) -> String {
    let events = world.log(radio).iter().rev().filter(|(_, event)| !matches!(event, Event::Audio { .. }));
    events.take(15).map(|(at, event)| format!("{:?} ago: {event:?}\n", world.now - *at)).collect()
}
