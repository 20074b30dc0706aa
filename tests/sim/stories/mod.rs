mod acknowledged;
mod administration;
mod affiliation;
mod alerts;
mod aliases;
mod bearers;
mod board;
mod broadcast;
mod broadcast_groups;
mod busy_radios;
mod call_backs;
mod call_ends;
mod calls;
mod capacity;
mod cluster;
mod crowd;
mod dual_floor;
mod emergency;
mod end_to_end;
mod every_feature;
mod first_word;
mod floor_control;
mod floor_profiles;
mod group_status;
mod hazards;
mod hostile;
mod identities;
mod ims;
mod kit;
mod land_mobile;
mod large_calls;
mod limits;
mod listening;
mod location;
mod media_paths;
mod mixing;
mod multicast;
mod off_network;
mod overload;
mod partners;
mod phones;
mod pre_established;
mod preconditions;
mod priority;
mod private_calls;
mod railway;
mod random_fleet;
mod regroups;
mod remote_control;
mod sessions;
mod sign_in;
mod sign_on;
mod territory;

use sip::{Response, mcptt};

/// A response's status and MCPTT warning code.
fn verdict(response: &Response) -> (u16, Option<u16>) {
    (response.status, mcptt::warning_code(&response.headers))
}

fn numbers(range: std::ops::Range<u32>) -> Vec<u32> {
    range.collect()
}

/// `TALKBURST_SEEDS` says how many a random test runs, and `TALKBURST_FIRST_SEED` where it starts.
fn seeds(usual: u64) -> std::ops::Range<u64> {
    let number = |name, default| std::env::var(name).map_or(default, |text| text.parse().unwrap());
    let first = number("TALKBURST_FIRST_SEED", 0);
    first..first + number("TALKBURST_SEEDS", usual)
}
