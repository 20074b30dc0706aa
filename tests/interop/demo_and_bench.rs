//! The two commands that check their own delivery.

use std::process::Command;

use crate::tools::{TALKBURST, run};

#[test]
fn the_demo_delivers_every_frame_with_everything_encrypted() {
    let output = run(Command::new(TALKBURST).args(["demo", "--encrypt", "all", "--seconds", "3", "--port", "0"]));
    assert!(output.contains("Every listener got every frame"), "{output}");
}

#[test]
fn the_benchmark_loses_nothing_in_either_suite() {
    for (choice, suite) in [("cm", "AES_CM_128_HMAC_SHA1_80"), ("gcm", "AEAD_AES_128_GCM")] {
        let arguments = ["bench", "--listeners", "30", "--seconds", "1", "--rounds", "1", "--json", "--suite", choice];
        let report: serde_json::Value = serde_json::from_str(&run(Command::new(TALKBURST).args(arguments))).unwrap();
        assert_eq!(report["suite"], suite);
        assert_eq!(report["frames_lost"], 0);
        assert_eq!(report["frames_delivered"], report["frames_expected"]);
        assert!(report["frames_delivered"].as_u64() >= Some(30 * 50), "{report}");
    }
}
