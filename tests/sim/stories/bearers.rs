//! What legs ask of a mobile network, and what its refusal does to a call.

use floor::Urgency;
use radio::Command;
use service::{Bearer, BearerId, Network};

use super::kit::*;
use crate::harness::*;

/// The first two radios are in a carrier's network, and the third is not.
fn scene() -> (World, [Handset; 3]) {
    let network = Network([127, 1, 0, 0].into(), 23);
    let mut world = World::with(0, "", |settings| settings.carriers = vec![vec![network]]);
    let radios = world.radios(["alice", "bob", "carol"], "ops");
    (world, radios)
}

fn bearer(world: &World, radio: Handset) -> Option<(BearerId, Bearer)> {
    let latest = std::collections::BTreeMap::from_iter(world.bearers.iter().cloned());
    latest.into_iter().filter_map(|(id, bearer)| Some((id, *bearer?))).find(|(_, it)| it.radio() == world.ip(radio))
}

fn lose(world: &mut World, id: BearerId) {
    world.with_service(|service, now| service.lose_bearer(now, id));
    world.run(ms(50));
}

#[test]
fn each_leg_in_a_carriers_network_has_a_bearer_that_rises_in_an_emergency_and_ends_with_it() {
    let (mut world, [alice, bob, carol]) = scene();
    world.press(alice, "ops");
    world.talk(alice, 5);
    assert!(world.bearers.len() == 2 && bearer(&world, carol).is_none() && world.heard(bob, alice).len() == 5);
    let (id, before) = bearer(&world, bob).unwrap();
    assert!(before.level < 8 && before.preemptible && !before.preempts, "{before:?}");
    let first = before.flows[0].server.port();
    let flows = Vec::from_iter(before.flows.iter().map(|it| (it.server.port() - first, it.is_rtcp)));
    assert!(flows.contains(&(0, false)) && flows.contains(&(2, false)), "{flows:?}");

    world.release(alice);
    world.tell(alice, Command::Press("ops".into(), Urgency::Emergency));
    let raised = Bearer { level: 15, is_urgent: true, preempts: true, preemptible: false, ..before };
    assert_eq!(bearer(&world, bob), Some((id, raised)));
    world.with_service(|service, now| service.shut_down(now));
    assert_eq!([alice, bob].map(|radio| bearer(&world, radio)), [None, None]);
}

#[test]
fn a_radio_that_loses_its_bearer_and_the_talker_are_told_and_it_is_called_again() {
    let (mut world, [alice, bob, carol]) = scene();
    world.press(alice, "ops");
    let (id, _) = bearer(&world, bob).unwrap();
    lose(&mut world, id);
    assert_eq!([alice, bob, carol].map(|it| told(&world, it).join(", ")), ["ops excluded 1", "ops removed", ""]);
    assert!(!world.is_in_call(bob) && bearer(&world, bob).is_none());
    world.talk(alice, 260);
    lose(&mut world, id);
    assert!(world.is_in_call(bob) && bearer(&world, bob).is_some_and(|(new, _)| new != id));
}

#[test]
fn an_emergency_goes_on_without_its_bearer() {
    let (mut world, [alice, bob, _]) = scene();
    world.tell(alice, Command::Press("ops".into(), Urgency::Emergency));
    for radio in [alice, bob] {
        let (id, _) = bearer(&world, radio).unwrap();
        lose(&mut world, id);
    }
    world.talk(alice, 5);
    assert_eq!(world.heard(bob, alice).len(), 5);
}

#[test]
fn a_radio_cannot_get_a_bearer_for_anothers_address() {
    let (mut world, [_, bob, _]) = scene();
    let mut dave = Peer::signed_in(&mut world, "dave", "127.1.1.9:5070", &["ops"]);
    dave.sdp = dave.sdp.replace("127.1.1.9", &world.ip(bob).to_string());
    dave.call(&mut world, "");
    world.run(ms(50));
    assert_eq!((world.gauges().legs, world.bearers.len()), (4, 2));
}
