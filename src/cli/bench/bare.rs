//! The baseline: what the kernel alone charges for the same packets to the same sockets.

use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::time::{Duration, Instant};

use anyhow::ensure;
use media::amr::FRAME_TIME;
use rustix::time::{ClockId, clock_gettime};

use super::cores::Cores;

/// Sends one packet to every listener each 20 ms, from the server's core. Returns the CPU time.
pub(super) fn run(cores: Cores, listeners: &[SocketAddr], bytes: usize, frames: u32) -> anyhow::Result<Duration> {
    cores.pin_to_server();
    // It looks like RTP, so the radios check its tag and are as busy as with real audio.
    let mut packet = vec![0; bytes];
    packet[..2].copy_from_slice(&[0x80, 96]);
    measure(listeners, &packet, frames)
}

#[cfg(target_os = "linux")]
fn measure(listeners: &[SocketAddr], packet: &[u8], frames: u32) -> anyhow::Result<Duration> {
    use rustix::net::{MMsgHdr, SendAncillaryBuffer, SendFlags, SocketAddrAny, sendmmsg};

    let socket = UdpSocket::bind((Ipv4Addr::LOCALHOST, 0))?;
    crate::net::socket::never_fragment(&socket);
    let packet = [std::io::IoSlice::new(packet)];
    let mut parts: Vec<_> =
        listeners.iter().map(|&to| (SocketAddrAny::from(to), SendAncillaryBuffer::default())).collect();
    let mut messages: Vec<_> =
        parts.iter_mut().map(|(to, control)| MMsgHdr::new_with_addr(to, &packet, control)).collect();
    paced(frames, || {
        messages.chunks_mut(1024).all(|batch| sendmmsg(&socket, batch, SendFlags::empty()) == Ok(batch.len()))
    })
}

#[cfg(not(target_os = "linux"))]
fn measure(listeners: &[SocketAddr], packet: &[u8], frames: u32) -> anyhow::Result<Duration> {
    let socket = UdpSocket::bind((Ipv4Addr::LOCALHOST, 0))?;
    paced(frames, || listeners.iter().all(|to| socket.send_to(packet, to).is_ok()))
}

fn paced(frames: u32, mut send_to_all: impl FnMut() -> bool) -> anyhow::Result<Duration> {
    let cpu_time = || Duration::try_from(clock_gettime(ClockId::ThreadCPUTime));
    let (start, before) = (Instant::now(), cpu_time()?);
    for frame in 1..=frames {
        ensure!(send_to_all(), "the bare loop could not send");
        std::thread::sleep((start + FRAME_TIME * frame).saturating_duration_since(Instant::now()));
    }
    Ok(cpu_time()? - before)
}
