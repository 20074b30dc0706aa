//! The SIP that a service and its radios write to each other, in memory.

use std::net::{Ipv4Addr, SocketAddr};
use std::time::Instant;

use bytes::Bytes;
use floor::Urgency;
use radio::{Command, Profile, Radio};
use service::{Service, Settings, Topology};
use sip::sdp::Ports;
use sip::{Flow, SocketId, Transport};

pub(crate) const DOMAIN: &str = "example.org";
pub(crate) const USER_ALIAS: &str = "</tb:user-alias> & \"消防\" 'إطفاء' ]]>";
pub(crate) const GROUP_ALIAS: &str = "<Пожарные> & \"спасатели\"";
pub(crate) const ORGANIZATION: &str = "Fire & Rescue <東京>";

const USERS: [&str; 3] = ["chief", "covert", "recruit"];
const SERVER_PORT: u16 = 5060;
const FIRST_RADIO_PORT: u16 = 6000;

pub(crate) fn service(now: Instant) -> Service {
    let fleet = format!(
        r#"
        organization = [{{ id = "fire", name = '''{ORGANIZATION}''' }}]
        role = [{{ id = "commander", allow = ["emergency-call", "imminent-peril-call", "emergency-alert", "broadcast", "private-call"] }}]
        user = [
            {{ id = "chief", password = "secret", organization = "fire", role = "commander", alias = '''{USER_ALIAS}''' }},
            {{ id = "covert", password = "secret", organization = "fire", alias = "Covert", hide_identity = true }},
            {{ id = "recruit", password = "secret" }},
        ]
        group = [
            {{ id = "ops", members = {USERS:?}, alias = '''{GROUP_ALIAS}''' }},
            {{ id = "lounge", members = {USERS:?}, mode = "chat" }},
        ]
        "#
    );
    let topology = Topology { addresses: vec![Ipv4Addr::LOCALHOST.into()], port_sets: vec![vec![20_000, 20_004]] };
    Service::new(now, [0; 32], Settings::new(DOMAIN), talkburst::config::parse_fleet(&fleet).unwrap().into(), topology)
}

/// The service's flow to a peer.
pub(crate) fn flow_to(port: u16) -> Flow {
    let [local, remote] = [SERVER_PORT, port].map(|port| SocketAddr::from((Ipv4Addr::LOCALHOST, port)));
    Flow { transport: Transport::Udp, socket: SocketId(1), local, remote }
}

/// Every message of a session in which radios sign in, one makes a call, and all sign out.
pub(crate) fn of_call(caller: &str, group: &str, urgency: Urgency) -> Vec<Bytes> {
    let mut exchange = Exchange::new();
    exchange.deliver();
    exchange.command(caller, Command::Press(group.into(), urgency));
    exchange.command(caller, Command::Deaffiliate("ops".into()));
    for user in USERS {
        exchange.command(user, Command::SignOut);
    }
    exchange.messages
}

/// The same for every kind of call, both served and refused.
pub(crate) fn of_all_calls() -> Vec<Bytes> {
    let mut messages = of_call("covert", "ops", Urgency::Normal);
    messages.extend(of_call("recruit", "lounge", Urgency::Normal));
    for urgency in [Urgency::Normal, Urgency::ImminentPeril, Urgency::Emergency] {
        messages.extend(["chief", "recruit"].into_iter().flat_map(|caller| of_call(caller, "ops", urgency)));
    }
    messages
}

struct Exchange {
    now: Instant,
    service: Service,
    radios: Vec<Radio>,
    messages: Vec<Bytes>,
}

impl Exchange {
    fn new() -> Self {
        let now = Instant::now();
        let radios = USERS.into_iter().zip(FIRST_RADIO_PORT..).map(|(user, port)| {
            let profile = Profile { groups: vec!["ops".into()], ..Profile::new(user, "secret", DOMAIN) };
            let down = flow_to(port);
            let up = Flow { local: down.remote, remote: down.local, ..down };
            let line = Ports { ip: up.local.ip(), audio: port * 4, floor: port * 4 + 2 };
            Radio::new(now, [port as u8; 32], profile, up, vec![line])
        });
        Self { now, service: service(now), radios: radios.collect(), messages: Vec::new() }
    }

    fn command(&mut self, user: &str, command: Command) {
        let place = USERS.iter().position(|known| *known == user).unwrap();
        self.radios[place].handle_command(self.now, command);
        self.deliver();
    }

    /// Until nobody has more to say.
    fn deliver(&mut self) {
        loop {
            let before = self.messages.len();
            for (radio, port) in self.radios.iter_mut().zip(FIRST_RADIO_PORT..) {
                while let Some(transmit) = radio.poll_transmit() {
                    self.service.handle_sip(self.now, flow_to(port), &transmit.bytes);
                    self.messages.push(transmit.bytes);
                }
            }
            while let Some(transmit) = self.service.poll_transmit() {
                let place = usize::from(transmit.flow.remote.port() - FIRST_RADIO_PORT);
                self.radios[place].handle_sip(self.now, &transmit.bytes);
                self.messages.push(transmit.bytes);
            }
            if self.messages.len() == before {
                return;
            }
        }
    }
}
