//! One radio's TCP or TLS connection, without blocking.

use std::io::{self, ErrorKind, Read, Write};

use bytes::Bytes;
use mio::net::TcpStream;
use rustls::ClientConnection;
use sip::{Frame, Framer};

use crate::net::radio::Uplink;

pub(super) struct Stream {
    pub socket: TcpStream,
    tls: Option<ClientConnection>,
    framer: Framer,
    unsent: Vec<u8>,
}

impl Stream {
    pub(super) fn connect(uplink: &Uplink) -> io::Result<Self> {
        let socket = TcpStream::connect(uplink.server)?;
        socket.set_nodelay(true)?;
        let tls = uplink.tls.clone().map(|(config, name)| ClientConnection::new(config, name));
        Ok(Self {
            socket,
            tls: tls.transpose().map_err(io::Error::other)?,
            framer: Framer::default(),
            unsent: Vec::new(),
        })
    }

    pub(super) fn send(&mut self, bytes: &[u8]) -> io::Result<()> {
        match &mut self.tls {
            Some(tls) => tls.writer().write_all(bytes)?,
            None => self.unsent.extend(bytes),
        }
        self.flush()
    }

    /// Reads and writes all that it can.
    pub(super) fn pump(&mut self, buffer: &mut [u8]) -> io::Result<()> {
        while let Some(length) = unless_blocked(self.socket.read(buffer))? {
            let mut received = &buffer[..length];
            match &mut self.tls {
                _ if length == 0 => return Err(io::Error::other("the server closed the connection")),
                None => self.framer.push(received),
                Some(tls) => {
                    while !received.is_empty() {
                        tls.read_tls(&mut received)?;
                        let mut plain =
                            vec![0; tls.process_new_packets().map_err(io::Error::other)?.plaintext_bytes_to_read()];
                        tls.reader().read_exact(&mut plain)?;
                        self.framer.push(&plain);
                    }
                }
            }
        }
        self.flush()
    }

    pub(super) fn pop(&mut self) -> Option<Bytes> {
        std::iter::from_fn(|| self.framer.pop()).find_map(|frame| match frame {
            Frame::Message(bytes) | Frame::Last(bytes) => Some(bytes),
            Frame::Ping => None,
        })
    }

    fn flush(&mut self) -> io::Result<()> {
        while let Some(tls) = self.tls.as_mut().filter(|tls| tls.wants_write()) {
            tls.write_tls(&mut self.unsent)?;
        }
        while !self.unsent.is_empty()
            && let Some(length) = unless_blocked(self.socket.write(&self.unsent))?
        {
            self.unsent.drain(..length);
        }
        Ok(())
    }
}

fn unless_blocked(outcome: io::Result<usize>) -> io::Result<Option<usize>> {
    match outcome {
        Err(error) if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::NotConnected) => Ok(None),
        outcome => outcome.map(Some),
    }
}
