//! Answers the STUN keep-alives of a UDP flow (RFC 5626 §4.4.2, RFC 8489).

use std::net::{IpAddr, SocketAddr};

const COOKIE: [u8; 4] = [0x21, 0x12, 0xa4, 0x42];

/// The response, if the datagram is a binding request.
pub(crate) fn answer(datagram: &[u8], from: SocketAddr) -> Option<Vec<u8>> {
    let header: &[u8; 20] = datagram.first_chunk().filter(|header| header[..2] == [0, 1] && header[4..8] == COOKIE)?;
    let mask = &header[4..];
    let (family, address) = match from.ip() {
        IpAddr::V4(ip) => (1, ip.octets().to_vec()),
        IpAddr::V6(ip) => (2, ip.octets().to_vec()),
    };
    let length = 4 + address.len() as u8;
    let mut response = vec![1, 1, 0, 4 + length];
    response.extend(mask);
    response.extend([0, 0x20, 0, length, 0, family]);
    for value in [&from.port().to_be_bytes()[..], &address] {
        response.extend(value.iter().zip(mask).map(|(byte, mask)| byte ^ mask));
    }
    Some(response)
}

#[cfg(test)]
mod tests {
    /// The address and its encoding are those of RFC 5769 §2.2.
    #[test]
    fn the_mapped_address_is_masked() {
        let request = [&[0, 1, 0, 0][..], &super::COOKIE, &[7; 12]].concat();
        let response = super::answer(&request, "192.0.2.1:32853".parse().unwrap()).unwrap();
        assert_eq!(response[..20], [&[1, 1, 0, 12], &request[4..]].concat());
        assert_eq!(response[20..], [0, 0x20, 0, 8, 0, 1, 0xa1, 0x47, 0xe1, 0x12, 0xa6, 0x43]);
    }
}
