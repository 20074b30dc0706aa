//! Two SIPp radios and one of ours share a group call on a real server.

use std::fmt::Debug;
use std::fs::{self, File};
use std::net::{Ipv4Addr, SocketAddr, TcpListener, UdpSocket};
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::mpsc::{self, Receiver};
use std::time::Duration;

use floor::participant::Notice;
use media::plane::FloorChange;
use radio::Profile;
use service::{Event, SignOut};
use sip::Transport;
use sip::sdp::Security;
use talkburst::net::Server;
use talkburst::net::radio::Uplink;
use tempfile::{TempDir, tempdir};

use crate::tools::{Running, installed};

const PATIENCE: Duration = Duration::from_secs(30);
const CONFIG: &str = r#"
    domain = "example.org"
    sip = { listen = ["udp://127.0.0.1:0", "tcp://127.0.0.1:0"] }
    media = { encryption = "optional", threads = 1, port_sets = 4 }
    http = { listen = "127.0.0.1:0" }
"#;
const FLEET: &str = r#"
    user = [
        { id = "caller", password = "caller-secret" },
        { id = "member", password = "member-secret" },
        { id = "ours", password = "ours-secret" },
    ]
    group = [{ id = "ops", members = ["caller", "member", "ours"], hang_time = "1s" }]
"#;

struct Sipp {
    process: Running,
    logs: TempDir,
}

impl Sipp {
    /// Runs the scenario that has the user's name.
    fn start(user: &str, transport: Transport, server: SocketAddr, options: &[&str]) -> Self {
        let logs = tempdir().unwrap();
        let mut sipp = Command::new("sipp");
        sipp.current_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/sipp"))
            .arg(server.to_string())
            .args(["-t", if transport == Transport::Udp { "u1" } else { "t1" }])
            .args(["-sf", &format!("{user}.xml"), "-s", user, "-ap", &format!("{user}-secret")])
            .args(["-key", "domain", "example.org", "-key", "group", "ops"])
            .args(["-m", "1", "-nostdin", "-timeout", "30s", "-timeout_error", "-trace_err", "-trace_msg"])
            .args(["-i", "127.0.0.1", "-bind_local", "-mi", "127.0.0.1", "-ci", "127.0.0.1"])
            .args(options);
        let media_port = free_port();
        sipp.args(["-mp", &media_port.to_string(), "-key", "floor_port", &(media_port + 2).to_string()]);
        sipp.args(["-p", &free_port().to_string(), "-cp", &free_port().to_string()]);
        sipp.arg("-error_file").arg(logs.path().join("errors")).arg("-message_file").arg(logs.path().join("messages"));
        Self {
            process: Running(
                sipp.stdout(Stdio::null()).stderr(File::create(logs.path().join("console")).unwrap()).spawn().unwrap(),
            ),
            logs,
        }
    }

    fn finish(mut self) {
        let status = self.process.0.wait().unwrap();
        assert!(status.success(), "SIPp: {status}");
    }
}

impl Drop for Sipp {
    fn drop(&mut self) {
        if std::thread::panicking() {
            for name in ["messages", "errors", "console"] {
                eprintln!("{}", fs::read_to_string(self.logs.path().join(name)).unwrap_or_default());
            }
        }
    }
}

/// Free for UDP and TCP. SIPp takes the next port but one for media too.
fn free_port() -> u16 {
    let candidate = || {
        let port = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap().local_addr().unwrap().port();
        [port, port.checked_add(2)?]
            .iter()
            .all(|&port| UdpSocket::bind((Ipv4Addr::LOCALHOST, port)).is_ok())
            .then_some(port)
    };
    std::iter::repeat_with(candidate).flatten().next().unwrap()
}

/// Events, of which each can be waited for whether or not it has already come.
struct Journal<T> {
    source: Receiver<T>,
    seen: Vec<T>,
}

impl<T: Debug> Journal<T> {
    fn new(source: Receiver<T>) -> Self {
        Self { source, seen: Vec::new() }
    }

    #[track_caller]
    fn expect(&mut self, wanted: impl Fn(&T) -> bool) {
        while !self.seen.iter().any(&wanted) {
            let Ok(event) = self.source.recv_timeout(PATIENCE) else { panic!("not among {:#?}", self.seen) };
            self.seen.push(event);
        }
    }
}

fn start_server() -> (Server, Journal<Event>) {
    let site = tempdir().unwrap();
    fs::write(site.path().join("talkburst.toml"), CONFIG).unwrap();
    fs::write(site.path().join("fleet.toml"), FLEET).unwrap();
    let (server, events) =
        Server::start(talkburst::config::load(&site.path().join("talkburst.toml")).unwrap()).unwrap();
    (server, Journal::new(events))
}

fn affiliation_of(name: &str) -> impl Fn(&Event) -> bool {
    move |event| {
        matches!(event, Event::Affiliated { user, groups }
            if user.as_str() == name && groups.iter().any(|group| group.as_str() == "ops"))
    }
}

fn group_call(transport: Transport) {
    if !installed(&["sipp"]) {
        return;
    }
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let (server, mut events) = runtime.block_on(async { start_server() });
    let address = |transport| server.sip.iter().find(|listener| listener.transport == transport).unwrap().address;

    let mut profile = Profile::new("ours", "ours-secret", "example.org");
    (profile.groups, profile.security) = (vec!["ops".into()], Security::OPTIONAL);
    let uplink = Uplink { bind: Some(Ipv4Addr::LOCALHOST.into()), ..Uplink::udp(address(Transport::Udp)) };
    let (sender, heard) = mpsc::channel();
    let radio = talkburst::net::radio::spawn(uplink, profile, 1, move |event| drop(sender.send(event)));
    let (_radio, mut heard) = (runtime.block_on(radio).unwrap(), Journal::new(heard));
    let member = Sipp::start("member", transport, address(transport), &["-oocsf", "answer.xml"]);
    events.expect(affiliation_of("ours"));
    events.expect(affiliation_of("member"));

    Sipp::start("caller", transport, address(transport), &["-d", "2000"]).finish();
    member.finish();

    events.expect(affiliation_of("caller"));
    events.expect(|event| matches!(event, Event::CallStarted { user, .. } if user.as_str() == "caller"));
    events.expect(|event| {
        matches!(event, Event::Floor { user, change: FloorChange::Granted { .. }, .. } if user.as_str() == "caller")
    });
    for name in ["member", "ours"] {
        events.expect(|event| matches!(event, Event::Joined { user, .. } if user.as_str() == name));
    }
    events.expect(|event| matches!(event, Event::Left { user, .. } if user.as_str() == "caller"));
    for name in ["caller", "member"] {
        events.expect(
            |event| matches!(event, Event::SignedOut { user, reason: SignOut::Asked } if user.as_str() == name),
        );
    }
    let is_setback = |event: &Event| {
        matches!(event, Event::Refused { .. } | Event::AuthenticationFailed { .. } | Event::NotReached { .. })
    };
    assert!(!events.seen.iter().any(is_setback), "{:#?}", events.seen);

    let caller = Some("sip:caller@example.org".into());
    heard.expect(|event| matches!(event, radio::Event::CallStarted(call) if call.invited && call.caller.id == caller));
    heard.expect(
        |event| matches!(event, radio::Event::Floor { notice: Notice::Taken(talker), .. } if talker.id == caller),
    );
    heard.expect(|event| matches!(event, radio::Event::CallEnded { .. }));
    runtime.block_on(server.stop());
}

#[test]
fn sipp_registers_affiliates_and_calls_a_group_over_udp() {
    group_call(Transport::Udp);
}

#[test]
fn sipp_registers_affiliates_and_calls_a_group_over_tcp() {
    group_call(Transport::Tcp);
}
