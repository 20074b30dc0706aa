//! The media of one call: speech, floor control, reports and keep-alives.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use floor::multicast::Keying;
use floor::participant::{Notice, Output, Participant};
use floor::{Connection, Envelope, Extension, Indicator, Message, Source, wire};
use media::amr::{self, FRAME_SAMPLES, Frame, Packing};
use media::plane::Channel;
use media::rtcp::{self, Reporter};
use media::rtp::{self, Header};
use media::srtp::{Keys, MasterKey, Protection};
use media::{Codec, Format};
use sip::sdp::{Agreed, Agreement, Crypto};

use crate::credentials::CallKeys;
use crate::reception::{Arrival, Reception};
use crate::sealing::Sealing;
use crate::{Audio, Datagram, Event, Group, Shared, Socket};

/// Keep-alives start this close together, since the first can reach the server before our answer does.
const FIRST_KEEP_ALIVE: Duration = Duration::from_millis(20);
const LONGEST_KEEP_ALIVE: Duration = Duration::from_secs(15);

/// A talkburst that has been silent this long no longer keeps another from being heard.
const PAUSE: Duration = Duration::from_millis(400);

/// What becomes of what arrives.
#[derive(Clone, Copy)]
pub(crate) enum Use<'a> {
    /// It carries no call, and takes only Connect and Disconnect.
    Resting,
    Muted,
    Heard(&'a Group),
}

pub(crate) struct Line {
    number: usize,
    pub floor: Participant,
    /// Once the call has been on a multicast bearer.
    pub reception: Option<Box<Reception>>,
    terms: Terms,
    audio_protection: Protection,
    floor_protection: Protection,
    sealing: Option<Box<Sealing>>,
    reporter: Reporter,
    own_ssrc: u32,
    /// The SSRC and index of the latest RTP packet.
    sent: (u32, u64),
    /// The SSRC of its latest speech, which a bearer brings back.
    spoke_as: Option<u32>,
    origin: Instant,
    /// The timestamp of the next frame, within a talkburst.
    timestamp: Option<u32>,
    pub spoken_frames: u32,
    keep_alive: (Instant, Duration),
    report_at: Instant,
    frames: Vec<Frame>,
    /// When the talkburst that is arriving began, and its latest packet.
    receiving: Option<(Instant, Instant)>,
}

/// What the latest offer and answer settled.
#[derive(Clone, Copy)]
struct Terms {
    format: Format,
    audio: SocketAddr,
    rtcp_mux: bool,
    floor: Option<SocketAddr>,
    /// The server's `mc_floor_ssrc`.
    floor_ssrc: Option<u32>,
}

impl Line {
    pub(crate) fn new(cx: &mut Shared, number: usize, own_ssrc: u32, agreement: &Agreement, keys: CallKeys) -> Self {
        let now = cx.now;
        let mut line = Self {
            number,
            floor: Participant::default(),
            reception: None,
            terms: Terms::of(agreement),
            audio_protection: Protection::default(),
            floor_protection: Protection::default(),
            sealing: keys.secret.map(|secret| Box::new(Sealing::new(cx, secret))),
            reporter: Reporter::new(now),
            own_ssrc,
            sent: (own_ssrc, 0),
            spoke_as: None,
            origin: now,
            timestamp: None,
            spoken_frames: 0,
            keep_alive: (now, FIRST_KEEP_ALIVE),
            report_at: now + rtcp::INTERVAL,
            frames: Vec::new(),
            receiving: None,
        };
        line.audio_protection.set_control(keys.control.clone().filter(|_| line.sealing.is_some()));
        line.floor_protection.set_control(keys.control);
        line.relink(now, agreement);
        line
    }

    pub(crate) fn relink(&mut self, now: Instant, agreement: &Agreement) {
        let key = |crypto: &Crypto| {
            MasterKey::new(crypto.suite.name(), crypto.key_and_salt()).expect("SDP and SRTP know the same suites")
        };
        let keys =
            |line: &Agreed| line.keys.as_ref().map(|(ours, theirs)| Keys { ours: key(ours), theirs: key(theirs) });
        self.audio_protection.set_keys(keys(&agreement.audio));
        self.floor_protection.set_keys(agreement.floor.as_ref().and_then(|(line, _)| keys(line)));
        self.terms = Terms::of(agreement);
        self.reopen_nat(now);
    }

    pub(crate) fn reopen_nat(&mut self, now: Instant) {
        self.keep_alive = (now, FIRST_KEEP_ALIVE);
    }

    pub(crate) fn speak(&mut self, cx: &mut Shared, frame: Frame) {
        if self.floor.has_permission() {
            let mut payload = Vec::with_capacity(64);
            amr::pack(&[frame], self.terms.format.packing, &mut payload);
            self.send_rtp(cx, &payload);
            self.spoken_frames = self.spoken_frames.saturating_add(1);
        }
    }

    /// Tells the user how much of a talkburst that is over was sent.
    pub(crate) fn finish_talkburst(&mut self, cx: &mut Shared, group: &Group) {
        if self.spoken_frames > 0 {
            cx.events.push_back(Event::Spoke { group: group.clone(), frames: std::mem::take(&mut self.spoken_frames) });
        }
    }

    pub(crate) fn receiving_since(&self, now: Instant) -> Option<Instant> {
        self.receiving.filter(|&(_, latest)| now < latest + PAUSE).map(|(since, _)| since)
    }

    /// For the next call of a pre-established session.
    pub(crate) fn rest(&mut self) {
        self.floor.reset();
        (self.receiving, self.reception, self.spoke_as) = (None, None, None);
    }

    /// Returns the Connect or Disconnect that it holds, if any.
    pub(crate) fn handle_datagram(
        &mut self,
        cx: &mut Shared,
        usage: Use,
        channel: Channel,
        from: SocketAddr,
        packet: &mut [u8],
    ) -> Option<(Connection, Extension)> {
        if channel == Channel::Floor {
            if self.floor_protection.protects_rtcp() || Some(from) == self.terms.floor {
                return self.handle_floor(cx, usage, packet);
            }
        } else if self.audio_protection.protects_rtp() || from == self.terms.audio {
            self.handle_audio(cx, usage, packet);
        }
        None
    }

    /// The key of a shared stream comes only under SRTCP.
    pub(crate) fn can_take_keys(&self) -> bool {
        self.terms.floor.is_some() && self.floor_protection.protects_rtcp()
    }

    pub(crate) fn handle_multicast(&mut self, cx: &mut Shared, usage: Use, packet: &mut [u8]) {
        let Some(Arrival { speech, key_id }) = self.reception.as_mut().map(|it| it.open(cx.now, packet)) else {
            return;
        };
        if let Some(id) = key_id {
            let ssrc = self.control_ssrc();
            self.send_rtcp(cx, Channel::Floor, |_, out| Keying::Heard { id }.encode(ssrc, out));
        }
        let Some(speech) = speech.filter(|it| !rtp::is_rtcp(it) && rtp::sender(it) != self.spoke_as) else { return };
        if self.sealing.is_some() {
            self.handle_audio(cx, usage, speech);
        } else if let Some((header, payload)) = rtp::parse(speech) {
            self.play(cx, usage, Format::MULTICAST, header, payload);
        }
    }

    /// Plays what has waited for a key.
    pub(crate) fn retry_sealed(&mut self, cx: &mut Shared, usage: Use) {
        for mut packet in self.sealing.as_mut().map(|sealing| sealing.take_waiting(cx.now)).unwrap_or_default() {
            self.handle_audio(cx, usage, &mut packet);
        }
    }

    pub(crate) fn acknowledge(&mut self, cx: &mut Shared, accepted: bool) {
        let ssrc = self.control_ssrc();
        self.send_rtcp(cx, Channel::Floor, |_, out| Connection::Acknowledge { accepted }.encode(ssrc, out));
    }

    pub(crate) fn handle_timeout(&mut self, cx: &mut Shared) {
        self.floor.handle_timeout(cx.now);
        let ssrc = self.control_ssrc();
        if let (due, interval) = self.keep_alive
            && due <= cx.now
        {
            self.keep_alive = (cx.now + interval, LONGEST_KEEP_ALIVE.min(interval * 3));
            self.send_rtcp(cx, Channel::Floor, |_, out| rtcp::write_keep_alive(ssrc, out));
            if self.terms.rtcp_mux {
                self.send_rtcp(cx, Channel::Audio, |_, out| rtcp::write_keep_alive(ssrc, out));
            } else if !self.floor.has_permission() {
                self.send_rtp(cx, &[]);
            }
        }
        if self.report_at <= cx.now {
            self.report_at = cx.now + rtcp::INTERVAL;
            let now = cx.now;
            if self.terms.rtcp_mux {
                self.send_rtcp(cx, Channel::Audio, |reporter, out| reporter.write_report(now, ssrc, Codec::AmrWb, out));
            }
        }
    }

    pub(crate) fn poll_timeout(&self) -> Instant {
        let reception = self.reception.as_ref().and_then(|reception| reception.poll_timeout());
        self.floor.poll_timeout().into_iter().chain(reception).fold(self.keep_alive.0.min(self.report_at), Instant::min)
    }

    /// Sends the floor messages that are due, up to the next notice for the user.
    pub(crate) fn poll_notice(&mut self, cx: &mut Shared) -> Option<Notice> {
        loop {
            match self.floor.poll_output()? {
                // Without floor control the key only opens the microphone.
                Output::Send(message) if self.terms.floor.is_none() => {
                    let (indicator, ssrc) = (Indicator::NORMAL, None);
                    let answer = match message {
                        Message::Request { .. } => Message::Granted { seconds: 0, ssrc, priority: 0, indicator },
                        _ => Message::Idle { sequence: None, indicator },
                    };
                    self.floor.handle_message(cx.now, answer, Extension::default());
                }
                Output::Send(message) => self.send_floor(cx, message),
                Output::Notice(notice) => {
                    self.timestamp.take_if(|_| matches!(notice, Notice::Granted { .. }));
                    self.receiving.take_if(|_| notice == Notice::Idle);
                    if let (Some(sealing), Notice::Taken(talker)) = (&mut self.sealing, &notice) {
                        sealing.talker = talker.id.clone();
                    }
                    return Some(notice);
                }
            }
        }
    }

    fn handle_audio(&mut self, cx: &mut Shared, usage: Use, packet: &mut [u8]) -> Option<()> {
        if rtp::is_rtcp(packet) {
            self.reporter.handle_report(cx.now, self.audio_protection.open_rtcp(packet).ok()?);
            return Some(());
        }
        let opened = match &mut self.sealing {
            Some(sealing) => sealing.open(cx, packet),
            None => self.audio_protection.open_rtp(packet).ok(),
        };
        opened.and_then(|(header, payload)| self.play(cx, usage, self.terms.format, header, payload))
    }

    fn play(&mut self, cx: &mut Shared, usage: Use, format: Format, header: Header, payload: &[u8]) -> Option<()> {
        if !format.accepts(header.payload_type)
            || self.reception.as_mut().is_some_and(|reception| !reception.is_new(header.ssrc, header.sequence))
        {
            return None;
        }
        amr::unpack(payload, format.packing, &mut self.frames)?;
        self.floor.handle_audio(cx.now);
        self.reporter.count_received(cx.now, &header, Codec::AmrWb);
        self.receiving = Some((self.receiving_since(cx.now).unwrap_or(cx.now), cx.now));
        let Use::Heard(group) = usage else { return None };
        let Header { ssrc, sequence, timestamp, marker, .. } = header;
        for (&frame, n) in self.frames.iter().zip(0..) {
            let audio = Audio {
                ssrc,
                sequence,
                timestamp: timestamp.wrapping_add(n * FRAME_SAMPLES as u32),
                marker: marker && n == 0,
                frame,
            };
            cx.events.push_back(Event::Audio { group: group.clone(), audio });
        }
        Some(())
    }

    fn handle_floor(&mut self, cx: &mut Shared, usage: Use, packet: &mut [u8]) -> Option<(Connection, Extension)> {
        let compound = self.floor_protection.open_rtcp(packet).ok()?;
        let extension =
            wire::packets(compound).flatten().find_map(|packet| Extension::decode(&packet)).unwrap_or_default();
        if let Some(reception) = &mut self.reception
            && let Some(Keying::Key(key)) = wire::packets(compound).flatten().find_map(|it| Keying::decode(&it))
        {
            reception.take_key(cx.now, &key);
        }
        let envelopes = wire::packets(compound).flatten().filter_map(|packet| Envelope::decode(&packet));
        for envelope in envelopes.filter(|_| !matches!(usage, Use::Resting)) {
            if let Some(ack) = envelope.ack(Source::PARTICIPANT) {
                self.send_floor(cx, ack);
            }
            self.floor.handle_message(
                cx.now,
                envelope.message,
                Extension { location: envelope.location, ..extension.clone() },
            );
        }
        Some((wire::packets(compound).flatten().find_map(|packet| Connection::decode(&packet))?, extension))
    }

    /// The server's own number for this leg, by which it knows us even from a new address.
    fn control_ssrc(&self) -> u32 {
        self.terms.floor_ssrc.unwrap_or(self.own_ssrc)
    }

    fn send_floor(&mut self, cx: &mut Shared, message: Message) {
        let envelope = Envelope::new(self.control_ssrc(), message);
        self.send_rtcp(cx, Channel::Floor, |_, out| envelope.encode(out));
    }

    fn send_rtcp(&mut self, cx: &mut Shared, channel: Channel, write: impl FnOnce(&mut Reporter, &mut Vec<u8>)) {
        let (to, protection) = match channel {
            Channel::Floor => (self.terms.floor, &mut self.floor_protection),
            Channel::Audio | Channel::Reports => (Some(self.terms.audio), &mut self.audio_protection),
        };
        if let Some(to) = to {
            let mut bytes = Vec::with_capacity(96);
            protection.write_rtcp(&mut bytes, |out| write(&mut self.reporter, out));
            cx.datagrams.push_back(Datagram { socket: Socket { line: self.number, channel }, to, bytes });
        }
    }

    fn send_rtp(&mut self, cx: &mut Shared, payload: &[u8]) {
        let ssrc = self.floor.audio_ssrc().unwrap_or(self.control_ssrc());
        // A new SSRC starts with rollover count 0.
        let index = if ssrc == self.sent.0 { self.sent.1 + 1 } else { (self.sent.1 + 1) & 0xffff };
        let marker = self.timestamp.is_none() && !payload.is_empty();
        let timestamp =
            self.timestamp.unwrap_or(((cx.now - self.origin).as_millis() * u128::from(amr::SAMPLE_RATE) / 1000) as u32);
        let header =
            Header { marker, payload_type: self.terms.format.send_type, sequence: index as u16, timestamp, ssrc };
        if !payload.is_empty() {
            self.timestamp = Some(timestamp.wrapping_add(FRAME_SAMPLES as u32));
            self.spoke_as = Some(ssrc);
            self.reporter.count_sent(cx.now, &header, payload.len());
        }
        self.sent = (ssrc, index);
        let mut bytes = Vec::with_capacity(96);
        match self.sealing.as_mut().filter(|_| !payload.is_empty()) {
            Some(sealing) => sealing.seal(cx, &header, payload, &mut bytes),
            None => self.audio_protection.write_rtp(&header, (index >> 16) as u32, payload, &mut bytes),
        }
        cx.datagrams.push_back(Datagram {
            socket: Socket { line: self.number, channel: Channel::Audio },
            to: self.terms.audio,
            bytes,
        });
    }
}

impl Terms {
    fn of(agreement: &Agreement) -> Self {
        let packing = Packing::new(agreement.format.is_octet_aligned());
        Self {
            format: Format {
                codec: Codec::AmrWb,
                packing,
                send_type: agreement.format.payload_type,
                receive_type: agreement.our_payload_type,
            },
            audio: agreement.audio.address,
            rtcp_mux: agreement.reports.is_none(),
            floor: agreement.floor.as_ref().map(|(line, _)| line.address),
            floor_ssrc: agreement.floor.as_ref().and_then(|(_, params)| params.floor_ssrc),
        }
    }
}
