//! Kamailio, with the configuration in docs/ims, is the IMS core of a server whose registrar is off.

use std::fs;
use std::path::Path;

use rustix::process::Signal;

use crate::baresip::Baresip;
use crate::capture::Capture;
use crate::process::Process;
use crate::site::{self, Radio, Site};
use crate::softphones::{ENOUGH, RADIO_PITCH, Softphone, radio, radio_talks};
use crate::tools::installed;
use crate::wav::Notes;

const CORE: &str = "127.0.0.3";
const SECOND_CORE: &str = "127.0.0.4";
const LISTENERS: &str = "[sip]\nlisten = ['udp://127.0.0.2:5060', 'tcp://127.0.0.2:5060']\nregistrar = false";
/// Only the core knows passwords. It calls Ben by his number, and Ann by her MCPTT ID.
const FLEET: &str = r#"
role = [{ id = "crew", allow = ["private-call", "emergency-call", "emergency-alert"] }]
user = [
    { id = "ann", role = "crew", identities = ["sip:ann@example.org"] },
    { id = "ben", role = "crew", identities = ["tel:+15550102"] },
    { id = "desk", role = "crew", identities = ["tel:+15550103"], auto_affiliate = ["ops"] },
]
group = [{ id = "ops", members = ["ann", "ben", "desk"] }]
"#;
const SUBSCRIBERS: &str = r#"
$sht(password=>ann) = "p";
$sht(password=>ben) = "p";
$sht(number=>ben) = "+15550102";
$sht(password=>desk) = "p";
"#;

struct Kamailio(Process);

impl Kamailio {
    /// Each of `settings` is like `NAME="text"`.
    fn start(site: &Site, ip: &str, settings: &[&str]) -> Self {
        let folder = site.path(ip);
        fs::create_dir(&folder).unwrap();
        let shipped = Path::new(env!("CARGO_MANIFEST_DIR")).join("docs/ims/kamailio.cfg");
        // A worker can deadlock at SIGTERM, and by default it is waited for a whole minute.
        let config = fs::read_to_string(shipped).unwrap().replacen("\nchildren", "\nexit_timeout = 3\nchildren", 1);
        fs::write(folder.join("kamailio.cfg"), config).unwrap();
        fs::write(folder.join("subscribers.cfg"), SUBSCRIBERS).unwrap();
        let mut kamailio = site.inside.command("kamailio");
        kamailio.arg("-f").arg(folder.join("kamailio.cfg")).arg("-Y").arg(&folder).arg("-w").arg(&folder);
        kamailio.args(["-DD", "-E", "-A", &format!("ADDRESS={ip}")]);
        let core = Self(Process::start(kamailio.args(settings.iter().flat_map(|setting| ["-A", setting]))));
        site.inside.await_listener(&format!("{ip}:5060"));
        core
    }
}

impl Drop for Kamailio {
    /// Its workers would outlive a kill.
    fn drop(&mut self) {
        self.0.signal(Signal::TERM);
        self.0.wait();
    }
}

fn is_installed() -> bool {
    installed(&["kamailio", "ss"])
}

fn assert_ben_hears_ann(ann: &mut Radio, ben: &mut Radio) {
    radio_talks(ann);
    let heard = ben.next("talkburst_heard");
    assert_eq!((&heard["talker"]["id"], &heard["frames"]), (&"sip:ann@example.org".into(), &50.into()));
}

/// Both radios use `transport` to reach the core, and so does the server.
fn behind_a_core(name: &str, transport: &str, act: fn(&Site, &mut Radio, &mut Radio)) -> Option<Capture> {
    let config = format!("{LISTENERS}\n[ims]\ncores = ['{transport}://{CORE}:5060']");
    let capture = is_installed().then(|| {
        site::run(name, &config, FLEET, |site| {
            let _core =
                Kamailio::start(site, CORE, &[&format!(r#"SERVER_URI="sip:127.0.0.2:5060;transport={transport}""#)]);
            let server = format!("--server {transport}://{CORE}");
            let mut ben = site.affiliated(&format!("--user ben --record ben.wav {server}"));
            let mut ann = radio(site, &server);
            act(site, &mut ann, &mut ben);
            [ann, ben].into_iter().for_each(Radio::quit);
            site.server.stderr.find("signed out user=ben");
            Notes::of(&site.path("ben.wav")).assert_has(RADIO_PITCH, ENOUGH);
        })
    })??;
    capture.assert_has(&format!("ip.src == {CORE} && sip.Status-Code == 401"));
    capture.assert_has(r#"ip.dst == 127.0.0.2 && sip.Method == "REGISTER" && sip.Content-Type == "message/sip""#);
    capture.assert_has(r#"ip.dst == 127.0.0.2 && sip.P-Asserted-Identity == "<tel:+15550102>""#);
    capture.assert_has(r#"ip.src == 127.0.0.2 && sip.P-Charging-Vector contains "term-ioi=example.org""#);
    Some(capture)
}

#[test]
fn a_group_call_passes_through_kamailio_and_nothing_goes_around_it() {
    let capture = behind_a_core("kamailio-group", "udp", |site, ann, ben| {
        assert_ben_hears_ann(ann, ben);
        assert_eq!(site.radio("--user ann --server udp://127.0.0.2").next("sign_in_failed")["status"], 403);
        let mut stranger = site.radio(&format!("--user nobody --server udp://{CORE}"));
        assert_eq!(stranger.next("sign_in_failed")["status"], 401);
    });
    let Some(capture) = capture else { return };
    assert_eq!(capture.distinct(r#"ip.src == 127.0.0.2 && sip.CSeq.method != "REGISTER""#, &["ip.dst"]), [CORE]);
}

#[test]
fn a_private_call_passes_through_kamailio_over_tcp() {
    behind_a_core("kamailio-private-tcp", "tcp", |_, ann, ben| {
        ben.tell("call ann manual", "ringing");
        assert_eq!(ann.next("ringing")["caller"]["id"], "sip:ben@example.org");
        ann.tell("answer", "call_started");
        ben.next("call_started");
        ben.0.write_line("release");
        assert_ben_hears_ann(ann, ben);
        ann.0.write_line("leave");
        ben.next("call_ended");
    });
}

#[test]
fn an_emergency_passes_through_kamailio() {
    behind_a_core("kamailio-emergency", "udp", |_, ann, ben| {
        ben.tell("alert 50.94 6.96", "alert_acknowledged");
        assert_eq!(ann.next("alert")["user"]["id"], "sip:ben@example.org");
        ben.tell("press ops emergency", "floor_granted");
        assert_eq!(ann.next("call_started")["urgency"], "emergency");
        ben.tell("release", "floor_idle");
        assert_ben_hears_ann(ann, ben);
        ben.0.write_line("cancel");
        assert_eq!(ann.next("urgency")["urgency"], "normal");
    });
}

#[test]
fn cores_are_found_by_srv_and_the_second_takes_over_from_the_first() {
    if !(is_installed() && installed(&["dnsmasq", "baresip", "stdbuf"])) {
        return;
    }
    let config = format!("{LISTENERS}\n[ims]\ncores = ['udp://core.example.org']\nname_server = '127.0.0.53'");
    let capture = site::run("failover", &config, FLEET, |site| {
        let first = Kamailio::start(site, CORE, &[&format!(r#"PEER_IP="{SECOND_CORE}""#)]);
        let _second = Kamailio::start(site, SECOND_CORE, &[&format!(r#"PEER_IP="{CORE}""#)]);
        let mut dnsmasq = site.inside.command("dnsmasq");
        dnsmasq.args(["--no-daemon", "--conf-file=/dev/null", "--no-resolv", "--no-hosts", "--local=/example.org/"]);
        dnsmasq.args(["--bind-interfaces", "--listen-address=127.0.0.53"]);
        for (priority, ip) in [(20, SECOND_CORE), (10, CORE)] {
            dnsmasq.arg(format!("--srv-host=_sip._udp.core.example.org,s{priority}.example.org,5060,{priority}"));
            dnsmasq.arg(format!("--host-record=s{priority}.example.org,{ip}"));
        }
        // No listener reaches these, so they must not use up the 16 places.
        dnsmasq.args((1..=20).map(|host| format!("--host-record=s10.example.org,2001:db8::{host}")));
        let _dns = Process::start(&mut dnsmasq);
        site.server.stderr.find("cores found");

        let mut phone = Baresip::start(site, &format!("{CORE}:5060"), "PCMA/8000", "");
        let mut ann = radio(site, &format!("--server udp://{SECOND_CORE}"));
        drop(first);
        ann.tell("press", "floor_granted");
        site.server.stderr.find("core is down");
        phone.await_call();
        ann.tell("release", "floor_idle");
        radio_talks(&mut ann);
        phone.hang_up();
        phone.quit().assert_has(RADIO_PITCH, ENOUGH);
    });
    let Some(capture) = capture else { return };
    capture
        .assert_has(&format!(r#"ip.dst == {SECOND_CORE} && sip.Request-Line contains "INVITE sip:desk@example.org""#));
}
