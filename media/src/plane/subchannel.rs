//! A call's place on one multicast bearer (TS 24.380 §10.2), and how packets get onto that bearer.

use std::net::{Ipv4Addr, SocketAddr, SocketAddrV4};
use std::time::{Duration, Instant};

use floor::multicast::{Subchannel, Tmgi};

use super::{Channel, Outbox, Port};
use crate::srtp::Seed;

/// T16 and T17.
const REPEAT: Duration = Duration::from_millis(500);
/// C17.
const UNMAPS: u8 = 3;
/// So that the bearer has the DSCP mark of speech.
const PORT: Port = Port { set: 0, channel: Channel::Audio };

#[derive(Clone, Debug)]
pub struct Mapping {
    /// The control plane's number for it.
    pub bearer: usize,
    pub tmgi: Tmgi,
    /// The group's URI.
    pub group: String,
    /// The general purpose subchannel, and the call's.
    pub control: SocketAddrV4,
    pub audio: SocketAddrV4,
    pub tunnel: Option<Tunnel>,
    /// These two count only in a call's first mapping.
    pub seed: Seed,
    /// End-to-end packets go as they are, for radios that know only 3GPP's keys.
    pub is_bare: bool,
}

/// MB2-U: whole IP packets, inside UDP to the BM-SC (TS 29.468 §7).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Tunnel {
    pub to: SocketAddr,
    /// Of the packets inside.
    pub source: Ipv4Addr,
}

#[derive(Debug)]
pub(super) struct Outlet {
    pub mapping: Mapping,
    /// Of the next Map or Unmap.
    pub due: Instant,
    /// `None` while it is mapped.
    unmaps_left: Option<u8>,
}

impl Outlet {
    pub(super) fn new(now: Instant, mapping: Mapping) -> Self {
        Self { mapping, due: now, unmaps_left: None }
    }

    pub(super) fn is_mapped(&self) -> bool {
        self.unmaps_left.is_none()
    }

    pub(super) fn unmap(&mut self, now: Instant) {
        (self.due, self.unmaps_left) = (now, Some(UNMAPS));
    }

    /// Sends Map or Unmap if it is due. Returns whether there will be another.
    pub(super) fn repeat(&mut self, now: Instant, ssrc: u32, outbox: &mut Outbox) -> bool {
        if self.due <= now {
            let Mapping { ref group, tmgi, audio, control, .. } = self.mapping;
            let message = match self.is_mapped() {
                true => Subchannel::Map { group: group.clone(), tmgi, address: audio.into() },
                false => Subchannel::Unmap { group: group.clone() },
            };
            self.send(control, outbox, |out| message.encode(ssrc, out));
            (self.due, self.unmaps_left) = (now + REPEAT, self.unmaps_left.map(|left| left - 1));
        }
        self.unmaps_left != Some(0)
    }

    pub(super) fn send_audio(&self, packet: &[u8], outbox: &mut Outbox) {
        self.send(self.mapping.audio, outbox, |out| out.extend_from_slice(packet));
    }

    fn send(&self, group: SocketAddrV4, outbox: &mut Outbox, write: impl FnOnce(&mut Vec<u8>)) {
        let Some(tunnel) = self.mapping.tunnel else { return outbox.push(PORT, group.into(), None, write) };
        outbox.push(PORT, tunnel.to, None, |out| {
            let start = out.len();
            out.resize(start + HEADERS, 0);
            write(out);
            let headers = headers(tunnel.source, group, (out.len() - start) as u16);
            out[start..][..HEADERS].copy_from_slice(headers.map(u16::to_be_bytes).as_flattened());
        });
    }
}

const HEADERS: usize = 28;

/// IPv4 with Expedited Forwarding and Don't Fragment (RFC 791 §3.1), and UDP without a checksum (RFC 768).
fn headers(source: Ipv4Addr, to: SocketAddrV4, length: u16) -> [u16; HEADERS / 2] {
    let [[a, b], [c, d]] = [source, *to.ip()].map(|ip| [(ip.to_bits() >> 16) as u16, ip.to_bits() as u16]);
    let mut words = [0x45b8, length, 0, 0x4000, 64 << 8 | 17, 0, a, b, c, d, to.port(), to.port(), length - 20, 0];
    let fold = |sum: u32| (sum & 0xffff) + (sum >> 16);
    words[5] = !(fold(fold(words[..10].iter().copied().map(u32::from).sum())) as u16);
    words
}
