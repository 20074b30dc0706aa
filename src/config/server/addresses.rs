//! Decides where media binds, and which addresses SIP and SDP tell the radios.

use std::net::IpAddr;

use super::listen::{Socket, usable};
use crate::config::reader::{Table, Value};
use crate::config::{Listener, MediaAddress};

/// A key's addresses: at most one of each IP version.
#[derive(Default)]
struct PerVersion<'a>(Vec<(IpAddr, Value<'a>)>);

pub(super) fn read<'a>(
    sip: &mut Table<'a>,
    media: &mut Table<'a>,
    sockets: Option<&[Socket<'a>]>,
) -> Option<(Vec<Listener>, Vec<MediaAddress>)> {
    let sip_advertise = sip.read_or("advertise", PerVersion::default(), PerVersion::advertised);
    let binds = media.read_or("address", PerVersion::default(), |v| PerVersion::read(v, ip));
    let media_advertise = media.read_or("advertise", PerVersion::default(), PerVersion::advertised);

    let media_advertise = media_advertise?;
    let mut addresses = media_addresses(&binds?, &media_advertise)?;
    let sip_advertise = sip_advertise?;
    let fallback = |like: IpAddr| {
        let bound = addresses.iter().find(|it| same_version(it.bind, like));
        let advertised = bound.map(|it| it.advertise).or(media_advertise.like(like));
        advertised.filter(|ip| !ip.is_loopback())
    };
    let listeners = listeners(sockets?, &sip_advertise, fallback)?;

    // A listener that other hosts can reach is the better model for media.
    let mut models = listeners.clone();
    models.sort_by_key(|listener| listener.address.ip().is_loopback());
    for listener in models {
        let bind = listener.address.ip();
        if !addresses.iter().any(|it| same_version(it.bind, bind)) {
            let advertise = media_advertise.like(bind).unwrap_or(listener.advertise);
            addresses.push(MediaAddress { bind, advertise });
        }
    }
    sip_advertise.check_used(listeners.iter().map(|it| it.address.ip()), "listen");
    media_advertise.check_used(addresses.iter().map(|it| it.bind), "address");
    Some((listeners, addresses))
}

fn media_addresses(binds: &PerVersion<'_>, advertised: &PerVersion<'_>) -> Option<Vec<MediaAddress>> {
    let resolve = |&(bind, place): &(IpAddr, Value<'_>)| match advertised.like(bind).or(specific(bind)) {
        Some(advertise) => Some(MediaAddress { bind, advertise }),
        None => reject_wildcard(bind, place, "[media]"),
    };
    let results: Vec<_> = binds.0.iter().map(resolve).collect();
    results.into_iter().collect()
}

fn listeners(
    sockets: &[Socket<'_>],
    advertised: &PerVersion<'_>,
    fallback: impl Fn(IpAddr) -> Option<IpAddr>,
) -> Option<Vec<Listener>> {
    let mut listeners = Vec::new();
    let mut reported = Vec::new();
    for &Socket { transport, address, origin } in sockets {
        let ip = address.ip();
        match advertised.like(ip).or(specific(ip)).or(fallback(ip)) {
            Some(advertise) => listeners.push(Listener { transport, address, advertise }),
            None if reported.contains(&ip) => {}
            None => {
                reported.push(ip);
                origin.and_then(|place| reject_wildcard::<()>(ip, place, "[sip]"));
            }
        }
    }
    reported.is_empty().then_some(listeners)
}

impl<'a> PerVersion<'a> {
    fn read(value: Value<'a>, read_ip: impl Fn(Value<'a>) -> Option<IpAddr>) -> Option<Self> {
        let mut found = Self::default();
        value.one_or_more(|item| {
            let ip = read_ip(item)?;
            if found.like(ip).is_some() {
                return item.reject(
                    format!("`{}` has a second {} address", value.key(), version(ip)),
                    "keep at most one IPv4 and one IPv6 address",
                );
            }
            found.0.push((ip, item));
            Some(())
        })?;
        Some(found)
    }

    fn advertised(value: Value<'a>) -> Option<Self> {
        Self::read(value, |item| {
            specific(ip(item)?).or_else(|| {
                item.reject("a wildcard cannot be advertised", "use the address that radios reach this server at")
            })
        })
    }

    /// The address with the same IP version as `other`.
    fn like(&self, other: IpAddr) -> Option<IpAddr> {
        self.0.iter().map(|&(ip, _)| ip).find(|&ip| same_version(ip, other))
    }

    fn check_used(&self, bound: impl Iterator<Item = IpAddr> + Clone, key: &str) {
        for &(ip, place) in &self.0 {
            if !bound.clone().any(|other| same_version(ip, other)) {
                place.report(
                    format!("{ip} is advertised, but nothing listens on {}", version(ip)),
                    format!("add an {} address to `{key}`, or remove this one", version(ip)),
                );
            }
        }
    }
}

fn ip(value: Value<'_>) -> Option<IpAddr> {
    let help = "write an IP address with no port, brackets or host name, \
                such as \"192.0.2.10\" or \"2001:db8::10\"";
    usable(value.parsed("an IP address", help, |text| text.parse().ok())?, value)
}

fn reject_wildcard<T>(ip: IpAddr, place: Value<'_>, section: &str) -> Option<T> {
    place.reject(
        format!("radios cannot be told to send to the wildcard {ip}"),
        format!("set `advertise` in {section} to the {} address that radios reach", version(ip)),
    )
}

fn specific(ip: IpAddr) -> Option<IpAddr> {
    (!ip.is_unspecified()).then_some(ip)
}

fn same_version(one: IpAddr, other: IpAddr) -> bool {
    one.is_ipv4() == other.is_ipv4()
}

fn version(ip: IpAddr) -> &'static str {
    if ip.is_ipv4() { "IPv4" } else { "IPv6" }
}
