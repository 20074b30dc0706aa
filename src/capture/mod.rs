//! Writes the server's SIP, floor control and audio to pcapng files, on a thread of its own.

mod calls;
mod file;
mod header;
mod listing;
mod owners;
mod tap;

use std::fs::DirBuilder;
use std::io;
use std::net::SocketAddr;
use std::os::unix::fs::DirBuilderExt;
use std::sync::Arc;
use std::sync::mpsc::RecvTimeoutError;
use std::time::{Duration, Instant};

use anyhow::Context;
use sip::body::SDP;
use sip::sdp::Sdp;
use sip::{Headers, Message};

pub(crate) use header::Header;
pub(crate) use listing::CallFile;
pub(crate) use owners::Owners;
pub(crate) use tap::{MediaTap, Tap};

use crate::config::{Config, Listener};
use crate::observe::Metrics;
use calls::Calls;
use file::{CaptureFile, Folder};
use tap::{Record, Records};

/// In the data folder.
pub(crate) const FOLDER: &str = "captures";
const FLUSH_INTERVAL: Duration = Duration::from_millis(200);

/// A datagram, or one SIP message of a connection.
#[derive(Clone, Debug)]
pub(crate) struct Packet {
    pub at: Instant,
    pub kind: Kind,
    pub is_inbound: bool,
    pub server: SocketAddr,
    pub peer: SocketAddr,
    pub bytes: Vec<u8>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    Sip(sip::Transport),
    Media,
}

impl Packet {
    pub(crate) fn sip(&self) -> Option<Message> {
        (self.kind != Kind::Media).then(|| Message::parse(&self.bytes).ok())?
    }
}

pub(crate) fn headers(message: &Message) -> &Headers {
    match message {
        Message::Request(request) => &request.headers,
        Message::Response(response) => &response.headers,
    }
}

pub(crate) fn sdp_text(message: &Message) -> Option<&[u8]> {
    match message {
        Message::Request(request) => request.part(SDP),
        Message::Response(response) => response.part(SDP),
    }
}

pub(crate) fn sdp(message: &Message) -> Option<Sdp> {
    Sdp::parse(sdp_text(message)).ok()
}

/// The method of a request, or of the one that a response answers.
pub(crate) fn method(message: &Message) -> &str {
    headers(message).cseq().map_or("", |(_, method)| method)
}

pub(crate) struct Recorder {
    records: Records,
    folder: Folder,
    target: Target,
}

enum Target {
    Everything(Box<CaptureFile>),
    Calls(Box<Calls>),
}

impl Recorder {
    /// `None` if capture is off.
    pub(crate) fn open(
        config: &Config,
        listeners: &[Listener],
        metrics: Arc<Metrics>,
    ) -> anyhow::Result<Option<(Self, Tap)>> {
        let Some(capture) = &config.capture else { return Ok(None) };
        let path = config.data_dir.join(FOLDER);
        let cannot = || format!("cannot write captures to {} (see data_dir)", path.display());
        DirBuilder::new().recursive(true).mode(0o700).create(&path).with_context(cannot)?;
        let header = Header::new(capture.blueprint.clone(), listeners);
        let mut folder = Folder::open(path.clone(), capture.max_bytes, header, metrics.clone()).with_context(cannot)?;
        let target = match capture.per_call {
            true => Target::Calls(Box::new(Calls::new(config.fleet.identities.clone()))),
            false => Target::Everything(Box::new(folder.create("all", Instant::now(), None))),
        };
        let (tap, records) = Tap::new(metrics);
        Ok(Some((Self { records, folder, target }, tap)))
    }

    /// A full or failing disk ends the capture, and never the server.
    pub(crate) fn run(self) -> io::Result<()> {
        let Self { records, mut folder, mut target } = self;
        let mut flush_at = Instant::now();
        loop {
            match (records.next(FLUSH_INTERVAL), &mut target) {
                (Ok(Record::Stop) | Err(RecvTimeoutError::Disconnected), _) => break,
                (Ok(Record::Packet(packet)), Target::Everything(file)) => folder.write(file, &packet),
                (Ok(Record::Packet(packet)), Target::Calls(calls)) => calls.add(&mut folder, packet),
                (Ok(Record::Trace(at, trace)), Target::Calls(calls)) => calls.note(&mut folder, at, trace),
                (Ok(Record::Fleet(blueprint, identities)), Target::Calls(calls)) => {
                    folder.header.blueprint.set_fleet(blueprint);
                    calls.identities = identities;
                }
                (Ok(Record::Trace(..) | Record::Fleet(..)) | Err(RecvTimeoutError::Timeout), _) => {}
            }
            let now = Instant::now();
            if now >= flush_at {
                flush_at = now + FLUSH_INTERVAL;
                match &mut target {
                    Target::Everything(file) => file.flush(),
                    Target::Calls(calls) => calls.tidy(&mut folder, now),
                }
            }
        }
        match target {
            Target::Everything(mut file) => file.flush(),
            Target::Calls(calls) => calls.finish(&mut folder),
        }
        Ok(())
    }
}
