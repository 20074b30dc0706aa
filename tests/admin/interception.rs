//! Lawful interception, and what an ordinary administrator sees of it.

use std::io::{BufRead, BufReader};
use std::net::TcpListener;
use std::time::Duration;

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::handset::Handset;
use crate::site::{Engine, Site};

const TOKEN: &str = "the-token-of-the-interceptor";

#[test]
fn a_targets_calls_are_delivered_and_no_administrator_can_tell() {
    let destination = TcpListener::bind("127.0.0.1:0").unwrap();
    let mut site =
        Site::new(Engine::Sqlite, &format!("interception.destination = 'tcp://{}'", destination.local_addr().unwrap()));
    let serve = |site: &mut Site| {
        site.serve_by(site.command("serve --config talkburst.toml").env("TALKBURST_INTERCEPTION_TOKEN", TOKEN))
    };
    serve(&mut site);
    let (own, warrant) = (site.bearing(TOKEN), json!({ "reference": "case-4711", "until": "2999-01-01T00:00:00Z" }));
    assert_eq!(
        [
            site.api.call("PUT /li/v1/targets/bob", warrant.clone()).status,
            site.api.status_of("GET /li/v1/audit"),
            own.status_of("GET users")
        ],
        [404, 404, 401]
    );
    own.must("PUT /li/v1/targets/bob", warrant);
    let mut log = site.stop(Signal::KILL);
    serve(&mut site);

    let [alice, bob] = ["alice", "bob"].map(|user| Handset::signed_in(&site, user, &["quiet"]));
    alice.say("quiet", 5, &bob);
    let mut lines = destination.incoming().flat_map(|stream| {
        let stream = stream.unwrap();
        stream.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
        BufReader::new(stream).lines()
    });
    let mut delivered = Vec::<Value>::new();
    while delivered.iter().filter(|it| it["talker"] == "alice" && it["payload"].is_string()).count() < 5 {
        delivered.push(serde_json::from_str(&lines.next().unwrap().unwrap()).unwrap());
    }
    assert!(delivered.iter().all(|it| it["target"] == "bob" && it["reference"] == "case-4711"));
    assert!(delivered[0]["user"] == "bob" && delivered.iter().any(|it| it["call"].is_string() && it["user"] == "bob"));
    own.must("DELETE /li/v1/targets/bob", json!(null));
    assert_eq!([0, 1].map(|place| own.get("/li/v1/audit")[place]["action"].clone()), ["start", "stop"]);

    site.run("backup all.jsonl --config talkburst.toml").unwrap();
    assert_eq!(site.api.each("talkbursts", "audio"), "false");
    log.extend(
        ["/metrics", "audit", "status", "openapi.json"]
            .map(|path| site.api.send(&format!("GET {path}"), "", "").text()),
    );
    log += &site.stop(Signal::TERM);
    log.extend(["all.jsonl", "data/interception.trail"].map(|name| std::fs::read_to_string(site.path(name)).unwrap()));
    assert!(!log.contains("case-4711") && !log.contains("intercept"));
}
