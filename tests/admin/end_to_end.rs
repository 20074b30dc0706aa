//! Radios that provision themselves, and what the server, its recordings and a former member are left with.

use std::fs;
use std::path::Path;

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::identity::{ALL_SCOPES, PROFILE, start};
use crate::process::Process;
use crate::site::{Engine, Site, eventually};
use crate::sound::{sine, strength};

const PASSPHRASE: (&str, &str) = ("TALKBURST_KEYS_PASSPHRASE", "a passphrase");
const LINK: (&str, &str) = ("TALKBURST_KEYS_SECRET", "a-secret-between-the-two-servers");
const KEPT: [&str; 4] = ["data/vault.key", "backup.jsonl", "carol.keys", "last.sealed"];

fn as_user(site: &Site, user: &str, arguments: &str) -> Process {
    Process::start(
        site.command(arguments.trim()).env("TALKBURST_PASSWORD", format!("secret-{user}")).envs([PASSPHRASE]),
    )
}

/// It is given a URL, a user and a password.
pub(crate) fn radio(site: &Site, user: &str, more: &str) -> Process {
    as_user(site, user, &format!("radio --json --url {} --user {user} {more}", site.url()))
}

fn keys(site: &Site, user: &str, arguments: &str) -> Result<(), String> {
    let mut process = as_user(
        site,
        user,
        &format!("keys {}", arguments.replace("LOGIN", &format!("--url {} --user {user}", site.url()))),
    );
    if process.wait().success() { Ok(()) } else { Err(process.stderr.seen.join("\n")) }
}

fn has_tone(site: &Site, name: &str) -> bool {
    let samples = Vec::from_iter(hound::WavReader::open(site.path(name)).unwrap().samples::<i16>().map(Result::unwrap));
    samples.len() > 4000 && strength(&samples[2000..4000], 700) > 10.0 * strength(&samples[2000..4000], 1100)
}

pub(crate) fn write_tone(site: &Site) {
    let spec = hound::WavSpec {
        channels: 1,
        sample_rate: 16_000,
        bits_per_sample: 16,
        sample_format: hound::SampleFormat::Int,
    };
    let mut file = hound::WavWriter::create(site.path("tone.wav"), spec).unwrap();
    (0..25).flat_map(|frame| sine(700, frame)).for_each(|sample| file.write_sample(sample).unwrap());
}

/// Returns its record, with its recording in `last.sealed`.
fn fetch_latest(site: &Site, count: usize) -> Value {
    eventually(|| site.api.each("talkbursts", "complete") == vec!["true"; count].join(" "));
    let record = site.api.items("talkbursts").pop().unwrap();
    let path = format!("GET talkbursts/{}", record["id"].as_str().unwrap());
    assert_eq!((&record["end_to_end"], site.api.status_of(&format!("{path}/audio"))), (&json!(true), 409));
    site.write("last.sealed", site.api.send(&format!("{path}/sealed"), "", "").body);
    record
}

fn say(site: &Site, count: usize) -> Value {
    write_tone(site);
    assert!(radio(site, "alice", "--group ops --play tone.wav").wait().success());
    fetch_latest(site, count)
}

fn seal_ops(site: &Site) {
    site.api.must("PATCH groups/ops", json!({ "end_to_end": true }));
    await_rekeys(site, 1);
}

fn await_rekeys(site: &Site, count: usize) {
    eventually(|| site.api.each("audit", "action").matches("group.rekey").count() == count);
}

#[test]
fn a_radio_provisions_itself_and_a_removed_member_cannot_open_the_next_talkburst() {
    let site = start(Engine::Sqlite, "");
    seal_ops(&site);
    keys(&site, "carol", "export carol.keys LOGIN").unwrap();
    keys(&site, "joerg", "export carol.keys --add LOGIN").unwrap();
    let mut bob = radio(&site, "bob", "--record bob.wav --talkbursts 2");
    bob.next_event("affiliated");
    say(&site, 1);
    assert_eq!(bob.next_event("call_started")["end_to_end"], true);
    keys(&site, "carol", "decrypt last.sealed --keys carol.keys --out first.wav").unwrap();
    if let Some(folder) = std::env::var_os("TALKBURST_KEEP_FIXTURE") {
        site.run("backup backup.jsonl --config talkburst.toml").unwrap();
        for file in KEPT {
            fs::copy(site.path(file), Path::new(&folder).join(file.trim_start_matches("data/"))).unwrap();
        }
    }
    fs::rename(site.path("last.sealed"), site.path("first.sealed")).unwrap();

    site.api.must("PATCH groups/ops", json!({ "members": ["alice", "bob"] }));
    await_rekeys(&site, 2);
    say(&site, 2);
    assert!(bob.wait().success() && has_tone(&site, "bob.wav") && has_tone(&site, "first.wav"));
    assert!(
        keys(&site, "carol", "decrypt last.sealed --keys carol.keys --out x.wav")
            .unwrap_err()
            .contains("none of these keys")
    );
    assert!(keys(&site, "carol", "decrypt last.sealed LOGIN --out x.wav").is_err());
    keys(&site, "bob", "decrypt last.sealed LOGIN --out second.wav").unwrap();

    assert!(keys(&site, "bob", "decrypt first.sealed LOGIN --out x.wav").unwrap_err().contains("history"));
    site.api.must("PATCH roles/crew", json!({ "allow": ["history"] }));
    keys(&site, "bob", "decrypt first.sealed LOGIN --out old.wav").unwrap();
    assert!(has_tone(&site, "old.wav") && site.api.each("audit", "action").contains("group.past-key"));
}

#[test]
fn a_radio_with_a_key_file_follows_a_change_of_key() {
    let site = start(Engine::Sqlite, "");
    seal_ops(&site);
    keys(&site, "bob", "export bob.keys LOGIN").unwrap();
    site.api.must("POST groups/ops/rekey", json!(null));
    let options = format!("--server udp://{} --keys bob.keys --record bob.wav --talkbursts 1", site.sip);
    let mut bob = as_user(&site, "bob", &format!("radio --json --user bob --group ops {options}"));
    bob.next_event("affiliated");
    say(&site, 1);
    assert!(bob.wait().success() && has_tone(&site, "bob.wav"));

    let (api, entity) = (site.sign_on("bob", ALL_SCOPES), r#"<!DOCTYPE a [<!ENTITY e "x">]><a>&e;</a>"#);
    let status = |body: &'static str| api.send("POST /keymanagement/identity/v1/init", "", body).status;
    assert_eq!([entity, "<KmsRequest/>"].map(status), [400, 200]);
}

#[test]
fn a_key_file_holds_several_users_and_only_one_with_the_right_gets_a_key_for_use_off_the_network() {
    let site = start(Engine::Sqlite, "");
    site.api.must("PATCH roles/crew", json!({ "allow": ["off-network"] }));
    site.api.must("PATCH groups/ops", json!({ "end_to_end": true, "off_network": true }));
    await_rekeys(&site, 2);
    let list = || {
        let mut list = as_user(&site, "", "keys list all.keys");
        assert!(list.wait().success());
        Vec::from_iter(
            list.stdout
                .seen
                .iter()
                .map(|line| line.split(": until").next().unwrap().to_owned() + line.split_once("UTC").unwrap().1),
        )
    };
    keys(&site, "bob", "export all.keys LOGIN").unwrap();
    assert!(keys(&site, "carol", "export all.keys LOGIN").unwrap_err().contains("exists already"));
    keys(&site, "carol", "export all.keys --add LOGIN").unwrap();
    let carol = "sip:carol@example.org; end to end: ops; off the network: none";
    assert_eq!(list(), ["sip:bob@example.org; end to end: ops; off the network: ops", carol]);
    let [bobs, carols] = ["bob", "carol"].map(|user| site.sign_on(user, ALL_SCOPES));
    let key = "GET /xcap/org.3gpp.MCPTT-GKTP/global/byGroupID/sip:ops~off@example.org";
    assert_eq!([bobs.status_of(key), carols.status_of(key)], [200, 404]);

    let filed =
        |user| as_user(&site, user, &format!("radio --json --user {user} --server udp://{} --keys all.keys", site.sip));
    assert!(
        filed("alice").next_event("error")["cause"]
            .as_str()
            .unwrap()
            .ends_with("bob@example.org and sip:carol@example.org")
    );
    let mut bob = filed("bob");
    let _ = [&mut bob, &mut filed("carol")].map(|radio| radio.next_event("affiliated"));
    site.api.must("PATCH users/bob", json!({ "state": "wiped" }));
    assert!(!bob.wait().success());
    assert_eq!(list(), [carol]);
    await_rekeys(&site, 4);
    keys(&site, "carol", "export all.keys --add LOGIN").unwrap();
    assert_eq!(list(), [carol]);
    site.api.must("PATCH users/carol", json!({ "state": "wiped" }));
    assert!(!radio(&site, "carol", "--keys all.keys").wait().success() && !site.path("all.keys").exists());
    site.api.must("PATCH roles/crew", json!({ "allow": [] }));
    assert_eq!(site.sign_on("alice", ALL_SCOPES).status_of(key), 404);
}

#[test]
fn every_released_key_file_vault_and_sealed_recording_opens() {
    let versions = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/admin/key-fixtures").read_dir().unwrap();
    for version in versions.map(|entry| entry.unwrap().path()) {
        let mut site = start(Engine::Sqlite, crate::storage::FOR_EVER);
        site.stop(Signal::TERM);
        fs::remove_dir_all(site.path("data")).unwrap();
        fs::create_dir(site.path("data")).unwrap();
        for file in KEPT {
            fs::copy(version.join(file.trim_start_matches("data/")), site.path(file)).unwrap();
        }
        keys(&site, "carol", "decrypt last.sealed --keys carol.keys --out filed.wav").unwrap();

        site.run("restore backup.jsonl --config talkburst.toml").unwrap();
        site.serve();
        site.api.must("PATCH roles/crew", json!({ "allow": ["history"] }));
        fetch_latest(&site, 1);
        keys(&site, "bob", "decrypt last.sealed LOGIN --out served.wav").unwrap();
        assert!(has_tone(&site, "filed.wav") && has_tone(&site, "served.wav"));
    }
}

#[test]
fn a_private_call_is_recorded_for_its_callee_alone() {
    let site = start(Engine::Sqlite, "");
    site.api.must("PATCH users/bob", json!({ "end_to_end_private": true, "record": true }));
    write_tone(&site);
    let [mut alice, mut bob] = ["alice", "bob"].map(|user| radio(&site, user, "--group ops"));
    let _ = [&mut alice, &mut bob].map(|radio| radio.next_event("affiliated"));
    alice.write_line("call bob");
    assert_eq!(alice.next_event("call_started")["end_to_end"], true);
    alice.write_line("play tone.wav");
    fetch_latest(&site, 1);
    assert!(keys(&site, "carol", "decrypt last.sealed LOGIN --out x.wav").unwrap_err().contains("callee"));
    keys(&site, "bob", "decrypt last.sealed LOGIN --out call.wav").unwrap();
    assert!(has_tone(&site, "call.wav"));
}

#[test]
fn disabling_a_radio_rekeys_its_groups_and_ends_its_tokens_and_wiping_erases_its_keys() {
    let site = start(Engine::Sqlite, "");
    seal_ops(&site);
    keys(&site, "alice", "export alice.keys LOGIN").unwrap();
    let (stolen, mut spare) = (site.sign_on("alice", ALL_SCOPES), radio(&site, "alice", "--instance urn:spare"));
    let mut lost = as_user(
        &site,
        "alice",
        &format!("radio --json --user alice --server udp://{} --keys alice.keys --instance urn:lost", site.sip),
    );
    lost.next_event("affiliated");
    let before = spare.next_event("documents")["changes"][0].clone();

    site.api.must("PUT radios/lost", json!({ "instance": "urn:lost", "state": "suspended" }));
    assert_eq!((lost.next_event("restrained")["state"].clone(), stolen.status_of(PROFILE)), (json!("suspended"), 200));
    site.api.must("PATCH radios/lost", json!({ "state": "wiped" }));
    await_rekeys(&site, 2);
    assert!(!lost.wait().success() && !site.path("alice.keys").exists() && stolen.status_of(PROFILE) == 401);
    // The user's other radio signs on again by itself.
    while spare.next_event("documents")["changes"][0] == before {}
    assert_eq!(site.api.must("PUT radios/lost", json!({ "instance": "urn:lost" }))["state"], "wiped");
    assert_eq!(site.api.call("PATCH radios/lost", json!({ "state": "enabled" })).status, 422);
}

#[test]
fn with_a_key_server_apart_the_call_server_has_no_master_secret_and_no_group_key() {
    let mut site = Site::start(Engine::Sqlite);
    let arguments =
        format!("keys serve --data-dir apart --listen 127.0.0.1:0 --domain example.org --server {}", site.url());
    let mut key_server = Process::start(site.command(&arguments).envs([LINK]));
    let url = key_server.stderr.find("listening on").split("listening on ").nth(1).unwrap().to_owned();
    site.stop(Signal::TERM);
    site.settings = format!("http.url = '{}'\nkeys.url = '{url}'", site.url());
    site.serve_by(site.command("serve --config talkburst.toml").envs([LINK]));
    seal_ops(&site);
    let mut bob = radio(&site, "bob", "--record bob.wav --talkbursts 1");
    bob.next_event("affiliated");
    say(&site, 1);
    assert!(bob.wait().success() && has_tone(&site, "bob.wav"));

    site.run("backup all.jsonl --config talkburst.toml").unwrap();
    let backup = fs::read_to_string(site.path("all.jsonl")).unwrap();
    assert!(backup.contains(r#"["group-key","ops""#) && !backup.contains(r#"["kms""#));
    assert_eq!(site.sign_on("bob", ALL_SCOPES).status_of("POST /keymanagement/identity/v1/keyprov"), 404);
    // The call server's administrator alone cannot make it a trusted endpoint.
    site.api.must("PATCH groups/ops", json!({ "trusted_endpoint": true }));
    site.server().stderr.find("no --trusted-group");

    // A radio that starts while the key server is down signs in, and collects its keys when that is back.
    drop(key_server);
    let mut bob = radio(&site, "bob", "--group ops");
    bob.next_event("affiliated");
    let arguments = arguments.replace("127.0.0.1:0", url.trim_start_matches("http://"));
    let mut key_server = Process::start(site.command(&arguments).envs([LINK]));
    key_server.stderr.find("listening on");
    eventually(|| {
        bob.write_line("join ops");
        let line = std::iter::repeat_with(|| bob.stdout.find(r#""event":"call_"#))
            .find(|it| it.contains("call_started") || it.contains("call_failed"));
        line.unwrap().contains(r#""end_to_end":true"#)
    });
}
