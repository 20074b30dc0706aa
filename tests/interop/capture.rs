//! Captures programs in a network namespace of its own, and asks tshark about it.

use std::collections::BTreeSet;
use std::io::{BufRead, BufReader, Read};
use std::path::PathBuf;
use std::process::{Command, Stdio};

use bytes::Bytes;
use tempfile::TempDir;

use crate::tools::{Running, TALKBURST, available, installed, run, succeeds};

/// The payload of a last packet. Once dumpcap has written it, it has written all before it.
const END_MARK: &str = "end of the capture";
const END_PORT: u16 = 9;
/// tshark files this as a warning for every SRTCP packet that it recognizes.
const SRTCP_NOTICE: &str = "rtcp Encrypted RTCP Payload - not dissected";
/// What goes over this port steers a program, and is not captured.
pub(crate) const CONTROL_PORT: u16 = 4444;

/// Holds only a loopback interface.
pub(crate) struct Namespace {
    owner: u32,
    options: &'static [&'static str],
}

impl Namespace {
    pub(crate) fn command(&self, program: &str) -> Command {
        let mut nsenter = Command::new("nsenter");
        nsenter.args(["-t", &self.owner.to_string()]).args(self.options).arg(program);
        nsenter
    }

    pub(crate) fn talkburst(&self) -> Command {
        self.command(TALKBURST)
    }

    /// Waits until a TCP socket listens there.
    pub(crate) fn await_listener(&self, address: &str) {
        let script = r#"until ss -Hltn src "$0" | grep -q .; do sleep 0.05; done"#;
        run(self.command("timeout").args(["60", "bash", "-c", script, address]));
    }

    /// `target` is like `udp/127.0.0.1/9`.
    pub(crate) fn send(&self, target: &str, text: &str) {
        run(self.command("bash").args(["-c", r#"printf %s "$1" >"/dev/$0""#, target, text]));
    }
}

pub(crate) struct Capture {
    folder: TempDir,
    /// What the demo printed, if it was the demo.
    pub narration: String,
}

impl Capture {
    /// The demo must exit with status 0.
    pub(crate) fn of_demo(arguments: &[&str]) -> Option<Self> {
        let mut narration = String::new();
        let capture = Self::of(|inside| narration = run(inside.talkburst().arg("demo").args(arguments)))?;
        Some(Self { narration, ..capture })
    }

    pub(crate) fn of(act: impl FnOnce(&Namespace)) -> Option<Self> {
        let is_root = rustix::process::geteuid().is_root();
        let (create, enter): (_, &[_]) =
            if is_root { ("-n", &["-n"]) } else { ("-rn", &["-n", "-U", "--preserve-credentials"]) };
        if !(installed(&["tshark", "dumpcap", "ip", "unshare", "nsenter", "bash"])
            && available("the right to a network namespace", succeeds(Command::new("unshare").args([create, "true"]))))
        {
            return None;
        }
        let mut unshare = Command::new("unshare");
        let filter = format!("(udp or tcp) and not port {CONTROL_PORT}");
        let script = format!("ip link set lo up && exec dumpcap -q -P -i lo -f '{filter}' -a duration:180 -w -");
        unshare.args([create, "bash", "-c", &script]).stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut dumpcap = Running(unshare.spawn().unwrap());
        let mut log = BufReader::new(dumpcap.0.stderr.take().unwrap());
        await_start(&mut log);
        let stream = dumpcap.0.stdout.take().unwrap();
        let reader = std::thread::spawn(|| read_to_mark(stream));

        let inside = Namespace { owner: dumpcap.0.id(), options: enter };
        act(&inside);
        inside.send(&format!("udp/127.0.0.1/{END_PORT}"), END_MARK);
        Some(Self::of_bytes(&reader.join().unwrap()))
    }

    pub(crate) fn of_bytes(bytes: &[u8]) -> Self {
        let capture = Self { folder: tempfile::tempdir().unwrap(), narration: String::new() };
        std::fs::write(capture.path(), bytes).unwrap();
        capture
    }

    pub(crate) fn path(&self) -> PathBuf {
        self.folder.path().join("all.pcap")
    }

    #[track_caller]
    pub(crate) fn assert_has(&self, filter: &str) {
        assert!(!self.rows(filter, &["frame.number"]).is_empty(), "no packet has {filter}");
    }

    /// A row for each packet that the display filter selects: its fields, with spaces between them.
    pub(crate) fn rows(&self, filter: &str, fields: &[&str]) -> Vec<String> {
        let mut tshark = Command::new("tshark");
        // With no personal preferences.
        tshark.current_dir(&self.folder).env("WIRESHARK_CONFIG_DIR", self.folder.path());
        tshark.args(["-n", "-r", "all.pcap", "-Y", &format!("!(udp.dstport == {END_PORT}) && ({filter})")]);
        tshark.args(["-T", "fields"]).args(fields.iter().flat_map(|field| ["-e", field]));
        run(&mut tshark).lines().map(|row| row.split_whitespace().collect::<Vec<_>>().join(" ")).collect()
    }

    /// Every SIP message that went over UDP.
    pub(crate) fn sip(&self) -> Vec<Bytes> {
        let byte = |hex: &str, at| u8::from_str_radix(&hex[at..at + 2], 16).unwrap();
        let decode = |hex: &String| (0..hex.len()).step_by(2).map(|at| byte(hex, at)).collect();
        self.rows("sip", &["udp.payload"]).iter().map(decode).collect()
    }

    pub(crate) fn assert_nothing_is_wrong(&self) {
        let complaints = "_ws.malformed || _ws.expert.severity >= warning";
        let mut complaints = self.distinct(complaints, &["frame.protocols", "_ws.expert.message"]);
        complaints.retain(|complaint| !complaint.ends_with(SRTCP_NOTICE));
        assert!(complaints.is_empty(), "{complaints:#?}");
        let undecoded = self.rows("!(sip || rtp || rtcp || srtcp)", &["frame.number", "frame.protocols"]);
        assert!(undecoded.is_empty(), "{undecoded:#?}");
    }

    /// The rows, sorted and without repeats.
    pub(crate) fn distinct(&self, filter: &str, fields: &[&str]) -> Vec<String> {
        Vec::from_iter(BTreeSet::from_iter(self.rows(filter, fields)))
    }
}

/// dumpcap names its file once it is capturing.
fn await_start(log: &mut impl BufRead) {
    let mut said = String::new();
    while !said.contains("File:") {
        assert!(log.read_line(&mut said).unwrap() > 0, "dumpcap does not start: {said}");
    }
}

fn read_to_mark(mut stream: impl Read) -> Vec<u8> {
    let (mut pcap, mut chunk) = (Vec::new(), [0; 16_384]);
    while !pcap.ends_with(END_MARK.as_bytes()) {
        let length = stream.read(&mut chunk).unwrap();
        assert!(length > 0, "dumpcap stopped early");
        pcap.extend(&chunk[..length]);
    }
    pcap
}
