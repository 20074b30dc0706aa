use std::fs;
use std::time::Duration;

use service::Encryption;
use sip::digest::Algorithm;

use crate::config::{Config, MediaConfig, Problems, SipConfig, load, warnings};

/// Loads `text` below a `domain` line, beside a small fleet.
fn load_text(text: &str) -> Result<Config, Problems> {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("talkburst.toml");
    fs::write(&path, format!("domain = 'example.org'\n{text}")).unwrap();
    fs::write(folder.path().join("fleet.toml"), "[[user]]\nid = 'chief'\npassword = 'x'").unwrap();
    load(&path)
}

/// What each listener advertises, then each media address as `bind>advertise`.
fn addresses(text: &str) -> String {
    let config = load_text(text).unwrap();
    let sip = config.sip.listen.iter().map(|it| it.advertise.to_string());
    let media = config.media.addresses.iter().map(|it| format!("{}>{}", it.bind, it.advertise));
    sip.chain(media).collect::<Vec<_>>().join(" ")
}

#[test]
fn a_domain_is_enough() {
    let config = load_text("").unwrap();
    assert_eq!(config.service.service_uri, "sip:mcptt@example.org");
    assert_eq!(config.service.encryption, Encryption::Required);
    assert_eq!(config.sip.listen, SipConfig::default().listen);
    assert_eq!(config.media.addresses, MediaConfig::default().addresses);
    assert!(config.data_dir.is_absolute() && config.data_dir.ends_with("data"));
    assert_eq!(warnings(&config), [""; 0]);
}

#[test]
fn every_key_reaches_the_model() {
    let Config { data_dir, service, sip, media, http, .. } = load_text(
        "data_dir = 'state'
        [sip]
        service_uri = 'sip:ptt@example.net'
        digest = ['SHA-256']
        nonce_lifetime = '1s'
        max_registration = '2s'
        session_expires = '90s'
        max_radios = 3
        max_connections = 4
        dscp = 0x05
        [media]
        ports = '65528-65535'
        threads = 2
        port_sets = 6
        encryption = 'optional'
        catch_up_window = '0s'
        audio_dscp = 7
        floor_dscp = 8
        [floor]
        end_of_media = '6s'
        revoke_grace = '10s'
        release_tail = '500ms'
        repeat_interval = '100ms'
        idle_repeats = 9
        retry_after = '1m'
        [capacity]
        max_calls = 10
        max_legs = 11
        queue_depth = 12
        max_load = 14
        queue_timeout = '13s'
        [http]
        listen = '[::1]:0'",
    )
    .unwrap();
    assert!(data_dir.ends_with("state"));
    assert_eq!(service.service_uri, "sip:ptt@example.net");
    assert_eq!(service.digest, [Algorithm::Sha256]);
    let lifetimes = [service.nonce_lifetime, service.max_registration, service.session_expires];
    assert_eq!(lifetimes, [1, 2, 90].map(Duration::from_secs));
    assert_eq!((service.max_radios, sip.max_connections), (3, 4));
    assert_eq!((sip.dscp, media.audio_dscp, media.floor_dscp), (5, 7, 8));
    assert_eq!((media.ports, media.threads, media.port_sets), (65528..=65535, Some(2), 6));
    assert_eq!(service.encryption, Encryption::Optional);
    assert_eq!(service.catch_up_window, Duration::ZERO);
    let timers = floor::Timers {
        end_of_media: Duration::from_secs(6),
        revoke_grace: Duration::from_secs(10),
        release_tail: Duration::from_millis(500),
        repeat_interval: Duration::from_millis(100),
        idle_repeats: 9,
        retry_after: Duration::from_secs(60),
    };
    assert_eq!(service.floor, timers);
    assert_eq!((service.budget.calls, service.budget.legs, service.queue_depth), (10, 11, 12));
    assert_eq!((service.queue_timeout, service.max_load), (Duration::from_secs(13), 14));
    assert_eq!(http.listen.to_string(), "[::1]:0");
}

#[test]
fn sip_and_media_lend_each_other_addresses() {
    let cases = [
        ("sip.listen = ['udp://0.0.0.0:5060']\nsip.advertise = '192.0.2.1'", "192.0.2.1 0.0.0.0>192.0.2.1"),
        ("sip.listen = ['udp://0.0.0.0:5060']\nmedia.address = '192.0.2.2'", "192.0.2.2 192.0.2.2>192.0.2.2"),
        ("sip.listen = ['udp://0.0.0.0:5060']\nmedia.advertise = '192.0.2.3'", "192.0.2.3 0.0.0.0>192.0.2.3"),
        ("sip.listen = ['udp://[::1]:5060']\nmedia.address = '127.0.0.1'", "::1 127.0.0.1>127.0.0.1 ::1>::1"),
        ("sip.listen = ['udp://127.0.0.1:0', 'udp://192.0.2.4:0']", "127.0.0.1 192.0.2.4 192.0.2.4>192.0.2.4"),
        (
            "sip.listen = ['tcp://0.0.0.0:5060', 'tcp://[::]:5060']\nsip.advertise = ['2001:db8::1', '192.0.2.1']",
            "192.0.2.1 2001:db8::1 0.0.0.0>192.0.2.1 ::>2001:db8::1",
        ),
    ];
    for (text, expected) in cases {
        assert_eq!(addresses(text), expected, "{text}");
    }
}

#[test]
fn each_mistake_is_one_problem() {
    let cases = [
        ("fleet = 'none.toml'", ":2:9: cannot read the fleet file"),
        ("[spi]\nlisten = 1", "did you mean `sip`?"),
        ("sip = 1", "[sip] section"),
        ("sip.registrar = false", "nobody can sign in"),
        ("ims.cores = ['scscf.example.org']", "write udp:// or tcp://"),
        ("ims.cores = ['tls://192.0.2.1']", "write udp:// or tcp://"),
        ("ims.cores = ['udp://[2001:db8::1]']", "listener of its IP version"),
        ("ims.trusted = ['0.0.0.0/0']", "anybody speak as any user"),
        ("ims.trusted = ['192.0.2.0/33']", "or a network"),
        ("ims.name_server = 'dns.example.org'", "IP or IP:PORT"),
        ("capture.mode = 'call'", "did you mean \"calls\"?"),
        ("capture.max_megabytes = 0", "from 1 to"),
        ("sip.colour = 1", "the keys here are"),
        ("capacity.max_calls = 0", "from 1 to"),
        ("capacity.max_load = 9", "from 10 to 100"),
        ("sip.listen = []", "is empty"),
        ("sip.listen = ['udp://localhost:5060']", "not a host name"),
        ("sip.listen = ['udp://[::ffff:192.0.2.1]:5060']", "write it as 192.0.2.1"),
        ("sip.listen = ['udp://[::1]:1', 'udp://[::1]:1']", ":2:32: this port"),
        ("sip.listen = ['tcp://127.0.0.1:8080']", "HTTP on 127.0.0.1:8080"),
        ("sip.listen = ['udp://[::]:1', 'tcp://[::]:1']", "`advertise` in [sip]"),
        ("sip.listen = ['udp://0.0.0.0:1']\nmedia.address = '127.0.0.1'", "in [sip]"),
        ("sip.listen = ['udp://0.0.0.0:1']\nmedia.address = '0.0.0.0'", "in [media]"),
        ("sip.listen = ['udp://0.0.0.0:1']\nsip.advertize = '192.0.2.1'", "`advertise`?"),
        ("sip.listen = ['udp://0.0.0.0:1']\nsip.advertise = '0.0.0.0'", "wildcard cannot"),
        ("sip.listen = ['tls://127.0.0.1:1']", "needs `certificate` and `key`"),
        ("sip.advertise = '2001:db8::1'", "nothing listens on IPv6"),
        ("sip.service_uri = 'mcptt'", "sip:NAME@HOST"),
        ("sip.service_uri = 'sip:chief@example.org'", "fleet.toml:2:6:"),
        ("sip.digest = ['SHA256']", "did you mean \"SHA-256\"?"),
        ("sip.session_expires = '89s'", "from \"90s\""),
        ("sip.max_radios = 99999999999999999999", "out of range"),
        ("media.address = ['127.0.0.1', '127.0.0.2']", "second IPv4"),
        ("sip.digest = ['MD5', 256]", "expected text for item 2 of `digest`, found a number"),
        ("media.address = '224.0.0.1'", "one host"),
        ("media.ports = '30000-20000'", "rising"),
        ("media.ports = '20001-20006'", "room for 0 of 1 media threads"),
        ("media.ports = '20000-20010'\nmedia.threads = 3", "room for 2 of 3 media threads"),
        ("floor.retry_after = '99999999999999999999h'", "out of range"),
    ];
    for (text, expected) in cases {
        let report = load_text(text).expect_err(text).to_string();
        assert!(report.contains(expected), "{text}\n{report}");
        assert!(report.ends_with("\n1 problem found"), "{text}\n{report}");
    }
}

#[test]
fn a_multicast_bearer_needs_room_for_its_calls_and_mb2_needs_its_areas() {
    let entry = |id, keys: &str| format!("[[multicast]]\nid = '{id}'\nnetworks = '10.0.0.0/8'\n{keys}\n");
    let (first, second) = (entry("a", "address = '239.1.2.3:5004'"), "address = '239.1.2.12:5004'");
    let mb2 = format!("{second}\nmb2 = 'tcp://bmsc.test:3868'\nrealm = 'carrier.test'");
    let config = load_text(&(first.clone() + &entry("b", &format!("{mb2}\nservice_areas = 7")))).unwrap();
    let tmgis = Vec::from_iter(config.service.multicast.iter().map(|it| it.route.map(|route| route.tmgi)));
    assert_eq!(tmgis, [Some([1, 2, 3, 0x99, 0xf9, 0x99]), None]);
    assert_eq!((config.mb2[0].bearer, &*config.mb2[0].origin_host), (1, "talkburst-b.example.org"));
    for (keys, expected) in [
        ("address = '10.1.2.3:5004'", "IPv4 multicast address"),
        ("address = '224.0.0.5:5004'", "IPv4 multicast address"),
        ("address = '239.255.255.250:5004'", "which is not for multicast"),
        ("address = '239.1.2.11:5006'", "from 239.1.2.3 to 239.1.2.11"),
        (&format!("{second}\nrealm = 'carrier.test'"), "`realm` needs `mb2`"),
        (&format!("{second}\nstandard_radios = true"), "differs"),
        (&mb2, "service_areas"),
    ] {
        let report = load_text(&(first.clone() + &entry("b", keys))).expect_err(keys).to_string();
        assert!(report.contains(expected) && report.ends_with("\n1 problem found"), "{keys}\n{report}");
    }
}

#[test]
fn risky_settings_load_with_a_warning() {
    let cases = [
        ("", "must use a tls:// listener"),
        ("media.encryption = 'optional'", "hear and forge"),
        ("media.address = '127.0.0.1'", "no audio"),
        ("http.listen = '0.0.0.0:8080'", "without TLS"),
    ];
    for (text, expected) in cases {
        let config = load_text(&format!("sip.listen = ['udp://192.0.2.1:5060']\n{text}"));
        let warnings = warnings(&config.unwrap()).join("\n");
        assert!(warnings.contains(expected), "{text}\n{warnings}");
    }
}
