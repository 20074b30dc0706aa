//! A browser's audio: one stream of Opus each way, over ICE-lite and DTLS-SRTP (RFC 8825).

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use media::Codec;
use media::amr::FRAME_SAMPLES;
use media::voice::{Decoder, Encoder};
use str0m::change::SdpOffer;
use str0m::media::{Frequency, MediaKind, MediaTime, Mid};
use str0m::net::{Protocol, Receive};
use str0m::{Candidate, Event, IceConnectionState, Input, Output, Rtc};
use tokio::net::UdpSocket;
use tokio::time::sleep_until;

use crate::audio::Samples;

/// 20 ms on Opus's RTP clock (RFC 7587 §4.1).
const TICKS: u64 = 960;
/// One frame of it (RFC 6716 §4.3). A steady stream keeps the browser's jitter buffer short, and costs no encoding.
const SILENCE: [u8; 3] = [0xf8, 0xff, 0xfe];
/// How long a packet waits for an earlier one.
const PATIENCE: Duration = Duration::from_millis(60);
const MAX_CONCEALED: u64 = 5;
const MAX_SPEECH: usize = 50 * FRAME_SAMPLES;

pub(super) struct Peer {
    rtc: Rtc,
    socket: UdpSocket,
    /// As the browser knows it.
    address: SocketAddr,
    deadline: Instant,
    audio: Option<Mid>,
    ticks: u64,
    /// `None` during silence.
    encoder: Option<Encoder>,
    decoder: Decoder,
    next_packet: Option<u64>,
    speech: VecDeque<i16>,
}

impl Peer {
    pub(super) fn answer(socket: UdpSocket, address: SocketAddr, offer: &str) -> anyhow::Result<(Self, String)> {
        let (now, offer) =
            (Instant::now(), SdpOffer::from_sdp_string(offer).context("the browser's offer is malformed")?);
        let mut rtc = Rtc::builder()
            .set_crypto_provider(Arc::new(str0m::crypto::from_feature_flags()))
            .set_ice_lite(true)
            .clear_codecs()
            .enable_opus(true, false)
            .set_reordering_timeout_audio(Some(PATIENCE))
            .build(now);
        rtc.add_local_candidate(
            Candidate::host(address, Protocol::Udp).context("media.address is not one for WebRTC")?,
        );
        let answer = rtc.sdp_api().accept_offer(offer).context("the browser's offer cannot be taken")?.to_sdp_string();
        let (decoder, speech) = (Decoder::new(Codec::Opus), VecDeque::new());
        let mut peer = Self {
            rtc,
            socket,
            address,
            deadline: now,
            audio: None,
            ticks: 0,
            encoder: None,
            decoder,
            next_packet: None,
            speech,
        };
        peer.drain()?;
        Ok((peer, answer))
    }

    /// The microphone's next 20 ms. Nothing is lost if it is cancelled.
    pub(super) async fn next(&mut self) -> anyhow::Result<Samples> {
        let mut buffer = [0; 2048];
        while self.speech.len() < FRAME_SAMPLES {
            tokio::select! {
                () = sleep_until(self.deadline.into()) => self.rtc.handle_input(Input::Timeout(Instant::now()))?,
                received = self.socket.recv_from(&mut buffer) => {
                    let parse = |(length, from)| Receive::new(Protocol::Udp, from, self.address, &buffer[..length]).ok();
                    let input = received.ok().and_then(parse).map(|received| Input::Receive(Instant::now(), received));
                    // What a stranger sends to the port is not accepted.
                    if let Some(input) = input.filter(|input| self.rtc.accepts(input)) {
                        self.rtc.handle_input(input)?;
                    }
                }
            }
            self.drain()?;
        }
        Ok(std::array::from_fn(|_| self.speech.pop_front().unwrap_or_default()))
    }

    /// It is called every 20 ms, with `None` for silence.
    pub(super) fn play(&mut self, now: Instant, sound: Option<&Samples>) -> anyhow::Result<()> {
        self.ticks += TICKS;
        let is_connected = self.rtc.is_connected();
        let Some(writer) = self.audio.filter(|_| is_connected).and_then(|mid| self.rtc.writer(mid)) else {
            return Ok(());
        };
        let payload_type = writer.payload_params().next().context("the browser has no Opus")?.pt();
        self.encoder.take_if(|_| sound.is_none());
        let encode = |sound| self.encoder.get_or_insert_with(|| Encoder::new(Codec::Opus)).encode(sound);
        let payload = sound.map_or_else(|| SILENCE.to_vec(), encode);
        writer.write(payload_type, now, MediaTime::new(self.ticks, Frequency::FORTY_EIGHT_KHZ), payload)?;
        self.drain()
    }

    /// str0m must be drained after everything that changes it.
    fn drain(&mut self) -> anyhow::Result<()> {
        loop {
            match self.rtc.poll_output()? {
                Output::Timeout(deadline) => {
                    self.deadline = deadline;
                    ensure!(self.rtc.is_alive(), "the browser has closed it");
                    return Ok(());
                }
                Output::Transmit(packet) => drop(self.socket.try_send_to(&packet.contents, packet.destination)),
                Output::Event(Event::MediaAdded(media)) if media.kind == MediaKind::Audio => {
                    self.audio.get_or_insert(media.mid);
                }
                Output::Event(Event::MediaData(data)) if Some(data.mid) == self.audio => {
                    self.decode(**data.seq_range.start(), &data.data)
                }
                Output::Event(Event::IceConnectionStateChange(state)) => {
                    ensure!(state != IceConnectionState::Disconnected, "nothing comes from the browser over UDP");
                }
                Output::Event(_) => {}
            }
        }
    }

    fn decode(&mut self, packet: u64, payload: &[u8]) {
        let missing = self.next_packet.replace(packet + 1).map_or(0, |next| packet.saturating_sub(next));
        (0..missing.min(MAX_CONCEALED)).for_each(|_| self.speech.extend(self.decoder.conceal()));
        self.speech.extend(self.decoder.decode(payload).unwrap_or_default());
        self.speech.truncate(MAX_SPEECH);
    }
}
