//! tshark decodes captures of the demo, with no hints about ports.

use crate::capture::Capture;

const FLOOR: &str = "rtcp.app.name == \"MCPT\"";

/// The packets that carry speech: the demo counts the frames on their way up and down.
fn audio_packets(capture: &Capture) -> usize {
    let (_, counts) = capture.narration.rsplit_once("Every listener got every frame:").unwrap();
    counts.split_whitespace().filter_map(|word| word.parse::<usize>().ok()).sum()
}

fn assert_signalling(capture: &Capture) {
    let methods = capture.distinct("sip.Method", &["sip.Method"]);
    assert_eq!(methods, ["ACK", "BYE", "INFO", "INVITE", "MESSAGE", "NOTIFY", "PUBLISH", "REGISTER", "SUBSCRIBE"]);
    let lines = capture.distinct("sdp", &["sdp.media.media", "sdp.media.proto"]);
    assert_eq!(lines, ["audio,application RTP/SAVP,udp"]);
    assert_eq!(capture.distinct("sdp && xml.cdata == \"prearranged\"", &["sip.CSeq.method"]), ["INVITE"]);
    let affiliated = "xml.attribute == \"status=\\\"affiliated\\\"\"";
    assert_eq!(
        capture.distinct(affiliated, &["sip.to.user"]),
        ["chief", "control", "engine-1", "ladder-2", "train-1", "train-2", "train-3"]
    );
}

fn assert_floor_control(capture: &Capture) {
    let fields = [
        "rtcp.app.subtype",
        "rtcp.mcptt.granted_partys_id",
        "rtcp.app_data.mcptt.priority",
        "rtcp.app_data.mcptt.duration",
        "rtcp.app_data.mcptt.rej_cause.floor_revoke",
        "rtcp.app_data.mcptt.queue_pos_inf",
    ];
    let messages = capture.distinct(FLOOR, &fields);
    // The second subtype of Granted and Taken is that of our extension, in the same datagram.
    for (meaning, row) in [
        ("Request", "0"),
        ("Granted to a responder for 30 s", "1,0 50 30"),
        ("Granted to a commander for 30 s", "1,0 150 30"),
        ("Taken", "2,0 sip:engine-1@example.org"),
        ("Taken from the queue", "2,0 sip:ladder-2@example.org"),
        ("Taken by override", "2,0 sip:chief@example.org"),
        ("Release", "4"),
        ("Idle", "5"),
        ("Revoke for pre-emption", "6 4"),
        ("Queue Position Info for the first place", "9 1"),
    ] {
        assert!(messages.iter().any(|message| message == row), "no {meaning} in {messages:#?}");
    }
}

fn assert_marks(capture: &Capture) {
    for (filter, dscp) in [("rtp.seq", "46"), (FLOOR, "40"), ("sip", "40")] {
        assert_eq!(capture.distinct(filter, &["ip.dsfield.dscp"]), [dscp], "{filter}");
    }
}

#[test]
fn the_demo_decodes_as_sip_srtp_and_floor_control() {
    let Some(capture) = Capture::of_demo(&["--seconds", "10"]) else { return };
    capture.assert_nothing_is_wrong();
    assert_signalling(&capture);
    assert_floor_control(&capture);
    assert_marks(&capture);
    assert_eq!(capture.rows("srtp.enc_payload", &["rtp.seq"]).len(), audio_packets(&capture));
    let reports = "(rtcp || srtcp) && ip.dsfield.dscp == 46";
    assert_eq!(capture.distinct(reports, &["rtcp.pt", "srtcp.e"]), ["200 1", "201 1"]);
    assert_eq!(capture.rows("amr", &["frame.number"]), [""; 0], "speech in the clear");
}

#[test]
fn the_unencrypted_demo_decodes_as_amr_wb_and_reports() {
    let Some(capture) = Capture::of_demo(&["--seconds", "10", "--encrypt", "none"]) else { return };
    capture.assert_nothing_is_wrong();
    assert_marks(&capture);
    assert_eq!(capture.rows("amr.wb.toc.ft && amr.toc.q == 1", &["rtp.seq"]).len(), audio_packets(&capture));

    let talkers = capture.distinct("amr", &["rtp.ssrc"]);
    let senders = capture.distinct("rtcp.pt == 200 && rtcp.sender.packetcount > 0", &["rtcp.senderssrc"]);
    // A report block comes first among the sources that a compound packet names.
    let received = capture.distinct("rtcp.pt == 201 && rtcp.ssrc.cum_nr == 0", &["rtcp.ssrc.identifier"]);
    for reported in [senders, received] {
        let is_talker = |ssrcs: &String| talkers.iter().any(|talker| ssrcs.starts_with(talker));
        assert!(!reported.is_empty() && reported.iter().all(is_talker), "{reported:?} are not among {talkers:?}");
    }
}
