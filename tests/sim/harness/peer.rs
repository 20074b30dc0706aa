//! Somebody else's radio, whose every message a test writes by hand.

use std::net::SocketAddr;
use std::time::Instant;

use floor::{Envelope, Indicator, Message as Floor, wire};
use media::amr::{self, Frame, Packing};
use media::rtp::{self, Header};
use sip::digest::Signer;
use sip::{Entropy, Message, Request, Response};

use super::{World, ms};

const INFO: &str = "application/vnd.3gpp.mcptt-info+xml";

pub fn group_info(session_type: &str, group: &str) -> String {
    format!(
        "<mcpttinfo xmlns=\"urn:3gpp:ns:mcpttInfo:1.0\"><mcptt-Params><session-type>{session_type}</session-type>\
         <mcptt-request-uri type=\"Normal\"><mcpttURI>sip:{group}@example.org</mcpttURI></mcptt-request-uri></mcptt-Params></mcpttinfo>"
    )
}

/// The Content-Type header and the body.
pub fn multipart(sdp: &str, info: &str) -> (String, String) {
    let body = format!(
        "--b\r\nContent-Type: application/sdp\r\n\r\n{sdp}\r\n--b\r\nContent-Type: {INFO}\r\n\r\n{info}\r\n--b--\r\n"
    );
    ("Content-Type: multipart/mixed;boundary=b".into(), body)
}

pub fn speech_packet(sequence: u16, timestamp: u32, frames: &[Frame]) -> Vec<u8> {
    let mut packet = Vec::new();
    Header { marker: false, payload_type: 96, sequence, timestamp, ssrc: 0x1234 }.write(&mut packet);
    amr::pack(frames, Packing::BandwidthEfficient, &mut packet);
    packet
}

pub struct Peer {
    pub user: String,
    pub sip: SocketAddr,
    pub audio: SocketAddr,
    pub floor: SocketAddr,
    /// Its SDP. A test may edit it before a call.
    pub sdp: String,
    pub contact: String,
    pub signer: Signer,
    /// The bytes of its latest request.
    pub last_sent: Vec<u8>,
    entropy: Entropy,
    counter: u32,
}

/// A peer's dialog, and the server's ports for it.
#[derive(Clone, Debug)]
pub struct Leg {
    pub target: String,
    /// From, To and Call-ID.
    pub dialog: String,
    /// The server's SDP.
    pub sdp: String,
    pub audio: SocketAddr,
    pub floor: SocketAddr,
}

impl Peer {
    pub fn new(user: &str, address: &str) -> Self {
        let sip: SocketAddr = address.parse().unwrap();
        let [audio, floor] = [1000, 1002].map(|offset| SocketAddr::new(sip.ip(), sip.port() + offset));
        let connection = format!("IN IP{} {}", if sip.is_ipv4() { 4 } else { 6 }, sip.ip());
        let sdp = format!(
            "v=0\r\no=- 1 1 {connection}\r\ns=-\r\nc={connection}\r\nt=0 0\r\nm=audio {} RTP/AVP 96\r\na=rtpmap:96 AMR-WB/16000\r\n\
             m=application {} udp MCPTT\r\na=fmtp:MCPTT mc_queueing\r\n",
            audio.port(),
            floor.port()
        );
        let (contact, signer) = (format!("<sip:{user}@{sip}>;+g.3gpp.mcptt"), Signer::new(user, "secret"));
        Self {
            user: user.into(),
            sip,
            audio,
            floor,
            sdp,
            contact,
            signer,
            last_sent: Vec::new(),
            entropy: Entropy::new([7; 32]),
            counter: 0,
        }
    }

    /// Registered, and affiliated to `groups`.
    pub fn signed_in(world: &mut World, user: &str, address: &str, groups: &[&str]) -> Self {
        let mut peer = Self::new(user, address);
        assert_eq!(peer.register(world, "").status, 200);
        assert_eq!(peer.affiliate(world, groups).status, 200);
        peer
    }

    pub fn register(&mut self, world: &mut World, headers: &str) -> Response {
        self.request(world, "REGISTER sip:example.org", headers, "")
    }

    pub fn affiliate(&mut self, world: &mut World, groups: &[&str]) -> Response {
        let body = self.pidf(groups);
        self.request(
            world,
            "PUBLISH sip:mcptt@example.org",
            "Event: presence\nExpires: 4294967295\nContent-Type: application/pidf+xml",
            &body,
        )
    }

    pub fn pidf(&self, groups: &[&str]) -> String {
        let groups: String =
            groups.iter().map(|group| format!("<m:affiliation group=\"sip:{group}@example.org\"/>")).collect();
        format!(
            "<presence xmlns=\"urn:ietf:params:xml:ns:pidf\" xmlns:m=\"urn:3gpp:ns:mcpttPresInfo:1.0\" entity=\"sip:{}@example.org\">\
             <tuple id=\"client-{}\"><status>{groups}</status></tuple><m:p-id>p{}</m:p-id></presence>",
            self.user,
            self.sip.port(),
            self.counter
        )
    }

    /// Sends a request outside a dialog, answers a challenge, and returns the final response.
    pub fn request(&mut self, world: &mut World, start: &str, headers: &str, body: &str) -> Response {
        let response = self.request_once(world, start, headers, body);
        if self.signer.take_challenge(&response) { self.request_once(world, start, headers, body) } else { response }
    }

    pub fn request_once(&mut self, world: &mut World, start: &str, headers: &str, body: &str) -> Response {
        let bytes = self.compose(start, headers, body);
        let response = self.exchange(world, &bytes);
        if start.starts_with("INVITE") && response.status >= 300 {
            let Ok(Message::Request(invite)) = Message::parse(&bytes) else { unreachable!() };
            let copied = ["Via", "From", "To", "Call-ID"]
                .map(|name| format!("{name}: {}\r\n", response.headers.get(name).unwrap()));
            self.send(
                world,
                format!(
                    "ACK {} SIP/2.0\r\n{}CSeq: {} ACK\r\n\r\n",
                    invite.uri,
                    copied.concat(),
                    invite.headers.sequence()
                )
                .as_bytes(),
            );
        }
        response
    }

    /// `headers` has one on each line, and replaces the usual ones of the same name.
    pub fn compose(&mut self, start: &str, headers: &str, body: &str) -> Vec<u8> {
        self.counter += 1;
        let Self { user, sip, contact, counter, .. } = &*self;
        let method = start.split(' ').next().unwrap();
        let call_id = if method == "REGISTER" { 0 } else { *counter };
        let usual = format!(
            "Via: SIP/2.0/UDP {sip};branch=z9hG4bK{counter}\nFrom: <sip:{user}@example.org>;tag=t\nTo: <sip:{user}@example.org>\n\
             Call-ID: {call_id}@{sip}\nCSeq: {counter} {method}\nContact: {contact}"
        );
        let is_replaced = |line: &&str| headers.lines().any(|given| given.split(':').next() == line.split(':').next());
        let lines: Vec<_> = usual
            .lines()
            .filter(|line| !is_replaced(line))
            .chain(headers.lines().filter(|line| !line.is_empty()))
            .collect();
        let text = format!("{start} SIP/2.0\r\n{}\r\n\r\n{body}", lines.join("\r\n"));
        let Ok(Message::Request(mut request)) = Message::parse(text.as_bytes()) else {
            panic!("bad test message:\n{text}")
        };
        self.signer.sign(&mut self.entropy, &mut request);
        self.last_sent = request.to_bytes().to_vec();
        self.last_sent.clone()
    }

    pub fn send(&self, world: &mut World, bytes: &[u8]) {
        let mut server = World::server_address(self.sip.ip());
        server.set_port(if self.sip.ip() == super::PARTNER_IP { super::LINK_PORT } else { server.port() });
        world.send(self.sip, server, bytes);
        world.run(ms(5));
    }

    pub fn exchange(&self, world: &mut World, bytes: &[u8]) -> Response {
        self.send(world, bytes);
        self.take_response(world).expect("a response")
    }

    pub fn take_response(&self, world: &mut World) -> Option<Response> {
        self.take(world, |message| if let Message::Response(response) = message { Some(response) } else { None })
    }

    pub fn take_request(&self, world: &mut World, method: &str) -> Option<Request> {
        self.take(world, |message| match message {
            Message::Request(request) if request.method.name() == method => Some(request),
            _ => None,
        })
    }

    /// Removes the first such message from the inbox, with its retransmissions.
    fn take<T>(&self, world: &mut World, pick: impl Fn(Message) -> Option<T>) -> Option<T> {
        let inbox = world.inboxes.get_mut(&self.sip)?;
        let (found, bytes) =
            inbox.iter().find_map(|(_, bytes)| Some((pick(Message::parse(bytes).unwrap())?, bytes.clone())))?;
        inbox.retain(|(_, other)| *other != bytes);
        Some(found)
    }

    pub fn reply(&self, world: &mut World, request: &Request, status: u16, headers: &str, sdp: &str) {
        let copied = ["Via", "From", "Call-ID", "CSeq"]
            .map(|name| format!("{name}: {}\r\n", request.headers.get(name).unwrap()))
            .concat();
        let tag = if request.headers.tag("To").is_some() { "" } else { ";tag=t" };
        let content_type = if sdp.is_empty() { "" } else { "Content-Type: application/sdp\r\n" };
        let headers: String = headers.lines().map(|line| format!("{line}\r\n")).collect();
        let to = request.headers.get("To").unwrap();
        self.send(
            world,
            format!(
                "SIP/2.0 {status} X\r\n{copied}To: {to}{tag}\r\nContact: {}\r\n{headers}{content_type}\r\n{sdp}",
                self.contact
            )
            .as_bytes(),
        );
    }

    pub fn invite(&mut self, world: &mut World, session_type: &str, group: &str, headers: &str) -> Response {
        let (content_type, body) = multipart(&self.sdp, &group_info(session_type, group));
        self.request(world, "INVITE sip:mcptt@example.org", &format!("{content_type}\n{headers}"), &body)
    }

    /// Starts or joins the pre-arranged call of "ops".
    pub fn call(&mut self, world: &mut World, headers: &str) -> Leg {
        let response = self.invite(world, "prearranged", "ops", headers);
        self.acknowledge(world, &response)
    }

    pub fn acknowledge(&mut self, world: &mut World, response: &Response) -> Leg {
        assert_eq!(response.status, 200, "{:?}", response.headers.get("Warning"));
        let dialog =
            ["From", "To", "Call-ID"].map(|name| format!("{name}: {}\n", response.headers.get(name).unwrap())).concat();
        let leg = Leg::new(&response.headers, dialog, response.part("application/sdp").unwrap());
        let ack = self.compose(
            &format!("ACK {}", leg.target),
            &format!("{}CSeq: {} ACK", leg.dialog, response.headers.sequence()),
            "",
        );
        self.send(world, &ack);
        leg
    }

    /// Accepts the invitation that waits.
    pub fn answer(&self, world: &mut World) -> Leg {
        let invite = self.take_request(world, "INVITE").expect("an invitation");
        self.reply(world, &invite, 200, "", &self.sdp);
        let header = |name| invite.headers.get(name).unwrap();
        let dialog = format!("From: {};tag=t\nTo: {}\nCall-ID: {}\n", header("To"), header("From"), header("Call-ID"));
        Leg::new(&invite.headers, dialog, invite.part("application/sdp").unwrap())
    }

    pub fn in_dialog(&mut self, world: &mut World, leg: &Leg, method: &str, headers: &str, sdp: &str) -> Response {
        let content_type = if sdp.is_empty() { "" } else { "Content-Type: application/sdp\n" };
        self.request_once(
            world,
            &format!("{method} {}", leg.target),
            &format!("{}{content_type}{headers}", leg.dialog),
            sdp,
        )
    }

    pub fn send_floor(&self, world: &mut World, leg: &Leg, message: Floor) {
        let mut bytes = Vec::new();
        Envelope::new(0x1234, message).encode(&mut bytes);
        world.send(self.floor, leg.floor, &bytes);
        world.run(ms(5));
    }

    pub fn press(&self, world: &mut World, leg: &Leg) {
        self.send_floor(world, leg, Floor::Request { priority: 0, indicator: Indicator::NONE });
    }

    /// Speaks as `speaker`, with sequence numbers that are the frames' numbers.
    pub fn talk(&self, world: &mut World, leg: &Leg, speaker: usize, numbers: impl IntoIterator<Item = u32>) {
        for number in numbers {
            world.send(
                self.audio,
                leg.audio,
                &speech_packet(number as u16, number * 320, &[super::frame(speaker, number)]),
            );
            world.run(amr::FRAME_TIME);
        }
    }

    pub fn take_floor(&self, world: &mut World) -> Vec<Floor> {
        self.take_floor_timed(world).into_iter().map(|(_, message)| message).collect()
    }

    pub fn take_floor_timed(&self, world: &mut World) -> Vec<(Instant, Floor)> {
        let datagrams = world.inboxes.remove(&self.floor).unwrap_or_default();
        let messages = |(at, bytes): &(Instant, Vec<u8>)| {
            Vec::from_iter(
                wire::packets(bytes).map(|packet| (*at, Envelope::decode(&packet.unwrap()).unwrap().message)),
            )
        };
        datagrams.iter().flat_map(messages).collect()
    }

    pub fn take_rtp(&self, world: &mut World) -> Vec<(Instant, Header, Vec<u8>)> {
        let datagrams = world.inboxes.remove(&self.audio).unwrap_or_default();
        datagrams
            .iter()
            .filter(|(_, bytes)| !rtp::is_rtcp(bytes))
            .map(|(at, bytes)| rtp::parse(bytes).map(|(header, payload)| (*at, header, payload.to_vec())).unwrap())
            .collect()
    }

    /// The numbers of the frames that have arrived.
    pub fn take_heard(&self, world: &mut World) -> Vec<u32> {
        let number = |(_, _, payload): (Instant, Header, Vec<u8>)| {
            let mut frames = Vec::new();
            amr::unpack(&payload, Packing::BandwidthEfficient, &mut frames).unwrap();
            super::frame_origin(&frames[0]).1
        };
        self.take_rtp(world).into_iter().map(number).collect()
    }
}

impl Leg {
    pub fn new(headers: &sip::Headers, dialog: String, sdp: &[u8]) -> Self {
        let sdp = String::from_utf8(sdp.to_vec()).unwrap();
        let word = |prefix: &str, index| {
            sdp.lines().find(|line| line.starts_with(prefix)).map(|line| line.split(' ').nth(index).unwrap().to_owned())
        };
        let address = |media| {
            SocketAddr::new(
                word("c=", 2).unwrap().parse().unwrap(),
                word(media, 1).map_or(0, |port| port.parse().unwrap()),
            )
        };
        let (audio, floor) = (address("m=audio"), address("m=application"));
        Self { target: headers.address("Contact").unwrap().uri.text.into(), dialog, sdp, audio, floor }
    }
}
