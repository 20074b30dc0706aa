//! What the events become: logs and metrics.

pub(crate) mod log;
mod metrics;

pub(crate) use metrics::{Metrics, PlaneMetrics};
