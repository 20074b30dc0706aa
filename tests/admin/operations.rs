//! Logs, traces, metrics, HEP, TLS and the probe.

use std::fs;
use std::io::{ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpStream, UdpSocket};
use std::process::Command;

use rustix::process::Signal;
use serde_json::{Value, json};
use socket2::{Domain, Socket, Type};

use crate::handset::Handset;
use crate::process::Process;
use crate::site::{Engine, Site, eventually};

fn started(settings: &str) -> Site {
    let mut site = Site::new(Engine::Sqlite, settings);
    site.serve();
    site
}

fn probe(site: &Site, password: &str, options: &str) -> (bool, String) {
    let mut command = site.command(&format!("probe --server udp://{} --user alice --timeout 60 {options}", site.sip));
    let output =
        command.env("TALKBURST_PASSWORD", password).env("TALKBURST_LISTENER_PASSWORD", "secret-bob").output().unwrap();
    (output.status.success(), String::from_utf8(output.stdout).unwrap())
}

#[test]
fn the_probe_makes_a_call_and_says_what_fails() {
    let site = Site::start(Engine::Sqlite);
    site.api.must("PATCH groups/quiet", json!({ "mode": "chat" }));
    for options in ["--group ops", "--group quiet", "--group ops --listener bob --json"] {
        let (is_ok, text) = probe(&site, "secret-alice", options);
        assert!(is_ok && text.contains("grant"), "{text}");
    }
    assert_eq!([site.api.metric("radios"), site.api.metric("calls")], [0.0, 0.0]);
    assert_eq!(
        probe(&site, "secret-alice", "--group yard"),
        (false, "FAILED: alice cannot affiliate to yard\n".into())
    );
    assert!(probe(&site, "wrong", "--group ops").1.starts_with("FAILED: the sign-in of alice: 403"));
}

#[test]
fn the_json_log_has_call_ids_one_users_trace_and_no_secret() {
    let mut site = started("log.format = 'json'");
    site.run("trace alice").unwrap();
    let [alice, bob] = ["alice", "bob"].map(|user| Handset::signed_in(&site, user, &["ops"]));
    alice.say("ops", 3, &bob);
    let call = site.api.each("calls", "id");
    site.run("trace alice --off").unwrap();
    let log = site.stop(Signal::TERM);
    let lines = Vec::from_iter(log.lines().map(|line| serde_json::from_str::<Value>(line).expect(line)));
    assert!(lines.iter().any(|line| line["message"] == "floor granted" && line["call"] == *call));
    let traced = String::from_iter(lines.iter().filter_map(|line| line["sip"].as_str()));
    assert!(
        traced.contains("REGISTER")
            && traced.contains("INVITE")
            && !traced.contains("BYE sip:")
            && !traced.contains("From: <sip:bob")
    );
    for (name, blank) in [("inline:", "AAAAAAAAAAAAAAAAAAAA"), ("response=\\\"", "00000000000000000000")] {
        assert!(traced.contains(name) && traced.split(name).skip(1).all(|rest| rest.starts_with(blank)), "{traced}");
    }
    assert!(!log.contains("secret-") && !log.contains(&site.api.token));
}

#[test]
fn the_dashboard_and_the_alert_rules_name_metrics_that_exist() {
    // A peer has its sample whether it answers or not.
    let peer = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let carrier =
        format!("id = 'lte', networks = '10.45.0.0/16', realm = 'test', rx = 'tcp://{}'", peer.local_addr().unwrap());
    let mut site = Site::new(Engine::Sqlite, &format!("carrier = [{{ {carrier} }}]"));
    site.serve();
    let [alice, bob] = ["alice", "bob"].map(|user| Handset::signed_in(&site, user, &["ops"]));
    alice.say("ops", 3, &bob);
    eventually(|| {
        bob.say("ops", 3, &alice);
        site.api.metric("kpi1_grant_seconds_count") > 0.0
    });
    let _late = Handset::signed_in(&site, "carol", &["ops"]);
    for kpi in ["kpi2_setup", "kpi3_forward", "kpi4_late_entry"] {
        eventually(|| site.api.metric(&format!("{kpi}_seconds_count")) > 0.0);
    }
    let page = site.api.send("GET /metrics", "", "").text();
    let [dashboard, rules] = [
        include_str!("../../packaging/monitoring/dashboard.json"),
        include_str!("../../packaging/monitoring/alerts.yml"),
    ];
    serde_json::from_str::<Value>(dashboard).unwrap();
    let is_name = |c: char| c.is_ascii_alphanumeric() || c == '_';
    for name in [dashboard, rules]
        .iter()
        .flat_map(|text| text.split(|c| !is_name(c)))
        .filter(|word| word.starts_with("talkburst_"))
    {
        assert!(page.lines().any(|line| line.split(|c| !is_name(c)).next() == Some(name)), "{name}");
    }
    site.write("metrics.txt", page);
    site.write("alerts.yml", rules);
    for arguments in ["check metrics", "check rules alerts.yml"] {
        let mut promtool = Command::new("promtool");
        promtool
            .args(arguments.split(' '))
            .current_dir(site.path(""))
            .stdin(fs::File::open(site.path("metrics.txt")).unwrap());
        let Some(output) = promtool.output().ok().or_else(|| crate::shared::skip("promtool is not installed")) else {
            return;
        };
        assert!(output.status.success(), "{output:?}");
    }
}

#[test]
fn kamailios_homer_collector_reads_the_hep_export() {
    if Command::new("kamailio")
        .arg("-v")
        .output()
        .ok()
        .or_else(|| crate::shared::skip("kamailio is not installed"))
        .is_none()
    {
        return;
    }
    let collector = UdpSocket::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
    let site = started(&format!("hep.collector = '{collector}'"));
    let folder = site.path("").display().to_string();
    site.write(
        "homer.cfg",
        include_str!("homer.cfg").replace("COLLECTOR", &collector.to_string()).replace("FOLDER", &folder),
    );
    let mut kamailio = Process::start(
        Command::new("kamailio").args(["-f", "homer.cfg", "-D", "-E", "-Y", &folder]).current_dir(&folder),
    );
    // Its standard output is buffered, so a port that is taken is the sign that it listens.
    eventually(|| fs::read_to_string("/proc/net/udp").unwrap().contains(&format!(":{:04X} ", collector.port())));
    let _alice = Handset::signed_in(&site, "alice", &["ops"]);
    kamailio.stderr.find(&format!("seen REGISTER of alice from {}", site.api.each("sign-ins", "address")));
    kamailio.stderr.find(&format!("seen 200 from {}", site.sip));
    kamailio.signal(Signal::TERM);
    kamailio.wait();
}

#[test]
fn the_api_takes_tls_and_a_new_certificate_at_sighup() {
    let mut site = Site::new(Engine::Sqlite, "");
    for folder in ["first", "second"] {
        site.run(&format!("init {folder}")).unwrap();
    }
    let install = |site: &Site, folder: &str| {
        ["certificate.pem", "key.pem"].map(|file| fs::copy(site.path(folder).join(file), site.path(file)).unwrap())
    };
    install(&site, "first");
    (site.settings, site.api.address) =
        ("http.certificate = 'certificate.pem'\nhttp.key = 'key.pem'".into(), ([127, 0, 0, 1], 0).into());
    site.serve();
    let status = |site: &Site, folder| {
        site.run(&format!("status --url https://{} --ca {folder}/certificate.pem", site.api.address))
    };
    assert!(
        status(&site, "first").is_ok()
            && status(&site, "second").unwrap_err().contains("--ca")
            && site.run("status").is_err()
    );
    install(&site, "second");
    site.server().signal(Signal::HUP);
    site.server().stderr.find("reloaded");
    assert!(status(&site, "second").is_ok() && status(&site, "first").is_err());
    site.run("status --config talkburst.toml").unwrap();
    let mut other_authority = site.command("status --config talkburst.toml");
    assert!(other_authority.env("TALKBURST_CA", site.path("first/certificate.pem")).output().unwrap().status.success());

    let config = fs::read_to_string(site.path("talkburst.toml")).unwrap();
    fs::write(site.path("talkburst.toml"), format!("http.url = 'http://127.0.0.1:8080'\n{config}")).unwrap();
    let output = site.command("validate --config talkburst.toml").output().unwrap();
    assert!(String::from_utf8([output.stdout, output.stderr].concat()).unwrap().contains("change `url` in [http]"));
}

#[test]
fn a_command_with_the_configuration_trusts_its_certificate_under_any_name_and_no_other() {
    let mut site = Site::new(Engine::Sqlite, "");
    let install = |site: &Site| {
        let made = rcgen::generate_simple_self_signed(["ptt.example.org".into()]).unwrap();
        fs::write(site.path("certificate.pem"), made.cert.pem()).unwrap();
        fs::write(site.path("key.pem"), made.signing_key.serialize_pem()).unwrap();
    };
    install(&site);
    (site.settings, site.api.address) =
        ("http.certificate = 'certificate.pem'\nhttp.key = 'key.pem'".into(), ([127, 0, 0, 1], 0).into());
    site.serve();
    let url = format!("https://{}", site.api.address);
    site.run(&format!("status --config talkburst.toml --url {url}")).unwrap();
    assert!(
        site.run(&format!("status --ca certificate.pem --url {url}")).unwrap_err().contains("does not list 127.0.0.1")
    );
    install(&site);
    assert!(site.run(&format!("status --config talkburst.toml --url {url}")).unwrap_err().contains("SIGHUP"));
}

#[test]
fn a_trace_can_be_renewed_when_no_further_one_can_start() {
    let site = Site::start(Engine::Sqlite);
    for number in 0..100 {
        site.api.must(&format!("PUT users/u{number}"), json!({ "external": true }));
        site.api.must(&format!("PUT traces/u{number}"), json!({}));
    }
    assert_eq!(["PUT traces/alice", "PUT traces/u7"].map(|route| site.api.call(route, json!({})).status), [409, 200]);
}

#[test]
fn changes_that_are_scheduled_at_once_do_not_pass_the_limit() {
    let site = Site::start(Engine::Sqlite);
    let change = json!({ "at": "2200-01-01T00:00:00Z", "entry": "users/alice", "patch": { "alias": "Later" } });
    let api = &site.api;
    let send = || (0..51).filter(|_| api.call("POST schedule", change.clone()).status == 200).count();
    let taken: usize =
        std::thread::scope(|scope| [(); 20].map(|()| scope.spawn(send)).map(|it| it.join().unwrap())).iter().sum();
    assert_eq!(taken, 1000);
}

fn connect_from(address: [u8; 4], site: &Site) -> TcpStream {
    let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
    socket.set_recv_buffer_size(4096).unwrap();
    socket.bind(&SocketAddr::from((address, 0)).into()).unwrap();
    socket.connect(&site.api.address.into()).unwrap();
    socket.into()
}

#[test]
#[cfg(target_os = "linux")]
fn a_flood_of_connections_from_one_address_keeps_no_other_waiting() {
    let site = Site::start(Engine::Sqlite);
    let flood = Vec::from_iter((0..400).map(|_| connect_from([127, 0, 0, 2], &site)));
    assert_eq!(site.api.status_of("GET /healthz"), 200);
    // Had it waited for a place, the oldest would have been closed for its silence.
    flood[0].set_nonblocking(true).unwrap();
    assert_eq!((&flood[0]).read(&mut [0]).unwrap_err().kind(), ErrorKind::WouldBlock);
}

#[test]
#[cfg(target_os = "linux")]
fn a_client_that_never_reads_its_answers_is_closed() {
    let site = Site::start(Engine::Sqlite);
    let mut deaf = connect_from([127, 0, 0, 1], &site);
    deaf.set_write_timeout(Some(std::time::Duration::from_secs(180))).unwrap();
    let error =
        std::iter::repeat_with(|| deaf.write_all(b"GET /metrics HTTP/1.1\r\nHost: a\r\n\r\n")).find_map(Result::err);
    assert!(matches!(error.unwrap().kind(), ErrorKind::ConnectionReset | ErrorKind::BrokenPipe));
}

#[test]
#[cfg(target_os = "linux")]
fn consoles_leave_open_files_for_the_rest_of_the_server() {
    use rustix::process::{Pid, Resource, Rlimit, prlimit};

    let mut site = Site::start(Engine::Sqlite);
    prlimit(
        Pid::from_raw(site.server().id() as i32),
        Resource::Nofile,
        Rlimit { current: Some(500), maximum: Some(500) },
    )
    .unwrap();
    let (browser, own_page) = (site.bearing(""), "Sec-Fetch-Site: same-origin\r\n");
    let session = browser.send("POST /console/session", own_page, r#"{"user":"alice","password":"secret-alice"}"#);
    let request = format!(
        "GET /console/desk HTTP/1.1\r\nHost: a\r\n{own_page}Cookie: {}\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\
         Sec-WebSocket-Version: 13\r\nSec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\n\r\n",
        session.header("set-cookie").split(';').next().unwrap()
    );
    let open_desk = || {
        let (mut desk, mut said, mut more) = (TcpStream::connect(site.api.address).unwrap(), String::new(), [0; 4096]);
        desk.write_all(request.as_bytes()).unwrap();
        while !said.contains(r#""is_ready":true"#) {
            match desk.read(&mut more).unwrap() {
                0 => return Err(said),
                length => said += &String::from_utf8_lossy(&more[..length]),
            }
        }
        Ok(desk)
    };
    let desks = Vec::from_iter((0..15).map(|_| open_desk()));
    assert!(desks[0].is_ok() && desks.iter().any(Result::is_err));
    assert!(desks.iter().all(|desk| desk.as_ref().err().is_none_or(|said| said.contains("short of open files"))));
}
