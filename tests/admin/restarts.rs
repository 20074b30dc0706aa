//! What outlasts a restart, and what the fleet file does at a start and at SIGHUP.

use floor::Urgency;
use radio::{Command, Event};
use rustix::process::Signal;
use serde_json::json;

use crate::handset::Handset;
use crate::site::{Engine, FLEET, Site, eventually};

on_both!(radios_alerts_and_emergencies_outlast_a_crash, only_what_changed_in_the_file_takes_effect);

fn radios_alerts_and_emergencies_outlast_a_crash(engine: Engine) {
    let mut site = Site::start(engine);
    let [alice, bob] = ["alice", "bob"].map(|user| Handset::signed_in(&site, user, &["ops", "quiet"]));
    alice.press("ops", Urgency::Emergency);
    alice.radio.send(Command::Release);
    alice.radio.send(Command::Alert("ops".into(), sip::body::Location::from_degrees(50.0, 7.0)));
    alice.expect(|event| matches!(event, Event::AlertAcknowledged { .. }));
    site.api.must("PATCH groups/ops/attributes", json!({ "incident": 9 }));
    let state = |site: &Site| {
        let radios = ["user", "client_id", "groups", "in_emergency"].map(|field| site.api.each("sign-ins", field));
        (
            radios,
            ["alerts", "emergencies", "groups/ops/attributes"].map(|path| site.api.get(path)),
            site.api.metric("subscriptions"),
        )
    };
    let before = state(&site);
    for signal in [Signal::KILL, Signal::TERM] {
        site.restart(signal);
        assert_eq!(state(&site), before);
    }
    bob.say("quiet", 5, &alice);
    assert_eq!(site.api.metric("sign_ins_total"), 0.0);

    site.stop(Signal::TERM);
    site.write("fleet.toml", FLEET.replace("secret-bob", "another"));
    site.serve();
    assert_eq!(site.api.each("sign-ins", "user"), "alice");
}

fn only_what_changed_in_the_file_takes_effect(engine: Engine) {
    let mut site = Site::start(engine);
    site.api.must("PATCH users/alice", json!({ "alias": "By API" }));
    site.api.must("PATCH users/joerg", json!({ "alias": "By API" }));
    site.api.must("PUT users/dan", json!({ "password": "p" }));
    site.api.must("PATCH groups/quiet", json!({ "members": ["alice", "bob", "dan"] }));
    site.api.must("DELETE users/carol", json!(null));
    let before = site.run("fleet export").unwrap();
    site.restart(Signal::TERM);
    assert_eq!((site.run("fleet export").unwrap(), &site.api.get("status")["conflicts"]), (before, &json!([])));

    let edited = FLEET
        .replace("secret-alice", "from-the-file")
        .replace("Zugführer", "By file")
        .replace(r#"members = ["alice", "bob"] }"#, r#"members = ["alice", "joerg", "carol"] }"#)
        .replace(r#"{ id = "yard", organization = "rail", members = ["joerg"] },"#, r#"{ id = "new" },"#);
    site.write("fleet.toml", &edited);
    site.restart(Signal::TERM);
    assert_eq!(
        [site.api.each("users", "alias"), site.api.each("groups", "id")],
        ["By API null null By API", "new ops quiet"]
    );
    assert_eq!(site.api.get("groups/quiet")["members"], json!(["alice", "dan", "joerg"]));
    assert!(Handset::can_sign_in(&site, "alice", "from-the-file"));
    let status = site.run("status").unwrap();
    assert!(status.contains("users/joerg: `alias`") && status.contains("groups/quiet names"), "{status}");

    for (mistake, report) in
        [("{ id = 'new', typo = 1 }", "nothing was reloaded"), ("{ id = 'dan' }, { id = 'other' }", "does not fit")]
    {
        site.write("fleet.toml", edited.replace(r#"{ id = "new" }"#, mistake));
        site.server().signal(Signal::HUP);
        site.server().stderr.find(report);
        assert_eq!(site.api.each("groups", "id"), "new ops quiet");
    }
    site.write("fleet.toml", edited.replace(r#"{ id = "new" }"#, "{ id = 'newer' }"));
    site.server().signal(Signal::HUP);
    eventually(|| site.api.each("groups", "id") == "newer ops quiet");
    site.write("fleet.toml", edited.replace("By file", "Again"));
    site.restart(Signal::TERM);
    assert!(site.run("status").unwrap().contains("conflict"));
    site.run("fleet apply fleet.toml").unwrap();
    assert!(!site.run("status").unwrap().contains("conflict") && site.api.get("users/joerg")["alias"] == "Again");
}

#[test]
fn sigterm_lets_a_talker_finish_and_refuses_new_calls() {
    let mut site = Site::start(Engine::Sqlite);
    let [alice, bob] = ["alice", "bob"].map(|user| Handset::signed_in(&site, user, &["ops", "quiet"]));
    alice.press("ops", Urgency::Normal);
    eventually(|| site.api.each("talkers", "user") == "alice");
    site.server().signal(Signal::TERM);
    site.server().stderr.find("draining");
    bob.radio.send(Command::Join("quiet".into()));
    bob.expect(|event| matches!(event, Event::CallFailed { failure, .. } if failure.status == 503));
    assert_eq!(site.api.status_of("GET /readyz"), 503);
    alice.talk(20);
    alice.radio.send(Command::Release);
    bob.hear(20);
    bob.expect(|event| matches!(event, Event::CallEnded { .. }));
    assert!(site.server().wait().success());
    site.serve();
    assert_eq!([site.api.each("talkbursts", "complete"), site.api.each("talkbursts", "audio")], ["true", "true"]);
}
