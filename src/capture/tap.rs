//! Where the control and media threads hand over copies of their packets. It never blocks them.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::mpsc::{Receiver, RecvTimeoutError, SyncSender, TrySendError, sync_channel};
use std::time::{Duration, Instant};

use service::Trace;
use service::fleet::{Map, UserId};
use sip::Flow;

use super::{Kind, Packet};
use crate::observe::{Metrics, without_digests};

/// Packets that wait for the disk. More are dropped and counted, and no call waits.
const QUEUE: usize = 65_536;
const MAX_BYTES: usize = 128 << 20;

pub(super) enum Record {
    Packet(Packet),
    Trace(Instant, Trace),
    /// The text of a new fleet, and its public identities.
    Fleet(String, Map<String, UserId>),
    Stop,
}

#[derive(Clone)]
pub(crate) struct Tap {
    records: SyncSender<Record>,
    waiting_bytes: Arc<AtomicUsize>,
    metrics: Arc<Metrics>,
}

/// The capture thread's end.
pub(super) struct Records {
    records: Receiver<Record>,
    waiting_bytes: Arc<AtomicUsize>,
}

impl Record {
    fn packet_bytes(&self) -> usize {
        if let Self::Packet(packet) = self { packet.bytes.len() } else { 0 }
    }
}

impl Records {
    pub(super) fn next(&self, wait: Duration) -> Result<Record, RecvTimeoutError> {
        self.records
            .recv_timeout(wait)
            .inspect(|record| _ = self.waiting_bytes.fetch_sub(record.packet_bytes(), Relaxed))
    }
}

pub(crate) struct MediaTap {
    tap: Tap,
    /// As SDP names them.
    addresses: Vec<IpAddr>,
}

impl Tap {
    pub(super) fn new(metrics: Arc<Metrics>) -> (Self, Records) {
        let ((sender, records), waiting_bytes) = (sync_channel(QUEUE), Arc::<AtomicUsize>::default());
        (Self { records: sender, waiting_bytes: waiting_bytes.clone(), metrics }, Records { records, waiting_bytes })
    }

    pub(crate) fn for_media(&self, addresses: &[IpAddr]) -> MediaTap {
        MediaTap { tap: self.clone(), addresses: addresses.to_vec() }
    }

    pub(crate) fn received_sip(&self, at: Instant, flow: Flow, bytes: &[u8]) {
        self.sip(at, flow, true, without_digests(bytes));
    }

    pub(crate) fn sent_sip(&self, flow: Flow, bytes: &[u8]) {
        self.sip(Instant::now(), flow, false, bytes.to_vec());
    }

    pub(crate) fn note(&self, trace: Trace) {
        self.send(Record::Trace(Instant::now(), trace));
    }

    pub(crate) fn follow_fleet(&self, blueprint: String, identities: Map<String, UserId>) {
        self.send(Record::Fleet(blueprint, identities));
    }

    pub(crate) fn stop(self) {
        let _ = self.records.send(Record::Stop);
    }

    fn sip(&self, at: Instant, flow: Flow, is_inbound: bool, bytes: Vec<u8>) {
        let kind = Kind::Sip(flow.transport);
        self.send(Record::Packet(Packet { at, kind, is_inbound, server: flow.local, peer: flow.remote, bytes }));
    }

    fn send(&self, record: Record) {
        let bytes = record.packet_bytes();
        let is_too_much = bytes > 0 && self.waiting_bytes.fetch_add(bytes, Relaxed) + bytes > MAX_BYTES;
        if is_too_much || matches!(self.records.try_send(record), Err(TrySendError::Full(_))) {
            self.waiting_bytes.fetch_sub(bytes, Relaxed);
            self.metrics.count_lost_capture();
        }
    }
}

impl MediaTap {
    pub(crate) fn received(&self, at: Instant, port: u16, from: SocketAddr, bytes: &[u8]) {
        self.copy(at, port, from, true, bytes);
    }

    pub(crate) fn sent(&self, port: u16, to: SocketAddr, bytes: &[u8]) {
        self.copy(Instant::now(), port, to, false, bytes);
    }

    fn copy(&self, at: Instant, port: u16, peer: SocketAddr, is_inbound: bool, bytes: &[u8]) {
        if let Some(&ip) = self.addresses.iter().find(|ip| ip.is_ipv4() == peer.is_ipv4()) {
            let (server, bytes) = (SocketAddr::new(ip, port), bytes.to_vec());
            self.tap.send(Record::Packet(Packet { at, kind: Kind::Media, is_inbound, server, peer, bytes }));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn packets_past_a_full_queue_are_counted_and_no_media_thread_waits() {
        let (metrics, peer) = (Arc::new(Metrics::new(1)), SocketAddr::from(([192, 0, 2, 1], 4000)));
        let (tap, records) = Tap::new(metrics.clone());
        let tap = tap.for_media(&[peer.ip()]);
        (0..565_536).for_each(|_| tap.sent(20_000, peer, &[0; 72]));
        let count = || std::iter::from_fn(|| records.next(Duration::ZERO).ok()).count();
        assert_eq!(count(), 65_536);
        assert!(metrics.render().contains("\ntalkburst_capture_packets_dropped_total 500000\n"));
        for _ in 0..2 {
            (0..10_000).for_each(|_| tap.sent(20_000, peer, &[0; 64 << 10]));
            assert_eq!(count(), 2048);
        }
    }
}
