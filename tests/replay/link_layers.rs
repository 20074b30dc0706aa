//! The same traffic replays alike however it was framed, split or ordered.

use std::fs;
use std::time::Duration;

use crate::{assert_says, pcaps, replay_bytes};

const ETHERNET: u32 = 1;
const RAW: u32 = 101;
const TCP: u8 = 6;
/// Two captures by dumpcap: on IPv4, and on IPv6 with TCP.
const SOURCES: [&str; 2] = ["kamailio-group.pcap", "floor-queue.pcap"];

/// Writes the capture again. `change` turns an EtherType and an IP packet into frames.
pub(crate) fn rewrite(name: &str, link: u32, mut change: impl FnMut(&[u8], &[u8]) -> Vec<Vec<u8>>) -> Vec<u8> {
    let source = fs::read(pcaps(name)).unwrap();
    let (mut rest, parser) = pcap_file::pcap::PcapParser::new(&source).unwrap();
    let mut words = [0xa1b2_c3d4, 0x0004_0002, 0, 0, 262_144, link].map(u32::to_le_bytes).concat();
    while let Ok((after, packet)) = parser.next_packet(rest) {
        let time: Duration = packet.timestamp();
        for frame in change(&packet.data()[12..14], &packet.data()[14..]) {
            let header = [time.as_secs() as u32, time.subsec_micros(), frame.len() as u32, frame.len() as u32];
            words.extend([header.map(u32::to_le_bytes).concat(), frame].concat());
        }
        rest = after;
    }
    words
}

#[track_caller]
fn assert_same_report(link: u32, mut change: impl FnMut(&[u8], &[u8]) -> Vec<Vec<u8>>) {
    for name in SOURCES {
        let (_, original) = replay_bytes(&fs::read(pcaps(name)).unwrap(), name);
        assert_says(replay_bytes(&rewrite(name, link, &mut change), name), 0, &[&original]);
    }
}

/// The length of its header, and its protocol.
fn dissect(ip: &[u8]) -> (usize, u8) {
    if ip[0] >> 4 == 4 { (20, ip[9]) } else { (40, ip[6]) }
}

fn with_payload(header: &[u8], payload: &[u8]) -> Vec<u8> {
    let mut packet = [header, payload].concat();
    let (at, length) = if header.len() == 20 { (2, packet.len()) } else { (4, payload.len()) };
    packet[at..at + 2].copy_from_slice(&(length as u16).to_be_bytes());
    packet
}

#[test]
fn vlan_tags_linux_cooked_and_raw_frames_are_read() {
    assert_same_report(ETHERNET, |kind, ip| vec![[&[0; 12][..], &[0x81, 0, 0, 7], kind, ip].concat()]);
    assert_same_report(ETHERNET, |kind, ip| {
        vec![[&[0; 12][..], &[0x88, 0xa8, 0, 7, 0x81, 0, 0, 8], kind, ip].concat()]
    });
    assert_same_report(113, |kind, ip| vec![[&[0; 14], kind, ip].concat()]);
    assert_same_report(276, |kind, ip| vec![[kind, &[0; 18], ip].concat()]);
    assert_same_report(RAW, |_, ip| vec![ip.to_vec()]);
}

#[test]
fn fragments_are_put_together_in_any_order() {
    const SIZE: usize = 256;
    let mut id = 0_u16;
    assert_same_report(RAW, |_, ip| {
        let (length, protocol) = dissect(ip);
        let count = (ip.len() - length).div_ceil(SIZE);
        id += 1;
        let fragment = |(place, piece): (usize, &[u8])| {
            let (mut header, offset, more) =
                (ip[..length].to_vec(), (place * SIZE) as u16, u16::from(place + 1 < count));
            if length == 20 {
                header[4..8].copy_from_slice(&[id, (offset / 8) | (more << 13)].map(u16::to_be_bytes).concat());
                return with_payload(&header, piece);
            }
            header[6] = 44;
            let extension = [u16::from(protocol) << 8, offset | more, 0, id].map(u16::to_be_bytes).concat();
            with_payload(&header, &[&extension, piece].concat())
        };
        ip[length..].chunks(SIZE).enumerate().map(fragment).rev().collect()
    });
}

/// In segments of 100 bytes.
fn split(ip: &[u8]) -> Vec<Vec<u8>> {
    let (length, protocol) = dissect(ip);
    let start = length + usize::from(ip.get(length + 12).unwrap_or(&0) >> 4) * 4;
    if protocol != TCP || ip.len() == start {
        return vec![ip.to_vec()];
    }
    let first = u32::from_be_bytes(ip[length + 4..length + 8].try_into().unwrap());
    let segment = |(piece, place): (&[u8], u32)| {
        let mut tcp = [&ip[length..start], piece].concat();
        tcp[4..8].copy_from_slice(&first.wrapping_add(place * 100).to_be_bytes());
        with_payload(&ip[..length], &tcp)
    };
    ip[start..].chunks(100).zip(0..).map(segment).collect()
}

#[test]
fn tcp_may_be_split_reordered_and_repeated_but_not_lost() {
    assert_same_report(RAW, |_, ip| {
        let segments = split(ip);
        let repeated = (segments.len() > 1).then(|| ip.to_vec());
        segments.into_iter().rev().chain(repeated).collect()
    });
    let lossy = rewrite(SOURCES[1], RAW, |_, ip| split(ip).into_iter().step_by(2).collect());
    assert_says(replay_bytes(&lossy, SOURCES[1]), 2, &["a part of the TCP stream", "is missing"]);
}
