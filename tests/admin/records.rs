//! Talkbursts, their audio, and the audit log.

use floor::Urgency;
use radio::Command;
use rustix::process::Signal;
use serde_json::{Value, json};

use crate::handset::{Handset, speech};
use crate::site::{Api, Engine, Site, eventually};

on_both!(talkbursts_are_found_heard_and_expired, the_audit_log_shows_every_tampering);

fn sound(api: &Api, record: &Value) -> Vec<i16> {
    let reply = api.send(&format!("GET talkbursts/{}/audio", record["id"].as_str().unwrap()), "", "");
    hound::WavReader::new(&reply.body[..]).unwrap().into_samples().map(Result::unwrap).collect()
}

pub(crate) fn frames(api: &Api, record: &Value) -> usize {
    sound(api, record).len() / media::amr::FRAME_SAMPLES
}

fn talkbursts_are_found_heard_and_expired(engine: Engine) {
    let mut site = Site::start(engine);
    site.api.must("PATCH users/joerg", json!({ "record": true }));
    let [alice, bob] = ["alice", "bob"].map(|user| Handset::signed_in(&site, user, &["ops", "quiet"]));
    let joerg = Handset::signed_in(&site, "joerg", &["yard"]);
    alice.say("ops", 25, &bob);
    bob.say("quiet", 5, &alice);
    alice.say("@joerg", 10, &joerg);
    let api = site.api.clone();
    eventually(|| api.each("talkbursts", "complete") == "true true true");
    let fields = ["talker", "alias", "group", "peer", "audio"].map(|field| api.each("talkbursts", field));
    assert_eq!(
        fields,
        ["alice bob alice", "Engine 1 null Engine 1", "ops quiet null", "null null joerg", "true false true"]
    );

    assert_eq!(site.token("rail", "--organization rail --rights read-records").each("talkbursts", "peer"), "joerg");
    let records = api.items("talkbursts");
    let second = records[1]["started"].as_str().unwrap();
    let searches =
        [format!("from={second}"), format!("until={second}"), "group=quiet".into(), "talker=alice&newest_first".into()];
    assert_eq!(
        searches.map(|query| api.each(&format!("talkbursts?{query}"), "group")),
        ["quiet null", "ops", "quiet", "null ops"]
    );
    let mut decoder = media::amr::Decoder::default();
    assert!(sound(&api, &records[0]) == Vec::from_iter(speech().take(25).flat_map(|frame| decoder.decode(&frame))));
    assert_eq!(frames(&api, &records[2]), 10);
    assert_eq!(api.each("audit", "action").matches("recording.listen").count(), 2);

    site.stop(Signal::TERM);
    let aged = |record: &Value, days: i64| {
        let (old, new) = (
            record["id"].as_str().unwrap(),
            format!("{:012x}0", jiff::Timestamp::now().as_millisecond() - days * 86_400_000),
        );
        format!(
            "UPDATE talkbursts SET id = '{new}' WHERE id = '{old}'; UPDATE audio SET talkburst = '{new}' WHERE talkburst = '{old}';"
        )
    };
    site.sql("records", &(aged(&records[0], 100) + &aged(&records[1], 400)));
    site.serve();
    eventually(|| api.each("audit", "action").ends_with("records.expire"));
    assert_eq!([api.each("talkbursts", "talker"), api.each("talkbursts", "audio")], ["alice alice", "false true"]);

    site.sql("records", "UPDATE talkbursts SET audio_bytes = 2000000 WHERE audio_bytes > 0");
    site.settings = "records.max_audio_megabytes = 1".into();
    site.restart(Signal::TERM);
    eventually(|| api.each("talkbursts", "audio") == "false false");
}

#[test]
fn both_talkers_of_a_dual_floor_are_recorded() {
    let site = Site::start(Engine::Sqlite);
    site.api.must("PATCH groups/ops", json!({ "on_override": "dual" }));
    let [alice, carol] = ["alice", "carol"].map(|user| Handset::signed_in(&site, user, &["ops"]));
    alice.press("ops", Urgency::Normal);
    carol.expect(|event| matches!(event, radio::Event::CallStarted(_)));
    carol.press("ops", Urgency::Normal);
    for radio in [&alice, &carol] {
        radio.talk(10);
        radio.radio.send(Command::Release);
    }
    eventually(|| site.api.each("talkbursts", "complete") == "true true");
    let found = Vec::from_iter(
        site.api
            .items("talkbursts")
            .iter()
            .map(|it| (it["talker"] == "alice", it["overridden"] == true, frames(&site.api, it))),
    );
    assert!(found.contains(&(true, true, 10)) && found.contains(&(false, false, 10)), "{found:?}");
}

fn the_audit_log_shows_every_tampering(engine: Engine) {
    let site = Site::start(engine);
    site.token("clerk", "--rights write-fleet")
        .must("PATCH users/alice", json!({ "alias": "Pump 1", "password": "new" }));
    site.api.must("DELETE groups/yard", json!(null));
    let log = site.api.items("audit");
    assert_eq!(site.api.each("audit", "action"), "fleet.file token.create token.create fleet.patch fleet.delete");
    let keys = json!({ "password": { "hidden": true }, "alias": { "from": "Engine 1", "to": "Pump 1" } });
    assert_eq!((&log[3]["actor"], &log[3]["detail"]["changes"][0]["keys"]), (&json!("clerk"), &keys));

    let hash = |number: usize| log[number - 1]["hash"].as_str().unwrap();
    let verify = || site.run(&format!("audit verify --config talkburst.toml --expect {}", hash(5)));
    assert!(verify().unwrap().contains("5 entries"));
    for (tampering, report) in [
        ("DELETE FROM audit WHERE number = 5", "does not end where it should"),
        (&*format!("UPDATE meta SET value = '4 {}' WHERE name = 'head'", hash(4)), "cut short"),
        ("UPDATE audit SET actor = 'admin' WHERE number = 4", "entry 4 of"),
        ("DELETE FROM audit WHERE number = 2", "is missing"),
    ] {
        site.sql("fleet", tampering);
        assert!(verify().unwrap_err().contains(report), "{:?}", verify());
    }
}
