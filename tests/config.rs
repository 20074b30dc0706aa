//! `talkburst init` and `talkburst validate`, run as an operator runs them.

#[path = "common/shared.rs"]
mod shared;

use std::collections::HashSet;
use std::fs;
use std::path::Path;
use std::process::Command;
use std::sync::Arc;

use rustls::client::WebPkiServerVerifier;
use rustls::client::danger::ServerCertVerifier;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, UnixTime};
use talkburst::config;
use tempfile::{TempDir, tempdir};

const VALIDATE: &[&str] = &["validate", "--config", "talkburst.toml"];

/// Standard output for exit status 0, standard error for 1.
fn talkburst(folder: &Path, args: &[&str]) -> Result<String, String> {
    let mut command = Command::new(env!("CARGO_BIN_EXE_talkburst"));
    let output = command.current_dir(folder).args(args).output().unwrap();
    match output.status.code() {
        Some(0) => Ok(String::from_utf8(output.stdout).unwrap()),
        Some(1) => Err(String::from_utf8(output.stderr).unwrap()),
        _ => panic!("{output:?}"),
    }
}

fn initialized() -> TempDir {
    let folder = tempdir().unwrap();
    talkburst(folder.path(), &["init", "--domain", "ptt.test"]).unwrap();
    folder
}

fn edit(path: &Path, old: &str, new: &str) {
    let text = fs::read_to_string(path).unwrap();
    assert!(text.contains(old), "{old}");
    fs::write(path, text.replace(old, new)).unwrap();
}

#[test]
fn the_example_is_valid() {
    let Some(example) = shared::shared("example") else {
        return;
    };
    let summary = talkburst(&example, VALIDATE).unwrap();
    assert!(summary.contains("6 users, 3 groups, 4 roles"), "{summary}");
    assert!(!summary.contains("warning"), "{summary}");
}

#[test]
fn init_writes_a_valid_server_and_says_how_to_start_it() {
    let folder = tempdir().unwrap();
    let steps = talkburst(folder.path(), &["init", "new/site"]).unwrap();
    assert!(steps.contains("talkburst serve --config new/site/talkburst.toml"));
    assert!(steps.contains("--ca new/site/certificate.pem --domain example.org"));

    let validate = ["validate", "--config", "new/site/talkburst.toml"];
    let summary = talkburst(folder.path(), &validate).unwrap();
    assert!(summary.contains("tls://127.0.0.1:5061"), "{summary}");
    assert!(!summary.contains("warning"), "{summary}");
    assert!(!folder.path().join("new/site/data").exists());
}

#[test]
fn other_commands_say_that_the_configuration_is_at_fault() {
    let folder = initialized();
    edit(&folder.path().join("talkburst.toml"), "domain =", "domian =");
    for command in [&["status"][..], &["audit", "verify"]] {
        let error = talkburst(folder.path(), &[command, &["--config", "talkburst.toml"]].concat()).unwrap_err();
        assert!(error.starts_with("error: the configuration is not valid:\ntalkburst.toml:"), "{error}");
    }
}

#[test]
fn a_bad_or_missing_fleet_file_stops_no_command_that_does_not_need_it() {
    let folder = initialized();
    let run = |command: &[&str]| talkburst(folder.path(), &[command, &["--config", "talkburst.toml"]].concat());
    fs::create_dir(folder.path().join("data")).unwrap();
    fs::write(folder.path().join("data/fleet.db"), "").unwrap();
    fs::write(folder.path().join("fleet.toml"), "oops = 1").unwrap();
    assert!(run(&["validate"]).unwrap_err().contains("oops"));
    run(&["backup", "saved"]).unwrap();
    run(&["audit", "verify"]).unwrap();
    fs::remove_file(folder.path().join("fleet.toml")).unwrap();
    assert!(run(&["restore", "saved"]).unwrap().starts_with("Restored"));
}

#[test]
fn init_makes_fresh_private_secrets() {
    let mut passwords = HashSet::new();
    for folder in [initialized(), initialized()] {
        let config = config::load(&folder.path().join("talkburst.toml")).unwrap();
        passwords.extend(config.fleet.users.values().map(|it| match &it.password {
            service::fleet::Password::Clear(text) => text.to_string(),
            _ => panic!("a file has its passwords in clear"),
        }));
        #[cfg(unix)]
        for name in ["fleet.toml", "key.pem"] {
            use std::os::unix::fs::MetadataExt;
            let mode = fs::metadata(folder.path().join(name)).unwrap().mode();
            assert_eq!(mode & 0o777, 0o600, "{name}");
        }
    }
    assert_eq!(passwords.len(), 6);
}

#[test]
fn a_radio_can_trust_the_certificate_of_init() {
    let folder = initialized();
    let certificate = CertificateDer::from_pem_file(folder.path().join("certificate.pem")).unwrap();
    let mut roots = rustls::RootCertStore::empty();
    roots.add(certificate.clone()).unwrap();
    #[allow(deprecated, reason = "the server uses ring too")]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let verifier = WebPkiServerVerifier::builder_with_provider(roots.into(), provider).build().unwrap();
    let is_trusted = |name: &str| {
        let name = name.try_into().unwrap();
        verifier.verify_server_cert(&certificate, &[], &name, &[], UnixTime::now()).is_ok()
    };
    assert_eq!(["ptt.test", "localhost", "127.0.0.1", "::1"].map(is_trusted), [true; 4]);
    assert!(!is_trusted("other.test"));
}

#[test]
fn init_writes_nothing_when_it_refuses() {
    let folder = tempdir().unwrap();
    let error = talkburst(folder.path(), &["init", "--domain", "a b"]).unwrap_err();
    assert!(error.contains("not a host name"), "{error}");

    fs::write(folder.path().join("key.pem"), "mine").unwrap();
    let error = talkburst(folder.path(), &["init"]).unwrap_err();
    assert!(error.contains("nothing was written") && error.contains("key.pem"));
    assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 1);
    assert_eq!(fs::read(folder.path().join("key.pem")).unwrap(), b"mine");
}

#[test]
fn both_files_are_reported_in_one_run() {
    let folder = tempdir().unwrap();
    let config = "domain = \"example.org\"\n[media]\nencription = \"optional\"\nthreads = 0\n";
    let fleet = "[[user]]\nid = \"chief\"\npassword = \"x\"\n[[group]]\nid = \"ops\"\nmembers = [\"cheif\"]\n";
    fs::write(folder.path().join("talkburst.toml"), config).unwrap();
    fs::write(folder.path().join("fleet.toml"), fleet).unwrap();
    assert_eq!(
        talkburst(folder.path(), VALIDATE).unwrap_err(),
        r#"talkburst.toml:3:1: unknown key "encription" in this media section
  help: did you mean `encryption`?
talkburst.toml:4:11: `threads` is out of range
  help: use a whole number from 1 to 64
fleet.toml:6:12: there is no user "cheif"
  help: did you mean "chief"?
3 problems found
"#
    );
}

#[test]
fn a_missing_configuration_points_to_init() {
    let error = talkburst(tempdir().unwrap().path(), VALIDATE).unwrap_err();
    assert!(error.contains("`talkburst init`"), "{error}");
}

#[test]
fn wrong_tls_files_are_caught() {
    let other = initialized();
    let other_key = other.path().join("key.pem").display().to_string();
    let cases = [
        ("key.pem", "none.pem", "cannot read none.pem"),
        ("key.pem", "certificate.pem", "no intact PEM private key"),
        ("key.pem", &other_key, "does not belong to the certificate"),
        ("certificate.pem", "key.pem", "no intact PEM certificate"),
        ("key = \"key.pem\"", "", "TLS needs `key`"),
        ("tls://127.0.0.1:5061", "tls://127.0.0.1:5060", "taken by tcp://"),
    ];
    for (old, new, expected) in cases {
        let folder = initialized();
        edit(&folder.path().join("talkburst.toml"), old, new);
        let error = talkburst(folder.path(), VALIDATE).unwrap_err();
        assert!(error.contains(expected), "{error}");
        assert!(error.ends_with("\n1 problem found\n"), "{error}");
    }
}

#[cfg(target_os = "linux")]
#[test]
fn a_nodes_shipped_configuration_is_valid_and_its_mistakes_are_caught() {
    let (folder, shipped) = (tempdir().unwrap(), Path::new(env!("CARGO_MANIFEST_DIR")).join("packaging/cluster"));
    let mut make = Command::new(shipped.join("make-certificates"));
    assert!(make.arg(folder.path()).args(["node=192.0.2.11", "nats=192.0.2.21"]).status().unwrap().success());
    let home = folder.path().join("node");
    fs::write(home.join("fleet.toml"), "").unwrap();
    let validate = |old, new| {
        fs::copy(shipped.join("talkburst.toml"), home.join("talkburst.toml")).unwrap();
        edit(&home.join("talkburst.toml"), "/etc/talkburst", &home.display().to_string());
        edit(&home.join("talkburst.toml"), old, new);
        talkburst(&home, VALIDATE)
    };
    validate("node = 1", "node = 255").unwrap();
    let cases = [
        ("node = 1", "node = 0", "from 1 to 255"),
        ("192.0.2.11:7400", "0.0.0.0:7400", "that other nodes can reach"),
        ("tls://192.0.2.21", "nats://192.0.2.21", "NATS server with TLS"),
        ("tls://192.0.2.21", "tls://me:hunter2@192.0.2.21", "NATS server with TLS"),
        ("[\"192.0.2.2\"]", "[\"edge\"]", "an IP address"),
        ("\"node.", "\"../nats/nats.", "lacks the name talkburst-node"),
        ("ca = \"ca.pem", "ca = \"../nats/nats.pem", "be signed by `ca`"),
        ("url = ", "# url = ", "needs PostgreSQL"),
        ("= \"vault.key", "= \"none.key", "needs the vault key"),
    ];
    for (old, new, expected) in cases {
        let error = validate(old, new).unwrap_err();
        assert!(error.contains(expected) && !error.contains("hunter2"), "{error}");
        assert!(error.ends_with("\n1 problem found\n"), "{error}");
    }
}

#[test]
fn a_carriers_mistakes_are_caught() {
    let cases = [
        ("", "one of `rx` and `n5`"),
        ("rx = 'tcp://pcrf:3868'\nrealm = 'a.test'\nn5 = 'http://pcf:80'", "one of `rx` and `n5`"),
        ("rx = 'tcp://pcrf:3868'", "realm"),
        ("rx = 'http://pcrf:3868'\nrealm = 'a.test'", "write tcp://HOST:PORT"),
        ("rx = 'tls://pcrf:5868'\nrealm = 'a.test'", "needs `ca`"),
        ("rx = 'tcp://pcrf:3868'\nrealm = 'a.test'\nmin_level = 9\nmax_level = 3", "from 9 to 15"),
        ("n5 = 'http://me:hunter2@pcf:80'\nnotify = '192.0.2.1:7777'", "write http://HOST:PORT"),
        ("n5 = 'http://pcf:80'\nnotify = '0.0.0.0:7777'", "that the PCF can reach"),
    ];
    for (keys, expected) in cases {
        let folder = tempdir().unwrap();
        fs::write(folder.path().join("fleet.toml"), "").unwrap();
        let config = format!("domain = 'ptt.test'\n[[carrier]]\nid = 'lte'\nnetworks = '10.45.0.0/16'\n{keys}\n");
        fs::write(folder.path().join("talkburst.toml"), config).unwrap();
        let error = talkburst(folder.path(), VALIDATE).unwrap_err();
        assert!(error.contains(expected) && !error.contains("hunter2"), "{error}");
        assert!(error.ends_with("\n1 problem found\n"), "{error}");
    }
}

#[test]
fn a_bridges_mistakes_are_caught() {
    let first = "{ id = 'a', user = 'a', group = 'ops', usrp = '127.0.0.1:32001', listen = '127.0.0.1:34001' }";
    let second = "id = 'b', user = 'b', group = 'ops', usrp = '127.0.0.1:32002', listen = '127.0.0.1:34002'";
    let cases = [
        ("id = 'b'", "id = 'a'", "a new bridge's ID"),
        ("user = 'b'", "user = 'a'", "another bridge has this user"),
        ("group = 'ops'", "group = 'ops', calls = 'c'", "one of `group` and `calls`"),
        ("usrp = '127.0.0.1:32002', ", "", "one of `usrp` and `rtp`"),
        ("usrp", "codec = 'PCMA', usrp", "USRP has no `codec`"),
        ("usrp", "codec = 'G729', rtp", "unknown value"),
        ("127.0.0.1:32002", "0.0.0.0:32002", "the address of one host"),
        ("127.0.0.1:32002", "192.0.2.1:32002", "cannot reach a loopback address"),
        ("127.0.0.1:32002", "[::1]:32002", "differ in IP version"),
        ("34002", "32002", "would send to itself"),
        ("34002", "34001", "another bridge listens there"),
        ("usrp", "hang_time = '1m', usrp", "out of range"),
    ];
    let validate = |second: &str| {
        let folder = tempdir().unwrap();
        fs::write(folder.path().join("fleet.toml"), "").unwrap();
        let config = format!("domain = 'ptt.test'\nbridge = [{first}, {{ {second} }}]\n");
        fs::write(folder.path().join("talkburst.toml"), config).unwrap();
        talkburst(folder.path(), VALIDATE)
    };
    for (right, wrong, expected) in cases {
        let error = validate(&second.replace(right, wrong)).unwrap_err();
        assert!(error.contains(expected) && error.ends_with("\n1 problem found\n"), "{error}");
    }
    let summary = validate(&second.replace("127.0.0.1", "192.0.2.1")).unwrap();
    assert!(summary.contains("bridge a is idle: there is no user a") && summary.contains("bridge b has no encryption"));
}

#[test]
fn files_from_windows_editors_load() {
    let encodings: [fn(&str) -> Vec<u8>; 2] =
        [|text| text.into(), |text| text.encode_utf16().flat_map(u16::to_le_bytes).collect()];
    for encode in encodings {
        let folder = initialized();
        edit(&folder.path().join("fleet.toml"), "Chief", "Zugführer");
        for name in ["talkburst.toml", "fleet.toml", "certificate.pem", "key.pem"] {
            let path = folder.path().join(name);
            let text = fs::read_to_string(&path).unwrap().replace('\n', "\r\n");
            fs::write(path, encode(&format!("\u{FEFF}{text}"))).unwrap();
        }
        let config = config::load(&folder.path().join("talkburst.toml")).unwrap();
        assert_eq!(config.fleet.users["chief"].alias.as_deref(), Some("Zugführer"));
    }
}

#[test]
fn a_code_page_of_another_script_is_refused_with_its_line() {
    let folder = initialized();
    fs::write(folder.path().join("fleet.toml"), b"[[user]]\nalias = \"\xCC\xEE\xF1\xEA\xE2\xE0\"").unwrap();
    let error = talkburst(folder.path(), VALIDATE).unwrap_err();
    assert!(error.starts_with("fleet.toml:2:10: the text here is neither UTF-8"));
}

#[test]
fn mistakes_about_a_partner_are_named() {
    let folder = initialized();
    let (config, fleet) = (folder.path().join("talkburst.toml"), folder.path().join("fleet.toml"));
    let append = |path: &Path, text: &str| fs::write(path, fs::read_to_string(path).unwrap() + text).unwrap();
    append(&fleet, "\n[[user]]\nid = 'guest'\npartner_id = 'sip:7@north.test'\n");
    assert!(talkburst(folder.path(), VALIDATE).unwrap().contains("no partner has the domain of sip:7@north.test"));
    append(
        &config,
        "\n[[partner]]\ndomain = 'north.test'\nlisten = '127.0.0.1:5062'\naddress = 'north.test:5062'\n\
         ca = 'certificate.pem'\ncertificate = 'certificate.pem'\nkey = 'key.pem'\n",
    );
    assert!(!talkburst(folder.path(), VALIDATE).unwrap().contains("warning"));
    for (path, right, wrong, cause) in [
        (&config, "domain = 'north.test'", "domain = 'PTT.test'", "our own domain"),
        (&config, "'127.0.0.1:5062'", "'127.0.0.2:5061'", "another listener has this port"),
        (&config, "'north.test:5062'", "'tcp://north.test'", "not a host and a port"),
        (&config, "\nca = 'certificate.pem'", "\nca = 'key.pem'", "no intact PEM certificate"),
        (&fleet, "'sip:7@north.test'", "'7@north.test'", "an MCPTT ID"),
        (&fleet, "id = 'guest'", "id = 'guest'\npassword = 'secret'", "does not go with `partner_id`"),
    ] {
        edit(path, right, wrong);
        let report = talkburst(folder.path(), VALIDATE).unwrap_err();
        assert!(report.contains(cause), "{report}");
        edit(path, wrong, right);
    }
}
