//! SIP, and the bodies that it carries.

use std::time::{Duration, Instant};

use sip::body::{
    Affiliations, Aliases, Announcement, Fix, GroupAffiliations, Info, ListeningStatus, Location, LocationInfo,
    MBMS_USAGE, PocSettings, Regroup, ResourceList, SDP, XcapDiff,
};
use sip::digest::{Algorithm, Verifier};
use sip::protection::XmlKey;
use sip::sdp::Sdp;
use sip::syntax::{Address, Uri, Via};
use sip::{Agent, Entropy, Event, Flow, Frame, Framer, Headers, Message, Method, Request, Response, Transport};

const HEAD: &str = "Via: SIP/2.0/UDP [::1]:5070;rport;branch=z9hG4bK1, SIP/2.0/TLS a.example;received=192.0.2.1\r\n\
    f: \"A \\\"n\\\"\" <sip:a%6en:p@x.example;user=phone?h=v>;tag=1\r\nTo: tel:+1-555;ext=2\r\nCall-ID: 1\r\nMax-Forwards: 70\r\n\
    Contact: <sip:ann@192.0.2.1:5070;transport=tcp>;+sip.instance=\"<urn:uuid:1>\";expires=60\r\nRecord-Route: <sip:p;lr>\r\n\
    Session-Expires: 90;refresher=uac\r\nRequire: timer\r\nSubject: a\r\n b\r\nWarning: 399 x \"101 text\"\r\n\
    Authorization: Digest username=\"ann\", realm=\"x.example\", nonce=\"00\", uri=\"sip:x\", response=\"00\", qop=auth, \
    nc=00000001, cnonce=\"c\", algorithm=MD5\r\n";
const OFFER: &str = "v=0\r\no=- 1 1 IN IP4 192.0.2.1\r\ns=-\r\nc=IN IP4 192.0.2.1\r\nt=0 0\r\nm=audio 4000 RTP/SAVP 96 0\r\n\
    a=rtpmap:96 AMR-WB/16000\r\na=fmtp:96 octet-align=1;mode-set=2\r\na=key-mgmt:mikey AQ==\r\na=rtcp:4001\r\na=curr:qos local none\r\n\
    a=crypto:1 AES_CM_128_HMAC_SHA1_80 inline:AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA|2^20|1:4\r\n\
    m=application 4002 udp MCPTT\r\na=fmtp:MCPTT mc_queueing;mc_priority=5;mc_implicit_request\r\n";
const MULTIPART: &str = "multipart/mixed;boundary=\"b\"";

fn key() -> XmlKey {
    XmlKey { id: 1, secret: [1; 16].into() }
}

/// As a datagram and as a stream. Whatever an agent answers must be SIP itself.
pub(crate) fn message(input: &[u8]) -> bool {
    let frames = |size: usize| {
        let (mut framer, mut frames) = (Framer::default(), Vec::new());
        for chunk in input.chunks(size) {
            framer.push(chunk);
            while !matches!(frames.last(), Some(Frame::Last(_)))
                && let Some(frame) = framer.pop()
            {
                frames.push(frame);
            }
        }
        frames.retain(|frame| !matches!(frame, Frame::Last(_)));
        frames
    };
    assert_eq!(frames(7), frames(input.len() + 1));

    let (now, mut entropy) = (Instant::now(), Entropy::new([0; 32]));
    let mut verifier = Verifier::new(now, &mut entropy, "x.example", &[Algorithm::Md5], Duration::from_secs(60));
    let mut agent =
        Agent::<()>::new(entropy, "x.example", &[Method::Register, Method::Message], Duration::from_secs(90));
    let flow = Flow::captured(Transport::Udp, ([192, 0, 2, 9], 5060).into(), ([192, 0, 2, 1], 5070).into());
    agent.handle_message(now, flow, input);
    while let Some(Event::Request(request)) = agent.poll_event() {
        let _ = verifier.examine(now, &mut agent.entropy, &request);
        agent.respond(now, &request, &Response::new(403));
    }
    while let Some(sent) = agent.poll_transmit() {
        let is_answer = sent.bytes.starts_with(b"SIP/2.0 ") || *sent.bytes == *b"\r\n";
        let head = String::from_utf8_lossy(&sent.bytes).replace("\r\n", "");
        assert!(is_answer && !head.contains(['\r', '\n']), "{:?}", sent.bytes);
    }
    let Ok(Message::Request(Request { headers, .. }) | Message::Response(Response { headers, .. })) =
        Message::parse(input)
    else {
        return false;
    };
    for item in headers.iter().flat_map(|(name, _)| headers.list(name)).take(100) {
        let _ = (Address::parse(item).map(|it| it.tag()), Via::parse(item).map(|it| it.branch()));
        let _ = Uri::parse(item).map(|uri| (uri.user(), uri.ip(), uri.param("user"), uri.without_headers()));
    }
    let _ = sip::mcptt::warning_text(&headers);
    true
}

pub(crate) fn message_seeds() -> Vec<Vec<u8>> {
    let starts = [
        ("REGISTER sip:x.example SIP/2.0", "REGISTER"),
        ("INVITE sip:g@x.example SIP/2.0", "INVITE"),
        ("SIP/2.0 200 OK", "BYE"),
    ];
    let rest = format!("Content-Type: application/sdp\r\nl: {}\r\n\r\n{OFFER}", OFFER.len());
    starts.map(|(start, method)| format!("{start}\r\n{HEAD}CSeq: 1 {method}\r\n{rest}").into()).into()
}

/// The first line is the Content-Type, and the rest the body.
pub(crate) fn multipart(input: &[u8]) -> bool {
    let (first, body) = input.split_at(input.iter().position(|&byte| byte == b'\n').unwrap_or(0));
    let mut request = Request::new(Method::Message, "sip:x").with("Content-Type", String::from_utf8_lossy(first));
    request.body = body.get(1..).unwrap_or_default().to_vec().into();
    let _ = (sip::protection::upload(&request), sip::protection::embedded(&request));
    let _ = sip::protection::open(&[&key()], &mut request.headers, &mut request.body);
    let part = |kind| request.part(kind);
    let (presence, location) = (part(Affiliations::TYPE), part(Location::TYPE));
    let understood = [
        Sdp::parse(part(SDP)).is_ok(),
        part(Info::TYPE).is_some_and(|body| Info::parse(Some(body)).is_ok()),
        presence.is_some_and(|body| Affiliations::parse(body).is_ok() | GroupAffiliations::parse(body).is_ok()),
        Aliases::parse(presence).is_some(),
        Location::parse(location).is_some() | Fix::parse(location).is_some(),
        location.is_some_and(|body| LocationInfo::parse(body).is_ok()),
        part(ResourceList::TYPE).is_some_and(|body| ResourceList::parse(Some(body)).is_ok()),
        part(Regroup::TYPE).is_some_and(|body| Regroup::parse(body).is_ok()),
        part(PocSettings::TYPE).is_some_and(|body| PocSettings::parse(body).is_ok()),
        part(XcapDiff::TYPE).is_some_and(|body| XcapDiff::parse(body).is_ok()),
        part(MBMS_USAGE)
            .is_some_and(|body| Announcement::parse(body, part(SDP)).is_ok() | ListeningStatus::parse(body).is_ok()),
    ];
    understood.contains(&true)
}

pub(crate) fn multipart_seeds() -> Vec<Vec<u8>> {
    let info = Info { calling_user: Some("sip:ann@x".into()), emergency: Some(true), ..Info::default() }.to_part();
    let others = [
        Location::from_octets([1; 6]).to_part(),
        ResourceList(vec!["sip:ben@x".into()]).to_part(),
        Regroup { id: Some("sip:p@x".into()), groups: vec!["sip:g@x".into()], ..Regroup::default() }.to_part(),
        GroupAffiliations { group: "sip:g@x".into(), user: "sip:ann@x".into(), clients: vec!["c".into()] }
            .to_publish_part(),
    ];
    let write = |headers: &Headers, body: &[u8]| {
        [headers.get("Content-Type").unwrap_or_default().as_bytes(), b"\n", body].concat()
    };
    let mut seeds =
        vec![format!("{MULTIPART}\npreamble\r\n--b\r\nContent-Type: {SDP}\r\n\r\n{OFFER}\r\n--b--\r\n").into()];
    for other in others {
        let Request { mut headers, mut body, .. } =
            Request::new(Method::Message, "sip:x").with_parts(&[info.clone(), other]);
        seeds.push(write(&headers, &body));
        key().protect(&mut Entropy::new([0; 32]), &mut headers, &mut body);
        seeds.push(write(&headers, &body));
    }
    seeds
}
