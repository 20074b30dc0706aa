//! The `[[bridge]]` entries.

use std::net::SocketAddr;
use std::time::Duration;

use media::Codec;
use service::fleet::{Fleet, UserId};

use super::new_id;
use crate::config::is_id;
use crate::config::reader::{Table, Value, ZERO, millis, seconds};

#[derive(Clone, Debug)]
pub struct BridgeConfig {
    pub id: String,
    pub user: UserId,
    /// Where the channel's speech goes, as a radio names it: a group, or `@` and a user.
    pub home: radio::Group,
    pub framing: Framing,
    pub listen: SocketAddr,
    pub peer: SocketAddr,
    /// The peer may send from another port than it listens on.
    pub any_port: bool,
    pub keying: Keying,
}

#[derive(Clone, Copy, Debug)]
pub enum Framing {
    Usrp,
    Rtp { codec: Codec, payload_type: u8 },
}

#[derive(Clone, Copy, Debug)]
pub struct Keying {
    /// Speech asks for the floor. Otherwise any audio does.
    pub by_voice: bool,
    pub key_up_delay: Duration,
    pub hang_time: Duration,
    pub echo_guard: Duration,
    /// The far end receives while it transmits, and does not send back what it is sent.
    pub full_duplex: bool,
}

impl Keying {
    pub(crate) fn new(by_voice: bool) -> Self {
        // A P25 bridge sends 180 ms of speech at a time.
        let hang_time = millis(if by_voice { 800 } else { 400 });
        Self { by_voice, key_up_delay: millis(200), hang_time, echo_guard: millis(500), full_duplex: false }
    }
}

impl BridgeConfig {
    /// Why the channel cannot be a member of this fleet.
    pub(crate) fn obstacle(&self, fleet: &Fleet) -> Option<String> {
        let (user, home) = (&self.user, &*self.home);
        let Some(account) = fleet.users.get(user) else { return Some(format!("there is no user {user}")) };
        if let Some(restraint) = account.restraint {
            return Some(format!("{user} is {}", restraint.name()));
        }
        if let Some(callee) = home.strip_prefix('@') {
            let is_known = fleet.users.get(callee).is_some() || fleet.aliases.get(callee).is_some();
            return (!is_known).then(|| format!("there is no user {callee}"));
        }
        match fleet.groups.fixed.get(home) {
            None => Some(format!("there is no group {home}")),
            Some(group) if !group.members.contains_key(user) => Some(format!("{user} is not a member of {home}")),
            Some(group) if group.disabled => Some(format!("{home} is disabled")),
            Some(group) if group.end_to_end && !group.trusted_endpoint => {
                Some(format!("{home} is encrypted end to end, and the server is not its trusted endpoint"))
            }
            Some(_) => None,
        }
    }

    pub(in crate::config) fn warnings(&self, fleet: &Fleet) -> Vec<String> {
        let Self { id, home, peer, .. } = self;
        let mut warnings = Vec::from_iter(self.obstacle(fleet).map(|cause| format!("bridge {id} is idle: {cause}")));
        if !peer.ip().is_loopback() {
            warnings.push(format!(
                "bridge {id} has no encryption, so others on the way to {peer} can hear and forge its speech; \
                 use a private link or a VPN"
            ));
        }
        if fleet.groups.fixed.get(&**home).is_some_and(|group| group.encrypted || group.trusted_endpoint) {
            warnings.push(format!("bridge {id} sends the speech of the encrypted group {home} in the clear"));
        }
        warnings
    }
}

pub(super) fn read(root: &mut Table<'_>) -> Vec<BridgeConfig> {
    let mut bridges = Vec::new();
    for mut table in root.entries("bridge").0 {
        let bridge = bridge(&mut table, &bridges);
        bridges.extend(bridge);
        table.finish();
    }
    bridges
}

fn bridge(table: &mut Table<'_>, others: &[BridgeConfig]) -> Option<BridgeConfig> {
    let (framing, peer) = link(table).unzip();
    let id = new_id(table, "bridge", "fire-vhf", |id| others.iter().any(|other| other.id == id));
    let user = table.require("user", "\"fire-vhf\"").and_then(|v| match name(v)? {
        user if others.iter().all(|other| other.user.as_str() != user) => Some(user),
        _ => v.reject("another bridge has this user", "give each channel a user of its own"),
    });
    let home = match (table.get("group"), table.get("calls")) {
        (Some(group), None) => name(group).map(Into::into),
        (None, Some(user)) => name(user).map(|user| format!("@{user}").into()),
        _ => {
            let help = "set `group` to the channel's group, or `calls` to the user that it calls privately";
            table.report("a bridge needs one of `group` and `calls`".into(), help.into());
            None
        }
    };
    let listen = table.require("listen", "\"127.0.0.1:34001\"").and_then(|v| listen(v, peer, others));
    let any_port = table.read("any_port", Value::boolean).unwrap_or(false);
    let keying = keying(table, matches!(framing, Some(Framing::Rtp { .. })));
    let (id, user) = (id?.into(), user?.into());
    Some(BridgeConfig { id, user, home: home?, framing: framing?, listen: listen?, peer: peer?, any_port, keying })
}

fn link(table: &mut Table<'_>) -> Option<(Framing, SocketAddr)> {
    let [usrp, rtp, codec, payload_type] = ["usrp", "rtp", "codec", "payload_type"].map(|key| table.get(key));
    match (usrp, rtp) {
        (Some(address), None) => match codec.or(payload_type) {
            Some(extra) => extra.reject(format!("USRP has no `{}`", extra.key()), "remove it, or use `rtp`"),
            None => Some((Framing::Usrp, peer(address)?)),
        },
        (None, Some(address)) => {
            let codec = codec.and_then(|v| v.choice(&Codec::ALL.map(|it| (it, it.name())))).unwrap_or(Codec::Pcmu);
            // RFC 3551 §6.
            let payload_type = payload_type.and_then(|v| v.integer(96..=127)).unwrap_or(match codec {
                Codec::Pcmu => 0,
                Codec::Pcma => 8,
                Codec::G722 => 9,
                _ => 96,
            });
            Some((Framing::Rtp { codec, payload_type }, peer(address)?))
        }
        _ => {
            let help = "set one of them to the far end's address, such as `usrp = \"127.0.0.1:32001\"`";
            table.report("a bridge needs one of `usrp` and `rtp`".into(), help.into());
            None
        }
    }
}

fn keying(table: &mut Table<'_>, is_rtp: bool) -> Keying {
    let by_voice = table.read("keying", |v| v.choice(&[(false, "carrier"), (true, "voice")]));
    let mut keying = Keying::new(by_voice.unwrap_or(is_rtp));
    table.set("key_up_delay", &mut keying.key_up_delay, |v| v.duration(ZERO..=seconds(3)));
    table.set("hang_time", &mut keying.hang_time, |v| v.duration(millis(100)..=seconds(10)));
    table.set("echo_guard", &mut keying.echo_guard, |v| v.duration(ZERO..=seconds(10)));
    table.set("full_duplex", &mut keying.full_duplex, Value::boolean);
    keying
}

fn name(value: Value<'_>) -> Option<&str> {
    value.parsed("an ID", "write the `id` that it has in the fleet", |id| is_id(id).then_some(id))
}

fn peer(value: Value<'_>) -> Option<SocketAddr> {
    let is_one_host = |it: &SocketAddr| !it.ip().is_unspecified() && !it.ip().is_multicast() && it.port() != 0;
    let help = "write IP:PORT, such as \"127.0.0.1:32001\"";
    value.parsed("the address of one host", help, |text| text.parse().ok().filter(is_one_host))
}

fn listen(value: Value<'_>, peer: Option<SocketAddr>, others: &[BridgeConfig]) -> Option<SocketAddr> {
    let help = "write IP:PORT, such as \"127.0.0.1:34001\"";
    let own: SocketAddr = value.parsed("an address to listen on", help, |text| text.parse().ok())?;
    match peer {
        Some(peer) if peer.is_ipv4() != own.is_ipv4() => {
            value.reject("`listen` and the far end differ in IP version", "use IPv4 for both, or IPv6")
        }
        Some(peer)
            if peer == own || peer.port() == own.port() && own.ip().is_unspecified() && peer.ip().is_loopback() =>
        {
            value.reject("the bridge would send to itself", "give `listen` the port that the far end sends to")
        }
        Some(peer) if own.ip().is_loopback() && !peer.ip().is_loopback() => {
            value.reject("the far end cannot reach a loopback address", "listen on this host's address in its network")
        }
        _ if own.port() != 0 && others.iter().any(|other| other.listen == own) => {
            value.reject("another bridge listens there", "give each channel a port of its own")
        }
        _ => Some(own),
    }
}
