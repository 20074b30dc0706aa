//! Two real servers with different domains, linked by TLS. OpenSSL plays the strangers.

use std::fs;
use std::path::Path;

use rustix::process::Signal;
use tempfile::TempDir;

use crate::capture::{Capture, Namespace};
use crate::process::Process;
use crate::site::Radio;
use crate::tools::{installed, run};

const ADMIN: &str = "a-token-for-both-test-servers";
const ROLES: &str = "role = [{ id = 'crew', floor_priority = 50, allow = ['emergency-call', 'private-call'] },
    { id = 'chief', floor_priority = 200, allow = ['override'] }]";
const SOUTH: &str = "user = [{ id = 'ann', password = 'p', role = 'crew' },
    { id = 'north-nina', partner_id = 'sip:nina@north.example', role = 'crew' },
    { id = 'north-noah', partner_id = 'sip:noah@north.example', role = 'chief' }]
group = [{ id = 'ops', members = ['ann', 'north-nina', 'north-noah'], hang_time = '5m', talk_limit = '5m' }]";
const NORTH: &str = "user = [{ id = 'nina', password = 'p', role = 'crew' }, { id = 'noah', password = 'p' }]
group = [{ id = 'south-ops', partner_id = 'sip:ops@south.example', members = ['nina', 'noah'] }]";

/// `init` makes its certificate. `host` is the last byte of its address.
fn write_site(inside: &Namespace, folder: &Path, [(name, host), (other, far)]: [(&str, u8); 2], fleet: &str) {
    let site = folder.join(name);
    run(inside.talkburst().arg("init").arg(&site).args(["--domain", &format!("{name}.example")]));
    let config = format!(
        "domain = '{name}.example'\ndrain_time = '0s'\nsip.listen = ['tcp://127.0.0.{host}:5060']\n\
         media = {{ address = '127.0.0.{host}', encryption = 'audio' }}\nhttp = {{ listen = '127.0.0.{host}:8080', url = 'http://127.0.0.{host}:8080' }}\n\
         [[partner]]\ndomain = '{other}.example'\nlisten = '127.0.0.{host}:5062'\naddress = '127.0.0.{far}:5062'\n\
         ca = '../authorities.pem'\ncertificate = 'certificate.pem'\nkey = 'key.pem'\n\
         groups = ['*']\nusers = ['*']\nvisitors = true\nroaming = true\n"
    );
    fs::write(site.join("talkburst.toml"), config).unwrap();
    fs::write(site.join("fleet.toml"), format!("{ROLES}\n{fleet}")).unwrap();
}

fn serve(inside: &Namespace, site: &Path) -> Process {
    let mut command = inside.talkburst();
    Process::start(
        command.args(["serve", "--config"]).arg(site.join("talkburst.toml")).env("TALKBURST_ADMIN_TOKEN", ADMIN),
    )
}

/// Both servers, once each has found the other.
fn link(inside: &Namespace, folder: &Path, [south, north]: [&str; 2]) -> [Process; 2] {
    write_site(inside, folder, [("south", 1), ("north", 2)], south);
    write_site(inside, folder, [("north", 2), ("south", 1)], north);
    write_site(inside, folder, [("third", 3), ("south", 1)], north);
    let certificates =
        ["south", "north", "third"].map(|site| fs::read_to_string(folder.join(site).join("certificate.pem")).unwrap());
    fs::write(folder.join("authorities.pem"), certificates.concat()).unwrap();
    let mut servers = ["south", "north"].map(|site| serve(inside, &folder.join(site)));
    servers.iter_mut().for_each(|it| _ = it.stderr.find("a peer is up"));
    servers
}

fn radio(inside: &Namespace, options: &str) -> Radio {
    let arguments = format!("radio --json --password p {options}");
    let mut radio = Radio(Process::start(inside.talkburst().args(arguments.split_whitespace())));
    radio.next("affiliated");
    radio
}

/// Whether an OPTIONS is answered for a client with this site's certificate.
fn is_answered(inside: &Namespace, site: Option<&Path>) -> bool {
    let mut command = inside.command("openssl");
    command.args(["s_client", "-quiet", "-crlf", "-connect", "127.0.0.1:5062"]);
    site.into_iter()
        .for_each(|it| _ = command.arg("-cert").arg(it.join("certificate.pem")).arg("-key").arg(it.join("key.pem")));
    let mut client = Process::start(&mut command);
    // What cannot be framed makes the server close the connection.
    client.write_line(
        "OPTIONS sip:mcptt@south.example SIP/2.0\nVia: SIP/2.0/TLS x;branch=z9hG4bK1\nFrom: <sip:x@x>;tag=1\n\
         To: <sip:x@x>\nCall-ID: 1\nCSeq: 1 OPTIONS\nContent-Length: 0\n\nOPTIONS sip:x SIP/2.0\nContent-Length: x\n",
    );
    client.wait();
    client.stdout.seen.iter().any(|line| line.starts_with("SIP/2.0 200"))
}

#[test]
fn two_systems_share_a_group_with_override_and_an_emergency_over_mutual_tls() {
    if !installed(&["openssl", "curl"]) {
        return;
    }
    let folder = TempDir::new().unwrap();
    let [north, third] = ["north", "third"].map(|name| folder.path().join(name));
    let capture = Capture::of(|inside| {
        let [mut south_server, mut north_server] = link(inside, folder.path(), [SOUTH, NORTH]);
        let answered = [Some(&*north), Some(&*third), None].map(|site| is_answered(inside, site));
        assert_eq!(answered, [true, false, false]);

        let mut ann = radio(inside, "--server tcp://127.0.0.1:5060 --domain south.example --user ann --group ops");
        let at_home =
            |user| format!("--server tcp://127.0.0.2:5060 --domain north.example --user {user} --group south-ops");
        let [mut nina, mut noah] = ["nina", "noah"].map(|user| radio(inside, &at_home(user)));
        ann.tell("press ops", "floor_granted");
        assert_eq!(nina.next("floor_taken")["talker"]["id"], "sip:ann@south.example");
        noah.next("floor_taken");
        noah.tell("press south-ops", "floor_granted");
        ann.next("floor_revoked");
        nina.tell("press south-ops emergency", "floor_granted");
        noah.next("floor_revoked");
        assert_eq!(ann.next("urgency")["urgency"], "emergency");
        nina.quit();

        let visit = "--server tcp://127.0.0.1:5060 --domain north.example --user nina --group sip:ops@south.example";
        radio(inside, visit).next("call_started");

        north_server.signal(Signal::KILL);
        south_server.stderr.find("a peer is down");
        // It has the right certificate, but asks for none.
        let mut impostor = inside.command("openssl");
        impostor.args(["s_server", "-quiet", "-accept", "127.0.0.2:5062", "-cert"]).arg(north.join("certificate.pem"));
        north_server.wait();
        let _impostor = Process::start(impostor.arg("-key").arg(north.join("key.pem")));
        south_server.stderr.find("does not ask for our certificate");
        let metrics = run(inside.command("curl").args(["-sS", "--noproxy", "*", "http://127.0.0.1:8080/metrics"]));
        let peer = metrics.lines().find(|line| line.starts_with("talkburst_peer_up{")).unwrap();
        assert!(peer.contains("north.example") && peer.ends_with(" 0"), "{peer}");
    });
    let Some(capture) = capture else { return };
    let between = "ip.src == 127.0.0.1 && ip.dst == 127.0.0.2 && udp.srcport >= 20000 && udp.dstport < 30000";
    capture.assert_has(between);
    assert_eq!(capture.distinct("tcp.port == 5062 && frame contains \"INVITE\"", &["frame.number"]), [""; 0]);
}

#[test]
fn the_groups_home_lends_its_key_and_replaces_it_when_either_system_removes_a_member() {
    if !installed(&["curl"]) {
        return;
    }
    let folder = TempDir::new().unwrap();
    let [south, north] = [SOUTH, NORTH].map(|fleet| fleet.replace("members =", "end_to_end = true, members ="));
    let tone = folder.path().join("tone.wav");
    crate::wav::write_tone(&tone, 500, 16_000, 1);
    Capture::of(|inside| {
        let _servers = link(inside, folder.path(), [&south, &north]);
        let set_members = |host: u8, group: &str, members: &str| {
            let (url, token) =
                (format!("http://127.0.0.{host}:8080/api/v1/groups/{group}"), format!("Authorization: Bearer {ADMIN}"));
            let body = format!(r#"{{"members": {members}}}"#);
            run(inside.command("curl").args([
                "-sSf",
                "--noproxy",
                "*",
                "-X",
                "PATCH",
                &url,
                "-H",
                &token,
                "-d",
                &body,
            ]));
        };
        // The ID of the radio's next key, or null when it has lost its key.
        let next_key = |radio: &mut Radio| loop {
            let changes = radio.next("documents")["changes"].clone();
            let is_key = |change: &&serde_json::Value| change["path"].as_str().unwrap().contains("GKTP");
            if let Some(change) = changes.as_array().unwrap().iter().find(is_key) {
                return change["etag"].clone();
            }
        };
        let [mut ann, mut nina, mut noah] = [(1, "ann", "ops"), (2, "nina", "south-ops"), (2, "noah", "south-ops")]
            .map(|(host, user, group)| {
                let arguments =
                    format!("radio --json --password p --url http://127.0.0.{host}:8080 --user {user} --group {group}");
                Radio(Process::start(inside.talkburst().args(arguments.split(' '))))
            });
        let say = |talker: &mut Radio, listener: &mut Radio| {
            talker.tell(&format!("play {}", tone.display()), "talkburst_sent");
            listener.next("talkburst_heard")["frames"].clone()
        };
        let first = [&mut ann, &mut nina, &mut noah].map(next_key);
        assert!(first[0].is_string() && first.iter().all(|key| *key == first[0]), "{first:?}");
        // A radio tells of a key before it has opened it, and so can be late for the first call.
        say(&mut ann, &mut nina);
        assert_eq!(say(&mut nina, &mut ann), 50);
        assert!(ann.0.stdout.seen.iter().any(|line| line.contains(r#""end_to_end":true"#)));

        set_members(1, "ops", r#"["ann", "north-nina"]"#);
        let second = [&mut ann, &mut nina, &mut noah].map(next_key);
        assert!(second[0] != first[0] && second[1] == second[0] && second[2].is_null(), "{second:?}");
        assert_eq!(say(&mut ann, &mut nina), 50);

        set_members(2, "south-ops", r#"["noah"]"#);
        let third = [&mut ann, &mut nina].map(next_key);
        assert!(third[0].is_string() && third[0] != second[0] && third[1].is_null(), "{third:?}");
    });
}
