//! One radio's media path: its addresses, keys and numbering, and how things are sent to it.

use std::net::{IpAddr, SocketAddr};
use std::time::Instant;

use floor::arbiter::Member;
use floor::multicast::{Keying, StreamKey};
use floor::{Connection, Envelope, Extension, FieldSet, Indicator, Message, Standing};
use slotmap::SlotMap;

use super::audience::{Feeds, News};
use super::budget::Budget;
use super::numbering::Stream;
use super::phone::Phone;
use super::speech::Speech;
use super::{Channel, Identity, LegId, LegSpec, Link, Outbox, Port, RoomId, Seat};
use crate::Format;
use crate::rtcp::Reporter;
use crate::rtp::Header;
use crate::srtp::Protection;

slotmap::new_key_type! { pub(super) struct LegKey; }

/// Boxed, since the table never gives its room back.
pub(super) type Legs = SlotMap<LegKey, Box<Leg>>;

/// The far end of one channel.
#[derive(Clone, Copy, Debug)]
pub(super) struct Peer {
    /// As SDP says.
    pub declared: SocketAddr,
    pub current: SocketAddr,
    /// A valid packet has come since the last offer.
    pub heard: bool,
}

#[derive(Clone, Copy, Debug, Default)]
struct FloorOptions {
    queueing: bool,
    extended: bool,
    fields: FieldSet,
    ssrc: Option<u32>,
}

/// It just fills an allocation of 1,024 bytes, and the next size is 1,280. So what few legs have is boxed.
pub(super) struct Leg {
    pub id: LegId,
    pub room: Option<RoomId>,
    /// It outlives its rooms, with the same keys.
    pub lasting: bool,
    /// When it last left one.
    pub parked_at: Option<Instant>,
    pub awaits_acknowledge: bool,
    pub port_set: u16,
    /// The SSRC that the radio was given in SDP. It can identify the radio's packets.
    pub ssrc: u32,
    pub seat: Seat,
    pub signalling_ip: IpAddr,
    pub format: Format,
    pub audio: Protection,
    pub floor: Protection,
    pub reporter: Reporter,
    pub stream: Stream,
    pub audio_budget: Budget,
    pub floor_budget: Budget,

    pub feeds: Feeds,
    /// Whether it is fed from the backlog.
    pub behind: bool,
    /// From its latest floor message, for the replies.
    pub track_info: Option<Box<[u8]>>,

    pub phone: Option<Box<Phone>>,
    pub listening: bool,
    pub is_sealed: bool,
    /// See `Datagram::lane`.
    pub lane: Option<u16>,
    options: FloorOptions,
    audio_peer: Option<Peer>,
    /// Most radios take their reports on the audio port.
    report_peer: Option<Box<Peer>>,
    floor_peer: Option<Peer>,
    announcements: u16,
}

impl Leg {
    pub(super) fn new(now: Instant, origin: Instant, room: Option<RoomId>, id: LegId, spec: LegSpec) -> Self {
        let LegSpec { port_set, ssrc, seat, link, .. } = spec;
        let mut leg = Self {
            id,
            room,
            lasting: room.is_none(),
            parked_at: None,
            awaits_acknowledge: false,
            port_set,
            ssrc,
            seat,
            signalling_ip: link.signalling_ip,
            format: link.format,
            audio: Protection::default(),
            floor: Protection::default(),
            reporter: Reporter::new(origin),
            stream: Stream::new(ssrc),
            audio_budget: Budget::new(now),
            floor_budget: Budget::new(now),
            feeds: Feeds::default(),
            behind: false,
            track_info: None,
            phone: link.phone.as_ref().map(|_| Box::default()),
            listening: false,
            is_sealed: link.is_sealed,
            lane: None,
            options: FloorOptions::default(),
            audio_peer: None,
            report_peer: None,
            floor_peer: None,
            announcements: 0,
        };
        leg.relink(link);
        leg
    }

    /// An address that SDP repeats keeps what was learned about it, so that audio goes on behind NAT.
    pub(super) fn relink(&mut self, link: Link) {
        let peer = |channel, declared| {
            let known = self.peer(channel).filter(|old| old.declared == declared);
            Peer { declared, current: known.map_or(declared, |old| old.current), heard: false }
        };
        (self.audio_peer, self.report_peer, self.floor_peer) = (
            Some(peer(Channel::Audio, link.audio.address)),
            link.reports.map(|address| Box::new(peer(Channel::Reports, address))),
            link.floor.as_ref().map(|floor| peer(Channel::Floor, floor.path.address)),
        );
        self.options = link.floor.as_ref().map_or_else(FloorOptions::default, |floor| FloorOptions {
            queueing: floor.queueing,
            extended: floor.extended,
            fields: floor.fields,
            ssrc: floor.ssrc,
        });
        self.phone.iter_mut().zip(link.phone).for_each(|(phone, link)| phone.link = link);
        self.audio.set_keys(link.audio.keys);
        self.audio.set_control(link.control.clone().filter(|_| self.is_sealed));
        self.floor.set_control(link.control);
        self.floor.set_keys(link.floor.and_then(|floor| floor.path.keys));
        (self.signalling_ip, self.format, self.listening) = (link.signalling_ip, link.format, link.listening);
    }

    pub(super) fn detach(&mut self, now: Instant) {
        (self.lane, self.parked_at) = (None, Some(now));
        (self.room, self.feeds, self.behind, self.track_info) = (None, Feeds::default(), false, None);
    }

    pub(super) fn member(&self) -> Member {
        Member { standing: self.seat.standing, queueing: self.options.queueing || self.phone.is_some() }
    }

    pub(super) fn port(&self, channel: Channel) -> Port {
        Port { set: self.port_set, channel }
    }

    pub(super) fn peer(&self, channel: Channel) -> Option<&Peer> {
        match channel {
            Channel::Audio => self.audio_peer.as_ref(),
            Channel::Reports => self.report_peer.as_deref(),
            Channel::Floor => self.floor_peer.as_ref(),
        }
    }

    pub(super) fn peer_mut(&mut self, channel: Channel) -> Option<&mut Peer> {
        match channel {
            Channel::Audio => self.audio_peer.as_mut(),
            Channel::Reports => self.report_peer.as_deref_mut(),
            Channel::Floor => self.floor_peer.as_mut(),
        }
    }

    pub(super) fn peers(&self) -> impl Iterator<Item = (Port, &Peer)> {
        Channel::ALL.into_iter().filter_map(|channel| Some((self.port(channel), self.peer(channel)?)))
    }

    /// Legs that sort together send from one socket, and so in one batch.
    pub(super) fn socket_order(&self) -> (u16, bool) {
        (self.port_set, self.peer(Channel::Audio).is_some_and(|peer| peer.current.is_ipv6()))
    }

    pub(super) fn known_ips(&self) -> impl Iterator<Item = IpAddr> + use<> {
        let declared = self.peer(Channel::Audio).map(|peer| peer.declared.ip());
        [self.signalling_ip].into_iter().chain(declared.filter(|&ip| ip != self.signalling_ip))
    }

    pub(super) fn is_protected(&self, channel: Channel) -> bool {
        if channel == Channel::Floor { self.floor.protects_rtcp() } else { self.audio.protects_rtp() }
    }

    /// A packet that authenticates can move a channel anywhere. A plain one moves it once per offer, on a known host.
    pub(super) fn may_move(&self, port: Port, to: IpAddr) -> bool {
        let peer = self.peer(port.channel).filter(|_| port.set == self.port_set);
        peer.is_some_and(|peer| self.is_protected(port.channel) || !peer.heard && self.known_ips().any(|ip| ip == to))
    }

    /// Whether what we send now would go to an address behind a NAT, and be lost.
    pub(super) fn awaits_latch(&self) -> bool {
        let mut peers = [Channel::Audio, Channel::Floor].into_iter().filter_map(|channel| self.peer(channel));
        peers.any(|peer| !peer.heard && peer.declared.ip() != self.signalling_ip)
    }

    /// Returns whether a packet went out.
    pub(super) fn send_speech(&mut self, now: Instant, speech: &Speech, outbox: &mut Outbox) -> bool {
        if self.is_sealed || !speech.sealed.is_empty() {
            return self.forward(speech, outbox);
        }
        let payload = speech.payload.bytes_for(&self.format);
        if self.listening
            && self.phone.is_none()
            && !payload.is_empty()
            && let Some(feed) = self.feeds.of(speech.talker).filter(|feed| feed.audible)
            && let Some((index, timestamp, marker)) = feed.numbering.number(speech, self.format.codec)
        {
            let header = Header {
                marker,
                payload_type: self.format.send_type,
                sequence: index as u16,
                timestamp,
                ssrc: feed.talkburst.ssrc,
            };
            if !feed.overriding {
                self.reporter.count_sent(now, &header, payload.len());
            }
            self.send_rtp(&header, index, payload, outbox);
            return true;
        }
        false
    }

    fn forward(&mut self, speech: &Speech, outbox: &mut Outbox) -> bool {
        let is_heard =
            self.is_sealed && self.listening && self.feeds.of(speech.talker).is_some_and(|feed| feed.audible);
        let Some(peer) = self.peer(Channel::Audio).filter(|_| is_heard && !speech.sealed.is_empty()) else {
            return false;
        };
        outbox.push(self.port(Channel::Audio), peer.current, self.lane, |out| out.extend_from_slice(&speech.sealed));
        true
    }

    pub(super) fn send_rtp(&mut self, header: &Header, index: u64, payload: &[u8], outbox: &mut Outbox) {
        if let Some(peer) = self.audio_peer.filter(|_| !payload.is_empty()) {
            outbox.push(self.port(Channel::Audio), peer.current, self.lane, |out| {
                self.audio.write_rtp(header, (index >> 16) as u32, payload, out)
            });
        }
    }

    pub(super) fn send_report(&mut self, now: Instant, server_ssrc: u32, outbox: &mut Outbox) {
        if let Some((port, to)) = self.path(self.report_channel()) {
            outbox.push(port, to, self.lane, |out| {
                self.audio.write_rtcp(out, |out| self.reporter.write_report(now, server_ssrc, self.format.codec, out));
            });
        }
    }

    /// RTCP that another leg has sent: floor control, or else a report.
    pub(super) fn pass_control(&mut self, is_floor: bool, outbox: &mut Outbox, write: impl FnOnce(&mut Vec<u8>)) {
        if let Some((port, to)) = self.path(if is_floor { Channel::Floor } else { self.report_channel() }) {
            let protection = if is_floor { &mut self.floor } else { &mut self.audio };
            outbox.push(port, to, None, |out| protection.write_rtcp(out, write));
        }
    }

    /// `None` while the peer has no address.
    fn path(&self, channel: Channel) -> Option<(Port, SocketAddr)> {
        let to = self.peer(channel)?.current;
        (!to.ip().is_unspecified()).then(|| (self.port(channel), to))
    }

    fn report_channel(&self) -> Channel {
        if self.peer(Channel::Reports).is_some() { Channel::Reports } else { Channel::Audio }
    }

    /// Sends Floor Taken or Floor Idle, for what this leg is hearing.
    pub(super) fn announce(&mut self, news: News, control: &Control, outbox: &mut Outbox) {
        let idle = match news {
            News::None => return,
            News::Stopped { overriding } => Some(overriding),
            News::State | News::Overrider => self.feeds.audible().next().is_none().then_some(false),
        };
        if let Some(overriding) = idle {
            let idle = Message::Idle {
                sequence: self.next_announcement(),
                indicator: control.indicator | Indicator::DUAL.when(overriding),
            };
            self.send_floor(control, idle, None, outbox);
        }
        let Standing { may_talk, may_override, .. } = self.seat.standing;
        let may_request = may_talk && (may_override || !control.indicator.has(Indicator::BROADCAST));
        for place in usize::from(news == News::Overrider)..self.feeds.audible().count() {
            let sequence = self.next_announcement();
            let Some(feed) = self.feeds.audible().nth(place) else { return };
            let Identity { id, alias, organization, functional_alias } = &feed.talkburst.identity;
            let indicator = control.indicator | Indicator::DUAL.when(feed.overriding);
            let taken = Message::Taken {
                talker: id.clone(),
                may_request,
                sequence,
                indicator,
                ssrc: Some(feed.talkburst.ssrc),
            };
            let names = (self.options.extended || self.options.fields == FieldSet::Full).then(|| Extension {
                alias: alias.clone(),
                organization: organization.clone(),
                functional_alias: functional_alias.clone(),
                location: feed.talkburst.location.lock().ok().and_then(|location| *location),
                ..Extension::default()
            });
            self.send_floor(control, taken, names, outbox);
        }
    }

    fn next_announcement(&mut self) -> Option<u16> {
        self.announcements = self.announcements.wrapping_add(1);
        Some(self.announcements)
    }

    pub(super) fn send_floor(
        &mut self,
        control: &Control,
        message: Message,
        extension: Option<Extension>,
        outbox: &mut Outbox,
    ) {
        let (ssrc, fields) = (self.options.ssrc.unwrap_or(control.ssrc), self.options.fields);
        let track_info = self.track_info.take();
        let location = extension.as_ref().and_then(|extension| extension.location);
        let envelope = Envelope { track_info: track_info.as_deref(), location, ..Envelope::new(ssrc, message) };
        let functional_alias = extension.as_ref().and_then(|extension| extension.functional_alias.as_deref());
        self.send_control(ssrc, extension.as_ref(), outbox, |out| {
            envelope.encode_for(fields, control.indicator, functional_alias, out)
        });
        self.track_info = track_info;
    }

    pub(super) fn signal(&mut self, message: &Connection, extension: &Extension, outbox: &mut Outbox) {
        let ssrc = self.options.ssrc.unwrap_or(self.ssrc);
        self.awaits_acknowledge = true;
        self.send_control(ssrc, Some(extension), outbox, |out| message.encode(ssrc, out));
    }

    /// Returns whether the radio knows such keys, and can be sent one unseen.
    pub(super) fn send_stream_key(&mut self, key: &StreamKey, outbox: &mut Outbox) -> bool {
        let (is_able, ssrc) =
            (self.options.extended && self.floor.protects_rtcp(), self.options.ssrc.unwrap_or(self.ssrc));
        if is_able {
            self.send_control(ssrc, None, outbox, |out| Keying::Key(key.clone()).encode(ssrc, out));
        }
        is_able
    }

    fn send_control(
        &mut self,
        ssrc: u32,
        extension: Option<&Extension>,
        outbox: &mut Outbox,
        write: impl FnOnce(&mut Vec<u8>),
    ) {
        let Some((port, to)) = self.path(Channel::Floor) else { return };
        outbox.push(port, to, self.lane, |out| {
            self.floor.write_rtcp(out, |out| {
                write(out);
                if let Some(extension) = extension.filter(|_| self.options.extended) {
                    extension.encode(ssrc, out);
                }
            });
        });
    }
}

/// What all of one room's floor messages have in common.
#[derive(Clone, Copy, Debug)]
pub(super) struct Control {
    pub ssrc: u32,
    /// The call's type, not the talker's rank.
    pub indicator: Indicator,
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_leg_fits_its_allocation() {
        assert!(size_of::<super::Leg>() <= 1024, "{}", size_of::<super::Leg>());
    }
}
