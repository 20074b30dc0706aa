//! The folder of captures, and one pcapng file in it.

use std::collections::HashMap;
use std::fs::{self, File, OpenOptions};
use std::io::{self, BufWriter, Write};
use std::net::{IpAddr, SocketAddr};
use std::os::unix::fs::OpenOptionsExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use anyhow::ensure;
use etherparse::PacketBuilder;
use jiff::Timestamp;
use jiff::tz::TimeZone;
use pcap_file::DataLink;
use pcap_file::pcapng::PcapNgWriter;
use pcap_file::pcapng::blocks::enhanced_packet::EnhancedPacketBlock;
use pcap_file::pcapng::blocks::interface_description::InterfaceDescriptionBlock;
use pcap_file::pcapng::blocks::opt_common::CommonOption;
use pcap_file::pcapng::blocks::section_header::{SectionHeaderBlock, SectionHeaderOption};
use service::State;
use tracing::warn;

use super::{Header, Kind, Packet};
use crate::observe::Metrics;

const SEGMENT: usize = 32_768;
const HOP_LIMIT: u8 = 64;
/// How often a full folder is looked at again, in case files have been removed.
const RECOUNT: Duration = Duration::from_secs(10);
const FULL: &str = "the folder has reached capture.max_megabytes";

pub(super) struct Folder {
    path: PathBuf,
    limit: u64,
    used: u64,
    counted_at: Instant,
    pub header: Header,
    metrics: Arc<Metrics>,
}

pub(super) struct CaptureFile {
    path: PathBuf,
    /// `None` after a failure. A capture with a hole in it could not be replayed, so it ends there.
    writer: Option<PcapNgWriter<BufWriter<File>>>,
    /// An instant, and its Unix time. A step of the system's clock does not show in the file.
    origin: (Instant, Duration),
    /// The next sequence number of each direction of a connection.
    sequences: HashMap<(SocketAddr, SocketAddr), u32>,
}

impl Folder {
    pub(super) fn open(path: PathBuf, limit: u64, header: Header, metrics: Arc<Metrics>) -> io::Result<Self> {
        tempfile::tempfile_in(&path)?;
        let mut folder = Self { path, limit, used: 0, counted_at: Instant::now(), header, metrics };
        folder.count()?;
        Ok(folder)
    }

    pub(super) fn create(&mut self, name: &str, at: Instant, state: Option<State>) -> CaptureFile {
        let now = SystemTime::now() - at.elapsed();
        let (time, unix) = (Timestamp::try_from(now).unwrap_or_default(), now.duration_since(SystemTime::UNIX_EPOCH));
        let stamp = format!("{time:.3}").replace([':', '-'], "");
        let mut file = CaptureFile {
            path: self.path.join(format!("{stamp}-{name}.pcapng")),
            writer: None,
            origin: (at, unix.unwrap_or_default()),
            sequences: HashMap::new(),
        };
        self.header.utc_offset_seconds = TimeZone::system().to_offset(time).seconds();
        self.header.call = state.map(|state| (file.origin.1.as_millis() as u64, state));
        self.start(&mut file).unwrap_or_else(|error| file.fail(&error));
        file
    }

    pub(super) fn write(&mut self, file: &mut CaptureFile, packet: &Packet) {
        match file.write(packet, self.used >= self.limit) {
            Ok(length) if length > 0 => return self.used += length as u64,
            Ok(_) => {}
            Err(error) => file.fail(&error),
        }
        self.metrics.count_lost_capture();
    }

    fn start(&mut self, file: &mut CaptureFile) -> anyhow::Result<()> {
        if self.used >= self.limit && self.counted_at.elapsed() > RECOUNT {
            self.count()?;
        }
        ensure!(self.used < self.limit, FULL);
        let comments = self.header.to_comments();
        self.used += comments.iter().map(|comment| comment.len() as u64).sum::<u64>();
        let options = comments.into_iter().map(|text| SectionHeaderOption::Common(CommonOption::Comment(text.into())));
        let section = SectionHeaderBlock { options: options.collect(), ..SectionHeaderBlock::default() };
        let output = OpenOptions::new().write(true).create_new(true).mode(0o600).open(&file.path)?;
        let mut writer = PcapNgWriter::with_section_header(BufWriter::new(output), section)?;
        writer.write_pcapng_block(InterfaceDescriptionBlock {
            linktype: DataLink::RAW,
            snaplen: 0,
            options: Vec::new(),
        })?;
        file.writer = Some(writer);
        Ok(())
    }

    fn count(&mut self) -> io::Result<()> {
        let sizes = fs::read_dir(&self.path)?.filter_map(|entry| Some(entry.ok()?.metadata().ok()?.len()));
        (self.used, self.counted_at) = (sizes.sum(), Instant::now());
        Ok(())
    }
}

impl CaptureFile {
    pub(super) fn began_at(&self) -> Instant {
        self.origin.0
    }

    pub(super) fn flush(&mut self) {
        if let Some(Err(error)) = self.writer.as_mut().map(|writer| writer.get_mut().flush()) {
            self.fail(&error.into());
        }
    }

    fn fail(&mut self, error: &anyhow::Error) {
        warn!(file = ?self.path, cause = %error, "capture stopped");
        self.writer = None;
    }

    /// Returns how many bytes that took.
    fn write(&mut self, packet: &Packet, is_full: bool) -> anyhow::Result<usize> {
        let Some(writer) = &mut self.writer else { return Ok(0) };
        ensure!(!is_full, FULL);
        let (origin, unix) = self.origin;
        let timestamp = (unix + packet.at.duration_since(origin)).saturating_sub(origin.duration_since(packet.at));
        let (from, to) = if packet.is_inbound { (packet.peer, packet.server) } else { (packet.server, packet.peer) };
        let mut frames = Vec::new();
        if matches!(packet.kind, Kind::Sip(transport) if transport.is_reliable()) {
            for segment in packet.bytes.chunks(SEGMENT) {
                let acknowledged = self.sequences.get(&(to, from)).copied().unwrap_or(1);
                let sequence = self.sequences.entry((from, to)).or_insert(1);
                frames.extend(frame(from, to, Some((*sequence, acknowledged)), segment));
                *sequence = sequence.wrapping_add(segment.len() as u32);
            }
        } else {
            frames.extend(frame(from, to, None, &packet.bytes));
        }
        let mut length = 0;
        for data in frames {
            let (original_len, data) = (data.len() as u32, data.into());
            let block = EnhancedPacketBlock { interface_id: 0, timestamp, original_len, data, options: Vec::new() };
            length += writer.write_pcapng_block(block)?;
        }
        Ok(length)
    }
}

/// An IP packet: TCP with these sequence and acknowledgement numbers, or else UDP. `None` if none can be so large.
fn frame(from: SocketAddr, to: SocketAddr, numbers: Option<(u32, u32)>, payload: &[u8]) -> Option<Vec<u8>> {
    let ip = match (from.ip(), to.ip()) {
        (IpAddr::V4(from), IpAddr::V4(to)) => PacketBuilder::ipv4(from.octets(), to.octets(), HOP_LIMIT),
        (IpAddr::V6(from), IpAddr::V6(to)) => PacketBuilder::ipv6(from.octets(), to.octets(), HOP_LIMIT),
        _ => return None,
    };
    let mut bytes = Vec::with_capacity(60 + payload.len());
    let outcome = match numbers {
        Some((sequence, acknowledged)) => {
            ip.tcp(from.port(), to.port(), sequence, u16::MAX).psh().ack(acknowledged).write(&mut bytes, payload)
        }
        None => ip.udp(from.port(), to.port()).write(&mut bytes, payload),
    };
    outcome.ok().map(|()| bytes)
}
