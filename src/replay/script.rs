//! Finds the values that the server chose by chance, so that its core can be given the same.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::net::IpAddr;

use sip::mcptt::{self, Warning};
use sip::sdp::Sdp;
use sip::{Flow, Headers, Message, Method, Purpose, Request, Response, Script};

use super::observe::{Content, Step};
use crate::capture::{Kind, Packet, headers, sdp, sdp_text};

#[derive(Default)]
pub(super) struct Findings {
    pub script: Script,
    /// For each talker's SSRC, the next that the same leg was given.
    pub successors: HashMap<u32, u32>,
    pub media_addresses: BTreeSet<IpAddr>,
    pub first_ports: BTreeSet<u16>,
    /// The cores that the server probed.
    pub cores: Vec<Flow>,
}

impl Findings {
    /// Our own captures hold no passwords, so there the server's answer says who was authenticated.
    pub(super) fn of(packets: &[Packet], steps: &[Step], is_own: bool) -> Self {
        let (mut found, mut dialogs) = (Self::default(), HashSet::new());
        for (packet, message) in packets.iter().filter_map(|packet| Some((packet, packet.sip()?))) {
            let is_first = dialogs.insert(headers(&message).call_id().to_owned());
            match &message {
                _ if packet.is_inbound => continue,
                Message::Request(request) => found.read_request(packet, request, is_first),
                Message::Response(response) => found.read_response(response, is_own),
            }
            let call = headers(&message).address("Contact").and_then(|contact| contact.uri.param("gr"));
            call.into_iter().for_each(|call| found.script.add(Purpose::Call, "", call));
            if let Some((ours, text)) = sdp(&message).zip(sdp_text(&message)) {
                found.read_sdp(headers(&message), &ours, &String::from_utf8_lossy(text));
            }
        }
        found.read_ssrcs(steps);
        found
    }

    fn read_request(&mut self, packet: &Packet, request: &Request, starts_dialog: bool) {
        let headers = &request.headers;
        if let Some(branch) = headers.via().and_then(|via| via.branch()?.strip_prefix("z9hG4bK")) {
            self.script.add(Purpose::Branch, headers.transaction(), branch);
        }
        if let Some((from, tag)) =
            headers.get("From").and_then(|from| from.rsplit_once(";tag=")).filter(|_| starts_dialog)
        {
            let about = format!("{from} {}", request.uri);
            self.script.add(Purpose::FromTag, &about, tag);
            self.script.add(Purpose::CallId, &about, headers.call_id());
        }
        if let (Method::Options, Kind::Sip(transport), true) = (&request.method, packet.kind, starts_dialog) {
            let flow = Flow::captured(transport, packet.server, packet.peer);
            self.cores.extend((!self.cores.contains(&flow)).then_some(flow));
        }
    }

    fn read_response(&mut self, response: &Response, is_own: bool) {
        let headers = &response.headers;
        let nonce = headers.get("WWW-Authenticate").and_then(|it| it.split_once("nonce=\"")?.1.split('"').next());
        let is_stranger = |text: String| {
            text == Warning::NOT_AUTHORISED.to_string() || text.contains("password") || text.contains("credentials")
        };
        let is_proven = is_own && response.status != 401 && !mcptt::warning_text(headers).is_some_and(is_stranger);
        let sender = headers.address("From").map(|from| from.uri.user()).filter(|_| is_proven);
        for (purpose, value) in [
            (Purpose::ToTag, headers.tag("To")),
            (Purpose::Nonce, nonce),
            (Purpose::EntityTag, headers.get("SIP-ETag")),
            (Purpose::Standby, headers.address("Contact").and_then(|contact| contact.uri.param("session"))),
            (Purpose::Sender, sender.as_deref()),
        ] {
            value.into_iter().for_each(|value| self.script.add(purpose, headers.transaction(), value));
        }
    }

    fn read_sdp(&mut self, headers: &Headers, ours: &Sdp, text: &str) {
        let (call_id, audio) = (headers.call_id(), ours.audio_address());
        let origin = text.lines().find_map(|line| line.strip_prefix("o=")?.split(' ').nth(1)).unwrap_or_default();
        self.media_addresses.insert(audio.ip());
        self.first_ports.extend(Some(audio.port()).filter(|port| (1..u16::MAX - 2).contains(port)));
        self.script.add(Purpose::Origin, call_id, origin);
        self.script.add(Purpose::Port, call_id, audio.port());
        let ssrc = ours.floor_params().and_then(|floor| floor.floor_ssrc.or(floor.audio_ssrc));
        ssrc.into_iter().for_each(|ssrc| self.script.add(Purpose::Ssrc, call_id, ssrc));
        for (line, crypto) in ["audio", "floor"]
            .into_iter()
            .zip(ours.keys())
            .flat_map(|(line, keys)| keys.iter().map(move |key| (line, key)))
        {
            let about = format!("{origin} {line} {}", crypto.suite.name());
            self.script.add(Purpose::Key, about, crypto.attribute().trim_start_matches("crypto:"));
        }
    }

    /// Where SDP names none, a leg's SSRC shows in its first grant, and a phone's in its stream.
    fn read_ssrcs(&mut self, steps: &[Step]) {
        let mut latest = HashMap::new();
        for step in steps.iter().filter(|step| !step.is_inbound) {
            if let Content::Floor { granted: Some(ssrc), .. } | Content::Audio { ssrc, is_to_phone: true, .. } =
                step.content
            {
                match latest.insert(&step.call_id, ssrc) {
                    None => self.script.add(Purpose::Ssrc, &step.call_id, ssrc),
                    Some(before) => self.successors.extend((before != ssrc).then_some((before, ssrc))),
                }
            }
        }
    }
}
