//! The same crowd, while its fleet changes at random and its server restarts from storage.

use radio::Command;
use rand::rngs::StdRng;
use rand::seq::IteratorRandom;
use rand::{RngExt, SeedableRng};
use service::fleet::{Fleet, GroupMode};

use super::cast::*;
use super::choose;
use super::referee::Referee;
use crate::harness::*;

#[test]
fn however_the_fleet_changes_only_members_are_in_a_call() {
    for seed in crate::stories::seeds(2) {
        println!("seed {seed}");
        let mut random = StdRng::seed_from_u64(seed);
        let mut world =
            World::with(seed, &fleet_file(), |settings| (settings.budget, settings.queue_depth) = (SERVER, 6));
        let (whole, idle) = (world.fleet(), Referee::new(world.now));
        let radios = Vec::from_iter((0..RADIOS).map(|at| world.power_on("", &[], None, |it| *it = profile(at))));
        let (mut parties, bad) = (0, Faults { loss: 0.02, duplication: 0.02, delay: ms(10), jitter: ms(40) });
        let good = std::mem::replace(&mut world.network.faults, bad);
        for step in 1..=15_000 {
            let radio = radios[random.random_range(0..RADIOS)];
            world.command(radio, choose(&idle, &mut random, radio));
            world.run(ms(20));
            if step % 40 == 0 {
                world.change_fleet(|fleet| *fleet = whole.clone());
                for _ in 0..3 {
                    let at = random.random_range(0..RADIOS);
                    world.reboot(radios[at], profile(at));
                }
            } else if step % 10 == 0 {
                world.change_fleet(|fleet| disturb(fleet, &mut random));
                let fleet = world.fleet();
                for call in world.call_views() {
                    let is_member =
                        |user| call.group.as_ref().is_none_or(|group| fleet.groups[group].members.contains_key(user));
                    assert!(
                        call.participants.iter().all(|user| fleet.users.contains_key(user) && is_member(user)),
                        "{call:?}"
                    );
                    parties += call.participants.len();
                }
            } else if step % 2999 == 0 {
                world.restart_server_from_storage();
            }
        }
        assert!(parties > 5000, "{parties}");
        world.network.faults = good;
        radios.iter().for_each(|&radio| world.tell(radio, Command::SignOut));
        world.run(secs(130));
        world.assert_server_is_empty();
    }
}

/// The fleet stays consistent.
fn disturb(fleet: &mut Fleet, random: &mut StdRng) {
    let user = fleet.users.keys().choose(random).unwrap().clone();
    let id = fleet.groups.fixed.keys().choose(random).unwrap().clone();
    let group = fleet.groups.fixed.get_mut(&id).unwrap();
    match random.random_range(0..8) {
        0 => group.disabled = true,
        1 if group.broadcast.is_none() => {
            group.mode = if group.mode == GroupMode::Chat { GroupMode::Prearranged } else { GroupMode::Chat }
        }
        2 => (group.members, group.acknowledgement.members) = Default::default(),
        3 => group.max_duration = random.random_bool(0.5).then_some(secs(1)),
        4 => drop(fleet.groups.fixed.remove(&id)),
        5 => fleet.aliases.clear(),
        6 => {
            fleet.organizations.clear();
            fleet.users.values_mut().for_each(|user| user.organization = None);
            fleet.groups.fixed.values_mut().for_each(|group| group.organization = None);
        }
        _ => {
            fleet.users.shift_remove(&user);
            fleet.aliases.values_mut().for_each(|alias| _ = alias.users.remove(&user));
            for group in fleet.groups.fixed.values_mut() {
                group.members.remove(&user);
                group.acknowledgement.members.remove(&user);
            }
        }
    }
    for (id, user) in fleet.users.iter_mut() {
        let is_own = |group: &_| {
            fleet.groups.get::<service::fleet::GroupId>(group).is_some_and(|it| it.members.contains_key(id))
        };
        user.auto_affiliate.retain(is_own);
        for fixed in [&mut user.emergency_group, &mut user.peril_group, &mut user.alert_group] {
            fixed.take_if(|group| !is_own(group));
        }
    }
}
