//! Opens what a leg has sent, and hands it to the leg's room.

use std::net::SocketAddr;

use floor::multicast::Keying;
use floor::{Connection, Envelope, wire};

use super::leg::LegKey;
use super::phone::Handset;
use super::room::Room;
use super::{Channel, Context, Discard, Event};
use crate::{rtp, srtp};

/// Opens a datagram that can only be this leg's, learns the leg's address from it, and acts on it.
pub(super) fn receive(
    mut room: Option<&mut Room>,
    cx: &mut Context,
    key: LegKey,
    channel: Channel,
    from: SocketAddr,
    packet: &mut [u8],
) -> Result<(), Discard> {
    let leg = &mut cx.legs[key];
    let heard = |room: &mut Option<&mut Room>, cx: &mut Context| {
        let moved = cx.routes.latch(key, &mut cx.legs[key], channel, from);
        if let Some(room) = room {
            room.on_heard(cx, key, moved && channel == Channel::Floor);
        }
    };
    if is_bare_keep_alive(packet) {
        if !leg.is_protected(channel) {
            heard(&mut room, cx);
        }
    } else if channel == Channel::Floor {
        let compound = leg.floor.open_rtcp(packet)?;
        if wire::packets(compound).next().is_some_and(|first| first.is_err()) {
            return Err(Discard::Malformed);
        }
        heard(&mut room, cx);
        for packet in wire::packets(compound).flatten() {
            if let (Some(envelope), Some(room)) = (Envelope::decode(&packet), &mut room) {
                room.handle_floor(cx, key, &envelope)?;
            } else if let (Some(Keying::Heard { id }), Some(room)) = (Keying::decode(&packet), &mut room) {
                room.multicast().into_iter().for_each(|multicast| multicast.on_heard(cx, key, id));
            } else if let Some(Connection::Acknowledge { accepted }) = Connection::decode(&packet)
                && std::mem::take(&mut cx.legs[key].awaits_acknowledge)
            {
                cx.events.push_back(Event::Acknowledged { leg: cx.legs[key].id, accepted });
            }
        }
    } else if rtp::is_rtcp(packet) {
        if !leg.reporter.handle_report(cx.now, leg.audio.open_rtcp(packet)?) {
            return Err(Discard::Malformed);
        }
        heard(&mut room, cx);
    } else {
        let (header, payload) = if leg.is_sealed { as_it_is(packet)? } else { leg.audio.open_rtp(packet)? };
        if leg.phone.is_some() && channel == Channel::Audio && !payload.is_empty() {
            heard(&mut room, cx);
            return Handset { cx, key }.receive(room, &header, payload);
        }
        // RTP without payload keeps a NAT open (RFC 6263 §4.6), and is not talking.
        if channel != Channel::Audio || !(payload.is_empty() || leg.format.accepts(header.payload_type)) {
            return Err(Discard::Malformed);
        }
        heard(&mut room, cx);
        if !payload.is_empty() {
            room.ok_or(Discard::NoFloor)?.handle_audio(cx, key, &header, payload)?;
        }
    }
    Ok(())
}

/// The whole of an end-to-end packet stands for its payload, if it has one.
pub(super) fn as_it_is(packet: &[u8]) -> Result<(rtp::Header, &[u8]), Discard> {
    let (header, length) = rtp::Header::parse(packet).ok_or(Discard::Malformed)?;
    Ok((header, if length < packet.len() { packet } else { &[] }))
}

/// An empty datagram, or STUN (RFC 6263 §4.1 and §4.4).
pub(super) fn is_bare_keep_alive(packet: &[u8]) -> bool {
    packet.is_empty() || packet[0] < 4 && rtp::word(packet, 4) == Some(0x2112_a442)
}

impl From<srtp::Error> for Discard {
    fn from(error: srtp::Error) -> Self {
        match error {
            srtp::Error::Malformed => Self::Malformed,
            srtp::Error::Forged | srtp::Error::UnknownKey => Self::Forged,
            srtp::Error::Replayed => Self::Duplicate,
        }
    }
}
