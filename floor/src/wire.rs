//! The framing that all media plane control messages share: RTCP APP packets of fields (§8.1).

const APP: u8 = 204;
const ACK_BIT: u8 = 0x10;
/// From this ID on, a field's length takes two octets.
const FIRST_LONG_FIELD: u8 = 192;

pub const FLOOR: [u8; 4] = *b"MCPT";
pub(crate) const MBMS: [u8; 4] = *b"MCMC";

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("not a well-formed RTCP packet")]
pub struct Malformed;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    pub name: [u8; 4],
    /// Without the acknowledgement bit.
    pub subtype: u8,
    pub ack_required: bool,
    /// Only the MBMS Bearer Announcement has none.
    pub ssrc: Option<u32>,
}

#[derive(Clone, Copy, Debug)]
pub struct Packet<'a> {
    pub header: Header,
    body: &'a [u8],
}

#[derive(Clone, Copy, Debug)]
pub struct Field<'a> {
    pub id: u8,
    pub value: &'a [u8],
}

/// The APP packets of one datagram (§8.1.1). Other RTCP packets are passed over.
pub fn packets(mut rest: &[u8]) -> impl Iterator<Item = Result<Packet<'_>, Malformed>> {
    std::iter::from_fn(move || {
        while !rest.is_empty() {
            let Some((packet, tail)) = split_rtcp(rest) else {
                rest = &[];
                return Some(Err(Malformed));
            };
            rest = tail;
            if packet[1] == APP {
                return Some(Packet::parse(packet).ok_or(Malformed));
            }
        }
        None
    })
}

/// Whether a datagram could hold a Floor Release. SRTCP leaves only its first header in the clear.
pub fn may_hold_release(datagram: &[u8]) -> bool {
    !matches!(datagram, [first, APP, ..] if first & (ACK_BIT - 1) != 4)
}

/// Cuts the first RTCP packet off a compound one (RFC 3550 §6.1).
pub fn split_rtcp(bytes: &[u8]) -> Option<(&[u8], &[u8])> {
    let &[first, kind, high, low] = bytes.first_chunk()?;
    if first >> 6 != 2 || !(192..=223).contains(&kind) {
        return None;
    }
    bytes.split_at_checked((usize::from(u16::from_be_bytes([high, low])) + 1) * 4)
}

impl<'a> Packet<'a> {
    fn parse(packet: &'a [u8]) -> Option<Self> {
        let subtype = packet[0] & 0x0f;
        let (&word, rest) = packet[4..].split_first_chunk()?;
        let (ssrc, name, body) = if word == MBMS && subtype == 3 {
            (None, word, rest)
        } else {
            let (&name, body) = rest.split_first_chunk()?;
            (Some(u32::from_be_bytes(word)), name, body)
        };
        let ack_required = packet[0] & ACK_BIT != 0;
        let header = Header { name, subtype, ack_required, ssrc };
        Some(Self { header, body })
    }

    /// The fields in order, up to the first that does not fit.
    pub fn fields(&self) -> impl Iterator<Item = Field<'a>> + use<'a> {
        let mut rest = self.body;
        std::iter::from_fn(move || {
            let (id, start, length) = match *rest {
                [id @ FIRST_LONG_FIELD..=u8::MAX, high, low, ..] => (id, 3, u16::from_be_bytes([high, low])),
                [id, length, ..] => (id, 2, length.into()),
                _ => return None,
            };
            let end = start + usize::from(length);
            let value = rest.get(start..end)?;
            rest = rest.get(end.next_multiple_of(4)..).unwrap_or_default();
            Some(Field { id, value })
        })
    }
}

impl<'a> Field<'a> {
    pub fn octets(&self) -> Option<[u8; 2]> {
        self.value.first_chunk().copied()
    }

    pub fn u16(&self) -> Option<u16> {
        self.octets().map(u16::from_be_bytes)
    }

    pub fn u32(&self) -> Option<u32> {
        self.value.first_chunk().copied().map(u32::from_be_bytes)
    }

    pub fn text(&self) -> Option<&'a str> {
        str::from_utf8(self.value).ok()
    }
}

/// Appends one APP packet to a buffer. The packet is complete after every call.
pub struct Writer<'a> {
    out: &'a mut Vec<u8>,
    start: usize,
}

impl<'a> Writer<'a> {
    pub fn new(out: &'a mut Vec<u8>, header: Header) -> Self {
        let start = out.len();
        let ack = if header.ack_required { ACK_BIT } else { 0 };
        out.extend([0x80 | ack | header.subtype, APP, 0, 0]);
        if let Some(ssrc) = header.ssrc {
            out.extend(ssrc.to_be_bytes());
        }
        out.extend(header.name);
        let mut writer = Self { out, start };
        writer.pad_and_count();
        writer
    }

    /// A value too long for its length field is left out, since a cut one would be wrong.
    pub fn field(&mut self, id: u8, value: &[u8]) -> &mut Self {
        match (id, u16::try_from(value.len()).map(u16::to_be_bytes)) {
            (FIRST_LONG_FIELD.., Ok([high, low])) => self.out.extend([id, high, low]),
            (_, Ok([0, length])) => self.out.extend([id, length]),
            _ => return self,
        }
        self.out.extend_from_slice(value);
        self.pad_and_count();
        self
    }

    pub fn u16(&mut self, id: u8, value: u16) -> &mut Self {
        self.field(id, &value.to_be_bytes())
    }

    fn pad_and_count(&mut self) {
        let words = (self.out.len() - self.start).div_ceil(4);
        self.out.resize(self.start + words * 4, 0);
        self.out[self.start + 2..][..2].copy_from_slice(&(words as u16 - 1).to_be_bytes());
    }
}
