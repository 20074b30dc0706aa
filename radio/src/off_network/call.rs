//! A group's call and its type, which the radios agree on by announcing them (TS 24.379 §10.2, §10.3).

use std::time::{Duration, Instant};

use floor::Urgency;

use super::context::{Context, Repeats};
use super::monp::{CallName, Change, Id, Message};
use super::packet::Packet;

/// TFG3, and so many of them make TFG1.
const PROBE_INTERVAL: Duration = Duration::from_millis(40);
const PROBES: u8 = 2;
/// TFG2. A radio that hears its own call announced need not do so too.
const REFRESH_MS: u64 = 400;
/// For this long after any disagreement, announcements come thick.
const HASTE: Duration = Duration::from_secs(1);
const HASTY_MS: std::ops::Range<u64> = 40..100;
const REPEATS: u8 = 4;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Stage {
    Idle,
    /// Somebody talks, and the call has yet to be announced.
    Listening,
    Probing {
        sent: u8,
    },
    In(CallName),
    Broadcast {
        number: u16,
        originator: Id,
        is_own: bool,
    },
}

pub(super) struct Call {
    pub stage: Stage,
    pub change: Change,
    group: Id,
    sdp: Vec<u8>,
    /// What this radio has declared, until it is cancelled (TS 22.179 §7.6.1).
    declared: Option<Urgency>,
    /// Others end it a little later, and their announcements must not bring it back.
    ended: Option<CallName>,
    send_at: Instant,
    is_probed: bool,
    hasty_until: Instant,
    farewell: Option<Repeats>,
}

impl Call {
    pub(super) fn new(now: Instant, group: Id, sdp: Vec<u8>) -> Self {
        Self {
            stage: Stage::Idle,
            change: Change::default(),
            group,
            sdp,
            declared: None,
            ended: None,
            send_at: now,
            is_probed: false,
            hasty_until: now,
            farewell: None,
        }
    }

    pub(super) fn originator(&self) -> Option<&Id> {
        match &self.stage {
            Stage::In(CallName { originator, .. }) | Stage::Broadcast { originator, .. } => Some(originator),
            Stage::Idle | Stage::Listening | Stage::Probing { .. } => None,
        }
    }

    pub(super) fn is_declarer(&self) -> bool {
        self.declared.is_some()
    }

    /// Joins the call that is there, or else starts one.
    pub(super) fn join(&mut self, cx: &mut Context) {
        if matches!(self.stage, Stage::Idle | Stage::Listening) {
            (self.stage, self.send_at) = (Stage::Probing { sent: 0 }, cx.now);
            self.handle_timeout(cx);
        }
    }

    pub(super) fn broadcast(&mut self, cx: &mut Context) {
        if self.stage == Stage::Idle {
            let (number, originator) = (cx.entropy.ssrc() as u16, cx.shown_id());
            (self.stage, self.send_at) = (Stage::Broadcast { number, originator, is_own: true }, cx.now);
            self.handle_timeout(cx);
        }
    }

    pub(super) fn declare_own(&mut self, cx: &mut Context, urgency: Urgency) {
        if urgency >= self.change.urgency && self.declared < Some(urgency) {
            self.declare(cx, urgency, cx.own.clone());
            self.declared = Some(urgency);
        }
    }

    pub(super) fn declare(&mut self, cx: &mut Context, urgency: Urgency, by: Id) {
        self.set(cx, Change { time: cx.seconds().max(self.change.time + 1), urgency, by });
    }

    /// It is dated just after what it cancels, so it does not cancel a later declaration from out of range.
    pub(super) fn cancel(&mut self, cx: &mut Context, by: Id) {
        let (ended, change) =
            (self.change.urgency, Change { time: self.change.time + 1, urgency: Urgency::Normal, by });
        if let Stage::In(CallName { number, originator, .. }) = self.stage.clone() {
            let end =
                Message::UrgencyEnd { group: self.group.clone(), number, originator, ended, change: change.clone() };
            self.farewell = Some(Repeats::start(cx, Packet::Call(end), REPEATS, PROBE_INTERVAL));
        }
        self.declared = None;
        self.set(cx, change);
    }

    pub(super) fn end(&mut self, cx: &mut Context) {
        match std::mem::replace(&mut self.stage, Stage::Idle) {
            Stage::In(call) => self.ended = Some(call),
            Stage::Broadcast { number, originator, is_own: true } => {
                let end = Message::BroadcastEnd { group: self.group.clone(), number, originator };
                self.farewell = Some(Repeats::start(cx, Packet::Call(end), REPEATS, PROBE_INTERVAL));
            }
            _ => {}
        }
    }

    pub(super) fn handle(&mut self, cx: &mut Context, message: &Message) {
        match message {
            Message::Probe { .. } if matches!(self.stage, Stage::In(_)) => {
                (self.send_at, self.is_probed) = (self.send_at.min(cx.after(0..30)), true)
            }
            Message::Announcement { call, change, .. } => self.on_announcement(cx, call, change),
            Message::UrgencyEnd { change, .. } => self.merge(cx, change),
            &Message::Broadcast { number, ref originator, .. }
                if matches!(self.stage, Stage::Idle | Stage::Listening) =>
            {
                self.stage = Stage::Broadcast { number, originator: originator.clone(), is_own: false }
            }
            _ => {}
        }
    }

    pub(super) fn handle_timeout(&mut self, cx: &mut Context) {
        self.farewell.take_if(|farewell| !farewell.go_on(cx));
        if cx.now < self.send_at {
            return;
        }
        if self.stage == (Stage::Probing { sent: PROBES }) {
            self.originate(cx);
        }
        let group = self.group.clone();
        let message = match &mut self.stage {
            Stage::Probing { sent } => {
                *sent += 1;
                self.send_at = cx.now + PROBE_INTERVAL;
                return cx.packets.push(Packet::Call(Message::Probe { group }));
            }
            Stage::In(call) => Message::Announcement {
                group,
                call: call.clone(),
                change: self.change.clone(),
                refresh_ms: REFRESH_MS as u16,
                sdp: self.sdp.clone(),
                is_response: std::mem::take(&mut self.is_probed),
            },
            &mut Stage::Broadcast { number, ref originator, is_own: true } => {
                Message::Broadcast { group, number, originator: originator.clone(), sdp: self.sdp.clone() }
            }
            Stage::Idle | Stage::Listening | Stage::Broadcast { .. } => return,
        };
        cx.packets.push(Packet::Call(message));
        self.wait(cx);
    }

    pub(super) fn poll_timeout(&self) -> Option<Instant> {
        let sends = matches!(self.stage, Stage::Probing { .. } | Stage::In(_) | Stage::Broadcast { is_own: true, .. });
        sends.then_some(self.send_at).into_iter().chain(self.farewell.as_ref().map(|it| it.due)).min()
    }

    fn on_announcement(&mut self, cx: &mut Context, call: &CallName, change: &Change) {
        if self.stage == Stage::Idle && self.ended.as_ref() == Some(call) && *change == self.change {
            return;
        }
        let is_agreed = matches!(&self.stage, Stage::In(own) if own == call) && *change == self.change;
        if !matches!(&self.stage, Stage::In(own) if own <= call) {
            self.stage = Stage::In(call.clone());
            self.wait(cx);
        }
        self.merge(cx, change);
        if is_agreed {
            self.is_probed = false;
            self.wait(cx);
        } else {
            self.hurry(cx);
        }
    }

    /// A radio stands by its own declaration against all but a cancellation of what it knows.
    fn merge(&mut self, cx: &mut Context, change: &Change) {
        if *change <= self.change {
            return;
        }
        let is_cancellation = change.urgency == Urgency::Normal && change.time == self.change.time + 1;
        match self.declared.take() {
            Some(urgency) if urgency > change.urgency && !is_cancellation => {
                self.set(cx, Change { time: change.time + 1, urgency, by: cx.own.clone() });
                self.declared = Some(urgency);
            }
            declared => {
                self.declared = declared.filter(|&own| own == change.urgency);
                self.change = change.clone();
            }
        }
    }

    fn set(&mut self, cx: &mut Context, change: Change) {
        self.change = change;
        if !matches!(self.stage, Stage::In(_)) {
            self.originate(cx);
        }
        (self.hasty_until, self.send_at) = (cx.now + HASTE, cx.now);
        self.handle_timeout(cx);
    }

    fn originate(&mut self, cx: &mut Context) {
        let (started, number) = (cx.seconds(), cx.entropy.ssrc() as u16);
        self.stage = Stage::In(CallName { started, number, originator: cx.shown_id() });
    }

    fn hurry(&mut self, cx: &mut Context) {
        (self.hasty_until, self.send_at) = (cx.now + HASTE, self.send_at.min(cx.after(HASTY_MS)));
    }

    fn wait(&mut self, cx: &mut Context) {
        self.send_at =
            cx.after(if cx.now < self.hasty_until { HASTY_MS } else { REFRESH_MS * 2 / 3..REFRESH_MS * 4 / 3 });
    }
}
