//! Picks the server's SIP and media out of all that a capture holds.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use anyhow::{bail, ensure};
use sip::{Frame, Framer, Message, Transport};

use super::frames::Segment;
use crate::capture::{Kind, Packet, sdp};
use crate::config::Listener;

/// Virtual time is cheap, but not free.
const LONGEST: Duration = Duration::from_secs(31 * 24 * 3600);

/// One direction of a TCP connection.
#[derive(Default)]
struct Stream {
    /// The sequence number of the first byte, and how many have been read.
    first: Option<u32>,
    read: u32,
    early: BTreeMap<u32, Vec<u8>>,
    framer: Framer,
}

/// Also returns the Unix time that `origin` stands for. Only our own captures have TLS in the clear.
pub(super) fn select(
    segments: Vec<Segment>,
    listeners: &[Listener],
    is_own: bool,
    origin: Instant,
) -> anyhow::Result<(Duration, Vec<Packet>)> {
    let end = |segment: &Segment| {
        let find = |address, is_inbound| Some((listener_at(listeners, address, segment)?, is_inbound));
        find(segment.to, true).or_else(|| find(segment.from, false))
    };
    let sip = Vec::from_iter(segments.iter().filter_map(|segment| Some((segment, end(segment)?))));
    let start = sip.first().map_or(Duration::ZERO, |(segment, _)| segment.time);
    ensure!(sip.is_empty() || segments[segments.len() - 1].time - start < LONGEST, "it spans more than a month");
    let packet = |segment: &Segment, kind, is_inbound, server, bytes| {
        let peer = if is_inbound { segment.from } else { segment.to };
        Packet { at: origin + (segment.time - start), kind, is_inbound, server, peer, bytes }
    };
    let (mut packets, mut streams, mut hosts) = (Vec::new(), HashMap::<_, Stream>::new(), HashSet::new());
    for (segment, (listener, is_inbound)) in sip {
        ensure!(
            is_own || listener.transport != Transport::Tls,
            "its SIP is encrypted by TLS; let the server write the capture, with `mode` in [capture]"
        );
        hosts.insert(if is_inbound { segment.to.ip() } else { segment.from.ip() });
        let messages = match segment.sequence {
            Some(numbers) => streams.entry((segment.from, segment.to)).or_default().add(numbers, &segment.bytes),
            None => vec![segment.bytes.clone()],
        };
        let (kind, server) = (Kind::Sip(listener.transport), (listener.advertise, listener.address.port()).into());
        packets.extend(messages.into_iter().map(|bytes| packet(segment, kind, is_inbound, server, bytes)));
    }
    if let Some(((from, to), _)) = streams.iter().find(|(_, stream)| !stream.early.is_empty()) {
        bail!("a part of the TCP stream from {from} to {to} is missing");
    }
    check_both_sides(&packets, &segments, listeners)?;

    let mut ports = HashMap::new();
    for ours in packets.iter().filter(|packet| !packet.is_inbound).filter_map(|packet| sdp(&packet.sip()?)) {
        let audio = ours.audio_address();
        for port in audio.port()..=audio.port().saturating_add(2) {
            let own_hosts = hosts.iter().copied().chain([audio.ip()]).filter(|host| host.is_ipv4() == audio.is_ipv4());
            ports.extend(own_hosts.map(|host| (SocketAddr::new(host, port), SocketAddr::new(audio.ip(), port))));
        }
    }
    for segment in segments.iter().filter(|it| it.sequence.is_none() && it.time >= start && end(it).is_none()) {
        let found = ports.get(&segment.to).map(|&it| (true, it)).or(ports.get(&segment.from).map(|&it| (false, it)));
        packets.extend(
            found.map(|(is_inbound, server)| packet(segment, Kind::Media, is_inbound, server, segment.bytes.clone())),
        );
    }
    packets.sort_by_key(|packet| packet.at);
    Ok((start, packets))
}

fn listener_at(listeners: &[Listener], address: SocketAddr, segment: &Segment) -> Option<Listener> {
    let is_it = |it: &&Listener| {
        it.transport.is_reliable() == segment.sequence.is_some()
            && it.address.port() == address.port()
            && [it.address.ip(), it.advertise].contains(&address.ip())
    };
    listeners.iter().find(is_it).copied()
}

fn check_both_sides(packets: &[Packet], segments: &[Segment], listeners: &[Listener]) -> anyhow::Result<()> {
    let has = |is_inbound| packets.iter().any(|packet| packet.is_inbound == is_inbound && packet.sip().is_some());
    if !has(true) {
        let is_request = |segment: &&Segment| matches!(Message::parse(&segment.bytes), Ok(Message::Request(_)));
        let list = |addresses: BTreeSet<SocketAddr>| {
            Vec::from_iter(addresses.iter().take(8).map(ToString::to_string)).join(", ")
        };
        let others = list(segments.iter().filter(is_request).map(|segment| segment.to).collect());
        ensure!(!others.is_empty(), "it holds no SIP requests in the clear");
        let ours = list(listeners.iter().map(|listener| listener.address).collect());
        bail!("it holds no SIP to the server at {ours}, but to {others}; name the server's address with --server");
    }
    ensure!(has(false), "it holds nothing that the server sent; capture both directions");
    Ok(())
}

impl Stream {
    /// Returns the messages that are now complete.
    fn add(&mut self, (sequence, opens): (u32, bool), bytes: &[u8]) -> Vec<Vec<u8>> {
        let sequence = sequence.wrapping_add(opens.into());
        if opens && self.first != Some(sequence) {
            *self = Self { first: Some(sequence), ..Self::default() };
        }
        if !bytes.is_empty() {
            let offset = sequence.wrapping_sub(*self.first.get_or_insert(sequence));
            let is_longer = self.early.get(&offset).is_none_or(|known| known.len() < bytes.len());
            self.early.extend((is_longer && offset as i32 >= 0).then(|| (offset, bytes.to_vec())));
        }
        while let Some(next) = self.early.first_entry().filter(|next| *next.key() <= self.read) {
            let (offset, bytes) = next.remove_entry();
            let fresh = bytes.get((self.read - offset) as usize..).unwrap_or_default();
            self.framer.push(fresh);
            self.read += fresh.len() as u32;
        }
        let message = |frame| match frame {
            Frame::Message(bytes) | Frame::Last(bytes) => Some(bytes.to_vec()),
            Frame::Ping => None,
        };
        std::iter::from_fn(|| self.framer.pop()).filter_map(message).collect()
    }
}
