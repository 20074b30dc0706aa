//! What all off-network calls of one radio use.

use std::collections::VecDeque;
use std::net::Ipv4Addr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use floor::Coordinates;
use floor::participant::Talker;
use keys::Identity;
use sip::Entropy;
use sip::body::{AlertStyle, Location, OffNetwork};
use sip::sdp::{FloorParams, Format, Negotiation, Ports, Security};

use super::PORT;
use super::monp::Id;
use super::packet::Packet;
use crate::{Command, Event, Failure, Group, Profile};

/// What the user has chosen of the radio's location.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Privacy {
    Share,
    /// Only the user's own alert has it.
    Hide,
    Off,
}

impl Privacy {
    pub(super) fn from_name(name: &str) -> Option<Self> {
        [("share", Self::Share), ("hide", Self::Hide), ("off", Self::Off)].iter().find(|it| it.0 == name).map(|it| it.1)
    }
}

pub(super) struct Context {
    pub now: Instant,
    /// One moment on both clocks. The other is in milliseconds since 1970.
    pub clock: (Instant, i64),
    pub entropy: Entropy,
    /// Only for the user, and for its names of URIs.
    pub names: Profile,
    pub own: Id,
    pub plan: OffNetwork,
    pub identity: Option<Arc<Identity>>,
    pub location: Option<Location>,
    pub privacy: Privacy,
    pub in_emergency: bool,
    /// Of the call that is acting.
    pub packets: Vec<Packet>,
    pub events: VecDeque<Event>,
    pub to_network: VecDeque<Command>,
}

impl Context {
    pub(super) fn time_ms(&self) -> i64 {
        self.clock.1 + self.now.saturating_duration_since(self.clock.0).as_millis() as i64
    }

    pub(super) fn seconds(&self) -> u64 {
        (self.time_ms() / 1000).max(0) as u64
    }

    pub(super) fn after(&mut self, milliseconds: std::ops::Range<u64>) -> Instant {
        self.now + self.entropy.delay(milliseconds)
    }

    /// As call messages name the user.
    pub(super) fn shown_id(&self) -> Id {
        if self.plan.hides_identity { sip::mcptt::ANONYMOUS.into() } else { self.own.clone() }
    }

    pub(super) fn talker(&self) -> Talker {
        if self.plan.hides_identity {
            return Talker::default();
        }
        let (alias, organization) =
            (self.plan.alias.as_deref().map(Into::into), self.plan.organization.as_deref().map(Into::into));
        Talker { id: Some(self.own.clone()), alias, organization, location: self.shown_location(), ..Talker::default() }
    }

    pub(super) fn shown_location(&self) -> Option<Coordinates> {
        self.location.filter(|_| self.privacy == Privacy::Share && !self.plan.hides_location).map(Location::octets)
    }

    pub(super) fn set_emergency(&mut self, is_active: bool) {
        if std::mem::replace(&mut self.in_emergency, is_active) != is_active {
            self.events.push_back(Event::EmergencyState(is_active.then_some(AlertStyle::Visual)));
        }
    }

    pub(super) fn fail(&mut self, group: &Group, status: u16, cause: &str) {
        self.events
            .push_back(Event::CallFailed { group: group.clone(), failure: Failure { status, cause: cause.into() } });
    }

    pub(super) fn refuse(&mut self, group: &Group, status: u16, cause: &str) {
        self.events
            .push_back(Event::Refused { group: group.clone(), failure: Failure { status, cause: cause.into() } });
    }

    /// The cover protects the media, so the description has no keys but a private call's.
    pub(super) fn sdp(&mut self, address: Ipv4Addr, has_floor: bool, mikey: Option<&[u8]>) -> Vec<u8> {
        let ports = Ports { ip: address.into(), audio: PORT, floor: PORT };
        let mut negotiation = Negotiation::new(&mut self.entropy, ports, Security::OFF);
        negotiation.offer(&mut self.entropy, vec![Format::amr_wb(false)], has_floor.then(FloorParams::default));
        mikey.into_iter().for_each(|message| negotiation.add_mikey(message));
        negotiation.part().body.into()
    }
}

/// Nobody is named by an empty or an anonymous ID.
pub(super) fn named(id: &Id) -> Talker {
    Talker { id: Some(id.clone()).filter(|id| !id.is_empty() && **id != *sip::mcptt::ANONYMOUS), ..Talker::default() }
}

/// A message that goes out a few times, since any one can be lost.
pub(super) struct Repeats {
    packet: Packet,
    left: u8,
    interval: Duration,
    pub due: Instant,
}

impl Repeats {
    pub(super) fn start(cx: &mut Context, packet: Packet, times: u8, interval: Duration) -> Self {
        cx.packets.push(packet.clone());
        Self { packet, left: times - 1, interval, due: cx.now + interval }
    }

    /// Returns whether there are more.
    pub(super) fn go_on(&mut self, cx: &mut Context) -> bool {
        if self.due <= cx.now {
            cx.packets.push(self.packet.clone());
            (self.left, self.due) = (self.left - 1, cx.now + self.interval);
        }
        self.left > 0
    }
}
