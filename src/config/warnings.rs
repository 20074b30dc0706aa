//! Settings that load, but may not do what the operator wants.

use service::Encryption;
use sip::Transport;

use super::{Config, Listener};

/// One sentence or two for each setting that deserves a second look.
pub fn warnings(config: &Config) -> Vec<String> {
    let listeners = config.sip.listen.iter();
    let exposed: Vec<&Listener> = listeners.filter(|listener| !listener.address.ip().is_loopback()).collect();
    let mut warnings = Vec::new();

    match config.service.encryption {
        Encryption::Required | Encryption::Audio => {
            for listener in exposed.iter().filter(|it| it.transport != Transport::Tls && config.service.registrar) {
                warnings.push(format!(
                    "encryption is required, so radios that reach {}://{} from another host \
                     cannot get media keys; they must use a tls:// listener",
                    listener.transport.name(),
                    listener.address
                ));
            }
        }
        Encryption::Optional => {
            let mut media = config.media.addresses.iter();
            if !exposed.is_empty() || media.any(|address| !address.bind.is_loopback()) {
                warnings.push(
                    "encryption is optional beyond loopback, so others on the network can hear \
                     and forge plain audio and floor control; set `encryption = \"required\"` \
                     once every radio supports it"
                        .into(),
                );
            }
        }
    }
    for media in &config.media.addresses {
        let same_version = |it: &&Listener| it.address.is_ipv4() == media.bind.is_ipv4();
        let is_local = media.bind.is_loopback() || media.advertise.is_loopback();
        if is_local && exposed.iter().any(same_version) {
            warnings.push(
                "SIP listens on the network but media is on loopback, so radios on other hosts \
                 get no audio; set `address` and `advertise` in [media]"
                    .into(),
            );
        }
    }
    if !config.http.listen.ip().is_loopback() && config.http.tls.is_none() {
        let api = if config.http.plain_api { "others can read its tokens" } else { "the API is off" };
        warnings.push(format!(
            "HTTP listens on {} without TLS, so {api}; set `certificate` and `key` in [http]",
            config.http.listen
        ));
    }
    if config.http.tls.is_some() && config.sign_on.as_ref().is_some_and(|it| it.url.starts_with("http://")) {
        warnings.push("HTTP has TLS and its `url` has not, so radios cannot sign on; change `url` in [http]".into());
    }
    if config.operations.records.is_none()
        && (config.fleet.users.values().any(|user| user.record)
            || config.fleet.groups.fixed.values().any(|group| group.record))
    {
        warnings.push("records are off, so `record = true` in the fleet records nothing".into());
    }
    let has_keys = config.fleet.groups.fixed.values().any(|group| group.end_to_end)
        || config.fleet.users.values().any(|user| user.end_to_end_private);
    if has_keys && config.sign_on.is_none() {
        warnings.push("sign-on is off, so no radio has keys for an end-to-end call; set `url` in [http]".into());
    }
    if config.sign_on.is_none() && config.fleet.groups.fixed.values().any(|group| group.off_network) {
        warnings.push("sign-on is off, so no radio has keys for use off the network; set `url` in [http]".into());
    }
    warnings.extend(config.bridges.iter().flat_map(|bridge| bridge.warnings(&config.fleet)));
    let is_known = |id: &&String| config.service.partners.iter().any(|partner| partner.is_home_of(id));
    if let Some(id) = config.fleet.partner_ids.keys().find(|id| !is_known(id)) {
        warnings.push(format!("no partner has the domain of {id}, so it cannot be reached; add a [[partner]]"));
    }
    for partner in &config.service.partners {
        let groups = partner.groups.0.iter().filter(|id| !config.fleet.groups.contains_key(id.as_str()));
        let users = partner.users.0.iter().filter(|id| !config.fleet.users.contains_key(id.as_str()));
        if let Some(id) = groups.chain(users).find(|id| *id != "*") {
            warnings.push(format!("the fleet has no {id}, which is shared with the partner {}", partner.domain));
        }
    }
    if config.capture.is_some() {
        warnings.push("capture is on, so speech and its keys are written to disk; guard the captures folder".into());
    }
    if config.fleet.users.is_empty() {
        warnings.push("the fleet has no users, so nobody can sign in; add a [[user]]".into());
    }
    warnings
}
