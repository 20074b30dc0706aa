use radio::Command;
use sip::body::Affiliations;

use super::numbers;
use crate::harness::*;

const PUBLISH: &str = "PUBLISH sip:mcptt@example.org";
const SUBSCRIBE: &str = "SUBSCRIBE sip:mcptt@example.org";

/// Answers the next NOTIFY, and returns its Subscription-State and body.
fn notified(world: &mut World, peer: &Peer) -> (String, Affiliations) {
    let notify = peer.take_request(world, "NOTIFY").expect("a NOTIFY");
    peer.reply(world, &notify, 200, "", "");
    (notify.headers.bare("Subscription-State").unwrap().into(), Affiliations::parse(&notify.body).unwrap())
}

#[test]
fn only_affiliated_members_take_part() {
    let mut world = World::new("");
    let [alice, bob] = world.radios(["alice", "bob"], "ops");
    let carol = world.radio("carol", &["second"]);
    let outsider = world.radio("outsider", &["ops"]);
    assert!(world.groups(outsider).is_empty());
    world.press(alice, "ops");
    world.talk(alice, 5);
    world.tell(bob, Command::Deaffiliate("ops".into()));
    world.talk(alice, 5);
    assert_eq!(world.heard(bob, alice), numbers(0..5));
    assert!(!world.is_in_call(bob) && world.calls(carol).is_empty() && world.calls(outsider).is_empty());
}

#[test]
fn the_limit_counts_distinct_groups_over_all_of_a_users_radios() {
    let mut world = World::new("");
    let first = world.radio("bob", &["ops", "second"]);
    let second = world.radio("bob", &["chat", "ops", "closed", "unknown"]);
    assert_eq!(world.groups(second), ["ops"]);
    world.tell(second, Command::Join("chat".into()));
    assert_eq!(world.refusals(second), ["486 102 too many simultaneous affiliations"]);
    world.tell(first, Command::Affiliate("chat".into()));
    assert_eq!(world.groups(first), ["ops", "second"]);
    world.tell(first, Command::Deaffiliate("second".into()));
    assert_eq!(world.groups(first), ["chat", "ops"]);
}

#[test]
fn implicit_affiliations_start_at_sign_in_and_all_end_at_sign_out() {
    let mut world = World::new("");
    let dave = world.radio("dave", &["chat"]);
    assert_eq!(world.groups(dave), ["chat", "ops"]);
    world.tell(dave, Command::SignOut);
    world.assert_server_is_empty();
}

#[test]
fn a_lapsed_registration_ends_affiliations_and_legs() {
    let mut world = World::new("");
    let mut dave = Peer::new("dave", "127.0.2.1:5070");
    dave.register(&mut world, "Expires: 5");
    let mut watcher = Peer::new("dave", "127.0.2.2:5070");
    watcher.register(&mut world, "");
    watcher.request(&mut world, SUBSCRIBE, "Event: presence", "");
    assert_eq!(notified(&mut world, &watcher).1.clients.len(), 2);
    dave.call(&mut world, "");
    world.run(secs(5));
    assert!(dave.take_request(&mut world, "BYE").is_some());
    assert_eq!(notified(&mut world, &watcher).1.clients.len(), 1);
    assert_eq!((world.gauges().radios, world.gauges().affiliations), (1, 1));
}

#[test]
fn publish_is_only_received_and_notify_gives_the_result() {
    let mut world = World::new("");
    let mut alice = Peer::signed_in(&mut world, "alice", "127.0.2.1:5070", &[]);
    let granted = alice.request(&mut world, SUBSCRIBE, "Event: presence\nExpires: 4294967295", "");
    assert_eq!(granted.headers.seconds("Expires"), Some(2_147_482));
    notified(&mut world, &alice);
    let asked = Affiliations::parse(alice.pidf(&[]).as_bytes()).unwrap().publish_id;
    let received = alice.affiliate(&mut world, &["ops", "closed", "unknown"]);
    assert_eq!((received.status, received.headers.seconds("Expires")), (200, Some(u32::MAX)));
    let (state, result) = notified(&mut world, &alice);
    assert_eq!((&*state, &*result.clients[0].client_id, result.publish_id), ("active", "client-5070", asked));
    assert_eq!(result.clients[0].groups, ["sip:ops@example.org"]);

    let dialog =
        ["From", "To", "Call-ID"].map(|name| format!("{name}: {}\n", granted.headers.get(name).unwrap())).concat();
    assert_eq!(alice.request(&mut world, SUBSCRIBE, &format!("{dialog}Event: presence\nExpires: 0"), "").status, 200);
    assert_eq!(notified(&mut world, &alice).0, "terminated");
    assert_eq!(alice.request(&mut world, SUBSCRIBE, &format!("{dialog}Event: presence"), "").status, 481);
}

#[test]
fn expires_zero_clears_one_client_and_a_fetch_gets_one_notify() {
    let mut world = World::new("");
    let mut first = Peer::signed_in(&mut world, "alice", "127.0.2.1:5070", &["ops"]);
    Peer::signed_in(&mut world, "alice", "127.0.2.2:5072", &["ops"]);
    assert_eq!(first.request(&mut world, PUBLISH, "Event: presence\nExpires: 0", "").status, 200);
    first.request(&mut world, SUBSCRIBE, "Event: presence\nExpires: 0", "");
    let (state, result) = notified(&mut world, &first);
    assert_eq!((&*state, result.clients[0].groups.len(), result.clients[1].groups.len()), ("terminated", 0, 1));
    let filter = "<filter-set><filter><what><include>//pidf:presence/pidf:tuple[@id=\"client-5072\"]</include></what></filter></filter-set>";
    first.request(
        &mut world,
        SUBSCRIBE,
        "Event: presence\nExpires: 0\nContent-Type: application/simple-filter+xml",
        filter,
    );
    assert_eq!(
        Vec::from_iter(notified(&mut world, &first).1.clients.iter().map(|client| &client.client_id)),
        ["client-5072"]
    );
    assert_eq!(world.gauges().subscriptions, 0);
}

#[test]
fn a_bad_publish_is_refused_and_changes_nothing() {
    let mut world = World::new("");
    let mut alice = Peer::signed_in(&mut world, "alice", "127.0.2.1:5070", &["ops"]);
    let (pidf, about_bob) = (alice.pidf(&[]), group_info("", "bob"));
    let presence = "Event: presence\nContent-Type: application/pidf+xml";
    for (headers, body, status) in [
        (&*format!("{presence}\nExpires: 3600"), &*pidf, 423),
        (&format!("{presence}\nSIP-If-Match: 1"), &pidf, 412),
        (presence, "<presence><tuple>", 400),
        ("Event: presence", "", 400),
        ("Event: presence\nContent-Type: text/plain", "hello", 415),
        ("Event: dialog", "", 489),
        ("Event: presence\nExpires: 0\nContent-Type: application/vnd.3gpp.mcptt-info+xml", &about_bob, 403),
    ] {
        assert_eq!(alice.request(&mut world, PUBLISH, headers, body).status, status, "{headers}");
    }
    assert_eq!(world.gauges().affiliations, 1);
}

#[test]
fn settings_choose_the_answer_mode_and_withdrawing_them_logs_off() {
    let mut world = World::new("");
    let mut bob = Peer::signed_in(&mut world, "bob", "127.0.2.1:5070", &["ops"]);
    let settings = "<poc-settings><entity id=\"client-5070\"><am-settings><answer-mode>manual</answer-mode></am-settings></entity></poc-settings>";
    let published = bob.request(
        &mut world,
        PUBLISH,
        "Event: poc-settings\nExpires: 4294967295\nContent-Type: application/poc-settings+xml",
        settings,
    );
    assert_eq!(bob.request(&mut world, SUBSCRIBE, "Event: poc-settings\nExpires: 0", "").status, 200);
    assert!(String::from_utf8_lossy(&bob.take_request(&mut world, "NOTIFY").unwrap().body).contains(">manual<"));
    let alice = world.radio("alice", &["ops"]);
    world.press(alice, "ops");
    assert_eq!(bob.take_request(&mut world, "INVITE").unwrap().headers.get("Answer-Mode"), Some("Manual"));
    let log_off =
        format!("Event: poc-settings\nExpires: 0\nSIP-If-Match: {}", published.headers.get("SIP-ETag").unwrap());
    assert_eq!(bob.request(&mut world, PUBLISH, &log_off, "").status, 200);
    assert_eq!((world.gauges().radios, world.gauges().affiliations), (1, 1));
}

#[test]
fn subscriptions_are_bounded_and_a_silent_subscriber_is_dropped() {
    let mut world = World::new("");
    let mut alice = Peer::signed_in(&mut world, "alice", "127.0.2.1:5070", &[]);
    for _ in 0..20 {
        assert_eq!(alice.request(&mut world, SUBSCRIBE, "Event: presence", "").status, 200);
    }
    assert_eq!(world.gauges().subscriptions, 4);
    world.run(secs(33));
    assert_eq!(world.gauges().subscriptions, 0);
}
