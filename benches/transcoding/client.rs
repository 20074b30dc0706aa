//! A phone with one codec, or a radio, that joins the group and notes when each packet arrives.

use std::net::{SocketAddr, UdpSocket};
use std::sync::mpsc::{self, Receiver};
use std::time::{Duration, Instant};

use anyhow::{Context, bail, ensure};
use media::Codec;
use media::rtp::{self, Header};
use sip::digest::Signer;
use sip::sdp::Sdp;
use sip::{Entropy, Message, Request, Response};

const JOIN: &str = "<mcpttinfo xmlns=\"urn:3gpp:ns:mcpttInfo:1.0\"><mcptt-Params><session-type>chat</session-type>\
    <mcptt-request-uri type=\"Normal\"><mcpttURI>sip:ops@example.org</mcpttURI></mcptt-request-uri>\
    </mcptt-Params></mcpttinfo>";
const SSRC: u32 = 1;

pub(crate) struct Client {
    pub codec: Codec,
    /// RTP payloads, and when they came.
    pub heard: Receiver<(Instant, Vec<u8>)>,
    signalling: Signalling,
    audio: UdpSocket,
    /// Only a radio has one.
    floor: Option<UdpSocket>,
    payload_type: u8,
    joined: Instant,
    sequence: u16,
}

struct Signalling {
    socket: UdpSocket,
    /// From, To, Call-ID and Contact.
    headers: String,
    signer: Signer,
    sequence: u32,
}

impl Client {
    /// `kind` is "radio" or a codec's name.
    pub(crate) fn join(kind: &str, role: &str, server: SocketAddr) -> anyhow::Result<Self> {
        let name = &format!("{kind}.{role}");
        let bind = || UdpSocket::bind("127.0.0.1:0");
        let (codec, is_radio) = (Codec::from_name(kind).unwrap_or(Codec::AmrWb), kind == "radio");
        let (socket, audio, floor) = (bind()?, bind()?, is_radio.then(bind).transpose()?);
        socket.connect(server)?;
        socket.set_read_timeout(Some(Duration::from_secs(5)))?;
        let (user, tag) = (format!("<sip:{name}@example.org>"), if is_radio { ";+g.3gpp.mcptt" } else { "" });
        let headers =
            format!("From: {user};tag=1\nTo: {user}\nCall-ID: {name}\nContact: <sip:{}>{tag}", socket.local_addr()?);
        let mut signalling = Signalling { socket, headers, signer: Signer::new(name, "p"), sequence: 0 };
        let challenge = signalling.ask("REGISTER", "", "")?;
        signalling.signer.take_challenge(&challenge);
        ensure!(signalling.ask("REGISTER", "", "")?.is_success(), "{name} cannot register");

        let (payload_type, format) = match codec {
            Codec::AmrWb => (96, "a=rtpmap:96 AMR-WB/16000\na=fmtp:96 octet-align=1\n"),
            Codec::Opus => (111, "a=rtpmap:111 opus/48000/2\n"),
            Codec::G722 => (9, ""),
            Codec::Pcmu => (0, ""),
            Codec::Pcma => (8, ""),
            Codec::Imbe | Codec::Ambe | Codec::Tetra => unreachable!("no phone has a vocoder"),
        };
        let sdp = format!(
            "v=0\no=- 1 1 IN IP4 127.0.0.1\ns=-\nc=IN IP4 127.0.0.1\nt=0 0\nm=audio {} RTP/AVP {payload_type}\n{format}",
            audio.local_addr()?.port()
        );
        let answer = match &floor {
            None => signalling.ask("INVITE", "application/sdp", &sdp)?,
            Some(floor) => {
                let body = format!(
                    "--b\nContent-Type: application/sdp\n\n{sdp}m=application {} udp MCPTT\n\n\
                     --b\nContent-Type: application/vnd.3gpp.mcptt-info+xml\n\n{JOIN}\n--b--\n",
                    floor.local_addr()?.port()
                );
                signalling.ask("INVITE", "multipart/mixed;boundary=b", &body)?
            }
        };
        let theirs = answer.part("application/sdp").with_context(|| format!("{name} got {}", answer.status))?;
        let theirs = Sdp::parse(Some(theirs))?.audio_address();
        audio.connect(theirs)?;
        floor.iter().try_for_each(|floor| floor.connect((theirs.ip(), theirs.port() + 2)))?;
        let to = format!("To: {}", answer.headers.get("To").unwrap_or_default());
        signalling.headers = signalling.headers.replace(&format!("To: {user}"), &to);
        signalling.send("ACK", "", "")?;
        let heard = listen(audio.try_clone()?);
        Ok(Self { codec, heard, signalling, audio, floor, payload_type, joined: Instant::now(), sequence: 0 })
    }

    /// Presses or releases.
    pub(crate) fn key(&mut self, is_down: bool) -> anyhow::Result<()> {
        let Some(floor) = &self.floor else {
            return self.signalling.ask("INFO", "application/dtmf", if is_down { "*" } else { "#" }).map(drop);
        };
        let subtype = if is_down { 0 } else { 4 };
        floor.send(&[[0x80 | subtype, 204, 0, 2], SSRC.to_be_bytes(), *b"MCPT"].concat())?;
        Ok(())
    }

    /// Sends a talkburst at its own pace, from `start` on.
    pub(crate) fn say(&mut self, start: Instant, payloads: &[Vec<u8>]) -> anyhow::Result<()> {
        let first = (start - self.joined).as_millis() as u32 / 20;
        for (payload, number) in payloads.iter().zip(0..) {
            self.sequence = self.sequence.wrapping_add(1);
            let (payload_type, sequence, mut packet) = (self.payload_type, self.sequence, Vec::new());
            let timestamp = (first + number) * (self.codec.clock_rate() / 50);
            Header { marker: number == 0, payload_type, sequence, timestamp, ssrc: SSRC }.write(&mut packet);
            packet.extend(payload);
            std::thread::sleep((start + Duration::from_millis(20) * number).saturating_duration_since(Instant::now()));
            self.audio.send(&packet)?;
        }
        Ok(())
    }
}

fn listen(socket: UdpSocket) -> Receiver<(Instant, Vec<u8>)> {
    let (sender, heard) = mpsc::channel();
    std::thread::spawn(move || {
        let mut buffer = [0; 1500];
        while let Ok(length) = socket.recv(&mut buffer) {
            let (now, packet) = (Instant::now(), &buffer[..length]);
            if let Some((_, payload)) = rtp::parse(packet).filter(|(_, it)| !rtp::is_rtcp(packet) && !it.is_empty()) {
                let _ = sender.send((now, payload.to_vec()));
            }
        }
    });
    heard
}

impl Signalling {
    fn send(&mut self, method: &str, content_type: &str, body: &str) -> anyhow::Result<()> {
        self.sequence += u32::from(method != "ACK");
        let (local, Self { headers, sequence, .. }) = (self.socket.local_addr()?, &self);
        let content_type = if body.is_empty() { String::new() } else { format!("Content-Type: {content_type}\n") };
        let target = if body.contains(JOIN) { "mcptt" } else { "ops" };
        let text = format!(
            "{method} sip:{target}@example.org SIP/2.0\nVia: SIP/2.0/UDP {local};branch=z9hG4bK{method}{sequence}\n\
             {headers}\nCSeq: {sequence} {method}\n{content_type}\n{body}"
        );
        let mut request: Request = match Message::parse(text.replace('\n', "\r\n").as_bytes()) {
            Ok(Message::Request(request)) => request,
            _ => bail!("not a request: {text}"),
        };
        self.signer.sign(&mut Entropy::new([0; 32]), &mut request);
        self.socket.send(&request.to_bytes())?;
        Ok(())
    }

    /// Returns the final response.
    fn ask(&mut self, method: &str, content_type: &str, body: &str) -> anyhow::Result<Response> {
        self.send(method, content_type, body)?;
        let mut buffer = [0; 4096];
        loop {
            let length = self.socket.recv(&mut buffer).with_context(|| format!("no answer to {method}"))?;
            match Message::parse(&buffer[..length]) {
                Ok(Message::Response(it)) if it.status >= 200 && it.headers.sequence() == self.sequence => {
                    return Ok(it);
                }
                _ => {}
            }
        }
    }
}
