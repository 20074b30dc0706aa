//! Fifty radios that do everything at random, on a bad network and with too little capacity.

mod cast;
mod referee;
mod upheaval;

use floor::Urgency;
use radio::{Command, Group, PrivateCall};
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use sip::body::{CallBackUrgency, Inquiry, Verb};
use sip::mcptt::Commencement;

use crate::harness::*;
use cast::*;
use referee::Referee;

const ACTIONS: usize = 100_000;
const ACTIONS_PER_STEP: usize = 4;

#[test]
fn fifty_radios_keep_the_promises_through_100_000_random_actions() {
    for seed in super::seeds(1) {
        println!("seed {seed}");
        run(seed);
    }
}

fn run(seed: u64) {
    let mut random = StdRng::seed_from_u64(seed);
    let mut world = World::with(seed, &fleet_file(), |settings| {
        (settings.budget, settings.queue_depth, settings.queue_timeout) = (SERVER, 6, secs(5))
    });
    let radios = Vec::from_iter((0..RADIOS).map(|at| world.power_on("", &[], None, |it| *it = profile(at))));
    world.run(secs(1));
    let bad = Faults { loss: 0.05, duplication: 0.02, delay: ms(10), jitter: ms(40) };
    let good = std::mem::replace(&mut world.network.faults, bad);
    let (mut referee, mut actions) = (Referee::new(world.now), 0);
    // The odd seed takes longer to fill a budget with emergencies alone.
    while actions < ACTIONS || !referee.has_queued_an_emergency() && actions < 4 * ACTIONS {
        for _ in 0..ACTIONS_PER_STEP {
            actions += usize::from(act(&mut world, &mut referee, &mut random));
            world.run(ms(40));
            referee.inspect(&mut world);
        }
        radios.iter().for_each(|&radio| referee.speak(&mut world, radio));
    }
    referee.assert_everything_happened();
    world.network.faults = good;
    world.network.cut_off.clear();
    radios.iter().for_each(|&radio| world.tell(radio, Command::SignOut));
    world.assert_server_is_empty();
}

/// Returns whether the user did anything.
fn act(world: &mut World, referee: &mut Referee, random: &mut StdRng) -> bool {
    let radio = Handset(random.random_range(0..RADIOS));
    if referee.awaits_emergency(radio) {
        return false;
    }
    if is_flaky(radio.0) && random.random_ratio(1, 4) {
        world.set_coverage(radio, random.random_ratio(9, 10));
        if random.random_ratio(1, 10) {
            world.reboot(radio, profile(radio.0));
            referee.forget(radio);
        }
        return true;
    }
    let command = choose(referee, random, radio);
    referee.note(world, radio, &command);
    world.command(radio, command);
    true
}

fn choose(referee: &Referee, random: &mut StdRng, radio: Handset) -> Command {
    if referee.is_pressing(radio) && random.random_ratio(2, 3) {
        return Command::Release;
    }
    let [other, third] = [(); 2].map(|()| format!("u{}", random.random_range(0..USERS)));
    let own = *own_groups(user_of(radio.0)).choose(random).unwrap();
    let group: Group = GROUPS[if random.random_ratio(1, 10) { random.random_range(0..12) } else { own }].0.into();
    let current = referee.calls_of(radio).choose(random).map_or(group.clone(), Group::clone);
    let any: Group = match random.random_range(0..20) {
        0 => "@driver".into(),
        1..3 => format!("@{other}").into(),
        3..9 => current.clone(),
        _ => group.clone(),
    };
    let ask = |verb, subject: &str, value: &str| Command::Ask(Inquiry::new(verb, Some(subject), Some(value)));
    match random.random_range(0..1000) {
        0..200 => Command::Press(any, Urgency::Normal),
        200..212 => Command::Press(any, Urgency::Emergency),
        212..220 => Command::Press(group, Urgency::ImminentPeril),
        220..223 => Command::Alert(group, None),
        223..243 => Command::Broadcast(group),
        243..273 => Command::Call(PrivateCall {
            users: [other, third][..random.random_range(1..3)].to_vec(),
            commencement: *[Commencement::Automatic, Commencement::Manual, Commencement::Forced]
                .choose(random)
                .unwrap(),
            duplex: random.random_ratio(1, 4),
        }),
        273..400 => Command::Answer(current),
        400..520 => Command::Leave(current),
        520..540 => Command::Join(group),
        540..640 => Command::CancelUrgency(current),
        640..780 => Command::CancelAlert(group, random.random_ratio(1, 10).then_some(other)),
        780..800 => Command::Revoke(current),
        800..810 => Command::Deaffiliate(group),
        810..870 => Command::Affiliate(group),
        870..880 => Command::CallBack(other, random.random_bool(0.5).then_some(CallBackUrgency::Low)),
        880..900 => Command::TakeAlias { alias: "driver".into(), take_over: random.random() },
        900..905 => Command::DropAlias("driver".into()),
        905..920 => {
            ask(Verb::Incident, if random.random() { &other } else { &group }, &random.random_range(0..30).to_string())
        }
        920..935 => ask(Verb::Duty, &other, if random.random() { "on" } else { "off" }),
        935..950 => ask(Verb::ListenOrder, "", &format!("{group},@")),
        950..970 => ask(Verb::Proceed, &current, ""),
        970..980 => ask(Verb::Presence, &other, ""),
        980..990 => ask(*[Verb::Groups, Verb::Members, Verb::Select].choose(random).unwrap(), &group, ""),
        _ => Command::AskPosition,
    }
}
