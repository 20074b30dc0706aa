//! The SIP that waits for the control thread. Under overload, emergencies go first and stale datagrams are dropped.

use std::collections::VecDeque;
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use bytes::Bytes;
use memchr::memmem::Finder;
use sip::{Flow, SocketId};

/// Up to this wait, the order of arrival is kept.
const PROMPT: Duration = Duration::from_millis(20);
/// A datagram that has waited so long has been retransmitted.
const STALE: Duration = Duration::from_secs(2);
/// For each of the two queues.
const MAX_BYTES: usize = 16 << 20;
const OVERHEAD_BYTES: usize = 256;
/// Anybody can claim an emergency, so the others get a turn after so many.
const URGENT_IN_A_ROW: u8 = 3;

pub(super) enum Item {
    Message(Flow, Bytes),
    /// It comes after the connection's last message.
    Closed(SocketId),
}

#[derive(Default)]
struct Queue {
    items: VecDeque<(Instant, Item)>,
    bytes: usize,
}

#[derive(Default)]
pub(super) struct Inbox {
    pub dropped: u64,
    ordinary: Queue,
    urgent: Queue,
    urgent_in_a_row: u8,
}

impl Item {
    fn size(&self) -> usize {
        OVERHEAD_BYTES + if let Self::Message(_, bytes) = self { bytes.len() } else { 0 }
    }

    fn is_datagram(&self) -> bool {
        matches!(self, Self::Message(flow, _) if !flow.transport.is_reliable())
    }

    /// By the indicators of mcptt-info, which a REFER has percent-encoded. The service checks the claim later.
    fn claims_urgency(&self) -> bool {
        static MARKS: LazyLock<[Finder; 3]> =
            LazyLock::new(|| ["emergency-ind", "imminentperil-ind", "alert-ind"].map(Finder::new));
        matches!(self, Self::Message(_, bytes) if MARKS.iter().any(|mark| mark.find(bytes).is_some()))
    }
}

impl Inbox {
    pub(super) fn is_empty(&self) -> bool {
        self.ordinary.items.is_empty() && self.urgent.items.is_empty()
    }

    /// Nothing is dropped from a connection, so none may be read without room.
    pub(super) fn has_room(&self) -> bool {
        self.ordinary.bytes < 2 * MAX_BYTES
    }

    pub(super) fn push(&mut self, now: Instant, item: Item) {
        let is_urgent = self.urgent.bytes < MAX_BYTES && item.claims_urgency();
        let queue = if is_urgent { &mut self.urgent } else { &mut self.ordinary };
        if queue.bytes >= MAX_BYTES && item.is_datagram() {
            self.dropped += 1;
        } else {
            queue.bytes += item.size();
            queue.items.push_back((now, item));
        }
    }

    /// With the time that it has waited.
    pub(super) fn pop(&mut self, now: Instant) -> Option<(Duration, Item)> {
        loop {
            let is_urgent = match (self.urgent.items.front(), self.ordinary.items.front()) {
                (Some(_), Some((_, Item::Closed(_)))) => true,
                (Some((urgent, _)), Some((ordinary, _))) if now - *ordinary < PROMPT => urgent < ordinary,
                (Some(_), Some(_)) => self.urgent_in_a_row < URGENT_IN_A_ROW,
                (urgent, _) => urgent.is_some(),
            };
            self.urgent_in_a_row = if is_urgent { self.urgent_in_a_row.saturating_add(1) } else { 0 };
            let queue = if is_urgent { &mut self.urgent } else { &mut self.ordinary };
            let (arrived, item) = queue.items.pop_front()?;
            queue.bytes -= item.size();
            if now - arrived < STALE || !item.is_datagram() {
                return Some((now - arrived, item));
            }
            self.dropped += 1;
        }
    }
}

#[cfg(test)]
mod tests {
    use sip::Transport;

    use super::*;

    fn message(transport: Transport, text: &str) -> Item {
        let address = "127.0.0.1:5060".parse().unwrap();
        Item::Message(Flow { transport, socket: SocketId(0), local: address, remote: address }, text.to_owned().into())
    }

    /// The first letter of each message, in the order in which they come out.
    fn order(transport: Transport, texts: &[&str], wait_ms: u64) -> String {
        let (mut inbox, start) = (Inbox::default(), Instant::now());
        texts
            .iter()
            .zip(0..)
            .for_each(|(text, n)| inbox.push(start + Duration::from_micros(n), message(transport, text)));
        let items = std::iter::from_fn(|| inbox.pop(start + Duration::from_millis(wait_ms)));
        items.map(|(_, item)| if let Item::Message(_, bytes) = item { char::from(bytes[0]) } else { '.' }).collect()
    }

    #[test]
    fn emergencies_overtake_only_a_backlog_and_cannot_starve_it() {
        let texts = ["a", "b", "W<emergency-ind>", "X%3Cemergency-ind", "Y<alert-ind>", "Z<imminentperil-ind>", "c"];
        assert_eq!(order(Transport::Udp, &texts, 1), "abWXYZc");
        assert_eq!(order(Transport::Udp, &texts, 50), "WXYaZbc");
    }

    #[test]
    fn only_datagrams_go_stale_and_a_flood_leaves_room_for_an_emergency() {
        assert_eq!([Transport::Udp, Transport::Tcp].map(|transport| order(transport, &["a"], 2001)), ["", "a"]);
        let large = "a".repeat(60_000);
        let flood = Vec::from_iter(std::iter::repeat_n(&*large, 1000).chain(["E<emergency-ind>"]));
        let kept = order(Transport::Udp, &flood, 50);
        assert!(kept.starts_with('E') && kept.len() <= MAX_BYTES / large.len() + 2, "{kept}");
    }
}
