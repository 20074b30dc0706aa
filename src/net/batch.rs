//! Sends many datagrams from one socket with one system call.

use std::net::SocketAddr;
use std::os::fd::BorrowedFd;

use rustix::net::SendFlags;

/// A larger batch is no cheaper for each datagram, and keeps the thread from its sockets for longer.
pub(super) const MOST: usize = 64;

/// Takes up to `MOST`, and returns how many could not be sent. One that fails does not hold up the others.
#[cfg(target_os = "linux")]
pub(super) fn send<'a>(socket: BorrowedFd, datagrams: impl Iterator<Item = (SocketAddr, &'a [u8])>) -> usize {
    use std::io::IoSlice;

    use arrayvec::ArrayVec;
    use rustix::net::{MMsgHdr, SendAncillaryBuffer, SocketAddrAny, sendmmsg};

    let (mut parts, mut messages) = (ArrayVec::<_, MOST>::new(), ArrayVec::<_, MOST>::new());
    for (to, bytes) in datagrams {
        parts.push((SocketAddrAny::from(to), [IoSlice::new(bytes)], SendAncillaryBuffer::default()));
    }
    messages.extend(parts.iter_mut().map(|(to, bytes, control)| MMsgHdr::new_with_addr(to, bytes, control)));
    let (mut done, mut failed) = (0, 0);
    while done < messages.len() {
        match sendmmsg(socket, &mut messages[done..], SendFlags::empty()) {
            Ok(sent @ 1..) => done += sent,
            Ok(0) | Err(_) => (done, failed) = (done + 1, failed + 1),
        }
    }
    failed
}

#[cfg(not(target_os = "linux"))]
pub(super) fn send<'a>(socket: BorrowedFd, datagrams: impl Iterator<Item = (SocketAddr, &'a [u8])>) -> usize {
    datagrams.filter(|(to, bytes)| rustix::net::sendto(socket, bytes, SendFlags::empty(), to).is_err()).count()
}
