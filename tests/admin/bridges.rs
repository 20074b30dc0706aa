//! Bridged channels through the real server and real radios. The far end of USRP is a stand-in of ours.

use std::net::{SocketAddr, UdpSocket};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::sleep;
use std::time::{Duration, Instant};

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::end_to_end::write_tone;
use crate::process::Process;
use crate::site::{Engine, Site, eventually};
use crate::sound::{sine, strength};

/// That of `write_tone`, and its length.
const RADIO_PITCH: u32 = 700;
const TONE_FRAMES: usize = 25;
const CHANNEL_PITCH: u32 = 400;
const FLEET: &str = r#"
role = [
  { id = "crew", floor_priority = 50, allow = ["private-call"] },
  { id = "lead", floor_priority = 150, allow = ["override"] },
]
user = [
  { id = "alice", role = "crew", password = "secret-alice" },
  { id = "bob", role = "crew", password = "secret-bob" },
  { id = "carol", role = "lead", password = "secret-carol" },
  { id = "vhf", alias = "Fire VHF", role = "crew", external = true },
  { id = "uhf", role = "crew", external = true },
]
group = [{ id = "ops", members = ["alice", "bob", "carol", "vhf", "uhf"], talk_limit = "10m" }]
"#;

struct FarEnd {
    socket: UdpSocket,
    name: &'static str,
}

impl FarEnd {
    fn new(name: &'static str) -> Self {
        let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
        socket.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
        Self { socket, name }
    }

    /// The long hang time lets a busy machine stall the stand-in.
    fn entry(&self, more: &str) -> String {
        let (name, address) = (self.name, self.socket.local_addr().unwrap());
        format!(
            "[[bridge]]\nid = '{name}'\nuser = '{name}'\nusrp = '{address}'\nlisten = '127.0.0.1:0'\nhang_time = '10s'\n{more}\n"
        )
    }

    /// The bridge's probe shows its port.
    fn connect(&self, site: &Site) -> SocketAddr {
        let bridge = self.socket.peek_from(&mut [0; 512]).unwrap().1;
        self.socket.connect(bridge).unwrap();
        await_health(site, self.name, "");
        bridge
    }

    /// All at once, as dvmhost does with less.
    fn say(&self, frames: usize) {
        (0..frames).for_each(|number| _ = self.socket.send(&voice(number as u32)).unwrap());
        self.socket.send(&header(0, 0)).unwrap();
    }

    /// Transmits for as long as `act` runs.
    fn hold(&self, act: impl FnOnce()) {
        let (socket, is_held) = (self.socket.try_clone().unwrap(), Arc::new(AtomicBool::new(true)));
        let own = Arc::downgrade(&is_held);
        let talker = std::thread::spawn(move || {
            for number in (0..).take_while(|_| own.upgrade().is_some_and(|it| it.load(Relaxed))) {
                socket.send(&voice(number)).unwrap();
                sleep(Duration::from_millis(20));
            }
            socket.send(&header(0, 0)).unwrap();
        });
        act();
        is_held.store(false, Relaxed);
        talker.join().unwrap();
    }

    /// Whether each frame has the pitch, up to the end of the transmission that brings a whole tone.
    fn hear(&self, pitch: u32) -> Vec<bool> {
        let (mut frames, mut buffer, mut next) = (Vec::new(), [0; 512], None);
        // Probes keep the socket from timing out.
        let deadline = Instant::now() + Duration::from_secs(60);
        loop {
            assert!(Instant::now() < deadline, "the tone never came");
            let length = self.socket.recv(&mut buffer).unwrap();
            let sequence = u32::from_be_bytes(buffer[4..8].try_into().unwrap());
            assert_eq!(buffer[..32], header(next.unwrap_or(sequence), (length > 32).into()));
            next = Some(sequence + 1);
            let sound =
                Vec::from_iter(buffer[32..length].as_chunks().0.iter().flat_map(|&it| [i16::from_le_bytes(it); 2]));
            match length {
                352 => frames.push(strength(&sound, pitch) > 2000.0),
                32 if frames.iter().filter(|&&it| it).count() >= TONE_FRAMES - 2 => return frames,
                _ => assert_eq!(length, 32),
            }
        }
    }
}

fn header(sequence: u32, key_up: u32) -> [u8; 32] {
    let fields = [*b"USRP", sequence.to_be_bytes(), [0; 4], key_up.to_be_bytes(), [0; 4], [0; 4], [0; 4], [0; 4]];
    fields.as_flattened().try_into().unwrap()
}

fn voice(number: u32) -> Vec<u8> {
    let sound = sine(CHANNEL_PITCH, number).into_iter().step_by(2).flat_map(i16::to_le_bytes);
    header(number + 1, 1).into_iter().chain(sound).collect()
}

fn serve(settings: &str) -> Site {
    let mut site = Site::new(Engine::Sqlite, settings);
    site.write("fleet.toml", FLEET);
    site.serve();
    write_tone(&site);
    site
}

/// With no `problem`, until it is up.
#[track_caller]
fn await_health(site: &Site, name: &str, problem: &str) {
    eventually(|| {
        let status = site.api.get("status");
        let peer = status["peers"].as_array().unwrap().iter().find(|peer| peer["name"] == name).unwrap();
        peer["up"] == problem.is_empty() && peer["problem"].as_str().unwrap_or_default().contains(problem)
    });
}

fn dropped(site: &Site, name: &str, reason: &str) -> f64 {
    site.api.metric(&format!("bridge_packets_dropped_total{{bridge=\"{name}\",reason=\"{reason}\"}}"))
}

fn radio(site: &Site, user: &str, more: &str) -> Process {
    let arguments =
        format!("radio --json --server udp://{} --user {user} --group ops --record {user}.wav {more}", site.sip);
    let mut radio = Process::start(site.command(arguments.trim()).env("TALKBURST_PASSWORD", format!("secret-{user}")));
    radio.next_event("affiliated");
    radio
}

/// The frames of the channel's pitch that a user has recorded.
fn recorded(site: &Site, user: &str) -> usize {
    let wav = hound::WavReader::open(site.path(&format!("{user}.wav"))).unwrap();
    let sound = Vec::from_iter(wav.into_samples::<i16>().map(Result::unwrap));
    sound.chunks(320).filter(|frame| strength(frame, CHANNEL_PITCH) > 2000.0).count()
}

/// The far end says a tone, and the radio must get all of it.
#[track_caller]
fn speak_to(site: &Site, far: &FarEnd, radio: &mut Process, user: &str) -> Value {
    let before = recorded(site, user);
    far.say(TONE_FRAMES);
    let heard = radio.next_event("talkburst_heard");
    eventually(|| recorded(site, user) >= before + TONE_FRAMES - 1);
    heard
}

#[test]
fn speech_crosses_usrp_both_ways_whole_and_from_one_channel_to_another() {
    let [vhf, uhf] = ["vhf", "uhf"].map(FarEnd::new);
    let site = serve(&(vhf.entry("group = 'ops'") + &uhf.entry("group = 'ops'\nkey_up_delay = '1s'")));
    for far in [&vhf, &uhf] {
        far.connect(&site);
    }
    let mut alice = radio(&site, "alice", "");
    assert_eq!(speak_to(&site, &vhf, &mut alice, "alice")["talker"]["alias"], "Fire VHF");
    assert!(!uhf.hear(CHANNEL_PITCH)[..50].contains(&true));

    alice.write_line("play tone.wav");
    assert!(!vhf.hear(RADIO_PITCH)[..10].contains(&true));
    assert!(!uhf.hear(RADIO_PITCH)[..50].contains(&true));
    eventually(|| site.api.each("talkbursts", "talker") == "vhf alice");
}

#[test]
fn a_far_end_that_echoes_does_not_take_the_floor() {
    let vhf = FarEnd::new("vhf");
    let mut site = serve(&format!("drain_time = '0s'\n{}", vhf.entry("group = 'ops'")));
    site.api.must("PATCH groups/ops", json!({ "queue_depth": 0 }));
    vhf.connect(&site);
    let (mut alice, mut buffer) = (radio(&site, "alice", ""), [0; 512]);
    alice.write_line("press");
    while dropped(&site, "vhf", "echo") < 25.0 {
        let length = vhf.socket.recv(&mut buffer).unwrap();
        vhf.socket.send(&buffer[..length]).unwrap();
    }
    assert_eq!(["floor_grants_total", "floor_denials_total"].map(|name| site.api.metric(name)), [1.0, 0.0]);

    // A server that stops leaves no transmitter keyed.
    site.stop(Signal::TERM);
    vhf.socket.set_nonblocking(true).unwrap();
    assert_eq!(std::iter::from_fn(|| vhf.socket.recv(&mut buffer).ok()).last(), Some(32));
}

#[test]
fn a_stranger_nonsense_and_a_closed_port_are_reported_and_harm_no_other_channel() {
    let [vhf, uhf] = ["vhf", "uhf"].map(FarEnd::new);
    let site = serve(&(vhf.entry("group = 'ops'") + &uhf.entry("group = 'ops'")));
    let (bridge, mut alice) = ([&vhf, &uhf].map(|far| far.connect(&site))[0], radio(&site, "alice", ""));
    let stranger = UdpSocket::bind("127.0.0.1:0").unwrap();
    (0..10).for_each(|number| _ = stranger.send_to(&voice(number), bridge).unwrap());
    eventually(|| dropped(&site, "vhf", "stranger") == 10.0);

    eventually(|| {
        vhf.socket.send(&voice(0)[..100]).unwrap();
        site.run("status").unwrap().contains("DOWN it sends what is not USRP")
    });
    assert!(dropped(&site, "vhf", "malformed") >= 1.0 && site.api.metric("floor_grants_total") == 0.0);
    // Connected elsewhere, it keeps its port from other tests, and is closed to the bridge.
    vhf.socket.connect(stranger.local_addr().unwrap()).unwrap();
    await_health(&site, "vhf", "nothing listens there");
    speak_to(&site, &uhf, &mut alice, "alice");
    vhf.socket.connect(bridge).unwrap();
    await_health(&site, "vhf", "");
}

#[test]
fn an_overridden_channel_is_heard_only_by_those_with_the_right_to_losing_audio() {
    let vhf = FarEnd::new("vhf");
    let site = serve(&vhf.entry("group = 'ops'\nfull_duplex = true"));
    let rules = json!({ "on_override": "dual", "dual_hears": "overriding", "hears": { "bob": "overridden" } });
    site.api.must("PATCH groups/ops", rules);
    vhf.connect(&site);
    let [mut alice, mut bob, mut carol] = ["alice", "bob", "carol"].map(|user| radio(&site, user, ""));
    vhf.hold(|| {
        for radio in [&mut alice, &mut bob, &mut carol] {
            assert_eq!(radio.next_event("floor_taken")["talker"]["alias"], "Fire VHF");
        }
        carol.write_line("play tone.wav");
        assert_eq!(alice.next_event("floor_taken")["talker"]["id"], "sip:carol@example.org");
        vhf.hear(RADIO_PITCH);
    });
    let heard = bob.next_event("talkburst_heard");
    assert_eq!((&heard["talker"]["alias"], &heard["lost"]), (&json!("Fire VHF"), &json!(0)));
    assert!(!bob.stdout.seen.concat().contains("carol"));
    eventually(|| site.api.each("talkbursts", "overridden") == "true false");
}

#[test]
fn a_channel_overrides_only_with_the_right() {
    let vhf = FarEnd::new("vhf");
    let site = serve(&vhf.entry("group = 'ops'\nfull_duplex = true"));
    site.api.must("PATCH users/vhf", json!({ "floor_priority": 150 }));
    site.api.must("PATCH groups/ops", json!({ "queue_depth": 0 }));
    vhf.connect(&site);
    let mut alice = radio(&site, "alice", "");
    alice.write_line("press");
    alice.next_event("floor_granted");
    vhf.hold(|| eventually(|| dropped(&site, "vhf", "no_floor") > 0.0 && site.api.metric("floor_denials_total") > 0.0));
    assert_eq!(site.api.metric("floor_revokes_total"), 0.0);
    site.api.must("PATCH users/vhf", json!({ "role": "lead" }));
    vhf.hold(|| assert_eq!(alice.next_event("floor_revoked")["cause"], "overridden"));
}

#[test]
fn a_channel_takes_a_private_call_and_a_hot_line_makes_one() {
    let [vhf, uhf] = ["vhf", "uhf"].map(FarEnd::new);
    let site = serve(&(vhf.entry("group = 'ops'\necho_guard = '0s'") + &uhf.entry("calls = 'bob'")));
    for far in [&vhf, &uhf] {
        far.connect(&site);
    }
    let [mut alice, mut bob] = ["alice", "bob"].map(|user| radio(&site, user, ""));
    alice.write_line("call vhf manual");
    alice.next_event("call_started");
    alice.write_line("play tone.wav");
    vhf.hear(RADIO_PITCH);
    assert_eq!(speak_to(&site, &vhf, &mut alice, "alice")["group"], "@vhf");
    assert_eq!(speak_to(&site, &uhf, &mut bob, "bob")["group"], "@uhf");
    alice.write_line("leave");
    eventually(|| site.api.items("calls").len() == 1);
    vhf.hold(|| assert_eq!(alice.next_event("call_started")["group"], "ops"));

    site.api.must("PATCH users/vhf", json!({ "takes_private_calls": false }));
    alice.write_line("call vhf");
    assert_eq!(alice.next_event("call_failed")["group"], "@vhf");
}

#[test]
fn a_channel_follows_changes_of_its_user_and_its_group() {
    let vhf = FarEnd::new("vhf");
    let site = serve(&vhf.entry("group = 'ops'"));
    vhf.connect(&site);
    for (path, change, problem, undo) in [
        ("groups/ops", json!({ "members": ["alice"] }), "not a member", json!({ "members": ["alice", "vhf"] })),
        ("users/vhf", json!({ "state": "suspended" }), "suspended", json!({ "state": "enabled" })),
        ("groups/ops", json!({ "disabled": true }), "disabled", json!({ "disabled": false, "mode": "chat" })),
    ] {
        site.api.must(&format!("PATCH {path}"), change);
        await_health(&site, "vhf", problem);
        eventually(|| site.api.metric("radios") == 0.0);
        let before = dropped(&site, "vhf", "no_floor");
        vhf.say(5);
        eventually(|| dropped(&site, "vhf", "no_floor") == before + 5.0);
        site.api.must(&format!("PATCH {path}"), undo);
        await_health(&site, "vhf", "");
    }
    // It joins the chat by itself.
    eventually(|| site.api.items("calls").len() == 1);
    let mut alice = radio(&site, "alice", "--join");
    alice.next_event("call_started");
    speak_to(&site, &vhf, &mut alice, "alice");
    alice.write_line("play tone.wav");
    vhf.hear(RADIO_PITCH);
}

#[test]
fn an_end_to_end_group_is_bridged_only_where_the_server_is_a_trusted_endpoint() {
    let far = FarEnd::new("carol");
    let site = crate::identity::start(Engine::Sqlite, &format!("\n{}", far.entry("group = 'ops'")));
    write_tone(&site);
    site.api.must("PATCH groups/ops", json!({ "end_to_end": true }));
    await_health(&site, "carol", "not its trusted endpoint");
    site.api.must("PATCH groups/ops", json!({ "trusted_endpoint": true }));
    far.connect(&site);
    site.api.must("POST groups/ops/rekey", json!(null));
    let mut alice = crate::end_to_end::radio(&site, "alice", "--group ops --record alice.wav");
    alice.next_event("affiliated");
    speak_to(&site, &far, &mut alice, "alice");
    assert!(alice.stdout.seen.concat().contains(r#""end_to_end":true"#));
    alice.write_line("play tone.wav");
    far.hear(RADIO_PITCH);
}
