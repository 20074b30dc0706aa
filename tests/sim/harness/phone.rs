//! A plain SIP phone with one codec.

use media::Codec;
use media::amr::FRAME_TIME;
use media::rtp::Header;
use media::voice::{Decoder, Encoder, Samples};
use sip::Response;

use super::{Leg, Peer, World, ms, pitches, sine};

const EVENT_TYPE: u8 = 101;

pub struct Phone {
    pub peer: Peer,
    pub leg: Option<Leg>,
    payload_type: u8,
    codec: Codec,
    encoder: Encoder,
    decoder: Decoder,
    sequence: u16,
    frames: u32,
}

impl Phone {
    pub fn new(user: &str, host: u8, codec: Codec) -> Self {
        let mut peer = Peer::new(user, &format!("127.0.3.{host}:5070"));
        let (payload_type, more) = match codec {
            Codec::AmrWb => (96, "a=rtpmap:96 AMR-WB/16000\r\na=fmtp:96 octet-align=1\r\n"),
            Codec::Opus => (111, "a=rtpmap:111 opus/48000/2\r\n"),
            Codec::G722 => (9, ""),
            Codec::Pcmu => (0, ""),
            Codec::Pcma => (8, ""),
            Codec::Imbe | Codec::Ambe | Codec::Tetra => unreachable!("no phone has a vocoder"),
        };
        peer.contact = format!("<sip:{user}@{}>", peer.sip);
        peer.sdp = format!(
            "{}m=audio {} RTP/AVP {payload_type} {EVENT_TYPE}\r\n{more}a=rtpmap:{EVENT_TYPE} telephone-event/8000\r\n",
            peer.sdp.split("m=audio").next().unwrap(),
            peer.audio.port()
        );
        let (encoder, decoder) = (Encoder::new(codec), Decoder::new(codec));
        Self { peer, leg: None, payload_type, codec, encoder, decoder, sequence: 0, frames: 0 }
    }

    pub fn registered(world: &mut World, user: &str, host: u8, codec: Codec) -> Self {
        let mut phone = Self::new(user, host, codec);
        assert_eq!(phone.peer.register(world, "").status, 200);
        phone
    }

    pub fn in_group(world: &mut World, user: &str, host: u8, codec: Codec) -> Self {
        let mut phone = Self::registered(world, user, host, codec);
        assert_eq!(phone.dial(world, "ops").status, 200);
        phone
    }

    /// Returns the first response.
    pub fn dial(&mut self, world: &mut World, number: &str) -> Response {
        let (start, sdp) = (format!("INVITE sip:{number}@127.0.0.1"), self.peer.sdp.clone());
        let response = self.peer.request(world, &start, "Content-Type: application/sdp", &sdp);
        if response.status == 200 {
            self.leg = Some(self.peer.acknowledge(world, &response));
        }
        response
    }

    pub fn answer(&mut self, world: &mut World) {
        self.leg = Some(self.peer.answer(world));
    }

    pub fn request(&mut self, world: &mut World, method: &str, headers: &str, body: &str) -> u16 {
        let Leg { target, dialog, .. } = self.leg.as_ref().unwrap();
        self.peer.request_once(world, &format!("{method} {target}"), &format!("{dialog}{headers}"), body).status
    }

    /// Sends the packets of one key press, with three copies of the last, and waits for the tone.
    pub fn key(&mut self, world: &mut World, key: char) {
        let code = "0123456789*#".find(key).unwrap() as u8;
        for step in 0..7 {
            self.send(world, EVENT_TYPE, &[code, if step < 4 { 10 } else { 0x8a }, step.min(4), 160]);
            world.run(FRAME_TIME);
        }
        self.frames += 32;
        world.run(ms(500));
    }

    pub fn encode(&mut self, samples: &Samples) -> Vec<u8> {
        self.encoder.encode(samples)
    }

    /// The next frame's time passes with this payload, or with a lost one.
    pub fn send_frame(&mut self, world: &mut World, payload: Option<&[u8]>) {
        match payload {
            Some(payload) => self.send(world, self.payload_type, payload),
            None => self.sequence += 1,
        }
        self.frames += 1;
    }

    /// One frame, and no time passes. Pitch 0 is silence.
    pub fn speak(&mut self, world: &mut World, pitch: u32) {
        let payload = self.encode(&sine(pitch, self.frames));
        self.send_frame(world, Some(&payload));
    }

    pub fn say(&mut self, world: &mut World, pitch: u32, frames: u32) {
        for _ in 0..frames {
            self.speak(world, pitch);
            world.run(FRAME_TIME);
        }
    }

    /// What has arrived since it last listened.
    pub fn sound(&mut self, world: &mut World) -> Vec<i16> {
        let packets = self.peer.take_rtp(world);
        packets.iter().flat_map(|(_, _, payload)| self.decoder.decode(payload).unwrap()).collect()
    }

    pub fn notes(&mut self, world: &mut World) -> Vec<u32> {
        pitches(&self.sound(world)).into_iter().map(|(pitch, _)| pitch).collect()
    }

    fn send(&mut self, world: &mut World, payload_type: u8, payload: &[u8]) {
        let (timestamp, mut packet) = (self.frames * self.codec.clock_rate() / 50, Vec::new());
        self.sequence += 1;
        Header { marker: false, payload_type, sequence: self.sequence, timestamp, ssrc: 0x77 }.write(&mut packet);
        world.send(self.peer.audio, self.leg.as_ref().unwrap().audio, &[&packet, payload].concat());
    }
}
