//! The speech of an end-to-end call.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use keys::Key;
use media::rtp::Header;
use media::srtp::{EndToEnd, Role};

use crate::Shared;
use crate::credentials::Secret;

/// A talker can have a group's new key before a listener does. What it says meanwhile waits this long.
const PATIENCE: Duration = Duration::from_secs(2);
const MAX_WAITING: usize = 100;

pub(crate) struct Sealing {
    /// As floor control last named it.
    pub talker: Option<Arc<str>>,
    secret: Secret,
    end: EndToEnd,
    waiting: VecDeque<(Instant, Vec<u8>)>,
}

fn keys<'a>(cx: &'a Shared, secret: &'a Secret) -> &'a [Key] {
    match secret {
        Secret::Group(group) => cx.group_keys(group),
        Secret::Private { key, .. } => std::slice::from_ref(key),
    }
}

impl Sealing {
    pub(crate) fn new(cx: &mut Shared, secret: Secret) -> Self {
        let role = match secret {
            Secret::Group(_) => Role::Member(cx.own_uri()),
            Secret::Private { is_caller, .. } => Role::Party { is_caller },
        };
        Self { talker: None, secret, end: EndToEnd::new(role, cx.agent.entropy.token()), waiting: VecDeque::new() }
    }

    /// Without a key, nothing is written.
    pub(crate) fn seal(&mut self, cx: &Shared, header: &Header, payload: &[u8], out: &mut Vec<u8>) {
        keys(cx, &self.secret).first().into_iter().for_each(|key| self.end.seal(key, header, payload, out));
    }

    pub(crate) fn open<'a>(&mut self, cx: &Shared, packet: &'a mut [u8]) -> Option<(Header, &'a [u8])> {
        let (keys, talker) = (keys(cx, &self.secret), self.talker.as_deref());
        if self.end.lacks_key(keys, talker, packet) {
            self.waiting.drain(..self.waiting.len().saturating_sub(MAX_WAITING - 1));
            self.waiting.push_back((cx.now, packet.into()));
            return None;
        }
        self.end.open(keys, talker, packet).ok()
    }

    /// For another try, after new keys have come.
    pub(crate) fn take_waiting(&mut self, now: Instant) -> Vec<Vec<u8>> {
        self.waiting.drain(..).filter(|(at, _)| now < *at + PATIENCE).map(|(_, packet)| packet).collect()
    }
}
