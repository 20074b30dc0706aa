//! Carries one group between the network and the radios that have none (TS 22.179 §6.4.9).
//!
//! The relay's own user takes part as one of those radios, so everybody is served in one way.

use std::collections::BTreeSet;
use std::time::Instant;

use floor::off_network::{Claim, Gateway, Uplink};
use floor::participant::{Notice, Talker};
use floor::{DenyCause, Rank, RevokeCause, Urgency};
use media::rtp::Header;

use super::channel::Channel;
use super::context::{Context, Privacy};
use super::monp::Id;
use super::packet::Packet;
use super::talk::PAYLOAD_TYPE;
use crate::{Audio, Command, Event, Group, Relayed};

pub(super) struct Relay {
    group: Group,
    gateway: Gateway,
    /// The group's state on the network.
    urgency: Urgency,
    /// The state off the network, as it last was.
    direct_urgency: Urgency,
    /// The SSRC of the server's talker there, if it is known.
    source: Option<u32>,
    /// The SSRC that it last had here, since its last words can come after the floor is free.
    last: Option<u32>,
    speech: Vec<Packet>,
    /// The radios whose alerts the relay has raised at the server as its own.
    alerting: BTreeSet<Id>,
}

impl Relay {
    pub(super) fn new(cx: &mut Context, channel: &Channel) -> Self {
        Self {
            group: channel.name.clone(),
            gateway: Gateway::new(cx.now, cx.entropy.ssrc(), channel.talk.terms().queue_depth),
            urgency: Urgency::Normal,
            direct_urgency: Urgency::Normal,
            source: None,
            last: None,
            speech: Vec::new(),
            alerting: BTreeSet::new(),
        }
    }

    pub(super) fn stop(&mut self, cx: &mut Context, channel: &mut Channel) {
        self.gateway.stand_by(cx.now);
        channel.alerts.keep_only(Some(&cx.own));
    }

    /// Of the link, or of the relay's own user.
    pub(super) fn handle(&mut self, cx: &mut Context, packet: &Packet) {
        match *packet {
            Packet::Floor(ref message) => self.gateway.handle_message(cx.now, message.clone()),
            Packet::Audio(Header { ssrc, .. }, frame) if self.gateway.handle_audio(cx.now, ssrc) => {
                cx.to_network.push_back(Command::Relay(self.group.clone(), Relayed::Speak(frame)))
            }
            _ => {}
        }
    }

    pub(super) fn handle_network(&mut self, cx: &mut Context, channel: &mut Channel, event: &Event) {
        let id = |user: &Talker| user.id.clone().unwrap_or_else(|| sip::mcptt::ANONYMOUS.into());
        match event {
            &Event::Audio { audio: Audio { ssrc, sequence, timestamp, marker, frame }, .. } => {
                let is_talkers = self.gateway.is_serving() && self.source.is_none_or(|source| source == ssrc);
                let header = |ssrc| Header { marker, payload_type: PAYLOAD_TYPE, sequence, timestamp, ssrc };
                self.speech.extend(self.last.filter(|_| is_talkers).map(|ssrc| Packet::Audio(header(ssrc), frame)));
            }
            Event::Floor { notice: Notice::Taken(talker), .. } => self.on_talker(cx, talker),
            Event::Floor { notice: Notice::Idle, .. } => self.gateway.set_talker(cx.now, None),
            Event::Floor { notice, .. } => self.gateway.handle_notice(cx.now, notice),
            Event::CallFailed { .. } => self.gateway.handle_notice(cx.now, &Notice::Denied(DenyCause::OTHER)),
            Event::CallEnded { .. } => {
                self.gateway.set_talker(cx.now, None);
                if self.gateway.has_granted() {
                    self.gateway.handle_notice(cx.now, &Notice::Revoked(RevokeCause::OTHER));
                }
            }
            Event::CallStarted(call) if call.urgency > Urgency::Normal => {
                self.on_urgency(cx, channel, call.urgency, id(&call.caller))
            }
            Event::Urgency { urgency, by, .. } => {
                self.on_urgency(cx, channel, *urgency, by.as_ref().map(id).unwrap_or_default())
            }
            Event::Alert { user, .. } if self.gateway.is_serving() && id(user) != cx.own => {
                channel.alerts.raise(cx, id(user), user.organization.clone().unwrap_or_default(), None)
            }
            // The server has taken the alert's location for the relay's.
            Event::AlertAcknowledged { active: true, .. }
                if !self.alerting.is_empty() && cx.privacy != Privacy::Off =>
            {
                cx.to_network.extend(cx.location.map(|_| Command::ReportLocation))
            }
            Event::AlertCancelled { user, by, .. } if id(user) == cx.own => {
                std::mem::take(&mut self.alerting).into_iter().for_each(|user| channel.alerts.cancel(cx, user, id(by)))
            }
            Event::AlertCancelled { user, by, .. } if channel.alerts.is_raised_by(&id(user)) => {
                channel.alerts.cancel(cx, id(user), id(by))
            }
            _ => {}
        }
    }

    /// The server knows only the relay, so the dispatcher gets the relay's alert with the sender's location.
    pub(super) fn handle_direct(&mut self, cx: &mut Context, channel: &Channel, event: &Event) {
        let is_in_distress = channel.alerts.is_raised_by(&cx.own) || channel.call.is_declarer();
        match event {
            Event::Alert { user: Talker { id: Some(user), .. }, location, .. } if self.gateway.is_serving() => {
                self.alerting.insert(user.clone());
                cx.to_network.push_back(Command::Alert(self.group.clone(), *location));
            }
            Event::AlertCancelled { user: Talker { id: Some(user), .. }, .. }
                if self.alerting.remove(user) && self.alerting.is_empty() && !is_in_distress =>
            {
                cx.to_network.push_back(Command::CancelAlert(self.group.clone(), None))
            }
            _ => {}
        }
    }

    pub(super) fn handle_timeout(&mut self, now: Instant) {
        self.gateway.handle_timeout(now);
    }

    pub(super) fn poll_timeout(&self) -> Instant {
        self.gateway.poll_timeout()
    }

    /// Returns the packets for the link, which the relay's own user gets too.
    pub(super) fn drain(&mut self, cx: &mut Context, channel: &Channel) -> Vec<Packet> {
        let urgency = channel.call.change.urgency;
        let is_cancelled = std::mem::replace(&mut self.direct_urgency, urgency) > urgency && urgency == Urgency::Normal;
        if is_cancelled && self.urgency > Urgency::Normal && self.gateway.is_serving() {
            cx.to_network.push_back(Command::CancelUrgency(self.group.clone()));
        }
        while let Some(uplink) = self.gateway.poll_uplink() {
            let relayed = match uplink {
                // The relay's right to override is not lent to one who lacks it. A priority of 0 would mean the relay's.
                Uplink::Press { rank, may_override } => {
                    let is_lending = !may_override && channel.talk.terms().allow("override");
                    Relayed::Press(Rank { priority: if is_lending { 1 } else { rank.priority.max(1) }, ..rank })
                }
                Uplink::Release => Relayed::Release,
            };
            cx.to_network.push_back(Command::Relay(self.group.clone(), relayed));
        }
        std::iter::from_fn(|| self.gateway.poll_message()).map(Packet::Floor).chain(self.speech.drain(..)).collect()
    }

    fn on_talker(&mut self, cx: &mut Context, talker: &Talker) {
        let ssrc = cx.entropy.ssrc();
        (self.source, self.last) = (talker.ssrc, Some(ssrc));
        let claim = Claim {
            ssrc,
            // The relay cannot vouch for another's location.
            talker: Talker { ssrc: Some(ssrc), location: None, ..talker.clone() },
            rank: Rank { urgency: self.urgency, priority: 0 },
            may_override: false,
            is_broadcast: false,
            is_from_server: true,
        };
        self.gateway.set_talker(cx.now, Some(claim));
    }

    fn on_urgency(&mut self, cx: &mut Context, channel: &mut Channel, urgency: Urgency, by: Id) {
        let (before, direct) = (std::mem::replace(&mut self.urgency, urgency), channel.call.change.urgency);
        if urgency > direct {
            channel.call.declare(cx, urgency, by);
        } else if urgency == Urgency::Normal && before > urgency && before >= direct && direct > urgency {
            channel.call.cancel(cx, by);
        }
    }
}
