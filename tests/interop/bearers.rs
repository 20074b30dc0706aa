//! Bearers: Rx through freeDiameter, and N5 on hyper-h2 and curl. The policy servers behind them are our stand-ins.

use std::path::Path;
use std::process::Command;

use serde_json::Value;

use crate::capture::Namespace;
use crate::process::Process;
use crate::site::{self, Radio, Site};
use crate::tools::{available, installed, run, succeeds};

/// Debian's, which has Debian's modules.
const PYTHON: &str = "/usr/bin/python3";
const FLEET: &str = "role = [{ id = 'crew', allow = ['emergency-call'] }]
user = [{ id = 'ann', password = 'p', role = 'crew' }, { id = 'ben', password = 'p', role = 'crew' }]
group = [{ id = 'ops', members = ['ann', 'ben'], hang_time = '5m', talk_limit = '5m' }]";

fn carrier(keys: &str) -> String {
    format!("drain_time = '0s'\n[[carrier]]\nid = 'mobile'\nnetworks = ['127.0.0.0/8']\n{keys}")
}

pub(crate) fn stand_in(site: &Site, name: &str, arguments: &[&str]) -> Process {
    let script = Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("tests/interop/policy/{name}.py"));
    let mut process =
        Process::start(site.inside.command(PYTHON).arg("-B").arg(script).args(arguments).current_dir(site.path("")));
    process.stdout.find("listening");
    process
}

pub(crate) fn order(pcrf: &mut Process, order: &str) {
    pcrf.write_line(order);
    pcrf.stdout.find("done");
}

fn twice(server: &mut Process, text: &str) -> String {
    server.stdout.find(text);
    server.stdout.find(text)
}

/// Ann talks, and Ben listens.
fn call(site: &Site) -> [Radio; 2] {
    let [mut ann, mut ben] = ["--user ann", "--user ben"].map(|options| site.affiliated(options));
    ann.tell("press ops", "floor_granted");
    ben.next("floor_taken");
    [ann, ben]
}

fn curl(inside: &Namespace, arguments: &[&str]) -> String {
    run(inside.command("curl").args(["-sS", "--noproxy", "*"]).args(arguments))
}

pub(crate) fn metrics(inside: &Namespace) -> String {
    curl(inside, &["http://127.0.0.1:8080/metrics"])
}

/// Only if all is there that the PCF's stand-in needs.
fn n5_schemas() -> Option<std::path::PathBuf> {
    let has_modules = succeeds(Command::new(PYTHON).args(["-c", "import h2, jsonschema, yaml"]));
    let is_ready = installed(&["curl"]) && available("python3-h2, python3-jsonschema or python3-yaml", has_modules);
    crate::shared::shared("data/n5").filter(|_| is_ready)
}

/// A relay at port 3868, to the stand-in at 3870.
pub(crate) fn free_diameter(site: &Site, peer: &str) -> Process {
    let [key, certificate, config] = ["relay.key", "relay.pem", "relay.conf"].map(|name| site.path(name));
    let request = "req -x509 -newkey rsa:2048 -nodes -subj /CN=relay.carrier.test -keyout".split(' ');
    run(Command::new("openssl").args(request).arg(&key).arg("-out").arg(&certificate));
    let text = format!(
        r#"Identity = "relay.carrier.test"; Realm = "carrier.test"; Port = 3868; SecPort = 0; No_SCTP; No_IPv6;
        ListenOn = "192.0.2.1"; TLS_Cred = {certificate:?}, {key:?}; TLS_CA = {certificate:?};
        ConnectPeer = "{peer}-3870.carrier.test" {{ ConnectTo = "192.0.2.1"; Port = 3870; No_TLS; }};
        ConnectPeer = "talkburst.example.org" {{ ConnectTo = "192.0.2.1"; Port = 9; No_TLS; }};"#
    );
    std::fs::write(&config, text).unwrap();
    // It ignores loopback addresses.
    run(site.inside.command("ip").args(["address", "add", "192.0.2.1", "dev", "lo"]));
    Process::start(site.inside.command("freeDiameterd").arg("-c").arg(config))
}

#[test]
fn free_diameter_relays_our_rx_requests_and_tshark_decodes_them() {
    if !installed(&["freeDiameterd", "openssl", "curl", "python3"]) {
        return;
    }
    let config = carrier("rx = 'tcp://192.0.2.1:3868'\nrealm = 'carrier.test'\nwatchdog = '3s'\nanswer_time = '30s'");
    let mut peers = Vec::new();
    let capture = site::run("rx", &config, FLEET, |site| {
        let (mut pcrf, relay) = (stand_in(site, "pcrf", &["3870"]), free_diameter(site, "pcrf"));
        pcrf.stdout.find("CER");
        site.server.stderr.find("a peer is up");
        std::thread::sleep(std::time::Duration::from_millis(3500));
        let [mut ann, mut ben] = call(site);
        twice(&mut pcrf, "AAR type 0 level 0");
        ann.0.write_line("release");
        ben.tell("press ops emergency", "floor_granted");
        twice(&mut pcrf, "AAR type 1 level 15");
        for (loss, answer) in [("fail", "answer 258 2001"), ("abort", "answer 274 2001")] {
            pcrf.write_line(loss);
            pcrf.stdout.find(answer);
            pcrf.stdout.find("AAR type 0 level 15");
        }
        let page = metrics(site.inside);
        assert!(page.contains("talkburst_bearers_lost_total 2") && page.contains("talkburst_legs 2"), "{page}");
        peers.extend([relay, pcrf]);
    });
    let Some(capture) = capture else { return };
    let ours = "diameter && tcp.port == 3868";
    let complaints = format!("{ours} && (_ws.malformed || _ws.expert.severity >= warning)");
    assert_eq!(capture.distinct(&complaints, &["_ws.expert.message"]), [""; 0]);
    let each = |filter: &str, field| {
        let rows = capture.rows(&format!("{ours} && {filter}"), &[field]).join(",");
        Vec::from_iter(rows.split(',').map(str::to_owned))
    };
    let answers = std::collections::BTreeSet::from_iter(each("diameter.Result-Code == 2001", "diameter.cmd.code"));
    assert_eq!(Vec::from_iter(answers), ["257", "258", "265", "274", "275", "280", "282"]);
    let sent = each("tcp.dstport == 3868", "diameter.cmd.code");
    assert_eq!(["265", "275"].map(|code| sent.iter().filter(|it| *it == code).count()), [6, 4]);
    capture.assert_has(
        "diameter.MCPTT-Identifier == \"mcpttp\" && diameter.Reservation-Priority == 15 \
         && diameter.Pre-emption-Capability == 0 && diameter.Pre-emption-Vulnerability == 1 \
         && diameter.Framed-IP-Address.IPv4 == 127.0.0.1 && diameter.Max-Requested-Bandwidth-UL == 58000",
    );
    let ports = capture.distinct("rtp.seq", &["udp.srcport", "udp.dstport"]);
    let filters = each("diameter.Flow-Description", "diameter.Flow-Description");
    assert!(!ports.is_empty());
    for (from, to) in ports.iter().filter_map(|row| row.split_once(' ')) {
        let flow = format!("17 from 127.0.0.1 {from} to 127.0.0.1 {to}");
        assert!(filters.iter().any(|filter| filter.ends_with(&flow)), "no bearer has {flow}: {filters:#?}");
    }
}

#[test]
fn a_policy_server_that_is_down_silent_or_babbling_delays_no_grant_and_the_second_takes_over() {
    if !installed(&["curl", "python3"]) {
        return;
    }
    let keys =
        "rx = ['tcp://127.0.0.1:3868', 'tcp://127.0.0.1:3870']\nrealm = 'carrier.test'\nmin_level = 4\nmax_level = 9";
    site::run("rx-faults", &carrier(keys), FLEET, |site| {
        let [mut ann, mut ben] = call(site);
        let mut first = stand_in(site, "pcrf", &["3868"]);
        twice(&mut first, "AAR type 0 level 4");
        let mut second = stand_in(site, "pcrf", &["3870"]);
        site.server.stderr.find(r#"a peer is up kind="rx" name="mobile" address="tcp://127.0.0.1:3870""#);

        order(&mut first, "silent");
        ann.0.write_line("release");
        ben.tell("press ops emergency", "floor_granted");
        twice(&mut second, "AAR type 0 level 9");
        twice(&mut first, "STR");

        drop(first);
        order(&mut second, "babble");
        site.server.stderr.find("what it sends is not Diameter");
        assert!(
            metrics(site.inside)
                .contains(r#"talkburst_peer_up{kind="rx",name="mobile",address="tcp://127.0.0.1:3868"} 0"#)
        );
        second.stdout.find("CER");
        // One that has restarted is asked for all its bearers again.
        drop(second);
        twice(&mut stand_in(site, "pcrf", &["3870"]), "AAR type 0 level 9");
        ben.0.write_line("release");
        assert_eq!(ann.next("talkburst_heard")["lost"], 0);
    });
}

#[test]
fn a_pcrfs_refusal_ends_the_leg_and_an_unknown_radio_goes_on() {
    if !installed(&["python3"]) {
        return;
    }
    site::run("rx-refusal", &carrier("rx = 'tcp://127.0.0.1:3868'\nrealm = 'carrier.test'"), FLEET, |site| {
        let mut pcrf = stand_in(site, "pcrf", &["3868"]);
        order(&mut pcrf, "result 5065");
        let [mut ann, mut ben] = call(site);
        twice(&mut pcrf, "AAR");
        ben.tell("leave ops", "call_ended");
        order(&mut pcrf, "result 5063");
        ben.0.write_line("join ops");
        ben.0.stdout.find("removed");
        ann.0.stdout.find("excluded");
    });
}

#[test]
fn n5_requests_match_the_schema_and_a_pcfs_notifications_reach_the_call() {
    let Some(schemas) = n5_schemas() else { return };
    let keys = "n5 = 'http://127.0.0.1:7777'\nnotify = '127.0.0.1:7778'\ndnn = 'mcx'\nqos_reference = 'ptt'\nanswer_time = '30s'";
    let mut kept = None;
    site::run("n5", &carrier(keys), FLEET, |site| {
        let mut pcf = stand_in(site, "pcf", &["7777", schemas.to_str().unwrap()]);
        let data = |line: String| serde_json::from_str::<Value>(line.split_once(' ').unwrap().1).unwrap();
        let mut ann = site.affiliated("--user ann");
        ann.tell("press ops", "floor_denied");
        pcf.stdout.find("create");
        let mut ben = site.affiliated("--user ben");
        let notify = |request: &Value, verb: &str, body: &str| {
            let url = format!("{}/{verb}", request["notifUri"].as_str().unwrap());
            curl(site.inside, &["--http2-prior-knowledge", "-w", "%{http_code}", "--json", body, &url])
        };
        let failure = r#"{"evSubsUri": "x", "evNotifs": [{"event": "FAILED_RESOURCES_ALLOCATION"}]}"#;
        for (verb, body) in [("notify", failure), ("terminate", r#"{"termCause": "ALL_SDF_DEACTIVATION"}"#)] {
            let request = data(pcf.stdout.find("create"));
            assert_eq!([&request["ueIpv4"], &request["resPrio"], &request["dnn"]], ["127.0.0.1", "PRIO_1", "mcx"]);
            assert_eq!([notify(&request, "notify", "{"), notify(&request, verb, body)], ["400", "204"]);
            ben.0.stdout.find("removed");
            ann.0.stdout.find("excluded");
            pcf.stdout.find("delete, which leaves 1");
        }
        let stranger = serde_json::json!({ "notifUri": "http://127.0.0.1:7778/guess" });
        assert_eq!(notify(&stranger, "notify", failure), "404");
        pcf.write_line("refuse");
        ben.0.stdout.find("removed");

        ann.0.write_line("release");
        ann.0.write_line("press ops emergency");
        let raised = data(pcf.stdout.find("change"));
        assert_eq!([&raised["resPrio"], &raised["medComponents"]["1"]["preemptCap"]], ["PRIO_16", "MAY_PREEMPT"]);
        kept = Some(pcf);
    });
    kept.iter_mut().for_each(|pcf| drop(pcf.stdout.find("delete, which leaves 0")));
}

#[test]
fn both_interfaces_run_over_mutual_tls() {
    let Some(schemas) = n5_schemas().filter(|_| installed(&["openssl"])) else { return };
    let keys = tempfile::tempdir().unwrap();
    let script = Path::new(env!("CARGO_MANIFEST_DIR")).join("packaging/cluster/make-certificates");
    run(Command::new(script).arg(keys.path()).arg("node=127.0.0.1"));
    let [ca, certificate, key] = ["ca.pem", "node.pem", "node.key"].map(|name| keys.path().join("node").join(name));
    let interfaces = [
        ("pcrf", "rx = 'tls://127.0.0.1:7777'\nrealm = 'carrier.test'", "AAR"),
        ("pcf", "n5 = 'https://127.0.0.1:7777'\nnotify = '127.0.0.1:7778'", "create"),
    ];
    for (name, interface, request) in interfaces {
        let config = carrier(&format!("{interface}\nca = {ca:?}\ncertificate = {certificate:?}\nkey = {key:?}"));
        site::run(&format!("tls-{name}"), &config, FLEET, |site| {
            std::os::unix::fs::symlink(keys.path().join("node"), site.path("tls")).unwrap();
            let (mut peer, _radios) = (stand_in(site, name, &["7777", schemas.to_str().unwrap()]), call(site));
            if let Some(("create", data)) = twice(&mut peer, request).split_once(' ') {
                let url =
                    format!("{}/terminate", serde_json::from_str::<Value>(data).unwrap()["notifUri"].as_str().unwrap());
                let said = curl(
                    site.inside,
                    &["--cacert", ca.to_str().unwrap(), "-w", "%{scheme} %{http_code}", "--json", "{}", &url],
                );
                assert_eq!(said.to_lowercase(), "https 204");
            }
        });
    }
}
