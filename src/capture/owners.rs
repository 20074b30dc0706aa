//! Which dialog a media packet belongs to, by the addresses in its SDP.

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use sip::sdp::Sdp;

/// Each is keyed by the server's port, and gives a Call-ID. The latest dialog wins.
#[derive(Default)]
pub(crate) struct Owners {
    by_address: HashMap<(u16, SocketAddr), Arc<str>>,
    /// For a peer behind NAT.
    by_host: HashMap<(u16, IpAddr), Arc<str>>,
}

impl Owners {
    /// `host` is where the peer's SIP comes from.
    pub(crate) fn learn(&mut self, call_id: &Arc<str>, ours: &Sdp, theirs: Option<&Sdp>, host: IpAddr) {
        let first = ours.audio_address().port();
        let (audio, floor) = (theirs.map(Sdp::audio_address), theirs.and_then(Sdp::floor_address));
        let reports = audio.map(|audio| SocketAddr::new(audio.ip(), audio.port().saturating_add(1)));
        for (port, peer) in (first..=first.saturating_add(2)).zip([audio, reports, floor]) {
            self.by_address.extend(peer.map(|peer| ((port, peer), call_id.clone())));
            let hosts = [host].into_iter().chain(audio.map(|audio| audio.ip()));
            self.by_host.extend(hosts.map(|host| ((port, host), call_id.clone())));
        }
    }

    pub(crate) fn find(&self, port: u16, peer: SocketAddr) -> Option<&Arc<str>> {
        self.by_address.get(&(port, peer)).or_else(|| self.by_host.get(&(port, peer.ip())))
    }

    pub(super) fn retain(&mut self, keep: impl Fn(&str) -> bool) {
        self.by_address.retain(|_, call_id| keep(call_id));
        self.by_host.retain(|_, call_id| keep(call_id));
    }
}
