//! The floor control vectors (TS 24.380 §8), read and written.

use std::net::Ipv4Addr;

use floor::multicast::Subchannel;
use floor::wire::{self, Header, Packet, Writer};
use floor::{DenyCause, Envelope, Indicator, Message, RevokeCause, Source};
use serde_json::Value;

use crate::vectors::{self, list, number, text, unhex};

struct Vector {
    name: String,
    bytes: Vec<u8>,
    header: Header,
    items: Vec<Value>,
}

fn load() -> Option<Vec<Vector>> {
    let vectors: Vec<_> = list(&vectors::load("data/floor-vectors.json")?).iter().map(Vector::new).collect();
    assert!(vectors.len() >= 35);
    Some(vectors)
}

impl Vector {
    fn new(vector: &Value) -> Self {
        let stated = &vector["fields"];
        let header = Header {
            name: text(&stated["app"]).as_bytes().try_into().unwrap(),
            subtype: number(&stated["message_type"]),
            ack_required: stated["ack_required"].as_bool().unwrap(),
            ssrc: stated["ssrc"].is_number().then(|| number(&stated["ssrc"])),
        };
        let items = list(&stated["items"]).to_vec();
        Self { name: text(&vector["name"]).into(), bytes: unhex(&vector["hex"]), header, items }
    }

    fn stated_fields(&self) -> Vec<(u8, Vec<u8>)> {
        self.items.iter().map(|item| (number(&item["id"]), layout(text(&item["name"]), &item["value"]))).collect()
    }

    fn item(&self, name: &str) -> Option<&Value> {
        self.items.iter().find(|item| item["name"] == name).map(|item| &item["value"])
    }

    /// `None` for a message that on-network floor control does not model.
    fn stated_message(&self) -> Option<Message> {
        let indicator = Indicator(self.item("floor_indicator").map_or(0, number));
        let priority = self.item("floor_priority").map_or(0, number);
        let ssrc = self.item("audio_ssrc").map(number);
        let sequence = self.item("sequence_number").map(number);
        let needed = |name| self.item(name).unwrap();
        let cause = || number(&needed("reject_cause")["cause"]);
        Some(match (self.header.name == wire::FLOOR).then_some(self.header.subtype)? {
            0 => Message::Request { priority, indicator },
            1 => Message::Granted { seconds: number(needed("duration")), ssrc, priority, indicator },
            2 => Message::Taken {
                talker: Some(text(needed("granted_party_id")).into()),
                may_request: needed("permission_to_request") == 1,
                sequence,
                indicator,
                ssrc,
            },
            3 => Message::Deny(DenyCause(cause())),
            4 => Message::Release(indicator),
            5 => Message::Idle { sequence, indicator },
            6 => Message::Revoke(RevokeCause(cause())),
            7 => Message::RevokeRequest { talker: Some(text(needed("revoke_request_user_id")).into()), ssrc: None },
            8 => Message::QueuePositionRequest,
            9 => Message::QueuePosition {
                position: number(&needed("queue_info")["position"]),
                priority: number(&needed("queue_info")["priority"]),
            },
            10 => Message::Ack { source: Source(number(needed("source"))), subtype: number(needed("message_type")) },
            _ => return None,
        })
    }
}

/// A field's value in octets, from what a vector says that it means (§8.2.3, §8.3.3, §8.4.3).
fn layout(name: &str, value: &Value) -> Vec<u8> {
    let short = |value: &Value| number::<u16>(value).to_be_bytes().to_vec();
    let long = |value: &Value| number::<u32>(value).to_be_bytes().to_vec();
    let utf8 = |value: &Value| text(value).as_bytes().to_vec();
    let counted = |value: &Value| [vec![text(value).len() as u8], utf8(value)].concat();
    let each = |values: &Value, write: &dyn Fn(&Value) -> Vec<u8>| list(values).iter().flat_map(write).collect();
    let parts: Vec<Vec<u8>> = match name {
        "floor_priority" | "message_type" => vec![vec![number(value), 0]],
        "monitoring_state" => vec![vec![number(value)]],
        "media_flow_resume" => vec![vec![u8::from(value.as_bool().unwrap()) << 7, 0]],
        "audio_ssrc" => vec![long(value), vec![0, 0]],
        "queue_info" => vec![vec![number(&value["position"]), number(&value["priority"])]],
        "media_streams" => vec![vec![number(&value["audio_m_line"]), number(&value["control_m_line"])]],
        "reject_cause" => vec![short(&value["cause"]), utf8(&value["phrase"])],
        "location" => vec![vec![number(&value["type"])], unhex(&value["value_hex"])],
        "session_identity" => vec![vec![number(&value["session_type"])], utf8(&value["uri"])],
        "ssrc_list" => vec![vec![list(value).len() as u8, 0], each(value, &long)],
        "granted_users" | "functional_aliases" | "queued_users" => {
            vec![vec![list(value).len() as u8], each(value, &counted)]
        }
        "track_info" => {
            let kind = &value["participant_type"];
            let padding = vec![0; text(kind).len().next_multiple_of(4) - text(kind).len()];
            vec![vec![number(&value["queueing"])], counted(kind), padding, each(&value["references"], &long)]
        }
        "subchannel" => vec![
            vec![number::<u8>(&value["audio_m_line"]) << 4 | number::<u8>(&value["floor_m_line"]), 0],
            long(&value["floor_port"]),
            long(&value["media_port"]),
            text(&value["address"]).parse::<Ipv4Addr>().unwrap().octets().to_vec(),
        ],
        _ if name.ends_with("_hex") => vec![unhex(value)],
        _ if value.is_string() => vec![utf8(value)],
        _ => vec![short(value)],
    };
    parts.concat()
}

fn only_packet(bytes: &[u8]) -> Packet<'_> {
    let packets: Vec<_> = wire::packets(bytes).collect();
    assert_eq!(packets.len(), 1);
    packets[0].unwrap()
}

fn fields(packet: &Packet) -> Vec<(u8, Vec<u8>)> {
    packet.fields().map(|field| (field.id, field.value.to_vec())).collect()
}

#[test]
fn every_vector_decodes_to_its_stated_header_and_fields() {
    let Some(vectors) = load() else { return };
    for vector in vectors {
        let packet = only_packet(&vector.bytes);
        assert_eq!((packet.header, fields(&packet)), (vector.header, vector.stated_fields()), "{}", vector.name);
    }
}

#[test]
fn every_vector_is_rebuilt_from_its_stated_values() {
    let Some(vectors) = load() else { return };
    for vector in vectors {
        let mut rebuilt = Vec::new();
        let mut writer = Writer::new(&mut rebuilt, vector.header);
        for (id, value) in vector.stated_fields() {
            writer.field(id, &value);
        }
        assert_eq!(hex::encode(rebuilt), hex::encode(&vector.bytes), "{}", vector.name);
    }
}

#[test]
fn typed_messages_have_the_stated_values_and_encode_to_the_same() {
    /// These have fields that a typed message leaves out.
    const RICHER: [&str; 7] = [
        "floor_request",
        "floor_request_emergency_alias_location",
        "floor_granted_off_network_with_queue",
        "floor_taken_multi_talker",
        "floor_taken_multi_talker_ssrc_list",
        "floor_deny_phrase_ack",
        "floor_revoke_preempted",
    ];
    let Some(vectors) = load() else { return };
    let mut subtypes = std::collections::BTreeSet::new();
    for vector in vectors {
        let Vector { name, header, .. } = &vector;
        let track_info = vector.item("track_info").map(|value| layout("track_info", value));
        let stated = vector.stated_message().map(|message| Envelope {
            message,
            ssrc: header.ssrc.unwrap(),
            ack_required: header.ack_required,
            track_info: track_info.as_deref(),
            location: vector.item("location").and_then(|value| unhex(&value["value_hex"]).try_into().ok()),
        });
        assert_eq!(Envelope::decode(&only_packet(&vector.bytes)), stated, "{name}");

        let Some(stated) = stated else { continue };
        subtypes.insert(header.subtype);
        let mut encoded = Vec::new();
        stated.encode(&mut encoded);
        assert_eq!(Envelope::decode(&only_packet(&encoded)), Some(stated), "{name}");
        if !RICHER.contains(&name.as_str()) {
            assert_eq!(hex::encode(encoded), hex::encode(&vector.bytes), "{name}");
        }
    }
    assert_eq!(Vec::from_iter(subtypes), [0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10]);
}

#[test]
fn a_group_is_mapped_to_a_bearer_and_unmapped_as_the_vectors_say() {
    let Some(vectors) = load() else { return };
    let (group, address) = ("sip:fire-1@example.org".to_owned(), "233.252.0.1:50000".parse().unwrap());
    let map = Subchannel::Map { group: group.clone(), tmgi: [0, 0, 0x2a, 0, 0xf1, 0x10], address };
    for (name, stated) in
        [("mcmc_map_group_to_bearer", map), ("mcmc_unmap_group_to_bearer", Subchannel::Unmap { group })]
    {
        let (vector, mut encoded) = (vectors.iter().find(|vector| vector.name == name).unwrap(), Vec::new());
        stated.encode(vector.header.ssrc.unwrap(), &mut encoded);
        for bytes in [&vector.bytes, &encoded] {
            assert_eq!(
                (only_packet(bytes).header, Subchannel::decode(&only_packet(bytes))),
                (vector.header, Some(stated.clone()))
            );
        }
    }
}
