//! What makes a capture replay alone. It is JSON, in the comments of the file's first section.

use std::net::SocketAddr;

use anyhow::{Context, ensure};
use serde::{Deserialize, Serialize};
use service::State;
use sip::Transport;

use crate::config::{Blueprint, Listener};

const MARK: &str = "talkburst-capture ";
const VERSION: u32 = 1;
/// A comment has a 16-bit length.
const PIECE: usize = 60_000;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Header {
    #[serde(flatten)]
    pub blueprint: Blueprint,
    /// The transport and the advertised address of each.
    listeners: Vec<(String, SocketAddr)>,
    pub utc_offset_seconds: i32,
    /// Only in the capture of one call: when it began in Unix milliseconds, and in which state.
    pub call: Option<(u64, State)>,
}

impl Header {
    pub(super) fn new(blueprint: Blueprint, listeners: &[Listener]) -> Self {
        let entry = |it: &Listener| (it.transport.name().into(), SocketAddr::new(it.advertise, it.address.port()));
        Self { blueprint, listeners: listeners.iter().map(entry).collect(), utc_offset_seconds: 0, call: None }
    }

    pub(crate) fn listeners(&self) -> Vec<Listener> {
        let listener = |&(ref name, address): &(String, SocketAddr)| {
            Some(Listener { transport: Transport::from_name(name)?, address, advertise: address.ip() })
        };
        self.listeners.iter().filter_map(listener).collect()
    }

    pub(super) fn to_comments(&self) -> Vec<String> {
        let json = serde_json::to_string(self).expect("every key is text");
        let (mut rest, mut comments) = (json.as_str(), Vec::new());
        while !rest.is_empty() {
            let (piece, after) = rest.split_at(rest.floor_char_boundary(PIECE));
            comments.push(format!("{MARK}{VERSION} {piece}"));
            rest = after;
        }
        comments
    }

    /// `None` for a capture that another program made.
    pub(crate) fn from_comments(comments: &[String]) -> anyhow::Result<Option<Self>> {
        let mut json = String::new();
        for (version, piece) in comments.iter().filter_map(|comment| comment.strip_prefix(MARK)?.split_once(' ')) {
            ensure!(version == VERSION.to_string(), "it has format version {version:?}, and needs a newer Talkburst");
            json.push_str(piece);
        }
        (!json.is_empty()).then(|| serde_json::from_str(&json).context("its starting state is damaged")).transpose()
    }
}
