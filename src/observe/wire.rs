//! Copies of SIP messages, without their secrets: all for Homer, and those of traced users for the log.

use std::collections::BTreeMap;
use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::sync::mpsc::{SyncSender, sync_channel};
use std::time::Instant;

use sip::{Flow, Message};

use super::hep;
use crate::capture::headers;
use crate::config::HepConfig;

/// Traced messages that wait for the log. More are dropped.
const QUEUE: usize = 1024;

struct Traced {
    user: String,
    direction: &'static str,
    peer: SocketAddr,
    bytes: Vec<u8>,
}

pub(crate) struct Wire {
    homer: Option<(UdpSocket, HepConfig)>,
    /// Until when each user is traced.
    pub traces: BTreeMap<String, Instant>,
    log: SyncSender<Traced>,
}

impl Wire {
    pub(crate) fn new(hep: Option<HepConfig>) -> io::Result<Self> {
        let open = |hep: HepConfig| {
            let any = if hep.collector.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
            let socket = UdpSocket::bind(SocketAddr::new(any, 0))?;
            socket.set_nonblocking(true).map(|()| (socket, hep))
        };
        let (log, traced) = sync_channel::<Traced>(QUEUE);
        std::thread::Builder::new().name("trace".into()).spawn(move || {
            for Traced { user, direction, peer, bytes } in traced {
                tracing::info!(target: super::log::TRACE, %user, direction, %peer, sip = ?String::from_utf8_lossy(&bytes), "trace");
            }
        })?;
        Ok(Self { homer: hep.map(open).transpose()?, traces: BTreeMap::new(), log })
    }

    /// `owner` tells whose an address in From or To is.
    pub(crate) fn copy(&mut self, flow: Flow, is_inbound: bool, bytes: &[u8], owner: impl Fn(&str) -> Option<String>) {
        if let Some((socket, HepConfig { collector, agent_id })) = &self.homer {
            let (from, to) = if is_inbound { (flow.remote, flow.local) } else { (flow.local, flow.remote) };
            let _ = socket.send_to(
                &hep::packet(*agent_id, flow.transport.is_reliable(), from, to, &without_secrets(bytes)),
                collector,
            );
        }
        self.traces.retain(|_, until| Instant::now() < *until);
        let Some(message) = (!self.traces.is_empty()).then(|| Message::parse(bytes).ok()).flatten() else { return };
        let users = ["From", "To"].into_iter().filter_map(|name| owner(headers(&message).address(name)?.uri.text));
        if let Some(user) = users.into_iter().find(|user| self.traces.contains_key(user)) {
            let direction = if is_inbound { "received" } else { "sent" };
            let _ = self.log.try_send(Traced { user, direction, peer: flow.remote, bytes: without_secrets(bytes) });
        }
    }
}

/// Each SRTP key becomes as many A's, also one that a REFER has percent-encoded.
fn without_secrets(message: &[u8]) -> Vec<u8> {
    const NAME: &[u8] = b"inline";
    let mut bytes = without_digests(message);
    for (at, _) in message.windows(NAME.len()).enumerate().filter(|(_, word)| word.eq_ignore_ascii_case(NAME)) {
        let rest = &mut bytes[at + NAME.len()..];
        let start = if rest.starts_with(b":") {
            1
        } else if rest.starts_with(b"%3") {
            3
        } else {
            continue;
        };
        for place in start..rest.len() {
            let ends = rest[place..].starts_with(b"%0")
                || !(rest[place].is_ascii_alphanumeric() || b"+/=%".contains(&rest[place]));
            if ends {
                break;
            }
            rest[place] = b'A';
        }
    }
    bytes
}

/// With a digest response, a password could be guessed offline. Each becomes zeros, as do access tokens.
pub(crate) fn without_digests(message: &[u8]) -> Vec<u8> {
    const NAME: &[u8] = b"response";
    let mut bytes = message.to_vec();
    for (at, _) in message.windows(NAME.len()).enumerate().filter(|(_, word)| word.eq_ignore_ascii_case(NAME)) {
        let rest = &mut bytes[at + NAME.len()..];
        let start = rest.iter().take_while(|byte| b"=\" \t\r\n".contains(byte)).count();
        let length = rest[start..].iter().take_while(|byte| byte.is_ascii_hexdigit()).count();
        if length >= 32 {
            rest[start..start + length].fill(b'0');
        }
    }
    let token = |word: &&mut [u8]| word.starts_with(b"eyJ") && word.len() > 64 && word.contains(&b'.');
    bytes
        .split_mut(|byte| !byte.is_ascii_alphanumeric() && !b"-_.".contains(byte))
        .filter(token)
        .for_each(|word| word.fill(b'0'));
    bytes
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_key_is_blanked_in_sdp_and_in_a_refer() {
        let blanked = |text: &str| String::from_utf8(super::without_secrets(text.as_bytes())).unwrap();
        assert_eq!(blanked(&format!("<s>eyJ{0}.{0}.a-_</s>", "x".repeat(40))), format!("<s>{}</s>", "0".repeat(88)));
        assert_eq!(blanked("a=crypto:1 S inline:k+/9=|2^20\r\n"), "a=crypto:1 S inline:AAAAA|2^20\r\n");
        assert_eq!(blanked("S%20inline%3Ak%2B9%0D%0Aa"), "S%20inline%3AAAAAA%0D%0Aa");
    }
}
