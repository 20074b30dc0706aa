//! Takes UDP datagrams and TCP segments out of captured frames.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use anyhow::{bail, ensure};
use etherparse::defrag::IpDefragPool;
use etherparse::{EtherType, IpNumber, NetSlice, SlicedPacket, TcpSlice, UdpSlice};
use pcap_file::DataLink;

pub(super) struct Segment {
    /// Since 1970.
    pub time: Duration,
    pub from: SocketAddr,
    pub to: SocketAddr,
    /// For TCP: the sequence number, and whether it opens a connection.
    pub sequence: Option<(u32, bool)>,
    pub bytes: Vec<u8>,
}

#[derive(Default)]
pub(super) struct Frames {
    pub count: usize,
    segments: Vec<Segment>,
    fragments: IpDefragPool,
    /// Link types that cannot be read.
    unknown: BTreeMap<u32, DataLink>,
}

impl Frames {
    pub(super) fn add(&mut self, link: DataLink, time: Duration, frame: &[u8], length: u32) -> anyhow::Result<()> {
        self.count += 1;
        ensure!(
            frame.len() >= length as usize,
            "packet {} has only {} of its {length} bytes; capture with no snapshot length (`-s 0`)",
            self.count,
            frame.len()
        );
        let typed = |at: usize, start: usize| {
            let kind = EtherType(u16::from_be_bytes(*frame.get(at..)?.first_chunk()?));
            SlicedPacket::from_ether_type(kind, frame.get(start..)?).ok()
        };
        let packet = match link {
            DataLink::ETHERNET => typed(12, 14),
            DataLink::LINUX_SLL => typed(14, 16),
            DataLink::LINUX_SLL2 => typed(0, 20),
            DataLink::RAW | DataLink::IPV4 | DataLink::IPV6 => SlicedPacket::from_ip(frame).ok(),
            DataLink::NULL | DataLink::LOOP => frame.get(4..).and_then(|ip| SlicedPacket::from_ip(ip).ok()),
            other => self.unknown.insert(other.into(), other).and(None),
        };
        let segment = packet.and_then(|packet| self.read(time, &packet));
        self.segments.extend(segment);
        Ok(())
    }

    /// In the order of their times.
    pub(super) fn finish(mut self) -> anyhow::Result<Vec<Segment>> {
        match self.unknown.values().next() {
            _ if !self.segments.is_empty() => self.segments.sort_by_key(|segment| segment.time),
            Some(link) => bail!("its link type {link:?} is not Ethernet, Linux cooked, loopback or raw IP"),
            None if self.count == 0 => bail!("it holds no packets"),
            None => bail!("it holds no UDP or TCP packets"),
        }
        Ok(self.segments)
    }

    fn read(&mut self, time: Duration, packet: &SlicedPacket) -> Option<Segment> {
        let (from, to): (IpAddr, IpAddr) = match packet.net.as_ref()? {
            NetSlice::Ipv4(ip) => (ip.header().source_addr().into(), ip.header().destination_addr().into()),
            NetSlice::Ipv6(ip) => (ip.header().source_addr().into(), ip.header().destination_addr().into()),
            NetSlice::Arp(_) => return None,
        };
        let (ip, whole) = (packet.ip_payload()?, self.fragments.process_sliced_packet(packet, (), ()).ok()?);
        let (protocol, payload) = match &whole {
            Some(whole) => (whole.ip_number, &whole.payload[..]),
            None if ip.fragmented => return None,
            None => (ip.ip_number, ip.payload),
        };
        let (ports, sequence, bytes) = if protocol == IpNumber::UDP {
            let udp = UdpSlice::from_slice(payload).ok()?;
            ((udp.source_port(), udp.destination_port()), None, udp.payload())
        } else {
            let tcp = TcpSlice::from_slice(payload).ok().filter(|_| protocol == IpNumber::TCP)?;
            ((tcp.source_port(), tcp.destination_port()), Some((tcp.sequence_number(), tcp.syn())), tcp.payload())
        };
        Some(Segment { time, from: (from, ports.0).into(), to: (to, ports.1).into(), sequence, bytes: bytes.to_vec() })
    }
}
