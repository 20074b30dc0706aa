//! What a stranger can send off the network, and what a member can send under the key.

#[allow(dead_code, reason = "only its reading and writing are wanted")]
#[path = "../../radio/src/off_network/cover.rs"]
mod cover;
#[path = "../../radio/src/off_network/monp.rs"]
mod monp;
#[path = "../../radio/src/off_network/packet.rs"]
mod packet;

use std::time::{Duration, Instant};

use floor::off_network::{Claim, Floor, Gateway, Message as FloorMessage, Rules};
use floor::participant::Talker;
use floor::{Hears, Rank, Urgency};
use keys::Key;

use crate::control::{ANN, TIME};
use cover::Cover;
use monp::{CallName, Change, Message, Step};
use packet::Packet;

const SECOND: Duration = Duration::from_secs(1);
const BETWEEN: &[u8] = b"||";

fn claim(ssrc: u32) -> Claim {
    let talker = Talker { id: Some("sip:ann@x".into()), alias: Some("Ann".into()), ..Talker::default() };
    let rank = Rank { urgency: Urgency::Normal, priority: ssrc as u8 };
    Claim { ssrc, talker, rank, may_override: true, is_broadcast: false, is_from_server: false }
}

/// Packets with `BETWEEN` between them, 100 ms apart, for a radio that holds its key and for a relay.
pub(crate) fn run(input: &[u8]) -> bool {
    assert!(Cover::new(&Key::new(1, &[1; 16], &[1; 16]), 1, 0).open(TIME * 1000, input).is_err());
    let (talk_limit, is_dual) = (SECOND * 2, input.len().is_multiple_of(2));
    let rules =
        Rules { talk_limit, talk_warning: SECOND, queue_depth: 2, queue_timeout: SECOND, is_dual, hears: Hears::Both };
    let (mut now, mut rest, mut count) = (Instant::now(), input, 0);
    let (mut floor, mut gateway) = (Floor::new(rules), Gateway::new(now, 9, 2));
    floor.press(now, claim(5));
    while !rest.is_empty() {
        let end = rest.windows(2).position(|it| it == BETWEEN).unwrap_or(rest.len());
        let packet = Packet::decode(&[0; 23], &rest[..end], &ANN);
        (rest, count) = (rest.get(end + 2..).unwrap_or_default(), count + usize::from(packet.is_some()));
        match packet {
            Some(Packet::Floor(message)) => {
                floor.handle_message(now, message.clone());
                gateway.handle_message(now, message);
            }
            Some(Packet::Audio(header, _)) => {
                _ = (floor.handle_audio(now, header.ssrc), gateway.handle_audio(now, header.ssrc))
            }
            Some(Packet::Call(message)) => message.encode(&mut Vec::new()),
            Some(Packet::Private(_)) | None => {}
        }
        now += SECOND / 10;
        floor.handle_timeout(now);
        gateway.handle_timeout(now);
        assert!(
            floor.poll_timeout().is_none_or(|due| due > now) && gateway.poll_timeout() > now,
            "a timer does not move on"
        );
        std::iter::from_fn(|| floor.poll_message().or_else(|| gateway.poll_message()))
            .for_each(|it| it.encode(&mut Vec::new()));
    }
    count > 0
}

pub(crate) fn seeds() -> Vec<Vec<u8>> {
    let (group, user) = (monp::Id::from("sip:g@x"), monp::Id::from("sip:ann@x"));
    let call = CallName { started: 1, number: 2, originator: user.clone() };
    let step = Step::Setup { is_manual: true, is_emergency: false, sdp: b"v=0".into() };
    let calls = [
        Message::Announcement {
            group: group.clone(),
            call,
            change: Change::default(),
            refresh_ms: 400,
            sdp: b"v=0".into(),
            is_response: true,
        },
        Message::Alert { group, user: user.clone(), organization: "o".into(), location: Some([1; 6]) },
        Message::Private { number: 1, caller: user.clone(), callee: user, step },
    ];
    let floors = [
        FloorMessage::Request(claim(3)),
        FloorMessage::Granted { from: 3, keeps: false, to: claim(5), queue: vec![((&claim(2)).into(), 2)] },
        FloorMessage::Request(claim(7)),
        FloorMessage::Taken(claim(7)),
        FloorMessage::Release((&claim(7)).into()),
        FloorMessage::Beacon { ssrc: 1 },
    ];
    let write = |packet: Packet| packet.encode(&[0; 23], &ANN, TIME);
    calls.map(Packet::Call).map(write).into_iter().chain([floors.map(Packet::Floor).map(write).join(BETWEEN)]).collect()
}
