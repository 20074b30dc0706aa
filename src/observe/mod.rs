//! What an operator watches: logs, metrics, and copies of SIP.

mod bridges;
mod hep;
mod histogram;
pub(crate) mod log;
mod metrics;
mod peers;
mod wire;

pub(crate) use bridges::{BridgeDrops, Dropped};
pub(crate) use metrics::{BearerCount, Duty, Metrics, PlaneMetrics};
pub(crate) use peers::PeerHealth;
pub(crate) use wire::{Wire, without_digests};
