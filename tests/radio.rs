//! `talkburst radio` and `talkburst serve`, as real processes on loopback.

#[path = "common/process.rs"]
mod process;
#[path = "common/shared.rs"]
mod shared;

use std::fs;
use std::net::UdpSocket;
use std::path::Path;

use media::amr::{self, Decoder, Encoder, FRAME_SAMPLES};
use process::{Process, Served, talkburst};
use rustix::process::Signal;
use serde_json::{Value, json};

const SPEECH: &[u8] = include_bytes!("../src/cli/demo/speech/on-scene.awb");
const WAV: hound::WavSpec =
    hound::WavSpec { channels: 1, sample_rate: 16_000, bits_per_sample: 16, sample_format: hound::SampleFormat::Int };
const CREW: [&str; 3] = ["engine-1", "ladder-2", "chief"];

#[test]
fn the_example_carries_speech_from_one_radio_to_two() {
    let Some(example) = shared::shared("example") else { return };
    let folder = tempfile::tempdir().unwrap();
    for name in ["talkburst.toml", "fleet.toml"] {
        fs::copy(example.join(name), folder.path().join(name)).unwrap();
    }
    let listeners = carry_speech(&Served::in_folder(folder), ["alice", "bob", "carol"], "--group fire-ops");
    let alice = json!({ "id": "sip:alice@example.org", "alias": "Engine 1", "organization": "County Fire and Rescue" });
    for listener in &listeners {
        let call = listener.only("call_started");
        assert_eq!((&call["group"], &call["group_alias"]), (&json!("fire-ops"), &json!("Fire Operations")));
        assert_eq!(call["tone"], true);
        assert_eq!(listener.only("talkburst_heard")["talker"], alice);
    }
}

#[test]
fn speech_is_carried_over_tcp_with_the_other_suite_and_packing_and_no_tone() {
    let server = Served::initialized("127.0.0.1");
    let options = "--group operations --suite AES_CM_128_HMAC_SHA1_80 --octet-aligned --no-tone";
    for listener in carry_speech(&server, CREW, &format!("--server {} {options}", server.url("tcp"))) {
        let call = listener.only("call_started");
        assert_eq!((&call["suite"], &call["tone"]), (&json!("AES_CM_128_HMAC_SHA1_80"), &json!(false)));
    }
}

#[test]
fn speech_is_carried_over_tls_to_a_host_name() {
    let server = Served::initialized("127.0.0.1");
    let port = server.address("tls").port();
    carry_speech(&server, CREW, &format!("--server tls://localhost:{port} --ca certificate.pem --group operations"));
}

#[test]
fn speech_is_carried_over_ipv6() {
    if UdpSocket::bind("[::1]:0").is_err() {
        return eprintln!("skipped: this machine has no IPv6 loopback");
    }
    let server = Served::initialized("[::1]");
    carry_speech(&server, CREW, &format!("--server {} --group operations", server.url("udp")));
}

#[test]
fn speech_is_carried_in_a_chat_group() {
    let server = Served::initialized("127.0.0.1");
    carry_speech(&server, CREW, &format!("--server {} --group fireground --join", server.url("udp")));
}

#[test]
fn a_request_is_queued_withdrawn_and_granted_in_turn() {
    let server = Served::initialized("127.0.0.1");
    let [mut first, mut second] = ["engine-1", "ladder-2"].map(|user| Radio::ready(&server, user, ""));
    first.0.write_line("press");
    first.next("floor_granted");
    second.next("floor_taken");
    for command in ["press operations", "position", "release\npress"] {
        second.0.write_line(command);
        assert_eq!(second.next("floor_queued")["position"], 1);
    }
    first.0.write_line("release");
    second.next("floor_granted");
    assert_eq!(first.next("floor_taken")["talker"]["alias"], "Ladder 2");

    second.0.write_line("shout");
    assert!(second.next("error")["cause"].as_str().unwrap().starts_with("unknown command \"shout\""));
    second.0.write_line("quit");
    second.succeeds();
}

#[test]
fn a_radio_that_seems_off_transmits_and_shows_nothing() {
    let server = Served::initialized("127.0.0.1");
    let [mut dark, mut listener] = ["engine-1", "ladder-2"].map(|user| Radio::ready(&server, user, ""));
    dark.0.write_line("seem-off on");
    // By its second talkburst, it has learned of the call that its first began.
    for _ in 0..2 {
        dark.0.write_line("press");
        assert_eq!(listener.next("floor_taken")["talker"]["alias"], "Engine 1");
        dark.0.write_line("release");
        listener.next("floor_idle");
    }
    dark.0.write_line("seem-off off\nshout");
    dark.next("error");
    assert!(!dark.0.stdout.seen.iter().any(|line| line.contains("call_started")));
}

#[test]
fn private_broadcast_and_emergency_calls_and_alerts_work_from_commands() {
    let fleet = r#"
        role = [{ id = "all", allow = ["private-call", "broadcast", "emergency-call", "emergency-alert", "revoke"] }]
        user = [{ id = "a", role = "all", password = "p" }, { id = "b", role = "all", password = "p" }]
        group = [{ id = "operations", members = ["a", "b"] }]
    "#;
    let server =
        Served::with("domain = 'example.org'\nsip.listen = ['udp://127.0.0.1:0']\nhttp.listen = '127.0.0.1:0'", fleet);
    write_speech(&server.folder().join("speech.wav"));
    let [mut a, mut b] = ["a", "b"].map(|user| Radio::ready(&server, user, ""));
    for options in ["manual", "manual duplex"] {
        a.0.write_line(&format!("call b {options}"));
        assert_eq!(b.next("ringing")["group"], "@a");
        b.0.write_line("answer\nplay speech.wav");
        assert_eq!(a.next("talkburst_heard")["frames"], b.next("talkburst_sent")["frames"]);
        a.0.write_line("leave");
        b.next("call_ended");
    }
    // An automatic answer selects the call, and its end selects the group again.
    a.0.write_line("press @b\nrelease");
    assert_eq!((&b.next("call_started")["group"], &b.next("selected")["group"]), (&json!("@a"), &json!("@a")));
    b.0.write_line("leave");
    assert_eq!(b.next("selected")["group"], "operations");
    while a.next("call_started")["answered_by"] != "sip:b@example.org" {}
    a.next("call_ended");
    a.0.write_line("broadcast");
    assert_eq!(b.next("call_started")["broadcast"], true);
    b.next("floor_taken");
    b.0.write_line("revoke");
    assert_eq!(a.next("floor_revoked")["code"], 7);
    a.next("call_ended");
    a.0.write_line("alert 50.94 6.96");
    assert!((b.next("alert")["latitude"].as_f64().unwrap() - 50.94).abs() < 0.001);
    a.0.write_line("press");
    assert_eq!(b.next("call_started")["urgency"], "emergency");
    a.0.write_line("release\ncancel-alert");
    b.next("alert_cancelled");
    a.0.write_line("cancel");
    assert_eq!(b.next("urgency")["urgency"], "normal");
}

#[test]
fn a_signal_leaves_a_valid_recording_and_the_end_of_input_does_not_quit() {
    let server = Served::initialized("127.0.0.1");
    let expected = write_speech(&server.folder().join("two words.wav"));
    let mut listener = Radio::ready(&server, "ladder-2", "--record heard.wav");
    listener.0.close_stdin();
    let mut talker = Radio::ready(&server, "engine-1", "");
    for _ in 0..2 {
        talker.0.write_line("play two words.wav");
        talker.next("talkburst_sent");
    }
    for _ in 0..2 {
        listener.next("talkburst_heard");
    }
    listener.0.signal(Signal::TERM);
    listener.succeeds();
    assert!(read_wav(&server.folder().join("heard.wav")) == expected.repeat(2), "the recording differs");
}

#[test]
fn an_override_fails_the_play() {
    let server = Served::initialized("127.0.0.1");
    write_wav(&server.folder().join("long.wav"), &vec![0; 25 * 16_000]);
    let mut chief = Radio::ready(&server, "chief", "");
    let mut talker = Radio::ready(&server, "engine-1", "--play long.wav");
    chief.next("floor_taken");
    chief.0.write_line("press");
    talker.fails_with("the floor was revoked: overridden");
}

#[test]
fn what_the_server_refuses_is_explained() {
    let server = Served::initialized("127.0.0.1");
    let start = |options: &str| Radio::start(&server, "engine-1", &format!("--server {} {options}", server.url("udp")));
    start("--password wrong").fails_with("check the user, the password");
    start("--group nowhere").fails_with("refused the group nowhere");
    start("--join").fails_with("name one with --group");
    start("--group fireground --join --encryption off").fails_with("cannot join fireground");
}

#[test]
fn a_bad_file_stops_the_radio_before_it_signs_in() {
    let server = Served::initialized("127.0.0.1");
    for (option, cause) in [("--play fleet.toml", "not a WAV file"), ("--record no/such.wav", "cannot record to")] {
        let mut radio = Radio::start(&server, "engine-1", &format!("--server {} {option}", server.url("udp")));
        radio.fails_with(cause);
        assert_eq!(radio.0.stdout.seen.len(), 1);
    }
}

#[test]
fn an_untrusted_certificate_is_refused() {
    let server = Served::initialized("127.0.0.1");
    assert!(talkburst().arg("init").arg(server.folder().join("other")).output().unwrap().status.success());
    for trust in ["", "--ca other/certificate.pem"] {
        Radio::start(&server, "engine-1", &format!("--server {} {trust}", server.url("tls")))
            .fails_with("give the server's certificate with --ca");
    }
}

#[test]
fn a_silent_server_is_given_up() {
    let silent = UdpSocket::bind("127.0.0.1:0").unwrap();
    let options = format!("radio --json --user a --password b --server udp://{}", silent.local_addr().unwrap());
    Radio(Process::start(talkburst().args(options.split(' ')))).fails_with("the server does not answer");
}

/// The first user plays speech over SRTP, and the other two must record all of it.
fn carry_speech(server: &Served, [talker, listeners @ ..]: [&str; 3], options: &str) -> [Radio; 2] {
    let expected = write_speech(&server.folder().join("speech.wav"));
    let frames = expected.len() / FRAME_SAMPLES;
    let mut radios = listeners.map(|user| {
        let mut radio = Radio::start(server, user, &format!("{options} --record {user}.wav --talkbursts 1"));
        radio.next(if options.contains("--join") { "call_started" } else { "affiliated" });
        radio
    });
    let mut talker = Radio::start(server, talker, &format!("{options} --play speech.wav"));
    talker.succeeds();
    assert_eq!(talker.only("talkburst_sent")["frames"], frames);
    assert!(talker.only("call_started")["suite"].is_string());
    for (radio, user) in radios.iter_mut().zip(listeners) {
        radio.succeeds();
        let heard = radio.only("talkburst_heard");
        assert_eq!((&heard["frames"], &heard["lost"]), (&json!(frames), &json!(0)));
        assert!(radio.only("call_started")["suite"].is_string());
        assert!(read_wav(&server.folder().join(format!("{user}.wav"))) == expected, "{user}'s recording differs");
    }
    radios
}

/// Writes speech that ends within a frame, and returns what a listener should hear.
fn write_speech(path: &Path) -> Vec<i16> {
    let mut decoder = Decoder::default();
    let mut speech: Vec<_> = amr::read_storage(SPEECH).unwrap().iter().flat_map(|it| decoder.decode(it)).collect();
    speech.truncate(speech.len() - 100);
    write_wav(path, &speech);
    speech.extend([0; 100]);
    let (mut encoder, mut decoder) = (Encoder::default(), Decoder::default());
    speech.as_chunks().0.iter().flat_map(|samples| decoder.decode(&encoder.encode(samples))).collect()
}

fn write_wav(path: &Path, samples: &[i16]) {
    let mut file = hound::WavWriter::create(path, WAV).unwrap();
    samples.iter().for_each(|&sample| file.write_sample(sample).unwrap());
    file.finalize().unwrap();
}

fn read_wav(path: &Path) -> Vec<i16> {
    let file = hound::WavReader::open(path).unwrap();
    assert_eq!(file.spec(), WAV);
    file.into_samples().map(Result::unwrap).collect()
}

struct Radio(Process);

impl Radio {
    /// It runs in the server's folder.
    fn start(server: &Served, user: &str, options: &str) -> Self {
        let mut command = talkburst();
        command.current_dir(server.folder()).env("TALKBURST_PASSWORD", server.password(user));
        Self(Process::start(command.args(["radio", "--json", "--user", user]).args(options.split_whitespace())))
    }

    /// Affiliated to `operations`.
    fn ready(server: &Served, user: &str, options: &str) -> Self {
        let mut radio =
            Self::start(server, user, &format!("--server {} --group operations {options}", server.url("udp")));
        radio.next("affiliated");
        radio
    }

    #[track_caller]
    fn next(&mut self, event: &str) -> Value {
        self.0.next_event(event)
    }

    /// The one event of this kind so far.
    #[track_caller]
    fn only(&self, event: &str) -> Value {
        let events = self.0.stdout.seen.iter().map(|line| serde_json::from_str::<Value>(line).unwrap());
        let mut found: Vec<_> = events.filter(|found| found["event"] == event).collect();
        assert_eq!(found.len(), 1, "{event}");
        found.remove(0)
    }

    #[track_caller]
    fn succeeds(&mut self) {
        assert!(self.0.wait().success());
        assert!(self.only("signed_out")["time_ms"].is_u64());
    }

    #[track_caller]
    fn fails_with(&mut self, cause: &str) {
        assert_eq!(self.0.wait().code(), Some(1));
        assert!(self.0.stderr.seen.concat().contains(cause), "no {cause:?}");
        assert!(self.only("error")["cause"].as_str().unwrap().contains(cause));
    }
}
