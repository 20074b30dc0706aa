//! The paths that SIP messages travel (RFC 3261 §18).

use std::hash::{DefaultHasher, Hash, Hasher};
use std::net::SocketAddr;

use bytes::Bytes;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Transport {
    Udp,
    Tcp,
    Tls,
}

impl Transport {
    /// The name in a URI's `transport` parameter and in a listen address.
    pub fn name(self) -> &'static str {
        match self {
            Self::Udp => "udp",
            Self::Tcp => "tcp",
            Self::Tls => "tls",
        }
    }

    pub fn from_name(name: &str) -> Option<Self> {
        [Self::Udp, Self::Tcp, Self::Tls].into_iter().find(|transport| transport.name().eq_ignore_ascii_case(name))
    }

    pub fn is_reliable(self) -> bool {
        self != Self::Udp
    }
}

/// The driver's name for a UDP socket or for one connection. It is never reused.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct SocketId(pub u64);

/// One path to one peer (RFC 5626 §2.1).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Flow {
    pub transport: Transport,
    pub socket: SocketId,
    /// Our address as the peer must use it, for Via and Contact.
    pub local: SocketAddr,
    pub remote: SocketAddr,
}

impl Flow {
    /// A flow of a capture, which knows a socket only by its addresses.
    pub fn captured(transport: Transport, local: SocketAddr, remote: SocketAddr) -> Self {
        let mut hasher = DefaultHasher::new();
        (local, transport.is_reliable().then_some(remote)).hash(&mut hasher);
        Self { transport, socket: SocketId(hasher.finish()), local, remote }
    }

    /// Whether SDP on this flow may carry keys (RFC 4568 §8.3).
    pub fn is_confidential(&self) -> bool {
        self.transport == Transport::Tls || self.remote.ip().is_loopback()
    }
}

/// A message for the driver to send.
#[derive(Clone, Debug)]
pub struct Transmit {
    pub flow: Flow,
    pub bytes: Bytes,
}
