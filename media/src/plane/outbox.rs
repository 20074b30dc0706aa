//! The datagrams of one turn, in one buffer, ready for a batched send.

use std::net::SocketAddr;
use std::ops::Range;

use super::Port;

#[derive(Clone, Debug)]
pub struct Datagram {
    pub port: Port,
    pub to: SocketAddr,
    /// Only for a leg of a huge call, whose datagrams any thread may send. Those of one lane must stay in order.
    pub lane: Option<u16>,
    range: Range<usize>,
}

#[derive(Debug, Default)]
pub struct Outbox {
    bytes: Vec<u8>,
    datagrams: Vec<Datagram>,
}

impl Outbox {
    pub fn datagrams(&self) -> &[Datagram] {
        &self.datagrams
    }

    pub fn bytes(&self, datagram: &Datagram) -> &[u8] {
        &self.bytes[datagram.range.clone()]
    }

    pub fn clear(&mut self) {
        self.bytes.clear();
        self.datagrams.clear();
    }

    /// Queues what `write` appends.
    pub fn push(&mut self, port: Port, to: SocketAddr, lane: Option<u16>, write: impl FnOnce(&mut Vec<u8>)) {
        let start = self.bytes.len();
        write(&mut self.bytes);
        if self.bytes.len() > start {
            self.datagrams.push(Datagram { port, to, lane, range: start..self.bytes.len() });
        }
    }
}
