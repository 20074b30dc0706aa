//! SIGKILL at seeded moments, while the fleet is being changed and a call is being recorded.

use std::time::Duration;

use floor::Urgency;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use rustix::process::Signal;
use serde_json::json;

use crate::handset::Handset;
use crate::is_in_lab;
use crate::records::frames;
use crate::site::{Api, Engine, Site};

on_both!(a_hundred_kills_lose_no_acknowledged_change);

/// Each change is a pair of users, or an attribute. Returns the number of the last one that was acknowledged.
fn write_until_it_dies(api: &Api, mut number: u32) -> u32 {
    loop {
        let next = number + 1;
        let (line, body) = match next % 4 {
            0 => ("PATCH users/joerg/attributes", json!({ "area": next.to_string() }).to_string()),
            _ => ("POST fleet/import", format!("id,alias,password\nleft,{next},p\nright,{next},p")),
        };
        match api.open(line, "", body.as_bytes()) {
            Ok((reply, _)) => assert_eq!(reply.status, 200),
            Err(_) => return number,
        }
        number = next;
    }
}

fn a_hundred_kills_lose_no_acknowledged_change(engine: Engine) {
    let (mut site, mut random, mut acknowledged, mut most_lost) = (Site::start(engine), StdRng::seed_from_u64(6), 0, 0);
    site.api.must("PATCH users/alice", json!({ "max_radios": 1000 }));
    site.api.must("PATCH users/bob", json!({ "max_radios": 1000 }));
    for round in 0..100 {
        let (api, wait) = (site.api.clone(), random.random_range(0..60));
        let radios = (is_in_lab() || round % 25 == 0)
            .then(|| ["alice", "bob"].map(|user| Handset::signed_in(&site, user, &["ops"])));
        let writer = std::thread::spawn(move || write_until_it_dies(&api, acknowledged));
        let spoken = 55 + wait as usize / 2;
        if let Some([alice, bob]) = &radios {
            alice.press("ops", Urgency::Normal);
            alice.talk(spoken);
            bob.hear(spoken);
        }
        std::thread::sleep(Duration::from_millis(if radios.is_some() { 0 } else { wait }));
        site.stop(Signal::KILL);
        acknowledged = writer.join().unwrap();
        let was_recorded = radios.map(drop).is_some();
        site.serve();

        let read = |path: &str, key: &str| {
            site.api.call(&format!("GET {path}"), json!(null)).json()[key]
                .as_str()
                .and_then(|it| it.parse().ok())
                .unwrap_or(0)
        };
        let (left, right, area): (u32, _, _) =
            (read("users/left", "alias"), read("users/right", "alias"), read("users/joerg/attributes", "area"));
        let last_import = acknowledged - u32::from(acknowledged > 0 && acknowledged % 4 == 0);
        assert!(
            left == right && left >= last_import && area >= acknowledged / 4 * 4,
            "{left} {right} {area} {acknowledged}"
        );
        if was_recorded {
            let latest =
                site.api.items("talkbursts?newest_first&limit=1").pop().filter(|record| record["audio"] == true);
            most_lost = most_lost.max(spoken.saturating_sub(latest.map_or(0, |record| frames(&site.api, &record))));
        }
    }
    assert!(acknowledged > 20 && site.run("audit verify --config talkburst.toml").is_ok());
    eprintln!("{acknowledged} changes were acknowledged, and a recording lost at most {} ms", most_lost * 20);
    assert!(!is_in_lab() || most_lost <= 50);
}
