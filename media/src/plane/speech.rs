//! One packet of a talker's audio, opened once and ready for every listener.

use super::leg::LegKey;
use crate::payload::Payload;

#[derive(Clone, Debug, Default)]
pub(super) struct Speech {
    pub talker: LegKey,
    /// Its number in the talker's `Stream`.
    pub index: u64,
    pub timestamp: u32,
    pub marker: bool,
    pub payload: Payload,
    /// In an end-to-end call: the whole packet, which every radio is sent as it is.
    pub sealed: Vec<u8>,
}
