//! `talkburst fleet apply`, `import` and `export`.

use std::time::Instant;

use floor::Urgency;
use serde_json::json;

use crate::handset::Handset;
use crate::is_in_lab;
use crate::process::Process;
use crate::site::{Engine, FLEET, Site};

on_both!(an_export_imports_and_applies_unchanged, a_large_import_shows_progress_while_a_call_keeps_its_audio);

const NO_CHANGE: &str = "0 created, 0 changed, 0 removed";

fn utf16(text: &str) -> Vec<u8> {
    format!("\u{FEFF}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect()
}

fn windows_1252(text: &str) -> Vec<u8> {
    encoding_rs::WINDOWS_1252.encode(text).0.into()
}

#[test]
fn a_sheet_imports_however_a_spreadsheet_saved_it() {
    let site = Site::start(Engine::Sqlite);
    let saved = [
        "id,alias,password,record,floor_priority,groups\ndan,\"Müller; Dan, €\",p,true,7,\"ops, quiet\"\n".into(),
        "\u{FEFF}ID;Alias;Password;Record;Floor Priority;Groups\r\ndan;\"Müller; Dan, €\";p;WAHR;7,0;ops quiet\r\n;;;;;\r\n".into(),
        utf16("Crew list, March\r\n\r\nUser ID\tALIAS\tPassword\tRecord\tfloor-priority\tGroups\t\r\n\r\n dan \tMüller; Dan, €\tp\tyes\t7\tops;quiet\t\r\n"),
        windows_1252("sep=;\rCrew;;\rgroups;id;alias;password;record;floor_priority\rquiet,ops;dan;\"Müller; Dan, €\";p;1;7"),
    ];
    for bytes in saved {
        site.write("crew.csv", bytes);
        assert!(site.run("fleet import crew.csv").unwrap().contains("1 created, 2 changed"));
        assert_eq!(
            site.api.get("users/dan"),
            json!({ "id": "dan", "alias": "Müller; Dan, €", "record": true, "floor_priority": 7 })
        );
        assert_eq!(site.api.get("groups/quiet")["members"], json!(["alice", "bob", "dan"]));
        site.api.must("DELETE users/dan", json!(null));
    }
    for encode in [utf16, windows_1252, |text: &str| format!("\u{FEFF}{text}").into()] {
        site.write("saved.toml", encode(&FLEET.replace('\n', "\r\n")));
        assert!(site.run("fleet apply saved.toml").unwrap().contains(NO_CHANGE));
    }
}

#[test]
fn an_import_that_is_huge_or_all_mistakes_is_refused_in_few_words() {
    let site = Site::start(Engine::Sqlite);
    for (row, count, cause) in
        [("a;b\n", 100_000, "too many mistakes"), ("a;b\n", 2 << 20, "lines"), (";", 2 << 20, "cells")]
    {
        let reply = site.api.send("POST fleet/import", "", format!("ID;Password\n{}", row.repeat(count)));
        assert!(reply.status == 422 && reply.text().contains(cause) && reply.body.len() < 500_000, "{cause}");
    }
}

#[test]
fn a_bad_import_changes_nothing_and_names_each_row() {
    let site = Site::start(Engine::Sqlite);
    let before = site.run("fleet export").unwrap();
    let rows = "Crew\nid,password,role,max_radios,groups\ngood,p,,,\n\nnew,,,,\nb,p,chef,,\nc,p,,many,\ngood,p,,,\n,p,,,\n4.9E+12,p,,,\nd,p,,,nowhere\ne f,p,,,\ng,p,,,,extra\n";
    site.write("crew.csv", rows);
    let report = site.run("fleet import crew.csv").unwrap_err();
    let causes = [
        "`password` is missing",
        "no role",
        "`max_radios` is",
        "row 3 has this ID",
        "no ID",
        "rounded",
        "no group",
        "not a valid ID",
        "no column heading",
    ];
    for (cause, row) in causes.into_iter().zip(5..) {
        assert!(
            report.lines().any(|line| line.starts_with(&format!("crew.csv row {row}:")) && line.contains(cause)),
            "{cause}: {report}"
        );
    }
    for (bytes, cause) in [
        (&b"id,alias\nx,y"[..], "--as users"),
        (b"id,password,members\nx,y,z", "some those of groups"),
        (b"id,pasword,role\nx,y,crew", "did you mean `password`"),
        (b"id,password,Password\nx,y,z", "twice"),
        (b"name,secret\nx,y", "no heading"),
        (b"id,password\nx,\"y\nz\"", "more than one line"),
        (b"id,members\nops,\"alice, bob", "row 2: a quote is never closed"),
        (b"id,password\nops,p", "row 2: groups/ops"),
        (b"id,password,alias\nx,y,\xcc\xee\xf1\xea\xe2\xe0", "neither UTF-8 nor"),
        (b"PK\x03\x04\0\0", "workbook"),
    ] {
        site.write("odd.csv", bytes);
        assert!(site.run("fleet import odd.csv").unwrap_err().contains(cause), "{cause}");
    }
    site.write("bad.toml", "[[user]]\nid = 'good'\npassword = 'p'\n\n[[group]]\nid = 'g'\nmembers = ['nobody']");
    assert!(site.run("fleet apply bad.toml").unwrap_err().contains("bad.toml:5: groups/g: there is no user"));
    site.write("short.csv", "id,alias,role,groups\nalice,Engine 1");
    assert!(site.run("fleet import short.csv").unwrap().contains(NO_CHANGE));
    site.write("empty.toml", "");
    assert!(site.run("fleet apply empty.toml --prune").unwrap_err().contains("no entries"));
    assert_eq!(site.run("fleet export").unwrap(), before);
}

fn an_export_imports_and_applies_unchanged(engine: Engine) {
    let site = Site::start(engine);
    let user = json!({ "alias": "=cmd|' /C calc'!A0", "password": "p", "may_call": [], "listen_order": ["@"], "identities": "tel:+4912" });
    site.api.must("PUT users/+4912", user);
    site.api.must("PATCH users/bob", json!({ "alias": "'@\"x\", y" }));
    site.api.must(
        "PATCH groups/ops",
        json!({ "roles": { "bob": "lead" }, "jurisdiction": ["North Side"], "number": "007", "alias": "-1+1" }),
    );
    for kind in ["users", "groups"] {
        let text = site.run(&format!("fleet export --csv {kind}")).unwrap();
        let cells = csv::Reader::from_reader(text.as_bytes())
            .into_records()
            .flat_map(|row| Vec::from_iter(row.unwrap().iter().map(str::to_owned)));
        assert_eq!(Vec::from_iter(cells.filter(|cell| cell.starts_with(['=', '+', '-', '@']))), [""; 0]);
        site.write(&format!("{kind}.csv"), text);
    }
    assert_eq!(
        site.run("fleet import users.csv groups.csv --dry-run").unwrap().lines().next().unwrap(),
        format!("Dry run, so nothing was changed. It would be {NO_CHANGE}.")
    );
    let exported = site.run("fleet export").unwrap();
    site.write("all.toml", &exported);
    assert!(site.run("fleet apply all.toml --prune").unwrap().contains(NO_CHANGE));

    site.write("less.toml", FLEET.replace("Engine 1", "Engine 9"));
    let difference = site.run("fleet apply less.toml --dry-run --prune").unwrap();
    assert!(
        difference.contains("- users/+4912\n~ users/alice\n    alias: \"Engine 1\" -> \"Engine 9\""),
        "{difference}"
    );
    assert_eq!(site.run("fleet export").unwrap(), exported);
    assert!(site.run("fleet apply less.toml").unwrap().contains("1 more that are not in the file"));
}

fn a_large_import_shows_progress_while_a_call_keeps_its_audio(engine: Engine) {
    let (site, users) = (Site::start(engine), if is_in_lab() { 100_000 } else { 5000 });
    let rows =
        (0..users).map(|number| format!("u{number};User {number};fire;crew;secret-u{number};g{}\r\n", number % 1000));
    site.write("users.csv", format!("id;alias;organization;role;password;groups\r\n{}", String::from_iter(rows)));
    site.write(
        "groups.csv",
        format!("Group ID\n{}", String::from_iter((0..1000).map(|number| format!("g{number}\n")))),
    );
    site.api.must("PATCH groups/ops", json!({ "talk_limit": "1h" }));
    let [alice, bob] = ["alice", "bob"].map(|user| Handset::signed_in(&site, user, &["ops"]));
    alice.press("ops", Urgency::Normal);
    let (start, mut import, mut spoken) =
        (Instant::now(), Process::start(&mut site.command("fleet import users.csv groups.csv")), 0);
    std::thread::scope(|scope| {
        let waiting = scope.spawn(|| import.wait());
        while !waiting.is_finished() {
            alice.talk(5);
            spoken += 5;
        }
        assert!(waiting.join().unwrap().success());
    });
    let time = start.elapsed();
    bob.hear(spoken);
    Handset::signed_in(&site, "u4999", &["g999"]);
    assert_eq!(site.api.get("status")["users"], users + 4);
    let start = Instant::now();
    site.api.must("PATCH users/u1", json!({ "alias": "One" }));
    eprintln!(
        "{users} users took {time:.1?}, with all {spoken} frames heard; one change then took {:.1?}",
        start.elapsed()
    );
    assert!(!is_in_lab() || time.as_secs() < 30 && import.stderr.seen.iter().any(|line| line.contains(" entries")));
}
