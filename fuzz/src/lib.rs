//! Internal to Talkburst: each parser of ours, with what must hold for any input.

mod control;
mod links;
mod off_network;
mod signalling;

pub struct Target {
    pub name: &'static str,
    /// Returns whether the input was understood.
    pub run: fn(&[u8]) -> bool,
    /// Inputs that are.
    pub seeds: fn() -> Vec<Vec<u8>>,
}

pub const TARGETS: [Target; 8] = [
    Target { name: "sip", run: signalling::message, seeds: signalling::message_seeds },
    Target { name: "multipart", run: signalling::multipart, seeds: signalling::multipart_seeds },
    Target { name: "floor", run: control::floor, seeds: control::floor_seeds },
    Target { name: "amr", run: control::amr, seeds: control::amr_seeds },
    Target { name: "mikey", run: control::mikey, seeds: control::mikey_seeds },
    Target { name: "diameter", run: links::diameter, seeds: links::diameter_seeds },
    Target { name: "usrp", run: links::usrp, seeds: links::usrp_seeds },
    Target { name: "off-network", run: off_network::run, seeds: off_network::seeds },
];
