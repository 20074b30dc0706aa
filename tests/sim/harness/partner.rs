//! A second system beside the first, at "north.example". Their link is as a datagram each way.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::Arc;

use radio::Profile;
use service::fleet::{Changes, Fleet};
use service::{Encryption, Partner, Settings};
use sip::{Flow, SocketId, Transport};
use talkburst::config::parse_fleet;

use super::world::start_server;
use super::{Handset, World, ms};

pub const PARTNER_IP: IpAddr = IpAddr::V4(Ipv4Addr::new(127, 9, 0, 1));
pub const LINK_PORT: u16 = 5062;
const LINK: [SocketAddr; 2] =
    [SocketAddr::new(IpAddr::V4(Ipv4Addr::LOCALHOST), LINK_PORT), SocketAddr::new(PARTNER_IP, LINK_PORT)];

pub(super) fn link_flow(local: SocketAddr, remote: SocketAddr) -> Flow {
    Flow { transport: Transport::Tls, socket: SocketId(1), local, remote }
}

impl World {
    /// Each has its fleet, and its terms for the other. Both insist on SRTP.
    pub fn with_partner(fleets: [&str; 2], agree: impl Fn(&mut Partner, &mut Partner)) -> Self {
        Self::with_partner_and(0, fleets, agree, |_| {})
    }

    pub fn with_partner_and(
        seed: u64,
        fleets: [&str; 2],
        agree: impl Fn(&mut Partner, &mut Partner),
        change: impl FnOnce(&mut Settings),
    ) -> Self {
        let mut terms = ["north.example", "example.org"].map(|domain| Partner::new(domain, LINK_PORT));
        let [ours, theirs] = &mut terms;
        agree(ours, theirs);
        let [ours, theirs] = terms;
        let mut world = Self::with(seed, fleets[0], |settings| {
            (settings.partners, settings.encryption) = (vec![ours], Encryption::Required);
            change(settings)
        });
        let fleet = Arc::new(parse_fleet(fleets[1]).unwrap_or_else(|problems| panic!("{problems}")));
        let settings = Settings { partners: vec![theirs], ..Settings::new("north.example") };
        world.servers.push(start_server(world.now, 77, &(settings, fleet), Some(PARTNER_IP)));
        (0..2).for_each(|server| world.connect_partner(server, true));
        world.run(ms(50));
        world
    }

    /// The connection that one of the two has made.
    pub fn connect_partner(&mut self, server: usize, is_connected: bool) {
        let flow = is_connected.then(|| link_flow(LINK[server], LINK[1 - server]));
        self.on_node(server, |service, now| service.set_partner_flow(now, 0, flow));
    }

    pub fn north_radio(&mut self, user: &str, groups: &[&str]) -> Handset {
        self.next_server = Some((Transport::Udp, PARTNER_IP));
        self.sign_in_as_northerner(user, groups, "secret")
    }

    pub fn reboot_in_the_north(&mut self, handset: Handset, profile: Profile) {
        self.next_server = Some((Transport::Udp, PARTNER_IP));
        self.reboot(handset, profile);
    }

    /// A user of the north, on a connection to the first system.
    pub fn visiting_radio(&mut self, user: &str, groups: &[&str], password: &str) -> Handset {
        self.next_server = Some((Transport::Tcp, LINK[0].ip()));
        self.sign_in_as_northerner(user, groups, password)
    }

    fn sign_in_as_northerner(&mut self, user: &str, groups: &[&str], password: &str) -> Handset {
        let handset = self.power_on(user, groups, None, |profile| {
            *profile = Profile { groups: profile.groups.clone(), ..Profile::new(user, password, "north.example") }
        });
        self.run(ms(100));
        handset
    }

    /// From the text of the old fleet to that of the new one.
    pub fn change_north_fleet(&mut self, texts: [&str; 2]) {
        let [old, new]: [Fleet; 2] = texts.map(|text| parse_fleet(text).unwrap());
        let changes = Changes::between(&old, &new);
        self.on_node(1, |service, now| service.set_fleet(now, Arc::new(new.clone()), &changes));
    }

    pub fn north_gauges(&self) -> service::Gauges {
        self.servers[1].service.gauges()
    }
}
