//! The USRP packet of AllStarLink's `chan_usrp` and dvmhost's bridge: 32 bytes of header, and 20 ms of 8 kHz sound.

const MAGIC: &[u8; 4] = b"USRP";
const HEADER_LEN: usize = 32;
const SEQUENCE: std::ops::Range<usize> = 4..8;
/// The low byte of its field, and the only one that dvmhost sets.
const KEY_UP: usize = 15;
const TYPE: std::ops::Range<usize> = 20..24;
const VOICE_BYTES: usize = 320;

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Packet {
    Voice {
        sequence: u32,
        samples: Vec<i16>,
    },
    Unkey,
    /// DTMF or text.
    Other,
}

/// dvmhost leaves the fields that it does not use uninitialized, so the length says more than the type.
pub(super) fn parse(packet: &[u8]) -> Option<Packet> {
    let (header, body) = packet.split_first_chunk::<HEADER_LEN>().filter(|(header, _)| header.starts_with(MAGIC))?;
    let has_voice_type = header[TYPE] == [0; 4];
    match body.len() {
        0 => Some(Packet::Unkey),
        VOICE_BYTES if has_voice_type || header[KEY_UP] == 1 => Some(Packet::Voice {
            sequence: u32::from_be_bytes(header[SEQUENCE].try_into().ok()?),
            samples: body.as_chunks().0.iter().map(|&bytes| i16::from_le_bytes(bytes)).collect(),
        }),
        _ if has_voice_type => None,
        _ => Some(Packet::Other),
    }
}

/// Without samples, it ends a transmission.
pub(super) fn write(sequence: u32, samples: &[i16]) -> Vec<u8> {
    let mut packet = vec![0; HEADER_LEN];
    packet[..MAGIC.len()].copy_from_slice(MAGIC);
    packet[SEQUENCE].copy_from_slice(&sequence.to_be_bytes());
    packet[KEY_UP] = u8::from(!samples.is_empty());
    packet.extend(samples.iter().flat_map(|sample| sample.to_le_bytes()));
    packet
}

#[cfg(test)]
mod tests {
    use super::*;

    const KEYED: &[u8; 32] = b"USRP\0\0\x01\x02\0\0\0\0\0\0\0\x01\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0";

    #[test]
    fn the_header_is_big_endian_and_the_sound_little_endian() {
        let packet = [&KEYED[..], &[0x34, 0x12].repeat(160)].concat();
        assert_eq!(write(0x102, &[0x1234; 160]), packet);
        assert_eq!(parse(&packet), Some(Packet::Voice { sequence: 0x102, samples: vec![0x1234; 160] }));
        assert_eq!(write(3, &[]), [&b"USRP\0\0\0\x03"[..], &[0; 24]].concat());
    }

    #[test]
    fn what_dvmhost_leaves_uninitialized_is_not_read() {
        let mut packet = [&MAGIC[..], &[0xa5; 28], &[0; 320]].concat();
        packet[KEY_UP] = 1;
        assert!(matches!(parse(&packet), Some(Packet::Voice { .. })));
        assert_eq!(parse(&packet[..32]), Some(Packet::Unkey));
    }

    #[test]
    fn text_is_no_sound_and_a_cut_packet_is_malformed() {
        for kind in [2_u32.to_le_bytes(), 2_u32.to_be_bytes()] {
            let mut packet = [write(1, &[]), vec![b'x'; 320]].concat();
            packet[TYPE].copy_from_slice(&kind);
            assert_eq!(parse(&packet), Some(Packet::Other));
        }
        let packet = write(1, &[0; 160]);
        assert!((0..packet.len()).all(|length| parse(&packet[..length]).is_none() == (length != 32)));
        assert_eq!(parse(&[0; 352]), None);
    }
}
