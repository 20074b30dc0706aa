//! Sorts packets into a file for each call.
//!
//! A packet is filed only after a delay, because the request that starts a call comes before the call.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::time::{Duration, Instant};

use service::fleet::{Map, UserId, public_identity};
use service::{CallId, Trace};
use sip::Message;
use sip::sdp::Sdp;

use super::file::{CaptureFile, Folder};
use super::{Kind, Owners, Packet, headers, method, sdp};

const DELAY: Duration = Duration::from_millis(500);
const MAX_DELAYED: usize = 200_000;
/// A file stays open this long after its call, for the last BYEs and their answers.
const TAIL: Duration = Duration::from_secs(1);
/// A dialog with media is never this quiet, because of its reports.
const FORGET: Duration = Duration::from_secs(120);
const MAX_KEPT_BYTES: usize = 128 << 10;

pub(super) struct Calls {
    pub identities: Map<String, UserId>,
    delayed: VecDeque<(Packet, Option<Message>)>,
    open: HashMap<CallId, Call>,
    dialogs: HashMap<Arc<str>, Dialog>,
    owners: Owners,
    swept_at: Instant,
}

struct Call {
    file: CaptureFile,
    /// In order.
    users: Vec<String>,
    ended_at: Option<Instant>,
}

struct Dialog {
    /// A phone's line and a pre-established session carry one call after another.
    calls: Vec<CallId>,
    /// The offers and answers so far, which a later call's file starts with.
    kept: Vec<Packet>,
    /// The peer's SDP, and ours.
    sdp: [Option<Sdp>; 2],
    seen_at: Instant,
}

impl Dialog {
    fn new(now: Instant) -> Self {
        Self { calls: Vec::new(), kept: Vec::new(), sdp: [None, None], seen_at: now }
    }
}

impl Calls {
    pub(super) fn new(identities: Map<String, UserId>) -> Self {
        let (delayed, open, dialogs, owners) = Default::default();
        Self { identities, delayed, open, dialogs, owners, swept_at: Instant::now() }
    }

    pub(super) fn add(&mut self, folder: &mut Folder, packet: Packet) {
        let message = packet.sip();
        message.iter().for_each(|message| self.learn(&packet, message));
        self.delayed.push_back((packet, message));
        if self.delayed.len() > MAX_DELAYED {
            self.file_next(folder);
        }
    }

    pub(super) fn note(&mut self, folder: &mut Folder, at: Instant, trace: Trace) {
        match trace {
            Trace::Began { call, group, state } => {
                // What is older must not be taken for a part of this call.
                self.file_due(folder, at);
                let name = format!("{}-{call}", group.as_ref().map_or("private", |group| group.as_str()));
                let users = state.users().map(str::to_owned).collect();
                self.open.insert(call, Call { file: folder.create(&name, at, Some(*state)), users, ended_at: None });
            }
            Trace::Dialog { call: id, call_id } => {
                let dialog = self.dialogs.entry(call_id.into()).or_insert_with(|| Dialog::new(at));
                dialog.calls.retain(|other| self.open.contains_key(other));
                if let Some(call) = self.open.get_mut(&id).filter(|_| dialog.calls.last() != Some(&id)) {
                    dialog.kept.iter().for_each(|packet| folder.write(&mut call.file, packet));
                    dialog.calls.push(id);
                }
            }
            Trace::Ended { call } => self.open.get_mut(&call).into_iter().for_each(|call| call.ended_at = Some(at)),
        }
    }

    pub(super) fn tidy(&mut self, folder: &mut Folder, now: Instant) {
        self.file_due(folder, now);
        self.open.values_mut().for_each(|call| call.file.flush());
        self.open.retain(|_, call| call.ended_at.is_none_or(|at| now < at + TAIL + DELAY));
        if self.swept_at + FORGET / 4 < now {
            self.swept_at = now;
            self.dialogs.retain(|_, dialog| now < dialog.seen_at + FORGET);
            self.owners.retain(|call_id| self.dialogs.contains_key(call_id));
        }
    }

    pub(super) fn finish(mut self, folder: &mut Folder) {
        self.tidy(folder, Instant::now() + DELAY);
    }

    /// Only a dialog that the server has taken up is remembered, so that a stranger causes no growth.
    fn learn(&mut self, packet: &Packet, message: &Message) {
        let call_id = headers(message).call_id();
        let is_refusal = matches!(message, Message::Response(response) if response.status >= 300);
        if !packet.is_inbound && method(message) == "INVITE" && !is_refusal && !self.dialogs.contains_key(call_id) {
            self.dialogs.insert(call_id.into(), Dialog::new(packet.at));
        }
        let Some((dialog, described)) = self.dialogs.get_mut(call_id).zip(sdp(message)) else { return };
        dialog.sdp[usize::from(!packet.is_inbound)] = Some(described);
        if dialog.sdp[0].is_none() && matches!(message, Message::Response(_)) {
            let earlier = self.delayed.iter().map(|(packet, message)| (packet, message.as_ref())).rev();
            let offers = earlier.filter_map(|(packet, message)| message.filter(|_| packet.is_inbound));
            let offer = offers.filter(|other| headers(other).call_id() == call_id).find_map(sdp);
            dialog.sdp[0] = offer.or_else(|| dialog.kept.iter().find_map(|packet| sdp(&packet.sip()?)));
        }
        if let [theirs, Some(ours)] = &dialog.sdp {
            self.owners.learn(&call_id.into(), ours, theirs.as_ref(), packet.peer.ip());
        }
    }

    fn file_due(&mut self, folder: &mut Folder, now: Instant) {
        while self.delayed.front().is_some_and(|(packet, _)| packet.at + DELAY <= now) {
            self.file_next(folder);
        }
    }

    fn file_next(&mut self, folder: &mut Folder) {
        let Some((packet, message)) = self.delayed.pop_front() else { return };
        let call_id = match &message {
            Some(message) if matches!(method(message), "REGISTER" | "PUBLISH" | "MESSAGE" | "REFER") => {
                return self.file_by_user(folder, &packet, message);
            }
            Some(message) => Some(headers(message).call_id()),
            None if packet.kind == Kind::Media => self.owners.find(packet.server.port(), packet.peer).map(|it| &**it),
            None => None,
        };
        let Some(dialog) = call_id.and_then(|call_id| self.dialogs.get_mut(call_id)) else { return };
        dialog.seen_at = packet.at;
        let is_running = |id: &&CallId| self.open.get(id).is_some_and(|it| it.ended_at.is_none_or(|at| packet.at < at));
        let current =
            dialog.calls.iter().rev().filter(is_running).find(|id| self.open[id].file.began_at() <= packet.at);
        let id = current.or_else(|| dialog.calls.iter().find(is_running)).or(dialog.calls.last()).copied();
        let is_setup = message.is_some_and(|it| matches!(method(&it), "INVITE" | "ACK" | "PRACK" | "UPDATE"));
        // Each call that has already taken the kept packets needs this one too.
        let later =
            dialog.calls.iter().skip_while(|&&other| Some(other) != id).take(if is_setup { usize::MAX } else { 1 });
        for id in later {
            self.open.get_mut(id).into_iter().for_each(|call| folder.write(&mut call.file, &packet));
        }
        if is_setup && dialog.kept.iter().map(|kept| kept.bytes.len()).sum::<usize>() < MAX_KEPT_BYTES {
            dialog.kept.push(packet);
        }
    }

    /// A request outside the dialogs can change a call too.
    fn file_by_user(&mut self, folder: &mut Folder, packet: &Packet, message: &Message) {
        let user = |name| {
            let uri = headers(message).address(name)?.uri;
            let listed = public_identity(uri.text).and_then(|identity| self.identities.get(&identity));
            Some(listed.map_or_else(|| uri.user().into_owned(), UserId::to_string))
        };
        let users = Vec::from_iter(["From", "To", "P-Asserted-Identity"].into_iter().filter_map(user));
        // The state at the call's start holds what came earlier, except for the REFER that starts it.
        let is_news = |call: &Call| call.file.began_at() <= packet.at || method(message) == "REFER";
        for call in self.open.values_mut() {
            if is_news(call) && users.iter().any(|user| call.users.binary_search(user).is_ok()) {
                folder.write(&mut call.file, packet);
            }
        }
    }
}
