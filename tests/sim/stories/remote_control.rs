//! A dispatcher changes another user's groups, or has their radio call.

use radio::{Command, Event, News, Steering};
use serde_json::json;
use sip::body::{Remote, Verb};

use super::kit::*;
use super::territory::*;
use crate::harness::*;

fn remote(world: &mut World, radio: Handset, remote: Remote, group: Option<&str>, unnoticed: bool) {
    world.tell(radio, Command::Remote { user: "ann".into(), remote, group: group.map(Into::into), unnoticed });
    world.run(ms(50));
}

fn steerings(world: &World, radio: Handset) -> Vec<Steering> {
    news(world, radio)
        .into_iter()
        .filter_map(|it| if let News::Steered { change, .. } = it { Some(change) } else { None })
        .collect()
}

fn outcomes(world: &World, radio: Handset) -> Vec<bool> {
    news(world, radio)
        .into_iter()
        .filter_map(|it| if let News::Outcome { success, .. } = it { Some(success) } else { None })
        .collect()
}

#[test]
fn a_dispatcher_changes_a_users_affiliations_and_selected_group_and_the_user_is_told() {
    let mut world = railway("");
    let (ann, [ben, desk]) = (world.radio("ann", &[]), world.radios(["ben", "desk"], "line"));
    set(&mut world, desk, Verb::Affiliate, "ann", "line");
    assert_eq!(reach(&mut world, ben, "line", &[ann]), [0]);
    set(&mut world, desk, Verb::Deaffiliate, "ann", "line");
    world.run(secs(200));
    assert!(reach(&mut world, ben, "line", &[ann]).is_empty() && world.groups(ann).is_empty());
    remote(&mut world, desk, Remote::Select, Some("line"), false);
    assert_eq!((world.groups(ann), outcomes(&world, desk)), (vec!["line".into()], vec![true]));
    assert_eq!(steerings(&world, ann), [Steering::Affiliate, Steering::Deaffiliate, Steering::Select]);
    assert!(ask(&mut world, ann, Verb::Groups, "", "").unwrap().concat().contains("selected=true"));
}

#[test]
fn a_standard_dispatcher_publishes_the_affiliations_of_a_radio_that_takes_no_notice() {
    let mut world = railway("");
    let ben = world.radio("ben", &["line"]);
    let ann = Peer::signed_in(&mut world, "ann", "127.0.2.1:5070", &[]);
    let mut desk = Peer::signed_in(&mut world, "desk", "127.0.2.2:5070", &[]);
    let (content_type, body) = multipart(&ann.pidf(&["line"]), &group_info("prearranged", "ann"));
    let (headers, body) =
        (format!("{content_type}\nEvent: presence\nExpires: 4294967295"), body.replace("/sdp", "/pidf+xml"));
    assert_eq!(desk.request(&mut world, "PUBLISH sip:mcptt@example.org", &headers, &body).status, 200);
    world.press(ben, "line");
    assert_eq!([ann, desk].map(|peer| peer.take_request(&mut world, "INVITE").is_some()), [true, false]);
}

#[test]
fn changing_anothers_groups_needs_the_right_and_their_membership() {
    let mut world = railway("");
    let [ann, ben, stranger, desk] = ["ann", "ben", "fire-desk", "desk"].map(|user| world.radio(user, &[]));
    for radio in [ben, stranger] {
        assert_eq!(code(ask(&mut world, radio, Verb::Affiliate, "ann", "line")), "403 155");
        remote(&mut world, radio, Remote::Select, Some("line"), false);
        assert_eq!(codes(&world, radio), ["403 155"]);
    }
    assert_eq!(code(ask(&mut world, desk, Verb::Affiliate, "ann", "yard")), "403 116");
    assert!(world.groups(ann).is_empty() && news(&world, ann).is_empty());
}

#[test]
fn a_radio_is_made_to_call_and_transmit_with_or_without_notice() {
    for (group, unnoticed) in [(Some("line"), false), (Some("line"), true), (None, false), (None, true)] {
        let mut world = railway("");
        let ([ann, ben], ivy) = (world.radios(["ann", "ben"], "line"), world.radio("ivy", &[]));
        world.take_log(ann);
        remote(
            &mut world,
            ivy,
            if group.is_some() { Remote::GroupCall } else { Remote::PrivateCall },
            group,
            unnoticed,
        );
        assert_eq!(reach_now(&mut world, ann, &[ben, ivy]), [usize::from(group.is_none())]);
        assert_eq!((outcomes(&world, ivy), world.audit()), (vec![true], vec!["ivy dispatch.call ann".into()]));
        if unnoticed {
            assert_eq!(world.select(ann, |event| Some(event.clone())), [Event::Microphone(true)]);
        } else {
            assert!(steerings(&world, ann) == [Steering::Call] && world.has_floor(ann));
        }
        world.run(secs(120));
        assert!(
            world.log(ann).iter().any(|(_, event)| *event == Event::Microphone(false)) && world.gauges().calls == 0
        );
    }
}

#[test]
fn a_remote_call_needs_its_own_right_within_the_organization() {
    let mut world = railway("");
    let ann = world.radio("ann", &["line"]);
    for user in ["desk", "fire-ivy", "free-ivy"] {
        let radio = world.radio(user, &[]);
        remote(&mut world, radio, Remote::GroupCall, Some("line"), true);
        remote(&mut world, radio, Remote::PrivateCall, None, true);
        assert_eq!(codes(&world, radio), ["403 157", "403 158"]);
    }
    assert_eq!(code(world.order("ivy", json!({ "action": "call", "user": "ann", "group": "yard" }))), "403 116");
    assert!(world.log(ann).iter().all(|(_, event)| *event != Event::Microphone(true)));
}
