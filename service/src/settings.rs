//! What an operator chooses about the service, apart from the fleet.

use std::net::IpAddr;
use std::time::Duration;

use sip::digest::Algorithm;

use crate::fleet::Budget;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Encryption {
    /// Only SRTP and SRTCP, with keys only over TLS or loopback.
    Required,
    /// As `Required`, but floor control may be plain.
    Audio,
    /// Also plain RTP and floor control. Offers follow RFC 8643.
    Optional,
}

/// An address, and how many of its bits count.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Network(pub IpAddr, pub u8);

impl Network {
    pub(crate) fn contains(self, ip: IpAddr) -> bool {
        let alike = match (self.0, ip) {
            (IpAddr::V4(ours), IpAddr::V4(ip)) => (ours.to_bits() ^ ip.to_bits()).leading_zeros(),
            (IpAddr::V6(ours), IpAddr::V6(ip)) => (ours.to_bits() ^ ip.to_bits()).leading_zeros(),
            _ => return false,
        };
        alike >= self.1.into()
    }
}

#[derive(Clone, Debug)]
pub struct Settings {
    /// The host part of every MCPTT ID and group ID, and the digest realm.
    pub domain: String,
    /// The public service identity that radios address.
    pub service_uri: String,
    /// The algorithms that a challenge offers, in this order. Never empty.
    pub digest: Vec<Algorithm>,
    pub nonce_lifetime: Duration,
    /// The longest registration that is granted.
    pub max_registration: Duration,
    /// The session interval that the server asks for (RFC 4028). At least 90 s.
    pub session_expires: Duration,
    /// The most radios that can be signed in at once.
    pub max_radios: usize,
    /// Whether radios can sign in here with a password. Otherwise only a core says who sends a request.
    pub registrar: bool,
    /// Where else than from the cores themselves an asserted identity is believed.
    pub trusted: Vec<Network>,
    /// The radios' addresses in each mobile network that gives bearers.
    pub carriers: Vec<Vec<Network>>,
    pub partners: Vec<crate::Partner>,
    pub multicast: Vec<crate::MulticastBearer>,
    pub encryption: Encryption,
    /// How late an invited member can answer and still hear the call from its first frame.
    pub catch_up_window: Duration,
    pub floor: floor::Timers,
    pub budget: Budget,
    /// The ordinary calls that can wait for capacity, and for how long.
    pub queue_depth: usize,
    pub queue_timeout: Duration,
    /// The percentage of its time that a media thread can be busy and still take ordinary calls.
    pub max_load: u8,
    /// A location that is older is stale.
    pub max_location_age: Duration,
    /// The metres by which a radio must be outside an area to have left it.
    pub hysteresis: u32,
}

impl Settings {
    pub fn new(domain: &str) -> Self {
        Self {
            domain: domain.to_owned(),
            service_uri: format!("sip:mcptt@{domain}"),
            // SIPp and baresip read only the first challenge, and know only MD5.
            digest: vec![Algorithm::Md5, Algorithm::Sha256],
            nonce_lifetime: Duration::from_secs(3600),
            max_registration: Duration::from_secs(3600),
            session_expires: Duration::from_secs(1800),
            max_radios: 200_000,
            registrar: true,
            trusted: Vec::new(),
            carriers: Vec::new(),
            partners: Vec::new(),
            multicast: Vec::new(),
            encryption: Encryption::Required,
            catch_up_window: Duration::from_millis(2500),
            floor: floor::Timers::default(),
            budget: Budget { calls: 200_000, legs: 1_000_000 },
            queue_depth: 100,
            queue_timeout: Duration::from_secs(30),
            max_load: 80,
            max_location_age: Duration::from_secs(300),
            hysteresis: 25,
        }
    }
}
