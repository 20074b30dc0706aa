//! The command line of `talkburst radio`.

use std::net::{IpAddr, Ipv4Addr};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::ensure;
use clap::builder::{PossibleValuesParser, TypedValueParser};
use radio::Profile;
use sip::body::Location;
use sip::sdp::{Security, Suite};

use super::order::{is_address, location};
use super::uplink::Server;
use crate::config::{DOMAIN_HELP, is_domain};

#[derive(Clone, clap::Args)]
pub(in crate::cli) struct Args {
    /// Who signs in: alice, or alice@DOMAIN
    #[arg(long, value_name = "ID", required_unless_present = "unauthenticated_alert")]
    user: Option<String>,
    /// The user's password; asked for if absent
    #[arg(long, env = "TALKBURST_PASSWORD", hide_env_values = true, allow_hyphen_values = true)]
    pub(super) password: Option<String>,
    /// Sign on here as a 3GPP radio does, and fetch the settings and the keys
    #[arg(long, value_parser = crate::config::base_url, conflicts_with = "unauthenticated_alert")]
    pub(super) url: Option<String>,
    /// A file of `talkburst keys export`, whose passphrase is in TALKBURST_KEYS_PASSPHRASE; with --url or --link it is kept current
    #[arg(long, value_name = "FILE", conflicts_with = "unauthenticated_alert")]
    pub(super) keys: Option<PathBuf>,
    /// Talk to radios directly when there is no server, on the interface that has this address; repeat for more
    #[arg(long = "link", value_name = "IP", conflicts_with = "unauthenticated_alert")]
    pub(super) links: Vec<Ipv4Addr>,
    /// Carry groups between the network and the links, and from link to link
    #[arg(long, requires = "links")]
    pub(super) relay: bool,
    /// Make and take private calls only with end-to-end encryption
    #[arg(long)]
    pub(super) end_to_end: bool,
    /// udp://, tcp:// or tls://, then a host and perhaps a port [default: as --url says, none with --link, or else udp://127.0.0.1:5060]
    #[arg(long, value_name = "URL")]
    pub(super) server: Option<Server>,
    /// The host part of user and group IDs, unless --user has one [default: as --url or --keys says, or else example.org]
    #[arg(long)]
    domain: Option<String>,
    /// The server's public service identity [default: sip:mcptt@DOMAIN]
    #[arg(long, value_name = "URI")]
    service_uri: Option<String>,
    /// Trust the certificates in this PEM file, in place of the system's
    #[arg(long, value_name = "FILE")]
    pub(super) ca: Option<PathBuf>,
    /// The local address to send from
    #[arg(long, value_name = "IP")]
    pub(super) bind: Option<IpAddr>,
    /// Affiliate to this group; repeat for more, and the first is selected
    #[arg(long = "group", value_name = "ID")]
    pub(super) groups: Vec<String>,
    /// Stay in the selected group's call, as a listener to a chat group must
    #[arg(long)]
    pub(super) join: bool,
    /// What names this radio whoever signs in on it, such as urn:gsma:imei:35209900-176148-0
    #[arg(long, value_name = "URN")]
    instance: Option<String>,
    /// Keep a pre-established session, so that a call needs no new media negotiation
    #[arg(long)]
    pre_established: bool,
    /// Raise an emergency alert in --group without signing in, and exit
    #[arg(long, value_name = "LATITUDE,LONGITUDE", num_args = 0..=1, require_equals = true, value_parser = parse_location)]
    #[arg(requires = "groups", conflicts_with_all = ["user", "play", "join"])]
    pub(super) unauthenticated_alert: Option<Option<Location>>,
    /// Whether speech and floor control use SRTP
    #[arg(long, value_enum, default_value_t = Encryption::Required)]
    encryption: Encryption,
    /// Use only this SRTP suite
    #[arg(long, ignore_case = true, value_parser = suite_parser())]
    suite: Option<&'static Suite>,
    /// Prefer AMR-WB's octet-aligned packing
    #[arg(long)]
    octet_aligned: bool,
    /// Join no multicast group, and hear every call by unicast
    #[arg(long)]
    no_multicast: bool,
    /// No set-up tone for ordinary calls
    #[arg(long)]
    no_tone: bool,
    /// Send this file as one talkburst, and exit
    #[arg(long, value_name = "FILE.wav")]
    pub(super) play: Option<PathBuf>,
    /// Write the speech that is heard to this file
    #[arg(long, value_name = "FILE.wav")]
    pub(super) record: Option<PathBuf>,
    /// Loop this file while the talk key is down [default: a tone pattern]
    #[arg(long, value_name = "FILE.wav")]
    pub(super) voice: Option<PathBuf>,
    /// Use the default microphone and speaker (needs the cargo feature `microphone`)
    #[arg(long)]
    pub(super) microphone: bool,
    /// Exit after this long
    #[arg(long, value_name = "N", value_parser = parse_seconds)]
    pub(super) seconds: Option<Duration>,
    /// Exit after hearing this many talkbursts to their end
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    pub(super) talkbursts: Option<u64>,
    /// Print events as JSON, one to a line
    #[arg(long)]
    pub(super) json: bool,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Encryption {
    Required,
    Optional,
    Off,
}

impl Args {
    /// With links, the default server is not tried.
    pub(super) fn has_server(&self) -> bool {
        self.links.is_empty() || self.url.is_some() || self.server.is_some()
    }

    pub(super) fn names_domain(&self) -> bool {
        self.domain.is_some() || self.user.as_ref().is_some_and(|user| user.contains('@'))
    }

    pub(super) fn move_to(&self, profile: &mut Profile, domain: &str) {
        profile.service_uri = self.service_uri.clone().unwrap_or(Profile::new("", "", domain).service_uri);
        profile.domain = domain.into();
    }

    /// The radio's settings, still without a password and groups.
    pub(super) fn profile(&self) -> anyhow::Result<Profile> {
        let given = self.user.as_deref().unwrap_or("anonymous");
        let id = given.strip_prefix("sip:").unwrap_or(given);
        let (user, domain) = id.rsplit_once('@').unwrap_or((id, self.domain.as_deref().unwrap_or("example.org")));
        ensure!(is_address(user) && !user.contains([':', '@']), "{given:?} is not a user ID");
        ensure!(is_domain(domain), "{domain:?} is not a host name; {DOMAIN_HELP}");
        let mut profile = Profile::new(user, "", domain);
        if let Some(uri) = &self.service_uri {
            ensure!(is_address(uri) && uri.contains(':'), "{uri:?} is not a URI like sip:mcptt@{domain}");
            profile.service_uri = uri.clone();
        }
        profile.security = match self.encryption {
            Encryption::Required => Security::REQUIRED,
            Encryption::Optional => Security::OPTIONAL,
            Encryption::Off => Security::OFF,
        };
        if let Some(suite) = self.suite {
            ensure!(self.encryption != Encryption::Off, "--suite contradicts --encryption off");
            profile.security.suites = std::slice::from_ref(suite);
        }
        (profile.octet_aligned, profile.setup_tone) = (self.octet_aligned, !self.no_tone);
        if let Some(instance) = &self.instance {
            ensure!(is_address(instance) && instance.len() <= 128, "{instance:?} is not an instance like urn:uuid:…");
        }
        (profile.instance, profile.pre_established) = (self.instance.clone(), self.pre_established);
        profile.multicast = !self.no_multicast;
        let needs_keys = [("--end-to-end", self.end_to_end), ("--link", !self.links.is_empty())];
        for (flag, _) in needs_keys.iter().filter(|(_, is_given)| *is_given) {
            ensure!(self.url.is_some() || self.keys.is_some(), "{flag} needs --url or --keys");
        }
        profile.watches_server = !self.links.is_empty();
        profile.anonymous = self.user.is_none();
        Ok(profile)
    }
}

fn suite_parser() -> impl TypedValueParser<Value = &'static Suite> {
    PossibleValuesParser::new(Suite::ALL.map(Suite::name))
        .try_map(|name| Suite::ALL.iter().find(|suite| suite.name().eq_ignore_ascii_case(&name)).ok_or("unknown suite"))
}

fn parse_location(text: &str) -> anyhow::Result<Location> {
    let (latitude, longitude) = text.split_once(',').unwrap_or((text, ""));
    location(latitude, longitude)
}

fn parse_seconds(text: &str) -> Result<Duration, &'static str> {
    let seconds = text.parse().ok().filter(|seconds| (0.0..1e9).contains(seconds));
    seconds.map(Duration::from_secs_f64).ok_or("expected a number of seconds, like 30 or 2.5")
}
