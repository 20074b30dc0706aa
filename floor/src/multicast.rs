//! What steers a call's shared stream: the MCMC messages (§8.4), and our own for its key. See `docs/multicast.md`.

use std::fmt;
use std::net::{IpAddr, SocketAddr};

use crate::extension;
use crate::wire::{Header, MBMS, Packet, Writer};

/// Field IDs (§8.4.3).
const SUBCHANNEL: u8 = 0;
const TMGI: u8 = 1;
const GROUP: u8 = 2;
/// Ours.
const KEY_ID: u8 = 0;
const SECRET: u8 = 1;
const FIRST_INDEX: u8 = 2;
const BARE: u8 = 3;

/// Names a bearer: its service ID, and its network's (TS 23.003 §15.2).
pub type Tmgi = [u8; 6];

/// These go to all who listen to a bearer's general purpose subchannel.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Subchannel {
    Map { group: String, tmgi: Tmgi, address: SocketAddr },
    Unmap { group: String },
}

impl Subchannel {
    pub fn decode(packet: &Packet) -> Option<Self> {
        let Header { name: MBMS, subtype, .. } = packet.header else { return None };
        let field = |wanted| packet.fields().find(|field| field.id == wanted);
        let group = field(GROUP)?.text()?.to_owned();
        match subtype {
            0 => Some(Self::Map {
                group,
                tmgi: field(TMGI)?.value.try_into().ok()?,
                address: audio_address(field(SUBCHANNEL)?.value)?,
            }),
            1 => Some(Self::Unmap { group }),
            _ => None,
        }
    }

    pub fn encode(&self, ssrc: u32, out: &mut Vec<u8>) {
        let header = |subtype| Header { name: MBMS, subtype, ack_required: false, ssrc: Some(ssrc) };
        match self {
            Self::Map { group, tmgi, address } => {
                let (version, ip) = match address.ip() {
                    IpAddr::V4(ip) => (0, ip.octets().to_vec()),
                    IpAddr::V6(ip) => (0x10, ip.octets().to_vec()),
                };
                // Audio is the announcement's first line, and floor control has none.
                let place = [&[0x10, version][..], &u32::from(address.port()).to_be_bytes(), &ip].concat();
                Writer::new(out, header(0)).field(GROUP, group.as_bytes()).field(TMGI, tmgi).field(SUBCHANNEL, &place);
            }
            Self::Unmap { group } => _ = Writer::new(out, header(1)).field(GROUP, group.as_bytes()),
        }
    }
}

/// §8.4.3.3.
fn audio_address(value: &[u8]) -> Option<SocketAddr> {
    let (&[lines, version], rest) = value.split_first_chunk()?;
    let (&port, ip) = rest.get(if lines & 0x0f == 0 { 0 } else { 4 }..)?.split_first_chunk()?;
    let ip = match version >> 4 {
        0 => IpAddr::from(*ip.first_chunk::<4>()?),
        1 => IpAddr::from(*ip.first_chunk::<16>()?),
        _ => return None,
    };
    Some(SocketAddr::new(ip, u32::from_be_bytes(port).try_into().ok()?))
}

#[derive(Clone, PartialEq, Eq)]
pub struct StreamKey {
    /// The SSRC of the packets under it.
    pub id: u32,
    /// The master key and salt of AEAD_AES_128_GCM.
    pub secret: [u8; 28],
    /// Earlier packets have come to this radio by unicast.
    pub first_index: u64,
    /// The call's end-to-end packets go on the bearer as they are.
    pub is_bare: bool,
}

/// These go between the server and one radio, and only under SRTCP.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Keying {
    Key(StreamKey),
    /// The radio has opened a packet under this key, and needs no unicast.
    Heard {
        id: u32,
    },
}

impl Keying {
    pub fn decode(packet: &Packet) -> Option<Self> {
        let Header { name: extension::NAME, subtype, .. } = packet.header else { return None };
        let field = |wanted| packet.fields().find(|field| field.id == wanted);
        match subtype {
            1 => Some(Self::Key(StreamKey {
                id: field(KEY_ID)?.u32()?,
                secret: field(SECRET)?.value.try_into().ok()?,
                first_index: u64::from_be_bytes(field(FIRST_INDEX)?.value.try_into().ok()?),
                is_bare: field(BARE).is_some(),
            })),
            2 => Some(Self::Heard { id: field(KEY_ID)?.u32()? }),
            _ => None,
        }
    }

    pub fn encode(&self, ssrc: u32, out: &mut Vec<u8>) {
        let header = |subtype| Header { name: extension::NAME, subtype, ack_required: false, ssrc: Some(ssrc) };
        match self {
            Self::Key(key) => {
                let mut packet = Writer::new(out, header(1));
                packet.field(KEY_ID, &key.id.to_be_bytes()).field(SECRET, &key.secret);
                packet.field(FIRST_INDEX, &key.first_index.to_be_bytes());
                if key.is_bare {
                    packet.field(BARE, &[]);
                }
            }
            Self::Heard { id } => _ = Writer::new(out, header(2)).field(KEY_ID, &id.to_be_bytes()),
        }
    }
}

impl fmt::Debug for StreamKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "StreamKey({:08x})", self.id)
    }
}
