//! Real radios that lose their server, in network namespaces.

use std::time::{Duration, Instant};

use serde_json::json;

use crate::capture::Capture;
use crate::lan::{self, Host};
use crate::process::Process;
use crate::site::Radio;
use crate::tools::{installed, run};
use crate::wav::{Notes, write_tone};

const CONFIG: &str = "domain = 'example.org'
sip = { listen = ['tls://192.0.2.1:5061'], certificate = 'server.pem', key = 'key.pem' }
http = { listen = '192.0.2.1:8443', url = 'https://192.0.2.1:8443', certificate = 'server.pem', key = 'key.pem' }";
const FLEET: &str = "role = [{ id = 'crew', allow = ['off-network', 'relay'] }]
user = [
  { id = 'ann', password = 'p', role = 'crew' }, { id = 'ben', password = 'p', role = 'crew' },
  { id = 'cal', password = 'p', role = 'crew' }, { id = 'hq', password = 'p' },
]
group = [{ id = 'ops', members = ['ann', 'ben', 'cal', 'hq'], off_network = true }]";
const SIGN_ON: &str = "--url https://192.0.2.1:8443 --ca server.pem";
const SECRETS: [(&str, &str); 2] = [("TALKBURST_PASSWORD", "p"), ("TALKBURST_KEYS_PASSPHRASE", "a passphrase")];
/// Through the server, directly, after a restart with no server, through the server again, and through a relay.
const PITCHES: [u32; 5] = [500, 750, 900, 1200, 1600];

/// Each listener must have had every frame.
#[track_caller]
fn say<const N: usize>(talker: &mut Radio, stage: usize, listeners: [&mut Radio; N]) {
    let waited = talker.tell(&format!("play {}.wav", PITCHES[stage]), "floor_granted")["waited_ms"].clone();
    println!("stage {stage}: press to grant {waited} ms");
    assert_eq!(talker.next("talkburst_sent")["frames"], 50);
    for listener in listeners {
        let heard = listener.next("talkburst_heard");
        assert_eq!((&heard["frames"], &heard["lost"]), (&json!(50), &json!(0)));
    }
}

fn await_groups(radio: &mut Radio, off_network: &[&str]) {
    while radio.next("off_network")["groups"] != json!(off_network) {}
}

#[test]
fn radios_lose_their_server_talk_on_directly_and_return_to_it() {
    if !installed(&["openssl"]) {
        return;
    }
    let folder = tempfile::tempdir().unwrap();
    let path = |name: &str| folder.path().join(name);
    lan::certify(folder.path());
    [("talkburst.toml", CONFIG), ("fleet.toml", FLEET)]
        .iter()
        .for_each(|(name, text)| std::fs::write(path(name), text).unwrap());
    PITCHES.iter().for_each(|&pitch| write_tone(&path(&format!("{pitch}.wav")), pitch, 16_000, 1));
    let ran = Capture::of(|inside| {
        lan::build(inside);
        let mut server =
            Process::start(inside.talkburst().args(["serve", "--config", "talkburst.toml"]).current_dir(&folder));
        server.stderr.find(" ready ");
        let users = ["ann", "ben", "cal", "hq"];
        let hosts = [0, 1, 2, 3].map(|place| Host::new(inside, users[place], place as u8 + 2));
        let command = |place: usize, arguments: &str| {
            let mut command = hosts[place].talkburst();
            command
                .args(arguments.split_whitespace())
                .args(["--user", users[place]])
                .envs(SECRETS)
                .current_dir(&folder);
            command
        };
        let radio = |place: usize, options: &str| {
            let (user, link) = (users[place], place + 2);
            let own = format!("radio --json --group ops --keys {user}.keys --link 198.51.100.{link} {options}");
            Radio(Process::start(&mut command(place, &own)))
        };
        // Cal is given a file and never has a server. The others store their own, and HQ lacks the right.
        run(&mut command(2, &format!("keys export cal.keys {SIGN_ON}")));
        let [mut ann, mut ben, mut cal, mut hq] = [
            radio(0, SIGN_ON),
            radio(1, &format!("{SIGN_ON} --record ben.wav")),
            radio(2, "--record cal.wav"),
            radio(3, &format!("{SIGN_ON} --record hq.wav")),
        ];
        assert!(hq.next("error")["cause"].as_str().unwrap().contains("the right off-network"));
        [&mut ann, &mut ben, &mut hq].into_iter().for_each(|radio| drop(radio.next("affiliated")));
        await_groups(&mut cal, &["ops"]);
        say(&mut ann, 0, [&mut ben, &mut hq]);

        lan::ip(inside.command("sh"), "link set server nomaster");
        let cut_at = Instant::now();
        [&mut ann, &mut ben].into_iter().for_each(|radio| await_groups(radio, &["ops"]));
        println!("off the network after {:?}", cut_at.elapsed());
        assert!(std::env::var_os("TALKBURST_LAB").is_none() || cut_at.elapsed() < Duration::from_millis(4500));
        say(&mut ann, 1, [&mut ben, &mut cal]);
        ann.quit();
        let mut ann = radio(0, &format!("{SIGN_ON} --relay"));
        await_groups(&mut ann, &["ops"]);
        say(&mut ann, 2, [&mut ben, &mut cal]);

        lan::ip(inside.command("sh"), "link set server master lan");
        await_groups(&mut ben, &[]);
        [&mut hq, &mut ann].into_iter().for_each(|radio| drop(radio.next("affiliated")));
        assert_eq!(cal.next("relay")["active"], true);
        say(&mut ben, 3, [&mut hq, &mut ann, &mut cal]);
        say(&mut cal, 4, [&mut hq, &mut ann, &mut ben]);
        [ann, ben, cal, hq].into_iter().for_each(Radio::quit);
    });
    for (user, heard) in
        ran.iter().flat_map(|_| [("ben", [1, 1, 1, 0, 1]), ("cal", [0, 1, 1, 1, 0]), ("hq", [1, 0, 0, 1, 1])])
    {
        let notes = Notes::of(&path(&format!("{user}.wav")));
        for (pitch, is_heard) in PITCHES.into_iter().zip(heard) {
            _ = if is_heard == 1 { notes.assert_has(pitch, 40) } else { notes.assert_lacks(pitch) };
        }
    }
}

#[test]
fn the_off_network_demo_delivers_every_frame() {
    let Some(capture) = Capture::of_demo(&["--off-network", "--seconds", "4"]) else { return };
    assert!(capture.narration.contains("Every listener got every frame"), "{}", capture.narration);
    assert_eq!(capture.distinct("udp", &["udp.dstport"]), ["8809"]);
    assert!(capture.rows("frame contains \"engine-1\"", &["frame.number"]).is_empty());
}
