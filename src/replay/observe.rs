//! Turns packets into steps that can be shown and compared: decrypted, and without what chance decides.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use floor::{Connection, Envelope, Extension, Message as Floor, wire};
use media::amr::{self, Packing};
use media::srtp::Error;
use media::voice::{Decoder, level};
use media::{Codec, rtp};
use sip::Message;

use super::sessions::{Session, Sessions};
use crate::capture::{Kind, Packet, headers, method};

/// The server's first media can leave just before its SDP does.
const LOOK_AHEAD: Duration = Duration::from_millis(100);
/// They tell the time or the path, or list abilities that later versions add to.
const IGNORED_HEADERS: [&str; 6] = ["Via", "Retry-After", "Allow", "Allow-Events", "Accept", "Supported"];
/// What follows these is random, secret or a time left.
const MASKED: [&str; 5] = [";tag=", ";gr=", "expires=", "inline:", "mc_ssrc="];
/// Up to this length, a payload is comfort noise.
const NOISE_BYTES: usize = 8;

pub(super) struct Step {
    pub at: Instant,
    /// The user, as the dialog names it.
    pub party: Arc<str>,
    pub is_inbound: bool,
    pub call_id: Arc<str>,
    pub label: String,
    pub content: Content,
}

pub(super) enum Content {
    /// `transaction` is its CSeq, with the status of a response.
    Sip {
        method: String,
        transaction: String,
        lines: Vec<String>,
    },
    /// `granted` is the SSRC that a talker is given.
    Floor {
        lines: Vec<String>,
        granted: Option<u32>,
    },
    /// `stream` counts the SSRCs of this dialog.
    Audio {
        ssrc: u32,
        stream: usize,
        payload: Vec<u8>,
        codec: Codec,
        level: f32,
        is_to_phone: bool,
    },
    Other,
}

impl Step {
    pub(super) fn lines(&self) -> &[String] {
        match &self.content {
            Content::Sip { lines, .. } | Content::Floor { lines, .. } => lines,
            Content::Audio { .. } | Content::Other => &[],
        }
    }
}

#[derive(Default)]
struct Dialog {
    party: Option<Arc<str>>,
    ssrcs: Vec<u32>,
    decoder: Option<(Codec, Decoder)>,
    latest_digit: Option<u32>,
}

pub(super) fn observe(packets: &[Packet]) -> Vec<Step> {
    let messages = Vec::from_iter(packets.iter().map(Packet::sip));
    let mut ahead = packets.iter().zip(&messages).filter_map(|(packet, it)| Some((packet, it.as_ref()?))).peekable();
    let (mut sessions, mut dialogs, mut steps) = (Sessions::default(), HashMap::<Arc<str>, Dialog>::new(), Vec::new());
    for (packet, message) in packets.iter().zip(&messages) {
        while let Some((packet, message)) = ahead.next_if(|(other, _)| other.at <= packet.at + LOOK_AHEAD) {
            sessions.learn(packet, message);
            let dialog = dialogs.entry(headers(message).call_id().into()).or_default();
            dialog.party.get_or_insert_with(|| party(packet, message));
        }
        let (call_id, found) = match (message, packet.kind) {
            (Some(message), _) => (headers(message).call_id().into(), vec![describe_sip(message)]),
            (None, Kind::Media) => {
                let Some((call_id, session)) = sessions.find(packet) else { continue };
                let found = dialogs.entry(call_id.clone()).or_default().describe_media(session, packet);
                (call_id, found)
            }
            (None, Kind::Sip(_)) => continue,
        };
        let party = dialogs[&call_id].party.clone().unwrap_or_default();
        steps.extend(found.into_iter().map(|(label, content)| Step {
            at: packet.at,
            party: party.clone(),
            is_inbound: packet.is_inbound,
            call_id: call_id.clone(),
            label,
            content,
        }));
    }
    steps
}

fn party(packet: &Packet, message: &Message) -> Arc<str> {
    let is_theirs = packet.is_inbound == matches!(message, Message::Request(_));
    let address = headers(message).address(if is_theirs && method(message) != "REGISTER" { "From" } else { "To" });
    let user = address.map(|address| address.uri.user().into_owned()).filter(|user| !user.is_empty());
    user.unwrap_or_else(|| packet.peer.to_string()).into()
}

fn describe_sip(message: &Message) -> (String, Content) {
    let (label, start, body) = match message {
        Message::Request(it) => (it.method.to_string(), format!("{} {}", it.method, it.uri), &it.body),
        Message::Response(it) => {
            (format!("{} {} ({})", it.status, it.reason(), method(message)), it.status.to_string(), &it.body)
        }
    };
    let kept = headers(message).iter().filter(|(name, _)| !IGNORED_HEADERS.contains(name));
    let head = [start].into_iter().chain(kept.map(|(name, value)| format!("{name}: {value}")));
    let body = String::from_utf8_lossy(body).replace("><", ">\n<");
    let lines = head.chain(body.lines().map(str::to_owned)).map(|line| mask(&line)).collect();
    let transaction = format!("{} {label}", headers(message).sequence());
    (label, Content::Sip { method: method(message).to_owned(), transaction, lines })
}

fn mask(line: &str) -> String {
    MASKED.iter().fold(line.replace(", stale=true", ""), |line, name| {
        let mut pieces = line.split(name);
        let start = pieces.next().unwrap_or_default().to_owned();
        pieces.fold(start, |done, piece| {
            format!(
                "{done}{name}…{}",
                piece.trim_start_matches(|c: char| c.is_ascii_alphanumeric() || "+/=".contains(c))
            )
        })
    })
}

impl Dialog {
    /// Keep-alives, reports and copies are left out.
    fn describe_media(&mut self, session: &mut Session, packet: &Packet) -> Vec<(String, Content)> {
        let outcome = if session.is_floor(packet) {
            session.open_floor(packet).map(|compound| self.describe_floor(&compound))
        } else if rtp::is_rtcp(&packet.bytes) {
            return Vec::new();
        } else {
            let opened = session.open_audio(packet);
            opened.map(|(header, payload)| Vec::from_iter(self.describe_audio(session, packet, header, payload)))
        };
        match outcome {
            Err(Error::Forged) => vec![("a packet that no key in SDP opens".into(), Content::Other)],
            outcome => outcome.unwrap_or_default(),
        }
    }

    fn describe_floor(&mut self, compound: &[u8]) -> Vec<(String, Content)> {
        let mut found = Vec::<(String, Content)>::new();
        for packet in wire::packets(compound).flatten() {
            if let Some(Envelope { mut message, .. }) = Envelope::decode(&packet) {
                let granted = if let Floor::Granted { ssrc, .. } = message { ssrc } else { None };
                if let Floor::Granted { ssrc, .. } | Floor::Taken { ssrc, .. } = &mut message {
                    *ssrc = ssrc.map(|ssrc| self.stream(ssrc) as u32);
                }
                if let Floor::Taken { sequence, .. } | Floor::Idle { sequence, .. } = &mut message {
                    *sequence = None;
                }
                found.push((floor_label(&message), Content::Floor { lines: vec![format!("{message:?}")], granted }));
            } else if let Some(message) = Connection::decode(&packet) {
                let text = mask(&format!("{message:?}"));
                let label = text.split(|c: char| !c.is_alphabetic()).next().unwrap_or_default().to_owned();
                found.push((label, Content::Floor { lines: vec![text], granted: None }));
            } else if let Some((_, Content::Floor { lines, .. })) = found.last_mut() {
                lines.extend(Extension::decode(&packet).map(|extension| format!("{extension:?}")));
            }
        }
        found
    }

    fn describe_audio(
        &mut self,
        session: &Session,
        packet: &Packet,
        header: rtp::Header,
        payload: Vec<u8>,
    ) -> Option<(String, Content)> {
        let format = session.format(packet, header.payload_type).filter(|_| !payload.is_empty())?;
        if format.name().eq_ignore_ascii_case("telephone-event") {
            let digit = char::from(*b"0123456789*#ABCD".get(usize::from(payload[0]))?);
            let is_new = self.latest_digit.replace(header.timestamp) != Some(header.timestamp);
            return is_new.then(|| (format!("DTMF {digit}"), Content::Other));
        }
        let codec = Codec::from_name(format.name()).filter(|_| payload.len() > NOISE_BYTES)?;
        let level = if packet.is_inbound { 0.0 } else { self.level(codec, format.is_octet_aligned(), &payload) };
        let stream = if packet.is_inbound { 0 } else { self.stream(header.ssrc) };
        let content =
            Content::Audio { ssrc: header.ssrc, stream, payload, codec, level, is_to_phone: session.is_phone };
        Some((format!("audio ({})", codec.name()), content))
    }

    fn level(&mut self, codec: Codec, is_octet_aligned: bool, payload: &[u8]) -> f32 {
        self.decoder.take_if(|(known, _)| *known != codec);
        let (_, decoder) = self.decoder.get_or_insert_with(|| (codec, Decoder::new(codec)));
        let (mut frames, mut aligned) = (Vec::new(), Vec::new());
        if codec == Codec::AmrWb && amr::unpack(payload, Packing::new(is_octet_aligned), &mut frames).is_some() {
            amr::pack(&frames, Packing::OctetAligned, &mut aligned);
        }
        decoder.decode(if codec == Codec::AmrWb { &aligned } else { payload }).map_or(0.0, |sound| level(&sound))
    }

    fn stream(&mut self, ssrc: u32) -> usize {
        self.ssrcs.iter().position(|&known| known == ssrc).unwrap_or_else(|| {
            self.ssrcs.push(ssrc);
            self.ssrcs.len() - 1
        })
    }
}

fn floor_label(message: &Floor) -> String {
    match message {
        Floor::Request { .. } => "Floor Request".into(),
        Floor::Granted { .. } => "Floor Granted".into(),
        Floor::Taken { talker, .. } => format!("Floor Taken by {}", talker.as_deref().unwrap_or("somebody")),
        Floor::Deny(cause) => format!("Floor Deny: {}", cause.describe()),
        Floor::Release(_) => "Floor Release".into(),
        Floor::Idle { .. } => "Floor Idle".into(),
        Floor::Revoke(cause) => format!("Floor Revoke: {}", cause.describe()),
        Floor::RevokeRequest { .. } => "Floor Revoke Request".into(),
        Floor::QueuePositionRequest => "Floor Queue Position Request".into(),
        Floor::QueuePosition { position, .. } => format!("Floor Queue Position {position}"),
        Floor::Ack { .. } => "Floor Ack".into(),
    }
}
