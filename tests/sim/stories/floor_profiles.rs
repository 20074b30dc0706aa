//! The floor fields that each radio gets.

use floor::wire;

use super::kit::*;
use crate::harness::*;

/// The IDs of the fields in the Floor Taken and the Floor Deny that Ann's radio gets.
fn field_ids(user_keys: &str, radio_keys: &str) -> Vec<Vec<u8>> {
    let radio = format!("[[radio]]\nid = 'old'\ninstance = 'urn:uuid:old'\n{radio_keys}\n");
    let mut world =
        World::new(&fleet(&[radio, user("ann", "trainee", user_keys), group("team", "ann bob", "queue_depth = 0")]));
    let (bob, mut ann) = (world.radio("bob", &["team"]), Peer::new("ann", "127.0.2.1:5070"));
    ann.contact += ";+sip.instance=\"<urn:uuid:old>\"";
    ann.register(&mut world, "");
    ann.affiliate(&mut world, &["team"]);
    world.press(bob, "team");
    let leg = ann.answer(&mut world);
    ann.press(&mut world, &leg);
    let packets = world.inboxes[&ann.floor].iter().flat_map(|(_, bytes)| wire::packets(bytes));
    packets.map(|packet| packet.unwrap().fields().map(|field| field.id).collect()).collect()
}

#[test]
fn a_users_or_a_radios_profile_chooses_the_floor_fields() {
    let (full, old) = ("floor_fields = 'full'", "floor_fields = 'v13.0'");
    assert_eq!(field_ids("", ""), [vec![4, 5, 8, 13, 14], vec![2]]);
    assert_eq!(field_ids(full, ""), [vec![4, 5, 8, 13, 14], vec![2, 13]]);
    assert_eq!(field_ids(full, old), [vec![106, 108, 111, 116], vec![104]]);
}
