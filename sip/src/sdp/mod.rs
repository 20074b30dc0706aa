//! The SDP of an MCPTT session: one audio line and one floor control line (TS 24.379 §6.2.1).

mod crypto;
mod floor;
mod format;
mod negotiation;
mod precondition;
mod text;

use std::net::SocketAddr;

pub use crypto::{Crypto, Suite};
pub use floor::FloorParams;
pub use format::Format;
pub(crate) use negotiation::Description;
pub use negotiation::{Agreed, Agreement, Keying, Negotiation, Ports, Security};

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum SdpError {
    #[error("there is no SDP body")]
    Missing,
    #[error("bad SDP: {0}")]
    Malformed(String),
    #[error("the SDP has no RTP audio line with an IP address")]
    NoAudio,
    #[error("no codec in common")]
    NoCommonCodec,
    #[error("{0} needs an a=crypto line with AES_CM_128_HMAC_SHA1_80 or AEAD_AES_128_GCM, and no MKI")]
    NoKeys(&'static str),
    #[error("keys in SDP need TLS")]
    ExposedKeys,
    #[error("the call needs end-to-end encryption")]
    NotSealed,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Sdp {
    audio: Audio,
    floor: Option<Floor>,
    /// The order of the media lines, which an answer must keep (RFC 3264 §6).
    layout: Vec<Line>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
enum Line {
    Audio,
    Floor,
    /// An m-line that we turn down, ready to send.
    Declined(String),
}

#[derive(Clone, Debug, PartialEq, Eq)]
struct Audio {
    address: SocketAddr,
    /// RTP/SAVP, and not RTP/AVP.
    secure_profile: bool,
    /// The profile is secure, and there is no `a=crypto` line of any kind.
    is_sealed: bool,
    /// Of `a=key-mgmt` (RFC 4567).
    mikey: Option<Vec<u8>>,
    cryptos: Vec<Crypto>,
    formats: Vec<Format>,
    sends: bool,
    receives: bool,
    rtcp_mux: bool,
    rtcp_port: Option<u16>,
    precondition: Option<precondition::Precondition>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
struct Floor {
    address: SocketAddr,
    cryptos: Vec<Crypto>,
    params: FloorParams,
}

impl Sdp {
    pub fn floor_params(&self) -> Option<FloorParams> {
        self.floor.as_ref().map(|floor| floor.params)
    }

    /// The places of the audio and floor lines, from 1. Without floor control, that one is 0.
    pub fn line_numbers(&self) -> [u8; 2] {
        [Line::Audio, Line::Floor]
            .map(|wanted| self.layout.iter().position(|line| *line == wanted).map_or(0, |at| at as u8 + 1))
    }

    pub fn audio_address(&self) -> SocketAddr {
        self.audio.address
    }

    pub fn floor_address(&self) -> Option<SocketAddr> {
        self.floor.as_ref().map(|floor| floor.address)
    }

    /// Those of the audio line, and those of the floor control line.
    pub fn keys(&self) -> [&[Crypto]; 2] {
        [&self.audio.cryptos, self.floor.as_ref().map_or(&[], |floor| &floor.cryptos)]
    }

    /// Whether its audio is under keys that SDP does not show (TS 33.180 §7).
    pub fn is_sealed(&self) -> bool {
        self.audio.is_sealed
    }

    pub fn mikey(&self) -> Option<&[u8]> {
        self.audio.mikey.as_deref()
    }

    /// Leaves only this format, under this payload type.
    pub fn insist_on(&mut self, wanted: &Format) {
        self.audio.formats.retain(|format| format.is_same(wanted));
    }

    pub fn formats(&self) -> &[Format] {
        &self.audio.formats
    }

    /// Whether the peer's network has yet to reserve what the call needs (RFC 3312).
    pub fn awaits_resources(&self) -> bool {
        self.audio.precondition.is_some_and(|precondition| !precondition.is_met())
    }

    /// Makes `format` choose this AMR-WB packing, if the peer has it.
    pub fn prefer_packing(&mut self, octet_aligned: bool) {
        self.audio.formats.sort_by_key(|format| format.is_octet_aligned() != octet_aligned);
    }

    /// The peer's first usable format of this encoding.
    pub fn format(&self, name: &str) -> Option<&Format> {
        self.audio.formats.iter().find(|format| format.is(name))
    }
}
