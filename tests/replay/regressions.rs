//! The captures in pcaps/ replay, and a change does not.

use std::fs;

use crate::{assert_says, pcaps, position, replay, replay_bytes};

#[test]
fn every_capture_in_pcaps_replays_without_a_difference() {
    let mut names =
        Vec::from_iter(fs::read_dir(pcaps("")).unwrap().map(|it| it.unwrap().file_name().into_string().unwrap()));
    names.retain(|name| name.ends_with(".pcap") || name.ends_with(".pcapng"));
    assert!(names.len() >= 12, "{names:?}");
    for name in names {
        let (status, report) = replay_bytes(&fs::read(pcaps(&name)).unwrap(), &name);
        assert!(status == 0 && !report.contains("in 0 SIP"), "{name}:\n{report}");
    }
}

#[test]
fn replay_catches_a_changed_floor_decision() {
    // With a longer queue, the server queues the request that it had denied. All floor control is SRTCP.
    let folder = tempfile::tempdir().unwrap();
    let config = folder.path().join("talkburst.toml");
    let fleet = fs::read_to_string(pcaps("floor-queue.fleet.toml")).unwrap().replace("depth = 1", "depth = 2");
    fs::write(folder.path().join("floor-queue.fleet.toml"), fleet).unwrap();
    fs::copy(pcaps("floor-queue.toml"), &config).unwrap();
    assert_says(
        replay(&pcaps("floor-queue.pcap"), &["--config".as_ref(), config.as_ref()]),
        1,
        &["<== first difference", "sends to cat", "captured: Floor Deny", "replayed: Floor Queue Position 2"],
    );
}

#[test]
fn replay_catches_a_changed_header_and_a_changed_frame() {
    let original = fs::read(pcaps("sipp-refusals.pcapng")).unwrap();
    let mut bytes = original.clone();
    bytes[position(&original, b"\"120 user").unwrap() + 3] = b'1';
    assert_says(replay_bytes(&bytes, "none"), 1, &["\"121 user", "\"120 user"]);

    // SIPp's frame is changed, so the radio's SRTP no longer holds what SIPp said.
    let speech = fs::read(pcaps("../src/cli/demo/speech/acknowledge.awb")).unwrap();
    let mut bytes = fs::read(pcaps("sipp-talk.pcapng")).unwrap();
    let frame = position(&bytes, &speech[9 + 20 * 33..][..33]).unwrap();
    bytes[frame + 3] ^= 1;
    assert_says(replay_bytes(&bytes, "none"), 1, &["sends to ann", "captured: audio", "replayed: audio"]);
}
