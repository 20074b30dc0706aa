//! Finding out whether a user can be called, and asking to be called back.

use radio::{Command, Event};
use sip::body::{CallBackUrgency, Verb};
use sip::mcptt::Commencement;

use super::kit::*;
use crate::harness::*;

fn world_with(entries: &[String]) -> (World, Handset) {
    let mut world = World::new(&fleet(&[&[user("chief", "chief", "")], entries].concat()));
    let chief = world.radio("chief", &[]);
    (world, chief)
}

fn call_backs(world: &World, radio: Handset) -> Vec<String> {
    world.select(radio, |event| {
        let Event::CallBack { kind, user, urgency, time } = event else { return None };
        let details = urgency.zip(time.as_ref()).map(|(urgency, time)| format!(" {urgency:?} {time}"));
        Some(format!("{kind:?} {}{}", user.id.as_deref()?, details.unwrap_or_default()))
    })
}

#[test]
fn a_permitted_user_learns_whether_another_is_present_and_can_take_a_call() {
    let (mut world, chief) = world_with(&[user("ann", "responder", "max_private_calls = 1")]);
    let presence = |world: &mut World| ask(world, chief, Verb::Presence, "ann", "").unwrap().concat();
    assert_eq!(presence(&mut world), "id=ann present=false callable=false");
    let [_, bob] = ["ann", "bob"].map(|user| world.radio(user, &[]));
    assert_eq!(presence(&mut world), "id=ann present=true callable=true");
    call(&mut world, bob, &["ann"], Commencement::Automatic);
    assert_eq!(presence(&mut world), "id=ann present=true callable=false");
}

#[test]
fn presence_needs_the_right_and_a_hidden_user_is_like_none() {
    let (mut world, chief) = world_with(&[user("ann", "responder", "hide_presence = true")]);
    let [_, dave] = ["ann", "dave"].map(|user| world.radio(user, &[]));
    for (asker, subject) in [(dave, "chief"), (chief, "ann"), (chief, "nobody")] {
        assert_eq!(ask(&mut world, asker, Verb::Presence, subject, ""), Err(FORBIDDEN.into()));
    }
}

#[test]
fn a_call_back_request_carries_caller_time_and_urgency_and_can_be_cancelled() {
    let (mut world, chief) = world_with(&[]);
    let erin = world.radio("erin", &[]);
    world.set_clock("2030-01-31T05:59:30Z");
    for urgency in [Some(CallBackUrgency::High), None] {
        world.tell(chief, Command::CallBack("erin".into(), urgency));
    }
    assert_eq!(
        call_backs(&world, erin),
        ["Request sip:chief@example.org High 2030-01-31T05:59:30Z", "Cancel sip:chief@example.org"]
    );
    assert_eq!(call_backs(&world, chief), ["Response sip:erin@example.org", "CancelResponse sip:erin@example.org"]);
}

#[test]
fn a_call_back_needs_the_right_and_a_user_who_may_be_reached() {
    let (mut world, chief) = world_with(&[user("ann", "responder", "called_by = ['bob']")]);
    let [ann, bob] = ["ann", "bob"].map(|user| world.radio(user, &[]));
    let normal = Some(CallBackUrgency::Normal);
    for (asker, user, urgency) in
        [(bob, "ann", normal), (bob, "ann", None), (chief, "ann", normal), (chief, "erin", normal)]
    {
        world.tell(asker, Command::CallBack(user.into(), urgency));
    }
    assert_eq!([bob, chief].map(|radio| codes(&world, radio)), [["403 151", "403 152"], ["403 159", "404 the"]]);
    assert!(call_backs(&world, ann).is_empty());
}
