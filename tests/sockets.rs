//! What only real sockets show: framing, large datagrams, IPv6, advertised addresses and HTTP.

#[path = "common/process.rs"]
mod process;

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpStream, UdpSocket};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use process::Served;
use rustix::process::Signal;
use sip::digest::Signer;
use sip::{Entropy, Message, Request, Response};

const PATIENCE: Option<Duration> = Some(Duration::from_secs(30));
const FLEET: &str = r#"
    user = [{ id = "a", password = "secret" }, { id = "b", password = "secret" }]
    group = [{ id = "chat", mode = "chat", members = ["a", "b"] }]
"#;

fn serve(more_sip: &str, more_media: &str) -> Served {
    let config = format!(
        "domain = 'example.org'\nhttp.listen = '127.0.0.1:0'\n\
         [sip]\nlisten = ['udp://127.0.0.1:0', 'tcp://127.0.0.1:0', 'udp://[::1]:0']\n{more_sip}\n\
         [media]\nencryption = 'optional'\nport_sets = 4\n{more_media}"
    );
    Served::with(&config, FLEET)
}

fn options(number: u32) -> String {
    format!(
        "OPTIONS sip:example.org SIP/2.0\r\nv:SIP/2.0/TCP h;branch=z9hG4bK{number}\r\nf:<sip:a@h>;tag=1\r\nt:<sip:h>\r\ni:{number}\r\nCSeq:1 OPTIONS\r\nl:0\r\n\r\n"
    )
}

fn connect(address: SocketAddr) -> TcpStream {
    let stream = TcpStream::connect(address).unwrap();
    stream.set_nodelay(true).unwrap();
    stream.set_read_timeout(PATIENCE).unwrap();
    stream
}

/// Everything that the server says until it closes the connection.
fn read_all(mut stream: TcpStream) -> String {
    let mut text = String::new();
    stream.read_to_string(&mut text).unwrap();
    text
}

fn call_ids(stream: TcpStream) -> Vec<String> {
    stream.shutdown(Shutdown::Write).unwrap();
    read_all(stream).lines().filter_map(|line| line.strip_prefix("Call-ID: ")).map(str::to_owned).collect()
}

fn get(served: &Served, path: &str) -> String {
    let mut stream = connect(served.address("http"));
    write!(stream, "GET {path} HTTP/1.0\r\n\r\n").unwrap();
    read_all(stream)
}

/// A member of the chat, on three UDP sockets.
struct Member {
    user: &'static str,
    sip: UdpSocket,
    audio: UdpSocket,
    floor: UdpSocket,
    signer: Signer,
    sequence: u32,
}

impl Member {
    fn new(user: &'static str, server: SocketAddr) -> Self {
        let [sip, audio, floor] = [(); 3].map(|()| UdpSocket::bind((server.ip(), 0)).unwrap());
        [&sip, &audio, &floor].iter().for_each(|socket| socket.set_read_timeout(PATIENCE).unwrap());
        sip.connect(server).unwrap();
        let mut member = Self { user, sip, audio, floor, signer: Signer::new(user, "secret"), sequence: 0 };
        let challenge = member.request("REGISTER", "");
        assert!(member.signer.take_challenge(&challenge));
        assert_eq!(member.request("REGISTER", "").status, 200);
        member
    }

    fn request(&mut self, method: &str, sdp: &str) -> Response {
        self.sequence += 1;
        let (user, sequence, local) = (self.user, self.sequence, self.sip.local_addr().unwrap());
        let text = format!(
            "{method} sip:chat@example.org SIP/2.0\r\nVia: SIP/2.0/UDP {local};branch=z9hG4bK{sequence}\r\nFrom: <sip:{user}@example.org>;tag=1\r\n\
             To: <sip:{user}@example.org>\r\nCall-ID: {user}\r\nCSeq: {sequence} {method}\r\nContact: <sip:{user}@{local}>\r\nContent-Type: application/sdp\r\n\r\n{sdp}"
        );
        let Ok(Message::Request(mut request)) = Message::parse(text.as_bytes()) else { panic!() };
        self.signer.sign(&mut Entropy::new([0; 32]), &mut request);
        self.sip.send(&request.to_bytes()).unwrap();
        let Ok(Message::Response(response)) = Message::parse(&receive(&self.sip)) else { panic!() };
        response
    }

    /// Returns the server's SDP and Contact.
    fn join(&mut self, padding: &str) -> (String, String) {
        let [audio, floor] = [&self.audio, &self.floor].map(|socket| socket.local_addr().unwrap());
        let connection = format!("IN IP{} {}", if audio.is_ipv4() { 4 } else { 6 }, audio.ip());
        let sdp = format!(
            "v=0\r\no=- 1 1 {connection}\r\ns=-\r\nc={connection}\r\nt=0 0\r\n{padding}m=audio {} RTP/AVP 96\r\na=rtpmap:96 AMR-WB/16000\r\na=rtcp-mux\r\nm=application {} udp MCPTT\r\n",
            audio.port(),
            floor.port()
        );
        let accepted = self.request("INVITE", &sdp);
        assert_eq!(accepted.status, 200);
        let dialog =
            ["Via", "From", "To", "Call-ID"].map(|name| format!("{name}: {}\r\n", accepted.headers.get(name).unwrap()));
        self.sip
            .send(format!("ACK sip:x SIP/2.0\r\n{}CSeq: {} ACK\r\n\r\n", dialog.concat(), self.sequence).as_bytes())
            .unwrap();
        let answer = String::from_utf8(accepted.body.to_vec()).unwrap();
        for (socket, line) in [(&self.audio, "m=audio "), (&self.floor, "m=application ")] {
            let port = answer.split(line).nth(1).unwrap().split(' ').next().unwrap();
            socket.connect((audio.ip(), port.parse().unwrap())).unwrap();
        }
        (answer, accepted.headers.get("Contact").unwrap().to_owned())
    }

    fn is_heard_by(&self, listener: &Self) {
        let floor_message = |subtype: u8| [&[0x80 | subtype, 204, 0, 2, 0, 0, 0, 1][..], b"MCPT"].concat();
        self.floor.send(&floor_message(0)).unwrap();
        while receive(&self.floor)[0] != 0x81 {}
        let payload = [&[0xf1, 0x40][..], &[self.user.as_bytes()[0]; 31]].concat();
        self.audio.send(&[&[0x80, 96, 0, 1, 0, 0, 0, 0, 0, 0, 0, 1][..], &payload].concat()).unwrap();
        let speech = std::iter::repeat_with(|| receive(&listener.audio)).find(|packet| packet[1] & 0x7f == 96);
        assert_eq!(speech.unwrap()[12..], payload);
        // Until Floor Idle has come, the next to ask could be denied.
        self.floor.send(&floor_message(4)).unwrap();
        while receive(&self.floor)[0] != 0x85 {}
    }

    fn next_request(&self) -> Request {
        let request = |bytes: Vec<u8>| {
            if let Ok(Message::Request(request)) = Message::parse(&bytes) { Some(request) } else { None }
        };
        std::iter::repeat_with(|| receive(&self.sip)).find_map(request).unwrap()
    }
}

fn receive(socket: &UdpSocket) -> Vec<u8> {
    let mut buffer = vec![0; 1 << 16];
    let length = socket.recv(&mut buffer).unwrap();
    buffer[..length].to_vec()
}

#[test]
fn requests_over_tcp_are_each_answered_once_however_they_are_cut() {
    let served = serve("", "");
    let mut trickle = connect(served.address("tcp"));
    for byte in (options(1) + &options(2)).bytes() {
        trickle.write_all(&[byte]).unwrap();
        std::thread::sleep(Duration::from_micros(200));
    }
    assert_eq!(call_ids(trickle), ["1", "2"]);

    let (mut burst, third) = (connect(served.address("tcp")), options(3));
    burst.write_all((options(1) + &options(2) + &third[..50]).as_bytes()).unwrap();
    let mut lines = BufReader::with_capacity(1, &burst).lines().map(Result::unwrap);
    assert!(["Call-ID: 1", "Call-ID: 2"].iter().all(|wanted| lines.any(|line| line == *wanted)));
    burst.write_all(&third.as_bytes()[50..]).unwrap();
    assert_eq!(call_ids(burst), ["3"]);
}

#[test]
fn a_ping_gets_a_pong_and_a_message_without_an_end_gets_its_error() {
    let served = serve("", "");
    let just_under_the_limit = options(1).replace("l:0\r\n\r\n", &format!("l:130000\r\n\r\n{}", "x".repeat(130_000)));
    for (sent, expected) in [
        ("\r\n\r\n".to_owned(), "\r\n"),
        (just_under_the_limit, "SIP/2.0 200"),
        (options(1).replace("l:0", "l:-5") + &options(2), "SIP/2.0 400"),
        (options(1).replace("l:0", "l:99999999") + &options(2), "SIP/2.0 513"),
        (options(1).replace("l:0\r\n\r\n", &format!("s:{}", "x".repeat(1 << 20))), "SIP/2.0 513"),
    ] {
        let mut stream = connect(served.address("tcp"));
        stream.write_all(sent.as_bytes()).unwrap();
        stream.shutdown(Shutdown::Write).unwrap();
        let answer = read_all(stream);
        assert!(answer.starts_with(expected) && !answer.contains("Call-ID: 2"), "{answer}");
    }
    assert!(get(&served, "/metrics").contains("\ntalkburst_sip_messages_malformed_total 3\n"));
}

#[test]
fn the_oldest_stranger_gives_way_when_connections_run_out() {
    let served = serve("max_connections = 3", "");
    let mut streams = Vec::new();
    for number in 0..4 {
        let mut stream = connect(served.address("tcp"));
        stream.write_all(options(number).as_bytes()).unwrap();
        stream.peek(&mut [0]).unwrap();
        streams.push(stream);
    }
    assert_eq!(read_all(streams.remove(0)).matches("200 OK").count(), 1);
    streams[0].write_all(options(9).as_bytes()).unwrap();
    assert_eq!(call_ids(streams.remove(0)), ["1", "9"]);
}

#[test]
fn a_call_goes_on_through_idle_and_dribbling_connections_and_a_flood_from_one_address() {
    let served = serve("max_connections = 100", "");
    let [mut a, mut b] = ["a", "b"].map(|user| Member::new(user, served.address("udp")));
    [&mut a, &mut b].into_iter().for_each(|member| drop(member.join("")));
    let targets = [&a.sip, &a.audio, &a.floor].map(|socket| socket.peer_addr().unwrap());
    let is_over = AtomicBool::new(false);
    std::thread::scope(|scope| {
        let mut streams = Vec::from_iter((0..300).map(|n| connect(served.address(["tcp", "tcp", "http"][n % 3]))));
        let (flooding, begun) = std::sync::mpsc::channel();
        let is_over = &is_over;
        scope.spawn(move || {
            let socket =
                UdpSocket::bind(if cfg!(target_os = "linux") { "127.0.0.66:0" } else { "127.0.0.1:0" }).unwrap();
            for round in (0..2000).take_while(|_| !is_over.load(Relaxed)) {
                streams.iter_mut().step_by(2).for_each(|stream| drop(stream.write(b"O")));
                for number in 0..30 {
                    let _ = socket.send_to(options(round * 30 + number).as_bytes(), targets[number as usize % 3]);
                }
                let _ = (round == 50).then(|| flooding.send(()));
                std::thread::sleep(Duration::from_millis(2));
            }
        });
        begun.recv().unwrap();
        a.is_heard_by(&b);
        b.is_heard_by(&a);
        assert!(get(&served, "/healthz").contains("200 OK"));
        is_over.store(true, Relaxed);
    });
}

#[test]
fn a_huge_invite_is_answered_over_udp_and_ipv6_talks_with_ipv4() {
    let mut served = serve("", "");
    let ipv6 = served.process.stderr.seen.iter().find_map(|line| line.split_once("udp://[::1]:")).unwrap().1;
    let mut a = Member::new("a", format!("[::1]:{ipv6}").parse().unwrap());
    let mut b = Member::new("b", served.address("udp"));
    assert!(a.join("").0.contains("c=IN IP6 ::1\r\n"));
    assert!(b.join(&"a=padding:0123456789\r\n".repeat(400)).0.contains("c=IN IP4 127.0.0.1\r\n"));
    a.is_heard_by(&b);
    b.is_heard_by(&a);

    served.process.signal(Signal::TERM);
    assert_eq!([a, b].map(|member| member.next_request().method), [sip::Method::Bye, sip::Method::Bye]);
    assert!(served.process.wait().success());
}

#[test]
fn a_cloud_host_names_its_public_addresses() {
    let served = serve("advertise = '203.0.113.7'", "advertise = '203.0.113.8'");
    let [mut a, mut b] = ["a", "b"].map(|user| Member::new(user, served.address("udp")));
    let (sdp, contact) = a.join("");
    assert!(sdp.contains("c=IN IP4 203.0.113.8\r\n"), "{sdp}");
    assert!(contact.contains(&format!("@203.0.113.7:{}", served.address("udp").port())), "{contact}");
    b.join("");
    a.is_heard_by(&b);
}

#[test]
fn health_readiness_and_metrics_are_served() {
    let served = serve("", "");
    Member::new("a", served.address("udp")).join("");
    for (path, status) in [("/healthz", "200"), ("/readyz", "200"), ("/other", "404")] {
        assert_eq!(get(&served, path).split(' ').nth(1), Some(status));
    }
    let page = get(&served, "/metrics");
    let samples: Vec<_> =
        page.split_once("\r\n\r\n").unwrap().1.lines().filter(|line| !line.starts_with('#')).collect();
    assert!(
        samples
            .iter()
            .all(|line| line.starts_with("talkburst_") && line.rsplit(' ').next().unwrap().parse::<f64>().is_ok())
    );
    assert!(
        ["talkburst_radios 1", "talkburst_calls 1", "talkburst_sign_ins_total 1"]
            .iter()
            .all(|wanted| samples.contains(wanted))
    );
}

#[test]
fn a_port_in_use_is_named_and_nothing_starts() {
    let (taken, folder) = (UdpSocket::bind("127.0.0.1:0").unwrap(), tempfile::tempdir().unwrap());
    let (address, config) = (taken.local_addr().unwrap(), folder.path().join("talkburst.toml"));
    std::fs::write(
        &config,
        format!("domain = 'example.org'\nsip.listen = ['udp://{address}']\nhttp.listen = '127.0.0.1:0'"),
    )
    .unwrap();
    std::fs::write(folder.path().join("fleet.toml"), FLEET).unwrap();
    let output = process::talkburst().args(["serve", "--config"]).arg(config).output().unwrap();
    assert_eq!(output.status.code(), Some(1));
    assert!(
        String::from_utf8_lossy(&output.stderr).contains(&format!("cannot listen on udp://{address} (see sip.listen)"))
    );
}
