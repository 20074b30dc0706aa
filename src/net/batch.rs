//! Sends many datagrams from one socket with one system call.

use std::net::SocketAddr;
use std::os::fd::BorrowedFd;

use rustix::net::SendFlags;

/// Returns how many could not be sent. One that fails does not hold up the others.
#[cfg(target_os = "linux")]
pub(crate) fn send<'a>(socket: BorrowedFd, datagrams: impl ExactSizeIterator<Item = (SocketAddr, &'a [u8])>) -> usize {
    use std::io::IoSlice;

    use rustix::net::{MMsgHdr, SendAncillaryBuffer, SocketAddrAny, sendmmsg};

    if datagrams.len() == 1 {
        return send_each(socket, datagrams);
    }
    let mut parts: Vec<_> = datagrams
        .map(|(to, bytes)| (SocketAddrAny::from(to), [IoSlice::new(bytes)], SendAncillaryBuffer::default()))
        .collect();
    let mut messages: Vec<_> =
        parts.iter_mut().map(|(to, bytes, control)| MMsgHdr::new_with_addr(to, bytes, control)).collect();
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
pub(crate) use send_each as send;

pub(crate) fn send_each<'a>(socket: BorrowedFd, datagrams: impl Iterator<Item = (SocketAddr, &'a [u8])>) -> usize {
    datagrams.filter(|(to, bytes)| rustix::net::sendto(socket, bytes, SendFlags::empty(), to).is_err()).count()
}

#[cfg(test)]
mod tests {
    use std::net::UdpSocket;
    use std::os::fd::AsFd;

    #[test]
    fn a_datagram_that_cannot_be_sent_does_not_stop_the_batch() {
        let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
        let (good, bad) = (socket.local_addr().unwrap(), "127.0.0.1:0".parse().unwrap());
        assert_eq!(super::send(socket.as_fd(), [(good, &b"a"[..]), (bad, b"b"), (good, b"c")].into_iter()), 1);
        for expected in [b"a", b"c"] {
            let mut received = [0];
            socket.recv(&mut received).unwrap();
            assert_eq!(&received, expected);
        }
    }
}
