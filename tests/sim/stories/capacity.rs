//! What happens when the budgets of calls and legs run out.

use floor::Urgency;
use radio::Command;
use service::fleet::Budget;
use sip::body::Verb;

use super::kit::*;
use super::numbers;
use crate::harness::*;

/// Groups named `g0` and so on with these keys, each with a caller in this role and a listener. Returns the callers.
fn scene(budget: Budget, groups: &[(&str, &str)]) -> (World, Vec<Handset>) {
    let entries = groups.iter().enumerate().flat_map(|(at, (role, keys))| {
        let (caller, listener) = (format!("c{at}"), format!("l{at}"));
        [
            user(&caller, role, ""),
            user(&listener, "trainee", ""),
            group(&format!("g{at}"), &format!("{caller} {listener}"), keys),
        ]
    });
    let small = "[[organization]]\nid = 'small'\nname = 'Small'\nmax_calls = 1\n".to_owned();
    let entries = Vec::from_iter(entries.chain([small, user("chief", "chief", "")]));
    let mut world = World::with(0, &fleet(&entries), |settings| (settings.budget, settings.queue_depth) = (budget, 40));
    let callers = (0..groups.len())
        .map(|at| world.radios([&format!("c{at}"), &format!("l{at}")], &format!("g{at}"))[0])
        .collect();
    (world, callers)
}

const ONE_CALL: Budget = Budget { calls: 1, legs: 100 };

fn press_all(world: &mut World, callers: &[Handset]) {
    callers.iter().zip(0..).for_each(|(&caller, at)| world.press(caller, &format!("g{at}")));
}

/// Ends the one call that runs, and returns its number.
fn end_running(world: &mut World, callers: &[Handset]) -> usize {
    let at = callers.iter().position(|&caller| world.is_in_call(caller)).expect("a running call");
    assert!(world.has_floor(callers[at]) && world.gauges().calls == 1);
    for radio in [callers[at], Handset(callers[at].0 + 1)] {
        world.tell(radio, Command::Leave(format!("g{at}").into()));
    }
    at
}

#[test]
fn thirty_levels_of_calls_start_in_the_order_of_their_priority() {
    let levels = Vec::from_iter((0..31).map(|at| at * 7 % 31));
    let keys = Vec::from_iter(levels.iter().map(|level| format!("call_priority = {level}")));
    let (mut world, callers) = scene(ONE_CALL, &Vec::from_iter(keys.iter().map(|keys| ("responder", &**keys))));
    press_all(&mut world, &callers);
    assert_eq!(
        (world.gauges().queued_calls, &told(&world, callers[1])[..2]),
        (30, &["g1 queued 1", "g1 queued 2"].map(String::from)[..])
    );
    let served = Vec::from_iter((0..31).map(|_| levels[end_running(&mut world, &callers)]));
    assert_eq!(served, Vec::from_iter([0].into_iter().chain((1..31).rev())));
}

#[test]
fn top_of_queue_goes_first_and_a_live_change_reorders_the_rest() {
    let plain = ("responder", "");
    let groups =
        [plain, ("responder", "call_priority = 9"), plain, ("favourite", ""), ("responder", "top_of_queue = true")];
    let (mut world, callers) = scene(ONE_CALL, &groups);
    press_all(&mut world, &callers);
    let chief = world.radio("chief", &[]);
    set(&mut world, chief, Verb::Incident, "g2", "10");
    assert_eq!([(); 5].map(|()| end_running(&mut world, &callers)), [0, 3, 4, 2, 1]);
}

#[test]
fn a_call_pre_empts_only_with_the_capability_a_higher_priority_and_a_vulnerable_victim() {
    let (high, protected) = ("call_priority = 9", "preemptible = false");
    for (victim, claimant, wins) in [
        ("", ("usurper", high), true),
        ("", ("responder", "call_priority = 9\npreempts = true"), true),
        ("", ("responder", high), false),
        ("", ("usurper", ""), false),
        (protected, ("usurper", high), false),
    ] {
        let (mut world, callers) = scene(ONE_CALL, &[("responder", victim), claimant]);
        press_all(&mut world, &callers);
        assert_eq!([0, 1].map(|at| world.is_in_call(callers[at])), [!wins, wins], "{victim} {claimant:?}");
        for radio in [Handset(0), Handset(1)] {
            assert_eq!(told(&world, radio).contains(&"g0 removed".into()), wins);
        }
    }
}

#[test]
fn an_emergency_pre_empts_even_a_protected_call_and_is_never_pre_empted() {
    let top = "call_priority = 255\npreempts = true\npreemptible = false";
    let (mut world, callers) = scene(ONE_CALL, &[("responder", top), ("responder", ""), ("responder", "")]);
    world.press(callers[0], "g0");
    world.tell(callers[1], Command::Press("g1".into(), Urgency::Emergency));
    world.press(callers[0], "g0");
    world.tell(callers[2], Command::Press("g2".into(), Urgency::Emergency));
    world.run(secs(300));
    assert_eq!((codes(&world, callers[0]), world.current_calls(callers[1])), (vec!["500 the".into()], vec!["g1"]));
    // The second emergency has waited for the first alone, and goes on once that is an ordinary call.
    world.tell(callers[1], Command::CancelUrgency("g1".into()));
    assert!(world.has_floor(callers[2]) && !world.is_in_call(callers[1]));
}

#[test]
fn an_organizations_budget_holds_back_only_its_own_calls() {
    let own = ("responder", "organization = 'small'");
    let (mut world, callers) = scene(Budget { calls: 9, legs: 100 }, &[own, own, ("responder", "")]);
    press_all(&mut world, &callers);
    assert_eq!([0, 1, 2].map(|at| world.is_in_call(callers[at])), [true, false, true]);
    assert_eq!(world.gauges().queued_calls, 1);
    world.tell(callers[1], Command::Leave("g1".into()));
    assert_eq!(world.gauges().queued_calls, 0);
}

#[test]
fn with_no_queue_a_call_is_refused_and_a_claimed_priority_buys_nothing() {
    let mut world = World::with(0, "", |settings| (settings.budget, settings.queue_depth) = (ONE_CALL, 0));
    let [alice, _] = world.radios(["alice", "bob"], "second");
    world.press(alice, "second");
    let mut carol = Peer::signed_in(&mut world, "carol", "127.0.2.1:5070", &["ops"]);
    let claim = "<anyExt><tb:call-priority xmlns:tb=\"urn:talkburst:ext:1\">399999999</tb:call-priority></anyExt>";
    let refusal = invite_with(&mut world, &mut carol, "Resource-Priority: mcpttp.15\nPriority: emergency", claim);
    assert_eq!((refusal.status, refusal.headers.get("Retry-After")), (500, Some("5")));
    assert_eq!(invite_with(&mut world, &mut carol, "", "<emergency-ind>true</emergency-ind>").status, 403);
    assert!(world.has_floor(alice) && world.gauges().queued_calls == 0);
}

#[test]
fn those_left_out_are_told_and_so_is_the_talker_and_they_enter_when_there_is_room() {
    let mut world = World::with(0, "", |settings| settings.budget.legs = 3);
    let [alice, erin, carol, dave] = world.radios(["alice", "erin", "carol", "dave"], "ops");
    world.press(alice, "ops");
    world.talk(alice, 5);
    assert_eq!(
        [alice, erin, carol].map(|radio| told(&world, radio).join(", ")),
        ["ops excluded 1", "ops left-out", ""]
    );
    world.release(alice);
    world.press(carol, "ops");
    assert_eq!(told(&world, carol), ["ops excluded 1"]);
    world.tell(dave, Command::Leave("ops".into()));
    world.talk(carol, 5);
    assert_eq!((world.heard(erin, alice).len(), world.heard(erin, carol)), (0, numbers(0..5)));
}

#[test]
fn a_higher_call_takes_the_legs_of_the_lowest_listeners_and_both_sides_are_told() {
    let mut world = World::with(0, "", |settings| settings.budget.legs = 5);
    let [dave, erin, carol, frank] = world.radios(["dave", "erin", "carol", "frank"], "ops");
    let [alice, bob] = world.radios(["alice", "bob"], "second");
    world.press(dave, "ops");
    world.tell(alice, Command::Press("second".into(), Urgency::ImminentPeril));
    assert_eq!([dave, erin].map(|radio| told(&world, radio)), [["ops excluded 1"], ["ops removed"]]);
    assert_eq!([carol, frank, bob, erin].map(|radio| world.is_in_call(radio)), [true, true, true, false]);
    // A radio that was removed cannot push its way back.
    world.tell(erin, Command::Join("ops".into()));
    assert_eq!((told(&world, erin)[1].as_str(), world.gauges().legs), ("ops queued 1", 5));
}

#[test]
fn an_emergency_that_is_cancelled_while_it_waits_does_not_come_back() {
    let (mut world, callers) = scene(ONE_CALL, &[("responder", ""); 2]);
    for (&caller, group) in callers.iter().zip(["g0", "g1"]) {
        world.tell(caller, Command::Press(group.into(), Urgency::Emergency));
    }
    world.tell(callers[1], Command::CancelUrgency("g1".into()));
    end_running(&mut world, &callers);
    assert_eq!((codes(&world, callers[1]), world.gauges().calls), (vec!["487 the".into()], 0));
}

#[test]
fn legs_that_come_free_one_by_one_are_saved_for_a_higher_call() {
    let urgent = group("high", "alice bob", "call_priority = 9");
    let mut world = World::with(0, &urgent, |settings| settings.budget.legs = 3);
    let [dave, frank, carol, _] = world.radios(["dave", "frank", "carol", "erin"], "ops");
    let [alice, _] = world.radios(["alice", "bob"], "high");
    world.press(dave, "ops");
    world.press(alice, "high");
    [frank, carol].into_iter().for_each(|radio| world.tell(radio, Command::Leave("ops".into())));
    assert!(world.has_floor(alice));
}
