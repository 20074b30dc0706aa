//! What outside systems send: Diameter and USRP.

#[expect(dead_code, reason = "only its reading and writing are wanted")]
#[path = "../../src/carrier/diameter/message.rs"]
mod diameter;
#[path = "../../src/bridge/usrp.rs"]
mod usrp;

use bytes::BytesMut;

use diameter::{Avps, Message, Name, REQUEST};

const GROUP: Name = Name::new(517, 10415);
const VALUE: Name = Name::new(263, 0);

/// What is read is written in a form that is read the same.
pub(crate) fn diameter(input: &[u8]) -> bool {
    let (mut stream, mut count) = (BytesMut::from(input), 0);
    while let Ok(Some(message)) = Message::take(&mut stream) {
        for avps in message.avps.groups(GROUP).chain([message.avps.clone()]) {
            let _ = (avps.number(VALUE), avps.text(VALUE), avps.address(VALUE), avps.groups(GROUP).count());
        }
        let written = message.encode();
        assert_eq!(Message::take(&mut written[..].into()).ok().flatten().map(|again| again.encode()), Some(written));
        count += 1;
    }
    count > 0
}

pub(crate) fn diameter_seeds() -> Vec<Vec<u8>> {
    let avps =
        Avps(vec![GROUP.group([VALUE.address([192, 0, 2, 1].into()), GROUP.number(7_u8)]), VALUE.bytes("abcde")]);
    vec![Message { flags: REQUEST, command: 265, avps, ..Message::default() }.encode()]
}

pub(crate) fn usrp(input: &[u8]) -> bool {
    let packet = usrp::parse(input);
    if let Some(usrp::Packet::Voice { sequence, samples }) = &packet {
        assert!(samples.len() == 160 && usrp::parse(&usrp::write(*sequence, samples)) == packet);
    }
    packet.is_some()
}

pub(crate) fn usrp_seeds() -> Vec<Vec<u8>> {
    vec![usrp::write(1, &[0x1234; 160]), usrp::write(2, &[])]
}
