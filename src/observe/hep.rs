//! HEP version 3, in which Homer takes SIP.

use std::net::{IpAddr, SocketAddr};
use std::time::SystemTime;

/// What is left of a datagram after the other chunks.
const LONGEST_MESSAGE: usize = 65_000;
const SIP: u8 = 1;

pub(super) fn packet(agent_id: u32, is_stream: bool, from: SocketAddr, to: SocketAddr, message: &[u8]) -> Vec<u8> {
    let mut packet = b"HEP3\0\0".to_vec();
    let mut chunk = |kind: u16, value: &[u8]| {
        packet.extend([0, kind, 6 + value.len() as u16].into_iter().flat_map(u16::to_be_bytes));
        packet.extend(value);
    };
    let v6 = |ip| match ip {
        IpAddr::V4(ip) => ip.to_ipv6_mapped().octets(),
        IpAddr::V6(ip) => ip.octets(),
    };
    // The address family as Linux numbers it, and the IP protocol.
    chunk(1, &[if from.is_ipv4() && to.is_ipv4() { 2 } else { 10 }]);
    chunk(2, &[if is_stream { 6 } else { 17 }]);
    if let (IpAddr::V4(from), IpAddr::V4(to)) = (from.ip(), to.ip()) {
        chunk(3, &from.octets());
        chunk(4, &to.octets());
    } else {
        chunk(5, &v6(from.ip()));
        chunk(6, &v6(to.ip()));
    }
    chunk(7, &from.port().to_be_bytes());
    chunk(8, &to.port().to_be_bytes());
    let time = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    chunk(9, &(time.as_secs() as u32).to_be_bytes());
    chunk(10, &time.subsec_micros().to_be_bytes());
    chunk(11, &[SIP]);
    chunk(12, &agent_id.to_be_bytes());
    chunk(15, &message[..message.len().min(LONGEST_MESSAGE)]);
    let length = (packet.len() as u16).to_be_bytes();
    packet[4..6].copy_from_slice(&length);
    packet
}
