//! One call on a real media plane, in virtual time.

use std::collections::HashMap;
use std::net::{Ipv4Addr, SocketAddr};
use std::time::{Duration, Instant};

use floor::{Standing, Timers, arbiter};
use media::amr::Packing;
use media::plane::{
    Channel, Command, Entry, FloorLink, Identity, LegId, LegSpec, Link, Path, Plane, Port, RoomId, RoomPolicy, Seat,
};
use media::srtp::Keys;
use media::{Codec, Format};
use sip::sdp::Suite;

use super::filter::Key;

pub(super) const PAYLOAD_TYPE: u8 = 96;
const ROOM: RoomId = RoomId(1);

/// A radio's side of one media line. As in SDES, each line has a key for each direction.
pub(super) struct Line {
    channel: Channel,
    address: SocketAddr,
    pub up: Key,
    pub down: Key,
}

pub(super) struct Member {
    number: u8,
    pub ssrc: u32,
    pub audio: Line,
    pub floor: Line,
}

impl Member {
    pub(super) fn new(suite: Suite, number: u8) -> Self {
        let line = |channel| {
            let seed = number * 4 + channel as u8;
            let address = SocketAddr::from((Ipv4Addr::LOCALHOST, 40_000 + u16::from(seed)));
            Line { channel, address, up: Key::new(suite, seed), down: Key::new(suite, seed + 1) }
        };
        Self { number, ssrc: 0x1000 * u32::from(number), audio: line(Channel::Audio), floor: line(Channel::Floor) }
    }

    pub(super) fn id(&self) -> String {
        format!("sip:radio-{}@example.org", self.number)
    }
}

pub(super) struct Room {
    now: Instant,
    plane: Plane,
    sent: HashMap<SocketAddr, Vec<Vec<u8>>>,
}

impl Room {
    pub(super) fn open() -> Self {
        let (now, hour) = (Instant::now(), Duration::from_secs(3600));
        let timers = Timers::default();
        let floor = arbiter::Policy {
            timers,
            talk_limit: hour,
            hang_time: None,
            queue_depth: 0,
            queue_timeout: hour,
            dual: false,
        };
        let policy = RoomPolicy {
            sealed: None,
            floor,
            codec: Codec::AmrWb,
            talk_warning: Duration::ZERO,
            catch_up_window: Duration::ZERO,
            duplex: false,
        };
        let mut plane = Plane::new(now, 1);
        plane.handle_command(now, Command::Open { room: ROOM, policy });
        Self { now, plane, sent: HashMap::new() }
    }

    pub(super) fn join(&mut self, member: &Member) {
        let path = |line: &Line| Path {
            address: line.address,
            keys: Some(Keys { ours: line.down.master(), theirs: line.up.master() }),
        };
        let (codec, packing) = (Codec::AmrWb, Packing::OctetAligned);
        let spec = Box::new(LegSpec {
            offered_at: self.now,
            port_set: 0,

            ssrc: member.ssrc,
            seat: Seat {
                speaker: None,
                identity: Identity { id: Some(member.id().into()), ..Identity::default() },
                standing: Standing { may_talk: true, ..Standing::default() },
                ..Seat::default()
            },
            link: Link {
                phone: None,
                is_sealed: false,
                control: None,
                signalling_ip: member.audio.address.ip(),
                format: Format { codec, packing, send_type: PAYLOAD_TYPE, receive_type: PAYLOAD_TYPE },
                audio: path(&member.audio),
                reports: None,
                listening: true,
                floor: Some(FloorLink {
                    path: path(&member.floor),
                    queueing: false,
                    ssrc: None,
                    extended: false,
                    fields: Default::default(),
                }),
            },
        });
        let leg = LegId(member.number.into());
        self.plane.handle_command(self.now, Command::Join { room: ROOM, leg, spec, entry: Entry::Live });
    }

    /// The plane must accept the packet.
    pub(super) fn receive(&mut self, line: &Line, packet: &mut [u8]) {
        self.plane.handle_datagram(self.now, Port { set: 0, channel: line.channel }, line.address, packet);
        let counters = self.plane.counters();
        assert!(counters.discarded.iter().all(|&count| count == 0), "{counters:?}");
    }

    pub(super) fn pass(&mut self, time: Duration) {
        self.now += time;
        self.plane.handle_timeout(self.now);
        let outbox = self.plane.outbox();
        for datagram in outbox.datagrams() {
            self.sent.entry(datagram.to).or_default().push(outbox.bytes(datagram).to_vec());
        }
        outbox.clear();
    }

    pub(super) fn sent_to(&self, line: &Line) -> &[Vec<u8>] {
        &self.sent[&line.address]
    }
}
