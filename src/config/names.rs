//! The spelling of the names that end up in SIP URIs and XML.

/// With the longest ID, `sip:ID@domain` still fits a floor message's one-byte length.
const MAX_DOMAIN: usize = 180;
pub(super) const MAX_ID: usize = 64;

pub(crate) const DOMAIN_HELP: &str = "use a host name such as \"ptt.example.org\": \
    ASCII letters, digits, `-` and `.`, at most 180 bytes, with no scheme or port";

pub(crate) fn is_domain(text: &str) -> bool {
    let is_label = |label: &str| {
        (1..=63).contains(&label.len())
            && label.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-')
            && !label.starts_with('-')
            && !label.ends_with('-')
    };
    text.len() <= MAX_DOMAIN && text.split('.').all(is_label)
}

pub(crate) fn is_id(text: &str) -> bool {
    (1..=MAX_ID).contains(&text.len())
        && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"._-+".contains(&byte))
}

/// The user part of `sip:user@host[:port]`, if the whole URI is well formed.
pub(super) fn uri_user(uri: &str) -> Option<&str> {
    let rest = uri.strip_prefix("sip:").or(uri.strip_prefix("sips:"))?;
    let (user, mut host) = rest.split_once('@')?;
    if let Some((name, port)) = host.rsplit_once(':')
        && port.bytes().all(|byte| byte.is_ascii_digit())
        && port.parse::<u16>().is_ok()
    {
        host = name;
    }
    let is_ipv6 = host
        .strip_prefix('[')
        .and_then(|rest| rest.strip_suffix(']'))
        .is_some_and(|address| address.parse::<std::net::Ipv6Addr>().is_ok());
    (is_id(user) && (is_domain(host) || is_ipv6)).then_some(user)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_domain_is_a_bare_host_name() {
        for good in ["localhost", "ptt.example.org", "192.0.2.1"] {
            assert!(is_domain(good), "{good}");
        }
        let long = ["a".repeat(60).as_str(); 3].join(".");
        for bad in ["", "a..b", "-a.org", "a.org:5060", "köln.de", "a b", &long] {
            assert!(!is_domain(bad), "{bad}");
        }
    }

    #[test]
    fn a_service_uri_has_a_user_and_a_host() {
        for good in ["sip:ptt@a.org", "sips:ptt@a.org:5061", "sip:ptt@[::1]"] {
            assert_eq!(uri_user(good), Some("ptt"), "{good}");
        }
        for bad in ["ptt@a.org", "sip:a.org", "sip:ptt@", "sip:ptt@a.org>"] {
            assert_eq!(uri_user(bad), None, "{bad}");
        }
    }
}
