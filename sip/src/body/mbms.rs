//! A multicast bearer's announcement, and a radio's word on whether it listens (TS 24.379 §14, annex F.2).

use std::net::{Ipv4Addr, SocketAddrV4};

use super::xml::{self, Node, Writer};
use super::{BodyError, Part, SDP};

pub const MBMS_USAGE: &str = "application/vnd.3gpp.mcptt-mbms-usage-info+xml";
const ROOT: &str = "mcptt-mbms-usage-info";
const STATUS: &str = "mbms-listening-status";
/// The most bearers that one body is read for.
const MAX_BEARERS: usize = 32;

type Tmgi = [u8; 6];

/// §14.2.2.2.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Announcement {
    pub tmgi: Tmgi,
    pub qci: u8,
    pub service_areas: Vec<u16>,
    /// The general purpose subchannel, and its time to live.
    pub control: SocketAddrV4,
    pub hops: u8,
}

impl Announcement {
    /// Each bearer's TMGI and general purpose subchannel. Without that, the bearer is withdrawn (§14.2.2.4).
    pub fn parse(body: &[u8], sdp: Option<&[u8]>) -> Result<Vec<(Tmgi, Option<SocketAddrV4>)>, BodyError> {
        let session = sdp.and_then(|sdp| sdp_types::Session::parse(sdp.trim_ascii()).ok());
        let control = |announcement: Node| {
            let (session, line) = (session.as_ref()?, xml::text(announcement, "GPMS")?.parse::<usize>().ok()?);
            let media = session.medias.get(line.checked_sub(1)?)?;
            let connection = media.connections.first().or(session.connection.as_ref())?;
            let ip = connection.connection_address.split('/').next()?.trim().parse().ok();
            Some(SocketAddrV4::new(ip.filter(Ipv4Addr::is_multicast)?, media.port))
        };
        xml::read(body, ROOT, |root| {
            let all = xml::elements(root, "announcement").take(MAX_BEARERS);
            all.filter_map(|it| Some((tmgis(it).next()?, control(it)))).collect()
        })
    }

    /// The audio line has no address, since Map Group To Bearer gives each call's.
    pub fn to_parts(&self, payload_type: u8, octet_aligned: bool) -> [Part; 2] {
        let usage = document(|xml| {
            xml.element("announcement", &[], |xml| {
                xml.value("TMGI", hex(self.tmgi));
                xml.value("QCI", self.qci);
                xml.element("mbms-service-areas", &[], |xml| {
                    self.service_areas.iter().for_each(|area| xml.value("mbms-service-area-id", format!("{area:04X}")));
                });
                xml.value("GPMS", 2);
            })
        });
        let (ip, port, hops, aligned) = (self.control.ip(), self.control.port(), self.hops, u8::from(octet_aligned));
        let sdp = format!(
            "v=0\r\no=- 0 0 IN IP4 0.0.0.0\r\ns=-\r\nc=IN IP4 0.0.0.0\r\nt=0 0\r\n\
             m=audio 9 RTP/SAVP {payload_type}\r\ni=speech\r\na=rtpmap:{payload_type} AMR-WB/16000\r\n\
             a=fmtp:{payload_type} octet-align={aligned}\r\na=rtcp-mux\r\n\
             m=application {port} udp MCPTT\r\nc=IN IP4 {ip}/{hops}\r\n"
        );
        [usage, Part { content_type: SDP, body: sdp.into() }]
    }
}

/// §14.3.3.2.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ListeningStatus {
    pub is_listening: bool,
    /// The call's identity. Without one, it is about the general purpose subchannel.
    pub session: Option<String>,
    pub tmgis: Vec<Tmgi>,
}

impl ListeningStatus {
    pub fn parse(body: &[u8]) -> Result<Self, BodyError> {
        let read = xml::read(body, ROOT, |root| {
            // The word is in an element of the same name.
            let status = xml::elements(root, STATUS).next().ok_or("it has no mbms-listening-status")?;
            let is_listening = match xml::elements(status, STATUS).last().and_then(xml::value) {
                Some("listening") => true,
                Some("not-listening") => false,
                _ => return Err("the status must be listening or not-listening"),
            };
            let tmgis = Vec::from_iter(tmgis(status).take(MAX_BEARERS));
            if tmgis.is_empty() {
                return Err("it has no TMGI of 12 hexadecimal digits");
            }
            Ok(Self { is_listening, session: xml::text(status, "session-id"), tmgis })
        });
        read?.map_err(|cause| BodyError { root: ROOT, cause: cause.into() })
    }

    pub fn to_part(&self) -> Part {
        document(|xml| {
            xml.element(STATUS, &[], |xml| {
                xml.value(STATUS, if self.is_listening { "listening" } else { "not-listening" });
                xml.text("session-id", self.session.as_deref());
                xml.text("general-purpose", self.session.is_none().then_some("true"));
                self.tmgis.iter().for_each(|&tmgi| xml.value("TMGI", hex(tmgi)));
            })
        })
    }
}

fn document(content: impl FnOnce(&mut Writer)) -> Part {
    Writer::document(MBMS_USAGE, ROOT, &[("xmlns", "urn:3gpp:ns:mcpttMbmsUsage:1.0")], |xml| {
        content(xml);
        xml.value("version", 1);
    })
}

fn hex(tmgi: Tmgi) -> String {
    tmgi.map(|byte| format!("{byte:02X}")).concat()
}

fn tmgis(node: Node) -> impl Iterator<Item = Tmgi> {
    let texts = xml::elements(node, "TMGI").filter_map(xml::value).filter(|text| text.len() == 12);
    texts.filter_map(|text| u64::from_str_radix(text, 16).ok()?.to_be_bytes().last_chunk().copied())
}
