//! The RTP header (RFC 3550 §5.1).

pub const HEADER_LEN: usize = 12;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    pub marker: bool,
    pub payload_type: u8,
    pub sequence: u16,
    pub timestamp: u32,
    pub ssrc: u32,
}

impl Header {
    /// The header, and its length with CSRCs and extension.
    pub(crate) fn parse(packet: &[u8]) -> Option<(Self, usize)> {
        let fixed: &[u8; HEADER_LEN] = packet.first_chunk()?;
        if fixed[0] >> 6 != 2 {
            return None;
        }
        let mut length = HEADER_LEN + 4 * usize::from(fixed[0] & 0x0f);
        if fixed[0] & 0x10 != 0 {
            length += 4 + 4 * (word(packet, length)? & 0xffff) as usize;
        }
        let header = Self {
            marker: fixed[1] & 0x80 != 0,
            payload_type: fixed[1] & 0x7f,
            sequence: u16::from_be_bytes([fixed[2], fixed[3]]),
            timestamp: word(fixed, 4)?,
            ssrc: word(fixed, 8)?,
        };
        (length <= packet.len()).then_some((header, length))
    }

    pub fn write(&self, out: &mut Vec<u8>) {
        let mut bytes = [0x80; HEADER_LEN];
        bytes[1] = u8::from(self.marker) << 7 | self.payload_type;
        bytes[2..4].copy_from_slice(&self.sequence.to_be_bytes());
        bytes[4..8].copy_from_slice(&self.timestamp.to_be_bytes());
        bytes[8..].copy_from_slice(&self.ssrc.to_be_bytes());
        out.extend_from_slice(&bytes);
    }
}

/// A plain packet's header and its payload, without padding.
pub fn parse(packet: &[u8]) -> Option<(Header, &[u8])> {
    let (header, start) = Header::parse(packet)?;
    let padding = if packet[0] & 0x20 != 0 { *packet.last()? } else { 0 };
    Some((header, packet.get(start..packet.len().checked_sub(padding.into())?)?))
}

/// Tells RTCP from RTP on a shared port (RFC 5761 §4).
pub fn is_rtcp(packet: &[u8]) -> bool {
    matches!(packet, [_, 192..=223, ..])
}

/// The sender's SSRC of an RTP or RTCP packet, which protection leaves readable.
pub fn sender(packet: &[u8]) -> Option<u32> {
    word(packet, if is_rtcp(packet) { 4 } else { 8 })
}

pub(crate) fn word(bytes: &[u8], at: usize) -> Option<u32> {
    bytes.get(at..)?.first_chunk().copied().map(u32::from_be_bytes)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn csrcs_extension_and_padding_are_not_payload() {
        let mut packet = vec![0xb1, 96, 0, 7, 0, 0, 0, 9, 0, 0, 0, 5];
        packet.extend([1, 1, 1, 1, 0xbe, 0xde, 0, 1, 2, 2, 2, 2]);
        packet.extend(b"voice\0\0\x03");
        let (header, payload) = parse(&packet).unwrap();
        assert_eq!((header.sequence, header.timestamp, header.ssrc, payload), (7, 9, 5, &b"voice"[..]));
        assert!((0..24).all(|length| parse(&packet[..length]).is_none()));
    }
}
