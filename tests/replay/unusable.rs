//! A capture that cannot be replayed gets a message that names the cause.

use std::fs;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use crate::link_layers::rewrite;
use crate::{assert_says, pcaps, position, replay_bytes};

const FOREIGN: &str = "kamailio-group.pcap";

#[test]
fn a_cut_off_or_foreign_capture_names_the_cause() {
    let [own, foreign] = ["sipp-talk.pcapng", FOREIGN].map(|name| fs::read(pcaps(name)).unwrap());
    let mut newer = own.clone();
    newer[position(&own, b"talkburst-capture 1").unwrap() + 18] = b'9';
    let only = |keep: fn(&[u8]) -> bool| rewrite(FOREIGN, 101, |_, ip| Vec::from_iter(keep(ip).then(|| ip.to_vec())));
    for (bytes, config, cause) in [
        (&own[..own.len() - 9], "none", "cut off after packet"),
        (&own[..40], "none", "cut off before its first packet"),
        (&foreign[..foreign.len() - 9], FOREIGN, "cut off after packet"),
        (&foreign[..24], FOREIGN, "no packets"),
        (&newer, "none", "needs a newer Talkburst"),
        (b"", "none", "empty"),
        (b"INVITE sip:a SIP/2.0", "none", "neither a pcap nor a pcapng"),
        (b"\x1f\x8b\x08\0", "none", "compressed"),
        (&foreign, "none", "add --config"),
        (&foreign, "floor-queue", "name the server's address with --server"),
        (&rewrite(FOREIGN, 105, |_, ip| vec![ip.to_vec()]), FOREIGN, "link type"),
        (&only(|ip| ip.len() < 150), FOREIGN, "no SIP requests"),
        (&only(|ip| ip[12..16] != [127, 0, 0, 2]), FOREIGN, "capture both directions"),
    ] {
        assert_says(replay_bytes(bytes, config), 2, &["error: cannot replay", cause]);
    }
}

#[test]
fn no_damage_to_a_capture_causes_a_panic() {
    let mut random = StdRng::seed_from_u64(1);
    for name in ["one-call.pcapng", "baresip-rung-g722.pcapng", "floor-queue.pcap"] {
        let original = fs::read(pcaps(name)).unwrap();
        for round in 0..40 {
            let mut bytes = original.clone();
            for _ in 0..1 << (round % 6) {
                bytes[random.random_range(0..original.len())] = random.random();
            }
            let (status, report) = replay_bytes(&bytes, name);
            assert!(status <= 2, "{name}, round {round}:\n{report}");
        }
    }
}
