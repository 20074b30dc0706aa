//! Transactions: retransmission, matching and timeouts (RFC 3261 §17, RFC 6026).

mod client;
mod server;

use std::time::Duration;

pub(crate) use client::{Branch, Clients, Outcome};
pub(crate) use server::{ServerKey, Servers};

/// T1: the first wait before a retransmission.
pub(crate) const FIRST_RESEND: Duration = Duration::from_millis(500);
/// T2: the longest wait between retransmissions, except of an INVITE.
const MAX_RESEND: Duration = Duration::from_secs(4);
/// 64 × T1: timers B, D, F, H, J, L and M.
pub(crate) const LIFETIME: Duration = Duration::from_secs(32);
/// What a transaction is reckoned to take besides its messages.
const OVERHEAD_BYTES: usize = 448;
