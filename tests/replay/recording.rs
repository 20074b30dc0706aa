//! A real server writes a file for each call.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use rustix::process::Signal;

use crate::process::{Process, Served, talkburst};
use crate::{assert_says, position, replay};

#[test]
fn a_call_over_tls_is_captured_privately_and_replays_alone() {
    let folder = Served::initial_files("127.0.0.1");
    let config = folder.path().join("talkburst.toml");
    fs::write(&config, fs::read_to_string(&config).unwrap().replace("#   mode = \"calls\"", "mode = \"calls\""))
        .unwrap();
    let mut server = Served::in_folder(folder);
    let [mut talker, mut listener] = ["engine-1", "ladder-2"].map(|user| {
        let mut radio = talkburst();
        radio.current_dir(server.folder()).env("TALKBURST_PASSWORD", server.password(user));
        radio.args(["radio", "--json", "--group", "operations", "--ca", "certificate.pem", "--user", user]);
        let mut radio = Process::start(radio.args(["--server", &server.url("tls")]));
        radio.next_event("affiliated");
        radio
    });
    talker.write_line("press");
    listener.next_event("floor_taken");
    std::thread::sleep(std::time::Duration::from_millis(500));
    talker.write_line("release");
    listener.next_event("talkburst_heard");
    server.process.signal(Signal::TERM);
    server.process.wait();

    let captures = server.folder().join("data/captures");
    let files = Vec::from_iter(fs::read_dir(&captures).unwrap().map(|entry| entry.unwrap().path()));
    let [file] = &files[..] else { panic!("{files:?}") };
    assert!(file.to_str().unwrap().contains("Z-operations-"), "{file:?}");
    assert_eq!([&captures, file].map(|path| fs::metadata(path).unwrap().permissions().mode() & 0o777), [0o700, 0o600]);
    let bytes = fs::read(file).unwrap();
    assert_eq!(position(&bytes, server.password("engine-1").as_bytes()), None);
    assert!(position(&bytes, format!("response=\"{}", "0".repeat(32)).as_bytes()).is_some());
    assert_says(replay(file, &[]), 0, &["Floor Taken by sip:engine-1@example.org", "audio (AMR-WB)", "No difference"]);
}
