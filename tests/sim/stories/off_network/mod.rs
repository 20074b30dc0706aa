//! Radios with no server (TS 22.179 §7).

mod calls;
mod floor_control;
mod switching;

use crate::harness::*;

/// Each level has a role of its own. `desk` lacks the right.
const FLEET: &str = "
[[role]]
id = 'l1'
floor_priority = 10
allow = ['off-network', 'private-call', 'emergency-call', 'imminent-peril-call', 'emergency-alert']
[[role]]
id = 'l2'
floor_priority = 20
allow = ['off-network', 'override', 'off-network-switch', 'private-call', 'restrict-location', 'emergency-alert']
[[role]]
id = 'l3'
floor_priority = 30
allow = ['off-network', 'override', 'relay', 'emergency-call', 'emergency-alert', 'cancel-emergency']
[[role]]
id = 'l4'
floor_priority = 40
allow = ['off-network', 'override', 'relay', 'revoke', 'broadcast', 'cancel-emergency']
[[role]]
id = 'desk'
floor_priority = 15
allow = ['emergency-call', 'emergency-alert', 'cancel-emergency', 'regroup']
";
const USERS: [(&str, &str); 8] = [
    ("ann", "l1"),
    ("ben", "l1"),
    ("cal", "l1"),
    ("dee", "l2"),
    ("eve", "l3"),
    ("fay", "l4"),
    ("gus", "l4"),
    ("hq", "desk"),
];

/// `crew` has the `rules`. `spare` works off the network too, and `town` does not.
fn field(rules: &str) -> Field {
    field_with(rules, "")
}

/// Ann has the further keys.
fn field_with(rules: &str, ann: &str) -> Field {
    let user = |(id, role)| {
        let more = if id == "ann" { ann } else { "" };
        format!("[[user]]\nid = '{id}'\nalias = '{id}!'\npassword = 'secret'\nrole = '{role}'\n{more}\n")
    };
    let group = |id, keys: &str| format!("[[group]]\nid = '{id}'\nmembers = {:?}\n{keys}\n", USERS.map(|(id, _)| id));
    let groups = [
        group("crew", &format!("off_network = true\n{rules}")),
        group("spare", "off_network = true"),
        group("town", ""),
    ];
    Field::new(0, &format!("{FLEET}{}{}", USERS.map(user).concat(), groups.concat()))
}
