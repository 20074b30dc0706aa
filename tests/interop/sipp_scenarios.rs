//! Each scenario in tests/sipp that plays one radio runs against a real server, beside a radio of ours.

use std::path::Path;
use std::process::Command;

use crate::process::Process;
use crate::site::{self, Radio, Site};
use crate::tools::{installed, run};

const FLEET: &str = r#"
role = [{ id = "crew", allow = ["private-call", "emergency-call"] }]
user = [{ id = "ann", role = "crew", password = "p" }, { id = "sipp", role = "crew", password = "p" }]
group = [{ id = "ops", members = ["ann", "sipp"] }]
"#;
const OPTIONS: &str = "127.0.0.1:5060 -s sipp -ap p -key domain example.org -key group ops -key callee ann -m 1 \
    -i 127.0.0.1 -p 5080 -mp 6100 -key floor_port 6102 -d 500 -nostdin -timeout 30s -timeout_error";

fn sipp(site: &Site, scenario: &str) -> Command {
    let mut sipp = site.inside.command("sipp");
    sipp.current_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/sipp"));
    sipp.args(["-sf", &format!("{scenario}.xml")]).args(OPTIONS.split(' '));
    sipp
}

/// SIPp's own checks must pass, and then `check`.
fn play(scenario: &str, check: fn(&mut Site, &mut Radio)) {
    if !installed(&["sipp"]) {
        return;
    }
    site::run(&format!("sipp-{scenario}"), "media.encryption = 'optional'", FLEET, |site| {
        let mut ann = site.affiliated("--user ann");
        run(&mut sipp(site, scenario));
        check(site, &mut ann);
        site.server.stderr.find("signed out user=sipp");
    });
}

#[test]
fn sipp_signs_in_and_out() {
    play("sign-in", |site, _| drop(site.server.stderr.find("signed in user=sipp")));
}

#[test]
fn sipp_affiliates() {
    play("affiliation", |site, _| drop(site.server.stderr.find(r#"user=sipp groups="ops""#)));
}

#[test]
fn sipp_makes_a_private_call() {
    play("private", |_, ann| {
        assert_eq!(ann.next("call_started")["group"], "@sipp");
        ann.next("call_ended");
    });
}

#[test]
fn sipp_declares_an_emergency_and_cancels_it() {
    play("emergency", |_, ann| {
        assert_eq!(ann.next("call_started")["urgency"], "emergency");
        while ann.next("urgency")["urgency"] != "normal" {}
    });
}

#[test]
fn sipp_is_refused_with_the_standard_causes() {
    play("refusals", |site, _| {
        for status in [404, 403, 488] {
            site.server.stderr.find(&format!("status={status}"));
        }
    });
}

#[test]
fn sipp_asks_for_the_floor_and_is_heard() {
    play("talk", |_, ann| {
        let heard = ann.next("talkburst_heard");
        assert_eq!(heard["talker"]["id"], "sip:sipp@example.org");
        assert_eq!((&heard["frames"], &heard["lost"]), (&55.into(), &0.into()));
    });
}

#[test]
fn the_member_scenario_takes_a_private_call_and_outlasts_an_emergency() {
    for (call, end) in [("press @sipp", "leave"), ("press ops emergency", "release\ncancel")] {
        let fleet = FLEET.replace("members =", "hang_time = '1s', members =");
        let act = |site: &mut Site| {
            let mut member = Process::start(sipp(site, "member").args(["-oocsf", "answer.xml"]));
            site.server.stderr.find(r#"user=sipp groups="ops""#);
            let mut ann = site.affiliated("--user ann");
            ann.tell(call, "floor_granted");
            std::thread::sleep(std::time::Duration::from_millis(500));
            ann.0.write_line(end);
            assert!(member.wait().success());
            assert!(!member.stderr.seen.concat().contains("Failed regexp"));
        };
        installed(&["sipp"]).then(|| site::run("sipp-member", "media.encryption = 'optional'", &fleet, act));
    }
}
