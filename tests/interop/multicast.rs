//! Multicast: over a bridge between network namespaces, and over MB2 through freeDiameter to our stand-in for a BM-SC.

use std::time::{Duration, Instant};

use crate::bearers::{free_diameter, metrics, order, stand_in};
use crate::capture::Capture;
use crate::lan::{self, Host};
use crate::process::Process;
use crate::site::{self, Radio};
use crate::tools::installed;

const FLEET: &str = "role = [{ id = 'crew', allow = ['emergency-call'] }]
user = [{ id = 'ann', password = 'p', role = 'crew' }, { id = 'ben', password = 'p' }, { id = 'cal', password = 'p' }]
group = [{ id = 'ops', members = ['ann', 'ben', 'cal'], hang_time = '5m', talk_limit = '5m' }]";
const BEARER: &str = "[[multicast]]\nid = 'site'\naddress = '239.192.0.0:5004'\nmin_listeners = 2";

fn await_path(radio: &mut Radio, is_multicast: bool) {
    while radio.next("multicast")["active"] != is_multicast {}
}

fn metric(page: &str, name: &str) -> u64 {
    page.lines().find_map(|line| line.strip_prefix(&format!("talkburst_{name} "))?.parse().ok()).expect(name)
}

#[track_caller]
fn eventually(mut is_so: impl FnMut() -> bool) {
    let end = Instant::now() + Duration::from_secs(90);
    while !is_so() {
        assert!(Instant::now() < end, "it does not come about");
        std::thread::sleep(Duration::from_millis(50));
    }
}

/// Ends Ann's talkburst, of which each listener must have had every frame.
#[track_caller]
fn finish(ann: &mut Radio, listeners: [&mut Radio; 2]) {
    let sent = ann.tell("release", "talkburst_sent")["frames"].clone();
    for listener in listeners {
        let heard = listener.next("talkburst_heard");
        assert_eq!((&heard["frames"], &heard["lost"]), (&sent, &0.into()));
    }
}

#[test]
fn radios_in_namespaces_hear_a_group_by_ip_multicast_and_one_falls_back_to_unicast() {
    if !installed(&["openssl", "curl"]) {
        return;
    }
    let folder = tempfile::tempdir().unwrap();
    lan::certify(folder.path());
    let config = format!(
        "domain = 'example.org'\nsip = {{ listen = ['tls://192.0.2.1:5061'], certificate = 'server.pem', key = 'key.pem' }}\n\
         {BEARER}\nnetworks = '192.0.2.0/24'"
    );
    for (name, text) in [("talkburst.toml", &*config), ("fleet.toml", FLEET)] {
        std::fs::write(folder.path().join(name), text).unwrap();
    }
    Capture::of(|inside| {
        lan::build(inside);
        let mut server =
            Process::start(inside.talkburst().args(["serve", "--config", "talkburst.toml"]).current_dir(&folder));
        server.stderr.find(" ready ");
        let hosts = [("ann", 2), ("ben", 3), ("cal", 4)].map(|(user, number)| (user, Host::new(inside, user, number)));
        let [mut ann, mut ben, mut cal] = hosts.each_ref().map(|(user, host)| {
            let options =
                format!("radio --json --password p --group ops --server tls://192.0.2.1 --ca server.pem --user {user}");
            let mut radio = Radio(Process::start(host.talkburst().args(options.split(' ')).current_dir(&folder)));
            radio.next("affiliated");
            radio
        });
        let count = |name| metric(&metrics(inside), name);
        let await_frames = |frames| {
            let before = count("multicast_packets_sent_total");
            eventually(|| count("multicast_packets_sent_total") >= before + frames);
        };
        let flood =
            |state| lan::ip(inside.command("sh"), &format!("link set cal-lan type bridge_slave mcast_flood {state}"));

        ann.tell("press ops", "floor_granted");
        [&mut ben, &mut cal].into_iter().for_each(|radio| await_path(radio, true));
        let by_unicast = || {
            let page = metrics(inside);
            metric(&page, "audio_packets_sent_total") - metric(&page, "multicast_packets_sent_total")
        };
        eventually(|| {
            let before = by_unicast();
            await_frames(25);
            by_unicast() == before
        });
        finish(&mut ann, [&mut ben, &mut cal]);

        ann.tell("press ops", "floor_granted");
        await_frames(10);
        flood("off");
        await_path(&mut cal, false);
        eventually(|| count("multicast_listeners") == 2 && count("multicast_fallbacks_total") > 0);
        await_frames(25);
        finish(&mut ann, [&mut ben, &mut cal]);

        flood("on");
        await_path(&mut cal, true);
        eventually(|| count("multicast_listeners") == 3);
    });
}

fn mb2(keys: &str) -> String {
    format!(
        "drain_time = '0s'\n{BEARER}\nnetworks = '127.0.0.0/8'\nrealm = 'carrier.test'\nservice_areas = [7, 258]\n{keys}"
    )
}

fn radios(site: &site::Site) -> [Radio; 3] {
    ["ann", "ben", "cal"].map(|user| site.affiliated(&format!("--user {user}")))
}

#[test]
fn free_diameter_relays_our_mb2_requests_and_tshark_decodes_them_and_radios_hear_what_the_tunnel_carries() {
    if !installed(&["freeDiameterd", "openssl", "curl", "python3"]) {
        return;
    }
    let keys =
        "mb2 = 'tcp://192.0.2.1:3868'\norigin_host = 'talkburst.example.org'\nwatchdog = '3s'\nanswer_time = '30s'";
    let mut peers = Vec::new();
    let capture = site::run("mb2", &mb2(keys), FLEET, |site| {
        let (mut bmsc, relay) = (stand_in(site, "bmsc", &["3870"]), free_diameter(site, "bmsc"));
        bmsc.stdout.find("start level 8");
        std::thread::sleep(Duration::from_millis(3500));
        let [mut ann, mut ben, mut cal] = radios(site);
        ann.tell("press ops emergency", "floor_granted");
        bmsc.stdout.find("update level 2");
        [&mut ben, &mut cal].into_iter().for_each(|radio| await_path(radio, true));
        eventually(|| metric(&metrics(site.inside), "multicast_packets_sent_total") > 50);
        finish(&mut ann, [&mut ben, &mut cal]);

        order(&mut bmsc, "lifetime 4");
        for loss in ["terminate", "expire"] {
            bmsc.write_line(loss);
            bmsc.stdout.find("answer 8388663 2001");
            await_path(&mut ben, false);
            bmsc.stdout.find("start level 8");
            bmsc.stdout.find("update level 2");
            await_path(&mut ben, true);
        }
        bmsc.stdout.find("renew");
        assert_eq!(metric(&metrics(site.inside), "bearers_lost_total"), 2);
        peers.extend([relay, bmsc]);
    });
    let Some(capture) = capture else { return };
    let complaints = "(diameter || sip) && (_ws.malformed || _ws.expert.severity >= warning)";
    assert_eq!(capture.distinct(&format!("{complaints} && !(tcp.port == 3870)"), &["_ws.expert.message"]), [""; 0]);
    let answered =
        capture.distinct("tcp.port == 3868 && diameter.Result-Code == 2001", &["diameter.cmd.code"]).join(",");
    for command in ["257", "280", "282", "8388662", "8388663"] {
        assert!(answered.split(',').any(|it| it == command), "no {command} in {answered}");
    }
    for request in [
        "diameter.TMGI-Number == 1",
        "diameter.TMGI-Number == 0 && diameter.TMGI == 00:00:03:00:f1:10",
        "diameter.MBMS-StartStop-Indication == 0 && diameter.QoS-Class-Identifier == 65 \
         && diameter.Guaranteed-Bitrate-DL == 1120000 && diameter.MBMS-Service-Area == 01:00:07:01:02",
        "diameter.MBMS-StartStop-Indication == 2 && diameter.Priority-Level == 2 && diameter.Pre-emption-Capability == 0",
        "diameter.MBMS-StartStop-Indication == 1 && diameter.MBMS-Flow-Identifier == 00:07",
        "diameter.TMGI-Deallocation-Request && diameter.TMGI == 00:00:03:00:f1:10",
    ] {
        capture.assert_has(&format!("tcp.dstport == 3868 && diameter.Auth-Session-State == 1 && {request}"));
    }
    capture.assert_has("sip.Method == \"MESSAGE\" && xml.cdata == \"00000100F110\" && sdp.media.port == 5004");
    capture.assert_has("sip.Method == \"MESSAGE\" && xml.cdata == \"listening\"");
    assert_eq!(capture.distinct("ip.dst == 239.192.0.0", &["rtcp.app.name", "rtcp.app.subtype"]), ["MCMC 0", "MCMC 1"]);
    assert_eq!(capture.distinct("udp.dstport == 3870 || ip.dst == 239.192.0.1", &["ip.dsfield.dscp"]), ["46"]);
}

#[test]
fn a_bmsc_that_is_down_refuses_or_babbles_leaves_the_call_on_unicast_and_the_second_takes_over() {
    if !installed(&["curl", "python3"]) {
        return;
    }
    site::run("mb2-faults", &mb2("mb2 = ['tcp://127.0.0.1:3868', 'tcp://127.0.0.1:3870']"), FLEET, |site| {
        let [mut ann, mut ben, mut cal] = radios(site);
        let bearer = r#"peer_up{kind="mbms",name="site",address="239.192.0.0:5004"}"#;
        let is_up = |site: &site::Site| metric(&metrics(site.inside), bearer) == 1;
        ann.tell("press ops", "floor_granted");
        assert!(!is_up(site));
        let mut first = stand_in(site, "bmsc", &["3868"]);
        await_path(&mut ben, true);
        assert!(is_up(site));
        finish(&mut ann, [&mut ben, &mut cal]);

        order(&mut first, "bearer_result 4");
        order(&mut first, "terminate");
        site.server.stderr.find("it refuses the bearer, with result 4");
        order(&mut first, "babble");
        site.server.stderr.find("what it sends is not Diameter");
        assert!(!is_up(site));
        ann.tell("press ops", "floor_granted");
        let _second = stand_in(site, "bmsc", &["3870"]);
        await_path(&mut ben, true);
        finish(&mut ann, [&mut ben, &mut cal]);
    });
}
