//! Short runs of each work of `talkburst bench`. They check what arrives, and never how soon.

#[path = "common/process.rs"]
mod process;

use std::process::{Command, Output};
use std::sync::Mutex;

use serde_json::Value;

use process::{Served, talkburst};

/// Together they would be an overload, which the server rightly refuses.
static ONE_AT_A_TIME: Mutex<()> = Mutex::new(());

fn bench(arguments: &str) -> Command {
    let mut command = talkburst();
    command.arg("bench").args(arguments.split(' ')).env("TALKBURST_PASSWORD", "a shared secret");
    command
}

fn output(arguments: &str) -> Output {
    let _turn = ONE_AT_A_TIME.lock();
    bench(arguments).output().unwrap()
}

/// Of a run that lost nothing.
fn report(arguments: &str) -> Value {
    let output = output(&format!("{arguments} --json"));
    assert!(output.status.success(), "{output:?}");
    let report: Value = serde_json::from_slice(&output.stdout).unwrap();
    assert_eq!((&report["frames_lost"], &report["frames_clipped"]), (&0.into(), &0.into()));
    assert_eq!(report["frames_delivered"], report["frames_expected"]);
    report
}

fn count(report: &Value, wait: &str) -> u64 {
    report["latency_ms"][wait]["count"].as_u64().unwrap_or(0)
}

#[test]
fn the_fan_out_loses_nothing_in_either_suite() {
    for (choice, suite) in [("cm", "AES_CM_128_HMAC_SHA1_80"), ("gcm", "AEAD_AES_128_GCM")] {
        let report = report(&format!("--listeners 30 --seconds 1 --rounds 1 --suite {choice}"));
        assert_eq!((&report["suite"], &report["frames_delivered"]), (&suite.into(), &(30 * 50).into()));
        assert!(report["ratio"]["median"].is_f64(), "{report}");
    }
}

#[test]
fn a_group_that_is_spread_over_three_threads_gets_every_frame_in_order() {
    let report = report("--listeners 300 --seconds 1 --rounds 1 --threads 3 --max-load 100 --no-bare-loop");
    assert_eq!((&report["frames_delivered"], count(&report, "kpi3_talker_to_last_listener")), (&15_000.into(), 50));
}

#[test]
fn by_multicast_a_frame_is_one_packet_however_many_listen() {
    for listeners in [3, 30] {
        let report = report(&format!("--multicast --listeners {listeners} --seconds 1 --rounds 3 --max-load 100"));
        assert_eq!(report["frames_delivered"], listeners * 150);
        assert_eq!(report["server_packets_per_frame"]["min"], 1.0, "{report}");
    }
}

#[test]
fn the_benchmark_measures_each_kpi_under_load() {
    let report = report("load --groups 5 --seconds 6 --max-load 100");
    for wait in [
        "kpi1_press_to_grant",
        "kpi2_group_call",
        "kpi2_private_call",
        "kpi2_emergency_call",
        "kpi3_talker_to_listener",
        "kpi4_late_entry",
    ] {
        let times = ["p50", "p95", "p99", "max"].map(|name| report["latency_ms"][wait][name].as_f64().expect(wait));
        assert!(times.is_sorted(), "{report}");
    }
}

#[test]
fn every_member_of_a_big_call_hears_its_first_frame() {
    for arguments in ["--transport tcp", "--pre-established"] {
        let report = report(&format!("big-call --members 40 --rounds 1 --max-load 100 {arguments}"));
        assert_eq!([count(&report, "press_to_first_frame"), count(&report, "kpi4_late_entry")], [41, 20]);
    }
}

#[test]
fn a_radius_call_invites_every_member() {
    let report = report("radius --radios 120 --members 20 --rounds 2 --max-load 100");
    assert_eq!(count(&report, "granted_and_all_invited"), 2);
}

#[test]
fn radios_sign_in_over_tls() {
    assert_eq!(count(&report("sign-in --radios 150 --transport tls"), "sign_in"), 150);
}

#[test]
fn it_drives_a_running_server_and_says_when_the_fleet_is_wrong() {
    let fleet = String::from_utf8(output("sign-in --radios 20 --print-fleet").stdout).unwrap();
    let server =
        Served::with("domain = 'example.org'\nsip.listen = ['udp://127.0.0.1:0']\nhttp.listen = '127.0.0.1:0'", &fleet);
    let target = format!("--server {} --metrics {}", server.url("udp"), server.address("http"));
    let report = report(&format!("sign-in --radios 20 {target}"));
    assert!(count(&report, "sign_in") == 20 && report["server_cpu_us_per_radio"].is_f64(), "{report}");
    let refused = output(&format!("sign-in --radios 21 {target}"));
    assert!(!refused.status.success() && String::from_utf8_lossy(&refused.stderr).contains("--print-fleet"));
}

#[test]
fn an_end_to_end_call_keeps_its_audio_through_a_change_of_key() {
    let report = report("end-to-end --members 10 --rounds 1");
    assert_eq!((count(&report, "kpi4_late_entry"), &report["rekeyed_members"]), (20, &31.into()));
}
