//! Floor control, speech payloads and key messages.

use std::sync::LazyLock;

use floor::multicast::{Keying, Subchannel};
use floor::{Connection, DenyCause, Envelope, Extension, FieldSet, Indicator, Message, wire};
use keys::eccsi::SIGNATURE;
use keys::{Identity, Key, Kms, Letter, Purpose};
use media::amr::{self, Decoder, Frame, Packing};

pub(crate) const TIME: i64 = 1_900_000_000;

pub(crate) static ANN: LazyLock<Identity> = LazyLock::new(|| {
    let kms = Kms::new(&[1; 32], "kms", 86_400).expect("the seed is good");
    kms.identity("sip:ann@x", [kms.certificate.period_at(TIME)]).expect("the seed is good")
});

/// Whatever is read can be written, and read again.
pub(crate) fn floor(input: &[u8]) -> bool {
    let mut out = Vec::new();
    for packet in wire::packets(input).flatten() {
        Envelope::decode(&packet)
            .inspect(|it| it.encode_for(FieldSet::Full, Indicator::NORMAL, Some("sip:a@x"), &mut out));
        Connection::decode(&packet).inspect(|it| it.encode(1, &mut out));
        Extension::decode(&packet).inspect(|it| it.encode(1, &mut out));
        Subchannel::decode(&packet).inspect(|it| it.encode(1, &mut out));
        Keying::decode(&packet).inspect(|it| it.encode(1, &mut out));
    }
    assert!(wire::packets(&out).all(|packet| packet.is_ok()));
    !out.is_empty()
}

pub(crate) fn floor_seeds() -> Vec<Vec<u8>> {
    let (talker, indicator) = (Some("sip:ann@x".into()), Indicator::EMERGENCY);
    let messages = [
        Message::Granted { seconds: 30, ssrc: Some(1), priority: 2, indicator },
        Message::Taken { talker, may_request: true, sequence: Some(1), indicator, ssrc: Some(1) },
        Message::Deny(DenyCause::QUEUE_FULL),
    ];
    let write = |message| {
        let mut out = Vec::new();
        Envelope::new(1, message).encode(&mut out);
        Extension { alias: Some("Ann".into()), ..Extension::default() }.encode(1, &mut out);
        Subchannel::Map { group: "g".into(), tmgi: [1; 6], address: ([239, 1, 1, 1], 5004).into() }.encode(1, &mut out);
        Keying::Heard { id: 1 }.encode(1, &mut out);
        out
    };
    messages.map(write).into()
}

/// An RTP packet, in either packing. Its frames survive repacking, and the decoder takes them.
pub(crate) fn amr(input: &[u8]) -> bool {
    let Some((_, payload)) = media::rtp::parse(input) else { return false };
    let unpacks = |is_aligned: bool| {
        let (mut frames, mut again, mut repacked) = (Vec::new(), Vec::new(), Vec::new());
        amr::unpack(payload, Packing::new(is_aligned), &mut frames)?;
        amr::pack(&frames, Packing::new(!is_aligned), &mut repacked);
        assert!(amr::unpack(&repacked, Packing::new(!is_aligned), &mut again).is_some() && again == frames);
        let mut decoder = Decoder::default();
        frames.iter().take(4).for_each(|frame| _ = decoder.decode(frame));
        Some(())
    };
    [true, false].map(unpacks).contains(&Some(()))
}

pub(crate) fn amr_seeds() -> Vec<Vec<u8>> {
    let frames = Vec::from_iter([Frame::new(2, &[0x55; 32]), Frame::new(9, &[0x55; 5])].into_iter().flatten());
    let write = |is_aligned| {
        let mut out = Vec::new();
        media::rtp::Header { marker: true, payload_type: 96, sequence: 1, timestamp: 2, ssrc: 3 }.write(&mut out);
        amr::pack(&frames, Packing::new(is_aligned), &mut out);
        out
    };
    [true, false].map(write).into()
}

/// Any user can sign anything, so an input that ends in 0xff is signed anew. That is slow, and reaches SAKKE.
pub(crate) fn mikey(input: &[u8]) -> bool {
    let resigned =
        input.split_last_chunk::<SIGNATURE>().filter(|_| input.ends_with(&[0xff]) && keys::time_of(input).is_some());
    let resigned = resigned.and_then(|(signed, _)| Some([signed, &ANN.sign(TIME, signed).ok()?].concat()));
    [Purpose::Group, Purpose::PrivateCall]
        .into_iter()
        .any(|purpose| ANN.open(resigned.as_deref().unwrap_or(input), purpose).is_ok())
}

pub(crate) fn mikey_seeds() -> Vec<Vec<u8>> {
    let seal = |(purpose, group)| {
        let letter = Letter { key: &Key::generate(purpose, &[7; 32]), receiver: &ANN.uri, time: TIME, group };
        ANN.seal(&letter).expect("Ann has keys for that time")
    };
    [(Purpose::Group, Some("sip:g@x")), (Purpose::PrivateCall, None)].map(seal).into()
}
