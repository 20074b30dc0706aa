//! Reads a pcap or pcapng file.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use anyhow::{anyhow, bail, ensure};
use pcap_file::pcap::{PcapParseError, PcapParser};
use pcap_file::pcapng::blocks::opt_common::CommonOption;
use pcap_file::pcapng::blocks::section_header::SectionHeaderOption;
use pcap_file::pcapng::{Block, PcapNgParseError, PcapNgParser};

use super::frames::{Frames, Segment};

const MAX_BYTES: u64 = 2 << 30;

pub(super) struct Contents {
    pub comments: Vec<String>,
    pub segments: Vec<Segment>,
}

pub(super) fn read(path: &Path) -> anyhow::Result<Contents> {
    let mut bytes = Vec::new();
    File::open(path)?.take(MAX_BYTES + 1).read_to_end(&mut bytes)?;
    ensure!(bytes.len() as u64 <= MAX_BYTES, "it is larger than 2 GiB; keep its start with `editcap -r`");
    let mut frames = Frames::default();
    let comments = match bytes[..] {
        [] => bail!("it is empty"),
        [0x0a, 0x0d, 0x0d, 0x0a, ..] => read_pcapng(&bytes, &mut frames)?,
        [0xa1, 0xb2, ..] | [_, _, 0xb2, 0xa1, ..] => read_pcap(&bytes, &mut frames).map(|()| Vec::new())?,
        [0x1f, 0x8b, ..] | [0x28, 0xb5, 0x2f, 0xfd, ..] => bail!("it is compressed; unpack it first"),
        _ => bail!("it is neither a pcap nor a pcapng file"),
    };
    Ok(Contents { comments, segments: frames.finish()? })
}

fn read_pcap(bytes: &[u8], frames: &mut Frames) -> anyhow::Result<()> {
    let explain = |error, count| failure(matches!(error, PcapParseError::IncompleteBuffer(..)), error.into(), count);
    let (mut rest, parser) = PcapParser::new(bytes).map_err(|error| explain(error, 0))?;
    while !rest.is_empty() {
        let (after, packet) = parser.next_packet(rest).map_err(|error| explain(error, frames.count))?;
        frames.add(parser.header().datalink, packet.timestamp(), packet.data(), packet.orig_len())?;
        rest = after;
    }
    Ok(())
}

/// Returns the comments of its first section.
fn read_pcapng(bytes: &[u8], frames: &mut Frames) -> anyhow::Result<Vec<String>> {
    let explain = |error, count| failure(matches!(error, PcapNgParseError::IncompleteBuffer(..)), error.into(), count);
    let (mut rest, mut parser) = PcapNgParser::new(bytes).map_err(|error| explain(error, 0))?;
    let comments = Vec::from_iter(parser.section().options.iter().filter_map(|option| match option {
        SectionHeaderOption::Common(CommonOption::Comment(text)) => Some(text.to_string()),
        _ => None,
    }));
    while !rest.is_empty() {
        let (after, block) = parser.next_block(rest).map_err(|error| explain(error, frames.count))?;
        match block {
            Block::EnhancedPacket(packet) => {
                let interface = parser.packet_interface(&packet).ok_or_else(|| anyhow!("a packet has no interface"))?;
                frames.add(interface.linktype, packet.timestamp, &packet.data, packet.original_len)?;
            }
            Block::SimplePacket(_) | Block::Packet(_) => {
                bail!("its packets are in an old form; convert it with `editcap`")
            }
            _ => {}
        }
        rest = after;
    }
    Ok(comments)
}

fn failure(is_cut_off: bool, error: anyhow::Error, packets: usize) -> anyhow::Error {
    match (is_cut_off, packets) {
        (true, 0) => anyhow!("it is cut off before its first packet"),
        (true, _) => anyhow!("it is cut off after packet {packets}; `editcap FILE NEW` keeps the whole packets"),
        (false, _) => error.context(format!("it is damaged after packet {packets}")),
    }
}
