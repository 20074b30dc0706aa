//! A checked configuration, ready to run.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use super::{Blueprint, InterceptionConfig, SignOnConfig};
use service::Settings;
use service::fleet::Fleet;
use sip::Transport;

#[derive(Clone, Debug)]
pub struct Config {
    pub data_dir: PathBuf,
    pub service: Settings,
    pub fleet: Arc<Fleet>,
    pub fleet_file: FleetText,
    pub operations: Operations,
    pub sip: SipConfig,
    pub media: MediaConfig,
    pub http: HttpConfig,
    pub ims: ImsConfig,
    pub capture: Option<CaptureConfig>,
    pub sign_on: Option<SignOnConfig>,
    pub interception: Option<InterceptionConfig>,
    pub bridges: Vec<super::BridgeConfig>,
    pub cluster: Option<super::ClusterConfig>,
    pub partners: Vec<super::PartnerConfig>,
    pub carriers: Vec<super::CarrierConfig>,
    pub mb2: Vec<super::Mb2Config>,
    /// The file of the key that stored secrets are encrypted under.
    pub vault_key: PathBuf,
}

/// It has passwords, so it does not show in `Debug`.
#[derive(Clone, Default)]
pub struct FleetText {
    pub name: String,
    pub text: String,
}

impl std::fmt::Debug for FleetText {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.name)
    }
}

#[derive(Clone, Debug)]
pub struct Operations {
    /// PostgreSQL's URL. With `None`, SQLite in the data folder.
    pub database: Option<String>,
    pub records: Option<RecordsConfig>,
    pub json_log: bool,
    pub hep: Option<HepConfig>,
    /// The longest wait for talkers at SIGTERM.
    pub drain_time: Duration,
}

impl Default for Operations {
    fn default() -> Self {
        let records = Some(RecordsConfig::default());
        Self { database: None, records, json_log: false, hep: None, drain_time: Duration::from_secs(30) }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct RecordsConfig {
    pub keep_days: u32,
    pub keep_audio_days: u32,
    pub max_audio_megabytes: u32,
}

impl Default for RecordsConfig {
    fn default() -> Self {
        Self { keep_days: 365, keep_audio_days: 90, max_audio_megabytes: 10_000 }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct HepConfig {
    pub collector: SocketAddr,
    pub agent_id: u32,
}

#[derive(Clone, Debug, Default)]
pub struct ImsConfig {
    /// The best first.
    pub cores: Vec<CoreName>,
    /// With `None`, the system's.
    pub name_server: Option<SocketAddr>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct CoreName {
    pub transport: Transport,
    /// A name, or an IP address without brackets.
    pub host: String,
    /// Without one, a name is looked up as SRV records.
    pub port: Option<u16>,
}

impl CoreName {
    pub(crate) const DEFAULT_PORT: u16 = 5060;

    /// `None` for a name.
    pub(crate) fn address(&self) -> Option<SocketAddr> {
        Some(SocketAddr::new(self.host.parse().ok()?, self.port.unwrap_or(Self::DEFAULT_PORT)))
    }
}

#[derive(Clone, Debug)]
pub struct CaptureConfig {
    /// A file for each call, and not one for all traffic.
    pub per_call: bool,
    /// For the whole folder.
    pub max_bytes: u64,
    pub blueprint: Blueprint,
}

#[derive(Clone, Debug)]
pub struct SipConfig {
    pub listen: Vec<Listener>,
    /// Present whenever a listener uses TLS.
    pub tls: Option<Arc<rustls::ServerConfig>>,
    /// The most TCP and TLS connections that are open at once.
    pub max_connections: usize,
    pub dscp: u8,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Listener {
    pub transport: Transport,
    /// Port 0 lets the system choose.
    pub address: SocketAddr,
    /// The address that radios reach this listener at. Never a wildcard.
    pub advertise: IpAddr,
}

impl Listener {
    /// Where the console's radios seem to connect, for IPv4 and IPv6. No socket is there.
    pub(crate) const INNER: [Self; 2] = [Self::inner(LOOPBACK), Self::inner(IpAddr::V6(Ipv6Addr::LOCALHOST))];

    const fn inner(ip: IpAddr) -> Self {
        Self { transport: Transport::Tcp, address: SocketAddr::new(ip, 5060), advertise: ip }
    }
}

#[derive(Clone, Debug)]
pub struct MediaConfig {
    /// One address, or one of each IP version.
    pub addresses: Vec<MediaAddress>,
    pub ports: RangeInclusive<u16>,
    /// With `None`, one less than the machine has cores, from 1 to 8.
    pub threads: Option<usize>,
    /// How many port sets each thread opens, if `ports` has room. A set spans 4 port numbers.
    pub port_sets: usize,
    pub audio_dscp: u8,
    pub floor_dscp: u8,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct MediaAddress {
    pub bind: IpAddr,
    /// The address that SDP names. Never a wildcard.
    pub advertise: IpAddr,
}

#[derive(Clone, Debug)]
pub struct HttpConfig {
    pub listen: SocketAddr,
    pub tls: Option<Arc<rustls::ServerConfig>>,
    /// What a command on this machine trusts.
    pub certificate: Option<PathBuf>,
    /// The API is served without TLS beyond loopback, for a proxy that adds it.
    pub plain_api: bool,
    pub map: Option<MapTiles>,
}

/// What the console draws its map on.
#[derive(Clone, Debug, serde::Serialize)]
pub struct MapTiles {
    pub url: String,
    #[serde(skip)]
    pub origin: String,
    pub attribution: String,
}

impl HttpConfig {
    /// Whether tokens can be sent here safely.
    pub(crate) fn serves_api(&self) -> bool {
        self.tls.is_some() || self.plain_api || self.listen.ip().is_loopback()
    }

    pub(crate) fn scheme(&self) -> &'static str {
        if self.tls.is_some() { "https" } else { "http" }
    }
}

const LOOPBACK: IpAddr = IpAddr::V4(Ipv4Addr::LOCALHOST);
/// Expedited Forwarding, for voice (RFC 4594 §4.1).
pub(crate) const DSCP_VOICE: u8 = 46;
/// Class Selector 5, for signalling (RFC 4594 §4.2).
pub(crate) const DSCP_SIGNALLING: u8 = 40;

impl Default for SipConfig {
    fn default() -> Self {
        let on_loopback =
            |transport| Listener { transport, address: SocketAddr::new(LOOPBACK, 5060), advertise: LOOPBACK };
        Self {
            listen: vec![on_loopback(Transport::Udp), on_loopback(Transport::Tcp)],
            tls: None,
            max_connections: 100_000,
            dscp: DSCP_SIGNALLING,
        }
    }
}

impl Default for MediaConfig {
    fn default() -> Self {
        Self {
            addresses: vec![MediaAddress { bind: LOOPBACK, advertise: LOOPBACK }],
            ports: 20000..=29999,
            threads: None,
            port_sets: 64,
            audio_dscp: DSCP_VOICE,
            floor_dscp: DSCP_SIGNALLING,
        }
    }
}

impl Default for HttpConfig {
    fn default() -> Self {
        Self { listen: SocketAddr::new(LOOPBACK, 8080), tls: None, certificate: None, plain_api: false, map: None }
    }
}
