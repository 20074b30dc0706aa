//! One side's offers and answers over a session's life (RFC 3264, RFC 4568 §7.1, RFC 8643).

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use bytes::Bytes;

use super::{Audio, Crypto, Floor, FloorParams, Format, Line, Sdp, SdpError, Suite};
use crate::Purpose;
use crate::body::{Part, SDP};
use crate::{Entropy, Flow};

/// Whether a media line is protected.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Keying {
    Required,
    Optional,
    Off,
    /// By keys that SDP does not show: end to end for audio, and the client-server key for floor control.
    /// Floor control still takes the keys of a peer that offers some.
    External,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Security {
    /// When it is required, keys also need a flow that others cannot read.
    pub audio: Keying,
    pub floor: Keying,
    /// Best first.
    pub suites: &'static [Suite],
}

impl Security {
    pub const REQUIRED: Self = Self::new(Keying::Required, Keying::Required);
    pub const OPTIONAL: Self = Self::new(Keying::Optional, Keying::Optional);
    pub const OFF: Self = Self::new(Keying::Off, Keying::Off);

    pub const fn new(audio: Keying, floor: Keying) -> Self {
        Self { audio, floor, suites: &Suite::ALL }
    }

    pub fn allows(&self, flow: Flow) -> Result<(), SdpError> {
        if self.audio == Keying::Required && !flow.is_confidential() { Err(SdpError::ExposedKeys) } else { Ok(()) }
    }

    /// Whether an offer has the keys that are needed, before anything is set up for it.
    pub fn accepts(&self, offer: &Sdp) -> Result<(), SdpError> {
        let lacks_keys =
            |line, offered: &[Crypto]| !offered.iter().any(|theirs| self.suites(line).contains(&theirs.suite));
        if self.audio == Keying::External {
            offer.is_sealed().then_some(()).ok_or(SdpError::NotSealed)?;
        } else if (self.audio == Keying::Required || offer.audio.secure_profile)
            && lacks_keys(self.audio, &offer.audio.cryptos)
        {
            return Err(SdpError::NoKeys("audio"));
        }
        match &offer.floor {
            Some(floor) if self.floor == Keying::Required && lacks_keys(self.floor, &floor.cryptos) => {
                Err(SdpError::NoKeys("floor control"))
            }
            _ => Ok(()),
        }
    }

    /// For a peer with a client-server key, and for an end-to-end call.
    pub fn with_external(self, floor: bool, audio: bool) -> Self {
        let keying = |is_external, own| if is_external { Keying::External } else { own };
        Self { audio: keying(audio, self.audio), floor: keying(floor, self.floor), ..self }
    }

    fn suites(&self, line: Keying) -> &'static [Suite] {
        if line == Keying::Off { &[] } else { self.suites }
    }
}

/// Where this side takes media.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ports {
    pub ip: IpAddr,
    pub audio: u16,
    pub floor: u16,
}

/// One media line, as both sides settled it.
#[derive(Clone, Debug)]
pub struct Agreed {
    pub address: SocketAddr,
    /// Ours, then the peer's.
    pub keys: Option<(Crypto, Crypto)>,
}

#[derive(Clone, Debug)]
pub struct Agreement {
    /// Under the peer's payload type.
    pub format: Format,
    pub our_payload_type: u8,
    /// The payload types that DTMF can come under.
    pub event_types: Vec<u8>,
    pub audio: Agreed,
    /// `None` when RTCP shares the audio port.
    pub reports: Option<SocketAddr>,
    pub peer_receives: bool,
    /// With the peer's parameters.
    pub floor: Option<(Agreed, FloorParams)>,
}

#[derive(Clone, Debug)]
pub struct Negotiation {
    ports: Ports,
    security: Security,
    session_id: u32,
    version: u32,
    /// Our latest offer or answer.
    local: Option<Arc<Sdp>>,
}

/// Our SDP, as a session keeps it. What a negotiation has too is shared, and written only when it is sent again.
#[derive(Debug)]
pub(crate) enum Description {
    Text(Bytes),
    Shared { sdp: Arc<Sdp>, session_id: u32, version: u32 },
}

impl Description {
    pub(crate) fn part(&self) -> Part {
        let body = match self {
            Self::Text(text) => text.clone(),
            Self::Shared { sdp, session_id, version } => sdp.write(*session_id, *version).into(),
        };
        Part { content_type: SDP, body }
    }
}

impl Negotiation {
    pub fn new(entropy: &mut Entropy, ports: Ports, security: Security) -> Self {
        Self { ports, security, session_id: entropy.token() as u32, version: 0, local: None }
    }

    pub fn ports(&self) -> Ports {
        self.ports
    }

    /// The same, with the values that replay has for this Call-ID.
    pub fn for_session(entropy: &mut Entropy, call_id: &str, ports: Ports, security: Security) -> Self {
        let fresh = Self::new(entropy, ports, security);
        Self { session_id: entropy.supplied_number(Purpose::Origin, call_id).unwrap_or(fresh.session_id), ..fresh }
    }

    /// Our latest offer or answer, as a body.
    pub fn part(&self) -> Part {
        self.description().part()
    }

    pub(crate) fn description(&self) -> Description {
        let Self { session_id, version, .. } = *self;
        self.local.clone().map_or(Description::Text(Bytes::new()), |sdp| Description::Shared {
            sdp,
            session_id,
            version,
        })
    }

    /// A copy that asks for the floor, for one request. The session's SDP stays as it is.
    pub fn with_floor_request(&self) -> Self {
        let mut asking = self.clone();
        if let Some(floor) = asking.local.as_mut().and_then(|local| Arc::make_mut(local).floor.as_mut()) {
            floor.params.implicit_request = true;
        }
        asking
    }

    /// Makes the first offer. Without `params` it has no floor control.
    pub fn offer(&mut self, entropy: &mut Entropy, formats: Vec<Format>, params: Option<FloorParams>) {
        let mut cryptos = |name, line| {
            self.security
                .suites(line)
                .iter()
                .filter(|_| line != Keying::External)
                .zip(1..)
                .map(|(&suite, tag)| Crypto::generate(entropy, (self.session_id, name), tag, suite))
                .collect()
        };
        let audio = Audio {
            address: SocketAddr::new(self.ports.ip, self.ports.audio),
            secure_profile: matches!(self.security.audio, Keying::Required | Keying::External),
            is_sealed: self.security.audio == Keying::External,
            mikey: None,
            cryptos: cryptos("audio", self.security.audio),
            formats,
            sends: true,
            receives: true,
            rtcp_mux: true,
            rtcp_port: None,
            precondition: None,
        };
        let address = SocketAddr::new(self.ports.ip, self.ports.floor);
        let floor = params.map(|params| Floor { address, cryptos: cryptos("floor", self.security.floor), params });
        let layout = [Line::Audio].into_iter().chain(params.map(|_| Line::Floor)).collect();
        self.adopt(Sdp { audio, floor, layout });
    }

    /// Adds the key of an end-to-end private call to the first offer.
    pub fn add_mikey(&mut self, message: &[u8]) {
        self.local.iter_mut().for_each(|local| Arc::make_mut(local).audio.mikey = Some(message.into()));
    }

    /// Answers with the named encoding. A refused offer changes nothing.
    pub fn answer(
        &mut self,
        entropy: &mut Entropy,
        offer: &Sdp,
        encoding: &str,
        params: FloorParams,
    ) -> Result<Agreement, SdpError> {
        let format = offer.format(encoding).ok_or(SdpError::NoCommonCodec)?;
        // Our key stays the same for as long as the suite does, so a re-INVITE costs no audio.
        let mut cryptos = |name, line, offered: &[Crypto], in_use: Option<&Vec<Crypto>>| {
            let ours = |theirs: &Crypto| in_use.into_iter().flatten().find(|ours| ours.suite == theirs.suite).cloned();
            let mut usable = offered.iter().filter(|theirs| self.security.suites(line).contains(&theirs.suite));
            let theirs = usable.clone().find(|theirs| ours(theirs).is_some()).or_else(|| usable.next());
            Vec::from_iter(theirs.map(|theirs| {
                let mut crypto =
                    ours(theirs).unwrap_or_else(|| Crypto::generate(entropy, (self.session_id, name), 0, theirs.suite));
                crypto.tag = theirs.tag;
                crypto
            }))
        };
        let audio = Audio {
            address: SocketAddr::new(self.ports.ip, self.ports.audio),
            cryptos: cryptos(
                "audio",
                self.security.audio,
                &offer.audio.cryptos,
                self.local.as_ref().map(|local| &local.audio.cryptos),
            ),
            formats: [format].into_iter().chain(events_for(format, offer)).cloned().collect(),
            sends: offer.audio.receives,
            receives: offer.audio.sends,
            rtcp_port: None,
            mikey: None,
            ..offer.audio
        };
        let floor = offer.floor.as_ref().map(|offered| Floor {
            address: SocketAddr::new(self.ports.ip, self.ports.floor),
            cryptos: cryptos(
                "floor",
                self.security.floor,
                &offered.cryptos,
                self.local.as_ref().and_then(|local| Some(&local.floor.as_ref()?.cryptos)),
            ),
            params: params.answering(offered.params),
        });
        let local = Sdp { audio, floor, layout: offer.layout.clone() };
        let agreement = self.agree(&local, offer)?;
        self.adopt(local);
        Ok(agreement)
    }

    /// Takes the answer to our offer, and narrows our description to what it chose.
    pub fn take_answer(&mut self, answer: &Sdp) -> Result<Agreement, SdpError> {
        let mut local = self.local.as_deref().cloned().ok_or(SdpError::Missing)?;
        let agreement = self.agree(&local, answer)?;
        let chosen = |line: &Agreed| Vec::from_iter(line.keys.as_ref().map(|(ours, _)| ours.clone()));
        local.audio.formats.retain(|format| format.payload_type == agreement.our_payload_type || format.is_events());
        local.audio.formats.shrink_to_fit();
        local.audio.cryptos = chosen(&agreement.audio);
        local.floor = local
            .floor
            .zip(agreement.floor.as_ref())
            .map(|(floor, (line, _))| Floor { cryptos: chosen(line), ..floor });
        self.adopt(local);
        self.forget_floor_request();
        Ok(agreement)
    }

    /// Drops the parameters that belong to one exchange, so that a refresh does not press the key.
    pub fn forget_floor_request(&mut self) {
        if let Some(mut local) = self.local.as_deref().cloned() {
            if let Some(Floor { params, .. }) = &mut local.floor {
                (params.implicit_request, params.granted, params.audio_ssrc) = (false, false, None);
            }
            self.adopt(local);
        }
    }

    fn adopt(&mut self, local: Sdp) {
        if self.local.as_deref() != Some(&local) {
            (self.local, self.version) = (Some(local.into()), self.version.wrapping_add(1));
        }
    }

    fn agree(&self, ours: &Sdp, theirs: &Sdp) -> Result<Agreement, SdpError> {
        let (our_payload_type, format) =
            common_format(&ours.audio.formats, &theirs.audio.formats).ok_or(SdpError::NoCommonCodec)?;
        let Audio { address, rtcp_port, .. } = theirs.audio;
        let is_sealed = self.security.audio == Keying::External;
        if is_sealed && !theirs.is_sealed() {
            return Err(SdpError::NotSealed);
        }
        let needs_keys = !is_sealed && (self.security.audio == Keying::Required || theirs.audio.secure_profile);
        let audio = agree_line("audio", address, &ours.audio.cryptos, &theirs.audio.cryptos, needs_keys)?;
        let floor = ours.floor.as_ref().zip(theirs.floor.as_ref()).map(|(ours, theirs)| {
            let line = agree_line(
                "floor control",
                theirs.address,
                &ours.cryptos,
                &theirs.cryptos,
                self.security.floor == Keying::Required,
            )?;
            Ok((line, FloorParams { queueing: ours.params.queueing && theirs.params.queueing, ..theirs.params }))
        });
        let muxed = ours.audio.rtcp_mux && theirs.audio.rtcp_mux;
        let reports = rtcp_port
            .or(address.port().checked_add(1))
            .filter(|_| !muxed)
            .map(|port| SocketAddr::new(address.ip(), port));
        let events = ours.audio.formats.iter().chain(&theirs.audio.formats).filter(|format| format.is_events());
        Ok(Agreement {
            format,
            our_payload_type,
            event_types: events.map(|format| format.payload_type).collect(),
            audio,
            reports,
            peer_receives: theirs.audio.receives,
            floor: floor.transpose()?,
        })
    }
}

/// DTMF for a peer without floor control: at the codec's clock rate, or else at any that it offers.
fn events_for<'a>(format: &Format, offer: &'a Sdp) -> Option<&'a Format> {
    let events = offer.audio.formats.iter().filter(|other| other.is_events() && offer.floor.is_none());
    events.min_by_key(|events| events.clock_rate() != format.clock_rate())
}

/// The peer's first format that we have too, and our number for it.
fn common_format(ours: &[Format], theirs: &[Format]) -> Option<(u8, Format)> {
    theirs.iter().filter(|theirs| !theirs.is_events()).find_map(|theirs| {
        if theirs.encoding.is_empty() {
            return ours
                .iter()
                .find(|ours| ours.payload_type == theirs.payload_type && !ours.is_events())
                .map(|ours| (ours.payload_type, ours.clone()));
        }
        let same_encoding = ours.iter().filter(|ours| theirs.is(ours.name()));
        let best = same_encoding.min_by_key(|ours| ours.is_octet_aligned() != theirs.is_octet_aligned())?;
        Some((best.payload_type, theirs.clone()))
    })
}

fn agree_line(
    name: &'static str,
    address: SocketAddr,
    ours: &[Crypto],
    theirs: &[Crypto],
    needs_keys: bool,
) -> Result<Agreed, SdpError> {
    let keys = theirs.iter().find_map(|theirs| {
        // A peer that echoes our key would make both directions share a keystream.
        let ours =
            ours.iter().find(|ours| ours.suite == theirs.suite && ours.key_and_salt() != theirs.key_and_salt())?;
        Some((ours.clone(), theirs.clone()))
    });
    let both_tried = !ours.is_empty() && !theirs.is_empty();
    if keys.is_none() && (needs_keys || both_tried) {
        Err(SdpError::NoKeys(name))
    } else {
        Ok(Agreed { address, keys })
    }
}
