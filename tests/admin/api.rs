//! The fleet and the live service through the API.

use floor::Urgency;
use radio::{Command, Event};
use serde_json::json;

use crate::handset::Handset;
use crate::site::{Engine, Site, eventually, next_event};

on_both!(
    entries_are_created_paged_changed_and_removed,
    a_change_reaches_the_call_that_runs,
    the_live_service_shows_and_its_events_resume
);

fn entries_are_created_paged_changed_and_removed(engine: Engine) {
    let site = Site::start(engine);
    let (api, alias) = (&site.api, "Robert'); DROP TABLE entries;-- <b>\"é\\");
    let created = api.call("PUT users/dan", json!({ "alias": alias, "password": "hush-hush", "role": "crew" }));
    assert_eq!((created.status, created.json()), (201, json!({ "id": "dan", "alias": alias, "role": "crew" })));
    assert!(Handset::can_sign_in(&site, "dan", "hush-hush") && !Handset::can_sign_in(&site, "dan", "other"));

    let tag = created.header("etag");
    assert_eq!(api.send("GET users/dan", &format!("If-None-Match: {tag}\r\n"), "").status, 304);
    assert_eq!(api.send("PUT users/dan", "If-None-Match: *\r\n", "{}").status, 412);
    assert_eq!(api.send("PUT users/dan", &format!("If-Match: {tag}\r\n"), r#"{"alias": "Dan"}"#).status, 200);
    assert_eq!(api.send("DELETE users/dan", &format!("If-Match: {tag}\r\n"), "").status, 412);
    assert_eq!(
        api.must("PATCH users/dan", json!({ "alias": null, "record": true })),
        json!({ "id": "dan", "record": true })
    );
    assert!(Handset::can_sign_in(&site, "dan", "hush-hush"));

    let first = api.get("users?limit=3");
    assert_eq!((api.each("users?limit=3", "id"), &first["next"]), ("alice bob carol".into(), &json!("carol")));
    assert_eq!(
        (api.each("users?limit=2&after=carol", "id"), &api.get("users?limit=2&after=carol")["next"]),
        ("dan joerg".into(), &json!(null))
    );

    let refused = api.call("PUT groups/ops", json!({ "members": ["nobody"], "talk_limit": 5, "hiden": true }));
    assert_eq!((refused.status, refused.header("content-type")), (422, "application/problem+json"));
    assert!(["nobody", "talk_limit", "hidden"].iter().all(|word| refused.json()["errors"].to_string().contains(word)));
    let statuses =
        ["DELETE roles/crew", "GET users/%00", "GET users?limt=1", "POST users/dan", "GET nothing", "PUT users/x"];
    assert_eq!(statuses.map(|line| api.status_of(line)), [422, 404, 400, 405, 404, 400]);
    assert_eq!(api.call("PUT groups/alice", json!({})).status, 422);

    api.must("DELETE users/carol", json!(null));
    assert_eq!(api.get("groups/ops")["members"], json!(["alice", "bob"]));
    let everything = ["fleet", "fleet?csv=users", "users", "audit", "tokens"]
        .map(|path| api.send(&format!("GET {path}"), "", "").text())
        .concat();
    site.run("backup all.backup --config talkburst.toml").unwrap();
    let stored = std::fs::read_to_string(site.path("all.backup")).unwrap();
    let hash = sip::digest::Secret::derive("dan", "example.org", "hush-hush");
    assert!(stored.contains(&hash) && !everything.contains(&hash[..16]));
    assert!(
        ["hush-hush", "secret-alice", &api.token].iter().all(|secret| !(everything.clone() + &stored).contains(secret))
    );
}

fn a_change_reaches_the_call_that_runs(engine: Engine) {
    let site = Site::start(engine);
    let [alice, bob, carol] = ["alice", "bob", "carol"].map(|user| Handset::signed_in(&site, user, &["ops"]));
    alice.press("ops", Urgency::Normal);
    alice.talk(10);
    bob.hear(10);
    carol.hear(10);
    site.api.must("PATCH groups/ops", json!({ "members": ["alice", "carol"] }));
    alice.talk(10);
    carol.hear(10);
    assert!(matches!(
        bob.expect(|event| matches!(event, Event::Audio { .. } | Event::CallEnded { .. })),
        Event::CallEnded { .. }
    ));
    assert_eq!(site.api.get("users/bob")["auto_affiliate"], json!([]));
    site.api.must("PATCH users/carol", json!({ "password": "her radio was stolen" }));
    carol.expect(|event| matches!(event, Event::Evicted { .. }));
    assert_eq!(site.api.each("sign-ins", "user"), "alice bob");
}

fn the_live_service_shows_and_its_events_resume(engine: Engine) {
    let site = Site::start(engine);
    let (api, mut stream) = (&site.api, site.api.open("GET events", "", b"").unwrap().1);
    let [alice, _bob, _second] = ["alice", "bob", "bob"].map(|user| Handset::signed_in(&site, user, &["ops"]));
    let (id, first) = next_event(&mut stream, "signed_in");
    assert_eq!(first["user"], "alice");
    drop(stream);

    alice.press("ops", Urgency::Emergency);
    alice.radio.send(Command::Alert("ops".into(), sip::body::Location::from_degrees(50.0, 7.0)));
    eventually(|| {
        alice.talk(1);
        api.each("alerts", "user") == "alice" && api.each("calls", "participants") == "[alice,bob]"
    });
    assert_eq!([api.each("talkers", "user"), api.each("emergencies", "declared_by")], ["alice", "[alice]"]);
    assert_eq!(
        [api.each("sign-ins?after=bob:1", "user"), api.each("sign-ins?user=alice", "in_emergency")],
        ["bob", "true"]
    );
    let status = site.run("status").unwrap();
    assert!(
        ["radios 3", "ALERT     ops: by alice", "ops: emergency, from alice, legs: 3"]
            .iter()
            .all(|it| status.contains(it)),
        "{status}"
    );

    let set = api.must("PATCH users/bob/attributes", json!({ "on_duty": false, "incident": 7 }));
    assert_eq!(set, json!({ "on_duty": false, "incident": 7, "area": "" }));
    assert_eq!(api.call("PATCH groups/ops/attributes", json!({ "on_duty": true })).status, 422);

    let mut stream = api.open("GET events", &format!("Last-Event-ID: {id}\r\n"), b"").unwrap().1;
    assert_eq!(next_event(&mut stream, "signed_in").1["user"], "bob");
    assert_eq!(next_event(&mut stream, "attribute").1["by"], "token:admin");
    let mut stale = api.open("GET events?since=another-run", "", b"").unwrap().1;
    assert_eq!(next_event(&mut stale, "").1["type"], "reset");

    let description = api.get("openapi.json");
    for (path, schema) in [
        ("calls", "call"),
        ("talkers", "talker"),
        ("alerts", "alert"),
        ("emergencies", "emergency"),
        ("sign-ins", "sign_in"),
        ("audit", "audit_entry"),
        ("talkbursts", "talkburst"),
    ] {
        eventually(|| {
            alice.talk(1);
            !api.items(path).is_empty()
        });
        let keys = |object: &serde_json::Value| Vec::from_iter(object.as_object().unwrap().keys().cloned());
        assert_eq!(keys(&api.items(path)[0]), keys(&description["components"]["schemas"][schema]["properties"]));
    }
}
