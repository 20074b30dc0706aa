//! rtpengine's CPU time for the fan-out of `talkburst bench`: the same packets, pace, cores and way of listening.
//!
//! Arguments: groups, listeners in each, and seconds. It prints JSON.

#[path = "../tests/common/process.rs"]
mod process;

use std::io::ErrorKind;
use std::net::{SocketAddr, UdpSocket};
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Context, bail, ensure};
use media::amr::FRAME_TIME;
use media::rtp::Header;
use media::srtp::{Keys, MasterKey, Protection};
use mio::{Events, Interest, Poll, Token};
use sip::sdp::Sdp;

use process::Process;

const CONTROL: &str = "127.0.0.1:41000";
const OPTIONS: &str = "--config-file=none -f -E -L 4 --table=-1 --interface=127.0.0.1 --port-min=10000 --port-max=29999 \
    --num-threads=1";
const SUITE: &str = "AES_CM_128_HMAC_SHA1_80";
const KEY: &str = "MDEyMzQ1Njc4OWFiY2RlZmdoaWprbG1ub3BxcnN0";
/// As long as a bandwidth-efficient frame at 12.65 kbit/s.
const PAYLOAD: [u8; 33] = [0xf1; 33];
const NAP: Duration = Duration::from_micros(100);

struct End {
    socket: mio::net::UdpSocket,
    protection: Protection,
}

struct Rig {
    control: UdpSocket,
    requests: u32,
    poll: Poll,
    talkers: Vec<(End, SocketAddr)>,
    listeners: Vec<End>,
    frames: u32,
}

fn main() -> anyhow::Result<()> {
    let numbers = Vec::from_iter(std::env::args().filter_map(|argument| argument.parse::<u32>().ok()));
    let [groups, listeners, seconds] = numbers[..] else { bail!("run this with scripts/bench") };
    let mut command = Command::new("taskset");
    command.args(["-c", "0", "rtpengine", "--listen-ng", CONTROL]).args(OPTIONS.split(' '));
    let engine = Process::start(&mut command);
    let mut rig = Rig::connect()?;
    let idle = resident_bytes(engine.id())?;
    (0..groups).try_for_each(|group| rig.add_group(group, listeners))?;
    rig.talk(1)?;
    let before = cpu_nanoseconds(engine.id())?;
    let delivered = rig.talk(seconds)?;
    let figures = serde_json::json!({
        "cpu_us_per_packet": (cpu_nanoseconds(engine.id())? - before) / 1e3 / f64::from(delivered),
        "delivered_share": f64::from(delivered) / f64::from(groups * listeners * seconds * 50),
        "bytes_per_leg": (resident_bytes(engine.id())? - idle) / f64::from(groups * (listeners + 1)),
    });
    println!("{figures}");
    Ok(())
}

impl Rig {
    fn connect() -> anyhow::Result<Self> {
        let control = UdpSocket::bind("127.0.0.1:0")?;
        control.connect(CONTROL)?;
        control.set_read_timeout(Some(Duration::from_secs(5)))?;
        let mut rig =
            Self { control, requests: 0, poll: Poll::new()?, talkers: Vec::new(), listeners: Vec::new(), frames: 0 };
        for _ in 0..100 {
            std::thread::sleep(Duration::from_millis(200));
            if rig.ask(&[("command", "ping")]).is_ok() {
                return Ok(rig);
            }
        }
        bail!("rtpengine does not answer")
    }

    /// Its protocol is a cookie and a bencoded dictionary. Returns the SDP of the reply.
    fn ask(&mut self, entries: &[(&str, &str)]) -> anyhow::Result<String> {
        self.requests += 1;
        let entries =
            entries.iter().flat_map(|&(key, value)| [key, value]).map(|text| format!("{}:{text}", text.len()));
        let request = format!("{} d5:codecd6:acceptl3:anyee{}e", self.requests, String::from_iter(entries));
        self.control.send(request.as_bytes())?;
        let mut buffer = [0; 8192];
        let length = self.control.recv(&mut buffer)?;
        let reply = String::from_utf8_lossy(&buffer[..length]);
        ensure!(!reply.contains("5:error"), "rtpengine says {reply}");
        let sdp = reply.split_once("3:sdp").and_then(|(_, rest)| rest.split_once(':'));
        Ok(sdp.and_then(|(length, rest)| rest.get(..length.parse().ok()?)).unwrap_or_default().to_owned())
    }

    fn add_group(&mut self, group: u32, listeners: u32) -> anyhow::Result<()> {
        let (call, socket) = (format!("group-{group}"), bind()?);
        let (about, offer) = ([("call-id", &*call), ("from-tag", "talker")], describe(&socket, "sendonly", "1")?);
        let answer = self.ask(&[&about[..], &[("command", "publish"), ("sdp", &offer)]].concat())?;
        let to = Sdp::parse(Some(answer.as_bytes()))?.audio_address();
        self.talkers.push((End { socket, protection: protection(&offer)? }, to));
        for listener in 0..listeners {
            let (tag, mut socket) = (format!("listener-{listener}"), bind()?);
            let about = [about[0], about[1], ("to-tag", &tag)];
            let request = [
                ("command", "subscribe request"),
                ("ICE", "remove"),
                ("DTLS", "off"),
                ("transport-protocol", "RTP/SAVP"),
            ];
            let offer = self.ask(&[&about[..], &request].concat())?;
            let line = offer.lines().find(|line| line.contains(SUITE)).context("our suite is not offered")?;
            let answer = describe(&socket, "recvonly", line.split([':', ' ']).nth(1).unwrap_or_default())?;
            self.ask(&[&about[..], &[("command", "subscribe answer"), ("sdp", &answer)]].concat())?;
            self.poll.registry().register(&mut socket, Token(self.listeners.len()), Interest::READABLE)?;
            self.listeners.push(End { socket, protection: protection(&offer)? });
        }
        Ok(())
    }

    /// Returns how many packets arrived and decrypted.
    fn talk(&mut self, seconds: u32) -> anyhow::Result<u32> {
        let (start, count, mut delivered) = (Instant::now(), self.talkers.len() as u32, 0);
        for step in 0..seconds * 50 * count {
            delivered += self.listen(start + FRAME_TIME * step / count)?;
            let ((talker, to), frame) = (&mut self.talkers[(step % count) as usize], self.frames + step / count + 1);
            let header = Header {
                marker: false,
                payload_type: 96,
                sequence: frame as u16,
                timestamp: frame * 320,
                ssrc: step % count + 1,
            };
            let mut packet = Vec::new();
            talker.protection.write_rtp(&header, 0, &PAYLOAD, &mut packet);
            talker.socket.send_to(&packet, *to)?;
        }
        self.frames += seconds * 50;
        Ok(delivered + self.listen(Instant::now() + 10 * FRAME_TIME)?)
    }

    fn listen(&mut self, until: Instant) -> anyhow::Result<u32> {
        let (mut events, mut buffer, mut delivered) = (Events::with_capacity(32), [0; 1500], 0);
        while Instant::now() < until {
            self.poll.poll(&mut events, Some(Duration::ZERO))?;
            if events.is_empty() {
                std::thread::sleep(NAP);
            }
            for event in &events {
                let End { socket, protection } = &mut self.listeners[event.token().0];
                loop {
                    let packet = match socket.recv(&mut buffer) {
                        Err(error) if error.kind() == ErrorKind::WouldBlock => break,
                        length => &mut buffer[..length?],
                    };
                    delivered += u32::from(protection.open_rtp(packet).is_ok_and(|(_, payload)| payload == PAYLOAD));
                }
            }
        }
        Ok(delivered)
    }
}

fn bind() -> std::io::Result<mio::net::UdpSocket> {
    mio::net::UdpSocket::bind(SocketAddr::from(([127, 0, 0, 1], 0)))
}

fn describe(socket: &mio::net::UdpSocket, direction: &str, tag: &str) -> std::io::Result<String> {
    Ok(format!(
        "v=0\r\no=- 1 1 IN IP4 127.0.0.1\r\ns=-\r\nc=IN IP4 127.0.0.1\r\nt=0 0\r\nm=audio {} RTP/SAVP 96\r\n\
         a=rtpmap:96 AMR-WB/16000\r\na={direction}\r\na=rtcp-mux\r\na=crypto:{tag} {SUITE} inline:{KEY}\r\n",
        socket.local_addr()?.port()
    ))
}

/// With the key of whoever wrote this SDP.
fn protection(sdp: &str) -> anyhow::Result<Protection> {
    let sdp = Sdp::parse(Some(sdp.as_bytes()))?;
    let crypto = sdp.keys()[0].iter().find(|crypto| crypto.suite.name() == SUITE).context("there is no key")?;
    let mut protection = Protection::default();
    protection
        .set_keys(MasterKey::new(SUITE, crypto.key_and_salt()).map(|key| Keys { ours: key.clone(), theirs: key }));
    Ok(protection)
}

fn cpu_nanoseconds(process: u32) -> anyhow::Result<f64> {
    let of_thread = |thread: std::io::Result<std::fs::DirEntry>| {
        let times = std::fs::read_to_string(thread?.path().join("schedstat"))?;
        anyhow::Ok(times.split(' ').next().unwrap_or_default().parse::<f64>()?)
    };
    std::fs::read_dir(format!("/proc/{process}/task"))?.map(of_thread).sum()
}

fn resident_bytes(process: u32) -> anyhow::Result<f64> {
    let status = std::fs::read_to_string(format!("/proc/{process}/status"))?;
    let kibibytes = status.split_once("VmRSS:").and_then(|(_, rest)| rest.split_whitespace().next());
    Ok(kibibytes.context("there is no VmRSS")?.parse::<f64>()? * 1024.0)
}
