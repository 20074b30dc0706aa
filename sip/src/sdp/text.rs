//! SDP text, read and written (RFC 8866).

use std::fmt::Write;
use std::net::{IpAddr, SocketAddr};

use base64::prelude::*;
use sdp_types::{Attribute, Media, Session};

use super::precondition::Precondition;
use super::{Audio, Crypto, Floor, FloorParams, Format, Line, Sdp, SdpError};

/// See `docs/protocol.md`.
const EXTENSION: &str = "talkburst-floor";
/// The most media lines, payload types and keys that are looked at.
const MAX_ITEMS: usize = 64;
const MAX_MIKEY: usize = 4096;

impl Sdp {
    pub fn parse(body: Option<&[u8]>) -> Result<Self, SdpError> {
        let body = body.ok_or(SdpError::Missing)?.trim_ascii();
        let session = Session::parse(body).map_err(|cause| SdpError::Malformed(cause.to_string()))?;
        if session.medias.len() > MAX_ITEMS {
            return Err(SdpError::Malformed("too many media lines".into()));
        }
        let (mut audio, mut floor, mut layout) = (None, None, Vec::new());
        for media in &session.medias {
            let connection = media.connections.first().or(session.connection.as_ref());
            let ip = connection.and_then(|connection| {
                connection.connection_address.trim().trim_matches(['[', ']']).parse::<IpAddr>().ok()
            });
            let address = ip
                .filter(|ip| media.port != 0 && !ip.is_multicast())
                .map(|ip| SocketAddr::new(ip.to_canonical(), media.port));
            layout.push(match (address, media.media.as_str(), media.proto.to_ascii_uppercase().as_str()) {
                (Some(address), "audio", profile @ ("RTP/AVP" | "RTP/SAVP")) if audio.is_none() => {
                    audio = Some(read_audio(&session, media, address, profile == "RTP/SAVP"));
                    Line::Audio
                }
                (Some(address), "application", "UDP")
                    if floor.is_none() && media.fmt.trim().eq_ignore_ascii_case("MCPTT") =>
                {
                    floor = Some(read_floor(media, address));
                    Line::Floor
                }
                _ => Line::Declined(
                    format!("{} 0 {} {}", media.media, media.proto, media.fmt).replace(char::is_control, ""),
                ),
            });
        }
        Ok(Self { audio: audio.ok_or(SdpError::NoAudio)?, floor, layout })
    }

    pub(super) fn write(&self, session_id: u32, version: u32) -> String {
        let ip = self.audio.address.ip();
        let origin = format!("IN {} {ip}", if ip.is_ipv4() { "IP4" } else { "IP6" });
        let mut text = format!("v=0\r\no=- {session_id} {version} {origin}\r\ns=-\r\nc={origin}\r\nt=0 0\r\n");
        for line in &self.layout {
            let _ = match (line, &self.floor) {
                (Line::Audio, _) => write_audio(&mut text, &self.audio),
                (Line::Floor, Some(floor)) => write_floor(&mut text, floor),
                (Line::Floor, None) => write!(text, "m=application 0 udp MCPTT\r\n"),
                (Line::Declined(line), _) => write!(text, "m={line}\r\n"),
            };
        }
        text
    }
}

fn values<'a>(attributes: &'a [Attribute], name: &'a str) -> impl Iterator<Item = &'a str> {
    attributes
        .iter()
        .filter(move |attribute| attribute.attribute.trim() == name)
        .map(|attribute| attribute.value.as_deref().unwrap_or_default().trim())
}

/// The rest of the attribute whose first word is `format`.
fn value_for<'a>(media: &'a Media, name: &'a str, format: &str) -> Option<&'a str> {
    values(&media.attributes, name)
        .filter_map(|value| value.split_once(' '))
        .find(|(key, _)| key.eq_ignore_ascii_case(format))
        .map(|(_, rest)| rest)
}

fn read_cryptos(media: &Media) -> Vec<Crypto> {
    values(&media.attributes, "crypto").take(MAX_ITEMS).filter_map(Crypto::parse).collect()
}

fn read_audio(session: &Session, media: &Media, address: SocketAddr, secure_profile: bool) -> Audio {
    let formats = media.fmt.split_ascii_whitespace().take(MAX_ITEMS).filter_map(|number| {
        // 64 to 95 would be mistaken for RTCP (RFC 5761 §4).
        let payload_type = number.parse().ok().filter(|number| matches!(number, 0..64 | 96..128))?;
        Some(Format::new(payload_type, value_for(media, "rtpmap", number), value_for(media, "fmtp", number)))
    });
    let direction =
        media.attributes.iter().chain(&session.attributes).find_map(|attribute| match attribute.attribute.trim() {
            "sendrecv" => Some((true, true)),
            "sendonly" => Some((true, false)),
            "recvonly" => Some((false, true)),
            "inactive" => Some((false, false)),
            _ => None,
        });
    let (sends, receives) = direction.unwrap_or((true, true));
    Audio {
        address,
        secure_profile,
        is_sealed: secure_profile && values(&media.attributes, "crypto").next().is_none(),
        mikey: values(&media.attributes, "key-mgmt").chain(values(&session.attributes, "key-mgmt")).find_map(|value| {
            BASE64_STANDARD.decode(value.strip_prefix("mikey ")?.trim()).ok().filter(|it| it.len() <= MAX_MIKEY)
        }),
        cryptos: read_cryptos(media),
        formats: formats.collect(),
        sends,
        // The hold of RFC 2543.
        receives: receives && !address.ip().is_unspecified(),
        precondition: Precondition::parse(values(&media.attributes, "curr"), values(&media.attributes, "des")),
        rtcp_mux: values(&media.attributes, "rtcp-mux").next().is_some(),
        rtcp_port: values(&media.attributes, "rtcp").find_map(|value| value.split(' ').next()?.parse().ok()),
    }
}

fn read_floor(media: &Media, address: SocketAddr) -> Floor {
    let params = FloorParams::parse(value_for(media, "fmtp", "MCPTT").unwrap_or_default());
    let extended = values(&media.attributes, EXTENSION).next().is_some();
    Floor { address, cryptos: read_cryptos(media), params: FloorParams { extended, ..params } }
}

fn write_audio(text: &mut String, audio: &Audio) -> std::fmt::Result {
    write!(text, "m=audio {} {}", audio.address.port(), if audio.secure_profile { "RTP/SAVP" } else { "RTP/AVP" })?;
    audio.formats.iter().try_for_each(|format| write!(text, " {}", format.payload_type))?;
    write!(text, "\r\ni=speech\r\n")?;
    for Format { payload_type, encoding, parameters } in &audio.formats {
        write!(text, "a=rtpmap:{payload_type} {encoding}\r\n")?;
        if !parameters.is_empty() {
            write!(text, "a=fmtp:{payload_type} {parameters}\r\n")?;
        }
    }
    let direction =
        [["inactive", "recvonly"], ["sendonly", "sendrecv"]][usize::from(audio.sends)][usize::from(audio.receives)];
    write!(text, "a=ptime:20\r\na=maxptime:240\r\na={direction}\r\n")?;
    if audio.rtcp_mux {
        write!(text, "a=rtcp-mux\r\n")?;
    }
    audio.precondition.map_or(Ok(()), |precondition| precondition.write(text))?;
    audio.mikey.iter().try_for_each(|mikey| write!(text, "a=key-mgmt:mikey {}\r\n", BASE64_STANDARD.encode(mikey)))?;
    write_cryptos(text, &audio.cryptos)
}

fn write_floor(text: &mut String, floor: &Floor) -> std::fmt::Result {
    write!(text, "m=application {} udp MCPTT\r\n", floor.address.port())?;
    let list = floor.params.list();
    if !list.is_empty() {
        write!(text, "a=fmtp:MCPTT {list}\r\n")?;
    }
    if floor.params.extended {
        write!(text, "a={EXTENSION}\r\n")?;
    }
    write_cryptos(text, &floor.cryptos)
}

fn write_cryptos(text: &mut String, cryptos: &[Crypto]) -> std::fmt::Result {
    cryptos.iter().try_for_each(|crypto| write!(text, "a={}\r\n", crypto.attribute()))
}
