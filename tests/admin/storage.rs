//! Backups, stored versions, and storage that fails.

use std::fs;
use std::path::Path;
use std::process::Command;

use rustix::process::Signal;
use serde_json::json;

use crate::handset::Handset;
use crate::postgres::Postgres;
use crate::records::frames;
use crate::site::{ADMIN, Api, Engine, Site, eventually};

on_both!(a_backup_is_restored_into_a_running_server, every_released_backup_restores, a_newer_database_is_refused);

const FIXTURES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/admin/fixtures");
const CLERK: &str = "the-token-of-the-railways-clerk";

/// One of each thing that is stored. With `TALKBURST_KEEP_FIXTURE`, it is left in that folder.
fn furnish(site: &mut Site) {
    site.api.must("PUT users/dan", json!({ "alias": "Dän", "password": "secret-dan", "organization": "rail" }));
    site.api.must("DELETE users/carol", json!(null));
    site.api.must("PUT tokens/clerk", json!({ "secret": CLERK, "rights": ["read-fleet"], "organization": "rail" }));
    let [alice, bob] = ["alice", "bob"].map(|user| Handset::signed_in(site, user, &["ops"]));
    alice.say("ops", 15, &bob);
    alice.radio.send(radio::Command::Alert("ops".into(), None));
    eventually(|| site.api.each("talkbursts", "complete") == "true" && site.api.each("alerts", "user") == "alice");
    site.api.must("PATCH users/bob/attributes", json!({ "incident": 3 }));
    site.api.must("PUT areas/depot", json!({ "circle": "50, 7, 1km" }));
    site.api.must("PUT users/bob/location", json!({ "latitude": 50, "longitude": 7 }));
    site.run("backup backup.jsonl --config talkburst.toml").unwrap();
    if let (Some(folder), Engine::Sqlite) = (std::env::var_os("TALKBURST_KEEP_FIXTURE"), &site.engine) {
        site.stop(Signal::TERM);
        fs::create_dir_all(&folder).unwrap();
        for file in ["data/fleet.db", "data/records.db", "backup.jsonl", "fleet.toml"] {
            fs::copy(site.path(file), Path::new(&folder).join(file.trim_start_matches("data/"))).unwrap();
        }
        site.serve();
    }
}

fn assert_furnished(site: &Site) {
    let clerk = Api { token: CLERK.into(), ..site.api.clone() };
    eventually(|| clerk.status_of("GET users") == 200);
    assert_eq!([site.api.each("users", "id"), clerk.each("users", "alias")], ["alice bob dan joerg", "Dän Zugführer"]);
    assert!(Handset::can_sign_in(site, "dan", "secret-dan"));
    assert_eq!(frames(&site.api, &site.api.items("talkbursts")[0]), 15);
    site.run("audit verify --config talkburst.toml").unwrap();
}

fn a_backup_is_restored_into_a_running_server(engine: Engine) {
    let mut site = Site::start(engine);
    furnish(&mut site);
    assert!(site.run("backup backup.jsonl --config talkburst.toml").unwrap_err().contains("exists already"));
    for line in ["DELETE users/dan", "DELETE tokens/clerk"] {
        site.api.must(line, json!(null));
    }
    site.api.must("PUT users/eve", json!({ "password": "p" }));
    site.sql("records", "DELETE FROM audio; UPDATE talkbursts SET audio_bytes = 0");

    let backup = fs::read_to_string(site.path("backup.jsonl")).unwrap();
    for (text, report) in [
        (backup.replace("Dän", "Don"), "damaged"),
        (backup[..backup.len() - 100].into(), "cut short"),
        (backup.replacen("\"fleet\":", "\"fleet\":99", 1), "newer"),
        ("id,alias".into(), "not a Talkburst backup"),
    ] {
        site.write("bad", text);
        assert!(site.run("restore bad --config talkburst.toml").unwrap_err().contains(report), "{report}");
    }
    assert_eq!(site.api.status_of("GET users/eve"), 200);
    site.run("restore backup.jsonl --config talkburst.toml").unwrap();
    assert_furnished(&site);
    assert!(!Handset::can_sign_in(&site, "eve", "p") && site.api.each("audit", "action").contains("fleet.put restore"));
}

fn versions() -> Vec<std::path::PathBuf> {
    let versions = Vec::from_iter(fs::read_dir(FIXTURES).unwrap().map(|entry| entry.unwrap().path()));
    assert!(!versions.is_empty());
    versions
}

pub(crate) const FOR_EVER: &str = "records.keep_days = 36500\nrecords.keep_audio_days = 36500";

fn every_released_backup_restores(engine: Engine) {
    let mut site = Site::new(engine, FOR_EVER);
    for version in versions() {
        fs::copy(version.join("backup.jsonl"), site.path("old")).unwrap();
        fs::copy(version.join("fleet.toml"), site.path("fleet.toml")).unwrap();
        site.run("restore old --config talkburst.toml").unwrap();
        site.serve();
        assert_furnished(&site);
        site.stop(Signal::TERM);
    }
}

#[test]
fn every_released_database_opens() {
    for version in versions() {
        let mut site = Site::new(Engine::Sqlite, FOR_EVER);
        fs::create_dir(site.path("data")).unwrap();
        for file in ["data/fleet.db", "data/records.db", "fleet.toml"] {
            fs::copy(version.join(file.trim_start_matches("data/")), site.path(file)).unwrap();
        }
        // Or its sign-ins would have lapsed.
        site.sql("fleet", &format!("UPDATE live SET saved = {}", jiff::Timestamp::now().as_millisecond()));
        site.serve();
        assert_eq!([site.api.each("sign-ins", "groups"), site.api.each("alerts", "user")], ["[ops] [ops]", "alice"]);
        assert_eq!(
            (&site.api.get("users/bob/attributes")["incident"], site.api.metric("subscriptions")),
            (&json!(3), 2.0)
        );
        assert_furnished(&site);
    }
}

fn a_newer_database_is_refused(engine: Engine) {
    let mut site = Site::start(engine);
    site.stop(Signal::TERM);
    site.sql("records", "UPDATE versions SET version = 999 WHERE part = 'records'");
    site.write("fleet.toml", "[[user]]\nid = 'new'\npassword = 'p'");
    let files = |site: &Site| ["data/fleet.db", "data/records.db"].map(|file| fs::read(site.path(file)).ok());
    let before = files(&site);
    for command in ["serve", "backup b", "audit verify"] {
        assert!(site.run(&format!("{command} --config talkburst.toml")).unwrap_err().contains("use a newer Talkburst"));
    }
    assert!(files(&site) == before);
}

#[test]
fn a_second_server_cannot_use_the_same_folder() {
    assert!(
        Site::start(Engine::Sqlite)
            .run("serve --config talkburst.toml")
            .unwrap_err()
            .contains("another server is using")
    );
}

/// A call is made and heard, its records wait, and a change is refused.
fn assert_only_storage_suffers(site: &mut Site) {
    let [alice, bob] = ["alice", "bob"].map(|user| Handset::signed_in(site, user, &["ops"]));
    eventually(|| {
        alice.say("ops", 25, &bob);
        site.api.metric("storage_up") == 0.0
    });
    alice.say("ops", 25, &bob);
    site.server().stderr.find("storage has failed for records");
    alice.say("ops", 5, &bob);
    assert!(site.api.metric("storage_up") == 0.0 && site.run("status").unwrap_err().contains("FAILING"));
    assert_eq!(site.api.each("sign-ins", "user"), "alice bob");
}

#[test]
fn a_lost_database_stops_records_and_no_call() {
    let Some(postgres) = Postgres::start() else { return };
    let mut site = Site::start(Engine::Postgres(postgres));
    let act = |site: &mut Site, act: fn(&mut Postgres)| {
        if let Engine::Postgres(server) = &mut site.engine {
            act(server)
        }
    };
    act(&mut site, Postgres::halt);
    assert_only_storage_suffers(&mut site);
    assert_eq!(site.api.status_of("DELETE users/bob"), 503);
    act(&mut site, Postgres::resume);
    eventually(|| site.api.metric("storage_up") == 1.0);
    assert!(site.api.each("talkbursts", "talker").starts_with("alice alice alice"), "the records have caught up");
    assert_eq!(site.api.metric("records_dropped_total"), 0.0);
    site.restart(Signal::KILL);
    assert_eq!(site.api.each("sign-ins", "user"), "alice bob");
}

#[test]
fn a_removed_database_file_is_noticed_and_not_made_anew() {
    let mut site = Site::start(Engine::Sqlite);
    ["data/fleet.db", "data/records.db"].into_iter().for_each(|file| fs::remove_file(site.path(file)).unwrap());
    assert_eq!(site.api.status_of("DELETE users/bob"), 503);
    assert_only_storage_suffers(&mut site);
    site.stop(Signal::TERM);
    site.write("data/records.db", "");
    assert!(site.run("serve --config talkburst.toml").unwrap_err().contains("has lost fleet.db"));
}

#[test]
fn a_full_disk_stops_records_and_no_call() {
    let mut site = Site::start(Engine::Sqlite);
    site.stop(Signal::TERM);
    // No file can grow past 100 KiB, which a journal soon would.
    let mut limited = Command::new("bash");
    limited.args([
        "-c",
        "trap '' XFSZ; ulimit -f 100; exec \"$0\" serve --config talkburst.toml",
        env!("CARGO_BIN_EXE_talkburst"),
    ]);
    site.serve_by(limited.current_dir(site.path("")).env("TALKBURST_ADMIN_TOKEN", ADMIN));
    assert_only_storage_suffers(&mut site);
    site.restart(Signal::KILL);
    site.run("audit verify --config talkburst.toml").unwrap();
}
