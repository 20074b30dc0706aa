//! The recording of an end-to-end call: as it is stored, as it is handed out, and how a holder of its key opens it.
//!
//! A part has the version 2, a byte that is 1 for octet-aligned AMR-WB, a byte that is 1 if a private call's caller talks, and
//! the length (2) and bytes of that call's MIKEY message. Packets follow as in version 1, each with a whole SRTP packet as its payload.

use std::time::Duration;

use anyhow::{Context, ensure};
use base64::prelude::*;
use keys::Key;
use media::amr::{self, Packing};
use media::plane::Speaker;
use media::srtp::{EndToEnd, Role, group_key_ids};
use media::{Codec, Format};
use serde::{Deserialize, Serialize};

use super::sound::{self, Packet};

const VERSION: u8 = 2;
const FILE_VERSION: u32 = 1;

/// The file that the API gives.
#[derive(Serialize, Deserialize)]
pub(crate) struct Sealed {
    talkburst_recording: u32,
    pub group: Option<String>,
    talker: Option<String>,
    /// In base64.
    parts: Vec<String>,
}

struct Part {
    packing: Packing,
    is_caller: bool,
    mikey: Vec<u8>,
    packets: Vec<u8>,
}

pub(super) fn add(
    part: &mut Vec<u8>,
    speaker: &Speaker,
    time: Duration,
    format: Format,
    timestamp: u32,
    packet: &[u8],
) {
    if part.is_empty() {
        let (mikey, is_caller) = *speaker.mikey.clone().unwrap_or_default();
        part.extend([VERSION, (format.packing == Packing::OctetAligned).into(), is_caller.into()]);
        part.extend((mikey.len() as u16).to_be_bytes().iter().chain(&*mikey));
    }
    sound::add(part, time, format.codec, timestamp, packet);
}

impl Part {
    fn read(text: &str) -> Option<Self> {
        let bytes = BASE64_STANDARD.decode(text).ok()?;
        let (&[VERSION, aligned, is_caller, high, low], rest) = bytes.split_first_chunk()? else { return None };
        let (mikey, packets) = rest.split_at_checked(u16::from_be_bytes([high, low]).into())?;
        Some(Self {
            packing: Packing::new(aligned == 1),
            is_caller: is_caller == 1,
            mikey: mikey.into(),
            packets: packets.into(),
        })
    }

    fn packets(&self) -> impl Iterator<Item = Packet<'_>> {
        let mut rest = &self.packets[..];
        std::iter::from_fn(move || sound::take(&mut rest))
    }
}

impl Sealed {
    pub(crate) fn new(group: Option<String>, talker: Option<String>, parts: &[Vec<u8>]) -> Self {
        Self {
            talkburst_recording: FILE_VERSION,
            group,
            talker,
            parts: parts.iter().map(|part| BASE64_STANDARD.encode(part)).collect(),
        }
    }

    pub(crate) fn parse(bytes: &[u8]) -> anyhow::Result<Self> {
        let file: Self =
            serde_json::from_slice(bytes).ok().context("it is no recording from /api/v1/talkbursts/ID/sealed")?;
        ensure!(file.talkburst_recording <= FILE_VERSION, "it is from a newer Talkburst");
        ensure!(file.parts().count() == file.parts.len(), "it is damaged");
        Ok(file)
    }

    /// That of a private call, which only its callee can open.
    pub(crate) fn mikey(&self) -> Vec<u8> {
        self.parts().next().map(|part| part.mikey).unwrap_or_default()
    }

    /// Those that a group's packets may be under. Some are no key's.
    pub(crate) fn key_ids(&self) -> std::collections::BTreeSet<u32> {
        let ids = |part: Part| Vec::from_iter(part.packets().flat_map(|packet| group_key_ids(packet.payload)));
        self.parts().flat_map(ids).filter(|&id| keys::Purpose::Group.key_id(id) == id).collect()
    }

    /// The WAV, and how many packets are left out because they do not open.
    pub(crate) fn to_wav(&self, keys: &[Key]) -> anyhow::Result<(Vec<u8>, usize)> {
        let is_caller = !self.parts().any(|part| part.is_caller);
        let mut end = EndToEnd::new(
            if self.group.is_some() { Role::Member(String::new()) } else { Role::Party { is_caller } },
            0,
        );
        let (mut clear, mut left_out, mut frames) = (Vec::new(), 0, Vec::new());
        end.join_late();
        for part in self.parts() {
            for Packet { codec, milliseconds, timestamp, payload } in part.packets() {
                let Ok(mut payload) =
                    end.open(keys, self.talker.as_deref(), &mut payload.to_vec()).map(|(_, payload)| payload.to_vec())
                else {
                    left_out += 1;
                    continue;
                };
                if codec == Codec::AmrWb && amr::unpack(&payload, part.packing, &mut frames).is_some() {
                    payload.clear();
                    amr::pack(&frames, Packing::OctetAligned, &mut payload);
                }
                sound::add(
                    &mut clear,
                    Duration::from_millis(milliseconds.min(3_600_000).into()),
                    codec,
                    timestamp,
                    &payload,
                );
            }
        }
        ensure!(!clear.is_empty(), "none of these keys opens it");
        Ok((sound::to_wav(&[clear])?, left_out))
    }

    fn parts(&self) -> impl Iterator<Item = Part> {
        self.parts.iter().map_while(|text| Part::read(text))
    }
}
