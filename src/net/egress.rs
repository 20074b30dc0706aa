//! Sends a media thread's datagrams. A huge call's are shared out among all media threads, and each sends its
//! part a slice at a time, between the packets of its other calls.

use std::collections::VecDeque;
use std::os::fd::AsFd;
use std::sync::{Arc, mpsc};

use arrayvec::ArrayVec;
use media::plane::{Channel, Datagram, Outbox};
use mio::Waker;

use super::batch;
use super::port_pool::{self, PortSet};

/// These go ahead of the fan-out that they cause: an acknowledgement, a revocation and the grant.
const FIRST: usize = 4;
/// With so many waiting, audio is dropped, and with twice as many everything is.
const MAX_WAITING: usize = 65_536;
/// A parcel counts as at least so many datagrams.
const PARCEL_WEIGHT: usize = 16;
const MAX_SPARE: usize = 8;

/// One turn's datagrams. Each thread sends those of its lanes, and then lets go of it.
pub(super) struct Parcel {
    outbox: Outbox,
    sets: Arc<[PortSet]>,
    /// Those before have been sent.
    start: usize,
}

/// How a media thread is handed parcels.
pub(super) struct Door {
    pub parcels: mpsc::Sender<Arc<Parcel>>,
    pub waker: Arc<Waker>,
}

pub(super) struct Egress {
    /// Datagrams that the system would not send, or that had no room to wait.
    pub failures: u64,
    sets: Arc<[PortSet]>,
    /// Of every thread, and which of them is this one.
    doors: Arc<[Door]>,
    own: usize,
    incoming: mpsc::Receiver<Arc<Parcel>>,
    /// With the place that this thread has reached in it.
    current: Option<(Arc<Parcel>, usize)>,
    /// This thread's parcels that some thread still holds, and their weight.
    under_way: VecDeque<Arc<Parcel>>,
    waiting: usize,
    spare: Vec<Arc<Parcel>>,
}

impl Egress {
    pub(super) fn new(
        sets: Arc<[PortSet]>,
        doors: Arc<[Door]>,
        own: usize,
        incoming: mpsc::Receiver<Arc<Parcel>>,
    ) -> Self {
        let (under_way, spare) = Default::default();
        Self { failures: 0, sets, doors, own, incoming, current: None, under_way, waiting: 0, spare }
    }

    /// Leaves the outbox empty.
    pub(super) fn send(&mut self, outbox: &mut Outbox) {
        let all = outbox.datagrams();
        if all.is_empty() {
            return;
        }
        self.reclaim();
        // Nothing may overtake what waits in its lane.
        let start = match all.len() {
            _ if !self.under_way.is_empty() => 0,
            ..=batch::MOST => all.len(),
            _ => FIRST,
        };
        let (first, rest) = all.split_at(start);
        self.failures += send_all(&self.sets, outbox, first.iter().chain(rest.iter().filter(|it| it.lane.is_none())));
        let mut shared = rest.iter().filter(|datagram| datagram.lane.is_some()).peekable();
        if shared.peek().is_some() {
            let is_vital = || shared.clone().any(|datagram| datagram.port.channel == Channel::Floor);
            if self.waiting < MAX_WAITING || self.waiting < 2 * MAX_WAITING && is_vital() {
                self.share(outbox, start);
            } else {
                self.failures += shared.count() as u64;
            }
        }
        outbox.clear();
    }

    /// Returns whether there may be more.
    pub(super) fn send_slice(&mut self) -> bool {
        let next = || self.incoming.try_recv().ok().map(|parcel| (parcel.clone(), parcel.start));
        let Some((parcel, mut place)) = self.current.take().or_else(next) else { return false };
        let is_ours =
            |datagram: &&Datagram| datagram.lane.is_some_and(|lane| usize::from(lane) % self.doors.len() == self.own);
        let slice = parcel.outbox.datagrams()[place..].iter().inspect(|_| place += 1).filter(is_ours).take(batch::MOST);
        self.failures += send_all(&parcel.sets, &parcel.outbox, slice);
        self.current = (place < parcel.outbox.datagrams().len()).then_some((parcel, place));
        true
    }

    fn share(&mut self, outbox: &mut Outbox, start: usize) {
        let fresh = || Arc::new(Parcel { outbox: Outbox::default(), sets: self.sets.clone(), start });
        let mut parcel = self.spare.pop().unwrap_or_else(fresh);
        let contents = Arc::get_mut(&mut parcel).expect("no other thread holds a spare parcel");
        std::mem::swap(&mut contents.outbox, outbox);
        contents.start = start;
        for (number, door) in self.doors.iter().enumerate() {
            if door.parcels.send(parcel.clone()).is_ok() && number != self.own {
                let _ = door.waker.wake();
            }
        }
        self.waiting += parcel.weight();
        self.under_way.push_back(parcel);
    }

    fn reclaim(&mut self) {
        while let Some(parcel) = self.under_way.pop_front_if(|parcel| Arc::get_mut(parcel).is_some()) {
            self.waiting -= parcel.weight();
            self.spare.extend((self.spare.len() < MAX_SPARE).then_some(parcel));
        }
    }
}

impl Parcel {
    fn weight(&self) -> usize {
        self.outbox.datagrams().len().max(PARCEL_WEIGHT)
    }
}

/// Neighbours with the same socket go in one batch. Returns how many failed.
fn send_all<'a>(sets: &[PortSet], outbox: &Outbox, datagrams: impl Iterator<Item = &'a Datagram>) -> u64 {
    let source = |datagram: &Datagram| (datagram.port, datagram.to.is_ipv6());
    let (mut datagrams, mut failures) = (datagrams.peekable(), 0);
    while let Some((port, ipv6)) = datagrams.peek().map(|&first| source(first)) {
        let alike = std::iter::from_fn(|| datagrams.next_if(|&next| source(next) == (port, ipv6)));
        let run = ArrayVec::<_, { batch::MOST }>::from_iter(alike.take(batch::MOST));
        let parts = run.iter().map(|datagram| (datagram.to, outbox.bytes(datagram)));
        failures += port_pool::socket(sets, port, ipv6).map_or(run.len(), |socket| batch::send(socket.as_fd(), parts));
    }
    failures as u64
}

#[cfg(test)]
mod tests {
    use std::net::UdpSocket;

    use media::plane::Port;

    use super::*;

    /// Two threads' ends, which the test works by hand, and a listener.
    fn rig() -> ([Egress; 2], UdpSocket) {
        let bind = || UdpSocket::bind("127.0.0.1:0").unwrap();
        let sockets = std::array::from_fn(|_| [Some(mio::net::UdpSocket::from_std(bind())), None]);
        let sets: Arc<[PortSet]> = Arc::new([PortSet { first_port: 0, sockets }]);
        let waker = Arc::new(Waker::new(mio::Poll::new().unwrap().registry(), mio::Token(0)).unwrap());
        let [(one, first), (other, second)] = [mpsc::channel(), mpsc::channel()];
        let doors: Arc<[Door]> = Arc::new([one, other].map(|parcels| Door { parcels, waker: waker.clone() }));
        let listener = bind();
        listener.set_nonblocking(true).unwrap();
        ([Egress::new(sets.clone(), doors.clone(), 0, first), Egress::new(sets, doors, 1, second)], listener)
    }

    fn send(
        egress: &mut Egress,
        to: &UdpSocket,
        channel: Channel,
        datagrams: impl IntoIterator<Item = (Option<u16>, u8)>,
    ) {
        let mut outbox = Outbox::default();
        for (lane, byte) in datagrams {
            outbox.push(Port { set: 0, channel }, to.local_addr().unwrap(), lane, |out| out.push(byte));
        }
        egress.send(&mut outbox);
    }

    fn received(listener: &UdpSocket) -> Vec<u8> {
        let mut byte = [0];
        std::iter::from_fn(|| listener.recv(&mut byte).ok().map(|_| byte[0])).collect()
    }

    #[test]
    fn a_huge_call_is_spread_keeps_its_order_and_holds_up_neither_its_grant_nor_a_small_call() {
        let ([mut own, mut other], listener) = rig();
        send(&mut own, &listener, Channel::Floor, (0..100).map(|number| (Some(number), number as u8)));
        send(&mut own, &listener, Channel::Audio, [(Some(99), 199), (None, 200)]);
        assert_eq!(received(&listener), [0, 1, 2, 3, 200]);
        while other.send_slice() {}
        assert_eq!(received(&listener), Vec::from_iter((5..100).step_by(2).chain([199])));
        while own.send_slice() {}
        assert_eq!(received(&listener), Vec::from_iter((4..100).step_by(2)));
        send(&mut own, &listener, Channel::Audio, [(Some(99), 201)]);
        assert_eq!(received(&listener), [201]);
    }

    #[test]
    fn a_backlog_is_bounded_and_gives_up_audio_before_floor_control() {
        let ([mut own, _stalled], listener) = rig();
        let mut flood = |channel| {
            (0..200).for_each(|_| send(&mut own, &listener, channel, (0..1024).map(|lane| (Some(lane), 0))));
            own.waiting
        };
        assert_eq!([flood(Channel::Audio), flood(Channel::Floor)], [MAX_WAITING, 2 * MAX_WAITING]);
        assert_eq!(own.failures, (400 - 128) * 1024);
    }
}
