//! What a token cannot learn or change.

use std::io::BufRead;

use floor::Urgency;
use radio::Command;
use serde_json::{Value, json};

use crate::handset::Handset;
use crate::site::{Api, Engine, Site, eventually, next_event};

on_both!(no_route_tells_or_changes_anything_for_a_stranger_or_another_organization);

/// All that belongs to the fire service, with a call, an alert and a recording. Returns the IDs.
fn furnish(site: &Site) -> (Vec<String>, [Handset; 2]) {
    let api = &site.api;
    api.must("PUT roles/hoseman", json!({ "organization": "fire" }));
    api.must("PUT radios/pump-7", json!({ "organization": "fire", "instance": "urn:pump-7" }));
    api.must("PUT functional_aliases/marshal", json!({ "organization": "fire", "users": ["alice"] }));
    api.must("PUT priority/penalties", json!({ "off_duty": 30 }));
    api.must("PUT areas/quarry", json!({ "organization": "fire", "circle": "50, 7, 1km", "hazard_for": ["quiet"] }));
    api.must("PUT users/alice/location", json!({ "latitude": 51, "longitude": 7 }));
    api.must("PUT roles/chief", json!({ "allow": ["regroup", "locate"] }));
    api.must("PATCH users/carol", json!({ "role": "chief" }));
    api.must("POST orders", json!({ "by": "carol", "action": "regroup", "id": "squad", "users": ["carol"] }));
    site.token("watch-room", "--organization fire --rights all").must("PUT traces/carol", json!({}));
    let radios = ["alice", "bob"].map(|user| Handset::signed_in(site, user, &["ops"]));
    radios[0].press("ops", Urgency::Emergency);
    radios[0].talk(5);
    radios[0].radio.send(Command::Release);
    radios[0].radio.send(Command::Alert("ops".into(), None));
    eventually(|| api.each("talkbursts", "complete") == "true" && api.each("alerts", "user") == "alice");
    let fixed = "fire station hoseman alice bob carol ops quiet pump-7 marshal watch-room quarry squad"
        .split(' ')
        .map(str::to_owned);
    (fixed.chain(["calls", "talkbursts"].map(|path| api.each(path, "id"))).collect(), radios)
}

/// All of it that could be changed.
fn state(api: &Api) -> Vec<String> {
    let paths = [
        "fleet",
        "tokens",
        "alerts",
        "emergencies",
        "talkbursts",
        "regroups",
        "hazards",
        "users/alice/attributes",
        "groups/ops/attributes",
    ];
    let lists = [api.each("sign-ins", "groups"), api.each("calls", "id"), api.each("traces", "user")];
    paths.map(|path| api.send(&format!("GET {path}"), "", "").text()).into_iter().chain(lists).collect()
}

/// Every method and path that the server describes, with each ID and some bodies that an owner could send.
fn requests(description: &Value, ids: &[String]) -> Vec<(String, String, String)> {
    let mut requests = Vec::new();
    for (path, operations) in description["paths"].as_object().unwrap() {
        for (method, operation) in operations.as_object().unwrap().iter().filter(|(_, it)| it["security"] != json!([]))
        {
            let names = operation["parameters"].as_array().unwrap().iter().filter(|it| it["in"] == "query");
            let filters = Vec::from_iter(names.map(|it| format!("?{}={{id}}", it["name"].as_str().unwrap())));
            let bodies: &[&str] =
                match operation["requestBody"]["content"].as_object().and_then(|it| it.keys().next()).map(|it| &**it) {
                    None => &[""],
                    Some("application/json") => &[
                        "{}",
                        r#"{"incident": 9}"#,
                        r#"{"latitude": 1, "longitude": 2}"#,
                        r#"{"by": "{id}", "action": "ungroup", "group": "squad"}"#,
                        r#"{"by": "joerg", "action": "locate", "user": "{id}"}"#,
                        r#"{"alias": "mine", "password": "mine", "organization": "rail"}"#,
                        r#"{"secret": "a-secret-of-the-other-side", "rights": ["all"]}"#,
                    ],
                    Some("application/toml") => {
                        &["[[user]]\nid = '{id}'\npassword = 'mine'", "[[group]]\nid = 'spy'\nmembers = ['{id}']"]
                    }
                    Some("text/csv") => &["id,password\n{id},mine", "id,groups\njoerg,{id}"],
                    Some(other) => panic!("give this test a body of {other}"),
                };
            for (query, body) in filters
                .iter()
                .map(|it| &**it)
                .chain([""])
                .flat_map(|query| bodies.iter().map(move |body| (query, body)))
            {
                let line = format!("{} {path}{query}", method.to_uppercase());
                let count = if (line.clone() + body).contains("{id}") { ids.len() } else { 1 };
                requests.extend(
                    ids[..count].iter().map(|id| (line.replace("{id}", id), body.replace("{id}", id), id.clone())),
                );
            }
        }
    }
    // Reads come first, or the audit log would repeat the IDs that the writes have named.
    requests.sort_by_key(|(line, ..)| !line.starts_with("GET"));
    requests
}

fn no_route_tells_or_changes_anything_for_a_stranger_or_another_organization(engine: Engine) {
    let site = Site::start(engine);
    let rail = site.token("signal-box", "--organization rail --rights all");
    let mut events = rail.open("GET events", "", b"").unwrap().1;
    let ((ids, _radios), description) = (furnish(&site), site.api.get("openapi.json"));
    let (before, all) = (state(&site.api), requests(&description, &ids));
    assert!(all.len() > 1000, "{}", all.len());
    let (stranger, own_fleet) = (Api { token: String::new(), ..rail.clone() }, rail.send("GET fleet", "", "").body);
    for (line, body, own) in all {
        let refusal = stranger.send(&line, "", &body);
        assert_eq!(refusal.status, 401, "{line}");
        if line.starts_with("GET /api/v1/events") {
            continue;
        }
        let reply = rail.send(&line, "", &body);
        let words = reply.text() + &refusal.text();
        let told = words.split(|c: char| !c.is_alphanumeric() && c != '-').find(|word| ids.iter().any(|id| id == word));
        assert!(
            told.is_none_or(|id| id == own
                && (line.clone() + &body).contains(id)
                && (reply.status >= 400 || !line.starts_with("GET"))),
            "{line}: {words}"
        );
        if reply.status == 201 {
            // An ID that is free among the entries of this kind. It is the railway's own.
            assert_eq!(reply.json()["organization"], "rail", "{line}");
            rail.must(&line.replace("PUT", "DELETE"), json!(null));
        } else if reply.status == 200 && line.starts_with("POST") {
            assert_eq!(rail.send("POST fleet/apply?prune", "", &own_fleet).status, 200);
        } else if line.contains(&format!("/{own}")) {
            assert!((400..500).contains(&reply.status), "{line}: {words}");
        }
    }
    assert_eq!(state(&site.api), before);

    rail.must("PATCH users/joerg", json!({ "alias": "Ende" }));
    loop {
        let event = next_event(&mut events, "").1;
        assert_eq!(event["type"], "fleet", "{event}");
        if event["entry"] == "users/joerg" {
            break;
        }
    }
    site.run("token revoke signal-box").unwrap();
    assert!(events.lines().count() < 5 && rail.status_of("GET users") == 401);
}

#[test]
fn a_token_reaches_down_its_hierarchy_and_passes_on_no_more_than_it_has() {
    let site = Site::start(Engine::Sqlite);
    let [fire, station] = ["fire", "station"]
        .map(|id| site.token(id, &format!("--organization {id} --rights read-fleet,write-fleet,manage-tokens")));
    assert_eq!(
        [fire.each("users", "id"), station.each("users", "id"), station.each("roles", "id")],
        ["alice bob carol", "carol", "crew lead"]
    );
    for _ in 0..2 {
        assert_eq!(
            station.must("PUT users/dan", json!({ "password": "p", "role": "crew" }))["organization"],
            "station"
        );
    }
    for (line, body) in [
        ("PATCH users/dan", json!({ "organization": "fire" })),
        ("PATCH users/dan", json!({ "organization": null })),
        ("PATCH roles/crew", json!({ "floor_priority": 255 })),
        ("PATCH organizations/station", json!({ "call_priority": 255 })),
        ("PUT groups/top", json!({ "broadcast": "users", "system": true })),
        ("PUT radios/r", json!({ "instance": "urn:r", "temporary": { "password": "p", "role": "lead" } })),
        (
            "PUT tokens/up",
            json!({ "secret": "a-secret-that-is-long-enough", "rights": ["read-fleet"], "organization": "fire" }),
        ),
        (
            "PUT tokens/up",
            json!({ "secret": "a-secret-that-is-long-enough", "rights": ["read-fleet"], "organization": "" }),
        ),
    ] {
        assert_eq!(station.call(line, body).status, 422, "{line}");
    }
    assert_eq!(
        station
            .call("PUT tokens/more", json!({ "secret": "a-secret-that-is-long-enough", "rights": ["listen"] }))
            .status,
        403
    );
    assert_eq!([station.status_of("GET calls"), station.status_of("DELETE tokens/fire")], [403, 404]);

    site.api.must("PATCH groups/quiet", json!({ "members": ["alice", "joerg"] }));
    assert_eq!(
        fire.must("PATCH groups/quiet", json!({ "members": ["joerg", "bob"] }))["members"],
        json!(["joerg", "bob"])
    );
    let [hidden, absent] =
        ["joerg", "jxxxg"].map(|id| fire.call("PATCH groups/ops", json!({ "members": [id] })).text().replace(id, ""));
    assert_eq!(hidden, absent);
}
